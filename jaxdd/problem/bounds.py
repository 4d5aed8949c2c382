"""What bounded transport needs of a problem's data: sharp bounds, a range, and wall values within them."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.bernstein import controls, controls_on_side, to_bernstein
from jaxdd.fem.jets import At
from jaxdd.fem.quadrature import on_facets
from jaxdd.model.evaluation import Site, is_law, sample
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients
from jaxdd.schemes.transport.bounded import DEAD_BAND, Limiter, largest_excess

_INSET = 1e-9  # wall data are read this near to a facet's vertices, where they may jump or be singular
_ROUNDING = 1e-7  # a range is at least this share of its bounds, so that rounding error is no excess
_OUTWARD = np.array([-1.0, 1.0])
# Values of the velocity and the other scalar. NaN reveals any arithmetic on them, the others a comparison.
_PROBES = np.nan, 0.0, -1e30, 1e30


def with_limiter(problem: Problem, setup: Setup, unsupplied: Float[Array, "2 2"], steady: bool) -> Problem:
    """`problem` with its `Limiter`. `unsupplied` holds the bounds that it would have without its `source`."""
    c, basis, on_walls = problem.coefficients, problem.basis, _wall_ranges(problem, setup)
    bounds, data = (_hull(ranges, on_walls) for ranges in (problem.bounds, unsupplied))
    span = xp.maximum(_width(data), _width(on_walls))
    source = c.source
    if is_law(source):
        bounds = _under_law(problem, setup, data, span, steady)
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


def _hull(a: Array, b: Array) -> Float[Array, "2 2"]:
    return _OUTWARD * xp.maximum(_OUTWARD * a, _OUTWARD * b)


def _width(ranges: Float[Array, "2 2"]) -> Float[Array, " 2"]:
    """Zero for a range that is open or empty."""
    return xp.where(xp.isfinite(ranges).all(1), _finite(ranges) @ _OUTWARD, 0.0)


def _wall_ranges(problem: Problem, setup: Setup) -> Float[Array, "2 2"]:
    """Of the values that the walls impose, out to the vertices, which the points of quadrature miss."""
    boundary, dim = problem.walls.boundary, problem.tables.dim
    corners = on_facets(_INSET / dim + (1 - _INSET) * np.eye(dim, dim - 1, -1))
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


def _inflows(problem: Problem) -> Float[Array, " 2"]:
    """All that the walls are told to pass in or out."""

    def total(patches: Any) -> Array:
        return sum(
            ((abs(p.condition.supply(p.wall.normals)) * p.wall.weights).sum() for p in patches), xp.zeros(())
        )

    return xp.stack([total(patches) for patches in problem.walls.scalars])


def _under_law(problem: Problem, setup: Setup, data: Array, span: Array, steady: bool) -> Float[Array, "2 2"]:
    """The bounds that a source which depends on the solution is seen to respect.

    A level is a bound if the source there never points outwards, whatever the velocity and the other scalar.
    A steady state also needs that beyond the level. Zero is tried, and the ends of the data's range.
    """
    bounds, fixed = _OUTWARD * np.inf * xp.ones((2, 1)), constant(problem)
    if setup.cross_diffusion:
        return bounds
    cells = fixed.cells(fixed.at_rest())
    beyond = _OUTWARD * constant(span)[:, None] * steady
    for levels in (_hull(data, xp.zeros((2, 2))), data):
        tried = constant(_finite(levels))
        tried = xp.stack([tried, tried + beyond], -1)[..., None, None]
        probed = Integral(_PROBING[setup.solved], (fixed.coefficients, tried), problem.basis.degree)
        holds = assembly.at_points(cells, probed).all((2, 3)) & xp.isfinite(levels)
        bounds = xp.where(holds, levels, bounds)
    return bounds


def _probing(solved: tuple[int, ...]) -> Any:
    def inward(at: At, data: tuple[Coefficients, Float[Array, "2 2 level 1 1"]]) -> Array:
        c, levels = data

        def source(index: int, level: Array, probe: Array) -> Array:
            own, other = level + xp.zeros(at.phi.shape[1:]), probe if 1 - index in solved else 0.0
            phi = xp.where(np.arange(2)[:, None, None] == index, own, other)
            there = at.replace({"phi": phi, "u": xp.full(at.u.shape, probe)})
            return xp.broadcast_to(c.at(there).source, phi.shape)[index]

        def holds(index: int) -> Array:
            each = xp.vectorize(lambda a, b: source(index, a, b), signature="(),()->(q,c)")
            values = each(levels[index, :, :, 0], np.array(_PROBES))
            return (_OUTWARD[:, None, None, None, None] * values <= 0).all((1, 2, 3))[:, None]

        return xp.stack([holds(0), holds(1)])

    return inward


_PROBING: dict[tuple[int, ...], Any] = {solved: _probing(solved) for solved in ((), (0,), (1,), (0, 1))}


def _admissible(problem: Problem, span: Float[Array, " 2"]) -> State:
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
