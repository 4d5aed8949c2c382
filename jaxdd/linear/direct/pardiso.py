"""MKL's PARDISO, called directly so that one analysis serves every matrix of a pattern."""

import contextlib
import ctypes
import functools
import importlib.metadata
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from jaxdd._jax.host import TooLarge
from jaxdd._runtime.memory import SMALLER, require_memory
from jaxdd.linear.blocks import Rows
from jaxdd.linear.direct.factors import Factorisation
from jaxdd.linear.direct.solver import DirectSolver

_ANALYSE, _FACTORISE, _SOLVE, _RELEASE = 11, 22, 33, -1
_UNSYMMETRIC, _SYMMETRIC = 11, -2
_OUT_OF_MEMORY, _ZERO_PIVOT = (-2, -8, -9), -4
# Places in PARDISO's `iparm`, from zero.
_OWN_SETTINGS, _ORDERING, _LEAST_PIVOT, _TRANSPOSE, _PERTURBED_PIVOTS = 0, 1, 9, 11, 13
_SCALING, _MATCHING = 10, 12
_FACTOR_KILOBYTES, _TWO_LEVELS, _SINGLE, _FROM_ZERO, _FORMAT = 16, 23, 27, 34, 36
# From this many rows on, merging those of equal sparsity more than halves the analysis's time and memory.
_LEAST_MERGED = 2000
_PERTURBATION = 10  # with row exchanges, a pivot is at least ten to the minus this
_LEAST_THREADED = 30_000  # entries. With fewer, waking a second thread takes longer than a solve


def _load(package: str, pattern: str) -> Any:
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        distribution = importlib.metadata.distribution(package)
        for record in (distribution.read_text("RECORD") or "").splitlines():
            path = Path(record.partition(",")[0])
            if re.fullmatch(pattern, path.name):
                # `pip install --target` moves the libraries into the target, and does not record that.
                for place in (path, Path(*(part for part in path.parts if part != ".."))):
                    with contextlib.suppress(OSError):
                        return ctypes.CDLL(str(distribution.locate_file(place)))
    return None


def _llvm_openmp() -> Any:
    """LLVM's runtime, if the process has it or, as under conda, may yet load it.

    Intel's would abort the process beside it. MKL runs on either, and takes one whose symbols are global.
    """
    if sys.platform == "linux":
        candidates = {"libomp.so": os.RTLD_NOLOAD, "libomp.so.5": os.RTLD_NOLOAD}
        for name, mode in (candidates | {f"{sys.prefix}/lib/libomp.so": 0}).items():
            with contextlib.suppress(OSError):
                return ctypes.CDLL(name, mode | os.RTLD_GLOBAL)
    return None


@functools.cache
def _libraries() -> tuple[Any, Any]:
    openmp = _llvm_openmp() or _load("intel-openmp", r"libiomp5\.so|libiomp5md\.dll")
    return _load("mkl", r"libmkl_rt\.so[.\d]*|mkl_rt[.\d]*\.dll"), openmp


def available() -> bool:
    return _libraries()[0] is not None


def broken() -> bool:
    """Whether MKL is installed, but its library is missing or does not load."""
    return _libraries()[0] is None and any(True for _ in importlib.metadata.distributions(name="mkl"))


class Pardiso(Factorisation):
    """Through `pardiso_64`, whose integers do not depend on MKL_INTERFACE_LAYER."""

    def __init__(self, matrix: scipy.sparse.csr_array, dtype: type, symmetric: bool, pivoting: bool = False):
        self._mkl, self._openmp = _libraries()
        self._indptr, self._indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        self._kind = _SYMMETRIC if symmetric else _UNSYMMETRIC
        self._stored: Any = slice(None)
        if symmetric:
            self._stored = matrix.indices >= np.arange(matrix.shape[0], dtype=np.int32).repeat(
                np.diff(matrix.indptr)
            )
            self._indptr[1:] = np.add.reduceat(self._stored, matrix.indptr[:-1], dtype=np.int64).cumsum()
            self._indices = self._indices[self._stored]
        self._values: np.ndarray = np.ones(len(self._indices), dtype)
        self._usable = False
        self._handle, self._options = np.zeros(64, np.int64), np.zeros(64, np.int64)
        # METIS, and no pivot above 1e-20 is perturbed. The matrix arrives scaled, and without PARDISO's
        # scaling and matching the analysis does not depend on the values.
        self._options[[_OWN_SETTINGS, _ORDERING, _LEAST_PIVOT, _FROM_ZERO]] = 1, 2, 20, 1
        self._options[_SINGLE] = dtype is np.float32
        if pivoting:
            self._values[:], self._options[[_SCALING, _MATCHING]] = matrix.data[self._stored], 1
            # It exchanges rows only within a supernode, so a pivot may still vanish. Refinement mends that.
            self._options[_LEAST_PIVOT] = _PERTURBATION
        elif matrix.shape[0] >= _LEAST_MERGED:
            self._options[[_TWO_LEVELS, _FORMAT]] = 1, -90
        self._call(_ANALYSE)
        require_memory(1024 * int(self._options[_FACTOR_KILOBYTES]), "The factorisation", SMALLER)

    def factorise(self, values: np.ndarray) -> None:
        self._values[:], self._usable = values[self._stored], False
        self._usable = self._call(_FACTORISE) and bool(
            self._options[_MATCHING] or not self._options[_PERTURBED_PIVOTS]
        )

    def substitute(self, rhs: Rows, transpose: bool) -> Rows:
        solution = np.full(rhs.shape, np.nan, self._values.dtype)
        if self._usable:
            self._options[_TRANSPOSE] = 2 if transpose and self._kind == _UNSYMMETRIC else 0
            self._call(_SOLVE, np.ascontiguousarray(rhs, solution.dtype), solution)
            self._options[_TRANSPOSE] = 0
        return solution

    def _call(self, phase: int, rhs: Any = None, solution: Any = None) -> bool:
        def integer(value: int) -> Any:
            return ctypes.byref(ctypes.c_int64(value))

        def address(array: Any) -> Any:
            return None if array is None else ctypes.c_void_p(array.ctypes.data)

        if self._openmp is not None:
            # Idle OpenMP threads would otherwise spin on the cores that XLA needs next.
            self._openmp.kmp_set_blocktime(0)
        error = ctypes.c_int64()
        threads = self._mkl.MKL_Set_Num_Threads_Local(1) if len(self._indices) < _LEAST_THREADED else None
        self._mkl.pardiso_64(
            *(address(self._handle), integer(1), integer(1), integer(self._kind), integer(phase)),
            *(integer(len(self._indptr) - 1), *map(address, (self._values, self._indptr, self._indices))),
            *(None, integer(1 if rhs is None else len(rhs)), address(self._options), integer(0)),
            *(address(rhs), address(solution), ctypes.byref(error)),
        )
        if threads is not None:
            self._mkl.MKL_Set_Num_Threads_Local(threads)
        if error.value in _OUT_OF_MEMORY:
            raise TooLarge(f"PARDISO ran out of memory. {SMALLER}")
        if error.value not in (0, _ZERO_PIVOT):
            raise RuntimeError(f'PARDISO failed with error {error.value}. Try linear="superlu".')
        return error.value == 0

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not finalizing() and hasattr(self, "_options"):
            self._call(_RELEASE)


class PardisoSolver(DirectSolver):
    """`linear="pardiso"`."""

    library: ClassVar[type[Factorisation]] = Pardiso

    @classmethod
    def require_library(cls) -> None:
        if not available():
            raise ImportError(
                'linear="pardiso" needs Intel\'s MKL: pip install mkl (x86-64 Linux and Windows only). '
                'Elsewhere use linear="auto".'
            )
