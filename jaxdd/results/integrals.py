"""The integrals of a field over cells or facets, and the norms of its errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdd._jax.arrays import program, xp
from jaxdd._jax.isolation import isolated
from jaxdd._jax.records import Record
from jaxdd._jax.tracing import Traced
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.jets import At
from jaxdd.fem.measure import curvature
from jaxdd.fem.quadrature import cell_rule, facet_rule
from jaxdd.model.evaluation import pointwise
from jaxdd.problem.space import Tables
from jaxdd.results.outputs import Output
from jaxdd.results.places import Place
from jaxdd.results.values import Values
from jaxdd.schemes.scheme import VELOCITY

_LEAST_SQUARE = 1e-150  # far below any true one, and with a root whose first three derivatives are finite


class Function(Record):
    """What a field is compared with, as a function of one point."""

    function: Traced

    def value(self, at: At) -> Array:
        return pointwise(self.function, at.x)

    def gradient(self, at: At) -> Array:
        return pointwise(jax.jacfwd(self.function), at.x)


class Samples(Record):
    """The same, known only at the `fine_points`."""

    values: Float[Array, "... point cell"]
    gradients: Float[Array, "... dim point cell"] | None

    @staticmethod
    @program
    def of(values: Float[Array, "cell point ..."], gradients: Array | None) -> "Samples":
        return jax.tree.map(lambda array: xp.moveaxis(array, (0, 1), (-1, -2)), Samples(values, gradients))

    def value(self, at: At) -> Array:
        return self.values

    def gradient(self, at: At) -> Array | None:
        return self.gradients


def fine_degree(tables: Tables) -> int:
    """Of a rule that resolves an exact solution far better than the elements do."""
    return 2 * tables.order + 8


@program
def fine_points(tables: Tables, place: Place) -> Float[Array, "cell point dim"]:
    rule = (cell_rule if place.sides is None else facet_rule)(tables.dim, fine_degree(tables))
    return tables.basis(place.cells).geometry.points(rule.points.reshape(-1, tables.dim).T[..., None]).T


@program(static=(0, 1))
def integral(name: str, mean: bool, tables: Tables, values: Values, ok: Array, place: Place) -> Array:
    def total(inputs: tuple[Tables, Values]) -> Array:
        output, cells = Output.on(name, *inputs, place.cells)
        integral = Integral(
            _value,
            output,
            3 * (tables.order + 1) + tables.measure.degree,
            place.sides is not None,
            place.sides,
        )
        return assembly.cell_integrals(cells, integral).sum(-1) / (
            _measure(inputs[0], place) if mean else place.copies
        )

    return isolated(total, (tables, values), ok)


@program(static=(0, 1))
def error(
    name: str, kind: str, tables: Tables, values: Values, ok: Array, place: Place, exact: Function | Samples
) -> Array:
    def norm(inputs: tuple[Tables, Values, Function | Samples]) -> Array:
        output, cells = Output.on(name, *inputs[:2], place.cells)
        data = output, inputs[2]
        squares = Integral(_SQUARES[kind], data, fine_degree(tables), place.sides is not None, place.sides)
        return _root(assembly.cell_integrals(cells, squares).sum() / place.copies)

    return isolated(norm, (tables, values, exact), ok)


@jax.custom_jvp
def _root(square: Array) -> Array:
    return xp.sqrt(square)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A norm has no slope at zero. Just beside zero its slope is 0, and its square has the right curvature,
    # which a slope set to 0 would lose.
    (square,) = primals
    return jax.jvp(jnp.sqrt, (square + jnp.where(square == 0, _LEAST_SQUARE, 0.0),), tangents)


def _measure(tables: Tables, place: Place) -> Array:
    basis = tables.basis(place.cells)
    return (
        basis.geometry.volumes if place.sides is None else Boundary(basis, place.cells, place.sides).areas  # type: ignore[arg-type]
    ).sum()  # type: ignore[arg-type]


def _value(at: At, output: Output) -> Array:
    return output(at)


def _square(values: Array) -> Array:
    return (values**2).reshape(-1, *values.shape[-2:]).sum(0)


def _l2(at: At, data: tuple[Output, Function]) -> Array:
    return _square(data[0](at) - data[1].value(at))


def _slope_error(at: At, output: Output, exact: Function) -> Array:
    return output.gradient(at.cells, jnp.asarray(at.reference)) - exact.gradient(at)


def _h1(at: At, data: tuple[Output, Function]) -> Array:
    error, slopes = data[0](at) - data[1].value(at), _slope_error(at, *data)
    return _square(error) + _square(
        at.measure.gradient(error, slopes, at) if data[0].name == VELOCITY else slopes
    )


def _hdiv(at: At, data: tuple[Output, Function]) -> Array:
    error, slopes = data[0](at) - data[1].value(at), _slope_error(at, *data)
    dim = at.geometry.dim
    divergence = at.measure.divergence(error, jnp.trace(slopes[..., :dim, :, :, :], axis1=-4, axis2=-3), at)
    if len(error) > dim:  # a tensor's hoop component pulls inwards
        divergence = divergence.at[0].add(-error[2, 2] * curvature(at))
    return _square(error) + _square(divergence)


_SQUARES = {"L2": _l2, "H1": _h1, "Hdiv": _hdiv}
