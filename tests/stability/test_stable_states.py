import inspect

import jax
import numpy as np
import pytest
from layers import DARCY, layer, salted

import jaxdd
from jaxdd.solvers import steady


def nusselt(rayleigh, **options):
    return jaxdd.solve(DARCY, layer(rayleigh), **options).flux("bottom")[0]


def test_the_public_solve_adds_one_argument():
    public, plain = (dict(inspect.signature(solve).parameters) for solve in (jaxdd.solve, steady.solve))
    assert public.pop("stable").default is False and public == plain


@pytest.mark.parametrize("rayleigh", [30.0, 41.0, 100.0])
def test_conduction_is_left_only_if_it_is_unstable(rayleigh):
    model = layer(rayleigh)
    solution = jaxdd.solve(DARCY, model, stable=True)
    assert jaxdd.stability(solution, model, count=1).stable
    assert nusselt(rayleigh) == pytest.approx(1.0)
    assert (solution.flux("bottom")[0] > 1.01) == (rayleigh > 4 * np.pi**2)


def test_where_only_an_oscillation_grows_there_is_none():
    def brusselator(at):
        x, y = at.temperature, at.concentration
        return 1 - 4 * x + x**2 * y, 3 * x - x**2 * y

    insulated = {"temperature": {"top": jaxdd.Flux(0.0)}, "concentration": {"top": jaxdd.Flux(0.0)}}
    model = layer(0.0, source=jaxdd.Law(brusselator), **insulated)
    guess = {"temperature": 1.0, "concentration": 3.0}
    with pytest.raises(jaxdd.ConvergenceError, match="No stable steady state") as caught:
        jaxdd.solve(DARCY, model, guess=guess, stable=True)
    assert not caught.value.result.converged and np.isnan(caught.value.result.flux("top")).all()


@pytest.mark.slow
def test_a_subcritical_state_is_reached_from_an_oscillatory_mode():
    solution = jaxdd.solve(DARCY, salted(70.0), stable=True)
    assert jaxdd.stability(solution, salted(70.0), count=1).stable and solution.flux("bottom")[0] > 1.5


@pytest.mark.slow
def test_it_can_be_differentiated_but_not_compiled():
    def stable(rayleigh):
        return nusselt(rayleigh, stable=True)

    assert jax.grad(stable)(50.0) == pytest.approx(float(stable(50.01) - stable(49.99)) / 0.02, rel=1e-5)
    with pytest.raises(TypeError, match="pass that state as guess"):
        jax.jit(stable)(50.0)
