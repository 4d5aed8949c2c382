"""Where a `Network` meets the outside: the corners of its walls, and the vertices of its wells."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.basis import Basis
from jaxdd.fem.chunks import restrict
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.graph import Graph
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.quadrature import LUMPED, cell_rule
from jaxdd.fem.tensors import Vector
from jaxdd.problem.bores import Bores
from jaxdd.problem.contact import Parts
from jaxdd.problem.fluxes import exchange_shares
from jaxdd.problem.problem import Problem
from jaxdd.problem.screens import Screens
from jaxdd.problem.space import Tables
from jaxdd.problem.wall_nodes import WallNodes
from jaxdd.problem.wells import Exchange
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients

Corners = Float[Array, "scalar basis facet"]


def at_vertices(
    geometry: Geometry, phi: Float[Array, "scalar vertex cell"], velocity: Vector | None = None
) -> At:
    """What the laws read there."""
    at = Cells(geometry, {}, ()).at(cell_rule(geometry.dim, LUMPED).points)
    u = xp.broadcast_to(0.0 if velocity is None else velocity, (geometry.dim, *phi.shape[1:]))
    return at.replace({"phi": phi, "u": u} | ({} if velocity is None else {"cell_u": velocity}))


class NetworkWalls(Record):
    """The facets that have a condition.

    Attributes:
        supply, loss: The conditions that are linear in their scalar give it `supply` − `loss` φ.
        shares: Of each corner in the `exchanges` of its vertex; see `fluxes.apportioned`.
        accounts: See `Accounts.walls`.
    """

    basis: Basis
    nodes: WallNodes
    parts: Parts
    supply: Corners
    loss: Corners
    shares: Corners
    accounts: Int[Array, " facet"]
    switches: bool = static()

    @staticmethod
    def of(problem: Problem) -> "NetworkWalls":
        walls, parts, behind = problem.walls, problem.parts(), problem.walls.boundary.basis
        held = take(problem.basis[SCALARS].of(problem.fixed), behind[SCALARS].nodes)
        shares = xp.where(held, walls.layout.shares[SCALARS], exchange_shares(problem))
        whole = (
            behind,
            problem.wall_nodes,
            parts.labels,
            *_linear_terms(problem),
            shares,
            problem.tables.accounts.walls,
        )
        basis, nodes, labels, *others = restrict(whole, walls.layout.conditioned)
        return NetworkWalls(basis, nodes, parts._replace(labels=labels), *others, switches=walls.switches)  # type: ignore[misc]

    def at_corners(self, values: Float[Array, "... vertex"]) -> Float[Array, "... basis facet"]:
        return take(values, self.basis[SCALARS].nodes)

    def total(self, values: Float[Array, "... basis facet"]) -> Float[Array, "... vertex"]:
        return self.basis[SCALARS].total(values)


class _WallVertex(NamedTuple):
    """What a linear condition reads of a `WallPoint`."""

    value: Array
    normal: Array
    entering: Array


def _linear_terms(problem: Problem) -> tuple[Corners, Corners]:
    walls, supplies, losses = problem.walls, [], []
    for patches in walls.scalars:
        supply = loss = xp.zeros(walls.boundary.basis[SCALARS].nodes.shape)
        for patch in (patch for patch in patches if not patch.condition.prescribes):
            condition, wall = patch.condition, patch.wall
            level = condition.imposed if condition.anchors else xp.zeros((1, 1))
            step, speed = 1 + abs(level), take(walls.inflow_speed(), patch.facets)
            entering = xp.where(speed >= 0, speed, 0.0)
            there, below = (
                condition.diffusive_inflow(_WallVertex(value, wall.normals, entering))
                for value in (level, level - step)
            )
            slope = (below - there) / step
            supply = supply + walls.spread(patch, wall.moments(SCALARS, there + slope * level))
            loss = loss + walls.spread(patch, wall.moments(SCALARS, slope))
        supplies.append(supply)
        losses.append(loss)
    return xp.stack(supplies), xp.stack(losses)


class Entries(NamedTuple):
    """Of an `Exchange`: the vertices of their cells, and their places in `Accounts.of_wells`."""

    vertices: Int[Array, "vertex entry"]
    accounts: Int[Array, " entry"]


class NetworkBores(NamedTuple):
    """With their cells, and the edges of each connection's site."""

    bores: Bores
    geometry: Geometry
    nodes: Int[Array, "vertex cell"]
    coefficients: Coefficients
    edges: Int[Array, "edge connection"]
    entries: Entries


class NetworkWells(NamedTuple):
    """The `exchange` of those without a screen, and the others."""

    exchange: Exchange
    entries: Entries
    screened: NetworkBores | None

    @staticmethod
    def of(problem: Problem, graph: Graph) -> "NetworkWells":
        (exchange,), wells, screened = problem.exchanges, problem.wells, None
        assert wells is not None

        def entries(owners: Array, cells: Array) -> Entries:
            places = problem.tables.accounts.of_wells(take(wells.numbers, owners), cells)
            return Entries(take(problem.basis[SCALARS].nodes, cells), places)

        if (bores := problem.bores) is not None:
            basis, c = restrict((problem.basis, problem.coefficients), bores.screens.cells)
            sites = take(bores.screens.cells, bores.screens.sites)
            owners = take(np.array(bores.numbers), bores.screens.wells)
            edges = take(graph.cells.items, sites)
            screened = NetworkBores(
                bores, basis.geometry, basis[SCALARS].nodes, c, edges, entries(owners, sites)
            )
        return NetworkWells(exchange, entries(exchange.wells, exchange.cells), screened)


def with_bores(graph: Graph, tables: Tables, screens: Screens) -> Graph:
    """Each bore is a hub, with links to the vertices of its connections' sites."""
    vertices = np.asarray(tables.scalars.nodes)[:, np.asarray(screens.cells)[screens.sites]]
    hubs = np.broadcast_to(np.asarray(screens.owners)[screens.stations], vertices.shape)
    return dataclasses.replace(graph, links=np.stack([hubs.ravel(), vertices.ravel()]).astype(np.int32))  # type: ignore[arg-type]


class Slots(NamedTuple):
    """The parts of the control volumes that lie in one zone, and the slot of each vertex of each cell."""

    vertices: Int[Array, " slot"]
    zones: Int[Array, " slot"]
    of_cells: Int[Array, "vertex cell"]

    @staticmethod
    def of(tables: Tables) -> "Slots | None":
        """None if there is one zone."""
        if (accounts := tables.accounts).zones is None:
            return None
        nodes = np.asarray(tables.scalars.nodes)
        keys, places = np.unique(
            nodes * np.int64(accounts.zone_count) + np.asarray(accounts.zones), return_inverse=True
        )
        arrays: list[Any] = [*np.divmod(keys, accounts.zone_count), places.reshape(nodes.shape)]
        return Slots(*(array.astype(np.int32) for array in arrays))

    def total(self, values: Float[Array, "... vertex cell"]) -> Float[Array, "... slot"]:
        return scatter(len(self.zones), self.of_cells, values)
