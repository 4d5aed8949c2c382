"""Functions of pytrees as functions of their leaves, and the derivatives of those. Equal ones do the same."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


@dataclasses.dataclass(frozen=True)
class Flat:
    """`function`, whose arguments have that `structure`."""

    function: Callable[..., PyTree]
    structure: Any

    def __call__(self, *leaves: Any) -> PyTree:
        return self.function(*self.structure.unflatten(leaves))


@dataclasses.dataclass(frozen=True)
class Derivative:
    """Takes the `count` leaves of a function, and then tangents, or if `transposed` cotangents.

    Those, and what it returns, have a first axis for their directions.

    Attributes:
        inputs: The places of the leaves that vary.
        outputs: The places, among the function's real results, of those that count. None stands for all.
    """

    function: Callable[..., PyTree]
    count: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...] | None = None
    transposed: bool = False

    def __call__(self, *operands: Any) -> list[Array]:
        leaves, vectors = operands[: self.count], operands[self.count :]
        point = [jnp.asarray(leaves[place]) for place in self.inputs]

        def results(*varied: Array) -> list[Array]:
            real = self._real_results(replaced(leaves, self.inputs, varied))
            return real if self.outputs is None else [real[place] for place in self.outputs]

        values, pull = jax.vjp(results, *point) if self.transposed else (point, None)

        def linear(*vectors: Array) -> list[Array]:
            cast = [vector.astype(value.dtype) for vector, value in zip(vectors, values, strict=True)]
            return list(pull(cast) if pull else jax.jvp(results, point, cast)[1])

        if len(vectors[0]) > 1:
            return jax.vmap(linear)(*vectors)
        return [vector[None] for vector in linear(*(vector[0] for vector in vectors))]

    def reached(self, *leaves: Any) -> list[bool]:
        """Which real results depend on the leaves that vary. The function is traced, but not run."""
        flags: list[bool] = []

        def note(primals: Any, tangents: Any) -> Any:
            flags.extend(not isinstance(tangent, SymbolicZero) for tangent in tangents[0])
            return primals[0], tangents[0]

        probe = jax.custom_jvp(lambda results: results)
        probe.defjvp(note, symbolic_zeros=True)

        def probed(*leaves: Any) -> list[Array]:
            return probe(self._real_results(leaves))

        tangents = [leaves[place][None] for place in self.inputs]
        shapes = jax.eval_shape(Derivative(probed, self.count, self.inputs), *leaves, *tangents)
        return flags or [False] * len(shapes)

    def _real_results(self, leaves: Sequence[Any]) -> list[Array]:
        found = map(jnp.asarray, jax.tree.leaves(self.function(*leaves)))
        return [y for y in found if jnp.issubdtype(y.dtype, jnp.floating)]


def replaced(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, others, strict=True))
    return [changed.get(place, value) for place, value in enumerate(values)]


def places_of(flags: Any) -> tuple[int, ...]:
    return tuple(place for place, flag in enumerate(flags) if flag)
