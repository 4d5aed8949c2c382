"""The global error of uniform time steps, estimated from the differences of their states.

Under constant data, each linear mode is off by its latest local truncation error times the number of steps.
Under changing data, errors add up only while the signal keeps its phase, or while the flow carries it along.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import choose, xp
from jaxdd._jax.records import Record
from jaxdd._runtime.faults import Fault, verbatim
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import ratio
from jaxdd.model.scalars import ScalarNames
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS, VELOCITY
from jaxdd.time.step_control import OF_SPEED, mean_products

Fields = Float[Array, " scalar+1"]  # for each scalar, and for the velocity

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


class TimeError(Record):
    """What a run of uniform steps knows of its error. Sizes are root mean squares over the nodes.

    Attributes:
        first, second: The latest backward differences of the states.
        data, unforced: A checksum of the latest model, and how many steps in a row have had it.
        origin: The mean of each scalar at the start, and `extent` each field's largest size from there.
        latest, squares: The error now, and the sum of its squares over the steps.
        growth: The growth rate times dt that the latest step shows, and `damped` the worst of two in a row.
    """

    first: State
    second: State
    data: Float[Array, ""]
    unforced: Int[Array, ""]
    origin: Float[Array, " scalar"]
    extent: Fields
    latest: Fields
    squares: Fields
    growth: Fields
    damped: Float[Array, ""]

    @staticmethod
    def start(size: int, origin: Float[Array, " scalar"]) -> "TimeError":
        zeros: Any = [np.zeros(shape) for shape in (size, len(origin) + 1, ())]
        state, fields, number = zeros
        return TimeError(state, state, number, np.zeros((), np.int32), origin, *[fields] * 4, number)  # type: ignore[arg-type, call-arg]

    def after(
        self,
        problem: Problem,
        before: State,
        state: State,
        count: Array,
        data: Any,
        order: int,
        tolerance: float,
    ) -> "TimeError":
        """With step number `count`. `data` is its model's checksum, or None if that cannot change."""
        basis, scales = problem.basis, problem.scales()

        def size(vector: State) -> Fields:
            return xp.sqrt(mean_products(basis, vector, vector))

        first = state - before
        second = first - self.first
        third = second - self.second
        sizes = size(first), size(second), size(third)
        unforced = count if data is None else xp.where(data == self.data, self.unforced + 1, 1)
        latest = _under_constant_data(*sizes, unforced, order)
        if data is not None:
            latest = xp.maximum(latest, _under_changing_data(problem, state, *sizes, count, order))

        own, still = scales.sizes(state), OF_SPEED if problem.tables.flow.conserves else _SPURIOUS
        noise = _NOISE * tolerance * xp.append(own[SCALARS], own[VELOCITY])
        least = (
            xp.minimum(_NOTHING, 1 / (_NOISE * tolerance)) * noise
            + np.eye(len(noise))[-1] * still * scales.speed
        )
        origin = basis.join({SCALARS: self.origin[:, None]})
        extent = xp.maximum(
            xp.maximum(self.extent, least), xp.maximum(size(before - origin), size(state - origin))
        )

        # The scheme's derivative of the change is the Jacobian times it: this is its Rayleigh quotient.
        slope = second + third / 2 if order > 1 else second
        along = mean_products(basis, slope, first)
        clear = (
            (sizes[0] > noise) & (along**2 > _ALIGNED * (size(slope) * sizes[0]) ** 2) & (unforced > order)
        )
        growth = clear * ratio(along, sizes[0] ** 2)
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
            damped=xp.maximum(self.damped, xp.minimum(growth, self.growth).max()),
        )

    def faults(self, count: Array, observed: bool, names: ScalarNames) -> dict[Fault, Array]:
        """Of the last state, and if all were `observed`, also of the whole run."""
        error = (
            xp.maximum(self.latest, xp.sqrt(self.squares / xp.maximum(count, 1))) if observed else self.latest
        )
        shares = xp.minimum(ratio(error, self.extent), 1.0)
        return {_inaccurate(name): shares[row] for row, name in enumerate((*names, VELOCITY))} | {
            _UNSTABLE: self.damped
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
    problem: Problem, state: State, first: Fields, second: Fields, third: Fields, count: Array, order: int
) -> Fields:
    """A signal travels with the flow until it leaves the domain, or until diffusion has evened it out."""
    scales, dt = problem.scales(), 1 / problem.coefficients.inverse_dt[0, 0]
    second_order = (order > 1) & (count > 2)  # before that, Euler's first step decides
    lower, local, reached = choose(second_order, (second / 3, third / 3, 2), (first / 2, second / 2, 1))
    typical, frequency = scales.typical, ratio(local, lower) / dt
    speed = scales.rms_peclet(state) * scales.speed
    capacities = xp.append(typical.capacities, typical.inertia[0])
    diffusivities = xp.append(problem.diffusivities(state).mean(1), typical.viscosity)
    losses = speed**3 / scales.length + diffusivities * (capacities * frequency) ** 2
    carried = np.append(problem.tables.names.carried, True) * ratio(capacities * speed**2, losses) / dt
    # A velocity without inertia follows the data at once, and has no error of its own.
    inertia = typical.inertia[0] * scales.rate * scales.length
    own = xp.append(xp.ones(len(local) - 1), inertia / scales.resistance)
    return own * xp.minimum(xp.maximum(count - reached, 0) * local, lower + carried * local)
