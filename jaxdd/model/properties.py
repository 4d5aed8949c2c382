"""Coefficients from the properties that handbooks list."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdd.model.coefficients import CellValues, Coefficient, Law, PointValues, as_pytree

STANDARD_GRAVITY = 9.81  # m/s²


def mapped(function: Callable[[Array], Any], given: Coefficient) -> Coefficient:
    """The coefficient whose value at each place is `function` of the value of `given`."""
    given = as_pytree(given)
    if isinstance(given, Mapping):
        return {name: mapped(function, entry) for name, entry in given.items()}
    if isinstance(given, CellValues | PointValues):
        return type(given)(jax.vmap(function)(given.values))
    if isinstance(given, Law):
        return Law(lambda at: function(jnp.asarray(given.function(at), float)))
    if callable(given):
        return lambda x: function(jnp.asarray(given(x), float))
    return function(jnp.asarray(given, float))


def resistance(permeability: Array) -> Array:
    """The inverse of a number, of a matrix, or of the diagonal matrix that a vector stands for."""
    if permeability.ndim == 1:
        return jnp.diag(1 / permeability)
    return jnp.linalg.inv(permeability) if permeability.ndim else 1 / permeability
