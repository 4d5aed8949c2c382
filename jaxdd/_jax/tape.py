"""First derivatives of NumPy code, by operator overloading on a tape (a Wengert list).

JAX would trace and compile the work between the kernels again for each size of mesh. A `Taped` array runs
through the same source at once, and notes each operation's linear map. Tangents and cotangents have a first
axis that runs over their directions.
"""

import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.lib.mixins import NDArrayOperatorsMixin

Vectors = Sequence[np.ndarray]
# A derivative, for the NumPy function that it takes first. `tape_rules` fills in these two.
RULES: dict[Any, Callable[..., Any]] = {}
OTHERWISE = object()
_ENTRY_BYTES = 2000  # of Python's objects

recording = contextvars.ContextVar("recording", default=False)


class Linear(NamedTuple):
    """A linear map between two lists of arrays, its transpose, and about how many bytes they keep alive."""

    push: Callable[[Vectors], Vectors]
    pull: Callable[[Vectors], Vectors]
    size: int = 0


class _Slot(NamedTuple):
    number: int
    shape: tuple[int, ...]


class _Entry(NamedTuple):
    operands: list[_Slot]
    results: list[_Slot]
    linear: Linear


_numbers = itertools.count()


class Taped(NDArrayOperatorsMixin):
    """An array of which derivatives may be asked. It refuses to become a plain array, and so to lose them."""

    def __init__(self, value: Any, tape: list[_Entry]):
        self.value, self.tape = np.asarray(value), tape
        self.shape, self.ndim, self.dtype = self.value.shape, self.value.ndim, self.value.dtype
        self.slot = _Slot(next(_numbers), self.shape)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("This array has derivatives. Use xp in place of np, or drop them with `constant`.")

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        return RULES.get(function, RULES[OTHERWISE])(function, *operands, **options)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, out: Any = None) -> Any:
        # As in JAX, `a += b` makes a new array.
        return self.__array_function__(function, (), operands, {}) if method == "__call__" else NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(getattr(np, name), self)

    def __getitem__(self, index: Any) -> "Taped":
        return self.__array_function__(np.ndarray.__getitem__, (), (self, index), {})

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Taped"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value)

    @property
    def size(self) -> int:
        return self.value.size

    @property
    def T(self) -> "Taped":
        return self.transpose()

    @property
    def mT(self) -> "Taped":
        return self.swapaxes(-1, -2)

    def reshape(self, *shape: Any) -> "Taped":
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)  # type: ignore[return-value]

    def transpose(self, *axes: Any) -> "Taped":
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)  # type: ignore[return-value]

    def astype(self, dtype: Any) -> Any:
        value = self.value.astype(dtype)
        return derived(value, self, lambda t: t, lambda t: t) if is_real(value) else value


def is_real(array: Any) -> bool:
    return np.dtype(array.dtype).kind == "f"


def is_taped(leaf: Any) -> bool:
    return type(leaf) is Taped


def on_tape(tree: PyTree) -> bool:
    """Whether anything in `tree` has derivatives."""
    return recording.get() and any(map(is_taped, jax.tree.leaves(tree)))


def value_of(leaf: Any) -> Any:
    return leaf.value if type(leaf) is Taped else leaf


def recorded(values: Sequence[Any], operands: Sequence[Any], linear: Linear) -> list[Taped]:
    """`values`, whose derivative by the operands is `linear`."""
    tape = operands[0].tape
    assert all(operand.tape is tape for operand in operands)
    results = [Taped(value, tape) for value in values]
    linear = linear._replace(size=_ENTRY_BYTES + linear.size + sum(result.value.nbytes for result in results))
    tape.append(_Entry([operand.slot for operand in operands], [result.slot for result in results], linear))
    return results


def derived(value: Any, operand: Any, push: Callable[..., Any], pull: Callable[..., Any]) -> Any:
    """`recorded`, from one array to one."""
    return recorded([value], [operand], Linear(lambda ts: [push(*ts)], lambda ts: [pull(*ts)]))[0]


def linearize(
    function: Callable[..., PyTree], leaves: Sequence[Any], varied: Sequence[int]
) -> tuple[PyTree, Linear]:
    """`function(*leaves)`, and the derivative of its real arrays by the leaves in the `varied` places."""
    tape: list[_Entry] = []
    arguments = [Taped(leaf, tape) if place in varied else leaf for place, leaf in enumerate(leaves)]
    token = recording.set(True)
    try:
        results, structure = jax.tree.flatten(function(*arguments))
    finally:
        recording.reset(token)
    results = [result if is_taped(result) else np.asarray(result) for result in results]
    inputs = [arguments[place].slot for place in varied]
    outputs = [(y if is_taped(y) else Taped(y, tape)).slot for y in results if is_real(y)]

    entries, needed = [], set(outputs)
    while tape:
        if not needed.isdisjoint((entry := tape.pop()).results):
            entries.append(entry)
            needed.update(entry.operands)
    forward = [(entry.operands, entry.results, entry.linear.push) for entry in reversed(entries)]
    backward = [(entry.results, entry.operands, entry.linear.pull) for entry in entries]
    linear = Linear(
        functools.partial(_sweep, forward, inputs, outputs, False),
        functools.partial(_sweep, backward, outputs, inputs, True),
        sum(entry.linear.size for entry in entries),
    )
    return jax.tree.unflatten(structure, map(value_of, results)), linear


def is_nothing(vectors: np.ndarray) -> bool:
    """Whether they are the zeros, which take no memory, of what a sweep has not reached."""
    return not any(vectors.strides) and not (vectors.size and vectors.flat[0])


def _sweep(
    maps: list[Any], sources: list[_Slot], targets: list[_Slot], reverse: bool, seeds: Vectors
) -> Vectors:
    """In reverse, a cotangent of zero ends there. That saves work, and a masked NaN adds nothing."""
    vectors, count = dict[_Slot, np.ndarray](), len(seeds[0])

    def add(slots: list[_Slot], parts: Vectors) -> None:
        for slot, part in zip(slots, parts, strict=True):
            if not reverse or part.any():
                vectors[slot] = vectors[slot] + part if slot in vectors else part

    def read(slots: list[_Slot]) -> Vectors:
        return [
            vectors[slot] if slot in vectors else np.broadcast_to(0.0, (count, *slot.shape)) for slot in slots
        ]

    add(sources, seeds)
    for before, after, apply in maps:
        if any(slot in vectors for slot in before):
            add(after, apply(read(before)))
            for slot in before if reverse else ():
                vectors.pop(slot, None)
    return read(targets)
