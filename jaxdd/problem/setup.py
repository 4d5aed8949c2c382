"""A model checked against a space."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import take
from jaxdd._jax.records import Record, static
from jaxdd.model.coefficients import CellValues
from jaxdd.model.conditions import ScalarCondition
from jaxdd.model.evaluation import readings, reads_pressure, scalars_read
from jaxdd.model.model import Model
from jaxdd.model.point import Reading
from jaxdd.model.preparation import Scope, is_uniform
from jaxdd.model.scalars import PAIR, ScalarNames
from jaxdd.model.table import Row, Table, require
from jaxdd.model.wall_laws import WallLaw
from jaxdd.problem import dependence, offers
from jaxdd.problem.hydrostatics import Tree
from jaxdd.problem.layout import Conditions, Layout
from jaxdd.problem.prolongation import Parents
from jaxdd.problem.sources import PointSources
from jaxdd.problem.space import Space
from jaxdd.problem.wells import Wells, well_names


class Setup(Record):
    """A model whose names and shapes fit a space, as a pytree of arrays alone. See `Table`.

    Attributes:
        solved: The scalars that have data. The others are zero.
        diffusing: Those whose diffusion tells how fast a flow must be to matter.
        reads_pressure: Whether any law does.
        means: Only for a steady problem. In time, the start decides them.
    """

    coefficients: dict[str, Any]
    reference: Float[Array, " scalar"]
    means: dict[int, Float[Array, ""]]
    conditions: Conditions
    layout: Layout
    wells: Wells | None
    point_sources: PointSources | None
    tree: Tree | None
    names: ScalarNames = static()
    scalars: tuple[Row, ...] = static()
    solved: tuple[int, ...] = static()
    diffusing: tuple[int, ...] = static()
    reads_pressure: bool = static()

    @staticmethod
    def of(space: Space, model: "Model | Setup", started: frozenset[str] | None = None) -> "Setup":
        """`started` names the scalars that may have initial values. It is None for a steady problem."""
        if not isinstance(space, Space):
            raise TypeError(f"Expected a jaxdd.Space, not {type(space).__name__}. Make one with Space(mesh).")
        if isinstance(model, Setup):  # checked before, as by a fit
            return model
        if not isinstance(model, Model):
            raise TypeError(f"Expected a jaxdd.Model, not {type(model).__name__}.")
        names = ScalarNames.of(model.scalars)
        scope = Scope(space.unmoved.mesh, names, offer=offers.offer(space.tables, names))
        table = Table.of(model, scope, space.tables.flow.viscous)
        names = dataclasses.replace(names, wells=well_names(model.wells, space.unmoved.mesh))
        space, flow = space.carrying(names), space.tables.flow
        if "storage" in table.coefficients and flow.viscous:
            raise ValueError(
                f'flow="{flow.name}" cannot take storage. Use Space(mesh, flow="darcy") or flow="nodal".'
            )
        conditions, wells = Conditions.of(space, table, model.velocity, scope), Wells.of(space, model.wells)
        rows = tuple(map(_with_walls, table.rows, conditions.scalars))
        if started is None:  # nothing goes into storage in a steady state
            table.coefficients.pop("storage", None)
        elif conditions.has_water_table:
            table.coefficients.setdefault("storage", np.zeros(()))

        means = table.means if started is None else {}

        def has_data(index: int) -> bool:
            row, name = table.rows[index], names[index]
            # Without a diffusivity it cannot be solved for, and `discretize` checks that it starts at zero.
            evolves = started is not None and model.diffusivity is not None and name in started
            return (
                name not in PAIR
                or _has_values(conditions, wells, index)
                or index in means
                or evolves
                or (started is not None and row.supplied)
                or row.crossed
            )

        solved = tuple(filter(has_data, range(len(names))))
        if any(names[index] in PAIR for index in solved):
            require(
                model,
                "alpha",
                "diffusivity",
                hint=" The temperature or the concentration has data, and needs it.",
            )
        diffusing = tuple(index for index in solved if names.carried[index])
        varies = not is_uniform(table.coefficients.get("gravity"))
        setup = Setup(
            coefficients=offers.completed(space, table.coefficients, table.coefficients),
            reference=table.reference,
            means=means,
            conditions=offers.completed(space, table.coefficients, conditions),
            layout=Layout.of(space, conditions, solved, "storage" in table.coefficients),
            wells=wells,
            point_sources=PointSources.of(space, table.point_sources) if table.point_sources else None,
            tree=space.kept("tree", lambda: Tree.of(space.unmoved.tables)) if varies else None,
            names=names,
            scalars=_reading_weights(rows) if flow.lumped else rows,
            solved=solved,
            reads_pressure=reads_pressure((table.coefficients, conditions)),
            diffusing=diffusing or (0,) * (model.diffusivity is not None),
        )
        if started is None:
            _require_levels(space.unmoved, setup)
        return setup

    def coarsened(
        self, layout: Layout, tree: Tree | None, parents: Parents, middles: Int[np.ndarray, " coarse_cell"]
    ) -> "Setup":
        """On a coarser mesh with the same points and walls, whose cells take the values of the `middles`."""

        def sampled(node: Any) -> Any:
            return CellValues(node.values[middles]) if isinstance(node, CellValues) else node

        wells, sources = self.wells, self.point_sources
        return dataclasses.replace(
            self,
            coefficients=jax.tree.map(
                sampled, self.coefficients, is_leaf=lambda n: isinstance(n, CellValues)
            ),
            layout=layout,
            wells=wells and dataclasses.replace(wells, cells=take(parents, wells.cells)),
            point_sources=sources and dataclasses.replace(sources, cells=take(parents, sources.cells)),
            tree=tree,
        )

    @property
    def rows(self) -> tuple[int, ...]:
        """The scalars that have rows in the Jacobian. At least one has, even if it is held at zero."""
        return self.solved or (0,)

    @property
    def stores(self) -> bool:
        """Whether the pressure has a time derivative."""
        return "storage" in self.coefficients

    @property
    def tracers(self) -> tuple[dependence.Tracer, ...]:
        reads = {row: self.scalars[row].reads for row in self.solved}
        return dependence.tracers(reads, [row for row in self.solved if self.scalars[row].active])

    @property
    def in_turn(self) -> tuple[int, ...] | None:
        return dependence.in_turn({row: self.scalars[row].feeds_on for row in self.solved})

    @property
    def reacting(self) -> Bool[np.ndarray, " scalar"]:
        """Whether a law supplies each scalar, as a source or on a wall."""
        return np.array([row.reacts or row.wall_law for row in self.scalars])

    @property
    def counts_carried(self) -> bool:
        return any(each.counts_carried for named in self.conditions.scalars for each in named.values())

    @property
    def crossed(self) -> Bool[np.ndarray, " scalar"]:
        return np.array([row.crossed for row in self.scalars])

    def has_values(self, index: int) -> bool:
        return index in self.means or _has_values(self.conditions, self.wells, index)


def _has_values(conditions: Conditions, wells: Wells | None, index: int) -> bool:
    """Whether a wall or a well says anything of a scalar."""
    return bool(conditions.scalars[index]) or (wells is not None and any(wells.given[index]))


def _with_walls(row: Row, conditions: dict[str, ScalarCondition]) -> Row:
    laws = [each for each in conditions.values() if isinstance(each, WallLaw)]
    return row._replace(reads=row.reads | scalars_read(laws), wall_law=bool(laws))


def _may_fix_level(condition: ScalarCondition, name: str) -> bool:
    return (
        condition.anchors
        or condition.counts_carried
        or Reading(name) in readings(condition)
        or (isinstance(condition, WallLaw) and condition.given.anchors)
    )


def _reading_weights(rows: tuple[Row, ...]) -> tuple[Row, ...]:
    """The flow along an edge, which carries each scalar, is written in those that act on it."""
    active = frozenset(index for index, row in enumerate(rows) if row.active)
    return tuple(row._replace(reads=row.reads | active) for row in rows)


def _require_levels(space: Space, setup: Setup) -> None:
    """As far as the kinds of the conditions tell. See `Levels` for the rest."""
    tables, count = space.tables, space.tables.part_count
    for index in setup.solved:
        name, conditions = setup.names[index], setup.conditions.scalars[index]

        def fix_all(walls: list[str]) -> bool:
            cells = np.asarray(tables.wall_cells)[setup.layout.covered(walls)]
            return len(set(np.asarray(tables.parts)[cells])) == count

        if index in setup.means:
            if fix_all(walls := [wall for wall, given in conditions.items() if given.prescribes]):
                raise ValueError(
                    f"mean has {name!r}, but its values on {walls} fix its level already. Leave out the "
                    "mean, or give those walls a Flux."
                )
        elif not (
            setup.scalars[index].feeds_on
            or (setup.wells is not None and any(setup.wells.given[index]))
            or fix_all([wall for wall, given in conditions.items() if _may_fix_level(given, name)])
        ):
            where = f" on one of the {count} disconnected parts of the mesh" * (count > 1)
            raise ValueError(
                f"No condition fixes the level of {name}{where}: with insulated or Flux walls alone, a "
                f"steady state is not unique. Give the model mean={{{name!r}: ...}}, or give a value, a "
                f"Robin condition or an Inlet on one of the boundaries {list(space.mesh.boundaries)}."
            )
