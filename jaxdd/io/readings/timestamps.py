"""Dates and times of day, as seconds after a start."""

import dataclasses
import functools
import re

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdd.io.readings.cells import TEXT, Column, LineError

_DAY = 86_400
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# Hours east of Greenwich. A name with several meanings has the European or North American one.
_UNIVERSAL = {"Z": 0, "UTC": 0, "GMT": 0}
_EUROPE = {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_WINTER = {"AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_ZONES = _UNIVERSAL | _EUROPE | _WINTER | {name[:-2] + "DT": hours + 1 for name, hours in _WINTER.items()}
_MONTH = "(?P<name>" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS) + r"|sept)\.?"
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_CLOCK = rf"(?P<hour>\d+)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d){_FRACTION})?(?: ?(?P<half>[ap])\.?m\.?)?"
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_ZONE = rf"(?: ?(?P<zone>Z|[A-Z]{{3,5}}))?(?: ?{_OFFSET})?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4}|\d\d)(?P<open>)",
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
        rf"(?=\d+:\d\d(?![.\d])){_CLOCK}{_ZONE}",
    )
]


def _match(cell: str) -> re.Match[str] | None:
    spaced = re.sub(r"\s", " ", cell)
    return next(filter(None, (form.fullmatch(spaced) for form in _FORMS)), None)


def kind(cell: str) -> str | None:
    """Whether a cell is a "date", a "clock" or a whole "stamp". Bare digits count as a number."""
    match = None if re.fullmatch(r"[\d.,]*", cell) and cell.count(".") < 2 else _match(cell)
    if match is None:
        return None
    return "clock" if "day" not in match.groupdict() else "stamp" if match["hour"] else "date"


def offset_in(header: str) -> float:
    """The seconds east of Greenwich in such as HOBO's "Date Time, GMT-05:00", or NaN."""
    match = re.search(rf"(?<![a-z])(?:GMT|UTC)(?: ?{_OFFSET})?(?![a-z])", header, re.IGNORECASE)
    if match is None:
        return np.nan
    size = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return -size if match["sign"] == "-" else size


@dataclasses.dataclass
class _Stamps:
    """Timestamps taken apart. Where one is `open`, its day, month and year may stand in another order."""

    column: Column
    year: Int[np.ndarray, " row"]
    month: Int[np.ndarray, " row"]
    day: Int[np.ndarray, " row"]
    clock: Int[np.ndarray, " row"]
    fraction: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    open: Bool[np.ndarray, " row"]
    dated: Bool[np.ndarray, " row"]

    @staticmethod
    def of(column: Column) -> "_Stamps":
        count = len(column.cells)
        year, month, day, clock = np.ones((4, count), np.int32)
        fraction, offset = np.full((2, count), np.nan)
        is_open, dated = np.zeros((2, count), bool)
        stamps = _Stamps(column, year, month, day, clock, fraction, offset, is_open, dated)
        zones: dict[str, int] = {}
        for shape, rows in column.groups(column.filled):
            if (match := _match(shape)) is None:
                raise stamps.fault(
                    rows[0],
                    "is no date or time that is understood. Write 2024-03-01 14:30:00. "
                    "If the column is no time, give it None in columns=.",
                )
            stamps.fill(rows, match)
            zones.setdefault((match["zone"] or "").upper(), rows[0])
        if len(zones) > 1 and (strange := [zone for zone in zones if zone and zone not in _ZONES]):
            raise stamps.fault(
                zones[strange[0]], "changes to or from an unknown zone. Write it as in +01:00."
            )
        for what, has in (("date", dated), ("zone", ~np.isnan(offset))):
            if has.any() and not has.all():
                raise stamps.fault(
                    has.argmin(), f"has no {what}, but others have. Give all or none a {what}."
                )
        return stamps

    def fill(self, rows: np.ndarray, match: re.Match[str]) -> None:
        """Read the cells of one shape, whose digits all stand where the match has them."""
        parts, width = match.groupdict(), len(match.string)
        letters = self.column.cells[rows].astype(f"U{width}").view(np.int32).reshape(-1, width)

        def field(name: str) -> np.ndarray:
            first, last = match.span(name) if parts.get(name) else (0, 0)
            return (letters[:, first:last] - ord("0")) @ 10.0 ** np.arange(last - first)[::-1]

        if "day" in parts:
            self.year[rows], self.month[rows], self.day[rows] = field("year"), field("month"), field("day")
            self.dated[rows], self.open[rows] = True, "open" in parts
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
            self.offset[rows] = 3600 * _ZONES.get((parts["zone"] or "").upper(), np.nan)

    def local(self, order: str) -> Float[np.ndarray, " row"]:
        """The whole seconds since 1970 by the local clock, or NaN where this order gives no date."""
        written = {"d": self.day, "m": self.month, "y": self.year}
        day, month, year = (
            np.where(self.open, written["dmy"[order.index(part)]], written[part]) for part in "dmy"
        )
        year = np.where(year >= 100, year, year + np.where(year < 69, 2000, 1900))  # as POSIX has it
        first, following = (
            ((year - 1970) * 12 + month - 1 + ahead).astype("M8[M]").astype("M8[D]").astype(int)
            for ahead in (0, 1)
        )
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
        return np.where(valid, (first + day - 1.0) * _DAY + self.clock, np.nan)

    def fault(self, row: int | np.integer, cause: str) -> LineError:
        return LineError(self.column.lines[row], f"the {self.column.name} {self.column.cells[row]!r} {cause}")


def seconds(
    column: Column, offset: float, start: str | None, dayfirst: bool | None
) -> tuple[np.ndarray, int | None]:
    """The seconds after `start` or the earliest, and the first line at which a clock without zone goes back.

    `offset` is that of the timestamps that name no zone, and may be NaN.
    """
    stamps = _Stamps.of(column)
    stamps.offset[np.isnan(stamps.offset)] = offset
    origin = None if start is None else _Stamps.of(Column("start", np.array([start], TEXT), column.lines[:1]))
    if origin and origin.dated[0] != stamps.dated[0]:
        raise origin.fault(0, f"must have a date if {column.cells[0]!r} has one, and otherwise none.")
    if origin and np.isnan(stamps.offset[0]) and not np.isnan(origin.offset[0]):
        raise origin.fault(0, "has a zone, but the readings have none. Give it by the logger's own clock.")

    @functools.cache
    def after(order: str) -> np.ndarray:
        local, offset = stamps.local(order), np.nan_to_num(stamps.offset)
        if origin is None:
            first = np.argmin(np.nan_to_num(local - offset + stamps.fraction, nan=np.inf))
            zero, fraction = local[first] - offset[first], stamps.fraction[first]
        else:
            zero, fraction = origin.local(order)[0], origin.fraction[0]
            nearest = offset[np.argmin(abs(local - zero))]
            zero -= nearest if np.isnan(origin.offset[0]) else origin.offset[0]
        return (local - offset - zero) + (stamps.fraction - fraction)

    orders = {None: ["dmy", "mdy"], True: ["dmy"], False: ["mdy"]}[dayfirst]
    if not stamps.open.any() and not (origin and origin.open[0]):
        orders = orders[:1]
    elif not dayfirst and np.ptp(after("ymd")) < min(
        np.nan_to_num(np.ptp(after(o)), nan=np.inf) for o in ("dmy", "mdy")
    ):
        # Two-digit years that may come first: only if that packs the readings closer than any other order.
        orders = [*orders, "ymd"] if dayfirst is None or np.isnan(after("mdy")).any() else orders
    possible = [after(order) for order in orders if not np.isnan(after(order)).any()]
    if not possible:
        order = max(orders, key=lambda order: np.isnan(stamps.local(order)).argmax())
        wrong = origin if origin and not np.isnan(stamps.local(order)).any() else stamps
        row = np.isnan(wrong.local(order)).argmax()
        how = f" with the {'day' if order == 'dmy' else 'month'} first" * bool(wrong.open[row])
        raise wrong.fault(row, f"is no date{how}.")
    times = possible[0]
    for other in possible[1:]:
        if (differs := other != times).any():
            doubtful, row = (stamps, differs.argmax()) if origin is None or stamps.open.any() else (origin, 0)
            raise doubtful.fault(
                row, "does not show whether the day or the month comes first. Pass dayfirst=True or False."
            )
    steps = np.diff(times)
    if not stamps.dated[0] and stamps.clock.max() < _DAY and (steps < -_DAY / 2).any():
        raise stamps.fault(steps.argmin() + 1, "may be on the next day. Add a column with the date.")
    goes_back = np.isnan(stamps.offset[0]) and (steps < 0).any() and (steps > 0).any()
    return times, int(column.lines[(steps < 0).argmax() + 1]) if goes_back else None
