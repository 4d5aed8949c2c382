"""Fields that start at exactly zero, and laws that have a cusp there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACES, WALLS, first_quick, plain
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Inlet, Law, Open, Slip
from jaxdd.problem.discretization import discretize
from jaxdd.problem.setup import Setup
from jaxdd.solvers.newton import Aim, Work, newton
from jaxdd.solvers.system import System

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")  # the meshes are tiny
DARCY = SPACES["darcy"]


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-2}], ids=["uniform", "chosen"])
@pytest.mark.parametrize("flow", first_quick("darcy", "pseudostress", "conservative"))
def test_a_tracer_enters_a_clean_column_at_rest(flow, options):
    walls = {"left": (2.0, 0.0), "right": Open(), "top": Slip(), "bottom": Slip()}
    column = plain(diffusivity=(1.0, 0.1), velocity=walls, concentration={"left": Inlet(3.0)})
    final = jaxdd.simulate(SPACES[flow], column, {}, dt=0.01, steps=2, **options).final
    assert final.concentration.integral() == pytest.approx(2 * 3 * 0.02, rel=1e-2)


@pytest.mark.parametrize("start", [0.0, 1e-30, 1e-9])
@pytest.mark.parametrize("power", [1, 2])
def test_one_scalar_makes_the_other(start, power):
    model = plain(source=Law(lambda at: (2.0, at.temperature**power)))
    final = jaxdd.simulate(DARCY, model, {"concentration": start}, dt=0.1, steps=1).final
    assert final.concentration.mean() == pytest.approx(start + 0.1 * 0.2**power, rel=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusivity": ((1.0, 0.0), (0.3, 0.5)), "temperature": WALLS},
        {"velocity": {"left": (1.0, 0.0), "right": Open(lambda x: 9 * (1 - x[1]))}},
    ],
    ids=["Soret", "Henry"],
)
def test_a_buoyant_solute_starts_from_zero_as_from_a_trace(changes):
    sea = {"right": Inlet(1.0)} if "velocity" in changes else {}
    model = plain(alpha=(0.0, 9.0), concentration=sea, **changes)
    clean, trace = (
        jaxdd.simulate(DARCY, model, {"concentration": start}, dt=0.05, steps=2).final
        for start in (0.0, 1e-9)
    )
    assert clean.concentration.norm() > 1e-3
    assert clean.concentration.error(trace.concentration) < 1e-8


def test_a_diverging_step_is_not_taken_for_a_scalar_that_enters():
    """Newton's method cannot leap from conduction to such a flow, and must give up at once."""
    conduction = jaxdd.solve(DARCY, plain(temperature=WALLS)).values.state
    setup = Setup.of(DARCY, plain(alpha=(-1e7, 0.0), temperature=WALLS))
    problem, _ = discretize(setup, DARCY.tables)
    aim = Aim(tolerance=1e-10, budget=8, final=True)
    _, work, found = newton(System.of(DARCY, setup), problem, np.asarray(conduction), Work.start(None), aim)
    assert not found and work.factorizations == 1


def stirred(speed, mixing=0.1):
    conduction = Law(lambda at: 1 + mixing * speed(at.velocity))
    model = plain(alpha=(-50.0, 0.0), diffusivity=(conduction, 1.0), temperature=WALLS)
    return jaxdd.solve(DARCY, model).flux("left")[0]


@pytest.mark.parametrize(
    "speed", first_quick(jnp.linalg.norm, lambda u: jnp.sqrt(u @ u), lambda u: (u @ u) ** 0.5)
)
def test_a_law_may_read_the_speed_of_a_fluid_that_starts_at_rest(speed):
    assert_allclose(stirred(speed), stirred(lambda u: jnp.sqrt(u @ u + 1e-20)), rtol=1e-9)


def test_a_fractional_power_of_a_scalar_that_starts_at_zero():
    model = plain(source=Law(lambda at: (0.0, 1 - jnp.abs(at.concentration) ** 0.7)))
    found = jaxdd.simulate(DARCY, model, {}, dt=0.5, steps=1).final.concentration.mean()
    assert_allclose(found / 0.5, 1 - found**0.7, rtol=1e-9)


@pytest.mark.slow
def test_a_law_of_the_speed_has_a_gradient():
    below, above = (stirred(jnp.linalg.norm, mixing) for mixing in 0.1 + np.array([-1e-5, 1e-5]))
    assert_allclose(jax.grad(stirred, 1)(jnp.linalg.norm, 0.1), (above - below) / 2e-5, rtol=1e-6)
