"""Converting the solutions and fields in sweep folders of jaxdd 0.1, which stored other arrays."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxdd.results import released
from jaxdd.results.field import Field
from jaxdd.results.solution import Solution

_GRADIENT = ".values.hydrostatic_gradient"
# By the attribute that tells a solution or a field: the new names of its arrays.
_NAMES = {
    "._hydrostatic": {"._hydrostatic": _GRADIENT, "._state": ".values.state", "._inflow": ".values.inflow"},
    "._values.hydrostatic": {"._values.hydrostatic": _GRADIENT, "._values.ok": ".ok"},
}


def renamed(places: list[str]) -> list[str]:
    """The pytree paths of a result's arrays, with today's attribute names."""
    names = {
        place.removesuffix(sign) + old: place.removesuffix(sign) + new
        for sign, changes in _NAMES.items()
        for place in places
        if place.endswith(sign)
        for old, new in changes.items()
    }
    return [names.get(place, place) for place in places]


def complete(stored: dict[str, np.ndarray], place: str, like: Solution | Field) -> None:
    """Add to `stored` what follows from the old arrays at `place`, if they are old and fit `like`'s space."""
    tables, states = like.space.unmoved.tables, stored.get(f"{place}.values.state")
    if place + _GRADIENT not in stored or states is None or states.shape[-1] != tables.size:
        return
    if like.space.flow != "pseudostress":  # it had no other scheme
        return
    gradients, inflows = stored.pop(place + _GRADIENT), stored.get(f"{place}.values.inflow")
    if inflows is None and like.values.inflow is not None:  # a field needs none
        inflows = np.full((*states.shape[:-1], *like.values.inflow.shape[-2:]), np.nan)

    def member(index: tuple[int, ...]) -> dict[str, Any]:
        inflow = None if inflows is None else inflows[index]
        values = released.values_from(tables, states[index], gradients[index], inflow)
        if isinstance(like, Solution):  # left out, so that the user is told
            values = dataclasses.replace(values, imbalance=None)  # type: ignore[arg-type]
        found: dict[str, Any] = {"values": values}
        if f"{place}.history.state" in stored:
            earlier, dt = (stored[f"{place}.history.{name}"][index] for name in ("state", "dt"))
            found["history"] = released.history_from(tables, states[index], earlier, dt)
        return found

    batch = states.shape[:-1]
    members = map(member, np.ndindex(batch))
    stacked = jax.tree.map(lambda *parts: np.reshape(parts, batch + np.shape(parts[0])), *members)
    for name, record in stacked.items():
        stored |= {f"{place}.{name}.{key}": array for key, array in vars(record).items() if array is not None}


def count_steps(stored: dict[str, Any], places: Iterable[str]) -> None:
    """Fill in `time_steps` for old runs. Their steps were uniform, so it equals `completed`."""
    for place in places:
        run = place.removesuffix(".time_steps")
        if run != place and (completed := stored.get(f"{run}.completed")) is not None:
            stored.setdefault(place, completed)
