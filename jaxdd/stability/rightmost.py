"""The rightmost eigenvalues of a large operator A, by a block rational Krylov method. NumPy only.

Shift-and-invert, λ → s/(s − λ), maps the right half plane to the outside of a circle that holds all the other
eigenvalues, and Krylov methods find outlying eigenvalues first. So no frequency is out of reach, as it
would be for a search around the origin. A second, small shift speeds up the slow modes. ARPACK's
shift-and-invert mode takes one shift, and does not return the residuals of unconverged Ritz values.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from jaxdd.stability.arnoldi import orthogonalize

# Vectors in a block, which is also the multiplicity that is sure to be found.
BLOCK = 2
_TOLERANCE, _EXHAUSTED = 1e-7, 1e-11

Vectors = Float[np.ndarray, "block size"]


class RitzPairs(NamedTuple):
    """Whether these pairs have `converged`, and are `complete`: no other eigenvalue lies to their right."""

    values: Complex[np.ndarray, " count"]
    vectors: Complex[np.ndarray, "count size"]
    converged: bool
    complete: bool


def rightmost(
    resolvent: Callable[[int, Vectors], Vectors],
    shifts: Sequence[float],
    size: int,
    count: int,
    possible: Callable[[np.ndarray], Bool[np.ndarray, " n"]],
    most: int,
) -> RitzPairs:
    """The `count` rightmost of the eigenvalues that are `possible`, with about `most` vectors at most.

    `resolvent(i, vectors)` applies (shifts[i] − A)⁻¹. The shifts are positive and ascend.
    """
    cycle = BLOCK * len(shifts)
    most = min(most, size) + cycle
    basis, projected = np.zeros((most + cycle + BLOCK, size)), np.zeros((most + cycle + BLOCK, most + cycle))
    rng = np.random.default_rng(0)
    # Purification: one application removes the constraints' infinite eigenvalues from the start.
    for row, vector in enumerate(resolvent(len(shifts) - 1, rng.standard_normal((BLOCK, size)))):
        _append(basis, row, vector)

    used, next_check = 0, 40 + 4 * count
    while True:
        for index, shift in enumerate(shifts):
            for vector in shift * resolvent(index, basis[used : used + BLOCK]):
                projected[: used + BLOCK + 1, used] = _append(basis, used + BLOCK, vector)
                used += 1
        if used >= min(next_check, most):
            found = _ritz(projected[: used + BLOCK, :used], shifts, count, possible)
            if (found.converged and found.complete) or used >= most:
                return found._replace(vectors=found.vectors @ basis[:used])
            next_check = int(1.25 * used)


def _append(basis: np.ndarray, row: int, vector: np.ndarray) -> np.ndarray:
    """Orthonormalise `vector` into a row of the basis (zero at a breakdown), and return its coordinates."""
    new, coordinates = orthogonalize(basis[:row], vector)
    if (length := np.linalg.norm(new)) > _EXHAUSTED * np.linalg.norm(vector):
        basis[row] = new / length
        return np.append(coordinates, length)
    return np.append(coordinates, 0.0)


def _ritz(projected: np.ndarray, shifts: Sequence[float], count: int, possible: Callable) -> RitzPairs:
    # Column j holds s_j (s_j − A)⁻¹ v_j. Rewritten for the last shift s, T = s (s − A)⁻¹ has T V K = V H.
    used, last = projected.shape[1], shifts[-1]
    each = np.resize(np.repeat(shifts, BLOCK), used)
    mixing = (projected[:used] * (last - each) + np.diag(each)) / last
    transformed = np.linalg.solve(mixing.T, projected.T).T
    thetas, vectors = scipy.linalg.eig(transformed[:used])
    finite = abs(thetas) > _EXHAUSTED
    thetas, vectors = thetas[finite], vectors[:, finite]
    values = last - last / thetas
    residuals = np.linalg.norm(transformed[used:] @ vectors, axis=0)
    errors = last * residuals / abs(thetas) ** 2

    order = np.lexsort((-values.imag, -values.real))
    order = order[possible(values[order])]
    leading = order[:count]
    line = values.real[leading].min(initial=last)
    settled = errors <= _TOLERANCE * (abs(values) + shifts[0])
    behind = values.real + errors < line
    # The stiffest modes cluster at θ = 0 and never converge, but they are too large to lie beyond the line.
    least_size = last / (abs(thetas) + residuals) - last
    remote = ~possible(line + 1j * np.maximum(least_size - abs(line), 0))
    converged = len(leading) == count and settled[leading].all()
    complete = (settled | behind | remote)[order].all()
    return RitzPairs(values[leading], vectors[:, leading].T, converged, complete)
