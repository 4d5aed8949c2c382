"""Detecting rigid-body motions that neither walls nor drag resist, and that leave the flow undetermined."""

from typing import Any

from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.basis import Basis
from jaxdd.fem.tensors import ratio, times
from jaxdd.model.evaluation import is_law
from jaxdd.problem.space import Tables
from jaxdd.problem.walls import Walls
from jaxdd.schemes.terms import Coefficients

_FREE = 1e-8  # the mean square of the resisted part of a motion of unit size, below which it is free


def rigid_faults(tables: Tables, basis: Basis, walls: Walls, c: Coefficients, *, steady: bool) -> Faults:
    """A motion is free if the Gram matrix of what resists each of them is singular on some part."""
    conditions = [patch.condition for patch in walls.flow]
    all_hold = all(given.sets_normal and given.sets_tangential for given in conditions)
    if not tables.flow.viscous or is_law(c.gamma) or (all_hold and not len(tables.periods)):
        return []
    tables, basis, walls, c = constant((tables, basis, walls, c))
    boundary, centre, length = walls.boundary, basis.geometry.origin[..., :1], c.length[0, 0]
    motions_at, volume = tables.measure.rigid_motions, length ** (tables.dim + tables.measure.degree)

    def gram(resisted: Array, weights: Array, cells: Any = None) -> Float[Array, "mode mode part"]:
        return tables.by_part(xp.einsum("aiqc,biqc->abc", resisted * weights, resisted), cells)

    held = motions_at((boundary.points - centre) / length)
    for patch in walls.flow:
        normals = take(walls.smooth_normals, patch.facets)
        free = xp.stack([patch.condition.free(motion, normals) for motion in take(held, patch.facets)])
        if (drag := patch.condition.drag(xp.ones(free.shape[1:]))) is not None:
            free = free * (drag == 0)
        held = held - walls.spread(patch, free)
    total = gram(held, boundary.weights * length / volume, boundary.cells)

    # Any drag or inertia will do, however weak.
    size = abs(c.gamma).reshape(-1, *c.gamma.shape[-2:]).max(0)
    motions = motions_at((basis.geometry.points(basis.rule.points.T[..., None]) - centre) / length)
    dragged = xp.stack([times(ratio(c.gamma, size), motion) for motion in motions])
    if not steady:
        dragged = motions if is_law(c.inertia) else xp.where(c.inertia[0] > 0, motions, dragged)
    total = total + gram(dragged, basis.geometry.weights(basis.rule) / volume)

    periods = tables.periods.T[..., None] / length
    mismatch = motions_at(periods) - motions_at(0 * periods)
    total = total + xp.einsum("aiqc,biqc->abc", mismatch, mismatch)
    weakest = xp.linalg.eigvalsh(xp.nan_to_num(xp.moveaxis(total, -1, 0)))[:, 0]
    return [(Status.FREE_MOTION, weakest < _FREE)]
