"""A moved space gives what a fresh mesh with those points gives, or refuses."""

import jax
import numpy as np
import pytest
from common import VISCOUS, first_quick, plain
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Dispersion, Open, Slip, Well

WRAPS = [pytest.param(lambda f: f, id="plain"), pytest.param(jax.jit, id="jit", marks=pytest.mark.slow)]


def assert_like_fresh(mesh, points, flow, answer, wrap):
    fresh = jaxdd.Mesh(points, mesh.cells, mesh.boundaries, mesh.regions, mesh.interfaces, joined=mesh.joined)
    space = jaxdd.Space(mesh, flow=flow)
    answer(space)  # so that whatever is kept has been made
    moved, right = (
        wrap(lambda points: answer(space.moved(points)))(points),
        answer(jaxdd.Space(fresh, flow=flow)),
    )
    for found, expected in zip(jax.tree.leaves(moved), jax.tree.leaves(right), strict=True):
        assert abs(expected).max() > 1e-6
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def turned(points, angle):
    return points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("wrap", WRAPS)
def test_wells_and_dispersion_stay_where_they_are_said_to_be(wrap):
    mesh = jaxdd.rectangle(8, 8)
    model = plain(
        diffusivity=(Dispersion(1.0, 5.0, 1.0), 1.0),
        velocity={"left": Open(), "right": Open()},
        temperature={"top": 0.0},
        wells=[Well((0.55, 0.55), 0.01, temperature=1.0)],
    )

    def answer(space):
        solution = jaxdd.solve(space, model)
        return solution.discharge("left"), solution.flux("top")[0]

    assert_like_fresh(mesh, mesh.points * [2, 1], "darcy", answer, wrap)


def test_a_well_that_a_move_leaves_outside_is_refused():
    mesh, model = jaxdd.rectangle(8, 8), plain(velocity={"left": Open()}, wells=[Well((0.9, 0.5), 1.0)])
    with pytest.raises(ValueError, match="outside the moved mesh"):
        jaxdd.solve(jaxdd.Space(mesh, flow="darcy").moved(mesh.points / 2), model)


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("flow", first_quick(*VISCOUS[::-1]))
def test_a_slip_wall_gains_corners_and_curves(flow, wrap):
    mesh = jaxdd.rectangle(12, 4, upper=(3, 1))
    x, y = mesh.points.T
    points = turned(np.c_[x, y * (1 - 0.6 * (1 - abs(x - 1.25) / 0.75).clip(0) + 0.03 * x**2)], np.pi / 2)
    model = plain(gamma=0.0, velocity={"top": Slip()}, force=lambda x: (0.0, 10 * x[0]))
    assert_like_fresh(mesh, points, flow, lambda space: jaxdd.solve(space, model).velocity.norm(), wrap)


@pytest.mark.parametrize("wrap", WRAPS)
def test_signs_orders_and_levels_follow_a_turn(wrap):
    plan = jaxdd.rectangle(4, 4)
    cut = plan.topology.facets[(plan.points[plan.topology.facets][..., 0] == 0.5).all(1)]
    mesh = jaxdd.Mesh(plan.points, plan.cells, plan.boundaries, interfaces={"cut": cut})
    model = plain(
        velocity={"left": Open(1.0), "right": Open()}, temperature={"left": 1.0, "right": lambda x: x[0]}
    )

    def answer(space):
        solution = jaxdd.solve(space, model)
        psi = solution.stream_function.mean()
        return solution.discharge("cut"), solution.flux("cut", total=True), solution.local_flux("cut"), psi

    assert_like_fresh(mesh, turned(mesh.points, 2.8), "darcy", answer, wrap)


def test_a_point_between_a_facet_and_a_wall_that_has_become_curved_is_inside():
    mesh = jaxdd.rectangle(8, 2)
    x, y = mesh.points.T
    points, probe = (
        (1 + y[:, None]) * np.c_[np.sin(x), np.cos(x)],
        2 * np.array([np.sin(7 / 16), np.cos(7 / 16)]),
    )
    model = plain(temperature={"top": 1.0, "bottom": 0.0})
    moved = jaxdd.solve(jaxdd.Space(mesh, flow="darcy").moved(points), model)
    assert_allclose(moved.temperature(probe), 1.0)


RING = jaxdd.rectangle(6, 4, upper=(2, 1)).periodic("left", "right")


@pytest.mark.parametrize("wrap", WRAPS)
def test_the_period_follows_the_points(wrap):
    model = plain(alpha=(-1.0, 0.0), temperature={"top": 1.0, "bottom": 2.0})
    assert_like_fresh(
        RING, turned(RING.points, 0.3), "darcy", lambda s: jaxdd.solve(s, model).discharge("left"), wrap
    )


def test_a_torn_seam_is_refused():
    x, y = RING.points.T
    with pytest.raises(ValueError, match="no longer translates"):
        jaxdd.solve(
            jaxdd.Space(RING, flow="darcy").moved(np.c_[x, y * (1 + 0.3 * x)]), plain(force=(1.0, 0.0))
        )
