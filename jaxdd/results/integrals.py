"""The integrals of a field over cells or facets, and the norms of its errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdd._jax.arrays import opaque, program, take, xp
from jaxdd._jax.records import Record
from jaxdd._jax.tracing import Traced
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.chunks import map_cells
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.measure import curvature
from jaxdd.fem.quadrature import cell_rule, facet_rule
from jaxdd.model.evaluation import pointwise
from jaxdd.problem.space import Tables
from jaxdd.results.domains import Domain
from jaxdd.results.extended import product_element
from jaxdd.results.outputs import FUNCTION, Output
from jaxdd.results.values import Values
from jaxdd.schemes.scheme import VELOCITY

_FACETS_AT_ONCE = 2**6
_LEAST_SQUARE = 1e-150  # stands in for a squared norm of zero: its root has three finite derivatives


class Function(Record):
    """An exact field, as a function of one point."""

    function: Traced

    def __call__(self, at: At) -> Array:
        return pointwise(self.function, at.x)

    def gradient(self, at: At) -> Array:
        return pointwise(jax.jacfwd(self.function), at.x)


class Samples(Record):
    """An exact field that is known only at the `fine_points`."""

    values: Float[Array, "... point cell"]
    gradients: Float[Array, "... dim point cell"] | None

    @staticmethod
    @program
    def of(values: Float[Array, "cell point ..."], gradients: Array | None) -> "Samples":
        return jax.tree.map(lambda array: xp.moveaxis(array, (0, 1), (-1, -2)), Samples(values, gradients))

    def __call__(self, at: At) -> Array:
        return self.values

    def gradient(self, at: At) -> Array | None:
        return self.gradients


Exact = Function | Samples


def fine_degree(tables: Tables) -> int:
    """The degree of a quadrature rule that resolves an exact solution far better than the elements do."""
    return 2 * tables.order + 8


@program
def fine_points(tables: Tables, domain: Domain) -> Float[Array, "cell point dim"]:
    if domain.sides is None:
        reference: Any = cell_rule(tables.dim, fine_degree(tables)).points.T[..., None]
    else:
        reference = take(facet_rule(tables.dim, fine_degree(tables)).points.T, domain.sides)
    return tables.basis(domain.cells).geometry.points(reference).T


def integral(name: str, mean: bool, tables: Tables, values: Values, domain: Domain) -> Array:
    output, cells = Output.over(name, tables, values, domain)
    degree = (
        _degree_of_functions(tables) if name == FUNCTION else 3 * (tables.order + 1) + tables.measure.degree
    )
    total = _integrate(_value, output, degree, cells, domain)
    return total / (_measure(tables, domain) if mean else domain.copies)


def projection(tables: Tables, values: Values) -> Float[Array, "*shape basis cell"]:
    """Of a derived field on the `product_element`, in L². It has the same integral over each cell."""
    (output, cells), degree = Output.on(FUNCTION, tables, values), _degree_of_functions(tables)
    samples = assembly.at_points(cells, Integral(_value, output, degree))
    return product_element(tables).projection(cell_rule(tables.dim, degree)) @ samples


def _degree_of_functions(tables: Tables) -> int:
    """A function need not be a polynomial, and may be the square of the paper's pressure."""
    return max(fine_degree(tables), 2 * product_element(tables).degree + tables.measure.degree)


@program
def function_mean(tables: Tables, function: Function) -> Array:
    cells = Cells(tables.basis().geometry, {}, ())
    return _integrate(_value, function, fine_degree(tables), cells, Domain()) / cells.geometry.volumes.sum()


def error(name: str, kind: str, tables: Tables, values: Values, domain: Domain, exact: Exact) -> Array:
    output, cells = Output.over(name, tables, values, domain)
    square = _integrate(_SQUARES[kind], (output, exact), fine_degree(tables), cells, domain)
    return _root(square / domain.copies)


def _integrate(form: Callable[..., Array], data: Any, degree: int, cells: Cells, domain: Domain) -> Array:
    if domain.sides is None:
        return assembly.cell_integrals(cells, Integral(form, data, degree)).sum(-1)
    integral = Integral(form, data, degree, True, domain.sides)
    return map_cells(_on_own_side, (cells, integral), cells.count, _FACETS_AT_ONCE).sum(-1)


def _on_own_side(cells: Cells, integral: Integral) -> Array:
    """The other sides are not read, since a function may be infinite or undefined there."""
    geometry, rule = cells.geometry, facet_rule(cells.geometry.dim, integral.degree)
    at = cells.at_traced(take(rule.points.T, integral.sides))
    sizes = jnp.take_along_axis(geometry.facet_sizes, jnp.asarray(integral.sides)[None], 0)
    weights = geometry.measure.weighted(rule.weights[:, None] * sizes, at)
    return opaque(integral.form(at, integral.data) * weights).sum(-2)


@jax.custom_jvp
def _root(square: Array) -> Array:
    return xp.sqrt(square)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A norm has no slope at zero. Just beside zero its slope is 0, and its square has the right curvature,
    # which a slope set to 0 would lose.
    (square,) = primals
    return jax.jvp(jnp.sqrt, (square + jnp.where(square == 0, _LEAST_SQUARE, 0.0),), tangents)


def _measure(tables: Tables, domain: Domain) -> Array:
    if domain.sides is None:
        return tables.basis(domain.cells).geometry.volumes.sum()
    return domain.facets(tables).areas.sum()


def _value(at: At, field: Output | Function) -> Array:
    return field(at)


def _square(values: Array) -> Array:
    return (values**2).reshape(-1, *values.shape[-2:]).sum(0)


def _l2(at: At, data: tuple[Output, Exact]) -> Array:
    return _square(data[0](at) - data[1](at))


def _errors(at: At, output: Output, exact: Exact) -> tuple[Array, Array]:
    """The errors of the value and of its gradient."""
    slopes = output.gradient(at.cells, jnp.asarray(at.reference))
    return output(at) - exact(at), slopes - exact.gradient(at)  # type: ignore[operator]


def _h1(at: At, data: tuple[Output, Exact]) -> Array:
    error, slopes = _errors(at, *data)
    is_vector = data[0].name in (VELOCITY, FUNCTION) and data[0].shape == (at.geometry.dim,)
    gradient = at.measure.gradient(error, slopes, at) if is_vector else slopes
    return _square(error) + _square(gradient)


def _hdiv(at: At, data: tuple[Output, Exact]) -> Array:
    (error, slopes), dim = _errors(at, *data), at.geometry.dim
    divergence = at.measure.divergence(error, jnp.trace(slopes[..., :dim, :, :, :], axis1=-4, axis2=-3), at)
    if len(error) > dim:  # a tensor's hoop component pulls inwards
        divergence = divergence.at[0].add(-error[2, 2] * curvature(at))
    return _square(error) + _square(divergence)


_SQUARES = {"L2": _l2, "H1": _h1, "Hdiv": _hdiv}
