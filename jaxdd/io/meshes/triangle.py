"""The files of Triangle and TetGen: `.node` and `.ele`, and `.edge`, `.poly` or `.face` for the markers."""

import re
from pathlib import Path

import numpy as np

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes.parsing import columns, lines, numbers, read_text
from jaxdd.io.meshes.raw import Block, Labels, RawMesh, damaged, shape_of


def read(path: Path) -> RawMesh:
    for needed in (path.with_suffix(".node"), path.with_suffix(".ele")):
        if not needed.is_file():
            raise FileNotFoundError(
                f"The mesh needs both a .node and an .ele file, but there is no {needed}."
            )
    (_, dim, n_attributes, marked, *_), nodes = _table(_lines(path.with_suffix(".node")), ".node")
    position, raw = Labels(nodes[:, 0], "node"), RawMesh(nodes[:, 1 : 1 + dim])
    raw.add_point_data(_attributes(nodes[:, 1 + dim :][:, :n_attributes]))
    (_, n_nodes, *_), cells = _table(_lines(path.with_suffix(".ele")), ".ele")
    corners, data = position(cells[:, 1 : 1 + n_nodes].astype(int)), _attributes(cells[:, 1 + n_nodes :])
    raw.blocks.append(Block(shape_of(dim, n_nodes), corners, data=data))
    if (facets := _marked_facets(path, dim)) is not None:
        # TetGen lists the middle nodes of a quadratic face before its marker.
        markers = facets[:, 7 if n_nodes == 10 and facets.shape[1] > 7 else 1 + dim]
        corners = position(facets[:, 1 : 1 + dim])
        raw.blocks.append(Block(shape_of(dim - 1, dim), corners, data={"marker": markers}))
    if marked:
        raw.add_point_data({"marker": (markers := nodes[:, 1 + dim + n_attributes].astype(int))})
        values = np.unique(markers[markers != 0])
        if facets is None and len(values) == 1:
            raw.node_sets[str(values[0])] = np.flatnonzero(markers)
        elif facets is None and len(values):
            warn(
                "The nodes' markers name no walls, since a corner has only one. Keep the .poly, .edge or "
                ".face file beside the mesh, or use mesh.mark."
            )
    return raw


def _marked_facets(path: Path, dim: int) -> np.ndarray | None:
    for suffix in (".edge", ".poly") if dim == 2 else (".face",):
        if path.with_suffix(suffix).is_file():
            rows = _lines(path.with_suffix(suffix))
            if suffix == ".poly" and int(rows.pop(0).split()[0]):
                continue  # One with points of its own is the mesher's input.
            (count, marked, *_), facets = _table(rows, suffix)
            if count and marked:
                return facets.astype(int)
    return None


def _lines(path: Path) -> list[bytes]:
    return lines(re.sub(rb"#.*", b"", read_text(path)).replace(b",", b" "))


def _table(rows: list[bytes], what: str) -> tuple[list[int], np.ndarray]:
    """A header, whose missing numbers are 0, and as many rows as it announces."""
    header = [*numbers(rows[0], int).tolist(), 0, 0]
    if len(body := rows[1 : 1 + header[0]]) != header[0]:
        raise damaged(f"its {what} file announces {header[0]} lines, but has {len(body)}")
    return header, columns(body, len(body[0].split()), float) if body else np.empty((0, 4))


def _attributes(table: np.ndarray) -> dict[str, np.ndarray]:
    """The columns by name. Whole ones become integers, since the numbers of regions are written as reals."""
    whole = (table == np.round(table)).all(axis=0) & (np.abs(table) < 2**31).all(axis=0)
    return {f"attribute_{i + 1}": x.astype(int) if whole[i] else x for i, x in enumerate(table.T)}
