"""The one call that fits unknowns to experiments."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from jaxtyping import PyTree

from jaxdd._runtime.faults import flagged, warn
from jaxdd._runtime.processes import progress_bar
from jaxdd.inverse import descent, marquardt, sizes
from jaxdd.inverse.experiment import Experiment
from jaxdd.inverse.fit import Fit, Step
from jaxdd.inverse.marquardt import LevenbergMarquardt
from jaxdd.inverse.objective import Objective, Point
from jaxdd.inverse.unknowns import Parameters, Unknown
from jaxdd.solvers.options import require_count

_CONVERGED = "The search converged."
_STUCK = (
    "The search is stuck short of a minimum. The model may end here, or have a kink or several steady "
    "states, or the optimiser's steps may be too short. Try bounds, another start or another optimiser."
)
_RESUME = "This is the best point so far; pass start=fit.values to go on."


def identify(
    unknowns: Mapping[str, Unknown],
    experiments: Experiment | Sequence[Experiment],
    *,
    optimizer: Any = LevenbergMarquardt(),  # noqa: B008
    start: Mapping[str, PyTree] | None = None,
    max_steps: int = 100,
    tolerance: float = 0.01,
    progress: bool = True,
    callback: Callable[[Step], Any] | None = None,
) -> Fit:
    """Minimise ½ Σ ((prediction − reading) / noise)² plus the priors' penalties.

    Each steady solve starts from the last accepted one, and a step whose solve fails is shortened. After
    Ctrl-C, or any other end without convergence, it warns and returns the best point so far. There is at
    most one `AccuracyWarning` of the solves, which is about the point returned.

    Args:
        unknowns: By name. Each experiment's model gets a dict of their values.
        experiments: One, or several that share the unknowns.
        optimizer: `LevenbergMarquardt()`, or one from Optax, such as `optax.lbfgs()` or `optax.adam(0.05)`.
        start: Values, such as `fit.values`, that replace the starts of some unknowns.
        max_steps: The most steps of the optimiser. With zero, the errors are those at the start.
        tolerance: The distance from the minimum, in standard errors, at which to stop.
        progress: Show the steps and the misfit on standard error.
        callback: Called with each new entry of the history. It ends the search by returning True.

    Raises:
        ValueError: The model is invalid at the start.
        ConvergenceError: An experiment cannot be solved at the start.
    """
    parameters, max_steps = Parameters(unknowns, start), require_count("max_steps", max_steps, 0)
    if not 0 < tolerance < float("inf"):
        raise ValueError(f"tolerance is a positive number of standard errors, not {tolerance}.")
    gauss_newton = isinstance(optimizer, LevenbergMarquardt)
    if not gauss_newton and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be LevenbergMarquardt() or such as optax.lbfgs(), not {optimizer!r}."
        )
    objective = Objective(experiments, parameters)
    driver: Any = marquardt if gauss_newton else descent
    history: list[Step] = []

    def record(point: Point) -> Step:
        return Step(point.objective, point.misfit, parameters.unflatten(point.values.copy()))

    def search(bar: Any) -> tuple[Point | None, str]:
        first = _first_point(objective, gauss_newton)
        for point, converged in driver.iterate(objective, first, optimizer, tolerance):
            history.append(record(point))
            postfix = f"misfit {point.misfit:.4g}, failed solves {objective.failures}"
            bar.set_postfix_str(postfix, refresh=False)
            bar.update(len(history) - 1 - bar.n)
            stop = callback(history[-1]) if callback else False
            if converged:
                return point, _CONVERGED
            if stop:
                return None, f"The callback ended the search. {_RESUME}"
            if len(history) > max_steps:
                return None, f"The search did not converge within max_steps={max_steps}. {_RESUME}"
        cause = f" At the last failed trial, {objective.last_failure}" if objective.failures else ""
        return None, _STUCK + cause

    layout = "{desc}: step {n} [{elapsed}{postfix}]"
    with progress_bar(desc="identify", bar_format=layout, hidden=not progress) as bar:
        try:
            with _deferred_interrupt(objective):
                minimum, message = search(bar)
        except KeyboardInterrupt:
            if objective.best is None:
                raise
            minimum, message = None, f"The search was interrupted. {_RESUME}"
    final = minimum or objective.best
    assert final is not None
    if all(final.objective < step.objective for step in history):
        history.append(record(final))
    if minimum is None:
        warn(message)
    return flagged(Fit(objective, final, history, minimum is not None, message), final.faults)


def _first_point(objective: Objective, gauss_newton: bool) -> Point:
    parameters = objective.parameters
    first = objective.first("jacobian" if gauss_newton else descent.derivative_for(parameters))
    sizes.measure(objective, first)
    # The rate that a user gives to Optax refers to the declared scales, so those stay.
    if gauss_newton:
        parameters.scale = parameters.change
    objective.best = dataclasses.replace(first, free=parameters.free(parameters.start))
    return objective.best


@contextlib.contextmanager
def _deferred_interrupt(objective: Objective) -> Iterator[None]:
    """Let the running solve finish after a first Ctrl-C: raised inside it, the interrupt would be garbled."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: Any) -> None:
        if objective.interrupted or objective.best is None:
            raise KeyboardInterrupt
        objective.interrupted = True

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        objective.interrupted = False
