"""Check that a solution holds numbers that can go into a file or a figure."""

import numpy as np

from jaxdd._jax.tracing import is_traced
from jaxdd.results.field import Field
from jaxdd.results.solution import Solution


def require_numbers(solution: Solution | Field, what: str) -> None:
    """Refuse a solution, or a field of one, that is traced, a batch, or the NaN of a failure."""
    ok = solution.ok if isinstance(solution, Field) else solution.status
    if is_traced(solution):
        raise TypeError(
            f"{what} needs the solution's numbers, which are not known under jit, grad or vmap. Return the "
            "solution from the transformed function (with has_aux=True for grad), and call it afterwards."
        )
    if batch := np.shape(ok):
        raise ValueError(
            f"{what} takes one solution, not a batch of shape {batch}. "
            "Pick a member with jax.tree.map(lambda leaf: leaf[index], solution)."
        )
    if isinstance(solution, Field) and not ok:
        raise ValueError(f"{what} needs a field of a solution that converged, and this one holds only NaN.")
    if isinstance(solution, Solution) and not solution.converged:
        raise ValueError(
            f"{what} needs a solution that converged, and this one holds only NaN. {solution.message} "
            "After a failed simulation, the trajectory's `last` is the last good state."
        )
    if not np.isfinite(solution.values.state).all():
        raise ValueError(f"{what} needs finite fields, but these hold NaN or infinity. Check their source.")


def require_same_cells(solution: Solution | Field, field: Field, what: str) -> None:
    """Refuse a field that cannot be shown beside those of the solution."""
    require_numbers(field, what)
    own, other = solution.space.mesh, field.space.mesh
    if not (np.array_equal(own.cells, other.cells) and np.array_equal(own.points, other.points)):
        raise ValueError(
            f"The field {field.name!r} is on another mesh than this solution. Use its own field.{what}."
        )
