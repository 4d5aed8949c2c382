"""Standard errors from the Gauss-Newton Hessian, which may be singular."""

import functools

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxdd.inverse.objective import Point
from jaxdd.inverse.unknowns import Parameters, Vector

# A direction is undetermined if its standard error is over half the size of its unknowns.
WEAK = 2.0
# Singular values below this fraction of the largest are the solver's own error.
_NULL = 1e-8
_INVOLVED = 1e-5  # a quantity with a larger share in the null space has an infinite error


def spectrum(matrix: np.ndarray) -> tuple[Vector, Float[np.ndarray, "direction entry"]]:
    """All singular values, zeros included, and their right vectors."""
    rows, columns = matrix.shape
    if rows > columns:
        return scipy.linalg.svd(np.linalg.qr(matrix, mode="r"))[1:]
    return scipy.linalg.svd(np.pad(matrix, [(0, columns - rows), (0, 0)]))[1:]


def digits(value: float, error: float) -> str:
    """With five digits, or as many as it takes to show the error beside a value such as 293.15 K."""
    needed = np.log10(abs(value) / error) + 2 if value and 0 < error < np.inf else 0
    return f"{value:.{int(np.clip(needed, 5, 15))}g}"


class Uncertainty:
    """The Laplace approximation of the posterior at a point, with the Gauss-Newton Hessian.

    It takes the SVD of the Jacobian, with each unknown in units of its `sizes`. Forming the Hessian would
    lose half the digits that tell a weak direction from a missing one.
    """

    def __init__(self, parameters: Parameters, point: Point):
        assert point.jacobian is not None
        self.parameters, self.values = parameters, point.values
        self.sizes = _sizes(parameters, point.values, np.linalg.norm(point.jacobian, axis=0))
        self._data = point.jacobian * self.sizes
        singular, directions = spectrum(np.vstack([self._data, point.penalty.root.toarray() * self.sizes]))
        null = singular <= min(_NULL * singular[0], WEAK)
        self._null, self._spread = directions[null], directions[~null] / singular[~null, None]

    def errors_of(self, gradients: Float[np.ndarray, "quantity entry"]) -> Float[np.ndarray, " quantity"]:
        """The standard errors of quantities with these gradients; infinite where nothing determines one."""
        scaled = gradients * self.sizes
        free = np.linalg.norm(scaled @ self._null.T, axis=1) > _INVOLVED * np.linalg.norm(scaled, axis=1)
        return np.where(free, np.inf, np.linalg.norm(scaled @ self._spread.T, axis=1))

    @functools.cached_property
    def errors(self) -> Vector:
        return self.errors_of(np.eye(len(self.sizes)))

    @functools.cached_property
    def correlation(self) -> Float[np.ndarray, "entry entry"]:
        """Where errors are infinite, this is the limit under a prior that grows ever wider."""
        free = np.isinf(self.errors)
        factor = np.vstack([self._spread * ~free, self._null * free])
        factor /= np.linalg.norm(factor, axis=0)
        return np.clip(factor.T @ factor, -1, 1)

    @functools.cached_property
    def covariance(self) -> Float[np.ndarray, "entry entry"]:
        free = np.isinf(self.errors)
        finite = (self._spread * self.sizes).T @ (self._spread * self.sizes)
        unbounded = np.outer(free, free) & (abs(self.correlation) > _INVOLVED)
        return np.where(unbounded, np.copysign(np.inf, self.correlation), finite)

    @functools.cached_property
    def resolution(self) -> Vector:
        """The diagonal of the resolution matrix. Its sum counts the combinations that the data determine."""
        return ((self._data @ self._spread.T @ self._spread) * self._data).sum(0)

    def seen_of_few(self) -> Float[np.ndarray, "row few"]:
        """The Jacobian's columns of the `few`, orthogonalised against those of the fields and networks."""
        few, many = self.parameters.few, self.parameters.many
        if not many:
            return self._data
        rows = np.vstack([self._data, self.parameters.penalty(self.values, many).root.toarray() * self.sizes])
        others = scipy.linalg.orth(rows[:, ~few], rcond=_NULL)
        return rows[:, few] - others @ (others.T @ rows[:, few])


def _sizes(parameters: Parameters, values: Vector, influence: Vector) -> Vector:
    """The scale of each error: the value's size, unless its zero is arbitrary or the value may be zero."""
    distances = np.where(parameters.bounded, parameters.distances(values), 1.0)
    on_bound = (distances < 0.01 * parameters.distances(parameters.declared)) & (distances * influence < 0.05)
    signed = (parameters.lower >= 0) | (parameters.upper <= 0)
    sizes = np.where(signed & ~on_bound, abs(values), np.maximum(abs(values), parameters.scale))
    moved = np.maximum(parameters.change, abs(values - parameters.declared))
    return np.minimum(np.where(parameters.absolute, moved, sizes), (parameters.upper - parameters.lower) / 2)
