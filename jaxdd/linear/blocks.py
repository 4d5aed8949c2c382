"""A sparse matrix on the host, cut into blocks by a splitting of its unknowns."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxdd.linear.interface import Matrix, Pattern
from jaxdd.linear.parts import Part, Sparsity, between

Vector = Float[np.ndarray, " size"]
Rows = Float[np.ndarray, "rhs size"]
Operator = Callable[[Vector], Vector]

_CHUNK = 2**18  # entries that are copied at once
_MOST_COPIED = 2**22  # entries of a block whose absolute values are kept for the next product
# For each entry between a cell's shared unknowns: the sparse matrix, its indices, and a solver's copies.
SPARSE_BYTES = 28


class Splitting:
    """Disjoint parts that hold all unknowns. Its vectors are reordered so that each part is a slice.

    `families` has the family of each unknown in that order; see `Pattern.families`.
    """

    def __init__(self, pattern: Pattern, part_of_slot: Int[np.ndarray, " shared"]):
        self.parts = [
            Part(pattern.unknowns, np.flatnonzero(part_of_slot == k)) for k in np.unique(part_of_slot)
        ]
        self.order = np.concatenate([part.unknowns for part in self.parts])
        self._places = np.empty_like(self.order)
        self._places[self.order] = np.arange(len(self.order))
        stops = np.cumsum([len(part) for part in self.parts])
        self.slices = [slice(stop - len(part), stop) for part, stop in zip(self.parts, stops, strict=True)]
        self.families = pattern.spread(pattern.families)[self.order]
        self._sparsities: dict[tuple[int, int], Sparsity] = {}

    def in_order(self, solve: Callable[[Rows], Any], rhs: Rows) -> Any:
        """Apply `solve`, which works in this order, to rows in the pattern's. None is passed on."""
        solution = solve(rhs.take(self.order, axis=1))
        return None if solution is None else solution.take(self._places, axis=1)

    def sparsity(self, row: int, column: int) -> Sparsity:
        if (row, column) not in self._sparsities:
            self._sparsities[row, column] = Sparsity(self.parts[row], self.parts[column])
        return self._sparsities[row, column]


class CellBlock(NamedTuple):
    """An unassembled block: a view of the cell matrices, which takes no memory of its own."""

    rows: Part
    columns: Part
    data: Float[np.ndarray, "cell row column"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def T(self) -> "CellBlock":
        return CellBlock(self.columns, self.rows, self.data.mT)

    def __matmul__(self, x: Vector) -> Vector:
        return self.total(self.data @ x[self.columns.local][..., None])

    def total(self, local: Float[np.ndarray, "cell row *one"]) -> Vector:
        return np.bincount(self.rows.local.ravel(), local.ravel())


Block: TypeAlias = scipy.sparse.sparray | CellBlock


def _absolute(block: Any) -> Block:
    return type(block)((abs(block.data), block.indices, block.indptr), shape=block.shape)


def magnitudes(block: Block, x: Vector) -> Vector:
    """|A| x, the product with the entries' absolute values."""
    if not isinstance(block, CellBlock):
        return _absolute(block) @ x
    count = block.data.size // _CHUNK + 1
    chunks = zip(np.array_split(block.data, count), np.array_split(block.columns.local, count), strict=True)
    return block.total(np.concatenate([abs(data) @ x[local][..., None] for data, local in chunks]))


class Blocks:
    """An assembled matrix as blocks between the parts of a splitting. Zero blocks are left out.

    With `lean`, those in the first part's rows or columns stay unassembled, as views of `matrix`.
    """

    def __init__(self, splitting: Splitting, matrix: Matrix, lean: bool = False):
        self.splitting, self.transposed = splitting, False
        self._absolute: dict[tuple[int, int, bool], Block] = {}
        self.scaling, self.fixed = (np.asarray(x)[splitting.order] for x in (matrix.scaling, matrix.fixed))
        cells, parts = np.asarray(matrix.cells), list(enumerate(splitting.parts))
        self.blocks: dict[tuple[int, int], Block] = {
            (i, j): CellBlock(rows, columns, between(rows, columns, cells))
            if lean and 0 in (i, j)
            else splitting.sparsity(i, j).assemble(cells)
            for i, rows in parts
            for j, columns in parts
            if i == j or between(rows, columns, cells).any()
        }

    @functools.cached_property
    def finite(self) -> bool:
        return all(np.isfinite(block.data.sum()) for block in self.blocks.values())

    def oriented(self, transpose: bool) -> "Blocks":
        """The transpose, or the matrix itself."""
        if not transpose:
            return self
        result = copy.copy(self)
        result.blocks = {(j, i): block.T for (i, j), block in self.blocks.items()}
        result.transposed = not self.transposed
        return result

    def __matmul__(self, x: Vector) -> Vector:
        result, slices = np.zeros_like(x), self.splitting.slices
        for (i, j), block in self.blocks.items():
            result[slices[i]] += block @ x[slices[j]]
        return result

    def substitute(self, inverses: Sequence[Operator], rhs: Vector) -> Vector:
        """One block Gauss-Seidel sweep: solve with the upper block triangle, or its transpose."""
        x, slices, done = rhs.copy(), self.splitting.slices, list[int]()
        for i in range(len(slices))[:: 1 if self.transposed else -1]:
            for j in done:
                if (i, j) in self.blocks:
                    x[slices[i]] -= self.blocks[i, j] @ x[slices[j]]
            if x[slices[i]].any():
                x[slices[i]] = inverses[i](x[slices[i]])
            done.append(i)
        return x

    def norms(self, x: Vector) -> Float[np.ndarray, " family"]:
        return np.sqrt(np.bincount(self.splitting.families, x * x))

    def relative(self, x: Vector, sizes: Float[np.ndarray, " family"]) -> float:
        """The largest norm of any family's part of `x`, relative to that family's size."""
        return max(self.norms(x) / sizes)

    def sizes(self, x: Vector, rhs: Vector) -> Float[np.ndarray, " family"]:
        """What each family's error is measured against: its solution, and the terms that drive it.

        Without those terms, a family in which they cancel would be measured against rounding errors.
        """
        return self.loads(x, abs(x) + abs(rhs))

    def loads(self, x: Vector, rhs: Vector) -> Float[np.ndarray, " family"]:
        """The norm of each family's right-hand side and coupling terms. Zero becomes infinity."""
        x, terms, slices = abs(x), abs(rhs), self.splitting.slices
        for (i, j), block in self.blocks.items():
            if i == j and len(slices) > 1:
                continue
            if isinstance(block, CellBlock) or block.nnz > _MOST_COPIED:
                terms[slices[i]] += magnitudes(block, x[slices[j]])
                continue
            if (key := (i, j, self.transposed)) not in self._absolute:
                self._absolute[key] = _absolute(block)
            terms[slices[i]] += self._absolute[key] @ x[slices[j]]
        sizes = self.norms(terms)
        return np.where(sizes == 0, np.inf, sizes)
