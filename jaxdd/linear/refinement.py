"""Iterative refinement of a direct solve in JAX, and what counts as a solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

ROUNDS = 4
# Residuals relative to the terms of their equations: no round can improve on the first, and a solution
# that leaves the second is none.
ROUNDING, UNUSABLE = 1e-14, 1e-9
# A matrix that leaves fewer digits than this cannot be told from a singular one.
LEAST_ACCURACY = 1e-3

Rows = Float[Array, "rhs size"]


class _Round(NamedTuple):
    solution: Rows
    defect: Rows
    backward: Float[Array, " rhs"]
    regular: Bool[Array, " rhs"]
    number: Int[Array, ""]


def refine(
    product: Callable[[Rows], Rows],
    magnitudes: Callable[[Rows], Rows],
    inverse: Callable[[Rows], Rows],
    families: Bool[Array, "family size"],
    rhs: Rows,
) -> Rows:
    """Solve for each row of `rhs`, every family to rounding error, or else give NaN.

    `magnitudes` is the product with the entries' absolute values. A singular matrix leaves small residuals
    too, but not small corrections.
    """

    def norms(rows: Rows) -> Float[Array, "rhs family"]:
        return jnp.sqrt(jnp.where(families, rows[:, None] ** 2, 0.0).sum(-1))

    def unfinished(last: _Round) -> Array:
        return (last.number <= ROUNDS) & (~last.regular | (last.backward > ROUNDING)).any()

    def improve(last: _Round) -> _Round:
        correction = inverse(last.defect)
        solution = last.solution + correction
        defect, sizes = rhs - product(solution), norms(magnitudes(abs(solution)) + abs(rhs))
        sizes = jnp.where(sizes == 0, 1.0, sizes)
        regular = last.regular | (norms(correction) <= LEAST_ACCURACY * sizes).all(1) & (last.number > 0)
        return _Round(solution, defect, (norms(defect) / sizes).max(1), regular, last.number + 1)

    start = _Round(jnp.zeros_like(rhs), rhs, jnp.ones(len(rhs)), jnp.zeros(len(rhs), bool), jnp.array(0))
    end = jax.lax.while_loop(unfinished, improve, start)
    return jnp.where((end.regular & (end.backward < UNUSABLE))[:, None], end.solution, jnp.nan)
