"""What crosses the walls of the nodal scheme. On an open wall, that is what each control volume lacks."""

from typing import Any

from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.jets import Cells
from jaxdd.fem.tensors import ratio
from jaxdd.model.conditions import Inlet
from jaxdd.problem.walls import Walls
from jaxdd.schemes import nodal
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients


class WallNodes(Record):
    """For each vertex of the cell behind each facet.

    Attributes:
        delivered: The inflow of volume that the wall prescribes, at the full drive.
        shares: The facet's share in the vertex's inflow through open walls.
        inlets, brought: That share where a scalar has an `Inlet`, and that times its value.
        any_inlet: Whether the model has both open walls and inlets.
    """

    delivered: Float[Array, "basis facet"]
    shares: Float[Array, "basis facet"]
    inlets: Float[Array, "scalar basis facet"]
    brought: Float[Array, "scalar basis facet"]
    any_inlet: bool = static()

    @staticmethod
    def of(walls: Walls, conductivities: Float[Array, " facet"]) -> "WallNodes":
        """The facets at a vertex share its inflow by their areas and the `conductivities` behind them."""
        boundary, block = walls.boundary, walls.boundary.basis[SCALARS]
        areas = boundary.moments(SCALARS, 1.0)
        weights = areas * conductivities * walls.layout.opened
        shares = ratio(weights, take(block.total(weights), block.nodes))
        inlets = [
            [patch for patch in patches if isinstance(patch.condition, Inlet)] for patches in walls.scalars
        ]

        def shared(values: Any) -> Array:
            moments = [
                sum((walls.spread(p, p.wall.moments(SCALARS, values(p))) for p in each), 0 * areas)
                for each in inlets
            ]
            return ratio(xp.stack(moments), areas) * shares

        return WallNodes(
            delivered=boundary.moments(SCALARS, walls.inflow_speed()),
            shares=shares,
            inlets=shared(lambda _: 1.0),
            brought=shared(lambda patch: patch.condition.value),
            any_inlet=bool(walls.opened) and any(inlets),
        )

    def open_inflow(self, walls: Basis, basis: Basis, cells: Cells, c: Coefficients) -> Float[Array, " node"]:
        """The volume that each vertex takes in beyond what is `delivered`."""
        deficits = nodal.volume_deficit(cells.at(basis.rule.points), c) * nodal.box_volumes(basis.geometry)
        return basis[SCALARS].total(deficits) - c.drive[0, 0] * walls[SCALARS].total(self.delivered)

    def inlet_integral(self, walls: Basis, basis: Basis, c: Coefficients, inflow: Array) -> Integral:
        """Over the cells, for a state with that `open_inflow`. So written, it has an exact cell Jacobian."""
        block, total = basis[SCALARS], walls[SCALARS].total
        entering, volumes = constant(inflow) > 0, block.total(nodal.box_volumes(basis.geometry))
        of_nodes = (
            entering * total(self.inlets),
            entering * total(self.brought),
            c.drive[0, 0] * total(self.delivered) / volumes,
        )
        data = c, *(take(values, block.nodes) for values in of_nodes)
        return Integral(nodal.inlet_form, data, basis.degree, pointwise=False)

    def volume_moments(self, walls: Basis, c: Coefficients, inflow: Array) -> Float[Array, "basis facet"]:
        return c.drive[0, 0] * self.delivered + self.shares * take(inflow, walls[SCALARS].nodes)

    def inlet_moments(self, walls: Basis, state: Array, inflow: Array) -> Float[Array, "scalar basis facet"]:
        """What `inlet_integral` adds, by facet."""
        block = walls[SCALARS]
        return take(xp.where(inflow > 0, inflow, 0.0), block.nodes) * (
            self.brought - self.inlets * block.local(state)
        )
