"""One step of a run: choose its length, solve, attach the derivatives, audit and observe."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdd._jax.arrays import checkpoint, choose, cond, constant, first_of, xp
from jaxdd._jax.isolation import gated, isolated
from jaxdd._jax.modes import Latest, anywhere, numpy_shortcut, placeholder, python_cond
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import Traced
from jaxdd._runtime import kernels
from jaxdd._runtime.status import Status, either
from jaxdd.diagnostics.audit import Audit
from jaxdd.diagnostics.budgets import Earlier
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import ratio
from jaxdd.problem.discretization import Sampled
from jaxdd.problem.levels import Past
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.results.trend import Trend
from jaxdd.results.values import History, Values
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.system import System
from jaxdd.time import progress
from jaxdd.time.clock import Clock, Interval
from jaxdd.time.step_control import Control, Step, StepController, Trial
from jaxdd.time.steppers import Stepper
from jaxdd.time.time_error import TimeError

_PATIENCE = 40  # factorisations after which a step that may be shortened is given up


class Moment(NamedTuple):
    """All of an instant that the next step depends on."""

    time: Array
    state: State
    history: History

    def followed_by(
        self, run: "Run", interval: Interval, state: State, problem: Problem, smooth: Any
    ) -> "Moment":
        """After a step that is not `smooth`, the next starts afresh."""
        history = History(self.state, interval.dt * smooth, run.clock.origin, problem.bounds)
        return Moment(interval.time, state, history)


class Instant(NamedTuple):
    """The numbers of a `Solution` in time."""

    time: Array
    values: Values
    history: History

    @property
    def moment(self) -> Moment:
        return Moment(self.time, self.values.state, self.history)


class Run(Record):
    """What stays the same from step to step.

    `setup` is a `Setup`, or a traced function of time. The run ends after `ticks` of its clock, each of which
    is observed. Without a `control`, each is one step.
    """

    setup: Setup | Traced
    tables: Tables
    observe: Traced | None
    clock: Clock
    ticks: Array
    control: Control | None
    stepper: Stepper = static()
    progress: bool = static()
    sampled: Sampled | None = None

    def prepared(self) -> "Run":
        """With a model that does not change in time `sampled` once, for all steps."""
        if isinstance(self.setup, Traced):
            return self

        def sample(inputs: tuple[Setup, Tables]) -> Sampled:
            return Sampled.of(*inputs, steady=False)

        inputs = self.setup, self.tables
        sampled = gated(sample, inputs, lambda sampled: sampled.fault == Status.CONVERGED)
        return dataclasses.replace(self, sampled=sampled)

    def blank(self) -> PyTree:
        """Zeros in the shape of one observation."""
        shapes = None if self.observe is None else self.observe.shapes
        return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


class RunState(NamedTuple):
    """`now` is the last instant solved for. `status` tells of the latest step, which was to end at `aim`.

    That step went a `share` of the way to the next stop.
    """

    now: Instant
    trend: Trend | None
    ticks: Array
    steps: Array
    status: Array
    aim: Array
    share: Array
    audit: Audit
    error: TimeError | None
    shown: Array
    work: Work

    @staticmethod
    def start(
        tables: Tables, now: Instant, trend: Trend | None, error: TimeError | None, status: Array
    ) -> "RunState":
        zero: Any = np.zeros((), np.int32)
        never: Any = np.array(np.nan)
        return RunState(
            now,
            trend,
            zero,
            zero,
            status,
            never,
            never,
            Audit.empty(len(tables.names)),
            error,
            zero,
            Work.start(None),
        )

    def active(self, run: Run) -> Array:
        return (self.status == Status.CONVERGED) & (self.ticks < run.ticks)


class Posed(NamedTuple):
    """The equations of one step, the first fault in them, and a checksum of a model that may change."""

    problem: Problem
    earlier: Earlier
    invalid: Array
    checksum: Array | None


def step(system: System, run: Run, current: RunState) -> tuple[RunState, PyTree]:
    """Take a step, unless the run has ended. The observation counts only if the clock has ticked."""
    active, ticks, solved = current.active(run), current.ticks, Latest()
    fixed, now = constant((run, current.now))
    taken = (_uniform if run.control is None else _chosen)(system, fixed, current._replace(now=now), solved)
    root, interval = taken.root, interval_of(fixed, now.moment, ticks, taken.share)
    ok = active & (root.status == Status.CONVERGED)

    def advance(run: Run, now: Instant) -> tuple[Instant, Audit, TimeError | None, PyTree]:
        interval, stepper = interval_of(run, now.moment, ticks, taken.share), run.stepper
        problem, earlier, _, checksum = solved.or_else(lambda: pose(run, now.moment, interval))
        history = now.moment.followed_by(run, interval, root.state, problem, taken.smooth).history
        values, audit = Values.of(problem, stepper.differentiable(system, problem, root.state), earlier)
        new = Instant(interval.time, values, history)
        error = current.error and current.error.after(
            *constant((problem, now.values.state, root.state, current.steps + 1, checksum)),
            stepper.order,
            stepper.solver.tolerance,
        )
        return (
            new,
            audit,
            error,
            observation(run, new, (root.work.steps, root.work.factorizations), interval.observed),
        )

    def advance_or_skip(inputs: tuple[Run, Instant]) -> tuple[Instant, Audit, TimeError | None, PyTree]:
        # Only a run that chooses its steps has many to skip.
        branch, wanted = (python_cond, ok) if run.control is None else (cond, anywhere(ok))
        return branch(
            wanted, lambda: advance(*inputs), lambda: (inputs[1], current.audit, current.error, run.blank())
        )

    # A step that is not taken may still run, on a state that is no root; its derivative must not leak.
    new, audit, error, observed = isolated(checkpoint(advance_or_skip), (run, current.now), ok)
    # The short steps after a jump overshoot on any mesh, and nobody sees them.
    audit = constant(dataclasses.replace(audit, overshoot=audit.overshoot * interval.observed))
    ticks, steps = ticks + (ok & interval.observed), current.steps + ok
    status = xp.where(active, root.status, current.status)
    if run.control is not None:
        spent = (steps >= run.control.limit) & (ticks < run.ticks)
        status = either(status, first_of([(spent, Status.TOO_MANY_STEPS)], Status.CONVERGED))
    shown, well = current.shown, status == Status.CONVERGED
    return RunState(
        now=choose(ok, new, current.now),
        trend=choose(ok, taken.trend, current.trend),
        ticks=ticks,
        steps=steps,
        status=status,
        aim=xp.where(active, interval.time, current.aim),
        share=xp.asarray(taken.share, float),
        audit=choose(ok, current.audit.followed_by(audit, interval.dt), current.audit),
        error=choose(ok, constant(error), current.error),
        shown=progress.show(shown, shown, ticks, run.ticks, well) if run.progress else shown,
        work=root.work,
    ), observed


def pose(run: Run, now: Moment, interval: Interval) -> Posed:
    sampled, checksum = run.sampled, None
    if sampled is None:
        setup = _call(run.setup, interval.model_time)
        sampled, checksum = Sampled.of(setup, run.tables, steady=False), _checksum(constant(setup))
    state = now.state
    problem, invalid = sampled.problem(Past.of(sampled.basis, state, now.history.bounds))
    factor, earlier = run.stepper.difference(state, now.history.state, ratio(interval.dt, _last_dt(run, now)))
    return Posed(run.stepper.pose(problem, interval.dt, factor, earlier), earlier, invalid, checksum)


def _checksum(setup: Setup) -> Array:
    """A number that changes with the model."""
    numbers = setup.coefficients, setup.reference, setup.conditions, setup.wells, setup.point_sources
    values = xp.concatenate(
        [xp.ravel(leaf) for leaf in jax.tree.leaves(numbers) if eqx.is_inexact_array(leaf)]
    )
    mantissas, exponents = xp.frexp(values)  # so that no large number hides the change of a small one
    return (mantissas * xp.cos(xp.arange(len(values))) + exponents).sum()


def _uniform(system: System, run: Run, current: RunState, solved: Latest) -> Step:
    interval, active = run.clock.whole(current.ticks), current.active(run)
    root = extrapolated(system, run, current.now.moment, active, solved, interval, current.work)
    return Step(1.0, root, None, True)  # type: ignore[arg-type]


def extrapolated(
    system: System, run: Run, now: Moment, active: Any, solved: Latest, interval: Interval, work: Work
) -> Root:
    """The root of a step, from a guess on the line through the last two states."""
    guess = now.state + ratio(interval.dt, _last_dt(run, now)) * (now.state - now.history.state)
    return _solve(system, run, now, active, solved, interval, guess, work).root


def no_factor(system: System, run: Run, now: Moment) -> Any:
    """A placeholder for a loop that has yet to factorise."""
    return placeholder(
        lambda: system.factorise(pose(run, now, run.clock.whole(xp.zeros((), np.int32))).problem, now.state)
    )


def _chosen(system: System, run: Run, current: RunState, solved: Latest) -> Step:
    def find(system: System, run: Run, current: RunState) -> Step:
        assert run.control is not None and current.trend is not None
        now, solver = current.now.moment, run.stepper.solver
        solver = dataclasses.replace(solver, max_steps=min(solver.max_steps, _PATIENCE))
        hasty = dataclasses.replace(run, stepper=dataclasses.replace(run.stepper, solver=solver))
        return StepController(
            control=run.control,
            clock=run.clock,
            ticks=current.ticks,
            time=now.time,
            state=now.state,
            last_dt=_last_dt(run, now),
            trend=current.trend,
            order=run.stepper.order,
            solver_tolerance=solver.tolerance,
            solve=lambda *arguments: _solve(system, hasty, now, True, solved, *arguments),
        ).step(current.work, current.active(run))

    return system.one_by_one(find)(system, run, current)


def _solve(
    system: System,
    run: Run,
    now: Moment,
    active: Any,
    solved: Latest,
    interval: Interval,
    guess: State,
    work: Work,
) -> Trial:
    solved.keep(posed := pose(run, now, interval))
    problem, invalid = posed.problem, posed.invalid
    root = run.stepper.solve(system, problem, active & (invalid == Status.CONVERGED), guess, work)
    status = either(invalid, problem.diagnose(root.state, root.status))
    return Trial(root._replace(status=status), invalid, problem.scales())


def interval_of(run: Run, now: Moment, ticks: Array, share: Array) -> Interval:
    if run.control is None:
        return run.clock.whole(ticks)
    return run.clock.part(ticks, now.time, run.control.jumps, share)


def _last_dt(run: Run, now: Moment) -> Array:
    """The step before, or zero if there was none or a jump lies between."""
    if run.control is None:
        return now.history.dt
    at_jump = (abs(run.control.jumps - now.time) <= run.clock.slack(now.time)).any()
    return xp.where(at_jump, 0.0, now.history.dt)


def observation(run: Run, now: Instant, counts: tuple[Array, Array], wanted: Any) -> PyTree:
    """`counts` are the iterations and the factorisations so far."""

    def observe(inputs: tuple[Traced, Instant]) -> PyTree:
        return _call(*inputs, *counts)

    if run.observe is None:
        return None
    if run.control is None:
        return observe((run.observe, now))
    return cond(anywhere(wanted), lambda: isolated(observe, (run.observe, now), wanted), run.blank)


def _leaves(function: Traced, *arguments: Any) -> list[Array]:
    return jax.tree.leaves(function(*arguments))


@numpy_shortcut(lambda f, *x: f.program.structure.unflatten(kernels.compiled(_leaves, f, *x, sparse=True)))
def _call(function: Traced, *arguments: Any) -> PyTree:
    return function(*arguments)
