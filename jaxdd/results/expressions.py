"""Tracing the function of a derived field: what it may read, and what it may return."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.model.coefficients import Law
from jaxdd.model.functions import Offer, trace_law
from jaxdd.model.point import NORMAL, Point, Reading
from jaxdd.problem.offers import offer
from jaxdd.problem.space import Tables
from jaxdd.results.extended import Expression
from jaxdd.results.outputs import POTENTIALS

_UNNAMED = "field"


class _NoNumbers(Exception):
    """The function has returned what its argument describes."""


def traced(function: Any, name: str | None, tables: Tables) -> tuple[str, Expression]:
    """The field's name, which is by default the function's, and the function as a program."""
    function = function.function if isinstance(function, Law) else function
    if not callable(function):
        raise TypeError(
            "field takes the name of a field, or a function such as lambda at: at.temperature**2, "
            f"not {function!r}."
        )
    if name is None:
        own = getattr(getattr(function, "func", function), "__name__", "")
        name = own if own.isidentifier() else _UNNAMED
    if not isinstance(name, str) or not name.strip():
        raise TypeError(f"The name of a field must be text, not {name!r}.")
    place = "solution.field" if name == _UNNAMED else f"the field {name!r}"

    def numbers(at: Point) -> Any:
        return _as_array(function(at))

    try:
        return name, Expression(*trace_law(place, numbers, _offer(tables)))
    except _NoNumbers as error:
        raise ValueError(
            f"The function given for {place} returns {error}. It gets one point, and must return one real "
            "number, vector or matrix. Make a field for each further result."
        ) from None


def _as_array(result: Any) -> Any:
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        if isinstance(result, tuple | list):
            shapes = [np.shape(leaf) for leaf in jax.tree.leaves(result)]
            raise _NoNumbers(f"a {type(result).__name__} with entries of the shapes {shapes}") from None
        raise _NoNumbers("None" if result is None else f"a {type(result).__name__}") from None
    if jnp.iscomplexobj(array):
        raise _NoNumbers("complex numbers")
    if array.ndim > 2 or not array.size:
        raise _NoNumbers(f"an array of shape {array.shape}")
    return array


def _offer(tables: Tables) -> Offer:
    """All that a law may read, and what is known only once the equations are solved."""
    found, dim, flow = offer(tables, tables.names), tables.dim, tables.flow
    shapes: dict[Reading, tuple[int, ...]] = {NORMAL: (dim,)}
    reasons: dict[Reading, str] = {}

    def add(readings: dict[Reading, tuple[int, ...]], refusal: str | None) -> None:
        shapes.update({} if refusal else readings)
        reasons.update(dict.fromkeys(readings, refusal) if refusal else {})

    add({Reading("stress"): (tables.measure.directions(dim),) * 2}, found.reasons.get(Reading("strain")))
    has_slope = tables.order > 0 or flow.lumped or (flow.conserves and tables.measure.degree > 0)
    add(
        {Reading(name, "gradient"): (dim,) for name in ("pressure", "head")},
        None if has_slope else "at order 0 the pressure has no slope of its own within a cell. Use order=1",
    )
    add(
        {Reading(name): () for name in POTENTIALS}
        | {Reading(name, "gradient"): (dim,) for name in POTENTIALS},
        None if dim == 2 else "only a 2D solution has one",
    )
    return found.adding(shapes)._replace(reasons={**found.reasons, **reasons})
