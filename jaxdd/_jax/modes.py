"""Steps that differ between plain Python and a traced program, beyond the operations of `arrays`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import eager, to_numpy
from jaxdd._jax.records import Record


def to_xp(tree: PyTree) -> PyTree:
    """The results of a compiled function as arrays of `xp`, so that plain Python goes on in NumPy."""
    return to_numpy(tree) if eager() else tree


def numpy_shortcut(shortcut: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorates a function of JAX, for which plain Python calls `shortcut` and so compiles nothing."""
    return lambda function: functools.wraps(function)(lambda *x: (shortcut if eager() else function)(*x))


def add_to_diagonals(matrices: Any, values: Float[Array, "batch n"]) -> Float[Array, "batch n n"]:
    """The caller gives `matrices` up: they may be changed in place."""
    local = np.arange(values.shape[1])
    if not eager():
        return matrices + values[..., None] * np.eye(len(local))
    matrices[:, local, local] += values
    return matrices


def release(record: Record) -> None:
    """Free a record's arrays although the frames of Python's loops still refer to it. XLA needs no help."""
    if eager():
        vars(record).clear()


def placeholder(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """A loop's first carry, in place of the function's result. Only a traced loop needs its shapes."""
    if eager():
        return None
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def sequential_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, which `vmap` runs in a loop over the batch. Unlike JAX's, it traces no plain call."""
    return function if eager() else jax.custom_batching.sequential_vmap(function)
