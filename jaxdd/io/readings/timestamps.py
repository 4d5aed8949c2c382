"""Parse dates and times of day."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdd.io.readings.cells import TEXT, Column, LineError, Remedy
from jaxdd.io.readings.zones import ABBREVIATIONS, DAY, OFFSET, Seconds

_DAY_NUMBERS = 25_569, 73_051  # of 1970 and 2100 in a spreadsheet
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = "(?P<name>" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS) + r"|sept)\.?"
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
AM_PM = r"(?P<half>[ap])\.? ?m\.?"
_LETTER = r"(?u:[^\W\d_])"
# AM or PM in another language, or a zone that is not known.
_WORD = rf"{_LETTER}{{1,2}}\. ?{_LETTER}{{1,2}}\.?|{_LETTER}{{1,5}}\.?"
_CLOCK = (
    rf"(?:(?![a-z]+[ \d])(?P<before>{_WORD}) *)??"
    rf"(?P<hour>\d+)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d){_FRACTION})?(?: *{AM_PM})?"
)
_ZONE = rf"(?: *(?:(?P<zone>{'|'.join(ABBREVIATIONS)})|(?P<word>{_WORD})))?(?: *{OFFSET})?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4}|\d\d)(?P<ambiguous>)",
    rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH}[-/ ]?(?P<year>\d{{4}}|\d\d)",
    rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ](?P<day>\d\d?)",
)
_COMPACT = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        *(rf"{date}(?:(?:T|_|,? +){_CLOCK})?{_ZONE}" for date in _DATES),
        rf"{_COMPACT}(?:[T_ ]?(?P<hour>\d\d):?(?P<minute>\d\d)(?::?(?P<second>\d\d){_FRACTION})?)?{_ZONE}",
        rf"(?=\D*\d+:\d\d(?![.\d])){_CLOCK}{_ZONE}",
    )
]


def _match(cell: str) -> re.Match[str] | None:
    spaced = re.sub(r"\s", " ", cell)
    found = filter(None, (form.fullmatch(spaced) for form in _FORMS))
    plausible = (match for match in found if match["hour"] or not match["word"] or _is_zone(match["word"]))
    return next(plausible, None)


def kind(cell: str) -> str | None:
    """Whether a cell is a "date", a "clock" or a whole "stamp". Bare digits count as a number."""
    match = None if re.fullmatch(r"[\d.,]*", cell) and cell.count(".") < 2 else _match(cell)
    if match is None:
        return None
    return "clock" if "day" not in match.groupdict() else "stamp" if match["hour"] else "date"


def _is_zone(word: str) -> bool:
    return bool(re.fullmatch("[A-Z]{3,5}", word))


def as_stamp(local: Any) -> Any:
    """Seconds since 1970 as text, to the millisecond."""
    text = np.datetime_as_string(np.round(1000 * local).astype("M8[ms]"))
    if text.ndim:
        return np.strings.replace(text, "T", " ").astype(TEXT)
    return str(text).replace("T", " ").removesuffix(".000")


def may_be_days(numbers: np.ndarray) -> bool:
    """Whether these can be a spreadsheet's day numbers."""
    return bool(_DAY_NUMBERS[0] <= numbers.min() and numbers.max() < _DAY_NUMBERS[1])


def of_days(numbers: Any) -> Any:
    """A spreadsheet's day numbers as timestamps."""
    return as_stamp((numbers - _DAY_NUMBERS[0]) * DAY)


@dataclasses.dataclass
class Stamps:
    """A column of timestamps, parsed into their fields.

    Attributes:
        clock, fraction: The whole seconds since midnight, and the rest.
        offset: The stated offset from UTC in seconds, or NaN.
        ambiguous: Whether the day, month and year may stand in another order.
        words: The rows of each word beside the time that is not understood, or "" for none.
    """

    column: Column
    year: Int[np.ndarray, " row"]
    month: Int[np.ndarray, " row"]
    day: Int[np.ndarray, " row"]
    clock: Int[np.ndarray, " row"]
    fraction: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    ambiguous: Bool[np.ndarray, " row"]
    dated: Bool[np.ndarray, " row"]
    words: dict[str, Int[np.ndarray, " some"]]

    @staticmethod
    def of(column: Column, added: Seconds | float = 0.0) -> "Stamps":
        """`added` are seconds from other columns. A fraction in the timestamp itself overrules theirs."""
        count = len(column.cells)
        year, month, day, clock = np.ones((4, count), np.int32)
        fraction, offset = np.full((2, count), np.nan)
        ambiguous, dated = np.zeros((2, count), bool)
        stamps = Stamps(column, year, month, day, clock, fraction, offset, ambiguous, dated, {})
        for pattern, rows in column.groups(column.filled):
            if (match := _match(pattern)) is None:
                raise stamps.fault(
                    rows[0],
                    "is no date or time that is understood. Write 2024-03-01 14:30:00. "
                    "If the column is no time, give it None in columns=.",
                )
            stamps.fill(rows, match)
        clock += np.floor(added).astype(np.int32)
        fraction += 0.0 if fraction.any() else added % 1
        for what, has in (("date", dated), ("zone", ~np.isnan(offset))):
            if has.any() and not has.all():
                raise stamps.fault(
                    has.argmin(), f"has no {what}, but others have. Give all or none a {what}."
                )
        return stamps

    def fill(self, rows: np.ndarray, match: re.Match[str]) -> None:
        """Read the cells of one pattern, whose digits all stand where the match has them."""
        parts, width = match.groupdict(), len(match.string)
        letters = self.column.cells[rows].astype(f"U{width}").view(np.int32).reshape(-1, width)

        def field(name: str) -> np.ndarray:
            first, last = match.span(name) if parts.get(name) else (0, 0)
            return (letters[:, first:last] - ord("0")) @ 10.0 ** np.arange(last - first)[::-1]

        if "day" in parts:
            self.year[rows], self.month[rows], self.day[rows] = field("year"), field("month"), field("day")
            self.dated[rows], self.ambiguous[rows] = True, "ambiguous" in parts
        if name := parts.get("name"):
            self.month[rows] = 1 + [month[:3] for month in _MONTHS].index(name[:3].lower())
        hour, minute, second, half = field("hour"), field("minute"), field("second"), parts.get("half")
        latest = 12 if half else 24 if "day" in parts else np.inf
        if (bad := (hour > latest) | (minute > 59) | (second > 60)).any():
            raise self.fault(rows[bad.argmax()], "is no time of day.")
        hour = hour % 12 + 12 * (half.lower() == "p") if half else hour
        self.clock[rows] = 3600 * hour + 60 * minute + second
        self.fraction[rows] = field("fraction") / 10.0 ** len(parts["fraction"] or "")
        if parts["sign"]:
            self.offset[rows] = float(parts["sign"] + "1") * (3600 * field("hours") + 60 * field("minutes"))
        else:
            self.offset[rows] = ABBREVIATIONS.get((parts["zone"] or "").upper(), np.nan)
        word = parts.get("before") or parts["word"] or ""
        word = "" if parts["sign"] and _is_zone(word) else word  # the offset says it all
        self.words[word] = np.append(self.words.get(word, rows[:0]), rows)

    @property
    def has_twelve_hours(self) -> bool:
        """Whether the words may stand for AM and PM."""
        return not any(map(_is_zone, self.words)) and bool(0 < self.clock.max() < 13 * 3600)

    def with_afternoon(self, word: str) -> "Stamps":
        clock = self.clock % (DAY // 2)
        clock[self.words[word]] += DAY // 2
        return dataclasses.replace(self, clock=clock)

    def local(self, order: str) -> Float[np.ndarray, " row"]:
        """The whole seconds since 1970 by the local clock, or NaN where this order gives no date."""
        written = {"d": self.day, "m": self.month, "y": self.year}
        day, month, year = (
            np.where(self.ambiguous, written["dmy"[order.index(part)]], written[part]) for part in "dmy"
        )
        year = np.where(year >= 100, year, year + np.where(year < 69, 2000, 1900))  # as POSIX has it
        first, following = (
            ((year - 1970) * 12 + month - 1 + ahead).astype("M8[M]").astype("M8[D]").astype(int)
            for ahead in (0, 1)
        )
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
        return np.where(valid, (first + day - 1.0) * DAY + self.clock, np.nan)

    def fault(self, row: int | np.integer, cause: str, remedies: Sequence[Remedy] = ()) -> LineError:
        cell = self.column.cells[row]
        return LineError(self.column.lines[row], f"the {self.column.name} {cell!r} {cause}", remedies)
