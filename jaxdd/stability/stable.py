"""The public steady solve, which can also insist on a stable state."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdd._jax import marks
from jaxdd._jax.arrays import constant, outside_traces, program, to_jax
from jaxdd._jax.host import memory_errors
from jaxdd._jax.isolation import isolated
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import flagged, gathered
from jaxdd._runtime.processes import say
from jaxdd._runtime.status import Status
from jaxdd.model.model import Model
from jaxdd.problem import disturbances
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space, Tables
from jaxdd.results.solution import Solution
from jaxdd.results.states import with_state
from jaxdd.solvers import steady
from jaxdd.solvers.failure import checked
from jaxdd.solvers.options import FixedPoint, Newton
from jaxdd.solvers.system import System
from jaxdd.stability.spectrum import Pencil, Spectrum, roughness
from jaxdd.stability.steadiness import at_state

_ATTEMPTS = 12  # solves from disturbed states, before the search gives up
# Relative sizes of the disturbances. A large one can reach a state that no growing mode leads to.
_AMPLITUDES = 0.1, -0.1, 0.5, -0.5
_MODES = 3  # the growing modes of one state that are tried
_SAME = 1e-4  # the relative distance within which two states are one

_distances, _sketch = program(disturbances.distances), program(disturbances.sketch)


def solve(
    space: Space,
    model: Model,
    *,
    solver: Newton | FixedPoint = Newton(),  # noqa: B008
    guess: Solution | Mapping[str, Any] | None = None,
    stable: bool = False,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Find a steady state. Works under every JAX transformation, and is differentiated implicitly.

    Args:
        space: The mesh and the order.
        model: The coefficients and boundary conditions.
        solver: `Newton()` or `FixedPoint()`.
        guess: Where to start: a solution on any mesh of the domain, or a dict like `simulate`'s
            `initial`. It chooses among several steady states. One that did not converge is ignored.
        stable: Whether the state must be stable. An unstable one is then left along its growing modes, and
            finding no stable one is a failure. This works under `grad`, but not under `jit` or `vmap`.
        throw: Whether failure raises. If not, `converged` is false and the results are NaN.
        progress: Print the course of the iteration to standard error.

    Raises:
        ValueError: The model is invalid.
        ConvergenceError: The iteration failed. Inside `jit` or `vmap`, both become a `JaxRuntimeError`.
    """
    plain = functools.partial(steady.solve, space, model, solver=solver, throw=throw, progress=progress)
    if not stable:
        return plain(guess=guess)
    setup = Setup.of(space, model)
    space = space.carrying(setup.names)
    with gathered() as faults:
        first = plain(guess=guess)
        if marks.sweeping.value or is_traced(constant(first)):
            raise TypeError(
                "stable=True cannot run under jit or vmap, or in a sweep. Call it in a plain loop; or "
                "call it once outside, and pass that state as guess=."
            )
        if not first.converged:
            return first
        if isinstance(solver, FixedPoint):
            solver = Newton(tolerance=solver.tolerance, linear=solver.linear)

        def settle(start: np.ndarray) -> Solution:
            faults.clear()  # those of a state that has been left behind
            return plain(guess=with_state(constant(space), start), solver=solver, throw=False)  # type: ignore[arg-type]

        system = System.of(space, setup, solver.linear)
        analyse = functools.partial(_analyse, system, constant(setup), constant(space).tables, progress)
        if (found := _search(first, analyse, settle)) is not None:
            return found
    failed = isolated(lambda solution: solution, first, np.False_)  # type: ignore[arg-type]
    failed = dataclasses.replace(failed, time=first.time, status=np.int32(Status.NOT_STABLE))
    return checked(to_jax(failed), failed.status, throw=throw, on_host=True)


class _Visited(NamedTuple):
    """A steady state that has been analysed, with the weights of the distance from it."""

    problem: Problem
    state: np.ndarray
    weights: np.ndarray
    spectrum: Spectrum

    def distance(self, change: np.ndarray) -> float:
        return float(np.linalg.norm(self.weights * change))

    def departures(self) -> Iterator[np.ndarray]:
        """Guesses along the fastest modes, the broadest first: narrow cells grow sooner but seldom last."""
        growing = self.spectrum.modes[(self.spectrum.values.real >= 0) & (self.spectrum.values.imag >= 0)]
        modes = sorted(growing[:_MODES].real, key=lambda mode: roughness(self.problem, mode, self.weights))
        for amplitude in _AMPLITUDES:
            for mode in modes:
                yield _sketch(self.problem, self.state + amplitude / self.distance(mode) * mode)


def _analyse(system: System, setup: Setup, tables: Tables, progress: bool, state: np.ndarray) -> _Visited:
    with outside_traces():
        problem, state = at_state(setup, tables, state)
        spectrum = Pencil(system, problem, state).beyond_growing()
    if progress:
        say(f"a steady state with {spectrum.growing} growing modes")
    return _Visited(problem, state, np.asarray(_distances(problem, state, np.zeros(()))), spectrum)


@memory_errors()
def _search(
    solution: Solution, analyse: Callable[[np.ndarray], _Visited], settle: Callable[[np.ndarray], Solution]
) -> Solution | None:
    """A depth-first search: each new unstable state is left before the earlier ones are tried again."""
    seen, starts = list[_Visited](), list[np.ndarray]()
    for remaining in reversed(range(_ATTEMPTS + 1)):
        state = np.asarray(constant(solution.values.state))
        if solution.converged and all(old.distance(state - old.state) > _SAME for old in seen):
            seen.append(new := analyse(state))
            if not new.spectrum.growing:
                return flagged(solution, new.spectrum.faults)
            starts = [*itertools.islice(new.departures(), remaining), *starts]
        if not (starts and remaining):
            break
        solution = settle(starts.pop(0))
    for each in seen:  # the instability may be an artefact of the mesh
        flagged(None, each.spectrum.faults)
    return None
