"""Which solver `linear=` names, and what it needs."""

import math

import jax

from jaxdd._core.memory import memory_limit
from jaxdd.linear import iterative
from jaxdd.linear.device import DeviceSolver
from jaxdd.linear.factors import Costs
from jaxdd.linear.installed import fastest_direct
from jaxdd.linear.interface import LinearSolver, Pattern
from jaxdd.linear.pardiso import PardisoSolver
from jaxdd.linear.petsc import PetscSolver
from jaxdd.linear.superlu import SuperLUSolver

_SOLVERS: dict[str, type[LinearSolver]] = {
    "pardiso": PardisoSolver,
    "superlu": SuperLUSolver,
    "device": DeviceSolver,
    "iterative": iterative.IterativeSolver,
    "petsc": PetscSolver,
}
NAMES = ("auto", *_SOLVERS)
# Multigrid is the faster where a factorisation costs more solves than this, as 25,000 tetrahedra do.
_MULTIGRID_PAYS = 420
# Bytes for each entry of a cell's matrix: an old and a new condensed Jacobian are held together.
_CONDENSED = 16
# And for each entry between shared unknowns: the sparse matrix, its indices, and a solver's copies of them.
_SPARSE = 28


def plan(name: str, pattern: Pattern) -> LinearSolver:
    """The solver of that name. What it keeps on the host is freed when this very object is dropped."""
    if name not in NAMES:
        raise ValueError(f"linear must be one of {NAMES}, not {name!r}.")
    return (_automatic(pattern) if name == "auto" else _SOLVERS[name]).plan(pattern)


def _automatic(pattern: Pattern) -> type[LinearSolver]:
    if jax.default_backend() != "cpu":
        return DeviceSolver
    direct = fastest_direct()
    if not iterative.suits(pattern):
        return direct
    (cells, shared), dim = pattern.unknowns.shape, pattern.centroids.shape[1]
    # A hybridised cell has about as many unknowns inside as on its facets.
    fits = memory_needed(cells, shared, shared, dim) <= (memory_limit() or math.inf)
    fast = Costs(pattern, direct.slowness).whole <= _MULTIGRID_PAYS
    return direct if fits and fast else iterative.IterativeThenDirect


def memory_needed(cells: int, shared: int, interior: int, dim: int, multigrid: bool = False) -> float:
    """The bytes for a whole solve, from the unknowns of one cell and whether multigrid suits them."""
    # Nested dissection's factors in single precision, fitted to squares and cubes.
    fill = 0.0 if multigrid else math.log2(cells + 1) if dim == 2 else 1.4 * cells ** (1 / 3)
    return cells * (_CONDENSED * (shared + interior) ** 2 + (_SPARSE + fill) * shared**2)
