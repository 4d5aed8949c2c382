"""The times at which steps end. The clock ticks after each `dt` of `simulate`, when a run is observed."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, xp

_ROUNDING = 4 * np.finfo(float).eps  # of a time that is a sum and a product
_SAME_TIME = 1e-11  # of dt: a jump this near to an observation is at it, however the user has summed it


class Interval(NamedTuple):
    """One step: its end and its length, when its model is read, and whether it is observed."""

    time: Array
    dt: Array
    model_time: Array
    observed: Any


class Clock(NamedTuple):
    """Times are counted from the origin of the whole run, so that a restart keeps their rounding."""

    origin: Array
    passed: Array
    dt: Array

    @staticmethod
    def continuing(time: Array, origin: Array, dt: Array) -> "Clock":
        count = xp.round(constant((time - origin) / dt))
        unbroken = abs(origin + count * dt - time) <= _ROUNDING * (abs(origin) + abs(time))
        # The value is the origin's. The derivative is that of a clock which starts now.
        start = time - count * dt
        origin = constant(origin) + (start - constant(start))
        return Clock(xp.where(unbroken, origin, time), xp.where(unbroken, count, 0.0), dt)

    def after(self, ticks: Any) -> Array:
        return self.origin + (self.passed + ticks) * self.dt

    def slack(self, time: Array) -> Array:
        """How near to `time` another counts as the same."""
        return constant(_ROUNDING * (abs(self.origin) + abs(time)) + _SAME_TIME * self.dt)

    def just_before(self, time: Array) -> Array:
        """When a step that ends at `time` reads its model, so that a jump there belongs to the next step."""
        return time - 2 * self.slack(time)

    def whole(self, ticks: Array) -> Interval:
        """The uniform step that follows so many."""
        time = self.after(ticks + 1)
        return Interval(time, self.dt, self.just_before(time), True)

    def part(self, ticks: Array, now: Array, jumps: Float[Array, " jump"], share: Any) -> Interval:
        """The step from `now` that goes a share of the way to the next tick or jump."""
        tick, slack = self.after(ticks + 1), self.slack(now)
        jump = xp.where(jumps > now + slack, jumps, np.inf).min(initial=np.inf)
        ticks_first, jumps_first = tick <= jump + slack, jump <= tick + slack
        # Where both coincide, the value is the tick's and the derivative the jump's.
        moving = xp.where(jumps_first, jump, tick)
        stop = constant(xp.where(ticks_first, tick, jump)) + (moving - constant(moving))
        time = xp.where(share == 1, stop, now + share * (stop - now))
        return Interval(time, time - now, self.just_before(time), ticks_first & (share == 1))
