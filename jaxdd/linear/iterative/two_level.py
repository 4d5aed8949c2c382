"""A two-level Schwarz preconditioner for viscous flow: a coarse solve, then additive Schwarz on patches.

The flow's block is never assembled, since that would take more memory than all of this does.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxdd.fem.levels import Levels
from jaxdd.linear.blocks import Block, CellBlock, Vector
from jaxdd.linear.direct.factors import Factorisation, FamilyFactor
from jaxdd.linear.field_split import FamilyInverse
from jaxdd.linear.parts import Part
from jaxdd.linear.refinement import random_vector

_CHUNK = 2**22  # entries of cell matrices that are multiplied at once
_BATCH = 2**18  # entries of patches that are worked on at once, which stay in cache
# A patch whose condition number is lower has an inverse that is good enough in single precision.
_WELL_CONDITIONED = 1e5
# The relative change of the preconditioned block up to which further iterations cost less than a new factor.
_DRIFT = 0.3
# The most that any unknown's scaling may change before a rebuild. A norm would miss a change in a few cells.
_LOCAL_CHANGE = 2.0


class TwoLevel(FamilyInverse):
    """`levels` counts the unknowns as the pattern does. `cost` is that of the coarse factor; see `Costs`."""

    def __init__(self, part: Part, levels: Levels, library: type[Factorisation], cost: float):
        position = np.zeros(part.unknowns.max() + 1, np.int32)
        position[part.unknowns] = np.arange(len(part))
        links = position[levels.links[0]], levels.links[1]
        self._functions = scipy.sparse.csc_array(
            (levels.weights, links), shape=(len(part), links[1].max() + 1)
        )
        self._peaks = abs(self._functions).argmax(axis=0)
        self._patches = _Patches(part.local, levels.patches, levels.members[:, part.slots])
        self._library, self._cost = library, cost

    def build(self, free: CellBlock) -> bool:
        # Drop the old factor and images first, to lower the peak memory.
        self._factor = FamilyFactor(self._library, self._cost)
        self._images: list[tuple[np.ndarray, scipy.sparse.csr_array]] = []
        if not self._patches.invert(free.data):
            return False
        mask = self.prescribed.mask
        # Drop coarse functions that peak on a prescribed unknown: their remainders may be linearly dependent.
        spread = scipy.sparse.diags_array(~mask / self.scaling) @ self._functions[:, ~mask[self._peaks]]
        self._spread = spread = scipy.sparse.csr_array(spread)
        self._images = list(_products(free, spread))
        coarse = _summed([spread[rows].T @ image for rows, image in self._images])
        self._units = abs(coarse.diagonal()) ** -0.5
        coarse.data *= self._units[coarse.indices] * self._units.repeat(np.diff(coarse.indptr))
        fixed = np.zeros(len(self._units), bool)
        usable = np.isfinite(coarse.data.sum()) and self._factor.update(
            coarse, self._units, fixed, keep=False
        )
        if usable:
            self.linear_to = self._factor.linear_to
            self._smooth = self.apply(~mask * random_vector(len(mask)), False)
            self._response = self.apply(free @ self._smooth, False)
        return bool(usable)

    def serves(self, block: Block, scaling: Vector) -> bool:
        """It is no contraction by itself, so compare its response to a smooth error, now and when built."""
        ratio = self.scaling / scaling
        if not (abs(np.log(ratio)) < np.log(_LOCAL_CHANGE)).all():
            return False
        response = self.inverse(scaling, False)(block @ (ratio * self._smooth)) / ratio
        return bool(np.square(response - self._response).sum() < _DRIFT**2 * np.square(self._response).sum())

    def apply(self, rhs: Vector, transpose: bool) -> Vector:
        mask, coarse = self.prescribed.mask, self._factor.inverse(self._units, transpose)
        b = np.where(mask, 0.0, rhs)
        if transpose:
            x = np.where(mask, 0.0, self._patches.apply(b, True))
            left = self._spread.T @ b - sum(image.T @ x[rows] for rows, image in self._images)
            x += self._spread @ (self._units * coarse(self._units * left))
        else:
            y = self._units * coarse(self._units * (self._spread.T @ b))
            for rows, image in self._images:
                b[rows] -= image @ y
            x = self._spread @ y + self._patches.apply(b, False)
        return np.where(mask, rhs, x)


def _products(
    block: CellBlock, right: scipy.sparse.csr_array
) -> Iterator[tuple[Int[np.ndarray, " row"], scipy.sparse.csr_array]]:
    """Terms whose sum is `block @ right`, each with the only rows that it has."""
    length = max(_CHUNK // block.data[0].size, 1)
    for start in range(0, len(block.data), length):
        cells, local = block.data[start : start + length], block.rows.local[start : start + length]
        rows, numbers = np.unique(local, return_inverse=True)
        numbers, starts = (
            numbers.reshape(local.shape).astype(np.int32),
            np.arange(local.size + 1, dtype=np.int32),
        )
        # Each cell's rows are summed last, so that no duplicates have to be sorted.
        width = local.shape[1]
        unsummed = scipy.sparse.csr_array((cells.ravel(), numbers.repeat(width, 0).ravel(), width * starts))
        total = scipy.sparse.csc_array((np.ones(local.size), numbers.ravel(), starts)).tocsr()
        yield rows, total @ (unsummed @ right[rows])


def _summed(terms: list[scipy.sparse.sparray]) -> scipy.sparse.csr_array:
    """All at once, since adding them in turn would copy the sum each time."""
    entries = [(term.data, *term.coords) for term in map(scipy.sparse.coo_array, terms)]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=terms[0].shape)


class _Patches:
    """Additive Schwarz. Patches of one size are inverted and applied together, in batches."""

    def __init__(self, local: Int[np.ndarray, "cell slot"], patches: np.ndarray, members: np.ndarray):
        self._local, self._slots = local, [np.flatnonzero(row) for row in members]
        kind, slot = np.nonzero(members)
        pairs = patches[:, kind].ravel(), local[:, slot].ravel()
        table = scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs))
        sizes, self._weights = np.diff(table.indptr), np.bincount(table.indices) ** -0.5
        cells_of = [
            scipy.sparse.csr_array(
                (np.ones(len(of), bool), (of, np.arange(len(of)))), shape=(len(sizes), len(of))
            )
            for of in patches.T
        ]
        self._unknowns, self._cells = [], []
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for batch in np.array_split(alike, min(len(alike) * int(size) ** 2 // _BATCH + 1, len(alike))):
                self._unknowns.append(table[batch].indices.reshape(len(batch), size))
                self._cells.append([cells[batch].nonzero() for cells in cells_of])
        self._all = np.concatenate(self._unknowns, axis=None)

    def invert(self, cells: Float[np.ndarray, "cell slot slot"]) -> bool:
        """Tell whether all patches are regular."""
        self._inverses: list[np.ndarray] = []
        for unknowns, places in zip(self._unknowns, self._cells, strict=True):
            matrices = self._assemble(cells, unknowns, places)
            try:
                inverses = np.linalg.inv(matrices)
            except np.linalg.LinAlgError:
                return False
            single = abs(inverses).max() * abs(matrices).max() < _WELL_CONDITIONED
            self._inverses.append(inverses.astype(np.float32) if single else inverses)
        return True

    def apply(self, rhs: Vector, transpose: bool) -> Vector:
        rhs = self._weights * rhs
        parts = [
            (inverses.mT if transpose else inverses) @ rhs[unknowns][..., None]
            for inverses, unknowns in zip(self._inverses, self._unknowns, strict=True)
        ]
        return self._weights * np.bincount(self._all, np.concatenate(parts, axis=None))

    def _assemble(self, cells: np.ndarray, unknowns: np.ndarray, places: list[tuple]) -> np.ndarray:
        (count, size), stride = unknowns.shape, np.int64(len(self._weights))
        keys, total = (stride * np.arange(count)[:, None] + unknowns).ravel(), np.zeros(count * size**2)
        for slots, (patch, cell) in zip(self._slots, places, strict=True):
            rows = np.searchsorted(keys, stride * patch[:, None] + self._local[cell][:, slots])
            targets = size * rows[:, :, None] + rows[:, None] % size
            total += np.bincount(targets.ravel(), cells[np.ix_(cell, slots, slots)].ravel(), len(total))
        return total.reshape(count, size, size)
