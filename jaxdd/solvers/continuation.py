"""Globalising Newton's method, by natural-parameter and pseudo-transient continuation in one loop.

A cold start takes one linear step from rest, which gives conduction and its creeping flow. From there
it raises the drive: the fraction of the buoyancy, the force and the walls' velocity. Where that branch ends
in a fold, or a guess is too far off, implicit steps in pseudo-time lead to a steady state.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import choose, cond, first_of, while_loop, xp
from jaxdd._jax.host import HostFunction
from jaxdd._runtime.processes import say
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.problem import positivity
from jaxdd.problem.levels import nonnegative
from jaxdd.problem.problem import Problem
from jaxdd.problem.scales import Scales
from jaxdd.schemes.scheme import SCALARS
from jaxdd.solvers.causes import cause
from jaxdd.solvers.newton import Aim, Root, Trouble, Work, newton
from jaxdd.solvers.options import Newton
from jaxdd.solvers.penalty_continuation import within_bounds
from jaxdd.solvers.system import System

_FIRST_PECLET = 60.0  # Newton's method converges from creeping flow up to about here
_WEAK_PECLET = 15.0  # up to here the Jacobian at rest will do
_LEAST_PECLET = 0.5  # if even this fails, the drive is not to blame
_ON_THE_WAY = 3e-2  # the tolerance for states that are only stepping stones
# In a fast flow it is tighter, down to a limit: slow regions feel an error of this Péclet number.
_PECLET_ERROR, _TIGHTEST = 3.0, 1e-5
_BUDGET = 8  # factorisations for one of them
_PATIENCE = 50  # factorisations before a guess is given up for a cold start
_EASY = 2  # factorisations of a stage after which the next may be longer
# Ratios of one drive to the last: after creeping flow, at most, and at least. An easy one takes a power.
_FIRST_RATIO, _LONGEST_RATIO, _SHORTEST_RATIO, _BOLDER = 4.0, 10.0, 1.1, 1.5
_NEARLY_THERE = 0.8  # a drive beyond this is rounded up
_FIRST_RATE = 3.0, 2.0  # of pseudo-time: multiples of the slowest rate and of the turnover
# What it is multiplied by: after one factorisation (less from a guess, to follow it), two, more, and failure.
_SWIFT, _CAUTIOUS, _STEADY, _LABORIOUS, _RETREAT = 0.25, 0.5, 0.6, 0.8, 4.0
_ABOVE_GROWTH = 1.5  # the least rate, relative to that at which a disturbance grows
_HOPELESS_RATE = 1e12  # times the slowest


class Stage(enum.IntEnum):
    """Newton from a guess; the step from rest; a higher drive; pseudo-time; Newton after it; the two ends."""

    GUESS = enum.auto()
    COLD = enum.auto()
    CLIMB = enum.auto()
    RELAX = enum.auto()
    SETTLE = enum.auto()
    ARRIVED = enum.auto()
    STOPPED = enum.auto()


class _Path(NamedTuple):
    """Where the search stands, and what it tries next.

    Attributes:
        state: The last state accepted.
        reached: The fraction of the drive at which it was.
        creeping: Whether it is the linear step from rest.
        guessed: Whether it descends from the caller's guess.
        pace: How fast its velocity was changing in pseudo-time.
        drive: The fraction of the drive to try.
        rate: The inverse of the pseudo-time step to try, or zero while there have been none.
    """

    stage: Array
    state: State
    reached: Array
    creeping: Array
    guessed: Array
    pace: Array
    drive: Array
    rate: Array
    work: Work


class _Attempt(NamedTuple):
    """How one call of Newton's method went. `effort` counts its factorisations."""

    state: State
    work: Work
    success: Array
    final: Array
    effort: Array
    rate: Array
    pace: Array


def find_root(
    system: System,
    problem: Problem,
    solver: Newton,
    stage: Array,
    guess: State,
    work: Work,
    *,
    steady: bool,
    progress: bool = False,
    may_smooth: bool = False,
    shortcut: Callable[[Problem, Work], Root] | None = None,
) -> Root:
    """`stage` is `GUESS`, `COLD` or `STOPPED`. In plain Python, a cold start may first try a `shortcut`."""
    scales, spent = problem.scales(), work.factorizations

    def search(problem: Problem, stage: Array, guess: State, work: Work, spent: Array) -> Root:
        search = _Search(system, problem, scales, solver, spent, steady, progress)
        if shortcut is not None and stage == Stage.COLD:
            if (root := shortcut(problem, work)).status == Status.CONVERGED:
                return root
            work, search = root.work, search._replace(spent_before=root.work.factorizations)
        first = search.start(stage, guess, work._replace(trouble=0 * work.trouble))
        end = while_loop(search.unfinished, search.step, first)
        outcomes = [
            (end.stage == Stage.ARRIVED, Status.CONVERGED),
            (end.stage == Stage.STOPPED, Status.STALLED),
        ]
        return Root(end.state, end.work, first_of(outcomes, Status.OUT_OF_STEPS))

    def find(problem: Problem, work: Work, skip: Array, resume: Array, state: State) -> Root:
        begin = xp.where(skip, Stage.STOPPED.value, xp.where(resume, Stage.GUESS.value, stage))
        first = _Pass(begin.astype(np.int32), choose(resume, state, guess), work, spent)
        if not isinstance(problem.coefficients.source, positivity.Guarded):
            return search(problem, *first)
        return _positive_first(search, problem, first, steady)

    near = (stage == Stage.GUESS) & ((scales.stress(guess) != 0) | (not steady))
    root = within_bounds(system, problem, solver, find, guess, near, work, may_smooth)
    status = system.blame(problem, root.state, stage != Stage.STOPPED, root.status)
    return root._replace(status=cause(problem, root._replace(status=status)))


class _Pass(NamedTuple):
    """How a search starts. Its factorisations count from `spent`."""

    stage: Array
    guess: State
    work: Work
    spent: Array


def _positive_first(search: Callable[..., Root], problem: Problem, first: _Pass, steady: bool) -> Root:
    """Search with a guarded source. The true one takes over if that fails, or leaves negative values."""
    warm, scalars = first.stage == Stage.GUESS, problem.basis[SCALARS]
    start = choose(warm, first.guess, problem.at_rest())
    allowed = nonnegative(scalars.of(start)) | (not steady)

    def attempt(last: tuple[Array, Array, _Pass, Root]) -> tuple[Array, Array, _Pass, Root]:
        posed, guards = positivity.guarded(problem, start, allowed & last[1])
        root = search(posed, *last[2])
        found, work = root.status == Status.CONVERGED, root.work
        negative = (problem.basis.evaluate(root.state, SCALARS) < 0).any((1, 2))
        again = (guards & (negative | ~found)).any() & (first.stage != Stage.STOPPED)
        following = _Pass(
            xp.where(found, Stage.GUESS.value, first.stage).astype(np.int32),
            choose(found, root.state, first.guess),
            work._replace(usable=work.usable & found),
            work.factorizations,
        )
        return again, xp.asarray(False), following, root

    none = Root(first.guess, first.work, first_of([], Status.STALLED))
    return while_loop(lambda last: last[0], attempt, (xp.asarray(True), xp.asarray(True), first, none))[-1]


def climb(system: System, problem: Problem, solver: Newton) -> tuple[State, State] | None:
    """The creeping flow and the root, in plain Python. None if a stage fails: a second root may be near."""
    work = Work.start(None)
    if isinstance(problem.coefficients.source, positivity.Guarded):
        problem = positivity.guarded(problem, problem.at_rest(), xp.asarray(True))[0]
    search = _Search(system, problem, problem.scales(), solver, work.factorizations, True, False)
    path = creeping = search.step(search.start(xp.asarray(Stage.COLD.value), problem.at_rest(), work))
    while path.stage == Stage.CLIMB and search.unfinished(path):
        tried, path = path.drive, search.step(path)
        if path.reached != tried or path.creeping:
            return None
    return (creeping.state, path.state) if path.stage == Stage.ARRIVED else None


class _Search(NamedTuple):
    system: System
    problem: Problem
    scales: Scales
    solver: Newton
    spent_before: Array
    steady: bool
    progress: bool

    def start(self, stage: Array, guess: State, work: Work) -> _Path:
        one, guessed = xp.ones(()), xp.asarray(stage == Stage.GUESS)
        # A guess without stress is a sketch, not a nearby solution: follow it to where it would evolve.
        sketch = guessed & self.steady & (self.scales.stress(guess) == 0)
        return _Path(
            stage=xp.where(sketch, Stage.RELAX.value, stage).astype(np.int32),
            state=choose(guessed, guess, self.problem.at_rest()),
            reached=one,
            creeping=xp.asarray(False),
            guessed=guessed,
            pace=one * np.inf,
            drive=one,
            rate=0 * one,
            work=work,
        )

    def spent(self, work: Work) -> Array:
        return work.factorizations - self.spent_before

    def unfinished(self, path: _Path) -> Array:
        return (path.stage < Stage.ARRIVED) & (
            (self.spent(path.work) < self.solver.max_steps) | path.work.usable
        )

    def step(self, path: _Path) -> _Path:
        attempt, cold = self.attempt(path), path.stage == Stage.COLD
        peclet = self.scales.peclet(attempt.state)
        drive, stuck = _next_drive(path, attempt, peclet)
        rate = _next_rate(path, attempt)
        stage = self.next_stage(path, attempt, stuck, rate)
        keep_factor = (stage >= Stage.ARRIVED) | cold & (peclet < _WEAK_PECLET)
        # The step from rest may have left the values at which a law is defined.
        lost = (
            stuck & path.creeping & (attempt.work.trouble == Trouble.SINGULAR) & (path.stage == Stage.CLIMB)
        )
        return _Path(
            stage=stage,
            state=cond((stage == Stage.COLD) | lost, self.problem.at_rest, lambda: attempt.state),
            reached=xp.where(attempt.success, path.drive, path.reached),
            creeping=xp.where(attempt.success, cold, path.creeping),
            guessed=path.guessed & (stage != Stage.COLD),
            pace=attempt.pace,
            drive=xp.where(stage == Stage.CLIMB, drive, 1.0),
            rate=rate,
            work=attempt.work._replace(usable=attempt.work.usable & keep_factor),
        )

    def attempt(self, path: _Path) -> _Attempt:
        # Sorption would only make the steps in pseudo-time harder.
        problem, scales = self.problem.replace(sorbed=None) if self.steady else self.problem, self.scales
        cold, relaxing = path.stage == Stage.COLD, path.stage == Stage.RELAX
        # Creeping flow is proportional to its drive, and flow in boundary layers about to its root.
        growth = (path.drive / path.reached) ** xp.where(path.creeping, 1, 0.5)
        start = problem.scale_flow(path.state, xp.where(path.stage == Stage.CLIMB, growth, 1))
        first_rate = _FIRST_RATE[0] * scales.slowest + _FIRST_RATE[1] * scales.turnover(path.state)
        rate = xp.where(path.rate > 0, path.rate, first_rate)
        applied, final = xp.where(relaxing, rate, 0.0), ~cold & ~relaxing & (path.drive == 1)
        # Dispersion weakens with the drive, and would leave the fronts as sharp. Diffusion makes up for it.
        problem = (
            problem.driven(path.drive).diffusing((1 - path.drive) ** 2).primed(cold).relaxed(applied, start)
        )
        on_the_way = xp.clip(_PECLET_ERROR / (1 + scales.peclet(start)), _TIGHTEST, _ON_THE_WAY)
        aim = Aim(
            tolerance=xp.where(final, self.solver.tolerance, xp.where(cold, np.inf, on_the_way)),
            budget=xp.minimum(_BUDGET, self.solver.max_steps - self.spent(path.work)),
            final=final,
        )
        report = functools.partial(report_progress, path.drive, applied) if self.progress else None
        state, work, success = newton(self.system, problem, start, path.work, aim, report=report)
        exhausted = ~success & (work.trouble == Trouble.NONE) & (aim.budget == _BUDGET)
        work = work._replace(trouble=xp.where(exhausted, np.int32(Trouble.DIVERGED), work.trouble))
        state = choose(success, state, path.state)
        pace = xp.where(success & relaxing, rate * scales.peclet(state - start), path.pace)
        return _Attempt(
            state, work, success, final, work.factorizations - path.work.factorizations, rate, pace
        )

    def next_stage(self, path: _Path, attempt: _Attempt, stuck: Array, rate: Array) -> Array:
        cold, can_restart, slowest = path.stage == Stage.COLD, path.guessed & self.steady, self.scales.slowest
        hopeless = (rate > _HOPELESS_RATE * slowest) | can_restart & (self.spent(attempt.work) > _PATIENCE)
        transitions = [
            (attempt.success & attempt.final, Stage.ARRIVED),
            (cold & ~attempt.success, Stage.STOPPED),
            (cold | (path.stage == Stage.CLIMB) & ~stuck, Stage.CLIMB),
            (hopeless & can_restart, Stage.COLD),
            (hopeless, Stage.STOPPED),
            (attempt.success & (rate < slowest), Stage.SETTLE),
        ]
        return first_of(transitions, Stage.RELAX)


def _next_drive(path: _Path, attempt: _Attempt, peclet: Array) -> tuple[Array, Array]:
    """The fraction to try next, and whether the steps have become too short to go on."""
    ratio = path.drive / path.reached
    bolder = xp.minimum(ratio ** xp.where(attempt.effort <= _EASY, _BOLDER, 1.0), _LONGEST_RATIO)
    longer = path.drive * xp.where(path.creeping, _FIRST_RATIO, bolder)
    onward = xp.where(path.stage == Stage.COLD, _FIRST_PECLET / peclet, longer)
    shorter = xp.where(path.creeping, ratio / _FIRST_RATIO, xp.sqrt(ratio))
    stuck = xp.where(
        path.creeping, shorter * xp.maximum(peclet, _FIRST_PECLET) < _LEAST_PECLET, shorter < _SHORTEST_RATIO
    )
    drive = xp.where(attempt.success, xp.where(onward > _NEARLY_THERE, 1.0, onward), path.reached * shorter)
    return drive, stuck & ~attempt.success


def _next_rate(path: _Path, attempt: _Attempt) -> Array:
    rate, effort, pace = attempt.rate, attempt.effort, attempt.pace
    swift = xp.where(path.guessed, _CAUTIOUS, _SWIFT)
    lower = rate * xp.where(effort <= 1, swift, xp.where(effort <= _EASY, _STEADY, _LABORIOUS))
    # Steps longer than the time in which a disturbance grows would damp it, and end on an unstable state.
    growth = rate * xp.where(pace > path.pace, 1 - path.pace / pace, 0.0)
    following = xp.where(attempt.success, xp.maximum(lower, _ABOVE_GROWTH * growth), _RETREAT * rate)
    return xp.where((path.stage == Stage.RELAX) | (path.stage == Stage.SETTLE), following, 0.0)


def report_progress(drive: Array, rate: Array, work: Work, error: Array) -> Work:
    return work._replace(steps=_print_line(work.steps, work.steps, work.factorizations, error, drive, rate))


@HostFunction
def _print_line(
    steps: np.ndarray, count: np.ndarray, error: np.ndarray, drive: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    where = f"pseudo-time step {1 / rate:.1e}" if rate else f"{100 * drive:.3g}% of the drive"
    say(f"factorisation {count}, step {steps}: correction {error:.1e} at {where}")
    return steps
