"""A posteriori error estimates for a steady solution, or for a number computed from it."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxdd._jax.arrays import opaque, program, to_jax, xp
from jaxdd._runtime.display import described
from jaxdd.accuracy.adjoint import Adjoint, Goal, goal_error
from jaxdd.diagnostics.indicators.residuals import Residuals, with_finer_rule
from jaxdd.fem.basis import State
from jaxdd.fem.facets import Facets
from jaxdd.model.model import Model
from jaxdd.problem.discretization import discretize
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space, Tables
from jaxdd.results.solution import Solution
from jaxdd.solvers.failure import checked
from jaxdd.solvers.system import System
from jaxdd.stability.steadiness import steady_setup

_NO_SHARE = 1e-300  # so that an exact solution's shares can be normalised too


class Estimate(eqx.Module):
    """The result of `estimate`. A pytree.

    Attributes:
        value: The goal's value for this solution, or None without a goal.
        error: With a goal, the exact value minus `value`. Without, the relative error of all fields.
        indicators: The part of the error that arises in each row of `mesh.cells`, along the last axis.
            Their 2-norm is the size of `error`.
        fields: The relative errors of the "flow", and of each scalar by its name.
    """

    value: Float[Array, "*goal"] | None
    error: Float[Array, "*goal"]
    indicators: Float[Array, "*goal cell"]
    fields: dict[str, Float[Array, ""]]

    def __repr__(self) -> str:
        return described(self)


def estimate(solution: Solution, model: Model, goal: Goal | None = None) -> Estimate:
    """Estimate the discretisation error of a steady state. Works under `jit` and `vmap`.

    The estimate is residual-based, and with a goal it is the dual-weighted residual.

    Args:
        solution: The result of `solve`. If it did not converge, the estimate is NaN.
        model: The model that it solves.
        goal: A differentiable function of a solution that returns one number or a few, such as
            `lambda solution: solution.flux("left")`. It costs a linear solve of the next order.

    Raises:
        ValueError: The solution is not a steady state of the model.
    """
    require_goal(goal)
    require_estimable(solution.space if isinstance(solution, Solution) else None, "estimate")
    setup, code = steady_setup(solution, model, "estimate")
    on_host = System.of(solution.space, setup).on_host
    state = checked(solution.values.state, code * solution.converged, throw=True, on_host=on_host)
    return estimate_unchecked(eqx.tree_at(lambda s: s.values.state, solution, state), model, setup, goal)


def require_estimable(space: object, what: str) -> None:
    if isinstance(space, Space) and space.tables.flow.lumped:
        raise ValueError(
            f'{what} cannot take flow="{space.flow}", which has no higher order to compare with. '
            'Use flow="darcy", or compare with a solve on mesh.refine().'
        )


def require_goal(goal: Goal | None) -> None:
    if goal is not None and not callable(goal):
        raise TypeError(
            f'goal must be a function of a solution, such as lambda s: s.flux("left")[0], not {goal!r}.'
        )


def estimate_unchecked(solution: Solution, model: Model, setup: Setup, goal: Goal | None) -> Estimate:
    """`estimate`, for a solution that is known to solve the model."""
    space = solution.space
    value, error, adjoint = (None, None, None) if goal is None else goal_error(solution, model, goal)
    facets = space.kept("facets", lambda: Facets.of(space.unmoved.mesh))
    inputs = space.tables, facets, setup, solution.values.state
    return to_jax(_estimate(*inputs, value, error, adjoint))


@program
def _estimate(
    tables: Tables,
    facets: Facets,
    setup: Setup,
    state: State,
    value: Array,
    error: Array,
    adjoint: Adjoint | None,
) -> Estimate:
    tables, facets = opaque((tables, facets))
    residuals = Residuals.of(discretize(setup, with_finer_rule(tables))[0], state, facets)
    squares = residuals.squares
    fields = dict(zip(("flow", *tables.names), xp.sqrt(squares.sum(1)), strict=True))
    if adjoint is None:
        return Estimate(None, xp.sqrt(squares.sum()), xp.sqrt(squares.sum(0)), fields)
    shares = adjoint.shares(tables, residuals).reshape(*error.shape, -1) + _NO_SHARE
    indicators = abs(error)[..., None] * xp.sqrt(shares / shares.sum(-1, keepdims=True))
    return Estimate(value, error, indicators, fields)
