"""The values that the coefficients may take."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.tensors import determinant, stack, trace, transpose
from jaxdd.schemes.scheme import Flow

_ASYMMETRY = 1e-4  # of a matrix that was typed with a few digits


def _not_semidefinite(matrix: Array) -> Array:
    if matrix.ndim == 2:
        return matrix < 0
    # No eigenvalue is negative if no coefficient of the characteristic polynomial changes sign.
    size, total = xp.sqrt((matrix**2).sum((0, 1))), trace(matrix)
    slack = 1e3 * np.finfo(float).eps * size
    asymmetric = (abs(matrix - transpose(matrix)) > _ASYMMETRY * size).any((0, 1))
    return asymmetric | (total < size - slack) | (determinant(matrix) < -slack * size ** (len(matrix) - 1))


def _not_diffusive(k: Any) -> Array:
    if isinstance(k, tuple):
        return stack([e <= 0 if e.ndim == 2 else _not_semidefinite(e) | (determinant(e) <= 0) for e in k])
    return (k if k.ndim == 3 else stack([k[0, 0], k[1, 1], determinant(k)])) <= 0


_RANGES: dict[str, tuple[Status, Callable[[Any], Array]]] = {
    "gamma": (Status.NEGATIVE_GAMMA, _not_semidefinite),
    "diffusivity": (Status.BAD_DIFFUSIVITY, _not_diffusive),
    "forchheimer": (Status.NEGATIVE_FORCHHEIMER, lambda value: value < 0),
    "inertia": (Status.NEGATIVE_INERTIA, lambda value: value < 0),
    "stabilization": (Status.BAD_KAPPA, lambda value: value <= 0),
    "porosity": (Status.BAD_CAPACITY, lambda value: value <= 0),
    "heat_capacity": (Status.BAD_CAPACITY, lambda value: value <= 0),
}


def range_faults(flow: Flow, c: Any, names: Iterable[str]) -> Faults:
    """For the coefficients of these names."""
    names = [name for name in names if getattr(c, name) is not None]
    infinite = [
        (Status.not_finite(n), ~xp.isfinite(a)) for n in names for a in jax.tree.leaves(getattr(c, n))
    ]
    outside = [(code, bad(getattr(c, name))) for name, (code, bad) in _RANGES.items() if name in names]
    return infinite + outside + (flow.faults(c) if {"gamma", "viscosity"} <= set(names) else [])
