"""From the columns that give the time to seconds, with a warning at any sign that they are wrong."""

import dataclasses
import datetime
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdd.io.readings import names, orders, timestamps, zones
from jaxdd.io.readings.cells import TEXT, Column, LineError, Mask, Notes, Remedy, is_number, number
from jaxdd.io.readings.layout import Layout
from jaxdd.io.readings.options import Options
from jaxdd.io.readings.steps import Steps
from jaxdd.io.readings.time_columns import TimeColumns, is_compact
from jaxdd.io.readings.timestamps import Stamps, may_be_days, of_days
from jaxdd.io.readings.zones import DAY, Seconds


class _Moments(NamedTuple):
    """The seconds after the start, the local times if no zone is given for them, and any warnings."""

    times: Seconds
    local: Seconds | None
    notes: Notes


@dataclasses.dataclass
class Times:
    """Converts a table's time columns. `probes` has the probe number of each row."""

    layout: Layout
    columns: dict[int, Column]
    probes: Int[np.ndarray, " row"]
    mark: str
    options: Options
    notes: Notes

    def read(self, rows: Mask, series: list[Mask]) -> Seconds:
        """NaN in a row without a time. Each of `series` has the rows in which one quantity has a value."""
        self._prefer_elapsed(rows)
        parts, times = [self.columns[index] for index in self.layout.time.parts], np.full(len(rows), np.nan)
        timed = rows & np.any([part.filled for part in parts[:2]], axis=0)
        if not timed.any():
            if self.options.start is not None:
                raise LineError(
                    self.layout.header.line, "start= is given, but no column has times. Name it in columns=."
                )
            return times
        if self.layout.probes and (untimed := ~timed & np.any(series, axis=0)).any():
            self.notes.add(parts[0].lines[untimed.argmax()], "this row has no time, so it counts as steady.")
        column = self._stamps(parts, timed)
        if column is None:
            moments = _Moments(self._numbers(parts[0], timed), None, Notes())
        elif self._is_one_day(column):
            self.notes.add(
                self.layout.header.line,
                f"{self._name!r} is one date throughout, so the readings count as steady.",
            )
            return times
        else:
            moments = self._moments(Stamps.of(column, self._added_seconds(timed)), self.probes[timed])
        times[timed] = moments.times
        steps = Steps(moments.times, self.probes[timed], parts[0].lines[timed])
        signs = [
            steps.summer_time(moments.times, moments.local, self._zone) if moments.local is not None else (),
            steps.going_back(moments.times) if self.layout.probes else (),
            steps.repeats(moments.times, [read[timed] for read in series]),
        ]
        self.notes += [*moments.notes, *itertools.islice(itertools.chain(*signs), 1)]
        self.notes += steps.gaps(moments.times) if column else ()
        return times

    def _prefer_elapsed(self, rows: Mask) -> None:
        """Take a column of durations as the time if one exceeds a day, for then they are no times of day."""
        for index, (_, most) in self.layout.time.added.items():
            if most == DAY and (self.columns[index].numbers(rows, self.mark) > DAY).any():
                self.layout = dataclasses.replace(self.layout, time=TimeColumns([index], {}))

    @property
    def _name(self) -> str:
        return self.layout.header.cells[self.layout.time.parts[0]]

    @property
    def _zone(self) -> datetime.tzinfo | None:
        header = " ".join(self.layout.header.cells[index] for index in self.layout.time.parts)
        name = self.options.zone or zones.in_header(header)
        try:
            return zones.named(name) if name else None
        except ValueError as error:
            raise LineError(self.layout.header.line, f"the header names a zone. {error}") from None

    def _stamps(self, parts: list[Column], timed: Mask) -> Column | None:
        """The whole timestamps, or None if the times are plain numbers."""
        cells, start = parts[0].cells[timed], self.options.start
        first = cells[:3]  # of which one may be mistyped
        numeric = sum(is_number(cell) and not is_compact(self._name, cell) for cell in first)
        if 2 * numeric >= len(first):
            alone = len(self.layout.time.used) == 1
            if alone and (start is None or number(start, ".") is not None):
                return None
            if may_be_days(days := parts[0].numbers(timed, self.mark)[timed]):
                cells = of_days(days) if alone else of_days(days).astype("U10").astype(TEXT)
            elif alone:
                raise LineError(
                    self.layout.header.line, f"the times in {self._name!r} are numbers, so start must be one."
                )
        for part in (*parts, *(self.columns[index] for index in self.layout.time.added)):
            if (lacking := timed & ~part.filled).any():
                raise LineError(
                    part.lines[lacking.argmax()],
                    "a part of the timestamp is missing. Fill it in on every row.",
                )
        for part in parts[1:]:
            cells = cells + " " + part.cells[timed]
        return Column("time", cells, parts[0].lines[timed])

    def _numbers(self, column: Column, timed: Mask) -> Seconds:
        times, start = column.numbers(timed, self.mark)[timed], self.options.start
        dated = names.is_date(self._name)
        # Numbers that are all multiples of ten are more likely seconds than days.
        days = may_be_days(times) and (dated or ((times % 10).any() and not names.has_duration(self._name)))
        cause = f"{self._name!r} holds numbers, which are not converted to seconds."
        if days and start is None:
            first = of_days(times.min())
            advice = f"If they are a spreadsheet's day numbers, pass start={first!r}. If not, pass start=0."
            self.notes.add(self.layout.header.line, f"{cause} {advice}")
        elif dated and not days:
            self.notes.add(self.layout.header.line, cause)
        return times - (number(start or "0", ".") or 0.0)

    def _is_one_day(self, column: Column) -> bool:
        cells = column.cells
        is_a_day = len(cells) > 1 and timestamps.kind(cells[0]) == "date" and (cells == cells[0]).all()
        return bool(
            is_a_day and self.options.start is None and not self.layout.probes and not self.layout.time.added
        )

    def _added_seconds(self, timed: Mask) -> Seconds:
        total = np.zeros(timed.sum())
        for index, (unit, most) in self.layout.time.added.items():
            column, name = self.columns[index], self.layout.header.cells[index]
            seconds = column.numbers(timed, self.mark)[timed] * unit
            if (beyond := (seconds < 0) | (seconds > most)).any():
                raise LineError(
                    column.lines[timed][beyond.argmax()],
                    f"{name!r} is taken for a part of the timestamp, but this cannot be one.",
                    [Remedy({"columns": {name: None}})],
                )
            total += seconds
        return total

    def _moments(self, stamps: Stamps, probes: Int[np.ndarray, " row"]) -> _Moments:
        """Convert timestamps. Of two unknown words in them, PM is the one that keeps the rows in order."""
        words = [word for word in stamps.words if word]
        if len(stamps.words) == 1:
            moments = self._after_start(stamps, probes)
            if words and stamps.has_twelve_hours:
                cause = f"{words[0]!r} beside the time is ignored. If it stands for AM or PM, write that."
                moments.notes.add(stamps.column.lines[0], cause)
            return moments
        found, faults = [], []
        for word in words if len(stamps.words) == len(words) == 2 and stamps.has_twelve_hours else ():
            try:
                moments = self._after_start(stamps.with_afternoon(word), probes)
            except LineError as fault:
                faults.append(fault)
                continue
            if not (Steps(moments.times, probes, stamps.column.lines).of(moments.times) < 0).any():
                cause = f"{word!r} is taken for PM, as the order of the rows shows."
                moments.notes.add(stamps.column.lines[stamps.words[word][0]], cause)
                found.append(moments)
        if len(found) == 1:
            return found[0]
        raise next(iter(faults), None) or LineError(
            stamps.column.lines[stamps.words[words[-1]][0]],
            f"the times change between {list(stamps.words)}, which may be an unknown zone, or AM and PM in "
            "another language. Write a zone as in +01:00, and AM and PM so.",
        )

    def _after_start(self, stamps: Stamps, probes: Int[np.ndarray, " row"]) -> _Moments:
        options, lines, notes = self.options, stamps.column.lines, Notes()
        zoned = not np.isnan(stamps.offset[0])
        zone = None if zoned else self._zone
        start = self._start(stamps, zoned or zone is not None)
        dates = orders.resolve(stamps, start, options, notes)
        local, offset = dates[: len(lines)], np.nan_to_num(stamps.offset)
        if zone:
            offset = Steps(local, probes, lines).offsets(zone, local + stamps.fraction, notes)
        if start is None:
            first = np.argmin(local - offset + stamps.fraction)
            zero, fraction = local[first] - offset[first], stamps.fraction[first]
        else:
            zero, fraction = dates[-1], start.fraction[0]
            own = zones.utc_offset(zone, zero) if zone else offset[np.argmin(abs(local - zero))]
            zero -= own if np.isnan(start.offset[0]) else start.offset[0]
        times = (local - offset - zero) + (stamps.fraction - fraction)
        if not stamps.dated[0] and stamps.clock.max() < DAY and (back := np.diff(times) < -DAY / 2).any():
            raise stamps.fault(back.argmax() + 1, "may be on the next day. Add a column with the date.")
        return _Moments(times, local if stamps.dated[0] and not (zoned or options.zone) else None, notes)

    def _start(self, stamps: Stamps, zoned: bool) -> Stamps | None:
        if self.options.start is None:
            return None
        start = Stamps.of(Column("start", np.array([self.options.start], TEXT), stamps.column.lines[:1]))
        if start.dated[0] != stamps.dated[0]:
            raise start.fault(
                0, f"must have a date if {stamps.column.cells[0]!r} has one, and otherwise none."
            )
        if not zoned and not np.isnan(start.offset[0]):
            raise start.fault(
                0, "has a zone, but the readings have none. Pass zone=, or give it by the logger's own clock."
            )
        if (word := next(iter(start.words))) and start.has_twelve_hours and list(stamps.words) != [word]:
            raise start.fault(0, f"has the word {word!r}. Write it with 24 hours.")
        return start
