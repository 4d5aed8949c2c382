"""Why a solve failed, and what to do about it. The numbers are stored in files: never change them."""

import enum
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxdd._jax.arrays import first_of, xp


def _not_finite(number: int, name: str, may_be_law: bool = True) -> tuple[int, str]:
    of_law = " If it is a law, define it for any value that the solver may try, as with jnp.maximum(c, 0)."
    return number, f"{name} is NaN or infinite somewhere. It must be finite.{of_law * may_be_law}"


@enum.unique
class Status(enum.IntEnum):
    """The outcome of a solve. `advice` gives the cause and the remedy."""

    advice: str

    def __new__(cls, number: int, advice: str = "") -> Self:
        member = int.__new__(cls, number)
        member._value_, member.advice = number, advice
        return member

    @property
    def blames_input(self) -> bool:
        return self >= Status.NEGATIVE_GAMMA and not Status.LINEAR_STALLED <= self < Status.GAMMA_NOT_FINITE

    @classmethod
    def not_finite(cls, name: str) -> "Status":
        return cls.__members__.get(f"{name.upper()}_NOT_FINITE", cls.COEFFICIENT_NOT_FINITE)

    CONVERGED = 0, "The solve converged."
    STALLED = (
        1,
        "Newton's method did not converge, even with damping, continuation and pseudo-time steps. There may "
        "be no solution nearby, as beyond a fold or in a flow that is unsteady. Pass a nearby solution as "
        "guess=, trace the branch with follow, raise max_steps, or use simulate.",
    )
    OUT_OF_STEPS = (
        2,
        "The solver did not converge within max_steps. Raise max_steps, or pass a nearby solution as guess=.",
    )
    NO_CONTRACTION = (
        3,
        "The fixed-point iteration did not converge: it contracts only for small data. "
        "Use FixedPoint(anderson=10), or Newton().",
    )
    NOT_REACHED = 4, "An earlier time step failed, so this one was not taken."
    ONSET_STALLED = (
        5,
        "The search for the critical mode did not converge: too many modes set in almost together. "
        "Use a narrower domain, or stability at a few factors.",
    )
    ILL_CONDITIONED = (
        6,
        "The solver did not converge, probably because γL²/ν exceeds 1e10 (Da < 1e-10), where rounding "
        'swamps the stress. Use Space(mesh, flow="darcy") or flow="conservative", or raise viscosity alone '
        "to γL²/1e8.",
    )
    NOT_STABLE = (
        7,
        "No stable steady state was found: every one that the search reached has a disturbance that grows. "
        "The flow is probably unsteady, so use simulate. Another guess=, or follow, may still find one.",
    )
    STEP_TOO_SHORT = (
        8,
        "No step is short enough to meet the tolerance. The solution may blow up here. If not, loosen the "
        "tolerance, shorten dt, or count time from a nearer origin.",
    )
    TOO_MANY_STEPS = 9, "The run has used up max_steps. Raise it, or loosen the tolerance."

    NEGATIVE_GAMMA = 10, "gamma is negative somewhere. It must be ≥ 0, or symmetric positive semidefinite."
    BAD_VISCOSITY = 11, "viscosity is zero or negative somewhere. It must be positive."
    BAD_DIFFUSIVITY = (
        12,
        "diffusivity is zero or negative somewhere. k₁, k₂ and a matrix's determinant must be positive, "
        "an Anisotropic matrix symmetric and positive definite, and dispersivities ≥ 0. Only a Scalar with "
        "carried=False may have none.",
    )
    NET_FLUX = (
        13,
        "The wall velocity and the wells have a net flux, which an incompressible fluid cannot carry. "
        "Make the inflow equal the outflow on each connected part of the mesh, or make a wall Open().",
    )
    NEGATIVE_ROBIN = 14, "A Robin coefficient is negative somewhere. It must be ≥ 0."
    NO_LEVEL = (
        15,
        "Nothing fixes the level of a scalar, because all its Robin coefficients are zero, no well "
        "injects it, and fluid crosses no wall but those with its total Flux. Make a coefficient positive, "
        "prescribe a value on a wall, or give the model a mean=.",
    )
    BAD_KAPPA = (
        16,
        "stabilization is zero or negative somewhere. Give three positive values, or leave it out.",
    )
    NEGATIVE_FORCHHEIMER = 17, "forchheimer is negative somewhere. It must be ≥ 0."
    BAD_CAPACITY = (
        18,
        "porosity or heat_capacity is zero or negative somewhere, or the capacity of a Scalar. All must be "
        "positive.",
    )
    BAD_STEP = 19, "dt must be positive and finite, and no jump may be NaN."
    BAD_LAW = (
        20,
        "viscosity(phi) is zero, negative or NaN at values that the scalars take. "
        "Give a law that is positive over their whole range.",
    )
    NO_DRAG = (
        21,
        "gamma is zero somewhere, or a singular matrix, and nothing else resists the flow there. "
        'Make it positive, or use flow="conservative" with a viscosity.',
    )
    NEGATIVE_INERTIA = 22, "inertia is negative somewhere. It must be ≥ 0."
    UNSOLVED_SCALAR = (
        23,
        "A scalar has a source but no wall condition, so nothing fixes its level. Give it a value, a Robin "
        "condition or an Inlet on some wall, or a mean=. If its source is a Law that fixes the level, "
        "Flux(0) will do.",
    )
    TANGLED = 24, "The moved points turn a cell inside out, or flatten it. Move them less, or more smoothly."
    FREE_MOTION = (
        25,
        "Nothing resists a rigid motion of the fluid: gamma is zero, and the slip, open or periodic walls "
        "let it slide or turn. Let one wall hold it, or give gamma a small value, such as 1e-6 ν/L².",
    )
    TORN_SEAM = (
        26,
        "The moved points tear a periodic mesh: its joined walls are no longer translates of one another. "
        "Move the corresponding points of both alike, or all points of one wall by the same vector.",
    )
    BENT_OPENING = (
        27,
        "The moved points make or remove a corner in an Open wall, by which its outlets are told apart. "
        "Say which it is with Open(outlet=True) or Open(outlet=False), or make a new Space of these points.",
    )
    UNSOLVED_START = (
        28,
        "The initial state has a temperature or a concentration, but the model has no diffusivity for them. "
        "Give it alpha and diffusivity, or start from a dict of the other fields.",
    )
    OFF_AXIS = (
        29,
        "The moved points of an axisymmetric mesh cross the axis, move a wall on to it or off it, or tilt "
        "the period. Keep x = 0 on the axis, and x > 0 elsewhere.",
    )

    NOT_STEADY = (
        30,
        "The solution is not a steady state of this model. Pass the model that it was solved with, "
        "or first call solve(space, model, guess=solution).",
    )
    NOT_AT_REST = (
        31,
        "The conduction state is not a state of rest, so convection has no onset: a wall moves, or the "
        "buoyancy or the force is not a gradient, as when the density varies across gravity. Use solve and "
        "stability. If gravity or the walls are curved and the fluid should be at rest, refine the mesh.",
    )
    NO_ONSET = (
        32,
        "The conduction state never loses stability to a steady mode, whatever the positive factor on alpha. "
        "Check its sign: warm fluid rises when alpha is negative. For oscillatory modes, use stability.",
    )
    UNRESOLVED_ONSET = (
        33,
        "The conduction state never loses stability to a steady mode that this mesh resolves. Check the sign "
        "of alpha, and use stability for oscillatory modes. If narrow cells are expected, refine the mesh.",
    )
    NEGATIVE_STORAGE = 34, "storage is negative somewhere. It must be ≥ 0."
    NO_STORAGE = (
        35,
        "storage is zero throughout a part of the mesh that has no open wall, so nothing fixes the pressure "
        "there. Make it positive, make a wall Open(), or leave storage out.",
    )
    SERIES_TOO_SHORT = (
        36,
        "A Series does not cover the run: it has no value at the start, or ends before the run does. "
        "Extend it, or shorten the run. Its times must be in the unit of dt.",
    )
    SERIES_OUT_OF_ORDER = 37, "The times of a Series must be finite and must increase. Sort them."
    NET_INFLOW = (
        38,
        "A scalar with a mean has a net inflow through its walls and from its sources, so it has no steady "
        "state. Balance them, or use simulate. If a law fixes its level, leave out the mean.",
    )
    TWO_LEVELS = (
        39,
        "A scalar has a mean, although a Robin condition, an Inlet, a total Flux or a well fixes its level. "
        "Leave out the mean.",
    )
    OUTSIDE_MESH = 40, "A field was evaluated at a point outside the mesh. Move the point inside."
    SOURCE_OUTSIDE = 41, "A PointSource lies outside the mesh. Move it inside."
    WELL_OUTSIDE = 42, "A Well lies outside the moved mesh. Move it inside, or give it a region."
    BAD_RADIUS = (
        44,
        "The radius of a Well must be positive, and far smaller than the mesh is wide. Give it in the unit "
        "of the mesh, as 0.1 for a bore of 200 mm.",
    )
    NEGATIVE_CONDUCTANCE = 45, "The conductance of an Open wall is negative somewhere. It must be ≥ 0."
    BAD_YIELD = 46, "specific_yield must lie between 0 and 1. It is a fraction, such as 0.2 for 20%."
    NOT_ON_TOP = 47, "A WaterTable lies on a wall that does not face upwards, along the last axis. Move it."
    STRANDED = (
        48,
        "The aquifer has lost contact with all its rivers, drains and seepage faces, or their conductance is "
        "zero, so nothing fixes the head. More is pumped than they and the recharge can give. Pump less, "
        "add an Open wall, or use simulate with storage.",
    )
    BAD_ISOTHERM = 49, "sorbed falls so steeply somewhere that more solute stores less. Check its sign."
    NOT_COMPUTED = 50, "The folder does not hold this member. Resume the sweep."
    LINEAR_STALLED = (
        60,
        "The iterative linear solver stalled: buoyancy couples flow and scalars too strongly, a bifurcation "
        "is near, inertia dominates, gamma is strongly anisotropic, or a viscous flow has thin cells. Use "
        'linear="pardiso" or "superlu" if the factors fit in memory, or simulate with a small dt.',
    )
    UNRESOLVED = (
        61,
        "The solver did not converge, and the mesh does not resolve the boundary layers or fronts of the "
        "last state that it reached. Refine or grade the mesh, or raise the order. If that does not help, "
        "pass a nearby solution as guess=, or use simulate: the flow may be unsteady.",
    )
    OPEN_INFLOW = (
        62,
        "The solver did not converge, and fluid enters fast through an Open wall, where nothing limits its "
        "kinetic energy. Prescribe the inflow, use Open(outlet=True) if it is backflow, or use "
        'flow="conservative" on a finer mesh.',
    )
    BELOW_ROUNDING = (
        63,
        "The solver did not converge, because rounding error exceeds its tolerance. Use a larger one, such "
        "as Newton(tolerance=1e-6).",
    )
    SINGULAR = (
        64,
        "The solver did not converge, because the equations leave something undetermined: their Jacobian is "
        "singular. Check that a wall or a law fixes each scalar's level, and that it diffuses where nothing "
        "flows.",
    )
    NO_SLOPE = (
        65,
        "The solver did not converge, because the derivative of a law is NaN or infinite, although its value "
        "is finite. That happens to a direction at rest, for one. Round the law off at such a point.",
    )
    RUNAWAY = (
        66,
        "The solver did not converge, because a scalar runs away: its sources, reactions and inflows "
        "outweigh all that removes it. Weaken them, or add a wall or a sink that takes it up. simulate "
        "shows how it grows.",
    )
    BOUNDS_STALLED = (
        67,
        "The solver did not converge within the bounds of the scalars, although it did without them. Refine "
        'the mesh at the front, approach the state with simulate, or use transport="galerkin".',
    )

    SPLIT_DIVERGED = (
        68,
        "The split step gave values that are not finite. Its steps are too long for the splitting, or a law "
        "or its slope is NaN at values that the scalars take. Give simulate a tolerance, or use "
        'scheme="bdf2".',
    )

    GAMMA_NOT_FINITE = _not_finite(100, "gamma")
    VISCOSITY_NOT_FINITE = _not_finite(101, "viscosity")
    ALPHA_NOT_FINITE = _not_finite(102, "alpha")
    DIFFUSIVITY_NOT_FINITE = _not_finite(103, "diffusivity")
    TEMPERATURE_NOT_FINITE = _not_finite(104, "temperature", may_be_law=False)
    CONCENTRATION_NOT_FINITE = _not_finite(105, "concentration", may_be_law=False)
    VELOCITY_NOT_FINITE = _not_finite(106, "velocity", may_be_law=False)
    GRAVITY_NOT_FINITE = _not_finite(107, "gravity")
    FORCE_NOT_FINITE = _not_finite(108, "force")
    SOURCE_NOT_FINITE = _not_finite(109, "source")
    STABILIZATION_NOT_FINITE = _not_finite(110, "stabilization")
    FORCHHEIMER_NOT_FINITE = _not_finite(111, "forchheimer")
    POROSITY_NOT_FINITE = _not_finite(112, "porosity")
    CAPACITY_NOT_FINITE = _not_finite(113, "heat_capacity, or the capacity of a Scalar,")
    BUOYANCY_NOT_FINITE = _not_finite(114, "buoyancy")
    GUESS_NOT_FINITE = _not_finite(115, "guess", may_be_law=False)
    INITIAL_NOT_FINITE = _not_finite(116, "initial", may_be_law=False)
    INERTIA_NOT_FINITE = _not_finite(117, "inertia")
    WELLS_NOT_FINITE = _not_finite(118, "wells", may_be_law=False)
    WALLS_NOT_FINITE = _not_finite(119, "A wall's value for a Scalar", may_be_law=False)
    COEFFICIENT_NOT_FINITE = _not_finite(120, "A coefficient")
    STORAGE_NOT_FINITE = _not_finite(121, "storage")
    MEAN_NOT_FINITE = _not_finite(122, "mean", may_be_law=False)
    SORBED_NOT_FINITE = _not_finite(
        124, "sorbed, at zero or at a value that its scalar takes,", may_be_law=False
    )
    WALL_LAW_NOT_FINITE = _not_finite(123, "The Law of a Flux or a Robin condition", may_be_law=False)


Faults = list[tuple[Status, Any]]  # each status with a mask of where it holds


def first_fault(faults: Iterable[tuple[Status, ArrayLike]]) -> Int[Array, ""]:
    """The first status that holds anywhere, or `CONVERGED`."""
    return first_of([(holds, code) for code, holds in faults], Status.CONVERGED)


def either(first: ArrayLike, second: ArrayLike) -> Int[Array, ""]:
    """The first status if it is a failure, and otherwise the second."""
    return xp.where(first != Status.CONVERGED, first, second).astype(np.int32)
