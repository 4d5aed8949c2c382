"""The largest real eigenvalue of a compact operator, by Arnoldi's method. It can be traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import norm, while_loop, with_row, xp

_ROUND, _MOST, _TOLERANCE = 20, 200, 1e-10  # vectors between two checks, and in all; the relative residual
_NEGLIGIBLE = 1e-5  # relative to the operator's norm, smaller eigenvalues count as zero
_NEARLY_REAL = 5e-3  # a mesh can split a double real eigenvalue into a complex pair, about so far apart
_EXHAUSTED = 1e-12  # breakdown: a new vector that is this much shorter than its image is rounding error


class _Krylov(NamedTuple):
    """An Arnoldi decomposition: `basis` has orthonormal rows, and `images.T` is the Hessenberg matrix."""

    basis: Float[Array, "most+1 size"]
    images: Float[Array, "most most+1"]
    used: Array


class _Search(NamedTuple):
    krylov: _Krylov
    value: Array
    coordinates: Float[Array, " most"]
    converged: Array


def orthogonalize(basis: Any, vector: Any) -> tuple[Any, Any]:
    """Classical Gram-Schmidt, applied twice: the part orthogonal to the rows, and the coordinates in them."""
    first = basis @ vector
    vector = vector - first @ basis
    second = basis @ vector
    return vector - second @ basis, first + second


def largest_real(
    operator: Callable[[Array], Array], size: int
) -> tuple[Float[Array, ""], Float[Array, " size"], Bool[Array, ""]]:
    """The eigenvalue, or zero if none is positive; its vector; and whether the search converged."""

    def extend(krylov: _Krylov) -> _Krylov:
        basis, images, used = krylov
        image = operator(basis[used])
        vector, overlap = orthogonalize(basis, image)
        length = norm(vector)
        new = length > _EXHAUSTED * norm(image)
        return _Krylov(
            with_row(basis, used + 1, xp.where(new, vector / length, 0.0)),
            with_row(images, used, with_row(overlap, used + 1, new * length)),
            used + 1,
        )

    def advance(search: _Search) -> _Search:
        used = search.krylov.used + _ROUND
        krylov = while_loop(lambda krylov: krylov.used < used, extend, search.krylov)
        hessenberg = krylov.images.T
        values, vectors = xp.linalg.eig(xp.nan_to_num(hessenberg[:-1]) * (xp.arange(_MOST) < used)[:, None])
        errors = abs(hessenberg[used, used - 1] * vectors[used - 1])
        floor = _NEGLIGIBLE * abs(hessenberg).max()
        real = (abs(values.imag) <= _NEARLY_REAL * values.real) & (values.real > floor)
        best = xp.argmax(xp.where(real, values.real, 0.0))
        value = xp.where(real.any(), values.real[best], 0.0)
        # Done when no unconverged Ritz value could turn out real and at least as large.
        maybe_real = real | (abs(values.imag) <= errors)
        rivals = maybe_real & (values.real + errors >= xp.maximum(value, floor))
        converged = ~(rivals & (errors > _TOLERANCE * abs(values))).any()
        return _Search(krylov, value, vectors[:, best].real, converged)

    start = np.random.default_rng(0).standard_normal(size)
    basis = with_row(xp.zeros((_MOST + 1, size)), 0, start / np.linalg.norm(start))
    krylov = _Krylov(basis, xp.zeros((_MOST, _MOST + 1)), xp.zeros((), np.int32))
    first = _Search(krylov, xp.zeros(()), xp.zeros(_MOST), xp.asarray(False))
    end = while_loop(lambda search: ~search.converged & (search.krylov.used < _MOST), advance, first)
    return end.value, end.coordinates @ end.krylov.basis[:-1], end.converged
