"""Observations from a text file, a workbook or a DataFrame."""

import dataclasses
import itertools
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxdd.inverse.observations import QUANTITIES, RANKS, Observations, plain
from jaxdd.io.readings import delimited, header, sheets
from jaxdd.io.readings.body import Body
from jaxdd.io.readings.cells import LineError, Row
from jaxdd.io.readings.header import Header
from jaxdd.io.readings.layout import Choices, Layout, choices_of
from jaxdd.io.readings.sheets import Sheet, as_text
from jaxdd.io.readings.table import Options, Table

# The rows from which the kind of a column is judged.
_SAMPLE = 30


def read(
    source: Any,
    *,
    columns: Mapping[Any, Any] | None,
    missing: Any,
    start: Any,
    dayfirst: bool | None,
    experiment: str | None,
    noise: float | Mapping[str, float] | None,
    encoding: str | None,
    decimal: str | None,
) -> Observations:
    """See `jaxdd.inverse.read_observations`."""
    choices = choices_of(columns)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True or False, not {dayfirst!r}.")
    if isinstance(noise, Mapping) and (strange := set(noise) - {*QUANTITIES, *RANKS, *choices}):
        raise ValueError(f"noise has the keys {sorted(strange)}, which are no quantities, fields or probes.")
    is_file = isinstance(source, str | os.PathLike)
    if not (is_file or isinstance(source, Mapping) or hasattr(source, "columns")):
        raise TypeError(f"source must be the path of a file, or a DataFrame, not {type(source).__name__}.")
    markers = [missing] if isinstance(missing, str) or not np.iterable(missing) else missing
    options = Options(
        experiment=None if experiment is None else str(experiment),
        noise=noise,
        decimal=decimal,
        missing=[as_text(marker) for marker in markers if marker is not None],
        start=None if start is None else as_text(start),
        dayfirst=dayfirst,
    )
    positions = [key for key in columns or () if isinstance(key, int)]
    notes: list[tuple[int, str]] = []
    name = ""

    def where(line: int) -> str:
        if not is_file:
            return "The DataFrame" + f", row {line}" * (line >= 0)
        return f"{source}, sheet {name!r}, row {line}" if name else f"{source}, line {line}"

    try:
        if is_file:
            book = sheets.of_file(Path(source).read_bytes(), encoding, decimal or ".")
        else:
            book = {"": sheets.of_frame(source, decimal or ".")}
        if named := [each for each in book if each and plain(each) == plain(options.experiment or "")]:
            book = {named[0]: book[named[0]]}
        by_position = is_file and positions and len(positions) == len(choices)
        headers = {
            each: header.numbered(sheet, positions) if by_position else header.find(sheet, choices)
            for each, sheet in book.items()
        }
        tables = {each: found for each, found in headers.items() if found}
        if len(tables) > 1:
            raise ValueError(
                f"{source} has readings on the sheets {list(tables)}. Choose one with experiment=."
            )
        name, call = next(iter(tables or book)), repr(str(source)) if is_file else "frame"
        layout = _layout(book[name], tables.get(name), choices, call, notes)
        if named and "experiment" not in layout.roles:
            options = dataclasses.replace(options, experiment=None)
        cells, lines = Body(tables[name], layout, notes).columns(_rows(book.pop(name), tables[name]))
        table = Table(tables[name], layout, cells, lines, options, notes).observations()
    except LineError as error:
        raise ValueError(f"{where(error.line)}: {error}") from None
    for line, note in notes:
        warnings.warn(f"{where(line)}: {note}", stacklevel=3)
    return table


def _layout(sheet: Sheet, found: Header | None, choices: Choices, call: str, notes: list) -> Layout:
    if found:
        layout = Layout.of(found.row, list(itertools.islice(_rows(sheet, found), _SAMPLE)), choices, notes)
        if layout.measured:
            return layout
    raise header.advice(sheet, choices, call)


def _rows(sheet: Sheet, found: Header) -> Iterable[Row]:
    rows, width = sheet.below(found.row.line, found.separator), len(found.row.cells)
    if found.separator != " ":
        return rows
    return (
        Row(line, delimited.rejoined(cells, width) if len(cells) > width else cells) for line, cells in rows
    )
