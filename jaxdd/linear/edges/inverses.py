"""Factors and multigrids for a sparse matrix with a unit diagonal, and which of them `linear=` names."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse

from jaxdd._runtime.memory import fits
from jaxdd.linear.blocks import Operator, Vector
from jaxdd.linear.direct.factors import Factorisation
from jaxdd.linear.direct.installed import fastest_direct
from jaxdd.linear.direct.pardiso import Pardiso
from jaxdd.linear.direct.superlu import SuperLU
from jaxdd.linear.iterative import multigrid, petsc

Matrix: TypeAlias = scipy.sparse.csr_array

_LARGEST_FACTOR = 3 * 2**30  # bytes. Its factorisation takes about as long as ten solves by multigrid


class Inverse(abc.ABC):
    """Of one matrix.

    Attributes:
        cost: About how many applications it takes to make one.
        exact: Whether one application solves a definite system to rounding error.
    """

    cost: float = 20.0
    exact = False

    @abc.abstractmethod
    def __call__(self, rhs: Vector, transpose: bool) -> Vector: ...

    def renewed(self, matrix: Matrix) -> "Inverse | None":
        """That of another matrix, if this one's analysis serves."""
        return None


class _Factor(Inverse):
    exact = True

    def __init__(self, library: type[Factorisation], matrix: Matrix, symmetric: bool, dim: int):
        self._pattern, self._factor = (matrix.indptr, matrix.indices), library(matrix, np.float64, symmetric)
        self._factor.factorise(matrix.data)
        self.cost = 8 + matrix.shape[0] ** (1 - 1 / dim) / 60

    def __call__(self, rhs: Vector, transpose: bool) -> Vector:
        return self._factor.substitute(rhs[None], transpose)[0]

    def renewed(self, matrix: Matrix) -> Inverse | None:
        if not all(map(np.array_equal, self._pattern, (matrix.indptr, matrix.indices))):
            return None
        self._factor.factorise(matrix.data)
        return self


class _Multigrid(Inverse):
    """A V-cycle for the matrix before its scaling, whose smooth vectors are the constants."""

    def __init__(self, matrix: Matrix, scaling: Vector, symmetric: bool):
        self._matrix, self._symmetric = matrix, symmetric
        self._natural = 1 / np.where(scaling > 0, scaling, 1.0)
        self._cycles: dict[bool, Operator] = {}

    def __call__(self, rhs: Vector, transpose: bool) -> Vector:
        if (transpose := transpose and not self._symmetric) not in self._cycles:
            unscale = scipy.sparse.diags_array(self._natural)
            matrix = unscale @ (self._matrix.T if transpose else self._matrix) @ unscale
            self._cycles[transpose] = multigrid.cycle(
                matrix if self._symmetric else multigrid.upwinded(matrix)
            )
        return self._natural * self._cycles[transpose](self._natural * rhs)


class _Distributed(Inverse):
    cost = 5.0

    def __init__(self, matrix: Matrix, scaling: Vector, symmetric: bool):
        self._solver = petsc.SparseSolver(matrix, scaling, symmetric)

    def __call__(self, rhs: Vector, transpose: bool) -> Vector:
        return self._solver.solve(rhs, transpose)


def factor_bytes(count: int, dim: int, symmetric: bool) -> float:
    """Fitted to squares and cubes. A flat box needs less."""
    entries = 3 * count * np.log2(count + 1) if dim == 2 else 7 * count ** (4 / 3)
    return (8 if symmetric else 16) * entries


Method = Callable[[Matrix, Vector, bool], Inverse]  # of a matrix, its scaling, and whether it is symmetric


def _direct(library: type[Factorisation], dim: int) -> list[Method]:
    return [lambda matrix, _, symmetric: _Factor(library, matrix, symmetric, dim)]


def _automatic(count: int, symmetric: bool, dim: int) -> list[Method]:
    library, needed = fastest_direct().library, factor_bytes(count, dim, symmetric)
    if (needed < _LARGEST_FACTOR and fits(needed)) or not multigrid.available():
        return _direct(library, dim)
    return [_Multigrid, *_direct(library, dim) * fits(needed)]


# From the number of unknowns, the symmetry and the dimension, each gives the methods to try in turn.
METHODS: dict[str, Callable[[int, bool, int], list[Method]]] = {
    "auto": _automatic,
    "pardiso": lambda count, symmetric, dim: _direct(Pardiso, dim),
    "superlu": lambda count, symmetric, dim: _direct(SuperLU, dim),
    "iterative": lambda *_: [_Multigrid],
    "petsc": lambda *_: [_Distributed],
}
