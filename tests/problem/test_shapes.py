"""Derivatives by the mesh's points, against exact ones and against meshes built afresh."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wall_shape
from common import FLOWS, cavity, wobbled
from numpy.testing import assert_allclose

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")  # the meshes are tiny
slow = pytest.mark.slow
MESH = wobbled(jaxdd.rectangle(3, 3))
X, Y = MESH.points.T
MODES = np.array([[np.sin(3 * Y) * (1 + X), X * Y], [Y**2, np.cos(2 * X + Y)]]).transpose(1, 2, 0) / 10
POINT = np.array([0.47, 0.58])
MODEL = cavity(
    gamma=lambda x: 10 + 5 * x[0] * x[1],
    alpha=(-200.0, -50.0),
    temperature={"left": lambda x: 1 + x[1] ** 2, "right": jaxdd.Robin(2.0, 0.0), "top": jaxdd.Flux(0.3)},
)
ALL_FLOWS = [pytest.param(flow, marks=slow) for flow in FLOWS]


def points(shape):
    return MESH.points + (MODES @ shape).T


def afresh(shape, flow):
    return jaxdd.Space(jaxdd.Mesh(points(shape), MESH.cells, MESH.boundaries), flow=flow)


def results(solution):
    fields = solution.temperature.integral(), solution.velocity(POINT)[1], solution.pressure(POINT)
    return jnp.stack([solution.flux("left")[0], solution.concentration.mean("top"), *fields])


def steady(space):
    return results(jaxdd.solve(space, MODEL, throw=False))


def differences(function, shape, h=1e-4):
    return np.stack([(function(shape + h * e) - function(shape - h * e)) / (2 * h) for e in np.eye(2)], -1)


def test_a_moved_space_is_a_fresh_one_and_compiles_nothing(costly_flow, caplog):
    space, shape = jaxdd.Space(MESH, flow=costly_flow), np.array([0.5, -0.7])
    expected = steady(afresh(shape, costly_flow))
    steady(space.moved(MESH.points))
    with jax.log_compiles():
        assert_allclose(steady(space.moved(points(shape))), expected, rtol=1e-8)
    assert "Compiling" not in caplog.text
    with pytest.raises(ValueError, match="inside out"):
        jaxdd.solve(space.moved(MESH.points[:, ::-1]), MODEL)


@pytest.mark.parametrize("flow", ALL_FLOWS)
def test_gradients_of_a_batch_with_a_tangled_member(flow):
    space, shapes = jaxdd.Space(MESH, flow=flow), np.array([[0.5, -0.7], [-30.0, 0.0]])

    def member(shape, weights):
        solution = jaxdd.solve(space.moved(points(shape)), MODEL, throw=False)
        return weights @ results(solution), solution.status

    @jax.jit
    def gradient(weights):
        def total(shapes):
            values, status = jax.vmap(member, (0, None))(shapes, weights)
            return jnp.nansum(values), status

        return jax.grad(total, has_aux=True)(shapes)

    gradients, status = (np.array(part) for part in zip(*map(gradient, np.eye(5)), strict=True))
    assert_allclose(gradients[:, 0], differences(lambda s: steady(afresh(s, flow)), shapes[0]), rtol=1e-6)
    assert (status == [0, 24]).all() and not gradients[:, 1].any()


@slow
def test_forward_mode_to_second_order(flow):
    space, shape, direction = jaxdd.Space(MESH, flow=flow), np.array([0.5, -0.7]), np.array([0.6, 0.8])

    def slope(shape):
        return jax.jvp(lambda s: steady(space.moved(points(s))), (shape,), (direction,))[1]

    first, second = jax.jit(lambda s: jax.jvp(slope, (s,), (direction,)))(shape)
    values = np.array([steady(afresh(shape + 0.01 * k * direction, flow)) for k in range(-2, 3)])
    assert_allclose(first, [1, -8, 0, 8, -1] @ values / 0.12, rtol=1e-6)
    assert_allclose(second, [-1, 16, -30, 16, -1] @ values / 12e-4, rtol=1e-4)


@slow
def test_gradients_through_time(flow):
    def total(space):
        initial = {"temperature": lambda x: x[0] * x[1], "velocity": lambda x: jnp.sin(x[::-1])}
        run = jaxdd.simulate(space, MODEL, initial, dt=0.02, steps=3, scheme="bdf2", observe=results)
        return run.observed.sum()

    space, shape = jaxdd.Space(MESH, flow=flow), np.array([0.5, -0.7])
    gradient = jax.jit(jax.grad(lambda s: total(space.moved(points(s)))))(shape)
    assert_allclose(gradient, differences(lambda s: total(afresh(s, flow)), shape), rtol=1e-6)


@slow
def test_conduction_in_a_ring():
    """The heat is 2π/ln(1/r). Polygons miss it by the square of their sides, which is extrapolated away."""
    model = jaxdd.Model(
        1.0, alpha=(0.0, 0.0), diffusivity=(1.0, 1.0), temperature={"inner": 1.0, "outer": 0.0}
    )

    def slope(sides):
        space = jaxdd.Space(jaxdd.annulus(8, sides), flow="darcy")

        def heat(radius):
            ring = jaxdd.morph(space, inner=lambda x: (2 * radius - 1) * x)
            return jaxdd.solve(ring, model).flux("inner")[0]

        return jax.grad(heat)(0.5)

    assert (4 * slope(256) - slope(128)) / 3 == pytest.approx(2 * np.pi / (0.5 * np.log(2) ** 2), rel=1e-5)


@slow
def test_the_example_gains_on_a_fresh_mesh(tmp_path, capsys):
    wall_shape.main(["--n", "6", "--modes", "1", "--output", str(tmp_path)])
    found, checked = map(float, re.findall(r"gain (\S+)%", capsys.readouterr().out))
    assert checked > 0 and found == pytest.approx(checked, rel=0.3)
    assert (tmp_path / "wall-shape.png").stat().st_size > 10_000


@pytest.mark.parametrize("shear", [0.1, 0.2, 0.3, 0.4])
def test_an_inlet_through_which_nothing_flows_leaves_the_shape_derivative_right(shear):
    """There u·n is a rounding error, of whose sign two kernels need not agree."""
    space = jaxdd.Space(wobbled(jaxdd.rectangle(4, 4)), flow="darcy")
    walls = {"left": 1.0, "right": 0.0, "top": jaxdd.Inlet(5.0), "bottom": jaxdd.Inlet(-3.0)}
    model = jaxdd.Model(1.0, None, (-50.0, 0.0), (1.0, 1.0), temperature=walls)

    def flux(shear):
        points = space.mesh.points + shear * np.sin(2 * space.mesh.points[:, ::-1])
        return jaxdd.solve(space.moved(points), model).flux("left")[0]

    expected = (flux(shear + 1e-5) - flux(shear - 1e-5)) / 2e-5
    assert_allclose([jax.grad(flux)(shear), jax.jacfwd(flux)(shear)], expected, rtol=1e-6)
