"""The direct solver in JAX alone, on sums of random cell matrices against SciPy, and in whole solves."""

import re
from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import jaxdd
from jaxdd.linear.device import dissection
from jaxdd.linear.device.solver import DeviceSolver, _eliminate_at_once
from jaxdd.linear.interface import Pattern
from jaxdd.mesh import annulus, box, rectangle


def plan(unknowns, centroids):
    alike = np.zeros(unknowns.shape[1], int)
    return DeviceSolver.plan(Pattern(unknowns, centroids, alike, alike))


def number(points, cells, counts):
    """Shuffled unknowns, counts[d] of them on each entity of dimension d, and the cells' centroids."""
    columns, size = [], 0
    for d, count in enumerate(counts):
        entities = np.sort(cells)[:, list(combinations(range(cells.shape[1]), d + 1))]
        _, entity = np.unique(entities.reshape(-1, d + 1), axis=0, return_inverse=True)
        columns.append(size + count * entity.reshape(-1, 1) + np.arange(count))
        size += count * (entity.max() + 1)
    unknowns = np.hstack([column.reshape(len(cells), -1) for column in columns])
    return np.random.default_rng(0).permutation(size)[unknowns], points[cells].mean(axis=1)


def on_mesh(mesh, counts):
    return number(mesh.points, mesh.cells, counts)


def graded_cloud(count, dim, counts):
    points = np.random.default_rng(1).random((count, dim)) ** 3
    return number(points, Delaunay(points).simplices, counts)


def ring_and_islands():
    ring, island = annulus(3, 17), rectangle(3, 2, lower=(-0.2, -0.2), upper=(0.2, 0.2))
    points = np.vstack([ring.points, island.points, [[5, 5], [6, 5], [5, 6]]])
    cells = np.vstack([ring.cells, island.cells + len(ring.points), [len(points) - np.arange(1, 4)]])
    return number(points, cells, (2, 3, 1))


def convective(unknowns, seed=0):
    """Coercive cell matrices whose skew part dominates, with a tenth of the rows prescribed."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(*unknowns.shape, unknowns.shape[1]))
    identity = np.eye(unknowns.shape[1])
    prescribed = rng.random(unknowns.max() + 1) < 0.1
    return np.where(prescribed[unknowns, None], identity, 0.1 * identity + noise - noise.mT)


def scipy_solve(unknowns, matrices, rhs, transpose=False):
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    matrix = coo_array((matrices.ravel(), (rows.ravel(), columns.ravel()))).tocsc()
    return splu(matrix).solve(rhs, "T" if transpose else "N")


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def assert_solves(solver, unknowns, matrices):
    rhs = np.random.default_rng(2).normal(size=solver.size)
    factor = solver.factorise(matrices)
    for transpose in (False, True):
        assert_close(
            solver.substitute(factor, rhs, transpose), scipy_solve(unknowns, matrices, rhs, transpose)
        )


def lowered_for_cuda(function, *arguments):
    """The module's text, having checked that it calls CUDA's libraries and nothing else."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r'(?:custom_call @|call_target_name = ")(\w+)', module))
    assert any(call.startswith("cusolver_getrf") for call in calls)
    assert all(call.startswith(("cu_", "cublas_", "cusolver_")) for call in calls), calls
    return module


def heat_flux(space, linear, darcy, rayleigh=1e4):
    walls = {"left": 0.5, "right": -0.5}
    model = jaxdd.Model.from_numbers(
        rayleigh=rayleigh,
        darcy=darcy,
        prandtl=10.0,
        lewis=10.0,
        buoyancy_ratio=0.1,
        temperature=walls,
        concentration=walls,
    )
    return jaxdd.solve(space, model, solver=jaxdd.Newton(linear=linear), throw=False).flux("left")[0]


@pytest.fixture
def many_levels(monkeypatch):
    """Plan small meshes as large ones are, in several levels."""
    monkeypatch.setattr(dissection, "_LEVEL_NANOSECONDS", 0.0)


@pytest.fixture(scope="module")
def planned():
    unknowns, centroids = graded_cloud(60, 2, (4, 8))
    solver = plan(unknowns, centroids)
    assert len(solver.levels) > 1
    return solver, unknowns


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(lambda: graded_cloud(3, 2, (4, 8)), id="one cell"),
        pytest.param(lambda: graded_cloud(25, 3, (2, 2, 3)), id="graded tetrahedra"),
        pytest.param(ring_and_islands, id="hole and islands"),
        pytest.param(lambda: graded_cloud(700, 2, (4, 2)), id="graded triangles", marks=pytest.mark.slow),
    ],
)
def test_solves_match_scipy(problem, many_levels):
    unknowns, centroids = problem()
    assert_solves(plan(unknowns, centroids), unknowns, convective(unknowns))


def test_pivots_within_a_front(planned):
    solver, unknowns = planned
    noise = np.random.default_rng(3).normal(size=(*unknowns.shape, unknowns.shape[1]))
    matrices, rhs = noise - noise.mT, np.ones(solver.size)  # the whole diagonal is zero
    expected = scipy_solve(unknowns, matrices, rhs)
    error = solver.substitute(solver.factorise(matrices), rhs) - expected
    assert np.linalg.norm(error) < 1e-6 * np.linalg.norm(expected)


def test_the_accelerators_elimination_matches_scipy(planned):
    solver, unknowns = planned
    matrices, rhs = convective(unknowns), np.ones(solver.size)
    factor, remainders = [], matrices
    for fronts in solver.levels:
        blocks, remainders = jax.jit(_eliminate_at_once, static_argnums=0)(solver.size, fronts, remainders)
        factor.append(blocks)
    assert_close(solver.substitute(tuple(factor), rhs), scipy_solve(unknowns, matrices, rhs))


def test_batches_inside_a_loop_and_a_singular_member_spoils_only_itself(planned):
    solver, unknowns = planned
    matrices = np.stack([convective(unknowns, 0), convective(unknowns, 1), 0 * convective(unknowns)])
    sides = np.random.default_rng(4).normal(size=(2, solver.size))

    def solve_repeatedly(matrices, times):
        factor = solver.factorise(matrices)
        solve_all = jax.vmap(lambda rhs: solver.substitute(factor, rhs))
        return jax.lax.while_loop(lambda s: s[0] < times, lambda s: (s[0] + 1, solve_all(s[1])), (0, sides))

    _, x = jax.jit(jax.vmap(solve_repeatedly))(matrices, jnp.array([1, 2, 1]))
    assert_close(x[0].T, scipy_solve(unknowns, matrices[0], sides.T))
    assert_close(x[1].T, scipy_solve(unknowns, matrices[1], scipy_solve(unknowns, matrices[1], sides.T)))
    assert not np.isfinite(x[2]).any()


def test_lowers_for_cuda_without_loops_or_host_calls(planned):
    solver, unknowns = planned
    solve = jax.vmap(
        lambda matrices: solver.substitute(solver.factorise(matrices), jnp.ones(solver.size), True)
    )
    matrices = np.stack([convective(unknowns)] * 2)
    assert "stablehlo.while" not in lowered_for_cuda(solve, matrices)


@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(lambda f: lambda x: f(x[0]), id="solve", marks=pytest.mark.slow),
        pytest.param(lambda f: jax.grad(lambda x: f(x[0])), id="gradient", marks=pytest.mark.slow),
        pytest.param(jax.vmap, id="batch", marks=pytest.mark.slow),
        pytest.param(lambda f: jax.vmap(jax.value_and_grad(f)), id="batch of values and gradients"),
    ],
)
@pytest.mark.slow
def test_a_whole_solve_lowers_for_cuda(transform):
    flux = partial(heat_flux, jaxdd.Space(rectangle(3, 3)), "device")
    lowered_for_cuda(transform(flux), np.array([1e-2, 1e-3]))


@pytest.mark.parametrize(
    "mesh",
    [
        pytest.param(rectangle(12, 12, grading=0.6), id="2D", marks=pytest.mark.slow),
        pytest.param(box(2, 2, 2), id="3D", marks=pytest.mark.slow),
    ],
)
def test_batched_values_and_gradients_match_superlu_down_to_the_darcy_limit(mesh):
    space, darcy = jaxdd.Space(mesh), np.array([1e-2, 1e-7])

    def results(linear):
        flux = jax.value_and_grad(lambda darcy, rayleigh: heat_flux(space, linear, darcy, rayleigh), 1)
        return jax.jit(jax.vmap(flux))(darcy, 30 / darcy)

    np.testing.assert_allclose(results("device"), results("superlu"), rtol=1e-7, equal_nan=False)


@pytest.mark.parametrize("seed", range(20))
def test_every_unknown_is_eliminated_once_whatever_the_centroids(seed, many_levels):
    rng = np.random.default_rng(seed)
    unknowns, centroids = graded_cloud(5 + 3 * seed, 2 + seed % 2, rng.integers(1, 9, size=2))
    solver = plan(unknowns, centroids if seed % 3 else 0 * centroids)
    own = np.concatenate([np.ravel(fronts.own) for fronts in solver.levels])
    np.testing.assert_array_equal(np.sort(own[own < solver.size]), np.arange(solver.size))


@pytest.mark.parametrize(
    ("mesh", "counts", "plane"),
    [(rectangle(16, 16, grading=0.6), (4, 8), 17 * 4 + 16 * 8), (box(4, 4, 4), (5, 5, 9), 81 * 5 + 32 * 9)],
)
def test_a_grid_is_cut_along_a_plane(mesh, counts, plane):
    unknowns, centroids = on_mesh(mesh, counts)
    halves = np.split(unknowns[dissection.dissect(unknowns, centroids).order], 2)
    assert len(np.intersect1d(*halves)) == plane


@pytest.mark.slow
def test_factors_and_tables_grow_almost_linearly():
    def entries(tree):
        return sum(leaf.size for leaf in jax.tree.leaves(tree))

    factors = []
    for n in (32, 64):
        solver = plan(*on_mesh(rectangle(n, n), (4, 8)))
        factor = jax.eval_shape(solver.factorise, jax.ShapeDtypeStruct((2 * n * n, 36, 36), float))
        factors.append(entries(factor))
        assert entries(solver) < 15 * solver.size
    assert factors[1] < 5.5 * factors[0]  # a band solver's factors grow eightfold


def test_wrong_input_is_refused(planned):
    solver, unknowns = planned
    with pytest.raises(ValueError, match="without gaps"):
        plan(np.array([[0, 2]]), np.zeros((1, 2)))
    with pytest.raises(ValueError, match="planned for cell matrices"):
        solver.factorise(convective(unknowns)[1:])
    with pytest.raises(ValueError, match="planned for right-hand side"):
        solver.substitute(solver.factorise(convective(unknowns)), np.ones(solver.size + 1))


def test_the_cpu_does_without_lapack_whose_batches_can_deadlock(planned):
    solver, unknowns = planned
    factorise = jax.jit(lambda matrices: solver.factorise(matrices))
    assert (
        "custom_call"
        not in jax.export.export(factorise, platforms=["cpu"])(convective(unknowns)).mlir_module()
    )
