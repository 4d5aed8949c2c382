"""What the laws on the walls give: at a state, and at the uniform level where they balance the supply."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, xp
from jaxdd._runtime.status import Status
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.facets import own_points
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.tensors import Vector
from jaxdd.model.wall_laws import WallLaw
from jaxdd.problem.space import Tables
from jaxdd.problem.walls import Patch, Walls
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients
from jaxdd.schemes.transport import galerkin

_POWERS = 2.0 ** np.arange(-40, 41)
_LADDER = np.r_[-_POWERS[::-1], 0.0, _POWERS]  # the levels that are tried first


def gain(at: At, data: Any) -> Vector:
    """Each scalar's inflow under the condition in the `data` of a wall's integral."""
    return -galerkin.wall_form(at, data)["phi"]


def surveys(
    walls: Walls, tables: Tables, c: Coefficients, state: State, form: Callable[..., Array], *others: Any
) -> Iterator[tuple[WallLaw, Array]]:
    """For each wall with a law, `form(at, (data, *others))` at its points, where `data` is for `gain`."""
    if not any(isinstance(patch.condition, WallLaw) for patches in walls.scalars for patch in patches):
        return
    for patch, integral in walls.scalar_integrals(tables, c.on_facets()):
        if isinstance(patch.condition, WallLaw):
            cells, over = _on(patch, tables, state, form, (integral.data, *others))
            yield patch.condition, own_points(patch.wall, assembly.at_points(cells, over))


def _on(patch: Patch, tables: Tables, state: State, form: Any, data: Any) -> tuple[Cells, Integral]:
    wall = patch.wall
    return Cells.of(wall.basis, state, tables.operators), Integral(form, data, wall.degree, True, wall.sides)


def faults(walls: Walls, tables: Tables, c: Coefficients, state: State) -> list[tuple[Status, Array]]:
    found = [codes for _, codes in surveys(walls, tables, c, state, _fault)]
    statuses = Status.WALL_LAW_NOT_FINITE, Status.NEGATIVE_ROBIN
    return [(status, codes == status) for codes in found for status in statuses]


def _fault(at: At, data: Any) -> Array:
    condition = data[0][0].at(at)
    finite = [(Status.WALL_LAW_NOT_FINITE, ~xp.isfinite(datum)) for datum in jax.tree.leaves(condition)]
    cases = [
        (xp.broadcast_to(holds, at.x.shape[1:]), int(code)) for code, holds in finite + condition.faults()
    ]
    return xp.select(*zip(*cases, strict=True), 0)


def balancing(
    walls: Walls, tables: Tables, c: Coefficients, supplied: Float[Array, " scalar"], typical: Array
) -> Float[Array, " scalar"]:
    """The `typical` values, with those that only laws decide moved to where the walls take up the supply.

    Newton's method could not start from zero kelvin, where radiation has no slope.
    """
    for row, patches in enumerate(walls.scalars):
        by_law = [isinstance(patch.condition, WallLaw) for patch in patches]
        if any(by_law) and not any(
            p.condition.anchors and not law for p, law in zip(patches, by_law, strict=True)
        ):
            level = _balancing(*constant((walls, tables, c, supplied[row], typical)), row)
            typical = xp.where((np.arange(len(typical)) == row) & xp.isfinite(level), level, typical)
    return typical


def _balancing(
    walls: Walls, tables: Tables, c: Coefficients, supplied: Array, typical: Array, row: int
) -> Array:
    """The least positive level at which a gain turns into a loss, or the largest negative one, or NaN."""
    state, levels = walls.boundary.basis.join({SCALARS: typical[:, None]}), xp.asarray(_LADDER)
    for _ in range(2):
        net = supplied + xp.zeros(len(levels))
        for patch, integral in walls.scalar_integrals(tables, c.on_facets(), (row,)):
            data = integral.data, levels[:, None, None]
            net = net + assembly.cell_integrals(*_on(patch, tables, state, _at_levels(row), data)).sum(-1)
        ranks = xp.where(
            levels[:-1] < 0, 2 * len(levels) - np.arange(len(levels) - 1), np.arange(len(levels) - 1)
        )
        turns = (net[:-1] >= 0) & (net[1:] < 0)
        index = xp.where(turns, ranks, 3 * len(levels)).argmin()
        low = xp.where(turns.any(), levels[index], np.nan)
        levels = low + (levels[index + 1] - low) * np.linspace(0, 1, len(levels))
    return low


@functools.cache
def _at_levels(row: int) -> Callable[[At, Any], Array]:
    def form(at: At, data: tuple[Any, Float[Array, "level 1 1"]]) -> Array:
        own = np.arange(len(at.phi))[:, None, None] == row

        def inflow(level: Array) -> Array:
            return gain(at.replace({"phi": xp.where(own, level, at.phi)}), data[0])[row]

        return jax.vmap(inflow)(data[1])

    return form
