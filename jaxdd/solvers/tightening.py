"""Bringing a state within its bounds, against the stiff penalty of bounded transport.

The Jacobian changes a thousandfold wherever a bound is crossed, so an old factor can neither take a step nor
judge one. Each step here has its own, and is shortened only if it would add much to the excess. The penalty
starts as weak as the excess is large, and grows with each whole step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxdd._core.arrays import choose, cond, first_of, norm, while_loop, xp
from jaxdd._core.status import Status
from jaxdd.fem.basis import State
from jaxdd.schemes.bounded import STIFFNESS
from jaxdd.schemes.confinement import excess, with_firmness
from jaxdd.schemes.problem import Problem
from jaxdd.solvers.newton import Aim, Root, Work, newton
from jaxdd.solvers.options import Solver
from jaxdd.solvers.system import System

_FIRST_FORCE = 2.0  # the first penalty at the largest excess, in units of a cell's own terms
_SETTLED = 4e-3  # a root may have this much excess, so it meets the whole penalty at once
_FIRMER = 4.0  # what a whole step multiplies the penalty by
_GROWTH, _SLACK = 2.0, 1e-4  # a step may multiply the excess by the first, and add the second
_SHORTEST = 1e-3  # a step is taken anyway at this share, for the next Jacobian to see the bounds it crosses
_NEAR = 1e-4  # after a step this small, the same bounds stay active and factors can be reused
_BUDGET = 3  # factorisations from there
_PATIENCE = 30  # factorisations before a guess is given up for the root without the penalty


class _Attempt(NamedTuple):
    """The last result, how to make the next, and whether to."""

    root: Root
    from_guess: Array
    wanted: Array


class _Path(NamedTuple):
    state: State
    excess: Array
    firmness: Array
    near: Array
    work: Work
    status: Array


def within_bounds(
    system: System,
    problem: Problem,
    solver: Solver,
    find: Callable[[Problem, Work, Array], Root],
    guess: State,
    near: Array,
    work: Work,
) -> Root:
    """The root of `problem`, given a way to `find(problem, work, skip)` it if there is no penalty.

    A `guess` that is `near` the root, and on which the penalty already acts, is tried first, unless `work`
    has a factor to use: the last root then needed no penalty.
    """
    if not problem.tables.transport.limits:
        return find(problem, work, xp.asarray(False))

    def attempt(last: _Attempt) -> _Attempt:
        root = find(with_firmness(problem, 0.0), last.root.work, last.from_guess)
        root = choose(last.from_guess, Root(guess, root.work, first_of([], Status.CONVERGED)), root)
        budget = xp.where(last.from_guess, min(_PATIENCE, solver.max_steps), solver.max_steps)
        root = _tighten(system, problem, solver, root, work.factorizations + budget)
        return _Attempt(root, xp.asarray(False), last.from_guess & (root.status != Status.CONVERGED))

    from_guess = near & ~work.usable & (excess(problem, guess).max() > 0)
    first = _Attempt(Root(guess, work, first_of([], Status.STALLED)), from_guess, xp.asarray(True))
    return while_loop(lambda last: last.wanted, attempt, first).root


def _tighten(system: System, problem: Problem, solver: Solver, start: Root, limit: Array) -> Root:
    """The root of `problem` near `start`, with up to `limit` factorisations in all.

    A `start` that has failed or has no excess is returned as it is.
    """
    scales, first = problem.scales(), excess(problem, start.state)

    def step(path: _Path) -> _Path:
        aim = Aim(xp.where(path.near, solver.tolerance, np.inf), xp.where(path.near, _BUDGET, 1), path.near)
        work = path.work._replace(usable=path.work.usable & path.near)
        target, work, success = newton(system, with_firmness(problem, path.firmness), path.state, work, aim)
        change = choose(success, target - path.state, xp.zeros(len(target)))
        length, size = cond(
            path.near, lambda: (xp.ones(()), path.excess), lambda: _shortened(problem, path, change)
        )
        small = norm(scales.weights(target, start.state) * change) < _NEAR
        outcomes = [(success & path.near, Status.CONVERGED), (~success & ~path.near, Status.STALLED)]
        return _Path(
            state=path.state + length * change,
            excess=size,
            firmness=xp.minimum(path.firmness * xp.where(length == 1, _FIRMER, 1.0), 1.0),
            near=success & small & (path.firmness == 1),
            work=work,
            status=first_of(outcomes, Status.OUT_OF_STEPS),
        )

    def unfinished(path: _Path) -> Array:
        return needed & (path.status == Status.OUT_OF_STEPS) & (path.work.factorizations < limit)

    needed = (start.status == Status.CONVERGED) & (first.max() > 0)
    firmness = xp.where(first.max() < _SETTLED, 1.0, _FIRST_FORCE / (STIFFNESS * first.max()))
    running = first_of([], Status.OUT_OF_STEPS)
    end = while_loop(
        unfinished, step, _Path(start.state, norm(first), firmness, xp.asarray(False), start.work, running)
    )
    # A factor with the penalty in it would make any later iteration seem converged.
    work = end.work._replace(usable=end.work.usable & (end.excess == 0))
    return Root(end.state, work, xp.where(needed, end.status, start.status))


def _shortened(problem: Problem, path: _Path, change: State) -> tuple[Array, Array]:
    """The share of `change` to take, and the excess there."""

    def halved(last: tuple[Array, Array]) -> tuple[Array, Array]:
        return last[0] / 2, norm(excess(problem, path.state + last[0] / 2 * change))

    def too_long(last: tuple[Array, Array]) -> Array:
        return (last[0] > _SHORTEST) & ~(last[1] <= _GROWTH * path.excess + _SLACK)

    return while_loop(too_long, halved, (xp.asarray(2.0), xp.asarray(np.inf)))
