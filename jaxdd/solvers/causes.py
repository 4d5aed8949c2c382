"""Diagnosing a failed solve, from how its last Newton iteration ended and from the last state accepted."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdd._jax.arrays import cond, first_of, take, xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.diagnostics.remedies import OVERSHOOT
from jaxdd.fem.basis import State
from jaxdd.fem.jets import At, Jets
from jaxdd.model.evaluation import is_law
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS, VELOCITY
from jaxdd.schemes.terms import Coefficients, scalar_drag
from jaxdd.solvers.newton import Root, Trouble

_ONE_SIDED = 0.5  # a scalar's net gain, over the sum of all local gains and losses
_UNRESOLVED = 10.0  # the Péclet or Reynolds number of a node spacing
_FAST_INFLOW = 30.0  # the Reynolds number of the domain, on an open wall


def cause(problem: Problem, root: Root) -> Array:
    """The status of a search, made as specific as the evidence allows."""
    trouble, state = root.work.trouble, root.state

    def examined() -> Array:
        evidence: Faults = [
            (Status.BELOW_ROUNDING, trouble == Trouble.ROUNDING),
            (Status.NO_SLOPE, (trouble == Trouble.SINGULAR) & _has_no_slope(problem, state)),
            (Status.RUNAWAY, _runs_away(problem, state)),
            (Status.SINGULAR, trouble == Trouble.SINGULAR),
            *_unresolved(problem, state),
        ]
        return first_of([(holds, code) for code, holds in evidence], Status.STALLED)

    searched = (root.status == Status.STALLED) | (root.status == Status.OUT_OF_STEPS)
    return cond(searched & (trouble != Trouble.NONE), examined, lambda: root.status)


def _has_no_slope(problem: Problem, state: State) -> Bool[Array, ""]:
    return problem.has_laws and ~xp.isfinite(problem.survey(_slopes, state)).all()  # type: ignore[return-value]


def _slopes(at: At, c: Coefficients) -> Array:
    def total(jets: Jets) -> Array:
        there = c.at(at.replace(jets))
        values = jax.tree.leaves([getattr(there, name) for name in c.laws])
        return sum((value.reshape(-1, *value.shape[-2:]).sum(0) for value in values), jnp.zeros(()))

    jets = {key: getattr(at, key) for key in at.keys}
    return jax.jvp(total, (jets,), (jax.tree.map(jnp.ones_like, jets),))[1]


def _runs_away(problem: Problem, state: State) -> Bool[Array, " scalar"]:
    """Whether a scalar gains nearly everywhere, or loses, on a side where its data set no bound."""
    fed = any(not patch.condition.anchors for patches in problem.walls.scalars for patch in patches)
    if not fed and problem.source is None and problem.point_sources is None:
        return xp.zeros(len(problem.tables.names), bool)
    gains = xp.where(problem.basis[SCALARS].of(problem.fixed), 0.0, -problem.scalar_reaction(state))
    unbounded = xp.where(gains.sum(1) > 0, problem.bounds[:, 1] == np.inf, problem.bounds[:, 0] == -np.inf)
    return unbounded & (abs(gains.sum(1)) > _ONE_SIDED * abs(gains).sum(1))


def _unresolved(problem: Problem, state: State) -> Faults:
    basis, c, typical = problem.basis, problem.coefficients, problem.scales().typical
    speeds = abs(basis[VELOCITY].local(state)).max((0, 1))
    carried = speeds * basis.geometry.heights.max(0) / basis[SCALARS].element.degree
    moved = np.array([row for row in basis[SCALARS].solved if c.names.carried[row]], int)
    phi, (low, high) = basis[SCALARS].of(state), problem.bounds.T
    beyond = xp.maximum(phi.max(1) - high, low - phi.min(1)) > OVERSHOOT * (high - low)
    coarse = (beyond & (high > low)).any() | (
        carried > _UNRESOLVED * problem.diffusivities(state)[moved]
    ).any()
    if not problem.tables.flow.viscous:
        return [(Status.UNRESOLVED, coarse)]
    drag = typical.drag if is_law(c.gamma) else scalar_drag(c.gamma).mean(0)
    friction = (typical.viscosity + drag * c.length[0] ** 2) * xp.ones(basis.cells)
    inflows = [
        -patch.leaving(state) * typical.inertia[1] * c.length
        > _FAST_INFLOW * take(friction, patch.wall.cells)
        for patch in problem.walls.opened
        if not patch.condition.outlet
    ]
    coarse |= (carried * typical.inertia[1] > _UNRESOLVED * friction).any()
    return [*((Status.OPEN_INFLOW, fast) for fast in inflows), (Status.UNRESOLVED, coarse)]
