"""Taking the steps of a run again: for their derivatives, and for the states that were not kept."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import while_loop, with_row, xp
from jaxdd._jax.modes import Latest, numpy_shortcut
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.results.values import Values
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


class Stretch(NamedTuple):
    """Some steps in a row, stacked. Those beyond its `length` only fill a `BLOCK`."""

    steps: Taken
    length: Array

    @staticmethod
    def of(steps: list[Taken], room: int) -> "Stretch":
        return Stretch(padded(steps, room), np.int32(len(steps)))  # type: ignore[arg-type]


def padded(rows: list[PyTree], length: int) -> PyTree:
    return jax.tree.map(lambda *parts: np.array(parts), *rows, *rows[-1:] * (length - len(rows)))


def _retake_one(run: Run, now: Moment, system: System, stretch: Stretch, roots: Array) -> PyTree:
    moment, values, observed = _retake(
        run, now, system, *jax.tree.map(lambda x: x[0], (stretch.steps, roots))
    )
    return moment, values, jax.tree.map(lambda leaf: leaf[None], observed)


@numpy_shortcut(_retake_one)
def retake(run: Run, now: Moment, system: System, stretch: Stretch, roots: Array) -> PyTree:
    """The moment after steps whose roots are known. In plain Python there is only one.

    If they have an `imbalance`, the last values and all observations follow.
    """

    @jax.checkpoint
    def advance(carry: PyTree, entry: tuple[Array, Taken, State]) -> PyTree:
        moment, values, observed = jax.lax.cond(
            entry[0] < stretch.length,
            lambda: _retake(run, carry[0], system, *entry[1:]),
            lambda: (*carry, run.blank()),
        )
        return (moment, values), observed

    entries = np.arange(len(roots)), stretch.steps, roots
    last, observed = jax.lax.scan(advance, (now, Values.zeros(run.tables)), entries)
    return *last, observed


def _retake(run: Run, now: Moment, system: System, taken: Taken, root: State) -> PyTree:
    interval = stepping.interval_of(run, now, taken.ticks, taken.share)
    problem = stepping.pose(run, now, interval).problem
    state = run.stepper.differentiable(system, problem, root)
    moment = now.followed_by(run, interval, state, problem, taken.smooth)
    if taken.imbalance is None:
        return moment, None, None
    values = Values.from_moments(problem, state, problem.inflow_moments(state), taken.imbalance)
    instant = Instant(moment.time, values, moment.history)
    return moment, values, stepping.observation(run, instant, taken.counts, taken.ticked)


def retrace(system: System, run: Run, now: Moment, stretch: Stretch) -> Moment:
    """The moments after each of some steps, solved anew and stacked. NaN if that fails."""

    def advance(carry: tuple[Any, Moment, Work, Moment]) -> tuple[Any, Moment, Work, Moment]:
        index, now, work, table = carry
        taken, posed = jax.tree.map(lambda rows: rows[index], stretch.steps), Latest()
        interval = stepping.interval_of(run, now, taken.ticks, taken.share)
        root = stepping.extrapolated(system, run, now, True, posed, interval, work)
        problem = posed.or_else(lambda: stepping.pose(run, now, interval)).problem
        state = xp.where(root.status == Status.CONVERGED, root.state, np.nan)
        now = now.followed_by(run, interval, state, problem, taken.smooth)
        return index + 1, now, root.work, filed(table, index, now)

    first = xp.zeros((), np.int32), now, Work.start(stepping.no_factor(system, run, now)), table_for(now)
    return while_loop(lambda carry: carry[0] < stretch.length, advance, first)[-1]


def table_for(row: PyTree) -> PyTree:
    """Room for a `BLOCK` of such rows."""
    return jax.tree.map(lambda leaf: xp.zeros((BLOCK, *leaf.shape), leaf.dtype), row)


def filed(table: PyTree, index: Array, row: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, leaf: with_row(rows, index, xp.asarray(leaf, rows.dtype)), table, row)
