"""Time zones and summer time, by the IANA database."""

import datetime
import re
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

Seconds = Float[np.ndarray, " row"]

DAY = 86_400
OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_EPOCH = datetime.datetime(1970, 1, 1)
_PLACES = {
    "Europe": "Berlin London Lisbon Helsinki",
    "America": "New_York Chicago Denver Los_Angeles Anchorage Adak Halifax St_Johns",
    "Australia": "Sydney Adelaide",
    "Pacific": "Auckland",
}
# An abbreviation with several meanings, such as CST, has the one that it has in these zones.
_NAMED = [ZoneInfo(f"{area}/{place}") for area, places in _PLACES.items() for place in places.split()]
_OTHERS = "Africa/Cairo America/Havana America/Mexico_City America/Santiago America/Sao_Paulo Asia/Jerusalem"
WITH_SUMMER_TIME = [*_NAMED, *map(ZoneInfo, _OTHERS.split())]
_SEASONS = {zone: [datetime.datetime(2024, month, 1) for month in (1, 7)] for zone in _NAMED}
_PAIRS = {frozenset(map(zone.tzname, days)): zone for zone, days in _SEASONS.items()}


def utc_offset(zone: datetime.tzinfo, local: float, fold: int = 0) -> float:
    """The offset in seconds at a local time. While clocks change, `fold` 1 gives the new one."""
    moment = _EPOCH + datetime.timedelta(seconds=local)
    return (zone.utcoffset(moment.replace(fold=fold)) or datetime.timedelta()).total_seconds()


ABBREVIATIONS = {"Z": 0.0, "UTC": 0.0} | {
    str(zone.tzname(day)): utc_offset(zone, (day - _EPOCH).total_seconds())
    for zone, days in _SEASONS.items()
    for day in days
}


def named(name: str) -> datetime.tzinfo:
    """The zone called "Europe/Berlin", "CET/CEST", "-05:00" or "GMT+1". A lone "CET" has no summer time."""
    if zone := _PAIRS.get(frozenset(name.replace(" ", "").split("/"))):
        return zone
    try:
        if name in ABBREVIATIONS:
            return datetime.timezone(datetime.timedelta(seconds=ABBREVIATIONS[name]))
        if match := re.fullmatch(rf"(?:GMT|UTC)? ?{OFFSET}", name):
            size = datetime.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
            return datetime.timezone(-size if match["sign"] == "-" else size)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"The zone {name!r} is unknown. Pass zone='Europe/Berlin' or the like for a clock that follows "
            "summer time, and zone='+01:00' or the like for one that does not."
        ) from None


def fixed(offset: float) -> str:
    """The name of the zone with this offset from UTC all year."""
    return str(datetime.timezone(datetime.timedelta(seconds=offset)))


def in_header(header: str) -> str | None:
    """The name of the zone in such as "Date Time, GMT-05:00" or "Date-Time (PST/PDT)"."""
    areas = "Africa|America|Asia|Atlantic|Australia|Europe|Pacific"
    if match := re.search(rf"\b(?:[A-Z]{{2,3}}T ?/ ?[A-Z]{{2,3}}T\b|(?:{areas})/[\w/-]+)", header):
        return match[0]
    match = re.search(rf"(?<![A-Z])(?:GMT|UTC)(?: ?{OFFSET})?(?![A-Z])", header.upper())
    return match[0] if match else None


def offsets(zone: datetime.tzinfo, local: Seconds) -> tuple[Seconds, Seconds]:
    """`utc_offset` with `fold` 0 and 1. Only times near a change of the clocks are looked up one by one."""
    if (constant := zone.utcoffset(None)) is not None:
        return np.full(len(local), constant.total_seconds()), np.full(len(local), constant.total_seconds())
    days, which = np.unique(local // DAY, return_inverse=True)
    old, new = (np.array([utc_offset(zone, DAY * (day + ahead)) for day in days])[which] for ahead in (-1, 2))
    near = old != new
    minutes, which = np.unique(local[near] // 60, return_inverse=True)
    for fold, found in enumerate((old, new)):
        found[near] = np.array([utc_offset(zone, 60 * minute, fold) for minute in minutes])[which]
    return old, new
