"""One source for two ways to run: in Python on NumPy arrays, or traced into a single program.

In plain Python, and in the calls of `hosting`, loops run in Python and whatever depends on the mesh in NumPy.
Only kernels on chunks of cells are compiled, so a new mesh needs no compilation, and Ctrl-C works.
"""

import functools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from jaxtyping import Array, PyTree

from jaxdd._jax import tape, tape_rules

Carry = TypeVar("Carry")

with jax.core.eval_context():
    _EVALUATION = find_top_trace(())


def _transforming() -> bool:
    return find_top_trace(()) is not _EVALUATION


def eager() -> bool:
    """Whether code runs at once on the host, and not under a transformation or for an accelerator."""
    return not _transforming() and jax.default_backend() == "cpu"


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        if not eager():
            return getattr(jnp, name)
        return getattr(tape_rules if name in ("asarray", "full") and tape.recording.get() else np, name)


xp: Any = _Namespace()  # NumPy or jax.numpy


def known(tree: PyTree) -> bool:
    """Whether a computation on `tree` can run at once, even from within `grad` or `vmap`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        return False
    return jax.default_backend() == "cpu" and not _staging()


def _staging() -> bool:
    """Whether operations are being recorded for a program, even those on known values."""
    return _transforming() and isinstance(jax.device_put(0), jax.core.Tracer)


def program(function: Callable[..., Any] | None = None, *, static: tuple[int, ...] = ()) -> Any:
    """Like `jax.jit` for a function written with `xp`, but known arguments are run through it at once."""
    if function is None:
        return functools.partial(program, static=static)
    compiled = jax.jit(function, static_argnums=static)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if not known(arguments):
            return compiled(*arguments)
        with outside_traces(), np.errstate(all="ignore"):
            return function(*to_numpy(arguments))

    return run


def outside_traces() -> AbstractContextManager[None]:
    """A block that runs at once, on known values, although a transformation is under way."""
    return jax.core.eval_context()


def to_numpy(tree: PyTree) -> PyTree:
    """`tree` with NumPy views of its JAX arrays. Unlike `np.asarray`, the wait for them heeds Ctrl-C."""
    return jax.tree.map(lambda x: np.asarray(x.block_until_ready()) if isinstance(x, jax.Array) else x, tree)


def to_jax(tree: PyTree) -> PyTree:
    """`tree` as users get it, with JAX's arrays for NumPy's."""
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, tree)


def constant(tree: Carry) -> Carry:
    """`tree` without its derivatives."""
    if not _transforming():
        return jax.tree.map(tape.value_of, tree) if tape.on_tape(tree) else tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


def while_loop(unfinished: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if not eager():
        return jax.lax.while_loop(unfinished, step, carry)
    while unfinished(carry):
        carry = step(carry)
    return carry


def cond(holds: Any, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    if not eager():
        return jax.lax.cond(holds, if_true, if_false)
    return if_true() if holds else if_false()


def choose(holds: Any, if_true: Carry, if_false: Carry) -> Carry:
    """One of two pytrees of the same shape, by one flag."""
    if eager():
        return if_true if holds else if_false
    return jax.tree.map(lambda a, b: jnp.where(holds, a, b), if_true, if_false)


def take(table: Any, indices: Any) -> Array:
    """`table[..., indices]`, for indices that are known to be in range."""
    if eager():
        return tape_rules.take(table, indices)
    return jnp.asarray(table).at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(size: int, indices: Any, values: Any) -> Array:
    """The transpose of `take`: sums of `values`, whose last axes are those of `indices`."""
    if eager():
        return tape_rules.scatter(size, indices, values)
    total = jnp.zeros((*values.shape[: values.ndim - indices.ndim], size))
    return total.at[..., indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def unstacked(array: Any) -> list[Any]:
    """Its rows. Unlike that of indexing, the transpose of this pads nothing."""
    return list(array) if eager() else list(jnp.unstack(jnp.asarray(array)))


def with_row(array: Any, index: Any, row: Any) -> Array:
    """`array` with one row replaced. The caller gives `array` up: it may be changed in place."""
    if not eager():
        return jax.lax.dynamic_update_index_in_dim(array, row, index, 0)
    array[index] = row
    return array


def add_rows(array: Any, indices: Any, rows: Any) -> Array:
    """`array` with `rows` added at `indices`, which may repeat. It too may be changed in place."""
    if not eager():
        return array.at[indices].add(rows)
    np.add.at(array, indices, rows)
    return array


def norm(vector: Any) -> Array:
    """The 2-norm, without BLAS, whose idle threads would compete with the sparse solver's."""
    return xp.sqrt(xp.einsum("i,i", vector, vector))


def opaque(tree: Carry) -> Carry:
    """`tree`, hidden from XLA's optimiser.

    That is slow to fold the tables that a caller has closed over, and it gets some sums wrong when it fuses
    them with products of broadcasts.
    """
    # Leaf by leaf, since one barrier would give all of them the derivatives of any.
    return jax.tree.map(jax.lax.optimization_barrier, tree) if _staging() else tree


def scan(step: Callable[[Carry], tuple[Carry, PyTree]], carry: Carry, length: int) -> tuple[Carry, PyTree]:
    if not eager():
        return jax.lax.scan(lambda carry, _: step(carry), carry, length=length)
    outputs = []
    for _ in range(length):
        carry, output = step(carry)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def checkpoint(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of which reverse mode keeps only the arguments."""
    return function if eager() else jax.checkpoint(function)


def traced_once(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`function`, of which a program that calls it several times keeps a single trace."""
    compiled = jax.jit(function, static_argnums=static)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if eager():
            return function(*arguments)
        # JAX's cache tells "no mesh" from the empty mesh of its own rules, and would trace twice.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return compiled(*arguments)

    return run


def first_of(cases: Iterable[tuple[Any, int]], otherwise: int) -> Array:
    """The number of the first case that holds anywhere."""
    if eager():
        return np.int32(next((number for holds, number in cases if np.any(holds)), otherwise))  # type: ignore[return-value]
    chosen = jnp.int32(int(otherwise))
    for holds, number in reversed(list(cases)):
        chosen = jnp.where(jnp.any(holds), np.int32(number), chosen)
    return chosen
