"""Newton's method for the NGSolve peers: condensed, started on a coarser mesh, and with factors reused."""

import importlib.metadata

import ngsolve as ng
import numpy as np

SOLVER = "pardiso" if any(importlib.metadata.distributions(name="mkl")) else "umfpack"
KEPT = 0.2  # a factorisation is kept while each step is at most this share of the one before
LARGE = 1000  # cells, from which a cold start begins on a coarser mesh


def start_from(state, coarse):
    """Give the unknowns that no wall holds the values of a solution on a coarser mesh."""
    values, free = state.vec.FV().NumPy(), np.array(list(state.space.FreeDofs()))
    given = values.copy()
    for field, source in zip(state.components, coarse.components, strict=True):
        field.Set(source)
    values[~free] = given[~free]


class Chord:
    """`assemble()` brings the condensed form `jacobian` up to date, and `residual()` returns a vector."""

    def __init__(self, jacobian, free, state, assemble, residual):
        self.jacobian, self.free, self.state = jacobian, free, state
        self.assemble, self.residual, self.factor = assemble, residual, None

    def refresh(self):
        self.assemble()
        if self.factor is None:
            self.factor = self.jacobian.mat.Inverse(self.free, inverse=SOLVER)
        else:
            self.factor.Update()  # keeps the symbolic analysis

    def solve(self, tolerance, max_factors, measured=slice(None)):
        """The number of steps, or None where the iteration fails. `measured` picks the norm's unknowns."""
        a, w = self.jacobian, self.state
        rhs, step = w.CreateVector(), w.CreateVector()
        stale, last, factors = self.factor is None, np.inf, 0
        for count in range(1, 10 * max_factors):
            if stale:
                if (factors := factors + 1) > max_factors:
                    break
                self.refresh()
            rhs.data = self.residual()
            rhs.data += a.harmonic_extension_trans * rhs
            step.data = self.factor * rhs
            step.data += a.harmonic_extension * step
            step.data += a.inner_solve * rhs
            size = ng.Norm(step[measured]) / (ng.Norm(w[measured]) + 1e-300)
            if not np.isfinite(size):
                break
            if not stale and size > min(last, 1):  # the old factor leads astray
                stale = True
                continue
            w.data -= step
            rate = size if stale else min(size / last, 1) if count > 1 else 1
            if count > 1 and size * rate < tolerance:
                return count
            stale, last = size > KEPT * last, size
        self.factor = None
        return None
