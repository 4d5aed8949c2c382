"""The rows of readings below a header, without rows of units, repeated headers and a footer."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxdd.inverse.observations import QUANTITIES
from jaxdd.io.readings import delimited, names
from jaxdd.io.readings.cells import BATCH, TEXT, LineError, Row, is_missing
from jaxdd.io.readings.header import Header, is_value
from jaxdd.io.readings.layout import Layout, has_own_names

_NUMERAL = re.compile(r"[-+−–']?[.,]?\d")
_RDB_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)
_UNIT_ONE = re.compile(r"1(/\D.*)?")


class Body:
    def __init__(self, header: Header, layout: Layout, notes: list[tuple[int, str]]):
        self._header, self._layout, self._notes = header, layout, notes
        roles = layout.roles
        self._places = [*layout.times[:1], *(roles[axis] for axis in names.AXES if axis in roles)]

    def columns(self, rows: Iterable[Row]) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The cells of each column that is used, and the line of each row."""
        width, readings = len(self._header.row.cells), self._readings(rows)
        parts = {index: [np.array([], TEXT)] for index in self._layout.used}
        lines = [np.zeros(0, int)]
        while batch := list(itertools.islice(readings, BATCH)):
            table = [
                row.cells if len(row.cells) == width else delimited.fitted(row, width, self._header.separator)
                for row in batch
            ]
            for index, part in parts.items():
                part.append(np.array([cells[index] for cells in table], TEXT))
            lines.append(np.array([row.line for row in batch]))
        return {index: np.concatenate(parts.pop(index)) for index in list(parts)}, np.concatenate(lines)

    def _readings(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Remarks are held back: they are a footer if nothing follows, and otherwise faulty readings."""
        anchor, below_header, found = (self._places or self._layout.measured)[0], True, False
        remarks: list[Row] = []
        for row in rows:
            if below_header or len(row.cells) <= anchor or not _NUMERAL.match(row.cells[anchor]):
                if self._is_header(row):
                    below_header, remarks = True, [remark for remark in remarks if self._has_numbers(remark)]
                    continue
                if below_header and self._is_units(row):
                    continue
                if self._is_remark(row):
                    remarks.append(row)
                    continue
            if remarks:
                yield from remarks
                remarks = []
            below_header, found = False, True
            yield row
        if not found:
            yield from remarks
        elif numeric := [row.line for row in remarks if self._has_numbers(row)]:
            self._notes.append((numeric[0], "this row has no time or place, and is left out as a footer."))

    def _is_header(self, row: Row) -> bool:
        cells, header = row.cells, self._header.row.cells
        if cells == header:
            return not all(map(is_value, cells))  # columns may be numbered
        if any(map(is_value, cells)):
            return False
        if has_own_names(header) and list(map(names.own_role, cells)) == list(map(names.own_role, header)):
            return True
        if has_own_names(cells) or len(set(filter(None, cells)) & set(header)) > 1:
            raise LineError(row.line, "a second header has other columns. Give each table its own file.")
        return False

    def _is_units(self, row: Row) -> bool:
        if all(map(_RDB_FORMAT.fullmatch, row.cells)):
            return True
        filled = self._filled(row, [*self._places, *self._layout.measured])
        words = [cell for cell in filled if not _UNIT_ONE.fullmatch(cell)]
        return bool(words) and not any(map(_is_datum, words)) and not self._is_named(row)

    def _is_remark(self, row: Row) -> bool:
        places = self._filled(row, self._places)
        if self._is_named(row) or (places and _is_datum(places[0])):
            return False
        return bool(places) or not self._has_numbers(row)

    def _is_named(self, row: Row) -> bool:
        roles = self._layout.roles
        quantities = self._filled(row, [roles["quantity"]] if "quantity" in roles else [])
        walls = self._filled(row, [roles["boundary"]] if "boundary" in roles else [])
        return bool(walls) or any(names.own_role(cell) in QUANTITIES for cell in quantities)

    def _has_numbers(self, row: Row) -> bool:
        return any(map(_is_datum, self._filled(row, self._layout.measured)))

    @staticmethod
    def _filled(row: Row, indices: list[int]) -> list[str]:
        cells = (row.cells[index] for index in indices if index < len(row.cells))
        return [cell for cell in cells if not is_missing(cell)]


def _is_datum(cell: str) -> bool:
    return bool(_NUMERAL.match(cell)) or is_value(cell)
