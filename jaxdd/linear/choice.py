"""Which solver `linear=` names, and how much memory it needs."""

import math

import jax

from jaxdd._runtime.memory import SMALLER, fits, require_device_memory, require_memory
from jaxdd._runtime.processes import launched
from jaxdd.linear.blocks import SPARSE_BYTES
from jaxdd.linear.device.solver import DeviceSolver
from jaxdd.linear.direct.factors import Costs
from jaxdd.linear.direct.installed import fastest_direct
from jaxdd.linear.direct.pardiso import PardisoSolver
from jaxdd.linear.direct.superlu import SuperLUSolver
from jaxdd.linear.interface import LinearSolver, Pattern
from jaxdd.linear.iterative import multigrid
from jaxdd.linear.iterative.petsc import PetscSolver
from jaxdd.linear.iterative.solver import IterativeSolver, IterativeThenDirect

SOLVERS: dict[str, type[LinearSolver]] = {
    "pardiso": PardisoSolver,
    "superlu": SuperLUSolver,
    "device": DeviceSolver,
    "iterative": IterativeSolver,
    "petsc": PetscSolver,
}
# Multigrid is faster once a factorisation costs more than this many solves, as on 25,000 tetrahedra.
_MULTIGRID_PAYS = 420
# Bytes for each entry of a cell's matrix: its condensed form, and as much again in copies, by measurement.
_CONDENSED = 16
# The two-level solver copies less: its `_CONDENSED`, its `SPARSE_BYTES`, and its coarse share of `_fill`.
_LEAN_CONDENSED, _LEAN_SPARSE, _COARSE_FILL = 8, 5, 0.13
# Bytes of its patches and coarse level, for each entry between the unknowns within a cell's facets.
_PATCHES = 18


def require_known(name: str) -> None:
    if name not in (names := ("auto", *SOLVERS)):
        raise ValueError(f"linear must be one of {names}, not {name!r}.")


def choose(name: str, pattern: Pattern, interior: int = 0, degree: int = 1) -> type[LinearSolver]:
    """The solver of that name, for cells of that `degree` with `interior` unknowns of their own."""
    require_known(name)
    cells, shared = pattern.unknowns.shape
    needed = _assembled_memory(cells, shared, interior, _fill(cells, pattern.centroids.shape[1]))
    kind = _automatic(pattern, needed, degree) if name == "auto" else SOLVERS[name]
    if not kind.may_stall:
        install = "" if multigrid.available() else f"It needs pyamg. {multigrid.INSTALL} "
        remedy = f'Try linear="iterative". {install}{SMALLER}'
        require = require_memory if kind.on_host else require_device_memory
        require(needed, f"A direct solve on {cells:,} cells", remedy)
    if jax.default_backend() != "cpu":  # whichever the solver, the cells' matrices are made there
        matrices = _LEAN_CONDENSED * cells * (shared + interior) ** 2 / launched()
        require_device_memory(matrices, f"The assembly of {cells:,} cells", SMALLER)
    return kind


def _automatic(pattern: Pattern, memory_of_direct: float, degree: int) -> type[LinearSolver]:
    if jax.default_backend() != "cpu":
        return DeviceSolver
    direct = fastest_direct()
    # At the lowest degree, a viscous flow's coarse level is the flow itself.
    no_gain = degree == 1 and pattern.viscous
    fast = no_gain or Costs(pattern, direct.slowness).whole <= _MULTIGRID_PAYS
    if (fast and fits(memory_of_direct)) or not multigrid.available():
        return direct
    return IterativeThenDirect


def least_memory(cells: int, shared: int, interior: int, in_facets: int, dim: int, viscous: bool) -> float:
    """The bytes for a whole solve by the most frugal solver, from the unknowns of one cell."""
    if not viscous:
        return _assembled_memory(cells, shared, interior, 0.0)
    sparse = _LEAN_SPARSE + _COARSE_FILL * _fill(cells, dim)
    return cells * (_LEAN_CONDENSED * (shared + interior) ** 2 + sparse * shared**2 + _PATCHES * in_facets**2)


def _assembled_memory(cells: int, shared: int, interior: int, fill: float) -> float:
    return cells * (_CONDENSED * (shared + interior) ** 2 + (SPARSE_BYTES + fill) * shared**2)


def _fill(cells: int, dim: int) -> float:
    """Bytes of single-precision fill for each entry of a cell's matrix, fitted to squares and cubes."""
    return math.log2(cells + 1) if dim == 2 else 1.4 * cells ** (1 / 3)
