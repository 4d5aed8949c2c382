"""A file's arrays: which of them tag groups, and how their parts become one array on the mesh."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxdd.io.meshes.raw import Block, Part, group_by_tag

Groups = dict[str, np.ndarray]

# An array with one of these prefixes is a mask for the group whose name follows.
_MASK = re.compile(r"(?:jaxdd|skfem:s):(.+)")
# Arrays that libraries keep for themselves.
_BOOKKEEPING = ("gmsh:geometrical", "gmsh:dim_tags", "vtkGhostType", "point_tags")
_NOT_TAGS = (*_BOOKKEEPING, "vtk", "GlobalElementId", "PedigreeElementId", "bulk_", "number_bulk_")
# An array with no repeated value is a numbering, if its name says so or it has _FEWEST_NUMBERED entries.
_NUMBERING = re.compile(
    r"(?i)(.*(cell|elem|element|face|global|original))?[ _:]?(ids?|index|indices|numbers?)"
)
_FEWEST_NUMBERED = 20
_MOST_TAGS = 1000
# Legacy FEniCS gives what has no tag the largest unsigned integer.
_UNTAGGED: dict[int, list[str]] = {2**64 - 1: [], 2**32 - 1: []}


def groups(blocks: list[Block]) -> list[Groups]:
    """Each block's groups, with one more for each value in the arrays that look like tags."""
    masks = {key: match[1] for block in blocks for key in block.data if (match := _MASK.fullmatch(key))}
    if masks:
        return [
            block.groups | {masks[key]: np.flatnonzero(v) for key, v in block.data.items() if key in masks}
            for block in blocks
        ]
    keys = [key for key, tags in tag_values(blocks).items() if tags.any() and len(tags) <= _MOST_TAGS]
    result = [dict(block.groups) for block in blocks]
    for block, found in zip(blocks, result, strict=True):
        for key in keys:
            if _whole_numbers(block.data.get(key)):
                for tag, rows in group_by_tag(block.data[key], _UNTAGGED).items():
                    found.setdefault(tag if len(keys) == 1 else f"{key}:{tag}", rows)
    return result


def tag_values(blocks: list[Block]) -> dict[str, np.ndarray]:
    """The distinct values of each integer array that may hold tags, and is not a numbering of elements."""
    arrays = defaultdict(list)
    for block in blocks:
        for key, values in block.data.items():
            if _whole_numbers(values) and not key.startswith(_NOT_TAGS):
                arrays[key].append(values)
    found = {}
    for key, parts in arrays.items():
        distinct, count = np.unique(np.concatenate(parts)), sum(map(len, parts))
        # Each piece of a mesh may count from the start again.
        named = _NUMBERING.fullmatch(key) and all(len(np.unique(part)) == len(part) for part in parts)
        if not named and not len(distinct) == count >= _FEWEST_NUMBERED:
            found[key] = distinct
    return found


def gathered(parts: Iterable[Part], count: int) -> dict[str, np.ndarray]:
    """One array for each name, with NaN where no part has a value. The first part that has one counts."""
    named = defaultdict(list)
    for part in parts:
        wanted = not _MASK.fullmatch(part.name) and part.name not in _BOOKKEEPING
        if wanted and part.values.dtype.kind in "biuf" and (part.rows >= 0).any():
            named[part.name].append(part)
    arrays = {}
    for name, found in named.items():
        shape = found[0].values.shape[1:]
        array = np.zeros((count, *shape), np.result_type(*{part.values.dtype for part in found}))
        known = np.zeros(count, dtype=bool)
        for _, rows, values in reversed([part for part in found if part.values.shape[1:] == shape]):
            given = np.flatnonzero((rows >= 0) & ~np.isnan(values).reshape(len(rows), -1).all(axis=1))[::-1]
            array[rows[given]], known[rows[given]] = values[given], True
        arrays[name] = array if known.all() else np.where(known, array.T, np.nan).T
    return arrays


def _whole_numbers(values: np.ndarray | None) -> bool:
    return values is not None and values.ndim == 1 and values.dtype.kind in "iu"
