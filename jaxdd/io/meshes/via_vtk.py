"""VTK's formats. meshio reads the plain ones, which therefore need no extra, and VTK itself all others."""

import pickle
import re
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes import isolated, via_meshio
from jaxdd.io.meshes.parsing import plain_file, require_file_memory
from jaxdd.io.meshes.raw import Block, RawMesh, damaged, unreadable
from jaxdd.mesh.errors import MeshError

_XML = {
    "u": "UnstructuredGrid",
    "p": "PolyData",
    "s": "StructuredGrid",
    "r": "RectilinearGrid",
    "i": "ImageData",
}
XML_KINDS = {f".{p.lower()}vt{letter}": p + kind for p in ("", "P") for letter, kind in _XML.items()}
READERS = {
    **{suffix: f"vtkIOXML.vtkXML{kind}Reader" for suffix, kind in XML_KINDS.items()},
    ".vtm": "vtkIOXML.vtkXMLMultiBlockDataReader",
    ".vtk": "vtkIOLegacy.vtkGenericDataObjectReader",
    ".vtkhdf": "vtkIOHDF.vtkHDFReader",
    ".case": "vtkIOEnSight.vtkGenericEnSightReader",
    ".cas": "vtkIOGeometry.vtkFLUENTReader",
    ".tec": "vtkIOGeometry.vtkTecplotReader",
    ".ply": "vtkIOPLY.vtkPLYReader",
}
# Shape → VTK's cell types, of every order.
_TYPES = {
    "vertex": [0, 1, 2],
    "line": [3, 4, 21, 35, 68, 75],
    "triangle": [5, 6, 22, 34, 69, 76],
    "polygon": [7],
    "quad": [8, 9, 23, 28, 30, 70, 77],
    "tetra": [10, 24, 71, 78],
    "hexahedron": [11, 12, 25, 29, 33, 72, 79],
    "wedge": [13, 26, 31, 32, 73, 80],
    "pyramid": [14, 27, 37, 74, 81],
    "polyhedron": [15, 16, 41, 42],
}
_SHAPE_OF = {code: shape for shape, codes in _TYPES.items() for code in codes}
# Pixels and voxels list their corners row by row.
_CORNERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# A polyline or a strip is a chain of elements with so many corners.
_CHAINS = {4: 2, 6: 3}
# The bits of vtkGhostType that mark a cell as another piece's, as refined, or as blanked.
_GHOST = 1 | 8 | 32


def read(path: Path, suffix: str) -> RawMesh:
    require_file_memory(path.stat().st_size)
    with plain_file(path) as plain:
        if suffix == ".vtu":
            data = plain.read_bytes().replace(b"\0", b"")
            if b"</VTKFile>" not in data[-1000:]:
                raise damaged("it lacks the closing tag </VTKFile>")
            if len(re.findall(rb"<Piece\b", data)) > 1:  # meshio keeps only the last.
                return with_vtk(plain, suffix)
        if suffix in (".vtu", ".vtk"):
            try:
                return via_meshio.read(plain, suffix[1:])
            except ValueError as error:
                if find_spec("vtk") is None:
                    raise MeshError(
                        f"{error} VTK reads more kinds: try again after `pip install vtk`."
                    ) from error
        return with_vtk(plain, suffix)


def read_fluent(path: Path) -> RawMesh:
    """Read a Fluent `.msh` file: with meshio if meshio wrote it, and otherwise with VTK."""
    with plain_file(path) as plain:
        data = plain.read_bytes().strip()
        if not data.endswith(b")"):  # meshio would look for the bracket for ever.
            raise damaged("it begins as Fluent's meshes do, but its last section has no end")
        try:
            return via_meshio.read(plain, "ansys") if b'"meshio' in data[:20] else with_vtk(plain, ".cas")
        except ValueError as error:
            raise MeshError(f"It is in Fluent's format. {error}") from error


def with_vtk(path: Path, suffix: str) -> RawMesh:
    """All pieces and blocks as one mesh. A block's name is a group."""
    with TemporaryDirectory() as folder:
        target = Path(folder, "pieces")
        succeeded, said = isolated.run("vtk", READERS[suffix], path.absolute(), target)
        pieces = pickle.loads(target.read_bytes()) if succeeded else []
    if not pieces:
        raise unreadable("VTK", said or "it finds no cells")
    if said:
        warn(f"VTK, reading {path.name}: {said}")
    raw = RawMesh(np.empty((0, 3)))
    for piece in pieces:
        raw.extend(_to_raw(piece))
    return raw


def _to_raw(piece: dict) -> RawMesh:
    raw = RawMesh(piece["points"])
    raw.add_point_data(piece["point_data"])
    for shape, rows, nodes in _elements(piece):
        groups = {piece["name"]: np.arange(len(rows))} if piece["name"] else {}
        data = {name: values[rows] for name, values in piece["cell_data"].items()}
        raw.blocks.append(Block(shape, nodes, groups, data))
    return raw


def _elements(piece: dict) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each block its shape, the cell of each of its elements, and their nodes."""
    types, (offsets, nodes) = piece["types"], piece["cells"]
    if strange := set(types.tolist()) - set(_SHAPE_OF):
        raise MeshError(f"It has cells of VTK's type {min(strange)}. Mesh with triangles or tetrahedra.")
    own = piece["cell_data"].get("vtkGhostType", np.zeros(len(types), int)) & _GHOST == 0
    polyhedral = np.isin(types, _TYPES["polyhedron"])
    sizes = np.where(polyhedral, 0, np.diff(offsets))
    changes = np.flatnonzero((np.diff(types) != 0) | (np.diff(sizes) != 0)) + 1
    for start, stop in pairwise([0, *changes, len(types)]):
        if polyhedral[start]:
            continue
        code, rows = types[start], start + np.flatnonzero(own[start:stop])
        listed = nodes[offsets[rows, None] + np.array(_CORNERS.get(code, range(sizes[start])), int)]
        if code in _CHAINS:
            links = sliding_window_view(listed, _CHAINS[code], axis=1)
            rows, listed = rows.repeat(links.shape[1]), links.reshape(-1, _CHAINS[code])
        yield _SHAPE_OF[code], rows, listed
    if (own & polyhedral).any():
        counts = np.diff(piece["polyhedra"][0])
        for count in np.unique(counts[own & polyhedral]):
            rows = np.flatnonzero(own & polyhedral & (counts == count))
            yield "polyhedron", rows, _padded(piece["faces"], _padded(piece["polyhedra"], rows))


def _padded(lists: list[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """The wanted rows of a ragged array (offsets, entries), each padded with its last entry."""
    offsets, entries = lists
    first, last = offsets[wanted][..., None], offsets[wanted + 1][..., None] - 1
    return entries[np.minimum(first + np.arange((last - first).max() + 1), last)]
