"""Automatic scaling of unknowns whose starting value does not tell what a large change is.

A start of 293 K says nothing about how far a wall's temperature may vary, and a start of zero nothing about
its unit. The search and the report measure steps and errors against these changes instead.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd.inverse.forward import Forward
from jaxdd.inverse.objective import Failure, Objective, Point, Term
from jaxdd.inverse.unknowns import Parameters, Vector
from jaxdd.problem.levels import given_levels

# The data are sampled at this many times.
_SAMPLES = 16
# A smaller range, relative to the values, is rounding.
_FLAT = 1e-10
# In units of the noise: the least change of the readings that counts as large.
_NOTICEABLE = 10.0
# The readings must be roughly linear over this share of a change. If not, it is divided and tried again.
_TRIAL, _SHRINKING, _ATTEMPTS = 0.05, 30.0, 3


def measure(objective: Objective, first: Point) -> None:
    """Set `change`, `absolute` and `is_level` of the parameters, from the experiments at the start."""
    parameters = objective.parameters
    groups = list(_groups(parameters))
    if not groups:
        return
    of_levels = _changes_of_levels(objective.terms, first.values, np.array(groups, float))
    for group, change in zip(groups, of_levels, strict=True):
        if np.isnan(change) and not parameters.is_blank[group].all():
            continue
        parameters.absolute[group], parameters.is_level[group] = True, not np.isnan(change)
        if not change > 0:
            to_bound = parameters.distances(parameters.declared)[group].min()
            change = to_bound if np.isfinite(to_bound) else _change_by_misfit(objective, first, group)
        parameters.change[group] = change or parameters.change[group]


def _groups(parameters: Parameters) -> Iterator[np.ndarray]:
    """Masks of the entries that share a size: each on its own, or all those of a field."""
    indices = np.arange(len(parameters))
    for name, part in parameters.parts.items():
        if parameters.unknowns[name].has_own_scale:
            continue
        if name in parameters.many:
            yield np.isin(indices, indices[part])
        else:
            yield from (indices == index for index in indices[part])


def _changes_of_levels(terms: Sequence[Term], values: Vector, directions: np.ndarray) -> np.ndarray:
    """The changes that move a scalar's given or initial values by its whole range. NaN for other unknowns."""
    changes, shaping = np.full(len(directions), np.nan), np.zeros(len(directions), bool)
    levels, slopes = defaultdict[str, list[np.ndarray]](list), defaultdict[str, list[np.ndarray]](list)
    for term in terms:
        table = term.table
        times = np.quantile(np.nan_to_num(table.times), np.linspace(0, 1, _SAMPLES))
        data, initial, points = _prescribed(term.forward, values, directions, times)
        shaping |= np.asarray(points)[1:].any(1)
        for name, given in data.items():
            rows = table.quantities == name
            both = np.hstack([given, np.asarray(initial)[:, : len(rows)][:, rows]])
            levels[name] += [both[0], table.values[rows]]
            slopes[name].append(both[1:])
    for name, parts in levels.items():
        known = np.concatenate(parts)
        if len(known := known[np.isfinite(known)]):
            spread = np.ptp(known) * (np.ptp(known) > _FLAT * abs(known).max())
            steepest = abs(np.nan_to_num(np.hstack(slopes[name]))).max(1, initial=0.0)
            changes = np.fmin(changes, spread / np.where(steepest > 0, steepest, np.nan))
    # A shape changes initial values too, but only by the error of their interpolation.
    return np.where(shaping, np.nan, changes)


@jax.jit
def _prescribed(
    forward: Forward, values: Array, directions: Float[Array, "direction entry"], times: Array
) -> tuple[dict[str, Array], Array, Array]:
    """The scalars' given values, the initial readings and the mesh's points.

    Each array has the values in row 0, and then their derivatives along the `directions`.
    """

    def levels(vector: Array) -> tuple[dict[str, Array], Array, Array]:
        space = forward.space(vector)
        given = jax.vmap(lambda time: given_levels(forward.setup(vector, time), space.unmoved.mesh))(times)
        initial = jnp.full(len(forward.probes.channels), np.nan)
        if forward.initial is not None:
            initial = forward.probes(forward.initial(vector).solution, fluxes=False)[forward.probes.channels]
        return jax.tree.map(jnp.ravel, (given, initial, space.tables.points))

    level, linear = jax.linearize(levels, values)
    return jax.tree.map(lambda *rows: jnp.vstack(rows), level, jax.vmap(linear)(directions))


def _change_by_misfit(objective: Objective, first: Point, group: np.ndarray) -> float:
    """The change that moves the readings by as much as they miss at the start. Zero if none is found.

    A solve confirms it, since a derivative that is nothing but rounding would give a huge one.
    """
    if first.jacobian is None:
        return 0.0
    columns = first.jacobian[:, group]
    direction = np.zeros(len(group))
    direction[group] = np.sign(columns[:, np.linalg.norm(columns, axis=0).argmax()] @ columns)
    if not (slopes := first.jacobian @ direction).any():
        return 0.0
    change = max(float(np.linalg.norm(first.residuals)), _NOTICEABLE) / np.linalg.norm(slopes)
    for _ in range(_ATTEMPTS):
        step = _TRIAL * change
        with contextlib.suppress(Failure):
            trial = objective.at(objective.parameters.free(first.values + step * direction), first)
            secant = (trial.residuals - first.residuals) / step
            if np.linalg.norm(secant - slopes) < np.linalg.norm(slopes) / 2:
                return float(change)
        change /= _SHRINKING
    return 0.0
