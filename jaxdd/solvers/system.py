"""A linear solver for the Jacobians of the problems on one space."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import cond, traced_once, xp
from jaxdd._jax.modes import placeholder, release, sequential_vmap
from jaxdd._jax.records import Record
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.linear.condensation import Condensed, Factor, eliminate
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space


class System(Record):
    linear: Condensed

    @staticmethod
    def of(space: Space, setup: Setup, name: str = "auto") -> "System":
        def plan() -> System:
            tables, mesh = space.unmoved.tables.carrying(setup.names).solving(setup.rows), space.unmoved.mesh
            levels = functools.partial(tables.levels, mesh)
            return System(Condensed.plan(name, tables.blocks, tables.groups, mesh.centroids, levels))

        return space.kept(("system", name, len(setup.names), setup.rows), plan)

    @property
    def on_host(self) -> bool:
        return self.linear.solver.on_host

    @property
    def refresh_cost(self) -> float:
        """About how many iterations a new Jacobian and its factorisation are worth."""
        return self.linear.solver.refresh_cost

    def residual(self, problem: Problem, state: State) -> State:
        """The residual, summed over MPI processes. It has no derivatives, so it is for iterations."""
        return problem.residual(state, self.linear.partition)

    def factorise(
        self, problem: Problem, state: State, decoupled: bool = False, instead_of: Factor | None = None
    ) -> Factor:
        """Assemble, condense and factorise the Jacobian of `problem.residual`. `instead_of` is used up."""
        if instead_of is not None:
            release(instead_of.cells)
        return self.linear.prepare(_condense(self.linear, problem, state, decoupled))

    def no_factor(self, problem: Problem, state: State, decoupled: bool = False) -> Any:
        """A placeholder for a loop that has yet to factorise."""
        return placeholder(functools.partial(System.factorise, decoupled=decoupled), self, problem, state)

    def solve(self, factor: Factor, rhs: Float[Array, "*rhs unknown"], **options: bool) -> Array:
        """See `Condensed.solve`."""
        return self.linear.solve(factor, rhs.reshape(-1, rhs.shape[-1]), **options).reshape(rhs.shape)

    def correction(self, factor: Factor, problem: Problem, residual: State) -> State:
        """An inexact Newton step. A scalar whose residual is exactly zero gets no rounding errors."""
        return self.solve(factor, residual, roughly=True) * problem.unsettled(residual)

    def solve_once(
        self, problem: Problem, state: State, rhs: Float[Array, "*rhs unknown"], transpose: bool
    ) -> Array:
        """Solve with the Jacobian at `state`, to near rounding error or else NaN."""
        return self.solve(
            _condense(self.linear, problem, state, False), rhs, transpose=transpose, accurately=True
        )

    def blame(self, problem: Problem, state: State, tried: Array, status: Array) -> Array:
        """The `status` of a search that ended at `state`, or LINEAR_STALLED if a solve stalls there."""
        if not self.linear.solver.may_stall:
            return status

        def stalls() -> Array:
            residual = self.residual(problem, state)
            step = self.solve(self.factorise(problem, state), residual, roughly=True)
            return xp.isfinite(residual).all() & xp.isnan(step).any()

        stalled = cond(tried & (status != Status.CONVERGED), stalls, lambda: xp.asarray(False))
        return xp.where(stalled, np.int32(Status.LINEAR_STALLED), status)

    def one_by_one(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Under `vmap`, run a host solver's members in turn, so that each stops when it has converged."""
        return sequential_vmap(function) if self.on_host else function


@functools.partial(traced_once, static=(3,))
def _condense(linear: Condensed, problem: Problem, state: State, decoupled: bool) -> Factor:
    return linear.scale(problem.jacobian(state, eliminate, decoupled, linear.partition), problem.fixed)
