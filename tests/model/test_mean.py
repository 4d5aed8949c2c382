"""Scalars whose level no wall fixes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from common import FLOWS, first_quick, plain, shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Flux, Law, Robin, Scalar

EVERY = (*FLOWS, "nodal")
MESH = wobbled(jaxdd.rectangle(6, 6))
HEATED = {"left": Flux(1.0), "right": Flux(-1.0)}


def heated(rayleigh=50.0, mean=300.0, **changes):
    data = {
        "gamma": 20.0,
        "alpha": (-20 * rayleigh, 0.0),
        "temperature": HEATED,
        "mean": {"temperature": mean},
    }
    return plain(**data | changes)


@pytest.mark.parametrize("flow", first_quick("darcy", "pseudostress", "conservative", "nodal"))
def test_a_closed_soret_cell_separates_as_the_logistic_curve(flow):
    """No flux means C' = −S C (1 − C) T'."""
    soret = Law(lambda at: 0.1 * at.concentration * (1 - at.concentration))
    walls = {"left": 290.0, "right": 310.0}
    model = plain(diffusivity=((1.0, 0.0), (soret, 1.0)), temperature=walls, mean={"concentration": 0.3})
    found = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(40, 2), flow=flow), model)
    shift = scipy.optimize.brentq(lambda s: np.log((1 + np.exp(s)) / (1 + np.exp(s - 2))) / 2 - 0.3, -5, 5)
    assert found.concentration.error(lambda x: jax.nn.sigmoid(shift - 2 * x[0])) < 1e-4
    assert_allclose(found.concentration.mean(), 0.3, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["darcy", "nodal"])
def test_a_long_layer_heated_by_a_flux_has_the_nusselt_number_of_parallel_flow(flow):
    """With u = Ra C y and the core's gradient C, Ra² C² / 120 = Ra / 12 − 1, and Nu = 1 / (1/6 + 10/Ra)."""
    space = jaxdd.Space(jaxdd.rectangle(60, 8 if flow == "darcy" else 32, upper=(10, 1)), flow=flow)
    walls = {"bottom": Flux(1.0), "top": Flux(-1.0)}
    model = jaxdd.Model.from_darcy_numbers(rayleigh=30.0, temperature=walls, mean={"temperature": 0.0})
    found = jaxdd.solve(space, model, guess={"temperature": lambda x: 0.2 * (x[0] - 5) - x[1] / 2})
    assert_allclose(-1 / np.diff(found.temperature([[5, 0], [5, 1]])), 2.0, rtol=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
def test_neither_the_mean_nor_the_numbering_changes_the_flow(flow):
    first = jaxdd.solve(jaxdd.Space(MESH, flow=flow), heated())
    second = jaxdd.solve(jaxdd.Space(shuffled(MESH), flow=flow), heated(mean=-2.0))
    points = [[0.0, 0.0], [0.31, 0.42], [1.0, 1.0]]
    assert_allclose(first.temperature(points) - 302, second.temperature(points), atol=1e-8)
    assert_allclose(first.temperature.mean(), 300.0, rtol=1e-13)
    assert abs(sum(first.budget()["temperature"].values())) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "darcy"])
def test_it_is_the_state_that_a_run_ends_in(flow):
    space = jaxdd.Space(jaxdd.rectangle(8, 8), flow=flow)
    model = heated(stabilization=(0.5, 0.05, 0.5))
    final = jaxdd.simulate(space, model, {"temperature": 300.0}, dt=0.2, steps=25).final
    for solver in (jaxdd.Newton(), jaxdd.FixedPoint(anderson=10)):
        assert jaxdd.solve(space, model, solver=solver).temperature.error(final.temperature) < 1e-6


@pytest.mark.parametrize("flow", first_quick("darcy", "pseudostress", "nodal"))
def test_a_net_inflow_is_refused_with_its_size(flow):
    space, model = jaxdd.Space(MESH, flow=flow), heated(source=(0.25, 0.0))
    with pytest.raises(ValueError, match=r"net inflow of temperature is 0\.25\."):
        jaxdd.solve(space, model)
    assert "net inflow" in jaxdd.solve(space, model, throw=False).message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": {}}, "mean={'temperature': ...}"),
        ({"mean": {"salt": 1.0}}, "mean names 'salt'"),
        ({"mean": 0.5}, "must be a dict"),
        ({"mean": {"temperature": (1.0, 2.0)}}, r"mean\['temperature'\] has shape"),
        ({"mean": {"temperature": np.nan}}, "mean is NaN"),
        ({"temperature": {"left": 1.0}}, r"values on \['left'\] fix its level"),
        ({"temperature": {"left": Robin(1.0, 0.0)}}, "although a Robin"),
    ],
)
def test_bad_means_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxdd.solve(jaxdd.Space(MESH, flow="darcy"), heated().replace(**changes))


@pytest.mark.slow
def test_each_part_that_no_wall_holds_has_the_mean():
    one = jaxdd.rectangle(3, 3)
    count, walls = len(one.points), one.boundaries
    mesh = jaxdd.Mesh(
        np.r_[one.points, one.points + np.array([2, 0]), one.points + np.array([4, 0])],
        np.r_[one.cells, one.cells + count, one.cells + 2 * count],
        {"held": walls["left"], "in": walls["left"] + count, "out": walls["right"] + count},
    )
    dye = Scalar(2.0, walls={"held": 7.0, "in": Flux(1.0), "out": Flux(-1.0)})
    found = jaxdd.solve(
        jaxdd.Space(mesh, flow="darcy"), jaxdd.Model(1.0, scalars={"dye": dye}, mean={"dye": 1.0})
    )
    assert_allclose(found["dye"]([[0.5, 0.5], [2.0, 0.5], [4.2, 0.5]]), [7.0, 1.25, 1.0])


@pytest.mark.slow
def test_in_a_body_of_revolution_it_counts_by_volume():
    mesh = jaxdd.rectangle(4, 2).axisymmetric()
    model = plain(source=(4.0, 0.0), temperature={"right": Flux(-2.0)}, mean={"temperature": 0.0})
    assert jaxdd.solve(jaxdd.Space(mesh), model).temperature.error(lambda x: 0.5 - x[0] ** 2) < 1e-9


@pytest.mark.slow(minutes=2)
@pytest.mark.parametrize("flow", EVERY)
def test_it_has_the_derivatives_of_its_differences(flow):
    space = jaxdd.Space(MESH, flow=flow)

    def warmth(theta):
        drag = Law(lambda at: 20 * jnp.exp(300 - at.temperature))
        return jaxdd.solve(space, heated(30 * theta, 299 + theta, gamma=drag)).temperature([0.1, 0.8]) - theta

    low, middle, high = map(warmth, (0.999, 1.0, 1.001))
    assert_allclose([jax.grad(warmth)(1.0), jax.jacfwd(warmth)(1.0)], (high - low) / 2e-3, rtol=1e-5)
    assert_allclose(jax.hessian(warmth)(1.0), (high - 2 * middle + low) / 1e-6, rtol=1e-3)


def flux_heated_onset(k):
    """Of a Darcy layer between walls of fixed flux, from (D² − k²)² θ = Ra k² θ and its even solutions."""

    def determinant(rayleigh):
        a, b = np.sqrt(k * np.sqrt(rayleigh) - k**2), np.sqrt(k * np.sqrt(rayleigh) + k**2)
        return b * np.tanh(b / 2) * np.cos(a / 2) - a * np.sin(a / 2)

    return scipy.optimize.brentq(determinant, 12.0, 60.0)


def layer(rayleigh, **others):
    walls = {"bottom": Flux(1.0), "top": Flux(-1.0)}
    return jaxdd.Model.from_darcy_numbers(
        rayleigh=rayleigh, temperature=walls, mean={"temperature": 300.0}, **others
    )


@pytest.mark.slow(minutes=2)
def test_onset_stability_and_follow_agree_with_the_exact_threshold_under_fixed_fluxes():
    space, exact = (
        jaxdd.Space(jaxdd.rectangle(12, 6, upper=(2, 1)), flow="darcy"),
        flux_heated_onset(np.pi / 2),
    )
    factor, slope = jax.value_and_grad(lambda rayleigh: jaxdd.onset(space, layer(rayleigh)))(1.0)
    assert_allclose([factor, -slope], exact, rtol=1e-4)
    branch = jaxdd.follow(space, layer, 10.0, 20.0, progress=False)
    assert_allclose(branch.bifurcations, [factor], rtol=1e-5)
    rolls = branch.switch()
    assert branch.stable[0] and not branch.stable[-1] and rolls.stable.all()
    assert_allclose([each.temperature.mean() for each in rolls.solutions], 300.0, rtol=1e-12)
    with pytest.raises(ValueError, match="net inflow of temperature is 2"):
        jaxdd.onset(space, layer(1.0, source=(1.0, 0.0)))


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "conservative"])
def test_long_waves_set_in_at_720_between_rigid_walls_of_fixed_flux(flow):
    """The solute of a Soret cell has such walls. Its gradient is 0.2 here, and its diffusivity 0.1."""
    space = jaxdd.Space(jaxdd.rectangle(20, 6, upper=(10, 1)), 2, flow=flow)
    model = plain(
        gamma=0.0,
        alpha=(0.0, 1.0),
        diffusivity=((1.0, 0.0), (0.02, 0.1)),
        temperature={"bottom": 1.0, "top": 0.0},
        velocity={"left": jaxdd.Slip(), "right": jaxdd.Slip()},
        mean={"concentration": 0.5},
    )
    assert_allclose(jaxdd.onset(space, model), 720 * 0.1 / 0.2, rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["darcy", "nodal"])
def test_a_disturbance_keeps_the_stored_amount_where_the_capacity_varies(flow):
    """With capacities 1 and 9 in the two halves, the slowest mode has tan(s/2) + 3 tan(3s/2) = 0."""
    mesh = jaxdd.rectangle(120 if flow == "nodal" else 16, 1, upper=(1, 0.05))
    model = heated(0.0, heat_capacity=lambda x: jnp.where(x[0] < 0.5, 1.0, 9.0))
    found = jaxdd.stability(jaxdd.solve(jaxdd.Space(mesh, flow=flow), model), model, count=1)
    root = scipy.optimize.brentq(lambda s: np.tan(s / 2) + 3 * np.tan(1.5 * s), 1.1, 2.0)
    assert_allclose(found.eigenvalues, -(root**2), rtol=2e-4)


@pytest.mark.slow
def test_stability_warns_if_an_exchange_would_change_the_mean():
    uptake = {
        name: Law(lambda at, sign=sign: sign * (at["a"] - at["b"])) for name, sign in (("a", -1), ("b", 1))
    }
    model = jaxdd.Model(
        1.0, scalars={n: Scalar(1.0, source=law) for n, law in uptake.items()}, mean={"a": 2.0}
    )
    found = jaxdd.solve(jaxdd.Space(MESH, flow="darcy"), model)
    assert_allclose(found["b"].mean(), 2.0)
    with pytest.warns(jaxdd.AccuracyWarning, match="only because mean= holds it"):
        jaxdd.stability(found, model, count=1)
