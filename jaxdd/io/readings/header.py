"""Finding the header below a preamble."""

import collections
import itertools
import math

from jaxdd.io.readings import names, timestamps
from jaxdd.io.readings.cells import Notes, Row, is_missing, is_number
from jaxdd.io.readings.layout import Choices, has_standard_names
from jaxdd.io.readings.sheets import Sheet

# A header is sought in this many lines, so that a huge file without one is refused at once.
PREAMBLE = 10_000
# A preamble may mention a column's name, so a better header is sought this many lines further on.
_FURTHER = 200


def is_value(cell: str) -> bool:
    return is_number(cell) or timestamps.kind(cell) is not None


def _score(cells: list[str], choices: Choices) -> float:
    """Zero for a row that is no header, infinite for a sure one, or else the number of columns understood."""
    if not all(names.matches(name, cells) for name in choices):
        return 0
    if has_standard_names(cells):
        return math.inf
    roles = list(map(names.role, cells))
    if not choices and not ({"x", "boundary"} & set(roles) and set(names.MEASURED) & set(roles)):
        return 0
    return len(choices) + sum(
        bool(role or names.is_time(cell)) for role, cell in zip(roles, cells, strict=True)
    )


def find(sheet: Sheet, choices: Choices) -> Row | None:
    best, most = None, 0.0
    for splits in itertools.islice(sheet.splits(), PREAMBLE):
        for row in splits:
            if best and row.line > best.line + _FURTHER:
                return best
            if (score := _score(row.cells, choices)) == math.inf:
                return row
            if score > most:
                best, most = row, score
            if score and len(row.cells) > 1:
                break
    return best


def numbered(sheet: Sheet, positions: list[int], notes: Notes) -> Row | None:
    """For a file without a header: one that numbers the columns from 0, placed above the first reading.

    Readings have values in `positions`. So may a line of the preamble, and so the rows with the commonest
    separator and length are taken.
    """

    def fits(row: Row) -> bool:
        cells = [row.cells[position] for position in positions] if len(row.cells) > max(1, *positions) else []
        return any(map(is_value, cells)) and all(is_value(cell) or is_missing(cell) for cell in cells)

    seen, counts = [], collections.Counter[tuple[str, int]]()
    for splits in itertools.islice(sheet.splits(comments=False), PREAMBLE):
        seen += splits
        counts.update([(row.separator, len(row.cells)) for row in splits if fits(row)][:1])
        if max(counts.values(), default=0) > _FURTHER:
            break
    if not counts:
        return None
    separator, width = max(reversed(counts), key=counts.__getitem__)
    rows = [row for row in seen if row.separator == separator]
    usual = next(i for i, row in enumerate(rows) if fits(row) and len(row.cells) == width)
    # Rows of another length just above are readings too, unless spaces separate the cells.
    first = usual - len(list(itertools.takewhile(fits, reversed(rows[:usual])))) * (separator != " ")
    if first < usual:
        notes.add(
            rows[first].line, "this row is not as long as most, but is read. Remove it if it is no reading."
        )
    mistyped = [
        row
        for row in rows[:first][-1:]
        if len(row.cells) == width and any(is_value(row.cells[position]) for position in positions)
    ]
    for row in [*filter(fits, rows[:first]), *mistyped][:1]:
        notes.add(row.line, "this row has numbers, but is left out as a part of the preamble.")
    width = max(len(row.cells) for row in rows[first : usual + 1])
    return Row(rows[first].line - 1, [str(index) for index in range(width)], separator)
