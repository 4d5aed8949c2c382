"""The bounds of the maximum principle for bounded transport, and wall values that keep within them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.bernstein import controls, controls_on_side, to_bernstein
from jaxdd.fem.jets import At
from jaxdd.fem.quadrature import on_facets, reference_vertices
from jaxdd.model.evaluation import Site, is_law, sample
from jaxdd.problem import wall_laws
from jaxdd.problem.levels import OUTWARD, UNBOUNDED, hull
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients, own_rows
from jaxdd.schemes.transport.bounded import DEAD_BAND, Limiter, largest_excess

_INSET = 1e-9  # wall data are read this near to a facet's vertices, where they may jump or be singular
_ROUNDING = 1e-7  # a range is at least this share of its bounds, so that rounding error is no excess
# Values of all else that a law may read. NaN reveals any arithmetic on them, the others a comparison.
_PROBES = np.nan, 0.0, -1e30, 1e30


def with_limiter(
    problem: Problem, setup: Setup, unsupplied: Float[Array, "scalar 2"], steady: bool
) -> Problem:
    """`problem` with its `Limiter`. `unsupplied` holds the bounds that it would have without its `source`."""
    c, basis, on_walls = problem.coefficients, problem.basis, _wall_ranges(problem, setup)
    bounds, data = (hull(ranges, on_walls) for ranges in (problem.bounds, unsupplied))
    span = xp.maximum(_width(data), _width(on_walls))
    source = c.source
    if is_law(source):
        bounds = xp.where(setup.reacting[:, None], _under_law(problem, setup, data, span, steady), bounds)
        source = problem.survey(_source, problem.at_rest())
    volume, closed = basis.geometry.volumes.sum(), xp.isfinite(bounds).all(1)
    supply = xp.where(closed, 0.0, basis.integrate(abs(source)).sum(-1) + _inflows(problem)) / volume
    span = xp.maximum(xp.maximum(span, _width(bounds)), _ROUNDING * abs(_finite(bounds)).max(1))
    thickness = volume / xp.maximum(problem.walls.boundary.areas.sum(), volume / c.length)
    limiter = Limiter(
        xp.ones((1, 1)), xp.zeros((1, 1)), span[:, None, None], supply[:, None, None], thickness
    )
    problem = problem.replace(bounds=bounds[..., None, None], limiter=limiter)
    return dataclasses.replace(problem, prescribed=_admissible(problem, span))


def with_firmness(problem: Problem, firmness: Any, smoothing: Any = 0.0) -> Problem:
    """With a fraction of the penalty, and of the artificial diffusion."""
    one = xp.ones((1, 1))
    limiter = dataclasses.replace(
        problem.coefficients.limiter, firmness=firmness * one, smoothing=smoothing * one
    )
    return problem.replace(limiter=limiter)


def excess(problem: Problem, state: State) -> Float[Array, " cell"]:
    """What the penalty acts on, as a share of the range."""
    return assembly.at_points(
        problem.cells(state), largest_excess(problem.coefficients, problem.basis.degree)
    )[0]


def _source(at: At, c: Coefficients) -> Array:
    return c.at(at).source


def _finite(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0.0)


def _width(ranges: Float[Array, "scalar 2"]) -> Float[Array, " scalar"]:
    """Zero for a range that is open or empty."""
    return xp.where(xp.isfinite(ranges).all(1), _finite(ranges) @ OUTWARD, 0.0)


def _wall_ranges(problem: Problem, setup: Setup) -> Float[Array, "scalar 2"]:
    """Of the values that the walls impose, out to the vertices, which the points of quadrature miss."""
    boundary, dim = problem.walls.boundary, problem.tables.dim
    corners = on_facets(reference_vertices(dim - 1, _INSET))
    points = xp.concatenate(
        [boundary.points, boundary.basis.geometry.points(take(corners.T, boundary.sides))], 1
    )
    ranges = []
    for conditions in setup.conditions.scalars:
        low, high = xp.asarray(np.inf), xp.asarray(-np.inf)
        for name, condition in conditions.items():
            if condition.anchors:
                site = Site(take(points, setup.layout.facets[name]))
                sampled = condition.with_data(lambda datum, _, site=site: sample(datum, site))  # type: ignore[misc]
                counts = sampled.draws & xp.isfinite(sampled.imposed)
                low = xp.minimum(low, xp.where(counts, sampled.imposed, np.inf).min())
                high = xp.maximum(high, xp.where(counts, sampled.imposed, -np.inf).max())
        ranges.append(xp.stack([low, high]))
    return xp.stack(ranges)


def _inflows(problem: Problem) -> Float[Array, " scalar"]:
    """All that the walls are told to pass in or out."""

    def total(patches: Any) -> Array:
        return sum(
            ((abs(p.condition.supply(p.wall.normals)) * p.wall.weights).sum() for p in patches), xp.zeros(())
        )

    return xp.stack([total(patches) for patches in problem.walls.scalars])


def _under_law(
    problem: Problem, setup: Setup, data: Array, span: Array, steady: bool
) -> Float[Array, "scalar 2"]:
    """The bounds that the laws of the source and of the walls are seen to respect.

    A level is a bound if the gain there never points outwards, whatever else the law reads.
    A steady state also needs that beyond the level. Zero is tried, and the ends of the data's range.
    """
    bounds, fixed = UNBOUNDED * xp.ones(data.shape), constant(problem)
    cells = fixed.cells(rest := fixed.at_rest())
    beyond = OUTWARD * constant(span)[:, None] * steady
    for levels in (hull(data, 0.0), data):
        tried = constant(_finite(levels))
        tried = xp.stack([tried, tried + beyond], -1)[..., None, None]
        probed = Integral(_probing(setup.solved, _source), (fixed.coefficients, tried), problem.basis.degree)
        holds = assembly.at_points(cells, probed).all((2, 3)) & xp.isfinite(levels) & ~setup.crossed[:, None]
        form = _probing(setup.solved, wall_laws.gain)
        for law, inward in wall_laws.surveys(
            fixed.walls, fixed.tables, fixed.coefficients, rest, form, tried
        ):
            holds = holds & (inward.all((2, 3)) | law.anchors | (np.arange(len(holds)) != law.row)[:, None])
        bounds = xp.where(holds, levels, bounds)
    return bounds


@functools.cache
def _probing(solved: tuple[int, ...], gain: Callable[[At, Any], Array]) -> Any:
    def inward(at: At, data: tuple[Any, Float[Array, "scalar 2 level 1 1"]]) -> Array:
        given, levels = data
        present = np.isin(np.arange(len(levels)), solved)[:, None, None]

        def gains(level: Float[Array, "scalar 1 1"], probe: Array) -> Array:
            others = {key: xp.full(getattr(at, key).shape, probe) for key in at.keys}
            others["phi"] = xp.where(present, others["phi"], 0.0)
            return own_rows(lambda there: gain(there, given), at.replace(others), level)

        each = xp.vectorize(gains, signature="(m,i,j),()->(m,q,c)")
        values = each(xp.moveaxis(levels, 0, 2)[:, :, None], np.array(_PROBES))
        return (OUTWARD.reshape(2, 1, 1, 1, 1, 1) * values <= 0).all((1, 2)).swapaxes(0, 1)

    return inward


def _admissible(problem: Problem, span: Float[Array, " scalar"]) -> State:
    """The prescribed unknowns. Where wall values jump, their polynomials would overshoot between the nodes.

    On such facets the Bernstein coefficients are brought within the bounds, which keeps neighbours joined.
    """
    boundary, layout = problem.walls.boundary, problem.walls.layout
    if not len(boundary.cells):
        return problem.prescribed
    block, (low, high) = boundary.basis[SCALARS], problem.bounds.T[..., None, None]
    element, nodes = block.element, block.local(problem.prescribed)
    values, own = controls(element) @ nodes, take(element.on_side.T, boundary.sides)
    beyond = abs(values - xp.clip(values, low, high)) * take(controls_on_side(element).T, boundary.sides)
    allowed = DEAD_BAND * xp.where(span > 0, span, 1.0)[:, None]
    need = xp.clip(2 * beyond.max(1) / allowed - 1, 0.0, 1.0) * layout.prescribed
    share = take(xp.minimum(block.total(need[:, None] * own), 1.0), block.nodes)
    coefficients = to_bernstein(element) @ nodes
    change = np.linalg.inv(to_bernstein(element)) @ (
        own * share * (xp.clip(coefficients, low, high) - coefficients)
    )
    return problem.prescribed + problem.basis.join({SCALARS: block.total(layout.shares[SCALARS] * change)})
