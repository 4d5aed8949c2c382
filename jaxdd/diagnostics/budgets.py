"""What the walls, the sources and the storage leave unaccounted for, of each scalar and of volume."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import norm, take, xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.jets import At
from jaxdd.fem.quadrature import cell_rule
from jaxdd.fem.tensors import Scalar, Vector, inner, ratio
from jaxdd.problem.ledger import divergence
from jaxdd.problem.problem import Earlier, Problem
from jaxdd.problem.walls import Patch
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import PRESSURE, SCALARS, VELOCITY
from jaxdd.schemes.terms import Coefficients
from jaxdd.schemes.transport import galerkin

_ROUNDING = 1e-6  # of the speed that the stress would give, if nothing balanced it
_PATH_DEGREE = 9  # of the rule that integrates a capacity over the values of its scalar


class Share(NamedTuple):
    """A part of a whole. Both add up over the steps of a run."""

    part: Any
    whole: Any

    @property
    def size(self) -> Array:
        return ratio(abs(self.part), self.whole)


class Scalars(NamedTuple):
    """The scalars at the quadrature points, their means, and a pressure that stores fluid.

    It stands in for `At` in the model's terms.
    """

    phi: Vector
    mean: Float[Array, "scalar 1 1"]
    p: Vector | None

    @staticmethod
    def of(problem: Problem, state: State) -> "Scalars":
        basis = problem.basis
        phi = basis.evaluate(state, SCALARS)
        p = None if problem.coefficients.storage is None else basis.evaluate(state, PRESSURE)
        return Scalars(phi, basis.mean(phi)[:, None, None], p)


class Crossing(NamedTuple):
    """A wall that fluid may cross, and the volume that leaves at each of its quadrature points.

    If it is `stored`, that goes into a water table, and not out of the aquifer.
    """

    facets: Int[Array, " facet"]
    wall: Boundary
    outflow: Scalar
    stored: bool = False


def crossings(problem: Problem, state: State) -> list[Crossing]:
    """What the walls prescribe counts, and not what a scheme makes of it."""
    found, walls = [], problem.walls
    varies = walls.opened or walls.earlier is not None
    moments = problem.volume_moments(state) if problem.wall_nodes is not None and varies else None

    def outflow(patch: Patch) -> Scalar:
        if moments is None:
            return patch.leaving(state) * patch.wall.weights
        return -patch.wall.at_points(SCALARS, take(moments, patch.facets))

    for patch in walls.flow:
        velocity, wall = patch.condition.wall_velocity, patch.wall
        if not patch.condition.sets_normal:
            found.append(Crossing(patch.facets, wall, outflow(patch)))
        elif velocity is not None:
            found.append(Crossing(patch.facets, wall, inner(velocity, wall.normals) * wall.weights))
        if walls.earlier is not None and patch.condition.wall_storage is not None:
            found.append(Crossing(patch.facets, wall, outflow(patch) - found[-1].outflow, stored=True))
    return found


def _chords(problem: Problem, state: State) -> list[Crossing]:
    """The facets of a curved slip wall pass a little fluid in and out, of which a scheme may keep account."""
    flow = problem.tables.flow
    slipping = [
        p for p in problem.walls.flow if not p.condition.sets_tangential and flow.viscous and flow.conserves
    ]
    return [Crossing(p.facets, p.wall, p.leaving(state) * p.wall.weights) for p in slipping]


def scalar_budget(
    problem: Problem, state: State, at: Any, inflow: Float[Array, "scalar facet"], crossed: list[Crossing]
) -> Share:
    """The sum of all gains and losses, and half that of their sizes. `problem` has no laws left in it.

    What the fluid carries counts from the scalar's mean, so that an offset changes nothing.
    """
    basis, c = problem.basis, problem.coefficients
    nodes, crossed = basis[SCALARS].of(state), crossed + _chords(problem, state)
    carried = [
        ((at.mean - wall.evaluate(SCALARS, nodes)) * outflow).sum(1) for _, wall, outflow, _ in crossed
    ]
    supply = galerkin.supply(at, c)
    if c.expansion is not None or c.storage is not None:
        supply = supply + terms.volume_supply(at, c) * c.names.if_carried(at.phi - at.mean)
    inside = basis.integrate(supply), -basis.integrate(galerkin.storage(at, c))
    gains = xp.concatenate([inflow, *map(c.names.if_carried, carried), *inside], -1)
    return Share(gains.sum(-1), abs(gains).sum(-1) / 2)


def storage_error(problem: Problem, state: State, earlier: Earlier) -> Float[Array, " scalar"]:
    """By how much a time step's storage term misses the change of the stored amount, ∫ capacity dφ."""
    if not earlier or "capacity" not in problem.coefficients.laws:
        return xp.zeros(len(problem.tables.names))
    basis = problem.basis
    before = [(weight * xp.ones((1, 1)), basis.evaluate(other, SCALARS)) for weight, other in earlier]
    integral = Integral(_storage_error, (problem.coefficients, before), basis.degree)
    return assembly.cell_integrals(problem.cells(state), integral).sum(-1)


def _storage_error(at: At, data: tuple[Coefficients, list[tuple[Scalar, Vector]]]) -> Vector:
    c, before = data
    nodes, weights = cell_rule(1, _PATH_DEGREE)

    def capacities(phi: Vector) -> Vector:
        return terms.own_rows(lambda there: c.at(there).capacity, at, phi)

    def gained(start: Vector) -> Vector:
        path = start + nodes[..., None, None] * (at.phi - start)
        return inner(weights, jax.vmap(capacities)(path)) * (at.phi - start)

    return galerkin.storage(at, c.replace(sorbed=None).at(at)) - c.rate * sum(
        weight * gained(phi) for weight, phi in before
    )


def stirring(problem: Problem, state: State, at: Scalars) -> Float[Array, " scalar"]:
    """½∫(φ − mean)² div u, which over the scalar's spread is the false part of the flux from high to low.

    Unlike the budget itself, it does not cancel in a symmetric flow.
    """
    return problem.basis.integrate((at.phi - at.mean) ** 2 * divergence(problem, state)).sum(-1) / 2


def volume_budget(problem: Problem, state: State, crossed: list[Crossing]) -> Share:
    """By how much ∫u differs from ∮x u·n, which it equals if no volume is lost on the way, and ∫|u|."""
    basis, periods = problem.basis, problem.tables.periods
    u, origin = basis.evaluate(state, VELOCITY), basis.geometry.origin[..., :1]
    lost = sum(((wall.points - origin) * outflow).sum((1, 2)) for _, wall, outflow, _ in crossed)
    lost = lost - basis.integrate(u).sum(-1)
    if len(periods):  # along which any flow can pass
        lost = lost - xp.linalg.pinv(periods) @ periods @ lost
    flow = basis.integrate(xp.sqrt(inner(u, u)) + negligible_speed(problem, state)).sum()
    return Share(norm(lost), flow)


def negligible_speed(problem: Problem, state: State) -> Float[Array, ""]:
    """A speed that moves no heat, and that forces in balance could leave over."""
    scales, c = problem.scales(), problem.coefficients
    pull = scales.typical.lift @ xp.ptp(problem.basis[SCALARS].of(state), axis=1) + abs(c.force).max()
    if c.unbalanced is not None:
        pull += abs(c.unbalanced).max()
    rounding = _ROUNDING * (scales.stress(state) / scales.resistance + _ROUNDING * scales.speed)
    return xp.minimum(scales.speed, pull * scales.length / scales.resistance) + rounding
