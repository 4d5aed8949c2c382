"""The split step for any flow: BDF2 for the flow at the extrapolated scalars, and then for the scalars.

Each part has a factor of its own, which is kept for as long as it serves. That of a linear flow always does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from jaxdd._jax.arrays import choose, cond, constant, first_of, xp
from jaxdd._jax.records import Record, static
from jaxdd._runtime.status import Status, either
from jaxdd.diagnostics.audit import Audit
from jaxdd.fem.accounts import Ledger
from jaxdd.fem.basis import State
from jaxdd.model.conditions import FlowCondition
from jaxdd.model.evaluation import reads_flow
from jaxdd.model.preparation import depends_on_solution
from jaxdd.problem import partial
from jaxdd.problem.discretization import Sampled
from jaxdd.problem.ledger import ledger
from jaxdd.problem.partial import Partial
from jaxdd.problem.positivity import Guarded
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space
from jaxdd.results.values import History
from jaxdd.schemes.scheme import SCALARS
from jaxdd.solvers.chord import chord, solve_linear, through_contacts
from jaxdd.solvers.continuation import Stage, find_root
from jaxdd.solvers.implicit import as_root
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.options import Newton
from jaxdd.solvers.system import System
from jaxdd.time.deferral import Brief, Deferred, Deferring, Detail, values_in
from jaxdd.time.edge_split import EdgeSplit
from jaxdd.time.extrapolation import Ranges
from jaxdd.time.gauge import Fields
from jaxdd.time.steppers import Difference, Instant, Stepper

_LOOSER, _LOOSEST = 10.0, 1e-4  # than the solver's tolerance. Looser still, budgets would not close to 1e-8


class Systems(Record):
    """That of the flow, and that of the scalars if there are any. See `Split` for `constant`."""

    parts: tuple[System, ...]
    constant: bool = static()

    @property
    def on_host(self) -> bool:
        return self.parts[0].on_host

    def is_hot(self, *arguments: Any, calls: int = 1) -> bool:
        return self.parts[0].is_hot(*arguments, calls=calls)

    def one_by_one(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return self.parts[0].one_by_one(function)


class _InTurn(Deferred):
    """`ahead` is a state with the extrapolated scalars."""

    ahead: State

    def lag(self, root: Root) -> Fields:
        return np.zeros(len(self.problem.tables.names) + 1)  # type: ignore[return-value]

    def ledger(self, values: Brief, extra: None) -> Ledger:
        problem, state = self.problem.resolved(values.state), values.state
        return ledger(problem, state, problem.inflow(state))

    def solve(self, system: Systems, solver: Newton, active: Array, guess: State, work: Work) -> Root:
        state, status, works = xp.where(self.problem.of_flow, guess, self.ahead), self.invalid, []
        for group, part in enumerate(system.parts):
            own = work.factor[group] if work.factor else Work.start(None)
            own = own._replace(steps=work.steps, factorizations=work.factorizations).amortised(
                part.refresh_cost
            )
            find = part.one_by_one(
                functools.partial(_find, solver, system.constant and group == partial.FLOW)
            )
            problem = Partial.part(self.problem, group, state)
            state, own, found = find(part, problem, active & (status == Status.CONVERGED), state, own)
            status, work = (
                either(status, found),
                work._replace(steps=own.steps, factorizations=own.factorizations),
            )
            works.append(own)
        status = either(self.invalid, self.problem.diagnose(state, status))
        return Root(state, work._replace(factor=tuple(works)), status)

    def factorise(self, system: Systems) -> tuple[Work, ...]:
        problems = (
            Partial.part(self.problem, group, self.ahead) for group in (partial.FLOW, partial.SCALARS)
        )
        return tuple(
            Work.start(part.factorise(p, self.ahead)) for part, p in zip(system.parts, problems, strict=False)
        )

    def differentiable(self, system: Systems, state: State, extra: None) -> tuple[State, None]:
        found, roots = self.ahead, (xp.where(self.problem.of_flow, state, constant(self.ahead)), state)
        for group, part in enumerate(system.parts):
            found = as_root(part, Partial.part(self.problem, group, found), roots[group])
        return found, None

    def completed(self, system: Systems, now: Instant, detail: Detail) -> tuple[Instant, Audit | None]:
        values, audit = values_in(detail, self.problem, now.values.state, self.difference.earlier)
        return now._replace(values=values), audit


def _quick(solver: Newton, unchanged: bool, problem: Partial) -> Callable[..., Any] | None:
    c = problem.coefficients
    if problem.tables.transport.limits or isinstance(c.source, Guarded) or c.sorbed is not None:
        return None
    if unchanged:
        return solve_linear
    leaks = [patch.condition for patch in problem.walls.flow if patch.condition.leaks]
    if problem.group == partial.SCALARS or not leaks:
        return functools.partial(
            chord, tolerance=max(min(_LOOSER * solver.tolerance, _LOOSEST), solver.tolerance)
        )
    # An old factor may have any other leak far too stiff, which only Newton's method tests.
    if not problem.tables.flow.lumped and all(condition.switches for condition in leaks):
        return functools.partial(through_contacts, tolerance=solver.tolerance)
    return None


def _find(
    solver: Newton, unchanged: bool, system: System, problem: Partial, active: Array, guess: State, work: Work
) -> tuple[State, Work, Array]:
    """By one solve if the matrix is `unchanged`, or by a few. What is harder gets Newton's method."""
    done = xp.asarray(False)
    if (quick := _quick(solver, unchanged, problem)) is not None:
        state, work, done = cond(
            active, lambda: quick(system, problem, guess, work), lambda: (guess, work, done)
        )
        guess, work = choose(done, state, guess), work._replace(usable=work.usable & done)

    def in_full() -> tuple[State, Work, Array]:
        stage = first_of([(active & ~done, Stage.GUESS)], Stage.STOPPED)
        root = find_root(system, problem, solver, stage, guess, work, steady=False)
        return root.state, root.work, root.status

    return cond(done, lambda: (guess, work, first_of([], Status.CONVERGED)), in_full)


@dataclasses.dataclass(frozen=True)
class Split(Deferring):
    """`constant` tells that the flow is linear, and has one matrix in all steps."""

    name = "split"
    constant: bool = False

    @classmethod
    def suited(cls, space: Space, setup: Setup, solver: Newton, changing: bool) -> Stepper:
        if EdgeSplit.takes(space, setup):
            return EdgeSplit(solver, changing)
        given = setup.coefficients
        nonlinear = space.tables.flow.viscous or "forchheimer" in given or depends_on_solution(given["gamma"])
        pulled = any(reads_flow(given.get(name)) for name in ("alpha", "gravity", "force"))
        dragged = any(type(each).drag is not FlowCondition.drag for each in setup.conditions.flow.values())
        switches = any(each.switches for each in setup.conditions.flow.values())
        return cls(solver, not (changing or setup.stores or nonlinear or pulled or dragged or switches))

    def system(self, space: Space, setup: Setup) -> Systems:
        groups = (partial.FLOW, partial.SCALARS) if setup.solved else (partial.FLOW,)
        return Systems(
            tuple(System.of(space, setup, self.solver.linear, (group,)) for group in groups), self.constant
        )

    def pose(self, prepared: Sampled, difference: Difference, history: History) -> _InTurn:
        whole = super().pose(prepared, difference, history)
        problem, block = whole.problem, whole.problem.basis[SCALARS]
        now, before = map(block.of, difference[:2])
        line = Ranges.of(problem, prepared.setup).extrapolated(now, before, difference.ratio)
        line = xp.where(block.of(problem.fixed), block.of(problem.prescribed), line)
        ahead = problem.basis.join({SCALARS: line})
        if problem.bores is not None:  # so that the scalars meet the flows that the first part found
            problem = dataclasses.replace(
                problem, weighing=xp.where(problem.of_flow, difference.state, ahead)
            )
        return _InTurn(problem, difference, whole.invalid, ahead)
