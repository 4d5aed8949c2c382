"""Inverses of small dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.modes import numpy_shortcut


@numpy_shortcut(np.linalg.solve)
def solve(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Array:
    """For a coercive matrix."""
    upper, lower = inverse_factors(matrix)
    return upper @ (lower @ rhs)


def inverse_factors(matrices: Float[Array, "*batch n n"]) -> tuple[Array, Array]:
    """U⁻¹ and L⁻¹ of A = LU, whose product is A⁻¹. There is no pivoting, so A must be coercive.

    It is Gauss-Jordan elimination that skips the finished corner. On batches of small matrices it runs and
    compiles faster than LAPACK's LU, and does not depend on the scaling of rows and columns.
    """
    size = matrices.shape[-1]
    i, j = np.arange(size)[:, None, None], np.arange(size)[:, None]

    def eliminate(a: Array, k: Array) -> tuple[Array, None]:
        row, column = (jax.lax.dynamic_slice_in_dim(a, k, 1, axis) for axis in (0, 1))
        row = jnp.where(j == k, 1.0, row) / jax.lax.dynamic_slice_in_dim(row, k, 1, 1)
        changed = jnp.where((i == k) | (j == k), 0.0, a) - jnp.where(i == k, -1.0, column) * row
        return jnp.where((i < k) & (j < k), a, changed), None

    batch_last = jnp.moveaxis(matrices.reshape(-1, size, size), 0, -1)
    result, _ = jax.lax.scan(eliminate, batch_last, np.arange(size, dtype=np.uint32))  # type: ignore[arg-type]
    both = jnp.moveaxis(result, -1, 0).reshape(matrices.shape)
    return jnp.triu(both) / jnp.diagonal(both, axis1=-2, axis2=-1)[..., None, :], jnp.tril(both)
