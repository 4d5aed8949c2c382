"""A damped Newton-chord method with Anderson acceleration: a factorisation is reused while that is cheaper.

All decisions look at the correction P⁻¹ R(x), not at the residual R(x), as in Deuflhard's natural
monotonicity test. It has the units of the unknowns, so it can be weighed field by field, however the
equations are scaled.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdd._jax.arrays import choose, cond, first_of, norm, while_loop, xp
from jaxdd.fem.basis import State
from jaxdd.model.sorption import Tangent
from jaxdd.problem.problem import Problem
from jaxdd.problem.scales import Scales
from jaxdd.schemes.scheme import EVOLVING, SCALARS
from jaxdd.solvers.active_set import active_set
from jaxdd.solvers.anderson import Anderson
from jaxdd.solvers.sorption import by_tangents
from jaxdd.solvers.system import System

_DEPTH = 8  # iterates that Anderson's acceleration combines
_MOST_ITERATIONS = 100  # with one factorisation
_DAMPING_STEP, _LEAST_DAMPING = (0.2, 0.5), 0.05  # what one retreat multiplies the step by, and where it ends
_BRISK = -0.5  # the logarithm of a contraction at which the next factorisation may be made one step ahead
_FIRST_GAIN = 3.0  # iterations that a factorisation saves at least; a first step gains that over its cost
_PATIENCE, _GRACE = 1.5, 4  # a factor is kept if it will converge in this many times its cost, plus this
_ROUNDING, _ROUNDING_FACTOR = 1e-7, 1e3  # what is accepted when rounding stops the iteration, and at most
_NEARLY = 1e-5  # from a correction this small, only rounding error keeps Newton's method from converging
_PROBE = 1e-5  # the relative size of the disturbance that tests an old factor: above rounding, yet linear
_BLIND = 1e-2  # an old factor that sees less than this share of it, in any unknown, is not believed
_FAINT = 1e-2  # a scalar that spans less than this share of its data's range may yet have to enter
_EMERGED = 1e4  # if the size of a faint scalar grows this much, it has entered, and has not diverged
_AWOKEN = 2.0  # the same, for any that the first step has left as it was
_PROBE_PATTERN = np.random.default_rng(0).choice([-1.0, 1.0], 1009)


class Verdict(enum.IntEnum):
    RUNNING = enum.auto()
    PROBING = enum.auto()
    REFRESH = enum.auto()
    DONE = enum.auto()
    FAILED = enum.auto()


class Trouble(enum.IntEnum):
    """Why an iteration failed. `SINGULAR` stands for a first step that is not finite."""

    NONE = 0
    DIVERGED = enum.auto()
    SINGULAR = enum.auto()
    ROUNDING = enum.auto()


class Work(NamedTuple):
    """The latest factorisation, if `usable`, what the solve has cost so far, and its latest `Trouble`.

    Attributes:
        par: The iterations that the factorisation took when it was new, and one for the probe.
        excess: Those that it has taken beyond that in later solves, in all.
    """

    factor: Any
    usable: Array
    steps: Array
    factorizations: Array
    trouble: Array
    par: Array
    excess: Array

    @staticmethod
    def start(placeholder: Any) -> "Work":
        return Work(placeholder, xp.asarray(False), *[xp.zeros((), np.int32)] * 5)

    def amortised(self, cost: float) -> "Work":
        """For a series of solves: give up a factorisation whose age has cost as much as a new one would."""
        return self._replace(usable=self.usable & (self.excess < cost))


class Aim(NamedTuple):
    """Where to stop. `budget` counts factorisations, and `final` marks a root that will be a result."""

    tolerance: ArrayLike
    budget: ArrayLike
    final: ArrayLike


class Root(NamedTuple):
    """The root, or the last state accepted. It may need the `smoothing` of a `Limiter`.

    `extra` is what a time step has found besides.
    """

    state: State
    work: Work
    status: Array
    smoothing: Any = np.zeros(())
    extra: Any = None


class _Round(NamedTuple):
    state: State
    work: Work
    verdict: Array


def newton(
    system: System,
    problem: Problem,
    state: State,
    work: Work,
    aim: Aim,
    *,
    flow_only: bool = False,
    report: Callable[[Work, Array], Work] | None = None,
    tangent: Tangent | None = None,
) -> tuple[State, Work, Array]:
    """Iterate from `state`. The flag tells of success. `flow_only` keeps the scalars as they are."""

    def solve(problem: Problem, state: State, work: Work, tolerance: Any) -> tuple[State, Work, Array]:
        own = aim._replace(tolerance=tolerance, final=aim.final & (tolerance <= aim.tolerance))
        smooth = functools.partial(_smooth, system, aim=own, flow_only=flow_only, report=report)
        return active_set(system, problem, smooth, state, work, tolerance)

    return by_tangents(problem, solve, state, work, aim.tolerance, tangent)


def _smooth(
    system: System,
    problem: Problem,
    state: State,
    work: Work,
    aim: Aim,
    flow_only: bool,
    report: Callable[[Work, Array], Work] | None,
) -> tuple[State, Work, Array]:
    scales, limit = problem.scales(), work.factorizations + aim.budget
    rows = problem.of_flow if flow_only else True
    spread = xp.ptp(problem.basis[SCALARS].of(state), axis=1, keepdims=True)
    faint = problem.basis.join({SCALARS: spread < _FAINT * xp.diff(problem.bounds)}, False)

    def unfinished(last: _Round) -> Array:
        affordable = last.work.factorizations < limit
        return (last.verdict == Verdict.RUNNING) | (last.verdict == Verdict.REFRESH) & affordable

    def with_one_factor(last: _Round) -> _Round:
        work, fresh = last.work, last.verdict == Verdict.REFRESH
        factor = cond(
            fresh, lambda: system.factorise(problem, last.state, flow_only, work.factor), lambda: work.factor
        )
        end = _Chord(
            correct=lambda x: system.correction(
                factor, problem, xp.where(rows, system.residual(problem, x), 0.0)
            ),
            scales=scales,
            start=state,
            watched=rows & ~problem.fixed,
            of_flow=problem.of_flow,
            faint=faint,
            probed=(*EVOLVING, *problem.units) if problem.walls.leaks else EVOLVING,
            fresh=fresh,
            suspect=xp.logical_and(aim.final, ~fresh | problem.has_laws),
            tolerance=aim.tolerance,
            cost=system.refresh_cost,
        ).iterate(last.state)
        troubles = [
            (end.steps == 1, Trouble.SINGULAR),
            (end.best_size < _NEARLY, Trouble.ROUNDING),
        ]
        trouble = xp.where(end.verdict == Verdict.FAILED, first_of(troubles, Trouble.DIVERGED), work.trouble)
        work = Work(
            factor=factor,
            usable=work.usable | fresh,
            steps=work.steps + end.steps,
            factorizations=work.factorizations + fresh,
            trouble=trouble,
            par=xp.where(fresh, end.steps + 1, work.par),
            excess=xp.where(fresh, 0, work.excess + xp.maximum(end.steps - work.par, 0)),
        )
        return _Round(end.trial, report(work, end.error) if report else work, end.verdict)

    first = _Round(state, work, first_of([(work.usable, Verdict.RUNNING)], Verdict.REFRESH))
    end = while_loop(unfinished, with_one_factor, first)
    return end.state, end.work, end.verdict == Verdict.DONE


class _Iteration(NamedTuple):
    """`trial` is the state to try next. `size` is a correction's norm with the first step's `weights`."""

    trial: State
    best: State
    first_correction: State
    weights: State
    anderson: Anderson
    best_size: Array
    last_size: Array
    log_rate: Array
    damping: Array
    error: Array
    accepted: Array
    steps: Array
    verdict: Array


class _Chord(NamedTuple):
    """Accelerated steps with one factor, until they converge or a new factorisation would pay.

    A factor far stiffer than the true Jacobian gives small corrections anywhere. So if it is `suspect`,
    its word that the iteration has converged counts only once it has been seen to undo a disturbance.
    """

    correct: Callable[[State], State]
    scales: Scales
    start: State
    watched: Array
    of_flow: Array
    faint: Array
    probed: tuple[str, ...]
    fresh: Array
    suspect: Array
    tolerance: Any
    cost: float

    def iterate(self, state: State) -> _Iteration:
        one, zero = xp.ones(()), xp.zeros((), np.int32)
        first = _Iteration(
            trial=state,
            best=state,
            first_correction=state,
            weights=state,
            anderson=Anderson.start(_DEPTH, len(state)),
            best_size=one * np.inf,
            last_size=one,
            log_rate=one,
            damping=one,
            error=one,
            accepted=zero,
            steps=zero,
            verdict=zero + Verdict.RUNNING.value,
        )
        return while_loop(lambda it: it.verdict <= Verdict.PROBING, self.step, first)

    def step(self, it: _Iteration) -> _Iteration:
        probing = it.verdict == Verdict.PROBING
        disturbance = cond(probing, lambda: self.disturbance(it.trial), lambda: xp.zeros(len(it.trial)))
        correction = self.correct(it.trial + disturbance)
        believed = xp.where(self.watched, abs(correction) >= _BLIND * abs(disturbance), True).all()
        following = self.advance(it, correction)
        return following._replace(
            trial=choose(probing, it.trial, following.trial),
            error=choose(probing, it.error, following.error),
            verdict=choose(probing, first_of([(believed, Verdict.DONE)], Verdict.REFRESH), following.verdict),
        )

    def disturbance(self, state: State) -> State:
        # It must stand out from the error that a loose tolerance leaves.
        size = xp.maximum(_PROBE, xp.minimum(100 * self.tolerance, _BLIND))
        return (
            size
            * xp.resize(_PROBE_PATTERN, state.shape)
            * self.watched
            * self.scales.evolving(state, self.start, self.probed)
        )

    def advance(self, it: _Iteration, correction: State) -> _Iteration:
        first, update = it.steps == 0, it.trial - correction
        current = self.scales.weights(update, self.start)
        weights = choose(first, current, it.weights)
        size, error = norm(weights * correction), norm(current * correction)
        size = xp.where(xp.isnan(size), np.inf, size)

        # The step right after a factorisation is a true Newton step: if it fails, only damping can help.
        newton_step = self.fresh & (it.accepted == 1)
        improved = size < it.best_size * xp.where(newton_step, 1 - it.damping / 4, 1)
        # The first weights cannot judge a scalar that was zero then, so go on with a new factor and new ones.
        awoken = self.watched & ~self.of_flow & (it.first_correction == 0) & (_AWOKEN * current < weights)
        emerged = (awoken | self.faint & (_EMERGED * current < weights)).any() & xp.isfinite(error)
        improved |= emerged
        retreat, damping = newton_step & ~improved, self.shorter_step(it, weights, correction)
        log_rate, slow = self.contraction(it, size, error)
        converged = (
            (error <= self.tolerance) | newton_step & self.at_rounding(it, size, error)
        ) & xp.isfinite(size)
        verdict = first_of(
            [
                (converged & self.suspect & ~(self.fresh & first), Verdict.PROBING),
                (converged, Verdict.DONE),
                (first & ~improved & self.fresh, Verdict.FAILED),
                (first & ~improved, Verdict.REFRESH),
                (retreat & (damping < _LEAST_DAMPING), Verdict.FAILED),
                (slow & ~retreat | emerged, Verdict.REFRESH),
            ],
            Verdict.RUNNING,
        )

        best = choose(improved, it.trial, it.best)
        mixed, anderson = it.anderson.advance(update, weights * correction)
        onward = (verdict == Verdict.RUNNING) | improved & (it.damping == 1) & (log_rate < _BRISK) & ~emerged
        trial = cond(
            retreat, lambda: best - damping * it.first_correction, lambda: choose(onward, mixed, best)
        )
        return _Iteration(
            trial=choose(converged, update, trial),
            best=best,
            first_correction=choose(first, correction, it.first_correction),
            weights=weights,
            anderson=anderson,
            best_size=choose(improved, size, it.best_size),
            last_size=size,
            log_rate=log_rate,
            damping=choose(retreat, damping, it.damping),
            error=error,
            accepted=it.accepted + improved,
            steps=it.steps + 1,
            verdict=verdict,
        )

    def shorter_step(self, it: _Iteration, weights: State, correction: State) -> Array:
        """The damping at which a quadratic model of the correction is least."""
        curvature = norm(weights * (correction - (1 - it.damping) * it.first_correction))
        return it.damping * xp.clip(
            xp.nan_to_num(it.damping * it.best_size / (2 * curvature)), *_DAMPING_STEP
        )

    def contraction(self, it: _Iteration, size: Array, error: Array) -> tuple[Array, Array]:
        """The logarithm of the recent rate, and whether a new factorisation would be cheaper."""
        latest = xp.log(size / it.last_size)
        log_rate = xp.where(it.steps <= 1, latest, (it.log_rate + latest) / 2)
        remaining = xp.log(self.tolerance / error) / xp.minimum(log_rate, -np.finfo(float).eps)
        weak_start = log_rate > xp.log(1 - _FIRST_GAIN / self.cost)
        slow = xp.where(it.steps == 1, weak_start, ~(remaining < _PATIENCE * self.cost + _GRACE))
        return log_rate, (it.steps > 0) & (slow | (it.damping < 1) | (it.steps >= _MOST_ITERATIONS))

    def at_rounding(self, it: _Iteration, size: Array, error: Array) -> Array:
        """So close to a root, nothing but rounding error keeps a Newton step from halving the correction."""
        return (size > it.best_size / 2) & (error < xp.minimum(_ROUNDING_FACTOR * self.tolerance, _ROUNDING))
