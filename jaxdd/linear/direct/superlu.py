"""SciPy's SuperLU, which is there on every platform."""

import functools
import queue
import threading
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg

from jaxdd._jax.host import TooLarge
from jaxdd._jax.stopping import after_programs
from jaxdd._runtime.memory import SMALLER
from jaxdd.linear.blocks import Rows
from jaxdd.linear.direct.factors import Factorisation
from jaxdd.linear.direct.solver import DirectSolver

_ON_THE_DIAGONAL = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


class _Owner:
    """One thread for all factors: SciPy tracks their memory by thread, and leaks one that another frees.

    An executor would not do, since a finaliser can run while it holds its locks. A SimpleQueue is reentrant.
    """

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._lock, self._closed = threading.Lock(), False
        self._thread = threading.Thread(target=self._work, name="jaxdd-superlu", daemon=True)
        self._thread.start()
        after_programs.append(self._close)

    def run(self, job: Callable[[], None]) -> None:
        outcome: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

        def report() -> None:
            try:
                job()
            except BaseException as error:
                outcome.put(error)
            else:
                outcome.put(None)

        with self._lock:
            report() if self._closed else self.jobs.put(report)
        if (error := outcome.get()) is not None:
            raise error

    def _work(self) -> None:
        while job := self.jobs.get():
            job()
            del job  # it refers to its factor

    def _close(self) -> None:
        """If the interpreter ended the thread, SciPy would raise an error that changes the exit status."""
        with self._lock:
            self._closed = True
            self.jobs.put(None)
        self._thread.join()


_owner = functools.cache(_Owner)


class SuperLU(Factorisation):
    """It has no analysis to keep, and no use for symmetry."""

    def __init__(self, matrix: scipy.sparse.csr_array, dtype: type, symmetric: bool, pivoting: bool = False):
        self._pattern, self._dtype = (matrix.indices, matrix.indptr), dtype
        self._options = {} if pivoting else _ON_THE_DIAGONAL
        self._holder: list[Any] = []
        self._owner = _owner()

    def factorise(self, values: np.ndarray) -> None:
        self._owner.run(functools.partial(self._replace, values))

    def _replace(self, values: np.ndarray) -> None:
        self._holder.clear()
        matrix = scipy.sparse.csr_array((values.astype(self._dtype), *self._pattern)).tocsc()
        try:
            self._holder.append(scipy.sparse.linalg.splu(matrix, **self._options))
        except (RuntimeError, SystemError) as error:
            # A count of bytes that overflows comes back as an invalid argument.
            if "alloc" in str(error).lower() or isinstance(error, SystemError):
                raise TooLarge(f"SuperLU ran out of memory. {SMALLER}") from error
            if "singular" not in str(error):
                raise

    def substitute(self, rhs: Rows, transpose: bool) -> Rows:
        if not self._holder:
            return np.full_like(rhs, np.nan)
        return self._holder[0].solve(rhs.T.astype(self._dtype), "T" if transpose else "N").T

    def __del__(self) -> None:
        if hasattr(self, "_owner"):
            self._owner.jobs.put(self._holder.clear)


class SuperLUSolver(DirectSolver):
    """`linear="superlu"`."""

    library: ClassVar[type[Factorisation]] = SuperLU
    slowness: ClassVar[float] = 4.0
