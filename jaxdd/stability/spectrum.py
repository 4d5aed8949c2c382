"""The generalised eigenproblem (J + λ M) x = 0 of a steady state, with Jacobian J and mass matrix M."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdd._jax.arrays import program
from jaxdd._runtime.faults import Fault
from jaxdd.fem.basis import State
from jaxdd.problem import disturbances, linearization
from jaxdd.problem.disturbances import Rates
from jaxdd.problem.linearization import CellOperator
from jaxdd.problem.problem import Problem
from jaxdd.solvers.failure import ConvergenceError
from jaxdd.solvers.system import Factors, System
from jaxdd.stability.rightmost import rightmost

MAX_VECTORS = 1000
_TWO_SHIFTS = 10  # the ratio of the fastest rate to the slowest, from which a second factorisation pays
# A mode is a translation along a period if this share of it is one, and |λ| is below this share of `fast`.
_ALONG, _PINNED = 0.9, 1e-2

_ROUGH = Fault(
    "A growing mode varies on the scale of the mesh ({size:.1f} radians from node to node), and is "
    "probably an artefact of cells too coarse for this flow. Refine the mesh before trusting the verdict.",
    disturbances.UNRESOLVED,
)
_INCOMPLETE = Fault(
    "With {size:.0f} vectors, the search could not rule out further eigenvalues of high frequency to the "
    "right of those found. Raise max_vectors of stability.",
    0.5,
)


class Spectrum(NamedTuple):
    """Eigenvalues by falling real part.

    Attributes:
        neutral: Which modes translate the state along a period. Their λ would be zero but for the mesh.
        faults: What makes the verdict doubtful, with the sizes.
    """

    values: Complex[np.ndarray, " count"]
    modes: Complex[np.ndarray, "count unknown"]
    neutral: Bool[np.ndarray, " count"]
    faults: dict[Fault, float]

    @property
    def growing(self) -> int:
        return int(np.count_nonzero((self.values.real >= 0) & ~self.neutral))


class Pencil:
    """The matrix pencil J + λ M, factorised at one or two shifts for the rational Krylov method."""

    def __init__(self, system: System, problem: Problem, state: State):
        self._system, self._problem, self._state = system, problem, state
        rates, weights, self._mass = _linearize(problem, state)
        self._rates, self._weights = Rates(*map(float, rates)), np.asarray(weights)
        self._moving = np.flatnonzero(self._weights)
        slow, fast = self._rates.slow, self._rates.fast
        self._shifts = [slow, fast] if fast > _TWO_SHIFTS * slow else [fast]
        self._factors = [_factorise(system, problem, state, np.asarray(shift)) for shift in self._shifts]

    @property
    def most(self) -> int:
        """How many modes the mesh can offer."""
        return len(self._moving) // 2

    def leading(self, count: int, max_vectors: int = MAX_VECTORS) -> Spectrum:
        moving, weights = self._moving, self._weights

        def resolvent(index: int, vectors: np.ndarray) -> np.ndarray:
            return self._respond(index, vectors)[:, moving] * weights[moving]

        found = rightmost(resolvent, self._shifts, len(moving), count, self._rates.possible, max_vectors)
        if not found.converged:
            raise ConvergenceError(
                f"The eigenvalues did not converge with {max_vectors} vectors. "
                "In stability, raise max_vectors or lower count."
            )
        # One more application gives each mode the fields that follow from the others.
        modes = [
            [1, 1j] @ self._respond(-1, np.stack([vector.real, vector.imag])) for vector in found.vectors
        ]
        modes = [disturbances.normalized(self._problem, mode, weights) for mode in modes]
        neutral = self._are_translations(found.values, found.vectors)
        growing = np.array(modes)[(found.values.real > 0) & ~neutral]
        rough = max((float(roughness(self._problem, mode.real, weights)) for mode in growing), default=0.0)
        faults = {_ROUGH: rough, _INCOMPLETE: 0.0 if found.complete else max_vectors}
        return Spectrum(found.values, np.array(modes), neutral, faults)

    def beyond_growing(self, expected: int = 0) -> Spectrum:
        """All modes that grow, at least `expected` modes, and one that decays, without the neutral ones."""
        count = expected + 1 + len(self._problem.tables.periods)
        if not self.most:
            return Spectrum(np.zeros(0, complex), np.zeros((0, len(self._state))), np.zeros(0, bool), {})
        while True:
            values, modes, neutral, faults = self.leading(min(count, self.most))
            found = Spectrum(values[~neutral], modes[~neutral], neutral[~neutral], faults)
            if found.growing < len(found.values) or count >= self.most:
                return found
            count = 2 * count + 1

    def _respond(self, index: int, vectors: Float[np.ndarray, "block size"]) -> np.ndarray:
        states = np.zeros((len(vectors), len(self._state)))
        states[:, self._moving] = vectors / self._weights[self._moving]
        response = np.asarray(_respond(self._system, self._factors[index], self._mass, states))
        if not np.isfinite(response).all():
            raise ConvergenceError(
                "The equations of a disturbance are too ill-conditioned to solve. If γL²/ν is large, use "
                'Space(mesh, flow="darcy") or flow="conservative".'
            )
        return response

    def _are_translations(self, values: np.ndarray, vectors: np.ndarray) -> Bool[np.ndarray, " count"]:
        shifts = [np.asarray(shift) * self._weights for shift in _translations(self._problem, self._state)]
        if not shifts:
            return np.zeros(len(values), bool)
        span = np.array(shifts)[:, self._moving]
        projected = vectors @ np.linalg.pinv(span) @ span
        along = np.linalg.norm(projected, axis=1) / np.linalg.norm(vectors, axis=1)
        return (along > _ALONG) & (abs(values) < _PINNED * self._rates.fast)


roughness, _translations = program(disturbances.roughness), program(disturbances.translations)


@program
def _linearize(problem: Problem, state: State) -> tuple[Rates, State, CellOperator]:
    rates, weights = disturbances.measures(problem, state)
    return rates, weights, linearization.mass(problem, state)


@program
def _factorise(system: System, problem: Problem, state: State, shift: Array) -> Factors:
    return system.factorise(problem.relaxed(shift, state), state)


@program
def _respond(system: System, factor: Factors, mass: CellOperator, states: Array) -> Array:
    """(J + s M)⁻¹ M of each."""
    return system.solve(factor, mass(states), accurately=True)
