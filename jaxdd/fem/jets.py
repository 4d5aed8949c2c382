"""The values and derivatives of the fields at points of some cells, as a form reads them."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.records import Record, static
from jaxdd.fem.basis import Basis, State, selector, tabulated
from jaxdd.fem.elements import Element, FacetElement, Kind
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.quadrature import read_at

Jets = dict[str, Array]


class Operator(NamedTuple):
    """What a form means by the name `key`, such as the gradient of the velocity by "grad_u"."""

    key: str
    field: str
    kind: Kind = "value"


class Local(Record):
    """The coefficients of one field, cell by cell.

    A Jacobian has rows for the `solved` components, and columns for each of them, or for each of some
    `groups` of components that vary together.
    """

    element: Element = static()
    solved: tuple[int, ...] = static()
    values: Float[Array, "component basis cell"]
    groups: tuple[tuple[int, ...], ...] | None = static(default=None)

    @property
    def columns(self) -> Float[np.ndarray, "column component"]:
        groups = self.groups or [(component,) for component in self.solved]
        return np.array([np.isin(np.arange(self.element.components), group) for group in groups], float)

    @property
    def rows(self) -> Any:
        return selector(self.solved)


class Cells(Record):
    """Some cells with the fields on them. It holds nothing that tells of the size of the mesh."""

    geometry: Geometry
    fields: dict[str, Local]
    operators: tuple[Operator, ...] = static()

    @staticmethod
    def of(basis: Basis, state: State, operators: tuple[Operator, ...]) -> "Cells":
        fields = {b.name: Local(b.element, b.solved, b.local(state)) for b in basis.blocks}
        return Cells(basis.geometry, fields, operators)

    @property
    def count(self) -> int:
        return self.geometry.determinant.shape[-1]

    def holding(self, values: Mapping[str, Array]) -> "Cells":
        """With other values in some of the fields."""
        changed = {name: dataclasses.replace(self.fields[name], values=own) for name, own in values.items()}
        return dataclasses.replace(self, fields=self.fields | changed)

    def solving(self, name: str, solved: tuple[int, ...], groups: Any = None) -> "Cells":
        field = dataclasses.replace(self.fields[name], solved=solved, groups=groups)
        return dataclasses.replace(self, fields=self.fields | {name: field})

    def operator(self, key: str) -> Operator:
        for operator in self.operators:
            if operator.key == key:
                return operator
        raise AttributeError(key)

    def at(self, points: Float[np.ndarray, "*side point dim"]) -> "At":
        """At the same reference points of every cell. With an axis for the sides, they lie on the facets."""

        def rows(field: Local, kind: Kind) -> Array:
            return tabulated(field.element.tabulate(kind, points), field.values)

        dim = points.shape[-1]
        return At(
            self, rows, *(each.reshape(-1, dim).T[..., None] for each in (points, read_at(points, dim)))
        )

    def at_traced(self, points: Float[Array, "dim point #cell"]) -> "At":
        """At reference points that may differ from cell to cell, and may be differentiated."""
        return At(self, lambda field, kind: field.element.rows(kind, field.values, points), points, points)


class At:
    """Has each operator's key as an attribute, the position `x`, and the `reference` points.

    All end in the axes (point, cell). The fields are read at `place`, which is `x` unless the rule lumps.
    On facets there are also the outward normal `n`, the `tangents`, and the cell's height `h` above the
    facet. Each is computed when it is first read. `noted` has the keys read, from its replacements too.
    """

    def __init__(self, cells: Cells, rows: Callable[[Local, Kind], Array], points: Any, read_at: Any):
        self.cells, self.read, self._rows, self.reference = cells, dict[str, Any](), rows, points
        self.geometry, self.measure, self.noted = cells.geometry, cells.geometry.measure, set[str]()
        self._read_at = read_at

    def __getattr__(self, key: str) -> Array:
        if key.startswith("_"):
            raise AttributeError(key)
        if key not in self.read:
            self.read[key] = self._compute(key)
            self.noted.add(key)
        elif callable(self.read[key]):
            self.read[key] = self.read[key]()
        return self.read[key]

    def replace(self, jets: Mapping[str, Array | Callable[[], Array]]) -> "At":
        """A function in place of an array is called only if that is read."""
        other = copy.copy(self)
        other.read = {**self.read, **jets}
        return other

    @property
    def keys(self) -> list[str]:
        """Those of the fields that have values within a cell."""
        fields = self.cells.fields
        inside = [name for name, field in fields.items() if not isinstance(field.element, FacetElement)]
        return [operator.key for operator in self.cells.operators if operator.field in inside]

    def by_point(self, values: Float[Array, "... side cell"]) -> Float[Array, "... point cell"]:
        return jnp.repeat(values, self.reference.shape[1] // values.shape[-2], -2)

    def _compute(self, key: str) -> Array:
        geometry = self.geometry
        if key == "x":
            return geometry.points(self.reference)
        if key == "place":
            return geometry.points(self._read_at)
        if key in _OF_FACETS:
            return self.by_point(getattr(geometry, _OF_FACETS[key]))
        _, name, kind = self.cells.operator(key)
        field = self.cells.fields[name]
        return field.element.push(kind, geometry, self._rows(field, kind))


_OF_FACETS = {"n": "normals", "h": "heights", "tangents": "tangents"}
