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


def anywhere(flag: Array) -> Array:
    """Whether `flag` holds for any member of a batch. A `cond` on that can skip its work under `vmap` too."""
    return flag if eager() else _anywhere(flag)


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def python_cond(holds: Any, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """A program runs `if_true` in any case, which compiles faster than a branch."""
    return if_false() if eager() and not holds else if_true()


class Latest:
    """The last value that a loop has made. Plain Python keeps it, and a program has to make it again."""

    def keep(self, value: Any) -> None:
        self._value = value if eager() else None

    def or_else(self, make: Callable[[], Any]) -> Any:
        return self._value if eager() else make()


def linear_solve(apply: Callable[[Array], Array], rhs: Array, solve: Callable[[Any, Array], Array]) -> Array:
    """`jax.lax.custom_linear_solve` for a symmetric operator. Plain Python compiles nothing for it."""
    return solve(apply, rhs) if eager() else jax.lax.custom_linear_solve(apply, rhs, solve, symmetric=True)
