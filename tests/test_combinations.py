"""What must hold of any model, whatever its features, and needs no oracle."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from combinations import DT, Draw, choices
from numpy.testing import assert_allclose

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

DRAWS, QUICK = 300, 2
ALIKE = {"rtol": 1e-6, "atol": 1e-7}
H, MIXTURE = 2e-3, np.array([1.0, 0.7, -0.4, 0.3, 0.5])


def assert_budgets_close(draw, result):
    """What a scalar's offset and an idle flow leave by rounding counts against the draw's own units."""
    floor = draw.volume * (1 + draw.offset) * (draw.rate if isinstance(result, jaxdd.Solution) else DT)
    for region in (None, "low"):
        for items in result.budget(region).values():
            assert abs(sum(items.values())) < 1e-8 * (sum(map(abs, items.values())) + floor)


def assert_balanced(draw, solution, run, said):
    """By the solution's own account, and where its sources are simple by the walls' fluxes too."""
    for result in (solution,) if run is None else (solution, run):
        assert_budgets_close(draw, result)
    exact = draw.flow != "pseudostress"
    linearised = draw.nodal and draw.split and draw.source in ("monod", "logistic")
    if not exact or ((draw.fluid == "capacity" or linearised) and draw.time != "steady"):
        assert (solution.imbalance < 0.04).all() or "does not balance" in said
        return
    assert (solution.imbalance < 1e-6).all()
    if draw.storage:  # which tests/time/test_storage.py balances
        return
    walls, unit = solution.space.mesh.boundaries, draw.rate * draw.volume
    assert abs(sum(solution.discharge(name) for name in walls)) < 1e-8 * unit
    if (
        draw.source in ("none", "uniform", "decay")
        and draw.wells != "points"
        and not (draw.screen or draw.series)
        and (run is None or draw.sorption == "none")
        and draw.time in ("steady", "euler")
    ):
        fields = solution.temperature, solution.concentration
        gain = sum((solution.flux(name, total=True) for name in walls), jnp.zeros(2))
        if draw.source == "uniform":
            gain += draw.rate * np.array([0.5, 0.25]) * solution.space.mesh.volumes.sum()
        if draw.source == "decay":
            gain -= draw.rate * np.array([0, 1]) * fields[1].integral()
        for into, out_of in [draw.pumps(1.0)] if draw.wells == "regions" else []:
            gain += into.rate * jnp.array([into.temperature, into.concentration])
            gain += out_of.rate * jnp.array([field.mean("high") for field in fields])
        stored = 0.0 if run is None else (run.observed[-1] - run.observed[-2]) * draw.rate / DT
        assert_allclose(gain / unit, stored / unit, atol=1e-7 * (1 + draw.offset))


def differences(function, h=H):
    low, middle, high = (function(1 + step) for step in (-h, 0.0, h))
    return (high - low) / (2 * h), (high - 2 * middle + low) / h**2


def under_jit(draw, results):
    """On the host, and as the one program that a small problem becomes once it has run often."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxdd._runtime.kernels.MANY", 0)
        hot = np.asarray(jax.jit(lambda theta: results(theta))(1.0))
    assert_allclose([jax.jit(results)(1.0), hot], [results(1.0)] * 2, **ALIKE)


def under_vmap(draw, results):
    assert_allclose(jax.vmap(results)(jnp.array([1.0, 0.8])), [results(1.0), results(0.8)], **ALIKE)


def tolerances(draw, size):
    """A derivative leaves out how the choice of steps would change."""
    share = 0.1 if draw.time == "chosen" else size
    return {"rtol": share, "atol": share / 10}


def first_derivative(draw, results):
    slope = jax.grad(lambda theta: MIXTURE @ results(theta))(1.0)
    assert_allclose(slope, MIXTURE @ differences(results)[0], **tolerances(draw, 1e-3))
    assert_allclose(slope, MIXTURE @ jax.jacfwd(results)(1.0), **ALIKE)


def second_derivative(draw, results):
    gradient = jax.grad(lambda theta: MIXTURE @ results(theta))
    both = jax.jit(lambda theta: jax.jvp(gradient, (theta,), (1.0,)))
    slope, curvature = (MIXTURE @ difference for difference in differences(results))
    if draw.time == "chosen":  # a second difference would magnify what another choice of steps changes
        curvature = differences(lambda theta: both(theta)[0])[0]
    elif draw.time != "steady" and draw.sorption == "freundlich":  # whose curvature has no bound near zero
        curvature = differences(lambda theta: both(theta)[0], 1e-5)[0]
    for derivative, difference, share in zip(both(1.0), (slope, curvature), (1e-3, 1e-2), strict=True):
        assert_allclose(derivative, difference, **tolerances(draw, share))


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[] if n < QUICK else pytest.mark.slow) for n in range(DRAWS)]
)
def test_it_converges_balances_and_moves(seed):
    draw = Draw(seed)
    print(draw)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", jaxdd.AccuracyWarning)
        solution, run = draw.solved(draw.space(1.0), 1.0)
    assert np.isfinite(draw.results(solution)).all()
    assert_balanced(draw, solution, run, " ".join(str(each.message) for each in seen))
    if draw.moved:
        assert_allclose(draw.results(solution), draw.results(draw.solved(draw.fresh(1.0), 1.0)[0]), **ALIKE)


def check_of(seed):
    """Each transformation has much to compile, so a draw takes one of them."""
    return (under_jit, under_vmap, first_derivative, second_derivative)[seed % 4]


def minutes(seed):
    drawn = choices(seed)
    if (drawn["time"], drawn["transport"]) == ("chosen", "bounded"):  # many steps, each with many iterations
        return 6
    return 5 if check_of(seed) is second_derivative and drawn["time"] != "steady" else 1.5


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=pytest.mark.slow(minutes=minutes(n))) for n in range(DRAWS)]
)
def test_it_can_be_transformed(seed):
    draw, check = Draw(seed), check_of(seed)
    print(draw, check.__name__)
    check(draw, lambda theta: draw.results(draw.solved(draw.space(theta), theta)[0]))
