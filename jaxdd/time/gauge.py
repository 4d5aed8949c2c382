"""The fields by which the error of a time step is measured."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.basis import State
from jaxdd.problem.scales import Scales
from jaxdd.schemes.scheme import SCALARS

Fields = Float[Array, " scalar+1"]  # for each scalar, and for the flow


class Gauge(Record):
    """`flow` names the velocity, or a pressure that stores fluid. It is None if the flow does not count."""

    scales: Scales
    flow: str | None = static()

    def each(self, function: Callable[..., Array], *states: State) -> Fields:
        """`function` takes the nodes of some fields from each state, and gives a number for each field."""
        basis = self.scales.basis
        scalars = function(*map(basis[SCALARS].of, states))
        flow = (
            np.zeros(1)
            if self.flow is None
            else function(*(basis[self.flow].of(x).reshape(1, -1) for x in states))
        )
        return xp.concatenate([scalars, flow])

    def products(self, a: State, b: State) -> Fields:
        """Their means over the nodes."""
        return self.each(lambda x, y: xp.einsum("mi,mi->m", x, y) / x.shape[1], a, b)

    def sizes(self, state: State) -> Fields:
        """Those by which the solver measures its steps."""
        sizes = self.scales.sizes(state)
        return xp.append(sizes[SCALARS], 1.0 if self.flow is None else sizes[self.flow])
