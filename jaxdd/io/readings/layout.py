"""Which column of a table plays which role."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdd.inverse.observations import FLUXES, QUANTITIES
from jaxdd.io.readings import names, time_columns
from jaxdd.io.readings.cells import LineError, Notes, Remedy, Row
from jaxdd.io.readings.time_columns import TimeColumns


class Probe(NamedTuple):
    """A column of readings from one point, or from one wall."""

    name: str
    quantity: str
    point: tuple[float, ...]
    boundary: str


# The argument `columns`: a column's name → its role, its probe, or None to ignore it.
Choices = dict[str, str | Probe | None]


def choices_of(columns: Mapping[Any, Any] | None) -> Choices:
    """The argument `columns`, checked."""
    if not isinstance(columns, Mapping | None):
        raise TypeError(
            "columns must be a dict, such as {'Date': 'time', 'T1': ('temperature', (0.5, 0.2))}."
        )
    return {str(name).strip(): _choice(str(name).strip(), given) for name, given in (columns or {}).items()}


def _choice(name: str, given: Any) -> str | Probe | None:
    if given is None or (isinstance(given, str) and given in names.ROLES):
        return given
    if not isinstance(given, tuple | list) or len(given) != 2 or str(given[0]) not in QUANTITIES:
        raise ValueError(
            f"columns[{name!r}] is {given!r}. Give a role such as 'time', 'x', 'flag', 'temperature' or "
            "'velocity_x'; a probe such as ('temperature', (0.5, 0.2)) or ('heat_flux', 'left'); or None."
        )
    quantity, place = given
    if quantity in FLUXES:
        if not isinstance(place, str) or not place:
            raise ValueError(f"columns[{name!r}] is a flux, and needs the name of its wall, not {place!r}.")
        return Probe(name, quantity, (np.nan,) * 3, place)
    point = np.asarray(place)
    if point.dtype.kind not in "fiu" or point.shape not in ((2,), (3,)) or not np.isfinite(point).all():
        raise ValueError(f"columns[{name!r}] needs a point of two or three finite numbers, not {place!r}.")
    return Probe(name, quantity, (*point.tolist(), np.nan)[:3], "")


def has_standard_names(cells: list[str]) -> bool:
    """Whether the documented column names make a complete header. Aliases then count only for times."""
    roles = set(map(names.standard_role, cells))
    if not (measured := roles & set(names.MEASURED)):
        return False
    needs_points = not measured <= set(FLUXES) and len(set(map(names.role, cells)) & set(names.AXES)) > 1
    return roles >= {"x", "y"} or ("boundary" in roles and not needs_points)


@dataclasses.dataclass
class Layout:
    """The index of the column for each role."""

    header: Row
    roles: dict[str, int]
    probes: dict[int, Probe]
    time: TimeColumns
    flags: list[int]

    @property
    def used(self) -> list[int]:
        return sorted({*self.roles.values(), *self.probes, *self.time.used, *self.flags})

    @property
    def measured(self) -> list[int]:
        return [*self.probes, *(index for role, index in self.roles.items() if role in names.MEASURED)]

    @staticmethod
    def of(header: Row, sample: list[Row], choices: Choices, notes: Notes) -> "Layout":
        chosen = {_index(name, header): choice for name, choice in choices.items()}
        if len(chosen) < len(choices):
            raise LineError(header.line, "two keys of columns mean the same column. Keep one.")
        probes = {index: choice for index, choice in chosen.items() if isinstance(choice, Probe)}
        given = {index: choice for index, choice in chosen.items() if isinstance(choice, str)}
        # Once `columns` names a quantity, the columns of readings that it leaves out are ignored.
        selective = bool(probes) or not set(given.values()).isdisjoint(names.MEASURED)
        role_of = names.standard_role if not choices and has_standard_names(header.cells) else names.role
        found = {index: role_of(cell) for index, cell in enumerate(header.cells) if index not in chosen}

        overruled = set(given.values()) - {"flag"}
        if selective:
            overruled |= {*names.MEASURED, *(() if "value" in given.values() else ["quantity"])}
            if set(given.values()).isdisjoint(names.MEASURED):
                overruled |= {*names.AXES, "boundary"}
        assigned = {index: role for index, role in found.items() if role and role not in overruled} | given
        roles: dict[str, int] = {}
        for index, role in sorted(assigned.items()):
            if role not in ("time", "date", "zone", "flag") and roles.setdefault(role, index) != index:
                raise LineError(
                    header.line,
                    f"two columns give the {role}. "
                    f"Keep one, as with columns={{{header.cells[index]!r}: None}}.",
                    [Remedy({"columns": {header.cells[index]: None}})],
                )
        free = [index for index, role in found.items() if role in (None, "time")]
        zones = {index: role for index, role in assigned.items() if role == "zone"}
        time = time_columns.find(header, sample, given | zones, free, notes)
        for index in (index for index in free if index not in time.used):
            cell = header.cells[index]
            if names.key(cell) == "t" and not names.role(cell) and not (selective and time.parts):
                raise LineError(
                    header.line,
                    f"{cell!r} may be the time or the temperature. Write the word, or pass "
                    f"columns={{{cell!r}: 'time'}} or columns={{{cell!r}: 'temperature'}}.",
                    [Remedy({"columns": {cell: role}}) for role in ("time", "temperature")],
                )
            if not selective and not names.is_label(cell):
                notes.add(
                    header.line, f"the column {cell!r} is ignored. Give it a role in columns=, or None."
                )
        if ("quantity" in roles) != ("value" in roles):
            raise LineError(header.line, "the columns quantity and value go together, and one is missing.")
        return Layout(header, roles, probes, time, [i for i, role in assigned.items() if role == "flag"])


def _index(name: str, header: Row) -> int:
    index, *others = names.matches(name, header.cells)
    if others:
        meant = [header.cells[each] for each in (index, *others)]
        raise LineError(header.line, f"{name!r} in columns may be any of {meant}. Write its whole name.")
    return index
