"""Residual vectors and cell Jacobians of forms: over cells, over each cell's facets, and over walls.

A form maps the values and derivatives of the fields at a point to what multiplies the same values and
derivatives of the test functions.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxdd._jax.arrays import opaque
from jaxdd._jax.dependence import Linearized
from jaxdd._jax.records import Record, static
from jaxdd.fem.chunks import Gathered, map_cells
from jaxdd.fem.jets import At, Cells, Local
from jaxdd.fem.quadrature import Rule, cell_rule, facet_rule

# Numbers held at once for a chunk of cells; about the size of a processor's cache.
_VECTOR_CHUNK, _MATRIX_CHUNK = 2**17, 2**18
_GRADIENT_CHUNK = 64  # cells
_WALL_CHUNK = 16  # times shorter, since walls have few cells
# Products of a test and a trial function are tabulated while there are fewer than this.
_LARGEST_TABLE = 2**20

Vectors = dict[str, Float[Array, "component basis cell"]]
Blocks = dict[tuple[str, str], Float[Array, "cell m i n j"]]


class Integral(Record):
    """`form(at, data)` by a rule of `degree`. Each array of `data` ends in the axes (point, cell), or ones.

    With `on_facets` it runs over all facets of each cell, or over just its one of `sides`. A form that is not
    `pointwise` may combine all the points of a cell, and has a costlier Jacobian. One that is not
    `weighted` applies the measure's weight itself.
    """

    form: Callable[[At, Any], Any] = static()
    data: PyTree
    degree: int = static()
    on_facets: bool = static(default=False)
    sides: Int[Array, " cell"] | None = None
    pointwise: bool = static(default=True)
    weighted: bool = static(default=True)

    def quadrature(self, cells: Cells) -> tuple[At, Rule, Float[Array, "#point cell"]]:
        """The fields at the points, the rule with one weight for each, and the measure of the domain."""
        geometry = cells.geometry
        weigh = geometry.weighted if self.weighted else lambda sizes, _: sizes
        if not self.on_facets:
            rule = cell_rule(geometry.dim, self.degree)
            return cells.at(rule.points), rule, weigh(geometry.sizes, rule.points)
        points, weights = facet_rule(geometry.dim, self.degree)
        at, areas = cells.at(points), geometry.facet_sizes
        if self.sides is not None:
            areas *= self.sides == np.arange(len(points))[:, None]
        return at, Rule(points, np.tile(weights, len(points))), weigh(at.by_point(areas), points)


class CellMatrices(NamedTuple):
    """The blocks of the cell Jacobians, for interior (i) and shared (s) unknowns."""

    ii: Float[Array, "cell interior interior"]
    is_: Float[Array, "cell interior shared"]
    si: Float[Array, "cell shared interior"]
    ss: Float[Array, "cell shared shared"]


class Recipe(Record):
    """How a Jacobian is put together.

    Attributes:
        order: The fields, in the order of the rows.
        omitted: Pairs of the keys of a test and a trial function, whose derivative is left out.
        finish: What is done with each chunk of matrices.
    """

    order: tuple[str, ...] = static()
    omitted: frozenset[tuple[str, str]] = static()
    finish: Callable[[CellMatrices], PyTree] = static()


def vectors(cells: Cells, integrals: Sequence[Integral]) -> Vectors:
    """The sum of the integrals against each basis function of the fields that they test."""
    return map_cells(_vectors, (cells, tuple(integrals)), cells.count, _vector_chunk(cells, integrals))


def gradient(cells: Cells, integrals: Sequence[Integral], test: Vectors) -> Vectors:
    """Of the integrals against one test function, by the unknowns of each cell."""
    return map_cells(_gradient, (cells, tuple(integrals), test), cells.count, _GRADIENT_CHUNK)


def at_points(cells: Cells, integral: Integral) -> PyTree:
    """Whatever the integral's form returns, in arrays that end in the axes (#point, cell)."""
    return map_cells(_at_points, (cells, integral), cells.count, _vector_chunk(cells, [integral]))


def cell_integrals(cells: Cells, integral: Integral) -> PyTree:
    """The same, integrated over each cell or its facets."""
    return map_cells(_cell_integrals, (cells, integral), cells.count, _vector_chunk(cells, [integral]))


def blocks(cells: Cells, integrals: Sequence[Integral], recipe: Recipe) -> Blocks:
    """The Jacobian for each pair of fields that interact."""
    return map_cells(
        _blocks, (cells, tuple(integrals), recipe), cells.count, _matrix_chunk(cells, integrals), 0
    )


def matrices(
    cells: Cells, integrals: Sequence[Integral], recipe: Recipe, added: dict[tuple[str, str], Gathered]
) -> PyTree:
    """The finished cell Jacobians. `added` holds further blocks, with their cell axis last."""
    data = cells, tuple(integrals), recipe, added
    return map_cells(_matrices, data, cells.count, _matrix_chunk(cells, integrals), 0)


def _vector_chunk(cells: Cells, integrals: Sequence[Integral]) -> int:
    dim = cells.geometry.dim
    return _chunk_length(
        _VECTOR_CHUNK, len(cell_rule(dim, integrals[0].degree).weights) * 5 * dim**2, integrals
    )


def _matrix_chunk(cells: Cells, integrals: Sequence[Integral]) -> int:
    rows = sum(field.element.size * len(field.solved) for field in cells.fields.values())
    columns = sum(field.element.size * len(field.columns) for field in cells.fields.values())
    return _chunk_length(_MATRIX_CHUNK, rows * columns, integrals)


def _chunk_length(budget: int, per_cell: int, integrals: Sequence[Integral]) -> int:
    share = 1 if integrals[0].sides is None else _WALL_CHUNK
    return 2 ** max(round(math.log2(budget / per_cell / share)), 1)


def _at_points(cells: Cells, integral: Integral) -> PyTree:
    values = integral.form(integral.quadrature(cells)[0], integral.data)
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (*array.shape[:-1], cells.count)), values)


def _cell_integrals(cells: Cells, integral: Integral) -> PyTree:
    at, rule, measure = integral.quadrature(cells)
    return jax.tree.map(
        lambda array: opaque(array * measure * rule.weights[:, None]).sum(-2),
        integral.form(at, integral.data),
    )


def _vectors(cells: Cells, integrals: tuple[Integral, ...]) -> Vectors:
    terms: dict[str, list[tuple[Array, np.ndarray]]] = {}
    for integral in integrals:
        at, rule, measure = integral.quadrature(cells)
        for key, dual in integral.form(at, integral.data).items():
            _, name, kind = cells.operator(key)
            element = cells.fields[name].element
            table = _table(cells, key, rule) * rule.weights[:, None]
            rows = (element.pull(kind, cells.geometry, dual) * measure).transpose(1, 2, 0, 3)
            rows = jnp.broadcast_to(rows, (*table.shape[:2], element.components, cells.count))
            terms.setdefault(name, []).append(
                (rows.reshape(-1, *rows.shape[2:]), table.reshape(-1, element.size))
            )
    return {name: _contract("kmc,kb->mbc", parts) for name, parts in terms.items()}


def _gradient(cells: Cells, integrals: tuple[Integral, ...], test: Vectors) -> Vectors:
    def tested(values: Vectors) -> Array:
        found = _vectors(cells.holding(values), integrals)
        return sum(((found[name] * test[name]).sum() for name in test), jnp.zeros(()))

    return jax.grad(tested)({name: field.values for name, field in cells.fields.items()})


def _table(cells: Cells, key: str, rule: Rule) -> Float[np.ndarray, "row point basis"]:
    _, name, kind = cells.operator(key)
    table = cells.fields[name].element.tabulate(kind, rule.points)
    return table.reshape(len(table), -1, table.shape[-1])


def _contract(subscripts: str, parts: list[tuple[Array, np.ndarray]]) -> Array:
    """The sum of all parts, as one matrix product."""
    arrays, tables = zip(*parts, strict=True)
    return jnp.einsum(subscripts, jnp.concatenate(arrays), np.concatenate(tables))


class _Term(NamedTuple):
    """A pointwise derivative between the rows a of a test function and the rows b of a trial function."""

    derivative: Float[Array, "b a #point m n cell"]
    test: Float[np.ndarray, "a point i"]
    trial: Float[np.ndarray, "b point j"]


def _blocks(cells: Cells, integrals: tuple[Integral, ...], recipe: Recipe) -> Blocks:
    terms: dict[tuple[str, str], list[_Term]] = {}
    for integral in (integral for integral in integrals if integral.pointwise):
        for pair, term in _derivatives(cells, integral, recipe.omitted):
            terms.setdefault(pair, []).append(term)
    found = {pair: _integrate(parts) for pair, parts in terms.items()}
    for integral in (integral for integral in integrals if not integral.pointwise):
        for pair, block in _whole_blocks(cells, integral, recipe.omitted).items():
            found[pair] = found.get(pair, 0.0) + block
    return found


def _whole_blocks(cells: Cells, integral: Integral, omitted: frozenset[tuple[str, str]]) -> Blocks:
    """By one derivative for each unknown of a cell. A field is left out only if all its pairs are omitted."""
    at, found = integral.quadrature(cells)[0], Blocks()
    tests = integral.form(at, integral.data)
    read = [o for o in cells.operators if o.key in at.noted and any((t, o.key) not in omitted for t in tests)]
    for name in dict.fromkeys(operator.field for operator in read):
        field = cells.fields[name]

        def vary(values: Array, name: str = name) -> Vectors:
            return _vectors(cells.holding({name: values}), (integral,))

        units = _units(field, field.element.size)[..., 0]
        directions = jnp.broadcast_to(units, (len(units), *field.values.shape))
        for test, columns in jax.vmap(jax.linearize(vary, field.values)[1])(directions).items():
            columns = columns[:, cells.fields[test].rows]
            found[test, name] = columns.reshape(len(field.columns), -1, *columns.shape[1:]).transpose(
                4, 2, 3, 0, 1
            )
    return found


def _derivatives(
    cells: Cells, integral: Integral, omitted: frozenset[tuple[str, str]]
) -> list[tuple[tuple[str, str], _Term]]:
    """Most pointwise derivatives are zero, and are skipped. Many are constant on a cell, and kept once."""
    at, rule, measure = integral.quadrature(cells)
    integral.form(at, integral.data)  # to learn what it reads
    trials, geometry, terms = [o for o in cells.operators if o.key in at.noted], cells.geometry, []

    def may_vary(shape: tuple[int, ...]) -> bool:
        """Within a law, the axis of the points may be anywhere, and merged with others."""
        axes = shape[:-1] if shape[-2:] == (1, cells.count) else shape
        return any(length % len(rule.weights) == 0 for length in axes)

    jets = {trial.key: getattr(at, trial.key) for trial in trials}
    form = Linearized(lambda jets: integral.form(at.replace(jets), integral.data), jets, may_vary)
    for trial in trials:
        field, trial_table = cells.fields[trial.field], _table(cells, trial.key, rule)
        units = _units(field, len(trial_table))
        directions = jax.vmap(functools.partial(field.element.push, trial.kind, geometry))(units)
        directions = jnp.broadcast_to(directions, (len(units), *jets[trial.key].shape))

        for key, (column, varies) in form.along(trial.key, directions).items():
            if (key, trial.key) in omitted:
                continue
            test = cells.operator(key)
            tested = cells.fields[test.field]
            points = slice(None if varies or integral.on_facets else 1)
            column = column[:, tested.rows, ..., points, :]
            pulled = jax.vmap(functools.partial(tested.element.pull, test.kind, geometry))(column) * measure
            pulled = pulled.reshape(len(field.columns), -1, *pulled.shape[1:]).transpose(1, 3, 4, 2, 0, 5)
            test_table = _table(cells, key, rule) * rule.weights[:, None]
            terms.append(((test.field, trial.field), _Term(pulled, test_table, trial_table)))
    return terms


def _units(field: Local, rows: int) -> Any:
    """One direction for each row of each of the field's columns."""
    return np.kron(field.columns, np.eye(rows)).reshape(-1, field.element.components, rows, 1, 1)


def _integrate(terms: list[_Term]) -> Float[Array, "cell m i n j"]:
    products, totals = [], []
    for derivative, test, trial in terms:
        if derivative.shape[2] == 1:
            table = np.tensordot(trial, test, (1, 1)).transpose(0, 2, 3, 1)
        elif test.size * trial[:, 0].size < _LARGEST_TABLE:
            table = np.einsum("aqi,bqj->baqij", test, trial)
        else:
            half = sum(derivative[b][..., None] * trial[b][:, None, None, None] for b in range(len(trial)))
            totals.append(jnp.einsum("aqmncj,aqi->cminj", half, test))
            continue
        products.append((derivative.reshape(-1, *derivative.shape[3:]), table.reshape(-1, *table.shape[-2:])))
    return functools.reduce(jnp.add, totals + ([_contract("kmnc,kij->cminj", products)] if products else []))


def _matrices(cells: Cells, integrals: tuple[Integral, ...], recipe: Recipe, added: Blocks) -> PyTree:
    found = _blocks(cells, integrals, recipe)
    for pair, block in added.items():
        found[pair] = found.get(pair, 0.0) + jnp.moveaxis(block, -1, 0)

    def piece(test: str, trial: str, rows_shared: bool, columns_shared: bool) -> Any:
        a, b = cells.fields[test], cells.fields[trial]
        rows = slice(a.element.shared) if rows_shared else slice(a.element.shared, None)
        columns = slice(b.element.shared) if columns_shared else slice(b.element.shared, None)
        zero = np.broadcast_to(
            0.0, (cells.count, len(a.solved), a.element.size, len(b.solved), b.element.size)
        )
        shape = zero[:, :, rows, :, columns].shape
        shape = cells.count, math.prod(shape[1:3]), math.prod(shape[3:])
        if (test, trial) not in found or not math.prod(shape):
            return jnp.zeros(shape)
        return found[test, trial][:, :, rows, :, columns].reshape(shape)

    def quarter(rows: bool, columns: bool) -> Array:
        return jnp.block(
            [[piece(test, trial, rows, columns) for trial in recipe.order] for test in recipe.order]
        )

    quarters = (quarter(rows, columns) for rows in (False, True) for columns in (False, True))
    return recipe.finish(CellMatrices(*quarters))
