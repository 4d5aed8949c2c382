"""Tests of a coefficient's values. Each is true where the value is not allowed."""

import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import xp
from jaxdd.fem.tensors import determinant, trace, transpose

_ASYMMETRY = 1e-4  # of a matrix that was typed with a few digits


def negative(value: Array) -> Array:
    return value < 0


def not_positive(value: Array) -> Array:
    return value <= 0


def not_semidefinite(matrix: Array) -> Array:
    """For a number or a symmetric matrix."""
    if matrix.ndim == 2:
        return matrix < 0
    # No eigenvalue is negative if no coefficient of the characteristic polynomial changes sign.
    size, total = xp.sqrt((matrix**2).sum((0, 1))), trace(matrix)
    slack = 1e3 * np.finfo(float).eps * size
    asymmetric = (abs(matrix - transpose(matrix)) > _ASYMMETRY * size).any((0, 1))
    return asymmetric | (total < size - slack) | (determinant(matrix) < -slack * size ** (len(matrix) - 1))


def not_definite(matrix: Array) -> Array:
    return matrix <= 0 if matrix.ndim == 2 else not_semidefinite(matrix) | (determinant(matrix) <= 0)
