"""Approximate inverses of single blocks by pyamg's algebraic multigrid."""

import functools
import importlib.util
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Int

from jaxdd.linear.blocks import Operator, Vector
from jaxdd.linear.direct.factors import FamilyFactor
from jaxdd.linear.direct.superlu import SuperLU
from jaxdd.linear.field_split import FamilyInverse
from jaxdd.linear.refinement import contracts, random_vector

# Over-correction: piecewise constants have more energy than the smooth error, and so correct too little.
_STRETCH = 1.5
_COARSEST = 1000  # unknowns, which are factorised
# A cell is thin if it couples two of its facets this many times more strongly than any other two.
_THIN = 5.0
# A scalar's V-cycle must contract a random error at this rate, so many times in a row.
_CONTRACTION, _TRIALS = 0.7, 4
_UNTIL_GROWTH = 8  # cycles after which the errors that grow outweigh those that decay


INSTALL = "Run `pip install pyamg`, which on Linux for ARM needs a C++ compiler."


def available() -> bool:
    return importlib.util.find_spec("pyamg") is not None


class FacetMultigrid(FamilyInverse):
    """Multigrid for a definite block of nodal values on facets, such as a hybridised pressure.

    The first coarse level has one constant for each facet. That couples no more than two cells, so any jump
    between them is resolved, and classical multigrid takes it from there. The smoother is Gauss-Seidel and
    block Jacobi. A block is a facet, or in thin cells a stack of strongly coupled ones (line relaxation).
    """

    def __init__(self, unknowns: Int[np.ndarray, "cell facet node"]):
        facets = np.empty(unknowns.max() + 1, np.int32)
        facets[unknowns] = unknowns.min(axis=2, keepdims=True)
        self._facet = np.unique(facets, return_inverse=True)[1].astype(np.int32)
        self._cell_facets = self._facet[unknowns[:, :, 0]]

    def build(self, free: scipy.sparse.csr_array) -> bool:
        # The near null space: constants, in the unknowns before their scaling.
        constants = np.where(self.prescribed.mask, 0.0, 1 / self.scaling)
        starts = np.arange(len(constants) + 1, dtype=np.int32)
        self._matrix, self._spread = free, scipy.sparse.csr_array((constants, self._facet, starts))
        self._gather = scipy.sparse.csr_array(self._spread.T * np.sign(free.diagonal()))
        coarse = self._gather @ (free @ self._spread)
        coarse = coarse + scipy.sparse.diags_array(1.0 * (coarse.diagonal() == 0))
        self._coarse, self._stacks = cycle(coarse), self._factorise_stacks(coarse)
        # Block Jacobi is sure to converge only if damped, by two over the blocks that meet in a cell.
        self._damping = 1.0
        if self._diverges():
            self._damping = 2 / self._cell_facets.shape[1]
        return True

    def apply(self, rhs: Vector, transpose: bool) -> Vector:
        x = self._damping * self._stacks(rhs)
        _sweep(self._matrix, x, rhs, "forward")
        x += self._spread @ (_STRETCH * self._coarse(self._gather @ (rhs - self._matrix @ x)))
        _sweep(self._matrix, x, rhs, "backward")
        return x + self._damping * self._stacks(rhs - self._matrix @ x)

    def _diverges(self) -> bool:
        """Whether a cycle raises the energy of a random error, as thin cells that form no stacks make it."""
        error, before = ~self.prescribed.mask * random_vector(len(self.scaling)), np.inf
        for _ in range(_UNTIL_GROWTH):
            image = self._matrix @ error
            if (energy := abs((error * image).sum())) > before:
                return True
            error, before = error - self.apply(image, False), energy
        return False

    def _factorise_stacks(self, coarse: scipy.sparse.csr_array) -> Operator:
        """The inverse for block Jacobi. A facet has two cells, so stacks never branch and hardly fill."""
        ends = [self._cell_facets[:, sides] for sides in np.triu_indices(self._cell_facets.shape[1], 1)]
        strengths = abs(coarse[ends[0].ravel(), ends[1].ravel()]).reshape(ends[0].shape)
        second, first = np.sort(strengths, axis=1)[:, -2:].T
        thin = np.flatnonzero(first > _THIN * second)
        links = tuple(end[thin, strengths[thin].argmax(axis=1)] for end in ends)
        graph = scipy.sparse.coo_array((np.ones(len(thin)), links), shape=coarse.shape)
        stack = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][self._facet]
        matrix = self._matrix
        within = stack[matrix.indices] == stack.repeat(np.diff(matrix.indptr))
        starts = np.r_[0, np.add.reduceat(within, matrix.indptr[:-1], dtype=np.int32).cumsum()]
        stacks = matrix.data[within], matrix.indices[within], starts.astype(np.int32)
        return _factorised(scipy.sparse.csr_array(stacks))


class TransportMultigrid(FamilyFactor):
    """For a block of diffusion and advection. Where advection defeats multigrid, the block is factorised."""

    _cycles: Any = None

    def build(self, free: scipy.sparse.csr_array) -> bool:
        natural = np.where(self.prescribed.mask, 1.0, 1 / self.scaling)
        unscale = scipy.sparse.diags_array(natural)

        @functools.cache
        def cycles(transpose: bool) -> Operator:
            one = cycle(upwinded(unscale @ (free.T if transpose else free) @ unscale))
            return lambda rhs: natural * one(natural * rhs)

        if contracts(_CONTRACTION, free, cycles(False), _TRIALS):
            self._cycles, self.tolerated, self.linear_to = cycles, 0.0, 0.0
            return True
        self._cycles = None
        return super().build(free)

    def apply(self, rhs: Vector, transpose: bool) -> Vector:
        return self._cycles(transpose)(rhs) if self._cycles else super().apply(rhs, transpose)


def upwinded(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Algebraic upwinding where the skew part outweighs the symmetric, or Gauss-Seidel would diverge."""
    diffusion = (abs(matrix - matrix.T) - abs(matrix + matrix.T)).maximum(0) / 2
    return matrix - diffusion + scipy.sparse.diags_array(diffusion.sum(axis=1))


def cycle(matrix: scipy.sparse.sparray) -> Operator:
    """A V-cycle of Ruge-Stüben multigrid. Without its second pass, it fails on rough coefficients."""
    import pyamg

    matrix = scipy.sparse.csr_array(matrix)
    matrix.sort_indices()
    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        max_coarse=_COARSEST,
    )
    *levels, last = hierarchy.levels
    coarsest = _factorised(scipy.sparse.csr_array(last.A))

    def descend(rhs: Vector, depth: int = 0) -> Vector:
        if depth == len(levels):
            return coarsest(rhs)
        level, x = levels[depth], np.zeros_like(rhs)
        _sweep(level.A, x, rhs, "forward")
        x += level.P @ descend(level.R @ (rhs - level.A @ x), depth + 1)
        _sweep(level.A, x, rhs, "backward")
        return x

    return descend


def _factorised(matrix: scipy.sparse.csr_array) -> Operator:
    factor = SuperLU(matrix, np.float64, symmetric=False)
    factor.factorise(matrix.data)
    return lambda rhs: factor.solve(rhs[None], False)[0]


def _sweep(matrix: scipy.sparse.csr_array, x: Vector, rhs: Vector, direction: str) -> None:
    from pyamg.relaxation.relaxation import gauss_seidel

    gauss_seidel(matrix, x, rhs, sweep=direction)
