"""The boundary conditions at the walls' quadrature points: their forms, Dirichlet values and ranges."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import constant, scatter, take, xp
from jaxdd._jax.records import Record
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.chunks import restrict
from jaxdd.fem.tensors import inner, ratio
from jaxdd.model.evaluation import Site, is_law, sample
from jaxdd.model.scalars import PAIR, ScalarNames
from jaxdd.problem.layout import Conditions, Layout
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import SCALARS, VELOCITY, Flow
from jaxdd.schemes.terms import REMAINDER, FacetCoefficients, WallData
from jaxdd.schemes.transport.galerkin import Delivery

_TANGENTIAL = 1e-9  # of a wall's speed: a flow across it that is rounding error


class Patch(Record):
    """All facets on which one variable has one kind of condition, with its data at their points."""

    condition: Any
    facets: Int[Array, " facet"]
    wall: Boundary

    def for_form(self, data: tuple[Any, ...], c: FacetCoefficients) -> tuple[Any, ...]:
        """The condition, `data` on these facets, and the coefficients behind them."""
        own = jax.tree.map(
            lambda datum: datum if is_law(datum) else self.wall.on_all_sides(datum),
            (self.condition, *data),
            is_leaf=is_law,
        )
        return *own, restrict(c, self.wall.cells)

    def leaving(self, state: State) -> Float[Array, "point facet"]:
        """The normal part of the volume flux."""
        wall = self.wall
        flux = wall.evaluate(VELOCITY, wall.basis[VELOCITY].of(state))
        if REMAINDER in wall.basis:
            flux = flux + wall.evaluate(REMAINDER, wall.basis[REMAINDER].of(state)) / wall.points[0]
        return inner(flux, wall.normals)


def _patches(named: Mapping[str, Any], layout: Layout, boundary: Boundary) -> tuple[Patch, ...]:
    def sampled(name: str) -> Any:
        points = take(boundary.points, layout.facets[name])

        def values(datum: Any, _: bool) -> Array:
            array = sample(datum, Site(points))
            return array if is_law(array) else xp.broadcast_to(array, array.shape[:-2] + points.shape[1:])

        return named[name].with_data(values)

    def patch(names: list[str]) -> Patch:
        facets = xp.concatenate([layout.facets[name] for name in names])
        condition, *others = map(sampled, names)
        if others:
            condition = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), condition, *others)
        wall = boundary.restrict(facets)
        return Patch(condition.facing(wall.normals), facets, wall)

    kinds = dict.fromkeys(condition.kind for condition in named.values())
    return tuple(patch([name for name in named if named[name].kind == kind]) for kind in kinds)


class Imposed(NamedTuple):
    """What the walls do to one scalar.

    Attributes:
        area, total: Of the walls that draw it towards a value, and the integral of that value.
        lowest: The least such value.
        anchored: For each facet, whether it does so.
        sieved: For each facet, whether fluid crosses it under a total flux.
        bounds: The least and the largest such value, or infinities where an inflow leaves no bound.
    """

    area: Array
    total: Array
    lowest: Array
    anchored: Float[Array, " facet"]
    sieved: Float[Array, " facet"]
    bounds: Float[Array, " 2"]


class Walls(Record):
    """The boundary's part of the discrete problem.

    Attributes:
        hydrostatic: As in `Openings`, if there are any.
        engaged: Where the aquifer is in contact with the walls that switch, once that is decided.
        earlier: The pressure from which a water table's time derivative counts.
    """

    layout: Layout
    boundary: Boundary
    scalars: tuple[tuple[Patch, ...], ...]
    flow: tuple[Patch, ...]
    smooth_normals: Float[Array, "dim #point facet"]
    hydrostatic: Bool[Array, " facet"] | None = None
    engaged: Bool[Array, "point facet"] | None = None
    earlier: Float[Array, "1 node"] | None = None

    @staticmethod
    def of(boundary: Boundary, conditions: Conditions, layout: Layout, gravity: Any) -> "Walls":
        scalars = tuple(_patches(named, layout, boundary) for named in conditions.scalars)
        normals = (
            boundary.normals if layout.neighbours is None else boundary.smooth_normals(layout.neighbours)
        )
        walls = Walls(layout, boundary, scalars, _patches(conditions.flow, layout, boundary), normals)
        if layout.openings is None:
            return walls
        down = np.zeros((1, 1, 1)) if is_law(gravity) else gravity.mean((1, 2), keepdims=True)
        pressure: Any = sum(walls.spread(patch, patch.condition.pressure) for patch in walls.opened)
        data = constant((boundary.weights, (down * boundary.points).sum(0), pressure))
        return dataclasses.replace(walls, hydrostatic=layout.openings.hydrostatic(*data))

    @property
    def opened(self) -> list[Patch]:
        return [patch for patch in self.flow if not patch.condition.sets_normal]

    @property
    def whole(self) -> Patch:
        """All facets, with no condition."""
        return Patch(None, xp.arange(len(self.boundary.cells)), self.boundary)

    @property
    def water_tables(self) -> list[Patch]:
        return [patch for patch in self.flow if patch.condition.wall_storage is not None]

    @property
    def leaks(self) -> bool:
        return any(patch.condition.leaks for patch in self.flow)

    @property
    def switches(self) -> bool:
        return any(patch.condition.switches for patch in self.flow)

    def storage(self) -> Float[Array, " facet"]:
        """The volume that each facet stores for each unit of pressure."""
        parts = (
            self.spread(p, (p.condition.wall_storage * p.wall.weights).sum(0)) for p in self.water_tables
        )
        return sum(parts, xp.zeros(len(self.boundary.cells)))

    def guessed_outlets(self, state: State) -> Float[Array, " facet"]:
        """One on the open facets that are taken for outlets, unless their condition says otherwise."""
        if self.layout.openings is None or self.hydrostatic is None:
            return xp.zeros(len(self.boundary.cells))
        outflow: Any = sum(self.spread(p, (p.leaving(state) * p.wall.weights).sum(0)) for p in self.opened)
        return (self.hydrostatic & self.layout.openings.drain(constant(outflow))).astype(float)

    def faults(self, names: ScalarNames) -> Faults:
        faults = [] if self.layout.openings is None else self.layout.openings.faults(self.boundary)
        labels = (name if name in PAIR else "walls" for name in names)
        for name, patches in zip((*labels, "velocity"), (*self.scalars, self.flow), strict=True):
            faults += [
                (Status.not_finite(name), ~xp.isfinite(datum))
                for p in patches
                for datum in jax.tree.leaves(p.condition, is_leaf=is_law)
                if not is_law(datum)
            ]
            faults += [fault for patch in patches for fault in patch.condition.faults()]
        return faults

    def imposed(self, index: int) -> Imposed:
        area, total, lowest = xp.zeros(()), xp.zeros(()), xp.asarray(np.inf)
        anchored, least, largest = xp.zeros(len(self.boundary.cells)), xp.asarray(np.inf), xp.asarray(-np.inf)
        sieved = anchored
        for patch in self.scalars[index]:
            condition, weights = patch.condition, patch.wall.weights
            low, high = unbounded_by(xp.ravel(condition.supply(patch.wall.normals)))
            if condition.anchors:
                draws = xp.broadcast_to(condition.draws, weights.shape)
                area, total = area + weights.sum(), total + (weights * condition.imposed).sum()
                lowest = xp.minimum(lowest, condition.imposed.min())
                anchored = anchored + self.spread(patch, draws.any(0).astype(float))
                low = xp.minimum(low, xp.where(draws, condition.imposed, np.inf).min())
                high = xp.maximum(high, xp.where(draws, condition.imposed, -np.inf).max())
            if condition.counts_carried:
                sieved = sieved + self.spread(patch, xp.ones(len(patch.facets))) * self.passable()
                entering = xp.maximum(take(self.inflow_speed(), patch.facets), 0.0) * weights
                brought = (entering > 0) * condition.supply(patch.wall.normals) * weights
                fed = ((entering > 0) * weights).sum()
                area, total = area + fed, total + fed * ratio(brought.sum(), entering.sum())
                lowest = xp.minimum(lowest, ratio(brought.sum(), entering.sum(), np.inf))
            least, largest = xp.minimum(least, low), xp.maximum(largest, high)
        return Imposed(area, total, lowest, anchored, sieved, xp.stack([least, largest]))

    def outflow(self) -> Float[Array, "3 facet"] | None:
        """Through walls that move: the flux, that without its sign, and the integral of the speed."""
        parts = []
        for patch in self.flow:
            if (velocity := patch.condition.wall_velocity) is not None:
                normal = inner(velocity, patch.wall.normals)
                sizes = xp.stack([normal, abs(normal), abs(velocity).sum(0)])
                parts.append(self.spread(patch, (sizes * patch.wall.weights).sum(1)))
        return sum(parts) if parts else None  # type: ignore[return-value]

    def less_pressure(self, hydrostatic: Float[Array, " node"]) -> "Walls":
        def reduced(patch: Patch) -> Patch:
            on_wall = patch.wall.evaluate(SCALARS, hydrostatic[None])[0]
            return dataclasses.replace(patch, condition=patch.condition.less_pressure(on_wall))

        return dataclasses.replace(self, flow=tuple(map(reduced, self.flow)))

    def values(self, flow: Flow) -> State:
        """The prescribed unknowns."""
        given: list[tuple[str, Patch, Any]] = [
            (SCALARS, patch, self.unit(index) * patch.condition.imposed)
            for index, patches in enumerate(self.scalars)
            for patch in patches
            if patch.condition.prescribes
        ]
        for patch in self.flow:
            given += [
                (f, patch, flow.wall_values(f, patch.condition, patch.wall))
                for f in flow.prescribed(patch.condition)
            ]
        fields: dict[str, Any] = {}
        for field, patch, values in given:
            if values is not None:
                fields[field] = fields.get(field, 0.0) + self.spread(patch, values)
        return self.boundary.basis.join(
            {
                field: self.boundary.interpolate(field, values, self.layout.shares[field])
                for field, values in fields.items()
            }
        )

    def flow_integrals(
        self, flow: Flow, c: FacetCoefficients, state: State
    ) -> Iterator[tuple[Patch, Integral]]:
        """A `lumped` flow has its leaks and its water tables' storage in `WallNodes`."""
        guessed = self.guessed_outlets(state)
        for patch in self.flow:
            condition, exchange = patch.condition, list[Any]([None] * 4)
            if condition.leaks and not flow.lumped:
                decided = condition.switches and self.engaged is not None
                exchange[:2] = condition.leak, take(self.engaged, patch.facets) if decided else None
            if condition.wall_storage is not None and self.earlier is not None and not flow.lumped:
                earlier = patch.wall.evaluate(flow.wall_pressure_field, self.earlier)[0]
                exchange[2:] = c.rate * condition.wall_storage, earlier
            said = False if condition.sets_normal else condition.outlet
            outlet = take(guessed, patch.facets) if said is None else xp.full(len(patch.facets), float(said))
            data = WallData(
                *patch.for_form((take(self.smooth_normals, patch.facets), outlet[None], *exchange), c)
            )
            yield patch, Integral(flow.wall_form, data, patch.wall.degree, True, patch.wall.sides)

    def scalar_integrals(
        self, tables: Tables, c: FacetCoefficients, rows: tuple[int, ...] | None = None
    ) -> Iterator[tuple[Patch, Integral]]:
        """Of the scalars in `rows`, by default all."""
        for index in rows or range(len(self.scalars)):
            for patch in self.scalars[index]:
                if not patch.condition.prescribes:
                    data = patch.for_form((self.unit(index), self.delivery(patch, tables.flow.lumped)), c)
                    yield patch, tables.transport.wall_integral(patch.wall, data)

    def inflow_speed(self) -> Float[Array, "point facet"]:
        """Of the fluid through the walls that prescribe it."""
        moving = [patch for patch in self.flow if patch.condition.wall_velocity is not None]
        parts = (self.spread(p, -inner(p.condition.wall_velocity, p.wall.normals)) for p in moving)
        return sum(parts, xp.zeros((len(self.boundary.rule.weights), len(self.boundary.cells))))

    def delivery(self, patch: Patch, lumped: bool) -> Delivery | None:
        """That speed on a patch.

        Unless the flow is `lumped`, its velocity tells what enters. But what a water table releases from
        storage does not come from outside.
        """
        if not lumped and self.earlier is None:
            return None
        tables = [self.whole] if lumped else self.water_tables
        counts: Any = sum(self.spread(p, xp.ones((1, len(p.facets)))) for p in tables)
        return Delivery(take(self.inflow_speed(), patch.facets), take(counts, patch.facets) > 0)

    def passable(self) -> Bool[Array, " facet"]:
        """Where fluid may cross."""
        outflow = self.outflow()
        return self.layout.opened | (outflow is not None and outflow[1] > _TANGENTIAL * outflow[2])

    def spread(self, patch: Patch, values: Float[Array, "... facet"]) -> Float[Array, "... facet"]:
        """Values on a patch, with zeros on the rest of the boundary."""
        return scatter(len(self.boundary.cells), patch.facets, values)

    def unit(self, index: int) -> Any:
        """The vector that selects one scalar."""
        return np.eye(len(self.scalars))[index, :, None, None]


def unbounded_by(supply: Float[Array, "*scalar place"]) -> Float[Array, "*scalar 2"]:
    """The range that a scalar's supply allows: open on the side of its sign, and with no value else."""
    low, high = (supply < 0).any(-1), (supply > 0).any(-1)
    return xp.stack([xp.where(low, -np.inf, np.inf), xp.where(high, np.inf, -np.inf)], -1)
