"""Mesh, its topology and the generators."""

import pickle

import basix
import numpy as np
import pytest

from jaxdd._runtime import memory
from jaxdd.mesh import Mesh, annulus, box, l_shape, rectangle
from jaxdd.mesh._arrays import unique_rows

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 2, 3]]


def shuffled(mesh, seed=0):
    """The same cells in another order and orientation, on renumbered points of which three are unused."""
    rng = np.random.default_rng(seed)
    number = rng.permutation(len(mesh.points) + 3)
    points = np.zeros((len(number), mesh.dim))
    points[number[:-3]] = mesh.points
    return Mesh(points, rng.permuted(rng.permutation(number[mesh.cells]), axis=1))


@pytest.mark.parametrize(
    ("mesh", "euler"), [(rectangle(3, 2), 1), (l_shape(2), 1), (annulus(2, 7), 0), (box(2, 3, 2), 1)]
)
def test_entities_follow_basix_and_eulers_formula(mesh, euler):
    mesh = shuffled(mesh)
    topology = mesh.topology
    reference = basix.topology(basix.CellType.triangle if mesh.dim == 2 else basix.CellType.tetrahedron)
    for d, local in enumerate(reference):
        vertices, of_cell = topology.entities(d)
        np.testing.assert_array_equal(vertices[of_cell], np.sort(mesh.cells, axis=1)[:, local])
    assert sum((-1) ** d * len(topology.entities(d)[0]) for d in range(mesh.dim + 1)) == euler


@pytest.mark.parametrize("mesh", [rectangle(3, 2), box(2, 1, 2)])
def test_neighbours_agree_with_a_search(mesh):
    topology = shuffled(mesh).topology
    facets, of_cell = topology.entities(mesh.dim - 1)
    for facet, pair in zip(facets, topology.facet_cells, strict=True):
        owners = [i for i, cell in enumerate(topology.cells) if set(facet) <= set(cell)]
        assert pair.tolist() == [*owners, -1][:2]
    on_boundary = of_cell[topology.boundary_cells, topology.boundary_sides]
    np.testing.assert_array_equal(on_boundary, np.flatnonzero(topology.facet_cells[:, 1] < 0))


def test_cells_that_share_only_a_corner_are_separate_parts():
    mesh = Mesh([*SQUARE, [2, 1], [2, 2]], [HALVES[0], [2, 4, 5], HALVES[1]])
    assert mesh.topology.parts.tolist() == [0, 1, 0]
    assert "2 disconnected parts" in repr(mesh)


def test_rows_of_large_numbers_do_not_overflow():
    rows = np.random.default_rng(0).integers(0, 3, (200, 4)) * 2**30
    for ours, expected in zip(unique_rows(rows), np.unique(rows, axis=0, return_inverse=True), strict=True):
        np.testing.assert_array_equal(ours, expected.reshape(ours.shape))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SQUARE * [1, np.nan], HALVES), "finite"),
        ((SQUARE.T, HALVES), "points must have shape"),
        ((SQUARE, []), "at least one cell"),
        ((SQUARE, [[0, 1, 2, 3]]), "quadrilateral"),
        ((SQUARE, np.add(HALVES, 1)), "subtract 1"),
        ((SQUARE, [[0, 1, -1]]), "from 0 to 3"),
        ((SQUARE, [[0, 1, 2.5]]), "integer"),
        ((SQUARE, [[0, 1, 1]]), "degenerate"),
        ((1e20 * np.array([[0, 0], [0.1, 0.3], [0.7, 2.1]]), [[0, 1, 2]]), "degenerate"),
        ((SQUARE, [*HALVES, [2, 1, 0]]), "duplicate"),
        (([*SQUARE, [2, 0]], [*HALVES, [0, 2, 4]]), "not a manifold"),
        ((SQUARE, [[0, 1, 2], [0, 1, 3]]), "folds"),
        ((SQUARE, HALVES, {"a": [[1, 3]]}), "no cell's facet"),
        ((SQUARE, HALVES, {"a": [[0, 2]]}), "interfaces"),
        ((SQUARE, HALVES, {"a": []}), "empty"),
        ((SQUARE, HALVES, {1: [[0, 1]]}), "strings"),
        ((SQUARE, HALVES, None, {"a": [2]}), "from 0 to 1"),
        ((SQUARE, HALVES, None, None, {"a": [[0, 1]]}), "boundaries"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Mesh(*arguments)


@pytest.mark.parametrize("scale", [(1e-30, 1e-30), (1e30, 1e30), (1e5, 1e-9)])
def test_no_scale_makes_a_cell_degenerate(scale):
    np.testing.assert_allclose(Mesh(SQUARE * scale, HALVES).volumes, np.prod(scale) / 2)


def test_a_mesh_is_immutable_even_after_pickling():
    points = SQUARE.copy()
    original = Mesh(points, HALVES, {"a": [[1, 0]]}, {"b": [1]}, {"c": [[0, 2]]})
    points[:] = 0
    copy = pickle.loads(pickle.dumps(original))
    assert repr(copy) == repr(original) and len({original, copy}) == 2
    for mesh in original, copy:
        np.testing.assert_array_equal(mesh.points, SQUARE)
        for array in mesh.points, mesh.cells, mesh.volumes, mesh.boundaries["a"], mesh.regions["b"]:
            assert not array.flags.writeable
        with pytest.raises(AttributeError):
            mesh.points = points
        with pytest.raises(TypeError):
            mesh.regions["d"] = [0]


def test_marking_adds_and_replaces_names():
    plain = rectangle(4, 4)
    mesh = plain.mark(hot=lambda x: x[0] < 1e-9 and x[1] < 0.5, top=lambda x: x[1] > 0.9 or x[0] > 0.9)
    mesh = mesh.mark_regions(clay=lambda x: x[1] < 0.25)
    assert repr(mesh) == (
        "Mesh of 32 triangles in [0, 1] x [0, 1]\n"
        "  boundaries: 'left' (4), 'right' (4), 'bottom' (4), 'top' (8), 'hot' (2)\n"
        "  regions: 'clay' (8)"
    )
    assert "hot" not in plain.boundaries
    facets = mesh.boundary_facets("hot")
    cells = mesh.topology.cells[mesh.topology.boundary_cells[facets]]
    on_wall = mesh.points[cells, 0] == 0
    np.testing.assert_array_equal(on_wall, np.arange(3) != mesh.topology.boundary_sides[facets, None])


def test_bad_tests_and_names_are_explained():
    mesh = Mesh(SQUARE, HALVES, {"floor": [[0, 1]]}, {"sand": [0]}, {"cut": [[0, 2]]})
    for call, message in [
        (lambda: mesh.mark(a=lambda x: x[0] > 5), "selects nothing"),
        (lambda: mesh.mark(a=lambda x: x < 1), "True or False"),
        (lambda: mesh.mark_regions(a=lambda x: x[0] - 1), "True or False"),
        (lambda: mesh.boundary_facets("flor"), "'floor'"),
        (lambda: mesh.boundary_facets("cut"), "interior interface"),
        (lambda: mesh.region_cells("clay"), "'sand'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("diagonal", ["left", "right", "alternating", "crossed", None])
def test_named_walls_are_where_they_say(diagonal):
    if diagonal:
        mesh = rectangle(3, 4, lower=(-1, 2), upper=(1, 5), grading=(0.5, -0.3), diagonal=diagonal)
        walls = {"left": (0, -1), "right": (0, 1), "bottom": (1, 2), "top": (1, 5)}
    else:
        mesh = box(2, 3, 4, upper=(1, 2, 3), grading=0.7)
        walls = {
            "left": (0, 0),
            "right": (0, 1),
            "front": (1, 0),
            "back": (1, 2),
            "bottom": (2, 0),
            "top": (2, 3),
        }
    assert mesh.volumes.sum() == pytest.approx(6)
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.topology.boundary)
    for name, (axis, value) in walls.items():
        assert (mesh.points[mesh.boundaries[name], axis] == value).all()


def test_cuts_and_grading():
    def centroids(diagonal, n=1, mirror=False):
        mesh = rectangle(n, n, lower=(-3, 0), upper=(3, 6), diagonal=diagonal)
        return sorted((mesh.points[mesh.cells].mean(axis=1) * [-1 if mirror else 1, 1]).tolist())

    assert centroids("left") == [[-1, 2], [1, 4]] == centroids("right", mirror=True)
    assert centroids("alternating", 2) == centroids("alternating", 2, mirror=True)
    shift = 0.6 / (2 * np.pi)
    ticks = np.unique(rectangle(4, 1, grading=0.6).points[:, 0])
    np.testing.assert_allclose(ticks, [0, 0.25 - shift, 0.5, 0.75 + shift, 1])


def test_l_shape_and_annulus():
    mesh = l_shape(3)
    assert mesh.volumes.sum() == pytest.approx(3)
    assert [len(facets) for facets in mesh.boundaries.values()] == [18, 6]
    assert (mesh.points[mesh.boundaries["notch"]].min(axis=2) == 0).all()
    ring = annulus(3, 12, inner=1, outer=2, grading=0.5)
    assert ring.volumes.sum() == pytest.approx(9)  # A regular dodecagon has the area 3 r².
    np.testing.assert_allclose(np.linalg.norm(ring.points[ring.boundaries["outer"]], axis=2), 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rectangle(0, 2), "nx"),
        (lambda: box(2, 2, 2.5), "nz"),
        (lambda: rectangle(2, 2, upper=(1, 0)), "below"),
        (lambda: box(2, 2, 2, upper=(1, 1)), "3 coordinates"),
        (lambda: rectangle(2, 2, grading=1.5), "grading"),
        (lambda: rectangle(2, 2, diagonal="up"), "crossed"),
        (lambda: annulus(2, 8, inner=2), "radii"),
    ],
)
def test_bad_generator_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("membership", "limit_file"),
    [("0::/jobs/one", "jobs/memory.max"), ("4:cpu,memory:/jobs", "memory/jobs/memory.limit_in_bytes")],
)
def test_a_containers_memory_limit_is_stated(tmp_path, monkeypatch, membership, limit_file):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / limit_file).parent.mkdir(parents=True)
    (tmp_path / limit_file).write_text(f"{2**29}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match=r"6,000,000 cells .* limit on this machine is 0\.5 GiB"):
        box(100, 100, 100)
