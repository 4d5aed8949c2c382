"""The result of an identification."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree
from scipy.special import chdtrc

from jaxdd.inverse.degeneracy import Degeneracy, degeneracies
from jaxdd.inverse.objective import DENSE, Failure, Objective, Point
from jaxdd.inverse.uncertainty import Uncertainty, digits

# The errors of this many unknowns take a fraction of a second.
_QUICK = 500


class Step(NamedTuple):
    """One entry of a fit's history."""

    objective: float
    misfit: float
    values: dict[str, PyTree]


class Fit:
    """What `identify` found. `print(fit)` gives its report. The errors are computed when first asked for.

    Attributes:
        values: The estimate of each unknown.
        converged: Whether they are a minimum; `message` tells why the search ended.
        misfit: The root mean square of (prediction − reading) / noise, which is near 1 for a good fit.
        predictions: For each experiment, the model's value in each row of its observations.
        history: The `objective`, `misfit` and `values` at the start and after each step.
        failed_solves: How many trial points had no solution.
        labels: A name for each entry of the unknowns, in the order of `covariance` and `correlation`.
    """

    def __init__(
        self, objective: Objective, point: Point, history: list[Step], converged: bool, message: str
    ):
        self._objective, self._point, self._parameters = objective, point, objective.parameters
        self.values = self._parameters.unflatten(point.values.copy())
        self.converged, self.message, self.history = converged, message, history
        self.misfit, self.predictions = point.misfit, point.predictions
        self.failed_solves, self.labels = objective.failures, self._parameters.labels

    @property
    def standard_errors(self) -> dict[str, PyTree]:
        """Shaped like `values`. Infinite where neither the data nor a prior determines a value at all."""
        return self._parameters.unflatten(self._uncertainty.errors.copy())

    @property
    def covariance(self) -> Float[np.ndarray, "entry entry"]:
        """The Laplace approximation: the inverse of the objective's Gauss-Newton Hessian, priors included."""
        return self._uncertainty.covariance.copy()

    @property
    def correlation(self) -> Float[np.ndarray, "entry entry"]:
        return self._uncertainty.correlation.copy()

    @functools.cached_property
    def undetermined(self) -> list[Degeneracy]:
        """The groups of unknowns that the data cannot tell apart. Fields and networks are not listed."""
        return degeneracies(self._uncertainty)

    def propagate(self, function: Callable[[dict[str, PyTree]], ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
        """The value of a JAX function of the unknowns, and its standard error by the delta method."""

        def of_vector(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (jnp.asarray(function(self._parameters.unflatten(vector)), float),) * 2

        gradients, value = map(np.asarray, jax.jit(jax.jacrev(of_vector, has_aux=True))(self._point.values))
        errors = self._uncertainty.errors_of(gradients.reshape(value.size, -1))
        return value[()], errors.reshape(value.shape)[()]

    def report(self, *, truth: Mapping[str, PyTree] | None = None) -> str:
        """The estimates, their errors, and all that should temper trust in them. `truth` adds a column."""
        steps, count = len(self.history) - 1, len(self._point.residuals)
        head = f"Steps: {steps}. Misfit: {self.misfit:.3g} times the noise, over {count} readings."
        if len(self.labels) > DENSE and "_uncertainty" not in vars(self):
            return f"{self.message}\n{head}\nAsk for standard_errors first to have so many reported."
        return "\n".join([self.message, head, *self._table(truth), *self._remarks()])

    def __str__(self) -> str:
        return self.report()

    def __repr__(self) -> str:
        parameters, values = self._parameters, self._point.values
        # Showing a fit starts no solve, and no long factorisation.
        known = "_uncertainty" in vars(self) or (self._point.jacobian is not None and len(values) <= _QUICK)
        errors = self._uncertainty.errors if known else np.full(len(values), np.nan)
        shown = []
        for name, part in parameters.parts.items():
            if name in parameters.many:
                shown.append(_range(name, values[part]))
                continue
            for label, value, error in zip(self.labels[part], values[part], errors[part], strict=True):
                shown.append(f"{label}={digits(value, error)}" + f" ± {error:.2g}" * known)
        return f"Fit({', '.join(shown)}, converged={self.converged}, misfit={self.misfit:.3g})"

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        point = self._point
        try:
            if point.jacobian is None:
                point = self._objective.at(point.free, point, "jacobian")
        except Failure as failure:
            raise ValueError(f"There are no standard errors, because at the estimate {failure}") from None
        return Uncertainty(self._parameters, point)

    def _table(self, truth: Mapping[str, PyTree] | None) -> Iterator[str]:
        uncertainty, parameters = self._uncertainty, self._parameters
        values, errors = self._point.values, uncertainty.errors
        known = parameters.flatten(truth or {}, np.full(len(values), np.nan))
        hidden = {label for degeneracy in self.undetermined for label in degeneracy.labels}
        width = max(len(label) for label in ["unknown", *np.array(self.labels)[parameters.few]])

        def line(label: str, true: str, estimate: str, error: str) -> str:
            return f"  {label:{width}}{f'{true:>13}' if truth else ''}{estimate:>13}{error:>16}"

        if parameters.few.any():
            yield line("unknown", "truth", "estimate", "standard error")
        for i in np.flatnonzero(parameters.few):
            true = "" if np.isnan(known[i]) else digits(known[i], errors[i])
            note = "  not determined by the data" * (self.labels[i] in hidden)
            if not note and parameters.distances(values)[i] < 2 * errors[i]:
                note = "  at or near its bound: the error holds on one side only"
            yield line(self.labels[i], true, digits(values[i], errors[i]), f"{errors[i]:.2g}") + note
        for name in parameters.many:
            part = parameters.parts[name]
            yield (
                f"  {_range(name, values[part])}, with standard errors from {errors[part].min():.2g} to "
                f"{errors[part].max():.2g}. The data determine {uncertainty.resolution[part].sum():.1f} "
                "combinations of them"
                + ("." if parameters.unknowns[name].priors else ", and there is no prior for any others.")
            )

    def _remarks(self) -> Iterator[str]:
        uncertainty, residuals = self._uncertainty, self._point.residuals
        yield from map(str, self.undetermined)
        hidden = [label for degeneracy in self.undetermined for label in degeneracy.labels]
        shown = self._parameters.few & ~np.isin(self.labels, hidden)
        strong = np.triu(abs(uncertainty.correlation) > 0.95, 1) & np.outer(shown, shown)
        for i, j in np.argwhere(strong):
            pair = f"{self.labels[i]} and {self.labels[j]}"
            yield f"{pair} have the correlation {uncertainty.correlation[i, j]:.4f}."
        freedom = len(residuals) - uncertainty.resolution.sum()
        if freedom > 0.5 and chdtrc(freedom, residuals @ residuals) < 1e-3:
            yield (
                "The misfit is too large for the stated noise, so these errors are too small. Suspect the "
                "noise, outliers, the model, a coarse mesh, a strong prior or a local minimum."
            )


def _range(name: str, values: np.ndarray) -> str:
    return f"{name}: {len(values):,} values from {values.min():.3g} to {values.max():.3g}"
