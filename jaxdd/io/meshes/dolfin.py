"""Legacy DOLFIN's XML, with the markers in it and in its companions, such as `mesh_subdomains.xml`."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from jaxdd.io.meshes.parsing import read_bytes, read_xml
from jaxdd.io.meshes.raw import Block, RawMesh, damaged, optional, shape_of
from jaxdd.mesh._arrays import unique_rows
from jaxdd.mesh.errors import MeshError
from jaxdd.mesh.topology import local_entities

_DIMENSIONS = {"triangle": 2, "tetrahedron": 3}
_NUMBERS = {"uint": np.uint64, "size_t": np.uint64, "int": np.int64}


def read(path: Path, tags: Iterable[Path] = ()) -> RawMesh:
    """The mesh and its markers. `tags` are further files of markers, which cannot be read by themselves."""
    root = read_xml(path)
    if (mesh := next(root.iter("mesh"), None)) is None:
        raise MeshError(
            "It holds no DOLFIN mesh. If it holds only markers, use read_mesh(mesh_file, tags=this_file)."
        )
    if (kind := mesh.attrib["celltype"]) not in _DIMENSIONS:
        raise MeshError(f"It has cells of type {kind!r}. Mesh with triangles or tetrahedra.")
    dim = _DIMENSIONS[kind]
    cells = _indexed(mesh.findall("cells")[0], [f"v{i}" for i in range(dim + 1)], int)
    points = _indexed(mesh.findall("vertices")[0], "xyz"[: int(mesh.attrib["dim"])], float)
    raw = RawMesh(points, [Block(shape_of(dim, dim + 1), cells)])
    for markers in mesh.findall("domains/mesh_value_collection"):
        _add_markers(raw, markers.get("name") or "domains", markers)
    stem, named = _stem(path), {other.resolve() for other in tags}
    for other in sorted(named | set(_companions(path.resolve().parent, stem))):
        with optional(other.name):
            elements = read_xml(other).iter()
            found = [e for e in elements if e.find("entity") is not None or e.find("value") is not None]
            if other in named and not found:
                raise MeshError("it holds no markers")
            for markers in found:
                _add_markers(raw, _stem(other).removeprefix(f"{stem}_"), markers)
    return raw


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)


def _companions(folder: Path, stem: str) -> list[Path]:
    """The files named `stem_*.xml`, except another mesh and its markers, such as `stem_fine*.xml`."""
    files = {_stem(p): p for p in folder.iterdir() if p.name.startswith(f"{stem}_") and _stem(p) != p.name}
    meshes = [name for name, path in files.items() if _holds_a_mesh(path)]
    return [path for name, path in files.items() if not any(f"{name}_".startswith(f"{m}_") for m in meshes)]


def _holds_a_mesh(path: Path) -> bool:
    with suppress(OSError, EOFError, ValueError):
        return b"<vertices" in read_bytes(path)
    return False


def _rows(parent: Element, keys: Iterable[str], dtype: type) -> np.ndarray:
    if len(parent) != int(parent.attrib["size"]):
        raise damaged(f"<{parent.tag}> announces {parent.attrib['size']} entries, but has {len(parent)}")
    words = [[child.attrib[key] for child in parent] for key in keys]
    truth = {"true": "1", "false": "0"}
    return np.array([[truth.get(word, word) for word in column] for column in words]).T.astype(dtype)


def _indexed(parent: Element, keys: Iterable[str], dtype: type) -> np.ndarray:
    return _rows(parent, keys, dtype)[np.argsort(_rows(parent, ["index"], int)[:, 0])]


def _add_markers(raw: RawMesh, name: str, markers: Element) -> None:
    """Add values that are given by cell and local entity, or else for all entities in DOLFIN's order."""
    cells, d = np.sort(raw.blocks[0].nodes, axis=1), int(markers.attrib["dim"])
    dim, dtype = cells.shape[1] - 1, _NUMBERS.get(markers.attrib["type"], float)
    if not len(markers):
        return
    if markers.tag == "mesh_value_collection":
        owners, local = _rows(markers, ["cell_index", "local_entity"], int).T
        entities = np.take_along_axis(cells[owners], local_entities(dim, d)[local], axis=1)
        values = _rows(markers, ["value"], dtype)[:, 0]
    else:
        values = _indexed(markers, ["value"], dtype)[:, 0]
        entities = cells if d == dim else _in_dolfin_order(cells, d, values)
        if len(entities) != len(values):
            raise MeshError(f"it has {len(values)} values for {len(entities)} entities of dimension {d}")
    if d:
        raw.blocks.append(Block(shape_of(d, d + 1), entities, data={name: values}))
    else:
        raw.add_point_data({name: values}, entities[:, 0])


def _in_dolfin_order(cells: np.ndarray, d: int, values: np.ndarray) -> np.ndarray:
    """The entities in DOLFIN's order, which the file does not state.

    Later versions sort them by their vertices, and earlier ones take them as the cells meet them. The right
    order is the one in which the values tell best which facets lie on the boundary.
    """
    entities, numbers = unique_rows(cells[:, local_entities(cells.shape[1] - 1, d)].reshape(-1, d + 1))
    if d != cells.shape[1] - 2 or len(values) != len(entities):
        return entities
    inner = np.bincount(numbers) == 2
    orders = np.arange(len(entities)), np.argsort(np.unique(numbers, return_index=True)[1])
    best = max(orders, key=lambda o: np.unique(values[inner[o]], return_counts=True)[1].max(initial=0))
    return entities[best]
