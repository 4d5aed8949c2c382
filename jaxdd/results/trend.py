"""The memory of the adaptive step-size controller."""

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.records import Record
from jaxdd.problem.space import Tables


class Trend(Record):
    """Data for predicting a step and estimating its error. They never enter the equations.

    Attributes:
        slope, bend: The first and second divided differences of the latest states.
        span: The time that `bend` covers, or zero if it is not known yet.
        next_dt: The step to try next.
        seen: The least and the largest value so far of each scalar, and of the velocity's components.
    """

    slope: Float[Array, " unknown"]
    bend: Float[Array, " unknown"]
    span: Float[Array, ""]
    next_dt: Float[Array, ""]
    seen: Float[Array, "scalar+1 2"]

    @staticmethod
    def unknown(tables: Tables) -> "Trend":
        vector, number = np.zeros(tables.size), np.zeros(())
        return Trend(vector, vector, number, number, np.tile([np.inf, -np.inf], (len(tables.names) + 1, 1)))  # type: ignore[arg-type]
