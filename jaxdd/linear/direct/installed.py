"""The fastest sparse direct library on this machine."""

import warnings

from jaxdd.linear.direct import pardiso, rslab
from jaxdd.linear.direct.solver import DirectSolver
from jaxdd.linear.direct.superlu import SuperLUSolver


def fastest_direct() -> type[DirectSolver]:
    if pardiso.available():
        return pardiso.PardisoSolver
    if pardiso.broken():
        warnings.warn(
            "MKL is installed but its library does not load, so a slower solver takes PARDISO's place. "
            "Run pip install --force-reinstall mkl.",
            RuntimeWarning,
            stacklevel=1,
        )
    return rslab.RslabSolver if rslab.available() else SuperLUSolver
