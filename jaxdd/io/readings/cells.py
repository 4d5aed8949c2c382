"""The cells of a table: what is missing, and how numbers are spelled."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Mask = Bool[np.ndarray, " row"]

TEXT = np.dtypes.StringDType()
UNDECODED = "\ufffd"  # stands for bytes that are not UTF-8
# Cells are Python strings only this many at a time, since those take several times an array's memory.
BATCH = 20_000

_INVISIBLE = re.compile(r"[\0\x1a\ufeff\u200b\u200e\u200f]|\x1b\[[\d;]*m")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_MISSING = {"", *"nan na n/a n.a. #n/a #nv null none missing - -- – — ?".split(" ")}  # noqa: SIM905
_LEADING_ZERO = re.compile(r"0(?<![0-9]0)")
_TO_PATTERN = str.maketrans("0123456789\x1a", "11111111110")


class Notes(list[tuple[int, str]]):
    """Warnings, each with its line."""

    def add(self, line: int, cause: str) -> None:
        self.append((line, cause))


class Remedy(NamedTuple):
    """Arguments of `read_observations` that may mend a fault, and what a user should know of them."""

    changes: dict[str, Any]
    effect: str = ""

    @property
    def arguments(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.changes.items())


class LineError(ValueError):
    """A fault at a line of a source, whose `place` the caller fills in."""

    def __init__(self, line: int, cause: str, remedies: Sequence[Remedy] = ()):
        super().__init__(cause)
        self.line, self.remedies, self.place = int(line), remedies, ""


class Duration(str):
    """The seconds of a cell that is typed as a duration, which beside a date are a time of day."""


class Row(NamedTuple):
    line: int
    cells: list[str]
    separator: str = ""  # none in a workbook or a DataFrame


def visible(text: str) -> str:
    return _INVISIBLE.sub("", text)


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell with this decimal mark, or None if it is no number."""
    cell = re.sub("[−–]", "-", cell.translate(_FULL_WIDTH)).removeprefix("'")
    group = rf"[{',' if decimal == '.' else '.'} '’\u00a0\u202f\u2009]"
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", re.escape(decimal)
    if not re.fullmatch(rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][+-]?\d+)?", cell):
        return None
    value = float(re.sub(group, "", cell).replace(decimal, ".").lower().replace("d", "e"))
    return value if abs(value) < float("inf") else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def distinct(batches: Iterable[list[str]]) -> tuple[list[str], Int[np.ndarray, " row"]]:
    """The different strings in order of appearance, and each row's index among them."""
    known: dict[str, int] = {}
    codes = [np.zeros(0, np.int32)]
    for batch in batches:
        for text in dict.fromkeys(batch):
            known.setdefault(text, len(known))
        codes.append(np.fromiter(map(known.__getitem__, batch), np.int32, len(batch)))
    return list(known), np.concatenate(codes)


def batches(cells: np.ndarray) -> Iterator[list[str]]:
    return (cells[first : first + BATCH].tolist() for first in range(0, len(cells), BATCH))


def _patterns(cells: list[str]) -> list[str]:
    return _LEADING_ZERO.sub("\x1a", "\0".join(cells)).translate(_TO_PATTERN).split("\0")


class Column:
    """The cells below one header, grouped by pattern: "20.05" and "31.07" both have the pattern "11.01".

    A pattern has a 1 for each digit but a leading zero. A million cells have a handful of patterns, so each
    is examined once and its cells are converted together.
    """

    def __init__(self, name: str, cells: np.ndarray, lines: np.ndarray, markers: Collection[str] = ()):
        self.name, self.cells, self.lines = name, cells, lines
        self._patterns, self._codes = distinct(map(_patterns, batches(cells)))
        self.filled = ~np.array([is_missing(pattern) for pattern in self._patterns], bool)[self._codes]
        for marker in markers:
            self.filled &= cells != marker
        for pattern, rows in self.groups(self.filled):
            if UNDECODED in pattern:
                raise undecoded(name, cells[rows[0]], lines[rows[0]])

    def groups(self, wanted: Mask) -> Iterator[tuple[str, Int[np.ndarray, " some"]]]:
        """Each pattern of the wanted cells that are filled in, with its rows."""
        rows = np.flatnonzero(wanted & self.filled)
        rows = rows[np.argsort(self._codes[rows], kind="stable")]
        for part in np.split(rows, np.flatnonzero(np.diff(self._codes[rows])) + 1) if len(rows) else ():
            yield self._patterns[self._codes[part[0]]], part

    def numbers(self, wanted: Mask, mark: str) -> Float[np.ndarray, " row"]:
        """NaN where a cell is missing or not wanted."""
        values = np.full(len(self.cells), np.nan)
        ordinary = re.compile(rf"[+-]?([01]+([{mark}][01]*)?|[{mark}][01]+)([eE][+-]?[01]+)?")
        for pattern, rows in self.groups(wanted):
            cells = self.cells[rows]
            if ordinary.fullmatch(pattern):
                cells = np.strings.replace(cells, ",", ".") if "," in pattern else cells
                with np.errstate(over="ignore"):
                    values[rows] = cells.astype(float)
            else:
                values[rows] = np.array([number(cell, mark) for cell in cells], float)
        if (bad := wanted & self.filled & ~np.isfinite(values)).any():
            cell, line = self.cells[bad.argmax()], self.lines[bad.argmax()]
            cause = f"the {self.name} {cell!r} is not a number with the decimal mark {mark!r}. "
            if self.name in ("time", "x", "y", "z"):
                raise LineError(line, cause + "Correct it, or write it without a unit.")
            words = [word for word in np.unique(self.cells[bad]).tolist() if not re.search(r"\d", word)]
            cause += f"Write it without a unit, or pass missing=[{cell!r}] if it marks a missing reading."
            raise LineError(line, cause, [Remedy({"missing": words})] * (cell in words))
        return values


def undecoded(name: str, cell: str, line: int) -> LineError:
    return LineError(
        line,
        f"the {name} {cell!r} is not UTF-8, and the file does not name its code page. "
        "Pass it, as in encoding='cp1252', or save the file as UTF-8.",
        [Remedy({"encoding": "cp1252"}, "if it was written in Western Europe or the Americas")],
    )


def _evident_mark(cell: str) -> str | None:
    """The one decimal mark under which a cell is a number."""
    marks = [mark for mark in ".," if number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def decimal_mark(columns: Iterable[Column], usual: str | None, unused: Iterable[str]) -> str:
    """The decimal mark that the numbers show, or else the `usual` one, or else that of `unused` cells."""
    shown: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    examples = [
        (int(column.lines[rows[0]]), column.cells[rows[0]])
        for column in columns
        for _, rows in column.groups(column.filled)
    ]
    for line, cell in sorted(examples, key=lambda example: example[0]):
        if mark := _evident_mark(cell):
            shown.setdefault(mark, (line, cell))
        elif number(cell, ".") != number(cell, ","):
            doubtful.setdefault("." if "." in cell else ",", (line, cell))
    if len(shown) == 2:
        first, second = sorted(shown.values())
        cause = f"{second[1]!r} has another decimal mark than {first[1]!r} in line {first[0]}. Use one."
        raise LineError(second[0], cause)
    hints = set(map(_evident_mark, unused)) - {None}
    mark = next(iter(shown), usual) or (hints.pop() if len(hints) == 1 else None)
    for other, (line, cell) in doubtful.items():
        if other != mark:
            raise LineError(
                line,
                f"in {cell!r}, {other!r} may mark decimals or thousands. Pass decimal='.' or decimal=','.",
                [Remedy({"decimal": each}, f"{cell} is {number(cell, each):g}") for each in ".,"],
            )
    return mark or "."
