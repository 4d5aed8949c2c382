"""Which open walls get backflow stabilisation as outlets, where the model does not say.

An opening is a connected stretch of open wall without a corner. It is taken for an outlet if it faces one
body of fluid at rest, and no more enters through it than leaves.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.records import Record
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.boundary import Boundary, Neighbours
from jaxdd.fem.tensors import Scalar
from jaxdd.mesh._arrays import components

_BALANCED = 1.25  # inflow over outflow. A cavity's one opening must stay clear of it on any mesh
_HYDROSTATIC = 1e-3  # of a pressure's variation: how far it may be from linear in the height
_ROUNDING = 1e-7  # of a pressure or a height


class Openings(Record):
    """`labels` numbers them. `pairs` are the neighbours among open facets, which were `smooth` or not."""

    labels: Int[Array, " facet"]
    pairs: Neighbours
    smooth: Bool[Array, " pair"]

    @staticmethod
    def of(boundary: Boundary, neighbours: Neighbours, opened: Bool[np.ndarray, " facet"]) -> "Openings":
        both = opened[np.array(neighbours) % len(opened)].all(0)
        pairs = Neighbours(*(places[both] for places in neighbours))
        smooth: Any = np.asarray(boundary.smooth(pairs))
        labels: Any = components(len(opened), np.array(pairs).T[smooth] % len(opened))
        return Openings(labels, pairs, smooth)

    def faults(self, boundary: Boundary) -> Faults:
        return [(Status.BENT_OPENING, boundary.smooth(self.pairs) != self.smooth)]

    def hydrostatic(self, weights: Scalar, heights: Scalar, pressure: Scalar) -> Bool[Array, " facet"]:
        """Whether the pressure on each facet's opening is linear in the height."""

        def mean(values: Scalar) -> Array:
            return self._totals((weights * values).sum(0)) / self._totals(weights.sum(0))

        rise, change = heights - mean(heights), pressure - mean(pressure)
        squares = mean(rise**2)
        slope = mean(rise * change) / xp.where(squares > _ROUNDING**2 * (heights**2).max(), squares, np.inf)
        allowed = _HYDROSTATIC**2 * mean(change**2) + _ROUNDING**2 * mean(pressure**2)
        return mean((change - slope * rise) ** 2) <= allowed

    def drain(self, outflow: Float[Array, " facet"]) -> Bool[Array, " facet"]:
        """Whether about as much leaves through each facet's opening as enters, or more."""
        return self._totals(xp.maximum(-outflow, 0.0) - _BALANCED * xp.maximum(outflow, 0.0)) < 0

    def _totals(self, values: Float[Array, " facet"]) -> Float[Array, " facet"]:
        return take(scatter(len(self.labels), self.labels, values), self.labels)
