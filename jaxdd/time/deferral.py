"""Steps that keep only their states. Fluxes and audits cost more than a split step, so they wait."""

import abc
import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, xp
from jaxdd._jax.records import Record
from jaxdd.diagnostics.audit import Audit, overshoot
from jaxdd.fem.basis import State
from jaxdd.problem.space import Tables
from jaxdd.results.values import History
from jaxdd.schemes.scheme import SCALARS
from jaxdd.time.steppers import Difference, Equations, Instant, Stepper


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
        """Only the scalars' range is audited."""
        count, (_, *others) = len(self.problem.tables.names), self.difference
        nodes, bounds = constant((self.gauge.scales.basis[SCALARS].of(state), self.problem.bounds))
        audit = dataclasses.replace(Audit.empty(count), overshoot=overshoot(nodes, *bounds.T))
        return Brief(state, *map(xp.asarray, others), np.zeros(count)), audit  # type: ignore[call-arg]

    @abc.abstractmethod
    def completed(self, system: Any, now: Instant, fluxes: bool) -> tuple[Instant, Audit | None]:
        """The instant that this step reached, with its `Values`. Without `fluxes` it has no audit."""


class Deferring(Stepper):
    order = 2
    defers = True

    def begun(self, system: Any, tables: Tables, now: Instant) -> Instant:
        state, before = (self.shortened(tables, each) for each in (now.values.state, now.history.state))
        brief = Brief(state, before, xp.zeros(()), xp.ones(()), now.time, xp.zeros(len(tables.names)))
        return now._replace(values=brief, history=dataclasses.replace(now.history, state=before))
