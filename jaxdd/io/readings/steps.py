"""Check the intervals between a probe's readings for summer time, resets, repeats and gaps."""

import datetime
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from jaxdd.io.readings import zones
from jaxdd.io.readings.cells import LineError, Notes, Remedy
from jaxdd.io.readings.zones import DAY, Seconds

_HOUR = 3600
_ABSURD_DAYS, _ABSURD_STEPS = 300, 100  # a gap beyond both is more likely a wrong year than a pause


class Steps:
    """The rows probe by probe, each in the order of the file, or its reverse if the newest come first."""

    def __init__(self, times: Seconds, probes: Int[np.ndarray, " row"], lines: np.ndarray):
        order = np.argsort(probes, kind="stable")
        follows = np.diff(probes[order]) == 0
        if np.sign(np.diff(times[order])[follows]).sum() < 0:
            order, follows = order[::-1], follows[::-1]
        self._order, self._follows = order, follows
        self._probes, self._lines = probes, lines

    def of(self, times: Seconds) -> Seconds:
        """The interval from each row to the next, or NaN where the next is another probe's."""
        return np.where(self._follows, np.diff(times[self._order]), np.nan)

    def offsets(self, zone: datetime.tzinfo, local: Seconds, notes: Notes) -> Seconds:
        """Each row's offset from UTC. In the hour that repeats in autumn, the rows' order decides."""
        old, new = zones.offsets(zone, local)
        if (skipped := old < new).any():
            raise LineError(
                self._lines[skipped.argmax()],
                f"the clocks of {zone} skip this time. Give the zone of a clock without summer time.",
                [Remedy({"zone": zones.fixed(old[skipped][0])})],
            )
        twice = np.flatnonzero((old > new)[self._order])
        apart = (np.diff(twice) > 1) | ~(abs(self.of(local)[twice[:-1]]) < DAY)
        for run in np.split(twice, np.flatnonzero(apart) + 1) if len(twice) else ():
            if (first := self._first_repeated(run, local, old, new)) is None:
                cause = "this hour comes twice, and is read as the first. To decide, give the times offsets."
                notes.add(self._lines[self._order[run[0]]], cause)
                continue
            later = self._order[run[first:]]
            old[later] = new[later]
        return old

    def _first_repeated(self, run: np.ndarray, local: Seconds, old: Seconds, new: Seconds) -> int | None:
        """Where in `run` the hour begins again: at a step back, or else where all steps become even."""
        rows = self._order[run]
        if (back := np.diff(local[rows]) <= 0).any():
            return int(back.argmax()) + 1
        places = np.arange(max(run[0] - 2, 0), min(run[-1] + 3, len(local)))
        places = places[self._probes[self._order[places]] == self._probes[rows[0]]]
        around = self._order[places]
        tried = (
            local[around] - np.where(places < run[0] + k, old[around], new[around])
            for k in range(len(run) + 1)
        )
        even = [k for k, times in enumerate(tried) if len(set(np.diff(times))) == 1]
        return even[0] if len(even) == 1 else None

    def summer_time(
        self, times: Seconds, local: Seconds, zone: datetime.tzinfo | None
    ) -> Iterator[tuple[int, str]]:
        """Steps that are an hour off those beside them, on a night on which clocks change."""
        steps = self.of(times)
        beside = np.stack([np.r_[np.nan, steps][:-1], np.r_[steps, np.nan][1:]])
        excess = np.where(beside > 0, steps - beside, np.nan)
        for step, side in np.argwhere(((abs(excess) == _HOUR) & (excess != 0).all(axis=0)).T):
            rows = self._order[step : step + 2]
            if cause := _clock_change(local[rows], excess[side, step], zone or datetime.UTC):
                yield self._lines[rows[1]], cause

    def going_back(self, times: Seconds) -> Iterator[tuple[int, str]]:
        for step in np.flatnonzero(self.of(times) < 0)[:1]:
            cause = "the time goes back. If the logger's clock was reset, the times from here on are off."
            yield self._lines[self._order[step : step + 2]].max(), cause

    def repeats(self, times: Seconds, series: list[Bool[np.ndarray, " row"]]) -> Iterator[tuple[int, str]]:
        order = np.lexsort([times, self._probes])
        for rows in (order[read[order]] for read in series):
            for step in np.flatnonzero((np.diff(times[rows]) == 0) & (np.diff(self._probes[rows]) == 0))[:1]:
                yield (
                    self._lines[rows[step + 1]],
                    f"a probe has a second reading at the time of line {self._lines[rows[step]]}. Unless it "
                    "is a repeat, the times lack a part, such as PM or a fraction, or the clock went back.",
                )

    def gaps(self, times: Seconds) -> Iterator[tuple[int, str]]:
        moments, rows = np.unique(times, return_index=True)
        steps = np.diff(moments)
        usual = np.quantile(steps, 0.5, method="lower") if len(steps) else np.inf
        for step in np.flatnonzero(steps > max(_ABSURD_DAYS * DAY, _ABSURD_STEPS * usual))[:1]:
            yield (
                self._lines[rows[step + 1]],
                f"this is {steps[step] / DAY:.0f} days after the reading before it, far more than the usual "
                "step. Check that the clock was set, and that the year is right.",
            )


def _clock_change(ends: Seconds, excess: float, zone: datetime.tzinfo) -> str | None:
    """The warning if summer time explains why a step, read in `zone`, is too long by `excess`."""

    def change(rule: datetime.tzinfo) -> float:
        return zones.utc_offset(rule, ends[1], 1) - zones.utc_offset(rule, ends[0], 0)

    offset, shift = zones.utc_offset(zone, ends[0]), excess + change(zone)
    fixed = zones.fixed(offset)
    if not shift:
        return f"the clock seems not to follow the summer time of {zone}. If so, pass zone={fixed!r}."
    if not (rules := [rule for rule in zones.WITH_SUMMER_TIME if change(rule) == shift]):
        return None
    nearest = min(rules, key=lambda rule: abs(zones.utc_offset(rule, ends[0]) - offset))
    return (
        f"the time goes {'back' if shift < 0 else 'forward'} by an hour, as clocks did on that night. If "
        f"this one did, name its place, as in zone={str(nearest)!r}. If not, pass zone={fixed!r}."
    )
