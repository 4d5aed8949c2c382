"""Uniform and local refinement."""

import numpy as np
import pytest

from jaxdd._runtime import memory
from jaxdd.mesh import Mesh, box, rectangle
from jaxdd.mesh.refinement import refine


def irregular(dim):
    """A unit square or cube with its inner points shaken, a region, and an interface around that."""
    mesh = rectangle(4, 4) if dim == 2 else box(2, 2, 2)
    rng = np.random.default_rng(dim)
    inner = (mesh.points > 0) & (mesh.points < 1)
    points = mesh.points + inner * rng.uniform(-0.07, 0.07, mesh.points.shape)
    left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    facets = mesh.topology.facets
    between = facets[(mesh.points[facets, 0] == 0.5).all(axis=1)]
    return Mesh(points, rng.permuted(mesh.cells, axis=1), mesh.boundaries, {"a": left}, {"cut": between})


def diameters(mesh):
    x = mesh.points[mesh.cells]
    return np.linalg.norm(x[:, :, None] - x[:, None], axis=-1).max(axis=(1, 2))


def worst_shape(mesh):
    return (mesh.volumes / diameters(mesh) ** mesh.dim).min()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("ties", [False, True])
def test_children_fill_their_parents_conformingly_and_keep_names(dim, local, ties):
    mesh, rng = irregular(dim), np.random.default_rng(1)
    if ties:
        mesh = Mesh(np.round(mesh.points * 4) / 4, mesh.cells, mesh.boundaries, mesh.regions, mesh.interfaces)
    for _ in range(4 if local else 2):
        marked = rng.choice(len(mesh.cells), 3) if local else None
        fine, parents = refine(mesh, marked)
        np.testing.assert_allclose(np.bincount(parents, fine.volumes), mesh.volumes)
        assert (np.bincount(parents)[marked] >= 2**dim).all()
        outer = mesh.points[mesh.cells[parents]]
        weights = (fine.points[fine.cells] - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
        assert weights.min() > -1e-12 and weights.sum(axis=2).max() < 1 + 1e-12
        # A hanging node would leave boundary facets that are on no wall.
        assert sum(map(len, fine.boundaries.values())) == len(fine.topology.boundary)
        assert (fine.points[fine.boundaries["top"], -1] == 1).all()
        inside = np.isin(fine.topology.facet_cells, fine.regions["a"])
        between = (inside[:, 0] != inside[:, 1]) & (fine.topology.facet_cells[:, 1] >= 0)
        np.testing.assert_array_equal(fine.interfaces["cut"], fine.topology.facets[between])
        assert fine.volumes[fine.regions["a"]].sum() == pytest.approx(mesh.volumes[mesh.regions["a"]].sum())
        mesh = fine


@pytest.mark.parametrize(
    ("coarse", "fine"), [(rectangle(1, 2), rectangle(4, 8)), (box(1, 1, 2), box(4, 4, 8))]
)
def test_a_grid_refines_into_the_finer_grid(coarse, fine):
    def centroids(mesh):
        return sorted(mesh.points[mesh.cells].sum(axis=1).tolist())

    assert centroids(coarse.refine().refine()) == centroids(fine)


@pytest.mark.parametrize("seed", range(5))
def test_uniform_refinement_stops_losing_shape(seed):
    once = Mesh(np.random.default_rng(seed).normal(size=(4, 3)), [[0, 1, 2, 3]]).refine()
    assert worst_shape(once.refine().refine().refine()) > 0.999 * worst_shape(once)


@pytest.mark.parametrize("dim", [2, 3])
def test_local_refinement_stays_local_and_well_shaped(dim):
    mesh = coarse = irregular(dim)
    for _ in range(14):
        distance = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - [0.31, 0.27, 0.43][:dim], axis=1)
        mesh = mesh.refine(distance == distance.min())
    assert diameters(mesh).min() < 1e-4
    assert len(mesh.cells) < {2: 500, 3: 15_000}[dim]
    assert worst_shape(mesh) > 0.3 * worst_shape(coarse)


def test_marks_and_memory_are_checked(monkeypatch):
    mesh = rectangle(2, 2)
    assert mesh.refine([]) is mesh
    for marked in [8], [True, False], np.full(8, 0.5):
        with pytest.raises(ValueError, match="marked"):
            mesh.refine(marked)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1000)
    with pytest.raises(MemoryError, match="32 cells"):
        mesh.refine()
