"""Newton's method in the stored amount, for isotherms that are steep at zero.

In the scalar itself it would jump to and fro across zero, or stop at a front where the slope is huge. So each
round solves with the isotherm's tangents, and then moves each quadrature point to where the isotherm holds
what its tangent gave. Every round conserves, and the last ones converge quadratically.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import cond, while_loop, xp
from jaxdd.fem.basis import State
from jaxdd.fem.jets import At
from jaxdd.fem.tensors import ratio
from jaxdd.model.sorption import Tangent
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients
from jaxdd.solvers.active_set import Found

_STEEP = 10.0  # the slope of the stored amount at zero, over its mean slope across the scalar's range
_FIRMER = 10.0  # each round allows so much steeper tangents. Vertical ones would hold a front where it is
_FIRST_TOLERANCE, _OF_MISFIT = 1e-3, 1e-2  # of the solves with tangents that are still far off
_STALE = 2.0  # the change of a slope beyond which a factorisation is not kept
_ROUNDING = 1e-7  # a misfit that is accepted once it falls no further
_MOST_ROUNDS = 100


class _Round(NamedTuple):
    """`misfit` is what the last tangents missed, of the stored amount. If `slow`, it has hardly fallen."""

    state: State
    work: Any
    tangent: Tangent
    misfit: Array
    slow: Array
    success: Array
    settled: Array
    number: Array


def by_tangents(
    problem: Problem,
    solve: Callable[..., Found],
    state: State,
    work: Any,
    tolerance: Any,
    tangent: Tangent | None = None,
) -> Found:
    """`solve(problem, state, work, tolerance)` is Newton's method. It may go on from an earlier `tangent`."""
    if (tangent := tangent or first_tangent(problem, state)) is None:
        return solve(problem, state, work, tolerance)
    steep, capacities = tangent.steep, problem.scales().typical.capacities[:, None, None]

    def advance(last: _Round) -> _Round:
        aim = xp.maximum(tolerance, steep.any() * xp.minimum(_FIRST_TOLERANCE, _OF_MISFIT * last.misfit**2))
        state, work, success = solve(_along(problem, last.tangent), last.state, last.work, aim)
        tangent, misfit = cond(
            steep.any(),
            lambda: _projection(problem, last.tangent, state),
            lambda: (last.tangent, xp.zeros(())),
        )
        slow = (misfit < _ROUNDING) & (misfit > last.misfit / 2)
        stalled = slow & last.slow & (work.factorizations > last.work.factorizations)
        settled = ((misfit <= tolerance) | stalled) & (aim <= tolerance)
        change = steep * abs(xp.log((capacities + tangent.slopes) / (capacities + last.tangent.slopes)))
        work = work._replace(usable=work.usable & (settled | ~slow & (change.max() < np.log(_STALE))))
        return _Round(
            state, work, tangent, misfit, slow, success & xp.isfinite(misfit), settled, last.number + 1
        )

    no = xp.asarray(False)
    first = _Round(state, work, tangent, xp.ones(()), no, ~no, no, xp.zeros((), int))
    end = while_loop(lambda last: last.success & ~last.settled & (last.number < _MOST_ROUNDS), advance, first)
    return end.state, end.work, end.success & end.settled


def first_tangent(problem: Problem, state: State) -> Tangent | None:
    """None unless this is a time step in which something is sorbed."""
    isotherms = problem.coefficients.sorbed
    if isotherms is None or isotherms.tangent is None:
        return None
    known = xp.where(xp.isfinite(problem.bounds), abs(problem.bounds), 0.0).max(1)
    top = xp.maximum(xp.maximum(known, abs(problem.reference)), abs(problem.basis[SCALARS].of(state)).max(1))
    found = _along(problem, isotherms.tangent._replace(values=top[:, None, None])).survey(_start, state)
    return found._replace(steep=found.steep.any((1, 2), keepdims=True))


def next_tangent(problem: Problem, tangent: Tangent | None, state: State) -> Tangent | None:
    """After a step with that one."""
    return tangent and _projection(problem, tangent, state)[0]


def _along(problem: Problem, tangent: Tangent) -> Problem:
    return problem.replace(sorbed=problem.coefficients.sorbed.along(tangent))


def _projection(problem: Problem, tangent: Tangent, state: State) -> tuple[Tangent, Array]:
    """The next tangent, and the misfit. A correction too small to see may still hold much, so that counts."""
    basis, posed = problem.basis, _along(problem, tangent)
    values, slopes, missed, stored = posed.survey(_projected, state)
    lost = xp.where(basis[SCALARS].of(problem.fixed), 0.0, posed.scalar_reaction(state)).sum(1)
    missed = basis.integrate(missed).sum(1) + abs(lost) / problem.coefficients.rate[0, 0]
    misfit = (tangent.steep[:, 0, 0] * ratio(missed, basis.integrate(stored).sum(1))).max()
    steepest = _FIRMER * tangent.steepest
    return Tangent(tangent.steep, values, xp.minimum(slopes, steepest), steepest), misfit


def _start(at: At, data: Coefficients) -> Tangent:
    """From a tangent whose values are the tops of the scalars' ranges."""
    isotherms, zero = data.sorbed, jnp.zeros(at.phi.shape)
    top = isotherms.tangent.values + zero
    mean_slopes = data.at(at).capacity + ratio(
        abs(isotherms.amounts(at, top) - isotherms.amounts(at, zero)), top
    )
    steepest = _STEEP * mean_slopes
    slopes = jnp.minimum(isotherms.slopes(at, at.phi), steepest)
    return Tangent(isotherms.slopes(at, zero) > steepest, at.phi, slopes, steepest)


def _projected(at: At, data: Coefficients) -> tuple[Array, ...]:
    """The next tangents, what the last ones missed, and the size of the stored amount."""
    isotherms, c = data.sorbed, data.at(at)
    stored = c.capacity * at.phi + c.sorbed
    values = isotherms.holding(at, stored)
    missed = abs(isotherms.amounts(at, at.phi) - c.sorbed)
    return values, isotherms.slopes(at, values), missed, abs(stored)
