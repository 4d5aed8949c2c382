"""AVS's text format for unstructured cell data, which LaGriT also writes."""

import re
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from jaxdd.io.meshes.parsing import columns, decode_name, lines, numbers, read_text
from jaxdd.io.meshes.raw import Block, Labels, RawMesh, damaged

# Keyword → shape, and the order of its corners.
_TYPES = {
    b"pt": ("vertex", [0]),
    b"line": ("line", [0, 1]),
    b"tri": ("triangle", [0, 1, 2]),
    b"quad": ("quad", [0, 1, 2, 3]),
    b"tet": ("tetra", [0, 1, 3, 2]),
    b"pyr": ("pyramid", [1, 2, 3, 4, 0]),
    b"prism": ("wedge", [3, 4, 5, 0, 1, 2]),
    b"hex": ("hexahedron", [4, 5, 6, 7, 0, 1, 2, 3]),
}


def read(path: Path) -> RawMesh:
    rest = iter(lines(re.sub(rb"(?m)^[ \t]*#.*", b"", read_text(path))))
    n_nodes, n_cells, has_point_data, has_cell_data, _ = numbers(_take(rest, 1)[0], int)
    nodes = columns(_take(rest, n_nodes), 4, float)
    position, raw, labels = Labels(nodes[:, 0], "node"), RawMesh(nodes[:, 1:]), [np.empty(0, int)]
    for keyword, run in groupby(_take(rest, n_cells), lambda row: row.split()[2]):
        shape, order = _TYPES[keyword.lower()]
        rows = columns([row.replace(keyword, b"") for row in run], 2 + len(order), int)
        raw.blocks.append(Block(shape, position(rows[:, 2:][:, order]), data={"avsucd:material": rows[:, 1]}))
        labels.append(rows[:, 0])
    if has_point_data:
        raw.add_point_data(_arrays(rest, position, n_nodes))
    if has_cell_data:
        ends = np.cumsum([len(block.nodes) for block in raw.blocks])
        for name, values in _arrays(rest, Labels(np.concatenate(labels), "element"), n_cells).items():
            for block, part in zip(raw.blocks, np.split(values, ends[:-1]), strict=True):
                block.data[name] = part
    return raw


def _take(rest: Iterator[bytes], count: int) -> list[bytes]:
    if len(taken := list(islice(rest, count))) < count:
        raise damaged("it has fewer lines than it announces")
    return taken


def _arrays(rest: Iterator[bytes], position: Labels, count: int) -> dict[str, np.ndarray]:
    """Read a data section: the arrays' widths, a line with each one's name and unit, and labelled rows."""
    widths = numbers(_take(rest, 1)[0], int)[1:]
    names = [decode_name(line.partition(b",")[0]) for line in _take(rest, len(widths))]
    rows = columns(_take(rest, count), 1 + widths.sum(), float)
    parts = np.split(rows[np.argsort(position(rows[:, 0].astype(int))), 1:], np.cumsum(widths)[:-1], axis=1)
    return {name: part[:, 0] if part.shape[1] == 1 else part for name, part in zip(names, parts, strict=True)}
