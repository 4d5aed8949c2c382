"""Working through the cells a chunk at a time.

Memory stays bounded, data stay in cache, and outside a transformation one compiled kernel serves all meshes.
In a kernel's data, the last axis of each array runs over the cells, or has length one.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxdd._jax import tape
from jaxdd._jax.arrays import take
from jaxdd._jax.flat import Derivative, Flat, places_of, replaced
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._jax.records import Record
from jaxdd._jax.tracing import Traced
from jaxdd._runtime import kernels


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


class _Slot(NamedTuple):
    """An array that is cut into chunks along an `axis`, or that is `Gathered`."""

    table: np.ndarray
    axis: int = -1
    indices: np.ndarray | None = None
    padded: bool = False  # with zeros, and not with the last cell again

    def part(self, start: int, length: int) -> np.ndarray:
        whole = self.table if self.indices is None else self.indices
        part = whole.swapaxes(self.axis, 0)[start : start + length].swapaxes(self.axis, 0)
        if (count := part.shape[self.axis]) < length:
            part = part.take(np.arange(length), self.axis, mode="clip")
            if self.padded:
                part.swapaxes(self.axis, 0)[count:] = 0
        return part if self.indices is None else self.table.take(part, -1)


def _in_python(kernel: Callable[..., Any], data: tuple, cells: int, length: int, axis: int) -> PyTree:
    def mark(leaf: Any) -> Any:
        if isinstance(leaf, Gathered):
            return _Slot(leaf.table, -1, leaf.indices)  # type: ignore[arg-type]
        return leaf if isinstance(leaf, Traced) or np.shape(leaf)[-1:] <= (1,) else _Slot(leaf)

    marked = jax.tree.map(mark, data, is_leaf=lambda node: isinstance(node, Traced | Gathered))
    given, structure = jax.tree.flatten(marked, is_leaf=lambda node: type(node) is _Slot)
    arrays = [leaf.table if type(leaf) is _Slot else leaf for leaf in given]
    values = [np.asarray(tape.value_of(array)) for array in arrays]
    leaves = [
        _Slot(value, *leaf[1:]) if type(leaf) is _Slot else value
        for leaf, value in zip(given, values, strict=True)
    ]
    function, run = Flat(kernel, structure), functools.partial(_joined, cells, length if cells > 1 else 1)
    results, layout = run(function, leaves, itertools.repeat(axis))
    varied, real = places_of(map(tape.is_taped, arrays)), places_of(map(tape.is_real, results))
    if not (varied and real):
        return layout.unflatten(results)

    # The vectors have one more axis in front. Those of an array that all cells share have none to cut.
    of_inputs = [-1 if type(leaves[place]) is _Slot else None for place in varied]
    of_results = [axis + (axis >= 0)] * len(real)

    def apply(transposed: bool, vectors: tape.Vectors) -> tape.Vectors:
        derivative = Derivative(function, len(leaves), varied, None, transposed)
        before, after = (of_results, of_inputs) if transposed else (of_inputs, of_results)

        def along(*row: np.ndarray) -> list[np.ndarray]:
            slots = (
                v[None] if cut is None else _Slot(v[None], cut, None, True)
                for v, cut in zip(row, before, strict=True)
            )
            return run(derivative, [*leaves, *slots], after)[0]

        return list(map(np.concatenate, zip(*map(along, *vectors), strict=True)))

    size = sum(value.nbytes for value in values)
    linear = tape.Linear(functools.partial(apply, False), functools.partial(apply, True), size)
    taped = tape.recorded([results[place] for place in real], [arrays[place] for place in varied], linear)
    return layout.unflatten(replaced(results, real, taped))


def _joined(
    cells: int, length: int, function: Callable[..., Any], leaves: list[Any], axes: Iterable[int | None]
) -> tuple[list[np.ndarray], Any]:
    """Each result of all chunks, joined along its axis, or summed if it has none."""
    results: list[np.ndarray] = []
    for start in range(0, cells, length):
        chunk = [leaf.part(start, length) if type(leaf) is _Slot else leaf for leaf in leaves]
        parts, layout = kernels.launch(function, chunk)
        results = results or [
            np.zeros(part.shape)
            if axis is None
            else np.empty(_with_length(part.shape, axis, cells), part.dtype)
            for part, axis in zip(parts, axes, strict=False)
        ]
        for whole, part, axis in zip(results, parts, axes, strict=False):
            if axis is None:
                whole += part
            else:
                target = whole.swapaxes(axis, 0)[start : start + length]
                target[...] = part.swapaxes(axis, 0)[: len(target)]
    return results, layout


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
