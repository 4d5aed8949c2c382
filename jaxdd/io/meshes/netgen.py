"""Netgen's text format."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxdd.io.meshes.parsing import decode_name, numbers, read_text, table
from jaxdd.io.meshes.raw import Block, RawMesh, damaged, group_by_tag, shape_of
from jaxdd.mesh.errors import MeshError


def read(path: Path) -> RawMesh:
    text, end, _ = re.sub(rb"\n[ \t]*#.*", b"", b"\n" + read_text(path)).partition(b"endmesh")
    if b"mesh3d" not in text:
        raise MeshError("It lacks the keyword mesh3d, so it is not a Netgen mesh. Save it with Mesh.Save.")
    if not end:
        raise damaged("it lacks the closing keyword endmesh")
    words = re.split(rb"\n[ \t]*([a-z]\w*)[ \t]*(?=\n)", text)
    sections = {keyword.decode(): body for keyword, body in zip(words[1::2], words[2::2], strict=True)}
    dim = int(sections["dimension"])

    def lines(keyword: str) -> list[bytes]:
        count, *rest = filter(bytes.strip, sections.get(keyword, b"0").splitlines())
        if len(rest) != int(count):
            raise damaged(f"{keyword} should have {int(count)} lines, but has {len(rest)}")
        return rest

    values = numbers(sections["points"])
    raw = RawMesh(table(values[1:], int(values[0]), 3, "points"))
    names = {dim: _names(lines("materials")), dim - 1: _names(lines("bcnames"))}
    for keyword in sections:
        if keyword == "volumeelements":
            raw.blocks += _elements(lines(keyword), 3, 0, 1, names.get(3))
        elif keyword.startswith("surfaceelements"):
            raw.blocks += _elements(lines(keyword), 2, 1, 4, names.get(2))
        elif keyword.startswith("edgesegments") and dim == 2 and (segments := lines(keyword)):
            if keyword == "edgesegmentsgi3":
                # The last column counts edge descriptors from 0, and boundary names count them from 1.
                rows = np.loadtxt(segments, dtype=int, usecols=(-1, 0, 1), ndmin=2) + np.array([1, 0, 0])
            else:
                rows = np.loadtxt(segments, dtype=int, usecols=(0, 2, 3), ndmin=2)
            raw.blocks.append(Block("line", rows[:, 1:] - 1, group_by_tag(rows[:, 0], names[1])))
    return raw


def _names(lines: list[bytes]) -> dict[int, list[str]]:
    entries = (line.split(maxsplit=1) for line in lines)
    return {int(entry[0]): [decode_name(entry[1])] for entry in entries if len(entry) == 2}


def _elements(
    lines: list[bytes], dim: int, tag_column: int, count_column: int, names: dict[int, list[str]] | None
) -> Iterator[Block]:
    """Each line has a tag, and a count followed by that many nodes."""
    if not lines:
        return
    tags, counts = np.loadtxt(lines, dtype=int, usecols=(tag_column, count_column), ndmin=2).T
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        shape, columns = shape_of(dim, count), range(count_column + 1, count_column + 1 + count)
        nodes = np.loadtxt([lines[row] for row in rows], dtype=int, usecols=columns, ndmin=2)
        yield Block(shape, nodes - 1, group_by_tag(tags[rows], names))
