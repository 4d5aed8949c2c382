"""Which column of a table plays which role."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdd.inverse.observations import FLUXES, QUANTITIES
from jaxdd.io.readings import names, timestamps
from jaxdd.io.readings.cells import Duration, LineError, Notes, Remedy, Row, is_missing, is_number
from jaxdd.io.readings.zones import DAY

_NUMBERS = ("number", "duration")


class Probe(NamedTuple):
    """A column of readings from one point, or from one wall."""

    name: str
    quantity: str
    point: tuple[float, ...]
    boundary: str


Choices = dict[str, str | Probe | None]


def choices_of(columns: Mapping[Any, Any] | None) -> Choices:
    """The argument `columns`, checked."""
    if not isinstance(columns, Mapping | None):
        raise TypeError(
            "columns must be a dict, such as {'Date': 'time', 'T1': ('temperature', (0.5, 0.2))}."
        )
    return {str(name).strip(): _choice(str(name).strip(), given) for name, given in (columns or {}).items()}


def _choice(name: str, given: Any) -> str | Probe | None:
    if given is None or (isinstance(given, str) and given in names.ROLES):
        return given
    if not isinstance(given, tuple | list) or len(given) != 2 or str(given[0]) not in QUANTITIES:
        raise ValueError(
            f"columns[{name!r}] is {given!r}. Give a role such as 'time', 'x', 'flag', 'temperature' or "
            "'velocity_x'; a probe such as ('temperature', (0.5, 0.2)) or ('heat_flux', 'left'); or None."
        )
    quantity, place = given
    if quantity in FLUXES:
        if not isinstance(place, str) or not place:
            raise ValueError(f"columns[{name!r}] is a flux, and needs the name of its wall, not {place!r}.")
        return Probe(name, quantity, (np.nan,) * 3, place)
    point = np.asarray(place)
    if point.dtype.kind not in "fiu" or point.shape not in ((2,), (3,)) or not np.isfinite(point).all():
        raise ValueError(f"columns[{name!r}] needs a point of two or three finite numbers, not {place!r}.")
    return Probe(name, quantity, (*point.tolist(), np.nan)[:3], "")


def has_own_names(cells: list[str]) -> bool:
    """Whether the manual's own names make a whole header. Of its other names, only times then count."""
    roles = set(map(names.own_role, cells))
    if not (measured := roles & set(names.MEASURED)):
        return False
    needs_points = not measured <= set(FLUXES) and len(set(map(names.role, cells)) & set(names.AXES)) > 1
    return roles >= {"x", "y"} or ("boundary" in roles and not needs_points)


@dataclasses.dataclass
class Layout:
    """The index of the column for each role. `times` are the parts of a timestamp, in their order.

    The numbers of an `added` column belong to the timestamp too. It has their unit and limit, in seconds.
    """

    roles: dict[str, int]
    probes: dict[int, Probe]
    times: list[int]
    added: dict[int, tuple[float, float]]
    flags: list[int]

    @property
    def used(self) -> list[int]:
        return sorted({*self.roles.values(), *self.probes, *self.times, *self.added, *self.flags})

    @property
    def measured(self) -> list[int]:
        return [*self.probes, *(index for role, index in self.roles.items() if role in names.MEASURED)]

    @staticmethod
    def of(header: Row, sample: list[Row], choices: Choices, notes: Notes) -> "Layout":
        chosen = {_index(name, header): choice for name, choice in choices.items()}
        if len(chosen) < len(choices):
            raise LineError(header.line, "two keys of columns mean the same column. Keep one.")
        probes = {index: choice for index, choice in chosen.items() if isinstance(choice, Probe)}
        given = {index: choice for index, choice in chosen.items() if isinstance(choice, str)}
        selective = bool(probes) or not set(given.values()).isdisjoint(names.MEASURED)
        role_of = names.own_role if not choices and has_own_names(header.cells) else names.role
        found = {index: role_of(cell) for index, cell in enumerate(header.cells) if index not in chosen}

        overruled = set(given.values()) - {"flag"}
        if selective:
            overruled |= {*names.MEASURED, *(() if "value" in given.values() else ["quantity"])}
            if set(given.values()).isdisjoint(names.MEASURED):
                overruled |= {*names.AXES, "boundary"}
        assigned = {index: role for index, role in found.items() if role and role not in overruled} | given
        roles: dict[str, int] = {}
        for index, role in sorted(assigned.items()):
            if role not in ("time", "date", "zone", "flag") and roles.setdefault(role, index) != index:
                raise LineError(
                    header.line,
                    f"two columns give the {role}. "
                    f"Keep one, as with columns={{{header.cells[index]!r}: None}}.",
                    [Remedy({"columns": {header.cells[index]: None}})],
                )
        free = [index for index, role in found.items() if role in (None, "time")]
        units = {
            i: names.fraction(cell)
            for i, cell in enumerate(header.cells)
            if i in free or given.get(i) == "time"
        }
        fractions = {i: unit for i, unit in units.items() if unit and _are_below(1 / unit, i, sample)}
        told = [index for index, role in given.items() if role in ("time", "date")]
        times = _time_columns(header, sample, [i for i in told if i not in fractions] or told, free, notes)
        added = {i: (1.0, float(DAY)) for i in times[1:] if _kind(i, header, sample) == "duration"}
        if times and _kind(times[-1], header, sample) in ("clock", "stamp"):
            added = {index: (unit, 1 - unit / 2) for index, unit in fractions.items()}
        times = [index for index in times if index not in added]
        zones = [i for i, cell in enumerate(header.cells) if i in free and names.role(cell) == "zone"]
        zones += [index for index, role in assigned.items() if role == "zone"]
        times += zones[:1] if times and _kind(times[0], header, sample) not in _NUMBERS else []

        for index in (index for index in free if index not in (*times, *added)):
            cell = header.cells[index]
            if names.key(cell) == "t" and not names.role(cell) and not (selective and times):
                raise LineError(
                    header.line,
                    f"{cell!r} may be the time or the temperature. Write the word, or pass "
                    f"columns={{{cell!r}: 'time'}} or columns={{{cell!r}: 'temperature'}}.",
                    [Remedy({"columns": {cell: role}}) for role in ("time", "temperature")],
                )
            if not selective and not names.is_label(cell):
                notes.add(
                    header.line, f"the column {cell!r} is ignored. Give it a role in columns=, or None."
                )
        if ("quantity" in roles) != ("value" in roles):
            raise LineError(header.line, "the columns quantity and value go together, and one is missing.")
        return Layout(roles, probes, times, added, [i for i, role in assigned.items() if role == "flag"])


def _index(name: str, header: Row) -> int:
    index, *others = names.matches(name, header.cells)
    if others:
        meant = [header.cells[each] for each in (index, *others)]
        raise LineError(header.line, f"{name!r} in columns may be any of {meant}. Write its whole name.")
    return index


def _cells(index: int, sample: list[Row]) -> list[str]:
    return [row.cells[index] for row in sample if index < len(row.cells) and not is_missing(row.cells[index])]


def _are_below(limit: float, index: int, sample: list[Row]) -> bool:
    numbers = [int(cell) for cell in _cells(index, sample) if cell.isdecimal()]
    return bool(numbers) and max(numbers) < limit


def _kind(index: int, header: Row, sample: list[Row]) -> str | None:
    """What most of a column's first cells are: a kind of timestamp or of number, or None for words."""
    cells = _cells(index, sample)
    if any(isinstance(cell, Duration) for cell in cells):
        return "duration"
    kinds = [timestamps.kind(cell) or ("number" if is_number(cell) else None) for cell in cells]
    if kinds and kinds[-1] == "number" and is_compact(header.cells[index], cells[-1]):
        return "date" if len(cells[-1]) == len("yyyymmdd") else "stamp"
    if kinds.count(None) > max(len(kinds) / 2, 2):
        return None
    return next((kind for kind in ("stamp", "date", "clock", "number") if kind in kinds), None)


def is_compact(name: str, cell: str) -> bool:
    """Whether bare digits are a timestamp such as 202403011430."""
    dated = re.search("date|stamp", name, re.IGNORECASE)
    return bool(dated and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", cell))


def _time_columns(
    header: Row, sample: list[Row], told: list[int], free: list[int], notes: Notes
) -> list[int]:
    """One column with the time, or one with the date and one with the time of day."""
    cells = header.cells
    free = [index for index in free if not cells[index] or not names.is_label(cells[index])]
    kinds = {index: _kind(index, header, sample) for index in (*told, *free)}
    own = [index for index in free if names.own_role(cells[index]) == "time"]
    named = [index for index in free if names.is_time(cells[index])]
    stamped = [index for index in free if kinds[index] in ("stamp", "date", "clock")]
    hinted = [index for index in free if names.mentions_time(cells[index]) and kinds[index] in _NUMBERS]
    whole = [index for index in named if kinds[index] == "stamp"]
    times = told or own or whole or named or stamped or hinted

    def is_clock(index: int) -> bool:
        """Words under the name of a time are a clock too, so that they are refused and not dropped."""
        timely = (
            index in (*told, *named) and "elapsed" not in names.key(cells[index]) and _cells(index, sample)
        )
        return kinds[index] == "clock" or bool(timely and kinds[index] in ("duration", None))

    def is_pair(pair: list[int]) -> bool:
        return len(pair) == 2 and any(kinds[a] == "date" and is_clock(b) for a, b in (pair, pair[::-1]))

    if len(times) == 1:
        halves = [index for index in free if is_pair([index, *times])]
        times = times + ([index for index in halves if index in named] or halves)
    if len(times) > 1 and not is_pair(times):
        raise LineError(
            header.line,
            f"any of the columns {[cells[index] for index in times]} may give the time. Choose one.",
            [Remedy({"columns": {cells[i]: None for i in told} | {cells[index]: "time"}}) for index in times],
        )
    name = cells[times[0]] if times else ""
    if times and not (told or own or named or stamped):
        notes.add(
            header.line, f"{name!r} is taken for the time. If it is not, pass columns={{{name!r}: None}}."
        )
    if len(times) == 1 and kinds[times[0]] in _NUMBERS:
        for index in (i for i in named if kinds[i] == "date"):
            cause = f"the numbers in {name!r} are the times, without the dates. If that is meant, pass "
            notes.add(header.line, cause + f"columns={{{cells[index]!r}: None}}.")
    return sorted(times, key=lambda index: kinds[index] != "date")
