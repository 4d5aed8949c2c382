"""The discrete equations: all that solvers and analysis see of a model and a scheme."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxdd._jax.arrays import add_rows, constant, scatter, take, xp
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._jax.records import Record, static
from jaxdd._runtime import kernels
from jaxdd._runtime.status import Faults, Status, either, first_fault
from jaxdd.fem import assembly
from jaxdd.fem.assembly import CellMatrices, Integral, Recipe
from jaxdd.fem.basis import Basis, Block, State
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.chunks import Gathered, restrict
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.tensors import ratio
from jaxdd.linear.partition import Partition
from jaxdd.model.diffusivity import LEAST_DIFFUSION
from jaxdd.model.evaluation import is_law
from jaxdd.model.sorption import Tangent
from jaxdd.model.table import DECLARED
from jaxdd.problem import contact, means, wall_laws
from jaxdd.problem.bores import Bores, Drawn, Local, LowRank, added, low_rank
from jaxdd.problem.means import Means, PressureLevel
from jaxdd.problem.scales import Scales, Typical
from jaxdd.problem.sources import PointSources
from jaxdd.problem.space import Tables
from jaxdd.problem.wall_nodes import WallNodes
from jaxdd.problem.walls import Patch, Walls
from jaxdd.problem.wells import Exchange, Wells
from jaxdd.schemes.scheme import EVOLVING, PRESSURE, SCALARS, VELOCITY, Flow
from jaxdd.schemes.terms import REMAINDER, Coefficients, volume_flux
from jaxdd.schemes.transport import galerkin

WallIntegrals = list[tuple[Patch, Integral]]
Earlier = Sequence[tuple[Any, State]]  # the states that a time derivative counts from, with their weights

_WHOLE = Partition()
_OF_DRIVE = 0.01  # of `driving_speed`: the flow at which a typical dispersion is taken


def _resolving(method: Any) -> Any:
    """For a method of a state, which so gets a problem that is `resolved` at that state."""
    return functools.wraps(method)(lambda self, state, *a, **k: method(self.resolved(state), state, *a, **k))


class Problem(Record):
    """A model evaluated on a space.

    Attributes:
        prescribed: The values of the unknowns that the walls hold, at the full drive.
        units: See `Scales`.
        hydrostatic: The pressure that is left out of the state, on the scalars' nodes.
        reference: A typical value of each scalar.
        weightless: The values from which the model's buoyancy counts.
        nonnegative: Under a source that is a law, the scalars whose other data are nowhere negative.
        unsolved: The scalars that are taken for zero, although the source might not be.
        source: As the model gives it, not yet sampled, and without the `point_sources`.
        wall_nodes: Only for a flow that is `lumped`.
        spread: The part of the coefficients' `expansion` that is no well's.
        conductivities: In a fluid at rest, where wells or a `lumped` flow need them.
        exchanges: The wells that the coefficients hold. Those of the `bores` follow once they are `drawn`.
        weighing: The state from which the bores read the laws and the water's weight, if not the solution.
    """

    tables: Tables
    basis: Basis
    coefficients: Coefficients
    walls: Walls
    prescribed: State
    units: dict[str, Float[Array, " #node"]]
    hydrostatic: Float[Array, " node"]
    reference: Float[Array, " scalar"]
    weightless: Float[Array, " scalar"]
    nonnegative: Bool[Array, " scalar"]
    unsolved: tuple[int, ...] = static()
    source: Any
    point_sources: PointSources | None
    wells: Wells | None
    spread: Float[Array, "1 cell"] | None
    conductivities: Float[Array, " #cell"] | None = None
    exchanges: tuple[Exchange, ...] = ()
    bores: Bores | None = None
    drawn: Drawn | None = None
    weighing: State | None = None
    typical: Typical | None = None
    wall_nodes: WallNodes | None = None
    means: Means | None = None
    pressure_level: PressureLevel | None = None

    @staticmethod
    def of(
        tables: Tables, basis: Basis, c: Coefficients, walls: Walls, diffusing: tuple[int, ...], **others: Any
    ) -> "Problem":
        problem = Problem(tables, basis, c, walls, walls.values(tables.flow), **others)
        if problem.typical is not None:
            return problem
        fixed = constant(problem)
        typical = fixed.survey(Typical.at, fixed.at_rest()).overall(diffusing or (0,))
        if walls.earlier is not None:
            stored = fixed.walls.storage().sum() / fixed.basis.geometry.volumes.sum()
            typical = typical._replace(storage=typical.storage + stored)
        if not diffusing:  # nothing tells how fast a flow must be to matter, so it is measured against itself
            speed = dataclasses.replace(fixed, typical=typical).driving_speed()
            reach = xp.where((speed > 0) & (speed < np.inf), speed * c.length[0, 0], typical.diffusivity)
            typical = typical._replace(diffusivity=constant(reach), dispersion=xp.zeros(()))
        elif "diffusivity" in c.laws:  # dispersion may be all that there is, and it needs a flow
            speed = _OF_DRIVE * dataclasses.replace(fixed, typical=typical).driving_speed()
            flowing = fixed.at_rest() + fixed.basis.join({VELOCITY: speed * np.eye(tables.dim, 1)})
            stirred = fixed.survey(Typical.at, flowing).overall(diffusing).diffusivity
            dispersion = xp.where(stirred > typical.diffusivity, stirred - typical.diffusivity, 0.0)
            typical = typical._replace(diffusivity=typical.diffusivity + dispersion, dispersion=dispersion)
        return dataclasses.replace(problem, typical=typical)

    def driving_speed(self) -> Float[Array, ""]:
        """About the speed that the data can give the fluid."""
        c, scales, walls = self.coefficients, self.scales(), self.walls
        ranges = [
            xp.nan_to_num(xp.diff(walls.imposed(i).bounds)[0], posinf=0.0, neginf=0.0)
            for i in range(len(c.names))
        ]
        pull = scales.typical.lift @ xp.stack(ranges) + (0.0 if is_law(c.force) else abs(c.force).max())
        pressures = [patch.condition.pressure.ravel() for patch in walls.opened]
        drop = pull * scales.length + (xp.ptp(xp.concatenate(pressures)) if pressures else 0.0)
        moving = [p.condition.wall_velocity for p in walls.flow if p.condition.wall_velocity is not None]
        pumped = 0.0 if self.wells is None else abs(self.wells.rates).sum() * scales.length
        given = sum(abs(velocity).max() for velocity in moving) + pumped / self.basis.geometry.volumes.sum()
        return given + drop / scales.resistance

    # The unknowns

    @property
    def fixed(self) -> Bool[Array, " unknown"]:
        """The unknowns whose rows are those of the identity."""
        return self.walls.layout.held | self.walls.layout.pinned

    @property
    def identity_rows(self) -> Bool[Array, " unknown"]:
        """Those of the matrix that is factorised. The pins of `Means` get their own by a term of low rank."""
        return self.fixed if self.means is None else self.fixed | self.means.pinned

    @property
    def solved_blocks(self) -> tuple[Block, ...]:
        """The fields that have rows in the cells' Jacobians."""
        return self.basis.blocks

    @property
    def solved_groups(self) -> tuple[int, ...]:
        """See `Tables.groups`."""
        return 0, 1

    @property
    def of_flow(self) -> Bool[Array, " unknown"]:
        return self.basis.join({SCALARS: False}, True)

    @property
    def stored(self) -> Basis:
        """The fields that the time derivatives read."""
        names = *EVOLVING, REMAINDER, *[PRESSURE] * (self.coefficients.storage is not None)
        blocks = tuple(block for block in self.basis.blocks if block.name in names)
        return dataclasses.replace(self.basis, blocks=blocks)

    def unsettled(self, residual: State) -> Bool[Array, " unknown"]:
        """All but the unknowns of a scalar whose equations hold exactly, as those of all that feed it do."""
        open_ = (self.basis[SCALARS].of(residual) != 0).any(1)
        return self.basis.join({SCALARS: (self.scales().typical.fed_by & open_).any(1, keepdims=True)}, True)

    def scale_flow(self, vector: State, factor: ArrayLike) -> State:
        return xp.where(self.of_flow, factor * vector, vector)

    def at_rest(self) -> State:
        """No flow, and uniform scalars at the level of their boundary values."""
        return self.basis.join({SCALARS: self.reference[:, None]})

    def scales(self) -> Scales:
        assert self.typical is not None
        c, flow = self.coefficients, self.tables.flow
        return Scales(
            self.basis, self.units, self.typical, c.length[0, 0], c.rate[0, 0], self.reference, flow.noise
        )

    @property
    def bounds(self) -> Float[Array, "scalar 2"]:
        """The least and the largest value that the data allow each scalar."""
        return self.coefficients.bounds[..., 0, 0]

    @property
    def has_laws(self) -> bool:
        """Whether the Jacobian may change by any factor from one state to the next."""
        return bool(self.coefficients.laws)

    # Related problems

    def replace(self, **coefficients: Any) -> "Problem":
        return dataclasses.replace(self, coefficients=self.coefficients.replace(**coefficients))

    def driven(self, fraction: ArrayLike) -> "Problem":
        """With a fraction of all that moves the fluid: buoyancy, force, walls and wells."""
        return self.replace(drive=self.coefficients.drive * fraction)

    def primed(self, priming: ArrayLike) -> "Problem":
        """Changed, if `priming`, so that its Jacobian at rest is regular."""
        return self.replace(priming=priming * xp.ones((1, 1))).diffusing(priming)

    def diffusing(self, share: ArrayLike) -> "Problem":
        """With a further share of the typical dispersion, as a diffusion that needs no flow."""
        if not is_law(k := self.coefficients.diffusivity):
            return self
        given, extra = k.arguments
        more = extra + share * self.scales().typical.dispersion
        return self.replace(diffusivity=dataclasses.replace(k, arguments=(given, more)))

    def relaxed(self, rate: ArrayLike, earlier: State) -> "Problem":
        """With `rate * (state - earlier)` added to the time derivatives."""
        c = self.coefficients
        total = c.rate + rate
        share = rate / xp.where(total == 0, 1.0, total)
        at = self.cells(earlier, self.stored).at(self.basis.rule.points)
        fields = {"earlier_phi": at.phi}
        if self.tables.flow.viscous:
            fields["earlier_u"] = volume_flux(at)
        if c.storage is not None:
            fields["earlier_p"] = at.p[0]
        if c.sorbed is not None:
            fields["earlier_sorbed"] = self.survey(_sorbed, earlier)
        mixed = {
            name: getattr(c, name) + share * (field - getattr(c, name)) for name, field in fields.items()
        }
        problem = self.replace(rate=total, **mixed)
        if (before := self.walls.earlier) is None:
            return problem
        on_walls = before + share * (self.basis[self.tables.flow.wall_pressure_field].of(earlier) - before)
        return dataclasses.replace(problem, walls=dataclasses.replace(self.walls, earlier=on_walls))

    def stepped(self, dt: ArrayLike, rate: ArrayLike, earlier: Earlier) -> "Problem":
        """`relaxed` from the weighted mean of some states, as a step of length `dt`."""
        problem = self.relaxed(rate, weighted_mean(earlier)).replace(inverse_dt=xp.ones((1, 1)) / dt)
        if (isotherms := self.coefficients.sorbed) is None:
            return problem
        # The mean of the amounts conserves, and the amount of the mean would not.
        amounts = weighted_mean([(weight, self.survey(_sorbed, state)) for weight, state in earlier])
        zero = xp.zeros((len(amounts), 1, 1))
        return problem.replace(
            earlier_sorbed=amounts, sorbed=isotherms.along(Tangent(zero > 0, zero, zero, zero))
        )

    def conserving(self, state: State) -> "Problem":
        """For the disturbances of a steady state. See `Means.conserving`."""
        return dataclasses.replace(self, means=self.means and self.means.conserving(self, state))

    # What a state decides

    @property
    def switches(self) -> bool:
        """Whether it has yet to be told where its rivers, drains and seepage faces are engaged."""
        return self.walls.switches and self.walls.engaged is None

    def contacts(self, state: State) -> Bool[Array, "point facet"]:
        """Where they are engaged at a state."""
        fixed = constant(self)
        return fixed.parts().engaged(contact.margins(fixed, constant(state)))

    def engaging(self, contacts: Any) -> "Problem":
        """The smooth problem with those contacts."""
        walls, nodes, prescribed = self.walls, self.wall_nodes, self.prescribed
        if nodes is not None and nodes.leaks is not None:
            behind, c = walls.boundary.basis, self.coefficients
            earlier = None if walls.earlier is None else take(walls.earlier[0], behind[SCALARS].nodes)
            nodes = nodes.deciding(contacts, c.drive[0, 0], c.rate[0, 0], earlier)
            seeping, levels = nodes.seeping(behind, contacts)
            held = walls.layout.held | self.basis.join({PRESSURE: seeping}, False)
            walls = dataclasses.replace(walls, layout=dataclasses.replace(walls.layout, held=held))
            prescribed = prescribed + self.basis.join({PRESSURE: levels})
        walls = dataclasses.replace(walls, engaged=contacts)
        return dataclasses.replace(self, walls=walls, wall_nodes=nodes, prescribed=prescribed)

    def resolved(self, state: State) -> "Problem":
        """With all that is not local to a cell decided at a state, unless it has been before."""
        if self.bores is not None and self.drawn is None:
            return self._drawing(state).resolved(state)
        if self.switches:
            return self.engaging(self.contacts(state))
        if self.wall_nodes is not None and self.wall_nodes.leaks is not None and self.walls.engaged is None:
            return self.engaging(np.ones((1, 1), bool))
        return self

    def _drawing(self, state: State) -> "Problem":
        assert self.bores is not None
        drawn = kernels.called(Local.draw, self._at_screens(state))
        exchange = self.bores.exchange(drawn, self.tables.names.carried)
        exchange = exchange._replace(cells=take(self.bores.screens.cells, exchange.cells))
        c = added(self.coefficients, exchange.pumping(self.basis.cells))
        return dataclasses.replace(self, coefficients=c, exchanges=(*self.exchanges, exchange), drawn=drawn)

    def _at_screens(self, state: State) -> Local:
        assert self.bores is not None
        basis, c = restrict((self.basis, self.coefficients), self.bores.screens.cells)
        weighing = None if self.weighing is None else self.cells(self.weighing, basis)
        return Local(self.bores, basis, self.cells(state, basis), weighing, c)

    def parts(self) -> contact.Parts:
        tables, storage, anchored = self.tables, self.coefficients.storage, self.walls.layout.floating
        if is_law(storage):
            anchored = anchored | True
        elif storage is not None:
            on_walls = tables.by_part(self.walls.storage(), tables.wall_cells)
            anchored = tables.by_part(self.basis.integrate(storage)) + on_walls > 0
        return contact.Parts(take(tables.parts, tables.wall_cells), anchored)

    # The equations

    def cells(self, state: State, basis: Basis | None = None) -> Cells:
        return Cells.of(basis or self.basis, state, self.tables.operators)

    def integrals(self) -> list[Integral]:
        schemes = self.tables.flow, self.tables.transport
        return [part for scheme in schemes for part in scheme.integrals(self.coefficients, self.basis.degree)]

    @numpy_shortcut(lambda self: self.integrals())
    def transport_integrals(self) -> list[Integral]:
        """All that test the scalars. In plain Python the flow's come too, so that one kernel serves both."""
        return self.tables.transport.integrals(self.coefficients, self.basis.degree)

    def wall_pressure(self, state: State) -> Float[Array, "basis facet"]:
        """Of a `lumped` flow, at the corners of the walls."""
        return self.walls.boundary.basis[PRESSURE].local(state)[0]

    @_resolving
    def open_inflow(self, state: State) -> Float[Array, " node"]:
        """See `WallNodes`."""
        assert self.wall_nodes is not None
        c = self.frozen({"storage"}, state).coefficients
        return self.wall_nodes.open_inflow(
            self.walls.boundary.basis, self.basis, self.cells(state), c, self.wall_pressure(state)
        )

    @_resolving
    def volume_moments(self, state: State) -> Float[Array, "basis facet"]:
        """Of a `lumped` flow, the inflow at the corners of the walls."""
        assert self.wall_nodes is not None
        inflow = self.open_inflow(state) if self.walls.opened else xp.zeros(self.basis[SCALARS].count)
        walls, drive = self.walls.boundary.basis, self.coefficients.drive[0, 0]
        return self.wall_nodes.volume_moments(walls, drive, self.wall_pressure(state), inflow)

    def inlet_integrals(self, state: State) -> list[Integral]:
        """The part of the walls' conditions that a `lumped` flow has in its cells."""
        if self.wall_nodes is None or not self.wall_nodes.any_inlet:
            return []
        walls, inflow = self.walls.boundary.basis, constant(self).open_inflow(constant(state))
        return [self.wall_nodes.inlet_integral(walls, self.basis, self.coefficients, inflow)]

    def wall_integrals(self, state: State, rows: tuple[int, ...] | None = None) -> WallIntegrals:
        return self.flow_wall_integrals(state) + self.scalar_wall_integrals(state, rows)

    @_resolving
    def flow_wall_integrals(self, state: State) -> WallIntegrals:
        walls, nodes = self.walls, self.wall_nodes
        found = list(walls.flow_integrals(self.tables.flow, self.coefficients.on_facets(), state))
        if nodes is None or nodes.leaks is None:
            return found
        return [*found, (walls.whole, nodes.leak_integral(walls.boundary.basis))]

    @_resolving
    def scalar_wall_integrals(self, state: State, rows: tuple[int, ...] | None = None) -> WallIntegrals:
        walls, nodes = self.walls, self.wall_nodes
        found = list(walls.scalar_integrals(self.tables, self.coefficients.on_facets(), rows))
        if nodes is None or nodes.leaks is None or not nodes.any_inlet:
            return found
        inflow = constant(self).open_inflow(constant(state))
        return [*found, (walls.whole, nodes.leak_inlet_integral(walls.boundary.basis, inflow))]

    @_resolving
    def reaction(self, state: State, partition: Partition = _WHOLE) -> State:
        """The weak form against all basis functions, those of prescribed unknowns included."""
        basis, integrals = self._part(state, partition)
        totals = self._totals(state, basis, integrals)
        total = partition.total(self.basis.join(totals), (state, self.coefficients, self.prescribed))
        for patch, integral in self.wall_integrals(state):
            total = total + self.basis.join(self._totals(state, patch.wall.basis, [integral]))
        return total

    @_resolving
    def scalar_reaction(self, state: State) -> Float[Array, "scalar node"]:
        """The scalars' part of it. Cut from the whole, its reverse mode would run through the flow's form."""
        total = self._totals(state, self.basis, [*self.transport_integrals(), *self.inlet_integrals(state)])[
            SCALARS
        ]
        for patch, integral in self.scalar_wall_integrals(state):
            total = total + self._totals(state, patch.wall.basis, [integral])[SCALARS]
        return total

    @_resolving
    def residual(self, state: State, partition: Partition = _WHOLE) -> State:
        """With a `partition`, the processes share the work, and the result has no derivatives."""
        layout, target = self.walls.layout, self.scale_flow(self.prescribed, self.coefficients.drive[0, 0])
        reaction = self.reaction(state, partition)
        if self.means is not None:
            reaction = self.means.imposed(reaction, state)
        residual = xp.where(self.fixed, state - xp.where(layout.pinned, constant(state), target), reaction)
        return residual if self.pressure_level is None else self.pressure_level.imposed(self, residual, state)

    @_resolving
    def jacobian(
        self,
        state: State,
        finish: Callable[[CellMatrices], PyTree],
        decoupled: bool = False,
        partition: Partition = _WHOLE,
        rows: tuple[int, ...] | None = None,
    ) -> PyTree:
        """`finish` of the cell Jacobians, of the flow and of the scalars in `rows`, by default all.

        `decoupled` leaves out what the paper's fixed point lags.
        """
        order, rows = tuple(block.name for block in self.solved_blocks), rows or self.basis[SCALARS].solved
        recipe = Recipe(order, self.omitted(decoupled), finish)
        slots, extra = self.tables.wall_slots, dict[tuple[str, str], Array]()
        for patch, integral in self.wall_integrals(state, rows):
            behind = self.cells(state, patch.wall.basis).solving(SCALARS, rows)
            for pair, block in assembly.blocks(behind, [integral], recipe).items():
                table = scatter(
                    len(self.tables.wall_cells) + 1, take(slots, patch.wall.cells), xp.moveaxis(block, 0, -1)
                )
                extra[pair] = extra.get(pair, 0.0) + table
        basis, integrals, slots = self._part(state, partition, slots)
        gathered = {pair: Gathered(table, slots) for pair, table in extra.items()}
        return assembly.matrices(self.cells(state, basis).solving(SCALARS, rows), integrals, recipe, gathered)

    @_resolving
    def scalar_jacobian(
        self, state: State, rows: tuple[int, ...], groups: tuple[tuple[int, ...], ...], decoupled: bool
    ) -> dict[str, Float[Array, "cell row basis component basis"]]:
        """The cells' rows of some scalars, by the field of their columns. The scalars' are in `groups`."""
        recipe = Recipe((), self.omitted(decoupled), tuple)

        def blocks(basis: Basis, integrals: list[Integral]) -> dict[str, Array]:
            found = assembly.blocks(
                self.cells(state, basis).solving(SCALARS, rows, groups), integrals, recipe
            )
            return {trial: block for (_, trial), block in found.items()}

        own = self.tables.transport.integrals(self.coefficients, self.basis.degree)
        total = blocks(self.basis, [*own, *self.inlet_integrals(state)])
        for patch, integral in self.scalar_wall_integrals(state, rows):
            for name, block in blocks(patch.wall.basis, [integral]).items():
                inside = total[name] if name in total else xp.zeros((self.basis.cells, *block.shape[1:]))
                total[name] = add_rows(inside, patch.wall.cells, block)
        return total

    @_resolving
    def low_rank_jacobian(self, state: State, decoupled: bool) -> LowRank | None:
        """What `jacobian` leaves out, since it joins cells that are no neighbours."""
        return means.low_rank(self, state, self._screen_jacobian(state, decoupled), decoupled)

    def _screen_jacobian(self, state: State, decoupled: bool) -> LowRank | None:
        groups = (0,) if decoupled else self.solved_groups
        names, rows = self.tables.names, self.basis[SCALARS].solved
        if self.bores is None or (groups == (1,) and not any(names.carried[row] for row in rows)):
            return None
        integrals = restrict([*self.integrals(), *self.inlet_integrals(state)], self.bores.screens.cells)
        found = kernels.called(low_rank, self._at_screens(state), integrals, {groups: None})
        return found._replace(columns=found.columns * ~take(self.fixed, found.tested))

    # What follows from a state

    def survey(
        self, function: Callable[[Any, Coefficients], PyTree], state: State, cells: Any = None
    ) -> PyTree:
        """`function(at, coefficients)` in some cells or all. It reads the fields through laws alone."""
        basis, c = (
            (self.basis, self.coefficients)
            if cells is None
            else restrict((self.basis, self.coefficients), cells)
        )
        if not self.has_laws:
            return function(None, c)
        return assembly.at_points(self.cells(state, basis), Integral(function, c, basis.degree))

    def frozen(self, names: set[str], state: State) -> "Problem":
        """With values at `state` in place of these laws. Of a diffusivity, only each cell's mean."""
        laws = tuple(name for name in self.coefficients.laws if name in names)
        return self.replace(**self.survey(_values_of(laws), state)) if laws else self

    def gradient_inflow(self, facets: Boundary) -> Integral:
        """(𝕂∇φ)·n on some facets, from the gradient in the cell behind each."""
        c = restrict(self.coefficients.on_facets(), facets.cells)
        return Integral(galerkin.gradient_inflow_form, c, facets.degree, True, facets.sides)

    def inflow(self, state: State) -> Float[Array, "scalar facet"]:
        """The diffusive inflow of each scalar through each boundary facet."""
        return self.inflow_moments(state).sum(1)

    @_resolving
    def inflow_moments(
        self, state: State, reactions: Array | None = None
    ) -> Float[Array, "scalar basis facet"]:
        """That inflow against each basis function.

        Under prescribed values it sums to the residual of their equations, which converges faster than the
        gradient. The gradient only serves to divide a node's residual among its facets. A solver that knows
        that residual gives it as the `reactions`.
        """
        walls, c = self.walls, self.coefficients.on_facets()
        boundary, scalars = walls.boundary, walls.boundary.basis[SCALARS]
        if not len(boundary.cells):  # periodic in every direction
            return xp.zeros(scalars.unknowns.shape)
        estimate = assembly.vectors(self.cells(state, boundary.basis), [self.gradient_inflow(boundary)])[
            SCALARS
        ]
        estimate = estimate * walls.layout.prescribed[:, None]
        reactions = self.scalar_reaction(state) if reactions is None else reactions
        remainder = take(reactions - scalars.total(estimate), scalars.nodes)
        # The better conductor has the larger error, and so takes more of the remainder.
        shares = walls.layout.shares[SCALARS] * take(self.diffusivities(state), boundary.cells)[:, None]
        inflow = estimate + ratio(shares, take(scalars.total(shares), scalars.nodes)) * remainder
        if (nodes := self.wall_nodes) is not None and nodes.any_inlet:
            flow = (boundary.basis, self.wall_pressure(state), self.open_inflow(state))
            entering, crossing = nodes.entering(*flow), nodes.crossing(*flow)
            inflow = inflow + entering * (nodes.brought - nodes.inlets * scalars.local(state))
            inflow = inflow - crossing * nodes.sieves * scalars.local(state)
        for patch, integral in walls.scalar_integrals(self.tables, c):
            local = assembly.vectors(self.cells(state, patch.wall.basis), [integral])[SCALARS]
            inflow = inflow - walls.spread(patch, local)
        return inflow

    def diffusivities(self, state: State) -> Float[Array, "scalar cell"]:
        """One number for each scalar in each cell."""
        by_law = "diffusivity" in self.coefficients.laws
        own = self.survey(_diffusivities, state) if by_law else _diffusivities(None, self.coefficients)
        return xp.broadcast_to(own[:, 0], (len(own), self.basis.cells))

    def diagnose(self, state: State, code: Int[Array, ""]) -> Int[Array, ""]:
        """The status of an iteration that ended at `state`, once the laws have been seen there."""
        by_laws, difficulty = (found.max() for found in self.survey(_diagnosis(self.tables.flow), state))
        faults = wall_laws.faults(self.walls, self.tables, self.coefficients, state)
        if self.unsolved:
            reactions = self.scalar_reaction(state)
            faults += [(Status.UNSOLVED_SCALAR, abs(reactions[np.array(self.unsolved)]) > 0)]
        if self.walls.leaks:
            size = self.scales().stress(state) + abs(self.hydrostatic).max()
            faults += self.parts().faults(contact.margins(self, state), size)
        faults += [
            (status, holds & (code == Status.CONVERGED)) for status, holds in means.faults(self, state)
        ]
        invalid = xp.where(xp.isfinite(state).all(), either(by_laws, first_fault(faults)), 0)
        return either(invalid, xp.where(code != Status.CONVERGED, either(difficulty, code), code))

    def _part(self, state: State, partition: Partition, *others: Array) -> tuple[Any, ...]:
        whole = self.basis, [*self.integrals(), *self.inlet_integrals(state)], *others
        return whole if partition.cells is None else restrict(whole, partition.cells)

    def _totals(
        self, state: State, basis: Basis, integrals: list[Integral]
    ) -> dict[str, Float[Array, "m node"]]:
        vectors = assembly.vectors(self.cells(state, basis), integrals)
        return {name: basis[name].total(local) for name, local in vectors.items()}

    def omitted(self, decoupled: bool) -> frozenset[tuple[str, str]]:
        """The keys of the test and trial functions whose derivative a Jacobian leaves out."""
        if not decoupled:
            return frozenset()
        flow, scalars = (
            [o.key for o in scheme.operators] for scheme in (self.tables.flow, self.tables.transport)
        )
        across = {pair for a in flow for b in scalars for pair in ((a, b), (b, a))}
        return self.tables.transport.lagged | across


@functools.cache
def _values_of(names: tuple[str, ...]) -> Callable[[Any, Coefficients], dict[str, Any]]:
    def values(at: Any, c: Coefficients) -> dict[str, Any]:
        found = {name: getattr(c.at(at), name) for name in names}
        if "diffusivity" in found:  # a tensor is large
            found["diffusivity"] = jax.tree.map(lambda k: k.mean(-2, keepdims=True), found["diffusivity"])
        return found

    return values


def weighted_mean(parts: Earlier) -> Array:
    """The weights sum to one. So written, equal parts leave no rounding error."""
    (_, first), *others = parts
    return first + sum(weight * (other - first) for weight, other in others)


def _sorbed(at: At, c: Coefficients) -> Array:
    return c.at(at).sorbed


def _diffusivities(at: Any, c: Coefficients) -> Array:
    return c.at(at).diffusivity.means.mean(-2, keepdims=True)


def range_faults(flow: Flow, c: Any, names: list[str]) -> Faults:
    """For the coefficients of these names."""
    values = {name: value for name in names if (value := getattr(c, name)) is not None}
    faults = [(Status.not_finite(n), ~xp.isfinite(a)) for n in values for a in jax.tree.leaves(values[n])]
    for name, value in values.items():
        if refused := DECLARED[name].refused:
            faults.append((refused[0], refused[1](value)))
    return faults + (flow.faults(c) if {"gamma", "viscosity"} <= set(values) else [])


@functools.cache
def _diagnosis(flow: Flow) -> Callable[[At | None, Coefficients], tuple[Array, Array]]:
    def diagnosis(at: Any, data: Coefficients) -> tuple[Array, Array]:
        c, faults = data.at(at), Faults()
        if "viscosity" in data.laws:
            faults.append((Status.BAD_LAW, ~(c.viscosity > 0)))
        if data.laws:
            faults += range_faults(
                flow, c, [name for name in DECLARED if name in (*data.laws, "gamma", "viscosity")]
            )
        if data.sorbed is not None:
            faults.append((Status.BAD_ISOTHERM, c.capacity + data.sorbed.slopes(at, at.phi) <= 0))
        if "diffusivity" in data.laws:
            still = data.names.if_carried(c.diffusivity.means < 2 * LEAST_DIFFUSION)
            faults.append((Status.SINGULAR, still & (c.rate == 0)))
        return first_fault(faults)[None, None], first_fault(flow.difficulties(c))[None, None]

    return diagnosis
