"""The conduction state: whether a pressure can hold it at rest, and its equations at any buoyancy."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdd._jax.arrays import opaque, take, xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Vector, dot, inner
from jaxdd.model import evaluation
from jaxdd.model.evaluation import Formula
from jaxdd.problem.disturbances import lengths
from jaxdd.problem.hydrostatics import Tree
from jaxdd.problem.problem import Problem
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients

_TILT = 2e-3  # the sine of the angle between gravity and the density gradient that is put down to the mesh
_MISMATCH = 2e-2  # likewise, the share of the pressure's range by which open walls or periods may miss it
_ROUNDING = 1e-8  # of a force, whose gradient may be nothing but that


def with_buoyancy(problem: Problem, factor: ArrayLike, conduction: State) -> Problem:
    """With `factor` on α, for the Jacobian at `conduction`.

    That state lacks the stress which holds it at rest. Where a law lets the stabilisation feel what is so
    left of the momentum balance, the forces are cancelled in its stead.
    """
    problem = problem.replace(
        alpha=Formula.of(operator.mul, problem.coefficients.alpha, factor * xp.ones((1, 1)))
    )
    if not problem.has_laws:
        return problem
    return problem.replace(unbalanced=-problem.replace(unbalanced=None).survey(_total_force, conduction))


def _total_force(at: At, data: Coefficients) -> Vector:
    return terms.forces(at, data.at(at))


class Forces(NamedTuple):
    """On a fluid at rest: the weight of each scalar, the given force, and all together.

    `lifts` is the buoyancy for each unit of each scalar.
    """

    weights: Float[Array, "scalar dim point cell"]
    given: Vector
    total: Vector
    lifts: Vector

    @staticmethod
    def of(problem: Problem, conduction: State) -> "Forces":
        integral = Integral(_forces, problem.coefficients, problem.basis.degree)
        # XLA can get a reduction wrong if it sees that its terms are broadcast constants.
        return opaque(assembly.at_points(problem.cells(conduction), integral))

    def density_weights(self, problem: Problem) -> State:
        """What turns a disturbance of the scalars into about the buoyancy that it has. Zero for the flow."""
        return problem.basis.join({SCALARS: self.lifts.max((1, 2))[:, None]}) * ~problem.fixed


def _forces(at: At, data: Coefficients) -> Forces:
    def weights(at: At, c: Coefficients) -> Array:
        return (c.alpha * ((at.phi if c.buoyancy is None else c.buoyancy) - c.level))[:, None] * c.gravity

    c = data.at(at)
    total = terms.forces(at, c)
    lifts = lengths(terms.derivatives(lambda at, c: evaluation.total(*weights(at, c)), at, data, "phi"))
    return Forces(weights(at, c), jnp.broadcast_to(c.force, total.shape), total, lifts)


def is_stirred(problem: Problem) -> Bool[Array, ""]:
    """Whether a wall moves or a well pumps."""
    speeds = [
        problem.coefficients.expansion,
        *(patch.condition.wall_velocity for patch in problem.walls.flow),
    ]
    return xp.asarray([False, *((speed != 0).any() for speed in speeds if speed is not None)]).any()


def has_curl(problem: Problem, forces: Forces, diffuse: Callable[[Array], Array]) -> Bool[Array, ""]:
    """Whether the buoyancy or the force has a curl, which no pressure can balance.

    The curl is taken weakly, which is exact for any gradient. `diffuse` solves with the Jacobian without
    buoyancy, and so averages out the local errors of the conduction state.
    """
    basis, scalars, walls = problem.basis, problem.basis[SCALARS], problem.walls.boundary
    on_wall = take(scalars.element.on_side.T, walls.sides).astype(float)
    inside = walls.basis[SCALARS].total(on_wall) == 0

    table = scalars.element.tabulate("gradient", basis.rule.points) * basis.rule.weights[:, None]
    parts = xp.concatenate([forces.weights, xp.stack([forces.total - forces.given, forces.given])])
    moments = xp.einsum("fiqc,rqb->firbc", parts, table)
    local = xp.einsum("firbc,rjc->fijbc", moments, (basis.geometry.inverse * basis.geometry.sizes)[:, :, 0])
    gradients = inside * scalars.total(local)
    sizes = xp.sqrt((gradients**2).sum((1, 2))) + _ROUNDING * inside * scalars.total(abs(local).sum((1, 2)))
    curls = (gradients - gradients.swapaxes(1, 2))[-2:, *np.triu_indices(basis.geometry.dim, 1)]
    loads = xp.concatenate([xp.stack([sizes[:-2].sum(0), sizes[-1]])[:, None], curls], 1)

    carried = problem.tables.names.carried
    row = max(scalars.solved, key=lambda index: carried[index])
    first = basis.join({SCALARS: np.arange(len(carried))[:, None] == row}, False)
    rhs = xp.stack([basis.join({SCALARS: load}) for load in loads.reshape(-1, scalars.count)])
    rhs = rhs * (first & ~problem.fixed)
    rhs = rhs if problem.means is None else problem.means.projected(rhs)
    squares = ((first * diffuse(rhs)) ** 2).sum(-1).reshape(2, -1)
    return (squares[:, 1:].sum(1) > _TILT**2 * squares[:, 0]).any()


def flows_through(problem: Problem, forces: Forces, tree: Tree) -> Bool[Array, ""]:
    """Whether forces without a curl still drive fluid along a period, or from one open wall to another.

    They are integrated along a tree to the pressure that would balance them.
    """
    tables, basis, scalars = problem.tables, problem.basis, problem.basis[SCALARS]
    opened = [patch for patch in problem.walls.flow if patch.condition.wall_pressure is not None]
    if not opened and not len(tables.periods):
        return xp.asarray(False)
    corners = tables.dim + 1
    paths = scalars.element.points - 1 / corners
    along, weights = np.polynomial.legendre.leggauss(tables.order + 2)
    on_paths = scalars.element.tabulate("value", 1 / corners + (along[:, None, None] + 1) / 2 * paths)[0]
    projection = scalars.element.projection(basis.rule)
    means = np.einsum("s,sbn,nq->bq", weights / 2, on_paths, projection) @ forces.total
    pressure, gaps = tree.join(scalars, inner(means, dot(basis.geometry.jacobian, paths.T[..., None])))
    mismatch = xp.ptp(gaps, axis=0).max()
    if opened:
        excess = xp.concatenate(
            [
                patch.wall.rule.weights
                @ (patch.wall.evaluate(SCALARS, pressure[None])[0] - patch.condition.wall_pressure)
                for patch in opened
            ]
        )
        cells = xp.concatenate([patch.wall.cells for patch in opened])
        level = tables.by_part(excess, cells) / xp.maximum(tables.by_part(xp.ones(len(cells)), cells), 1)
        mismatch = xp.maximum(mismatch, abs(excess - take(level, take(tables.parts, cells))).max())
    heaviest = abs(forces.weights).max() * tables.length() + abs(problem.hydrostatic).max()
    return mismatch > _MISMATCH * xp.ptp(pressure) + _ROUNDING * heaviest
