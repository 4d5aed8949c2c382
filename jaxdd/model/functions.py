"""Tracing the functions that users give, with errors that say which one is at fault."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd._jax.cusps import flat_at_zero
from jaxdd._jax.tracing import Traced, trace
from jaxdd._runtime.faults import AccuracyWarning, warn
from jaxdd.model.point import NORMAL, LackingError, Point, Reading, X
from jaxdd.model.scalars import ScalarNames

Shape = tuple[int, ...]

_RECORD = "a record with x, temperature, concentration and velocity, and with pressure, strain and gradient"


class Offer(NamedTuple):
    """What a place lets a function read, with the shapes, and why it lacks some of the rest."""

    names: ScalarNames
    shapes: Mapping[Reading, Shape]
    reasons: Mapping[Reading, str]

    @staticmethod
    def plain(names: ScalarNames, dim: int) -> "Offer":
        """The position, the velocity and the scalars."""
        shapes = {X: (dim,), Reading("velocity"): (dim,)} | {Reading(name): () for name in names}
        return Offer(names, shapes, {NORMAL: "only a wall has a normal"})

    def adding(self, shapes: Mapping[Reading, Shape]) -> "Offer":
        return self._replace(shapes={**self.shapes, **shapes})

    def refusal(self, name: str, reading: Reading) -> ValueError:
        known = list(dict.fromkeys(each.name for each in self.shapes))
        if reading in self.reasons:
            cause = f", but {self.reasons[reading]}."
        elif reading.name in (*known, "pressure", "strain"):
            cause = f", but here there are only {', '.join(map(str, self.shapes))}."
        else:
            cause = (
                f". There is no scalar named {reading.name!r}, only {list(self.names)}. "
                "Model(scalars=...) adds others."
            )
        return ValueError(f"The function given for {name} reads {reading}{cause}")


def trace_law(name: str, function: Any, offer: Offer) -> tuple[Traced, tuple[Reading | None, ...]]:
    """`function(at)` as a program, and the reading that each of its arguments takes, or None if it takes any.

    A jitted function seems to use all that it gets. So it gets a costly reading only once it has asked.
    """
    given = {each for each in offer.shapes if each in (X, Reading("velocity")) or _is_scalar(each, offer)}
    while True:
        point = Point({each: np.full(offer.shapes[each], 0.5) for each in given}, offer.names)  # type: ignore[misc]
        try:
            traced = trace_function(name, function, point, _RECORD, of_solution=True)
        except LackingError as error:
            if (reading := error.args[0]) not in offer.shapes or reading in given:
                raise offer.refusal(name, reading) from None
            given.add(reading)
        else:
            uses = zip(sorted(given), traced.used, strict=True)
            return traced, tuple(reading if used else None for reading, used in uses)


def _is_scalar(reading: Reading, offer: Offer) -> bool:
    return reading.kind == "value" and reading.name in offer.names


def trace_function(
    name: str, function: Any, example: Any, described: str, *, of_solution: bool = False
) -> Traced:
    """For one argument like the `example`, which messages call `described`."""
    _require_indices_in_range(name, function, example, described)
    like = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, float), example)

    def as_array(argument: Any) -> Any:
        return jnp.asarray(function(argument), float)

    try:
        return trace(flat_at_zero(as_array) if of_solution else as_array, like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, AttributeError) as error:
        raise TypeError(
            f"The function given for {name} could not be traced. It gets {described}. "
            "Write it with jax.numpy, not numpy or math, and with jax.numpy.where in place of `if`. "
            f"The error was: {_first_line(error)}"
        ) from error
    except ValueError as error:  # as for shapes that do not fit
        raise ValueError(f"The function given for {name} failed: {_first_line(error)}") from error


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def _require_indices_in_range(name: str, function: Any, example: Any, described: str) -> None:
    """JAX would quietly take x[1] for x[2]. NumPy objects, so try the function on NumPy arrays."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(example))
    except IndexError as error:
        raise IndexError(f"The function for {name} gets {described}: {error}") from error
    except LackingError:
        raise
    except Exception:  # it need not work on NumPy arrays; tracing reports real faults
        return


def argument_name(function: Any) -> str | None:
    if isinstance(function, jax.tree_util.Partial) and not (function.args or function.keywords):
        function = function.func
    # A library's function, or a network, calls its argument x whatever it stands for.
    if not inspect.isfunction(function) or str(function.__module__).partition(".")[0] in ("jax", "jaxdd"):
        return None
    return next(iter(inspect.signature(function).parameters), None)


def warn_of_argument(name: str, argument: str, meaning: str, remedy: str) -> None:
    warn(
        f"The function for {name} calls its argument `{argument}`, but it is given {meaning}. "
        f"If something else was meant, use {remedy}; if not, rename the argument.",
        AccuracyWarning,
    )
