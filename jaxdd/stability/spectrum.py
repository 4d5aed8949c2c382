"""The generalised eigenproblem (J + λ M) x = 0 of a steady state, with Jacobian J and mass matrix M."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg
from jaxtyping import Array, Bool, Complex, Float

from jaxdd._jax.arrays import program
from jaxdd._runtime.faults import Fault
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import ratio
from jaxdd.problem import disturbances, linearization
from jaxdd.problem.disturbances import Rates
from jaxdd.problem.linearization import CellOperator
from jaxdd.problem.means import Means
from jaxdd.problem.problem import Problem
from jaxdd.solvers.failure import ConvergenceError
from jaxdd.solvers.system import Factors, System
from jaxdd.stability.rightmost import RitzPairs, rightmost

MAX_VECTORS = 1000
_TWO_SHIFTS = 10  # the ratio of the fastest rate to the slowest, from which a second factorisation pays
# A mode is a translation along a period if this share of it is one, and |λ| is below this share of `fast`.
_ALONG, _PINNED = 0.9, 1e-2
_CANCELLED = 1e-6  # of the terms of a sum, which the search's error may leave of it
_TOLERANCE = 1e-9  # of GMRES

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
_HELD = Fault(
    "A mode keeps the mean of a scalar only because mean= holds it: reactions or walls would change its "
    "amount by {size:.0%} of the mode. So its eigenvalue is not that of a run in time. Use simulate.",
    0.05,
)
FAULTS = _ROUGH, _INCOMPLETE, _HELD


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
        problem = _conserving(problem, state)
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

    @property
    def slowest(self) -> float:
        return self._rates.slow

    def mass(self, modes: Complex[np.ndarray, "*some unknown"]) -> Complex[np.ndarray, "*some unknown"]:
        return _of_complex(lambda parts: _product(self._mass, parts), modes)

    def leading(self, count: int, max_vectors: int = MAX_VECTORS) -> Spectrum:
        found, weights = self._search(count, max_vectors, False), self._weights
        modes = self._completed(found.vectors, False)
        modes = [disturbances.normalized(self._problem, mode, weights) for mode in modes]
        neutral = self._are_translations(found.values, found.vectors)
        growing = np.array(modes)[(found.values.real > 0) & ~neutral]
        rough = max((float(roughness(self._problem, mode.real, weights)) for mode in growing), default=0.0)
        faults = {_ROUGH: rough, _INCOMPLETE: 0.0 if found.complete else max_vectors}
        faults[_HELD] = self._held(found.values, np.array(modes))
        return Spectrum(found.values, np.array(modes), neutral, faults)

    def leading_left(
        self, count: int, max_vectors: int
    ) -> tuple[np.ndarray, Complex[np.ndarray, "n unknown"]]:
        """The leading eigenvalues with their adjoint modes y, for which (J + λ M)ᵀ y = 0."""
        found = self._search(count, max_vectors, True)
        return found.values, np.array(self._completed(found.vectors, True))

    def solve_singular(
        self, value: complex, null: np.ndarray, load: np.ndarray, left: bool, max_vectors: int
    ) -> Complex[np.ndarray, " unknown"]:
        """A solution of (J + λ M) x = load, or if `left` of the transpose, at a simple eigenvalue.

        The load must allow one. GMRES runs on the factors of a real shift, with the `null` vector deflated.
        """
        offset, null = value - self._shifts[-1], _of_complex(lambda x: self._reduced(x, left), null)
        null = null / np.linalg.norm(null)

        def product(vector: np.ndarray) -> np.ndarray:
            image = _of_complex(lambda v: self._reduced(self._respond(-1, v, left), left), vector)
            return vector + offset * image + null * np.vdot(null, vector)

        shifted = _of_complex(lambda b: self._solve(-1, b, left), load)
        vector, failed = scipy.sparse.linalg.gmres(
            scipy.sparse.linalg.LinearOperator((len(null),) * 2, product, dtype=complex),
            _of_complex(lambda x: self._reduced(x, left), shifted),
            rtol=_TOLERANCE,
            restart=max_vectors,
            maxiter=2,
        )
        if failed:
            raise ConvergenceError(
                f"The derivative of a mode did not converge with {max_vectors} vectors. "
                "In stability, raise max_vectors or lower count."
            )
        return shifted - offset * self._completed(vector[None], left)[0]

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

    def _held(self, values: np.ndarray, modes: np.ndarray) -> float:
        """The net gain that the constraint on a mean takes from the modes, over their changes in storage."""
        if (means := self._problem.means) is None:
            return 0.0
        slopes, members = np.asarray(_slopes(means, self._problem, self._state)), np.asarray(means.members)
        changes = (abs(values) + self.slowest)[:, None] * abs(self.mass(modes)) @ members.T
        return float(np.max(ratio(abs(modes @ slopes.T), changes + _CANCELLED * abs(modes) @ abs(slopes).T)))

    def _search(self, count: int, max_vectors: int, left: bool) -> RitzPairs:
        def resolvent(index: int, vectors: np.ndarray) -> np.ndarray:
            return self._reduced(self._respond(index, vectors, left), left)

        found = rightmost(
            resolvent, self._shifts, len(self._moving), count, self._rates.possible, max_vectors
        )
        if not found.converged:
            raise ConvergenceError(
                f"The eigenvalues did not converge with {max_vectors} vectors. "
                "In stability, raise max_vectors or lower count."
            )
        return found

    def _completed(self, vectors: Complex[np.ndarray, "count size"], left: bool) -> list[np.ndarray]:
        """One more application gives each mode the fields that follow from the others."""
        return [_of_complex(lambda parts: self._respond(-1, parts, left), vector) for vector in vectors]

    def _reduced(self, states: Float[np.ndarray, "block unknown"], left: bool) -> np.ndarray:
        """The weighted unknowns that evolve. Of an adjoint mode y, those of Mᵀy in the dual norm."""
        moving = self._moving
        if left:
            return np.asarray(_transposed_product(self._mass, states))[:, moving] / self._weights[moving]
        return states[:, moving] * self._weights[moving]

    def _respond(self, index: int, vectors: Float[np.ndarray, "block size"], left: bool) -> np.ndarray:
        """From reduced vectors to whole ones, by (J + s M)⁻¹ M, or if `left` by (J + s M)⁻ᵀ."""
        states, weights = np.zeros((len(vectors), len(self._state))), self._weights[self._moving]
        states[:, self._moving] = vectors * weights if left else vectors / weights
        return self._solve(index, states if left else _product(self._mass, states), left)

    def _solve(self, index: int, loads: Float[np.ndarray, "block unknown"], left: bool) -> np.ndarray:
        response = np.asarray(_solve(self._system, self._factors[index], loads, left))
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


def _of_complex(linear: Callable[[np.ndarray], Any], vectors: np.ndarray) -> np.ndarray:
    """A real map, which takes both parts at once."""
    real, imaginary = np.asarray(linear(np.stack([vectors.real, vectors.imag])))
    return real + 1j * imaginary


_product, _transposed_product = program(CellOperator.__call__), program(CellOperator.transposed)
_conserving, _slopes = program(Problem.conserving), program(Means.slopes)
roughness, _translations = program(disturbances.roughness), program(disturbances.translations)


@program
def _linearize(problem: Problem, state: State) -> tuple[Rates, State, CellOperator]:
    rates, weights = disturbances.measures(problem, state)
    return rates, weights, linearization.mass(problem, state)


@program
def _factorise(system: System, problem: Problem, state: State, shift: Array) -> Factors:
    return system.factorise(problem.relaxed(shift, state), state)


@program(static=(3,))
def _solve(system: System, factor: Factors, loads: Array, transpose: bool) -> Array:
    return system.solve(factor, loads, transpose=transpose, accurately=True)
