"""Wells and point sources, spread over the cells that hold them."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._core.arrays import take, xp
from jaxdd._core.records import Record, static
from jaxdd._core.status import Faults, Status
from jaxdd._core.tracing import is_traced
from jaxdd.fem.basis import Basis
from jaxdd.fem.probes import OUTSIDE, within
from jaxdd.fem.tensors import Scalar, Vector
from jaxdd.model.coefficients import PointSource, Well
from jaxdd.model.preparation import numbers
from jaxdd.schemes.scheme import SCALAR_NAMES, SCALARS
from jaxdd.schemes.space import Space


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    array = numbers(name, jnp.asarray(value) if is_traced(value) else value)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}.")
    return array


class Pumping(NamedTuple):
    """The wells for each unit of volume. See `Coefficients`."""

    expansion: Scalar
    injection: Vector
    injected: Vector
    bounds: Float[Array, "2 2"]


class Wells(Record):
    """`given` tells which of the `values` the user gave."""

    cells: Bool[Array, "well cell"]
    rates: Float[Array, " well"]
    values: Float[Array, "2 well"]
    given: tuple[tuple[bool, ...], ...] = static()

    @staticmethod
    def of(space: Space, wells: Any) -> "Wells | None":
        wells = (wells,) if isinstance(wells, Well) else () if wells is None else wells
        if not isinstance(wells, tuple) or not all(isinstance(well, Well) for well in wells):
            raise TypeError(f"wells must be a list of jaxdd.Well, not {wells!r}.")
        if not wells:
            return None
        if not space.tables.flow.conserves:
            raise ValueError(
                f'flow="{space.flow}" cannot deliver the rate of a well. Use Space(mesh, flow="darcy") or '
                'flow="conservative".'
            )
        given = tuple(tuple(getattr(well, name) is not None for well in wells) for name in SCALAR_NAMES)

        def column(name: str) -> Any:
            entries = [
                _array(f"The {name} of a Well", 0.0 if (x := getattr(w, name)) is None else x, ())
                for w in wells
            ]
            return xp.stack(entries)

        cells: Any = np.stack(
            [space.kept(("well", w.where), functools.partial(_cells, space.unmoved, w.where)) for w in wells]
        )
        return Wells(cells, column("rate"), xp.stack([column(name) for name in SCALAR_NAMES]), given)

    def pumping(self, basis: Basis) -> Pumping:
        densities = self.cells * (self.rates / (self.cells * basis.geometry.volumes).sum(1))[:, None]
        injecting = np.array(self.given) & (self.rates > 0)
        low, high = (xp.where(injecting, self.values, far) for far in (np.inf, -np.inf))
        return Pumping(
            expansion=densities.sum(0)[None],
            injection=(injecting.astype(float) @ densities)[:, None],
            injected=((injecting * self.values) @ densities)[:, None],
            bounds=xp.stack([low.min(1), high.max(1)], 1),
        )

    def faults(self) -> Faults:
        return [(Status.WELLS_NOT_FINITE, ~(xp.isfinite(self.rates) & xp.isfinite(self.values)))]


def _cells(space: Space, where: str | tuple[float, ...]) -> np.ndarray:
    mesh = space.mesh
    if isinstance(where, str):
        cells = mesh.region_cells(where)
    elif len(where) != mesh.dim or not len(cells := space.locator.touching(np.array(where))):
        raise ValueError(f"The well at {where} lies outside this {mesh.dim}D mesh. Move it inside.")
    return np.isin(np.arange(len(mesh.cells)), cells)


class PointSources(Record):
    cells: Int[Array, " source"]
    points: Float[Array, "source dim"]
    strengths: Float[Array, "source 2"]

    @staticmethod
    def of(space: Space, sources: list[PointSource]) -> "PointSources":
        points = [
            _array("The point of a PointSource", source.point, (space.tables.dim,)) for source in sources
        ]
        strengths = [_array("The strength of a PointSource", source.strength, (2,)) for source in sources]
        located: Any = (jnp if is_traced(points) else np).stack(points)
        return PointSources(space.locate(located), located, xp.stack(strengths))

    def density(self, basis: Basis) -> Vector:
        """A polynomial on each source's cell, whose integral against a test function is its value there."""
        cells, element = xp.maximum(self.cells, 0), basis[SCALARS].element
        table = element.tabulate("value", basis.rule.points)[0]
        kernel: Any = table @ np.linalg.inv(table.T * basis.rule.weights @ table)
        reference = within(basis.restrict(cells).geometry, self.points.T[:, None])
        shapes = element.rows(
            "value", xp.broadcast_to(kernel[..., None], (*kernel.shape, len(cells))), reference
        )
        inside = (cells[:, None] == np.arange(basis.cells)) / take(basis.geometry.volumes[0], cells)[:, None]
        return (self.strengths.T[:, None] * shapes[:, 0, 0]) @ inside

    def faults(self) -> Faults:
        return [
            (Status.SOURCE_OUTSIDE, self.cells == OUTSIDE),
            (Status.SOURCE_NOT_FINITE, ~xp.isfinite(self.strengths)),
        ]
