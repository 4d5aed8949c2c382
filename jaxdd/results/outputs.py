"""The fields that users see, from the unknowns of any scheme."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.chunks import Gathered, map_arrays, map_cells
from jaxdd.fem.jets import At, Cells, Operator
from jaxdd.fem.probes import within
from jaxdd.fem.tensors import Scalar, Vector, identity, inner, trace
from jaxdd.model.point import NORMAL, Reading, X
from jaxdd.model.properties import STANDARD_GRAVITY
from jaxdd.model.scalars import ScalarNames
from jaxdd.problem.space import Tables
from jaxdd.results.domains import Domain
from jaxdd.results.extended import Expression, Extended, expression_of, potential_element, product_element
from jaxdd.results.values import Values
from jaxdd.schemes.scheme import Flow

FUNCTION = "_function"  # stands for the name of a derived field, which is the user's and may be any
POTENTIALS = {"stream_function": "stream", "heat_function": "heat"}
_DERIVED = (
    Operator("nu", "viscosity"),
    *(Operator(name, name) for name in ("hydrostatic", "projected", *POTENTIALS.values())),
)
_PLAIN = {"velocity": "u", "scalars": "phi", "_hydrostatic": "hydrostatic", "_nu": "nu"}
_LEVELLED = {"pressure": "pressure", "head": "pressure", "stress": "stress"}
_POINTS_AT_ONCE = 2**9


class Output(Record):
    """One field as a function of the unknowns.

    Attributes:
        levels: What is taken from the "pressure", and added to the "stress".
        normal: Of a facet of each cell, if the `expression` of a derived field reads that.
    """

    name: str = static()
    shape: tuple[int, ...] = static()
    flow: Flow = static()
    names: ScalarNames = static()
    convection: Scalar
    levels: dict[str, Scalar]
    expression: Expression | None = None
    normal: Vector | None = None

    @staticmethod
    def on(name: str, tables: Tables, values: Values, cells: Any = None) -> tuple["Output", Cells]:
        """The field and the unknowns on some cells or all. Without an open wall, p and tr σ have mean 0."""
        expression, levels = expression_of(values) if name == FUNCTION else None, {}
        read = [name] if expression is None else [each.name for each in expression.used]
        convection = values.convection * xp.ones((1, 1))
        for own in sorted({_LEVELLED[each] for each in read if each in _LEVELLED}):
            unlevelled = Output(own, (), tables.flow, tables.names, convection, {own: xp.zeros((1, 1))})
            everywhere, basis = _cells(tables, values, None), tables.basis()
            totals = tables.by_part(
                assembly.cell_integrals(everywhere, Integral(_as_pressure, unlevelled, basis.degree))
            )
            means = values.floating * totals / tables.by_part(basis.geometry.volumes[0])
            levels[own] = take(means, tables.parts if cells is None else take(tables.parts, cells))[None]
        shape = shape_of(name, tables, values)
        output = Output(name, shape, tables.flow, tables.names, convection, levels, expression)
        return output, _cells(tables, values, cells)

    @staticmethod
    def over(name: str, tables: Tables, values: Values, domain: Domain) -> tuple["Output", Cells]:
        """The same on a domain, whose facets have normals."""
        output, cells = Output.on(name, tables, values, domain.cells)
        if output.expression is not None and NORMAL in output.expression.used:
            output = dataclasses.replace(output, normal=domain.normals(tables))
        return output, cells

    def __call__(self, at: At) -> Array:
        if self.name in self.names:
            return at.phi[self.names.row(self.name)]
        if self.name in POTENTIALS:
            return getattr(at, POTENTIALS[self.name])[0]
        if self.name == FUNCTION and self.expression is None:
            return at.projected.reshape(*self.shape, *at.projected.shape[1:])
        if self.name == FUNCTION and self.expression is not None:
            return self.expression({each: self._read(at, each) for each in (X, *self.expression.used)})
        if self.name == "head":
            return dataclasses.replace(self, name="pressure")(at) / STANDARD_GRAVITY
        if self.name in _PLAIN:
            return getattr(at, _PLAIN[self.name])
        own = self.flow.output(self.name, at, self.convection)
        if self.name == "strain":
            return own
        pressure = at.hydrostatic[0] - self.levels[self.name]
        return own + pressure if self.name == "pressure" else own - pressure * identity(len(own))

    def _read(self, at: At, reading: Reading) -> Any:
        if reading in (X, NORMAL):
            return at.x if reading == X else self.normal
        field = dataclasses.replace(self, name=reading.name)
        if reading.kind == "value":
            return field(at)
        if reading.name in self.names:
            return at.grad_phi[self.names.row(reading.name)]
        return (
            at.grad_u if reading.name == "velocity" else field.gradient(at.cells, jnp.asarray(at.reference))
        )

    def gradient(
        self, cells: Cells, reference: Float[Array, "dim point #cell"]
    ) -> Float[Array, "... dim point cell"]:
        def slope(direction: Array) -> Array:
            direction = jnp.broadcast_to(direction, reference.shape)
            return jax.jvp(lambda points: self(cells.at_traced(points)), (reference,), (direction,))[1]

        slopes = jax.vmap(slope)(identity(len(reference)))
        inverse = cells.geometry.inverse
        return inner(
            slopes[..., None, :, :],
            inverse.reshape(len(inverse), *[1] * (slopes.ndim - 3), *inverse.shape[1:]),
        )


def shape_of(name: str, tables: Tables, values: Values) -> tuple[int, ...]:
    """Of a field's value at one point. The values may be a batch."""
    if name == FUNCTION and isinstance(values, Extended):
        if values.expression is not None:
            return values.expression.function.shapes.shape
        return np.shape(values.projected)[np.ndim(values.state) - 1 : -2]  # type: ignore[arg-type]
    tensor = (tables.measure.directions(tables.dim),) * 2
    shapes = {"velocity": (tables.dim,), "stress": tensor, "strain": tensor, "scalars": (len(tables.names),)}
    return shapes.get(name, ())


def degree_of(name: str, tables: Tables) -> int:
    """At most that of a field's polynomials. A derived field counts as the product of two others."""
    if name in POTENTIALS:
        return potential_element(tables).degree
    if name == FUNCTION or (name in _LEVELLED and not tables.flow.lumped):
        return product_element(tables).degree
    return tables.order + 1


def sample(
    name: str, gradient: bool, clamped: bool, tables: Tables, values: Values, cells: Array, points: Array
) -> Float[Array, "point ..."]:
    """A field at `points[i]` in `cells[i]`. Outside its cell, a point is `clamped` or else extrapolated."""
    if len(cells) <= tables.vertices.shape[1]:
        data = Output.on(name, tables, values, cells)
    else:
        data = map_arrays(lambda array: Gathered(array, cells), Output.on(name, tables, values))  # type: ignore[arg-type, return-value]
    return map_cells(_sampler(gradient, clamped), (*data, points.T[:, None]), len(cells), _POINTS_AT_ONCE, 0)


@functools.cache
def _sampler(gradient: bool, clamped: bool) -> Callable[[Output, Cells, Array], Array]:
    def sampled(output: Output, cells: Cells, x: Float[Array, "dim 1 cell"]) -> Array:
        reference = within(cells.geometry, x) if clamped else cells.geometry.reference(x)
        found = output.gradient(cells, reference) if gradient else output(cells.at_traced(reference))
        return jnp.moveaxis(found[..., 0, :], -1, 0)

    return sampled


def _cells(tables: Tables, values: Values, cells: Any) -> Cells:
    unknowns = Cells.of(tables.basis(cells), values.state, tables.operators + _DERIVED)
    return Cells(unknowns.geometry, unknowns.fields | values.derived(tables, cells), unknowns.operators)


def _as_pressure(at: At, output: Output) -> Scalar:
    value = output(at)
    return value if value.ndim == 2 else -trace(value) / len(value)
