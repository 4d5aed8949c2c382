"""Decide whether ambiguous dates such as 03/01/24 have the day, the month or the year first."""

import numpy as np

from jaxdd.io.readings.cells import Notes, Remedy
from jaxdd.io.readings.options import Options
from jaxdd.io.readings.timestamps import Stamps, as_stamp
from jaxdd.io.readings.zones import DAY, Seconds

_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_ASKED = {None: ["dmy", "mdy"], True: ["dmy"], False: ["mdy"]}  # by `dayfirst`


def resolve(stamps: Stamps, start: Stamps | None, options: Options, notes: Notes) -> Seconds:
    """The local times of the readings, followed by that of `start` if there is one.

    The order of day, month and year is the one that the options name or that the dates show. A choice between
    orders that give the same intervals does not matter, and raises no error.
    """
    both = [stamps, start] if start else [stamps]
    if not any(each.ambiguous.any() for each in both):
        dates = np.concatenate([each.local("dmy") for each in both])
        if not np.isnan(dates).any():
            return dates
    own = {order: stamps.local(order) for order in _FIRST}
    local = {order: np.append(own[order], start.local(order) if start else []) for order in _FIRST}
    valid = [order for order in _FIRST if not np.isnan(local[order]).any()]
    asked = ["ymd"] if options.yearfirst else _ASKED[options.dayfirst]
    # Most dates could begin with a year of two digits, so that counts only if it gives the shortest span.
    by_year = ["ymd"] * (options.yearfirst is None and _is_closest_by_year(own))
    near_start = ["ymd"] * (options.yearfirst is None and _is_closest_by_year({o: local[o] for o in valid}))

    def differs(one: str, other: str) -> np.ndarray:
        return local[one] - local[one][0] != local[other] - local[other][0]

    def remedy(order: str) -> Remedy:
        changes = {"yearfirst": True} if order == "ymd" else {"dayfirst": order == "dmy"}
        if order != "ymd" and (by_year or near_start or options.yearfirst):
            changes["yearfirst"] = False
        return Remedy(changes, f"from {as_stamp(own[order].min())} to {as_stamp(own[order].max())}")

    if not (possible := [order for order in asked + by_year if order in valid]):
        order = max(asked, key=lambda order: np.isnan(local[order]).argmax())
        wrong = next(each for each in both if np.isnan(each.local(order)).any())
        row = np.isnan(wrong.local(order)).argmax()
        how = f" with the {_FIRST[order]} first" * bool(wrong.ambiguous[row])
        raise wrong.fault(row, f"is no date{how}.", [remedy(order) for order in valid])
    unbroken = [order for order in valid if _is_unbroken(own[order])]
    chosen, *rivals = best = [order for order in possible if order in unbroken] or possible
    if len(asked) > 1 and (rivals := [order for order in rivals if differs(order, chosen).any()]):
        row = differs(rivals[0], chosen)[: len(stamps.ambiguous)].argmax()
        rest = ", or the year. Pass dayfirst= or yearfirst=." if by_year else ". Pass dayfirst=True or False."
        cause = f"does not show whether the day or the month comes first{rest}"
        culprit = stamps if start is None or stamps.ambiguous.any() else start
        raise culprit.fault(row, cause, [remedy(order) for order in best])
    others = possible + unbroken * (chosen not in unbroken) + near_start
    rivals = [order for order in others if order in valid]
    if rival := next((order for order in rivals if differs(order, chosen).any()), None):
        taken, other = remedy(chosen), remedy(rival)
        notes.add(
            stamps.column.lines[0],
            f"the dates are read as with {taken.arguments}, and run {taken.effect}. "
            f"They could also run {other.effect}: for that, pass {other.arguments}.",
        )
    return local[chosen]


def _is_closest_by_year(local: dict[str, Seconds]) -> bool:
    known = {order: dates[~np.isnan(dates)] for order, dates in local.items()}
    spans = {order: np.ptp(dates) for order, dates in known.items() if len(dates)}
    return bool(spans.pop("ymd", np.inf) < min(spans.values(), default=np.inf))


def _is_unbroken(local: Seconds) -> bool:
    """Whether no step across a midnight is longer than the longest within a day. A wrong order has gaps."""
    moments = np.unique(local)
    steps, overnight = np.diff(moments), np.diff(moments // DAY) > 0
    return bool(overnight.any() and steps[overnight].max() <= steps[~overnight].max(initial=0))
