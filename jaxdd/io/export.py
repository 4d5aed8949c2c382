"""Export to VTU, with no loss of accuracy.

Each cell becomes a VTK Lagrange cell with points of its own, so that jumps between cells survive. Its
degree is 2(k + 1), that of the pressure, which holds |u|²: every field is then represented exactly. The nodal
flow needs only degree 1. A derived field is interpolated with the degree 2(k + 1).
"""

import base64
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Int

from jaxdd._runtime.files import atomic_path
from jaxdd._runtime.processes import by_leader
from jaxdd.io.sampling import require_numbers, require_same_cells
from jaxdd.mesh import Mesh
from jaxdd.model.coefficients import Law
from jaxdd.model.scalars import PAIR
from jaxdd.results.field import Field
from jaxdd.results.outputs import degree_of
from jaxdd.results.solution import Solution, flow_fields

_LAGRANGE_CELL = {2: 69, 3: 71}
_EDGES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]}
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_BLOCK = 2**20
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@by_leader
def write(solution: Solution, path: str | os.PathLike[str], further: Mapping[str, Any] | None = None) -> None:
    """Write all fields and the `further` ones as point data, and each region as a mask `region:name`.

    Cells keep the order of `mesh.cells`. In 2D, points, vectors and tensors are padded with zeros to 3D.
    """
    _require_suffix(path)
    require_numbers(solution, "write")
    of_flow = flow_fields(solution.space)
    fields = {name: solution[name] for name in (*of_flow[:2], *PAIR, *of_flow[2:], *solution.space.names)}
    for name, given in (further or {}).items():
        if name in fields:
            raise ValueError(f"The file has a field named {name!r} already. Give this one another keyword.")
        if not isinstance(given, Field | Law) and not callable(given):
            raise TypeError(
                f"write takes further fields such as {name}=solution.field(f), not a {type(given).__name__}."
            )
        fields[name] = given if isinstance(given, Field) else solution.field(given, name)
        require_same_cells(solution, fields[name], "write")
    _write(solution.space.mesh, fields, solution.time, path, Scalars="temperature", Vectors="velocity")


@by_leader
def write_field(field: Field, path: str | os.PathLike[str]) -> None:
    """The same for one field, which does not know its time."""
    _require_suffix(path)
    require_numbers(field, "write")
    _write(field.space.mesh, {field.name: field}, None, path)


def _require_suffix(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(
            f"write makes a VTU file, so its name must end in .vtu, unlike {os.fspath(path)!r}. "
            "For a restart file use save, and for a picture plot().savefig."
        )


def _write(
    mesh: Mesh, fields: dict[str, Field], time: Any, path: str | os.PathLike[str], **roles: str
) -> None:
    degree = max(degree_of(field.key, field.space.tables) for field in fields.values())
    corners = mesh.points[mesh.cells]
    inverted = np.linalg.slogdet(corners[:, 1:] - corners[:, :1]).sign < 0
    corners[inverted, :2] = corners[inverted, 1::-1]
    weights = _lagrange_nodes(mesh.dim, degree) / degree
    points, count = (weights @ corners).reshape(-1, mesh.dim), len(mesh.cells)
    cells = np.arange(count).repeat(len(weights))

    root, grid = vtk_file("UnstructuredGrid")
    if time is not None:
        add_arrays(grid, "FieldData", {"TimeValue": np.array([time], float)})
    piece = ElementTree.SubElement(grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(count))
    add_arrays(piece, "Points", {"Points": in_3d(points)})
    layout: dict[str, np.ndarray] = {
        "connectivity": np.arange(len(points), dtype=np.int64),
        "offsets": len(weights) * np.arange(1, count + 1, dtype=np.int64),
        "types": np.full(count, _LAGRANGE_CELL[mesh.dim], np.uint8),
    }
    add_arrays(piece, "Cells", layout)
    arrays = {name: np.asarray(field.in_cells(cells, points)) for name, field in fields.items()}
    # What has other lengths is neither a vector nor a tensor, but a list of numbers.
    arrays = {name: in_3d(a) if set(a.shape[1:]) == {mesh.dim} else a for name, a in arrays.items()}
    add_arrays(piece, "PointData", arrays, **roles)
    masks = {
        f"region:{name}": np.bincount(members, minlength=count).astype(np.uint8)
        for name, members in mesh.regions.items()
    }
    add_arrays(piece, "CellData", masks)
    write_xml(root, path)


def vtk_file(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    """The root of a file for the arrays of `add_arrays`, and its data set."""
    root = ElementTree.Element(
        "VTKFile",
        type=kind,
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    return root, ElementTree.SubElement(root, kind)


def write_xml(root: ElementTree.Element, path: str | os.PathLike[str]) -> None:
    ElementTree.indent(root)
    with atomic_path(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


def _lagrange_nodes(dim: int, degree: int) -> Int[np.ndarray, "node dim+1"]:
    """Barycentric coordinates times the degree, in VTK's order: vertices, edges, faces, then the inside."""
    if degree <= 0:
        return np.zeros((int(degree == 0), dim + 1), int)
    unit, along = np.eye(dim + 1, dtype=int), np.arange(1, degree)[:, None]
    nodes = [degree * unit, *((degree - along) * unit[a] + along * unit[b] for a, b in _EDGES[dim])]
    if dim == 3:
        nodes += [(_lagrange_nodes(2, degree - 3) + 1) @ unit[list(face)] for face in _FACES]
    return np.concatenate([*nodes, _lagrange_nodes(dim, degree - dim - 1) + 1])


def in_3d(values: np.ndarray) -> np.ndarray:
    return np.pad(values, [(0, 0), *((0, 3 - size) for size in values.shape[1:])])


def add_arrays(parent: ElementTree.Element, tag: str, arrays: dict[str, np.ndarray], **roles: str) -> None:
    group = ElementTree.SubElement(parent, tag, roles)
    for name, values in arrays.items():
        attributes = {
            "type": _TYPES[values.dtype.name],
            "Name": _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], name),
            "NumberOfTuples": str(len(values)),
            "format": "binary",
        }
        if values.ndim > 1:
            attributes["NumberOfComponents"] = str(values[0].size)
        ElementTree.SubElement(group, "DataArray", attributes).text = _encoded(values)


def _encoded(values: np.ndarray) -> str:
    """VTK's compressed form: the sizes of the blocks, and then the blocks, each part in base 64."""
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(data[start : start + _BLOCK], 1) for start in range(0, len(data), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, (len(data) - 1) % _BLOCK + 1, *map(len, blocks)], "<u8")
    return (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
