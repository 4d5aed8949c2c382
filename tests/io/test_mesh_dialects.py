"""The finer points of the formats, and the arrays in them. The mesh is that of `test_mesh_files.py`."""

import gzip

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
from test_mesh_files import (
    ABAQUS,
    LEFT,
    LINES,
    NUMBERED,
    POINTS,
    RIGHT,
    SAMPLES,
    TRIANGLES,
    exodus,
    names,
    rows,
)

import jaxdd.mesh
from jaxdd import Mesh, box, read_mesh, rectangle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOTTOM_LEFT = [[0.5, 0]]
XY = POINTS[:, :2]


@pytest.fixture
def read(tmp_path):
    def save_and_read(name, text, others=None, **options):
        for file, content in {name: text, **(others or {})}.items():
            (tmp_path / file).write_bytes(
                gzip.compress(content.encode()) if ".gz" in file else content.encode()
            )
        return read_mesh(tmp_path / name, **options)

    return save_and_read


def numbered(*columns, start=1):
    return "\n".join(
        f"{start + i} " + " ".join(map(str, np.hstack(row, dtype=object)))
        for i, row in enumerate(zip(*columns, strict=True))
    )


def test_read_mesh_is_where_it_was_released():
    assert jaxdd.mesh.read_mesh is read_mesh


def deck(kind):
    return f"*NODE\n{numbered(XY)}\n*ELEMENT,TYPE={kind}\n{numbered(TRIANGLES + 1)}\n".replace(" ", ",")


@pytest.mark.parametrize(("kind", "side"), [("CPS3", "S1"), ("S3", "S3"), ("DS3", "E1"), ("M3D3", "s 3")])
def test_abaqus_sides(kind, side, read):
    assert names(read("a.inp", f"{deck(kind)}*SURFACE,NAME=a\n1,{side}\n")) == ({"a": BOTTOM_LEFT}, {}, {})


def test_a_shell_has_faces_and_no_sixth_side(read):
    assert names(read("a.inp", f"{deck('S3')}*SURFACE,NAME=a\n1,S2\n2,SPOS\n")) == ({}, {"a": [0, 1]}, {})
    with pytest.raises(ValueError, match="side S6, which S3 elements"):
        read("a.inp", f"{deck('S3')}*SURFACE,NAME=a\n1,S6\n")


def test_abaqus_blanks_short_words_and_empty_fields(read):
    text = deck("C PS3").replace("C,PS3", "C PS3").replace("1,0.0,0.0", "1").replace("4,0.0,1.0", "4,,1.,0.")
    mesh = read("a.inp", text + "* N Set , N SET = my wall, gen\n1,4,3\n*nset,nset=again\nMYWALL\n")
    assert names(mesh) == ({"my wall": LEFT, "again": LEFT}, {}, {})


def test_a_part_and_the_assembly_keep_their_own_sets(read):
    own = "*Elset, elset=_cold_S2, internal\n12\n*Surface, name=Cold\n_cold_S2, S3\n*Nset, nset=hot\n3, 6\n"
    uses = "*Nset, nset=a\nP-1.hot\n*Nset, nset=b\nhot\n*Nset, nset=c, instance=P-1\nhot\n"
    text = ABAQUS.replace("*End Part", f"{own}*End Part").replace("*End Assembly", f"{uses}*End Assembly")
    walls = {"P-1.Cold": LEFT, "P-1.hot": RIGHT, "a": RIGHT, "b": LEFT, "c": RIGHT}
    assert names(read("a.inp", text))[0] == SAMPLES["abaqus.inp"][1][0] | walls


def test_an_instance_is_moved_and_then_turned(read):
    mesh = read("a.inp", ABAQUS.replace("1., 0., 0.\n", "1., 0., 0.\n2., 0., 0., 2., 0., 5., 90.\n"))
    np.testing.assert_allclose(mesh.points, np.c_[2 - XY[:, 1], XY[:, 0] - 2], atol=1e-15)


def in_space(path, elements, sides):
    exodus(path, POINTS, "TRI3", np.split(TRIANGLES, 2), elements, sides)
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("num_dim", 3)
    return path


@pytest.mark.parametrize(
    ("elements", "sides", "wall"),
    [
        ([2, 3], [5, 3], [*LEFT, [1.5, 0]]),  # One block shows how the other is numbered.
        ([1], [3], BOTTOM_LEFT),
        ([2, 3], [3, 2], [*LEFT, *RIGHT]),  # Numbered as in a plane, against the standard.
    ],
)
def test_exodus_triangles_in_space(elements, sides, wall, tmp_path):
    assert names(read_mesh(in_space(tmp_path / "a.exo", elements, sides)))[0]["cold"] == wall


def test_exodus_faces_and_variables(tmp_path):
    with pytest.warns(UserWarning, match="as their faces"):
        read_mesh(in_space(tmp_path / "a.exo", [1], [1]))
    with pytest.raises(ValueError, match="does not have"):
        read_mesh(in_space(tmp_path / "a.exo", [1], [6]))
    with netCDF4.Dataset(in_space(tmp_path / "a.exo", [1, 2], [2, 2]), "a") as file:
        arrays = {"vals_nod_var1": POINTS[None, :, 0], "vals_elem_var1eb2": np.array([[3.0, 4]])}
        arrays |= {f"name_{kind}_var": np.frombuffer(b"k\0", "S1")[None] for kind in ("nod", "elem")}
        for name, values in arrays.items():
            axes = [file.createDimension(f"{name}_{i}", n) for i, n in enumerate(values.shape)]
            file.createVariable(name, values.dtype, axes)[:] = values
    mesh = read_mesh(tmp_path / "a.exo")
    assert names(mesh)[1]["cold"] == [0, 1] and "cold" not in mesh.boundaries
    np.testing.assert_array_equal(mesh.cell_data["k"], [np.nan, np.nan, 3, 4])
    np.testing.assert_array_equal(mesh.point_data["k"], POINTS[:, 0])


def msh(line_tags, cell_tags):
    elements = [f"1 2 {tag} 1 {rows([nodes + 1])}" for tag, nodes in zip(line_tags, LINES, strict=True)]
    elements += [f"2 2 {tag} 1 {rows([nodes + 1])}" for tag, nodes in zip(cell_tags, TRIANGLES, strict=True)]
    body = f"$Nodes\n6\n{numbered(POINTS)}\n$EndNodes\n$Elements\n7\n{numbered(elements)}\n$EndElements\n"
    return f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{body}"


def test_tag_zero_counts_beside_other_numbers(read, tmp_path):
    expected = {"0": LEFT, "1": RIGHT}, {"0": [0, 1], "1": [2, 3]}, {}
    assert names(read("a.msh", msh([0, 1, 0], [0, 0, 1, 1]))) == expected
    assert names(Mesh.from_meshio(meshio.read(tmp_path / "a.msh", "gmsh"))) == expected
    assert names(read("a.msh", msh([0] * 3, [0] * 4))) == ({}, {}, {})


SU2 = f"""% A comment
NDIME= 2
NELEM= 4
{rows(np.c_[TRIANGLES, :4], "5 ")}
NPOIN= 6 6
{rows(XY)}
NMARK= 2
MARKER_TAG= hot wall
MARKER_ELEMS= 1
3 0 3
MARKER_TAG=cold
MARKER_ELEMS=1
3\t2\t5
"""
FREEFEM = f"""6 4 3
{rows(np.c_[XY, np.zeros(6)])}
{rows(np.c_[TRIANGLES + 1, [1, 1, 2, 2]])}
{rows(np.c_[LINES + 1, [1, 2, 3]])}
"""
UCD = f"""# A comment
6 7 0 0 0
{numbered(POINTS)}
{numbered([1, 1, 2, 2], ["tri"] * 4, TRIANGLES + 1)}
{numbered([1, 2, 3], ["line"] * 3, LINES + 1, start=5)}
"""
TEXTS = {
    "a.su2": (SU2, ({"hot wall": LEFT, "cold": RIGHT}, {}, {})),
    "a.msh": (FREEFEM, NUMBERED),
    "a.inp": (UCD, NUMBERED),
}


@pytest.mark.parametrize("name", TEXTS)
def test_small_text_formats(name, read):
    text, expected = TEXTS[name]
    assert names(read(name, text)) == expected
    assert names(read(f"{name}.gz", "\ufeff" + text.replace("\n", "\r\n"))) == expected
    for length in range(20, len(text) - 2, 11):
        with pytest.raises(ValueError, match="Cannot read"):
            read(name, text[:length])


@pytest.mark.parametrize("start", [0, 1])
def test_triangle(start, read, tmp_path):
    files = {"a.1.node": f"6 2 1 1 # counts\n{numbered(XY, XY[:, 0] / 4, [1, 0, 2] * 2, start=start)}\n"}
    cells = f"4 3 1\n{numbered(TRIANGLES + start, [1.0, 1.0, 2.0, 2.0], start=start)}\n# The end\n"
    with pytest.warns(UserWarning, match="name no walls"):
        assert not read("a.1.ele", cells, files).boundaries
    edges = f"3 1\n{numbered(LINES + start, [1, 2, 3], start=start)}\n"
    for extra in {"a.1.poly": f"0 2 0 1\n{edges}0\n"}, {"a.1.poly": "", "a.1.edge": edges}:
        mesh = read("a.1.ele", cells, extra)
        assert names(mesh) == NUMBERED
        np.testing.assert_array_equal(mesh.point_data["attribute_1"], XY[:, 0] / 4)
    (tmp_path / "a.1.ele").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.1\.ele"):
        read_mesh(tmp_path / "a.1.node")


def test_tetgen_and_freefem_in_3d(read):
    cube = box(1, 1, 1)
    top = cube.boundaries["top"] + 1
    files = {"a.ele": f"6 4 0\n{numbered(cube.cells + 1)}", "a.face": f"2 1\n{numbered(top, [-4, -4])}"}
    parts = [np.c_[part, [-4] * len(part)] for part in (cube.points, cube.cells + 1, top)]
    for mesh in (
        read("a.node", f"8 3 0 0\n{numbered(cube.points)}", files),
        read("a.msh", "\n".join(["8 6 2", *map(rows, parts)])),
    ):
        np.testing.assert_array_equal(mesh.points[mesh.cells], cube.points[cube.cells])
        np.testing.assert_equal(dict(mesh.boundaries), {"-4": top - 1})


def entries(tag, keys, table, attributes=""):
    children = (
        " ".join(f'{k}="{v}"' for k, v in zip(keys.split(), row.split(), strict=True))
        for row in table.splitlines()
    )
    parent, child = tag.split("/")
    body = "".join(f"<{child} {text}/>" for text in children)
    return f'<{parent} size="{len(table.splitlines())}" {attributes}>{body}</{parent}>'


def dolfin(domains=""):
    vertices = entries("vertices/vertex", "index x y", numbered(XY, start=0))
    cells = entries("cells/triangle", "index v0 v1 v2", numbered(TRIANGLES, start=0))
    return f'<dolfin><mesh celltype="triangle" dim="2">{vertices}{cells}{domains}</mesh></dolfin>'


def function(dim, values, kind="uint"):
    body = entries(
        "mesh_function/entity", "index value", numbered(values, start=0), f'dim="{dim}" type="{kind}"'
    )
    return f"<dolfin>{body}</dolfin>"


# A facet is opposite the cell's vertex of the same place, once those are sorted.
COLLECTION = entries(
    "mesh_value_collection/value",
    "cell_index local_entity value",
    "1 2 1\n2 0 2\n0 0 3",
    'dim="1" type="uint"',
)


@pytest.mark.parametrize(
    "facets",
    [
        f"<dolfin><mesh_function>{COLLECTION}</mesh_function></dolfin>",
        function(1, [4, 1, 0, 4, 3, 0, 2, 4, 4]),  # Sorted by their vertices.
        function(1, [3, 0, 4, 4, 1, 2, 0, 4, 4]),  # As the cells meet them.
    ],
    ids=["collection", "sorted", "met"],
)
def test_dolfin_with_companions(facets, read):
    others = {"a_facet_region.xml.gz": facets, "a_physical_region.xml": function(2, [1, 1, 2, 2])}
    others |= {
        "a_k.xml": function(2, [0.5, 1, 2, 3], "double"),
        "a_fine.xml": dolfin(f"<domains>{COLLECTION}</domains>".replace('value="1"', 'value="8"')),
    }
    mesh = read("a.xml.gz", dolfin(), others | {"a_fine_subdomains.xml": function(2, [9] * 16)})
    walls, *rest = names(mesh)
    walls.pop("4", None)
    assert (walls, *rest) == NUMBERED and mesh.cell_data["k"].tolist() == [0.5, 1, 2, 3]


def test_dolfin_markers_inside_named_or_unfit(read, tmp_path):
    assert names(read("a.xml", dolfin(f"<domains>{COLLECTION}</domains>")))[0] == NUMBERED[0]
    mesh = read("a.xml", dolfin(), {"rock.xml": function(2, [1, 1, 2, 2])}, tags=tmp_path / "rock.xml")
    assert names(mesh)[1] == NUMBERED[1]
    with pytest.raises(ValueError, match="tags=this_file"):
        read_mesh(tmp_path / "rock.xml")
    with pytest.warns(UserWarning, match=r"without a_old\.xml: it has 2 values for 4"):
        read("a.xml", dolfin(), {"a_old.xml": function(2, [1, 2])})


def universal(groups_code):
    """As Salome writes it: nodes and elements have labels of their own, and a group may hold either."""
    nodes = "".join(f"{10 + i} 1 1 11\n{x:.3E} {y:.3E} 0.0D+00\n" for i, (x, y) in enumerate(XY))
    elements = "".join(f"{1 + i} 11 2 1 7 2\n0 1 1\n{rows([10 + ends])}\n" for i, ends in enumerate(LINES))
    elements += "".join(f"{11 + i} 41 2 1 7 3\n{rows([10 + t])}\n" for i, t in enumerate(TRIANGLES))
    groups = (
        "1 0 0 0 0 0 0 1\nhot wall\n8 1 0 0\n2 0 0 0 0 0 0 0\nempty\n"
        "3 0 0 0 0 0 0 2\nwalls\n8 1 0 0 8 2 0 0\n"
        "4 0 0 0 0 0 0 3\nsand\n8 11 0 0 8 12 0 0\n8 14 0 0\n5 0 0 0 0 0 0 2\nbase\n7 10 0 0 7 11 0 0\n"
    )
    sets = [(164, "1 SI\n"), (2411, nodes), (2412, elements), (groups_code, groups)]
    return "".join(f"    -1\n{code:6}\n{body}    -1\n" for code, body in sets)


@pytest.mark.parametrize("code", [2467, 2477])
def test_unv_groups(code, read):
    walls = {"hot wall": LEFT, "walls": [*LEFT, *RIGHT], "base": BOTTOM_LEFT}
    assert names(read("a.unv", universal(code))) == (walls, {"sand": [0, 1, 3]}, {})
    with pytest.raises(ValueError, match="truncated"):
        read("a.unv", universal(code)[:-30])


@pytest.mark.parametrize("binary", [False, True])
def test_what_meshio_writes_for_the_suffix_msh(binary, tmp_path):
    meshio.Mesh(XY, {"triangle": TRIANGLES}).write(path := tmp_path / "a.msh", "ansys", binary=binary)
    assert names(read_mesh(path)) == ({}, {}, {})
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        read_mesh(path)


def test_flac3d_groups_across_blocks(read):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, -2, 0]])
    grid = "".join(f"G {line}\n" for line in numbered(points).splitlines())
    zones = 'Z P5 7 1 2 3 4 5\nZ T4 3 1 6 2 4\nZGROUP "soft rock" SLOT 1\n3\n'
    mesh = read("a.f3grid", f'{grid}{zones}* FACES\nF T3 1 1 6 2\nFGROUP "base" SLOT 1\n1\n')
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"soft rock": [2]}
    assert mesh.boundaries["base"].tolist() == [[0, 1, 5]]


def test_xdmf_series_and_slabs(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(
            {"x": np.stack([POINTS + 9, POINTS]), "cells": TRIANGLES, "k": [[1, 2, 3, 4], [5, 6, 7, 8]]}
        )
    mesh = read(
        "a.xdmf",
        """<Xdmf><Domain><Grid>
        <Geometry>
        <DataItem Dimensions="6 3" Format="HDF">a.h5:/x|1 0 0:1 1 1:1 6 3:2 6 3</DataItem></Geometry>
        <Topology Type="Triangle"><DataItem Dimensions="4 3" Format="HDF">a.h5:/cells</DataItem></Topology>
        </Grid><Grid CollectionType="Temporal"><Grid><Attribute Name="k" Center="Cell">
        <DataItem ItemType="HyperSlab" Dimensions="4"><DataItem Dimensions="3 2">1 0 1 1 1 4</DataItem>
        <DataItem Dimensions="2 4" Format="HDF">a.h5:/k</DataItem></DataItem>
        </Attribute></Grid></Grid></Domain></Xdmf>""",
    )
    assert names(mesh) == ({}, {}, {}) and mesh.cell_data["k"].tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "med", "avs", "vtu.gz"])
def test_arrays_survive_splitting_merging_and_export(suffix, tmp_path):
    loose = np.r_[[[9.0, 9, 0]], POINTS[[0, 1, 4, 3, 1, 2, 5, 4]]]
    blocks = [("quad", [[1, 2, 3, 4]]), ("triangle", [[5, 6, 7], [5, 7, 8]])]
    source = meshio.Mesh(loose, blocks, {"x": loose.copy()}, {"k": [[1e-12], [1e-14, 2e-14]]})
    source.write(path := tmp_path / f"a.{suffix.removesuffix('.gz')}", "avsucd" if suffix == "avs" else None)
    if suffix.endswith(".gz"):
        (tmp_path / f"a.{suffix}").write_bytes(gzip.compress(path.read_bytes()))
    mesh = read_mesh(tmp_path / f"a.{suffix}", merge_points=True)
    for copy in mesh, Mesh.from_meshio(mesh.mark(all=lambda x: True).to_meshio()), mesh.refine():
        x, y = copy.centroids.T
        np.testing.assert_allclose(
            copy.cell_data["k"], np.where(x < 1, 1e-12, np.where(y < x - 1, 1e-14, 2e-14))
        )
        np.testing.assert_allclose(copy.point_data["x"][:, :2], copy.points)


def test_arrays_that_number_the_cells_are_no_regions():
    grid = rectangle(4, 4)
    data = {"order": [np.arange(32)[::-1]], "id": [np.arange(32) // 16], "bulk_ids": [np.arange(32) // 2]}
    mesh = Mesh.from_meshio(meshio.Mesh(grid.points, {"triangle": grid.cells}, cell_data=data))
    assert list(mesh.regions) == ["0", "1"] and list(mesh.cell_data) == list(data)
