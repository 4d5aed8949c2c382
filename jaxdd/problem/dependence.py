"""Which scalars are tracers: those that act neither on the flow nor, by any way round, on themselves."""

import functools
import graphlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple


class Tracer(NamedTuple):
    """A scalar's row, and those of the other scalars that its equation reads."""

    row: int
    reads: tuple[int, ...]


def tracers(reads: Mapping[int, frozenset[int]], active: Iterable[int]) -> tuple[Tracer, ...]:
    """Of the scalars in `reads`, each after those that it reads. The `active` ones are no tracers."""
    others = {row: (read & reads.keys()) - {row} for row, read in reads.items()}
    remaining, found = set(reads), set[int]()
    while unread := remaining - {*active, *(row for reader in remaining for row in others[reader])}:
        remaining, found = remaining - unread, found | unread
    order = graphlib.TopologicalSorter({row: sorted(others[row] & found) for row in sorted(found)})
    return tuple(Tracer(row, tuple(sorted(others[row]))) for row in order.static_order())


def in_turn(feeds_on: Mapping[int, frozenset[int]]) -> tuple[int, ...] | None:
    """The scalars, each after those on which it feeds. None if some feed on one another."""
    others = {row: sorted((read & feeds_on.keys()) - {row}) for row, read in feeds_on.items()}
    try:
        return tuple(graphlib.TopologicalSorter(others).static_order())
    except graphlib.CycleError:
        return None


@functools.cache
def colours(found: tuple[Tracer, ...]) -> tuple[tuple[int, ...], ...]:
    """Groups of scalars of which no tracer reads two, so that one derivative serves a whole group.

    This is Curtis, Powell and Reid's compression of a sparse Jacobian.
    """
    equations, groups = [{tracer.row, *tracer.reads} for tracer in found], list[list[int]]()
    for row in sorted(set().union(*equations)):
        met = set().union(*(equation for equation in equations if row in equation))
        if (group := next((group for group in groups if met.isdisjoint(group)), None)) is None:
            groups.append(group := [])
        group.append(row)
    return tuple(map(tuple, groups))
