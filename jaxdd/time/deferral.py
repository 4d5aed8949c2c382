"""Steps that keep only their states. Fluxes and audits cost more than a split step, so they wait."""

import abc
import dataclasses
import enum
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, xp
from jaxdd._jax.records import Record
from jaxdd.diagnostics.audit import Audit, overshoot
from jaxdd.diagnostics.budgets import Earlier
from jaxdd.diagnostics.omissions import mounding
from jaxdd.fem.basis import State
from jaxdd.problem.fluxes import apportioned
from jaxdd.problem.problem import Problem
from jaxdd.problem.space import Tables
from jaxdd.results.values import History, Values
from jaxdd.schemes.scheme import SCALARS
from jaxdd.time.steppers import Difference, Equations, Instant, Stepper


class Detail(enum.Enum):
    """How much of a solution is read. Each costs more than the one before."""

    FIELDS = enum.auto()
    FLUXES = enum.auto()
    ALL = enum.auto()


class Brief(Record):
    """In place of `Values`: the state, and what poses the step to it again. See `Difference`."""

    state: State
    before: State
    ratio: Array
    dt: Array
    time: Array
    imbalance: Float[Array, " scalar"]

    def difference(self, history: History) -> Difference:
        return Difference(history.state, self.before, self.ratio, self.dt, self.time)


class Deferred(Equations):
    def values(self, state: State, imbalance: Array | None = None) -> tuple[Brief, Audit]:
        """Only the scalars' range and the water table are audited."""
        count, (_, *others) = len(self.problem.tables.names), self.difference
        nodes, bounds = constant((self.gauge.scales.basis[SCALARS].of(state), self.problem.bounds))
        audit = dataclasses.replace(Audit.empty(count), overshoot=overshoot(nodes, *bounds.T))
        if self.problem.walls.water_tables:
            mounded = mounding(*constant((self.problem, self.gauge.scales.basis, state)))
            audit = dataclasses.replace(audit, omissions=audit.omissions._replace(mounded=mounded))
        return Brief(state, *map(xp.asarray, others), np.zeros(count)), audit  # type: ignore[call-arg]

    @abc.abstractmethod
    def completed(self, system: Any, now: Instant, detail: Detail) -> tuple[Instant, Audit | None]:
        """The instant that this step reached, with its `Values` in that detail, and perhaps its audit."""


def values_in(
    detail: Detail, problem: Problem, state: State, earlier: Earlier, exchanges: Array | None = None
) -> tuple[Values, Audit | None]:
    if detail is Detail.FIELDS:
        return Values.of_fields(problem, state), None
    if detail is Detail.ALL:
        return Values.of(problem, state, earlier, exchanges)
    moments = (
        problem.inflow_moments(state) if exchanges is None else apportioned(problem, state, exchanges)[0]
    )
    return Values.from_moments(problem, state, moments, xp.zeros(len(moments)), heat=False), None


class Deferring(Stepper):
    order = 2
    defers = True

    def begun(self, system: Any, tables: Tables, now: Instant) -> Instant:
        state, before = (self.shortened(tables, each) for each in (now.values.state, now.history.state))
        brief = Brief(state, before, xp.zeros(()), xp.ones(()), now.time, xp.zeros(len(tables.names)))
        return now._replace(values=brief, history=dataclasses.replace(now.history, state=before))
