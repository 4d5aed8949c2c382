"""One field of a solution: its values at points, its integrals, extremes, norms and errors."""

import dataclasses
import os
from collections.abc import Callable, Hashable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdd._jax import marks
from jaxdd._jax.arrays import constant, program, to_jax, xp
from jaxdd._jax.host import HostFunction
from jaxdd._jax.isolation import isolated, masked
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.display import described, holds_numbers, span, summary
from jaxdd._runtime.status import Status, first_fault
from jaxdd.fem.probes import OUTSIDE
from jaxdd.model.point import NORMAL
from jaxdd.model.preparation import prepare
from jaxdd.problem.space import Space
from jaxdd.results import integrals
from jaxdd.results.domains import Domain, domain
from jaxdd.results.extended import Extended, expression_of
from jaxdd.results.extremes import extreme
from jaxdd.results.outputs import FUNCTION, sample, shape_of
from jaxdd.results.values import Values

Norm = Literal["L2", "H1", "Hdiv"]


class Field(eqx.Module):
    """A field of a `Solution`, or one `derived` from it by a function. All its methods are differentiable.

    If the solution is a batch, as `jax.vmap` returns it, each result has the batch axes first.
    """

    space: Space
    name: str = eqx.field(static=True)
    values: Values
    ok: Bool[Array, ""]
    derived: bool = eqx.field(static=True, default=False)

    def __call__(self, points: Float[ArrayLike, "*point dim"]) -> Array:
        """The values at points of the mesh. Between two cells, a discontinuous field takes either's."""
        return self._probe(points, gradient=False)

    def gradient(self, points: Float[ArrayLike, "*point dim"]) -> Array:
        """The gradient within the cell that holds each point."""
        return self._probe(points, gradient=True)

    def integral(self, region: str | None = None) -> Array:
        """The integral over the mesh, or over a named region, boundary or interface.

        A field that jumps at an interface counts with the mean of both sides.
        """
        where = self._domain(region)
        return for_each(self, lambda one: one.compute(integrals.integral, (one.key, False), where))

    def mean(self, region: str | None = None) -> Array:
        """The integral, divided by the volume or the area."""
        where, mesh = self._domain(region), self.space.unmoved.mesh
        if region and where.sides is not None and region in mesh.boundaries and mesh.is_axis(region):
            raise ValueError(
                f"{region!r} lies on the axis, and has no area. Evaluate the field at points there."
            )
        return for_each(self, lambda one: one.compute(integrals.integral, (one.key, True), where))

    def max(self, region: str | None = None) -> Array:
        """The largest value in the mesh, or in a named region, boundary or interface, between the nodes too.

        A vector or a tensor gives that of each component. Where a field jumps, both sides count.
        """
        where = self._domain(region)
        return for_each(self, lambda one: one.compute(extreme, (one.key,), where, np.array(1.0)))

    def min(self, region: str | None = None) -> Array:
        """The least value, as `max` gives the largest."""
        where = self._domain(region)
        return for_each(self, lambda one: one.compute(extreme, (one.key,), where, np.array(-1.0)))

    def norm(self, kind: Norm = "L2", region: str | None = None) -> Array:
        """The norm in L², H¹ or H(div). Derivatives are taken cell by cell."""
        return self.error(np.zeros(self.shape), kind, region)

    def error(self, exact: Any, kind: Norm = "L2", region: str | None = None) -> Array:
        """The norm of the difference from `exact`: a constant, a function of one point, or any field."""
        if kind not in ("L2", "H1", "Hdiv"):
            raise ValueError(f'kind must be "L2", "H1" or "Hdiv", not {kind!r}.')
        dim = self.space.tables.dim
        flows = self.shape in ((dim,), (self.space.tables.measure.directions(dim),) * 2)
        if kind == "Hdiv" and (not flows or self.key == "scalars"):
            raise ValueError(f'{self.name} has no divergence. Use "L2" or "H1".')
        where = self._domain(region)
        if isinstance(exact, Field):
            return _distance(self, exact, kind, where)
        function, mesh = exact if callable(exact) else lambda x: exact, self.space.unmoved.mesh
        prepared = prepare(f"the exact {self.name}", function, [self.shape], mesh, in_cells=False)
        known = integrals.Function(prepared.function)
        return for_each(self, lambda one: one.compute(integrals.error, (one.key, kind), where, known))

    def plot(self, **options: Any) -> Any:
        """Draw the field, and return the matplotlib figure. It takes the options of `Solution.plot`."""
        from jaxdd.io.plots import plot

        return plot(self, self, **options)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Export this field alone to a VTU file for ParaView."""
        from jaxdd.io.export import write_field

        write_field(self, path)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        return shape_of(self.key, self.space.tables, self.values)

    @property
    def key(self) -> str:
        """The name of its `Output`. For use within jaxdd."""
        return FUNCTION if self.derived else self.name

    @property
    def needs_normal(self) -> bool:
        """Whether it exists on facets alone. For use within jaxdd."""
        expression = expression_of(self.values) if self.derived else None
        return expression is not None and NORMAL in expression.used

    def in_cells(self, cells: Int[ArrayLike, " n"], points: Float[ArrayLike, "n dim"]) -> Array:
        """The value at `points[i]` of the polynomial in `cells[i]`, even outside it. For use within jaxdd."""
        self._domain(None)
        return for_each(self, lambda one: one.compute(sample, (one.key, False, False), cells, points))

    def projected(self) -> "Field":
        """A derived field as polynomials, so that it is linear in its arrays. For use within jaxdd."""
        self._domain(None)
        nodes = self.compute(integrals.projection, ())
        return dataclasses.replace(
            self, values=Extended.adding(self.values, expression=None, projected=nodes)
        )

    def compute(self, function: Callable[..., Array], options: tuple[Hashable, ...], *inputs: Any) -> Array:
        """`function(*options, tables, values, *inputs)`, or NaN if the solve failed. For use within jaxdd."""
        return _compute(function, options, self.ok, self.space.tables, self.values, *inputs)

    def __repr__(self) -> str:
        """A single field shows its range at the vertices, and a vector or a tensor that of its norm."""
        if not holds_numbers(self) or np.shape(self.values.state) != (self.space.tables.size,):
            return described(self, "values")
        if self.needs_normal:
            return summary(self, name=self.name, shape=self.shape, space=self.space)
        corners = np.asarray(self.space.tables.points)[self.space.unmoved.mesh.cells]
        count, each, dim = corners.shape
        values = np.asarray(self.in_cells(np.arange(count).repeat(each), corners.reshape(-1, dim)))
        sizes = np.linalg.norm(values.reshape(len(values), -1), axis=1)
        shown = {"magnitude": span(sizes)} if self.shape else {"range": span(values)}
        return summary(self, name=self.name, **shown, mean=self.mean(), space=self.space)

    def _domain(self, region: str | None) -> Domain:
        where = domain(self.space, region, self.needs_normal)
        if self.needs_normal and where.sides is None:
            raise ValueError(
                f"The function given for the field {self.name!r} reads at.normal, but only a wall has a "
                "normal. Name a boundary or an interface in its integral, mean, norm, min or max."
            )
        return where

    def _probe(self, points: Any, gradient: bool) -> Array:
        self._domain(None)
        dim = self.space.tables.dim
        points = jnp.asarray(points, float) if is_traced(points) else np.asarray(points, float)
        if points.shape[-1:] != (dim,):
            raise ValueError(
                f"Points have shape {points.shape}, but must have shape (m, {dim}) on this mesh."
            )
        flat = points.reshape(-1, dim)

        def probe(one: Field) -> Array:
            def sampled(x: Array) -> Array:
                values = one.compute(sample, (one.key, gradient, True), cells, x)
                return values.reshape((*points.shape[:-1], *values.shape[1:]))

            cells = one.space.locate(flat)
            if one.space is not one.space.unmoved:  # a member that has failed may have any shape
                cells = xp.where(one.ok, cells, 0)
            if not is_traced(cells):
                _require_inside.function(np.asarray(cells), np.asarray(constant(flat)))
            elif marks.sweeping.value:  # a stray point fails its own member only
                code = first_fault([(Status.OUTSIDE_MESH, cells == OUTSIDE)])
                return marks.report(masked(sampled, flat, code == 0), code, on_host=False)
            else:
                cells = _require_inside(cells, cells, flat, vmap_method="broadcast_all")
            return sampled(flat)

        return for_each(self, probe)


def for_each(batch: Any, function: Callable[[Any], Any]) -> Any:
    """Apply `function` to a field or a solution, under `vmap` if that is a batch."""
    if batch.values.state.ndim > 1:
        return jax.vmap(lambda member: for_each(member, function))(batch)
    return to_jax(function(batch))


def _distance(field: Field, other: Field, kind: Norm, where: Domain) -> Array:
    if (other.shape, other.space.tables.dim) != (field.shape, field.space.tables.dim):
        a, b = (f"the {each.space.tables.dim}D {each.name}" for each in (field, other))
        raise ValueError(f"The values of {a} cannot be compared with those of {b}.")
    if other.ok.ndim:
        if other.ok.shape != field.ok.shape:
            raise ValueError(
                f"The exact field is a batch of shape {other.ok.shape}, but this one's is {field.ok.shape}. "
                "Give one field, or one for each member."
            )
        return jax.vmap(lambda *pair: _distance(*pair, kind, where))(field, other)  # type: ignore[call-arg]

    def distance(one: Field) -> Array:
        points = integrals.fine_points(one.space.tables, where)
        samples = integrals.Samples.of(other(points), None if kind == "L2" else other.gradient(points))
        return one.compute(integrals.error, (one.key, kind), where, samples)

    return for_each(field, distance)


@HostFunction
def _require_inside(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    if len(outside := points[cells == OUTSIDE]):
        raise ValueError(
            f"The point {tuple(outside[0].tolist())} lies outside the mesh ({len(outside)} in all). "
            "Move it inside."
        )
    return cells


@program(static=(0, 1))
def _compute(function: Callable[..., Array], options: tuple[Hashable, ...], ok: Array, *inputs: Any) -> Array:
    return isolated(lambda inputs: function(*options, *inputs), inputs, ok)
