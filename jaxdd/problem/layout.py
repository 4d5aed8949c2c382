"""Which unknowns the boundary conditions prescribe. That depends on their kinds, and not on their values.

Where two boundaries with prescribed values meet, the name that sorts first owns the shared unknowns.
For the flow, walls left at rest come before all names.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import program, scatter, take, xp
from jaxdd._jax.records import Record
from jaxdd._jax.tracing import is_traced
from jaxdd.fem.boundary import Neighbours, node_shares
from jaxdd.model.conditions import (
    Condition,
    FlowCondition,
    Flux,
    Inlet,
    Moving,
    Open,
    Recharge,
    ScalarCondition,
    Slip,
    Value,
    WaterTable,
)
from jaxdd.model.evaluation import is_law
from jaxdd.model.preparation import Scope
from jaxdd.model.table import Table
from jaxdd.model.wall_laws import WallLaw
from jaxdd.problem.openings import Openings
from jaxdd.problem.space import Space, Tables
from jaxdd.schemes.scheme import SCALARS

_DIGITS = 6  # of a bend, so that rounding error does not decide among equals


class Conditions(Record):
    """The conditions of a model by boundary, checked and prepared."""

    scalars: tuple[dict[str, ScalarCondition], ...]
    flow: dict[str, FlowCondition]

    @property
    def groups(self) -> tuple[Mapping[str, Condition], ...]:
        return *self.scalars, self.flow

    @staticmethod
    def of(space: Space, table: Table, velocity: Any, scope: Scope) -> "Conditions":
        """`scope` is that of the cells."""
        scope, names = scope.on_wall(), table.names

        def of_scalar(row: int) -> dict[str, ScalarCondition]:
            named = _prepared(space, table.rows[row].label, table.walls[row], ScalarCondition, Value, scope)
            return {wall: _for_row(given, wall, row, names.carried[row]) for wall, given in named.items()}

        scalars = tuple(map(of_scalar, range(len(names))))
        for name in table.names.immobile:
            if any(isinstance(given, Inlet) for given in scalars[table.names.row(name)].values()):
                raise ValueError(
                    f"{name!r} is not carried, so no Inlet can bring it in. Give a value or a Flux."
                )
        flow = _prepared(space, "velocity", velocity, FlowCondition, Moving, scope)
        for name, given in flow.items():
            if given.needs_darcy and space.tables.flow.viscous:
                what = "a WaterTable" if isinstance(given, WaterTable) else "a conductance or a seepage face"
                raise ValueError(
                    f'flow="{space.flow}" cannot take {what}, as velocity[{name!r}] has. Use '
                    'Space(mesh, flow="darcy") or flow="nodal".'
                )
        return Conditions(scalars, flow)

    @property
    def has_water_table(self) -> bool:
        return any(isinstance(given, WaterTable) for given in self.flow.values())

    @property
    def has_laws(self) -> bool:
        return any(isinstance(given, WallLaw) for named in self.scalars for given in named.values())


def _for_row(condition: ScalarCondition, wall: str, row: int, carried: bool) -> ScalarCondition:
    if condition.counts_carried and not carried:
        condition = dataclasses.replace(condition, total=False)  # type: ignore[call-arg]
    by_law = any(map(is_law, jax.tree.leaves(condition, is_law)))
    return WallLaw(condition, wall, row) if by_law else condition


def _prepared(space: Space, field: str, given: Any, family: Any, bare: Any, scope: Scope) -> dict[str, Any]:
    mesh, given = space.unmoved.mesh, {} if given is None else given
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{field} must be a dict from boundary names to conditions, not {type(given).__name__}. "
            f"The mesh has the boundaries {list(mesh.boundaries)}."
        )

    def condition(label: str, entry: Any) -> Condition:
        if isinstance(kind := getattr(entry, "func", entry), type) and issubclass(kind, Condition):
            raise TypeError(f"{label} is the class {kind.__name__}. Call it, as in {kind.__name__}().")
        if family is FlowCondition and type(entry) is Flux:
            if space.tables.flow.viscous:
                raise TypeError(
                    f'{label} cannot be a Flux in flow="{space.flow}", where that is a condition for a '
                    'scalar on a wall. Give the velocity, or use Space(mesh, flow="darcy") or flow="nodal".'
                )
            if entry.total:
                raise ValueError(f"{label} has total=True, which is for a scalar's Flux. Leave it out here.")
            entry = Recharge(entry.inflow)
        if isinstance(entry, Condition) and not isinstance(entry, family):
            other = "the velocity" if isinstance(entry, FlowCondition) else "a scalar"
            raise TypeError(
                f"{label} cannot be a {type(entry).__name__}, which is a condition for {other} on a wall."
            )
        entry = entry if isinstance(entry, family) else bare(entry)
        own = scope._replace(offer=None) if isinstance(entry, FlowCondition | Value | Inlet) else scope
        return entry.with_data(
            lambda datum, vector: own.prepare(label, datum, [(mesh.dim,) if vector else ()])[0]
        )

    def is_wall(name: str, given: Condition) -> bool:
        if not mesh.is_axis(name):
            return True
        if isinstance(given, Slip) or (
            isinstance(given, Flux | Recharge) and _is_zero(given.inflow)
        ):  # as symmetry says
            return False
        raise ValueError(
            f"{field}[{name!r}] lies on the axis, which has no area and needs no condition. Leave it out. "
            "For a wire or a well, let the mesh start at its radius."
        )

    conditions = {name: condition(f"{field}[{name!r}]", entry) for name, entry in sorted(given.items())}
    return {name: each for name, each in conditions.items() if is_wall(name, each)}


def _is_zero(datum: Any) -> bool:
    """A traced number may be zero, and passes nothing through the axis in any case."""
    return eqx.is_array(datum) and (is_traced(datum) or not datum.any())


class Layout(Record):
    """Which unknowns the walls hold.

    Attributes:
        held: The unknowns that have prescribed values. A scalar that is not solved for is held at zero.
        pinned: On each `floating` part, one unknown that keeps its value, to fix the pressure's level.
            A multiplier's dense row would ruin the sparse factorisation.
        floating: Which connected parts have no open wall, and no storage.
        opened: The facets of the open walls.
        conditioned: The facets that have any condition.
        named, prescribed: The facets on which each scalar has a condition, and a prescribed value.
        shares: For each field with prescribed values, each facet's share in its nodes.
        openings: Only where an outlet has to be guessed.
    """

    facets: dict[str, Int[Array, " facet"]]
    held: Bool[Array, " unknown"]
    pinned: Bool[Array, " unknown"]
    floating: Bool[Array, " part"]
    opened: Bool[Array, " facet"]
    conditioned: Int[Array, " some"]
    named: Bool[Array, "scalar facet"]
    prescribed: Bool[Array, "scalar facet"]
    shares: dict[str, Float[Array, "#m basis facet"]]
    neighbours: Neighbours | None
    openings: Openings | None

    @staticmethod
    def of(space: Space, conditions: Conditions, solved: tuple[int, ...], stores: bool = False) -> "Layout":
        kinds: Any = tuple(
            tuple((name, given.kind) for name, given in named.items()) for named in conditions.groups
        )
        layout = space.kept(("layout", kinds, solved), lambda: _lay_out(space.unmoved, conditions, solved))
        if stores:
            return dataclasses.replace(layout, floating=layout.floating & False)
        if not layout.floating.any():
            return layout
        slipping = np.flatnonzero(
            layout.covered(n for n, c in conditions.flow.items() if not c.sets_tangential)
        )
        firsts = space.kept("first cells", lambda: np.unique(space.tables.parts, return_index=True)[1])
        neighbours = space.wall_neighbours() if len(slipping) else None
        pinned = space.measured(("pins", kinds[-1]), _pinned, layout.floating, firsts, slipping, neighbours)
        return dataclasses.replace(layout, pinned=pinned)

    def covered(self, names: Iterable[str]) -> np.ndarray:
        return _covered(self.prescribed.shape[1], self.facets, names)


def _covered(count: int, facets: Mapping[str, Any], names: Iterable[str]) -> np.ndarray:
    return np.isin(np.arange(count), np.concatenate([[], *(facets[name] for name in names)]))


def _lay_out(space: Space, conditions: Conditions, solved: tuple[int, ...]) -> Layout:
    tables, groups = space.tables, conditions.groups
    basis, walls, flow = tables.basis(), tables.boundary(), tables.flow
    axis = space.mesh.on_axis
    facets = {name: space.mesh.boundary_facets(name) for named in groups for name in named}
    facets = {name: each[~axis[each]] for name, each in facets.items()}
    for field, named in zip((*tables.names, "velocity"), groups, strict=True):
        for a, b in itertools.combinations(named, 2):
            if np.isin(facets[a], facets[b]).any():
                raise ValueError(
                    f"{field} has two conditions where {a!r} and {b!r} overlap. Keep one of them."
                )

    def shares_of(field: str, owners: list[np.ndarray]) -> np.ndarray:
        return node_shares(walls.basis[field], walls.sides, owners)

    valued = [[name for name, given in named.items() if given.prescribes] for named in conditions.scalars]
    shares = {SCALARS: np.stack([shares_of(SCALARS, [facets[name] for name in names]) for names in valued])}
    owners = {
        field: [np.flatnonzero(~_covered(len(walls.cells), facets, conditions.flow) & ~axis)]
        for field in flow.wall_fields
    }
    for name, given in conditions.flow.items():
        for field in flow.prescribed(given):
            owners.setdefault(field, []).append(facets[name])
    shares |= {field: shares_of(field, owned)[None] for field, owned in owners.items()}

    held, pinned = np.zeros((2, basis.size), bool)
    for field, share in shares.items():
        unknowns = np.asarray(walls.basis[field].unknowns)
        held[unknowns[np.broadcast_to(share > 0, unknowns.shape)]] = True
    for field, component in flow.axis_fields.items():
        block = walls.basis[field]
        held[np.asarray(block.unknowns)[component][block.element.on_side[walls.sides].T & axis]] = True
    basis[SCALARS].of(held)[[index for index in range(len(tables.names)) if index not in solved]] = True  # type: ignore[arg-type]

    opened = _covered(
        len(walls.cells), facets, (n for n, given in conditions.flow.items() if not given.sets_normal)
    )
    floating = np.asarray(tables.by_part(xp.asarray(opened, float), walls.cells) == 0)

    smooth = flow.viscous and any(not (c.sets_normal and c.sets_tangential) for c in conditions.flow.values())
    guessed = flow.viscous and any(isinstance(c, Open) and c.outlet is None for c in conditions.flow.values())
    masks = [
        np.stack([_covered(len(walls.cells), facets, names) for names in each])
        for each in (conditions.scalars, valued)
    ]
    conditioned = np.flatnonzero(_covered(len(walls.cells), facets, facets))
    arrays: list[Any] = [facets, held, pinned, floating, opened, conditioned, *masks, shares]
    return Layout(  # type: ignore[misc]
        *arrays,
        neighbours=space.wall_neighbours() if smooth else None,
        openings=Openings.of(walls, space.wall_neighbours(), opened) if guessed else None,
    )


@program
def _pinned(
    tables: Tables, floating: Array, cells: Array, slipping: Int[Array, " n"], neighbours: Neighbours | None
) -> Bool[Array, " unknown"]:
    """In the first of each part's `cells`, or else where its slip walls bend most.

    The pin's equation is dropped, so what the chords of curved slip walls leave of the volume's balance
    passes there. On such a wall, it does no harm to the balance of any cell.
    """
    sides = 0 * cells
    if neighbours is not None:
        bends = take(xp.ptp(tables.boundary().vertex_normals(neighbours), axis=1).sum(0), slipping)
        own = take(tables.parts, take(tables.wall_cells, slipping)) == np.arange(tables.part_count)[:, None]
        facets = take(slipping, xp.where(own, xp.round(bends, _DIGITS), -1.0).argmax(1))
        cells = xp.where(own.any(1), take(tables.wall_cells, facets), cells)
        sides = xp.where(own.any(1), take(tables.wall_sides, facets), sides)
    return scatter(tables.size, tables.flow.pins(tables.basis(), cells, sides), floating.astype(float)) > 0
