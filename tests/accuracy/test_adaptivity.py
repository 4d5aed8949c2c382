"""What `adapt` carries from round to round, and what it must not repeat."""

import warnings

import jax
import numpy as np
import pytest
from common import cavity, shuffled

import jaxdd
from jaxdd.accuracy import adaptivity, adjoint
from jaxdd.accuracy.nesting import nested_model, nested_solution
from jaxdd.mesh.refinement import refine

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
FLOWS = ["pseudostress", "darcy", pytest.param("conservative", marks=pytest.mark.slow)]
MESH = jaxdd.rectangle(4, 4)


@pytest.fixture
def compilations(monkeypatch):
    """The number of programs lowered in each round that `progress=True` reports."""
    counts = [0]

    def count(event, duration, **_):
        counts[-1] += event.endswith("jaxpr_to_mlir_module_duration")

    jax.monitoring.register_event_duration_secs_listener(count)
    monkeypatch.setattr(adaptivity, "_print", lambda result: counts.append(0))
    yield counts
    jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
def test_no_round_after_the_first_compiles(flow, compilations):
    space = jaxdd.Space(MESH, flow=flow)
    jax.clear_caches()  # or earlier tests would have compiled for all rounds
    result = jaxdd.adapt(space, cavity(), max_unknowns=7 * space.unknowns, progress=True)
    assert len(compilations) > len(result.solutions) >= 3 and result.solution.space.flow == flow
    assert compilations[0] > 0 and not any(compilations[1:])
    assert result.estimate.error < 0.3 * result.estimates[0].error


@pytest.mark.parametrize("flow", FLOWS)
def test_the_next_round_starts_from_the_same_fields(flow):
    mesh = shuffled(MESH)
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), cavity())
    finer, parents = refine(mesh, mesh.centroids[:, 0] < 0.3)
    space = jaxdd.Space(finer, flow=flow)
    carried, expected = nested_solution(solution, space, parents), solution.transfer(space)
    for block in space.tables.blocks:
        if "facet" not in block.name:  # an old facet's own unknowns are not the mean of the traces
            own, other = block.of(carried.values.state), block.of(expected.values.state)
            assert np.ptp(other) > 0.1
            np.testing.assert_allclose(own, other, atol=1e-8 * abs(other).max())


@pytest.mark.parametrize("mesh", [MESH.periodic("left", "right"), jaxdd.box(2, 2, 2)], ids=["periodic", "3D"])
def test_values_at_points_and_in_cells_stay_the_same_coefficients(mesh):
    slopes = np.arange(1.0, 2 * mesh.dim + 1).reshape(mesh.dim, 2)
    model = cavity(
        alpha=jaxdd.PointValues(mesh.points @ slopes), gamma=jaxdd.CellValues(mesh.centroids[:, 0] // 0.5)
    )
    finer, parents = refine(mesh, mesh.centroids[:, 0] < 0.3)
    carried = nested_model(model, mesh, finer, parents)
    np.testing.assert_allclose(carried.alpha.values, finer.points @ slopes, atol=1e-13)
    np.testing.assert_array_equal(carried.gamma.values, finer.centroids[:, 0] // 0.5)


def test_only_the_last_mesh_is_warned_of():
    space, model = jaxdd.Space(MESH, flow="darcy"), cavity(diffusivity=(1.0, 0.15))

    def said(function, *arguments, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            function(*arguments, **options)
        return [str(w.message) for w in caught if w.category is jaxdd.AccuracyWarning]

    (of_first,) = said(jaxdd.solve, space, model)
    assert not said(jaxdd.adapt, space, model, tolerance=0.1)
    (message,) = said(jaxdd.adapt, space, model, tolerance=0.1, max_unknowns=space.unknowns)
    assert "Raise max_unknowns" in message and of_first in message


@pytest.mark.slow
def test_the_kernels_give_the_derivative_of_the_wall_fluxes(monkeypatch):
    model = cavity(
        diffusivity=(1.0, jaxdd.Dispersion(0.5, 0.1, 0.02)),
        temperature={"left": 1.0, "bottom": lambda x: 1 - x[0], "top": jaxdd.Robin(2.0, 0.0)},
    )
    solution = jaxdd.solve(jaxdd.Space(MESH, 0, flow="darcy"), model)

    def estimate():
        return jaxdd.estimate(solution, model, lambda s: s.flux("left") + 3 * s.flux("top"))

    def by_one_program(*inputs):
        calls.append(inputs)
        return np.asarray(adjoint._through_values(*inputs))

    by_kernels, calls = estimate(), []
    monkeypatch.setattr(adjoint, "_by_state", by_one_program)
    np.testing.assert_allclose(by_kernels.indicators, estimate().indicators, rtol=1e-6)
    assert calls and abs(by_kernels.indicators).max() > 1e-6


@pytest.mark.slow
def test_adapt_keeps_a_periodic_mesh_periodic_and_meets_a_goals_tolerance():
    walls = {"bottom": lambda x: jax.numpy.cos(2 * np.pi * x[0]), "top": 0.0}
    model = cavity(gamma=jaxdd.PointValues(10 + 20 * MESH.points[:, 1]), temperature=walls, concentration={})
    space = jaxdd.Space(MESH.periodic("left", "right"), flow="darcy")
    result = jaxdd.adapt(space, model, lambda s: s.flux("top")[0], tolerance=1e-3)
    fine = jaxdd.Space(jaxdd.rectangle(32, 32).periodic("left", "right"), flow="darcy")
    reference = jaxdd.solve(fine, model.replace(gamma=jaxdd.PointValues(10 + 20 * fine.mesh.points[:, 1])))
    assert result.converged and result.solution.space.mesh.joined == space.mesh.joined
    assert abs(result.estimate.value - reference.flux("top")[0]) < 1.5e-3 < abs(result.estimates[0].error)
