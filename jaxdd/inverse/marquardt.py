"""The Levenberg-Marquardt method: Gauss-Newton steps, with a damping that follows the gain ratio."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from jaxdd.inverse.objective import Objective, Point
from jaxdd.inverse.priors import Penalty
from jaxdd.inverse.unknowns import Parameters, Vector

# No step changes the distance from a bound by more than e²: a leap towards it would leave no gradient.
_LONGEST = 2.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt:
    """Gauss-Newton steps, which are damped as far as they fail to do what the linear model predicts.

    Attributes:
        damping: At the first step, relative to the largest curvature of the misfit. With zero, the steps are
            those of Gauss-Newton until one is rejected.
    """

    damping: float = 1e-3

    def __post_init__(self) -> None:
        if not 0 <= self.damping < np.inf:
            raise ValueError(f"damping must be finite and not negative, not {self.damping}.")


class GaussNewtonModel:
    """The objective near a point, in the free variables: the readings linearised, the priors exact."""

    def __init__(self, parameters: Parameters, point: Point):
        assert point.jacobian is not None and point.gradient is not None
        self._parameters, self._point = parameters, point
        slopes = parameters.slopes(point.free)
        jacobian = point.jacobian * slopes
        self._pull, self._gradient = point.residuals @ jacobian, point.gradient * slopes
        self._normal = jacobian.T @ jacobian
        self.curvature = float(self._normal.diagonal().max()) or 1.0
        # Add the curvature of the bounds' transform where it dominates, as it does at an active bound.
        bend = self._gradient * parameters.bends(point.free)
        self._normal += np.diag(np.where(bend > self._normal.diagonal(), bend, 0.0))

    def step(self, damping: float) -> tuple[Vector, float]:
        """The damped step and its predicted decrease, which is zero if the step is too long.

        Total variation is far from quadratic. Iteratively reweighted least squares on this model deals with
        it, and needs no solves.
        """
        parameters, point = self._parameters, self._point
        step, penalty, gain = np.zeros(len(parameters)), point.penalty, 0.0
        for _ in range(20):
            slopes = parameters.slopes(point.free + step)
            gradient = self._pull + self._normal @ step + damping * step + slopes * penalty.gradient
            trial = step - _solve(self._hessian(penalty, slopes), damping, gradient)
            if (abs(trial[parameters.bounded]) > _LONGEST).any():
                break
            penalty = parameters.penalty(parameters.values(point.free + trial))
            change = trial @ (self._pull + self._normal @ trial / 2) + (penalty.value - point.penalty.value)
            if not -change > gain:
                break
            step, gain, before = trial, -change, gain
            if gain < 1.001 * before or not penalty.root.shape[0]:
                break
        return step, gain

    def remaining(self) -> tuple[float, float]:
        """The Gauss-Newton step's length in standard errors (the Newton decrement), and its largest entry."""
        parameters = self._parameters
        units = np.where(parameters.bounded, 1.0, parameters.change / parameters.scale)
        hessian = self._hessian(self._point.penalty, parameters.slopes(self._point.free))
        hessian, gradient = hessian * np.outer(units, units), self._gradient * units
        # The ridge keeps the search from following a flat valley of the objective for ever.
        step = _solve(hessian, np.minimum(1.0, 1e-4 * hessian.diagonal()), gradient)
        return float(np.sqrt(abs(step @ gradient))), float(abs(step).max())

    def is_minimum(self, tolerance: float) -> bool:
        point = self._point
        # Exact data are fitted more closely, and data that scatter more than their noise less so.
        level = np.clip(np.linalg.norm(point.residuals), 1e-4, max(1.0, point.misfit))
        return bool(self.remaining()[0] <= tolerance * level)

    def _hessian(self, penalty: Penalty, slopes: Vector) -> np.ndarray:
        root = penalty.root * slopes
        return self._normal + (root.T @ root).toarray()


def _solve(hessian: np.ndarray, ridge: float | Vector, rhs: Vector) -> Vector:
    diagonal = hessian.diagonal()
    floor = 1e-12 * diagonal + (1e-20 * diagonal.max() or 1.0)
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian + np.diag(ridge + floor)), rhs)


def iterate(
    objective: Objective, point: Point, options: LevenbergMarquardt, tolerance: float
) -> Iterator[tuple[Point, bool]]:
    """Yield the start and each accepted point, with whether it is the minimum. End if no step helps."""
    local = GaussNewtonModel(objective.parameters, point)
    damping = options.damping * local.curvature
    while True:
        yield point, local.is_minimum(tolerance)
        growth = 2.0
        while True:
            step, gain = local.step(damping)
            if damping > 1e20 * local.curvature or (gain and growth > 2 and abs(step).max() < 1e-10):
                if local.remaining()[1] < 1e-7:  # the noise is stated to be below the solver's own error
                    yield point, True
                return
            trial = objective.attempt(point.free + step, point) if gain else None
            ratio = (point.objective - trial.objective) / gain if trial else 0.0
            if trial and ratio > 1e-3 and (accepted := objective.attempt(trial.free, trial, "jacobian")):
                break
            growth *= 2 if gain else 1
            damping = max(growth * damping, (1e-8 if gain else 1e-20) * local.curvature)
        point, local = accepted, GaussNewtonModel(objective.parameters, accepted)
        damping *= max(0.1, 1 - (2 * ratio - 1) ** 3)
