"""The stream function of a plane flow, or Stokes's of an axisymmetric one.

Its values at the vertices are a least-squares fit to the volume that crosses each edge, and the rest follows
cell by cell. For a divergence-free velocity the fit is exact. A periodic mesh is cut open along its seams.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.sparse.linalg import splu

from jaxdd._jax import marks
from jaxdd._jax.arrays import constant, program, scatter, take, xp
from jaxdd._jax.host import HostFunction
from jaxdd._jax.isolation import isolated
from jaxdd._jax.modes import linear_solve
from jaxdd._jax.records import Record
from jaxdd.fem.basis import State
from jaxdd.fem.elements import Element
from jaxdd.fem.quadrature import barycentric, cell_rule, facet_vertices, reference_vertices
from jaxdd.mesh._arrays import components, unique_rows
from jaxdd.problem.space import Space, Tables
from jaxdd.results.extended import Extended, potential_element
from jaxdd.results.values import Values
from jaxdd.schemes.scheme import VELOCITY
from jaxdd.schemes.terms import REMAINDER

_ROUND = np.array([1.0, -1.0, 1.0])  # the sense of each side, round its cell
_ON_WALLS = 1e6  # the weight of an edge on a wall, so that no streamline crosses where the fluid does not
# Volume that appears or vanishes, as a share of the range of ψ, beyond which there is no stream function:
_AT_WELLS = 1e-5  # in some cells, although the scheme conserves it
_OVERALL = 1e-2  # in a hole, or evenly; walls that are polygons for curves leave less
CAUSES = (
    "wells add or withdraw fluid",
    "more fluid leaves through the walls than enters, or less",
    "fluid comes out of a hole in the mesh, or goes into one",
)


class Graph(Record):
    """The edges of all cells with their `weights`, and the `pins` that fix the level of ψ in each part.

    `parts` has each point's part, and `firsts` the place where its part begins once they are sorted by that.
    """

    ends: Int[Array, "2 side cell"]
    weights: Float[Array, "side cell"]
    pins: Float[Array, " point"]
    parts: Int[Array, " point"]
    firsts: Int[Array, " point"]

    @staticmethod
    def of(space: Space) -> "Graph":
        points, ends = space.mesh.points, space.mesh.topology.cells.T[facet_vertices(2).T]
        edges, numbers = unique_rows(np.sort(ends.reshape(2, -1).T))
        weights = np.where(np.bincount(numbers)[numbers] == 1, _ON_WALLS, 1.0).reshape(3, -1)
        parts, pins = components(len(points), edges), np.zeros(len(points))
        pins[np.unique(parts, return_index=True)[1]] = _ON_WALLS
        return Graph(ends, weights, pins, parts, np.searchsorted(np.sort(parts), parts))  # type: ignore[arg-type]

    def levelled(
        self, psi: Float[Array, " point"], points: Float[Array, "point 2"]
    ) -> Float[Array, " point"]:
        """Zero at each part's lowest point, and of those the leftmost. That lies on the outer wall."""
        return psi - take(psi, take(xp.lexsort((*constant(points).T, self.parts)), self.firsts))

    def differences(self, psi: Float[Array, " point"]) -> Float[Array, "side cell"]:
        return take(psi, self.ends[1]) - take(psi, self.ends[0])

    def fit(self, rises: Float[Array, "side cell"]) -> Float[Array, " point"]:
        """The values whose differences are nearest `rises`: a solve with the weighted graph Laplacian."""

        def solve(_: Any, load: Array) -> Array:
            return _solve(load, self.ends, self.weights, self.pins, load, vmap_method="expand_dims")

        def apply(psi: Array) -> Array:
            return self._load(self.differences(psi)) + self.pins * psi

        return linear_solve(apply, self._load(rises), solve)

    def _load(self, rises: Float[Array, "side cell"]) -> Float[Array, " point"]:
        return scatter(len(self.pins), self.ends, xp.stack([-rises, rises]) * self.weights)


@HostFunction
def _solve(ends: np.ndarray, weights: np.ndarray, pins: np.ndarray, loads: np.ndarray) -> np.ndarray:
    first = (0,) * (loads.ndim - 1)  # all members of a batch have the same edges
    ends, pins = ends[first].reshape(2, -1), pins[first]
    entries = np.repeat([-1.0, 1.0], ends.shape[1]), (np.tile(np.arange(ends.shape[1]), 2), ends.ravel())
    differences, batch = scipy.sparse.csr_array(entries, (ends.shape[1], len(pins))), weights.shape[:-2]
    found = np.full(np.broadcast_shapes((*batch, 1), loads.shape), np.nan)
    for index in filter(lambda index: np.isfinite(weights[index]).all(), np.ndindex(batch)):
        sharing = tuple(i if length > 1 else slice(None) for i, length in zip(index, batch, strict=True))
        own = np.broadcast_to(loads, found.shape)[sharing]
        columns, weighted = own.reshape(-1, len(pins)).T, differences.T * weights[index].ravel()
        matrix = weighted @ differences + scipy.sparse.diags_array(pins)
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        # The factor loses digits where the weights jump, and a residual from the differences does not.
        rough = factor.solve(columns)
        residual = columns - weighted @ (differences @ rough) - pins[:, None] * rough
        found[sharing] = (rough + factor.solve(residual)).T.reshape(own.shape)
    return found


def graph_of(space: Space) -> Graph:
    return space.kept("stream", lambda: Graph.of(space.unmoved))


def with_stream(space: Space, values: Values, ok: Array) -> Extended:
    if space.tables.dim != 2:
        raise ValueError("Only a 2D flow has a stream function. In 3D, use discharge, or plot streamlines.")
    # In a sweep, a member that has none gets NaN, and does not end the others.
    stream = _stream(not marks.sweeping.value, space.tables, values, ok, graph_of(space))
    return Extended.adding(values, stream=stream)


@program(static=(0,))
def _stream(throw: bool, tables: Tables, values: Values, ok: Array, graph: Graph) -> Array:
    def stream(inputs: tuple[Tables, Array, Array | None]) -> Array:
        moved, state, discharge = inputs
        psi, causes = fitted_stream(
            moved, dataclasses.replace(values, state=state, discharge=discharge), graph
        )
        causes = ok & causes
        if throw:
            causes = _refuse(causes, causes, vmap_method="broadcast_all")
        return psi * xp.where(causes.any(), np.nan, 1.0)

    return isolated(stream, (tables, values.state, values.discharge), ok)


def fitted_stream(tables: Tables, values: Values, graph: Graph) -> tuple[Float[Array, "basis cell"], Array]:
    """ψ, and which of the `CAUSES` hold for there to be none."""
    rises, bubbles = integrated(tables, volume_flux_at_nodes(tables, values.state))
    deficits = rises[:0, 0]
    if values.inflow is not None and values.discharge is not None:
        rises, deficits = _between_boxes(tables, rises, values.discharge)
    corners = graph.levelled(graph.fit(rises), tables.points)
    psi, misfits = interpolated(tables, corners) + bubbles, graph.differences(corners) - rises
    return psi, _causes(*constant((tables, values, graph, rises, misfits, deficits, xp.ptp(psi))))


def flux_nodes(tables: Tables) -> Float[np.ndarray, "node 2"]:
    """The points at which a flux is given, to be `integrated`."""
    return Element("discontinuous", _order(tables) + 1, 2).points


def volume_flux_at_nodes(tables: Tables, state: State) -> Float[Array, "2 node cell"]:
    """Times the measure's weight."""
    basis, nodes = tables.basis(), flux_nodes(tables)
    u = basis.geometry.weighted(basis.evaluate(state, VELOCITY, points=nodes), nodes)
    return u + 2 * np.pi * basis.evaluate(state, REMAINDER, points=nodes) if REMAINDER in basis else u


def integrated(tables: Tables, flux: Float[Array, "2 node cell"]) -> tuple[Array, Float[Array, "basis cell"]]:
    """In each cell, a flux's potential: its rise along each side, and its excess over a linear function."""
    (along, bubbles), jacobian = _integration(_order(tables)), tables.basis().geometry.jacobian
    slopes = xp.einsum("irc,ibc->rbc", jacobian[:, :, 0], xp.stack([-flux[1], flux[0]]))
    return xp.einsum("srb,rbc->sc", along, slopes), xp.einsum("nrb,rbc->nc", bubbles, slopes)


def interpolated(tables: Tables, corners: Float[Array, " point"]) -> Float[Array, "basis cell"]:
    return barycentric(potential_element(tables).points) @ take(corners, tables.vertices)


def senses(tables: Tables) -> Float[Array, "side cell"]:
    """The rise along each side, for each unit that leaves the cell through it."""
    return _ROUND[:, None] * tables.orientation


def _between_boxes(tables: Tables, rises: Array, discharge: Array) -> tuple[Array, Float[Array, " node"]]:
    """For a `lumped` flow: the rises with the walls' own discharge, and each inner vertex's net outflow.

    Its velocity balances the control volumes, but crosses a facet unlike its neighbour's, and a wall too.
    """
    signs, count, block = senses(tables), len(tables.wall_cells), tables.scalars
    places = tables.wall_sides * rises.shape[1] + tables.wall_cells
    on_wall, outflows = (
        scatter(rises.size, places, values).reshape(rises.shape)
        for values in (xp.ones(count), -discharge[:count])
    )
    inside = block.total(on_wall.sum(0) - on_wall) == 0
    return xp.where(on_wall > 0, signs * outflows, rises), inside * block.total(signs * rises) / 2


def _causes(
    tables: Tables, values: Values, graph: Graph, rises: Array, misfits: Array, deficits: Array, size: Array
) -> Array:
    """Which of `CAUSES` hold. The paper's scheme leaks a little by itself, and that is no cause."""
    volumes, solved = tables.basis().geometry.volumes[0], values.inflow is not None
    outflows = _ROUND @ rises * tables.orientation
    net = tables.by_part(outflows)
    uneven = abs(outflows - take(net / tables.by_part(volumes), tables.parts) * volumes).sum()
    from_holes = xp.where(graph.weights == _ON_WALLS, abs(misfits), 0.0).sum() - abs(net).sum()
    if tables.flow.lumped:  # it is the control volumes that balance
        uneven = abs(deficits).sum()
        net = tables.by_part(
            (_ROUND[:, None] * rises * (graph.weights == _ON_WALLS)).sum(0) * tables.orientation
        )
        net = net * (not len(tables.seams))
    noise = values.least_speed * tables.length() * volumes.sum() / tables.basis().geometry.sizes.sum()
    return xp.stack(
        [
            (solved and tables.flow.conserves) & (uneven > _AT_WELLS * size + noise),
            abs(net).sum() > _OVERALL * size + noise,
            from_holes > _OVERALL * size + noise,
        ]
    )


@HostFunction
def _refuse(causes: np.ndarray) -> np.ndarray:
    if causes.any():
        cause = CAUSES[causes.reshape(-1, len(CAUSES)).any(0).argmax()]
        raise ValueError(
            f'This flow has no stream function, because {cause}. plot("streamlines") traces its paths, and '
            "discharge gives the volume that passes an interface."
        )
    return causes


def _order(tables: Tables) -> int:
    """The order of a plane flow whose velocity has the same degree as r u, or as u on a plane mesh."""
    return tables.order + tables.measure.degree


@functools.cache
def _integration(order: int) -> tuple[Float[np.ndarray, "side 2 basis"], Float[np.ndarray, "node 2 basis"]]:
    """From ∇ψ in the reference cell to ψ's rise along each edge, and to ψ less its linear interpolant."""
    velocity, element = (Element("discontinuous", order + more, 2) for more in (1, 2))
    steps, weights = cell_rule(1, order + 1)

    def path(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.outer(end - start, weights @ velocity.tabulate("value", start + steps * (end - start))[0])

    ends, nodes = reference_vertices(2)[facet_vertices(2)], barycentric(element.points)
    along, bubbles = np.array([path(*edge) for edge in ends]), np.zeros((element.size, 2, velocity.size))
    on_edges = np.isclose(nodes, 0)
    for node, side in zip(*np.nonzero(on_edges), strict=True):
        share = nodes[node, facet_vertices(2)[side, 1]]
        bubbles[node] = path(ends[side, 0], element.points[node]) - share * along[side]

    # The nodes inside are fitted to the gradient.
    rule, inside = cell_rule(2, 2 * order + 2), ~on_edges.any(1)
    root = np.sqrt(rule.weights)[:, None]
    gradients = (element.tabulate("gradient", rule.points) * root).reshape(-1, element.size)
    given = np.kron(np.eye(2), velocity.tabulate("value", rule.points)[0] * root)
    rest = given - gradients @ bubbles.reshape(element.size, -1)
    bubbles[inside] = (np.linalg.pinv(gradients[:, inside]) @ rest).reshape(-1, 2, velocity.size)
    return along, bubbles
