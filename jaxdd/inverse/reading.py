"""`read_observations`. Its parsers are in `io/readings`, and are imported at the first call."""

import datetime
import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from jaxdd.inverse.observations import Observations


def read_observations(
    source: Any = None,
    *,
    columns: Mapping[Any, Any] | None = None,
    missing: float | str | Iterable[float | str] = (),
    start: str | float | datetime.date | np.datetime64 | None = None,
    dayfirst: bool | None = None,
    yearfirst: bool | None = None,
    zone: str | datetime.tzinfo | None = None,
    experiment: str | None = None,
    noise: float | Mapping[str, float] | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Observations:
    """Read a table of measurements: one typed by hand, a logger's file, or a field of velocities.

    It has the columns `quantity` and `value`, or one for each quantity, or one for each probe. The encoding,
    the separator, the decimal mark and the time's column are found from the source. No unit is converted.

    Args:
        source: The path of a text file or a workbook, or a DataFrame.
        columns: For a header, its role, such as "time", "x", "flag" or "temperature"; a probe, such as
            `("temperature", (0.5, 0.2))` or `("heat_flux", "left")`; or None. Once it names a quantity, those
            that it leaves out are ignored. In a file without a header, the keys are positions from 0.
        missing: What marks a missing reading, such as -9999 or "Ice".
        start: Timestamps become seconds after it. By default it is the earliest. A date also makes a
            spreadsheet's day numbers count as timestamps.
        dayfirst: Whether 03/01/24 is in January. Needed only where the dates do not show it and it matters.
        yearfirst: Whether 22/06/29 is in 2022. Needed as seldom.
        zone: That of the clock, in place of the header's: "Europe/Berlin" for one that follows summer time,
            or "+01:00" for one that does not.
        experiment: Whose rows to take, or which sheet, if there are several.
        noise: For readings that have none in the source: one number, or a dict by probe, quantity or field.
        encoding: Needed only for names that are written in a legacy code page.
        decimal: Needed only where the source does not show what 1,234 or 1.234 means.
        path: Another name for `source`.

    Raises:
        ValueError: The source is faulty or ambiguous. The message gives the line and the cause, and any
            call that does read it.
    """
    from jaxdd.io.readings.options import Options
    from jaxdd.io.readings.reading import read

    options = Options.of(
        columns=columns,
        missing=missing,
        start=start,
        dayfirst=dayfirst,
        yearfirst=yearfirst,
        zone=zone,
        experiment=experiment,
        noise=noise,
        encoding=encoding,
        decimal=decimal,
    )
    return read(path if source is None else source, options)
