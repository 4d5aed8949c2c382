"""Working through the cells a chunk at a time.

Memory stays bounded, data stay in cache, and outside a transformation one compiled kernel serves all meshes.
In a kernel's data, the last axis of each array runs over the cells, or has length one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxdd._jax.arrays import take
from jaxdd._jax.compiling import quick_options
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._jax.records import Record
from jaxdd._jax.tracing import Traced

_KERNELS = 256  # compiled ones to keep


class Gathered(Record):
    """Stands for `table[..., indices]`, which is formed only a chunk at a time."""

    table: Array
    indices: Int[Array, " cell"]


def map_arrays(function: Callable[[Array], Array], data: PyTree) -> PyTree:
    """Apply `function` to the arrays of `data` that vary from cell to cell."""

    def apply(leaf: Any) -> Any:
        if isinstance(leaf, Gathered):
            return take(leaf.table, function(leaf.indices))
        return leaf if isinstance(leaf, Traced) or np.shape(leaf)[-1:] <= (1,) else function(leaf)

    return jax.tree.map(apply, data, is_leaf=lambda node: isinstance(node, Traced | Gathered))


def restrict(data: PyTree, cells: Any) -> PyTree:
    return map_arrays(lambda array: take(array, cells), data)


def map_cells(kernel: Callable[..., Any], data: tuple, cells: int, length: int, axis: int = -1) -> PyTree:
    """`kernel(*data)`, for about `length` cells at a time. Its results have their cells along `axis`.

    `kernel` must be defined once, and not for each call.
    """
    return _in_chunks(kernel, data, cells, max(length, 2), axis)


class _Slot:
    """Marks a leaf that is to be cut into chunks."""

    def __init__(self, table: np.ndarray, indices: np.ndarray | None = None):
        self.table, self.indices = table, indices

    def part(self, start: int, length: int) -> np.ndarray:
        whole = self.table if self.indices is None else self.indices
        part = whole[..., start : start + length]
        if part.shape[-1] < length:
            part = take(part, np.arange(length))  # type: ignore[assignment]  # repeats the last cell
        return part if self.indices is None else take(self.table, part)  # type: ignore[return-value]


def _in_python(kernel: Callable[..., Any], data: tuple, cells: int, length: int, axis: int) -> PyTree:
    def mark(leaf: Any) -> Any:
        if isinstance(leaf, Gathered):
            return _Slot(leaf.table, leaf.indices)  # type: ignore[arg-type]
        return leaf if isinstance(leaf, Traced) or np.shape(leaf)[-1:] <= (1,) else _Slot(np.asarray(leaf))

    parts, structure = jax.tree.flatten(data, is_leaf=lambda node: isinstance(node, (Traced, Gathered)))
    leaves = [mark(part) for part in parts]
    compiled, length = _compiled(kernel, structure), length if cells > 1 else 1

    def launch(start: int) -> PyTree:
        return compiled(*(leaf.part(start, length) if isinstance(leaf, _Slot) else leaf for leaf in leaves))

    running, results = launch(0), list[np.ndarray]()
    layout: Any
    for start in range(0, cells, length):
        parts, layout = jax.tree.flatten(running)
        running = launch(start + length) if start + length < cells else None  # runs during the copying
        results = results or [np.empty(_with_length(part.shape, axis, cells), part.dtype) for part in parts]
        for whole, part in zip(results, parts, strict=True):
            target = whole.swapaxes(axis, 0)[start : start + length]
            target[...] = np.asarray(part).swapaxes(axis, 0)[: len(target)]
    return layout.unflatten(results)


@functools.lru_cache(_KERNELS)
def _compiled(kernel: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    def run(*leaves: Any) -> PyTree:
        return kernel(*structure.unflatten(leaves))

    run.__name__ = kernel.__name__
    return jax.jit(run, compiler_options=quick_options())


@numpy_shortcut(_in_python)
def _in_chunks(kernel: Callable[..., Any], data: tuple, cells: int, most: int, axis: int) -> PyTree:
    chunks, function = -(-cells // most), _recomputed(kernel)
    if chunks == 1:
        return function(*map_arrays(lambda array: array, data))
    length = -(-cells // chunks)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # or reverse mode would keep a copy of each chunk
    def chunk(start: Array) -> PyTree:
        return function(*map_arrays(lambda a: jax.lax.dynamic_slice_in_dim(a, start, length, -1), data))

    def fill(results: PyTree, start: Array) -> tuple[PyTree, None]:
        return jax.tree.map(
            lambda array, part: jax.lax.dynamic_update_slice_in_dim(array, part, start, axis % part.ndim),
            *(results, chunk(start)),
        ), None

    # The last chunk overlaps the one before it, so that all have one shape.
    starts = np.minimum(length * np.arange(chunks), cells - length).astype(np.uint32)
    parts = jax.eval_shape(chunk, starts[0])
    empty = jax.tree.map(lambda part: jnp.zeros(_with_length(part.shape, axis, cells), part.dtype), parts)
    return jax.lax.scan(fill, empty, jnp.asarray(starts))[0]


@functools.cache
def _recomputed(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Traced once for each shape. Reverse mode keeps nothing of its values at the quadrature points."""
    return jax.checkpoint(kernel)


def _with_length(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return tuple(length if index == axis % len(shape) else size for index, size in enumerate(shape))
