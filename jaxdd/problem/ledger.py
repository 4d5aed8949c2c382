"""All that enters each zone at a state: through walls, from wells and sources, and out of storage.

The scalars' equations are written for the water that is there, capacity ∂φ/∂t + u·∇φ = …. For a budget, φ
times the balance of volume is added, so that water brings its φ along from wherever it comes.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd.fem import assembly
from jaxdd.fem.accounts import Accounts, Entries, Ledger
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.chunks import restrict
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.tensors import Scalar, dot, ratio, trace
from jaxdd.problem.problem import Problem
from jaxdd.problem.space import Tables
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import PRESSURE, SCALARS, VELOCITY
from jaxdd.schemes.terms import FacetCoefficients
from jaxdd.schemes.transport import galerkin


def blank(tables: Tables, value: float = np.nan) -> Ledger:
    shape = 1 + len(tables.names), sum(tables.accounts.widths(len(tables.names.wells)))
    return np.full(shape, value)  # type: ignore[return-value]


def ledger(
    problem: Problem, state: State, diffused: Float[Array, "scalar facet"], carried: Array | None = None
) -> Ledger:
    """`diffused` is the inflow through the walls, and `carried` that of `fluxes.carried`, if it is known."""
    problem = problem.resolved(state).frozen({"source", "capacity", "sorbed", "storage"}, state)
    basis, c, tables = problem.basis, problem.coefficients, problem.tables
    accounts, phi = tables.accounts, basis.evaluate(state, SCALARS)

    def by_zone(volume: Scalar | None, others: Any = None) -> Float[Array, "1+scalar zone"]:
        """Of a volume with the scalars in it, and of a further gain of those."""
        total = xp.zeros((1 + len(phi), accounts.zone_count))
        if volume is not None:
            parts = basis.integrate(volume)[None], c.names.if_carried(basis.integrate(volume * phi))
            total = accounts.by_zone(xp.concatenate(parts))
        return total if others is None else total + _without_volume(accounts.by_zone(basis.integrate(others)))

    spread = None if problem.spread is None else c.drive * problem.spread
    errors = (
        None if tables.flow.conserves else divergence(problem, state) - (0.0 if spread is None else spread)
    )
    source, evened = c.source, None
    if problem.means is not None:  # what the mesh leaves of their net inflows is given back evenly
        volumes = tables.by_part(basis.geometry.volumes[0])
        evened = take(problem.means.multipliers(problem, state) / volumes, tables.parts)[:, None]
        if tables.flow.conserves:  # and so has no item for errors
            source, evened = source + evened, None
    wells = xp.zeros((1 + len(phi), accounts.zone_count * (1 + len(c.names.wells))))
    for exchange in problem.exchanges:
        assert problem.wells is not None
        places = accounts.of_wells(take(problem.wells.numbers, exchange.wells), exchange.cells)
        wells = wells + scatter(
            wells.shape[1], places, exchange.inflows(exchange.read(take(phi, exchange.cells)), c.names)
        )
    borders = xp.zeros((len(wells), 0))
    if accounts.borders is not None:
        both = border_facets(problem)
        borders = between_zones(accounts, problem.cells(state, both.basis), border_integral(problem, both))
    return Entries(
        walls=through_walls(problem, state, diffused, carried),
        sources=by_zone(spread, source) + wells[:, : accounts.zone_count],
        storage=by_zone(_released(problem, state), -galerkin.storage(SimpleNamespace(phi=phi), c)),
        errors=by_zone(errors, evened),
        wells=wells[:, accounts.zone_count :],
        borders=borders,
    ).joined()


def through_walls(
    problem: Problem, state: State, diffused: Array, carried: Array | None
) -> Float[Array, "1+scalar wall"]:
    walls, tables, nodes = problem.walls, problem.tables, problem.basis[SCALARS].of(state)
    if carried is None and tables.flow.lumped:
        moments = problem.volume_moments(state)
        carried = xp.concatenate([moments[None], moments * walls.boundary.basis[SCALARS].local(state)]).sum(1)
    elif carried is None:
        carried = xp.zeros((1 + len(nodes), len(tables.wall_cells)))
        for patch in walls.flow:
            entering = -patch.leaving(state) * patch.wall.weights
            parts = entering[None], entering * patch.wall.evaluate(SCALARS, nodes)
            carried = carried + walls.spread(patch, xp.concatenate(parts).sum(1))
    carried = carried[:, : len(tables.wall_cells)]
    inflows = xp.concatenate([carried[:1], tables.names.if_carried(carried[1:]) + diffused])
    return scatter(tables.accounts.wall_count, tables.accounts.walls, inflows)


def supplies(problem: Problem, state: State) -> Float[Array, "2 cell"]:
    """The volume that the wells of a `resolved` problem give to each cell, and that which storage does."""
    problem = problem.frozen({"storage"}, state)
    parts = problem.coefficients.expansion, _released(problem, state)
    return xp.stack([problem.basis.integrate(xp.zeros((1, 1)) if part is None else part) for part in parts])


def divergence(problem: Problem, state: State) -> Scalar:
    """Of a continuous velocity, at the quadrature points."""
    basis, element = problem.basis, problem.basis[VELOCITY].element
    at_nodes = trace(basis.evaluate(state, VELOCITY, "gradient", element.points))
    in_plane = element.tabulate("value", basis.rule.points)[0] @ at_nodes
    if not (measure := basis.geometry.measure).degree:
        return in_plane
    at_points = basis.geometry.at(basis.rule.points.T[..., None])
    return measure.divergence(basis.evaluate(state, VELOCITY), in_plane, at_points)


def _released(problem: Problem, state: State) -> Scalar | None:
    c = problem.coefficients
    return (
        None
        if c.storage is None
        else c.rate * c.storage * (c.earlier_p - problem.basis.evaluate(state, PRESSURE)[0])
    )


def _without_volume(rows: Array) -> Array:
    return xp.concatenate([xp.zeros((1, rows.shape[1])), rows])


def border_facets(problem: Problem) -> Boundary:
    """Those between zones, from the first side and then from the second."""
    borders = problem.tables.accounts.borders
    assert borders is not None
    return Boundary.of(problem.basis, borders.cells.ravel(), borders.sides.ravel())


def border_integral(problem: Problem, both: Boundary) -> Integral:
    data = (
        restrict(problem.coefficients.on_facets(), both.cells),
        problem.tables.names.carried[:, None, None] * 1.0,
    )
    return Integral(_crossing, data, both.degree, True, both.sides)


def _crossing(at: At, data: tuple[FacetCoefficients, Array]) -> dict[str, Array]:
    """Into a cell: the inflows of volume and by diffusion, and the squares of the vectors that make them."""
    vectors = xp.concatenate([-terms.volume_flux(at)[None], data[0].at(at).diffusivity.flux(at.grad_phi)])
    inflows, phi = dot(vectors, at.n), at.phi * data[1]
    levels = xp.concatenate([xp.ones((1, *phi.shape[1:])), phi])
    return {"inflows": inflows, "squares": (vectors**2).sum(1), "levels": levels, "carried": inflows[0] * phi}


def between_zones(accounts: Accounts, cells: Cells, integral: Integral) -> Float[Array, "1+scalar 3*pair"]:
    """See `Entries`. Errors grow with the flux, so the side with the smaller one is trusted."""
    assert accounts.borders is not None
    pairs, found = accounts.borders.pairs, assembly.cell_integrals(cells, integral)
    inflows, squares, levels, carried = (
        found[name].reshape(len(found[name]), 2, -1) for name in ("inflows", "squares", "levels", "carried")
    )
    first = ratio(squares[:, 1], squares.sum(1), 0.5)
    own = first * inflows[:, 0] - (1 - first) * inflows[:, 1]
    carried = first[0] * carried[:, 0] - (1 - first[0]) * carried[:, 1]
    levels = scatter(accounts.pair_count, pairs, levels[:, 0])
    beyond = carried - take(levels[1:] / levels[0], pairs) * own[0]
    sums = scatter(
        accounts.pair_count,
        pairs,
        xp.stack([own + _without_volume(carried), abs(own) + _without_volume(abs(beyond))]),
    )
    return xp.concatenate([*sums, levels], 1)
