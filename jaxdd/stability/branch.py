"""Branches of steady states, with their stability, folds and bifurcations."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxdd._jax.arrays import program
from jaxdd._jax.host import memory_errors
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import Fault, flagged, gathered, verbatim
from jaxdd._runtime.processes import progress_bar
from jaxdd.model.model import Model
from jaxdd.problem.space import Space
from jaxdd.results.solution import Solution
from jaxdd.results.states import with_values
from jaxdd.results.values import Values
from jaxdd.solvers.failure import ConvergenceError, audited
from jaxdd.solvers.options import require_count
from jaxdd.solvers.steady import solve
from jaxdd.stability.arclength import Curve, Point
from jaxdd.stability.events import Event, Kind, Segment, spectrum_at

_CLOSED = 0.1  # a step that passes the first point within this share of its length closes a loop
_LEFT = "The branch was followed to the end of the interval."
_NO_WAY_ON = (
    "No step from there converged, however short. The model may jump or have a kink there, or the mesh "
    "be too coarse for the solution."
)
_values = program(Values.of)


class Station(NamedTuple):
    """A point of the bifurcation diagram: a step's state and stability, or a fold or a bifurcation."""

    parameter: float
    observed: PyTree
    solution: Solution
    stable: bool | None = None
    event: Event | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """The result of `follow`. All is in the order in which it was met.

    Attributes:
        parameters: The parameter at each point.
        observed: What `observe` returned, with the points along the first axis.
        stable: Whether each point is stable.
        solutions: The steady state at each point.
        folds: The parameters at which the branch turns back.
        bifurcations: Those at which another branch crosses it, or an oscillation sets in or ends.
        frequencies: The angular frequency at each bifurcation, which is zero at a steady one.
        complete: Whether the branch left the interval or closed. `message` tells why it ended.
        stations: The points and events together, for use within jaxdd.
    """

    parameters: Float[np.ndarray, " point"]
    observed: PyTree
    stable: Bool[np.ndarray, " point"]
    solutions: tuple[Solution, ...]
    folds: Float[np.ndarray, " fold"]
    bifurcations: Float[np.ndarray, " bifurcation"]
    frequencies: Float[np.ndarray, " bifurcation"]
    complete: bool
    message: str
    stations: tuple[Station, ...]
    _bifurcations: tuple[Event, ...]
    _continuation: "_Continuation"

    def switch(self, index: int = 0, *, side: int = 1) -> "Branch":
        """Follow the branch that crosses this one at `bifurcations[index]`, with the same settings.

        It leaves in two directions: `side` is 1 for one and −1 for the other.
        """
        count = len(self._bifurcations)
        if not -count <= index < count:
            raise IndexError(f"There is no bifurcation {index} among the {count} of this branch.")
        if side not in (1, -1):
            raise ValueError(f"side must be 1 or -1, not {side!r}.")
        event, continuation = self._bifurcations[index], self._continuation
        if event.crossing is None:
            raise ValueError(
                f"The bifurcation at {event.point.parameter:.6g} is oscillatory, so no steady states "
                "branch off there. Use simulate, from stability(...).perturbed(...) just beyond it."
            )
        if (first := continuation.curve.leave(event.point, side * event.crossing, continuation.step)) is None:
            raise ConvergenceError(
                f"No state was found on the crossing branch near {event.point.parameter:.6g}. "
                "Where several modes set in together, give follow a guess= of the pattern that you want."
            )
        with gathered():
            return continuation.trace([continuation.station(event.point, event=event)], *first)

    def plot(self, *others: "Branch", **options: Any) -> Any:
        """Draw the diagram, with other branches too, and return the figure. See `jaxdd.io.branch_plot`."""
        from jaxdd.io.branch_plot import plot

        return plot(self, *others, **options)

    def __repr__(self) -> str:
        folds = ", ".join(f"{fold:.7g}" for fold in self.folds)
        bifurcations = ", ".join(
            f"{parameter:.7g}" + f" (frequency {frequency:.5g})" * bool(frequency)
            for parameter, frequency in zip(self.bifurcations, self.frequencies, strict=True)
        )
        return (
            f"Branch({len(self.parameters)} points from {self.parameters[0]:.7g} to "
            f"{self.parameters[-1]:.7g}, {self.stable.sum()} stable, folds=[{folds}], "
            f"bifurcations=[{bifurcations}]" + f", message={self.message!r}" * (not self.complete) + ")"
        )


def follow(
    space: Space,
    model_of: Callable[[float], Model],
    start: float,
    stop: float,
    *,
    guess: Solution | Mapping[str, Any] | None = None,
    observe: Callable[[Solution], PyTree] | None = None,
    step: float = 0.1,
    max_points: int = 300,
    progress: bool = True,
) -> Branch:
    """Follow a branch of steady states in one parameter, by pseudo-arclength continuation.

    It passes round folds, and ends where the parameter leaves the interval. Ctrl-C ends it early.

    Args:
        space: The mesh and the order.
        model_of: The model for a value of the parameter. It is called only within the interval.
        start: Where the branch begins.
        stop: The other end of the interval, on either side of `start`.
        guess: For the first state, as in `solve`.
        observe: A function of each solution. By default, the L² norms of the velocity and the scalars.
        step: The longest step, as a relative change of the fields and the parameter together.
        max_points: The most points. A branch that ends early warns, and its `message` tells why.
        progress: Show the progress on standard error.

    Raises:
        ConvergenceError: There is no first state.
    """
    if isinstance(model_of, Model) or not callable(model_of):
        raise TypeError(
            f"model_of must be a function from the parameter to a Model, not {type(model_of).__name__}. "
            "For instance: lambda rayleigh: jaxdd.Model.from_numbers(rayleigh=rayleigh, ...)."
        )
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of a solution, not {type(observe).__name__}.")
    start, stop, step = _number("start", start), _number("stop", stop), _number("step", step)
    if start == stop:
        raise ValueError(f"start and stop are both {start}. Give an interval, or use solve and stability.")
    if not 0 < step <= 1:
        raise ValueError(f"step is a relative change and must lie between 0 and 1, not {step}.")
    curve, max_points = Curve(space, model_of, start, stop), require_count("max_points", max_points, 2)
    curve.at(start)  # refuses what is traced
    with gathered():
        state = solve(space, model_of(start), guess=guess).values.state
        continuation = _Continuation(curve, observe or _norms, step, max_points, bool(progress))
        return continuation.trace([], curve.first(state, start), step)


def _number(name: str, value: Any) -> float:
    if is_traced(value):
        raise TypeError(f"follow cannot run under jit, grad or vmap, and {name} is traced.")
    if np.shape(value) or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return float(value)


def _norms(solution: Solution) -> dict[str, Any]:
    return {name: solution.field(name).norm() for name in ("velocity", *solution.space.names)}


class _EndedError(Exception):
    """Why a branch cannot be followed further."""


class _Continuation(NamedTuple):
    curve: Curve
    observe: Callable[[Solution], PyTree]
    step: float
    max_points: int
    progress: bool

    @memory_errors()
    def trace(self, origin: list[Station], first: Point, length: float) -> Branch:
        stations, complete = list[Station](), False
        try:
            with progress_bar(desc="follow", unit=" points", hidden=not self.progress) as bar:
                for step in self.stations(first, length):
                    stations += step
                    end, met = step[-1], sum(each.event is not None for each in stations)
                    bar.set_postfix(
                        at=f"{end.parameter:.6g}", stable=str(end.stable), events=met, refresh=False
                    )
                    bar.update()
            closed = stations[-1].parameter not in (self.curve.low, self.curve.high)
            complete, message = True, "The branch is a closed loop." if closed else _LEFT
        except (KeyboardInterrupt, ConvergenceError, _EndedError) as error:
            if not stations:
                raise
            cause = "Ctrl-C was pressed." if isinstance(error, KeyboardInterrupt) else error
            message = f"The branch ends early, at {stations[-1].parameter:.7g}. {cause}"
            if not isinstance(error, KeyboardInterrupt):
                flagged(None, {Fault(verbatim(message), 0.5): 1.0})
        return self.branch(origin, stations, complete, message)

    def stations(self, first: Point, length: float) -> Iterator[list[Station]]:
        """For each step, the events on the way and then its end."""
        point, spectrum = first, spectrum_at(self.curve, first, 0)
        yield [flagged(self.station(point, stable=not spectrum.growing), spectrum.faults)]
        for count in range(1, self.max_points):
            if self.curve.has_left(point):
                return
            if (advanced := self.curve.step(point, length, self.step)) is None:
                raise _EndedError(self.curve.obstacle.advice if self.curve.obstacle else _NO_WAY_ON)
            last, before, (point, length) = point, spectrum, advanced
            if closes := count > 2 and _passes(last, point, first):
                point = first
            spectrum = spectrum_at(self.curve, point, before.growing)
            events = Segment(self.curve, (last, point), (before, spectrum)).events()
            end = flagged(self.station(point, stable=not spectrum.growing), spectrum.faults)
            yield [*(self.station(event.point, event=event) for event in events), end]
            if closes:
                return
        if not self.curve.has_left(point):
            raise _EndedError(
                f"It has not left the interval in {self.max_points} points. Raise max_points or step, or "
                "narrow the interval if the solution grows without bound."
            )

    def station(self, point: Point, **verdict: Any) -> Station:
        space = self.curve.space
        values, audit = _values(self.curve.at(point.parameter).problem, point.state)
        solution = with_values(space, values)
        if "event" not in verdict:  # whose state may be interpolated
            solution = audited(solution, audit, space.tables, solution.converged, throw=True, on_host=True)
        return Station(point.parameter, jax.tree.map(np.asarray, self.observe(solution)), solution, **verdict)

    def branch(self, origin: list[Station], stations: list[Station], complete: bool, message: str) -> Branch:
        points = [station for station in stations if station.event is None]
        events = [station.event for station in stations if station.event is not None]
        bifurcations = tuple(event for event in events if event.kind is not Kind.FOLD)
        return Branch(
            parameters=np.array([point.parameter for point in points]),
            observed=jax.tree.map(lambda *parts: np.stack(parts), *(point.observed for point in points)),
            stable=np.array([point.stable for point in points]),
            solutions=tuple(point.solution for point in points),
            folds=np.array([event.point.parameter for event in events if event.kind is Kind.FOLD]),
            bifurcations=np.array([event.point.parameter for event in bifurcations]),
            frequencies=np.array([event.frequency for event in bifurcations]),
            complete=complete,
            message=message,
            stations=(*origin, *stations),
            _bifurcations=bifurcations,
            _continuation=self,
        )


def _passes(start: Point, end: Point, point: Point) -> bool:
    """Whether the step from `start` to `end` goes through `point`, the same way."""
    chord = start._replace(tangent=end.place - start.place)
    length, offset = chord.length(chord.tangent), point.place - start.place
    along = chord.along(offset)
    aside = chord.length(offset - along * chord.unit(chord.tangent))
    return 0 < along <= length and aside < _CLOSED * length and chord.along(point.tangent) > 0
