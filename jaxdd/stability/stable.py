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
from jaxdd.problem.space import Space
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
        onward = (
            Newton(tolerance=solver.tolerance, linear=solver.linear)
            if isinstance(solver, FixedPoint)
            else solver
        )
        search = _Search(constant(space), constant(setup), System.of(space, setup, solver.linear), progress)

        def settle(start: Solution) -> Solution:
            faults.clear()  # those of a state that has been left behind
            return plain(guess=start, solver=onward, throw=False)

        if (found := search.from_state(first, settle)) is not None:
            return found
    failed = isolated(lambda solution: solution, first, np.False_)  # type: ignore[arg-type]
    failed = dataclasses.replace(failed, time=first.time, status=np.int32(Status.NOT_STABLE))
    return checked(to_jax(failed), failed.status, throw=throw, on_host=True)


class _Seen(NamedTuple):
    """A steady state that has been analysed, with the weights of the distance from it."""

    problem: Problem
    state: np.ndarray
    weights: np.ndarray
    spectrum: Spectrum

    def distance(self, change: np.ndarray) -> float:
        return float(np.linalg.norm(self.weights * change))

    def departures(self) -> Iterator[np.ndarray]:
        """Of the fastest modes, the broadest goes first: narrow cells grow sooner, but last less often."""
        growing = self.spectrum.modes[(self.spectrum.values.real >= 0) & (self.spectrum.values.imag >= 0)]
        modes = sorted(growing[:_MODES].real, key=lambda mode: roughness(self.problem, mode, self.weights))
        for amplitude in _AMPLITUDES:
            for mode in modes:
                yield _sketch(self.problem, self.state + amplitude / self.distance(mode) * mode)


class _Search(NamedTuple):
    space: Space
    setup: Setup
    system: System
    progress: bool

    @memory_errors()
    def from_state(self, solution: Solution, settle: Callable[[Solution], Solution]) -> Solution | None:
        """Go downhill: each new unstable state is left before the earlier ones are tried again."""
        seen, starts = list[_Seen](), list[np.ndarray]()
        for remaining in reversed(range(_ATTEMPTS + 1)):
            state = np.asarray(constant(solution.values.state))
            if solution.converged and all(old.distance(state - old.state) > _SAME for old in seen):
                seen.append(new := self.analyse(state))
                if not new.spectrum.growing:
                    return flagged(solution, new.spectrum.faults)
                starts = [*itertools.islice(new.departures(), remaining), *starts]
            if not (starts and remaining):
                break
            solution = settle(with_state(self.space, starts.pop(0)))  # type: ignore[arg-type]
        for each in seen:  # a verdict of instability may be the mesh's
            flagged(None, each.spectrum.faults)
        return None

    def analyse(self, state: np.ndarray) -> _Seen:
        with outside_traces():
            problem, state = at_state(self.setup, self.space.tables, state)
            spectrum = Pencil(self.system, problem, state).beyond_growing()
        if self.progress:
            say(f"a steady state with {spectrum.growing} growing modes")
        return _Seen(problem, state, np.asarray(_distances(problem, state, np.zeros(()))), spectrum)
