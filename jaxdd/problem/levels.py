"""What a model's data tell of each scalar before it is solved for: a typical value, and a range."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.basis import Basis, State
from jaxdd.fem.tensors import Vector, ratio
from jaxdd.mesh import Mesh
from jaxdd.model.evaluation import Site, sample
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.problem.walls import Imposed, Walls, unbounded_by
from jaxdd.problem.wells import Pumping
from jaxdd.schemes.scheme import SCALARS

OUTWARD = np.array([-1.0, 1.0])  # from the two ends of a range
UNBOUNDED = OUTWARD * np.inf
_WIGGLE = 0.1  # of a scalar's largest value: what a coarse mesh may leave below zero


class Past(NamedTuple):
    """Each scalar before a time step: its mean, its allowed range, its sign, and whether there is any."""

    mean: Float[Array, " scalar"]
    bounds: Float[Array, "scalar 2"]
    nonnegative: Bool[Array, " scalar"]
    present: Bool[Array, " scalar"]

    @staticmethod
    def of(basis: Basis, state: State, bounds: Array) -> "Past":
        mean, nodes = basis.mean(basis.evaluate(state, SCALARS)), basis[SCALARS].of(state)
        return Past(mean, bounds, nonnegative(nodes), (abs(nodes) > 0).any(1))


class Levels(NamedTuple):
    """From the walls, the wells, the point sources and the past.

    Attributes:
        typical, lowest: The mean and the least of each scalar's data. Under varying gravity the buoyancy
            counts from the latter, as that of data from zero up does.
        allowed: The range of the maximum principle, if there were no other sources.
        nonnegative: Whether none of the data is negative.
        anchored: Whether a wall or a well fixes the level.
        faults: A steady scalar needs that or a mean, and not both.
    """

    typical: Float[Array, " scalar"]
    lowest: Float[Array, " scalar"]
    allowed: Float[Array, "scalar 2"]
    nonnegative: Bool[Array, " scalar"]
    anchored: Bool[Array, "scalar part"]
    faults: Faults

    @staticmethod
    def of(
        setup: Setup,
        tables: Tables,
        walls: Walls,
        imposed: Imposed,
        pumping: Pumping | None,
        past: Past | None,
    ) -> "Levels":
        count = len(setup.names)
        typical = xp.zeros(count) if past is None else past.mean
        ranges = hull(imposed.bounds, xp.where(setup.crossed[:, None], UNBOUNDED, -UNBOUNDED))
        anchors = tables.by_part(imposed.anchored, tables.wall_cells)
        if pumping is not None and setup.wells is not None:
            ranges = hull(ranges, setup.wells.bounds)
            anchors = anchors + tables.by_part(pumping.injection[:, 0])
            if past is None:
                typical = ratio(pumping.injected.sum((1, 2)), pumping.injection.sum((1, 2)), typical)
        if setup.point_sources is not None:
            ranges = hull(ranges, unbounded_by(setup.point_sources.strengths.T))
        if setup.counts_carried:  # which fixes a level if fluid can take the scalar out elsewhere
            sieved, others = (
                tables.by_part(facets, tables.wall_cells) > 0
                for facets in (imposed.sieved, 1.0 * ((imposed.sieved == 0) & walls.passable()))
            )
            if pumping is not None:
                others = others | (tables.by_part(abs(pumping.expansion[0])) > 0)
            anchors = anchors + (sieved & others)
        means = xp.stack([setup.means.get(row, xp.zeros(())) for row in range(count)])
        levelled, anchored = np.isin(np.arange(count), list(setup.means)), anchors > 0
        if setup.means:
            ranges = hull(ranges, xp.where(levelled[:, None], means[:, None], -UNBOUNDED))
            typical = xp.where(levelled, means, typical)
        solved, positive = np.isin(np.arange(count), setup.solved)[:, None], ranges[:, 0] >= 0
        if past is None:
            faults = [
                (Status.MEAN_NOT_FINITE, ~xp.isfinite(means)),
                (Status.NO_LEVEL, ~anchored & solved & ~(setup.reacting | levelled)[:, None]),
                (Status.TWO_LEVELS, anchored.all(1) & levelled),
            ]
        else:
            faults = [(Status.UNSOLVED_START, past.present[:, None] & ~solved)]
            ranges, positive = hull(ranges, past.bounds), positive & past.nonnegative
        # Fluid that leaves the scalar behind may concentrate it without end, and any that enters dilutes it.
        sieving = xp.where(OUTWARD * ranges > 0, UNBOUNDED, 0.0)
        ranges = xp.where((imposed.sieved > 0).any(1, keepdims=True), sieving, ranges)
        return Levels(
            typical=xp.where(levelled, means, ratio(imposed.total, imposed.area, typical)),
            lowest=xp.where(imposed.area > 0, imposed.lowest, typical),
            allowed=xp.where(solved, ranges, 0.0),
            nonnegative=positive,
            anchored=anchored,
            faults=faults,
        )

    def under(self, source: Vector, setup: Setup) -> Float[Array, "scalar 2"]:
        """The range allowed with a source that is spread out. A reaction leaves none."""
        supplied = xp.where(setup.reacting[:, None], UNBOUNDED, unbounded_by(source.reshape(len(source), -1)))
        solved = np.isin(np.arange(len(source)), setup.solved)[:, None]
        return xp.where(solved, hull(self.allowed, supplied), 0.0)


def nonnegative(scalars: Float[Array, "scalar node"]) -> Bool[Array, " scalar"]:
    return scalars.min(1) >= -_WIGGLE * scalars.max(1)


def hull(a: Any, b: Any) -> Float[Array, "scalar 2"]:
    return OUTWARD * xp.maximum(OUTWARD * a, OUTWARD * b)


def given_levels(setup: Setup, mesh: Mesh) -> dict[str, Float[Array, " place"]]:
    """By scalar, the values towards which it is drawn: on each facet of its walls, and by each well."""

    def of_scalar(index: int) -> Array:
        levels = [jnp.zeros(0)]
        for name, condition in setup.conditions.scalars[index].items():
            if condition.anchors:
                centres = mesh.points[mesh.boundaries[name]].mean(1)
                levels.append(sample(condition.imposed, Site(jnp.asarray(centres.T[:, None]))).ravel())
        if index in setup.means:
            levels.append(jnp.ravel(setup.means[index]))
        if setup.wells is not None:
            levels.append(setup.wells.values[index, np.flatnonzero(setup.wells.given[index])])
        return jnp.concatenate(levels)

    return {name: of_scalar(index) for index, name in enumerate(setup.names)}
