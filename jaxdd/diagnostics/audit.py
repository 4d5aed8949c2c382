"""Signs that a converged state is far from the solution. docs/warnings.md defines each."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp
from jaxdd._jax.records import Record
from jaxdd._runtime.faults import Fault
from jaxdd.diagnostics import budgets, resolution
from jaxdd.diagnostics.budgets import Scalars, Share
from jaxdd.diagnostics.omissions import Omissions
from jaxdd.diagnostics.remedies import Remedies
from jaxdd.fem.basis import State
from jaxdd.fem.tensors import ratio
from jaxdd.problem import positivity
from jaxdd.problem.problem import Earlier, Problem
from jaxdd.problem.scales import OF_VALUE
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import SCALARS, VELOCITY

_UNIFORM = 1e-6  # a spread below this share of the size by which the solver measures it is its error
_FAINT = 1e-5  # of the distance from its data, a spread that no mesh need resolve
_OF_DIFFUSION = 0.1  # what passes through is at least this share of what diffuses within


class Audit(Record):
    """Of a steady state, a time step, or a run so far. Arrays have an entry for each scalar.

    Attributes:
        unbalanced, stirred: What appears from nowhere, and what spurious flow moves, of what passes through.
        misstored: What a capacity that depends on its scalar makes appear, of the same.
        rough: See `resolution.roughness`.
        missed: The error of the sources' quadrature.
        leaked: The volume that appears from nowhere, of the flow.
        overshoot: How far each scalar lies outside its range, as a share of that. Of a run, the worst.
        locking: γh²/ν where it does harm, and otherwise zero. Of a run, the worst.
        smoothing: The artificial diffusion without which no bounded root was found.
    """

    unbalanced: Share
    stirred: Share
    misstored: Share
    rough: Share
    missed: Share
    leaked: Share
    overshoot: Float[Array, " scalar"]
    locking: Float[Array, ""]
    smoothing: Float[Array, ""]
    omissions: Omissions

    @staticmethod
    def of(
        problem: Problem, state: State, inflow: Float[Array, "scalar facet"], earlier: Earlier = ()
    ) -> "Audit":
        leaks, locks = not problem.tables.flow.conserves, Remedies(problem.tables).can_lock
        misstored = budgets.storage_error(problem, state, earlier)
        nodes, (low, high) = problem.basis[SCALARS].of(state), problem.bounds.T
        if isinstance(problem.coefficients.source, positivity.Guarded):
            low = xp.where(positivity.stays_positive(problem, state), xp.maximum(low, 0.0), low)
        problem, none = _frozen(problem, state, locks), Audit.empty(len(nodes))
        least, largest = nodes.min(1), nodes.max(1)
        scales, volume = problem.scales(), problem.basis.geometry.volumes.sum()
        spread, typical = largest - least, scales.typical
        noise = _UNIFORM * scales.sizes(state)[SCALARS][:, 0]
        varies = xp.minimum(spread, high - low) > noise
        misstored *= sum(abs(problem.basis[SCALARS].of(state - old)).max(1) for _, old in earlier) > noise

        # A scalar that has all moved far from its data, as an age does, has no use for its last digits.
        moved = xp.maximum(
            xp.where(low > -np.inf, least - low, 0.0), xp.where(high < np.inf, high - largest, 0.0)
        )
        matters = varies & (spread > _FAINT * moved)
        at, rough = Scalars.of(problem, state), resolution.roughness(problem, state)
        crossed = budgets.crossings(problem, state)
        budget = budgets.scalar_budget(problem, state, at, inflow, crossed)
        # What does not move may be in equilibrium with the rest, and then has nothing but its exchange.
        exchanged = ~problem.tables.names.carried * typical.decay * spread
        within = ratio(rough.whole, spread) + exchanged * volume
        through = varies * xp.maximum(budget.whole, _OF_DIFFUSION * within)
        stirred, leaked, locking = none.stirred.part, none.leaked, none.locking
        if leaks:
            stirred = problem.tables.names.if_carried(ratio(budgets.stirring(problem, state, at), spread))
            leaked = budgets.volume_budget(problem, state, crossed)
        if locks:
            pushed = typical.lift @ (varies * spread) > 0
            moves = abs(problem.basis[VELOCITY].of(state)).max() > budgets.negligible_speed(problem, state)
            locking = (pushed | moves) * resolution.locking(problem, state)
        # In equilibrium, a reaction's terms cancel but for the solver's error.
        missed = resolution.missed_source(problem, state)
        spreading = scales.speed / scales.length  # for a law that reads gradients
        cancelled = ((typical.decay + spreading) * noise + typical.feeding @ noise) * volume
        limiter = problem.coefficients.limiter
        return Audit(
            unbalanced=Share(varies * budget.part, through),
            stirred=Share(varies * stirred, through),
            misstored=Share(misstored, xp.maximum(through, budget.whole) * (misstored != 0)),
            rough=Share(matters * rough.part, matters * rough.whole),
            missed=Share(missed.part, missed.whole + cancelled),
            leaked=leaked,
            overshoot=varies * overshoot(nodes, low, high),
            locking=locking,
            smoothing=none.smoothing if limiter is None else limiter.smoothing[0, 0],
            omissions=Omissions.of(problem, state, crossed),
        )

    @staticmethod
    def empty(scalars: int) -> "Audit":
        each, one = np.zeros(scalars), np.zeros(())
        return Audit(*[Share(each, each)] * 5, Share(one, one), each, one, one, Omissions.empty(scalars))  # type: ignore[arg-type,call-arg]

    @property
    def imbalance(self) -> Float[Array, " scalar"]:
        return self.unbalanced.size + self.misstored.size

    def followed_by(self, step: "Audit", dt: Array) -> "Audit":
        def joined(before: Any, new: Any) -> Any:
            if isinstance(before, Share):
                return Share(before.part + dt * new.part, before.whole + dt * new.whole)
            return xp.maximum(before, new)

        return jax.tree.map(joined, self, step, is_leaf=lambda node: isinstance(node, Share))

    def faults(self, tables: Tables) -> dict[Fault, Array]:
        """The size of each fault that these schemes can have."""
        say, left_out = Remedies(tables), self.omissions
        sizes = {say.outweighed(): left_out.outweighed.size, say.uneven(): left_out.uneven}
        if tables.flow.viscous:
            sizes[say.dragged()] = left_out.dragged.size
        else:
            sizes[say.mounded()] = left_out.mounded
        by_scalar = [
            (say.unnamed, left_out.unnamed.size),
            (say.unbalanced, self.unbalanced.size),
            (say.misstored, self.misstored.size),
            (say.out_of_range, self.overshoot),
            (say.rough, self.rough.size),
            (say.missed, self.missed.size),
        ]
        if not tables.flow.conserves:
            by_scalar.append((say.stirred, self.stirred.size))
            sizes[say.leaked()] = self.leaked.size
        if tables.transport.limits:
            sizes[say.smoothed()] = self.smoothing
        if say.can_lock:
            sizes[say.locked()] = self.locking
        return sizes | {
            fault(row): each[row] for fault, each in by_scalar for row in range(len(tables.names))
        }


def overshoot(nodes: Float[Array, "scalar node"], low: Array, high: Array) -> Float[Array, " scalar"]:
    least, largest = nodes.min(1), nodes.max(1)
    width = xp.where(xp.isfinite(high - low), high - low, largest - least)
    beyond = xp.maximum(largest - high, low - least)
    return ratio(xp.where(beyond <= _UNIFORM * OF_VALUE * xp.maximum(largest, -least), 0.0, beyond), width)


def _frozen(problem: Problem, state: State, locks: bool) -> Problem:
    """With values at `state` in place of the laws that the audit reads."""
    read = {"diffusivity", "source", "capacity", "sorbed", "storage"}
    read |= set() if problem.tables.flow.conserves else {"force"}
    if locks or problem.walls.layout.openings is not None or problem.wells is not None:
        read |= {"gamma", "viscosity", "forchheimer", "inertia"}
    return problem.frozen(read, state)
