"""Cutting a sweep into chunks, and the compiled program that runs them.

The members fill a table row by row. Each row is a chain of warm starts, of length one if there are none,
and a chunk is a block of that table. Rows are independent, so no result depends on the blocks.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdd._jax.compiling import quick_jit
from jaxdd._jax.marks import ROOT
from jaxdd.sweeps.devices import DevicePool
from jaxdd.sweeps.member import Guesses, Outputs, Task


@dataclasses.dataclass(frozen=True)
class Layout:
    """Chunks of `rows` × `columns`. A band is a row of chunks, run from left to right in stages."""

    members: int
    chain: int
    rows: int
    columns: int

    @staticmethod
    def of(members: int, chain: int, size: int, devices: int, on_host: bool) -> "Layout":
        chains = math.ceil(members / chain)
        share = math.ceil(chains / devices)
        # On the host, members run in sequence, so chunks follow the chains. A device vectorises over rows.
        rows = _evened(share, max(1, size // chain) if on_host else size)
        return Layout(members, chain, rows, _evened(chain, size // rows))

    @property
    def bands(self) -> int:
        return math.ceil(self.members / (self.chain * self.rows))

    def stages(self, band: int) -> int:
        return math.ceil(min(self.chain, self.members - band * self.rows * self.chain) / self.columns)

    def block(self, band: int, stage: int) -> Int[np.ndarray, "row column"]:
        """The numbers of a chunk's members, with −1 where it overhangs the table."""
        column = stage * self.columns + np.arange(self.columns)
        number = (band * self.rows + np.arange(self.rows))[:, None] * self.chain + column
        return np.where((column < self.chain) & (number < self.members), number, -1)


def _evened(total: int, most: int) -> int:
    """The smallest size that cuts `total` into no more pieces than `most` does."""
    return math.ceil(total / math.ceil(total / most))


@functools.partial(quick_jit, static_argnums=0)
def run_chunks(
    pool: DevicePool,
    task: Task,
    guesses: Guesses,
    members: list[Array],
    real: Bool[Array, "device row column"],
) -> tuple[Guesses, Outputs]:
    """One chunk on each device."""
    return pool.spread(lambda task, part: _chunk(task, *part), task, (guesses, members, real))


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_whole(pool: DevicePool, layout: Layout, task: Task, batch: list[Array]) -> Outputs:
    """All of a sweep in one program, which JAX can transform."""
    layout = dataclasses.replace(layout, columns=layout.chain)
    bands = range(math.ceil(layout.bands / len(pool)) * len(pool))
    table = np.stack([layout.block(band, 0) for band in bands])
    table = table.reshape(len(pool), -1, layout.rows, layout.chain)

    def share(task: Task, part: Any) -> Outputs:
        return jax.lax.map(lambda chunk: _chunk(task, task.no_guesses(layout.rows), *chunk)[1], part)

    outputs = pool.spread(share, task, ([leaf[table] for leaf in batch], table >= 0))
    return jax.tree.map(lambda x: x.reshape(table.size, *x.shape[table.ndim :])[: layout.members], outputs)


def _chunk(
    task: Task, guesses: Guesses, members: list[Array], real: Bool[Array, "row column"]
) -> tuple[Guesses, Outputs]:
    # Reverse mode saves only each member's converged states, and recomputes the rest without solving.
    @functools.partial(
        jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(ROOT)
    )
    def step(guesses: Guesses, entry: tuple[list[Array], Array]) -> tuple[Guesses, Outputs]:
        member, real = entry
        if not task.on_host:  # padding repeats the last member, and runs beside the others
            return task(guesses, member)
        blank = jax.tree.map(jnp.zeros_like, task.blank())
        return jax.lax.cond(real, lambda: task(guesses, member), lambda: (guesses, blank))

    def chain(row: tuple[Guesses, list[Array], Array]) -> tuple[Guesses, Outputs]:
        return jax.lax.scan(step, row[0], row[1:])

    rows = guesses, members, real
    return jax.lax.map(chain, rows) if task.on_host else jax.vmap(chain)(rows)
