"""Finding the header below a preamble, and what to say when there is none."""

import itertools
import math
import re
from typing import NamedTuple

from jaxdd.io.readings import names, timestamps
from jaxdd.io.readings.cells import LineError, Row, is_missing, is_number
from jaxdd.io.readings.layout import Choices, has_own_names
from jaxdd.io.readings.sheets import Sheet

# A header is sought in this many lines, so that a huge file without one is refused at once.
_PREAMBLE = 10_000
# A preamble may mention a column's name, so a better header is sought this many lines further on.
_FURTHER = 200
# Rows that may lie between a header and its readings, as Campbell's units and kinds of processing do.
_BETWEEN = 3
_GUESSES = {
    "temperature": r"^tc?(?![a-z])|temp|°[cf]|therm",
    "pressure": "pres|head|level",
    "concentration": r"^c(?![a-z])|conc|cond|sal",
}


class Header(NamedTuple):
    row: Row
    separator: str


def is_value(cell: str) -> bool:
    return is_number(cell) or timestamps.kind(cell) is not None


def merit(cells: list[str], choices: Choices) -> float:
    """Zero for a row that is no header, and otherwise the number of its columns that are understood."""
    if not all(names.matches(name, cells) for name in choices):
        return 0
    if has_own_names(cells):
        return math.inf
    roles = list(map(names.role, cells))
    if not choices and not ({"x", "boundary"} & set(roles) and set(names.MEASURED) & set(roles)):
        return 0
    return len(choices) + sum(
        bool(role or names.is_time(cell)) for role, cell in zip(roles, cells, strict=True)
    )


def find(sheet: Sheet, choices: Choices) -> Header | None:
    best, most = None, 0.0
    for splits in itertools.islice(sheet.splits(), _PREAMBLE):
        for row, separator in splits:
            if best and row.line > best.row.line + _FURTHER:
                return best
            if (score := merit(row.cells, choices)) == math.inf:
                return Header(row, separator)
            if score > most:
                best, most = Header(row, separator), score
            if score and len(row.cells) > 1:
                break
    return best


def numbered(sheet: Sheet, positions: list[int]) -> Header | None:
    """A header that numbers the columns from 0, above the first row that has values in those positions."""
    for row, separator in itertools.chain.from_iterable(itertools.islice(sheet.splits(), _FURTHER)):
        if len(row.cells) > max(1, *positions):
            cells = [row.cells[position] for position in positions]
            if any(map(is_value, cells)) and all(is_value(cell) or is_missing(cell) for cell in cells):
                return Header(Row(row.line - 1, [str(index) for index in range(len(row.cells))]), separator)
    return None


def advice(sheet: Sheet, choices: Choices, source: str) -> LineError:
    """The refusal of a sheet without a header, with its likely columns and a call that reads them."""
    needs = (
        "needs x and y, or boundary; and either quantity and value, or columns such as temperature, "
        "velocity_x and heat_flux"
    )
    if (likely := _likely(sheet)) is None:
        if choices:
            return LineError(1, f"no header has all of the columns {list(choices)}.")
        if bare := numbered(sheet, [0, 1]):
            return LineError(
                bare.row.line + 1,
                f"there are {len(bare.row.cells)} columns and no header. Give their roles by position, as in "
                f"read_observations({source}, columns={{0: 'x', 1: 'y', 2: 'temperature'}}, noise=0.1).",
            )
        return LineError(1, f"no header follows. It {needs}.")
    (line, cells), values = likely
    if absent := [name for name in choices if not names.matches(name, cells)]:
        return LineError(line, f"columns names {absent}, but the columns here are {cells}.")
    placed = "x" in map(names.role, cells)
    readings = [
        cell
        for cell, value in zip(cells, values, strict=False)
        if (is_number(value) or is_missing(value)) and not (names.is_label(cell) or names.is_time(cell))
        if names.role(cell) in (None, *names.MEASURED)
    ]
    guessed = {cell: quantity for cell in readings if (quantity := _guess(cell))}
    entries = [
        f"{cell!r}: {quantity!r}" if placed else f"{cell!r}: ({quantity!r}, (x, y))"
        for cell, quantity in (guessed or dict.fromkeys(readings[-1:], "temperature")).items()
    ]
    return LineError(
        line,
        f"no header is recognised. The columns seem to be {cells}. A header {needs}. Or say what they hold"
        f"{'' if placed else ' and where each probe is'}, as in\n"
        f"    read_observations({source}, columns={{{', '.join(entries)}}}, noise=0.1)",
    )


def _guess(cell: str) -> str | None:
    found = (name for name, pattern in _GUESSES.items() if re.search(pattern, cell, re.IGNORECASE))
    return names.role(cell) or next(found, None)


def _likely(sheet: Sheet) -> tuple[Row, list[str]] | None:
    """The first row of words that has an equally long row with values close below it, and those values."""
    splits = list(itertools.chain.from_iterable(itertools.islice(sheet.splits(), 5 * _FURTHER)))
    for row, separator in sorted(splits, key=lambda split: split[1] == " "):
        if sum(map(bool, row.cells)) < 2 or any(map(is_value, row.cells)):
            continue
        try:
            following = list(itertools.islice(sheet.below(row.line, separator), _BETWEEN + 1))
        except LineError:
            continue
        for _, cells in following:
            if separator == " " and len(cells) == len(row.cells) + 1 and timestamps.kind(cells[0]) == "date":
                cells = cells[1:]
            if len(cells) != len(row.cells):
                break
            if sum(map(is_value, cells)) >= min(2, len(cells) - 1):
                return row, cells
    return None
