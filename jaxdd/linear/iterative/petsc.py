"""PETSc over MPI. Each process holds whole vectors, but only its own cells' matrices and its own rows."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Float

from jaxdd._runtime import processes
from jaxdd.linear.blocks import Rows, Vector
from jaxdd.linear.host import Engine, HostSolver, Layout, warn_of_stall
from jaxdd.linear.interface import Accuracy, Matrix, Pattern
from jaxdd.linear.krylov import ACCURATE
from jaxdd.linear.partition import Partition, deal
from jaxdd.linear.refinement import ROUNDS

_NEWTON_TOLERANCE = 1e-3
_CHUNK = 2**21  # entries of cell matrices that are copied at a time

# Users' options take precedence over all of these.
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 1000}
_SCHWARZ = {"pc_type": "asm", "pc_asm_overlap": 2, "sub_pc_type": "lu", "sub_pc_factor_shift_type": "nonzero"}
_SPLIT = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
# Smoothed aggregation for the flow, and plain aggregation for the scalars.
_MULTIGRID = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
_OF_FLOW = _MULTIGRID | {
    "mg_levels_pc_type": "sor",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
}
_OF_SCALAR = _MULTIGRID | {"mg_levels_pc_type": "bjacobi", "pc_gamg_agg_nsmooths": 0}
_INNER_TOLERANCE = 1e-5  # of a `SparseSolver`, whose caller iterates on it
_OF_PRESSURE = _OF_FLOW | {"ksp_type": "cg", "ksp_max_it": 200, "ksp_rtol": _INNER_TOLERANCE}


@functools.cache
def _library() -> Any:
    try:
        import mpi4py.MPI  # noqa: F401  # first, since it starts MPI for use from XLA's threads
        import petsc4py

        petsc4py.init(sys.argv)
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f'linear="petsc" needs MPI, mpi4py and petsc4py ({error}). Install an MPI library, '
            'and then run `pip install ".[petsc]"` in jaxdd\'s folder.'
        ) from error
    if PETSc.ScalarType != np.float64:
        raise ImportError('linear="petsc" needs a PETSc that was built for real numbers in double precision.')
    return PETSc


class PetscSolver(HostSolver):
    """`linear="petsc"`."""

    may_stall: ClassVar[bool] = True

    @classmethod
    def require_library(cls) -> None:
        _library()

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        cls.require_library()
        with processes.together(
            "number a mesh", [*pattern.unknowns.shape, abs(pattern.centroids).sum()]
        ) as world:
            count = world.size
        if len(pattern.unknowns) < count:
            raise ValueError(f"The mesh has fewer cells than the {count} processes. Start fewer of them.")
        return super().plan(pattern)

    def partition(self) -> Partition:
        world, centroids = processes.join(), self.pattern.centroids
        return Partition(np.flatnonzero(deal(centroids, world.size) == world.rank), len(centroids))  # type: ignore[arg-type]

    @classmethod
    def engine(cls, layout: Layout) -> Engine:
        return _Distributed(layout.pattern)


class _Rows:
    """PETSc's numbering, in which the rows of each process follow one another.

    Attributes:
        cells: The unknowns of this process's cells.
        own: The unknowns of its rows. Of the processes whose cells share an unknown, the first has it.
        places: Each unknown's row.
        lengths: For each own row, its entries in the columns of this process and in those of the others.
    """

    def __init__(self, pattern: Pattern):
        world, unknowns, index = processes.join(), pattern.unknowns, _library().IntType
        of_cell = deal(pattern.centroids, world.size)
        self.families = pattern.spread(pattern.families)
        owners = np.full(len(self.families), world.size, np.int32)
        np.minimum.at(owners, unknowns, of_cell[:, None])
        self.cells, self.own = unknowns[of_cell == world.rank], np.flatnonzero(owners == world.rank)
        self.places = np.argsort(np.argsort(owners, kind="stable")).astype(index)

        near = unknowns[(owners[unknowns] == world.rank).any(1)]
        starts = near.shape[1] * np.arange(len(near) + 1)
        incidence = scipy.sparse.csr_array(
            (np.ones(near.size, bool), near.ravel(), starts), (len(near), len(owners))
        )
        own, others = incidence[:, self.own], incidence[:, owners != world.rank]
        self.lengths = [np.diff((own.T.tocsr() @ columns).indptr).astype(index) for columns in (own, others)]

    def chunks(self) -> Iterator[slice]:
        length = max(_CHUNK // self.cells.shape[1] ** 2, 1)
        return (slice(start, start + length) for start in range(0, len(self.cells), length))

    def total(self, local: Float[np.ndarray, "cell shared"]) -> Vector:
        return _sum(np.bincount(self.cells.ravel(), local.ravel(), len(self.places)))

    def product(self, cells: np.ndarray, x: Vector) -> Vector:
        return self.total(np.einsum("cij,cj->ci", cells, x[self.cells]))

    def terms(self, cells: np.ndarray, x: Vector) -> Vector:
        """|A| |x|, against which a backward error is measured."""
        parts = [np.einsum("cij,cj->ci", abs(cells[c]), abs(x[self.cells[c]])) for c in self.chunks()]
        return self.total(np.concatenate(parts))

    def norms(self, x: Vector) -> Float[np.ndarray, " family"]:
        return np.sqrt(np.bincount(self.families, x * x))


class _Krylov:
    """PETSc's solver for a matrix or its transpose, with the prescribed unknowns uncoupled."""

    def __init__(self, rows: _Rows, matrix: Matrix, transpose: bool, multigrid: bool):
        petsc, world, cells = _library(), processes.join(), np.asarray(matrix.cells)
        self.transpose, self.prescribed, self._rows = transpose, np.array(matrix.fixed), rows
        # Multigrid wants a positive diagonal.
        self._signs = np.where(rows.total(cells.diagonal(0, 1, 2)) < 0, -1.0, 1.0)
        size = len(rows.own), len(rows.places)
        operator = petsc.Mat().createAIJ((size, size), nnz=tuple(rows.lengths), comm=world)
        for chunk in rows.chunks():
            unknowns = rows.cells[chunk]
            free = cells[chunk] * (
                ~self.prescribed[unknowns][:, None] | np.eye(unknowns.shape[1], dtype=bool)
            )
            values = self._signs[unknowns][..., None] * (free.mT if transpose else free)
            places = rows.places[unknowns]
            operator.setValuesRCV(places, places, values.reshape(len(places), -1), addv=True)
        operator.assemble()
        self._x, self._b = operator.createVecs()
        self._solver = petsc.KSP().create(world)
        self._solver.setOperators(operator)
        self._options = _KRYLOV | (_SPLIT if multigrid else _SCHWARZ)
        names = ["flow", *(f"scalar{family}" for family in range(1, rows.families.max() + 1))]
        for name in names if multigrid else ():
            options = _OF_FLOW if name == "flow" else _OF_SCALAR
            self._options |= {f"fieldsplit_{name}_{option}": value for option, value in options.items()}
        with _by_default(self._options):
            self._solver.setFromOptions()
            if self._solver.getPC().getType() == "fieldsplit":
                self._split(names, np.where(self.prescribed, 0.0, 1 / np.asarray(matrix.scaling)))

    def _split(self, names: list[str], constants: Vector) -> None:
        """Order the fields, scalars before the flow they drive. `constants` is GAMG's near null space."""
        petsc, world, rows = _library(), processes.join(), self._rows
        members = {name: rows.own[rows.families[rows.own] == family] for family, name in enumerate(names)}
        order, preconditioner = names if self.transpose else names[::-1], self._solver.getPC()
        for name in order:
            preconditioner.setFieldSplitIS(
                (name, petsc.IS().createGeneral(rows.places[members[name]], world))
            )
        preconditioner.setUp()
        for name, inner in zip(order, preconditioner.getFieldSplitSubKSP(), strict=True):
            block = inner.getOperators()[1]
            vector = block.createVecRight()
            vector.array[:] = constants[members[name]]
            if vector.normalize():
                block.setNearNullSpace(petsc.NullSpace().create(vectors=[vector], comm=world))

    def solve(self, rhs: Vector, tolerance: float) -> Vector | None:
        rows, x = self._rows, np.zeros_like(rhs)
        self._b.array[:] = (self._signs * rhs)[rows.own]
        with _by_default(self._options):
            self._solver.setTolerances(rtol=_library().Options().getReal("ksp_rtol", tolerance))
            self._solver.solve(self._b, self._x)
        if self._solver.getConvergedReason() <= 0:
            return None
        x[rows.own] = self._x.array_r
        return _sum(x)


class _Distributed(Engine):
    """PETSc's solver within iterative refinement, which checks each family whatever users' options are."""

    def __init__(self, pattern: Pattern):
        self._rows, self._multigrid = _Rows(pattern), pattern.facet_pressure or pattern.nodal_pressure
        self._krylov: _Krylov | None = None

    def update(self, matrix: Matrix) -> None:
        self._krylov = None  # made by the first solve, which knows whether it is transposed

    def solve(self, matrix: Matrix, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows:
        cells = np.asarray(matrix.cells)
        tolerance = _NEWTON_TOLERANCE if accuracy is Accuracy.ROUGH else ACCURATE
        with processes.together("solve a linear system", [transpose, accuracy, *abs(rhs).sum(1)]) as world:
            if not np.isfinite(world.allreduce(cells.sum()) + rhs.sum()):
                return np.full_like(rhs, np.nan)
            if world.allreduce(self._krylov is None or self._krylov.transpose != transpose):
                self._krylov = None
                _library().garbage_cleanup(world)
                self._krylov = _Krylov(self._rows, matrix, transpose, self._multigrid)
            solution = np.stack([self._refined(cells, b, tolerance) for b in rhs])
        if np.isnan(solution).any():
            warn_of_stall(accuracy)
        return solution

    def _refined(self, cells: np.ndarray, rhs: Vector, tolerance: float) -> Vector:
        rows, krylov = self._rows, self._krylov
        assert krylov is not None
        cells, held = cells.mT if krylov.transpose else cells, krylov.prescribed
        x = np.where(held, rhs, 0.0)
        defect = rhs - rows.product(cells, x)
        for _ in range(ROUNDS):
            if (correction := krylov.solve(np.where(held, 0.0, defect), tolerance)) is None:
                break
            x += np.where(held, 0.0, correction)
            defect = rhs - rows.product(cells, x)
            # In the transpose, a prescribed unknown enters only its own equation, so this solves for it.
            x, defect = x + np.where(held, defect, 0.0), np.where(held, 0.0, defect)
            if (rows.norms(defect) <= tolerance * rows.norms(rows.terms(cells, x) + abs(rhs))).all():
                return x
        return np.full_like(rhs, np.nan)


class SparseSolver:
    """An approximate solve with a matrix that every process has whole. Each takes a band of its rows."""

    def __init__(self, matrix: scipy.sparse.csr_array, scaling: Vector, symmetric: bool):
        petsc = _library()
        with processes.together("prepare a linear solve", [abs(matrix.data).sum()]) as world:
            petsc.garbage_cleanup(world)
            self._order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
            self._own = np.array_split(self._order, world.size)[world.rank]
            rows, size = matrix[self._own][:, self._order], (len(self._own), len(self._order))
            rows.sort_indices()
            arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
            operator = petsc.Mat().createAIJ((size, size), csr=arrays, comm=world)
            self._x, self._b = operator.createVecs()
            constants = operator.createVecRight()
            constants.array[:] = 1 / np.where(scaling > 0, scaling, np.inf)[self._own]
            constants.normalize()
            operator.setNearNullSpace(petsc.NullSpace().create(vectors=[constants], comm=world))
            self._options = _OF_PRESSURE if symmetric else _KRYLOV | _SCHWARZ | {"ksp_rtol": _INNER_TOLERANCE}
            self._solver, self._symmetric = petsc.KSP().create(world), symmetric
            self._solver.setOperators(operator)
            with _by_default(self._options):
                self._solver.setFromOptions()

    def solve(self, rhs: Vector, transpose: bool) -> Vector:
        with (
            processes.together("solve a linear system", [transpose, abs(rhs).sum()]),
            _by_default(self._options),
        ):
            self._b.array[:], x = rhs[self._own], np.zeros_like(rhs)
            (self._solver.solveTranspose if transpose and not self._symmetric else self._solver.solve)(
                self._b, self._x
            )
            x[self._own] = self._x.array_r
            return _sum(x)


def _sum(part: Vector) -> Vector:
    total = np.empty_like(part)
    processes.join().Allreduce(part, total)
    return total


@contextlib.contextmanager
def _by_default(options: dict[str, Any]) -> Iterator[None]:
    """Set those that the user has not, for the block alone: a script may have other uses for PETSc."""
    database = _library().Options()
    added = [name for name in options if name not in database]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]
