"""A sparse direct solver in JAX alone: multifrontal elimination, a level of the dissection at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.modes import to_xp
from jaxdd._jax.records import static
from jaxdd.linear.device.dissection import dissect
from jaxdd.linear.device.fronts import Fronts, build_fronts
from jaxdd.linear.device.pivoting import IN_BOUNDS, Divided, Stacked, divide_by_gauss_jordan, divide_by_lu
from jaxdd.linear.interface import Accuracy, LinearSolver, Matrix, Pattern
from jaxdd.linear.refinement import LEAST_ACCURACY, ROUNDING, ROUNDS, UNUSABLE


class FrontFactors(NamedTuple):
    """What solves need of the fronts [[A, B], [C, D]] of one level: A⁻¹, B and CA⁻¹."""

    inverse: Float[Array, "*fronts own own"]
    upper: Float[Array, "*fronts own rim"]
    lower: Float[Array, "*fronts rim own"]


Factor = tuple[FrontFactors, ...]


class _Round(NamedTuple):
    """The state of iterative refinement."""

    solution: Float[Array, "rhs size"]
    defect: Float[Array, "rhs size"]
    backward: Float[Array, " rhs"]
    regular: Bool[Array, " rhs"]
    number: Int[Array, ""]


class DeviceSolver(LinearSolver):
    """Factorises and solves with a sum of cell matrices, on whichever device JAX computes on.

    Pivots are sought only among the unknowns that one front eliminates, so the matrix of the interior of
    any set of cells must be regular. Where it is singular, solutions are not finite or leave a residual.
    """

    levels: tuple[Fronts, ...]
    unknowns: Int[Array, "cells local"]
    families: Bool[Array, "family size"]
    size: int = static()
    dim: int = static()
    on_host: ClassVar[bool] = False

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        """Choose the order of elimination for cells whose unknowns are numbered from zero without gaps."""
        cell_unknowns, centroids = np.asarray(pattern.unknowns, np.int64), np.asarray(pattern.centroids)
        if cell_unknowns.min() < 0 or not np.bincount(cell_unknowns.ravel()).all():
            raise ValueError("The cells' unknowns must be numbered from zero without gaps.")
        with jax.ensure_compile_time_eval():  # a plan made while tracing may outlive the trace
            levels = build_fronts(cell_unknowns, dissect(cell_unknowns, centroids))
            unknowns = jnp.asarray(cell_unknowns.astype(np.int32))
            families = jnp.asarray(pattern.spread(pattern.families) == np.unique(pattern.families)[:, None])
        return cls(levels, unknowns, families, int(cell_unknowns.max()) + 1, centroids.shape[1])

    @property
    def refresh_cost(self) -> float:
        return 6 + self.size**0.5 / 60 if self.dim == 2 else 6 + self.size ** (2 / 3) / 25

    def prepare(self, matrix: Matrix) -> Factor:
        return to_xp(self.factorise(matrix.cells))

    def solve(self, prepared: Any, matrix: Matrix, rhs: Array, transpose: bool, accuracy: Accuracy) -> Array:
        if accuracy is not Accuracy.CHECKED:
            return to_xp(self._substitute_rows(prepared, rhs, transpose))
        factor = self.factorise(matrix.cells) if prepared is None else prepared
        return to_xp(self._refine(factor, matrix.cells, rhs, transpose))

    @partial(jax.jit, static_argnums=3)
    def _substitute_rows(self, factor: Factor, rhs: Float[Array, "rhs size"], transpose: bool) -> Array:
        return jax.vmap(lambda row: self.substitute(factor, row, transpose))(rhs)

    @partial(jax.jit, static_argnums=4)
    def _refine(self, factor: Factor, matrices: Array, rhs: Array, transpose: bool) -> Array:
        """Iterative refinement of each row of `rhs`, every family to rounding error, or else NaN.

        A singular matrix leaves small residuals too, but not small corrections.
        """
        magnitudes = abs(matrices)

        def product(matrices: Array, x: Array) -> Array:
            local = jnp.einsum("cji,rcj->rci" if transpose else "cij,rcj->rci", matrices, x[:, self.unknowns])
            return jnp.zeros_like(x).at[:, self.unknowns].add(local, **IN_BOUNDS)

        def norms(rows: Array) -> Float[Array, "rhs family"]:
            return jnp.sqrt(jnp.where(self.families, rows[:, None] ** 2, 0.0).sum(-1))

        def unfinished(last: _Round) -> Array:
            return (last.number <= ROUNDS) & (~last.regular | (last.backward > ROUNDING)).any()

        def improve(last: _Round) -> _Round:
            correction = self._substitute_rows(factor, last.defect, transpose)
            x = last.solution + correction
            defect, sizes = rhs - product(matrices, x), norms(product(magnitudes, abs(x)) + abs(rhs))
            sizes = jnp.where(sizes == 0, 1.0, sizes)
            regular = last.regular | (norms(correction) <= LEAST_ACCURACY * sizes).all(1) & (last.number > 0)
            return _Round(x, defect, (norms(defect) / sizes).max(1), regular, last.number + 1)

        start = _Round(jnp.zeros_like(rhs), rhs, jnp.ones(len(rhs)), jnp.zeros(len(rhs), bool), jnp.array(0))
        end = lax.while_loop(unfinished, improve, start)
        return jnp.where((end.regular & (end.backward < UNUSABLE))[:, None], end.solution, jnp.nan)

    @jax.jit
    def factorise(self, matrices: Float[Array, "cells local local"]) -> Factor:
        """The block LU factors of the sum of the cell matrices."""
        local = self.levels[0].places.shape[-1]
        _require_shape("cell matrices", matrices, (len(self.unknowns), local, local))
        # The barrier stops XLA from expanding constant tables to the size of the fronts as it compiles.
        levels = lax.optimization_barrier(self.levels)
        factor, remainders = [], matrices
        for fronts in levels:
            blocks, remainders = lax.platform_dependent(
                fronts,
                remainders,
                cpu=partial(_eliminate_in_turn, self.size),
                default=partial(_eliminate_at_once, self.size),
            )
            factor.append(blocks)
        return tuple(factor)

    @partial(jax.jit, static_argnums=3)
    def substitute(
        self, factor: Factor, rhs: Float[Array, " size"], transpose: bool = False
    ) -> Float[Array, " size"]:
        """Solve with the factorised matrix, or with its transpose."""
        _require_shape("right-hand side", rhs, (self.size,))
        times = partial(jnp.einsum, "fji,fj->fi" if transpose else "fij,fj->fi")
        x = jnp.append(rhs, 0.0)  # padding reads and writes this zero
        pending = []
        for fronts, blocks in zip(self.levels, factor, strict=True):
            own = x.at[fronts.own].get(**IN_BOUNDS)
            if transpose:
                own = times(blocks.inverse, own)
            x = x.at[fronts.rim].add(-times(blocks.upper if transpose else blocks.lower, own), **IN_BOUNDS)
            pending.append((fronts, blocks, own))
        for fronts, blocks, own in reversed(pending):
            own -= times(blocks.lower if transpose else blocks.upper, x.at[fronts.rim].get(**IN_BOUNDS))
            if not transpose:
                own = times(blocks.inverse, own)
            x = x.at[fronts.own].set(own, **IN_BOUNDS)
        return x[:-1]


def _require_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"The solver was planned for {name} of shape {shape}, not {array.shape}.")


def _eliminate_at_once(size: int, fronts: Fronts, remainders: Array) -> tuple[FrontFactors, Array]:
    return jax.vmap(partial(_eliminate, divide_by_lu, size, remainders))(fronts)


def _eliminate_in_turn(size: int, fronts: Fronts, remainders: Array) -> tuple[FrontFactors, Array]:
    # One front at a time stays in a CPU's cache.
    eliminate = partial(_eliminate, divide_by_gauss_jordan, size, remainders)

    def step(index: Array, results: tuple[FrontFactors, Array]) -> tuple[FrontFactors, Array]:
        front = jax.tree.map(lambda table: lax.dynamic_index_in_dim(table, index, keepdims=False), fronts)
        store = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(store, results, eliminate(front))

    # Unlike lax.map's, these buffers wait for the level below, so that XLA can reuse earlier levels' memory.
    (count, own), rim = fronts.own.shape, fronts.rim.shape[1]
    shapes = (own, own), (own, rim), (rim, own), (rim, rim)
    *blocks, left_over = (jnp.full((count, *shape), remainders[0, 0, 0]) for shape in shapes)
    return lax.fori_loop(0, count, step, (FrontFactors(*blocks), left_over))


def _eliminate(
    divide: Callable[[Stacked], Divided],
    size: int,
    remainders: Float[Array, "parts child_rim child_rim"],
    front: Fronts,
) -> tuple[FrontFactors, Float[Array, "rim rim"]]:
    """Sum a front from its children's Schur complements (`remainders`), and compute its own."""
    own, width = len(front.own), len(front.own) + len(front.rim)
    places = front.places.astype(jnp.int32 if (width + 1) ** 2 < 2**31 else jnp.int64)
    # Flat indices scatter fastest. Padded rows fall off the end, and padded columns hold zeros.
    flat = (width * places)[:, :, None] + places[:, None, :]
    children = remainders.at[front.children].get(mode="clip", wrap_negative_indices=False)
    matrix = jnp.zeros(width**2, remainders.dtype)
    matrix = matrix.at[flat].add(children, mode="drop", wrap_negative_indices=False).reshape(width, width)

    padding = jnp.eye(width, own, dtype=matrix.dtype) * (front.own == size)
    inverse, lower = divide(matrix[:, :own] + padding)
    upper = matrix[:own, own:]
    return FrontFactors(inverse, upper, lower), matrix[own:, own:] - lower @ upper
