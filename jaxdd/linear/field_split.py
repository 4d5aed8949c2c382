"""GMRES with a field-split preconditioner: block Gauss-Seidel over the families of unknowns."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool

from jaxdd.linear.blocks import Block, Blocks, CellBlock, Operator, Rows, Vector
from jaxdd.linear.krylov import Gmres
from jaxdd.linear.refinement import contracts, random_vector

# Entries of order one that differ by less than this differ by rounding.
_UNCHANGED = 1e-12


class Prescribed:
    """The prescribed unknowns of a diagonal block, and their columns' entries in the free rows."""

    def __init__(
        self, mask: Bool[np.ndarray, " size"], values: Vector, rows: np.ndarray, columns: np.ndarray
    ):
        self.mask = mask
        self._columns = scipy.sparse.coo_array((values, (rows, columns)), shape=(len(mask), len(mask)))
        self._transposed = self._columns.T

    def solve(self, inverse: Operator, rhs: Vector, transpose: bool) -> Vector:
        """Solve with the block or its transpose, given the inverse of that without those entries."""
        if not transpose:
            return inverse(rhs - self._columns @ rhs)
        x = inverse(rhs)
        return x - self._transposed @ x


def separate(block: Block, mask: Bool[np.ndarray, " size"]) -> tuple[Prescribed, Block]:
    """Move the columns of the prescribed unknowns out of a block, so that symmetric equations stay so.

    A `CellBlock` is a view of the caller's matrices and keeps them, so its inverse must heed the mask.
    """
    if isinstance(block, CellBlock):
        local = block.rows.local
        cell, slot = np.nonzero(mask[local])
        rows, columns = np.broadcast_arrays(local[cell], local[cell, slot][:, None])
        kept = ~mask[rows]
        return Prescribed(mask, block.data[cell, :, slot][kept], rows[kept], columns[kept]), block
    entries = np.flatnonzero(mask[block.indices])
    rows = np.searchsorted(block.indptr, entries, side="right") - 1
    entries, rows, free = entries[~mask[rows]], rows[~mask[rows]], block.data.copy()
    free[entries] = 0
    return (
        Prescribed(mask, block.data[entries], rows, block.indices[entries]),
        scipy.sparse.csr_array((free, block.indices, block.indptr), shape=block.shape),
    )


class FamilyInverse(abc.ABC):
    """An approximate inverse of one diagonal block, which may be reused for later matrices.

    Attributes:
        tolerated: It is reused for a changed block if it still contracts errors at this rate.
        fresh: Whether it was built from the latest block.
        linear_to: The relative size of its own rounding errors.
    """

    tolerated, fresh, linear_to = 0.0, False, 0.0
    _image: Vector | None = None  # of a random vector, by which an unchanged block is recognised

    @abc.abstractmethod
    def build(self, free: Any) -> bool:
        """Make the inverse of a block without its prescribed columns, and tell whether that worked."""

    @abc.abstractmethod
    def apply(self, rhs: Vector, transpose: bool) -> Vector:
        """Apply what `build` made."""

    def serves(self, block: Block, scaling: Vector) -> bool:
        """Whether it is good enough for a changed block."""
        return bool(self.tolerated) and contracts(self.tolerated, block, self.inverse(scaling, False))

    def update(self, block: Block, scaling: Vector, fixed: Bool[np.ndarray, " size"], keep: bool) -> bool:
        """Rebuild for a changed block, unless `keep` and it still serves. Tell whether it is usable."""
        image = block @ random_vector(len(scaling))
        if self._image is not None:
            self.fresh = bool(abs(image - self._image).max() < _UNCHANGED)
            if self.fresh:
                self.scaling = scaling
                return True
            if keep and self.serves(block, scaling):
                return True
        self._image, self.scaling = None, scaling
        self.prescribed, free = separate(block, fixed)
        self.fresh = self.build(free)
        self._image = image if self.fresh else None
        return self.fresh

    def inverse(self, scaling: Vector, transpose: bool) -> Operator:
        """The inverse as an operator, rescaled for a block whose scaling may have changed since."""
        apply, ratio = functools.partial(self.apply, transpose=transpose), self.scaling / scaling
        other = np.where(self.prescribed.mask, 1 / ratio, ratio)
        before, after = (ratio, other) if transpose else (other, ratio)
        return lambda rhs: after * self.prescribed.solve(apply, before * rhs, transpose)


class FieldSplit:
    """An inverse for each family. `applications` counts the sweeps of the latest solve."""

    def __init__(self, families: Sequence[FamilyInverse]):
        self._families, self.applications = families, 0

    @property
    def fresh(self) -> bool:
        return all(family.fresh for family in self._families)

    def update(self, blocks: Blocks, keep: bool) -> bool:
        """See `FamilyInverse.update`."""
        return all(
            family.update(blocks.blocks[i, i], blocks.scaling[part], blocks.fixed[part], keep)
            for i, (family, part) in enumerate(zip(self._families, blocks.splitting.slices, strict=True))
        )

    def solve(
        self,
        blocks: Blocks,
        rhs: Rows,
        transpose: bool,
        tolerance: float,
        budget: float,
        reduction: float | None = None,
    ) -> Rows | None:
        """Solve with this or a nearby matrix, in at most `budget` applications for each row. See `Gmres`."""
        pairs = zip(self._families, blocks.splitting.slices, strict=True)
        inverses = [family.inverse(blocks.scaling[part], transpose) for family, part in pairs]
        blocks, noise = blocks.oriented(transpose), max(family.linear_to for family in self._families)
        gmres = Gmres(blocks, functools.partial(blocks.substitute, inverses), budget, noise, reduction)
        solution = blocks.splitting.in_order(lambda b: gmres.solve_rows(b, tolerance), rhs)
        self.applications = gmres.applications
        return solution
