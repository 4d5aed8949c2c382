"""The arguments of `read_observations`, checked, and written out as a call."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdd.inverse.observations import QUANTITIES, RANKS
from jaxdd.io.readings import zones
from jaxdd.io.readings.cells import Remedy, number
from jaxdd.io.readings.layout import Choices, choices_of
from jaxdd.io.readings.sheets import as_text


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """`missing` and `start` are as text, as a cell would have them."""

    columns: Mapping[Any, Any] | None
    missing: list[str]
    start: str | None
    dayfirst: bool | None
    yearfirst: bool | None
    zone: str | None
    experiment: str | None
    noise: float | Mapping[str, float] | None
    encoding: str | None
    decimal: str | None

    @staticmethod
    def of(*, missing: Any, **given: Any) -> "Options":
        markers = [missing] if isinstance(missing, str) or not np.iterable(missing) else missing
        for name, text in {"start": as_text, "zone": str, "experiment": str}.items():
            given[name] = None if given[name] is None else text(given[name])  # type: ignore[operator]
        return Options(missing=[as_text(marker) for marker in markers if marker is not None], **given)

    def __post_init__(self) -> None:
        known = {*QUANTITIES, *RANKS, *self.choices}
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        for name in ("dayfirst", "yearfirst"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if isinstance(self.noise, Mapping) and (strange := set(self.noise) - known):
            raise ValueError(
                f"noise has the keys {sorted(strange)}, which are no quantities, fields or probes."
            )
        if self.zone is not None:
            zones.named(self.zone)

    @property
    def choices(self) -> Choices:
        return choices_of(self.columns)

    @property
    def positions(self) -> list[int]:
        """The keys of `columns`, if all are positions."""
        keys = list(self.columns or ())
        return keys if all(isinstance(key, int) for key in keys) else []

    def changed(self, remedy: Remedy) -> "Options":
        """A remedy adds to `columns` and `missing`, and replaces any other argument."""
        changes = dict(remedy.changes)
        if "columns" in changes:
            position = int if self.positions else lambda key: key
            added = {position(key): choice for key, choice in changes["columns"].items()}
            changes["columns"] = {**(self.columns or {}), **added}
        changes["missing"] = list(dict.fromkeys([*self.missing, *changes.get("missing", ())]))
        return dataclasses.replace(self, **changes)

    def call(self, source: str) -> str:
        given = {name: _literal(value) for name, value in vars(self).items() if value is not None}
        if self.start is not None and (origin := number(self.start, ".")) is not None:
            given["start"] = int(origin) if origin.is_integer() else origin
        return f"read_observations({source}, {Remedy({k: v for k, v in given.items() if v != []}).arguments})"


def _literal(value: Any) -> Any:
    """In Python's own types, whose `repr` needs no import."""
    if isinstance(value, Mapping):
        return {_literal(key): _literal(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(_literal, value))
    return np.asarray(value).tolist()
