"""Half the squared misfit of all experiments plus the priors, with warm starts."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxdd._runtime.faults import Fault, gathered
from jaxdd._runtime.memory import require_memory
from jaxdd._runtime.status import Status
from jaxdd.inverse.experiment import Experiment, first_guess, traced_forward
from jaxdd.inverse.forward import Outcome, with_gradient, with_jacobian
from jaxdd.inverse.priors import Penalty
from jaxdd.inverse.unknowns import Parameters, Vector
from jaxdd.solvers.failure import ConvergenceError

Derivative = Literal["gradient", "jacobian"] | None
# With more unknowns than this, their dense Hessian is formed only on request.
DENSE = 5000


class Failure(Exception):
    """The objective does not exist at a point. `invalid` blames the model there, and not the solver."""

    def __init__(self, cause: str, invalid: bool = True):
        super().__init__(cause)
        self.invalid = invalid


@dataclasses.dataclass(frozen=True)
class Point:
    """The objective at one point. Residuals are in units of the noise; derivatives are by the `values`.

    `faults` holds the accuracy warnings of its solves, which were not given.
    """

    free: Vector
    values: Vector
    predictions: list[np.ndarray]
    outcomes: list[Outcome]
    residuals: Float[np.ndarray, " reading"]
    penalty: Penalty
    gradient: Vector | None
    jacobian: Float[np.ndarray, "reading entry"] | None
    faults: dict[Fault, float] = dataclasses.field(default_factory=dict)

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals / 2 + self.penalty.value)

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))


class Term:
    """One experiment's part of the objective. With few readings, its Jacobian is taken in reverse mode."""

    def __init__(self, experiment: Experiment, parameters: Parameters, name: str):
        table = experiment.observations
        self.table, self.name, self.rows = table, name, np.flatnonzero(~np.isnan(table.values))
        if not len(self.rows):
            raise ValueError(
                f"All readings of {name} are missing. Give its observations values, or leave it out."
            )
        self.forward = traced_forward(experiment, parameters)
        space = self.forward.space(parameters.start)
        self.first_guess = first_guess(experiment, space)
        self.data, self.weights = np.zeros((2, len(self.forward.probes.channels)))
        self.data[self.rows], self.weights[self.rows] = table.values[self.rows], 1 / table.noise[self.rows]

        self.reverse = len(parameters) > max(len(self.rows), 16)
        wanted = self.rows if self.reverse else np.arange(len(parameters))
        room = len(self.data) if self.reverse else len(wanted)
        # Seeds in a chunk: enough to amortise the factorisation, and few enough to fit in memory.
        widest = 2 ** int(np.clip(np.log2(2e6 / space.unknowns), 2, 6))
        self.seeds = np.resize(wanted, (slots := -(-room // widest), -(-room // slots)))
        self.chunks = -(-len(wanted) // self.seeds.shape[1])

    def residuals(self, readings: Any) -> Any:
        """In units of the noise, for the rows that have a measured value."""
        return self.weights[self.rows] * (readings[self.rows] - self.data[self.rows])

    def __call__(
        self, values: Vector, guess: Outcome, derivative: Derivative
    ) -> tuple[np.ndarray, Outcome, np.ndarray, np.ndarray]:
        """The predictions, the outcome, the residuals and the derivative, which may be empty."""
        if derivative == "gradient":
            readings, outcome, result = with_gradient(self.forward, values, guess, self.data, self.weights)
        else:
            chunks = self.chunks if derivative else 0
            readings, outcome, result = with_jacobian(
                self.forward, values, guess, self.seeds, chunks, self.reverse
            )
        if code := int(outcome.status):
            raise Failure(f"{self.name} cannot be solved. {Status(code).advice}", Status(code).blames_input)
        predictions = np.asarray(readings)[: len(self.table)]
        slopes = np.asarray(result) if derivative else np.zeros(0)
        if derivative == "jacobian":
            slopes = slopes.reshape(self.seeds.size, -1)
            slopes = slopes[: len(self.rows)] if self.reverse else slopes[: len(values), self.rows].T
            slopes = self.weights[self.rows, None] * slopes
        residuals = self.residuals(predictions)
        if not (np.isfinite(residuals).all() and np.isfinite(slopes).all()):
            raise Failure(
                f"the readings of {self.name} have no finite derivative. Look in its model for a square "
                "root, a power or a norm at zero."
            )
        return predictions, outcome, residuals, slopes


class Objective:
    """Evaluates points, and keeps the `best` one, the count of `failures` and the cause of the last."""

    def __init__(self, experiments: Experiment | Sequence[Experiment], parameters: Parameters):
        experiments = list(experiments) if isinstance(experiments, Sequence) else [experiments]
        if not experiments or not all(isinstance(experiment, Experiment) for experiment in experiments):
            raise TypeError("experiments must be an Experiment, or a list of one or more.")
        self.parameters = parameters
        name = "experiments[{}]" if len(experiments) > 1 else "the experiment"
        self.terms = [Term(each, parameters, name.format(index)) for index, each in enumerate(experiments)]
        self.best: Point | None = None
        self.failures, self.last_failure, self.interrupted = 0, "", False

    def first(self, derivative: Derivative) -> Point:
        """The point at the start. A failure there is raised, since there is nowhere to back off to."""
        try:
            return self.at(self.parameters.free(self.parameters.start), None, derivative)
        except Failure as failure:
            raise (ValueError if failure.invalid else ConvergenceError)(f"At the start, {failure}") from None

    def at(self, free: Vector, near: Point | None, derivative: Derivative = None) -> Point:
        """The point at `free`, solved from the solutions at `near`."""
        values, count = self.parameters.values(free), len(self.parameters)
        if not np.isfinite(values).all():
            raise Failure("the unknowns are not finite.")
        if derivative == "jacobian":
            require_memory(
                32.0 * count * (count + sum(len(term.rows) for term in self.terms)),
                f"The Gauss-Newton Hessian of {count:,} unknowns",
                "Use a coarser FieldSpace, or optimizer=optax.lbfgs() and no standard errors.",
            )
        parts = []
        with gathered() as held:
            for index, term in enumerate(self.terms):
                if self.interrupted:
                    raise KeyboardInterrupt
                parts.append(term(values, near.outcomes[index] if near else term.first_guess, derivative))
            faults = dict(held)
            held.clear()  # only the point that is returned in the end gives a warning
        predictions, outcomes, pieces, slopes = map(list, zip(*parts, strict=True))
        residuals, penalty = np.concatenate(pieces), self.parameters.penalty(values)
        gradient = jacobian = None
        if derivative == "jacobian":
            jacobian = np.concatenate(slopes)
            gradient = residuals @ jacobian + penalty.gradient
        elif derivative:
            gradient = sum(slopes) + penalty.gradient
        point = Point(free, values, predictions, outcomes, residuals, penalty, gradient, jacobian, faults)
        if not np.isfinite(point.objective):
            raise Failure("the objective is not finite.")
        if self.best is None or point.objective < self.best.objective or free is self.best.free:
            self.best = point
        return point

    def attempt(self, free: Vector, near: Point, derivative: Derivative = None) -> Point | None:
        """As `at`, but a failure is counted and gives None, so that the optimiser can shorten its step."""
        try:
            return self.at(free, near, derivative)
        except Failure as failure:
            self.failures, self.last_failure = self.failures + 1, str(failure)
            return None
