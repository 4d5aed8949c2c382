"""SU2's text format, with its markers."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from jaxdd.io.meshes.parsing import columns, decode_name, lines, read_text
from jaxdd.io.meshes.raw import SHAPES, Block, RawMesh, damaged
from jaxdd.mesh.errors import MeshError

_TYPES = {1: "vertex", 3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 13: "wedge"}
_TYPES[14] = "pyramid"


def read(path: Path) -> RawMesh:
    words = re.split(rb"(?m)^[ \t]*([A-Z]\w*)[ \t]*=(.*)", re.sub(rb"%.*", b"", read_text(path)))
    keys = words[1::3]
    if keys.count(b"NDIME") > 1:
        raise MeshError("It holds several zones. Save each to a file of its own.")
    if missing := {b"NDIME", b"NELEM", b"NPOIN", b"NMARK"} - set(keys):
        raise damaged(f"it lacks the keyword {min(missing).decode()}")
    values = dict(zip(keys, words[2::3], strict=True))
    if not int(values[b"NMARK"]) == keys.count(b"MARKER_TAG") == keys.count(b"MARKER_ELEMS"):
        raise damaged(f"it does not have the {int(values[b'NMARK'])} markers that it announces")
    raw, marker = RawMesh(np.empty((0, 3))), ""
    for key, value, body in zip(keys, words[2::3], words[3::3], strict=True):
        if key == b"MARKER_TAG":
            marker = decode_name(value)
        elif key in (b"NPOIN", b"NELEM", b"MARKER_ELEMS"):
            rows = [row for row in lines(body) if not row.lstrip().startswith(b"SEND_TO")]
            if len(rows) != (count := int(value.split()[0])):
                raise damaged(f"{key.decode()} announces {count} lines, but has {len(rows)}")
            if key == b"NPOIN":
                raw.points = columns(rows, int(values[b"NDIME"]), float)
            else:
                raw.blocks += _elements(rows, marker if key == b"MARKER_ELEMS" else None)
    return raw


def _elements(rows: list[bytes], marker: str | None) -> Iterator[Block]:
    """Each line has a type, its nodes, and perhaps the element's number."""
    for code, run in groupby(rows, lambda row: int(row.split(maxsplit=1)[0])):
        if code not in _TYPES:
            raise damaged(f"it has elements of type {code}, which SU2 does not")
        nodes = columns(list(run), 1 + SHAPES[_TYPES[code]][1], int)[:, 1:]
        yield Block(_TYPES[code], nodes, {} if marker is None else {marker: np.arange(len(nodes))})
