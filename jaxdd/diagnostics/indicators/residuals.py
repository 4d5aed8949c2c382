"""Residual-based error indicators of a state: in the energy norm, or weighted by an adjoint."""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from jaxdd._jax.arrays import scatter, xp
from jaxdd._jax.records import Record
from jaxdd.diagnostics.indicators import hdg, pseudostress
from jaxdd.diagnostics.indicators.scalars import scalar_residuals
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.elements import FacetElement
from jaxdd.fem.facets import Facets, by_point
from jaxdd.fem.jets import At, Jets
from jaxdd.problem.problem import Problem
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import SCALARS

# Each offers `residuals` and `exchanges`.
_OF_FLOW: dict[str, Any] = {"pseudostress": pseudostress, "conservative": hdg, "darcy": hdg}
_AT_REST = 1e-2  # of the speed at which advection starts to matter; a slower flow is measured against this

Local = dict[str, Float[Array, "*test component basis cell"]]


def with_finer_rule(tables: Tables) -> Tables:
    """The same elements with the next order's quadrature, which sees what the solver misses of the data."""
    return dataclasses.replace(tables, order=tables.order + 1)


class Residuals(Record):
    """What a steady state leaves of the strong equations.

    Attributes:
        squares: Each cell's squared indicators, over the squared norm of the flow and of each scalar.
        outflow: The diffusive fluxes through the facets, on which neighbours agree.
    """

    facets: Facets
    squares: Float[Array, "part cell"]
    outflow: Float[Array, "scalar point side cell"]

    @staticmethod
    def of(problem: Problem, state: State, facets: Facets) -> "Residuals":
        flow = _OF_FLOW[problem.tables.flow.name].residuals(problem, state, facets)
        # A harmonic mean, since a slow flow keeps out of the tight regions.
        volumes = problem.basis.geometry.volumes[0]
        resistance = volumes.sum() ** 2 / (volumes**2 / flow.resistance).sum()
        norm = flow.energy.sum() + (_AT_REST * problem.scales().speed) ** 2 * resistance
        scalars = scalar_residuals(problem, state, facets)
        return Residuals(facets, xp.vstack([flow.squares / norm, scalars.squares]), scalars.outflow)

    def against(self, problem: Problem, state: State, tests: Local) -> Float[Array, "*test part cell"]:
        """The weak form of the next order, integrated by parts so that each cell's term is small."""
        exchanges = _OF_FLOW[problem.tables.flow.name].exchanges(problem, self.facets)
        exchanges.append(Integral(_exchange, by_point(self.outflow), problem.walls.boundary.degree, True))
        local = assembly.vectors(problem.cells(state), problem.integrals() + exchanges)
        for patch, integral in problem.wall_integrals(state):
            for name, terms in assembly.vectors(problem.cells(state, patch.wall.basis), [integral]).items():
                local[name] = local[name] + scatter(problem.basis.cells, patch.wall.cells, terms)
        for block in problem.basis.blocks:
            if isinstance(block.element, FacetElement):  # its equation is the sum over both sides
                local[block.name] = block.average(local[block.name])[:, block.nodes]
        products = {name: (local[name] * test).sum(-2) for name, test in tests.items()}
        scalars = products.pop(SCALARS)
        return xp.concatenate(
            [xp.concatenate(list(products.values()), -2).sum(-2, keepdims=True), scalars], -2
        )


def _exchange(at: At, outflow: Float[Array, "scalar point cell"]) -> Jets:
    return {"phi": -outflow}
