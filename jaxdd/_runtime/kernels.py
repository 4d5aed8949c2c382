"""Compiled functions for plain Python to call, with NumPy's arrays or those of a tape.

They are kept in memory, and between processes in the `cache`. Their key needs no tracing.
"""

import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdd._jax import description, executables, stopping, tape
from jaxdd._jax.compiling import quick_options
from jaxdd._jax.flat import Derivative, Flat, places_of, replaced
from jaxdd._jax.host import HostFunction
from jaxdd._jax.hosting import MANY, many_calls
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._runtime import cache

_KEPT = 512  # kernels in memory
_ALIGNMENT = 64  # bytes
_TABULATING = "numpy", "basix"  # libraries whose numbers are compiled into kernels


def launch(function: Callable[..., PyTree], leaves: Sequence[np.ndarray]) -> tuple[list[np.ndarray], Any]:
    """The leaves and the structure of `function(*leaves)`. Equal functions share their compilation."""
    stopping.heed()
    executable = _executable(function, _types(leaves))
    with executables.own_device():
        return [np.asarray(result) for result in executable.run(*leaves)], executable.structure


def compiled(function: Callable[..., PyTree], *arguments: PyTree, sparse: bool = False) -> PyTree:
    """`function(*arguments)`, for a function that is defined once and not for each call.

    On a tape all its real results have derivatives, or if `sparse` only those that depend on what varies.
    """
    given, structure = jax.tree.flatten(arguments)
    flat, leaves = Flat(function, structure), [np.asarray(tape.value_of(leaf)) for leaf in given]
    results, layout = launch(flat, leaves)
    if varied := places_of(map(tape.is_taped, given)):
        derivative, real = Derivative(flat, len(leaves), varied), places_of(map(tape.is_real, results))
        reached = _reached(derivative, _types(leaves)) if sparse else tuple(range(len(real)))
        if moved := [real[place] for place in reached]:
            linear = linearized(flat, leaves, varied, reached)
            taped = tape.recorded([results[i] for i in moved], [given[i] for i in varied], linear)
            results = replaced(results, moved, taped)
    return layout.unflatten(results)


@numpy_shortcut(compiled)
def called(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`compiled` in plain Python, and otherwise traced into the program."""
    return function(*arguments)


def known(function: Callable[..., PyTree], result: PyTree, *arguments: PyTree) -> PyTree:
    """`compiled` on a tape, for a `result` that is known, and is all real."""
    (given, structure), (values, layout) = jax.tree.flatten(arguments), jax.tree.flatten(result)
    leaves, varied = [np.asarray(tape.value_of(leaf)) for leaf in given], places_of(map(tape.is_taped, given))
    linear = linearized(Flat(function, structure), leaves, varied)
    return jax.tree.unflatten(layout, tape.recorded(values, [given[place] for place in varied], linear))


def _aligned(leaf: Any) -> Any:
    if tape.is_taped(leaf):
        return tape.derived(_aligned(leaf.value), leaf, lambda t: t, lambda t: t)
    if not isinstance(leaf, np.ndarray) or (leaf.flags.c_contiguous and not leaf.ctypes.data % _ALIGNMENT):
        return leaf
    memory = np.empty(leaf.nbytes + _ALIGNMENT, np.uint8)
    copy = memory[-memory.ctypes.data % _ALIGNMENT :][: leaf.nbytes].view(leaf.dtype).reshape(leaf.shape)
    copy[...] = leaf
    return copy


@numpy_shortcut(lambda tree: jax.tree.map(_aligned, tree))
def resident(tree: PyTree) -> PyTree:
    """For arrays that many launches take: aligned, so that XLA reads them in place."""
    return tree


def linearized(
    function: Flat, leaves: Sequence[np.ndarray], varied: tuple[int, ...], outputs: Any = None
) -> tape.Linear:
    """The compiled `Derivative` at `leaves`, both ways."""

    def apply(transposed: bool, vectors: tape.Vectors) -> tape.Vectors:
        return launch(Derivative(function, len(leaves), varied, outputs, transposed), [*leaves, *vectors])[0]

    size = sum(leaf.nbytes for leaf in leaves)
    return tape.Linear(functools.partial(apply, False), functools.partial(apply, True), size)


def _count(function: Callable[..., Any], arguments: PyTree, calls: int) -> bool:
    leaves, structure = jax.tree.flatten(arguments)
    types = _types([np.asarray(tape.value_of(leaf)) for leaf in leaves])
    (before := _calls(Flat(function, structure), types))[0] += calls
    return before[0] > MANY or many_calls.get()


@numpy_shortcut(_count)
def is_hot(function: Callable[..., Any], arguments: PyTree, calls: int) -> bool:
    """Count some calls, and tell whether there have been or will be `MANY` with arguments of these types.

    Nothing is timed, so that a script switches to the compiled function at the same call in every run.
    """
    return False


def _types(leaves: Sequence[np.ndarray]) -> tuple[Any, ...]:
    return tuple([(leaf.shape, leaf.dtype) for leaf in leaves])


@functools.lru_cache(_KEPT)
def _calls(function: Flat, types: Any) -> list[int]:
    return [0]


@functools.lru_cache(_KEPT)
def _reached(derivative: Derivative, types: Any) -> tuple[int, ...]:
    return places_of(derivative.reached(*(np.broadcast_to(np.zeros((), t), shape) for shape, t in types)))


@functools.lru_cache(_KEPT)
def _executable(function: Callable[..., PyTree], types: Any) -> executables.Executable:
    where = cache.folder()
    if where is None or (digest := description.digest((function, types))) is None:
        return executables.compile_for(function, types, quick_options(function))
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _TABULATING]
    key = hashlib.sha256(repr((digest, versions, executables.compiler())).encode()).hexdigest()
    if (content := cache.read(where, key)) and (
        kept := executables.from_bytes(content, HostFunction.prepare_all)
    ):
        return kept
    executable = executables.compile_for(function, types, quick_options(function), to_keep=True)
    if (content := executables.to_bytes(executable)) is not None:
        cache.write(where, key, content)
    return executable
