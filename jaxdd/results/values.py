"""The numbers that a solution consists of, besides its counts."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd._jax.records import Record
from jaxdd.diagnostics.audit import Audit
from jaxdd.diagnostics.budgets import Earlier
from jaxdd.fem.accounts import Ledger
from jaxdd.fem.basis import State
from jaxdd.fem.chunks import restrict
from jaxdd.fem.jets import Local
from jaxdd.problem import fluxes, ledger
from jaxdd.problem.problem import Problem
from jaxdd.problem.space import Tables
from jaxdd.results import conduction
from jaxdd.results.trend import Trend
from jaxdd.results.wells import well_states
from jaxdd.schemes.scheme import SCALARS, VELOCITY
from jaxdd.schemes.terms import Coefficients

_AT_REST = 1e-8  # of the speed by which the solvers measure their steps


class Values(Record):
    """All that the fields and fluxes need, since a solution does not keep its model.

    Attributes:
        state: The unknowns. Where no wall is open, their pressure is at any level.
        hydrostatic: The pressure that is left out of them, on the scalars' nodes.
        floating: One for each connected part that has no open wall, and zero for the others.
        convection: The factor on u⊗u in the pseudostress.
        viscosity: In each cell, in the scalars' basis. It is kept only if the stress is computed from it.
        inflow: The diffusive inflow through each boundary facet; None if the state was not solved for.
        local_inflow: The same for each unit of area, and through interfaces too. See `fluxes.local_inflow`.
        least_speed: A velocity below it is the error of rounding, or of the solver.
        discharge, advected: Only for a `lumped` flow; see `fluxes.carried`.
        ledger: The inflows that a budget lists.
        supplies: The volume that the wells give to each cell, and that which storage does, if the flow
            `conserves`.
        wells, well_cells: See `well_states` and `Wells.labels`. Only if a well has a name.
        conduction, heat_sources: What the heat function needs, in 2D. See `results.conduction`.
    """

    state: State
    hydrostatic: Float[Array, " node"]
    floating: Float[Array, " part"]
    convection: Float[Array, ""]
    viscosity: Float[Array, "basis #cell"]
    inflow: Float[Array, "scalar facet"] | None
    local_inflow: Float[Array, "scalar point wall_or_interface"]
    least_speed: Float[Array, ""]
    imbalance: Float[Array, " scalar"]
    discharge: Float[Array, " wall_or_interface"] | None
    advected: Float[Array, "scalar wall_or_interface"] | None
    ledger: Ledger
    supplies: Float[Array, "2 cell"] | None
    wells: Float[Array, "2+scalar well"] | None
    well_cells: Float[Array, " cell"] | None
    conduction: Float[Array, "2*basis+1 cell"] | None
    heat_sources: Float[Array, " 3"] | None

    @staticmethod
    def of(
        problem: Problem, state: State, earlier: Earlier = (), exchanges: Array | None = None
    ) -> tuple["Values", Audit]:
        """See `fluxes.apportioned` for the `exchanges`."""
        problem = problem.resolved(state)
        if exchanges is None:
            inflow = (moments := problem.inflow_moments(state)).sum(1)
        else:
            moments, inside = fluxes.apportioned(problem, state, exchanges)
            inflow = xp.concatenate([moments.sum(1), inside[:, None]], 1)
        audit = Audit.of(*constant((problem, state, inflow, earlier)))
        return Values.from_moments(problem, state, moments, audit.imbalance), audit

    @staticmethod
    def of_fields(problem: Problem, state: State) -> "Values":
        """With all that the fields need, and no fluxes."""
        c, basis = problem.coefficients, problem.basis
        viscosity = xp.zeros(_viscosity_shape(problem.tables))
        if problem.tables.flow.needs_viscosity:
            at_points = xp.broadcast_to(
                problem.survey(_viscosity, state), (len(basis.rule.weights), basis.cells)
            )
            viscosity = basis[SCALARS].element.projection(basis.rule) @ at_points
        return Values.bare(
            problem.tables,
            state,
            hydrostatic=problem.hydrostatic,
            floating=problem.walls.layout.floating.astype(float),
            convection=c.inertia[1, 0, 0] if c.uniform_inertia else xp.zeros(()),
            viscosity=viscosity,
            least_speed=_AT_REST * constant(problem).scales().sizes(constant(state))[VELOCITY],
        )

    @staticmethod
    def from_moments(
        problem: Problem, state: State, moments: fluxes.Moments, imbalance: Array, heat: bool = True
    ) -> "Values":
        """Without `heat`, what the heat function needs is left unknown."""
        problem = problem.resolved(state)
        carried = fluxes.carried(problem, state) if problem.tables.flow.lumped else None
        return dataclasses.replace(
            Values.of_fields(problem, state),
            inflow=moments.sum(1),
            local_inflow=fluxes.local_inflow(problem, state, moments),
            imbalance=imbalance,
            discharge=None if carried is None else carried[0],
            advected=None if carried is None else carried[1:],
            ledger=ledger.ledger(problem, state, moments.sum(1), carried),
            supplies=ledger.supplies(problem, state) if problem.tables.flow.conserves else None,
            wells=well_states(problem, state) if problem.tables.names.wells else None,
            well_cells=problem.wells.labels(problem.basis.cells)
            if problem.wells and problem.wells.named
            else None,
            **(conduction.kept(problem, state) if heat else {}),
        )

    @staticmethod
    def bare(tables: Tables, state: Any, **others: Any) -> "Values":
        """The values of a state that was not solved for, with defaults for all but the `others`."""
        lumped, facets, cells = tables.flow.lumped, fluxes.facet_count(tables), len(tables.parts)
        plain: dict[str, Any] = {
            "hydrostatic": np.zeros(tables.scalars.count),
            "floating": np.ones(tables.part_count),
            "convection": np.ones(()),
            "viscosity": np.zeros(_viscosity_shape(tables)),
            "inflow": None,
            "local_inflow": np.full(_local_shape(tables), np.nan),
            "least_speed": np.zeros(()),
            "imbalance": np.full(len(tables.names), np.nan),
            "discharge": np.full(facets, np.nan) if lumped else None,
            "advected": np.full((len(tables.names), facets), np.nan) if lumped else None,
            "ledger": ledger.blank(tables),
            "supplies": np.full((2, cells), np.nan) if tables.flow.conserves else None,
            "wells": np.full((2 + len(tables.names), len(tables.names.wells)), np.nan)
            if tables.names.wells
            else None,
            "well_cells": np.full(cells, np.nan) if tables.names.wells else None,
        }
        return Values(state, **plain | conduction.unknown(tables) | others)

    @staticmethod
    def zeros(tables: Tables) -> "Values":
        """Shaped like those of a solve."""
        inflow = np.zeros((len(tables.names), len(tables.wall_cells)))
        return jax.tree.map(np.zeros_like, Values.bare(tables, np.zeros(tables.size), inflow=inflow))

    def as_start(self, tables: Tables) -> "Values":
        """Shaped like those of a time step on `tables`. Fluxes that are not known there are NaN."""
        walls, facets = len(tables.wall_cells), fluxes.facet_count(tables)

        def fitted(values: Array) -> Array:
            if values.shape[-1] == facets:
                return values
            # The mesh has other interfaces.
            return xp.concatenate(
                [values[..., :walls], xp.full((*values.shape[:-1], facets - walls), np.nan)], -1
            )

        by_facet = {name: getattr(self, name) for name in ("local_inflow", "discharge", "advected")}
        inflow = xp.full((len(tables.names), walls), np.nan) if self.inflow is None else self.inflow
        return dataclasses.replace(
            self, inflow=inflow, ledger=_refitted(self.ledger, tables), **jax.tree.map(fitted, by_facet)
        )

    def derived(self, tables: Tables, cells: Any) -> dict[str, Local]:
        """The fields besides the unknowns, on some cells or all."""
        element, some = tables.scalars.element, (tables.scalars.nodes, self.viscosity)
        nodes, viscosity = some if cells is None else (take(some[0], cells), restrict(some[1], cells))
        return {
            "hydrostatic": Local(element, (0,), take(self.hydrostatic, nodes)[None]),
            "viscosity": Local(element, (0,), viscosity[None]),
        }


class EdgeFluxes(Record):
    """The mean inflows over the last bounded step on a `Graph`: of volume, and of each scalar."""

    volume: Float[Array, " edge"]
    edges: Float[Array, "scalar edge"]
    vertices: Float[Array, "scalar vertex"]

    @staticmethod
    def zeros(tables: Tables, edges: int) -> "EdgeFluxes":
        count = len(tables.names)
        return EdgeFluxes(*map(np.zeros, (edges, (count, edges), (count, tables.scalars.count))))  # type: ignore[arg-type]


class History(Record):
    """What a simulation needs in order to go on as if it had not stopped.

    Attributes:
        state: The state one step earlier, for BDF2.
        dt: That step, or zero before the first.
        origin: The time from which steps of that length have been counted.
        bounds: The range that the data so far allow each scalar.
        inflows: The ledger's mean over that step, and `totals` its integral over the run.
        trend: Only after a run that chose its steps.
        fluxes: The `EdgeFluxes`, if the run needs them. Within a run, it is the `extra` of the last root.
    """

    state: State
    dt: Float[Array, ""]
    origin: Float[Array, ""]
    bounds: Float[Array, "scalar 2"]
    inflows: Ledger
    totals: Ledger
    trend: Trend | None = None
    fluxes: Any = None

    @staticmethod
    def at_start(tables: Tables, state: State, time: Array) -> "History":
        phi, unknown = tables.scalars.of(state), ledger.blank(tables)
        return History(state, xp.zeros(()), time, xp.stack([phi.min(1), phi.max(1)], 1), unknown, unknown)

    def as_start(self, tables: Tables) -> "History":
        """For a run on `tables`, which counts its own totals."""
        return dataclasses.replace(
            self, inflows=_refitted(self.inflows, tables), totals=ledger.blank(tables, 0.0)
        )

    def entered(self, new: Ledger, dt: Array, share: Array) -> tuple[Ledger, Ledger]:
        """The `inflows` and `totals` after a step, whose own ledger is `new`.

        BDF2 changes the stores by a `share` of that, and the rest of the last step's mean. Counted so, the
        totals are exactly what has been stored and delivered.
        """
        inflows = new + (1 - share) * (xp.where(xp.isfinite(self.inflows), self.inflows, new) - new)
        return inflows, self.totals + dt * inflows


def _refitted(given: Ledger, tables: Tables) -> Ledger:
    """Unless the mesh has other names."""
    blank = ledger.blank(tables)
    return given if given.shape == blank.shape else blank


def _viscosity(at: Any, c: Coefficients) -> Array:
    return c.at(at).viscosity


def _local_shape(tables: Tables) -> tuple[int, int, int]:
    return len(tables.names), len(fluxes.flux_rule(tables).weights), fluxes.facet_count(tables)


def _viscosity_shape(tables: Tables) -> tuple[int, int]:
    return tables.scalars.element.size, tables.vertices.shape[1] if tables.flow.needs_viscosity else 1
