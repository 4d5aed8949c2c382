"""A solve that fails names its cause, and blames the mesh only where that is too coarse."""

import jax
import jax.numpy as jnp
import pytest

import jaxdd
from jaxdd import Dispersion, Flux, Inlet, Law, Newton, Open
from jaxdd._runtime.status import Status

SQUARE = jaxdd.Space(jaxdd.rectangle(6, 6), flow="darcy")
PAPER = jaxdd.Space(jaxdd.rectangle(4, 4))
HEATED = {"left": 1.0, "right": 0.0}
COLD = {"left": -1.0, "right": -2.0}
BRIEF = Newton(max_steps=40)


def plain(**changes):
    return jaxdd.Model(
        **{"gamma": 1.0, "alpha": (0, 0), "diffusivity": (1, 1), "temperature": HEATED} | changes
    )


def heating(law):
    return plain(source=Law(lambda at: (law(at.temperature), 0.0)))


CASES = {
    "an explosion": (SQUARE, heating(lambda t: 10 * jnp.exp(t)), BRIEF, Status.RUNAWAY),
    "a heater and no way out": (
        SQUARE,
        plain(temperature={"left": Flux(1.0), "right": Inlet(0.0)}),
        BRIEF,
        Status.RUNAWAY,
    ),
    "a direction at rest": (
        SQUARE,
        plain(alpha=(-1.0, 0.0), source=Law(lambda at: (jnp.arctan2(*at.velocity), 0.0))),
        BRIEF,
        Status.NO_SLOPE,
    ),
    "a tolerance below rounding": (
        SQUARE,
        plain(alpha=(-50.0, 0.0)),
        Newton(tolerance=1e-20, max_steps=40),
        Status.BELOW_ROUNDING,
    ),
    "too few steps": (SQUARE, plain(alpha=(-300.0, 0.0)), Newton(max_steps=2), Status.OUT_OF_STEPS),
    "a coarse mesh": (
        PAPER,
        jaxdd.Model.from_numbers(rayleigh=1e8, temperature=HEATED),
        BRIEF,
        Status.UNRESOLVED,
    ),
    "fast inflow": (
        PAPER,
        plain(gamma=0.0, viscosity=0.01, force=(1.0, 0.0), velocity={"left": Open(), "right": Open()}),
        BRIEF,
        Status.OPEN_INFLOW,
    ),
    "nothing diffuses": (
        SQUARE,
        plain(diffusivity=(Dispersion(0.0, 1.0, 0.1), 1.0), source=(1.0, 0.0)),
        BRIEF,
        Status.SINGULAR,
    ),
}


QUICK = "an explosion", "a tolerance below rounding", "too few steps", "a coarse mesh"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_the_cause_is_named(name):
    space, model, solver, status = CASES[name]
    with pytest.raises(jaxdd.ConvergenceError) as caught:
        jaxdd.solve(space, model, solver=solver)
    assert Status(int(caught.value.result.status)) is status and str(caught.value) == status.advice
    assert ("mesh" in status.advice) == (status in (Status.UNRESOLVED, Status.OPEN_INFLOW))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["an explosion", "a direction at rest"])
def test_compiled_code_finds_the_same_cause(name):
    space, model, solver, status = CASES[name]
    assert (
        jax.jit(lambda model: jaxdd.solve(space, model, solver=solver, throw=False).status)(model) == status
    )


def test_a_step_that_explodes_says_so():
    with pytest.raises(jaxdd.ConvergenceError, match=r"t = 10 failed.*runs away"):
        jaxdd.simulate(SQUARE, CASES["an explosion"][1], {}, dt=10.0, steps=1, solver=BRIEF)


@pytest.mark.slow
def test_a_law_that_is_undefined_where_the_solution_lies_is_named():
    with pytest.raises(ValueError, match=r"source is NaN.*If it is a law, define it"):
        jaxdd.solve(SQUARE, heating(lambda t: -50 - jnp.sqrt(t + 0.1)), solver=BRIEF)


@pytest.mark.slow
def test_a_law_need_not_be_defined_where_the_first_step_leads():
    """Its slope at rest is zero, so that step takes the sink for constant."""

    def sink(t):
        return -200 * (1 - 4 * (t + 1.5) ** 2)

    right = jaxdd.solve(
        SQUARE, heating(sink).replace(temperature=COLD), guess={"temperature": -1.5}
    ).temperature.mean()
    found = jaxdd.solve(
        SQUARE, heating(lambda t: sink(t) + 0 * jnp.log(t + 2.3)).replace(temperature=COLD), solver=BRIEF
    )
    assert abs(found.temperature.mean() - right) < 1e-8
