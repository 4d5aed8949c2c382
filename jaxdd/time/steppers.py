"""The time schemes. Each poses and solves the equations of one step; `step_control` chooses its length."""

import abc
import dataclasses
from typing import Any, ClassVar

from jaxtyping import Array

from jaxdd._jax.arrays import first_of
from jaxdd.diagnostics.budgets import Earlier
from jaxdd.fem.basis import State
from jaxdd.problem.problem import Problem
from jaxdd.solvers.continuation import Stage, find_root
from jaxdd.solvers.implicit import as_root
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.options import Newton
from jaxdd.solvers.system import System


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC):
    """An implicit multistep method, which replaces ∂x/∂t by a rate times (x − a mean of earlier states).

    Attributes:
        order: Its order of accuracy, which also tells how its error is estimated. It is one in a step that
            has no step before it.
    """

    name: ClassVar[str]
    order: ClassVar[int]
    solver: Newton

    @abc.abstractmethod
    def difference(self, state: State, before: State, ratio: Array) -> tuple[Any, Earlier]:
        """The rate times dt, and the earlier states with their weights, the latest first.

        `before` precedes `state`, and a restart file keeps both. `ratio` is this step's length over that
        of the step between them, or zero if there was none.
        """

    def pose(self, problem: Problem, dt: Array, factor: Any, earlier: Earlier) -> Problem:
        """The equations of a step, from the steady ones and the `difference`."""
        state = earlier[0][1]
        mean = state + sum(weight * (other - state) for weight, other in earlier[1:])
        return problem.stepped(dt, factor / dt, mean)

    def solve(self, system: System, problem: Problem, active: Array, guess: State, work: Work) -> Root:
        """Without derivatives, and with no work unless it is `active`."""

        def find(system: System, problem: Problem, stage: Array, guess: State, work: Work) -> Root:
            return find_root(system, problem, self.solver, stage, guess, work, steady=False)

        stage = first_of([(active, Stage.GUESS)], Stage.STOPPED)
        return system.one_by_one(find)(system, problem, stage, guess, work.amortised(system.refresh_cost))

    def differentiable(self, system: System, problem: Problem, state: State) -> State:
        """What `solve` found, with its derivatives by the problem."""
        return as_root(system, problem, state)


class BackwardEuler(Stepper):
    name = "euler"
    order = 1

    def difference(self, state: State, before: State, ratio: Array) -> tuple[Any, Earlier]:
        return 1.0, [(1.0, state)]


class BDF2(Stepper):
    """The backward differentiation formula of second order, for uneven steps too."""

    name = "bdf2"
    order = 2

    def difference(self, state: State, before: State, ratio: Array) -> tuple[Any, Earlier]:
        weight = ratio**2 / (1 + 2 * ratio)
        return (1 + 2 * ratio) / (1 + ratio), [(1 + weight, state), (-weight, before)]


STEPPERS: dict[str, type[Stepper]] = {stepper.name: stepper for stepper in (BackwardEuler, BDF2)}
