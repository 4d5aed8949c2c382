"""The largest or the least value of a field, wherever in a cell or on a facet it lies.

A lattice in each cell gives starting points, and from its second differences a bound on what lies between.
The starts are then climbed in the order of their bounds, until none that is left can beat the best.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import choose, constant, scan, take, while_loop, xp
from jaxdd._jax.custom_rules import keeping_rules
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._jax.records import Record, static
from jaxdd.fem.chunks import map_cells, restrict
from jaxdd.fem.jets import Cells
from jaxdd.fem.quadrature import facet_vertices, reference_vertices
from jaxdd.fem.tensors import adjugate, determinant, dot, identity, inner, trace
from jaxdd.problem.space import Tables
from jaxdd.results.domains import Domain
from jaxdd.results.outputs import FUNCTION, Output, degree_of
from jaxdd.results.values import Values

_LEAST_CUTS, _MOST_CUTS = 8, {2: 20, 3: 12}  # of a cell's edge: for a user's function, and for any field
_STARTS = 3  # the lattice's highest local maxima in each cell
_CLIMBERS, _POINTS_AT_ONCE = 32, 2**14
_RADII = 0.5 ** np.arange(2, 28)  # of the simplex on which a climber fits its quadratic, step by step
_SHARES = 0.25 ** np.arange(4)  # of the way to that quadratic's stationary points
_ROUNDING = 1e-14  # of a value: a gain that is not worth a climb
_ON_FACE = 1e-7  # a barycentric coordinate that counts as zero
_FLAT = 1e-9  # of the largest curvature: that along a ridge

Coordinates = Float[Array, "vertex point #cell"]


class _Landscape(Record):
    """`sign` times one `component` of a field on simplices, whose `corners` are in reference coordinates."""

    output: Output
    cells: Cells
    corners: Float[Array, "dim vertex #cell"]
    component: Int[Array, " #cell"]
    sign: Float[Array, ""]
    cuts: int = static()

    @property
    def dim(self) -> int:
        return self.corners.shape[1] - 1

    def __call__(self, coordinates: Coordinates) -> Float[Array, "point cell"]:
        reference = (self.corners[:, :, None] * coordinates).sum(1)
        values, shape = self.output(self.cells.at_traced(reference)), (reference.shape[1], self.cells.count)
        values = jnp.broadcast_to(values, (*values.shape[:-2], *shape)).reshape(-1, *shape)
        return self.sign * jnp.take_along_axis(values, self.component[None, None], 0)[0]


class _Summit(NamedTuple):
    height: Float[Array, ""]
    cell: Int[Array, ""]
    coordinates: Float[Array, " vertex"]


def extreme(name: str, tables: Tables, values: Values, domain: Domain, sign: Array) -> Array:
    """Of each component: the largest value if `sign` is 1, and the least if it is −1."""
    output, cells = Output.over(name, tables, values, domain)
    corners: Any = reference_vertices(tables.dim).T[..., None]
    if domain.sides is not None:
        corners = take(reference_vertices(tables.dim)[facet_vertices(tables.dim)].T, domain.sides)
    cuts = max(2 * degree_of(name, tables), _LEAST_CUTS if name == FUNCTION else 2)
    cuts, count = min(cuts, _MOST_CUTS[tables.dim]), int(np.prod(output.shape))

    land = _Landscape(output, cells, corners, xp.zeros(1, int), sign, cuts)

    def search(component: Array) -> tuple[Array, _Summit]:
        return component + 1, _search(dataclasses.replace(constant(land), component=component[None]))

    return (sign * _heights(land, scan(search, xp.zeros((), int), count)[1])).reshape(output.shape)


@numpy_shortcut(lambda _, summits: summits.height)
def _heights(land: _Landscape, summits: _Summit) -> Float[Array, " component"]:
    """Those of each component's summit, computed again so that they have derivatives."""
    there = dataclasses.replace(restrict(land, summits.cell), component=jnp.arange(len(summits.cell)))
    return _enveloped(there, summits.coordinates.T[:, None]) * jnp.where(
        jnp.isnan(summits.height), np.nan, 1.0
    )


def _search(land: _Landscape) -> _Summit:
    """Its height is NaN if that was met anywhere."""
    lattice, count = _lattice(land.dim, land.cuts)[0], land.cells.count
    surveyed = map_cells(_survey, (land,), count, _POINTS_AT_ONCE // lattice.shape[1])
    heights, bounds, starts = (array.ravel() for array in surveyed)
    order, first = xp.argsort(-bounds), xp.argmax(heights)  # the first NaN, if there is one

    def unfinished(carry: tuple[Array, _Summit]) -> Array:
        done, best = carry
        gain = take(bounds, take(order, xp.minimum(done, len(order) - 1))) - best.height
        return (done < len(order)) & (gain > _ROUNDING * abs(best.height))

    def climb(carry: tuple[Array, _Summit]) -> tuple[Array, _Summit]:
        done, best = carry
        chosen = take(order, xp.minimum(done + np.arange(_CLIMBERS), len(order) - 1))
        data = restrict(land, chosen % count), take(lattice, take(starts, chosen))[:, None]
        reached, coordinates = map_cells(_climb, data, _CLIMBERS, _CLIMBERS)
        top = xp.argmax(reached)
        new = _Summit(take(reached, top), take(chosen, top) % count, take(coordinates, top))
        return done + _CLIMBERS, choose(new.height <= best.height, best, new)

    start = _Summit(take(heights, first), first % count, take(lattice, take(starts, first)))
    return while_loop(unfinished, climb, (xp.zeros((), int), start))[1]


def _survey(land: _Landscape) -> tuple[Float[Array, "start cell"], ...]:
    """The heights of each cell's starts, bounds on what can be reached from them, and their numbers."""
    lattice, neighbours, (before, middle, after) = _lattice(land.dim, land.cuts)
    heights = land(jnp.asarray(lattice[..., None]))
    # A quadratic exceeds its linear interpolant by less than a fifth of this.
    bends = 2 * heights[middle] - heights[before] - heights[after]
    margin = jnp.where(bends > 0, bends, 0.0).max(0)
    peaks = jnp.where(heights >= heights[neighbours].max(0), heights, -np.inf)
    tops, starts = (array.T for array in jax.lax.top_k(peaks.T, _STARTS))
    bounds = jnp.where(tops > -np.inf, tops + margin, tops)
    return jnp.where(jnp.isnan(heights).any(0), np.nan, tops), bounds, starts


def _climb(land: _Landscape, start: Coordinates) -> tuple[Float[Array, " cell"], Float[Array, "vertex cell"]]:
    """Newton's method on all faces of the simplex at once, by differences, so that a kink does no harm.

    No point leaves the simplex, outside which a function may be undefined.
    """
    stencil = _lattice(land.dim, 2)[0]
    centres, spans = (jnp.asarray(table[..., 1:, None]) for table in _faces(land.dim))

    def step(carry: tuple[Array, Array, Array], radius: Array) -> tuple[tuple[Array, Array, Array], None]:
        # One evaluation serves the stencil and the trials that the last stencil has proposed.
        _, point, trials = carry
        # XLA may compute a wild step twice with other rounding, so that its coordinates do not sum to one.
        trials = trials / trials.sum(0)
        points = jnp.concatenate([point + radius * (stencil[..., None] - point), point, trials], 1)
        heights = land(points)
        form = jnp.einsum("ijq,qc->ijc", _quadratic(land.dim), heights[: stencil.shape[1]] - heights[0])
        form, offsets = form[:, :, None], point + (centres - point) / radius
        slopes = inner(spans, dot(form, offsets)[:, None])
        shifts = _descent(-inner(spans[:, :, None], inner(form[:, :, None], spans[:, None])[:, None]), slopes)
        targets = jnp.maximum(centres + radius * dot(spans, shifts), 0.0)
        targets = targets / targets.sum(0)
        targets = jnp.where(targets.sum(0) > 0.5, targets, point)
        trials = jnp.concatenate([(1 - share) * point + share * targets for share in _SHARES], 1)
        best = jnp.where(jnp.isnan(heights), -np.inf, heights).argmax(0)[None]
        height = jnp.where(jnp.isnan(heights).any(0) | jnp.isnan(carry[0]), np.nan, heights.max(0))
        return (height, jnp.take_along_axis(points, best[None], 1), trials), None

    trials = jnp.repeat(start, len(_SHARES) * centres.shape[1], 1)
    height, point, _ = jax.lax.scan(step, (jnp.zeros(start.shape[-1]), start, trials), jnp.asarray(_RADII))[0]
    return height, point[:, 0]


def _enveloped(land: _Landscape, summits: Coordinates) -> Float[Array, " cell"]:
    """The heights, with their derivatives. By the envelope theorem, the first ignores that a summit moves.

    The second gains what a Newton step along the summit's face would, which is zero and has no slope.
    """
    face = 2 ** np.arange(land.dim + 1) @ (summits[:, 0] > _ON_FACE)
    spans = take(_faces(land.dim)[1], face)[:, :, None]

    def slopes(land: _Landscape, points: Coordinates) -> Array:
        return jax.vmap(lambda span: jax.jvp(land, (points,), (span,))[1], 1)(spans)

    fixed, gradient = constant(land), slopes(land, summits)
    hessian = jax.vmap(lambda span: jax.jvp(lambda x: slopes(fixed, x), (summits,), (span,))[1], 1)(spans)
    change = keeping_rules(_change)(jnp.where(jnp.isfinite(gradient), gradient, 0.0))
    return (land(summits) + inner(change, _descent(-hessian, change)) / 2)[0]


@jax.custom_jvp
def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`. A difference might round, which a flat summit would magnify."""
    return 0.0 * value


@_change.defjvp
def _change_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _change(*primals), tangents[0]


def _descent(curvature: Float[Array, "m m point cell"], slopes: Float[Array, "m point cell"]) -> Array:
    """Newton's step. It is zero unless the matrix is positive, but for rows that are zero."""
    size = trace(curvature)
    matrix = curvature / size + _FLAT * identity(len(curvature))
    inverse = adjugate(matrix) / (determinant(matrix) * size)
    positive = (
        (size > 0) & (determinant(matrix) > 0) & (trace(inverse) > 0) & jnp.isfinite(inverse).all((0, 1))
    )
    return dot(jnp.where(positive, inverse, 0.0), slopes)


@functools.cache
def _lattice(dim: int, cuts: int) -> tuple[Float[np.ndarray, "vertex point"], np.ndarray, np.ndarray]:
    """Barycentric coordinates, each point's neighbours, and all runs of three points along an edge."""
    places = itertools.product(range(cuts + 1), repeat=dim)
    points = np.array([(cuts - sum(place), *place) for place in places if sum(place) <= cuts])
    numbers, unit = {tuple(point): i for i, point in enumerate(points)}, np.eye(dim + 1, dtype=int)
    own = np.arange(len(points))

    def shifted(step: np.ndarray) -> np.ndarray:
        return np.array([numbers.get(tuple(point + step), i) for i, point in enumerate(points)])

    runs = np.array([[shifted(a - b), own, shifted(b - a)] for a, b in itertools.combinations(unit, 2)])
    whole = (runs[:, 0] != own) & (runs[:, 2] != own)
    return points.T / cuts, runs[:, ::2].reshape(-1, len(points)), runs.swapaxes(0, 1)[:, whole]


@functools.cache
def _quadratic(dim: int) -> Float[np.ndarray, "vertex vertex point"]:
    """From values on the lattice of two cuts to the symmetric form that has them."""
    points = _lattice(dim, 2)[0]
    products = (points[:, None] * points).reshape(-1, points.shape[1])
    return np.linalg.pinv(products.T).reshape(dim + 1, dim + 1, -1)


@functools.cache
def _faces(dim: int) -> tuple[Float[np.ndarray, "vertex face"], Float[np.ndarray, "vertex span face"]]:
    """Their centres and their edges, padded with zeros. The bits of a face's number tell its vertices."""
    unit, count = np.eye(dim + 1), 2 ** (dim + 1)
    centres, spans = np.zeros((dim + 1, count)), np.zeros((dim + 1, max(dim, 2), count))
    for face in range(1, count):
        vertices = unit[(face >> np.arange(dim + 1)) % 2 == 1]
        centres[:, face] = vertices.mean(0)
        spans[:, : len(vertices) - 1, face] = (vertices[1:] - vertices[0]).T
    return centres, spans
