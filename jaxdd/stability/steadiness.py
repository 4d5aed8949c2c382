"""Checking that a solution is a steady state of the model that it is analysed with."""

from jaxtyping import Array, Int

from jaxdd._jax.arrays import constant, norm, opaque, program
from jaxdd._runtime.status import Status, either, first_fault
from jaxdd.fem.basis import State
from jaxdd.model.model import Model
from jaxdd.problem.discretization import discretize
from jaxdd.problem.disturbances import without_remnants
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.results.solution import Solution, require_single
from jaxdd.solvers.system import System

_NEAR = 1e-3  # the relative distance from the model's own steady state that a loose tolerance may leave


def steady_setup(solution: Solution, model: Model, what: str) -> tuple[Setup, Int[Array, ""]]:
    """The model on the solution's space, and a status that tells whether the solution solves it."""
    setup, space = matching_setup(solution, model, what), solution.space
    inputs = constant((setup, space.tables, solution.values.state, solution.status))
    return setup, steady_status(System.of(space, setup), *inputs)


def matching_setup(solution: Solution, model: Model, what: str) -> Setup:
    """The model on the solution's space, for the function named `what`."""
    if not isinstance(solution, Solution):
        raise TypeError(f"{what} takes the result of jaxdd.solve first, not {type(solution).__name__}.")
    require_single(solution, what)
    space = solution.space
    setup = Setup.of(space, model)
    if setup.names != space.names:
        raise ValueError(
            f"The solution has the scalars {list(space.names)}, and the model {list(setup.names)}, or they "
            "are not carried alike. Pass the model that it was solved with."
        )
    return setup


@program
def at_state(setup: Setup, tables: Tables, state: State) -> tuple[Problem, State]:
    """The discrete problem, and the state without the rounding error of scalars that must be zero."""
    problem, _ = discretize(setup, tables)
    return problem, without_remnants(problem, state)


@program
def steady_status(
    system: System, setup: Setup, tables: Tables, state: State, before: Array
) -> Int[Array, ""]:
    """Whether the state solves the model, unless the status `before` is already a failure."""
    system, tables = opaque((system, tables))
    problem, invalid = discretize(setup, tables)
    near = system.one_by_one(_distance)(system, problem, without_remnants(problem, state)) <= _NEAR
    return either(before, either(invalid, first_fault([(Status.NOT_STEADY, ~near)])))


def _distance(system: System, problem: Problem, state: State) -> Array:
    """How far a long time step would move the state. Unlike a residual, it means the same on any mesh.

    Newton's correction would not do: at a bifurcation it is unbounded.
    """
    scales = problem.scales()
    stepping = problem.relaxed(scales.slowest, state)
    change = system.solve(system.factorise(stepping, state), problem.residual(state))
    return norm(scales.weights(state) * change)
