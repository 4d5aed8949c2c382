"""The global error of uniform time steps, estimated from the differences of their states.

Under constant data, each linear mode is off by its latest local truncation error times the number of steps.
Under changing data, errors add up only while the signal keeps its phase, or while the flow carries it along.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import choose, cond, xp
from jaxdd._jax.records import Record
from jaxdd._runtime.faults import Fault, verbatim
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import ratio
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS, VELOCITY
from jaxdd.time.gauge import Fields, Gauge
from jaxdd.time.step_control import OF_SPEED

_LIMIT = 0.04  # of the estimate, so that errors over 5% warn
_NOISE = 30.0  # times the solver's tolerance, a change that may be the solver's own
_NOTHING = 1e4  # times that noise, the least size against which an error is measured
_SPURIOUS = 0.1  # the Péclet number of the false flow that the paper's scheme may have at rest
# A growth rate times dt beyond which implicit steps damp a disturbance, and how purely a change must show it.
_DAMPED, _ALIGNED = 1.5, 0.8
_REMEDY = "Use a smaller dt, or give simulate a tolerance so that it chooses its steps."

_UNSTABLE = Fault(
    "The time steps are too long: they damp a disturbance that should grow by the factor exp({size:.2g}) in "
    f"each of them, so the run stays near an unstable state. {_REMEDY}",
    _DAMPED,
)
_SPLIT_REMEDY = f'{_REMEDY[:-1]}, or use scheme="bdf2".'
_SETTLING = 3  # steps in which the jump at the start may look like a zigzag
_RINGING = Fault(
    "The time steps are too long for the splitting: the scalars swing to and fro by {size:.2%} from step to "
    f"step, since the flow answers them a step late. {_SPLIT_REMEDY}",
    1e-3,
)
_LAGGED = Fault(
    "The time steps are too long for the splitting: a reaction makes a scalar grow so fast that it may be "
    f"off by about {{size:.0%}}. {_SPLIT_REMEDY}",
    _LIMIT,
)


class Measured(NamedTuple):
    """Of one step.

    Attributes:
        checksum, diffusivities: Of its model, or None if that cannot change.
        lag: See `Trial`. None unless the step is split.
    """

    problem: Problem
    gauge: Gauge
    dt: Array
    checksum: Array | None
    diffusivities: Float[Array, " scalar"] | None
    lag: Fields | None


class TimeError(Record):
    """What a run of uniform steps knows of its error. Sizes are root mean squares over the nodes.

    Attributes:
        first, second: The latest backward differences of the states.
        data, unforced: A checksum of the latest model, and how many steps in a row have had it.
        origin: The mean of each scalar or pressure at the start, and `extent` the largest size from there.
        latest, squares: The error now, and the sum of its squares over the steps.
        growth: The growth rate times dt that the latest step shows, and `damped` the worst of two in a row.
        ringing: The amplitude of a split step's zigzag, and `rung` likewise the worst.
        lagged: The sum of the steps' lags.
    """

    first: State
    second: State
    data: Float[Array, ""]
    unforced: Int[Array, ""]
    origin: Fields
    extent: Fields
    latest: Fields
    squares: Fields
    growth: Fields
    ringing: Fields
    rung: Fields
    lagged: Fields
    damped: Float[Array, ""]

    @staticmethod
    def start(size: int, origin: Fields) -> "TimeError":
        zeros: Any = [np.zeros(shape) for shape in (size, len(origin), ())]
        state, fields, number = zeros
        return TimeError(state, state, number, np.zeros((), np.int32), origin, *[fields] * 7, number)  # type: ignore[arg-type, call-arg]

    def after(
        self, step: Measured, before: State, state: State, count: Array, order: int, tolerance: float
    ) -> "TimeError":
        """With step number `count`."""
        gauge, data, scales = step.gauge, step.checksum, step.gauge.scales

        def size(vector: State) -> Fields:
            return xp.sqrt(gauge.products(vector, vector))

        first = state - before
        second = first - self.first
        third = second - self.second
        sizes = size(first), size(second), size(third)
        unforced = count if data is None else xp.where(data == self.data, self.unforced + 1, 1)
        latest = _under_constant_data(*sizes, unforced, order)
        if data is not None:
            latest = xp.maximum(latest, _under_changing_data(step, state, *sizes, count, order))

        noise = _NOISE * tolerance * gauge.sizes(state)
        least = xp.minimum(_NOTHING, 1 / (_NOISE * tolerance)) * noise
        if gauge.flow == VELOCITY:
            still = OF_SPEED if step.problem.tables.flow.conserves else _SPURIOUS
            least = least + np.eye(len(noise))[-1] * still * scales.speed
        extent = xp.maximum(xp.maximum(self.extent, least), self._distance(gauge, state))
        extent = cond(count == 1, lambda: xp.maximum(extent, self._distance(gauge, before)), lambda: extent)

        # The scheme's derivative of the change is the Jacobian times it: this is its Rayleigh quotient.
        slope = second + third / 2 if order > 1 else second
        along = gauge.products(slope, first)
        clear = (
            (sizes[0] > noise) & (along**2 > _ALIGNED * (size(slope) * sizes[0]) ** 2) & (unforced > order)
        )
        growth = clear * ratio(along, sizes[0] ** 2)
        ringing, lagged = self.ringing, self.lagged
        if step.lag is not None:
            # A zigzag of amplitude a has second differences of 4a, with alternating signs.
            zigzag = xp.sqrt(xp.maximum(-gauge.products(second, self.second), 0.0)) / 4
            ringing, lagged = (count > _SETTLING) * zigzag, lagged + step.lag
        return TimeError(
            first=first,
            second=second,
            data=self.data if data is None else data,
            unforced=unforced,
            origin=self.origin,
            extent=extent,
            latest=latest,
            squares=self.squares + latest**2,
            growth=growth,
            ringing=ringing,
            rung=xp.maximum(self.rung, xp.minimum(ringing, self.ringing)),
            lagged=lagged,
            damped=xp.maximum(self.damped, xp.minimum(growth, self.growth).max()),
        )

    def _distance(self, gauge: Gauge, state: State) -> Fields:
        levels = {SCALARS: self.origin[:-1, None]} | ({gauge.flow: self.origin[-1]} if gauge.flow else {})
        shifted = state - gauge.scales.basis.join(levels)
        return xp.sqrt(gauge.products(shifted, shifted))

    def faults(self, count: Array, observed: bool, names: tuple[str, ...]) -> dict[Fault, Array]:
        """Of the last state, and if all were `observed`, also of the whole run. `names` are the fields'."""
        error = (
            xp.maximum(self.latest, xp.sqrt(self.squares / xp.maximum(count, 1))) if observed else self.latest
        )
        shares = xp.minimum(ratio(error, self.extent), 1.0)
        return {_inaccurate(name): shares[row] for row, name in enumerate(names)} | {
            _UNSTABLE: self.damped,
            _RINGING: xp.minimum(ratio(self.rung, self.extent)[:-1].max(), 1.0),
            _LAGGED: xp.minimum(ratio(self.lagged, self.extent).max(), 1.0),
        }


def _inaccurate(name: str) -> Fault:
    return Fault(
        f"The time steps are too long: the {verbatim(name)} may be off by about {{size:.0%}}. {_REMEDY}",
        _LIMIT,
    )


def _under_constant_data(first: Fields, second: Fields, third: Fields, count: Array, order: int) -> Fields:
    """The first step jumps as walls take their values, so a lower difference caps those that include it."""
    euler = xp.where(count == 2, xp.minimum(first, second), second) * (count - 1) / 2
    if order == 1:
        return euler
    # It also bears the error of its first step, which is Euler's.
    return xp.where(count <= 3, euler, xp.minimum(euler, (count - 1.5) / 3 * third + 0.75 * second))


def _under_changing_data(
    step: Measured, state: State, first: Fields, second: Fields, third: Fields, count: Array, order: int
) -> Fields:
    """A signal travels with the flow until it leaves the domain, or until diffusion has evened it out."""
    scales, dt = step.gauge.scales, step.dt
    second_order = (order > 1) & (count > 2)  # before that, Euler's first step decides
    lower, local, reached = choose(second_order, (second / 3, third / 3, 2), (first / 2, second / 2, 1))
    typical, frequency = scales.typical, ratio(local, lower) / dt
    speed = scales.rms_peclet(state) * scales.speed
    capacities = xp.append(typical.capacities, typical.inertia[0])
    diffusivities = xp.append(step.diffusivities, typical.viscosity)
    losses = speed**3 / scales.length + diffusivities * (capacities * frequency) ** 2
    carried = np.append(step.problem.tables.names.carried, True) * ratio(capacities * speed**2, losses) / dt
    # A flow without inertia or storage follows the data at once, and has no error of its own.
    inertia = typical.inertia[0] * scales.rate * scales.length / scales.resistance
    stored = typical.storage * scales.rate * scales.length * scales.resistance
    own = xp.append(xp.ones(len(local) - 1), inertia + stored / (1 + stored))
    return own * xp.minimum(xp.maximum(count - reached, 0) * local, lower + carried * local)
