"""Joined walls, and the data that a mesh carries."""

import pickle

import numpy as np
import pytest

from jaxdd.mesh import Mesh, box, rectangle
from jaxdd.mesh.refinement import refine
from jaxdd.mesh.topology import local_entities

PAIRS = {
    2: [("left", "right"), ("top", "bottom")],
    3: [("left", "right"), ("back", "front"), ("bottom", "top")],
}


def scrambled(dim, n, joins):
    """A sheared, wavy square or cube far from the origin, numbered at random, with some walls joined."""
    grid, rng = rectangle(n, n) if dim == 2 else box(n, n, n), np.random.default_rng(n)
    x = grid.points + 0.04 * np.cos(2 * np.pi * np.roll(grid.points, 1, axis=1))
    x = x @ (0.7 * np.eye(dim) + 0.1 * np.tri(dim, k=-1)) + 100.1
    new = rng.permutation(len(x))
    mesh = Mesh(x[np.argsort(new)], new[grid.cells], {name: new[f] for name, f in grid.boundaries.items()})
    for pair in PAIRS[dim][:joins]:
        mesh = mesh.periodic(*pair)
    return mesh


def assert_glued(mesh):
    """Every copy of an entity is the same points in the same order, but for whole periods."""
    topology, corners = mesh.topology, mesh.points[mesh.topology.cells]
    assert np.array_equal(np.sort(topology.cells), np.sort(mesh.cells))
    counts = [len(mesh.cells) * (-1) ** mesh.dim]
    for d in range(mesh.dim):
        vertices, of_cell = topology.entities(d)
        shifts = corners[:, local_entities(mesh.dim, d)] - mesh.points[vertices[of_cell]]
        turns = np.round(shifts[:, :, :1] @ np.linalg.pinv(mesh.periods))
        assert np.abs(shifts - turns @ mesh.periods).max() < 1e-10
        counts.append(len(vertices) * (-1) ** d)
    assert sum(counts) == 0  # Euler's number of a ring or a torus.
    assert sum(map(len, mesh.boundaries.values())) == len(topology.boundary)


@pytest.mark.parametrize(("dim", "joins"), [(2, 1), (2, 2), (3, 1), (3, 2), (3, 3)])
@pytest.mark.parametrize("n", [2, 3])
def test_joined_entities_are_one_through_refinement(dim, joins, n):
    mesh, rng = scrambled(dim, n, joins), np.random.default_rng(0)
    assert len(mesh.topology.entities(0)[0]) == n**joins * (n + 1) ** (dim - joins)
    assert len(mesh.boundaries) == 2 * (dim - joins)
    assert_glued(mesh)
    assert_glued(mesh.refine())
    finer = mesh
    for _ in range(3):
        seam = finer.topology.facet_cells[finer.topology.find_facets(finer.interfaces["left"]), 0]
        finer = finer.refine(rng.choice(seam, 1))
        assert_glued(finer)
    assert finer.joined == tuple(PAIRS[dim][:joins])
    assert np.allclose(finer.periods, mesh.periods)
    assert np.isclose(finer.volumes.sum(), mesh.volumes.sum())
    assert len(np.unique(finer.cells)) == len(finer.points)


def test_equally_long_edges_are_cut_alike_on_both_sides():
    grid, rng = box(2, 2, 2), np.random.default_rng(1)
    # This shear makes the triangles on the walls equilateral, so that only rounding ranks their edges.
    shear = np.array([[1, 0.3, 0.1], [0, 1, 0], [0, -0.5, 0.75**0.5]])
    mesh = Mesh(grid.points @ shear / 3, grid.cells, grid.boundaries, joined=[("left", "right")])
    for _ in range(4):
        mesh = mesh.refine(rng.choice(len(mesh.cells), 2))
        assert_glued(mesh)


def test_a_gap_in_the_joined_walls_stays_a_wall():
    mesh = rectangle(3, 3).mark(
        a=lambda x: x[0] < 1e-9 and abs(x[1] - 0.5) > 0.1,
        b=lambda x: x[0] > 1 - 1e-9 and abs(x[1] - 0.5) > 0.1,
    )
    mesh = mesh.periodic("a", "b")
    assert len(mesh.topology.boundary) == 8
    assert np.allclose(mesh.points[mesh.boundaries["left"]].mean(axis=1), [[0, 0.5]])
    assert len(mesh.refine([2]).topology.boundary) > 8


def test_names_pickles_and_stored_arrays_keep_the_seam():
    plain = rectangle(3, 2, upper=(2, 1)).mark(all=lambda x: True)
    assert plain.periods.shape == (0, 2) and plain.joined == ()
    mesh = (
        plain.periodic("right", "left").mark(hot=lambda x: x[1] < 1e-9).mark_regions(low=lambda x: x[1] < 0.5)
    )
    stored = Mesh(
        mesh.points, mesh.cells, mesh.boundaries, mesh.regions, mesh.interfaces, joined=[["right", "left"]]
    )
    for copy in (mesh, stored, pickle.loads(pickle.dumps(mesh))):
        assert copy.joined == (("right", "left"),)
        assert copy.periods.tolist() == [[-2, 0]]
        assert {name: len(f) for name, f in copy.boundaries.items()} == {
            "bottom": 3,
            "top": 3,
            "all": 6,
            "hot": 3,
        }
        assert (copy.points[copy.interfaces["right"], 0] == 2).all()
        assert np.array_equal(copy.topology.entities(1)[1], mesh.topology.entities(1)[1])
        assert "periodic: 'right' with 'left'" in repr(copy)


def moved(mesh, point, by):
    points = mesh.points.copy()
    points[point] += by
    return Mesh(points, mesh.cells, mesh.boundaries)


def test_refusals_name_the_cause():
    square = rectangle(2, 2)
    ring = square.periodic("left", "right")
    two = Mesh(
        np.r_[square.points, square.points + np.array([2, 0])],
        np.r_[square.cells, square.cells + 9],
        {"a": square.boundaries["left"], "b": square.boundaries["left"] + 9},
    )
    for call, message in [
        (lambda: square.periodic("left", "top"), r"span \[0, 0\] x \[0, 1\] and \[0, 1\] x \[1, 1\]"),
        (lambda: moved(square, 7, [0, 1e-4]).periodic("left", "right"), r"corners \(0, 0\), \(0, 0.5\)"),
        (lambda: square.refine([7]).periodic("left", "right"), r"corners \(0, 0.5\), \(0, 1\)"),
        (lambda: square.periodic("left", "left"), "share facets"),
        (lambda: square.periodic("left", "rite"), "no boundary named 'rite'"),
        (lambda: rectangle(1, 3).periodic("left", "right"), r"too thin.*mesh\.refine"),
        (lambda: two.periodic("a", "b"), "face opposite ways"),
        (lambda: ring.periodic("left", "right"), "'left' joined to 'right'"),
        (lambda: ring.boundary_facets("right"), "'left' joined to 'right'"),
        (lambda: ring.mark(left=lambda x: True), "'left' joined to 'right'"),
        (lambda: ring.periodic("top", "bottom").mark(a=lambda x: True), "periodic all round"),
        (lambda: Mesh(ring.points, ring.cells, interfaces=ring.interfaces), "`joined`"),
        (lambda: Mesh(square.points, square.cells, square.boundaries, joined=("left", "right")), "pairs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_glued(rectangle(1, 3).refine().periodic("left", "right"))


@pytest.mark.parametrize("marked", [None, [0, 5]])
@pytest.mark.parametrize("dim", [2, 3])
def test_data_follow_cells_and_points(dim, marked):
    grid = scrambled(dim, 2, 0)
    data = {"cell_data": {"id": np.arange(len(grid.cells))}, "point_data": {"x": grid.points}}
    mesh = Mesh(grid.points, grid.cells, grid.boundaries, **data).periodic("left", "right")
    finer, parents = refine(pickle.loads(pickle.dumps(mesh.mark_regions(all=lambda x: True))), marked)
    assert np.array_equal(finer.cell_data["id"], parents)
    assert np.allclose(finer.point_data["x"], finer.points, rtol=1e-15)
    assert np.allclose(finer.volumes @ finer.centroids, grid.volumes @ grid.centroids)
    with pytest.raises(ValueError, match="read-only"):
        finer.cell_data["id"][0] = 1
    with pytest.raises(ValueError, match=r"cell_data\['k'\] must hold real numbers, in a row for each"):
        Mesh(grid.points, grid.cells, cell_data={"k": [1.0]})
