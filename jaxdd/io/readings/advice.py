"""Error messages for a table with no known header, and the search for arguments that would read it."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxdd.io.readings import delimited, names, timestamps
from jaxdd.io.readings.cells import LineError, Remedy, Row, is_missing, is_number
from jaxdd.io.readings.header import PREAMBLE, is_value
from jaxdd.io.readings.layout import Choices
from jaxdd.io.readings.options import Options
from jaxdd.io.readings.sheets import Sheet

_BETWEEN = 3  # the most rows between a header and its readings, such as Campbell's rows of units
_MOST_REMEDIES = 8  # that one call may need
_GUESSES = {
    "temperature": r"^tc?(?![a-z])|temp|°[cf]|therm",
    "pressure": "pres",
    "concentration": r"^c(?![a-z])|conc|cond|sal",
}
_LENGTH = re.compile(r"level|head|depth|stage|(?<![a-z/])([cm]?m|ft|feet)(\b(?!/)|h2o)", re.IGNORECASE)
_ORIGIN = (0.0, 0.0)
_NEEDS = (
    "needs x and y, or boundary; and either quantity and value, or columns such as temperature, "
    "velocity_x and heat_flux"
)


def working_calls(
    fault: LineError, options: Options, read: Callable[[Options], Any], taken: tuple[Remedy, ...] = ()
) -> Iterator[tuple[Options, tuple[Remedy, ...]] | LineError]:
    """Try each remedy, recursing into further errors. Yield the options that work, or the last error."""
    for remedy in fault.remedies:
        try:
            read(changed := options.changed(remedy))
        except LineError as further:
            if further.remedies and remedy not in taken and len(taken) < _MOST_REMEDIES:
                yield from working_calls(further, changed, read, (*taken, remedy))
            else:
                yield further
        else:
            yield changed, (*taken, remedy)


def refusal(sheet: Sheet, choices: Choices) -> LineError:
    """The error for a sheet with no known header. It lists the likely columns, and guesses their roles."""
    header, first = _likely_table(sheet)
    if header and (absent := [name for name in choices if not names.matches(name, header.cells)]):
        return LineError(header.line, f"columns names {absent}, but the columns here are {header.cells}.")
    if header and first:
        return _with_header(header, first.cells)
    if choices:
        return LineError(1, f"no header has all of the columns {list(choices)}.")
    return _without_header(first) if first else LineError(1, f"no header follows. It {_NEEDS}.")


def _with_header(header: Row, values: list[str]) -> LineError:
    cells, placed = header.cells, "x" in map(names.role, header.cells)
    readings = [
        cell
        for cell, value in itertools.zip_longest(cells, values[: len(cells)], fillvalue="")
        if (is_number(value) or is_missing(value)) and not (names.is_label(cell) or names.is_time(cell))
        if names.role(cell) in (None, *names.MEASURED) and not names.fraction(cell)
    ]
    lengths = [cell for cell in readings if _LENGTH.search(cell) and _quantity(cell) in (None, "pressure")]
    readings = [cell for cell in readings if cell not in lengths]
    guessed = {cell: quantity for cell in readings if (quantity := _quantity(cell))}
    columns = {
        cell: quantity if placed else (quantity, _ORIGIN)
        for cell, quantity in (guessed or dict.fromkeys(readings[-1:], "temperature")).items()
    }
    cause = f"no header is recognised. The columns seem to be {cells}. A header {_NEEDS}. "
    cause += f"Or say in columns= what they hold{'' if placed else ' and where each probe is'}."
    if lengths:
        cause += f" No unit is converted, so {lengths} cannot be read as a pressure."
    remedy = Remedy(
        {"columns": columns}, "check the quantities" + ", put in each probe's place" * (not placed)
    )
    return LineError(header.line, cause, [remedy] if columns else [])


def _without_header(first: Row) -> LineError:
    columns: dict[int, Any] = {i: "time" for i, cell in enumerate(first.cells) if timestamps.kind(cell)}
    numbers = [index for index, cell in enumerate(first.cells) if is_number(cell)]
    if not columns and len(numbers) > 2:
        columns = dict(zip(numbers, ("x", "y", "temperature"), strict=False))
    elif numbers:
        columns = (columns or {numbers[0]: "time"}) | {numbers[-1]: ("temperature", _ORIGIN)}
    return LineError(
        first.line,
        f"there are {len(first.cells)} columns and no header. Give their roles by position, from 0.",
        [Remedy({"columns": columns}, "only an example: put in what the columns hold")] * bool(numbers),
    )


def _quantity(cell: str) -> str | None:
    """A guess at what a column holds, from its name."""
    found = (name for name, pattern in _GUESSES.items() if re.search(pattern, cell, re.IGNORECASE))
    return role if (role := names.role(cell)) and role != "value" else next(found, None)


def _likely_table(sheet: Sheet) -> tuple[Row | None, Row | None]:
    """The likely header and first row of readings. The search runs upwards: a preamble has tables too."""
    lines = list(itertools.islice(sheet.splits(comments=False), PREAMBLE))
    last = list(itertools.islice(filter(None, map(_best_split, reversed(lines))), 3))
    if not last:
        return None, None
    first = max(last, key=lambda row: sum(other.separator == row.separator for other in last))
    separator = first.separator
    splits = itertools.chain.from_iterable(itertools.islice(sheet.splits(), len(lines)))
    uncommented = {row.line for split in lines for row in split}
    headers: list[tuple[Row, list[str]]] = []
    between = 0
    for row in reversed([row for row in splits if row.separator == separator and row.line < first.line]):
        width, is_comment = len(row.cells), row.line not in uncommented
        cells = delimited.rejoined(first.cells, width) if separator == " " else first.cells
        fits = width == len(cells) or (separator != " " and width > 1 and not any(cells[width:]))
        if fits and not any(map(is_value, row.cells)) and not (headers and is_comment):
            headers.append((row, cells))
        elif headers:
            break
        elif _has_readings(row) and not is_comment and is_value(row.cells[0]) == is_value(cells[0]):
            first, between = row, -1
        if (between := between + 1) > _BETWEEN:
            break
    if not headers:
        return None, first
    header, values = max(reversed(headers), key=lambda found: _header_score(found[0]))
    return header, Row(first.line, values)


def _header_score(header: Row) -> int:
    """How many cells name a time or a quantity. A row of units or of a preamble has fewer than a header."""
    return sum(
        names.is_time(cell) or (bool(_quantity(cell)) and not names.is_unit(cell)) for cell in header.cells
    )


def _has_readings(row: Row) -> bool:
    return len(row.cells) > 1 and sum(map(is_value, row.cells)) >= min(2, len(row.cells) - 1)


def _best_split(splits: list[Row]) -> Row | None:
    """The split of a line that leaves the fewest numbers stuck to something else."""

    def stuck(row: Row) -> int:
        return sum(bool(re.search(r"\d", cell)) and not is_value(cell) for cell in row.cells)

    return min(filter(_has_readings, splits), key=stuck, default=None)
