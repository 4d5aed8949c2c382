import convergence
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import WALLS, cavity

import jaxdd
from jaxdd.accuracy import adaptivity
from jaxdd.model.scalars import ScalarNames
from jaxdd.results.states import from_fields

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

SPACE = jaxdd.Space(jaxdd.rectangle(8, 8))
# Inflows at the hot wall from an independent code, on far finer meshes.
REFERENCES = [
    ({"rayleigh": 1e4, "darcy": 1e-2, "lewis": 2, "buoyancy_ratio": 0.3}, (1.84277, 2.76289 / 2)),
    ({"rayleigh": 1e4, "prandtl": 0.71}, (2.24481, 2.24481)),
    ({"rayleigh": 1e6, "darcy": 1e-4}, (2.8539, 2.8539)),
]
DARCY = {"rayleigh": 1e9, "darcy": 1e-7, "lewis": 10, "prandtl": 10}


def inflow(solution):
    return solution.flux("left")


def side_heated(numbers):
    return jaxdd.Model.from_numbers(**numbers, temperature=WALLS, concentration=WALLS)


def estimated(space, model, goal=inflow):
    return jaxdd.estimate(jaxdd.solve(space, model), model, goal)


@pytest.mark.parametrize(("numbers", "reference"), REFERENCES)
def test_the_estimate_for_the_wall_fluxes_is_close_to_their_error(numbers, reference):
    estimate = estimated(SPACE, side_heated(numbers))
    np.testing.assert_allclose(estimate.error, np.array(reference) - estimate.value, rtol=0.3)
    np.testing.assert_allclose(np.linalg.norm(estimate.indicators, axis=-1), abs(estimate.error))


def test_the_estimates_do_not_depend_on_units():
    length, time, degree = 100.0, 7.0, 40.0
    mesh = jaxdd.Mesh(length * SPACE.mesh.points, SPACE.mesh.cells, SPACE.mesh.boundaries)
    diffusive, acceleration = length**2 / time, length / time**2
    scaled = cavity(
        gamma=10 / time,
        viscosity=diffusive,
        alpha=(-1e3 * acceleration / degree, -3e2 * acceleration),
        diffusivity=(diffusive, 0.5 * diffusive),
        temperature={name: 300 + degree * value for name, value in WALLS.items()},
    )
    plain, other = estimated(SPACE, cavity()), estimated(jaxdd.Space(mesh), scaled)
    assert other.fields == pytest.approx(
        {name: float(error) for name, error in plain.fields.items()}, rel=1e-5
    )
    np.testing.assert_allclose(
        other.indicators / other.value[:, None], plain.indicators / plain.value[:, None], rtol=1e-4
    )


@pytest.mark.parametrize("level", [0.0, 35.0])
def test_a_uniform_scalar_has_no_error(level):
    fields = estimated(SPACE, cavity(concentration=dict.fromkeys(WALLS, level))).fields
    assert fields["concentration"] < 1e-3 * fields["temperature"]


@pytest.mark.slow
def test_an_exact_solution_has_no_residual_at_jumps_or_walls():
    mesh = SPACE.mesh.mark_regions(near=lambda x: x[0] < 0.5, far=lambda x: x[0] > 0.5)
    model = cavity(
        gamma=0.0,
        alpha=(0.0, 0.0),
        diffusivity={"near": (1.0, 3.0), "far": (10.0, 0.2)},
        temperature={"left": jaxdd.Robin(2.0, 1.0), "right": 0.0},
        concentration={"left": jaxdd.Flux(1.5), "right": 0.0},
        velocity=dict.fromkeys(mesh.boundaries, (0.0, 2.0)),
    )
    assert estimated(jaxdd.Space(mesh), model, None).error < 1e-8


def test_bad_input_is_named():
    solution = jaxdd.solve(SPACE, cavity())
    with pytest.raises(ValueError, match="not a steady state of this model"):
        jaxdd.estimate(solution, cavity(diffusivity=(1.0, 0.4)))
    with pytest.raises(TypeError, match="goal must be a function"):
        jaxdd.estimate(solution, cavity(), "left")
    with pytest.raises(TypeError, match="goal must return a real number"):
        jaxdd.estimate(solution, cavity(), lambda s: s.temperature)
    with pytest.raises(ValueError, match="tolerance must be positive"):
        jaxdd.adapt(SPACE, cavity(), tolerance=0)
    with pytest.raises(ValueError, match="one for each number of the goal"):
        jaxdd.adapt(SPACE, cavity(), inflow, tolerance=(1, 1, 1))
    with pytest.raises(TypeError, match="Adapt first"):
        jax.jit(lambda: jaxdd.adapt(SPACE, cavity()))()


def test_one_round_cannot_settle_a_goal():
    with pytest.warns(UserWarning, match="Raise max_unknowns"):
        result = jaxdd.adapt(SPACE, cavity(), inflow, tolerance=1.0, max_unknowns=SPACE.unknowns)
    assert not result.converged and len(result.solutions) == 1


@pytest.mark.parametrize("mesh", [jaxdd.rectangle(8, 8), jaxdd.box(4, 4, 4)], ids=["2D", "3D"])
def test_a_round_halves_the_worst_cells_several_times_and_leaves_the_best(mesh):
    shares = np.linalg.norm(mesh.points[mesh.cells].mean(1), axis=1) ** -8
    finer, parents = adaptivity._refined(mesh, shares, 2 + mesh.dim, 2.5 * len(mesh.cells))
    children = np.bincount(parents)
    assert 1.5 * len(mesh.cells) < len(finer.cells) < 4.5 * len(mesh.cells)
    assert children[shares.argmax()] > 2**mesh.dim and children[shares.argmin()] == 1


@pytest.mark.slow
def test_adapt_meets_its_tolerance_and_carries_cell_values():
    centres = SPACE.mesh.points[SPACE.mesh.cells].mean(1)
    model = cavity(gamma=jaxdd.CellValues(np.where(centres[:, 0] < 0.5, 10.0, 100.0)))
    tolerance = 0.8 * estimated(SPACE, model, None).error
    result = jaxdd.adapt(SPACE, model, tolerance=tolerance)
    mesh = result.solution.space.mesh
    assert result.converged and result.estimate.error <= tolerance < result.estimates[-2].error
    expected = np.where(mesh.points[mesh.cells].mean(1)[:, 0] < 0.5, 10.0, 100.0)
    np.testing.assert_array_equal(result.model.gamma.values, expected)


@pytest.mark.slow
def test_the_estimate_exposes_a_locked_answer():
    estimate = estimated(jaxdd.Space(SPACE.mesh, order=0), side_heated(DARCY))
    assert estimate.value[0] < 1.05 and estimate.fields["flow"] > 0.5
    assert estimate.error[0] == pytest.approx(3.103 - float(estimate.value[0]), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("numbers", "reference"), REFERENCES)
def test_order_two_has_an_estimate_too(numbers, reference):
    estimate = estimated(jaxdd.Space(SPACE.mesh, order=2), side_heated(numbers))
    np.testing.assert_allclose(estimate.error, np.array(reference) - estimate.value, rtol=0.35)


@pytest.mark.slow
def test_estimates_in_a_batch_with_a_failed_member():
    def error(gamma):
        model = cavity(gamma=gamma)
        return jaxdd.estimate(jaxdd.solve(SPACE, model, throw=False), model, inflow).error

    errors = jax.jit(jax.vmap(error))(jnp.array([10.0, -1.0]))
    np.testing.assert_allclose(errors[0], estimated(SPACE, cavity()).error, rtol=1e-6)
    assert np.isnan(errors[1]).all()


@pytest.mark.slow
def test_in_the_cube_the_estimates_match_the_errors_of_a_manufactured_solution():
    mesh, exact, prescribed = convergence.cube(3)
    model = exact.model(mesh, prescribed)
    solution = jaxdd.solve(jaxdd.Space(mesh, order=0), model)
    estimate = jaxdd.estimate(solution, model, lambda s: s.concentration.mean())
    mean = (np.e - 1) * (1 - 1 / np.e) * 2 * (np.e**0.5 - 1)
    assert estimate.error == pytest.approx(mean - float(estimate.value), rel=0.25)
    # The gradient is (1, −1, 1/2) times the concentration.
    slope = 1.5 * solution.concentration.norm()
    error = solution.concentration.error(exact.concentration, "H1") / slope
    assert 1 / 3 < estimate.fields["concentration"] / error < 3


def test_the_errors_of_a_manufactured_solution_leave_out_further_scalars():
    exact = jaxdd.Manufactured(
        coefficients=jaxdd.Model(1.0, alpha=(1.0, 0.5), diffusivity=(1.0, 2.0)),
        velocity=lambda x: (x[1], x[0]),
        pressure=lambda x: x[0] * x[1],
        temperature=lambda x: x[0] ** 2,
        concentration=lambda x: x[1] ** 3,
    )
    space = jaxdd.Space(jaxdd.rectangle(2, 2), 0, flow="darcy")
    with_age = space.carrying(ScalarNames.of({"age": jaxdd.Scalar(1.0)}))
    expected = exact.errors(from_fields(space, exact.fields(), "fields"))
    found = exact.errors(from_fields(with_age, exact.fields() | {"age": 5.0}, "fields"))
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-12)
    assert found["scalars"] > 0.1
