"""Which columns of a table give the time, by their names and their first cells."""

import re
from typing import NamedTuple

import numpy as np

from jaxdd.io.readings import names, timestamps
from jaxdd.io.readings.cells import Duration, LineError, Notes, Remedy, Row, is_missing, is_number, number
from jaxdd.io.readings.zones import DAY

_STAMPS, _NUMBERS = ("stamp", "date", "clock"), ("number", "duration")


class TimeColumns(NamedTuple):
    """The columns that give the time.

    Attributes:
        parts: One column of numbers, or those whose text makes a timestamp: date, time, AM or PM, zone.
        added: Columns of numbers that add to the timestamp, such as "ms" → their unit and limit in seconds.
    """

    parts: list[int]
    added: dict[int, tuple[float, float]]

    @property
    def used(self) -> list[int]:
        return [*self.parts, *self.added]


def find(header: Row, sample: list[Row], given: dict[int, str], free: list[int], notes: Notes) -> TimeColumns:
    """The time's columns, among those with a `given` role and the `free` ones, which have none."""
    told = [index for index, role in given.items() if role in ("time", "date")]
    kinds = {index: _kind(header.cells[index], _cells(index, sample)) for index in (*told, *free)}
    units = {index: unit for index in kinds if (unit := names.fraction(header.cells[index]))}
    parts = _parts(header, kinds, [index for index in told if index not in units] or told, free, notes)
    if not parts or kinds[parts[0]] in _NUMBERS:
        return TimeColumns(parts, {})
    last, added = parts[-1], {}
    if kinds[last] == "duration":
        added[parts.pop()] = 1.0, float(DAY)
    timed = [row for row in sample if any(map(timestamps.kind, _cells(last, [row])))]
    for index, unit in units.items() if kinds[last] in ("clock", "stamp") else ():
        values = [number(cell.replace(",", "."), ".") for cell in _cells(index, timed)]
        if values and all(value is not None and value * unit < 1 for value in values):
            added[index] = unit, 1.0
    halves = [index for index in free if kinds[index] == "am_pm" and kinds[last] in ("clock", "stamp")]
    zones = [index for index in free if names.role(header.cells[index]) == "zone"]
    zones += [index for index, role in given.items() if role == "zone"]
    return TimeColumns(parts + halves[:1] + zones[:1], added)


def is_compact(name: str, cell: str) -> bool:
    """Whether bare digits are a timestamp such as 202403011430."""
    dated = re.search("date|stamp", name, re.IGNORECASE)
    return bool(dated and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", cell))


def _cells(index: int, sample: list[Row]) -> list[str]:
    return [row.cells[index] for row in sample if index < len(row.cells) and not is_missing(row.cells[index])]


def _kind(name: str, cells: list[str]) -> str | None:
    """What most of a column's first cells are: a kind of timestamp or number, AM or PM, words, or None."""
    if any(isinstance(cell, Duration) for cell in cells):
        return "duration"
    if cells and all(re.fullmatch(timestamps.AM_PM, cell, re.IGNORECASE) for cell in cells):
        return "am_pm"
    kinds = [timestamps.kind(cell) or ("number" if is_number(cell) else None) for cell in cells]
    if kinds and kinds[-1] == "number" and is_compact(name, cells[-1]):
        return "date" if len(cells[-1]) == len("yyyymmdd") else "stamp"
    if kinds.count(None) > max(len(kinds) / 2, 2) or set(kinds) == {None}:
        return "words"
    kind = next((kind for kind in (*_STAMPS, "number") if kind in kinds), None)
    whole = np.array([int(cell) for cell in cells if cell.isdecimal()], float)
    is_day = kind == "number" and names.is_date(name) and 2 * len(whole) > len(cells)
    return "date" if is_day and timestamps.may_be_days(whole) else kind


def _parts(
    header: Row, kinds: dict[int, str | None], told: list[int], free: list[int], notes: Notes
) -> list[int]:
    """One column with the time, or one with the date and one with the time of day."""
    cells = header.cells
    free = [index for index in free if not cells[index] or not names.is_label(cells[index])]
    own = [index for index in free if names.standard_role(cells[index]) == "time"]
    named = [index for index in free if names.is_time(cells[index])]
    stamped = [index for index in free if kinds[index] in _STAMPS]
    hinted = [index for index in free if names.mentions_time(cells[index]) and kinds[index] in _NUMBERS]
    whole = [index for index in named if kinds[index] == "stamp"]
    parts = told or own or whole or named or stamped or hinted

    def is_clock(index: int) -> bool:
        """Words under the name of a time are a clock too, so that they are refused and not dropped."""
        timely = index in (*told, *named) and "elapsed" not in names.key(cells[index])
        return kinds[index] == "clock" or (timely and kinds[index] in ("duration", "words"))

    def is_pair(pair: list[int]) -> bool:
        return len(pair) == 2 and any(kinds[a] == "date" and is_clock(b) for a, b in (pair, pair[::-1]))

    if len(parts) == 1:
        halves = [index for index in free if is_pair([index, *parts])]
        parts = parts + ([index for index in halves if index in named] or halves)
    if len(parts) > 1 and not is_pair(parts):
        raise LineError(
            header.line,
            f"any of the columns {[cells[index] for index in parts]} may give the time. Choose one.",
            [Remedy({"columns": {cells[i]: None for i in told} | {cells[index]: "time"}}) for index in parts],
        )
    if len(parts) == 1:
        name, kind = cells[parts[0]], kinds[parts[0]]
        if not (told or own or named or stamped):
            notes.add(
                header.line, f"{name!r} is taken for the time. If it is not, pass columns={{{name!r}: None}}."
            )
        lost = "date" if kind in _NUMBERS else "number" if kind == "clock" else ""
        for other in [cells[index] for index in named if kinds[index] == lost][:1]:
            cause = f"{name!r} gives the times, without {other!r}. If that is meant, pass "
            notes.add(header.line, cause + f"columns={{{other!r}: None}}.")
    return sorted(parts, key=lambda index: kinds[index] != "date")
