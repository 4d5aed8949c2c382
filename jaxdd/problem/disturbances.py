"""For linear stability: bounds on the growth rates of small disturbances, and an energy norm for them.

Each scalar is measured on its own, or by the force that it exerts, so nothing depends on units or offsets.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis, State
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.tensors import (
    Scalar,
    Tensor,
    Vector,
    adjugate,
    determinant,
    magnitude,
    ratio,
    stack,
    trace,
    transpose,
)
from jaxdd.model.evaluation import reads_gradients
from jaxdd.problem import wall_laws
from jaxdd.problem.problem import Problem
from jaxdd.problem.space import Tables
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import EVOLVING, SCALARS, VELOCITY
from jaxdd.schemes.terms import REMAINDER, Coefficients, derivatives

UNRESOLVED = 1.5  # a mode that is rougher than this has fewer than about four nodes to a wavelength
_SLOWEST_WAVE, _LONGEST_WAVE = 30.0, np.pi**2  # squared wavenumbers times L²: typical, and about the least
_CROSSINGS = 3.0  # radians that a wave turns while the fluid crosses the domain
_MARGIN = 4.0  # on the bound for the growth rate
_UNIFORM = 1e-10  # a scalar's spread, relative to its value, that is put down to rounding
_STIRRING = 5.0  # the Péclet number from which a flow is measured against itself
_UNTOUCHED = 1e-5  # a field's share in a mode, below which it is the error of the search
_EQUAL_PEAK = 1 - 1e-6  # the share of a mode's largest value, from which another counts as equal


class Rates(NamedTuple):
    """The time scales of a state. `growth` bounds how fast anything can feed a disturbance."""

    slow: float
    fast: float
    growth: float
    speed: float
    diffusivity: float

    def possible(self, values: np.ndarray) -> Bool[np.ndarray, " n"]:
        """Which eigenvalues a disturbance's energy balance allows, with a wide margin.

        The augmented scheme has further ones, far out and on the scale of the mesh, that may lie in the
        right half plane. They belong to neither the equations nor the time steps of `simulate`.
        """
        growth = _MARGIN * (self.growth + self.fast)
        wavenumber = np.sqrt(abs(growth - values.real) / self.diffusivity)
        return (values.real < growth) & (
            abs(values.imag) < growth - values.real + 2 * self.speed * wavenumber
        )


class _Local(NamedTuple):
    """The linearised equations at points. The scalars' terms are divided by their capacities.

    Attributes:
        mass: The factor on ∂u/∂t.
        drag, diffusivities: About their least values over the directions.
        stretching: The size of the convective term for each unit of a disturbance's velocity.
        lifts: The force for each unit of each scalar, and `slopes` the reverse.
        thinning: The change of the viscosity for each unit of each scalar.
        drifts: The speed at which each scalar spreads because its diffusivity depends on it, or its source
            on its gradient.
    """

    mass: Scalar
    drag: Scalar
    viscosity: Scalar
    convection: Scalar
    stretching: Scalar
    speed: Scalar
    capacities: Vector
    diffusivities: Vector
    lifts: Vector
    slopes: Vector
    thinning: Vector
    drifts: Vector
    reactions: Float[Array, "cause effect #point #cell"]


def lengths(rows: Tensor) -> Vector:
    """Of each row. The sum is unrolled, since XLA can get reductions of broadcast constants wrong."""
    return magnitude(transpose(rows))


def _least(coefficient: Array) -> Scalar:
    """A number itself; of a matrix, a bound that is at least a third of the least eigenvalue."""
    if coefficient.ndim == 2:
        return coefficient
    return ratio(jnp.maximum(determinant(coefficient), 0), trace(adjugate(coefficient)))


def _local(at: At, data: Coefficients) -> _Local:
    c = data.at(at)
    capacities, k, each = c.capacity, c.diffusivity, np.arange(len(data.names))
    if data.sorbed is not None:
        capacities = capacities + data.sorbed.slopes(at, at.phi)
    pushes = derivatives(lambda at, c: terms.drag(at, c) - terms.forces(at, c), at, data, "phi")
    fluxes = derivatives(lambda at, c: c.diffusivity.flux(at.grad_phi), at, data, "phi")
    stirred = magnitude(derivatives(lambda _, c: c.source, at, data, "u"))
    swept = _swept(at, data) if reads_gradients(data.source) else 0.0
    diffusivities = stack([_least(own) for own in k.own])
    return _Local(
        mass=c.inertia[0] / c.porosity,
        drag=_least(c.gamma),
        viscosity=c.viscosity,
        convection=c.inertia[1],
        stretching=c.inertia[1] * magnitude(lengths(at.grad_u)),
        speed=magnitude(at.u),
        capacities=capacities,
        diffusivities=diffusivities / capacities,
        lifts=lengths(pushes),
        slopes=(data.names.if_carried(lengths(at.grad_phi)) + stirred) / capacities,
        thinning=abs(derivatives(lambda _, c: c.viscosity, at, data, "phi")),
        drifts=(lengths(fluxes[each, each]) + swept) / capacities,
        reactions=derivatives(lambda _, c: c.source, at, data, "phi") / capacities,
    )


def _swept(at: At, data: Coefficients) -> Vector:
    """The size of each source's slope by its own scalar's gradient."""
    count, dim = at.grad_phi.shape[:2]

    def source(at_flat: At, _: Any) -> Vector:
        return data.at(at.replace({"grad_phi": at_flat.grad_phi.reshape(at.grad_phi.shape)})).source

    flat = at.replace({"grad_phi": at.grad_phi.reshape(count * dim, *at.grad_phi.shape[2:])})
    slopes, each = derivatives(source, flat, data, "grad_phi"), np.arange(count)
    return lengths(slopes.reshape(count, dim, *slopes.shape[1:])[each, :, each])


def _wall_growth(problem: Problem, state: State, at: _Local) -> Any:
    """About the fastest growth by laws on the walls: in a thin layer, or throughout."""
    walls, rate = problem.walls, 0.0
    for law, slopes in wall_laws.surveys(walls, problem.tables, problem.coefficients, state, _wall_slopes):
        speed = xp.maximum(slopes[law.row].max(), 0.0) / at.capacities[law.row].min()
        thickness = problem.basis.geometry.volumes.sum() / walls.boundary.areas.sum()
        rate = rate + speed / thickness + speed**2 / at.diffusivities[law.row].min()
    return rate


def _wall_slopes(at: At, data: tuple[Any]) -> Vector:
    def gains(phi: Vector) -> Vector:
        return terms.own_rows(lambda there: wall_laws.gain(there, *data), at, phi)

    return jax.jvp(gains, (at.phi,), (jnp.ones(at.phi.shape),))[1]


def _overturning(square: Array, mass: Array, drag: Array) -> Array:
    """The root of m σ² + γ σ = N²: the buoyancy frequency, or the rate to which drag slows it."""
    return ratio(2 * square, drag + xp.sqrt(drag**2 + 4 * mass * square))


def _reaction_rate(slopes: Float[Array, "cause effect #point #cell"]) -> Any:
    """About the fastest growth by reactions: of a scalar by itself, and round each loop of several."""
    own = np.eye(len(slopes))
    power = others = abs(slopes).max((2, 3)) * (1 - own)
    rate = xp.maximum(slopes * own[..., None, None], 0).max((0, 1))
    for length in range(2, len(own) + 1):
        power = power @ others
        rate = rate + (xp.trace(power) / length) ** (1 / length)
    return rate


def measures(problem: Problem, state: State) -> tuple[Rates, State]:
    """The state's rates, and weights that make a 2-norm resemble a disturbance's energy.

    Unknowns that follow from the others at each instant have no weight.
    """
    basis, c = problem.basis, problem.coefficients
    at, length = assembly.at_points(problem.cells(state), Integral(_local, c, basis.degree)), c.length[0, 0]
    solved = np.isin(np.arange(len(c.names)), basis[SCALARS].solved)[:, None, None]
    moved = c.names.if_carried(solved)
    lifts, friction = solved * at.lifts, at.viscosity / length**2
    drag = at.drag + _LONGEST_WAVE * friction

    of_momentum = ratio(at.viscosity, at.mass * (at.viscosity > 0), np.inf)
    diffusivity = xp.minimum(
        of_momentum.min(), xp.where(moved if moved.any() else solved, at.diffusivities, np.inf).min()
    )
    carried = xp.maximum(ratio(at.convection, at.mass), (moved / at.capacities).max(0))
    speed = (at.speed * carried + at.drifts.max(0)).max()
    reacting = _reaction_rate(at.reactions * solved * solved[:, None]) + _wall_growth(problem, state, at)
    slow = _SLOWEST_WAVE * diffusivity / length**2
    frequency = basis.mean(_overturning((lifts * at.slopes).sum(0), at.mass, drag) + reacting)
    fast = slow + frequency + _CROSSINGS * speed / length
    growth = (
        ratio(xp.maximum(at.stretching - at.drag, 0), at.mass).max()
        + _overturning(lifts.max((1, 2)) @ at.slopes.max((1, 2)), at.mass.min(), drag.min())
        + reacting.max()
        + ratio((at.thinning * at.slopes).sum(0) * at.speed, at.viscosity).max()
        + ratio(at.drifts**2, at.diffusivities).max()
    )

    # A scalar counts as the velocity that would disturb it so, or else as that which it would cause.
    phi, pushed = basis[SCALARS].of(state), ratio(lifts, drag + at.mass * fast).max((1, 2))
    spread, largest = xp.ptp(phi, axis=1), abs(phi).max(1)
    if_uniform = xp.where(pushed > 0, pushed, fast * length * ratio(1.0, largest, 1.0))
    as_velocity = xp.where(spread > _UNIFORM * largest, ratio(fast * length, spread), if_uniform)
    factors = {VELOCITY: (at.mass > 0).any(0), SCALARS: 1.0}
    nodes = {name: _root_volumes(basis, name, factor) for name, factor in factors.items()}
    if REMAINDER in basis:  # its unit is a speed of 1/r
        speeds = 2 * np.pi * basis.geometry.sizes / basis.geometry.volumes
        nodes[REMAINDER] = _root_volumes(basis, REMAINDER, factors[VELOCITY] * speeds**2)
    weights = basis.join(nodes | {SCALARS: as_velocity[:, None] * nodes[SCALARS]})
    return Rates(slow, fast, growth, speed, diffusivity), weights * ~problem.fixed


def _root_volumes(basis: Basis, name: str, factor: Any = 1.0) -> Float[Array, " node"]:
    return xp.sqrt(
        basis[name].total(xp.broadcast_to(factor * basis.geometry.volumes, basis[name].nodes.shape))
    )


def spreads(problem: Problem, state: State) -> Float[Array, " scalar"]:
    return xp.ptp(problem.basis[SCALARS].of(state), axis=1)


def distances(problem: Problem, state: State, least: Float[Array, " scalar"]) -> State:
    """Weights whose 2-norm adds the relative changes of the velocity and the scalars, as root mean squares.

    `least` is added to each scalar's spread. A uniform one has no measure but its value, or else its unit.
    """
    basis, scales = problem.basis, problem.scales()
    spread, largest = spreads(problem, state) + least, abs(basis[SCALARS].of(state)).max(1)
    scalars = xp.where(spread > _UNIFORM * largest, spread, largest)
    sizes = {VELOCITY: (scales.peclet(state) + _STIRRING) * scales.speed, SCALARS: scalars[:, None]}
    roots = {name: _root_volumes(basis, name) for name in sizes}
    return basis.join(
        {name: ratio(1.0, sizes[name], 1.0) * root / xp.sqrt((root**2).sum()) for name, root in roots.items()}
    )


def without_remnants(problem: Problem, state: State) -> State:
    """With exact zeros for a scalar whose data allow nothing else. No size would tell its rounding error."""
    vanishes = (problem.bounds == 0).all(1) & ~problem.basis[SCALARS].of(problem.fixed).all(1)
    return xp.where(problem.basis.join({SCALARS: vanishes[:, None]}, False), 0.0, state)


def sketch(problem: Problem, state: State) -> State:
    """The velocity and the scalars alone. From such a guess, `solve` goes where the fluid would."""
    return problem.basis.join({name: problem.basis[name].of(state) for name in EVOLVING})


def translations(problem: Problem, state: State) -> list[State]:
    """How the state changes when it is shifted along each period of the mesh."""
    basis = problem.basis

    def slope(name: str, period: Array) -> Array:
        gradient = basis.evaluate(state, name, "gradient", basis[name].element.points)
        return basis.interpolate(name, xp.einsum("miqc,i->mqc", gradient, period))

    return [basis.join({n: slope(n, period) for n in EVOLVING}) for period in problem.tables.periods]


def normalized(problem: Problem, mode: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With 1 as the largest nodal value of the scalars, or of the velocity if the mode leaves them alone."""
    energies, of_scalars = abs(mode * weights), ~np.asarray(problem.of_flow)
    touched = of_scalars & (energies > _UNTOUCHED * energies.max())
    sizes = abs(mode) * (touched if touched.any() else weights > 0)
    # A symmetric mode has equal peaks of either sign, among which rounding must not choose.
    return mode / mode[np.flatnonzero(sizes >= _EQUAL_PEAK * sizes.max())[-1]]


def roughness(problem: Problem, mode: State, weights: State) -> Float[Array, ""]:
    """The wavenumber of a mode times the spacing of the nodes. Each field counts with its largest weight."""
    basis, change, size = problem.basis, xp.zeros(()), xp.zeros(())
    for name in EVOLVING:
        values, gradients = (basis.evaluate(mode, name, kind) for kind in ("value", "gradient"))
        along_edges = xp.einsum("miqc,irc->mrqc", gradients, basis.geometry.jacobian[:, :, 0])
        shares = basis[name].of(weights).max(1) ** 2
        change += shares @ basis.integrate((along_edges**2).mean(1)).sum(-1)
        size += shares @ basis.integrate(values**2).sum(-1)
    return xp.sqrt(change / size) / (problem.tables.order + 1)


def linear_pressure(tables: Tables, convection: Array, steady: State, mode: State) -> Float[Array, " node"]:
    """The disturbance of the part of a scheme's pressure that is quadratic in u, on the scalars' nodes."""
    basis = tables.basis()
    base, change = (basis.join({VELOCITY: basis[VELOCITY].of(state)}) for state in (steady, mode))
    scale = ratio(abs(base).max(), abs(change).max())  # for a difference that loses no digits

    def pressure(state: State) -> Scalar:
        at = Cells.of(basis, state, tables.operators).at(basis[SCALARS].element.points)
        return tables.flow.output("pressure", at, convection)

    difference = pressure(base + scale * change) - pressure(base - scale * change)
    return basis[SCALARS].average(ratio(difference, 2 * scale))
