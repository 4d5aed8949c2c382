"""The time schemes. Each poses the equations of one step; `step_control` chooses its length."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import first_of, xp
from jaxdd._jax.records import Record
from jaxdd._runtime.status import Status, either
from jaxdd.diagnostics.audit import Audit
from jaxdd.fem.accounts import Ledger
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import ratio
from jaxdd.problem.discretization import Sampled
from jaxdd.problem.levels import Past
from jaxdd.problem.problem import Earlier, Problem, weighted_mean
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space, Tables
from jaxdd.results.values import History, Values
from jaxdd.schemes.scheme import PRESSURE, VELOCITY
from jaxdd.solvers.continuation import Stage, find_root
from jaxdd.solvers.implicit import as_root
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.options import Newton
from jaxdd.solvers.system import System
from jaxdd.time.gauge import Fields, Gauge
from jaxdd.time.interpolation import Reading

# A step that is so many times the one before starts afresh, since BDF2 would magnify that one's error.
MOST_GROWTH = 10.5


class Moment(NamedTuple):
    """All of an instant that the next step depends on. `tally` is that of a run's average."""

    time: Array
    state: State
    history: History
    tally: PyTree = None


class Instant(NamedTuple):
    """The numbers of a `Solution` in time. Within a run, a stepper may keep less than its `Values`."""

    time: Array
    values: Any
    history: History
    tally: PyTree = None

    @property
    def moment(self) -> Moment:
        return Moment(self.time, self.values.state, self.history, self.tally)


class Difference(NamedTuple):
    """A step of length `dt` from `state`, whose model is read at `time`.

    `before` precedes `state`, and a restart file keeps both. `ratio` is this step's length over that of the
    step between them, or zero if there was none. A scheme of first order has None for `before`.
    """

    state: State
    before: Any
    ratio: Any
    dt: Array
    time: Array

    @property
    def rate(self) -> Array:
        """The backward differentiation formula replaces ∂x/∂t by this times (x − `mean`)."""
        return (1 + 2 * self.ratio) / (1 + self.ratio) / self.dt

    @property
    def earlier(self) -> Earlier:
        if self.before is None:
            return [(1.0, self.state)]
        weight = self.ratio**2 / (1 + 2 * self.ratio)
        return [(1 + weight, self.state), (-weight, self.before)]

    @property
    def mean(self) -> State:
        return weighted_mean(self.earlier)

    def reading(self, end: Array) -> Reading:
        """For a step that ends at `end`. Its `share` is `rate` times `dt`, less one."""
        share = xp.asarray(self.ratio / (1 + self.ratio))
        return Reading(self.time, end, self.dt, ratio(self.dt, self.ratio), share)


class Equations(Record, abc.ABC):
    """Those of one step, and the first fault in them."""

    problem: Problem
    difference: Difference
    invalid: Array

    @property
    def gauge(self) -> Gauge:
        return Gauge(
            self.problem.scales(), VELOCITY if self.problem.coefficients.storage is None else PRESSURE
        )

    def diffusivities(self, state: State) -> Float[Array, " scalar"]:
        return self.problem.diffusivities(state).mean(1)

    def lag(self, root: Root) -> Fields | None:
        """See `Measured`."""
        return None

    def ledger(self, values: Any, extra: Any) -> Ledger:
        """From what `values` and `differentiable` gave."""
        return values.ledger

    @abc.abstractmethod
    def solve(self, system: Any, solver: Newton, active: Array, guess: State, work: Work) -> Root:
        """Without derivatives, and with no work unless it is `active`."""

    @abc.abstractmethod
    def factorise(self, system: Any) -> Any:
        """Like the factor in the `Work` that `solve` returns."""

    @abc.abstractmethod
    def differentiable(self, system: Any, state: State, extra: Any) -> tuple[State, Any]:
        """What `solve` found, with its derivatives."""

    @abc.abstractmethod
    def values(self, state: State, imbalance: Array | None = None) -> tuple[Any, Audit | None]:
        """What an `Instant` keeps, and the step's audit unless its `imbalance` is known."""


class Coupled(Equations):
    """Flow and scalars together, by Newton's method."""

    def solve(self, system: System, solver: Newton, active: Array, guess: State, work: Work) -> Root:
        def find(system: System, problem: Problem, stage: Array, guess: State, work: Work) -> Root:
            return find_root(system, problem, solver, stage, guess, work, steady=False)

        stage = first_of([(active & (self.invalid == Status.CONVERGED), Stage.GUESS)], Stage.STOPPED)
        root = system.one_by_one(find)(
            system, self.problem, stage, guess, work.amortised(system.refresh_cost)
        )
        return root._replace(status=either(self.invalid, self.problem.diagnose(root.state, root.status)))

    def factorise(self, system: System) -> Any:
        return system.factorise(self.problem, self.difference.state)

    def differentiable(self, system: System, state: State, extra: None) -> tuple[State, None]:
        return as_root(system, self.problem, state), None

    def values(self, state: State, imbalance: Array | None = None) -> tuple[Values, Audit | None]:
        if imbalance is None:
            return Values.of(self.problem, state, self.difference.earlier)
        return Values.from_moments(self.problem, state, self.problem.inflow_moments(state), imbalance), None


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A backward differentiation formula, for uneven steps too.

    Attributes:
        order: Its order of accuracy, which also tells how its error is estimated. It is one in a step that
            has no step before it.
        defers: Whether it computes fluxes and audits only where they are read, and after the last step.
    """

    name: ClassVar[str]
    order: ClassVar[int]
    defers: ClassVar[bool] = False
    solver: Newton

    @classmethod
    def suited(cls, space: Space, setup: Setup, solver: Newton, changing: bool) -> "Stepper":
        """For a model that may be `changing` in time."""
        return cls(solver)

    def system(self, space: Space, setup: Setup) -> Any:
        """Its linear solvers, with what loops ask of a `System`."""
        return System.of(space, setup, self.solver.linear)

    def prepare(self, system: Any, sampled: Sampled, past: Past) -> PyTree:
        """All that the steps with one model share. `past` is that of the run's start, but for its bounds."""
        return sampled

    def forced(self, system: Any, prepared: Any, setup: Setup, past: Past) -> PyTree:
        """What `prepare` would give for a model that differs only in its walls, wells and point sources."""
        return prepared.medium.forced(setup, steady=False)

    def keeping(self, system: Any, equations: Any) -> Any:
        """The system, for a run whose first step has the `equations()`."""
        return system

    def pose(self, prepared: Any, difference: Difference, history: History) -> Equations:
        problem, invalid = prepared.problem(Past.of(prepared.basis, difference.state, history.bounds))
        return Coupled(
            problem.stepped(difference.dt, difference.rate, difference.earlier), difference, invalid
        )

    # What a run holds, in place of what a `Solution` has

    def history(self, system: Any, tables: Tables, history: History) -> History:
        """With `fluxes` if and only if the last solution of a run has them."""
        return dataclasses.replace(history, fluxes=None)

    def shortened(self, tables: Tables, state: State) -> State:
        return state

    def lengthened(self, tables: Tables, state: State) -> State:
        return state

    def begun(self, system: Any, tables: Tables, now: Instant) -> Instant:
        return now


class BackwardEuler(Stepper):
    name = "euler"
    order = 1


class BDF2(Stepper):
    name = "bdf2"
    order = 2
