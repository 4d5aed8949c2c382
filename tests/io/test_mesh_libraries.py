"""Files that Gmsh and VTK write, and those that only they can read."""

import gzip
import sys

import numpy as np
import pytest
from test_mesh_files import LEFT, POINTS, TRIANGLES, rows

from jaxdd import read_mesh
from jaxdd.io.meshes import via_gmsh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow


def measures(mesh):
    """The volume, the centre of each boundary, and the volume of each region."""
    walls = {name: mesh.points[f].mean(axis=(0, 1)).round(9).tolist() for name, f in mesh.boundaries.items()}
    regions = {name: mesh.volumes[cells].sum().round(9) for name, cells in mesh.regions.items()}
    return mesh.volumes.sum().round(9), walls, regions


@pytest.fixture
def gmsh():
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def slab(gmsh, dim, size=1.0, periodic=False):
    """A 2 by 1 (by 1) slab of `sand`, with the walls `hot` at x = 0 and `cold` at x = 2."""
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1) if dim == 2 else gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
    gmsh.model.occ.synchronize()
    hot, cold = ([4], [2]) if dim == 2 else ([1], [2])
    for group in (dim, [1], 5, "sand"), (dim - 1, hot, 7, "hot"), (dim - 1, cold, 8, "cold"):
        gmsh.model.addPhysicalGroup(*group)
    if periodic:
        gmsh.model.mesh.setPeriodic(dim - 1, cold, hot, (np.eye(4) + 2 * np.eye(4, k=3)).ravel())
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, _: size * (1 + periodic * (x + y)))
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.model.mesh.generate(dim)


def expected(dim, hot="hot", cold="cold", sand="sand"):
    return 2, {hot: [0, 0.5, 0.5][:dim], cold: [2, 0.5, 0.5][:dim]}, {sand: 2} if sand else {}


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
@pytest.mark.parametrize(
    ("name", "options", "labels"),
    [
        ("a.unv", {}, ()),
        ("a.bdf", {}, None),
        ("a.su2", {}, ("hot", "cold", None)),
        ("a.vtk", {"Binary": 1}, ("7", "8", "5")),
        ("a.msh", {"MshFileVersion": 4.0}, ()),
        pytest.param("a.msh", {"MshFileVersion": 1}, ("7", "8", "5"), marks=slow),
        pytest.param("a.msh", {"MshFileVersion": 3}, (), marks=slow),
        pytest.param("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1}, (), marks=slow),
        pytest.param("a.cgns", {}, (), marks=slow),
    ],
)
def test_what_gmsh_writes(gmsh, dim, name, options, labels, tmp_path, capfd):
    slab(gmsh, dim)
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(tmp_path / name))
    labels = labels if labels is not None else ("4" if dim == 2 else "1", "2", "1")
    before = gmsh.model.list(), len(gmsh.model.mesh.getNodes()[0])
    assert measures(read_mesh(tmp_path / name)) == expected(dim, *labels)
    assert (gmsh.model.list(), len(gmsh.model.mesh.getNodes()[0])) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("dim", [2, 3])
def test_a_periodic_mesh_is_joined_on_request(gmsh, dim, tmp_path):
    slab(gmsh, dim, 0.2, periodic=True)
    gmsh.write(str(tmp_path / "a.msh"))
    mesh = read_mesh(tmp_path / "a.msh")
    assert b"$Periodic" in (tmp_path / "a.msh").read_bytes() and not mesh.joined
    ring = mesh.periodic("hot", "cold")
    ring = ring.refine(np.flatnonzero(ring.centroids[:, 0] < 0.2))
    np.testing.assert_allclose(ring.periods, [[2, 0, 0][:dim]], atol=1e-9)
    assert sum((-1) ** d * len(ring.topology.entities(d)[0]) for d in range(dim + 1)) == 0
    assert ring.plot().axes[0].get_legend().get_texts()[0].get_text() in ("hot", "cold")


@pytest.mark.parametrize(("version", "ghosts"), [(2.2, 0), (4.1, 0), (4.1, 1)])
def test_partitions_in_separate_files(gmsh, version, ghosts, tmp_path):
    slab(gmsh, 2, 0.25)
    options = {"MshFileVersion": version, "PartitionCreateGhostCells": ghosts, "PartitionSplitMeshFiles": 1}
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.partition(3)
    gmsh.write(str(tmp_path / "a.msh"))
    mesh = read_mesh(tmp_path / "a_2.msh")
    assert measures(mesh) == expected(2) and mesh.topology.parts.max() == 0
    with pytest.warns(UserWarning, match="partitions"):
        assert read_mesh((tmp_path / "a_2.msh").rename(tmp_path / "b.msh")).volumes.sum() < 1.5


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1), (4.0, 0)])
def test_gmsh_views_are_arrays(gmsh, version, binary, tmp_path):
    slab(gmsh, 2)
    options = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary, "PostProcessing.SaveMesh": 0}
    for option, value in (options | {"Mesh.PreserveNumberingMsh2": 1}).items():
        gmsh.option.setNumber(option, value)
    gmsh.write(path := str(tmp_path / "a.msh"))
    nodes, x, _ = gmsh.model.mesh.getNodes()
    cells, centres = (
        gmsh.model.mesh.getElementsByType(2)[0],
        gmsh.model.mesh.getBarycenters(2, -1, False, True),
    )
    for kind, labels, values in ("Node", nodes, x.reshape(-1, 3)), ("Element", cells, centres[::3, None]):
        view = gmsh.view.add(f"{kind} x")
        gmsh.view.addModelData(view, 0, "", f"{kind}Data", labels[::-1], values[::-1])
        gmsh.view.write(view, path, append=True)
    mesh = read_mesh(path)
    np.testing.assert_allclose(mesh.point_data["Node x"][:, :2], mesh.points, atol=1e-12)
    np.testing.assert_allclose(mesh.cell_data["Element x"], mesh.centroids[:, 0])


@slow
@pytest.mark.parametrize("suffix", [*via_gmsh.SUFFIXES, ".msh"])
def test_gmsh_runs_no_script(gmsh, suffix, tmp_path):
    script = f'Printf("ran") > "{tmp_path / "mark"}";\n'
    (tmp_path / "control.geo").write_text(script)
    gmsh.merge(str(tmp_path / "control.geo"))
    (tmp_path / "mark").unlink()  # The script does leave its mark when it is run.
    (tmp_path / f"a{suffix}").write_text(script + ("$NOD\n" if suffix == ".msh" else "ENDDATA\n"))
    (tmp_path / f"a{suffix}.opt").write_text(script)
    with pytest.raises(ValueError, match="Cannot read"):
        read_mesh(tmp_path / f"a{suffix}")
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("bricks", [False, True])
def test_quadratic_unv_elements(gmsh, dim, bricks, tmp_path):
    for option, value in {"ElementOrder": 2, "SecondOrderIncomplete": 1}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    if dim == 3:
        gmsh.model.occ.extrude([(2, 1)], 0, 0, 1, [2], recombine=bricks)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
    gmsh.option.setNumber("Mesh.RecombineAll", bricks)
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)  # This one leaves triangles, and so wedges.
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(tmp_path / "a.unv"))
    with pytest.warns(UserWarning, match="straightened"):
        mesh = read_mesh(tmp_path / "a.unv")
    assert mesh.volumes.sum() == pytest.approx(2) and len(mesh.boundaries) == 2 * dim


def piece(points, cells, code, **arrays):
    def array(name, values, width=1):
        kind = "Float64" if np.asarray(values).dtype == float else "Int64"
        head = f'type="{kind}" Name="{name}" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {head}>{rows([np.ravel(values)])}</DataArray>"

    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{array('Points', np.array(points, float), 3)}</Points><Cells>"
        f"{array('connectivity', np.concatenate(cells))}{array('offsets', np.cumsum(list(map(len, cells))))}"
        f"{array('types', [code] * len(cells))}</Cells>"
        f"<CellData>{''.join(array(*item) for item in arrays.items())}</CellData>"
        f"<PointData>{array('x', np.array(points, float)[:, 0])}</PointData></Piece>"
    )


def vtu(path, *pieces):
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    path.write_text(f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>')
    return path


SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [
    piece(SQUARE + np.array([i, 0, 0]), [range(4)], 9, rock=[i + 1], cell_id=[0], k=[0.5 + i]) for i in (0, 1)
]


@pytest.mark.parametrize("name", ["a.vtu", "a.pvtu", "a.vtm"])
def test_pieces_are_joined(name, tmp_path):
    pytest.importorskip("vtkmodules")
    vtu(tmp_path / "a.vtu", *HALVES)
    files = [vtu(tmp_path / f"{i}.vtu", half).name for i, half in enumerate(HALVES)]
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        '<PPointData><PDataArray type="Float64" Name="x"/></PPointData>'
        '<PCellData><PDataArray type="Int64" Name="rock"/><PDataArray type="Float64" Name="k"/></PCellData>'
        + "".join(f'<Piece Source="{file}"/>' for file in files)
        + "</PUnstructuredGrid></VTKFile>"
    )
    (tmp_path / "a.vtm").write_text(
        '<VTKFile type="vtkMultiBlockDataSet" version="1.0"><vtkMultiBlockDataSet>'
        + "".join(f'<DataSet index="{i}" name="sand" file="{file}"/>' for i, file in enumerate(files))
        + "</vtkMultiBlockDataSet></VTKFile>"
    )
    mesh = read_mesh(tmp_path / name)
    assert measures(mesh) == (2, {}, {"1": 1, "2": 1} | ({"sand": 2} if name == "a.vtm" else {}))
    assert mesh.cell_data["k"].tolist() == [0.5, 0.5, 1.5, 1.5] and len(mesh.points) == 6
    np.testing.assert_array_equal(mesh.point_data["x"], mesh.points[:, 0])
    if name != "a.vtu":
        (tmp_path / files[1]).unlink()
        with pytest.raises(ValueError, match=r"1\.vtu|piece 1"):
            read_mesh(tmp_path / name)


def test_opengeosys_files_are_named_after_themselves(tmp_path):
    domain = vtu(tmp_path / "domain.vtu", piece(POINTS, TRIANGLES, 5, MaterialIDs=[0, 0, 1, 1]))
    tags = [
        vtu(tmp_path / "in.vtu", piece(POINTS[[3, 0]], [[0, 1]], 3, bulk_element_ids=[1], MaterialIDs=[7])),
        vtu(tmp_path / "out.vtu", piece(POINTS[[2, 5]], [[0, 1]], 3)),
        vtu(tmp_path / "lens.vtu", piece(POINTS[[1, 2, 5]], [range(3)], 5, bulk_element_ids=[2])),
    ]
    mesh = read_mesh(domain, tags=tags)
    assert measures(mesh) == (2, {"in": LEFT[0], "out": [2, 0.5]}, {"0": 1, "1": 1, "lens": 0.5})
    assert list(mesh.cell_data) == ["MaterialIDs"]
    with pytest.warns(UserWarning, match="names nothing"):
        read_mesh(domain, tags=vtu(tmp_path / "well.vtu", piece(POINTS[:1], [[0]], 1)))


@pytest.mark.parametrize("turn", [1, -1])
def test_polygons_with_straight_and_reflex_corners(turn, tmp_path):
    points = [[0, 0], [1, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 1], [2, 2]]
    for start in range(8):
        cells = [np.roll(range(8), start)[::turn], [4, 3, 8, 5]]
        mesh = read_mesh(
            vtu(tmp_path / "a.vtu", piece(np.pad(points, [(0, 0), (0, 1)]), cells, 7, k=[3.0, 1]))
        )
        assert np.bincount(mesh.cell_data["k"].astype(int), mesh.volumes).tolist() == [0, 1, 0, 3]
        assert len(mesh.topology.boundary) == 8


@pytest.mark.parametrize(
    ("name", "depth"),
    [
        ("lz4.vtu", 0),
        ("a.vtk", 1),
        *(pytest.param(name, 1, marks=slow) for name in ["a.vti", "a.vtkhdf", "a.0.case", "a.vtu.gz"]),
    ],
)
def test_pixels_and_voxels_as_vtk_writes_them(name, depth, tmp_path, capfd):
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import numpy_to_vtk

    image = vtk.vtkImageData()
    image.SetDimensions(3, 2, 1 + depth)
    (values := numpy_to_vtk(np.array([0.5, 1.5]), deep=True)).SetName("k")
    image.GetCellData().AddArray(values)
    (grid := vtk.vtkDataSetTriangleFilter() if "case" in name else vtk.vtkAppendFilter()).SetInputData(image)
    grid.Update()
    kinds = {"vtk": "UnstructuredGrid", "vti": "XMLImageData", "vtkhdf": "HDF", "case": "EnSight"}
    writer = getattr(vtk, f"vtk{kinds.get(name.split('.')[-1], 'XMLUnstructuredGrid')}Writer")()
    writer.SetInputData(image if name == "a.vti" else grid.GetOutput())
    writer.SetFileName(str(tmp_path / name.replace(".0.", ".")))
    if name == "lz4.vtu":
        writer.SetCompressorTypeToLZ4()
    if name == "a.vtk":
        writer.SetFileTypeToBinary()
    writer.Write()
    if name.endswith(".case"):
        writer.WriteCaseFile(1)
    if name.endswith(".gz"):
        (tmp_path / name).write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    capfd.readouterr()
    mesh = read_mesh(tmp_path / name)
    assert mesh.volumes.sum() == pytest.approx(2) and mesh.dim == 2 + depth
    k = next(values for key, values in mesh.cell_data.items() if key.startswith("k"))
    np.testing.assert_array_equal(k, np.floor(mesh.centroids[:, 0]) + 0.5)
    if name == "a.vtk":
        data = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(data[: data.index(b"CELL_TYPES") - 20])
        with pytest.raises(ValueError, match="truncated"):
            read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


FLUENT = f"""(0 "Two squares")
(2 2)
(10 (0 1 6 0 2))
(12 (0 1 2 0))
(13 (0 1 7 0))
(10 (1 1 6 1 2)(
{rows(POINTS[:, :2])}
))
(12 (2 1 2 1 3))
(13 (3 1 1 2 2)(
2 5 1 2
))
(13 (4 2 2 3 2)(
4 1 1 0
))
(13 (5 3 7 3 2)(
1 2 1 0
2 3 2 0
3 6 2 0
6 5 2 0
5 4 1 0
))
(45 (2 fluid sand)())
(45 (3 interior inside)())
(45 (4 wall hot)())
(45 (5 wall rest)())
"""
TECPLOT = f"""VARIABLES = "X", "Y"
ZONE T="sand", N=6, E=4, DATAPACKING=POINT, ZONETYPE=FETRIANGLE
{rows(POINTS[:, :2])}
{rows(TRIANGLES + 1)}
"""
PLY = f"""ply
format ascii 1.0
element vertex 6
property float x
property float y
property float z
element face 4
property list uchar int vertex_indices
end_header
{rows(POINTS)}
{rows(TRIANGLES, "3 ")}
"""
NASTRAN = "\n".join(
    [
        "$ Free fields, and then fixed ones\nBEGIN BULK",
        *(f"GRID,{i + 1},,{x},{y},{z}" for i, (x, y, z) in enumerate(POINTS)),
        *(
            "CTRIA3  " + "".join(f"{n:8}" for n in (i + 1, 10 + i // 2, *t + 1))
            for i, t in enumerate(TRIANGLES)
        ),
        "CROD,5,3,1,4\nENDDATA\n",
    ]
)
STRIP = f"""# vtk DataFile Version 3.0
A strip of triangles
ASCII
DATASET POLYDATA
POINTS 6 double
{rows(POINTS)}
TRIANGLE_STRIPS 1 7
6 3 0 4 1 5 2
"""
POLYHEDRON = f"""# vtk DataFile Version 3.0
A brick given by its faces
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 8 double
{rows(np.r_[SQUARE, SQUARE + np.array([0, 0, 2])])}
CELLS 1 32
31 6 4 0 3 2 1 4 4 5 6 7 4 0 1 5 4 4 1 2 6 5 4 2 3 7 6 4 3 0 4 7
CELL_TYPES 1
42
"""


@slow
@pytest.mark.parametrize(
    ("name", "text", "walls", "regions"),
    [
        ("a.msh", FLUENT, {"hot": [0, 0.5], "rest": [1.2, 0.5]}, {"sand": 2}),
        ("a.tec", TECPLOT, {}, {"sand": 2}),
        ("a.nas", NASTRAN, {"3": [0, 0.5]}, {"10": 1, "11": 1}),
        ("a.ply", PLY, {}, {}),
        ("strip.vtk", STRIP, {}, {}),
        ("polyhedron.vtk", POLYHEDRON, {}, {}),
        ("a.off", f"OFF\n6 4 0\n{rows(POINTS)}\n{rows(TRIANGLES, '3 ')}\n", {}, {}),
        ("a.p3d", f"1\n3 2 1\n{rows(POINTS.T)}\n", {}, {}),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_the_long_tail(name, text, walls, regions, tmp_path):
    pytest.importorskip("gmsh" if name[1:] in via_gmsh.SUFFIXES else "vtkmodules")
    (tmp_path / name).write_text(text)
    assert measures(read_mesh(tmp_path / name)) == (2, walls, regions)


def test_without_the_extras(tmp_path, monkeypatch):
    for package in "vtk", "gmsh":
        monkeypatch.setitem(sys.modules, package, None)
    assert read_mesh(vtu(tmp_path / "a.vtu", HALVES[0])).volumes.sum() == 1
    with pytest.raises(ImportError, match="pip install vtk"):
        read_mesh(vtu(tmp_path / "a.vtu", *HALVES))
    with pytest.raises(ValueError, match="pip install vtk"):
        read_mesh(vtu(tmp_path / "a.vtu", piece(POINTS, [[0, 1, 3, 4]], 8)))
    (tmp_path / "a.bdf").write_text("ENDDATA\n")
    with pytest.raises(ImportError, match="pip install gmsh"):
        read_mesh(tmp_path / "a.bdf")
