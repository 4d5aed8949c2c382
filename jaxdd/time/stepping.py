"""One time step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdd._jax.arrays import checkpoint, choose, cond, constant, eager, first_of, to_numpy, xp
from jaxdd._jax.isolation import isolated
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import Traced
from jaxdd._runtime.status import Status, either
from jaxdd.diagnostics.audit import Audit
from jaxdd.diagnostics.budgets import Earlier
from jaxdd.fem.basis import State
from jaxdd.problem.discretization import Past, discretize
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.results.trend import Trend
from jaxdd.results.values import History, Values
from jaxdd.solvers.continuation import Stage, find_root
from jaxdd.solvers.implicit import as_root
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.options import Newton
from jaxdd.solvers.system import System
from jaxdd.time import progress
from jaxdd.time.clock import Clock, Leg
from jaxdd.time.step_control import Chooser, Control, Stride, Trial
from jaxdd.time.time_error import TimeError

_PATIENCE = 40  # factorisations after which a step that may be shortened is given up


class Instant(NamedTuple):
    """The numbers of a `Solution` in time."""

    time: Array
    values: Values
    history: History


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
    bdf2: bool = static()
    solver: Newton = static()
    progress: bool = static()

    def blank(self) -> PyTree:
        """Zeros in the shape of one observation."""
        shapes = None if self.observe is None else self.observe.shapes
        return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


class Marching(NamedTuple):
    """`now` is the last instant solved for. `status` tells of the latest step, which was to end at `aim`."""

    now: Instant
    trend: Trend | None
    ticks: Array
    steps: Array
    status: Array
    aim: Array
    audit: Audit
    error: TimeError | None
    shown: Array
    work: Work

    @staticmethod
    def start(
        tables: Tables, now: Instant, trend: Trend | None, error: TimeError | None, status: Array
    ) -> "Marching":
        zero: Any = np.zeros((), np.int32)
        never: Any = np.array(np.nan)
        return Marching(
            now,
            trend,
            zero,
            zero,
            status,
            never,
            Audit.empty(len(tables.names)),
            error,
            zero,
            Work.start(None),
        )

    def active(self, run: Run) -> Array:
        return (self.status == Status.CONVERGED) & (self.ticks < run.ticks)


def step(system: System, run: Run, marching: Marching) -> tuple[Marching, PyTree]:
    """Take a step, unless the run has ended. The observation counts only if the clock has ticked."""
    active, ticks, solved = marching.active(run), marching.ticks, list[Problem]()
    fixed, now = constant((run, marching.now))
    find = _uniform if run.control is None else _chosen
    stride = find(system, fixed, marching._replace(now=now), solved.append if eager() else None)
    root, leg = stride.root, _leg(fixed, now, ticks, stride.share)
    ok = active & (root.status == Status.CONVERGED)

    def advance(run: Run, now: Instant) -> tuple[Instant, Audit, TimeError | None, PyTree]:
        leg = _leg(run, now, ticks, stride.share)
        problem = solved[-1] if eager() else equations(run, now, leg)[0]
        history = History(now.values.state, leg.dt * stride.smooth, run.clock.origin, problem.bounds)
        values, audit = Values.of(problem, as_root(system, problem, root.state), _earlier(run, now, leg))
        new = Instant(leg.time, values, history)
        error = marching.error and marching.error.after(
            *constant((problem, now.values.state, root.state, marching.steps + 1, _checksum(run, leg))),
            run.bdf2,
            run.solver.tolerance,
        )
        return new, audit, error, _observed(run, new, root.work, leg.observed)

    def advance_or_skip(inputs: tuple[Run, Instant]) -> tuple[Instant, Audit, TimeError | None, PyTree]:
        if run.control is None and not eager():
            return advance(*inputs)
        skipped = inputs[1], marching.audit, marching.error, run.blank()
        return cond(anywhere(ok), lambda: advance(*inputs), lambda: skipped)

    # A step that is not taken may still run, on a state that is no root; its derivative must not leak.
    new, audit, error, observed = isolated(checkpoint(advance_or_skip), (run, marching.now), ok)
    # The short steps after a jump overshoot on any mesh, and nobody sees them.
    audit = constant(dataclasses.replace(audit, overshoot=audit.overshoot * leg.observed))
    ticks, steps = ticks + (ok & leg.observed), marching.steps + ok
    status = xp.where(active, root.status, marching.status)
    if run.control is not None:
        spent = (steps >= run.control.limit) & (ticks < run.ticks)
        status = either(status, first_of([(spent, Status.TOO_MANY_STEPS)], Status.CONVERGED))
    shown, well = marching.shown, status == Status.CONVERGED
    return Marching(
        now=choose(ok, new, marching.now),
        trend=choose(ok, stride.trend, marching.trend),
        ticks=ticks,
        steps=steps,
        status=status,
        aim=xp.where(active, leg.time, marching.aim),
        audit=choose(ok, marching.audit.followed_by(audit, leg.dt), marching.audit),
        error=choose(ok, constant(error), marching.error),
        shown=progress.show(shown, shown, ticks, run.ticks, well) if run.progress else shown,
        work=root.work,
    ), observed


def equations(run: Run, now: Instant, leg: Leg) -> tuple[Problem, Array]:
    """Those of one step, and the first fault in them. Without an earlier state, BDF2 is backward Euler."""
    state = now.values.state
    setup = _call(run.setup, leg.model_time) if isinstance(run.setup, Traced) else run.setup
    problem, invalid = discretize(setup, run.tables, Past.of(run.tables, state, now.history.bounds))
    ratio = _step_ratio(run, now, leg) if run.bdf2 else 0.0
    earlier = state + sum(weight * (other - state) for weight, other in _earlier(run, now, leg)[1:])
    return problem.stepped(leg.dt, (1 + 2 * ratio) / (1 + ratio) / leg.dt, earlier), invalid


def _earlier(run: Run, now: Instant, leg: Leg) -> Earlier:
    """The states that the time derivative counts from, the latest first. Their weights sum to one."""
    if not run.bdf2:
        return [(1.0, now.values.state)]
    ratio = _step_ratio(run, now, leg)
    weight = ratio**2 / (1 + 2 * ratio)
    return [(1 + weight, now.values.state), (-weight, now.history.state)]


def _checksum(run: Run, leg: Leg) -> Array | None:
    """A number that changes with the step's model, or None if that cannot change."""
    if not isinstance(run.setup, Traced):
        return None
    setup = _call(*constant((run.setup, leg.model_time)))
    numbers = setup.coefficients, setup.reference, setup.conditions, setup.wells, setup.point_sources
    values = xp.concatenate(
        [xp.ravel(leaf) for leaf in jax.tree.leaves(numbers) if eqx.is_inexact_array(leaf)]
    )
    mantissas, exponents = xp.frexp(values)  # so that no large number hides the change of a small one
    return (mantissas * xp.cos(xp.arange(len(values))) + exponents).sum()


def anywhere(flag: Array) -> Array:
    """Whether `flag` holds for any member of a batch. A `cond` on that can skip its work under `vmap` too."""
    return flag if eager() else _anywhere(flag)


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


# Outside a program, the equations that have been solved are kept and need not be formed again.
Keep = Callable[[Problem], None] | None


def _uniform(system: System, run: Run, marching: Marching, keep: Keep) -> Stride:
    now, leg = marching.now, run.clock.whole(marching.ticks)
    guess = now.values.state + _step_ratio(run, now, leg) * (now.values.state - now.history.state)
    trial = _solve(system, run, now, marching.active(run), keep, leg, guess, marching.work)
    return Stride(1.0, trial.root, None, True)  # type: ignore[arg-type]


def _chosen(system: System, run: Run, marching: Marching, keep: Keep) -> Stride:
    def find(system: System, run: Run, marching: Marching) -> Stride:
        assert run.control is not None and marching.trend is not None
        now = marching.now
        solver = dataclasses.replace(run.solver, max_steps=min(run.solver.max_steps, _PATIENCE))
        hasty = dataclasses.replace(run, solver=solver)
        return Chooser(
            control=run.control,
            clock=run.clock,
            ticks=marching.ticks,
            time=now.time,
            state=now.values.state,
            last_dt=_last_dt(run, now),
            trend=marching.trend,
            bdf2=run.bdf2,
            solver_tolerance=solver.tolerance,
            solve=lambda *arguments: _solve(system, hasty, now, True, keep, *arguments),
        ).stride(marching.work, marching.active(run))

    return system.one_by_one(find)(system, run, marching)


def _solve(
    system: System, run: Run, now: Instant, active: Any, keep: Keep, leg: Leg, guess: State, work: Work
) -> Trial:
    problem, invalid = equations(run, now, leg)
    stage = first_of([(active & (invalid == Status.CONVERGED), Stage.GUESS)], Stage.STOPPED)

    def find(system: System, problem: Problem, stage: Array, guess: State, work: Work) -> Root:
        return find_root(system, problem, run.solver, stage, guess, work, steady=False)

    root = system.one_by_one(find)(system, problem, stage, guess, work)
    if keep is not None:
        keep(problem)
    status = either(invalid, problem.diagnose(root.state, root.status))
    return Trial(root._replace(status=status), invalid, problem.scales())


def _leg(run: Run, now: Instant, ticks: Array, share: Array) -> Leg:
    if run.control is None:
        return run.clock.whole(ticks)
    return run.clock.part(ticks, now.time, run.control.jumps, share)


def _last_dt(run: Run, now: Instant) -> Array:
    """The step before, or zero if there was none or a jump lies between."""
    if run.control is None:
        return now.history.dt
    at_jump = (abs(run.control.jumps - now.time) <= run.clock.slack(now.time)).any()
    return xp.where(at_jump, 0.0, now.history.dt)


def _step_ratio(run: Run, now: Instant, leg: Leg) -> Array:
    last = _last_dt(run, now)
    return xp.where(last > 0, leg.dt / xp.where(last > 0, last, 1.0), 0.0)


def _observed(run: Run, now: Instant, work: Work, wanted: Any) -> PyTree:
    def observe(inputs: tuple[Traced, Instant]) -> PyTree:
        return _call(*inputs, work.steps, work.factorizations)

    if run.observe is None:
        return None
    if run.control is None:
        return observe((run.observe, now))
    return cond(anywhere(wanted), lambda: isolated(observe, (run.observe, now), wanted), run.blank)


def _call(function: Traced, *arguments: Any) -> PyTree:
    return to_numpy(_compiled_call(function, *arguments)) if eager() else function(*arguments)


_compiled_call = jax.jit(Traced.__call__)
