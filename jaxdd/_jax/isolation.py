"""Keeping the NaN of a failed member of a batch out of the others' derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxdd._jax import tape
from jaxdd._jax.arrays import constant, eager, xp
from jaxdd._jax.custom_rules import keeping_rules


def isolated(function: Callable[[PyTree], PyTree], inputs: PyTree, ok: Bool[Array, ""]) -> PyTree:
    """`function(inputs)` if `ok`, and otherwise NaN.

    In reverse mode a failure adds NaN to the gradient if its result is used, and zero if it is masked.
    Plain `where` cannot do both: it gives 0 × NaN before the function, or a silent zero after it.
    """
    if eager():
        return masked(function, inputs, ok)
    numbers = eqx.filter(inputs, eqx.is_inexact_array)
    total = jnp.asarray(sum(jnp.sum(x) for x in jax.tree.leaves(numbers)), float)
    return _map_numbers(
        lambda y: jnp.where(ok, y, _nan_like(jnp.broadcast_to(total, y.shape)).astype(y.dtype)),
        function(_gate(inputs, ok)),
    )


def gated(function: Callable[[PyTree], PyTree], inputs: PyTree, is_ok: Callable[[PyTree], Array]) -> PyTree:
    """`function(inputs)`, which has no derivatives unless it `is_ok`. For work ahead of `isolated`."""
    return function(inputs if eager() else _gate(inputs, is_ok(function(constant(inputs)))))


def _gate(inputs: PyTree, ok: Bool[Array, ""]) -> PyTree:
    return _map_numbers(lambda x: jnp.where(ok, x, jax.lax.stop_gradient(x)), inputs)


def masked(function: Callable[[PyTree], PyTree], inputs: PyTree, ok: Bool[Array, ""]) -> PyTree:
    """The values of `isolated` without its derivatives' guard, for callers who raise on failure."""
    if eager() and ok:
        return function(inputs)
    if eager() and tape.on_tape(inputs):
        total = sum(leaf.sum() for leaf in jax.tree.leaves(inputs) if tape.is_taped(leaf))
        return _map_numbers(lambda y: _nan_on_tape(total, y), function(constant(inputs)))
    return _map_numbers(lambda y: y * xp.where(ok, 1, jnp.nan).astype(y.dtype), function(inputs))


def _nan_on_tape(total: Any, like: Array) -> Array:
    return tape.derived(
        like * np.nan,
        total,
        lambda t: np.full((len(t), *like.shape), np.nan),
        lambda t: np.where(t.reshape(len(t), -1).any(1), np.nan, 0.0),
    )


def _map_numbers(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


@jax.custom_jvp
def _undefined(value: Array) -> Array:
    return value * jnp.nan  # not a constant, so that it is batched whenever its derivative is


@_undefined.defjvp
def _undefined_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A linear solve is the one linear operation whose transpose JAX lets us write freely.
    return _undefined(*primals), jax.lax.custom_linear_solve(
        lambda x: x,
        tangents[0],
        solve=lambda _, b: b * jnp.nan,
        transpose_solve=lambda _, b: jnp.where(b == 0, 0.0, jnp.nan),
    )


_nan_like = jax.jit(keeping_rules(_undefined), inline=True)  # traced once for each shape
