"""From a prepared coefficient to its values at points.

`sample` evaluates all that does not depend on the solution, once. `resolve` does the rest, inside a form.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import take, xp
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import Traced
from jaxdd.fem.chunks import map_cells
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.jets import At
from jaxdd.fem.quadrature import barycentric
from jaxdd.fem.tensors import Scalar, Tensor, identity, stack
from jaxdd.model.coefficients import CellValues, PointValues
from jaxdd.model.point import NORMAL, Reading, X
from jaxdd.model.scalars import PAIR, ScalarNames

_POINTS_AT_ONCE = 2**13


class OfPosition(Record):
    function: Traced


class Extent(Record):
    """Stands for the size of the domain, until that is known."""


class OfScheme(Record):
    """Stands for a field that each scheme computes in its own way, until the scheme is known."""

    NAMES: ClassVar[tuple[str, ...]] = "pressure", "head", "strain"
    name: str = static()


class Formula(Record):
    """`function` of other coefficients. With `of_solution`, it first takes the fields at the point."""

    function: Callable[..., Any] = static()
    arguments: tuple[Any, ...]
    of_solution: bool = static(default=False)

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> Any:
        """The result if the sampled arguments are all known, and otherwise a formula for it."""
        return Formula(function, arguments) if any(map(is_law, arguments)) else function(*arguments)

    def at(self, at: At) -> Any:
        arguments = [resolve(argument, at) for argument in self.arguments]
        return self.function(at, *arguments) if self.of_solution else self.function(*arguments)


def is_law(sampled: Any) -> bool:
    """Whether a sampled coefficient still waits for the solution."""
    return isinstance(sampled, Formula)


class Site(NamedTuple):
    """Points in each cell, or on each facet of a wall. In cells, also what `PointValues` need."""

    points: Float[Array, "dim point cell"]
    vertices: Int[Array, "vertex cell"] | None = None
    weights: Any = None  # (point, vertex)

    @staticmethod
    def in_cells(geometry: Geometry, vertices: Array, reference: Float[np.ndarray, "point dim"]) -> "Site":
        return Site(geometry.points(reference.T[..., None]), vertices, barycentric(reference))


def sample(value: Any, site: Site) -> Any:
    """An array that ends in the axes (point, cell), with length one where it is constant; or a `Formula`."""
    if isinstance(value, OfPosition):
        _, points, cells = site.points.shape
        return map_cells(pointwise, (value.function, site.points), cells, _POINTS_AT_ONCE // points)
    if isinstance(value, CellValues):
        return xp.moveaxis(value.values, 0, -1)[..., None, :]
    if isinstance(value, PointValues):
        return site.weights @ take(xp.moveaxis(value.values, 0, -1), site.vertices)
    if isinstance(value, Formula):
        arguments = tuple(sample(argument, site) for argument in value.arguments)
        return (
            Formula(value.function, arguments, True)
            if value.of_solution
            else Formula.of(value.function, *arguments)
        )
    return value if isinstance(value, Traced) else xp.asarray(value)[..., None, None]


def resolve(value: Any, at: At) -> Any:
    return value.at(at) if is_law(value) else value


def pointwise(function: Callable[[Any], Array], values: Any) -> Array:
    return jax.vmap(jax.vmap(function, -1, -1), -1, -1)(values)


def at_readings(function: Traced, readings: Sequence[Reading | None], read: Mapping[Reading, Array]) -> Array:
    """A program that takes these `readings`, at the points of `read[X]`. Arrays end in (#point, #cell)."""
    points = read[X].shape[1:]
    return pointwise(
        lambda point: function([point.get(each, np.zeros(())) for each in readings]),
        {each: xp.broadcast_to(values, (*values.shape[:-2], *points)) for each, values in read.items()},
    )


@dataclasses.dataclass(frozen=True)
class Reader:
    """Evaluates a `Law`, whose program takes these `readings`. See `trace_law`."""

    names: ScalarNames
    readings: tuple[Reading | None, ...]

    def formula(self, function: Traced) -> Formula:
        return Formula(self, (function, *(OfScheme(each.name) for each in self._of_scheme)), True)

    def __call__(self, at: At, function: Traced, *outputs: Array) -> Array:
        known = dict(zip(self._of_scheme, outputs, strict=True))
        read = {each: known[each] if each in known else self._read(at, each) for each in (X, *self.used)}
        return at_readings(function, self.readings, read)

    @property
    def used(self) -> list[Reading]:
        return [each for each in self.readings if each is not None]

    @property
    def _of_scheme(self) -> list[Reading]:
        return [each for each in self.used if each.name in OfScheme.NAMES]

    def _read(self, at: At, reading: Reading) -> Array:
        if reading in (X, NORMAL):
            return at.x if reading == X else at.n
        if reading.name == "velocity":
            return at.u if reading.kind == "value" else at.grad_u
        return (at.phi if reading.kind == "value" else at.grad_phi)[self.names.row(reading.name)]


def _readers(prepared: Any) -> list[Reader]:
    formulas = [node for node in jax.tree.leaves(prepared, is_leaf=is_law) if is_law(node)]
    own = [formula.function for formula in formulas if isinstance(formula.function, Reader)]
    return own + [reader for formula in formulas for reader in _readers(formula.arguments)]


def readings(prepared: Any) -> frozenset[Reading]:
    """All on which a tree of prepared coefficients may depend through a `Law`."""
    return frozenset(each for reader in _readers(prepared) for each in reader.used)


def scalars_read(prepared: Any) -> frozenset[int]:
    """The rows of the scalars among its `readings`."""
    return frozenset(
        reader.names.row(each.name)
        for reader in _readers(prepared)
        for each in reader.used
        if each != NORMAL and each.name in reader.names
    )


def reads_flow(prepared: Any) -> bool:
    return any(each.name in ("velocity", *OfScheme.NAMES) for each in readings(prepared))


def reads_pressure(prepared: Any) -> bool:
    return any(each.name in ("pressure", "head") for each in readings(prepared))


def reads_gradients(prepared: Any) -> bool:
    return any(each.kind == "gradient" or each.name == "strain" for each in readings(prepared))


def law_of_pair(at: At, function: Traced) -> Array:
    return pointwise(function, at.phi[: len(PAIR)])


def buoyancy(at: At, function: Traced) -> Array:
    return weighed(function, at.phi)


def weighed(function: Traced, phi: Array) -> Array:
    """What α multiplies: the buoyancy law of the pair, and the further scalars themselves."""
    return appended(pointwise(function, phi[: len(PAIR)]), *phi[len(PAIR) :])


def total(*terms: Array) -> Array:
    return functools.reduce(operator.add, terms)


def appended(rows: Array, *others: Array) -> Array:
    return stack([*rows, *others]) if others else rows


def stacked(*entries: Array) -> Array:
    return stack(entries)


def as_tuple(*entries: Array) -> tuple[Array, ...]:
    """A pair whose entries differ in shape."""
    return entries


def as_matrix(entries: Array) -> Tensor:
    return entries if entries.ndim == 4 else entries * identity(len(entries))


def by_region(labels: Scalar, *choices: Any) -> Any:
    """Each cell takes the choice that its label selects."""
    if any(isinstance(choice, tuple) for choice in choices):
        return tuple(by_region(labels, *entries) for entries in zip(*choices, strict=True))
    widest = max(choices, key=np.ndim)
    if widest.ndim == 4:
        choices = tuple(c if c.ndim == 4 else c * identity(len(widest)) for c in choices)
    return xp.select([labels == label for label in range(len(choices))], choices)
