"""A linear solver for the Jacobians of the problems on one space."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import cond, take, traced_once, xp
from jaxdd._jax.hosting import SOLVE, in_program
from jaxdd._jax.modes import placeholder, release, sequential_vmap
from jaxdd._jax.records import Record, static
from jaxdd._runtime import kernels
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.linear.condensation import Condensed, Factor, eliminate
from jaxdd.linear.host import HostSolver
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space
from jaxdd.solvers.tracers import Tracers
from jaxdd.solvers.woodbury import Woodbury

# With fewer entries in the cells' condensed matrices, Python takes a third of a solve's time and more.
SMALL = 8 * 10**5


class Factors(NamedTuple):
    main: Factor
    tracers: Any  # `TracerFactors`, if the system has any
    low_rank: Woodbury | None


class System(Record):
    """`linear` solves for the flow and the scalars in `rows`, and then `tracers` for the others."""

    linear: Condensed
    rows: tuple[int, ...] = static()
    tracers: Tracers | None

    @staticmethod
    def of(space: Space, setup: Setup, name: str = "auto", groups: tuple[int, ...] = (0, 1)) -> "System":
        """For the fields of these `Tables.groups`."""
        order = setup.tracers if 1 in groups and name != "petsc" else ()  # whose processes share one matrix
        rows = tuple(row for row in setup.rows if row not in dict(order)) or (0,)

        def plan() -> System:
            tables, mesh = space.unmoved.tables.carrying(setup.names).solving(rows), space.unmoved.mesh
            levels = functools.partial(tables.levels, mesh)
            blocks, own = zip(
                *(pair for pair in zip(tables.blocks, tables.groups, strict=True) if pair[1] in groups),
                strict=True,
            )
            main = Condensed.plan(name, blocks, list(own), mesh.centroids, levels, tables.size)
            return System(
                main, rows, Tracers.plan(name, order, tables.blocks, mesh.centroids, main) if order else None
            )

        return space.kept(("system", name, len(setup.names), rows, order, groups), plan)

    @property
    def on_host(self) -> bool:
        return self.linear.solver.on_host

    @property
    def refresh_cost(self) -> float:
        """About how many iterations a new Jacobian and its factorisation are worth."""
        return self.linear.solver.refresh_cost

    def is_hot(self, function: Callable[..., Any], *arguments: PyTree, calls: int = 1) -> bool:
        """See `kernels.is_hot`. Only on a small mesh is Python's share of the time worth compiling away."""
        solver = self.linear.solver  # has the whole pattern, so that all MPI processes decide alike
        small = isinstance(solver, HostSolver) and solver.pattern.entries < SMALL
        return small and kernels.is_hot(function, (self, arguments), calls)

    def residual(self, problem: Problem, state: State) -> State:
        """The residual, summed over MPI processes. It has no derivatives, so it is for iterations."""
        return problem.residual(state, self.linear.partition)

    def factorise(
        self, problem: Problem, state: State, decoupled: bool = False, instead_of: Factors | None = None
    ) -> Factors:
        """Assemble, condense and factorise the Jacobian of `problem.residual`. `instead_of` is used up."""
        if instead_of is not None:
            release(instead_of.main.cells)
        main, tracers, low_rank = _assemble(self, problem, state, decoupled)
        found = Factors(self.linear.prepare(main), self.tracers and self.tracers.prepare(tracers), None)
        return found._replace(
            low_rank=low_rank and low_rank.prepared(functools.partial(self.solve, found), len(state))
        )

    def fits(self, factors: Factors, problem: Problem) -> Array:
        """Whether the same unknowns are held in both."""
        return (factors.main.fixed == take(problem.identity_rows, self.linear.skeleton)).all()

    def no_factor(self, problem: Problem, state: State, decoupled: bool = False) -> Any:
        """A placeholder for a loop that has yet to factorise."""
        return placeholder(functools.partial(System.factorise, decoupled=decoupled), self, problem, state)

    def solve(self, factors: Factors, rhs: Float[Array, "*rhs unknown"], **options: bool) -> Array:
        """See `Condensed.solve`."""

        def main(rows: Array) -> Array:
            return self.linear.solve(factors.main, rows, **options)

        rows = rhs.reshape(-1, rhs.shape[-1])
        if (low_rank := factors.low_rank) is not None:
            transpose = options.get("transpose", False)
            # Both parts may be far larger than their difference, so neither may be rough.
            plain = functools.partial(
                self.solve,
                factors._replace(low_rank=None),
                transpose=transpose,
                accurately=options.get("accurately", False),
            )
            if low_rank.inverse is None:
                low_rank = low_rank.prepared(plain, rhs.shape[-1], transpose)
            return low_rank.solve(plain, rows, transpose).reshape(rhs.shape)
        if self.tracers is None:
            return main(rows).reshape(rhs.shape)
        return self.tracers.solve(main, factors.tracers, rows, **options).reshape(rhs.shape)

    def correction(self, factor: Factors, problem: Problem, residual: State) -> State:
        """An inexact Newton step. A scalar whose residual is exactly zero gets no rounding errors."""
        return self.solve(factor, residual, roughly=True) * problem.unsettled(residual)

    def solve_once(
        self, problem: Problem, state: State, rhs: Float[Array, "*rhs unknown"], transpose: bool
    ) -> Array:
        """Solve with the Jacobian at `state`, to near rounding error or else NaN."""
        return self.solve(_assemble(self, problem, state, False), rhs, transpose=transpose, accurately=True)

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


def compiled_when_hot(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a part of a steady solve, whose first argument is the system. See `System.is_hot`."""

    @functools.wraps(function)
    def run(system: System, *arguments: PyTree) -> PyTree:
        if in_program.get() and system.is_hot(function, *arguments, calls=SOLVE):
            return kernels.compiled(function, system, *arguments)
        return function(system, *arguments)

    return run


@functools.partial(traced_once, static=(3,))
def _assemble(system: System, problem: Problem, state: State, decoupled: bool) -> Factors:
    problem = problem.resolved(state)
    cells = problem.jacobian(state, eliminate, decoupled, system.linear.partition, system.rows)
    tracers = system.tracers and system.tracers.assemble(problem, state, decoupled)
    low_rank = problem.low_rank_jacobian(state, decoupled)
    return Factors(
        system.linear.scale(cells, problem.identity_rows), tracers, low_rank and Woodbury(low_rank)
    )
