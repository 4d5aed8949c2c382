"""Gmsh's MSH format, as text or binary. Versions other than 2 and 4.1 are converted by Gmsh first."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path

import numpy as np

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes import freefem, via_gmsh, via_meshio, via_vtk
from jaxdd.io.meshes.parsing import decode_name, numbers, read_bytes, runs, table
from jaxdd.io.meshes.raw import SHAPES, Block, Labels, RawMesh, damaged, group_by_tag, look_up, optional
from jaxdd.mesh.errors import MeshError

# Shape → Gmsh's element type → its number of nodes.
_TYPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30},
}

# Dimension → physical tag → its names.
Names = dict[int, dict[int, list[str]]]
# A geometrical entity's dimension and tag → its physical tags and its partitions.
Entities = dict[tuple[int, int], tuple[list[int], list[int]]]


@dataclass
class _File:
    """One file's mesh, with the labels by which its arrays refer to it."""

    raw: RawMesh
    position: Labels
    element_labels: list[np.ndarray] = field(default_factory=list)
    partitions: set[int] = field(default_factory=set)
    n_partitions: int | None = None


def read(path: Path) -> RawMesh:
    data = read_bytes(path)
    if re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]", data):
        return freefem.parse(data)
    if re.match(rb"\s*\(", data):
        return via_vtk.read_fluent(path)
    file = _parse(data, path)
    if len(file.partitions) == 1 and file.n_partitions != 1:
        for other in _other_partitions(path, file):
            file.raw.extend(_parse(read_bytes(other), other).raw)
    return file.raw


def read_converted(path: Path, suffix: str) -> RawMesh:
    """Read one of the other formats that Gmsh knows."""
    return _parse(via_gmsh.to_msh(read_bytes(path), suffix), path).raw


def _parse(data: bytes, path: Path) -> _File:
    def converted(what: str) -> _File:
        start = max(data.find(b"$MeshFormat"), 0)
        return _parse(via_gmsh.to_msh(data[start:].lstrip(), ".msh", f"{what}, and "), path)

    if re.match(rb"\s*\$NO[DE]\s", data):
        return converted("Its MSH version is 1")
    if b"$MeshFormat" not in data:
        raise MeshError(
            "It begins as none of the formats with this suffix do: Gmsh's, FreeFEM's or Fluent's."
        )
    listed = list(_sections(data))
    sections = dict(listed)
    if "ParametricNodes" in sections:
        return converted("It has parametric nodes")
    for required in ("Nodes", "Elements"):
        if required not in sections:
            raise MeshError(
                f"It has no ${required} section. Either it is truncated, or it was saved before meshing: "
                "run `gmsh -2` or `gmsh -3` on the script."
            )
    version, binary, word_size, *rest = sections["MeshFormat"].split(maxsplit=3)
    if binary == b"1" and not b"".join(rest).startswith(b"\1\0\0\0"):
        return converted("It is binary and not little-endian")
    size = int(word_size) if binary == b"1" else None
    names = _physical_names(sections.get("PhysicalNames", b""))
    if version.startswith(b"2"):
        file = _read_version_2(sections, names, binary=size is not None)
    elif version == b"4.1":
        file = _read_version_4(sections, names, size)
    else:
        return converted(f"Its MSH version is {version.decode()}")
    if b'"skfem:' in sections.get("ElementData", b""):
        return _File(via_meshio.read(path, "gmsh"), file.position)
    for section, body in listed:
        if section in ("NodeData", "ElementData"):
            with optional(f"one of its ${section} sections"):
                _add_array(file, section, body, binary=size is not None)
    return file


def _other_partitions(path: Path, file: _File) -> list[Path]:
    """Gmsh can save each partition to a file of its own: `name_1.msh`, `name_2.msh` and so on."""
    (own,), others = file.partitions, []
    if match := re.fullmatch(rf"(.*_){own}(\.\D.*)", path.name):
        pattern = rf"{re.escape(match[1])}([1-9]\d*){re.escape(match[2])}"
        found = {int(m[1]): p for p in path.parent.iterdir() if (m := re.fullmatch(pattern, p.name))}
        others = [p for n, p in sorted(found.items()) if n != own and n <= (file.n_partitions or n)]
    # Version 2 does not say how many there are.
    if len(others) + 1 < (file.n_partitions or max(own, 2 if match else 1)):
        warn(
            f"The file is one of a larger mesh's partitions, of which only {len(others) + 1} could be found. "
            "Keep all their files together, under the names that Gmsh gave them."
        )
    return others


def _add_array(file: _File, section: str, body: bytes, *, binary: bool) -> None:
    """Read a $NodeData or $ElementData section: lists of strings, reals and integers, and then the values."""
    stream = BytesIO(body)
    strings, _, integers = ([stream.readline() for _ in range(int(stream.readline()))] for _ in range(3))
    name, width, count = decode_name(strings[0].strip().strip(b'"')), int(integers[1]), int(integers[2])
    if binary:
        rows = np.frombuffer(stream.read(), [("label", "<i4"), ("values", "<f8", (width,))], count)
        labels, values = rows["label"], rows["values"]
    else:
        labels, values = np.split(table(numbers(stream.read()), count, 1 + width, name), [1], axis=1)
    labels, values = labels.ravel().astype(int), values[:, 0] if width == 1 else values
    if section == "NodeData":
        return file.raw.add_point_data({name: values}, file.position(labels))
    ends = np.cumsum([len(part) for part in file.element_labels])
    spread = np.full((ends[-1], *values.shape[1:]), np.nan)
    spread[Labels(np.concatenate(file.element_labels), "element")(labels)] = values
    for block, part in zip(file.raw.blocks, np.split(spread, ends[:-1]), strict=True):
        earlier = block.data.get(name, part)  # An earlier time or another partition.
        block.data[name] = np.where(np.isnan(earlier), part, earlier)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    opening, position = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n|\Z)"), 0
    while match := opening.search(data, position):
        closing = b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise damaged(f"its ${match[1].decode()} section has no end")
        yield match[1].decode(), data[match.end() : end]
        position = end + len(closing)


def _physical_names(section: bytes) -> Names:
    names: Names = {dim: {0: []} for dim in range(4)}
    for line in filter(bytes.strip, section.strip().splitlines()[1:]):
        dim, tag, name = line.split(maxsplit=2)
        names[int(dim)][int(tag)] = [decode_name(name.strip().strip(b'"')) or tag.decode()]
    return names


def _element_type(code: int) -> tuple[str, int]:
    refusal = f"It has elements of Gmsh's type {code}. Mesh again with Mesh.ElementOrder = 1."
    shape = look_up(code, _TYPES, refusal)
    return shape, _TYPES[shape][code]


def _read_version_2(sections: dict[str, bytes], names: Names, *, binary: bool) -> _File:
    def counted(section: str) -> tuple[int, bytes]:
        count, body = re.split(rb"\r\n|\r|\n", sections[section].lstrip(), maxsplit=1)
        return int(count), body

    count, body = counted("Nodes")
    if binary:
        nodes = _Stream(body, "Nodes", 8).take([("label", "<i4"), ("x", "<f8", 3)], count)
        labels, points = nodes["label"], nodes["x"]
    else:
        nodes = table(numbers(body), count, 4, "$Nodes")
        labels, points = nodes[:, 0], nodes[:, 1:]
    file = _File(RawMesh(points), Labels(labels, "node"))
    count, body = counted("Elements")
    records = list(_version_2_elements(body, binary=binary))
    if (found := sum(len(rows) for _, _, rows in records)) != count:
        raise damaged(f"it announces {count} elements, but has {found}")
    for shape, n_tags, rows in records:
        # Gmsh gives the tag 0 to what is in no group. Programs that know no names use it as any other.
        if n_tags and rows[:, 1].any() and "PhysicalNames" not in sections:
            names[SHAPES[shape][0]].pop(0, None)
    for shape, n_tags, rows in records:
        groups = group_by_tag(np.abs(rows[:, 1]), names[SHAPES[shape][0]]) if n_tags else {}
        file.raw.blocks.append(Block(shape, file.position(rows[:, 1 + n_tags :]), groups))
        file.element_labels.append(rows[:, 0])
    dim = file.raw.dim
    for shape, n_tags, rows in records:
        if n_tags > 3 and SHAPES[shape][0] == dim:  # The third tag counts partitions, and the owner is next.
            file.partitions.update(np.unique(rows[:, 4]).tolist())
    return file


def _version_2_elements(body: bytes, *, binary: bool) -> Iterator[tuple[str, int, np.ndarray]]:
    """For each run of like elements: their shape, their number of tags, and rows of label, tags and nodes."""
    if binary:  # A record has a type, an element count and a tag count, and then that many elements.
        values = np.frombuffer(body, "<i4", len(body) // 4)
        for rows in runs(values, slice(3), lambda code, m, n: 3 + m * (1 + n + _element_type(code)[1])):
            (shape, n_nodes), n_tags = _element_type(rows[0, 0]), rows[0, 2]
            yield shape, n_tags, rows[:, 3:].reshape(-1, 1 + n_tags + n_nodes)
    else:  # A record has a label, a type and a tag count, and then one element's tags and nodes.
        for rows in runs(numbers(body, int), slice(1, 3), lambda code, n: 3 + n + _element_type(code)[1]):
            yield _element_type(rows[0, 1])[0], rows[0, 2], np.delete(rows, [1, 2], axis=1)


class _Stream:
    """Reads one section's numbers in turn. `size` is the bytes in a size_t, or None if the file is text."""

    def __init__(self, body: bytes, name: str, size: int | None) -> None:
        self._name, self._size, self._position = name, size, 0
        dtype = int if name == "Elements" else float
        self._data = np.frombuffer(body, np.uint8) if size else numbers(body, dtype)

    def take(self, dtype: str | list, count: int) -> np.ndarray:
        start = self._position
        self._position += int(count) * (np.dtype(dtype).itemsize if self._size else 1)
        if not start <= self._position <= len(self._data):
            raise damaged(f"its ${self._name} section is shorter than it announces")
        values = self._data[start : self._position]
        return values.view(dtype) if self._size else values

    def ints(self, count: int) -> list[int]:
        return [int(value) for value in self.take("<i4", count)]

    def sizes(self, count: int) -> np.ndarray:
        return self.take(f"<i{self._size}", count).astype(np.int64)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def finish(self) -> None:
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self._size else len(rest):
            raise damaged(f"its ${self._name} section is longer than it announces")


def _read_version_4(sections: dict[str, bytes], names: Names, size: int | None) -> _File:
    entities: Entities = {}
    n_partitions = None
    if "Entities" in sections:
        entities.update(_entities(_Stream(sections["Entities"], "Entities", size), partitioned=False))
    if "PartitionedEntities" in sections:
        stream = _Stream(sections["PartitionedEntities"], "PartitionedEntities", size)
        n_partitions = stream.size()
        stream.ints(2 * stream.size())
        entities.update(_entities(stream, partitioned=True))

    stream, labels, points = _Stream(sections["Nodes"], "Nodes", size), [np.empty(0)], [np.empty((0, 3))]
    for _ in range(stream.sizes(4)[0]):
        (dim, _, parametric), count = stream.ints(3), stream.size()
        width = 3 + dim * parametric
        labels.append(stream.sizes(count))
        points.append(stream.take("<f8", count * width).reshape(count, width)[:, :3])
    stream.finish()
    position = Labels(np.concatenate(labels), "node")
    file = _File(RawMesh(np.concatenate(points)), position, n_partitions=n_partitions)

    stream, owners = _Stream(sections["Elements"], "Elements", size), list[tuple[int, list[int]]]()
    for _ in range(stream.sizes(4)[0]):
        (dim, entity, code), count = stream.ints(3), stream.size()
        shape, n_nodes = _element_type(code)
        rows = stream.sizes(count * (1 + n_nodes)).reshape(count, 1 + n_nodes)
        tags, partitions = entities.get((dim, entity), ([], []))
        groups = {name: np.arange(count) for tag in tags for name in names[dim].get(tag, [str(tag)])}
        file.raw.blocks.append(Block(shape, file.position(rows[:, 1:]), groups))
        file.element_labels.append(rows[:, 0])
        owners.append((dim, partitions))
    stream.finish()
    top = file.raw.dim
    file.partitions = {number for dim, partitions in owners if dim == top for number in partitions}
    return file


def _entities(stream: _Stream, *, partitioned: bool) -> Entities:
    entities = {}
    for dim, count in enumerate(stream.sizes(4)):
        for _ in range(count):
            (tag,), parent_dim, partitions = stream.ints(1), dim, []
            if partitioned:
                parent_dim, _ = stream.ints(2)
                partitions = stream.ints(stream.size())
            stream.take("<f8", 6 if dim else 3)
            physical = stream.ints(stream.size())
            if dim:
                stream.ints(stream.size())
            # A cut between partitions inherits the tags of what it cuts. A sign gives only an orientation.
            entities[dim, tag] = [abs(number) for number in physical if parent_dim == dim], partitions
    return entities
