"""Cells that share a face are cut alike: MODFLOW's prisms, other polyhedra, and ordinary cells."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Voronoi

import jaxdd
from jaxdd.io.meshes.build import build
from jaxdd.io.meshes.raw import Block, RawMesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
QUADTREE = [[[0, 0], [2, 0], [2, 1], [2, 2], [0, 2]], SQUARE + np.array([2, 0]), SQUARE + np.array([2, 1])]
NOTCHED = [[[0, 0], [3, 0], [3, 0.2], [0.2, 0.2], [0.2, 2], [0, 2]], [[0.2, 0.2], [3, 0.2], [3, 2], [0.2, 2]]]


def voronoi(count):
    seeds = np.random.default_rng(0).uniform(0, [3, 2], (count, 2))
    mirrored = [seeds * [-1, 1], seeds * [1, -1], [6, 0] + seeds * [-1, 1], [0, 4] + seeds * [1, -1]]
    diagram = Voronoi(np.vstack([seeds, *mirrored]))
    return [diagram.vertices[diagram.regions[region]] for region in diagram.point_region[:count]]


PLANS = {"quadtree": QUADTREE, "notched": NOTCHED, "voronoi": voronoi(12)}  # each fills 3 x 2


def prism(plan, bottom, top):
    """Its faces, as coordinates. A level is a number, or a function of the plan."""
    plan = np.array(plan, float)
    low, high = (np.c_[plan, z(plan) if callable(z) else np.full(len(plan), z)] for z in (bottom, top))
    return [low, high, *(np.array([low[i - 1], low[i], high[i], high[i - 1]]) for i in range(len(plan)))]


def layers(plans, *levels):
    return [prism(plan, *pair) for pair in itertools.pairwise(levels) for plan in plans]


def joined(cells, seed=0, others=()):
    """Every face has points of its own, in any order, and begins and turns in any way."""
    rng = np.random.default_rng(seed)
    points, blocks = [], []

    def numbers(corners):
        points.extend(corners)
        return np.arange(len(points) - len(corners), len(points))

    for index, cell in enumerate(cells):
        rings = [np.roll(numbers(face), rng.integers(9))[:: rng.choice([-1, 1])] for face in cell]
        faces = [np.pad(ring, (0, max(map(len, cell)) - len(ring)), "edge") for ring in rings]
        blocks.append(
            Block("polyhedron", rng.permutation(faces)[None], data={"cell": np.array([index + 0.0])})
        )
    blocks += [Block(shape, numbers(corners)[None], {shape: np.arange(1)}) for shape, corners in others]
    order = rng.permutation(len(points))
    for block in blocks:
        block.nodes = np.argsort(order)[block.nodes]
    raw = RawMesh(np.array(points, float)[order], blocks)
    raw.add_point_data({"place": raw.points})
    return build(raw, merge_points=True)


def area(mesh, facets=None):
    corners = mesh.points[mesh.topology.facets[mesh.topology.boundary] if facets is None else facets]
    return np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1).sum() / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("plan", PLANS)
def test_prisms_fill_their_box_and_have_no_inner_wall(plan, seed):
    mesh = joined(layers(PLANS[plan], 0, 0.5, 2), seed)
    assert_allclose([mesh.volumes.sum(), area(mesh)], [12, 32])
    assert len(mesh.points) == 3 * len(np.unique(np.vstack(PLANS[plan]).round(9), axis=0))


@pytest.mark.parametrize("plan", PLANS)
def test_a_thin_warped_layer_may_pinch_out(plan):
    def warped(x):
        return 2 + np.sin(3 * x[:, 0] * x[:, 1]) / 2

    def thin(x):
        return warped(x) + 1e-3 * (x[:, 0] > 1.5)

    mesh = joined(layers(PLANS[plan], 0, warped, thin, 4))
    assert_allclose([mesh.volumes.sum(), area(mesh)], [24, 52])  # an inverted cell would add to the volume


def test_hanging_nodes_in_single_precision_leave_no_sliver():
    for angle in np.linspace(0.1, 6, 12):
        turn = 50 * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        plans = [(plan @ turn + [5e5, 5e6]).astype(np.float32) for plan in QUADTREE]
        flat = RawMesh(plans[0].astype(float), [Block("polygon", np.arange(5)[None])])
        for mesh in joined(layers(plans, 0, 1)), build(flat, None):
            assert mesh.volumes.min() > 0.2 * mesh.volumes.max()


@pytest.mark.parametrize("seed", range(5))
def test_an_octrees_cell_beside_hexahedra_gets_a_centre(seed):
    """The face x = 2 of the large cube is four faces, and its neighbours are ordinary cells."""
    quarters = [np.c_[np.full(4, 2), SQUARE + np.array(corner)] for corner in SQUARE]
    rim = [[0, 0], [2, 0], [2, 1], [2, 2], [0, 2]]
    sides = [np.insert(rim, axis, level, axis=1) for axis in (1, 2) for level in (0, 2)]
    bricks = [("hexahedron", np.vstack([face, face + np.array([1, 0, 0])])) for face in quarters]
    cube = [np.c_[np.zeros(4), 2 * SQUARE], *sides, *quarters]
    mesh = joined([cube], seed, [*bricks, ("polygon", sides[0]), ("quad", quarters[0])])
    assert_allclose([mesh.volumes.sum(), area(mesh)], [12, 32])
    assert_allclose([area(mesh, mesh.boundaries["polygon"]), area(mesh, mesh.interfaces["quad"])], [4, 1])
    assert_allclose(mesh.point_data["place"], mesh.points)


@pytest.mark.parametrize("seed", range(3))
def test_voronoi_cells_in_space(seed):
    seeds = np.random.default_rng(seed).uniform(0, 1, (8, 3))
    mirrored = [np.where(axis, 2 * wall - seeds, seeds) for axis in np.eye(3) for wall in (0, 1)]
    diagram = Voronoi(np.vstack([seeds, *mirrored]))
    cells = [
        [diagram.vertices[ring] for pair, ring in diagram.ridge_dict.items() if cell in pair]
        for cell in range(8)
    ]
    mesh = joined(cells, seed)
    volumes = np.bincount(mesh.cell_data["cell"].astype(int), mesh.volumes)
    assert_allclose(volumes, [ConvexHull(np.vstack(cell)).volume for cell in cells])
    assert_allclose(area(mesh), 6)
    assert_allclose(mesh.point_data["place"], mesh.points, atol=1e-12)


def test_what_cannot_be_cut_is_refused():
    lying = [face[:, ::-1] for face in prism(NOTCHED[0], 0, 1)]
    for cell in lying, prism(SQUARE, 0, 1)[1:]:
        with pytest.raises(ValueError, match=r"polyhedron around .* open, flat, or so concave"):
            joined([cell])


def test_layers_with_steps_are_reported():
    with pytest.warns(UserWarning, match="not conforming.*smooth=True"):
        joined([prism(SQUARE, 0, 1), prism(SQUARE + np.array([1, 0]), 0.1, 1.2)])


def test_a_group_of_quadrilaterals_off_the_cells_is_dropped_aloud():
    with pytest.warns(UserWarning, match="All elements of the group 'quad'"):
        joined([prism(SQUARE, 0, 1)], others=[("quad", np.c_[SQUARE, np.full(4, 5)])])


def as_flopy_exports(path, cells, xml=True):
    """Each cell has its own points, in single precision."""
    vtk = pytest.importorskip("vtk")
    grid, points = vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
    grid.SetPoints(points)
    for cell in cells:
        own = {corner: points.InsertNextPoint(corner) for corner in map(tuple, np.vstack(cell[:2]))}
        faces = [[len(face), *(own[tuple(corner)] for corner in face)] for face in cell]
        stream = vtk.vtkIdList()
        for number in itertools.chain([len(faces)], *faces):
            stream.InsertNextId(number)
        grid.InsertNextCell(vtk.VTK_POLYHEDRON, stream)
    writer = vtk.vtkXMLUnstructuredGridWriter() if xml else vtk.vtkUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


@pytest.mark.parametrize("xml", [True, False])
def test_a_modflow_grid_under_the_suffix_that_flopy_gives_it(xml, tmp_path):
    path = as_flopy_exports(tmp_path / "grid.vtk", layers(QUADTREE, 0, 0.5, 2), xml)
    with pytest.warns(UserWarning, match="duplicate point"):
        mesh = jaxdd.read_mesh(path)
    assert_allclose([mesh.volumes.sum(), area(mesh)], [12, 32])


@pytest.mark.slow
def test_water_passes_through_a_modflow_grid(tmp_path):
    path = as_flopy_exports(tmp_path / "grid.vtu", layers(PLANS["voronoi"], 0, 0.5, 2))
    mesh = jaxdd.read_mesh(path, merge_points=True).mark(
        low=lambda x: x[1] < 1e-6, high=lambda x: x[1] > 1.999999
    )
    walls = {"velocity": {"low": jaxdd.Open(1.0), "high": jaxdd.Open(0.0)}, "temperature": {"low": 0.0}}
    model = jaxdd.Model(gamma=1.0, alpha=(0.0, 0.0), diffusivity=(1.0, 1.0), **walls)
    solution = jaxdd.solve(jaxdd.Space(mesh, 0, flow="darcy"), model)
    assert_allclose(abs(solution.discharge("high")), 3 * 2 / 2, rtol=1e-6)


@pytest.mark.parametrize("code", [16, 41])
def test_a_hexagonal_prism_or_a_convex_set_beside_a_wedge_and_a_polyline(code, tmp_path):
    pytest.importorskip("vtkmodules")
    plan = [[0, 0], [1, -1], [2, -1], [3, 0], [2, 1], [1, 1], [0, 1]]
    points = "\n".join(f"{x} {y} {z}" for z in (0, 1) for x, y in plan)
    (tmp_path / "a.vtk").write_text(
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 14 float\n{points}\n"
        f"CELLS 3 24\n12 0 1 2 3 4 5 7 8 9 10 11 12\n6 0 5 6 7 12 13\n3 0 1 2\nCELL_TYPES 3\n{code} 13 4\n"
    )
    mesh = jaxdd.read_mesh(tmp_path / "a.vtk")
    assert_allclose([mesh.volumes.sum(), area(mesh)], [4.5, 13 + 3 * 2**0.5])
