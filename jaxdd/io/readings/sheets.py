"""Text files, workbooks and DataFrames, all as rows of text."""

import datetime
import io
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxdd.io.readings import delimited
from jaxdd.io.readings.cells import BATCH, Duration, LineError, Row, visible

_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


class _Grid:
    """A sheet whose cells are separate already. Its methods are those of `delimited.Text`."""

    def __init__(self, rows: Callable[[], Iterable[Iterable[str]]], first: int):
        self._rows, self._first = rows, first

    def __iter__(self) -> Iterator[Row]:
        rows = (Row(number, list(cells)) for number, cells in enumerate(self._rows(), self._first))
        return (row for row in rows if any(row.cells))

    def splits(self, comments: bool = True) -> Iterator[list[Row]]:
        return ([row] for row in self)

    def below(self, header: Row) -> Iterator[Row]:
        return (row for row in self if row.line > header.line)


Sheet = delimited.Text | _Grid


def of_file(data: bytes, encoding: str | None, mark: str) -> dict[str, Sheet]:
    """The sheets by name. A text file has one, whose name is empty."""
    if not data.startswith(_ARCHIVES):
        text = delimited.decode(data, encoding)
        return {"Data": _of_solinst(text)} if "<Body_xle" in text[:1000] else {"": delimited.Text(text)}
    import python_calamine

    def grid(rows: list[list[Any]]) -> Sheet:
        return _Grid(lambda: ([as_text(cell, mark) for cell in row] for row in rows), first=1)

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        return {
            name: grid(book.get_sheet_by_name(name).to_python(skip_empty_area=False))
            for name in book.sheet_names
        }
    except python_calamine.CalamineError as error:
        raise LineError(
            1,
            f"this is an archive, or a workbook that is damaged or locked ({error}). "
            "Unpack an archive. Save the sheet as CSV if a spreadsheet still opens it.",
        ) from None


def _of_solinst(text: str) -> Sheet:
    """An XLE file: XML with one `Log` for each row, and a header for each channel."""
    try:
        root = ElementTree.fromstring(text[text.index("<Body_xle") :])
    except ElementTree.ParseError as error:
        raise LineError(error.position[0], f"the XML is damaged or cut short ({error}).") from None
    logs = [{cell.tag: (cell.text or "").strip() for cell in log} for log in root.iterfind("Data/Log")]
    tags = list(dict.fromkeys(itertools.chain(*logs)))

    def name(tag: str) -> str:
        channel = f"{tag.title()}_data_header"
        what, unit = (root.findtext(f"{channel}/{key}", "").strip() for key in ("Identification", "Unit"))
        return (what or tag) + f" ({unit})" * bool(unit)

    return _Grid(lambda: [map(name, tags), *([log.get(tag, "") for tag in tags] for log in logs)], first=0)


def of_frame(frame: Any, mark: str) -> Sheet:
    """A DataFrame of pandas or Polars, or a dict of columns. Its rows count from 0, below the header."""
    if hasattr(frame, "reset_index") and (any(frame.index.names) or frame.index.dtype.kind in "mM"):
        unnamed = frame.index.nlevels == 1 and frame.index.name is None
        repeated = set(frame.index.names) <= set(frame.columns)
        frame = (frame.rename_axis("timestamp") if unnamed else frame).reset_index(drop=repeated)
    if isinstance(frame, Mapping) or hasattr(frame, "iloc"):
        pairs = list(frame.items())
    else:
        pairs = [(name, frame[name]) for name in frame.columns]
    if len(lengths := {len(column) for _, column in pairs}) > 1:
        raise ValueError(f"The columns must be equally long, but have the lengths {sorted(lengths)}.")

    def rows() -> Iterator[Iterable[str]]:
        yield [as_text(name, mark) for name, _ in pairs]
        for first in range(0, max(lengths, default=0), BATCH):
            parts = (getattr(column, "iloc", column)[first : first + BATCH] for _, column in pairs)
            yield from zip(*(map(as_text, part, itertools.repeat(mark)) for part in parts), strict=True)

    return _Grid(rows, first=-1)


def as_text(cell: Any, mark: str = ".") -> str:
    """A typed cell as a text file would have it, with all its digits."""
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0").replace(".", mark)
    if cell is None or cell is np.ma.masked or (text := str(cell)) in ("NaT", "<NA>"):
        return ""
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return Duration(as_text(cell / np.timedelta64(1, "s"), mark))
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, unit="auto"))
    if isinstance(cell, datetime.datetime):
        return text.removesuffix(" 00:00:00")  # a date that has its time in another column
    return visible(text).strip()
