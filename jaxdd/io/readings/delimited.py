"""Text tables as people, spreadsheets and loggers save them: encodings, separators and comments."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from jaxdd.io.meshes.parsing import marked_encoding
from jaxdd.io.readings import timestamps
from jaxdd.io.readings.cells import LineError, Remedy, Row, visible

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?])")  # but not a spreadsheet's error value
# Characters that are split into lines at a time.
_BLOCK = 1 << 20


def decode(data: bytes, encoding: str | None) -> str:
    """The text. Bytes of an unknown code page become `UNDECODED`, which matters only in some cells."""
    if marked := marked_encoding(data):
        encoding = marked.removesuffix("-sig")  # so that an error's position counts from the file's start
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "replace")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(error.encoding.replace("charmap", "latin-1"), "replace").count("\n")
        raise LineError(line + 1, f"this is not {encoding} text. Save the file as UTF-8.") from None
    return visible(text).replace("\r\n", "\n").replace("\r", "\n")


class Text:
    """A CSV or similar text file, whose separator is not known until its header is found."""

    def __init__(self, text: str):
        self._text = text

    def splits(self, comments: bool = True) -> Iterator[list[Row]]:
        """For each line, its cells under each separator. A comment may be a header, but holds no readings."""
        channels: list[str] = []
        lines = itertools.pairwise(itertools.chain([""], self._lines()))
        for line, (before, text) in enumerate(lines, 1):
            # Van Essen's MON files name their columns in sections, and have a count in the header's place.
            if re.fullmatch(r"\[Channel \d+\]", before.strip()) and "=" in text:
                channels.append(text.partition("=")[2].strip())
            if channels and before.strip() == "[Data]" and text.strip().isdigit():
                yield [Row(line, ["Date/time", *channels], " ")]
                continue
            found: list[Row] = []
            for separator in _SEPARATORS if comments or not _COMMENT.match(text) else ():
                with suppress(LineError):
                    found += _rows([text.lstrip("# ")], separator, line - 1)
            yield found

    def below(self, header: Row) -> Iterator[Row]:
        """The rows after a header that are neither blank nor comments."""
        rows = _rows(itertools.islice(self._lines(), header.line, None), header.separator, header.line)
        if header.separator != " ":
            return rows
        width = len(header.cells)
        return (Row(n, rejoined(cells, width) if len(cells) > width else cells, " ") for n, cells, _ in rows)

    def _lines(self) -> Iterator[str]:
        text, first = self._text, 0
        while (last := text.find("\n", first + _BLOCK)) >= 0:
            yield from text[first:last].split("\n")
            first = last + 1
        yield from text[first:].split("\n")


def _rows(lines: Iterable[str], separator: str, before: int) -> Iterator[Row]:
    """The rows that are neither blank nor comments."""

    def tidied() -> Iterator[str]:
        for line, text in enumerate(lines, before + 1):
            if "#" in text and _COMMENT.match(text):
                if label := re.match(rf"\s*(#\d+)\s*{re.escape(separator)}", text):
                    raise LineError(
                        line, f"{label[1]} may be a label or begin a comment. Drop the #, or add a space."
                    )
                text = ""
            if separator == " ":
                text = " ".join(text.split())
            if '" ' in text:
                text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text)
            yield text + "\n"

    reader, line = csv.reader(tidied(), delimiter=separator, skipinitialspace=True, strict=True), before + 1
    try:
        for cells in reader:
            if any(cells := list(map(str.strip, cells))):
                yield Row(line, cells, separator)
            line = before + reader.line_num + 1
    except csv.Error as error:
        raise LineError(line, f"the quotation marks do not pair up ({error}).") from None


def rejoined(cells: list[str], width: int) -> list[str]:
    """Rejoin a date, its time and its AM or PM, which a separator of spaces has split into several cells."""
    for index in range(1, len(cells)):
        if ":" in cells[index]:
            last = index + 1 + ("".join(cells[index + 1 : index + 2]).upper() in ("AM", "PM"))
            first = index - (len(cells) - (last - index - 1) > width)
            if last - first > 1 and timestamps.kind(whole := " ".join(cells[first:last])):
                return [*cells[:first], whole, *cells[last:]]
    return cells


def fitted(row: Row, width: int, decimal: str | None) -> list[str]:
    """A row's cells, padded or trimmed to the header's width. `decimal` is the mark, if it is known."""
    count, separator = len(row.cells), row.separator
    # Among commas, one cell too many may be half of a number, even if the last cell is empty.
    doubtful = count > width and separator == "," and decimal != "." and _may_be_split(row.cells, width)
    if doubtful or any(row.cells[width:]):
        hint = " Decimal commas need quotation marks, or semicolons between the cells." * (separator == ",")
        remedies = [Remedy({"decimal": "."}, "if no comma marks decimals")] * (not any(row.cells[width:]))
        raise LineError(row.line, f"there are {count} cells, but the header has {width}.{hint}", remedies)
    if count < width and separator == " ":
        raise LineError(
            row.line,
            f"there are {count} cells, but the header has {width}, and spaces do not show which are empty. "
            "Write - in an empty cell.",
        )
    return [*row.cells, *[""] * width][:width]


def _may_be_split(cells: list[str], width: int) -> bool:
    return any(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", ",".join(cells[i : i + 2])) for i in range(width))
