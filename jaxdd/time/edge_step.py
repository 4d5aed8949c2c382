"""The split step of the nodal scheme, as one compiled function of the arrays on a `Network`.

The scalars are extrapolated to the new time, and the pressure is solved for. Then each scalar takes a step of
BDF2 with central fluxes. With bounds it also takes one of backward Euler with just enough upwinding, which is
bounded for any step, and the limiter adds to that as much of the difference as the bounds allow.

For the limiter, BDF2 is written as a share of the new inflows plus the rest of the last step's mean inflows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import constant, opaque, xp
from jaxdd._jax.compiling import keeping_barriers
from jaxdd._jax.records import Record, static
from jaxdd._runtime.status import Status, first_fault
from jaxdd.fem.tensors import Vector
from jaxdd.linear.edges.matrix import EdgeMatrix
from jaxdd.linear.edges.solver import EdgeSolver
from jaxdd.problem.network import Network, OnEdges, OnVertices, Scalars
from jaxdd.results.values import EdgeFluxes
from jaxdd.schemes.transport.flux_correction import MARGIN, Inflows, limited
from jaxdd.time.extrapolation import Ranges
from jaxdd.time.steppers import Difference

_ROUNDING = 1e-7  # a range is at least this share of its scalar


class Plan(Record):
    """What all steps with one model share.

    Attributes:
        order: The scalars that are solved for, each after those on which it feeds.
        reads: For each of them, those that its reaction may read.
        limited: Those that are kept within bounds.
    """

    network: Network
    ranges: Ranges
    order: tuple[int, ...] = static()
    reads: tuple[frozenset[int], ...] = static()
    limited: tuple[int, ...] = static()


class Outcome(NamedTuple):
    """What a step finds besides its state. The dicts are by scalar.

    Attributes:
        volume, moved: The mean inflows over the step, if anything is limited.
        roots: The solutions of high and of low order of each limited scalar.
        exchanges: See `fluxes.apportioned`.
        lag: See `Trial`.
    """

    volume: OnEdges | None
    moved: dict[int, Inflows]
    roots: dict[int, tuple[OnVertices, OnVertices]]
    exchanges: dict[int, OnVertices]
    lag: Float[Array, " scalar"]

    @staticmethod
    def of(fluxes: EdgeFluxes | None, count: int, vertices: int, rows: Any, limited: Any) -> "Outcome":
        zeros: Any = np.zeros(vertices)
        moved = {row: Inflows(fluxes.edges[row], fluxes.vertices[row]) for row in limited if fluxes}
        roots, exchanges = dict.fromkeys(limited, (zeros, zeros)), dict.fromkeys(rows, zeros)
        volume, lag = fluxes.volume if fluxes and limited else None, xp.zeros(count)
        return Outcome(volume, moved, roots, exchanges, lag)


class Swept(NamedTuple):
    state: Float[Array, " unknown"]
    outcome: Outcome
    status: Int[Array, ""]
    factorizations: Int[Array, ""]


def fields(network: Network, state: Array) -> tuple[OnVertices, Scalars]:
    """A state here is a typical speed, the pressure and the scalars."""
    rows = state[1:].reshape(-1, len(network.delivered))
    return rows[0], rows[1:]


def ahead(plan: Plan, difference: Difference) -> Scalars:
    network = plan.network
    now, before = (fields(network, state)[1] for state in difference[:2])
    line = plan.ranges.extrapolated(now, before, difference.ratio)
    return jnp.where(network.scalars.free, line, network.scalars.values)


def flow_matrix(plan: Plan, difference: Difference) -> EdgeMatrix:
    network = plan.network
    at = network.at(ahead(plan, difference))
    stored = difference.rate * network.lumped("storage", at) + jnp.zeros(len(network.delivered))
    return EdgeMatrix(stored, (network.drag(at).conductances,), network.pressure.free)


@keeping_barriers
def velocity(plan: Plan, difference: Difference, state: Array) -> Vector:
    """In each cell, after the step to `state`."""
    network, phi = plan.network, ahead(plan, difference)
    at = network.at(phi)
    return network.velocity(network.drag(at), network.weights(phi, at), fields(network, state)[0])


@keeping_barriers
def sweep(solver: EdgeSolver, plan: Plan, difference: Difference, last: Outcome, known: Any) -> Swept:
    """One step. If its state and its outcome are `known`, it solves nothing, and has derivatives."""
    network, graph, phi = plan.network, solver.graph, ahead(plan, difference)
    at, (earlier, _) = network.at(phi), fields(network, difference.mean)
    drag, weights, matrix = network.drag(at), network.weights(phi, at), flow_matrix(plan, difference)
    falling, supplied = network.falling(drag, weights), network.delivered + matrix.excess * earlier
    guess = fields(network, difference.state + difference.ratio * (difference.state - difference.before))[0]
    pressure, count = solver.root(
        0,
        matrix,
        supplied + graph.gains(falling),
        jnp.where(network.pressure.free, guess, network.pressure.values),
        known and fields(network, known[0])[0],
    )
    inflows = opaque(drag.conductances * graph.rises(pressure) + falling)
    leaving = graph.gains(inflows)
    at = network.at(phi, network.velocity(drag, weights, pressure))
    opened = jnp.where(network.pressure.free, 0.0, matrix.excess * pressure - supplied - leaving)
    share = 1 / (difference.rate * difference.dt)
    volume = None if last.volume is None else share * inflows + (1 - share) * last.volume
    transport = _Transport(
        solver, plan, difference, at, phi, inflows, leaving, jnp.where(opened > 0, opened, 0.0), volume
    )

    outcome, new = Outcome(volume, {}, {}, {}, jnp.zeros(len(phi))), dict[int, OnVertices]()
    for row in plan.order:
        roots = known and known[1].roots.get(row, (fields(network, known[0])[1][row], None))
        count += transport.advance(row, last.moved.get(row), roots, new, outcome)
    scalars = [new.get(row, values) for row, values in enumerate(phi)]
    speed = constant(abs(inflows) @ network.lengths / network.geometry.volumes.sum())
    faults = [
        *network.faults(at),
        (Status.SPLIT_DIVERGED, ~jnp.isfinite(speed + sum(map(jnp.sum, new.values())))),
    ]
    outcome = outcome._replace(lag=constant(transport.lag(new)))
    return Swept(jnp.concatenate([speed[None], pressure, *scalars]), outcome, first_fault(faults), count)


@dataclasses.dataclass
class _Transport:
    """The scalars' part of a step, in a flow of these `inflows`.

    Attributes:
        leaving: The volume that each vertex gets from its edges, and so passes to walls, wells and storage.
        entering: That which comes in through open walls.
        volume: The mean inflows over the step.
    """

    solver: EdgeSolver
    plan: Plan
    difference: Difference
    at: Any
    ahead: Scalars
    inflows: OnEdges
    leaving: OnVertices
    entering: OnVertices
    volume: OnEdges | None

    def __post_init__(self) -> None:
        network, at = self.plan.network, self.at
        self.diffusion, self.capacities = network.diffusion(at), network.lumped("capacity", at)
        self.sources = network.lumped("source", at)
        read = frozenset().union(*self.plan.reads)
        self.slopes = {column: network.reaction_slopes(at, column) for column in sorted(read)}

    def advance(
        self, row: int, last: Inflows | None, known: Any, new: dict[int, OnVertices], outcome: Outcome
    ) -> Array:
        """Enter a scalar in `new` and in the `outcome`, and tell how many factorisations that took."""
        network, graph, difference = self.plan.network, self.solver.graph, self.difference
        carried, free = network.coefficients.names.carried[row], network.scalars.free[row]
        zeros = jnp.zeros(graph.edges), jnp.zeros(len(free))
        q, leaving = (self.inflows, self.leaving) if carried else zeros
        d, crossing = self.diffusion.own[row], self._crossing(row, new)
        supply, loss = self._exchange(row, new)
        storing = difference.rate * self.capacities[row]
        load = storing * fields(network, difference.mean)[1][row] + supply + crossing
        matrix = EdgeMatrix(storing + loss, (d + q / 2, d - q / 2), free)
        high, count = self.solver.root(1 + 2 * row, matrix, load, self.ahead[row], known and known[0])
        reactions = jnp.where(free, 0.0, matrix.times(graph, high) - load)
        if last is None:
            new[row], outcome.exchanges[row] = high, reactions
            return count

        assert self.volume is not None
        share, masses = 1 / (difference.rate * difference.dt), self.capacities[row] / difference.dt
        mean_q, mean_leaving = (self.volume, graph.gains(self.volume)) if carried else zeros
        upwinded = jnp.where(abs(mean_q) / 2 > d, abs(mean_q) / 2, d)
        matrix = EdgeMatrix(masses + loss, (upwinded + mean_q / 2, upwinded - mean_q / 2), free)
        load = masses * fields(network, difference.state)[1][row] + supply
        low, more = self.solver.root(2 + 2 * row, matrix, load, high, known and known[1])

        wanted = Inflows(
            share * (q * graph.means(high) + d * graph.rises(high)) + (1 - share) * last.edges,
            share * (supply - (loss + leaving) * high) + (1 - share) * last.vertices,
        )
        excess = Inflows(
            wanted.edges - mean_q * graph.means(low) - upwinded * graph.rises(low),
            wanted.vertices - supply + (loss + mean_leaving) * low,
        )
        bounds, span = self.plan.ranges.bounds[row], self.plan.ranges.span[row]
        own = constant(jnp.where(jnp.isfinite(bounds).all(), _ROUNDING * abs(low).max(), jnp.ptp(low)))
        span = jnp.where(span > own, span, own)
        kept, unused = limited(
            graph, high, excess, masses, free, bounds + MARGIN * span * np.array([-1, 1]), span
        )
        new[row], outcome.roots[row] = jnp.where(free, kept, high), (high, low)
        outcome.moved[row] = Inflows(wanted.edges - unused.edges, wanted.vertices - unused.vertices)
        outcome.exchanges[row] = jnp.where(
            free,
            (loss + leaving) * (kept - high) - unused.vertices / share,
            reactions + masses * (high - kept) / share,
        )
        return count + more

    def _crossing(self, row: int, new: dict[int, OnVertices]) -> Any:
        """What the other scalar's gradient brings to each vertex."""
        if self.diffusion.cross is None or row > 1:
            return 0.0
        graph = self.solver.graph
        return graph.gains(self.diffusion.cross[row] * graph.rises(new.get(1 - row, self.ahead[1 - row])))

    def _exchange(self, row: int, new: dict[int, OnVertices]) -> tuple[OnVertices, OnVertices]:
        """Each vertex gets supply − loss φ from outside. A reaction is linearised, with implicit decay."""
        network = self.plan.network
        supply, loss = network.supply[row] + self.sources[row], network.loss[row]
        if network.inlets is not None and network.brought is not None:
            supply, loss = (
                supply + self.entering * network.brought[row],
                loss + self.entering * network.inlets[row],
            )
        if not (reads := self.plan.reads[self.plan.order.index(row)]):
            return supply, loss
        fed = sum(self.slopes[other][row] * (new[other] - self.ahead[other]) for other in reads & new.keys())
        decay = self._decay(row, self.sources[row] + fed)
        return supply + fed + decay * self.ahead[row], loss + decay

    def _decay(self, row: int, source: OnVertices) -> OnVertices:
        decay = jnp.where(self.slopes[row][row] < 0, -self.slopes[row][row], 0.0)
        if row not in self.plan.limited:
            return decay
        # Patankar's trick: at least so much that the linearised source vanishes within the bounds.
        bounds, span = self.plan.ranges.bounds[row], self.plan.ranges.span[row]
        end = jnp.where(source > 0, bounds[1], bounds[0])
        room = abs(jnp.where(jnp.isfinite(end), end, 0.0) - self.ahead[row]) + MARGIN * span
        least = jnp.where(jnp.isfinite(end) & (room > 0), abs(source) / jnp.where(room > 0, room, 1.0), 0.0)
        return jnp.where(least > decay, least, decay)

    def lag(self, new: dict[int, OnVertices]) -> Float[Array, " scalar"]:
        """By the growth of a reaction, which is explicit."""
        lags = [jnp.zeros(())] * len(self.ahead)
        for row in (row for row, reads in zip(self.plan.order, self.plan.reads, strict=True) if reads):
            missed = jnp.maximum(self.slopes[row][row], 0.0) * (new[row] - self.ahead[row])
            lags[row] = jnp.sqrt(((missed * self.difference.dt / self.capacities[row]) ** 2).mean())
        return jnp.stack(lags)
