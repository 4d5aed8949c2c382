"""Restart files: a NumPy .npz archive of plain arrays, with a JSON header and no pickle.

Format 3 has these members:

    header                   kind, format, order, flow, transport, the joined walls, whether the mesh is
                             axisymmetric, and the names of the scalars, of the immobile ones, of the wells,
                             and of the boundaries, regions, interfaces, cell_data and point_data
    points, cells            the mesh
    boundaries_0, ...        the array of each name, in the header's order; likewise for the other four
    status, steps, factorizations, time
    values_state, ...        each attribute of `Values`; `inflow` is absent if the state was interpolated,
                             and `discharge` and `advected` unless the flow is nodal, and `wells` and
                             `well_cells` unless a well has a name, and `conduction` and `heat_sources` in 3D
    history_state, ...       each attribute of `History`; all are absent for a steady state
    trend_slope, ...         each attribute of `Trend`; all are absent unless the run chose its steps
    fluxes_volume, ...       each attribute of `EdgeFluxes`; only after bounded split steps of the nodal flow

Format 2 knew no axisymmetry, no budgets, no heat function, and no scalars but temperature and concentration.

Format 1 also knew only one scheme, no joins and no data on the mesh. In place of the last three lines it has:

    state, hydrostatic       the unknowns, and the pressure gradient left out of them
    inflow                   through each boundary facet; absent if the state was interpolated
    earlier_state, dt        the step before, for BDF2; absent for a steady state

A change to any of these, or to the numbering of the unknowns, needs a new format and a reader for this one.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxdd._jax.arrays import to_jax
from jaxdd._runtime.files import atomic_path
from jaxdd._runtime.processes import by_leader
from jaxdd.io.sampling import require_numbers
from jaxdd.mesh import Mesh
from jaxdd.model.scalars import PAIR, ScalarNames
from jaxdd.problem.space import Space
from jaxdd.results import released
from jaxdd.results.solution import Solution
from jaxdd.results.trend import Trend
from jaxdd.results.values import EdgeFluxes, History, Values
from jaxdd.sweeps.loading import load_folder

FORMAT = 3
_KIND = "jaxdd restart file"
_GROUPS = ("boundaries", "regions", "interfaces", "cell_data", "point_data")
_AS_IN_FORMAT_2 = {"axisymmetric": False, "scalars": list(PAIR), "immobile": []}
_AS_IN_FORMAT_1 = _AS_IN_FORMAT_2 | {
    "flow": "pseudostress",
    "transport": "galerkin",
    "joined": [],
    "cell_data": [],
    "point_data": [],
}
# What older files lack, and that are then NaN:
_LATER = ("supplies", "ledger", "inflows", "totals", "conduction", "heat_sources")
_COUNTS = ("status", "steps", "factorizations")
_ZIP_SIGNATURE = b"PK\x03\x04"
# What zipfile and NumPy raise for damaged bytes.
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


@by_leader
def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the solution and its mesh to exactly `path`. An older file there survives a crash."""
    require_numbers(solution, "save")
    space, mesh = solution.space, solution.space.mesh
    header: dict[str, Any] = {"kind": _KIND, "format": FORMAT, "joined": mesh.joined}
    header |= {"order": space.order, "flow": space.flow, "transport": space.transport}
    header |= {
        "axisymmetric": mesh.is_axisymmetric,
        "scalars": space.names.names,
        "immobile": space.names.immobile,
        "wells": space.names.wells,
    }
    members: dict[str, Any] = {"points": mesh.points, "cells": mesh.cells}
    for group in _GROUPS:
        header[group] = list(getattr(mesh, group))
        members |= {f"{group}_{index}": rows for index, rows in enumerate(getattr(mesh, group).values())}
    members |= {name: getattr(solution, name) for name in (*_COUNTS, "time")}
    history = solution.history
    for kind, record in (
        ("values", solution.values),
        ("history", history),
        ("trend", history and history.trend),
        ("fluxes", history and history.fluxes),
    ):
        members |= {f"{kind}_{name}": array for name, array in _arrays(record).items()}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **members)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file written by `Solution.save`. The solution's `space` has the mesh, with all its names.

    Loading runs no code from the file. The model is not stored. The folder of a sweep gives its `Sweep`.
    """
    path = Path(path)
    if path.is_dir():
        return load_folder(path)
    members = _read(path)
    try:
        header = json.loads(str(members["header"]))
        kind, version = header["kind"], int(header["format"])
    except (KeyError, TypeError, ValueError) as error:
        raise _foreign(path) from error
    if kind != _KIND:
        raise _foreign(path)
    if version > FORMAT:
        raise ValueError(
            f"{path} is a restart file of format {version}, from a newer jaxdd; this one reads up to format "
            f"{FORMAT}. Upgrade jaxdd."
        )
    try:
        return _solution(
            {1: _AS_IN_FORMAT_1, 2: _AS_IN_FORMAT_2}.get(version, {}) | header, _Members(members)
        )
    except KeyError as error:
        raise _damaged(path, f"{error} is missing") from error
    except (TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def _arrays(record: Any) -> dict[str, Any]:
    return {name: part for name, part in vars(record).items() if eqx.is_array_like(part)} if record else {}


def _read(path: Path) -> dict[str, np.ndarray]:
    if not path.exists():
        raise FileNotFoundError(f"There is no restart file at {path.absolute()}.")
    with path.open("rb") as file:
        if not _ZIP_SIGNATURE.startswith(file.read(len(_ZIP_SIGNATURE))):
            raise _foreign(path)
        file.seek(0)
        try:
            # NumPy stops reading at the end of an array, so it may never reach the checksum.
            with zipfile.ZipFile(file) as archive:
                if "header.npy" not in archive.namelist():
                    return {}
                if (member := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(f"{member} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except _UNREADABLE as error:
            raise _damaged(path, error) from error


class _Members(dict[str, np.ndarray]):
    def shaped(self, name: str, *shape: int) -> Any:
        if self[name].shape != shape:
            raise ValueError(f"{name} has shape {self[name].shape}, not {shape}")
        return self[name].astype(np.int32 if name in _COUNTS else float)

    def record(self, kind: str, like: Any) -> Any:
        shapes = {name: array.shape for name, array in _arrays(like).items()}
        shapes = {n: shape for n, shape in shapes.items() if n not in _LATER or f"{kind}_{n}" in self}
        return dataclasses.replace(like, **{n: self.shaped(f"{kind}_{n}", *s) for n, s in shapes.items()})

    def has(self, kind: str) -> bool:
        return any(name.startswith(f"{kind}_") for name in self)


def _solution(header: dict[str, Any], members: _Members) -> Solution:
    groups: dict[str, Any] = {
        group: {name: members[f"{group}_{index}"] for index, name in enumerate(header[group])}
        for group in _GROUPS
    }
    groups |= {"joined": list(map(tuple, header["joined"])), "is_axisymmetric": header["axisymmetric"]}
    mesh = Mesh(members["points"], members["cells"], **groups)
    space = Space(mesh, header["order"], flow=header["flow"], transport=header["transport"])
    space = space.carrying(
        ScalarNames(*(tuple(header.get(key, ())) for key in ("scalars", "immobile", "wells")))
    )
    values, history = (_format_1 if header["format"] == 1 else _records)(space, members)
    counts = {name: members.shaped(name) for name in (*_COUNTS, "time")}
    return Solution(space, **to_jax(counts | {"values": values, "history": history}))


def _records(space: Space, members: _Members) -> tuple[Values, History | None]:
    tables = space.tables
    inflow = np.zeros((len(tables.names), len(tables.wall_cells))) if "values_inflow" in members else None
    values = members.record("values", Values.bare(tables, np.zeros(tables.size), inflow=inflow))
    if not members.has("history"):
        return values, None
    history = members.record("history", History.at_start(tables, values.state, members.shaped("time")))
    trend = members.record("trend", Trend.unknown(tables)) if members.has("trend") else None
    fluxes = None
    if members.has("fluxes"):
        fluxes = members.record("fluxes", EdgeFluxes.zeros(tables, len(space.mesh.topology.entities(1)[0])))
    return values, dataclasses.replace(history, trend=trend, fluxes=fluxes)


def _format_1(space: Space, members: _Members) -> tuple[Values, History | None]:
    tables = space.tables
    state, gradient = members.shaped("state", tables.size), members.shaped("hydrostatic", tables.dim)
    inflow = members.shaped("inflow", 2, len(tables.wall_cells)) if "inflow" in members else None
    values = released.values_from(tables, state, gradient, inflow)
    if "earlier_state" not in members and "dt" not in members:
        return values, None
    earlier = members.shaped("earlier_state", tables.size)
    return values, released.history_from(tables, state, earlier, members.shaped("dt"))


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a jaxdd restart file. load reads what Solution.save wrote; for a mesh, use read_mesh."
    )


def _damaged(path: Path, cause: object) -> ValueError:
    return ValueError(
        f"The restart file {path} is truncated or damaged ({str(cause).rstrip('.')}). "
        "Copy it again, or use an earlier one."
    )
