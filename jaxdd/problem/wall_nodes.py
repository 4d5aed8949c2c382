"""What crosses the walls of the nodal scheme. On an open wall, that is what each control volume lacks.

All is kept for each corner of a facet, as a vertex of the cell behind it.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.jets import Cells
from jaxdd.fem.tensors import ratio
from jaxdd.model.conditions import Inlet
from jaxdd.problem.walls import Patch, Walls
from jaxdd.schemes import nodal
from jaxdd.schemes.nodal import Affine
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients

Corners = Float[Array, "basis facet"]


class Leaks(Record):
    """The `Leak` of each corner, with its conductance for the corner's area, and its water table's storage.

    Attributes:
        seeps: Where the conductance is infinite, so that the vertex is held while it is engaged.
        scales: There, a conductance that weighs a flow against a pressure.
    """

    conductances: Corners
    levels: Corners
    falls: Corners
    switches: Bool[Array, "basis facet"]
    seeps: Bool[Array, "basis facet"]
    scales: Corners
    storage: Corners

    @staticmethod
    def of(walls: Walls, held: Bool[Array, "basis facet"], scales: Corners) -> "Leaks":
        """`held` marks the vertices whose pressure another wall prescribes."""
        total = {field.name: 0 * scales for field in dataclasses.fields(Leaks)}
        for patch in walls.flow:
            for name, values in _at_corners(patch).items():
                total[name] = total[name] + walls.spread(patch, values * xp.ones((len(held), 1)))
        seeps = (total.pop("seeps") > 0) & ~held
        return Leaks(**total | {"switches": total["switches"] > 0, "seeps": seeps, "scales": scales})

    def inflow(self, engaged: Any, drive: Any) -> Affine:
        """Through the finite conductances."""
        return Affine(
            drive * self.conductances * xp.where(engaged, self.levels, self.falls),
            self.conductances * engaged,
        )

    def release(self, rate: Any, earlier: Corners | None) -> Affine:
        """From the water table."""
        slope = self.storage * (0.0 if earlier is None else rate)
        return Affine(slope * (0.0 if earlier is None else earlier), slope)

    def margins(self, pressure: Corners, drive: Any, seepage: Any = 0.0) -> Corners:
        """See `contact`. `seepage` is the outflow of each vertex over its scale."""
        margins = pressure - drive * (self.levels - self.falls) + self.seeps * seepage
        margins = xp.where(self.switches, margins, np.inf)
        return xp.where(self.seeps | (self.conductances > 0), margins, -np.inf)


def _at_corners(patch: Patch) -> dict[str, Any]:
    condition, wall = patch.condition, patch.wall
    if condition.wall_storage is not None:
        return {"storage": wall.moments(SCALARS, condition.wall_storage)}
    if not condition.leaks:
        return {}
    leak, own = condition.with_data(lambda datum, _: wall.project(SCALARS, datum)).leak, wall.on_side(SCALARS)
    found = {"levels": leak.level, "falls": leak.fall, "switches": leak.switches * own}
    if condition.conductance is None:
        return found | {"seeps": own}
    return found | {"conductances": wall.moments(SCALARS, condition.conductance)}


class WallNodes(Record):
    """Of all walls.

    Attributes:
        delivered: The inflow of volume that the wall prescribes, at the full drive.
        shares: The facet's share in what its vertex takes in where the pressure is held.
        inlets, brought: One where a scalar has an `Inlet`, and its value.
        sieves: One where it has a total flux, so that the fluid carries none of it in or out.
        any_inlet: Whether the model has open walls, and inlets or sieves.
        leaks: If any wall leaks or stores. `leak` and `release` are their inflows, once those are decided.
    """

    delivered: Corners
    shares: Corners
    inlets: Float[Array, "scalar basis facet"]
    brought: Float[Array, "scalar basis facet"]
    sieves: Float[Array, "scalar basis facet"]
    any_inlet: bool = static()
    leaks: Leaks | None
    leak: Affine | None = None
    release: Affine | None = None

    @staticmethod
    def of(walls: Walls, conductivities: Float[Array, " facet"], length: Array) -> "WallNodes":
        """The facets at a vertex share its inflow by their areas and the `conductivities` behind them."""
        boundary, block = walls.boundary, walls.boundary.basis[SCALARS]
        areas, leaks = boundary.moments(SCALARS, 1.0), None
        plain = [walls.spread(p, xp.ones(len(p.facets))) for p in walls.opened if not p.condition.leaks]
        weights = areas * conductivities * sum(plain, 0.0)
        if walls.leaks or walls.water_tables:
            held = take(block.total(weights), block.nodes) > 0
            leaks = Leaks.of(walls, held, constant(areas * conductivities / length))
            weights = weights + areas * conductivities * leaks.seeps
        inlets = [
            [patch for patch in patches if isinstance(patch.condition, Inlet)] for patches in walls.scalars
        ]
        sieves = [[patch for patch in patches if patch.condition.counts_carried] for patches in walls.scalars]

        def means(patches: list[list[Patch]], values: Any) -> Array:
            moments = [
                sum((walls.spread(p, p.wall.moments(SCALARS, values(p))) for p in each), 0 * areas)
                for each in patches
            ]
            return ratio(xp.stack(moments), areas)

        return WallNodes(
            delivered=boundary.moments(SCALARS, walls.inflow_speed()),
            shares=ratio(weights, take(block.total(weights), block.nodes)),
            inlets=means(inlets, lambda _: 1.0),
            brought=means(inlets, lambda patch: patch.condition.value),
            sieves=means(sieves, lambda _: 1.0),
            any_inlet=bool(walls.opened) and any(inlets + sieves),
            leaks=leaks,
        )

    @property
    def entry_shares(self) -> Corners:
        """The `shares` where fluid may enter."""
        return self.shares if self.leaks is None else self.shares * ~self.leaks.switches

    def deciding(self, engaged: Any, drive: Any, rate: Any, earlier: Corners | None) -> "WallNodes":
        assert self.leaks is not None
        leak, release = self.leaks.inflow(engaged, drive), self.leaks.release(rate, earlier)
        return dataclasses.replace(self, leak=leak, release=release)

    @property
    def exchange(self) -> Affine:
        """The `leak` and the `release` together."""
        assert self.leak is not None and self.release is not None
        return Affine(self.leak.supply + self.release.supply, self.leak.slope + self.release.slope)

    def given(self, drive: Any, pressure: Corners) -> Corners:
        """All inflows of volume but those by the `shares`."""
        return drive * self.delivered + (0.0 if self.leaks is None else self.exchange.at(pressure))

    def margins(self, walls: Basis, pressure: Corners, drive: Any, inflow: Array) -> Corners:
        """See `contact`. The `inflow` is that by the `shares`."""
        assert self.leaks is not None
        block, leaks = walls[SCALARS], self.leaks
        seepage = take(ratio(-inflow, block.total(leaks.scales)), block.nodes)
        return xp.where((self.shares > 0) & ~leaks.seeps, np.inf, leaks.margins(pressure, drive, seepage))

    def seeping(self, walls: Basis, engaged: Any) -> tuple[Bool[Array, " node"], Float[Array, " node"]]:
        """The vertices that a seepage face holds, and their pressure at the full drive."""
        assert self.leaks is not None
        total, seeps = walls[SCALARS].total, self.leaks.seeps * 1.0
        return total(seeps * engaged) > 0, ratio(total(seeps * self.leaks.levels), total(seeps))

    def open_inflow(
        self, walls: Basis, basis: Basis, cells: Cells, c: Coefficients, pressure: Corners
    ) -> Float[Array, " node"]:
        """The volume that each vertex takes in beyond what is `given`."""
        deficits = nodal.volume_deficit(cells.at(basis.rule.points), c) * nodal.box_volumes(basis.geometry)
        return basis[SCALARS].total(deficits) - walls[SCALARS].total(self.given(c.drive[0, 0], pressure))

    def inlet_integral(self, walls: Basis, basis: Basis, c: Coefficients, inflow: Array) -> Integral:
        """Over the cells, for a state with that `open_inflow`. So written, it has an exact cell Jacobian."""
        block = basis[SCALARS]
        delivered = walls[SCALARS].total(self.delivered) / block.total(nodal.box_volumes(basis.geometry))
        of_nodes = *self._entering(walls, inflow), c.drive[0, 0] * delivered
        data = c, *(take(values, block.nodes) for values in of_nodes)
        return Integral(nodal.inlet_form, data, basis.degree, pointwise=False)

    def leak_integral(self, walls: Basis) -> Integral:
        """Over the cells behind the walls, as the next is."""
        return Integral(nodal.leak_form, self.exchange, walls.degree, pointwise=False)

    def leak_inlet_integral(self, walls: Basis, inflow: Array) -> Integral:
        of_nodes = (take(values, walls[SCALARS].nodes) for values in self._entering(walls, inflow))
        data = self.leak, self.exchange, self.inlets, self.brought, self.sieves, *of_nodes
        return Integral(nodal.leak_inlet_form, data, walls.degree, pointwise=False)

    def volume_moments(self, walls: Basis, drive: Any, pressure: Corners, inflow: Array) -> Corners:
        """The `inflow` corrects a leak too, in which a large conductance magnifies rounding errors."""
        block, shares = walls[SCALARS], self.shares
        if self.leak is not None:
            slopes = constant(self.leak.slope) * (take(block.total(shares), block.nodes) == 0)
            shares = shares + ratio(slopes, take(block.total(slopes), block.nodes))
        return self.given(drive, pressure) + shares * take(inflow, block.nodes)

    def entering(self, walls: Basis, pressure: Corners, inflow: Array) -> Corners:
        """The volume that comes in through open walls, and so has the value of an `Inlet`."""
        held = self.entry_shares * take(xp.where(inflow > 0, inflow, 0.0), walls[SCALARS].nodes)
        if self.leak is None:
            return held
        return held + xp.where((leak := self.leak.at(pressure)) > 0, leak, 0.0)

    def crossing(self, walls: Basis, pressure: Corners, inflow: Array) -> Corners:
        """The same with what leaves, as a negative volume."""
        held = self.shares * take(inflow, walls[SCALARS].nodes)
        return held if self.leak is None else held + self.leak.at(pressure)

    def _entering(self, walls: Basis, inflow: Array) -> list[Float[Array, "scalar node"]]:
        """The share of each held vertex's inflow that has a value, and that times the value."""
        total, shares = walls[SCALARS].total, self.entry_shares
        share, brought = (
            (constant(inflow) > 0) * total(shares * each) for each in (self.inlets, self.brought)
        )
        return [share + total(self.shares * self.sieves), brought]
