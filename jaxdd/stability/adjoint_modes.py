"""The left eigenvectors that the derivatives of eigenvalues need, and the changes of eigenvectors."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdd._jax.records import Record, static
from jaxdd.solvers.failure import ConvergenceError
from jaxdd.stability.search import Found, Search, as_complex, as_reals
from jaxdd.stability.spectrum import Pencil

_CLUSTER = 1e-3  # eigenvalues that are closer, relative to their `rates`, count as one multiple eigenvalue
_BEYOND = 2  # further eigenvalues that are looked at, to see whether the last has a twin
_DEFICIENT = 1e-8  # the relative singular value below which left and right vectors miss one another
# Shares of the slowest rate: an eigenvalue that makes J singular, and the s of the J + s M that replaces it.
_SINGULAR, _DAMPING = 1e-8, 1e-6

Pairs = Float[Array, "count side=2 part=2 unknown"]  # of a right and a left vector


class Eigenvectors(NamedTuple):
    """Right and left vectors x and y of each eigenvalue, with y·Mx = 1.

    Attributes:
        mixed: For an eigenvalue that is `multiple`, arbitrary other vectors of its cluster. Else zero.
        rates: The size against which each eigenvalue is measured.
        damping: The shift that makes J regular at a steady bifurcation. Elsewhere zero.
    """

    values: Float[Array, "count 2"]
    own: Pairs
    mixed: Pairs
    multiple: Bool[Array, " count"]
    rates: Float[Array, " count"]
    damping: Float[Array, ""]


def eigenvectors(search: Search, found: Found) -> Eigenvectors:
    return search.on_host(_eigenvectors, found, like=lambda: _unknown(search))


def _unknown(search: Search) -> Eigenvectors:
    nan: Any = np.full((search.count, 2, 2, len(search.state)), np.nan)
    simple: Any = np.zeros(search.count, bool)
    return Eigenvectors(nan[:, 0, :, 0], nan, np.zeros(nan.shape), simple, nan[:, 0, 0, 0], np.zeros(()))  # type: ignore[arg-type]


def _eigenvectors(search: Search, found: Found) -> Eigenvectors:
    import scipy.optimize  # which would slow down every import of jaxdd

    if found.status:
        return _unknown(search)
    pencil, wanted = search.pencil(), as_complex(np.asarray(found.values))
    rates = abs(wanted) + pencil.slowest

    def near(values: np.ndarray) -> Bool[np.ndarray, "count other"]:
        return abs(wanted[:, None] - values) <= _CLUSTER * rates[:, None]

    left_values, left = _left_until(pencil, (wanted.real - _CLUSTER * rates).min(), search)
    if not near(left_values).any(1).all():
        raise ConvergenceError(
            "The search for the adjoint modes found other eigenvalues than that for the modes, so their "
            "derivatives are not known. In stability, raise max_vectors or lower count."
        )
    values, right = wanted, as_complex(np.asarray(found.modes))
    if (near(left_values).sum(1) > near(wanted).sum(1)).any():  # `count` cuts a cluster
        values, right, _, _ = pencil.leading(len(left_values), search.max_vectors)
    _, places = scipy.optimize.linear_sum_assignment(abs(wanted[:, None] - values))

    own, mixed, rng = [], [], np.random.default_rng(0)
    for place, of_right, of_left in zip(places, near(values), near(left_values), strict=True):
        xs, index = right[of_right], np.count_nonzero(of_right[:place])
        ys = np.linalg.pinv(left[of_left] @ pencil.mass(xs).T, _DEFICIENT) @ left[of_left]
        own.append([xs[index], ys[index] / (ys[index] @ pencil.mass(xs[index]))])
        turns, skews = np.exp(2j * np.pi * rng.random((2, len(xs))))
        mixed.append((len(xs) > 1) * np.array([turns @ xs, (1 + skews / 2) / turns @ ys]))
    pairs = (as_reals(np.array(each), 2) for each in (own, mixed))
    damping = _DAMPING * pencil.slowest * (abs(left_values) < _SINGULAR * pencil.slowest).any()
    return Eigenvectors(found.values, *pairs, near(values).sum(1) > 1, rates, damping)  # type: ignore[call-arg]


def _left_until(pencil: Pencil, line: float, search: Search) -> tuple[np.ndarray, Complex[np.ndarray, "n m"]]:
    """All eigenvalues whose real parts exceed `line`, and their left vectors."""
    count = search.count
    while True:
        count = min(count + _BEYOND, pencil.most)
        values, vectors = pencil.leading_left(count, search.max_vectors)
        if values[-1].real < line or count == pencil.most:
            return values, vectors


class _Sides(Record):
    transposed: tuple[bool, bool] = static()


def changes(search: Search, vectors: Eigenvectors, loads: Pairs, transpose: bool) -> Pairs:
    """Solutions of (J + λ M) dx = load and (J + λ M)ᵀ dy = load, or the transpose of that real map."""
    sides = _Sides((transpose, not transpose))
    return search.on_host(_changes, vectors, loads, sides, like=lambda: np.zeros(loads.shape))


def _changes(search: Search, vectors: Eigenvectors, loads: Pairs, sides: _Sides) -> np.ndarray:
    if not np.isfinite(vectors.own).all():
        return np.full(loads.shape, np.nan)
    values, own, given = (
        as_complex(np.asarray(pairs), axis)
        for pairs, axis in ((vectors.values, 1), (vectors.own, 2), (loads, 2))
    )
    # On pairs of reals, the transpose of a complex map is its conjugate transpose.
    conjugate = np.conj if sides.transposed[0] else np.asarray
    pencil, found = search.pencil(), np.zeros_like(given)
    for index, side in np.argwhere(given.any(-1)):
        if vectors.multiple[index]:
            raise ValueError(
                f"Second derivatives need simple eigenvalues, but eigenvalues[{index}] is multiple, or "
                "nearly so. Lower count to leave it out, or take differences of first derivatives."
            )
        left = sides.transposed[side]
        null, load = own[index, int(left)], conjugate(given[index, side])
        found[index, side] = conjugate(
            pencil.solve_singular(values[index], null, load, left, search.max_vectors)
        )
    return as_reals(found, 2)
