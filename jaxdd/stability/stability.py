"""The linear stability of a steady state."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from jaxdd._jax.arrays import program, to_jax, xp
from jaxdd._jax.host import memory_errors
from jaxdd._jax.tangents import without_derivative
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import flagged
from jaxdd.fem.basis import State
from jaxdd.model.model import Model
from jaxdd.problem.disturbances import linear_pressure
from jaxdd.results.solution import Solution, require_single
from jaxdd.results.values import Values
from jaxdd.solvers.failure import checked
from jaxdd.solvers.options import require_count
from jaxdd.solvers.system import System
from jaxdd.stability.search import Search, as_complex, find
from jaxdd.stability.sensitivity import as_eigenvalues
from jaxdd.stability.spectrum import MAX_VECTORS
from jaxdd.stability.steadiness import matching_setup

_OF_MODES = (
    "The modes of stability have no derivatives by the model or the mesh; only the eigenvalues do. To hold "
    "them fixed, call mode or perturbed on jax.lax.stop_gradient(result)."
)

_linear_pressure = program(linear_pressure)


class Stability(eqx.Module):
    """The result of `stability`. A small disturbance along a mode evolves as exp(λt).

    Attributes:
        eigenvalues: The λ, by falling real part. Of a conjugate pair, the upper one comes first.
        stable: Whether every small disturbance decays, but for a shift along a period of the mesh.
    """

    eigenvalues: Complex[np.ndarray, " count"]
    stable: bool
    _modes: Complex[np.ndarray, "count unknown"]
    _solution: Solution

    def mode(self, index: int = 0, *, phase: float = 0.0) -> Solution:
        """The real part of a mode times exp(i phase), to probe, plot or write.

        The largest nodal value of its scalars is 1, or that of its velocity if it leaves them alone.
        The trace of its stress is set to give the disturbance of the pressure. It has no fluxes.
        """
        steady, state = self._solution.values, self._real(index, phase)
        pressure = _linear_pressure(self._solution.space.tables, steady.convection, steady.state, state)
        return self._with(state, hydrostatic=pressure, convection=np.zeros(()))

    def perturbed(self, amplitude: float, index: int = 0, *, phase: float = 0.0) -> Solution:
        """The steady state plus `amplitude` times a mode: a start for `simulate`, or a guess for `solve`."""
        steady = self._solution.values
        state = steady.state + amplitude * self._real(index, phase)
        return self._with(state, hydrostatic=steady.hydrostatic, convection=steady.convection)

    def _real(self, index: int, phase: float) -> State:
        require_single(self._solution, "A mode")
        if not -len(self._modes) <= index < len(self._modes):
            raise IndexError(f"There is no mode {index} among the {len(self._modes)} found. Raise count.")
        state = (self._modes[index] * xp.exp(1j * phase)).real
        return without_derivative(state, self.eigenvalues, _OF_MODES)

    def _with(self, state: State, **others: Any) -> Solution:
        steady = self._solution
        kept = {"floating": steady.values.floating, "viscosity": steady.values.viscosity}
        values = Values.bare(steady.space.tables, state, **kept, **others)
        return dataclasses.replace(steady, values=to_jax(values), history=None)

    def __repr__(self) -> str:
        values = self.eigenvalues
        shown = values if is_traced(values) else np.array2string(np.asarray(values), precision=4)
        return f"Stability(stable={self.stable}, eigenvalues={shown})"


@memory_errors()
def stability(
    solution: Solution, model: Model, *, count: int = 6, max_vectors: int = MAX_VECTORS
) -> Stability:
    """The eigenvalues with the largest real parts, whatever their frequency, and their modes.

    Works under `jit` and `vmap`. The eigenvalues have first and second derivatives by the model and the mesh,
    in which the steady state moves with them, wherever `solution` was computed. The modes have none.

    Args:
        solution: A steady state, from `solve`.
        model: The model that it solves.
        count: How many eigenvalues to find. A conjugate pair counts as two.
        max_vectors: The limit of the search. Each vector costs a linear solve, and is kept in memory.

    Raises:
        ValueError: The solution is not a steady state of the model.
        ConvergenceError: The eigenvalues did not converge. Inside `jit` or `vmap`, both become a
            `JaxRuntimeError`.
    """
    count = require_count("count", count, 1)
    max_vectors = require_count("max_vectors", max_vectors, count)
    setup, space = matching_setup(solution, model, "stability"), solution.space
    search = Search(System.of(space, setup), setup, space.tables, solution.values.state, count, max_vectors)
    found = find(search, solution.status)
    one = flagged(checked(np.ones(()), found.status, throw=True, on_host=True), found.faults)
    if not is_traced((search, found)):
        values, modes = (as_complex(np.asarray(pairs)) for pairs in (found.values, found.modes))
        return Stability(values, bool(found.stable), modes, solution)
    # Every result holds `one`, so that a program keeps the check and the warning.
    values, modes = (as_complex(one * pairs) for pairs in (as_eigenvalues(search, found), found.modes))
    stable = found.stable & (one == 1)
    return Stability(values, stable if is_traced(stable) else bool(stable), modes, solution)
