"""Converting the arrays that jaxdd 0.1 stored in restart files and sweep folders."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdd.fem.basis import State
from jaxdd.problem.space import Tables
from jaxdd.results.values import History, Values

_AT_REST = 1e-13  # times √p, which is a speed in any units: the scales of the model were not kept


def values_from(
    tables: Tables,
    state: Any,
    gradient: Float[np.ndarray, " dim"],
    inflow: Float[np.ndarray, "2 facet"] | None,
) -> Values:
    """`gradient` is that of the hydrostatic pressure, which was zero at each connected part's centroid."""
    basis, scalars = tables.basis(), tables.scalars
    nodes, volumes = basis.geometry.points(scalars.element.points.T[..., None]), basis.geometry.volumes[0]
    centroids = tables.by_part(nodes[:, : tables.dim + 1].mean(1) * volumes) / tables.by_part(volumes)
    hydrostatic = scalars.average(np.einsum("i,ibc->bc", gradient, nodes - centroids[:, None, tables.parts]))
    stress = abs(basis["stress"].of(state) / tables.flow.force_units(basis)["stress"]).max()
    least_speed = _AT_REST * np.sqrt(stress + abs(hydrostatic).max())
    values = Values.bare(tables, state, hydrostatic=hydrostatic, inflow=inflow, least_speed=least_speed)
    if inflow is None:
        return values
    local = np.array(values.local_inflow)
    local[..., : inflow.shape[1]] = inflow[:, None] / tables.boundary().areas
    return dataclasses.replace(values, local_inflow=local)  # type: ignore[arg-type]


def history_from(tables: Tables, state: State, earlier: Any, dt: Any) -> History:
    """The old format counted time from zero, and stored no bounds: they become the scalars' present range."""
    return dataclasses.replace(History.at_start(tables, state, np.zeros(())), state=earlier, dt=dt)  # type: ignore[arg-type]
