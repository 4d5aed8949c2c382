"""Probes, integrals and errors of fields, and their transfer between schemes."""

import itertools

import jax
import numpy as np
import pytest
from aquifer import crossed
from common import SPACE, cavity, shuffled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.results.states import from_fields, with_state

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
FLOWS = "pseudostress", "conservative", "darcy"


def quadratic(x):
    return x[0] ** 2 + 3 * x[0] * x[1] - x[1]


def temperature(space, function=quadratic):
    return from_fields(space, {"temperature": function}, "given").temperature


def test_integrals_over_walls_and_interfaces():
    mesh = crossed().mark_regions(stem=lambda x: x[0] < 0.5)
    field = temperature(jaxdd.Space(mesh))
    assert field.integral("top") == pytest.approx(1 / 3 + 3 / 2 - 1)
    assert field.integral("arm") == pytest.approx(1 / 24 + 3 / 16 - 1 / 4)
    assert field.mean("arm") == pytest.approx(2 * field.integral("arm"))
    assert field.norm("L2", "left") == pytest.approx(3**-0.5)
    assert field.error(lambda x: quadratic(x) + 2, "L2", "arm") == pytest.approx(2**0.5)
    assert field.integral("stem") == pytest.approx(1 / 24 + 3 / 16 - 1 / 4)  # the region of that name
    with pytest.raises(ValueError, match=r"no region named 'lid'.*'stem'.*'top'.*'layer'"):
        field.mean("lid")


def test_a_field_that_jumps_counts_with_the_mean_of_both_sides():
    mesh = crossed().mark_regions(sand=lambda x: x[1] < 0.5, clay=lambda x: x[1] > 0.5)
    layers = {"velocity": {"sand": (3.0, 0.0), "clay": (1.0, 0.0)}}
    assert_allclose(
        from_fields(jaxdd.Space(mesh, flow="darcy"), layers, "given").velocity.mean("layer"), [2, 0]
    )


@pytest.mark.parametrize(
    ("kind", "region", "square"),
    [
        ("L2", None, 1 / 3),
        pytest.param("L2", "right", 1.0, marks=pytest.mark.slow),
        pytest.param("H1", None, 4 / 3, marks=pytest.mark.slow),
        pytest.param("Hdiv", None, 4 / 3, marks=pytest.mark.slow),
    ],
)
def test_the_square_of_a_norm_has_its_slope_and_its_curvature_at_zero(kind, region, square):
    unit = from_fields(jaxdd.Space(SPACE.mesh, 0, flow="darcy"), {"velocity": lambda x: (x[0], 0.0)}, "given")

    def norm(size):
        return with_state(unit.space, size * unit.values.state).velocity.norm(kind, region)

    assert norm(0.0) == 0
    both = jax.jit(jax.value_and_grad(jax.grad(lambda size: norm(size) ** 2)))
    assert_allclose([both(0.0), both(3.0)], np.array([[0, 2], [6, 2]]) * square)


@pytest.mark.slow
def test_an_error_of_zero_has_the_slope_zero():
    def errors(size):
        field = temperature(SPACE, lambda x: size * x[0])
        return field.norm(), field.error(lambda x: size * x[1], "H1"), field.error(field)

    for derivative in (jax.jacfwd, jax.jacrev):
        assert jax.jit(derivative(errors))(0.0) == (0, 0, 0)


def test_a_probe_on_a_curved_wall_gives_the_walls_value():
    field = temperature(jaxdd.Space(shuffled(jaxdd.annulus(3, 16))), lambda x: x[0] + 2 * x[1])
    angles, (outer, width) = np.linspace(0, 2 * np.pi, 97), (1.0, np.pi / 8)
    circle = outer * np.stack([np.cos(angles), np.sin(angles)], 1)
    gap = 1 - np.cos(width / 2)
    assert_allclose(field(circle), circle @ [1, 2], atol=2 * np.sqrt(5) * gap)
    assert_allclose(jax.jit(field.__call__)(circle), field(circle), atol=1e-12)
    walls = {"inner": 1.0, "outer": 7.0}
    solved = jaxdd.solve(field.space, cavity(alpha=(0.0, 0.0), temperature=walls, concentration=walls))
    assert_allclose(solved.temperature(circle), 7, atol=1e-10)
    assert_allclose(solved.velocity(circle), 0, atol=1e-10)
    with pytest.raises(ValueError, match="outside the mesh"):
        field(circle[3] * (1 + gap))
    with pytest.raises(ValueError, match="outside the mesh"):  # a straight wall has no such room
        temperature(SPACE)([0.6, 1.001])


def test_traced_points_under_jit_vmap_and_grad():
    field, points = temperature(SPACE), np.random.default_rng(0).random((3, 40, 2))
    values, slopes = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(field))))(points)
    assert_allclose(values, quadratic(points.T).T, atol=1e-12)
    assert_allclose(slopes, field.gradient(points), atol=1e-11)
    probe = jax.jit(jax.vmap(field.__call__))
    assert_allclose(probe(points), values, atol=1e-12)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"outside the mesh \(1 in all\)"):
        probe(np.where(points == points.max(), 2, points)).block_until_ready()


@pytest.mark.parametrize(
    "mesh",
    [
        jaxdd.rectangle(30, 30, upper=(1e3, 1), grading=0.95),
        jaxdd.annulus(12, 40),
        jaxdd.box(5, 5, 5, grading=0.8),
    ],
    ids=["thin", "hole", "box"],
)
def test_traced_points_find_the_cells_of_known_ones_without_the_host(mesh):
    space, low, extent = jaxdd.Space(shuffled(mesh), 0), mesh.points.min(0), np.ptp(mesh.points, axis=0)
    scattered = low + extent * np.random.default_rng(0).uniform(-0.1, 1.1, (2000, mesh.dim))
    points = np.concatenate([space.mesh.centroids, scattered, np.full((1, mesh.dim), np.nan)])
    cells = jax.jit(space.locate)(points)
    assert np.array_equal(cells[: len(mesh.cells)], np.arange(len(mesh.cells)))
    assert np.array_equal(cells, space.locate(points)) and 100 < (cells < 0).sum() < 1500
    assert (jax.jit(space.locate)(mesh.points) >= 0).all()
    assert (
        "custom_call"
        not in jax.export.export(jax.jit(space.locate), platforms=["cuda"])(points).mlir_module()
    )


def test_the_error_against_a_field_on_another_mesh():
    field, other = temperature(SPACE), jaxdd.Space(shuffled(jaxdd.rectangle(7, 5)), flow="darcy")
    shifted = temperature(other, lambda x: quadratic(x) + x[0])
    assert field.error(shifted) == pytest.approx(3**-0.5)
    assert shifted.error(field, "H1") == pytest.approx((4 / 3) ** 0.5)
    assert field.error(shifted, "L2", "right") == pytest.approx(1)
    with pytest.raises(ValueError, match="2D temperature cannot be compared with those of the 2D velocity"):
        field.error(from_fields(other, {}, "rest").velocity)
    with pytest.raises(ValueError, match="outside the mesh"):
        field.error(temperature(jaxdd.Space(jaxdd.rectangle(2, 2, upper=(0.5, 1)))))


@pytest.mark.slow
def test_that_error_is_differentiable_and_batched():
    def fields(size, space):
        return temperature(space, lambda x: size * x[0])

    other, sizes = jaxdd.Space(jaxdd.rectangle(3, 2)), np.array([2.0, 4.0])
    slope = jax.jit(jax.grad(lambda size: fields(size, SPACE).error(fields(size**2, other))))(2.0)
    assert slope == pytest.approx(3**0.5)
    ours, theirs = jax.vmap(fields, (0, None))(sizes, SPACE), jax.vmap(fields, (0, None))(sizes**2, other)
    assert_allclose(ours.error(theirs), np.array([2, 12]) / 3**0.5)
    assert_allclose(ours.error(fields(1.0, other)), np.array([1, 3]) / 3**0.5)
    with pytest.raises(ValueError, match="one for each member"):
        fields(1.0, other).error(ours)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        pytest.param(a, b, marks=[] if "conservative" not in (a, b) and a != b else pytest.mark.slow)
        for a, b in itertools.product(FLOWS, FLOWS)
    ],
)
def test_transfer_keeps_a_solution_that_both_spaces_hold(source, target):
    """Uniform flow through a warm fluid. Its pressure is linear, and partly hydrostatic."""
    walls = dict.fromkeys(SPACE.mesh.boundaries, (2.0, 0.0))
    model = cavity(velocity=walls, temperature={"left": 0.5}, concentration={"left": 2.0}, inertia=0.0)
    solution = jaxdd.solve(jaxdd.Space(SPACE.mesh, flow=source), model)
    space = jaxdd.Space(shuffled(jaxdd.rectangle(3, 5)), flow=target)
    carried = solution.transfer(space)
    assert carried.pressure.error(lambda x: -20 * (x[0] - 0.5) + 1100 * (x[1] - 0.5)) < 1e-8
    assert carried.velocity.error(np.array([2.0, 0.0])) < 1e-9
    assert carried.concentration.error(2.0) < 1e-9
    assert jaxdd.solve(space, model, guess=carried).steps <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("source", "target"), list(itertools.permutations(FLOWS[:2])))
def test_transfer_keeps_the_stress_and_the_history_of_a_run(source, target):
    start = {"temperature": lambda x: 0.5 - x[0]}
    space, other = (
        jaxdd.Space(jaxdd.rectangle(8, 8), flow=source),
        jaxdd.Space(jaxdd.rectangle(16, 16), flow=target),
    )
    options = {"dt": 0.01, "steps": 2, "scheme": "bdf2"}
    first = jaxdd.simulate(space, cavity(), start, **options).final
    carried = first.transfer(other)
    for name in ("velocity", "pressure", "stress", "temperature"):
        assert getattr(carried, name).error(getattr(first, name)) < 0.05 * getattr(first, name).norm()
    here, there = (jaxdd.simulate(s.space, cavity(), s, **options).final for s in (first, carried))
    assert here.time == there.time == 0.04
    assert there.velocity.error(here.velocity) < 0.02 * here.velocity.norm()
