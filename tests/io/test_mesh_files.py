"""Every file format. Each sample holds a 2 by 1 rectangle of two squares, cut into four triangles."""

import gzip
import sys

import h5py
import meshio
import netCDF4
import numpy as np
import pytest

from jaxdd import read_mesh
from jaxdd._runtime import memory
from jaxdd.mesh import box

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]])
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
LINES = np.array([[0, 3], [2, 5], [1, 4]])
LEFT, RIGHT, MIDDLE, BOTH = [[0, 0.5]], [[2, 0.5]], [[1, 0.5]], [[0, 0.5], [2, 0.5]]


def names(mesh):
    """The midpoints of the boundaries' facets, the regions' cells, and the midpoints of the interfaces'."""

    def midpoints(groups):
        return {name: sorted(mesh.points[facets].mean(axis=1).tolist()) for name, facets in groups.items()}

    np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[TRIANGLES, :2])
    return (
        midpoints(mesh.boundaries),
        {k: v.tolist() for k, v in mesh.regions.items()},
        midpoints(mesh.interfaces),
    )


def rows(array, prefix=""):
    return "\n".join(prefix + " ".join(map(str, row)) for row in np.asarray(array).tolist())


# The left wall is in two groups, of which one has no name. Tag 1 and the name "hot" serve two dimensions.
GMSH_NAMES = '$PhysicalNames\n3\n1 1 "hot"\n1 3 "mid é"\n2 1 "hot"\n$EndPhysicalNames\n'
GMSH_ENTITIES = [(1, [1, 7], LINES[:1]), (1, [7], LINES[1:2]), (1, [3], LINES[2:])]
GMSH_ENTITIES += [(2, [1, 2], TRIANGLES[:2]), (2, [2], TRIANGLES[2:]), (1, [], np.array([[0, 1]]))]
GMSH = {"hot": LEFT, "7": BOTH}, {"hot": [0, 1], "2": [0, 1, 2, 3]}, {"mid é": MIDDLE}


def gmsh(version, binary):
    """Node labels are sparse and descending."""

    def pack(dtype, *values):
        array = np.array(values, dtype).ravel()
        return array.tobytes() if binary else rows([array]).encode() + b"\n"

    def section(name, *parts):
        return f"${name}\n".encode() + b"".join(parts) + f"\n$End{name}\n".encode()

    labels = 70 - 10 * np.arange(6)
    head = section("MeshFormat", f"{version} {binary:d} 8\n".encode(), pack("i4", 1) if binary else b"")
    head += GMSH_NAMES.encode()
    if version == 2.2:
        nodes = [pack("i4", label) + pack("f8", x) for label, x in zip(labels, POINTS, strict=True)]
        elements = [
            pack("i4", *([dim, 1, 2, 1] if binary else [1, dim, 2]), tag, 1, *labels[element])
            for dim, tags, block in GMSH_ENTITIES
            for tag in tags or [0]
            for element in block
        ]
        return (
            head + section("Nodes", b"6\n", *nodes) + section("Elements", b"%d\n" % len(elements), *elements)
        )
    entities, blocks = {1: [], 2: []}, []
    for number, (dim, tags, block) in enumerate(GMSH_ENTITIES, start=1):
        entities[dim] += [pack("i4", number), pack("f8", [0] * 6), pack("i8", len(tags)), pack("i4", tags)]
        entities[dim] += [pack("i8", 0)]
        blocks += [pack("i4", dim, number, dim), pack("i8", len(block))]
        blocks += [pack("i8", 1, *labels[element]) for element in block]
    nodes = pack("i8", 1, 6, 20, 70), pack("i4", 2, 4, 0), pack("i8", 6, *labels), pack("f8", POINTS)
    return (
        head
        + section("Entities", pack("i8", 0, 4, 2, 0), *entities[1], *entities[2])
        + section("Nodes", *nodes)
        + section("Elements", pack("i8", 6, 8, 1, 8), *blocks)
    )


MEDIT = f"""MeshVersionFormatted 1
# Counts may share their keyword's line.
Dimension 2
Vertices 6
{rows(np.c_[POINTS[:, :2], np.zeros(6)])}
Corners
1
1
Edges
3
{rows(np.c_[LINES + 1, [1, 2, 3]])}
Triangles
4
{rows(np.c_[TRIANGLES + 1, [1, 1, 2, 2]])}
End
"""
NUMBERED = {"1": LEFT, "2": RIGHT}, {"1": [0, 1], "2": [2, 3]}, {"3": MIDDLE}


def netgen(segments):
    return f"""# A comment
mesh3d
dimension
2
surfaceelements
4
{rows(TRIANGLES[:2] + 1, " 2 1 0 0 3 ")}
{rows(TRIANGLES[2:] + 1, " 3 2 0 0 3 ")}
volumeelements
0
{segments}
# X Y Z
points
6
{rows(POINTS)}
materials
1
1 wet sand
bcnames
2
1\twall
2\twall
endmesh
"""


NETGEN_2 = netgen(
    "edgesegmentsgi2\n3\n" + rows(np.c_[[1, 2, 3], [0, 0, 0], LINES + 1, -np.ones((3, 2), int)])
)
NETGEN_3 = netgen("edgesegmentsgi3\n3\n" + rows(np.c_[LINES + 1, np.zeros((3, 4), int), [0, 1, 2]]))
NETGEN = {"wall": BOTH}, {"wet sand": [0, 1], "2": [2, 3]}, {"3": MIDDLE}

ABAQUS = """*Heading
*Part, name=P
*Node
1, -1., 0.
2, 0., 0.
** A comment in the midst of data
3, 1.0D+00, 0.
*Node, nset=Top
4, -1., 1.
5, 0., 1.
6, 1., 1.
*Element, type=DC2D3,
  elset=Sand
11, 1, 2, 5
12, 1, 5, 4
*ELEMENT, TYPE=CPE3
13, 2, 3, 6
14, 2, 6, 5
*Elset, elset=clay, generate
13, 14, 1
*Elset, elset="all, really"
SAND, Clay
*End Part
*Assembly
*Instance, name=P-1, part=P
1., 0., 0.
*End Instance
*Node
1, 9., 9., 9.
*Nset, nset=hot, instance=P-1
1, 4,
*Nset, nset=mid, instance=P-1
2, 5
*Elset, elset=_cold_S2, internal, instance=P-1
13
*Surface, type=ELEMENT, name=cold
_cold_S2, S2
*End Assembly
*Node Output
U
"""
SAMPLES = {
    **{
        f"gmsh-{v}-{'binary' if b else 'text'}.msh": (gmsh(v, b), GMSH)
        for v in (2.2, 4.1)
        for b in (False, True)
    },
    "medit.mesh": (MEDIT.encode(), NUMBERED),
    "old.vol": (NETGEN_2.encode(), NETGEN),
    "new.vol": (NETGEN_3.encode(), NETGEN),
    "abaqus.inp": (
        ABAQUS.encode(),
        (
            {"hot": LEFT, "cold": RIGHT, "Top": [[0.5, 1], [1.5, 1]]},
            {"Sand": [0, 1], "clay": [2, 3], "all, really": [0, 1, 2, 3]},
            {"mid": MIDDLE},
        ),
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(name, data):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_keep_every_group(name, saved, capfd):
    data, expected = SAMPLES[name]
    assert names(read_mesh(saved(name, data))) == expected
    assert names(read_mesh(str(saved(f"{name}.gz".upper(), gzip.compress(data))))) == expected
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", SAMPLES)
def test_the_contents_decide_where_the_suffix_misleads(name, saved):
    data, expected = SAMPLES[name]
    for wrong in ("a.vtk", "a.xml", "a.txt", "a"):
        assert names(read_mesh(saved(wrong, data))) == expected
    assert names(read_mesh(saved("a.geo.gz", gzip.compress(data)))) == expected


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "xml", "med", "exo", "su2"])
def test_what_meshio_writes_is_known_by_its_contents(suffix, tmp_path):
    pytest.importorskip({"xdmf": "h5py", "med": "h5py", "exo": "netCDF4"}.get(suffix, "meshio"))
    path = tmp_path / f"a.{suffix}"
    meshio.Mesh(POINTS[:, : 2 if suffix == "su2" else 3], [("triangle", TRIANGLES)]).write(path)
    assert read_mesh(path.rename(tmp_path / "a.msh")).volumes.sum() == 2


@pytest.mark.parametrize("name", [name for name in SAMPLES if "binary" not in name])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_saved_on_windows(name, encoding, saved):
    data, expected = SAMPLES[name]
    assert names(read_mesh(saved(name, data.decode().replace("\n", " \r\n").encode(encoding)))) == expected


def test_a_name_in_a_code_page_is_guessed_aloud(saved):
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert names(read_mesh(saved("a.msh", gmsh(4.1, False).decode().encode("cp1252")))) == GMSH


def test_abaqus_includes(saved):
    nodes = "4, -1., 1.\n5, 0., 1.\n6, 1., 1.\n"
    saved("top.txt", nodes)
    for card in "Top\n*INCLUDE, INPUT=top.txt\n", "Top, input=top.txt\n":
        path = saved("a.inp", ABAQUS.replace("Top\n" + nodes, card))
        assert names(read_mesh(path)) == SAMPLES["abaqus.inp"][1]


def tagged(key, lines=(1, 2, 3), triangles=(1, 1, 2, 2)):
    cells = [("line", LINES), ("triangle", TRIANGLES)]
    return meshio.Mesh(POINTS, cells, cell_data={key: [np.array(lines), np.array(triangles)]})


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh", "meshb"])
def test_integer_cell_data_are_tags(suffix, tmp_path):
    tagged("material").write(tmp_path / f"a.{suffix}")
    assert names(read_mesh(tmp_path / f"a.{suffix}")) == NUMBERED


def test_med_families(tmp_path):
    mesh = tagged("cell_tags", (-1, -2, -3), (-4, -4, 0, 0))
    mesh.cell_tags = {-1: ["hot", "walls"], -2: ["walls"], -3: ["mid"], -4: ["sand"]}
    mesh.point_data["point_tags"], mesh.point_tags = np.array([0, 0, 1, 0, 0, 1]), {1: ["cold"]}
    mesh.write(tmp_path / "a.med")
    expected = {"hot": LEFT, "walls": BOTH, "cold": RIGHT}, {"sand": [0, 1]}, {"mid": MIDDLE}
    assert names(read_mesh(tmp_path / "a.med")) == expected


def exodus(path, points, kind, blocks, elements, sides, file_format="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=file_format) as file:
        arrays = {f"connect{i + 1}": block + 1 for i, block in enumerate(blocks)}
        arrays |= {"eb_prop1": [10, 20], "coord": points.T, "elem_ss1": elements, "side_ss1": sides}
        arrays |= {"ss_names": np.frombuffer(b"cold\0\0", "S1")[None], "node_ns1": [1, 4], "node_ns2": [3, 6]}
        for name, values in arrays.items():
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
            variable = file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, axes)
            variable[:], variable.elem_type = values, kind
    return path


@pytest.mark.parametrize(("kind", "side"), [("TRI3", 2), ("TRISHELL3", 4)])
@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
def test_exodus_blocks_and_sets(kind, side, file_format, tmp_path):
    path = exodus(tmp_path / "a.exo", POINTS, kind, np.split(TRIANGLES, 2), [3], [side], file_format)
    boundaries = {"cold": RIGHT, "nodeset_1": LEFT, "nodeset_2": RIGHT}
    assert names(read_mesh(path)) == (boundaries, {"block_10": [0, 1], "block_20": [2, 3]}, {})
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(path)


def test_sides_of_a_hexahedron(tmp_path, saved):
    points, corners = box(1, 1, 1).points, np.array([[0, 4, 6, 2, 1, 5, 7, 3]])
    centres = {"x-": [0, 0.5, 0.5], "x+": [1, 0.5, 0.5], "y-": [0.5, 0, 0.5], "y+": [0.5, 1, 0.5]}
    centres |= {"z-": [0.5, 0.5, 0], "z+": [0.5, 0.5, 1]}
    deck = f"*NODE\n{rows(np.c_[1:9, points])}\n*ELEMENT,TYPE=C3D8R\n1 {rows(corners + 1)}\n".replace(
        " ", ","
    )
    for side, faces in enumerate(
        zip(*map(str.split, ["z- z+ y- x+ y+ x-", "y- x+ y+ x- z- z+"]), strict=True), 1
    ):
        abaqus = saved("a.inp", f"{deck}*SURFACE,NAME=cold\n1,S{side}\n")
        paths = abaqus, exodus(tmp_path / "a.exo", points, "HEX8", [corners], [1], [side])
        for face, mesh in zip(faces, map(read_mesh, paths), strict=True):
            np.testing.assert_allclose(mesh.points[mesh.boundaries["cold"]].mean(axis=(0, 1)), centres[face])


def test_xdmf_with_tags_in_further_grids_or_files(tmp_path, saved):
    arrays = {"x": POINTS[:, :2], "mesh": TRIANGLES, "facets": LINES, "cells": TRIANGLES[::-1]}
    arrays |= {"facets_tags": np.array([[1], [2], [3]]), "cells_tags": np.array([[2], [2], [1], [1]])}
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update(arrays)

    def item(name):
        return f'<DataItem Dimensions="{rows([arrays[name].shape])}" Format="HDF">data.h5:/{name}</DataItem>'

    def grid(name, kind):
        rest = f'<Geometry GeometryType="XY">{item("x")}</Geometry>'
        if name != "mesh":
            rest = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            rest += f'<Attribute Name="{name}" Center="Cell">{item(f"{name}_tags")}</Attribute>'
        return f'<Grid Name="{name}"><Topology TopologyType="{kind}">{item(name)}</Topology>{rest}</Grid>'

    def document(name, *grids):
        root = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
        return saved(name, f"{root}<Domain>{''.join(grids)}</Domain></Xdmf>")

    mesh, facets, cells = grid("mesh", "Triangle"), grid("facets", "PolyLine"), grid("cells", "Triangle")
    assert names(read_mesh(document("all.xdmf", mesh, facets, cells))) == NUMBERED
    main, second = document("mesh.xdmf", mesh, cells), document("facets.xdmf", facets)
    assert names(read_mesh(main, tags=second)) == NUMBERED
    with pytest.raises(ValueError, match="tags=this_file"):
        read_mesh(second)
    # This one has points of its own, in another order, and lists an untagged facet.
    lines, values = 5 - np.array([*LINES, [0, 4]]), np.array([1, 2, 3, 0])
    meshio.Mesh(POINTS[::-1], [("line", lines)], cell_data={"f": [values]}).write(tmp_path / "own.xdmf")
    assert names(read_mesh(main, tags=[tmp_path / "own.xdmf"])) == NUMBERED
    (tmp_path / "data.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"data\.h5"):
        read_mesh(main)


@pytest.mark.parametrize(
    "name", [*(name for name in SAMPLES if "abaqus" not in name), "a.vtu", "a.xdmf", "a.med"]
)
def test_truncated_files_are_refused_quietly(name, tmp_path, saved, capfd):
    if name not in SAMPLES:
        tagged("cell_tags").write(tmp_path / name)
    data = SAMPLES[name][0] if name in SAMPLES else (tmp_path / name).read_bytes()
    for length in np.linspace(0, len(data) - 16, 20).astype(int):
        with pytest.raises(ValueError, match=f"Cannot read .*{name}"), pytest.MonkeyPatch.context() as patch:
            patch.setattr("jaxdd.io.meshes.medit.warn", lambda message: None)
            read_mesh(saved(name, data[:length]))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.mesh", MEDIT.replace("1.0", "1,0"), "'1,0' in place of a number"),
        ("a.msh", '(0 "Fluent")', "Fluent"),
        ("a.msh", gmsh(4.1, False).replace(b"4.1 0", b"4 0"), "version is 4,"),
        ("a.msh", gmsh(2.2, False).replace(b"\n70\n", b"\n71\n"), "node 70"),
        ("a.msh", gmsh(2.2, False).replace(b"\n70\n", b"\n60\n"), "node 60 twice"),
        ("a.msh", gmsh(4.1, False).replace(b"\n6 70", b"\n6000000000000 70"), "shorter than it announces"),
        ("a.inp", ABAQUS.replace("CPE3", "SPRING2"), "SPRING2"),
        ("a.inp", ABAQUS + "*Instance, name=P-2, part=P\n", "one part"),
        ("a.inp", ABAQUS[: ABAQUS.index(", 6, 5")], "truncated"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
        ("a.geo", "Point(1) = {0, 0, 0};", "gmsh -2"),
        ("a.txt", "1", "from_meshio"),
    ],
)
def test_refusals_name_the_cause(name, data, message, saved):
    with pytest.raises(ValueError, match=message):
        read_mesh(saved(name, data))


@pytest.mark.parametrize(("name", "package"), [("a.med", "h5py"), ("a.exo", "netCDF4")])
def test_a_missing_package_is_named(name, package, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read_mesh(saved(name, "data"))


def test_a_missing_or_oversized_file(tmp_path, saved, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.msh"):
        read_mesh(tmp_path / "nowhere.msh")
    monkeypatch.setattr(memory, "memory_limit", lambda: 100)
    with pytest.raises(MemoryError, match="limit"):
        read_mesh(saved("a.mesh", MEDIT))
