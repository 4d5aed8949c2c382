"""Picard iteration between the flow and the scalars: the paper's fixed-point scheme."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxdd._jax.arrays import choose, first_of, norm, while_loop, xp
from jaxdd._jax.host import HostFunction
from jaxdd._runtime.processes import say
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.problem.problem import Problem
from jaxdd.solvers.anderson import Anderson
from jaxdd.solvers.continuation import Root
from jaxdd.solvers.newton import Aim, Work, newton
from jaxdd.solvers.options import FixedPoint
from jaxdd.solvers.system import System

_BUDGET = 12  # factorisations for one solve of the flow
_CLOSE = 1e-2  # an iteration that ends with a smaller change was contracting, and ran out of steps


class _Iteration(NamedTuple):
    state: State
    weights: State
    anderson: Anderson
    work: Work
    number: Array
    error: Array
    success: Array


def find_fixed_point(
    system: System, problem: Problem, solver: FixedPoint, start: State, skip: Array, progress: bool
) -> Root:
    """Solve the flow at frozen φ, then diffusion with lagged advection, until nothing changes.

    One block-diagonal factorisation serves both halves.
    """
    scales, aim = problem.scales(), Aim(solver.tolerance, _BUDGET, xp.asarray(False))

    def step(it: _Iteration) -> _Iteration:
        flow, work, success = newton(system, problem.primed(True), it.state, it.work, aim, flow_only=True)
        update = flow - system.correction(
            work.factor, problem, problem.scale_flow(system.residual(problem, flow), 0.0)
        )
        current = scales.weights(update, start)
        error = norm(current * (it.state - update))
        # The flow starts only in the second iteration; the norm of the acceleration is fixed from there.
        weights, anderson = (
            choose(it.number <= 1, current, it.weights),
            it.anderson._replace(seen=xp.maximum(it.number - 1, 0)),
        )
        mixed, anderson = anderson.advance(update, weights * (it.state - update))
        count = _print_line(it.number, it.number + 1, error) if progress else it.number + 1
        return _Iteration(
            choose(error <= solver.tolerance, update, mixed), weights, anderson, work, count, error, success
        )

    def unfinished(it: _Iteration) -> Array:
        return it.success & (it.error > solver.tolerance) & (it.number < solver.max_steps)

    first = _Iteration(
        state=start,
        weights=start,
        anderson=Anderson.start(solver.anderson, len(start)),
        work=Work.start(system.no_factor(problem, start, decoupled=True)),
        number=xp.zeros((), int),
        error=xp.ones(()),
        success=~skip,
    )
    end = while_loop(unfinished, step, first)
    outcomes = [
        (end.success & (end.error <= solver.tolerance), Status.CONVERGED),
        (end.success & (end.error < _CLOSE), Status.OUT_OF_STEPS),
    ]
    return Root(
        end.state,
        end.work._replace(steps=end.number.astype(np.int32)),
        first_of(outcomes, Status.NO_CONTRACTION),
    )


@HostFunction
def _print_line(count: np.ndarray, error: np.ndarray) -> np.ndarray:
    say(f"fixed-point iteration {count}: change {error:.1e}")
    return count
