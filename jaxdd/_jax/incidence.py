"""Indexing whose transpose is a gather too. XLA's scatter is several times slower, and runs on one core."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import eager, opaque, scatter, take
from jaxdd._jax.records import Record


class Incidence(Record):
    """Places that each belong to one item, as the ends of edges belong to vertices.

    Attributes:
        items: The item of each place.
        places: The places of each item, flattened. The number of all places fills what is left.
    """

    items: Int[Array, "side member"]
    places: Int[Array, "slot item"]

    @staticmethod
    def of(items: Int[np.ndarray, "side member"], count: int) -> "Incidence":
        flat, numbers = items.ravel().astype(np.int32), np.arange(items.size + 1, dtype=np.int32)
        rows = scipy.sparse.csc_array((np.ones(len(flat), bool), flat, numbers), (count, len(flat))).tocsr()
        starts, lengths = rows.indptr[:-1], np.diff(rows.indptr)
        places = np.empty((lengths.max(), count), np.int32)
        for slot, row in enumerate(places):
            row[:] = np.where(slot < lengths, rows.indices.take(starts + slot, mode="clip"), len(flat))
        return Incidence(flat.reshape(items.shape), places)  # type: ignore[arg-type]

    def spread(self, values: Float[Array, "... item"]) -> list[Float[Array, "... member"]]:
        """On each side, each place takes the value of its item."""
        if eager():
            return [take(values, side) for side in self.items]
        return _incidence_p.bind(self.items, self.places, values, summing=False)

    def total(self, sides: Sequence[Float[Array, "... member"]]) -> Float[Array, "... item"]:
        """Each item takes the sum over its places."""
        if eager():
            count, pairs = self.places.shape[1], zip(self.items, sides, strict=True)
            return functools.reduce(operator.add, (scatter(count, *pair) for pair in pairs))
        return _incidence_p.bind(self.items, self.places, *jnp.broadcast_arrays(*sides), summing=True)[0]

    def by_slot(self, sides: Sequence[Float[Array, "... member"]]) -> list[Float[Array, "... item"]]:
        """The terms of that sum. It is for traced code that needs no derivative."""
        flat = opaque(jnp.concatenate([*opaque(sides), jnp.zeros((*sides[0].shape[:-1], 1))], -1))
        return [take(flat, row) for row in self.places]


def _apply(items: Array, places: Array, *values: Array, summing: bool) -> list[Array]:
    # The barriers keep XLA from computing the values again for each place that reads them.
    if summing:
        return [opaque(functools.reduce(operator.add, Incidence(items, places).by_slot(values)))]
    table = opaque(values[0])
    return [take(table, side) for side in items]


def _types(items: Any, places: Any, *values: Any, summing: bool) -> list[Any]:
    count, length = (1, places.shape[1]) if summing else items.shape
    return [values[0].update(shape=(*values[0].shape[:-1], length), weak_type=False)] * count


def _jvp(primals: Any, tangents: Any, *, summing: bool) -> Any:
    changes = map(ad.instantiate_zeros, tangents[2:])
    return _incidence_p.bind(*primals, summing=summing), _incidence_p.bind(
        *primals[:2], *changes, summing=summing
    )


def _transpose(seeds: Any, items: Array, places: Array, *values: Any, summing: bool) -> list[Any]:
    if all(type(seed) is ad.Zero for seed in seeds):
        return [None] * (2 + len(values))
    found = _incidence_p.bind(items, places, *map(ad.instantiate_zeros, seeds), summing=not summing)
    return [
        None,
        None,
        *(y if ad.is_undefined_primal(x) else None for x, y in zip(values, found, strict=True)),
    ]


def _batch(operands: Any, axes: Any, *, summing: bool) -> tuple[list[Array], list[int]]:
    if axes[0] is None and axes[1] is None:
        moved = (
            x if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands[2:], axes[2:], strict=True)
        )
        found = _incidence_p.bind(*operands[:2], *jnp.broadcast_arrays(*moved), summing=summing)
    else:
        found = jax.vmap(functools.partial(_apply, summing=summing), tuple(axes))(*operands)
    return found, [0] * len(found)


_incidence_p = Primitive("jaxdd_incidence")
_incidence_p.multiple_results = True
_incidence_p.def_impl(jax.jit(_apply, static_argnames="summing"))
_incidence_p.def_abstract_eval(_types)
mlir.register_lowering(_incidence_p, mlir.lower_fun(_apply))
ad.primitive_jvps[_incidence_p] = _jvp
ad.primitive_transposes[_incidence_p] = _transpose
batching.primitive_batchers[_incidence_p] = _batch
