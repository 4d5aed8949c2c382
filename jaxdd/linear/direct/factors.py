"""Sparse LU and LDLᵀ factors from a library, in mixed precision where tests show that it will do."""

import abc

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxdd.linear.blocks import Blocks, Rows, Vector, magnitudes
from jaxdd.linear.field_split import FamilyInverse
from jaxdd.linear.interface import Accuracy, Pattern
from jaxdd.linear.krylov import ACCURATE, Gmres
from jaxdd.linear.refinement import LEAST_ACCURACY, ROUNDING, ROUNDS, UNUSABLE, contracts, random_vector

# What the smallest factorisation costs, in solves.
_OVERHEAD = 15.0
# With fewer entries in the cell matrices, tests and iterations cost more than single precision saves.
_LEAST_SINGLE = 2 * 10**5
_LEAST_SPLIT = 2.5  # times as many, for the field split
# The field split pays where a whole factorisation costs more than this many of its iterations.
_SPLIT_ITERATIONS = 35
# The contraction that the whole factor needs in single precision: better than that of a chord step.
_SINGLE_ERROR = 0.1
# The same for a family's new factor, which GMRES corrects, and for an old one at the most.
_NEW_ERROR, _OLD_ERROR = 0.1, 0.7
# Keeping a factor that leaves the share e of an error costs about e times this in further iterations.
_COST_OF_ERROR = 15
# The asymmetry that rounding errors in static condensation may give a symmetric matrix.
_ASYMMETRY = 1e-9
# A factor in double precision with a larger backward error has met a pivot that was too small.
_BACKWARD_ERROR = 1e-8
# GMRES on factors in single precision gains no more than this without a restart.
_SINGLE_NOISE = 1e-5


class Factorisation(abc.ABC):
    """A library's factors of the matrices of one pattern. Those of a singular matrix give NaN."""

    @abc.abstractmethod
    def __init__(self, matrix: scipy.sparse.csr_array, dtype: type, symmetric: bool, pivoting: bool = False):
        """Analyse the pattern, and with `pivoting` the values. Raise MemoryError if factors cannot fit."""

    @abc.abstractmethod
    def factorise(self, values: Float[np.ndarray, " entry"]) -> None:
        """The values are finite, in the order of the analysed matrix's."""

    @abc.abstractmethod
    def substitute(self, rhs: Rows, transpose: bool) -> Rows:
        """Solve for each row, in the factors' precision."""

    def solve(self, rhs: Rows, transpose: bool) -> Rows:
        # Single precision has a narrow range. A power of two changes no digit.
        sizes = np.ldexp(1.0, np.frexp(abs(rhs).max(axis=1, keepdims=True))[1])
        return sizes * self.substitute(rhs / sizes, transpose)


class _Factor:
    """A factor with static pivots from the diagonal, which keep the ordering and ignore the scalars' units.

    Such pivots may be tiny, so a factor in double precision is tested. If it is not backward stable its
    solves get iterative refinement, and if that fails it is made again with row exchanges. One in single
    precision is left to its user's tests.
    """

    def __init__(
        self, library: type[Factorisation], matrix: scipy.sparse.csr_array, single: bool, symmetric: bool
    ):
        self._library, self._single = library, single
        self._diagonal = library(matrix, np.float32 if single else np.float64, symmetric)

    def factorise(self, matrix: scipy.sparse.csr_array) -> bool:
        """Tell whether the factor can be used."""
        self._latest, self._refinements = self._diagonal, list[scipy.sparse.csr_array]()
        self._latest.factorise(matrix.data)
        if self._single or self._stabilise(matrix):
            return True
        self._latest = self._library(matrix, np.float64, False, pivoting=True)
        self._latest.factorise(matrix.data)
        return self._stabilise(matrix)

    def solve(self, rhs: Rows, transpose: bool) -> Rows:
        x = self._latest.solve(rhs, transpose)
        for matrix in self._refinements:
            x += self._latest.solve(rhs - x @ (matrix if transpose else matrix.T), transpose)
        return x

    def _stabilise(self, matrix: scipy.sparse.csr_array) -> bool:
        """Find how many refinements pass Oettli and Prager's test, which scales each row by its own terms."""
        rhs = np.sign(random_vector(matrix.shape[0]))
        for rounds in range(ROUNDS):
            self._refinements = rounds * [matrix]
            x = self.solve(rhs[None], False)[0]
            if (abs(rhs - matrix @ x) < _BACKWARD_ERROR * (magnitudes(matrix, abs(x)) + 1)).all():
                return True
        return False


class Costs:
    """A cost model, in units of one solve with the whole matrix's factor.

    It is fitted to PARDISO on squares and cubes. Nothing is timed, so that runs can be repeated.

    Attributes:
        whole: The cost of factorising the whole matrix.
        families: That of factorising each diagonal block.
        iteration: That of one iteration of GMRES with the field split.
    """

    def __init__(self, pattern: Pattern, slowness: float):
        (cells, shared), dim = pattern.unknowns.shape, pattern.centroids.shape[1]
        separator = 0.24 * shared * cells**0.5 if dim == 2 else 0.13 * shared * cells ** (2 / 3)
        arithmetic = slowness * separator / (38 if dim == 2 else 12)
        shares = np.bincount(pattern.families) / shared
        self.whole = _OVERHEAD + arithmetic
        self.families = shares**2 * (_OVERHEAD + shares * arithmetic)
        self.iteration = 0.3 + 1.1 * (shares**2).sum()
        self.single_pays = pattern.entries >= _LEAST_SINGLE
        self.split_pays = (
            pattern.entries >= _LEAST_SPLIT * _LEAST_SINGLE
            and self.whole > _SPLIT_ITERATIONS * self.iteration
        )


class FamilyFactor(FamilyInverse):
    """The factor of one diagonal block. A costly one uses symmetry and single precision, and is reused."""

    def __init__(self, library: type[Factorisation], cost: float):
        self._library, self._cost = library, cost
        self._costly = cost > 1  # enough to be worth the solves that test it
        self._single = self._symmetric = self._costly
        self._factor: _Factor | None = None

    def build(self, free: scipy.sparse.csr_array) -> bool:
        x = random_vector(free.shape[0])
        if self._symmetric and abs(free @ x - free.T @ x).max() > _ASYMMETRY:
            self._symmetric, self._factor = False, None
        self._factor = self._factor or _Factor(self._library, free, self._single, self._symmetric)
        if not self._factor.factorise(free):
            return False
        self.tolerated = self._costly * min(self._cost / _COST_OF_ERROR, _OLD_ERROR)
        self.linear_to = self._single * _SINGLE_NOISE
        if not self._costly or contracts(_NEW_ERROR, free, lambda rhs: self.apply(rhs, False)):
            return True
        if not self._single:
            return False
        self._single, self._factor = False, None
        return FamilyFactor.build(self, free)

    def apply(self, rhs: Vector, transpose: bool) -> Vector:
        assert self._factor is not None
        return self._factor.solve(rhs[None], transpose)[0]


class WholeFactor:
    """The whole matrix's factor, in single precision until that fails or more is asked for.

    Its first solve finds out whether the precision will do, and whether the matrix is singular.
    """

    def __init__(self, library: type[Factorisation], costs: Costs):
        self._library, self._costs, self._single = library, costs, costs.single_pays
        self._factor: _Factor | None = None

    def update(self, blocks: Blocks) -> None:
        self._blocks, self._tested, self._spent, self.usable = blocks, False, 0, blocks.finite
        if self.usable:
            matrix = blocks.blocks[0, 0]
            self._factor = self._factor or _Factor(self._library, matrix, self._single, False)
            self.usable = self._factor.factorise(matrix)

    def solve(self, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows:
        finite = np.isfinite(rhs).all(axis=1, keepdims=True)
        while self.usable:
            solution = self._try(self._blocks.oriented(transpose), np.where(finite, rhs, 0.0), accuracy)
            if solution is not None:
                return np.where(finite, solution, np.nan)
            self.usable = False
            if self._single:
                self._single, self._factor = False, None
                self.update(self._blocks)
        return np.full_like(rhs, np.nan)

    def gmres(self, matrix: Blocks, budget: float) -> Gmres:
        def inverse(rhs: Vector) -> Vector:
            return self._inverse(matrix, rhs[None])[0]

        return Gmres(matrix, inverse, budget, self._single * _SINGLE_NOISE)

    def _inverse(self, matrix: Blocks, rhs: Rows) -> Rows:
        assert self._factor is not None
        return self._factor.solve(rhs, matrix.transposed)

    def _try(self, matrix: Blocks, rhs: Rows, accuracy: Accuracy) -> Rows | None:
        """The solution, or None if the factor's precision does not suffice."""
        if accuracy is Accuracy.FULL:  # many more are to come, as in an eigenvalue problem
            return None if self._single else self._inverse(matrix, rhs)
        checked = accuracy is Accuracy.CHECKED
        if checked and self._single:
            gmres = self.gmres(matrix, (self._costs.whole - self._spent) / len(rhs))
            solution = gmres.solve_rows(rhs, ACCURATE)
            self._spent += gmres.applications
            return solution
        solution = self._inverse(matrix, rhs)
        for b, x in zip(rhs, solution, strict=True):
            if b.any() and (checked or not self._tested) and not self._refine(matrix, b, x, checked):
                return None
        return solution

    def _refine(self, matrix: Blocks, rhs: Vector, x: Vector, checked: bool) -> bool:
        """Refine `x` in place until the factor has passed its test, and if `checked` to rounding error.

        Tell whether it has passed. In single precision two corrections in a row must shrink. In double
        precision one must be small: a singular matrix leaves small residuals too, but not small corrections.
        """
        sizes, error = matrix.sizes(x, rhs), 1.0
        for count in range(ROUNDS + 1):
            defect = rhs - matrix @ x
            backward = matrix.relative(defect, sizes)
            if count == ROUNDS or (self._tested and backward <= ROUNDING):
                break
            x += (correction := self._inverse(matrix, defect[None])[0])
            last, error = error, matrix.relative(correction, sizes)
            if self._single and not error <= max(_SINGLE_ERROR * last, ACCURATE):
                return False
            self._tested |= count == 1 if self._single else bool(error <= LEAST_ACCURACY)
            if self._tested and not checked:
                return True
        if not backward < UNUSABLE:
            x[:] = np.nan
        return self._tested
