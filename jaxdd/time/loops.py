"""The loop over time steps: in Python, or in one program whose reverse mode has two-level checkpoints."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdd._jax.arrays import opaque, outside_traces, traced_once
from jaxdd._jax.isolation import isolated
from jaxdd._jax.modes import anywhere, placeholder, to_xp
from jaxdd.solvers.system import System
from jaxdd.time.stepping import Run, RunState, pose, step

# Up to this many steps, reverse mode keeps every state. Beyond, it keeps about 2√steps and solves twice.
_UNCHECKPOINTED = 32


def loop_in_python(
    system: System, run: Run, current: RunState, at_tick: Callable[[RunState], None]
) -> tuple[RunState, PyTree]:
    """For known values. It ends with the first step that fails, or at Ctrl-C."""
    rows: list = []
    with outside_traces():
        system, run, current = to_xp((system, run, current))
        with np.errstate(all="ignore"):
            run = _prepared(run)
        current = _with_factor(system, run, current)
        while current.active(run):
            with np.errstate(all="ignore"):
                current, observed = _step(system, run, current)
            if current.ticks > len(rows):
                rows.append(observed)
                at_tick(current)
        blank = run.blank()

    def stacked(like: Array, *parts: Array) -> np.ndarray:
        missing = np.full_like(like, np.nan if eqx.is_inexact_array(like) else 0)
        return np.stack([*parts, *[missing] * (int(run.ticks) - len(parts))])

    return _without_factor(current), jax.tree.map(stacked, blank, *rows)


_prepared, _step = traced_once(Run.prepared), traced_once(step)


@functools.partial(jax.jit, static_argnums=(3, 4))
def loop_in_program(
    system: System, run: Run, current: RunState, ticks: int, most: int
) -> tuple[RunState, PyTree]:
    """Up to `most` steps, in checkpointed segments."""
    segments = math.ceil(most / max(_UNCHECKPOINTED, math.sqrt(most)))
    length = math.ceil(most / segments)
    if run.control is not None:
        return _loop_until_done(system, run, current, ticks, segments, length)

    def segment(current: RunState, _: Any = None) -> tuple[RunState, PyTree]:
        current, (observed, _) = _segment(system, run, current, length)
        return current, observed

    if segments == 1:
        return segment(current)
    current, observed = jax.lax.scan(jax.checkpoint(segment), current, length=segments)
    return current, jax.tree.map(
        lambda leaf: leaf.reshape(segments * length, *leaf.shape[2:])[:ticks], observed
    )


def _loop_until_done(
    system: System, run: Run, current: RunState, ticks: int, segments: int, length: int
) -> tuple[RunState, PyTree]:
    """Segments after the last step are skipped. Each observation is filed under its tick."""

    def blanks(count: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), run.blank())

    @jax.checkpoint
    def segment(current: RunState) -> tuple[RunState, tuple[PyTree, Array]]:
        return jax.lax.cond(
            anywhere(current.active(run)),
            lambda: _segment(system, run, current, length),
            lambda: (current, (blanks(length), jnp.full(length, current.ticks))),
        )

    def segment_and_file(carry: tuple[RunState, PyTree], _: None) -> tuple[tuple[RunState, PyTree], None]:
        before, table = carry
        after, (observed, counts) = segment(before)
        ticked = jnp.diff(counts, prepend=before.ticks[None]) > 0
        rows = jnp.where(ticked, counts - 1, ticks + jnp.arange(length))

        def file(column: Array, values: Array) -> Array:
            return column.at[rows].set(values, mode="drop", unique_indices=True)

        return (after, jax.tree.map(file, table, observed)), None

    unreached = isolated(lambda _: blanks(ticks), (run, current.now), jnp.asarray(False))
    return jax.lax.scan(segment_and_file, (current, unreached), length=segments)[0]


def _segment(
    system: System, run: Run, current: RunState, length: int
) -> tuple[RunState, tuple[PyTree, Array]]:
    """Each step's observation, and the ticks after it. One factorisation serves as many steps as it can."""
    system, tables = opaque((system, run.tables))
    run = dataclasses.replace(run, tables=tables).prepared()

    def counted(current: RunState, _: None) -> tuple[RunState, tuple[PyTree, Array]]:
        current, observed = step(system, run, current)
        return current, (observed, current.ticks)

    current, outputs = jax.lax.scan(counted, _with_factor(system, run, current), length=length)
    return _without_factor(current), outputs


def _with_factor(system: System, run: Run, current: RunState) -> RunState:
    def factorise() -> Any:
        problem = pose(run, current.now, run.clock.whole(current.ticks)).problem
        return system.factorise(problem, current.now.values.state)

    factor = placeholder(factorise)
    return current._replace(work=current.work._replace(factor=factor))


def _without_factor(current: RunState) -> RunState:
    """A factor is far larger than a state, so no checkpoint holds one."""
    return current._replace(work=current.work._replace(factor=None, usable=np.asarray(False)))  # type: ignore[arg-type]
