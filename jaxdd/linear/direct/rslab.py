"""RSLAB, a supernodal solver whose wheels exist for Apple silicon and Linux on ARM, where MKL's do not."""

import importlib.util
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from jaxdd._runtime.memory import SMALLER, require_memory
from jaxdd.linear.blocks import Rows
from jaxdd.linear.direct.factors import Factorisation
from jaxdd.linear.direct.solver import DirectSolver


def available() -> bool:
    return importlib.util.find_spec("rslab") is not None


class Rslab(Factorisation):
    """It takes compressed columns, so what it factorises is the transpose."""

    def __init__(self, matrix: scipy.sparse.csr_array, dtype: type, symmetric: bool, pivoting: bool = False):
        import rslab

        self._dtype, self._factor = dtype, list[Any]()
        self._stored: Any = slice(None)
        ones = scipy.sparse.csr_array((np.ones(matrix.nnz, dtype), matrix.indices, matrix.indptr))
        if symmetric:
            self._stored = matrix.indices >= np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
            self._analysis = rslab.analyze(ones.T, path="ldlt", ordering="metis")
        elif pivoting:
            self._analysis = rslab.analyze(matrix.T, path="lu", ordering="metis", delayed_pivots=True)
        else:
            as_given = {"matching": False, "scaling": "identity", "pivot_threshold": 0.0}
            self._analysis = rslab.analyze(ones.T, path="lu", ordering="metis", **as_given)
        # Rust ends the process when an allocation fails.
        require_memory(
            self._analysis.memory_plan(np.dtype(dtype).name)["peak_bytes"], "The factorisation", SMALLER
        )

    def factorise(self, values: np.ndarray) -> None:
        self._factor.clear()
        try:
            self._factor.append(self._analysis.factor(values[self._stored].astype(self._dtype)))
        except RuntimeError as error:
            if "singular" not in str(error) and "rank" not in str(error):
                raise

    def substitute(self, rhs: Rows, transpose: bool) -> Rows:
        if not self._factor:
            return np.full_like(rhs, np.nan)
        solve = self._factor[0].solve if transpose else self._factor[0].solve_transpose
        return np.stack([solve(row) for row in np.ascontiguousarray(rhs, self._dtype)])


class RslabSolver(DirectSolver):
    """What `linear="auto"` takes without MKL."""

    library: ClassVar[type[Factorisation]] = Rslab
    slowness: ClassVar[float] = 1.5
