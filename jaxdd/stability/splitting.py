"""Warning where a derivative is taken in a direction that splits a multiple eigenvalue.

While it stays multiple, the Rayleigh quotients of all its vectors change alike. So that of an arbitrary
mixture is compared with the eigenvalue's own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdd._jax import marks
from jaxdd._jax.tangents import linear_map
from jaxdd._runtime.faults import Fault, flagged
from jaxdd.stability.adjoint_modes import Eigenvectors

_APART = 1e-2  # the relative difference between the two derivatives that counts
_NOISE = 1e-4  # a relative change of an eigenvalue, for each of an input, that is put down to the search

_SPLIT = Fault(
    "Eigenvalue number {size:.0f}, counted from 1, is multiple or nearly so, and what is differentiated can "
    "split it. Its derivative holds only for changes that keep it multiple, as those with the symmetry of "
    "the problem do. The sum over all its copies has a derivative in any direction.",
    0.5,
)

Changes = Float[Array, "own_or_mixed=2 count 2"]


def watched(
    changes: Changes,
    both: Callable[[PyTree], Changes],
    inputs: PyTree,
    tangents: PyTree,
    vectors: Eigenvectors,
) -> Float[Array, "count 2"]:
    """The eigenvalues' own `changes`, which are those of `both` quotients along `tangents` of `inputs`.

    Forward mode knows the direction, but not which eigenvalues matter. Reverse mode knows the eigenvalues,
    and has to allow for any change of the arrays that vary.
    """
    multiple, rates = vectors.multiple, vectors.rates
    sizes = [jnp.where(jnp.any(x), abs(x).max(initial=0.0), 1.0) for x in jax.tree.leaves(inputs)]

    def forward(given: tuple[Changes, Array]) -> Any:
        (own, mixed), relative = given
        excess = _length(mixed - own, -1) - _APART * _length(own, -1)
        return _flagged(given, multiple & (excess > _NOISE * rates * abs(relative).max()))

    def can_split(used: Bool[Array, " count"]) -> Any:
        # For the real and the imaginary part: the own quotient, and the mixed one less that.
        weights = used * np.linspace(1, 2, len(rates)) / rates
        seeds = jnp.einsum("ks,c,pq->kpscq", np.array([[1.0, 0.0], [-1.0, 1.0]]), weights, np.eye(2))
        gradients = jax.tree.leaves(jax.vmap(jax.vmap(jax.vjp(both, inputs)[1]))(seeds))
        excesses = [jnp.maximum(_length(apart, 0) - _APART * _length(own, 0), 0) for own, apart in gradients]
        return sum(size * excess.sum() for size, excess in zip(sizes, excesses, strict=True)) > _NOISE

    def backward(given: tuple[Changes, Array]) -> Any:
        used = multiple & (given[0][0] != 0).any(-1)
        return _flagged(given, used & jax.lax.cond(used.any(), can_split, lambda _: jnp.asarray(False), used))

    relative = [
        t.sum() / max(t.size, 1) / size for t, size in zip(jax.tree.leaves(tangents), sizes, strict=True)
    ]
    return linear_map(forward, backward, (changes, jnp.stack(relative)))[0][0]


def _length(pairs: Array, axis: int) -> Array:
    return jnp.linalg.norm(pairs, axis=axis)


def _flagged(result: PyTree, split: Bool[Array, " count"]) -> PyTree:
    with marks.sweeping(False):  # a sweep cannot read a mark within a linear map
        return flagged(result, {_SPLIT: split.any() * (split.argmax() + 1.0)})
