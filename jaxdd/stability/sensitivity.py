"""First and second derivatives of eigenvalues, by perturbation theory.

The first are those of the Rayleigh quotient at fixed vectors. Differentiating that again needs the first
derivatives of the vectors, which keep the quotient stationary.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import constant
from jaxdd._jax.custom_rules import keeping_rules
from jaxdd._jax.tangents import by_varying, linear_map, without_derivative
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import Fault, flagged
from jaxdd.stability.adjoint_modes import Eigenvectors, Pairs, changes, eigenvectors
from jaxdd.stability.quotients import quotients
from jaxdd.stability.search import Found, Search
from jaxdd.stability.splitting import watched

_INCONSISTENT = Fault(
    "An eigenvalue differs by {size:.1%} from the Rayleigh quotient of its modes, so it and its derivatives "
    "may be as far off. Compare them with finite differences.",
    1e-3,
)
_THIRD = "The eigenvalues of stability have first and second derivatives, but no higher ones."
_CONJUGATE = np.array([[1.0], [-1.0]])


def as_eigenvalues(search: Search, found: Found) -> Float[Array, "count 2"]:
    """The values that were `found`, with their derivatives by the model and the mesh."""
    # Outside a program no loop can lose the rules, and the searches in them must see known values.
    return (keeping_rules(_values) if is_traced(found) else _values)(_by_model(search), found)


def _by_model(search: Search) -> Search:
    """The state's own derivative is dropped, since `quotients` attaches that of a root."""
    return dataclasses.replace(search, system=constant(search.system), state=constant(search.state))


@jax.custom_jvp
def _values(search: Search, found: Found) -> Array:
    return found.values


@functools.partial(_values.defjvp, symbolic_zeros=True)
def _values_jvp(primals: tuple[Search, Found], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    search, found = primals
    vectors = eigenvectors(search, found)
    any_multiple = is_traced(vectors) or vectors.multiple.any()

    def by_model(own: Pairs, search: Search) -> tuple[Callable[[PyTree], Array], PyTree, PyTree]:
        pairs = jnp.concatenate([own, vectors.mixed]) if any_multiple else own
        return by_varying(
            lambda s: quotients(s, pairs, vectors).reshape(-1, len(own), 2), search, tangents[0]
        )

    function, inputs, directions = by_model(_vectors(search, vectors), search)
    values, change = jax.jvp(function, (inputs,), (directions,))
    if any_multiple:
        fixed, inputs, _ = by_model(vectors.own, constant(search))
        change = watched(change, fixed, inputs, directions, vectors)[None]
    errors = jnp.linalg.norm(constant(values[0]) - vectors.values, axis=1) / vectors.rates
    one = flagged(np.ones(()), {_INCONSISTENT: jnp.where(found.status == 0, errors.max(), 0.0)})
    return _values(*primals), one * change[0]


@jax.custom_jvp
def _vectors(search: Search, vectors: Eigenvectors) -> Pairs:
    """Their derivatives leave the scaling open, which the quotient does not feel."""
    return vectors.own


@functools.partial(_vectors.defjvp, symbolic_zeros=True)
def _vectors_jvp(primals: tuple[Search, Eigenvectors], tangents: tuple[Any, Any]) -> tuple[Pairs, Pairs]:
    search, vectors = primals
    own = without_derivative(vectors.own, search, _THIRD)

    def residuals(search: Search) -> Pairs:
        """−(J + λ M) x and −(J + λ M)ᵀ y, which are the quotient's gradients by y and by x."""
        gradients = jax.grad(lambda pairs: quotients(search, pairs, vectors)[:, 0].sum())(own)
        return gradients[:, ::-1] * _CONJUGATE

    function, inputs, directions = by_varying(residuals, search, tangents[0])
    solve, transposed = (
        functools.partial(changes, constant(search), vectors, transpose=t) for t in (False, True)
    )
    return _vectors(*primals), linear_map(solve, transposed, jax.jvp(function, (inputs,), (directions,))[1])
