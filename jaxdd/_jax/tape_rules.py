"""The derivatives of NumPy's functions on a tape. At kinks and ties they are those that JAX takes."""

import functools
import math
import operator
import string
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from jaxdd._jax import executables
from jaxdd._jax.flat import places_of, replaced
from jaxdd._jax.tape import OTHERWISE, RULES, Linear, Vectors, derived, is_real, is_taped, recorded, value_of


def _rule(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def asarray(values: Any, dtype: Any = None) -> Any:
    """NumPy's own cannot be overloaded."""
    if isinstance(values, list | tuple) and any(map(is_taped, jax.tree.leaves(values))):
        values = np.stack([asarray(entry) for entry in values])
    if not is_taped(values):
        return np.asarray(values, dtype)
    return values if dtype is None or values.dtype == dtype else values.astype(dtype)


def full(shape: Any, value: Any, dtype: Any = None) -> Any:
    return np.broadcast_to(asarray(value, dtype), shape) if is_taped(value) else np.full(shape, value, dtype)


def scatter(size: int, indices: Any, values: Any) -> Any:
    """The transpose of `take`: sums of `values`, whose last axes are those of `indices`."""
    if is_taped(values):
        add = functools.partial(scatter, size, indices)
        return derived(add(values.value), values, add, lambda t: np.take(t, indices, -1))
    leading, flat = values.shape[: values.ndim - indices.ndim], np.asarray(indices).ravel()
    rows = np.asarray(values).reshape(math.prod(leading), len(flat))
    return np.array([np.bincount(flat, row, size) for row in rows], float).reshape(*leading, size)


def take(table: Any, indices: Any) -> Any:
    if not is_taped(table):
        return np.take(table, indices, axis=-1, mode="clip")
    add = functools.partial(scatter, table.shape[-1], np.asarray(indices))
    return derived(take(table.value, indices), table, lambda t: take(t, indices), add)


def _sum_of_terms(value: Any, operands: Any, push: Callable[..., Any], pull: Callable[..., Any]) -> Any:
    """`push(place, tangent)` is one operand's term, and `pull` its transpose. Both may be broadcast."""
    places = [place for place, operand in enumerate(operands) if is_taped(operand)]
    shapes, shape = [operands[place].shape for place in places], np.shape(value)

    def pushed(tangents: Vectors) -> Vectors:
        total = functools.reduce(operator.add, map(push, places, tangents))
        return [total if total.shape[1:] == shape else np.broadcast_to(total, (len(total), *shape))]

    def pulled(seeds: Vectors) -> Vectors:
        return [_unbroadcast(pull(place, *seeds), own) for place, own in zip(places, shapes, strict=True)]

    if not places:
        return value
    return recorded([value], [operands[place] for place in places], Linear(pushed, pulled))[0]


def _widened(vectors: np.ndarray, ndim: int) -> np.ndarray:
    return vectors.reshape(len(vectors), *(1,) * (ndim + 1 - vectors.ndim), *vectors.shape[1:])


def _unbroadcast(vectors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if vectors.shape[1:] == shape:
        return vectors
    extra = vectors.ndim - len(shape)
    ones = (extra + axis for axis, length in enumerate(shape) if length == 1)
    total = vectors.sum((*range(1, extra), *ones), keepdims=True)
    return np.broadcast_to(total.reshape(len(total), *total.shape[extra:]), (len(total), *shape))


def _share(y: Any, own: Any, other: Any) -> Any:
    return (own == y) / (1.0 + (other == y))


# For each operand, a function of its tangent, the result and all operands.
_ELEMENTWISE: dict[Any, tuple[Any, ...]] = {
    np.add: (lambda t, *_: t, lambda t, *_: t),
    np.subtract: (lambda t, *_: t, lambda t, *_: -t),
    np.negative: (lambda t, *_: -t,),
    np.multiply: (lambda t, y, a, b: t * b, lambda t, y, a, b: t * a),
    np.divide: (lambda t, y, a, b: t / b, lambda t, y, a, b: -t * y / b),
    np.power: (
        lambda t, y, a, b: t * np.where(b == 0, 0.0, b * a ** (b - 1.0)),
        lambda t, y, a, b: t * y * np.log(np.where(a == 0, 1.0, a)),
    ),
    np.sqrt: (lambda t, y, a: t / (2 * y),),
    np.absolute: (lambda t, y, a: np.where(a >= 0, t, -t),),
    np.where: (None, lambda t, y, c, *_: np.where(c, t, 0.0), lambda t, y, c, *_: np.where(c, 0.0, t)),
    np.nan_to_num: (lambda t, y, a: np.where(np.isfinite(a), t, 0.0),),
}
_ELEMENTWISE |= dict.fromkeys(
    (np.maximum, np.minimum), (lambda t, y, a, b: t * _share(y, a, b), lambda t, y, a, b: t * _share(y, b, a))
)


@_rule(*_ELEMENTWISE)
def _elementwise(function: Any, *operands: Any, **options: Any) -> Any:
    values, terms = list(map(value_of, operands)), _ELEMENTWISE[function]
    y = function(*values, **options)
    return _sum_of_terms(
        y,
        [operand if term else None for operand, term in zip(operands, terms, strict=True)],
        lambda place, t: terms[place](_widened(t, y.ndim), y, *values),
        lambda place, t: terms[place](t, y, *values),
    )


@_rule(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.copy)
def _reshaping(function: Any, array: Any, *arguments: Any, **options: Any) -> Any:
    y, shape = function(array.value, *arguments, **options), array.shape
    return derived(y, array, lambda t: t.reshape(len(t), *y.shape), lambda t: t.reshape(len(t), *shape))


# How many leading arguments hold the entries that are moved.
_MOVING: dict[Any, int] = {np.append: 2} | dict.fromkeys(
    [
        *(np.ndarray.__getitem__, np.take, np.take_along_axis, np.diagonal, np.broadcast_to),
        *(np.transpose, np.swapaxes, np.moveaxis, np.stack, np.vstack, np.concatenate, np.tile, np.repeat),
    ],
    1,
)


@_rule(*_MOVING)
def _moving(function: Any, *arguments: Any, **options: Any) -> Any:
    """The function itself tells where each entry goes, when it is given their numbers."""
    count = _MOVING[function]
    (operands, structure), others = jax.tree.flatten(arguments[:count]), arguments[count:]
    taped = list(filter(is_taped, operands))
    shapes, ends = [each.shape for each in taped], np.cumsum([1, *(each.size for each in taped)])
    layout = [(is_taped(each), np.shape(value_of(each))) for each in operands]

    def apply(leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves), *others, **options)

    def origins() -> np.ndarray:
        numbers = map(np.arange, ends[:-1], ends[1:])
        parts = (next(numbers).reshape(shape) if flag else np.zeros(shape, int) for flag, shape in layout)
        return np.asarray(apply(parts))

    def push(tangents: Vectors) -> Vectors:
        rows = [np.zeros((len(tangents[0]), 1)), *(t.reshape(len(t), -1) for t in tangents)]
        return [take(np.concatenate(rows, 1), origins())]

    def pull(seeds: Vectors) -> Vectors:
        sums, spans = scatter(ends[-1], origins(), *seeds), zip(ends[:-1], ends[1:], shapes, strict=True)
        return [sums[:, start:stop].reshape(len(sums), *shape) for start, stop, shape in spans]

    return recorded([apply(map(value_of, operands))], taped, Linear(push, pull))[0]


@_rule(np.sum, np.mean)
def _reduction(function: Any, array: Any, axis: Any = None, keepdims: bool = False) -> Any:
    x, axes = (
        array.value,
        tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim),
    )
    y, shifted = function(x, axes, keepdims=True), tuple(axis + 1 for axis in axes)

    def weights() -> Any:
        if function in (np.sum, np.mean):
            return 1.0 if function is np.sum else y.size / x.size
        return (x == y) / (x == y).sum(axes, keepdims=True)

    return derived(
        y if keepdims else y.squeeze(axes),
        array,
        lambda t: (t * weights()).sum(shifted, keepdims=keepdims),
        lambda t: np.broadcast_to(t.reshape(len(t), *y.shape) * weights(), (len(t), *x.shape)),
    )


@_rule(np.matmul)
def _matmul(_: Any, a: Any, b: Any) -> Any:
    if b.ndim == 1:
        return (a * b).sum(-1)
    if a.ndim == 1:
        return (a[None] @ b)[..., 0, :]
    left, right = value_of(a), value_of(b)
    y = left @ right
    return _sum_of_terms(
        y,
        (a, b),
        lambda place, t: left @ _widened(t, y.ndim) if place else _widened(t, y.ndim) @ right,
        lambda place, t: left.mT @ t if place else t @ right.mT,
    )


@_rule(np.linalg.solve)
def _solve(solve: Any, a: Any, b: Any) -> Any:
    if b.ndim == 1:
        return _solve(solve, a, b[:, None])[..., 0]
    y = solve(matrices := value_of(a), value_of(b))
    return derived(y, b - a @ y, lambda t: solve(matrices, t), lambda t: solve(matrices.mT, t))


@_rule(np.einsum)
def _einsum(_: Any, subscripts: str, *operands: Any) -> Any:
    """For subscripts in lower case, none of which an operand repeats."""
    values, (given, _, result) = list(map(value_of, operands)), subscripts.partition("->")
    y, unnamed = np.einsum(subscripts, *values), string.ascii_uppercase[:-1]
    *inputs, output = (
        name.replace("...", unnamed[len(unnamed) - (np.ndim(value) - len(name) + 3) :])
        for name, value in zip([*given.split(","), result], [*values, y], strict=True)
    )

    def with_others(place: int, t: np.ndarray, source: str, target: str) -> np.ndarray:
        names, others = inputs[:place] + inputs[place + 1 :], values[:place] + values[place + 1 :]
        kept = "".join(index for index in target if index in "".join([source, *names]))
        product = np.einsum(f"{','.join([f'Z{source}', *names])}->Z{kept}", t, *others)
        return np.expand_dims(product, [1 + axis for axis, index in enumerate(target) if index not in kept])

    def push(place: int, t: np.ndarray) -> np.ndarray:
        return with_others(place, t, inputs[place], output)

    return _sum_of_terms(y, operands, push, lambda place, t: with_others(place, t, output, inputs[place]))


def _select(conditions: Any, choices: Any, default: Any = 0.0) -> Any:
    cases = zip(conditions[::-1], choices[::-1], strict=True)
    return functools.reduce(lambda others, case: np.where(case[0], case[1], others), cases, default)


def _broadcast_arrays(*arrays: Any) -> list[Any]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return [array if np.shape(array) == shape else np.broadcast_to(array, shape) for array in arrays]


_COMPOSITE: dict[Any, Callable[..., Any]] = {
    np.select: _select,
    np.broadcast_arrays: _broadcast_arrays,
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.ptp: lambda x, *axis, **options: np.max(x, *axis, **options) - np.min(x, *axis, **options),
    np.prod: lambda x, axis: functools.reduce(operator.mul, np.moveaxis(x, axis, 0)),
    np.trace: lambda x, **axes: np.diagonal(x, **axes).sum(-1),
    np.diff: lambda x: x[..., 1:] - x[..., :-1],
}
_rule(*_COMPOSITE)(lambda function, *operands, **options: _COMPOSITE[function](*operands, **options))


@_rule(np.min, np.max)
def _extreme(function: Any, array: Any, *arguments: Any, initial: Any = None, **options: Any) -> Any:
    if initial is not None:
        array = np.append(array, initial)
    return _reduction(function, array, *arguments, **options)


@_rule(np.shape, np.ndim, np.size, np.sign, np.round, np.rint, np.ceil, np.floor, np.zeros_like, np.ones_like)
def _piecewise_constant(function: Any, array: Any, *arguments: Any, **options: Any) -> Any:
    return function(array.value, *arguments, **options)


@_rule(OTHERWISE)
def _by_jax(function: Any, *arguments: Any, **options: Any) -> Any:
    """Comparisons have no derivative. JAX finds that of all else, and compiles it for each shape."""
    leaves, structure = jax.tree.flatten((arguments, options))
    places, values = places_of(map(is_taped, leaves)), list(map(value_of, leaves))

    def apply(function: Any, *varied: Any) -> Any:
        arguments, options = jax.tree.unflatten(structure, replaced(values, places, varied))
        return function(*arguments, **options)

    point = tuple(values[place] for place in places)
    if not is_real(y := apply(function, *point)):
        return y
    library = jnp.linalg if "linalg" in getattr(function, "__module__", "") else jnp
    twin = functools.partial(apply, getattr(library, function.__name__))

    def each(linear: Callable[..., Any]) -> Callable[[Vectors], Vectors]:
        def run(vectors: Vectors) -> Vectors:
            with executables.own_device():
                return list(map(np.asarray, jax.vmap(linear)(*vectors)))

        return run

    linear = Linear(each(lambda *t: jax.jvp(twin, point, t)[1:]), each(lambda t: jax.vjp(twin, *point)[1](t)))
    return recorded([y], [leaves[place] for place in places], linear)[0]
