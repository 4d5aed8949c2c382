"""The rows of readings below a header, without rows of units, repeated headers, events and a footer."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxdd.inverse.observations import QUANTITIES
from jaxdd.io.readings import names
from jaxdd.io.readings.cells import BATCH, TEXT, LineError, Notes, Row, is_missing, is_number
from jaxdd.io.readings.delimited import fitted
from jaxdd.io.readings.header import is_value
from jaxdd.io.readings.layout import Layout, has_standard_names
from jaxdd.io.readings.options import Options

_NUMERAL = re.compile(r"[-+−–']?[.,]?\d")
_RDB_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)
_PHRASE = re.compile(r"[^\W\d]{2,}[:,]? +[^\W\d]{2,}")
_UNIT_ONE = re.compile(r"1(/\D.*)?")


class Body:
    """Sorts the rows below a header into readings and the rest."""

    def __init__(self, layout: Layout, options: Options, notes: Notes):
        self._header, self._layout, self._options, self._notes = layout.header, layout, options, notes
        roles = layout.roles
        self._places = [*layout.time.parts[:1], *(roles[axis] for axis in names.AXES if axis in roles)]

    def columns(self, rows: Iterable[Row]) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The cells of each column that is used, and the line of each row."""
        width, readings = len(self._header.cells), self._readings(rows)
        parts = {index: [np.array([], TEXT)] for index in self._layout.used}
        lines = [np.zeros(0, int)]
        while batch := list(itertools.islice(readings, BATCH)):
            mark = self._decimal_mark(batch)
            table = [row.cells if len(row.cells) == width else fitted(row, width, mark) for row in batch]
            for index, part in parts.items():
                part.append(np.array([cells[index] for cells in table], TEXT))
            lines.append(np.array([row.line for row in batch]))
        return {index: np.concatenate(parts.pop(index)) for index in list(parts)}, np.concatenate(lines)

    def _decimal_mark(self, batch: list[Row]) -> str | None:
        """The decimal mark as given, or a point if every row is too long and some number has a point."""
        width = len(self._header.cells)
        if self._options.decimal or any(len(row.cells) <= width for row in batch):
            return self._options.decimal
        return "." if any("." in cell and is_number(cell) for row in batch for cell in row.cells) else None

    def _readings(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of readings. A remark is a footer if it comes last, and otherwise a faulty reading."""
        anchor, reading = (self._places or self._layout.measured)[0], self._layout.measured[0]
        below_header, found = True, False
        held: list[Row] = []
        events: list[Row] = []
        left_out: list[int] = []
        for row in rows:
            if below_header or not _is_ordinary(row.cells, anchor, reading):
                if self._is_header(row):
                    below_header, events = True, []
                    continue
                if below_header and self._is_units(row):
                    continue
                if self._is_event(row):
                    events.append(row)
                    continue
                if self._is_remark(row):
                    held.append(row)
                    continue
            if held or events:
                left_out += [event.line for event in events if re.search(r"\d", "".join(event.cells))]
                yield from held
                held, events = [], []
            below_header, found = False, True
            yield row
        if not found:
            yield from held
        elif held:
            self._notes.add(held[0].line, "this row has no time or place, and is left out as a footer.")
        if left_out:
            more = f", as are {len(left_out) - 1} more" * (len(left_out) > 1)
            self._notes.add(
                left_out[0], f"this row has words and no reading, and is left out as an event{more}."
            )

    def _is_header(self, row: Row) -> bool:
        cells, header = row.cells, self._header.cells
        if cells == header:
            return not all(map(is_value, cells))  # columns may be numbered
        if any(map(is_value, cells)):
            return False
        role = names.standard_role
        if has_standard_names(header) and list(map(role, cells)) == list(map(role, header)):
            return True
        if has_standard_names(cells) or len(set(filter(None, cells)) & set(header)) > 1:
            raise LineError(row.line, "a second header has other columns. Give each table its own file.")
        return False

    def _is_units(self, row: Row) -> bool:
        if all(map(_RDB_FORMAT.fullmatch, row.cells)):
            return True
        filled = self._filled(row, [*self._places, *self._layout.measured])
        words = [cell for cell in filled if not _UNIT_ONE.fullmatch(cell)]
        # A 1 is the unit of a pure number only among other units. Beside a typing error it is a reading.
        if len(words) < len(filled) and not all(map(names.is_unit, words)):
            return False
        return bool(words) and not any(map(_looks_numeric, words)) and not self._names_wall_or_quantity(row)

    def _is_event(self, row: Row) -> bool:
        """Whether a row is a logger's message, such as "Battery changed", which has words and no reading."""
        if self._has_numbers(row) or self._names_wall_or_quantity(row):
            return False
        cells = self._filled(row, [*self._layout.time.parts, *self._layout.measured])
        if self._header.separator == " " and len(row.cells) != len(self._header.cells):
            cells = [" ".join(row.cells[1:])]
        phrases = (cell for cell in cells if cell not in self._options.missing and not is_value(cell))
        return self._is_remark(row) or any(map(_PHRASE.search, phrases))

    def _is_remark(self, row: Row) -> bool:
        """Whether a row has words for its time or place, as "Mean, 20" has, or has no data at all."""
        places = self._filled(row, self._places)
        if self._names_wall_or_quantity(row) or (places and _looks_numeric(places[0])):
            return False
        return bool(places) or not self._has_numbers(row)

    def _names_wall_or_quantity(self, row: Row) -> bool:
        roles = self._layout.roles
        quantities = self._filled(row, [roles["quantity"]] if "quantity" in roles else [])
        walls = self._filled(row, [roles["boundary"]] if "boundary" in roles else [])
        return bool(walls) or any(names.standard_role(cell) in QUANTITIES for cell in quantities)

    def _has_numbers(self, row: Row) -> bool:
        return any(map(_looks_numeric, self._filled(row, self._layout.measured)))

    @staticmethod
    def _filled(row: Row, indices: list[int]) -> list[str]:
        cells = (row.cells[index] for index in indices if index < len(row.cells))
        return [cell for cell in cells if not is_missing(cell)]


def _is_ordinary(cells: list[str], anchor: int, reading: int) -> bool:
    """The fast path: whether a row has a time or place, and a reading or at least no phrase."""
    if len(cells) <= anchor or not _NUMERAL.match(cells[anchor]):
        return False
    has_reading = len(cells) > reading and _NUMERAL.match(cells[reading])
    return bool(has_reading) or not _PHRASE.search(" ".join(cells))


def _looks_numeric(cell: str) -> bool:
    return bool(_NUMERAL.match(cell)) or is_value(cell)
