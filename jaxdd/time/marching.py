"""The loop over time steps: in Python, or in one program whose reverse mode keeps checkpoints."""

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

from jaxdd._jax.arrays import eager, opaque, outside_traces, to_numpy
from jaxdd._jax.isolation import isolated
from jaxdd.solvers.system import System
from jaxdd.time.stepping import Marching, Run, anywhere, equations, step

# Up to this many steps, reverse mode keeps every state. Beyond, it keeps about 2√steps and solves twice.
_UNCHECKPOINTED = 32


def march_in_python(
    system: System, run: Run, marching: Marching, at_tick: Callable[[Marching], None]
) -> tuple[Marching, PyTree]:
    """For known values. It ends with the first step that fails, or at Ctrl-C."""
    rows: list = []
    with outside_traces():
        if eager():
            system, run, marching = to_numpy((system, run, marching))
        else:
            marching = _with_factor(system, run, marching)
        while marching.active(run):
            with np.errstate(all="ignore"):
                marching, observed = (step if eager() else _compiled_step)(system, run, marching)
            if marching.ticks > len(rows):
                rows.append(observed)
                at_tick(marching)
        blank = run.blank()

    def stacked(like: Array, *parts: Array) -> np.ndarray:
        missing = np.full_like(like, np.nan if eqx.is_inexact_array(like) else 0)
        return np.stack([*parts, *[missing] * (int(run.ticks) - len(parts))])

    return _without_factor(marching), jax.tree.map(stacked, blank, *rows)


_compiled_step = jax.jit(step)


@functools.partial(jax.jit, static_argnums=(3, 4))
def march(system: System, run: Run, marching: Marching, ticks: int, most: int) -> tuple[Marching, PyTree]:
    """Up to `most` steps, in checkpointed segments."""
    segments = math.ceil(most / max(_UNCHECKPOINTED, math.sqrt(most)))
    length = math.ceil(most / segments)
    if run.control is not None:
        return _march_until_done(system, run, marching, ticks, segments, length)

    def segment(marching: Marching, _: Any = None) -> tuple[Marching, PyTree]:
        marching, (observed, _) = _segment(system, run, marching, length)
        return marching, observed

    if segments == 1:
        return segment(marching)
    marching, observed = jax.lax.scan(jax.checkpoint(segment), marching, length=segments)
    return marching, jax.tree.map(
        lambda leaf: leaf.reshape(segments * length, *leaf.shape[2:])[:ticks], observed
    )


def _march_until_done(
    system: System, run: Run, marching: Marching, ticks: int, segments: int, length: int
) -> tuple[Marching, PyTree]:
    """Segments after the last step are skipped. Each observation is filed under its tick."""

    def blanks(count: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), run.blank())

    @jax.checkpoint
    def segment(marching: Marching) -> tuple[Marching, tuple[PyTree, Array]]:
        return jax.lax.cond(
            anywhere(marching.active(run)),
            lambda: _segment(system, run, marching, length),
            lambda: (marching, (blanks(length), jnp.full(length, marching.ticks))),
        )

    def segment_and_file(carry: tuple[Marching, PyTree], _: None) -> tuple[tuple[Marching, PyTree], None]:
        before, table = carry
        after, (observed, counts) = segment(before)
        ticked = jnp.diff(counts, prepend=before.ticks[None]) > 0
        rows = jnp.where(ticked, counts - 1, ticks + jnp.arange(length))

        def file(column: Array, values: Array) -> Array:
            return column.at[rows].set(values, mode="drop", unique_indices=True)

        return (after, jax.tree.map(file, table, observed)), None

    unreached = isolated(lambda _: blanks(ticks), (run, marching.now), jnp.asarray(False))
    return jax.lax.scan(segment_and_file, (marching, unreached), length=segments)[0]


def _segment(
    system: System, run: Run, marching: Marching, length: int
) -> tuple[Marching, tuple[PyTree, Array]]:
    """Each step's observation, and the ticks after it. One factorisation serves as many steps as it can."""
    system, tables = opaque((system, run.tables))
    run = dataclasses.replace(run, tables=tables)

    def counted(marching: Marching, _: None) -> tuple[Marching, tuple[PyTree, Array]]:
        marching, observed = step(system, run, marching)
        return marching, (observed, marching.ticks)

    marching, outputs = jax.lax.scan(counted, _with_factor(system, run, marching), length=length)
    return _without_factor(marching), outputs


def _with_factor(system: System, run: Run, marching: Marching) -> Marching:
    problem = jax.eval_shape(lambda: equations(run, marching.now, run.clock.whole(marching.ticks))[0])
    factor = system.no_factor(problem, marching.now.values.state)
    return marching._replace(work=marching.work._replace(factor=factor))


def _without_factor(marching: Marching) -> Marching:
    """A factor is far larger than a state, so no checkpoint holds one."""
    return marching._replace(work=marching.work._replace(factor=None, usable=np.asarray(False)))  # type: ignore[arg-type]
