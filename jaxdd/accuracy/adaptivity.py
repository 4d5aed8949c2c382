"""Adaptive mesh refinement: solve, estimate, mark, refine. Marking equidistributes the predicted error."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import Fault, flagged, gathered
from jaxdd._runtime.processes import say
from jaxdd.accuracy.adjoint import Goal
from jaxdd.accuracy.estimation import Estimate, estimate_unchecked, require_estimable, require_goal
from jaxdd.accuracy.nesting import nested_model, nested_solution
from jaxdd.mesh import Mesh
from jaxdd.mesh.checks import signed_volumes
from jaxdd.mesh.refinement import refine
from jaxdd.model.model import Model
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space
from jaxdd.results.solution import Solution
from jaxdd.solvers.failure import ConvergenceError
from jaxdd.solvers.options import FixedPoint, Newton, require_count
from jaxdd.solvers.steady import solve

# A round multiplies the number of cells by this much, so that the last costs more than all before it.
_GROWTH, _LEAST_GROWTH = 2.5, 1.15
_MOST_LEVELS = 3  # halvings of one cell in a round


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """The result of `adapt`.

    Attributes:
        solutions: The solution of each round, with its mesh in `space.mesh`.
        estimates: The estimate of each.
        model: The model on the last mesh, to which any `CellValues` and `PointValues` have been carried.
        converged: Whether the tolerance was met.
    """

    solutions: tuple[Solution, ...]
    estimates: tuple[Estimate, ...]
    model: Model
    converged: bool

    @property
    def solution(self) -> Solution:
        """The last solution."""
        return self.solutions[-1]

    @property
    def estimate(self) -> Estimate:
        """The last estimate."""
        return self.estimates[-1]


def adapt(
    space: Space,
    model: Model,
    goal: Goal | None = None,
    *,
    tolerance: ArrayLike | None = None,
    max_unknowns: int = 200_000,
    solver: Newton | FixedPoint = Newton(),  # noqa: B008
    guess: Solution | Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Adaptation:
    """Refine the mesh where the error of the steady state arises, until that error is small enough.

    Args:
        space: The first mesh, the order and the schemes.
        model: The coefficients and boundary conditions.
        goal: The numbers that matter, as for `estimate`. By default, all fields do.
        tolerance: The bound on the size of `Estimate.error`: relative without a goal, and otherwise in
            the goal's units, one for all its numbers or one for each. None refines up to `max_unknowns`.
        max_unknowns: No larger space is made. Stopping there short of the tolerance warns.
        solver, guess: As for `solve`. Later rounds start from the round before.
        progress: Print a line for each round to standard error.

    Raises:
        ConvergenceError: A solve failed. The error's `result` holds the rounds before, if there are any.
    """
    require_goal(goal)
    require_estimable(space, "adapt")
    max_unknowns = require_count("max_unknowns", max_unknowns, 1)
    if is_traced((model, tolerance, guess, jnp.zeros(()))):  # under jit, even a new array is traced
        raise TypeError(
            "adapt makes new meshes, which cannot be done under jit, grad or vmap. "
            "Adapt first, and then transform solve(result.solution.space, model)."
        )
    if tolerance is not None and not np.all(np.asarray(tolerance, float) > 0):
        raise ValueError(f"tolerance must be positive, not {tolerance!r}.")

    result, parents = Adaptation((), (), model, False), None
    with gathered() as faults:
        while True:
            faults.clear()  # those of a mesh that has been left behind
            try:
                solution = solve(space, model, solver=solver, guess=guess)
            except ConvergenceError as error:
                error.result = result if result.solutions else None
                raise
            space = solution.space
            latest = estimate_unchecked(solution, model, Setup.of(space, model), goal)
            estimates = (*result.estimates, latest)
            _require_usable(latest, tolerance)
            result = Adaptation((*result.solutions, solution), estimates, model, _met(estimates, tolerance))
            if progress:
                _print(result)
            if result.converged:
                break
            finer = _finer(space, _shares(latest, tolerance), _decay(result, parents), max_unknowns)
            if finer is None:
                break
            space, parents = finer
            model = nested_model(model, solution.space.mesh, space.mesh, parents)
            guess = nested_solution(solution, space, parents)
        if tolerance is not None and not result.converged:
            text = (
                f"adapt stopped at {space.unknowns:,} unknowns before the error, estimated at "
                f"{_text(latest.error, 2)}, had settled within the tolerance. "
                "Raise max_unknowns or the order."
            )
            flagged(None, {Fault(text, limit=1.0): np.inf})
    return result


def _print(result: Adaptation) -> None:
    latest, unknowns = result.estimate, result.solution.space.unknowns
    value = "" if latest.value is None else f"value {_text(latest.value, 6)}, "
    say(f"{unknowns:,} unknowns: {value}error {_text(latest.error, 2)}")


def _require_usable(estimate: Estimate, tolerance: Any) -> None:
    if np.shape(tolerance) not in ((), estimate.error.shape):
        raise ValueError(
            f"tolerance has shape {np.shape(tolerance)}, but the error has shape {estimate.error.shape}. "
            "Give one number, or one for each number of the goal."
        )
    if not np.isfinite(estimate.indicators).all():
        raise ValueError(
            "The error estimate is not finite. The goal, its derivative and the model's functions must be "
            "finite everywhere."
        )


def _met(estimates: tuple[Estimate, ...], tolerance: Any) -> bool:
    if tolerance is None or not np.all(abs(estimates[-1].error) <= np.asarray(tolerance)):
        return False
    if estimates[-1].value is None:
        return True
    # A signed error can vanish by chance, so two rounds have to agree on the corrected value.
    corrected = [np.asarray(each.value) + each.error for each in estimates[-2:]]
    return len(corrected) == 2 and bool(np.all(abs(corrected[1] - corrected[0]) <= np.asarray(tolerance)))


def _shares(estimate: Estimate, tolerance: Any) -> Float[np.ndarray, " cell"]:
    """Each cell's share of the error. A number of the goal counts for more while it misses its tolerance."""
    indicators = np.asarray(estimate.indicators).reshape(estimate.error.size, -1)
    errors = abs(np.ravel(estimate.error))
    squares = (indicators / np.where(errors > 0, errors, 1.0)[:, None]) ** 2
    urgency = np.ones_like(errors) if tolerance is None else np.maximum(errors / np.ravel(tolerance), 1.0)
    return urgency @ squares + 1e-300


def _decay(result: Adaptation, parents: np.ndarray | None) -> Float[np.ndarray, " cell"]:
    """The power of 2 by which a halving is expected to divide each cell's share.

    It is 2(k + 1) + dim where the solution is smooth, and less in the layers that matter. At a singularity
    it is far less, which the round before shows, unless a goal's changing adjoint obscures it.
    """
    space = result.solution.space
    usual = np.full(len(space.mesh.cells), 2.0 * space.order + space.mesh.dim)
    if parents is None or result.estimate.value is not None:
        return usual
    before, now = (np.asarray(each.indicators) ** 2 + 1e-300 for each in result.estimates[-2:])
    halvings = _halvings(result.solutions[-2].space.mesh, space.mesh, parents)
    seen = np.log2(before[parents] / now) / np.maximum(halvings, 1)
    return np.where(halvings > 0.9, seen.clip(1, usual), usual)


def _halvings(mesh: Mesh, finer: Mesh, parents: np.ndarray) -> Float[np.ndarray, " cell"]:
    before, after = (abs(signed_volumes(each.points, each.cells)) for each in (mesh, finer))
    return np.log2(before[parents] / after) / mesh.dim


def _finer(
    space: Space, shares: np.ndarray, decay: np.ndarray, most: int
) -> tuple[Space, Int[np.ndarray, " cell"]] | None:
    """The next space and its cells' parents, or None if there is no room for one worth solving on."""
    mesh = space.mesh
    growth = min(_GROWTH, most / space.unknowns)
    while growth > _LEAST_GROWTH:
        finer, parents = _refined(mesh, shares, decay, growth * len(mesh.cells))
        if (result := space.on(finer)).unknowns <= most:
            return result, parents
        growth *= 0.95
    return None


def _refined(mesh: Mesh, shares: np.ndarray, decay: ArrayLike, cells: float) -> tuple[Mesh, np.ndarray]:
    """Halve each cell as often as brings its share below a threshold, set to give about so many cells."""
    expected = np.log2(shares) - np.arange(_MOST_LEVELS)[:, None] * np.asarray(decay)
    ranked = np.sort(expected, axis=None)[::-1]

    def down_to(threshold: float) -> tuple[Mesh, np.ndarray]:
        finer, parents = mesh, np.arange(len(mesh.cells))
        for level in range(_MOST_LEVELS):
            # The closure of earlier levels may have made a cell small enough already.
            large = _halvings(mesh, finer, parents) < level + 0.9
            finer, step = refine(finer, (expected[level, parents] >= threshold) & large)
            parents = parents[step]
        return finer, parents

    # The conforming closure adds cells that cannot be foreseen, so find the threshold by bisection.
    low, high = 0, min(len(ranked) - 1, int(cells) // (2**mesh.dim - 1) + 1)
    while high - low > max(1, low // 20):
        middle = (low + high) // 2
        low, high = (middle, high) if len(down_to(ranked[middle])[1]) <= cells else (low, middle)
    return min(map(down_to, ranked[[low, high]]), key=lambda trial: abs(np.log(len(trial[1]) / cells)))


def _text(numbers: Any, digits: int) -> str:
    return ", ".join(f"{number:.{digits}g}" for number in np.ravel(numbers))
