"""The stream function, against exact ones and against the velocity that it comes from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from aquifer import crossed, seepage
from common import SPACE, cavity, shuffled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.results.states import from_fields

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
RING = shuffled(jaxdd.annulus(3, 24))
POINTS = np.random.default_rng(0).random((30, 2))


def curl(psi):
    return lambda x: jax.grad(psi)(x)[::-1] * jnp.array([1, -1])


@pytest.mark.parametrize("order", range(5))
def test_a_polynomial_of_the_full_degree_is_found_exactly(order):
    def psi(x):
        return (x[0] - 0.6 * x[1]) ** (order + 2) + x[0] * x[1] ** (order + 1)

    space = jaxdd.Space(shuffled(SPACE.mesh), order, flow=("darcy", "pseudostress")[order % 2])
    found = from_fields(space, {"velocity": curl(psi)}, "polynomial").stream_function
    assert_allclose(found(POINTS), psi(POINTS.T), atol=1e-9)


def test_with_through_flow_its_curl_is_the_velocity():
    solution = jaxdd.solve(
        jaxdd.Space(crossed(), flow="darcy"), seepage(alpha=(-50.0, 20.0), source=(3.0, -1.0))
    )
    psi = solution.stream_function
    assert_allclose(psi.gradient(POINTS)[:, ::-1] * np.array([1, -1]), solution.velocity(POINTS), atol=1e-9)
    assert_allclose(psi([[0.3, 0.0], [0.6, 1.0], [0.5, 0.5]]), [0, 2, solution.discharge("stem")], atol=1e-9)


def test_the_papers_scheme_has_one_that_vanishes_on_the_walls():
    psi = jaxdd.solve(SPACE, cavity()).stream_function
    assert max(psi.norm("L2", name) for name in SPACE.mesh.boundaries) < 1e-6
    assert psi([0.5, 0.5]) < -1  # clockwise


def test_it_converges_for_a_velocity_that_is_not_free_of_divergence():
    def psi(x):
        return jnp.sin(np.pi * x[0]) ** 2 * jnp.sin(np.pi * x[1]) ** 2

    spaces = (jaxdd.Space(jaxdd.rectangle(n, n, grading=0.3)) for n in (8, 16))
    coarse, fine = (
        from_fields(s, {"velocity": curl(psi)}, "eddy").stream_function.error(psi) for s in spaces
    )
    assert fine < min(coarse / 8, 1e-4)


def test_a_flow_round_a_hole():
    psi = from_fields(jaxdd.Space(RING), {"velocity": lambda x: (x[1], -x[0])}, "rotation").stream_function
    points = np.array([[0.7, 0.1], [-0.3, 0.5], [0.0, -1.0]])
    assert_allclose(psi(points), ((points**2).sum(1) - 1) / 2, atol=1e-8)


def test_it_jumps_across_a_seam_by_the_flow_along_it():
    def psi(x):
        return 3 * x[0] + x[1] ** 3

    space = jaxdd.Space(shuffled(SPACE.mesh).periodic("left", "right"), flow="darcy")
    found = from_fields(space, {"velocity": curl(psi)}, "sinking").stream_function
    assert_allclose(found(POINTS), psi(POINTS.T), atol=1e-9)
    assert found.mean("right") - found.mean("left") == pytest.approx(3)


def test_each_part_of_a_mesh_has_its_own_level():
    part = jaxdd.rectangle(2, 2)
    points = np.vstack([[[-5, -5]], part.points, part.points + 2])  # the first is in no cell
    space = jaxdd.Space(jaxdd.Mesh(points, 1 + np.vstack([part.cells, part.cells + len(part.points)])))
    psi = from_fields(space, {"velocity": (1.0, 0.0)}, "uniform").stream_function
    assert_allclose(psi([[0.4, 0.3], [2.6, 2.3]]), 0.3)


def test_a_fluid_at_rest_is_not_refused_for_its_rounding_errors():
    walls = {"bottom": 300.0, "top": 301.0}
    model = seepage(0.0, alpha=(-50.0, 0.0), temperature=walls, concentration=walls)
    assert jaxdd.solve(jaxdd.Space(crossed(), flow="darcy"), model).stream_function.norm() < 1e-10


def test_flows_without_one_are_refused_with_the_cause():
    doublet = [jaxdd.Well((0.3, 0.4), 0.01), jaxdd.Well((0.7, 0.6), -0.01)]
    cases = {
        "wells add or withdraw": jaxdd.solve(jaxdd.Space(crossed(), flow="darcy"), seepage(wells=doublet)),
        "out of a hole": from_fields(jaxdd.Space(RING), {"velocity": lambda x: x / (x @ x)}, "spring"),
        "more fluid leaves": from_fields(SPACE, {"velocity": lambda x: x}, "swelling"),
        "Only a 2D flow": from_fields(jaxdd.Space(jaxdd.box(1, 1, 1), 0), {}, "rest"),
    }
    for message, solution in cases.items():
        with pytest.raises(ValueError, match=message):
            _ = solution.stream_function
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of a hole"):
        jax.jit(lambda solution: solution.stream_function)(
            cases["out of a hole"]
        ).values.stream.block_until_ready()
