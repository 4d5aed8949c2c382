"""Taking the steps of a run again: for their derivatives, and for the states that were not kept."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import while_loop, with_row, xp
from jaxdd._jax.modes import Latest
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.results.values import History, Values
from jaxdd.solvers.newton import Work
from jaxdd.solvers.system import System
from jaxdd.time import stepping
from jaxdd.time.stepping import Instant, Moment, Run, RunState

BLOCK = 32  # steps in one call of a compiled function


class Taken(NamedTuple):
    """All of a step that has no derivative. It began after so many `ticks`; see `Step` for `share`."""

    ticks: Array
    ticked: Array
    share: Array
    smooth: Array
    counts: tuple[Array, Array]
    imbalance: Float[Array, " scalar"] | None

    @staticmethod
    def between(before: RunState, after: RunState) -> "Taken":
        return Taken(
            ticks=before.ticks,
            ticked=after.ticks > before.ticks,
            share=after.share,
            smooth=after.now.history.dt > 0,
            counts=(after.work.steps, after.work.factorizations),
            imbalance=after.now.values.imbalance,
        )


def retake(run: Run, now: Moment, system: System, taken: Taken, root: State) -> PyTree:
    """The moment after a step whose root is known. Given an `imbalance`, also its values and observation."""
    interval = stepping.interval_of(run, now, taken.ticks, taken.share)
    problem = stepping.pose(run, now, interval).problem
    state = run.stepper.differentiable(system, problem, root)
    history = History(now.state, interval.dt * taken.smooth, run.clock.origin, problem.bounds)
    moment = Moment(interval.time, state, history)
    if taken.imbalance is None:
        return moment
    values = Values.from_moments(problem, state, problem.inflow_moments(state), taken.imbalance)
    return (
        moment,
        values,
        stepping.observation(run, Instant(moment.time, values, history), taken.counts, taken.ticked),
    )


def retrace(system: System, run: Run, now: Moment, steps: Taken, count: Array) -> Moment:
    """The moments after the first `count` of a `BLOCK` of steps, solved anew. NaN if that fails."""

    def advance(carry: tuple[Any, Moment, Work, Moment]) -> tuple[Any, Moment, Work, Moment]:
        index, now, work, table = carry
        taken, posed = jax.tree.map(lambda rows: rows[index], steps), Latest()
        interval = stepping.interval_of(run, now, taken.ticks, taken.share)
        root = stepping.extrapolated(system, run, now, True, posed, interval, work)
        bounds = posed.or_else(lambda: stepping.pose(run, now, interval)).problem.bounds
        state = xp.where(root.status == Status.CONVERGED, root.state, np.nan)
        now = Moment(
            interval.time, state, History(now.state, interval.dt * taken.smooth, run.clock.origin, bounds)
        )
        return index + 1, now, root.work, filed(table, index, now)

    first = xp.zeros((), np.int32), now, Work.start(stepping.no_factor(system, run, now)), table_for(now)
    return while_loop(lambda carry: carry[0] < count, advance, first)[-1]


def table_for(row: PyTree) -> PyTree:
    """Room for a `BLOCK` of such rows."""
    return jax.tree.map(lambda leaf: xp.zeros((BLOCK, *leaf.shape), leaf.dtype), row)


def filed(table: PyTree, index: Array, row: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, leaf: with_row(rows, index, xp.asarray(leaf, rows.dtype)), table, row)
