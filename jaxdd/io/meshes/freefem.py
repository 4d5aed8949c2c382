"""FreeFEM's own `.msh`: three counts, and then points, cells and facets, each with a label."""

import numpy as np

from jaxdd.io.meshes.parsing import numbers
from jaxdd.io.meshes.raw import Block, RawMesh, damaged, group_by_tag, shape_of


def parse(text: bytes) -> RawMesh:
    counts, values = np.split(numbers(text), [3])
    counts = counts.astype(int)
    for dim in (2, 3):
        widths = np.array([dim + 1, dim + 2, dim + 1])
        if counts @ widths == len(values):
            parts = np.split(values, np.cumsum(counts * widths)[:-1])
            points, cells, facets = (part.reshape(-1, n) for part, n in zip(parts, widths, strict=True))
            cells, facets = cells.astype(int), facets.astype(int)
            regions = group_by_tag(cells[:, -1]) if cells[:, -1].any() else {}
            blocks = [
                Block(shape_of(dim, dim + 1), cells[:, :-1] - 1, regions),
                Block(shape_of(dim - 1, dim), facets[:, :-1] - 1, group_by_tag(facets[:, -1])),
            ]
            return RawMesh(points[:, :dim], blocks)
    raise damaged("it begins as FreeFEM's meshes do, but does not have the lines that it announces")
