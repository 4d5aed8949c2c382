"""From the columns of a table to observations."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdd.inverse.observations import FLUXES, QUANTITIES, Observations, plain
from jaxdd.io.readings import names
from jaxdd.io.readings.cells import (
    UNDECODED,
    Column,
    LineError,
    Mask,
    Notes,
    Remedy,
    Row,
    batches,
    decimal_mark,
    distinct,
    is_missing,
    is_number,
    number,
    undecoded,
)
from jaxdd.io.readings.layout import Layout, Probe
from jaxdd.io.readings.options import Options
from jaxdd.io.readings.sheets import as_text
from jaxdd.io.readings.times import Times

# What loggers and data services write for a missing reading, with either sign; and anything beyond _HUGE.
_LIKELY_MARKERS = (
    *(99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999999),
    *(888.88, 999.25, 6999, 7999, 8888, 32767, 32768, 65535),
)
_HUGE = 1e30
_READINGS = (*names.MEASURED, *names.NOISES)
_FLAGS = {"false": False, "no": False, "ok": False, "good": False, "true": True, "yes": True, "bad": True}


class _Names(NamedTuple):
    """A categorical column: its different names, with "" for a missing one, and each row's index in them."""

    known: list[str]
    codes: Int[np.ndarray, " row"]

    def where(self, wanted: set[str]) -> Mask:
        return np.array([name in wanted for name in self.known], bool)[self.codes]

    @property
    def filled(self) -> Mask:
        return ~self.where({""})


class _Series(NamedTuple):
    """The readings of one quantity from one column."""

    quantity: str
    rows: Mask
    column: int
    probe: Probe | None = None


class Table:
    """Converts the cells of the used columns. `sample` has the first rows, with the unused columns too."""

    def __init__(
        self,
        layout: Layout,
        cells: dict[int, np.ndarray],
        lines: np.ndarray,
        sample: list[Row],
        options: Options,
        notes: Notes,
    ):
        self._header, self._layout, self._lines = layout.header, layout, lines
        self._options, self._notes = options, notes
        self._names = {role: self._names_of(role, cells) for role in names.NAMES}
        roles = {index: role for role, index in layout.roles.items()}
        roles |= dict.fromkeys(layout.time.used, "time") | dict.fromkeys(layout.flags, "flag")
        roles |= {index: probe.quantity for index, probe in layout.probes.items()}
        # A marker that is a number, such as 0, may well be a coordinate or a time too.
        words = [marker for marker in options.missing if not is_number(marker)]
        self._columns = {
            index: Column(role, cells[index], lines, options.missing if role in _READINGS else words)
            for index, role in sorted(roles.items())
            if role not in names.NAMES
        }
        usual = "." if layout.header.separator in (",", "") else None
        unused = (cell for row in sample for index, cell in enumerate(row.cells) if index not in roles)
        self._mark = options.decimal or decimal_mark(self._columns.values(), usual, unused)
        markers = (number(marker, "," if "," in marker else ".") for marker in options.missing)
        self._markers = [marker for marker in markers if marker is not None]

    def observations(self) -> Observations:
        """The readings row by row, and within a row in the order of the quantities, then of the probes."""
        rows = self._of_experiment()
        series = [each for each in self._series(rows) if each.rows.any()]
        if not series:
            raise LineError(self._header.line, "there are no readings below the header.")
        counts = sum((each.rows for each in series), np.zeros(len(rows), int))
        points, usable = self._points(rows), ~self._flagged(rows)
        quantities, walls = np.array(self._quantities(series)), self._names["boundary"]
        longest = max(map(len, [*walls.known, *(each.probe.boundary for each in series if each.probe), " "]))

        total, cursor = counts.sum(), counts.cumsum() - counts
        table = {
            "quantities": np.empty(total, quantities.dtype),
            "boundaries": np.zeros(total, f"U{longest}"),
        }
        table |= {"points": np.full((total, 3), np.nan), "values": np.empty(total), "noise": np.empty(total)}
        read = []
        for each, quantity in zip(series, quantities, strict=True):
            slots = cursor[each.rows]
            cursor[each.rows] += 1
            values = self._readings(each.column, each.rows & usable)
            self._look_for_markers(each, values)
            if each.probe:
                table["points"][slots], table["boundaries"][slots] = each.probe.point, each.probe.boundary
            elif each.quantity in FLUXES:
                self._refuse(
                    each.rows & ~walls.filled,
                    f"{quantity} needs the name of its wall in the column boundary.",
                )
                table["boundaries"][slots] = np.array(walls.known)[walls.codes[each.rows]]
            else:
                unplaced = each.rows & np.isnan(points[:, :2]).any(1)
                self._refuse(unplaced, f"{quantity} needs the coordinates x and y of its sensor.")
                table["points"][slots] = points[each.rows]
            table["quantities"][slots], table["values"][slots] = quantity, values[each.rows]
            read.append(~np.isnan(values))
            table["noise"][slots] = self._noise(each, read[-1])[each.rows]
        has_places = self._layout.time.parts and self._layout.roles
        places = self._places(points) if has_places else np.zeros(len(rows), int)
        times = Times(self._layout, self._columns, places, self._mark, self._options, self._notes)
        return Observations(times=times.read(counts > 0, read).repeat(counts), **table)

    def _refuse(self, rows: Mask, cause: str, *remedies: Remedy) -> None:
        if rows.any():
            raise LineError(self._lines[rows.argmax()], cause, remedies)

    def _names_of(self, role: str, cells: dict[int, np.ndarray]) -> _Names:
        if role not in self._layout.roles:
            return _Names([""], np.zeros(len(self._lines), np.int8))
        known, codes = distinct(batches(cells[self._layout.roles[role]]))
        for code, name in enumerate(known):
            if UNDECODED in name:
                raise undecoded(role, name, self._lines[(codes == code).argmax()])
        # An experiment may well be called "none".
        return _Names(["" if role != "experiment" and is_missing(name) else name for name in known], codes)

    def _filled(self, role: str) -> Mask:
        if role in self._names:
            return self._names[role].filled
        index = self._layout.roles.get(role)
        return np.zeros(len(self._lines), bool) if index is None else self._columns[index].filled

    def _of_experiment(self) -> Mask:
        """The rows that are not empty, and belong to the experiment that was asked for."""
        filled = [each.filled for each in self._columns.values()]
        rows = np.any(filled + [each.filled for each in self._names.values()], axis=0)
        column, wanted = self._names["experiment"], self._options.experiment
        known = {plain(name): name for name in column.known if name}
        if not rows.any() or (wanted is None and len(known) <= 1):
            return rows
        if known:
            self._refuse(rows & ~column.filled, "the experiment is not named. Fill it in on every row.")
        if wanted is None or plain(wanted) not in known:
            asked = "Choose one with experiment=." if wanted is None else f"{wanted!r} is not among them."
            raise LineError(
                self._header.line,
                f"the table names the experiments {list(known.values())}. {asked}",
                [Remedy({"experiment": next(iter(known.values()))}, "the first of them")] if known else [],
            )
        wanted = plain(wanted)
        for name in filter(None, column.known):
            if plain(name) != wanted and _letters(plain(name)) == _letters(wanted):
                cause = f"the experiment {name!r} is almost {known[wanted]!r}. Spell them alike, or apart."
                self._refuse(column.where({name}), cause)
        return column.where({name for name in column.known if plain(name) == wanted})

    def _series(self, rows: Mask) -> Iterator[_Series]:
        roles, named = self._layout.roles, self._names["quantity"]
        for name in (name for name in QUANTITIES if name in roles):
            # An empty cell is a missing reading only on the kind of row that could hold it.
            placed = self._filled("boundary" if name in FLUXES else "x")
            yield _Series(name, rows & (self._filled(name) | placed), roles[name])
        for index, probe in self._layout.probes.items():
            yield _Series(probe.quantity, rows, index, probe)
        if "value" in roles:
            listed = rows & (named.filled | self._filled("value"))
            for name in dict.fromkeys(named.known):
                if (quantity := names.standard_role(name)) in QUANTITIES:
                    yield _Series(str(quantity), listed & named.where({name}), roles["value"])
                else:
                    self._refuse(
                        listed & named.where({name}),
                        f"the quantity {name!r} is unknown. Write temperature, concentration, pressure, "
                        "heat_flux, solute_flux, or an entry such as velocity_x, stress_xy or strain_xy.",
                    )

    @property
    def _is_vertical_section(self) -> bool:
        """A vertical section has x and z, which are the two axes of a plane mesh."""
        return "z" in self._layout.roles and "y" not in self._layout.roles

    def _points(self, rows: Mask) -> Float[np.ndarray, "row 3"]:
        points, roles = np.full((len(rows), 3), np.nan), self._layout.roles
        for place, axis in enumerate("xz" if self._is_vertical_section else names.AXES):
            if axis in roles:
                points[:, place] = self._columns[roles[axis]].numbers(rows, self._mark)
        return points

    def _quantities(self, series: list[_Series]) -> list[str]:
        quantities = [each.quantity for each in series]
        if not self._is_vertical_section:
            return quantities
        if all(any(re.search(f"_.?{axis}.?$", name) for name in quantities) for axis in "yz"):
            raise LineError(self._header.line, "a section in x and z has no entries in y. Leave them out.")
        return [name.replace("z", "y") for name in quantities]

    def _flagged(self, rows: Mask) -> Mask:
        flagged = np.zeros(len(rows), bool)
        for index in self._layout.flags:
            column = self._columns[index]
            for pattern, some in column.groups(rows):
                if pattern.casefold() in _FLAGS:
                    flagged[some] |= _FLAGS[pattern.casefold()]
                elif is_number(pattern):
                    flagged |= abs(column.numbers(np.isin(np.arange(len(rows)), some), self._mark)) > 0
                else:
                    raise LineError(
                        self._lines[some[0]],
                        f"the flag {column.cells[some[0]]!r} is neither a number nor true or false. "
                        f"To read every row, pass columns={{{self._header.cells[index]!r}: None}}.",
                        [Remedy({"columns": {self._header.cells[index]: None}})],
                    )
        return flagged

    def _readings(self, index: int, rows: Mask) -> Float[np.ndarray, " row"]:
        values = self._columns[index].numbers(rows, self._mark)
        return np.where(np.isin(values, self._markers), np.nan, values)

    def _look_for_markers(self, series: _Series, values: np.ndarray) -> None:
        """Warn of a likely marker of a missing reading, such as -9999, unless it lies among the others."""
        suspect = np.isin(abs(values), _LIKELY_MARKERS) | (abs(values) >= _HUGE)
        if not suspect.any():
            return
        if len(others := values[~suspect & ~np.isnan(values)]):
            reach = np.maximum(np.ptp(others), abs(values) / 10)
            suspect &= (values < others.min() - reach) | (values > others.max() + reach)
        else:
            suspect &= (values < 0) | (values >= 9999)
        if suspect.any():
            markers = ", ".join(map(as_text, np.unique(values[suspect])[:5]))
            self._notes.add(
                self._lines[suspect.argmax()],
                f"{markers} in {self._header.cells[series.column]!r} is read as a {series.quantity}, but "
                f"looks like a marker for a missing reading. If so, pass missing=[{markers}].",
            )

    def _noise(self, series: _Series, read: Mask) -> Float[np.ndarray, " row"]:
        noise, quantity = np.full(len(read), np.nan), series.quantity
        for role in (f"{quantity}_noise", "noise"):
            if role in self._layout.roles:
                wanted = series.rows & np.isnan(noise)
                noise = np.where(wanted, self._readings(self._layout.roles[role], wanted), noise)
        default = self._options.noise
        if isinstance(default, Mapping):
            keys = [series.probe.name if series.probe else quantity, quantity, quantity.split("_")[0]]
            default = next((default[key] for key in keys if key in default), None)
        noise[np.isnan(noise)] = np.nan if default is None else float(default)
        self._refuse(
            read & ~((noise > 0) & (noise < np.inf)),
            f"{quantity} needs a positive noise, the standard deviation of its error. "
            "Give it in the column noise, or pass noise=.",
            *[Remedy({"noise": 0.1}, "put in the noise")] * (self._options.noise is None),
        )
        return noise

    def _places(self, points: Float[np.ndarray, "row 3"]) -> Int[np.ndarray, " row"]:
        """A probe number for each row: the same for rows that read one quantity at one point or wall."""
        keys = np.c_[np.nan_to_num(points), self._names["boundary"].codes, self._names["quantity"].codes]
        order = np.lexsort(keys.T)
        places = np.zeros(len(keys), int)
        places[order[1:]] = np.diff(keys[order], axis=0).any(axis=1).cumsum()
        return places


def _letters(name: str) -> str:
    """Without markup, spaces and punctuation, except for what may be part of a number."""
    return re.sub(r"<\/?\w+ ?\/?>|&\w+;|(?![.,+-]\d)[\W_]", "", name) or name
