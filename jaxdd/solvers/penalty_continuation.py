"""Penalty continuation: Newton's method with a growing share of bounded transport's stiff penalty.

The Jacobian changes a thousandfold wherever a bound is crossed, so each step needs a new factorisation. A
line search shortens it only if it would add much to the excess over the bounds. The share of the penalty,
`firmness`, starts in inverse proportion to the excess and grows with each full step.

That may diverge where an unresolved front also drives the flow. A steady solve then starts again with
artificial diffusion, `smoothing`, and halves it for as long as it finds a root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import choose, cond, first_of, norm, while_loop, xp
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.model.sorption import Tangent
from jaxdd.problem.bounds import excess, with_firmness
from jaxdd.problem.problem import Problem
from jaxdd.schemes.transport.bounded import STIFFNESS
from jaxdd.solvers.newton import Aim, Root, Work, newton
from jaxdd.solvers.options import Solver
from jaxdd.solvers.sorption import first_tangent, next_tangent
from jaxdd.solvers.system import System

_FIRST_FORCE = 2.0  # the first penalty at the largest excess, in units of a cell's own terms
_SETTLED = 4e-3  # a penalised root may have this much excess, so such a start gets the full penalty
_FIRMER = 4.0  # what a full step multiplies the penalty by
_GROWTH, _SLACK = 2.0, 1e-4  # a step may multiply the excess by the first, and add the second
_SHORTEST = 1e-3  # a step is taken anyway at this share, for the next Jacobian to see the bounds it crosses
_NEAR = 1e-4  # after a step this small, the same bounds stay active and factors can be reused
_BUDGET = 3  # factorisations for those last iterations
_PATIENCE = 30  # factorisations before a guess is given up for the root without the penalty
_DIVERGED = 20.0  # the growth of the excess beyond which no root is near
_MOST_SMOOTHING, _LEAST_SMOOTHING = 0.5, 0.02


class _Attempt(NamedTuple):
    """The best result, how to make the next, and whether to. `from_root` starts from that result."""

    root: Root
    from_root: Array
    smoothing: Array
    wanted: Array


class _Path(NamedTuple):
    state: State
    excess: Array
    firmness: Array
    near: Array
    work: Work
    status: Array
    tangent: Tangent | None


def within_bounds(
    system: System,
    problem: Problem,
    solver: Solver,
    find: Callable[[Problem, Work, Array, Any, State], Root],
    guess: State,
    near: Array,
    work: Work,
    may_smooth: bool = False,
) -> Root:
    """The root of `problem`, by continuation from the root without the penalty.

    `find(problem, work, skip, resume, state)` gives that root, starting from `state` if it is to `resume`.
    A `guess` that is `near` the root and exceeds a bound is tried first in its place, unless `work` has a
    usable factor, which shows that the last root needed no penalty.
    """
    if not problem.tables.transport.limits:
        return find(problem, work, xp.asarray(False), False, guess)

    limit = work.factorizations + solver.max_steps

    def attempt(last: _Attempt) -> _Attempt:
        smoothing, lowering = last.smoothing, last.root.status == Status.CONVERGED
        skip, work = last.from_root & ~lowering, last.root.work
        work = work._replace(usable=work.usable & (smoothing == 0) & ~lowering)
        start = find(with_firmness(problem, 0.0, smoothing), work, skip, lowering, last.root.state)
        start = choose(skip, Root(last.root.state, start.work, first_of([], Status.CONVERGED)), start)
        patience = xp.where(last.from_root, _PATIENCE, 2 * _PATIENCE if may_smooth else solver.max_steps)
        spent = start.work.factorizations
        root = _raise_penalty(system, problem, solver, start, xp.minimum(limit, spent + patience), smoothing)
        found = root.status == Status.CONVERGED
        afresh = last.from_root & ~lowering & ~found
        smooth = may_smooth & ~last.from_root & (smoothing == 0) & (root.status == Status.BOUNDS_STALLED)
        lower = found & (smoothing > 0)
        halved = xp.where(smoothing > 2 * _LEAST_SMOOTHING, smoothing / 2, 0.0)
        return _Attempt(
            root=choose(lowering & ~found, last.root._replace(work=root.work), root),
            from_root=lower,
            smoothing=xp.where(smooth, _MOST_SMOOTHING, halved),
            wanted=afresh | (smooth | lower) & (root.work.factorizations < limit),
        )

    from_guess = near & ~work.usable & (excess(problem, guess).max() > 0)
    first = _Attempt(
        Root(guess, work, first_of([], Status.STALLED)), from_guess, xp.zeros(()), xp.asarray(True)
    )
    return while_loop(lambda last: last.wanted, attempt, first).root


def _raise_penalty(
    system: System, problem: Problem, solver: Solver, start: Root, limit: Array, smoothing: Array
) -> Root:
    """The root of `problem` near `start`, with up to `limit` factorisations in all.

    A `start` that has failed or has no excess is returned as it is.
    """
    scales, first = problem.scales(), excess(problem, start.state)

    def step(path: _Path) -> _Path:
        aim = Aim(xp.where(path.near, solver.tolerance, np.inf), xp.where(path.near, _BUDGET, 1), path.near)
        work = path.work._replace(usable=path.work.usable & path.near)
        posed = with_firmness(problem, path.firmness, smoothing)
        target, work, success = newton(system, posed, path.state, work, aim, tangent=path.tangent)
        change = choose(success, target - path.state, xp.zeros(len(target)))
        length, size = cond(
            path.near, lambda: (xp.ones(()), path.excess), lambda: _line_search(problem, path, change)
        )
        small = norm(scales.weights(target, start.state) * change) < _NEAR
        diverged = ~success & ~path.near | (size > _DIVERGED * (1 + norm(first)))
        outcomes = [(success & path.near, Status.CONVERGED), (diverged, Status.BOUNDS_STALLED)]
        state = path.state + length * change
        return _Path(
            state=state,
            excess=size,
            firmness=xp.minimum(path.firmness * xp.where(length == 1, _FIRMER, 1.0), 1.0),
            near=success & small & (path.firmness == 1),
            work=work,
            status=first_of(outcomes, Status.OUT_OF_STEPS),
            tangent=next_tangent(posed, path.tangent, state),
        )

    def unfinished(path: _Path) -> Array:
        return needed & (path.status == Status.OUT_OF_STEPS) & (path.work.factorizations < limit)

    needed = (start.status == Status.CONVERGED) & (first.max() > 0)
    firmness = xp.where(first.max() < _SETTLED, 1.0, _FIRST_FORCE / (STIFFNESS * first.max()))
    running = first_of([], Status.OUT_OF_STEPS)
    tangent = first_tangent(problem, start.state)
    path = _Path(start.state, norm(first), firmness, xp.asarray(False), start.work, running, tangent)
    end = while_loop(unfinished, step, path)
    cycles = (end.status == Status.OUT_OF_STEPS) & (limit - start.work.factorizations >= _PATIENCE)
    status = xp.where(cycles, np.int32(Status.BOUNDS_STALLED), end.status)
    # A factor with the penalty in it would make any later iteration seem converged.
    work = end.work._replace(usable=end.work.usable & (end.excess == 0))
    return Root(end.state, work, xp.where(needed, status, start.status), smoothing)


def _line_search(problem: Problem, path: _Path, change: State) -> tuple[Array, Array]:
    """A backtracking line search: the share of `change` to take, and the excess there."""

    def halved(last: tuple[Array, Array]) -> tuple[Array, Array]:
        return last[0] / 2, norm(excess(problem, path.state + last[0] / 2 * change))

    def too_long(last: tuple[Array, Array]) -> Array:
        return (last[0] > _SHORTEST) & ~(last[1] <= _GROWTH * path.excess + _SLACK)

    return while_loop(too_long, halved, (xp.asarray(2.0), xp.asarray(np.inf)))
