"""Sources with false roots at negative values, and dispersion without diffusion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxdd
from jaxdd import Dispersion, Inlet, Law, Open

MESH = jaxdd.rectangle(32, 1, upper=(1, 1 / 32))
COLUMN = {name: jaxdd.Space(MESH, flow="darcy", transport=name) for name in ("galerkin", "bounded")}
THROUGH = {"left": (1.0, 0.0), "right": Open()}


def column(source=None, k=0.1, **changes):
    return jaxdd.Model(
        gamma=1.0,
        alpha=(0.0, 0.0),
        diffusivity=(1.0, k),
        velocity=THROUGH,
        concentration={"left": Inlet(1.0)},
        source=source and Law(lambda at: (0.0, source(at.concentration))),
    ).replace(**changes)


def logistic(rate):
    return (lambda c: c * (rate - c)), rate


def monod(rate, half):
    return (lambda c: -rate * c / (half + c)), 0.0


def collocated(source, level):
    """SciPy's solution of c' = 0.1 c'' + s(c) between Danckwerts' conditions, from the level it tends to."""
    x = np.linspace(0, 1, 200)
    found = integrate.solve_bvp(
        lambda x, y: [y[1], 10 * (y[1] - source(y[0]))],
        lambda a, b: [a[0] - 0.1 * a[1] - 1, b[1]],
        x,
        [level + 0 * x, 0 * x],
        tol=1e-6,
    )
    assert found.success and found.y[0].min() > -1e-9
    return lambda x: found.sol(x)[0]


@pytest.mark.parametrize("transport", ["galerkin", pytest.param("bounded", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("law", "numbers"), [(logistic, [3.0]), (logistic, [10.0]), (monod, [3.0, 0.1]), (monod, [10.0, 0.05])]
)
def test_a_cold_start_ends_on_the_positive_state(law, numbers, transport):
    x = np.linspace(0, 1, 9)
    solution = jaxdd.solve(COLUMN[transport], column(law(*numbers)[0]))
    assert_allclose(
        solution.concentration(np.c_[x, 0 * x]), collocated(*law(*numbers))(x), rtol=2e-2, atol=5e-3
    )


@pytest.mark.filterwarnings("ignore:(?s).*time steps are too long")
def test_long_steps_do_not_jump_across_monods_pole():
    source, level = monod(3.0, 0.1)
    final = jaxdd.simulate(COLUMN["galerkin"], column(source), {"concentration": 1.0}, dt=2.0, steps=8).final
    assert_allclose(final.concentration([0.5, 0.0]), collocated(source, level)(0.5), atol=1e-3)


@pytest.mark.slow
def test_a_sink_that_goes_on_below_zero_is_left_alone():
    sink = lambda c: -3.0 - 0 * c  # noqa: E731
    assert_allclose(
        jaxdd.solve(COLUMN["galerkin"], column(sink)).concentration.mean("right"), -2.0, rtol=1e-6
    )


@pytest.mark.slow
def test_a_state_that_can_only_be_negative_is_found_and_warned_of():
    with pytest.warns(jaxdd.AccuracyWarning, match="leaves the range"):
        solution = jaxdd.solve(
            COLUMN["galerkin"], column(lambda c: 10 * c), solver=jaxdd.Newton(max_steps=20)
        )
    assert solution.concentration(np.c_[np.linspace(0, 1, 20), np.zeros(20)]).min() < 0


@pytest.mark.slow
def test_the_guard_is_the_same_under_jit_and_leaves_the_derivative_alone():
    def outlet(rate):
        return jaxdd.solve(COLUMN["galerkin"], column(logistic(rate)[0])).concentration.mean("right")

    value, slope = jax.jit(jax.value_and_grad(outlet))(3.0)
    assert_allclose([value, slope], [2.6732, (outlet(3.001) - outlet(2.999)) / 2e-3], rtol=1e-4)


@pytest.mark.parametrize("scale", [1.0, 1e-7])
def test_dispersion_needs_no_molecular_diffusion(scale):
    """Between the values 1 and 0, c = (exp(1/a) − exp(x/a)) / (exp(1/a) − 1) at any speed."""
    walls = {
        "velocity": {"left": (scale, 0.0), "right": Open()},
        "concentration": {"left": 1.0, "right": 0.0},
    }
    solution = jaxdd.solve(COLUMN["galerkin"], column(k=Dispersion(0.0, 0.5, 0.05), **walls))
    assert_allclose(solution.concentration([0.5, 0.0]), (np.e**2 - np.e) / (np.e**2 - 1), rtol=1e-5)


@pytest.mark.slow
def test_pure_dispersion_starts_from_rest_in_time():
    model = column(k=Dispersion(0.0, 0.05, 0.005))
    final = jaxdd.simulate(COLUMN["galerkin"], model, {}, dt=0.01, steps=20, scheme="bdf2").final
    assert_allclose(final.concentration.mean(), 0.2, rtol=1e-4)


@pytest.mark.slow
def test_a_lens_that_the_mesh_does_not_resolve_stays_within_its_bounds():
    """Ghyben, Herzberg and Dupuit put its base at 32.7 m. A mesh of 60 × 40 cells has 33.9."""
    mesh = jaxdd.rectangle(24, 8, lower=(0, -60), upper=(600, 0))
    mesh = mesh.mark(land=lambda x: x[1] > -1e-6 and x[0] < 500, sea=lambda x: x[1] > -1e-6 and x[0] > 500)
    sea, day = Open.from_head(0.0, relative_density=1.025), 86400
    island = jaxdd.Model(
        gamma=9.81 * day / 10,
        alpha=(0.0, 9.81 * 0.025),
        diffusivity=(1.0, Dispersion(3e-10, 5.0, 0.1)),
        velocity={"land": (0.0, -1e-3 / day), "sea": sea, "right": sea},
        concentration={"land": Inlet(0.0), "sea": Inlet(1.0), "right": Inlet(1.0)},
    )
    with pytest.warns(jaxdd.AccuracyWarning, match="only with artificial diffusion"):
        solution = jaxdd.solve(jaxdd.Space(mesh, flow="darcy", transport="bounded"), island)
    depths = np.linspace(0, 60, 301)
    c = np.asarray(solution.concentration(jnp.c_[1 + 0 * depths, -depths]))
    assert c.min() > -0.01 and c.max() < 1.01 and solution.imbalance[1] < 1e-6
    assert depths[np.argmax(c > 0.5)] == pytest.approx(33.9, rel=0.12)
