"""Static condensation: eliminate each cell's interior unknowns, and solve with the Schur complement."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.modes import add_to_diagonals
from jaxdd._jax.records import Record
from jaxdd.fem.assembly import CellMatrices
from jaxdd.fem.basis import Block, split_unknowns
from jaxdd.fem.elements import FacetElement
from jaxdd.fem.levels import Levels
from jaxdd.linear import choice
from jaxdd.linear.dense import inverse_factors
from jaxdd.linear.interface import Accuracy, LinearSolver, Matrix, Pattern
from jaxdd.linear.partition import Partition


class Eliminated(Record):
    """Cell matrices [[A, B], [C, D]] after the elimination of their interior unknowns."""

    inverse: Float[Array, "cell interior interior"]  # A⁻¹
    extension: Float[Array, "cell interior shared"]  # A⁻¹ B
    coupling: Float[Array, "cell shared interior"]  # C A⁻¹
    schur: Float[Array, "cell shared shared"]  # D − C A⁻¹ B


class Factor(NamedTuple):
    """A matrix that is ready to solve with. `cells.schur` has been scaled to a unit diagonal."""

    cells: Eliminated
    fixed: Bool[Array, " size"]
    rows: Float[Array, " size"]
    columns: Float[Array, " size"]
    prepared: PyTree

    @property
    def matrix(self) -> Matrix:
        return Matrix(self.cells.schur, self.columns, self.fixed)


def eliminate(cells: CellMatrices) -> Eliminated:
    if not cells.ii.shape[-1]:
        return Eliminated(*cells)
    # B and C are each multiplied by one triangle of A⁻¹. Products with A⁻¹ itself would square the condition
    # number, which a large stabilisation κ₂ makes 1e8 or more.
    upper, lower = inverse_factors(cells.ii)
    right, left = lower @ cells.is_, cells.si @ upper
    return Eliminated(upper @ lower, upper @ right, left @ lower, cells.ss - left @ right)


class Condensed(Record):
    """Static condensation round a linear solver. The skeleton is the set of unknowns that cells share.

    Attributes:
        outside: The unknowns that are in no cell's matrix. Their rows are those of the identity.
        order: Each unknown's place in the concatenation of the skeleton, the interiors and `outside`.
        share: One over the number of cells that have an unknown.
        partition: The cells of this process. `interior`, `shared` and the cell matrices are theirs alone.
    """

    interior: Int[Array, "cell interior"]
    shared: Int[Array, "cell shared"]
    skeleton: Int[Array, " size"]
    outside: Int[Array, " outside"]
    order: Int[Array, " unknown"]
    share: Float[Array, " size"]
    solver: LinearSolver
    partition: Partition

    @staticmethod
    def plan(
        name: str,
        blocks: tuple[Block, ...],
        groups: list[int],
        centroids: np.ndarray,
        levels: Callable[[], Levels] | None = None,
        size: int | None = None,
    ) -> "Condensed":
        """For the solver of that name. `groups` has one entry for each block; see `Pattern`.
        Vectors end with the last block, unless they have that `size`.

        What the solver keeps on the host is freed when the result is dropped.
        """
        interior, shared = split_unknowns(blocks)
        used, inside = np.zeros((2, size or blocks[-1].stop), bool)
        used[shared] = inside[interior] = True
        skeleton, outside, shared = (
            np.flatnonzero(used),
            np.flatnonzero(~used & ~inside),
            (np.cumsum(used) - 1)[shared],
        )
        order = np.empty(len(used), int)
        order[np.r_[skeleton, interior.ravel(), outside]] = np.arange(len(used))

        sizes, of_component = zip(
            *((b.element.shared, g) for b, g in zip(blocks, groups, strict=True) for _ in b.solved),
            strict=True,
        )
        labels = np.repeat(np.arange(len(sizes)), sizes), np.repeat(of_component, sizes)
        flow = [b.element for b, g in zip(blocks, groups, strict=True) if g == 0 and b.element.shared]
        pressure = len(flow) == 1 and flow[0].components == 1
        on_facets = pressure and isinstance(flow[0], FacetElement)
        pattern = Pattern(
            shared := shared.astype(np.int32), centroids, *labels, on_facets, pressure and not on_facets
        )
        kind = choice.choose(name, pattern, interior.shape[1], max(b.element.degree for b in blocks))
        if levels and kind.needs_levels(pattern):
            found = levels()
            found.links[0] = order[found.links[0]]
            pattern = pattern._replace(levels=found)
        solver = kind.plan(pattern)
        partition = solver.partition()
        indices: list[Any] = [
            array.astype(np.int32, copy=False)
            for array in (partition.rows(interior), partition.rows(shared), skeleton, outside, order)
        ]
        return Condensed(*indices, 1 / np.bincount(shared.ravel()), solver, partition)  # type: ignore[call-arg]

    def scale(self, cells: Eliminated, fixed: Bool[Array, " unknown"]) -> Factor:
        """Scale the Schur complement, and give the `fixed` unknowns rows of the identity.

        `cells` is used up. The result lacks only `prepare`.
        """
        fixed = take(fixed, self.skeleton)
        diagonal = abs(self._sum(xp.diagonal(cells.schur, axis1=1, axis2=2)))
        # A unit diagonal makes the pivoting independent of the units of the unknowns.
        columns = xp.where(diagonal > 0, diagonal, 1.0) ** -0.5
        kept, share, scaling = take(
            xp.stack([xp.where(fixed, 0.0, columns), fixed * self.share, columns]), self.shared
        )
        schur = cells.schur
        schur *= kept[..., None]  # NumPy's in place, since these are the largest arrays of a solve
        schur *= scaling[:, None]
        cells = dataclasses.replace(cells, schur=add_to_diagonals(schur, share))
        return Factor(cells, fixed, xp.where(fixed, 1 / columns, columns), columns, None)

    def prepare(self, scaled: Factor) -> Factor:
        return scaled._replace(prepared=self.solver.prepare(scaled.matrix))

    def solve(
        self,
        factor: Factor,
        rhs: Float[Array, "rhs unknown"],
        *,
        transpose: bool = False,
        accurately: bool = False,
        roughly: bool = False,
    ) -> Float[Array, "rhs unknown"]:
        """Solve for each row of `rhs`; see `Accuracy`. `accurately` needs no `prepare`."""
        accuracy = Accuracy.CHECKED if accurately else Accuracy.ROUGH if roughly else Accuracy.FULL

        def sparse(b: Array) -> Array:
            return self.solver.solve(factor.prepared, factor.matrix, b, transpose, accuracy)

        cells, inner, outer = factor.cells, take(rhs, self.interior), take(rhs, self.skeleton)
        if transpose:
            outer -= self._sum(_apply(cells.extension, inner, True))
            outer = factor.rows * sparse(factor.columns * outer)
            free = take(xp.where(factor.fixed, 0.0, outer), self.shared)
            inner = _apply(cells.inverse, inner, True) - _apply(cells.coupling, free, True)
        else:
            outer -= xp.where(factor.fixed, 0.0, self._sum(_apply(cells.coupling, inner)))
            outer = factor.columns * sparse(factor.rows * outer)
            inner = _apply(cells.inverse, inner) - _apply(cells.extension, take(outer, self.shared))
        inner = self.partition.joined(inner).reshape(len(rhs), -1)
        return take(xp.concatenate([outer, inner, take(rhs, self.outside)], 1), self.order)

    def _sum(self, local: Float[Array, "*rhs cell shared"]) -> Float[Array, "*rhs size"]:
        return self.partition.total(scatter(len(self.skeleton), self.shared, local))


def _apply(matrices: Array, vectors: Float[Array, "rhs cell n"], transpose: bool = False) -> Array:
    return xp.einsum("cji,rcj->rci" if transpose else "cij,rcj->rci", matrices, vectors)
