"""Nested dissection of a mesh's cells: which cells to merge, level by level, for a cheap factorisation."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdd.linear.parts import signatures

# Parts of at most this many cells are not cut: fronts that small would be all overhead.
_LEAF_CELLS = 4
# The smaller side of a cut holds at least this share of the cells.
_SMALLEST_SHARE = 1 / 3 - 1e-9
# Fronts are padded to the largest of their level, so a short cut is worth little imbalance.
_BALANCE_EXPONENT = 8
# Each level costs compilation, so it has to save this share of the work and this time as well.
_LEVEL_SHARE, _LEVEL_NANOSECONDS = 0.04, 3e7


class Dissection(NamedTuple):
    """An order of the cells, and ever coarser partitions of it into runs. The last is a single run."""

    order: Int[np.ndarray, " cells"]
    starts: list[Int[np.ndarray, " _parts"]]
    cost: float


class _Groups(NamedTuple):
    """Supervariables: sets of unknowns in the same cells, such as those on one vertex, edge or face."""

    cells: Int[np.ndarray, " incidences"]  # group after group
    group: Int[np.ndarray, " incidences"]
    unknowns: Int[np.ndarray, " groups"]  # how many


class _Partition(NamedTuple):
    """Runs of cells, with the number of unknowns that each has to itself and that it shares."""

    starts: Int[np.ndarray, " parts"]
    inside: Float[np.ndarray, " parts"]
    shared: Float[np.ndarray, " parts"]


class _Pieces(NamedTuple):
    """What each part of a partition holds of each group."""

    cells: Int[np.ndarray, " incidences"]  # piece after piece
    starts: Int[np.ndarray, " pieces"]
    part: Int[np.ndarray, " pieces"]
    inside: Int[np.ndarray, " pieces"]  # the group's unknowns if the piece is all of it, or else zero
    shared: Int[np.ndarray, " pieces"]  # the other way round


def dissect(
    cell_unknowns: Int[np.ndarray, "cells local"], centroids: Float[np.ndarray, "cells dim"]
) -> Dissection:
    """Bisect the cells recursively by straight cuts, and keep the depths at which elimination pays best."""
    cells, local = cell_unknowns.shape
    groups = _find_groups(cell_unknowns)
    single_cells = _Partition(np.arange(cells), np.zeros(cells), np.full(cells, local))
    axes = np.eye(centroids.shape[1])
    diagonals = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    # Diagonal cuts help most meshes, but on a grid they can spoil the equal shapes that need no padding.
    candidates = []
    for directions in (axes, np.vstack([axes, *diagonals])):
        order, partitions = _bisect(groups, directions @ centroids.T)
        candidates.append(Dissection(order, *_cheapest_levels([single_cells, *reversed(partitions)])))
    return min(candidates, key=lambda dissection: dissection.cost)


def _find_groups(cell_unknowns: Int[np.ndarray, "cells local"]) -> _Groups:
    signature = signatures(cell_unknowns)
    _, leaders, unknowns = np.unique(signature, return_index=True, return_counts=True)
    led = np.full(len(signature), -1)
    led[leaders] = np.arange(len(leaders))
    cells, slots = np.nonzero(led[cell_unknowns] >= 0)
    group = led[cell_unknowns[cells, slots]]
    by_group = np.argsort(group, kind="stable")
    return _Groups(cells[by_group], group[by_group], unknowns)


def _bisect(
    groups: _Groups, heights: Float[np.ndarray, "directions cells"]
) -> tuple[Int[np.ndarray, " cells"], list[_Partition]]:
    """An order of the cells in which every part is a run, and the partition at each depth."""
    count = heights.shape[1]
    sweeps = np.argsort(heights, axis=1, kind="stable")
    order, starts = sweeps[0], np.zeros(1, dtype=int)
    partitions = []
    while True:
        sizes = np.diff(starts, append=count)
        part = np.repeat(np.arange(len(starts)), sizes)
        part_of_cell = np.empty_like(part)
        part_of_cell[order] = part
        pieces = _split(groups, part_of_cell)
        inside, shared = np.bincount(pieces.part, pieces.inside), np.bincount(pieces.part, pieces.shared)
        partitions.append(_Partition(starts, inside, shared))
        if sizes.max() <= _LEAF_CELLS:
            return order, partitions

        sweeps = np.take_along_axis(sweeps, np.argsort(part_of_cell[sweeps], axis=1, kind="stable"), axis=1)
        widths = np.array([_cut_widths(pieces, sweep, starts[part], shared[part]) for sweep in sweeps])
        share = (np.arange(count) - starts[part]) / sizes[part]
        allowed = np.minimum(share, 1 - share) >= _SMALLEST_SHARE
        balance = np.where(allowed, 4 * share * (1 - share), 1.0) ** _BALANCE_EXPONENT
        score = np.where(allowed, (1 + widths.min(axis=0)) / balance, np.inf)
        cuts = np.lexsort((score, part))[starts]
        order = sweeps[widths.argmin(axis=0)[cuts][part], np.arange(count)]
        starts = np.union1d(starts, cuts)  # a single cell's cut is its start


def _split(groups: _Groups, part_of_cell: Int[np.ndarray, " cells"]) -> _Pieces:
    key = groups.group * len(part_of_cell) + part_of_cell[groups.cells]
    by_piece = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.diff(key[by_piece], prepend=-1))
    group, part = np.divmod(key[by_piece[starts]], len(part_of_cell))
    unknowns, is_whole = groups.unknowns[group], np.bincount(group)[group] == 1
    return _Pieces(groups.cells[by_piece], starts, part, unknowns * is_whole, unknowns * ~is_whole)


def _cut_widths(
    pieces: _Pieces,
    sweep: Int[np.ndarray, " cells"],
    start: Int[np.ndarray, " cells"],
    rim: Float[np.ndarray, " cells"],
) -> Float[np.ndarray, " cells"]:
    """For a cut just before each cell of a sweep: twice its separator, plus the larger side's rim.

    A sweep has the cells of one part after another, by height. `start` and `rim` are those of their parts.
    """
    place = np.empty_like(sweep)
    place[sweep] = np.arange(len(sweep))
    first = np.minimum.reduceat(place[pieces.cells], pieces.starts)
    last = np.maximum.reduceat(place[pieces.cells], pieces.starts)

    def passed(places: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        total = np.cumsum(np.bincount(places + 1, unknowns, len(sweep) + 1))
        return total[:-1] - total[start]

    separator = passed(first, pieces.inside) - passed(last, pieces.inside)
    return 2 * separator + np.maximum(passed(first, pieces.shared), rim - passed(last, pieces.shared))


def _level_cost(fine: _Partition, coarse: _Partition) -> float:
    """Rough nanoseconds for one factorisation and a few solves of a level, padding included."""
    first_child = np.searchsorted(fine.starts, coarse.starts)
    children = np.diff(first_child, append=len(fine.starts)).max()
    own = (coarse.inside - np.add.reduceat(fine.inside, first_child)).max()
    rim = coarse.shared.max()
    moved = 4 * children * fine.shared.max() ** 2 + 12 * own * (own + 2 * rim) + 6 * rim**2
    arithmetic = (2.7 * own**3 + 2 * own**2 * rim) / 20 + 2 * own * rim**2 / 40
    return len(coarse.starts) * (moved + arithmetic + 1e4)


def _cheapest_levels(nested: list[_Partition]) -> tuple[list[Int[np.ndarray, " _parts"]], float]:
    """The cheapest path from the first partition to the last through some of the others, and its cost."""
    costs = [np.array([_level_cost(fine, coarse) for fine in nested[:k]]) for k, coarse in enumerate(nested)]

    def cheapest(toll: float) -> tuple[list[np.ndarray], float]:
        totals, paths = [0.0], [list[np.ndarray]()]
        for k in range(1, len(nested)):
            previous = int(np.argmin(costs[k] + totals))
            totals.append(totals[previous] + costs[k][previous] + toll)
            paths.append([*paths[previous], nested[k].starts])
        return paths[-1], totals[-1]

    return cheapest(_LEVEL_NANOSECONDS + _LEVEL_SHARE * cheapest(0.0)[1])
