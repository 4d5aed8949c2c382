"""What the name of a column says about its role."""

import functools
import re
import unicodedata

from jaxdd.inverse.observations import QUANTITIES, plain
from jaxdd.io.readings.cells import UNDECODED

AXES = ("x", "y", "z")
NAMES = ("quantity", "boundary", "experiment")
MEASURED = ("value", *QUANTITIES)
NOISES = ("noise", *(f"{name}_noise" for name in QUANTITIES))
ROLES = (*AXES, *NAMES, *MEASURED, *NOISES, "time", "date", "zone", "flag")

_LABELS = {"", "#", "id", "name", "label", "sensor", "record", "note", "notes", "comment", "comments"}
_STANDARD = {
    **{name.replace("_", ""): name for name in (*AXES, *NAMES, *MEASURED, *NOISES, "time")},
    "field": "quantity",
    "wall": "boundary",
    "reading": "value",
    **dict.fromkeys(("sigma", "std", "uncertainty"), "noise"),
}
_ALIASES = {
    "temp": "temperature",
    "conc": "concentration",
    "siteno": "experiment",
    "u": "velocity_x",
    "v": "velocity_y",
    "w": "velocity_z",
    **{letter + axis: f"velocity_{axis}" for letter in "uv" for axis in AXES},
    **dict.fromkeys(("flag", "flags", "mask"), "flag"),
    **dict.fromkeys(("tz", "tzcd", "timezone"), "zone"),
}
_DURATIONS = "s|ms|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|years?"
_FRACTIONS = {
    10.0 ** (-3 * power): rf"{short}s(?:ecs?)?|{long}s(?:ec(?:ond)?s?)?"
    for power, (short, long) in enumerate([("m", "milli"), ("[μu]", "micro"), ("n", "nano")], 1)
}
_DEGREES = "c|k|f|deg[ckf]?|degrees|celsius|kelvin"
_UNIT = re.compile(
    rf"in|per|{_DURATIONS}|{_DEGREES}|[mcdμuk]?m[23]?s?|ft|px|[hkm]?pa|m?bar|psi|[mkμu]?g(l|m3)?|m?mol|l|pp[mtb]|psu|w|1"
)
# The words for a time in the languages in which loggers are commonly set up.
_TIMES = (
    "time|times|timestamp|datetime|date|elapsed|zeit|uhrzeit|datum|tijd|heure|temps|fecha|hora|tiempo|tempo"
)


def key(cell: str) -> str:
    """A name without its case, its punctuation and a unit in brackets."""
    return re.sub(rf"[\s_.:()\[\]{UNDECODED}-]", "", _bare(cell))


def _bare(cell: str) -> str:
    return re.sub(r"\s*[(\[](?![xyz]{1,2}[)\]]).*[)\]]$", "", unicodedata.normalize("NFKC", cell).casefold())


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def is_label(cell: str) -> bool:
    return key(cell) in _LABELS


@functools.lru_cache(4096)
def standard_role(cell: str) -> str | None:
    """The role of a column that has one of the documented names."""
    return _STANDARD.get(key(cell))


@functools.lru_cache(4096)
def role(cell: str) -> str | None:
    """The role of a column under any name that is understood, which may end in a unit."""
    words = _words(_bare(cell))
    if words[:1] == ["t"]:
        suffix = " ".join(_words(plain(cell))[1:])
        kinds = {"time": _DURATIONS, "temperature": f"(deg )?({_DEGREES})"}
        return next((name for name, units in kinds.items() if re.fullmatch(units, suffix)), None)
    for cut in range(len(words), 0, -1):
        name, unit = "".join(words[:cut]), words[cut:]
        if unit != ["1"] and all(map(_UNIT.fullmatch, unit)) and (found := (_STANDARD | _ALIASES).get(name)):
            return found
    return standard_role(cell)


def is_time(cell: str) -> bool:
    """Whether the name says that the column is the time of its row."""
    words = _words(_bare(cell))
    pattern = rf"{_TIMES}|{_DURATIONS}|utc|gmt|local|stamp|unix|epoch|and|in|\d+"
    if role(cell) == "time" or re.fullmatch(r"(second|minute|hour|day|year)s?|doy", key(cell)):
        return True
    return all(re.fullmatch(pattern, word) for word in words) and mentions_time(cell)


def is_date(cell: str) -> bool:
    return bool(re.search("date|datum", cell, re.IGNORECASE))


def is_unit(cell: str) -> bool:
    return cell.startswith(("[", "(")) or all(map(_UNIT.fullmatch, _words(plain(cell))))


def has_duration(cell: str) -> bool:
    """Whether the name states a unit of time."""
    return any(re.fullmatch(_DURATIONS, word) for word in _words(plain(cell)))


def fraction(cell: str) -> float | None:
    """The seconds in one unit of a column such as "ms" or "100 ms". "mS" is a conductivity."""
    for unit, words in _FRACTIONS.items():
        if (match := re.fullmatch(rf"(10*)?(?:{words})", key(cell))) and "mS" not in cell:
            return unit * int(match[1] or 1)
    return None


def mentions_time(cell: str) -> bool:
    words = _words(_bare(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)))
    return role(cell) != "zone" and any(re.fullmatch(_TIMES, word) for word in words)


def matches(name: str, cells: list[str]) -> list[int]:
    """The columns that a key of `columns` means. It may leave out a unit, or all from a comma on."""

    def alike(cell: str) -> bool:
        pattern = re.escape(plain(cell)).replace(UNDECODED, r"[^\0-\x7f]{1,2}")
        return plain(cell) == plain(name) or (UNDECODED in cell and bool(re.fullmatch(pattern, plain(name))))

    tests = [lambda cell: cell == name, alike]
    if len(cells) > 1:  # or else this may be a whole line, under the wrong separator
        tests += [lambda cell: alike(_bare(cell)), lambda cell: alike(cell.partition(",")[0])]
    return next(filter(None, ([i for i, cell in enumerate(cells) if test(cell)] for test in tests)), [])
