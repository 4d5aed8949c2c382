"""XDMF as FEniCS and meshio write it: one grid for the mesh, and perhaps more for tags."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from jaxdd.io.meshes.parsing import numbers, read_xml, require_file_memory, runs
from jaxdd.io.meshes.raw import SHAPES, Block, RawMesh, damaged, look_up, optional, optional_package, per_row
from jaxdd.mesh.errors import MeshError

_SHAPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "polygon": "polygon",
    "edge": "line",
    "tri": "triangle",
    "quad": "quad",
    "tet": "tetra",
    "pyramid": "pyramid",
    "wedge": "wedge",
    "hex": "hexahedron",
}
# Shape → its codes in a mixed topology → their number of nodes.
_MIXED = {
    "vertex": {1: 1},
    "line": {2: 2, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quad": {5: 4, 35: 9, 37: 8},
    "tetra": {6: 4, 38: 10},
    "pyramid": {7: 5, 39: 13},
    "wedge": {8: 6, 40: 15, 41: 18},
    "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27},
}


def read(path: Path) -> RawMesh:
    document = _Document(path)
    grids = [document.grid(grid) for grid in _grids(document.root) if _has_topology(grid)]
    if not grids:
        raise MeshError("It has no grid with a topology. Write the mesh to it, as FEniCS's write_mesh does.")
    first, *others = sorted(grids, key=lambda grid: not len(grid.points))
    for grid in _grids(document.root):
        if not _has_topology(grid):  # A result on the first grid, and so no tags.
            document.add_attributes(first, grid, tags=False)
    for other in others:
        first.extend(other)
    return first


def _grids(parent: Element) -> Iterator[Element]:
    """All grids. Of a time series, only the first."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield child
        yield from _grids(child)


def _has_topology(grid: Element) -> bool:
    """Whether a grid has a topology of its own, listed or structured, and does not refer to another's."""
    return any(t.find("DataItem") is not None or _kind(t).endswith("mesh") for t in grid.findall("Topology"))


def _kind(topology: Element) -> str:
    return topology.get("TopologyType", topology.get("Type", "")).lower()


class _Document:
    def __init__(self, path: Path) -> None:
        self.root, self.folder = read_xml(path), path.parent

    def grid(self, grid: Element) -> RawMesh:
        """One grid with its arrays. A grid of tags refers to the mesh's points, and so has none."""
        items = [self.array(item) for item in grid.findall("Geometry/DataItem")]
        geometry = grid.find("Geometry")
        points = np.column_stack(items) if items else np.empty((0, 3))
        if geometry is not None and points.shape[1] == 1:
            points = points.reshape(-1, len(geometry.get("GeometryType", geometry.get("Type", "XYZ"))))
        raw = RawMesh(points, list(self.blocks(grid.findall("Topology")[0])))
        self.add_attributes(raw, grid, tags=True)
        return raw

    def add_attributes(self, raw: RawMesh, grid: Element, *, tags: bool) -> None:
        ends = np.cumsum([0, *(len(block.nodes) for block in raw.blocks)])
        for attribute in grid.findall("Attribute[DataItem]"):
            name, center = attribute.get("Name", ""), attribute.get("Center", "Node")
            item = attribute.findall("DataItem")[0]
            with nullcontext() if tags and center == "Cell" else optional(f"the array {name!r}"):
                if center == "Cell" and (values := per_row(self.array(item), ends[-1])) is not None:
                    for block, part in zip(raw.blocks, np.split(values, ends[1:-1]), strict=False):
                        block.data.setdefault(name, part if tags else part.astype(float))
                elif center == "Node" and (values := per_row(self.array(item), len(raw.points))) is not None:
                    raw.add_point_data({name: values})

    def blocks(self, topology: Element) -> Iterator[Block]:
        kind = _kind(topology)
        if kind.endswith("mesh"):
            raise MeshError(f"Its topology is a structured {kind}. Export triangles or tetrahedra.")
        values = self.array(topology.findall("DataItem")[0]).astype(np.int64)
        base = int(topology.get("BaseOffset", 0))
        if kind == "mixed":
            for rows in runs(values.ravel(), slice(0, 1), lambda code: sum(_mixed(code)[1:])):
                shape, skipped, _ = _mixed(rows[0, 0])
                yield Block(shape, rows[:, skipped:] - base)
            return
        found = [shape for prefix, shape in _SHAPES.items() if kind.startswith(prefix)]
        if not found:
            raise MeshError(f"Its topology is of type {kind!r}. Export triangles or tetrahedra.")
        if values.ndim == 1:
            n_nodes = kind.partition("_")[2] or topology.get("NodesPerElement") or SHAPES[found[0]][1]
            values = values.reshape(-1, int(n_nodes))
        yield Block(found[0], values - base)

    def array(self, item: Element) -> np.ndarray:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            target = (text if reference == "XML" else reference).removeprefix("/Xdmf/")
            return self.array(self.root.findall(target)[0])
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        number = item.get("NumberType", item.get("DataType", "Float"))
        storage = item.get("Format", "XML")
        if item.get("ItemType") == "HyperSlab":
            selection, whole = item.findall("DataItem")
            values = self.array(whole)[_slab(self.array(selection).astype(int).reshape(3, -1))].ravel()
        elif storage == "HDF":
            # A selection may follow the path, as in "a.h5:/x|start:stride:count:size".
            location, _, part = text.partition("|")
            name, _, dataset = location.rpartition(":")
            slab = _slab([numbers(row.encode(), int) for row in part.split(":")[:3]]) if part else ()
            with optional_package("h5py").File(self._beside(name), "r") as file:
                require_file_memory(0 if part else file[dataset].nbytes)
                values = file[dataset][slab].ravel() if part else file[dataset][()]
        elif storage == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            size = 1 if "Char" in number else item.get("Precision", "4")
            dtype = f"{order}{'f' if number == 'Float' else 'i'}{size}"
            values = np.fromfile(self._beside(text), dtype, np.prod(shape), offset=int(item.get("Seek", 0)))
        else:
            values = numbers(text.encode(), float if number == "Float" else int)
        if -1 not in shape and values.size != np.prod(shape):
            raise damaged(f"an array of shape {tuple(shape)} has {values.size} numbers")
        return values if values.ndim > 1 else values.reshape(shape)

    def _beside(self, name: str) -> Path:
        for path in (self.folder / name, self.folder / Path(name).name):
            if path.is_file():
                return path
        raise FileNotFoundError(
            f"The XDMF file keeps its data in {name}. Copy that file to {self.folder} too."
        )


def _slab(rows: Iterable[np.ndarray]) -> tuple[slice, ...]:
    """The slices of a hyperslab, from its starts, strides and counts along each axis."""
    return tuple(slice(start, start + step * n, step) for start, step, n in zip(*rows, strict=True))


def _mixed(code: int) -> tuple[str, int, int]:
    """An element's shape, the length of its header, and its number of nodes. Types 1 and 2 add a count."""
    shape = look_up(code, _MIXED, f"It has elements of XDMF's type {code}. Export triangles or tetrahedra.")
    return shape, 2 if code in (1, 2) else 1, _MIXED[shape][code]
