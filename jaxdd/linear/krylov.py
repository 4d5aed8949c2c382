"""Restarted GMRES on the host, with each family of unknowns accurate relative to its own size.

It is preconditioned from the left, so that a tolerance bounds the error and not the residual, and it avoids
BLAS, whose idle threads would compete with the sparse solver's. SciPy's does none of this.
"""

import dataclasses

import numpy as np

from jaxdd.linear.blocks import Blocks, Operator, Rows, Vector
from jaxdd.linear.refinement import LEAST_ACCURACY, ROUNDING

ACCURATE = 1e-11  # the tolerance of tangents and adjoints
# The rate of convergence is not judged on fewer iterations.
_PATIENCE = 4
_RESTART = 60  # the most vectors of a Krylov basis


@dataclasses.dataclass
class Gmres:
    """Solves with one matrix, and counts the `applications` of its approximate `inverse`.

    Attributes:
        budget: The most applications for one right-hand side.
        noise: A restart follows when the error has fallen by this factor, because `inverse` is linear only
            to its own rounding error.
        reduction: The largest relative residual of any family, as a forcing term of inexact Newton. A loose
            bound on the error is no substitute: it rests on the few directions that have been searched.
    """

    matrix: Blocks
    inverse: Operator
    budget: float
    noise: float
    reduction: float | None = None
    applications: int = 0

    def solve_rows(self, rhs: Rows, tolerance: float) -> Rows | None:
        solution = np.empty_like(rhs)
        for b, x in zip(rhs, solution, strict=True):
            if self.budget < _PATIENCE or (found := self.solve(b, tolerance)) is None:
                return None
            x[:] = found
        return solution

    def solve(self, rhs: Vector, tolerance: float) -> Vector | None:
        """The solution, or None as soon as it is clear that the budget will not do."""
        self._start, self._least_gain = self.applications, 1.0
        x, defect, last = np.zeros_like(rhs), rhs, np.inf
        if not rhs.any():
            return x
        while True:
            correction = self._apply(defect)
            if x.any():
                sizes = self.matrix.sizes(x, rhs)
                error, backward = self._error(correction, sizes), self.matrix.relative(defect, sizes)
                error = max(error, tolerance * self._excess(x, rhs))
                if max(error, backward) <= tolerance:
                    return x
                if not max(error, backward) < 0.8 * last:
                    return x if backward <= 10 * ROUNDING and error <= LEAST_ACCURACY else None
                last = max(error, backward)
                # Errors that the preconditioner is blind to show only in the residual.
                goal = tolerance * min(1.0, error / max(backward, tolerance))
            else:
                goal = tolerance
            improved, reached = self._cycle(x, correction, rhs, goal)
            if improved is None or (reached and tolerance > max(ACCURATE, self.noise)):
                return improved
            x, defect = improved, rhs - self.matrix @ improved

    def _apply(self, vector: Vector) -> Vector:
        self.applications += 1
        return self.inverse(vector)

    def _error(self, correction: Vector, sizes: np.ndarray) -> float:
        """A bound on the error: the preconditioned residual over the least singular value seen so far."""
        return self.matrix.relative(correction, sizes) / self._least_gain

    def _excess(self, x: Vector, rhs: Vector) -> float:
        """The residual, in multiples of what `reduction` allows."""
        if self.reduction is None:
            return 0.0
        return self.matrix.relative(rhs - self.matrix @ x, self.matrix.loads(x, rhs)) / self.reduction

    def _cycle(
        self, x: Vector, correction: Vector, rhs: Vector, tolerance: float
    ) -> tuple[Vector | None, bool]:
        """One cycle: a better `x` or None, and whether it meets the tolerance by Arnoldi's estimate."""
        image = self._apply(self.matrix @ correction)
        # A family that the correction has yet to reach shows its size in the image.
        sizes = self.matrix.sizes(abs(x) + abs(correction) + abs(image), rhs)
        scale = np.where(np.isinf(sizes), 1.0, sizes)[self.matrix.splitting.families]
        first = _norm(correction / scale)
        if not 0 < first < np.inf:
            return None, False
        basis, hessenberg = np.empty((_RESTART + 1, len(x))), np.zeros((_RESTART + 1, _RESTART))
        basis[0], vector, target = correction / (first * scale), image / (first * scale), tolerance
        for count in range(1, _RESTART + 1):
            hessenberg[: count + 1, count - 1] = _orthonormalise(basis[:count], vector)
            basis[count], small = vector, hessenberg[: count + 1, :count]
            if not np.isfinite(small).all():
                break
            start = first * np.eye(count + 1)[0]
            weights, _, _, gains = np.linalg.lstsq(small, start)
            left = start - small @ weights
            self._least_gain, residual = min(self._least_gain, max(gains[-1], 1e-16)), _norm(left)
            spent = residual <= max(self.noise, ROUNDING) * first or count == _RESTART
            if spent or residual <= target * self._least_gain:
                improved = x + scale * _combine(weights, basis)
                error = self._error(scale * _combine(left, basis), self.matrix.sizes(improved, rhs))
                if error <= tolerance:
                    error = max(error, tolerance * self._excess(improved, rhs))
                if spent or error <= tolerance:
                    return improved, error <= tolerance
                target = residual / self._least_gain * tolerance / error
            remaining = self.budget - (self.applications - self._start)
            # Give up if even twice the rate so far would miss the target: GMRES often speeds up.
            hopeless = (residual / first) ** (2 * remaining / count) > target / residual
            if remaining < 1 or (count >= _PATIENCE and hopeless):
                break
            vector = self._apply(self.matrix @ (scale * vector)) / scale
        return None, False


def _orthonormalise(basis: np.ndarray, vector: Vector) -> np.ndarray:
    """Gram-Schmidt in place, twice if need be. Gives the new column of the Hessenberg matrix."""
    coefficients, length = np.zeros(len(basis)), _norm(vector)
    for _ in range(2):
        products = np.einsum("ki,i->k", basis, vector)
        vector -= _combine(products, basis)
        coefficients, before, length = coefficients + products, length, _norm(vector)
        if length > 0.1 * before:  # little has cancelled
            break
    vector /= length or 1.0
    return np.append(coefficients, length)


def _combine(weights: np.ndarray, basis: np.ndarray) -> Vector:
    return np.einsum("k,ki->i", weights, basis[: len(weights)])


def _norm(vector: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("i,i", vector, vector)))
