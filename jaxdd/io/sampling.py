"""Check that a solution holds numbers that can go into a file or a figure."""

import numpy as np

from jaxdd._jax.tracing import is_traced
from jaxdd.results.solution import Solution


def require_numbers(solution: Solution, what: str) -> None:
    """Refuse a solution that is traced, a batch, or the NaN of a failure."""
    if is_traced(solution):
        raise TypeError(
            f"{what} needs the solution's numbers, which are not known under jit, grad or vmap. Return the "
            "solution from the transformed function (with has_aux=True for grad), and call it afterwards."
        )
    if batch := np.shape(solution.status):
        raise ValueError(
            f"{what} takes one solution, not a batch of shape {batch}. "
            "Pick a member with jax.tree.map(lambda leaf: leaf[index], solution)."
        )
    if not solution.converged:
        raise ValueError(
            f"{what} needs a solution that converged, and this one holds only NaN. {solution.message} "
            "After a failed simulation, the trajectory's `last` is the last good state."
        )
    if not np.isfinite(solution.values.state).all():
        raise ValueError(f"{what} needs finite fields, but these hold NaN or infinity. Check their source.")
