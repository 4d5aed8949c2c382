"""The scalars at the end of a split step, as its flow and its laws read them."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.schemes.transport.flux_correction import MARGIN

Nodes = Float[Array, "scalar node"]


class Ranges(NamedTuple):
    """Each scalar's bounds, their distance or a stand-in, and the least value at which its laws are read."""

    bounds: Float[Array, "scalar 2"]
    span: Float[Array, " scalar"]
    least: Float[Array, " scalar"]

    @staticmethod
    def of(problem: Problem, setup: Setup) -> "Ranges":
        bounds, limiter = problem.bounds, problem.coefficients.limiter
        closed = xp.isfinite(bounds).all(1, keepdims=True)
        span = xp.diff(xp.where(closed, bounds, 0.0))[:, 0] if limiter is None else limiter.span[:, 0, 0]
        # A reaction is seldom meant for negative values.
        signed = problem.nonnegative & setup.reacting & (bounds[:, 0] < 0)
        return Ranges(bounds, span, xp.where(signed, 0.0, bounds[:, 0]))

    def extrapolated(self, now: Nodes, before: Nodes, ratio: Any) -> Nodes:
        """The line through two states may leave the range in which a law is defined, so it is kept near that.

        A value that is already outside may go as far again, so that a steady state is not changed.
        """
        line = now + ratio * (now - before)
        for sign, bound in ((-1, self.least[:, None]), (1, self.bounds[:, 1:])):
            end = xp.where(xp.isfinite(bound), bound, 0.0) + sign * MARGIN * self.span[:, None]
            end = xp.where(sign * (now - end) > 0, 2 * now - end, end)
            line = xp.where(xp.isfinite(bound) & (sign * (line - end) > 0), end, line)
        return line
