"""The index tables of a multifrontal elimination that follows a dissection."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxdd.linear.device.dissection import Dissection
from jaxdd.linear.device.pivoting import panel_height


class Fronts(eqx.Module):
    """The fronts of one level, padded to one shape with indices just past the end of what they index.

    A front is the dense matrix of one part of the mesh: the sum of the Schur complements of its children, the
    parts or cells of the level below. Its `own` unknowns come first and are eliminated. Its `rim` is shared
    with other parts, and passed on. `places` says where each child's rim lies in the front.
    """

    own: Int[Array, "fronts own"]
    rim: Int[Array, "fronts rim"]
    children: Int[Array, "fronts children"]
    places: Int[Array, "fronts children child_rim"]


def build_fronts(cell_unknowns: Int[np.ndarray, "cells local"], dissection: Dissection) -> tuple[Fronts, ...]:
    """The fronts of every level, from the smallest parts to the whole mesh."""
    size = int(cell_unknowns.max()) + 1
    child_rim, child_starts = cell_unknowns, np.argsort(dissection.order)
    levels = []
    for starts in dissection.starts:
        count = len(starts)
        parent = np.searchsorted(starts, child_starts, side="right") - 1
        used = child_rim < size
        pairs, pair_of = np.unique((parent[:, None] * size + child_rim)[used], return_inverse=True)
        front, unknown = np.divmod(pairs, size)
        shared = np.bincount(unknown)[unknown] > 1

        place = np.empty_like(pairs)
        own, place[~shared] = _pack(front[~shared], unknown[~shared], count, size)
        own = np.pad(own, ((0, 0), (0, -own.shape[1] % panel_height(own.shape[1]))), constant_values=size)
        rim, place[shared] = _pack(front[shared], unknown[shared], count, size)
        place[shared] += own.shape[1]
        places = np.full((len(parent) + 1, child_rim.shape[1]), own.shape[1] + rim.shape[1])
        places[:-1][used] = place[pair_of]

        by_parent = np.argsort(parent, kind="stable")
        children, _ = _pack(parent[by_parent], by_parent, count, len(parent))
        tables = own, rim, children, places[children]
        levels.append(Fronts(*(jnp.asarray(table.astype(np.int32)) for table in tables)))
        child_rim, child_starts = rim, starts
    return tuple(levels)


def _pack(
    rows: Int[np.ndarray, " n"], values: Int[np.ndarray, " n"], count: int, padding: int
) -> tuple[Int[np.ndarray, "count width"], Int[np.ndarray, " n"]]:
    """Put values into their (ascending) rows of a table at least one wide; also give each one's column."""
    columns = np.arange(len(rows)) - np.searchsorted(rows, np.arange(count))[rows]
    table = np.full((count, columns.max(initial=0) + 1), padding)
    table[rows, columns] = values
    return table, columns
