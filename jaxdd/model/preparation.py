"""Checking the structure of a coefficient, and replacing its callables, which leaves a pytree of arrays."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd._jax.tracing import Traced, is_traced
from jaxdd.mesh import Mesh
from jaxdd.model import evaluation
from jaxdd.model.coefficients import (
    Anisotropic,
    CellValues,
    Derived,
    Dispersion,
    Law,
    PointSource,
    PointValues,
    Well,
)
from jaxdd.model.conditions import Condition
from jaxdd.model.diffusivity import scheidegger
from jaxdd.model.evaluation import Extent, Formula, OfPosition, Reader
from jaxdd.model.functions import Offer, Shape, argument_name, trace_function, trace_law, warn_of_argument
from jaxdd.model.point import NORMAL
from jaxdd.model.scalars import PAIR, ScalarNames
from jaxdd.model.series import refuse_series

_NAMES_OF_POSITION = {"x", "xy", "xyz", "point", "pos", "position", "coords"}
_NAMES_OF_SOLUTION = {"phi", "φ", "at", "T", "temp", "temperature", "C", "conc", "concentration", "scalars"}
_NAMES_OF_TIME = {"t", "time"}


class _Prepared(NamedTuple):
    """`directional` marks a diffusivity that is a matrix in space, although it counts as one entry."""

    value: Any
    shape: Shape
    directional: bool = False


class Scope(NamedTuple):
    """What a coefficient may refer to. Off the cells, it is not given by cell or by region.

    Without an `offer`, a law in the cells may read the plain one, and elsewhere there can be none.
    """

    mesh: Mesh
    names: ScalarNames = PAIR
    in_cells: bool = True
    offer: Offer | None = None

    def on_wall(self) -> "Scope":
        return self._replace(
            in_cells=False, offer=self.offer and self.offer.adding({NORMAL: (self.mesh.dim,)})
        )

    def prepare(
        self, name: str, value: Any, shapes: list[Shape], diffusive: bool = False
    ) -> tuple[Any, Shape]:
        """Check that `value` can be a coefficient of one of `shapes`, and tell which."""
        refuse_series(name, value)
        prepared, shape, directional = _prepare(name, value, self)
        if directional and (not diffusive or shape != shapes[0]):
            raise TypeError(
                "Anisotropic and Dispersion are entries of the pair diffusivity, as in diffusivity=(1.0, "
                f"Dispersion(...)), or the diffusivity of a Scalar. They cannot stand as they do in {name}."
            )
        _require_shape(name, shape, shapes, self.mesh, self.in_cells)
        return prepared, shape


def prepare(name: str, value: Any, shapes: list[Shape], mesh: Mesh, *, in_cells: bool = True) -> Any:
    """`Scope.prepare`, for what does not depend on the solution."""
    return Scope(mesh, in_cells=in_cells).prepare(name, value, shapes)[0]


def _require_shape(name: str, shape: Shape, shapes: list[Shape], mesh: Mesh, in_cells: bool) -> None:
    if shape not in shapes:
        hints = {len(mesh.points): "point in jaxdd.PointValues", len(mesh.cells): "cell in jaxdd.CellValues"}
        hint = (
            f" Wrap one value for each {hints[shape[0]]}." if in_cells and shape and shape[0] in hints else ""
        )
        raise ValueError(
            f"{name} has shape {shape}, but must have shape {' or '.join(map(str, shapes))} "
            f"at each point of this {mesh.dim}D mesh.{hint}"
        )


def prepare_law(name: str, law: Any, shape: Shape, evaluate: Callable[..., Any]) -> Formula:
    """A function of the pair φ, which `evaluate(at, function)` applies."""
    if not callable(law):
        raise TypeError(f"{name} must be a function of the pair (temperature, concentration), not {law!r}.")
    if (argument := argument_name(law)) in _NAMES_OF_POSITION | {"at"}:
        warn_of_argument(
            name, argument, "the pair (temperature, concentration)", "jaxdd.Law(lambda at: ... at.x ...)"
        )
    traced = trace_function(name, law, np.full(2, 0.5), "an array of shape (2,)", of_solution=True)
    if (found := _shape(traced)) != shape:
        raise ValueError(
            f"{name}(phi) returns shape {found}, but must return shape {shape} for one pair phi."
        )
    return Formula(evaluate, (traced,), True)


def depends_on_solution(prepared: Any) -> bool:
    return isinstance(prepared, Formula) and (
        prepared.of_solution or any(map(depends_on_solution, prepared.arguments))
    )


def is_uniform(prepared: Any) -> bool:
    if isinstance(prepared, Formula):
        return not prepared.of_solution and all(map(is_uniform, prepared.arguments))
    return not isinstance(prepared, OfPosition | CellValues | PointValues)


def numbers(name: str, value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must be made of real numbers or functions, not {value!r}.")
    return array.astype(np.float64)


def fixed_shape(name: str, value: Any, shape: Shape) -> Any:
    """Numbers that belong to no place in the mesh, such as a well's rate."""
    array = numbers(name, jnp.asarray(value) if is_traced(value) else value)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}.")
    return array


def _prepare(name: str, value: Any, scope: Scope) -> _Prepared:
    if isinstance(value, Condition | Well | PointSource):
        role = "a condition on a wall" if isinstance(value, Condition) else "for wells= or source= alone"
        raise TypeError(f"{name} cannot be a {type(value).__name__}, which is {role}.")
    if isinstance(value, tuple | list) and not callable(value):
        entries = [_prepare(f"{name}[{i}]", entry, scope) for i, entry in enumerate(value)]
        directional = any(entry.directional for entry in entries)
        formula = Formula(
            evaluation.as_tuple if directional else evaluation.stacked, tuple(e.value for e in entries)
        )
        return _Prepared(
            formula, (len(entries), *_common_shape(name, {e.shape for e in entries})), directional
        )
    for kind, preparer in _IN_CELLS.items():
        if isinstance(value, kind):
            if not (scope.in_cells or (kind is Law and scope.offer)):
                hint = " On a wall, only a scalar's Flux or Robin condition takes one." * (kind is Law)
                raise TypeError(
                    f"{name} must be a value or a function of x, not {type(value).__name__}.{hint}"
                )
            return preparer(name, value, scope)
    if callable(value):
        return _of_position(name, value, scope.mesh, scope.in_cells)
    array = numbers(name, value)
    return _Prepared(array, array.shape)


def _of_position(name: str, function: Any, mesh: Mesh, in_cells: bool) -> _Prepared:
    if (argument := argument_name(function)) in _NAMES_OF_SOLUTION:
        remedy = (
            "jaxdd.Law(lambda at: ... at.temperature ...)" if in_cells else "Flux(Law(...)), Robin or Inlet"
        )
        warn_of_argument(name, argument, "the position x", remedy)
    elif argument in _NAMES_OF_TIME:
        warn_of_argument(name, argument, "the position x", "a Series or a function model(t) in simulate")
    traced = trace_function(name, function, np.full(mesh.dim, 0.5), f"an array of shape ({mesh.dim},)")
    return _Prepared(OfPosition(traced), _shape(traced))


def _law(name: str, law: Law, scope: Scope) -> _Prepared:
    if not callable(law.function):
        raise TypeError(f"The Law for {name} takes a function of one argument, not {law.function!r}.")
    traced, readings = trace_law(name, law.function, scope.offer or Offer.plain(scope.names, scope.mesh.dim))
    return _Prepared(Reader(scope.names, readings).formula(traced), _shape(traced))


def _table(name: str, table: CellValues | PointValues, scope: Scope) -> _Prepared:
    values, kind, mesh = numbers(name, table.values), type(table), scope.mesh
    item, count = ("cell", len(mesh.cells)) if kind is CellValues else ("point", len(mesh.points))
    if values.shape[:1] != (count,):
        raise ValueError(
            f"{name} has {kind.__name__} of shape {values.shape}, but the mesh has {count} {item}s. "
            f"Give one value for each {item}, along the first axis."
        )
    return _Prepared(kind(values), values.shape[1:])


def _by_region(name: str, regions: Mapping[str, Any], scope: Scope) -> _Prepared:
    choices = [_prepare(f"{name}[{key!r}]", entry, scope) for key, entry in regions.items()]
    labels, shapes = (
        CellValues(_region_labels(name, list(regions), scope.mesh)),
        {choice.shape for choice in choices},
    )
    if len(widest := max(shapes, key=len)) == 2:  # a matrix here, a number or diagonal there
        shapes -= {(), widest[:1]}
    formula = Formula(evaluation.by_region, (labels, *(choice.value for choice in choices)))
    return _Prepared(formula, _common_shape(name, shapes), any(choice.directional for choice in choices))


def _derived(name: str, entry: Derived, scope: Scope) -> _Prepared:
    parts = [_prepare(name, argument, scope) for argument in entry.arguments]
    like = jax.eval_shape(
        entry.function, *(jax.ShapeDtypeStruct((*part.shape, 1, 1), float) for part in parts)
    )
    return _Prepared(Formula(entry.function, tuple(part.value for part in parts)), like.shape[:-2])


def _anisotropic(name: str, entry: Anisotropic, scope: Scope) -> _Prepared:
    dim = scope.mesh.dim
    matrix, _ = scope.prepare(f"{name}.matrix", entry.matrix, [(dim, dim), (dim,)])
    return _Prepared(Formula(evaluation.as_matrix, (matrix,)), (), True)


def _dispersion(name: str, entry: Dispersion, scope: Scope) -> _Prepared:
    keys = "diffusion", "longitudinal", "transverse", *["vertical"] * (entry.vertical is not None)
    parts = [scope.prepare(f"{name}.{key}", getattr(entry, key), [()])[0] for key in keys]
    return _Prepared(Formula(scheidegger, (Extent(), *parts), True), (), True)


_IN_CELLS: dict[Any, Callable[[str, Any, Scope], _Prepared]] = {
    Law: _law,
    CellValues | PointValues: _table,
    Mapping: _by_region,
    Derived: _derived,
    Anisotropic: _anisotropic,
    Dispersion: _dispersion,
}


def _shape(traced: Traced) -> Shape:
    return traced.shapes.shape


def _common_shape(name: str, shapes: set[Shape]) -> Shape:
    if len(shapes) > 1:
        raise ValueError(
            f"The entries of {name} have different shapes: {sorted(shapes)}. Give them one shape."
        )
    return next(iter(shapes), ())


def _region_labels(name: str, regions: list[str], mesh: Mesh) -> Any:
    labels = np.full(len(mesh.cells), -1, np.int32)
    for label, region in enumerate(regions):
        cells = mesh.region_cells(region)
        if (earlier := labels[cells].max(initial=-1)) >= 0:
            raise ValueError(
                f"{name} is given twice where {regions[earlier]!r} and {region!r} overlap. Name one."
            )
        labels[cells] = label
    if missing := np.count_nonzero(labels < 0):
        raise ValueError(
            f"{name} is given by region, but {missing} cells lie in none of {regions}. "
            f"The mesh has the regions {list(mesh.regions)}; mesh.mark_regions names more."
        )
    return labels
