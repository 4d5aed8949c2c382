"""Derivatives of a root, by the implicit function theorem.

From R(x, θ) = 0 follows dx = −(∂R/∂x)⁻¹ (∂R/∂θ) dθ. JAX can transpose and differentiate that linear
solve, so reverse mode and higher derivatives come from the one rule, and never see an iteration.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxdd._jax import tape
from jaxdd._jax.arrays import constant
from jaxdd._jax.custom_rules import keeping_rules
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._jax.tangents import by_varying
from jaxdd.fem.basis import State
from jaxdd.problem.problem import Problem
from jaxdd.solvers.system import System


def _on_tape(system: System, problem: Problem, state: State) -> State:
    if not tape.on_tape(problem):
        return state
    solve = functools.partial(system.solve_once, constant(problem), state)
    return tape.derived(state, problem.residual(state), lambda t: -solve(t, False), lambda t: -solve(t, True))


@numpy_shortcut(_on_tape)
def as_root(system: System, problem: Problem, state: State) -> State:
    """`state`, a root of `problem` found by any means, with the derivatives of that root."""
    return keeping_rules(_as_root)(system, problem, state)


@jax.custom_jvp
def _as_root(system: System, problem: Problem, state: State) -> State:
    return state


@functools.partial(_as_root.defjvp, symbolic_zeros=True)
def _as_root_jvp(
    primals: tuple[System, Problem, State], tangents: tuple[Any, Any, Any]
) -> tuple[State, State]:
    system, problem, _ = primals
    root = _as_root(*primals)
    residual, varying, directions = by_varying(lambda moved: moved.residual(root), problem, tangents[1])
    _, change = jax.jvp(residual, (varying,), (directions,))
    return root, solve_linearized(system, problem, root, -change)


def solve_linearized(system: System, problem: Problem, state: State, rhs: State) -> State:
    """(∂R/∂x)⁻¹ rhs at `state`, differentiable and transposable."""

    def product(direction: State) -> State:
        return jax.jvp(lambda x: problem.residual(x), (state,), (direction,))[1]

    def inverse(transpose: bool) -> Callable[[Any, State], State]:
        # Factorising inside the solve puts it in the backward pass, where the factor need not be stored.
        return lambda _, b: _solver(transpose, system.on_host)(system, problem, state, b[None])[0]

    return jax.lax.custom_linear_solve(product, rhs, inverse(False), inverse(True))


@functools.cache
def _solver(transpose: bool, on_host: bool) -> Callable[..., Array]:
    def solve(system: System, problem: Problem, state: State, rhs: Float[Array, "rhs unknown"]) -> Array:
        return system.solve_once(problem, state, rhs, transpose)

    if not on_host:
        return solve
    batchable = jax.custom_batching.custom_vmap(solve)

    @batchable.def_vmap
    def batched(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        *matrix, rhs = arguments
        if not any(jax.tree.leaves(is_batched[:-1])):  # right-hand sides share one factorisation
            return batchable(*matrix, rhs.reshape(-1, rhs.shape[-1])).reshape(rhs.shape), True
        members, shared = eqx.partition(list(arguments), list(is_batched))
        return jax.lax.map(lambda member: batchable(*eqx.combine(member, shared)), members), True

    return batchable
