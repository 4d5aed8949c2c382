"""Carrying the fields to another mesh, order or scheme."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxdd._core.arrays import program, to_jax, xp
from jaxdd._core.isolation import isolated
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import Scalar, Tensor, dev, outer
from jaxdd.results.outputs import sample
from jaxdd.results.values import History, Values
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.space import Space, Tables

_REACH = 0.25  # how far a mesh may stand out from the other, as a share of that one's size
_INWARDS = 1e-6  # of the way to the centroid, so that a point on a facet takes the value from its own side


def transfer(
    source: Space, target: Space, values: Values, history: History | None, ok: Array
) -> tuple[Values, History | None]:
    if source.mesh.dim != target.mesh.dim:
        raise ValueError(f"A {source.mesh.dim}D solution cannot be carried to a {target.mesh.dim}D mesh.")
    old, new = (space.mesh.points[space.mesh.cells.ravel()] for space in (source, target))
    if (
        np.maximum(old.min(0) - new.min(0), new.max(0) - old.max(0)).max()
        > _REACH * np.ptp(old, axis=0).max()
    ):
        raise ValueError(
            "The new mesh reaches far beyond the solution's own. A solution carries over only to a mesh "
            "of the same domain, in the same units."
        )
    corners, locator, cells = target.mesh.points[target.mesh.topology.cells], source.locator, {}
    for block in target.tables.blocks:
        reference = block.element.points + _INWARDS * (1 / corners.shape[1] - block.element.points)
        points = corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])
        cells[block.name] = locator(points.swapaxes(0, 1).reshape(-1, target.mesh.dim), nearest=True)
    return to_jax(_transfer(source.tables, target.tables, cells, values, history, ok))


@program
def _transfer(
    source: Tables,
    target: Tables,
    cells: dict[str, Array],
    values: Values,
    history: History | None,
    ok: Array,
) -> tuple[Values, History | None]:
    def carry(inputs: tuple[Values, History | None]) -> tuple[Values, History | None]:
        values, history = inputs
        basis = target.basis()

        def sampled(values: Values, field: str, name: str) -> Array:
            points = basis.geometry.points(basis[field].element.points.T[..., None]).reshape(target.dim, -1)
            samples = xp.moveaxis(sample(name, source, values, cells[field], points.T), 0, -1)
            return samples.reshape(*samples.shape[:-1], -1, basis.cells)

        def state_from(state: State) -> State:
            dynamic = dataclasses.replace(
                values, state=state, hydrostatic=0 * values.hydrostatic, floating=0 * values.floating
            )
            fields = {SCALARS: sampled(dynamic, SCALARS, "scalars")}
            for name in target.flow.elements(target.order, target.dim):
                fields[name] = target.flow.from_outputs(
                    name, functools.partial(sampled, dynamic, name), basis
                )
            return basis.join({name: basis.interpolate(name, samples) for name, samples in fields.items()})

        others: dict[str, Any] = {
            "hydrostatic": basis.interpolate(SCALARS, sampled(values, SCALARS, "hydrostatic"))[0],
            "floating": values.floating
            if source.part_count == target.part_count
            else values.floating.min() * xp.ones(target.part_count),
            "convection": values.convection,
            "least_speed": values.least_speed,
        }
        if target.flow.needs_viscosity and source.flow.needs_viscosity:
            others["viscosity"] = sampled(values, SCALARS, "nu")[0]
        elif target.flow.needs_viscosity:
            stress, strain, u = (sampled(values, SCALARS, name) for name in ("stress", "strain", "velocity"))
            others["viscosity"] = _fitted_viscosity(stress + values.convection * outer(u, u), strain)
        earlier = history and dataclasses.replace(history, state=state_from(history.state), trend=None)
        return Values.bare(target, state_from(values.state), **others), earlier

    return isolated(carry, (values, history), ok)


def _fitted_viscosity(stress: Tensor, strain: Tensor) -> Scalar:
    """In each cell, the ν that comes nearest to the stress of a scheme which does not keep it."""
    work, square = ((dev(tensor) * strain).sum((0, 1, 2)) for tensor in (stress, strain))
    return xp.broadcast_to(work / xp.where(square > 0, 2 * square, 1.0), strain.shape[2:])
