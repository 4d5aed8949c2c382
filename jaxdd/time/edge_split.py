"""The split step of the nodal scheme within a run. Its states are short: they have no velocity."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax import tape
from jaxdd._jax.arrays import constant, xp
from jaxdd._jax.compiling import keeping_barriers
from jaxdd._jax.modes import numpy_shortcut, python_cond, sequential_vmap
from jaxdd._jax.records import Record, static
from jaxdd._runtime import kernels
from jaxdd._runtime.status import Status, either
from jaxdd.diagnostics.audit import Audit
from jaxdd.fem.accounts import Ledger
from jaxdd.fem.basis import State
from jaxdd.fem.graph import Graph
from jaxdd.linear.edges.solver import EdgeSolver
from jaxdd.model.evaluation import reads_flow, reads_gradients
from jaxdd.problem.discretization import Medium, Sampled
from jaxdd.problem.levels import Past
from jaxdd.problem.network import Network
from jaxdd.problem.network_ends import Slots, with_bores
from jaxdd.problem.problem import Problem
from jaxdd.problem.scales import Scales
from jaxdd.problem.screens import Screens
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space, Tables
from jaxdd.results.values import EdgeFluxes, History
from jaxdd.schemes.scheme import PRESSURE, SCALARS
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.options import Newton
from jaxdd.time import edge_step
from jaxdd.time.deferral import Deferred, Deferring, Detail, values_in
from jaxdd.time.edge_step import Outcome, Plan
from jaxdd.time.extrapolation import Ranges
from jaxdd.time.gauge import Fields, Gauge
from jaxdd.time.steppers import Difference, Instant

_OF_FLOW = "gamma", "alpha", "gravity", "force", "storage"


class EdgeSystem(Record):
    """`rows` are the scalars that are solved for, and `limited` those of them that have a limiter."""

    solver: EdgeSolver
    slots: Slots | None
    rows: tuple[int, ...] = static()
    limited: tuple[int, ...] = static()

    @property
    def on_host(self) -> bool:
        return self.solver.on_host

    def is_hot(self, *_: Any, calls: int = 1) -> bool:
        """The step is compiled as it is."""
        return False

    def one_by_one(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return sequential_vmap(function) if self.on_host else function


class _Shared(Record):
    """Only a model that changes has use for the `medium`, and for the `diffusivities` of a fluid at rest."""

    medium: Medium | None
    diffusivities: Float[Array, " scalar"] | None
    problem: Problem
    invalid: Array
    plan: Plan
    scales: Scales


class _OnEdges(Deferred):
    """`problem` has no time derivatives, and `scales` are for the short states. See `_Shared`."""

    plan: Plan
    scales: Scales
    resting: Any
    last: Outcome

    @property
    def gauge(self) -> Gauge:
        flow = None if self.problem.coefficients.storage is None else PRESSURE
        return Gauge(dataclasses.replace(self.scales, rate=self.difference.rate), flow)

    def diffusivities(self, state: State) -> Float[Array, " scalar"]:
        return self.resting

    def lag(self, root: Root) -> Fields:
        return xp.append(root.extra.lag, 0.0)

    def ledger(self, values: Any, extra: Outcome) -> Ledger:
        return extra.ledger

    def solve(self, system: EdgeSystem, solver: Newton, active: Array, guess: State, work: Work) -> Root:
        def skipped() -> Any:
            return guess, self.last, self.invalid, np.int32(0)

        valid = self.invalid == Status.CONVERGED
        state, outcome, status, count = python_cond(valid, lambda: self._sweep(system, None), skipped)
        solves = np.int32(1 + len(system.rows) + len(system.limited))
        work = work._replace(
            steps=work.steps + active * solves, factorizations=work.factorizations + active * count
        )
        return Root(state, work, either(self.invalid, status), extra=outcome)

    def factorise(self, system: EdgeSystem) -> None:
        return None

    @numpy_shortcut(lambda self, system, *known: self._on_tape(system, known))
    def differentiable(self, system: EdgeSystem, state: State, extra: Outcome) -> tuple[State, Outcome]:
        return self._sweep(system, (state, extra))[:2]

    def _on_tape(self, system: EdgeSystem, known: Any) -> tuple[State, Outcome]:
        inputs = system.solver, self.plan, self.difference, self._carried
        if not tape.on_tape(inputs):
            return known
        return kernels.known(_differentiable, known, *inputs, (known[0], _roots_of(known[1])))

    @property
    def _carried(self) -> Outcome:
        return self.last._replace(roots={}, exchanges={}, lag=None, ledger=None)  # type: ignore[arg-type]

    def _sweep(self, system: EdgeSystem, known: Any) -> edge_step.Swept:
        return kernels.called(
            edge_step.sweep, system.solver, self.plan, self.difference, self._carried, known
        )

    def completed(self, system: EdgeSystem, now: Instant, detail: Detail) -> tuple[Instant, Audit | None]:
        problem, tables, outcome = self.problem, self.problem.tables, now.history.fluxes
        velocity = kernels.called(edge_step.velocity, self.plan, self.difference, now.values.state).ravel()

        def whole(state: State) -> State:
            return xp.concatenate([velocity, state[1:]])

        def rows(given: dict[int, Array], length: int) -> Array:
            return xp.stack([given.get(row, xp.zeros(length)) for row in range(len(tables.names))])

        difference, count, earlier = self.difference, tables.scalars.count, []
        # The walls' fluxes need no time derivative, unless fluid is stored.
        inside = problem.coefficients.storage is not None or tables.interfaces is not None
        if detail is Detail.ALL or (detail is Detail.FLUXES and inside):
            problem = problem.stepped(difference.dt, difference.rate, [(1.0, whole(difference.mean))])
        if problem.bores is not None:
            ahead = kernels.called(edge_step.ahead, self.plan, difference)
            problem = dataclasses.replace(problem, weighing=problem.basis.join({SCALARS: ahead}))
        if detail is Detail.ALL:
            earlier = [(weight, whole(state)) for weight, state in difference.earlier]
        exchanges = rows(outcome.exchanges, count)
        values, audit = values_in(detail, problem, whole(now.values.state), earlier, exchanges)
        if detail is not Detail.FIELDS:  # within the walls, only the step's own terms balance
            walls = tables.accounts.wall_count
            ledger = xp.concatenate([values.ledger[:, :walls], outcome.ledger[:, walls:]], 1)
            values = dataclasses.replace(values, ledger=ledger)
        if detail is not Detail.ALL:
            return now._replace(values=values), audit
        kept = None
        if outcome.volume is not None:
            edges, vertices = ({row: part[side] for row, part in outcome.moved.items()} for side in range(2))
            kept = EdgeFluxes(outcome.volume, rows(edges, len(outcome.volume)), rows(vertices, count))
        history = dataclasses.replace(now.history, state=earlier[0][1], fluxes=kept)
        return now._replace(values=values, history=history), audit


def _roots_of(outcome: Outcome) -> Outcome:
    return Outcome(None, {}, outcome.roots, {}, None, None)  # type: ignore[arg-type]


@keeping_barriers
def _differentiable(*arguments: Any) -> tuple[State, Outcome]:
    return edge_step.sweep(*arguments)[:2]


@dataclasses.dataclass(frozen=True)
class EdgeSplit(Deferring):
    name = "split"
    changing: bool = False

    @staticmethod
    def takes(space: Space, setup: Setup) -> bool:
        """Whether the flow is nodal, and it and the scalars can be had one by one, each by a linear solve."""
        given = setup.coefficients
        conditions = [each for named in setup.conditions.scalars for each in named.values()]
        return (
            space.tables.flow.lumped
            and setup.in_turn is not None
            and not {"forchheimer", "sorbed"} & set(given)
            and not any(reads_flow(given.get(name)) for name in _OF_FLOW)
            and not (setup.reads_pressure or reads_gradients(given))
            and all(each.linear and not each.counts_carried for each in conditions)
        )

    def system(self, space: Space, setup: Setup) -> EdgeSystem:
        tables, mesh = space.unmoved.tables, space.unmoved.mesh
        graph = space.kept("graph", lambda: kernels.resident(Graph.of(mesh, tables.scalars)))
        if setup.wells is not None and setup.wells.screened:
            graph = with_bores(graph, tables, Screens.of(space, setup.wells.places))

        def plan() -> EdgeSolver:
            points = mesh.points[mesh.topology.entities(0)[0][:, 0]]
            return EdgeSolver.plan(self.solver.linear, graph, points, self.solver.tolerance)

        limited = tuple(
            row for row in setup.solved if tables.transport.limits and not setup.scalars[row].crossed
        )
        solver = space.kept(("edge solver", self.solver, graph.links is None or graph.links.tobytes()), plan)
        return EdgeSystem(
            solver, space.kept("slots", lambda: kernels.resident(Slots.of(tables))), setup.solved, limited
        )

    def prepare(self, system: EdgeSystem, sampled: Sampled, past: Past) -> _Shared:
        (problem, invalid), setup = sampled.problem(past), sampled.setup
        order = setup.in_turn or ()
        plan = Plan(
            network=Network.of(problem, system.solver.graph, system.slots),
            ranges=Ranges.of(problem, setup),
            order=order,
            reads=tuple(_read_by(setup, row) for row in order),
            limited=system.limited,
        )
        speed, *others = problem.basis.blocks
        blocks = (
            dataclasses.replace(speed, element=dataclasses.replace(speed.element, components=1), count=1),
            *(dataclasses.replace(block, start=block.start - speed.stop + 1) for block in others),
        )
        scales = dataclasses.replace(
            problem.scales(), basis=dataclasses.replace(problem.basis, blocks=blocks)
        )
        if not self.changing:
            return _Shared(None, None, problem, invalid, kernels.resident(plan), scales)
        diffusivities = constant(problem).diffusivities(constant(problem).at_rest()).mean(1)
        return _Shared(sampled.medium, diffusivities, problem, invalid, kernels.resident(plan), scales)

    def forced(self, system: EdgeSystem, prepared: _Shared, setup: Setup, past: Past) -> _Shared:
        assert prepared.medium is not None
        problem, invalid = prepared.medium.forced(setup, steady=False).problem(past, prepared.problem)
        network, ranges = prepared.plan.network.forced(problem), Ranges.of(problem, setup)
        plan = kernels.resident(dataclasses.replace(prepared.plan, network=network, ranges=ranges))
        scales = dataclasses.replace(prepared.scales, reference=problem.reference)
        return dataclasses.replace(prepared, problem=problem, invalid=invalid, plan=plan, scales=scales)

    def keeping(self, system: EdgeSystem, equations: Any) -> EdgeSystem:
        def matrix() -> Any:
            first = equations()
            return kernels.called(
                edge_step.flow_matrix, first.plan, first.difference._replace(ratio=xp.ones(()))
            )

        return dataclasses.replace(system, solver=system.solver.keeping(matrix))

    def pose(self, prepared: _Shared, difference: Difference, history: History) -> _OnEdges:
        return _OnEdges(
            prepared.problem,
            difference,
            prepared.invalid,
            prepared.plan,
            prepared.scales,
            prepared.diffusivities,
            history.fluxes,
        )

    def history(self, system: EdgeSystem, tables: Tables, history: History) -> History:
        """Without the last step's fluxes, bounded transport starts afresh."""
        if not system.limited:
            return super().history(system, tables, history)
        if history.fluxes is not None:
            return history
        return dataclasses.replace(
            history, dt=0 * history.dt, fluxes=EdgeFluxes.zeros(tables, system.solver.graph.edges)
        )

    def shortened(self, tables: Tables, state: State) -> State:
        return xp.concatenate([xp.zeros(1), state[tables.blocks[0].stop :]])

    def lengthened(self, tables: Tables, state: State) -> State:
        return xp.concatenate([xp.zeros(tables.blocks[0].stop), state[1:]])

    def begun(self, system: EdgeSystem, tables: Tables, now: Instant) -> Instant:
        now = super().begun(system, tables, now)
        outcome = Outcome.of(now.history.fluxes, tables, system.rows, system.limited)
        return now._replace(history=dataclasses.replace(now.history, fluxes=outcome))


def _read_by(setup: Setup, row: int) -> frozenset[int]:
    """The scalars that a row's reaction may read, with itself. It is empty if there is no reaction."""
    scalar = setup.scalars[row]
    return (scalar.feeds_on & set(setup.solved)) | {row} if scalar.reacts else frozenset()
