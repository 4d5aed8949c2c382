"""Prescribed means: of a scalar whose level no wall fixes, and of a floating pressure that a law reads.

A Lagrange multiplier's dense row would ruin the sparse factorisation. So on each connected part, one unknown
is pinned, and its equation gives way to the constraint. The Jacobian gains a term of low rank.

A scalar's equations sum to its net outflow, which quadrature or the flow's divergence leave a little off
zero. That is spread evenly over the part, as the multiplier would, so the choice of the pin changes nothing.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import take, xp
from jaxdd._jax.records import Record, static
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis, State
from jaxdd.fem.jets import At, Jets
from jaxdd.fem.quadrature import cell_rule
from jaxdd.model.evaluation import Formula
from jaxdd.problem.bores import LowRank
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import SCALARS, VELOCITY
from jaxdd.schemes.terms import Coefficients
from jaxdd.schemes.transport import galerkin

if TYPE_CHECKING:
    from jaxdd.problem.problem import Problem

Vectors = Float[Array, "constraint unknown"]

# A net inflow that is put down to the mesh, as a share of all gains and losses: of data, and of laws.
_QUADRATURE, _DISCRETISATION = 1e-4, 1e-2
_ROUNDING = 1e-8  # of what diffusion and the flow would move, across the scalar's size


class Means(Record):
    """The constraints `weights @ state = targets`, for each of some scalars' `rows` and each part.

    Attributes:
        members: One on the unknowns of the scalar and the part, unless something else fixes the level there.
        pins: One on a single one of those.
        loads: The even source of total one.
        exact: For each row, whether its net inflow is known beforehand, and follows from no law.
    """

    rows: tuple[int, ...] = static()
    exact: tuple[bool, ...] = static()
    members: Vectors
    pins: Vectors
    loads: Vectors
    weights: Vectors
    targets: Float[Array, " constraint"]

    @staticmethod
    def of(
        tables: Tables,
        basis: Basis,
        targets: dict[int, Array],
        exact: dict[int, bool],
        anchored: Bool[Array, "scalar part"],
    ) -> "Means":
        block, rows = basis[SCALARS], tuple(sorted(targets))
        rule = cell_rule(tables.dim, block.element.degree + tables.measure.degree)
        moments = block.element.tabulate("value", rule.points)[0].T @ basis.geometry.weights(rule)
        volumes = block.total(_in_parts(tables)[:, None] * moments)
        inside = block.total(_in_parts(tables)[:, None] * xp.ones(moments.shape)) > 0
        first = np.arange(block.count) == inside.argmax(1)[:, None]

        def for_rows(nodes: Float[Array, "part node"]) -> Vectors:
            units = np.eye(len(tables.names))[..., None]
            each = ((row, part) for row in rows for part in range(tables.part_count))
            return xp.stack([basis.join({SCALARS: units[r] * nodes[p] * ~anchored[r, p]}) for r, p in each])

        loads = for_rows(volumes / volumes.sum(1, keepdims=True))
        values = xp.repeat(xp.stack([targets[row] for row in rows]), tables.part_count)
        flags = tuple(exact[row] for row in rows)
        return Means(rows, flags, for_rows(inside), for_rows(first), loads, loads, values)

    @property
    def pinned(self) -> Bool[Array, " unknown"]:
        return self.pins.sum(0) > 0

    def projected(self, reactions: Float[Array, "*some unknown"]) -> Float[Array, "*some unknown"]:
        """Without their net outflows, and zero at the pins."""
        return xp.where(self.pinned, 0.0, reactions - reactions @ self.members.T @ self.loads)

    def tests(self, adjoints: Float[Array, "*some unknown"]) -> Float[Array, "*some unknown"]:
        """The transpose of `projected`."""
        free = xp.where(self.pinned, 0.0, adjoints)
        return free - free @ self.loads.T @ self.members

    def imposed(self, reaction: State, state: State) -> State:
        return self.projected(reaction) + (self.weights @ state - self.targets) @ self.pins

    def multipliers(self, problem: "Problem", state: State) -> Float[Array, "scalar part"]:
        """What the even source gives to each part."""
        totals = self.members @ problem.basis.join({SCALARS: problem.scalar_reaction(state)})
        return self.by_scalar(totals, len(problem.tables.names))

    def by_scalar(self, values: Float[Array, " constraint"], count: int) -> Float[Array, "scalar part"]:
        return xp.eye(count)[:, np.array(self.rows)] @ values.reshape(len(self.rows), -1)

    def slopes(self, problem: "Problem", state: State) -> Vectors:
        """The gradients of the `multipliers`."""
        c, basis = problem.coefficients, problem.basis
        inside = [*problem.tables.transport.integrals(c, basis.degree), *problem.inlet_integrals(state)]
        total = self._gradients(problem, state, inside)
        for patch, integral in problem.scalar_wall_integrals(state, self.rows):
            total = total + self._gradients(problem, state, [integral], patch.wall)
        return total

    def conserving(self, problem: "Problem", state: State) -> "Means":
        """With what is stored held in place of the means, as a disturbance of `state` does in time."""
        storing = Integral(_storage_form, problem.relaxed(1.0, state).coefficients, problem.basis.degree)
        weights = self._gradients(problem, state, [storing])
        sums = abs(weights).sum(1, keepdims=True)
        weights = weights / xp.where(sums > 0, sums, 1.0)
        return dataclasses.replace(self, weights=weights, targets=weights @ state)

    def _gradients(
        self, problem: "Problem", state: State, integrals: list[Integral], wall: Any = None
    ) -> Vectors:
        """Of the sum of each constraint's equations, over the cells or a wall."""
        basis = problem.basis if wall is None else wall.basis
        cells, units = problem.cells(state, basis), np.eye(len(problem.tables.names))[..., None, None]
        found = [
            _by_part(problem.tables, basis, assembly.gradient(cells, integrals, {SCALARS: units[row]}), wall)
            for row in self.rows
        ]
        return xp.concatenate(found) * self.members.max(1, keepdims=True)


class PressureLevel(Record):
    """The constraint that the pressure has mean zero on each floating part, as in a `Solution`."""

    pressure: Formula

    def imposed(self, problem: "Problem", residual: State, state: State) -> State:
        totals = assembly.cell_integrals(problem.cells(state), self._integral(problem.basis, _value))
        means = problem.tables.by_part(totals) / _volumes(problem)
        return xp.where(problem.walls.layout.pinned, means @ self.pins(problem), residual)

    def pins(self, problem: "Problem") -> Vectors:
        basis = problem.basis
        ones = {block.name: xp.ones(block.unknowns.shape) for block in basis.blocks}
        return 1.0 * ((_by_part(problem.tables, basis, ones) > 0) & problem.walls.layout.pinned)

    def slopes(self, problem: "Problem", state: State) -> Vectors:
        basis, first = problem.basis, xp.eye(len(problem.tables.names))[0, :, None, None]
        local = assembly.gradient(problem.cells(state), [self._integral(basis, _as_form)], {SCALARS: first})
        return _by_part(problem.tables, basis, local) / _volumes(problem)[:, None]

    def _integral(self, basis: Basis, form: Any) -> Integral:
        return Integral(form, self.pressure, basis.degree)


def _value(at: At, field: Formula) -> Array:
    return field.at(at)


def _as_form(at: At, field: Formula) -> Jets:
    """Against a test function of one, it gives the field's integral."""
    return {"phi": field.at(at)[None]}


def _storage_form(at: At, c: Coefficients) -> Jets:
    return {"phi": galerkin.storage(at, c.at(at))}


def _volumes(problem: "Problem") -> Float[Array, " part"]:
    return problem.tables.by_part(problem.basis.geometry.volumes[0])


def _in_parts(tables: Tables) -> Float[Array, "part cell"]:
    return 1.0 * (tables.parts == np.arange(tables.part_count)[:, None])


def _by_part(tables: Tables, basis: Basis, local: assembly.Vectors, wall: Any = None) -> Vectors:
    """The sums over each part, of vectors on all cells or on those behind a wall."""
    masks = _in_parts(tables) if wall is None else take(_in_parts(tables), wall.cells)
    return xp.stack([basis.join({n: basis[n].total(v * mask) for n, v in local.items()}) for mask in masks])


def low_rank(problem: "Problem", state: State, screens: LowRank | None, decoupled: bool) -> LowRank | None:
    """The term of the `screens`, with what the constraints add where the pinned rows are the identity's."""
    means, level = problem.means, problem.pressure_level if 0 in problem.solved_groups else None
    if means is None and level is None:
        return screens
    terms = [] if screens is None else [screens.dense(len(state))]
    if means is not None:
        terms = [(means.projected(columns), rows) for columns, rows in terms]
        terms.append((means.pins, means.weights - means.pins))
        if not decoupled:  # where diffusion is all that is left of the scalars' equations
            terms.append((xp.where(means.pinned, 0.0, -means.loads), means.slopes(problem, state)))
    if level is not None:
        terms.append((pins := level.pins(problem), level.slopes(problem, state) - pins))
    columns, rows = map(xp.concatenate, zip(*terms, strict=True))
    return LowRank(columns, xp.arange(len(state)), rows, xp.arange(len(state)))


def net_inflows(problem: "Problem", state: State) -> Float[Array, "scalar part"]:
    """Of the scalars with a mean, where that is more than the mesh accounts for. Elsewhere it is zero."""
    problem = problem.resolved(state).frozen({"source"}, state)
    means = problem.means
    assert means is not None
    tables, basis, walls, scales = problem.tables, problem.basis, problem.walls, problem.scales()
    nodes, phi = basis[SCALARS].of(state), basis.evaluate(state, SCALARS)
    on_walls, inside = problem.inflow(state), xp.broadcast_to(problem.coefficients.source, phi.shape)
    for patch in (patch for patch in walls.flow if patch.condition.sets_tangential):
        values = basis.mean(phi)[:, None, None] - patch.wall.evaluate(SCALARS, nodes)
        carried = (values * patch.leaving(state) * patch.wall.weights).sum(1)
        on_walls = on_walls + walls.spread(patch, tables.names.if_carried(carried))
    net, gross = (
        tables.by_part(size(on_walls), tables.wall_cells) + tables.by_part(basis.integrate(size(inside)))
        for size in (lambda values: values, abs)
    )
    if tables.flow.conserves:
        net = -means.multipliers(problem, state)
    sizes, shares = scales.sizes(state), np.zeros((len(nodes), 1))
    rates = problem.diffusivities(state).mean(1) / scales.length**2 + sizes[VELOCITY] / scales.length
    noise = _ROUNDING * (rates + scales.typical.decay)[:, None] * sizes[SCALARS] * _volumes(problem)
    shares[list(means.rows), 0] = np.where(means.exact, _QUADRATURE, _DISCRETISATION)
    active = means.by_scalar(means.members.max(1), len(nodes))
    return xp.where(abs(net) > shares * gross + noise, net * active, 0.0)


def faults(problem: "Problem", state: State) -> Faults:
    return [] if problem.means is None else [(Status.NET_INFLOW, net_inflows(problem, state) != 0)]
