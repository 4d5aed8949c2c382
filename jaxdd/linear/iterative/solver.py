"""GMRES on multilevel preconditioners, for meshes whose factors would be too large."""

import contextlib
from typing import ClassVar

import numpy as np

from jaxdd._runtime.memory import fits
from jaxdd.linear.blocks import SPARSE_BYTES, Blocks, Rows
from jaxdd.linear.direct.factors import Costs
from jaxdd.linear.direct.installed import fastest_direct
from jaxdd.linear.field_split import FamilyInverse, FieldSplit
from jaxdd.linear.host import Engine, HostSolver, Layout, warn_of_stall
from jaxdd.linear.interface import Accuracy, Matrix, Pattern
from jaxdd.linear.iterative import multigrid
from jaxdd.linear.iterative.two_level import TwoLevel
from jaxdd.linear.krylov import ACCURATE

# With multigrid GMRES overestimates the error some tenfold, so this gives as good a Newton step as factors.
_NEWTON_TOLERANCE = 0.2
# A viscous flow's pressure outweighs its velocity in that bound, which must therefore be far tighter.
_VISCOUS_NEWTON_TOLERANCE = 0.003
# The forcing term of inexact Newton: the share of its residual that a step may leave. In thin cells a small
# error in the pressure is a large one in the velocity, and only the residual shows it.
_FORCING = 0.2
# A solve that will not converge in this many iterations has stalled, and a nearby matrix's gives up sooner.
_MOST_ITERATIONS, _MOST_NEARBY = 500, 120


class IterativeSolver(HostSolver):
    """`linear="iterative"`."""

    may_stall: ClassVar[bool] = True

    @classmethod
    def require_library(cls) -> None:
        if not multigrid.available():
            raise ImportError(f'linear="iterative" needs pyamg. {multigrid.INSTALL}')

    @classmethod
    def needs_levels(cls, pattern: Pattern) -> bool:
        return pattern.viscous

    @classmethod
    def engine(cls, layout: Layout) -> Engine:
        return _Multigrid(layout, None)


class IterativeThenDirect(IterativeSolver):
    """What `linear="auto"` takes for large meshes: after a stall it factorises, if the factors fit."""

    @classmethod
    def engine(cls, layout: Layout) -> Engine:
        return _Multigrid(layout, fastest_direct().engine(layout))


class _Multigrid(Engine):
    """A field split of multilevel inverses. After a stall, a `reserve` that fits takes over for good."""

    def __init__(self, layout: Layout, reserve: Engine | None):
        pattern, direct = layout.pattern, fastest_direct()
        part, costs = layout.by_family.parts[0], Costs(pattern, direct.slowness).families
        inverses: list[FamilyInverse] = [multigrid.TransportMultigrid(direct.library, cost) for cost in costs]
        self._lean, self._rough_tolerance = False, _NEWTON_TOLERANCE
        if pattern.levels:
            inverses[0] = TwoLevel(part, pattern.levels, direct.library, costs[0])
            self._lean, self._rough_tolerance = True, _VISCOUS_NEWTON_TOLERANCE
        elif pattern.facet_pressure:
            facets = pattern.centroids.shape[1] + 1
            inverses[0] = multigrid.FacetMultigrid(part.local.reshape(len(part.local), facets, -1))
        self._field_split = FieldSplit(inverses)
        self._layout, self._reserve = layout, reserve
        self._successor: Engine | None = None

    def update(self, matrix: Matrix) -> None:
        if self._successor:
            return self._successor.update(matrix)
        self._blocks: Blocks | None = None  # the old and the new need not be in memory together
        blocks = self._cut(matrix)
        self._usable = blocks.finite and self._field_split.update(blocks, keep=True)
        self._blocks = None if self._lean else blocks

    def solve(self, matrix: Matrix, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows:
        if self._successor:
            return self._successor.solve(matrix, rhs, transpose, accuracy)
        blocks, rough = self._blocks or self._cut(matrix), accuracy is Accuracy.ROUGH
        if not (blocks.finite and np.isfinite(rhs).all()):
            return np.full_like(rhs, np.nan)
        tolerance, reduction = (self._rough_tolerance, _FORCING) if rough else (ACCURATE, None)
        while self._usable:
            solution = self._field_split.solve(blocks, rhs, transpose, tolerance, _MOST_ITERATIONS, reduction)
            if solution is not None:
                return solution
            if self._field_split.fresh:
                break
            self._usable = self._field_split.update(blocks, keep=False)
        if (reserve := self._reserve) and fits(SPARSE_BYTES * matrix.cells.size):
            self._reserve = None
            with contextlib.suppress(MemoryError):
                reserve.update(matrix)
                solution = reserve.solve(matrix, rhs, transpose, accuracy)
                self._successor, self._blocks, self._field_split = reserve, None, FieldSplit([])
                return solution
        warn_of_stall(accuracy)
        return np.full_like(rhs, np.nan)

    def solve_nearby(self, matrix: Matrix, rhs: Rows, transpose: bool) -> Rows | None:
        if self._successor:
            return self._successor.solve_nearby(matrix, rhs, transpose)
        if not self._usable:
            return None
        return self._field_split.solve(self._cut(matrix), rhs, transpose, ACCURATE, _MOST_NEARBY)

    def _cut(self, matrix: Matrix) -> Blocks:
        return Blocks(self._layout.by_family, matrix, self._lean)
