"""Two ways to find A⁻¹ and CA⁻¹ for a square A on top of C, exchanging columns for large pivots."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Stacked = Float[Array, "n+m n"]
Divided = tuple[Float[Array, "n n"], Float[Array, "m n"]]


def divide_by_lu(stacked: Stacked) -> Divided:
    """By the platform's library, which accelerators run well on whole batches."""
    n = stacked.shape[1]
    lu, _, permutation = lax.linalg.lu(stacked[:n].T)
    x = jnp.concatenate([jnp.eye(n, dtype=stacked.dtype), stacked[n:]]).T.at[permutation].get(**IN_BOUNDS)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=False).T
    return x[:n], x[n:]


def panel_height(n: int) -> int:
    """How many rows Gauss-Jordan takes at a time. Rounding n up to a multiple does not change it."""
    return 16 if n <= 256 else 32 if n <= 512 else 64


def divide_by_gauss_jordan(stacked: Stacked) -> Divided:
    """By blocked Gauss-Jordan elimination in place, for n a multiple of `panel_height(n)`.

    This is for the CPU, where JAX's LAPACK is treacherous: concurrent batches deadlock XLA's thread pool,
    and on a busy machine OpenBLAS's own threads make a series of small calls ten times slower.
    """
    n = stacked.shape[1]
    height = panel_height(n)
    rows, columns = jnp.arange(height)[:, None], jnp.arange(n)

    # Columns stay where they are until the end. `pivot_row` is negative for those not yet used.
    def eliminate_panel(k: Array, carry: tuple[Stacked, Int[Array, " n"]]) -> tuple[Array, Array]:
        work, pivot_row = carry
        top = k * height

        def eliminate_row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            panel, pivot_row = carry
            row = _take(panel, i, 0)
            j = jnp.argmax(jnp.where(pivot_row < 0, abs(row), -1))
            column = jnp.where(rows == i, 1, _take(panel, j, 1)) / _take(row, j, 1)
            row, column = lax.optimization_barrier((row, column))  # or XLA divides once for each entry
            panel = jnp.where(columns == j, column, jnp.where(rows == i, 0, panel) - column * row)
            return panel, jnp.where(columns == j, top + i, pivot_row)

        panel = lax.dynamic_slice_in_dim(work, top, height)
        panel, pivot_row = lax.fori_loop(0, height, eliminate_row, (panel, pivot_row))
        pivots = jnp.argmax(pivot_row == top + rows, axis=1)
        work = jnp.where(pivot_row >= top, 0, work) + work.at[:, pivots].get(**IN_BOUNDS) @ panel
        return lax.dynamic_update_slice_in_dim(work, panel, top, 0), pivot_row

    work, pivot_row = lax.fori_loop(0, n // height, eliminate_panel, (stacked, jnp.full(n, -1)))
    pivots = jnp.zeros_like(columns).at[pivot_row].set(columns, **IN_BOUNDS)
    work = work.at[:, pivots].get(**IN_BOUNDS)
    return work[:n].at[pivot_row].get(**IN_BOUNDS), work[n:]


def _take(matrix: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(matrix, index, axis, allow_negative_indices=False)
