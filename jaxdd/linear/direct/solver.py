"""How a sparse direct library is put to use: as few factorisations as possible, and small ones.

A large matrix first gets GMRES with a field split. The flow's factor, by far the costliest, is then reused
while its block changes little. Where the iterations cost more than that saves, the whole is factorised.
"""

from typing import ClassVar

import numpy as np

from jaxdd.linear.blocks import Blocks, Rows
from jaxdd.linear.direct.factors import Costs, Factorisation, FamilyFactor, WholeFactor
from jaxdd.linear.field_split import FieldSplit
from jaxdd.linear.host import Engine, HostSolver, Layout
from jaxdd.linear.interface import Accuracy, Matrix, Pattern
from jaxdd.linear.krylov import ACCURATE

# A Newton step needs no more: its matrix is usually further off than this.
_NEWTON_TOLERANCE = 0.03
# The most iterations where the whole matrix's factor does not fit in memory.
_LAST_RESORT = 300
# The share of a whole factorisation that may go on trying the factors of a nearby matrix.
_NEARBY = 0.7


class DirectSolver(HostSolver):
    """A solver that leaves its factorisations to `library`, `slowness` times slower than PARDISO."""

    library: ClassVar[type[Factorisation]]
    slowness: ClassVar[float] = 1.0

    @classmethod
    def engine(cls, layout: Layout) -> Engine:
        return _Factors(layout, cls.library, Costs(layout.pattern, cls.slowness))

    @classmethod
    def refresh_cost_of(cls, pattern: Pattern) -> float:
        costs = Costs(pattern, cls.slowness)
        return 5.0 if costs.split_pays else 2 + costs.whole / 3


class _Factors(Engine):
    """Uses the field split until its extra cost, the debt, reaches that of one whole factorisation.

    Each new matrix pays some of it off, as it would otherwise have had to be factorised.
    """

    def __init__(self, layout: Layout, library: type[Factorisation], costs: Costs):
        self._layout, self._costs, self._debt = layout, costs, 0.0
        self._field_split = FieldSplit([FamilyFactor(library, cost) for cost in costs.families])
        self._whole = WholeFactor(library, costs)
        self._blocks: Blocks | None = None  # while the field split is in use
        self._refusal: MemoryError | None = None  # once the whole factor is known not to fit

    def update(self, matrix: Matrix) -> None:
        was_split, self._blocks = self._blocks is not None, None
        self._debt = max(self._debt - self._costs.whole / (2 if was_split else 4), 0.0)
        if self._costs.split_pays and (was_split or not self._debt):
            self._blocks = Blocks(self._layout.by_family, matrix)
            if not self._blocks.finite or self._field_split.update(self._blocks, keep=True):
                return
        self._factorise_whole(matrix)

    def solve(self, matrix: Matrix, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows:
        while (blocks := self._blocks) is not None:
            if not (blocks.finite and np.isfinite(rhs).all()):
                return np.full_like(rhs, np.nan)
            if (solution := self._solve_split(blocks, rhs, transpose, accuracy)) is not None:
                return solution
            if not self._field_split.fresh:
                if not self._field_split.update(blocks, keep=False):
                    self._factorise_whole(matrix)
                continue
            if self._refusal:
                raise self._refusal
            try:
                self._factorise_whole(matrix)
            except MemoryError as error:
                self._refusal, self._blocks = error.with_traceback(None), blocks
        return self._layout.whole.in_order(lambda b: self._whole.solve(b, transpose, accuracy), rhs)

    def solve_nearby(self, matrix: Matrix, rhs: Rows, transpose: bool) -> Rows | None:
        budget = _NEARBY * self._costs.whole / len(rhs)
        if self._blocks is not None and self._blocks.finite:
            blocks = Blocks(self._layout.by_family, matrix)
            return self._field_split.solve(blocks, rhs, transpose, ACCURATE, budget / self._costs.iteration)
        if self._blocks is None and self._whole.usable:
            gmres = self._whole.gmres(Blocks(self._layout.whole, matrix).oriented(transpose), budget)
            return self._layout.whole.in_order(lambda b: gmres.solve_rows(b, ACCURATE), rhs)
        return None

    def _solve_split(self, blocks: Blocks, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows | None:
        whole, iteration = self._costs.whole, self._costs.iteration
        tolerance = _NEWTON_TOLERANCE if accuracy is Accuracy.ROUGH else ACCURATE
        budget = _LAST_RESORT if self._refusal else (1 + (whole - self._debt) / len(rhs)) / iteration
        solution = self._field_split.solve(blocks, rhs, transpose, tolerance, budget)
        self._debt = max(self._debt + self._field_split.applications * iteration - len(rhs), 0.0)
        return solution

    def _factorise_whole(self, matrix: Matrix) -> None:
        if self._blocks is not None:
            self._blocks, self._debt = None, self._costs.whole
        self._whole.update(Blocks(self._layout.whole, matrix))
