"""The linear stability of a steady state."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from jaxdd._jax.arrays import program, to_jax
from jaxdd._jax.host import memory_errors
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import flagged
from jaxdd.fem.basis import State
from jaxdd.model.model import Model
from jaxdd.problem.disturbances import linear_pressure
from jaxdd.results.solution import Solution
from jaxdd.results.values import Values
from jaxdd.solvers.failure import checked
from jaxdd.solvers.options import require_count
from jaxdd.solvers.system import System
from jaxdd.stability.spectrum import MAX_VECTORS, Pencil
from jaxdd.stability.steadiness import at_state, steady_setup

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
        if not -len(self._modes) <= index < len(self._modes):
            raise IndexError(f"There is no mode {index} among the {len(self._modes)} found. Raise count.")
        return (self._modes[index] * np.exp(1j * phase)).real

    def _with(self, state: State, **others: Any) -> Solution:
        steady = self._solution
        kept = {"floating": steady.values.floating, "viscosity": steady.values.viscosity}
        values = Values.bare(steady.space.tables, state, **kept, **others)
        return dataclasses.replace(steady, values=to_jax(values), history=None)

    def __repr__(self) -> str:
        return (
            f"Stability(stable={self.stable}, eigenvalues={np.array2string(self.eigenvalues, precision=4)})"
        )


@memory_errors()
def stability(
    solution: Solution, model: Model, *, count: int = 6, max_vectors: int = MAX_VECTORS
) -> Stability:
    """The eigenvalues with the largest real parts, whatever their frequency, and their modes.

    Args:
        solution: A steady state, from `solve`.
        model: The model that it solves.
        count: How many eigenvalues to find. A conjugate pair counts as two.
        max_vectors: The limit of the search. Each vector costs a linear solve, and is kept in memory.

    Raises:
        ValueError: The solution is not a steady state of the model.
        ConvergenceError: The eigenvalues did not converge.
    """
    count = require_count("count", count, 1)
    max_vectors = require_count("max_vectors", max_vectors, count)
    setup, code = steady_setup(solution, model, "stability")
    if is_traced((solution, setup, code)):
        raise TypeError(
            "stability cannot run under jit, grad or vmap. Call it in a plain loop, or see onset."
        )
    checked(None, code, throw=True, on_host=True)
    space = solution.space
    pencil = Pencil(System.of(space, setup), *at_state(setup, space.tables, solution.values.state))
    if not pencil.most:
        raise ValueError("Nothing here can change in time: the flow has no inertia, and no scalar is free.")
    if count > pencil.most:
        raise ValueError(f"This mesh is too coarse for {count} modes. Refine it, or lower count.")
    found = pencil.leading(count, max_vectors)
    verdict = pencil.beyond_growing() if found.neutral.all() else found
    return flagged(Stability(found.values, not verdict.growing, found.modes, solution), found.faults)
