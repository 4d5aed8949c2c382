"""Conversion to and from meshio, and the cleaning up that all files go through."""

import time

import meshio
import numpy as np
import pytest

from jaxdd import read_mesh
from jaxdd.mesh import Mesh, annulus, box, rectangle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def convert(points, merge_points=None, **blocks):
    return Mesh.from_meshio(meshio.Mesh(points, blocks), merge_points=merge_points)


@pytest.mark.parametrize("suffix", [None, "vtu", "xdmf"])
@pytest.mark.parametrize("plain", [annulus(2, 8), box(2, 2, 2)])
def test_round_trip(plain, suffix, tmp_path):
    inside = plain.topology.facets[plain.topology.facet_cells[:, 1] >= 0]
    mesh = Mesh(plain.points, plain.cells, plain.boundaries, interfaces={"cut": inside[:3]})
    mesh = mesh.mark(a=lambda x: x[0] < 0.3).mark_regions(a=lambda x: x[1] < 0.4, b=lambda x: x[0] < 0.4)
    exported = mesh.to_meshio()
    x = exported.points[exported.cells[0].data]
    assert (np.linalg.det(x[:, 1:] - x[:, :1]) > 0).all()
    if suffix:
        exported.write(tmp_path / f"a.{suffix}")
    back = read_mesh(tmp_path / f"a.{suffix}") if suffix else Mesh.from_meshio(exported)
    np.testing.assert_array_equal(back.points, mesh.points)
    np.testing.assert_array_equal(back.topology.cells, mesh.topology.cells)
    for kind in "boundaries", "regions", "interfaces":
        np.testing.assert_equal(dict(getattr(back, kind)), dict(getattr(mesh, kind)))


def test_names_as_meshio_and_scikit_fem_store_them():
    square = rectangle(1, 1)  # Its cells are [0, 2, 1] and [2, 3, 1].
    blocks = [("triangle", square.cells), ("line", [[0, 1]])]
    data = {"gmsh:physical": [[1, 2], [1]], "gmsh:geometrical": [[5, 6], [7]]}
    source = meshio.Mesh(square.points, blocks[:1], cell_data={"skfem:b:lid": [[0, 2]]})
    assert Mesh.from_meshio(source).boundaries["lid"].tolist() == [[1, 3]]
    source = meshio.Mesh(square.points, blocks, cell_data=data, field_data={"sand": [1, 2], "hot": [1, 1]})
    source.point_sets["cold"] = [2, 3]
    mesh = Mesh.from_meshio(source)
    np.testing.assert_equal(dict(mesh.boundaries), {"hot": [[0, 1]], "cold": [[2, 3]]})
    np.testing.assert_equal(dict(mesh.regions), {"sand": [0], "2": [1]})


def test_several_tag_arrays_are_told_apart():
    square = rectangle(1, 1)
    data = {"rock": [[1, 2]], "zone": [[0, 1]], "porosity": [[0.1, 0.2]]}
    mesh = Mesh.from_meshio(meshio.Mesh(square.points, {"triangle": square.cells}, cell_data=data))
    np.testing.assert_equal(dict(mesh.regions), {"rock:1": [0], "rock:2": [1], "zone:0": [0], "zone:1": [1]})


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 5e6)])
@pytest.mark.parametrize("flat_axis", [0, 1, 2])
def test_loose_triangles_in_a_plane_are_joined(scale, offset, flat_axis):
    mesh = annulus(2, 8)
    loose = mesh.points[mesh.cells].reshape(-1, 2)
    loose = np.insert(loose + np.random.default_rng(0).normal(0, 1e-12, loose.shape), flat_axis, 3, axis=1)
    points, cells = np.vstack([scale * loose + offset, [np.nan] * 3]), np.arange(len(loose)).reshape(-1, 3)
    with pytest.warns(UserWarning, match="72 duplicate") as caught:
        joined = convert(points, triangle=cells)
    assert caught[0].filename == __file__
    assert joined.points.shape == mesh.points.shape and len(joined.topology.boundary) == 16
    np.testing.assert_allclose(joined.volumes, scale**2 * mesh.volumes, rtol=1e-7)
    assert len(convert(points, True, triangle=cells).points) == 24
    assert convert(points, False, triangle=cells).topology.parts.max() == 31


@pytest.mark.parametrize(
    ("a", "b"),
    [(rectangle(1, 1), rectangle(1, 2)), (rectangle(1, 4), rectangle(1, 7)), (box(1, 1, 1), box(1, 3, 2))],
)
def test_hanging_nodes_are_reported_but_a_narrow_gap_is_not(a, b):
    def side_by_side(gap):
        points = np.vstack([a.points, b.points + (1 + gap) * np.eye(a.dim)[0]])
        cells = np.vstack([a.cells, b.cells + len(a.points)])
        return convert(points, True, **{"triangle" if a.dim == 2 else "tetra": cells})

    with pytest.warns(UserWarning, match="not conforming"):
        side_by_side(0)
    assert side_by_side(1e-4).topology.parts.max() == 1


@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize("direction", [1, -1])
def test_a_concave_quadrilateral_is_cut_inside(start, direction):
    points = [[0, 0], [1, -0.1], [0.9, 0], [1, 0.1], [0, 1]]
    mesh = convert(points, quad=[np.roll([0, 1, 2, 3], start)[::direction]], triangle=[[0, 3, 4]])
    np.testing.assert_allclose(mesh.volumes, [0.045, 0.045, 0.5])


@pytest.mark.parametrize("seed", range(5))
def test_hexahedra_wedges_and_pyramids_are_cut_conformingly(seed):
    points = np.vstack([box(3, 1, 1, upper=(3, 1, 1)).points, [2.5, 0.5, 0.5]])
    brick = np.array([0, 4, 6, 2, 1, 5, 7, 3])
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    blocks = {
        "hexahedron": brick[None],
        "wedge": 4 + brick[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]],
        "pyramid": np.c_[8 + brick[faces], np.full(6, 16)],
        "quad": brick[faces[-1:]],
    }
    number = np.random.default_rng(seed).permutation(17)
    source = meshio.Mesh(
        points[np.argsort(number)], {shape: number[nodes] for shape, nodes in blocks.items()}
    )
    source.cell_sets = {"wedges": [None, [0, 1], None, None], "left": [None, None, None, [0]]}
    mesh = Mesh.from_meshio(source)
    assert mesh.volumes.sum() == pytest.approx(3) and len(mesh.topology.boundary) == 28
    assert mesh.volumes[mesh.regions["wedges"]].sum() == pytest.approx(1)
    assert mesh.points[mesh.boundaries["left"], 0].tolist() == [[0, 0, 0]] * 2


def test_curved_cells_are_straightened_aloud():
    with pytest.warns(UserWarning, match="straightened"):
        mesh = convert([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.7, 0.7], [0, 0.5]], triangle6=[range(6)])
    assert len(mesh.points) == 3 and mesh.volumes.tolist() == [0.5]


def test_a_group_off_the_cells_is_dropped_aloud():
    square = rectangle(1, 1)
    blocks = {"triangle": square.cells, "line": [[0, 3], [3, 4]]}
    source = meshio.Mesh([*square.points, [5, 5]], blocks, cell_sets={"stray": [[], [0, 1]]})
    with pytest.warns(UserWarning, match="'stray'"):
        assert not Mesh.from_meshio(source).boundaries


def test_what_is_no_mesh_is_refused():
    cube = box(1, 1, 1)
    with pytest.raises(ValueError, match="Physical Volume"):
        convert(cube.points, triangle=cube.topology.facets[cube.topology.boundary])
    with pytest.raises(ValueError, match="Physical Surface"):
        convert(cube.points, line=[[0, 1]])
    with pytest.raises(ValueError, match="polygon"):
        convert(cube.points, polygon=[range(5)])
    with pytest.raises(ValueError, match="not a manifold"):
        convert([[0, 0], [1, 0], [0, 1], [0, -1], [1, 1]], triangle=[[0, 1, 2], [0, 1, 3], [0, 1, 4]])


@pytest.mark.slow
def test_a_million_cells_take_seconds(tmp_path):
    cube = box(55, 55, 56)
    meshio.Mesh(cube.points, {"tetra": cube.cells}).write(tmp_path / "a.msh", "gmsh22")
    start = time.process_time()
    mesh = read_mesh(tmp_path / "a.msh")
    counts = [len(mesh.topology.entities(d)[0]) for d in range(4)]
    assert time.process_time() - start < 30
    assert counts[3] == 1_016_400 and np.dot(counts, [1, -1, 1, -1]) == 1
