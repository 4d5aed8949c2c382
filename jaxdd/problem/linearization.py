"""Parts of the Jacobian as matrices of their own, for products that compile nothing."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import scatter, take, traced_once, xp
from jaxdd._jax.records import Record
from jaxdd.fem import assembly
from jaxdd.fem.assembly import CellMatrices, Recipe
from jaxdd.fem.basis import State
from jaxdd.fem.jets import At, Jets
from jaxdd.problem.means import Means
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients


class CellOperator(Record):
    """A sum of cell matrices, whose products are fit to be solved for under the `means`."""

    matrices: Float[Array, "cell row column"]
    rows: Int[Array, "cell row"]
    columns: Int[Array, "cell column"]
    means: Means | None

    def __call__(self, states: Float[Array, "*some unknown"]) -> Float[Array, "*some unknown"]:
        local = xp.einsum("cij,...cj->...ci", self.matrices, take(states, self.columns))
        products = scatter(states.shape[-1], self.rows, local)
        return products if self.means is None else self.means.projected(products)

    def transposed(self, adjoints: Float[Array, "*some unknown"]) -> Float[Array, "*some unknown"]:
        tests = adjoints if self.means is None else self.means.tests(adjoints)
        return CellOperator(self.matrices.swapaxes(1, 2), self.columns, self.rows, None)(tests)


def mass(problem: Problem, state: State) -> CellOperator:
    """The derivative of the residual by the state's rate of change."""
    return _columns_of(
        problem.relaxed(1.0, state), state, tuple(block.name for block in problem.stored.blocks), by_rate=True
    )


def coupling(without: Problem, within: Problem, state: State) -> CellOperator:
    """What the scalars do in the Jacobian of one problem, beyond what they do in that of the other."""
    low, high = (_columns_of(problem, state, (SCALARS,)) for problem in (without, within))
    return dataclasses.replace(high, matrices=high.matrices - low.matrices)


def _columns_of(
    problem: Problem, state: State, fields: tuple[str, ...], by_rate: bool = False
) -> CellOperator:
    """The Jacobian's columns for some fields, with zeros in the rows of the fixed unknowns."""
    problem = problem.resolved(state)
    parts = [
        (block.name, block.unknowns[block.rows, nodes])
        for shared in (False, True)
        for block in problem.basis.blocks
        for nodes in [slice(block.element.shared) if shared else slice(block.element.shared, None)]
    ]
    rows = xp.concatenate([row for _, unknowns in parts for row in unknowns]).T
    chosen = np.flatnonzero(
        [name in fields for name, unknowns in parts for row in unknowns for _ in range(len(row))]
    )
    matrices = _columns(problem, state, tuple(chosen.tolist()), by_rate)
    return CellOperator(
        matrices * ~take(problem.fixed, rows)[..., None], rows, rows[:, chosen], problem.means
    )


@functools.partial(traced_once, static=(2, 3))
def _columns(
    problem: Problem, state: State, chosen: tuple[int, ...], by_rate: bool
) -> Float[Array, "cell row column"]:
    if not by_rate:
        return problem.jacobian(state, _keeping(chosen))
    in_cells = [dataclasses.replace(i, form=_by_rate(i.form)) for i in problem.integrals() if not i.on_facets]
    recipe = Recipe(tuple(block.name for block in problem.basis.blocks), frozenset(), _keeping(chosen))
    return assembly.matrices(problem.cells(state), in_cells, recipe, {})


@functools.cache
def _by_rate(form: Callable[[At, Coefficients], Jets]) -> Callable[[At, Coefficients], Jets]:
    """The terms of a form that hold a time derivative."""

    def terms(at: At, c: Coefficients) -> Jets:
        return jax.jvp(
            lambda rate: form(at, dataclasses.replace(c, rate=rate)), (c.rate,), (jnp.ones_like(c.rate),)
        )[1]

    return terms


@functools.cache
def _keeping(chosen: tuple[int, ...]) -> Callable[[CellMatrices], Array]:
    return lambda cells: jnp.block([[cells.ii, cells.is_], [cells.si, cells.ss]])[..., np.array(chosen)]
