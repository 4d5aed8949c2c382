"""Kimura and Bejan's heat function of a plane or an axisymmetric solution, whose contours are heatlines.

Along the walls it is the integral of their own fluxes, which come from the residual. Inside it is fitted to
the heat that crosses each edge, as the stream function is to the volume. The fit counts the temperature from
its mean T₀, and T₀ψ is added afterwards, so that no error of the fit grows with the level of the temperature.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax import marks
from jaxdd._jax.arrays import constant, program, scatter, take, xp
from jaxdd._jax.host import HostFunction
from jaxdd._jax.isolation import isolated
from jaxdd._jax.records import Record, static
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import Cells
from jaxdd.fem.quadrature import barycentric, cell_rule, facet_rule, facet_vertices
from jaxdd.fem.tensors import inner, magnitude, ratio
from jaxdd.mesh._arrays import components, unique_rows
from jaxdd.problem.space import Space, Tables
from jaxdd.results import stream
from jaxdd.results.conduction import flux_element
from jaxdd.results.domains import Surface, surface
from jaxdd.results.extended import Extended, potential_element
from jaxdd.results.stream import Graph
from jaxdd.results.values import Values
from jaxdd.schemes.scheme import SCALARS, VELOCITY
from jaxdd.schemes.terms import volume_flux

# Heat that appears or vanishes, as a share of what passes through, beyond which there is no heat function:
_AT_SOURCES = 1e-3  # in the cells, or in a hole
_OVERALL = 5e-2  # by the error of a scheme that does not conserve it
_AT_WELLS = 1e-5  # and likewise volume, as a share of the range of ψ
_ROUNDING = 1e-12  # of the flux that the level of the temperature would drive
_CONTRAST = 1e8  # the largest ratio that conductivities give to the weights of the fit
_INSTEAD = "budget lists where heat enters and leaves, and flux gives what passes a wall or an interface"
_CAUSES = (
    f"wells add or withdraw fluid. {_INSTEAD}",
    f"sources add or withdraw heat. {_INSTEAD}",
    "heat is being stored or released. Solve for the steady state, or run until that is reached",
    f"wells or storage add or withdraw fluid. {_INSTEAD}",
    *(f"{cause}. {_INSTEAD}" for cause in stream.CAUSES[1:]),
    "heat comes out of a hole in the mesh, or goes into one. If the solution is symmetric, solve on half of "
    "the mesh. Otherwise flux gives what passes a wall or an interface",
    'more heat enters through the walls than leaves, or less. Refine the mesh, or use flow="conservative"',
)


class Outline(Record):
    """The walls and the seams, which form closed loops round a mesh that is cut open.

    Attributes:
        along: The graph of their facets alone.
        inside: The graph of all edges, in which each loop is one point: that in `anchors`.
        loops: The loop of each facet, and `holes` which of the loops are those of holes.
        edges: The number of each side of each cell, among `edge_count`.
    """

    facets: Surface
    along: Graph
    inside: Graph
    anchors: Int[Array, " point"]
    loops: Int[Array, " facet"]
    holes: Bool[Array, " loop"]
    edges: Int[Array, "side cell"]
    edge_count: int = static()

    @staticmethod
    def of(space: Space) -> "Outline":
        mesh, tables, graph = space.mesh, space.tables, stream.graph_of(space)
        walls = len(tables.wall_cells)
        pieces: list[Any] = [(tables.wall_cells, tables.wall_sides, np.arange(walls), np.ones(walls))]
        for seam in (surface(space, name) for name in itertools.chain(*mesh.joined)):
            pieces.append((seam.cells, seam.sides, seam.slots, seam.signs))
        facets = Surface(*map(np.concatenate, zip(*pieces, strict=True)))  # type: ignore[arg-type]
        ends, points = np.asarray(graph.ends)[:, facets.sides, facets.cells], np.arange(len(mesh.points))
        _, firsts, groups = np.unique(components(len(points), ends.T), return_index=True, return_inverse=True)
        anchors = firsts[groups]
        even: Any = np.ones((1, ends.shape[1]))
        along = dataclasses.replace(graph, ends=ends[:, None], weights=even, pins=(anchors == points) * 1.0)  # type: ignore[arg-type]
        # A point that its anchor stands for has no edge left, and is held too.
        held = (anchors != points) | (graph.pins > 0)
        inside = dataclasses.replace(graph, ends=anchors[graph.ends], pins=held * 1.0)

        # With the mesh on its left, the loop of a hole runs clockwise.
        starts, loops = np.unique(anchors[ends[0]], return_inverse=True)
        a, b = mesh.points[ends] - mesh.points[starts[loops]]
        areas = stream.senses(tables)[facets.sides, facets.cells] * (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
        edges, numbers = unique_rows(np.sort(graph.ends.reshape(2, -1).T))
        arrays: list[Any] = [anchors, loops, np.bincount(loops, areas) < 0, numbers.reshape(3, -1)]
        return Outline(facets, along, inside, *arrays, edge_count=len(edges))  # type: ignore[misc]

    def by_loop(self, by_facet: Float[Array, " facet"]) -> Float[Array, " loop"]:
        return scatter(len(self.holes), self.loops, by_facet)

    def on_facets(self, by_side: Float[Array, "... side cell"]) -> Float[Array, "... facet"]:
        return take(by_side.reshape(*by_side.shape[:-2], -1), self._places)

    def on_sides(self, by_facet: Float[Array, "... facet"]) -> Float[Array, "... side cell"]:
        """With zeros on the other sides."""
        return scatter(self.edges.size, self._places, by_facet).reshape(*by_facet.shape[:-1], 3, -1)

    @property
    def _places(self) -> Int[Array, " facet"]:
        return self.facets.sides * self.edges.shape[1] + self.facets.cells


def with_heat(space: Space, values: Values, ok: Array) -> Extended:
    outline = space.kept("outline", lambda: Outline.of(space.unmoved))
    # In a sweep, a member that has none gets NaN, and does not end the others.
    heat = _heat(not marks.sweeping.value, space.tables, values, ok, stream.graph_of(space), outline)
    return Extended.adding(values, heat=heat)


@program(static=(0,))
def _heat(throw: bool, tables: Tables, values: Values, ok: Array, graph: Graph, outline: Outline) -> Array:
    def heat(inputs: tuple[Tables, Values]) -> Array:
        found, causes = _fitted(*inputs, graph, outline)
        causes = ok & causes
        if throw:
            causes = _refuse(causes, causes, vmap_method="broadcast_all")
        return found * xp.where(causes.any(), np.nan, 1.0)

    return isolated(heat, (tables, values), ok)


def _fitted(tables: Tables, values: Values, graph: Graph, outline: Outline) -> tuple[Array, Array]:
    """H, and which of the `_CAUSES` hold for there to be none."""
    basis, (psi, of_flow) = tables.basis(), stream.fitted_stream(tables, values, graph)
    level = basis.mean(basis.evaluate(values.state, SCALARS)[0])
    rises, bubbles = stream.integrated(tables, _flux_at_nodes(tables, values, level))
    nodes, shares = _along_sides(potential_element(tables))

    # On the walls, H − T₀ψ also makes up for what the fitted ψ lacks there.
    (volume, heat), fitted = _wall_rises(tables, values, outline, level), outline.on_facets(psi[nodes])
    known = heat + level * (volume - (fitted - fitted[0]))
    on_walls = outline.along.fit(_balanced(tables, outline, known[-1], abs(heat[-1]))[None])

    weights, ends = _weights(tables, values), outline.inside.ends
    inside = dataclasses.replace(outline.inside, weights=weights * (ends[0] != ends[1]))
    corners = on_walls + take(inside.fit(rises - graph.differences(on_walls)), outline.anchors)
    bubbles = _continuous(outline, bubbles, nodes[1:-1], weights, (known - shares[:, None] * known[-1])[1:-1])
    found = stream.interpolated(tables, graph.levelled(corners, tables.points)) + bubbles + level * psi
    return found, _causes(*constant((tables, values, outline, heat[-1], psi)), of_flow)


def _balanced(tables: Tables, outline: Outline, rises: Array, sizes: Array) -> Float[Array, " facet"]:
    """Rises that close each loop. The gap falls to the walls that pass heat, and none to an insulated one."""
    senses, sizes = (
        outline.on_facets(stream.senses(tables)),
        sizes * (outline.facets.slots < len(tables.wall_cells)),
    )
    gaps, totals = (take(outline.by_loop(each), outline.loops) for each in (senses * rises, sizes))
    return rises - senses * gaps * ratio(sizes, totals)


def _continuous(
    outline: Outline, bubbles: Array, nodes: np.ndarray, weights: Array, on_walls: Array
) -> Float[Array, "basis cell"]:
    """At the `nodes` within an edge, both cells get their weighted mean, and a wall gets its own values."""
    own, add = bubbles[nodes], functools.partial(scatter, outline.edge_count, outline.edges)
    means = take(add(weights * own) / add(weights), outline.edges)
    shared = xp.where(outline.on_sides(xp.ones(len(outline.loops))) > 0, outline.on_sides(on_walls), means)
    return bubbles + np.eye(len(bubbles))[:, nodes.ravel()] @ (shared - own).reshape(nodes.size, -1)


def _flux_at_nodes(tables: Tables, values: Values, level: Array) -> Float[Array, "2 node cell"]:
    """u (T − level) − 𝕂∇T, times the measure's weight."""
    assert values.conduction is not None
    basis, nodes, element = tables.basis(), stream.flux_nodes(tables), flux_element(tables)
    conducted = element.tabulate("value", nodes)[0] @ values.conduction[:-1].reshape(2, element.size, -1)
    excess = basis.evaluate(values.state, SCALARS, points=nodes)[0] - level
    return stream.volume_flux_at_nodes(tables, values.state) * excess - basis.geometry.weighted(
        conducted, nodes
    )


def _weights(tables: Tables, values: Values) -> Float[Array, "side cell"]:
    """Errors grow with the conductivity and the speed. So weighed, a conductor's stay out of insulators."""
    assert values.conduction is not None
    basis = tables.basis()
    geometry, centre = basis.geometry, np.full((1, 2), 1 / 3)
    speed = magnitude(basis.evaluate(values.state, VELOCITY, points=centre))
    conductance = values.conduction[-1] + speed * xp.sqrt(geometry.sizes) / (tables.order + 2)
    conductance = ratio(conductance, conductance.mean()) + 1 / _CONTRAST
    weights = geometry.sizes**2 / (geometry.volumes * geometry.facet_sizes**2 * conductance)
    return weights * (geometry.volumes.sum() / geometry.sizes.sum())


def _wall_rises(
    tables: Tables, values: Values, outline: Outline, level: Array
) -> Float[Array, "2 node facet"]:
    """Of ψ and of H, from the first node of each facet to the others. The temperature is less `level`."""
    facets, degree = outline.facets, 2 * potential_element(tables).degree
    wall, rule = Boundary(tables.basis(facets.cells), facets.cells, facets.sides), facet_rule(2, degree)
    if values.discharge is not None and values.advected is not None:
        kept = take(xp.stack([values.discharge, values.advected[0]]), facets.slots)
        volume, carried = ratio(kept * facets.signs, wall.areas)[:, None]
        carried = carried - level * volume
    else:
        at = Cells.of(wall.basis, values.state, tables.operators).at_traced(take(rule.points.T, facets.sides))
        volume = -inner(volume_flux(at), wall.normals)
        carried = volume * (at.phi[0] - level)
    steps, shares = cell_rule(1, degree).points[:, 0], _along_sides(potential_element(tables))[1]
    given = _lagrange(cell_rule(1, 2 * tables.order).points[:, 0], steps)
    heat = carried + given @ (take(values.local_inflow[0], facets.slots) * facets.signs)
    partial = shares[:, None] * (rule.weights @ _lagrange(steps, shares[:, None] * steps))
    inflows = xp.stack([xp.broadcast_to(volume, heat.shape), heat]) * wall.densities(rule)
    return -outline.on_facets(stream.senses(tables)) * (partial @ inflows)


def _causes(
    tables: Tables, values: Values, outline: Outline, rises: Array, psi: Array, of_flow: Array
) -> Bool[Array, " cause"]:
    """Which of `_CAUSES` hold."""
    assert values.conduction is not None and values.heat_sources is not None
    geometry, (pumped, supplied, stored) = tables.basis().geometry, values.heat_sources
    outflows, depth = (
        rises * outline.on_facets(stream.senses(tables)),
        geometry.volumes.sum() / geometry.sizes.sum(),
    )
    still = values.least_speed * tables.length() * depth
    driven = abs(tables.scalars.of(values.state)[0]).max() * (
        values.conduction[-1].max() * depth + xp.ptp(psi)
    )
    size, noise = abs(outflows).sum() / 2, _ROUNDING * driven
    from_holes = abs(outline.holes * outline.by_loop(outflows)).sum()
    net = abs(tables.by_part(outflows, outline.facets.cells)).sum()
    return xp.stack(
        [
            pumped > _AT_WELLS * xp.ptp(psi) + still,
            supplied > _AT_SOURCES * size + noise,
            stored > _AT_SOURCES * size + noise,
            *of_flow,
            from_holes > _AT_SOURCES * size + noise,
            net > _OVERALL * size + noise,
        ]
    )


@HostFunction
def _refuse(causes: np.ndarray) -> np.ndarray:
    if causes.any():
        cause = _CAUSES[causes.reshape(-1, len(_CAUSES)).any(0).argmax()]
        raise ValueError(f"This solution has no heat function, because {cause}.")
    return causes


@functools.cache
def _along_sides(element: Element) -> tuple[Int[np.ndarray, "node side"], Float[np.ndarray, " node"]]:
    """The nodes on each side from its first vertex to its second, and their shares of the way."""
    coordinates, shares = barycentric(element.points), np.linspace(0, 1, element.degree + 1)
    wanted = np.stack([1 - shares, shares], 1) @ np.eye(3)[facet_vertices(2)]
    return abs(wanted[:, :, None] - coordinates).sum(-1).argmin(-1).T, shares


def _lagrange(nodes: np.ndarray, points: np.ndarray) -> Float[np.ndarray, "*point node"]:
    """The polynomials of an interval that interpolate at the nodes."""
    at_nodes, at_points = (
        np.polynomial.legendre.legvander(2 * x - 1, len(nodes) - 1) for x in (nodes, points)
    )
    return at_points @ np.linalg.inv(at_nodes)
