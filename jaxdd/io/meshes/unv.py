"""The universal format of I-DEAS and Salome. Gmsh reads it too, but loses or confuses its groups."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxdd.io.meshes.parsing import decode_name, numbers, read_text, runs
from jaxdd.io.meshes.raw import Block, Labels, RawMesh, damaged, look_up, shape_of
from jaxdd.mesh.errors import MeshError

_NODES, _ELEMENTS = 2411, 2412
# A data set of groups → the numbers that describe each member. They begin with its kind and its label.
_GROUPS = {2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}
_NODE, _ELEMENT = 7, 8
# Dimension → the element types.
_TYPES = {1: range(11, 33), 2: range(41, 97), 3: [*range(101, 119), 312]}
# Dimension and number of nodes → the corners, which alternate with middle nodes in a quadratic element.
_CORNERS = {
    (1, 3): [0, 2],
    (2, 6): [0, 2, 4],
    (2, 8): [0, 2, 4, 6],
    (3, 10): [0, 2, 4, 9],
    (3, 13): [0, 2, 4, 6, 12],
    (3, 15): [0, 2, 4, 9, 11, 13],
    (3, 20): [0, 2, 4, 6, 12, 14, 16, 18],
}


def read(path: Path) -> RawMesh:
    before, *pieces = re.split(rb"(?m)^[ \t]*-1[ \t]*$", read_text(path))
    if before.strip() or len(pieces) % 2 or pieces[-1].strip():
        raise damaged("its data sets do not all begin and end with -1")
    sets = [
        (int(number), body) for number, _, body in (text.strip().partition(b"\n") for text in pieces[::2])
    ]

    def values(wanted: int, dtype: type) -> np.ndarray:
        if not (bodies := [body for number, body in sets if number == wanted]):
            raise MeshError(f"It has no data set {wanted}, in which this format keeps its mesh.")
        return numbers(b"\n".join(bodies).replace(b"D", b"E"), dtype)

    nodes = values(_NODES, float).reshape(-1, 7)
    position, raw = Labels(nodes[:, 0], "node"), RawMesh(nodes[:, 4:])
    groups = [group for number, body in sets if number in _GROUPS for group in _groups(body, _GROUPS[number])]
    # A record has a label, a type, three properties and a count. A line's has three more before its nodes.
    for rows in runs(values(_ELEMENTS, int), slice(1, 6), lambda t, *rest: 6 + 3 * (_dim(t) == 1) + rest[-1]):
        dim, count = _dim(rows[0, 1]), rows[0, 5]
        if (dim, count) not in _CORNERS and count > 2**dim:
            raise MeshError(f"It has {dim}D elements with {count} nodes. Export first-order elements.")
        corners = _CORNERS.get((dim, count), [])
        order = [*corners, *(node for node in range(count) if node not in corners)]
        block = Block(shape_of(dim, count), position(rows[:, -count:][:, order]))
        block.groups = {name: np.flatnonzero(np.isin(rows[:, 0], m[_ELEMENT])) for name, m in groups}
        block.data = {} if groups else {"property": rows[:, 2]}
        raw.blocks.append(block)
    raw.node_sets = {name: position(members[_NODE]) for name, members in groups if len(members[_NODE])}
    return raw


def _dim(code: int) -> int:
    return look_up(code, _TYPES, f"It has elements of type {code}. Export only edges, faces and volumes.")


def _groups(body: bytes, width: int) -> Iterator[tuple[str, dict[int, np.ndarray]]]:
    """Each group's name and members. It has a line ending in its size, its name, and lines of 8 numbers."""
    rows, start = body.splitlines(), 0
    while start < len(rows):
        number, *_, count = numbers(rows[start], int)
        stop = start + 2 - (-count * width // 8)
        members = numbers(b" ".join(rows[start + 2 : stop]), int).reshape(count, width)
        name = decode_name(rows[start + 1]) or str(number)
        yield name, {kind: members[members[:, 0] == kind, 1] for kind in (_NODE, _ELEMENT)}
        start = stop
