"""Goal-oriented error estimates by the dual-weighted residual method, with an adjoint of the next order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import opaque, program, take, to_jax, to_numpy, xp
from jaxdd._jax.compiling import quick_jit
from jaxdd._jax.modes import numpy_shortcut
from jaxdd.diagnostics.indicators.inflow import inflow_gradient, lifting
from jaxdd.diagnostics.indicators.residuals import Residuals
from jaxdd.fem.basis import Block, State
from jaxdd.fem.elements import Element, FacetElement
from jaxdd.model.model import Model
from jaxdd.problem.discretization import discretize
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.results.solution import Solution
from jaxdd.results.values import Values
from jaxdd.solvers.implicit import solve_linearized
from jaxdd.solvers.system import System

Goal = Callable[[Solution], Any]


class Adjoint(NamedTuple):
    """For each number of a goal, the dual weight: the residual tested with it is the error in that number.

    Attributes:
        problem, state: The problem of the next order, and the solution's fields as a state of it.
        tests: The test functions.
        wall_errors: The part of the error that comes from each prescribed wall value.
    """

    problem: Problem
    state: State
    tests: Float[Array, "goal unknown"]
    wall_errors: Float[Array, "goal unknown"]

    def shares(self, coarse: Tables, residuals: Residuals) -> Float[Array, "goal cell"]:
        """The error indicators: the size of each cell's part of the weighted residual."""
        blocks = self.problem.basis.blocks

        def detail(low: Block, high: Block) -> Array:
            # By Galerkin orthogonality the interpolant adds nothing but terms that cancel between cells.
            smooth = _interpolation(low.element, high.element) @ _interpolation(high.element, low.element)
            return (np.eye(len(smooth)) - smooth) @ take(self.tests, high.unknowns)

        details = {high.name: detail(low, high) for low, high in zip(coarse.blocks, blocks, strict=True)}
        walls = sum(take(self.wall_errors, block.unknowns).sum((1, 2)) for block in blocks)
        return abs(residuals.against(self.problem, self.state, details)).sum(1) + abs(walls)  # type: ignore[operator]


def goal_error(solution: Solution, model: Model, goal: Goal) -> tuple[Array, Array, Adjoint]:
    """The value of the goal, the estimate of the exact value minus that, and the adjoint."""
    value, enriched = _numbers(goal, solution), solution.space.enriched()
    setup = Setup.of(enriched, model)
    problem, values = _embed(solution.space.tables, enriched.tables, setup, solution.values.state)

    def embedded(values: Values) -> Array:
        return _numbers(goal, dataclasses.replace(solution, space=enriched, values=values)).ravel()

    # The same fields have other wall fluxes in the larger space, since those come from the residual.
    start, pull_back = jax.vjp(embedded, to_jax(values))
    (slopes,) = jax.vmap(pull_back)(np.eye(value.size))
    correction, adjoint = _solve_adjoint(System.of(enriched, setup), problem, values.state, slopes)
    return value, (start + correction).reshape(value.shape) - value, adjoint


def _numbers(goal: Goal, solution: Solution) -> Array:
    result = goal(solution)
    try:
        numbers = jnp.asarray(result)
    except (TypeError, ValueError):
        numbers = jnp.zeros(0)
    if not numbers.size or not jnp.issubdtype(numbers.dtype, jnp.floating):
        raise TypeError(
            f"goal must return a real number or an array of them, not {type(result).__name__}. "
            'An example is lambda solution: solution.flux("left")[0].'
        )
    return numbers


@functools.cache
def _interpolation(source: Element, target: Element) -> Float[np.ndarray, "target source"]:
    sides = (target.dim + 1,) if isinstance(target, FacetElement) else ()
    values = source.tabulate("value", target.points.reshape(*sides, -1, target.dim))
    return target.interpolation @ values.reshape(-1, source.size)


@program
def _embed(coarse: Tables, tables: Tables, setup: Setup, state: State) -> tuple[Problem, Values]:
    """The problem of the next order, and the same fields in its space."""
    coarse, tables = opaque((coarse, tables))
    problem, _ = discretize(setup, tables)
    fields = {
        high.name: high.average(_interpolation(low.element, high.element) @ low.local(state))
        for low, high in zip(coarse.blocks, tables.blocks, strict=True)
    }
    return problem, Values.of(problem, problem.basis.join(fields))[0]


@program
def _solve_adjoint(
    system: System, problem: Problem, state: State, slopes: Values
) -> tuple[Float[Array, " goal"], Adjoint]:
    """Solve the adjoint problems. The estimate is what one Newton step would add to each goal."""
    residual, loads = problem.residual(state), _by_state(problem, state, slopes)
    adjoints = _transposed_solve(system, problem, state, loads)
    lifts = xp.stack([lifting(problem, weights) for weights in slopes.inflow])  # type: ignore[union-attr]
    free = xp.where(problem.fixed, 0.0, adjoints)
    tests = lifts - (free if problem.means is None else problem.means.tests(free))
    return -adjoints @ residual, Adjoint(problem, state, tests, problem.fixed * adjoints * residual)


@numpy_shortcut(lambda system, *arguments: system.solve_once(*arguments, True))
def _transposed_solve(system: System, problem: Problem, state: State, loads: Array) -> Array:
    """Solve with the transposed Jacobian. The traced version is differentiable."""
    inverse = jax.vjp(functools.partial(solve_linearized, system, problem, state), jnp.zeros_like(state))[1]
    return jax.vmap(inverse)(loads)[0]


def _by_kernels(problem: Problem, state: State, slopes: Values) -> Float[Array, "goal unknown"]:
    """`_through_values` without compiling it, if the goal reads only the fields and the wall fluxes."""
    # The last three do not depend on the state.
    known = "state", "inflow", "hydrostatic", "floating", "convection"
    if any(np.any(slope) for name, slope in vars(slopes).items() if name not in known):
        return to_numpy(_through_values(problem, state, slopes))
    rows = zip(slopes.state, slopes.inflow, strict=True)  # type: ignore[arg-type]
    return xp.stack(
        [own + inflow_gradient(problem, state, weights) if weights.any() else own for own, weights in rows]
    )


@quick_jit
def _through_values(problem: Problem, state: State, slopes: Values) -> Float[Array, "goal unknown"]:
    """The goal's gradient by the state, from its gradient by the `Values`."""
    return jax.vmap(jax.vjp(lambda state: Values.of(problem, state)[0], state)[1])(slopes)[0]


_by_state = numpy_shortcut(_by_kernels)(_through_values)
