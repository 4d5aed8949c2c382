"""What is known of an unknown beforehand, as a penalty that is added to half the squared misfit."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxdd.inverse.fields import FieldSpace


class Penalty(NamedTuple):
    """A value, its gradient, and a sparse R such that RᵀR is the Gauss-Newton Hessian."""

    value: float
    gradient: Float[np.ndarray, " entry"]
    root: scipy.sparse.sparray


class Prior(abc.ABC):
    """Users make and call a prior. Its methods are for the package."""

    @abc.abstractmethod
    def log_density(self, values: Array) -> Array:
        """Up to a constant, as a JAX function."""

    @abc.abstractmethod
    def penalty(self, values: np.ndarray) -> Penalty: ...

    @abc.abstractmethod
    def check(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Raise if this prior does not suit an unknown whose bounds, in its own shape, are these."""

    def __call__(self, values: ArrayLike) -> float:
        """The penalty of these values."""
        return float(self.penalty(np.asarray(values, float)).value)


class Normal(Prior):
    """Independent Gaussians. The penalty is ½ Σ ((value − mean) / deviation)²."""

    def __init__(self, mean: ArrayLike, deviation: ArrayLike):
        self._mean, self._deviation = np.array(mean, float), _above(0, "deviation", deviation)
        if not np.isfinite(self._mean).all():
            raise ValueError(f"The mean of a prior must be finite, not {self._mean}.")

    def penalty(self, values: np.ndarray) -> Penalty:
        return _of_squares((values - self._mean) / self._deviation, 1 / self._deviation)

    def log_density(self, values: Array) -> Array:
        return -jnp.sum(((values - self._mean) / self._deviation) ** 2) / 2

    def check(self, lower: np.ndarray, upper: np.ndarray) -> None:
        _require_fit(lower.shape, self._mean, self._deviation)


class LogNormal(Prior):
    """Known to within a `factor`. The penalty is ½ Σ (log(value / median) / log factor)².

    The median may be negative. The unknown's bounds must keep its sign.
    """

    def __init__(self, median: ArrayLike, factor: ArrayLike):
        self._median, self._deviation = np.array(median, float), np.log(_above(1, "factor", factor))
        _above(0, "the size of the median", abs(self._median))

    def penalty(self, values: np.ndarray) -> Penalty:
        return _of_squares(np.log(values / self._median) / self._deviation, 1 / (values * self._deviation))

    def log_density(self, values: Array) -> Array:
        # The penalty is that of the logarithms, and the change of variables adds their log-Jacobian.
        logarithms = jnp.log(values / self._median)
        return -jnp.sum((logarithms / self._deviation) ** 2 / 2 + logarithms)

    def check(self, lower: np.ndarray, upper: np.ndarray) -> None:
        _require_fit(lower.shape, self._median, self._deviation)
        if not np.where(self._median > 0, lower >= 0, upper <= 0).all():
            raise ValueError("LogNormal needs lower=0 for a positive median, or upper=0 for a negative one.")


class _OfGradient(Prior):
    """The integral of a function of |∇m|², which is exact for the functions of a `FieldSpace`."""

    def __init__(self, field: FieldSpace, weight: float):
        if not isinstance(field, FieldSpace):
            raise TypeError(
                f"Expected a FieldSpace, not {type(field).__name__}. Make one with FieldSpace(mesh)."
            )
        self._field, self._gradient = field, field.simplices.gradient()
        self._weights = float(_above(0, "weight", weight)) * field.simplices.measures[:, None]

    @abc.abstractmethod
    def _density(self, squares: Any) -> tuple[Any, Any]:
        """The integrand, and twice its derivative with respect to |∇m|²."""

    def penalty(self, values: np.ndarray) -> Penalty:
        self.check(values, values)
        columns, cells = values.size // len(values), len(self._weights)
        operator = scipy.sparse.kron(self._gradient, scipy.sparse.eye_array(columns), format="csr")
        slopes = (operator @ values.ravel()).reshape(cells, -1)
        density, stiffness = self._density((slopes**2).sum(1, keepdims=True))
        weights = np.broadcast_to(self._weights * stiffness, slopes.shape).ravel()
        root = scipy.sparse.diags_array(np.sqrt(weights)) @ operator
        return Penalty((self._weights * density).sum(), operator.T @ (weights * slopes.ravel()), root)

    def log_density(self, values: Array) -> Array:
        simplices = self._field.simplices
        slopes = jnp.einsum("cdk,ck...->cd...", simplices.slopes, values[simplices.cells])
        density, _ = self._density((slopes.reshape(len(slopes), -1) ** 2).sum(1, keepdims=True))
        return -jnp.sum(self._weights * density)

    def check(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if lower.shape[:1] != (len(self._field),):
            raise ValueError(
                f"{type(self).__name__} needs one value for each of the {len(self._field)} nodes of its "
                f"FieldSpace, not shape {lower.shape}. Start from numpy.full(len(field), value)."
            )


class H1(_OfGradient):
    """First-order Tikhonov regularisation, for smoothness. The penalty is ½ weight ∫ |∇m|²."""

    def _density(self, squares: Any) -> tuple[Any, Any]:
        return squares / 2, 1.0


class TotalVariation(_OfGradient):
    """Few edges, which may be sharp. The penalty is weight ∫ (√(|∇m|² + β²) − β).

    β is `smoothing` over the size of the domain: a change of less than `smoothing` across it counts as flat.
    """

    def __init__(self, field: FieldSpace, weight: float, *, smoothing: float = 0.01):
        super().__init__(field, weight)
        self._beta = float(_above(0, "smoothing", smoothing)) / np.ptp(field.points, axis=0).max()

    def _density(self, squares: Any) -> tuple[Any, Any]:
        length = (squares + self._beta**2) ** 0.5
        return squares / (length + self._beta), 1 / length


def _of_squares(residuals: np.ndarray, slopes: np.ndarray) -> Penalty:
    slopes = np.broadcast_to(slopes, residuals.shape).ravel()
    return Penalty((residuals**2).sum() / 2, residuals.ravel() * slopes, scipy.sparse.diags_array(slopes))


def _above(least: float, name: str, value: ArrayLike) -> np.ndarray:
    array = np.array(value, float)
    if not ((array > least) & (array < np.inf)).all():
        raise ValueError(f"{name} must be finite and greater than {least}, not {array}.")
    return array


def _require_fit(shape: tuple[int, ...], *arrays: np.ndarray) -> None:
    for array in arrays:
        if array.shape not in (shape, shape[len(shape) - array.ndim :]):
            raise ValueError(f"The prior has shape {array.shape}, but its unknown has shape {shape}.")
