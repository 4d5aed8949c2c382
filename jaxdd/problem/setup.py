"""A model checked against a space."""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import is_traced
from jaxdd.model.coefficients import CellValues, Derived, PointSource
from jaxdd.model.evaluation import Extent, Formula
from jaxdd.model.model import Model
from jaxdd.model.preparation import depends_on_solution, is_uniform, prepare, prepare_law, prepare_with_shape
from jaxdd.model.properties import Anomaly
from jaxdd.problem.hydrostatics import Tree
from jaxdd.problem.layout import Conditions, Layout
from jaxdd.problem.prolongation import Parents
from jaxdd.problem.sources import PointSources, Wells
from jaxdd.problem.space import Space
from jaxdd.schemes.scheme import SCALAR_NAMES


def _shapes(dim: int) -> dict[str, list[tuple[int, ...]]]:
    return {
        "gamma": [(), (dim, dim)],
        "viscosity": [()],
        "alpha": [(2,)],
        "diffusivity": [(2,), (2, 2)],
        "gravity": [(dim,)],
        "force": [(dim,)],
        "stabilization": [(3,)],
        "forchheimer": [()],
        "porosity": [()],
        "heat_capacity": [()],
        "inertia": [(), (2,)],
    }


class Setup(Record):
    """A model whose names and shapes fit a space, as a pytree of arrays alone.

    `solved` lists the scalars that have data. The others are zero. The buoyancy counts from `reference`.
    """

    coefficients: dict[str, Any]
    reference: Float[Array, " 2"]
    conditions: Conditions
    layout: Layout
    wells: Wells | None
    point_sources: PointSources | None
    tree: Tree | None
    solved: tuple[int, ...] = static()
    cross_diffusion: bool = static()

    @staticmethod
    def of(space: Space, model: "Model | Setup", started: tuple[bool, ...] | None = None) -> "Setup":
        """`started` tells which scalars have initial values. It is None for a steady problem."""
        if not isinstance(space, Space):
            raise TypeError(f"Expected a jaxdd.Space, not {type(space).__name__}. Make one with Space(mesh).")
        if isinstance(model, Setup):  # checked before, as by a fit
            return model
        if not isinstance(model, Model):
            raise TypeError(f"Expected a jaxdd.Model, not {type(model).__name__}.")
        points, spread = _sources(model.source)
        coefficients, shapes = _coefficients(space, model, spread)
        conditions, wells = Conditions.of(space, model), Wells.of(space, model.wells)
        cross_diffusion = shapes["diffusivity"] == (2, 2)

        def has_data(index: int) -> bool:
            supplied = not all(_is_zero(s, index) for s in (*spread, *(point.strength for point in points)))
            return (
                bool(conditions.scalars[index])
                or (wells is not None and any(wells.given[index]))
                or (started is not None and (started[index] or supplied))
                or cross_diffusion  # each scalar drives the other
            )

        solved = tuple(filter(has_data, range(2)))
        varies = not is_uniform(coefficients.get("gravity"))
        setup = Setup(
            coefficients=coefficients,
            reference=model.buoyancy.reference if isinstance(model.buoyancy, Anomaly) else xp.zeros(2),
            conditions=conditions,
            layout=Layout.of(space, conditions, solved),
            wells=wells,
            point_sources=PointSources.of(space, points) if points else None,
            tree=space.kept("tree", lambda: Tree.of(space.unmoved.tables)) if varies else None,
            solved=solved,
            cross_diffusion=cross_diffusion,
        )
        if started is None:
            _require_levels(space.unmoved, setup)
        return setup

    def coarsened(self, coarse: Space, parents: Parents, middles: Int[np.ndarray, " coarse_cell"]) -> "Setup":
        """On a coarser mesh with the same points and walls, whose cells take the values of the `middles`."""

        def sampled(node: Any) -> Any:
            return CellValues(node.values[middles]) if isinstance(node, CellValues) else node

        wells, sources = self.wells, self.point_sources
        return dataclasses.replace(
            self,
            coefficients=jax.tree.map(
                sampled, self.coefficients, is_leaf=lambda n: isinstance(n, CellValues)
            ),
            layout=Layout.of(coarse, self.conditions, self.solved),
            wells=wells and dataclasses.replace(wells, cells=scatter(len(middles), parents, wells.cells) > 0),
            point_sources=sources and dataclasses.replace(sources, cells=take(parents, sources.cells)),
            tree=self.tree and Tree.of(coarse.unmoved.tables),
        )

    @property
    def rows(self) -> range:
        """The scalars that have rows in the Jacobian. At least one has, even if it is held at zero."""
        return range(min(self.solved, default=0), max(self.solved, default=0) + 1)

    def has_values(self, index: int) -> bool:
        """Whether a wall or a well says anything of a scalar."""
        return bool(self.conditions.scalars[index]) or (
            self.wells is not None and any(self.wells.given[index])
        )

    @property
    def reacts(self) -> bool:
        return depends_on_solution(self.coefficients.get("source"))


def _sources(given: Any) -> tuple[list[PointSource], list[Any]]:
    """A tuple is the pair of sources, unless it has a `PointSource` and so is a list of sources."""
    entries = given if isinstance(given, tuple) else (given,)
    if points := [entry for entry in entries if isinstance(entry, PointSource)]:
        return points, [entry for entry in entries if not isinstance(entry, PointSource)]
    return [], [] if given is None or (isinstance(given, tuple) and not given) else [given]


def _coefficients(space: Space, model: Model, sources: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    mesh, viscous = space.unmoved.mesh, space.tables.flow.viscous
    prepared, found = dict[str, Any](), dict[str, Any]()
    for name in ("gamma", "alpha", "diffusivity", *["viscosity"] * viscous):
        if getattr(model, name) is None:
            hint = ' Only Space(mesh, flow="darcy") does without it.' * (name == "viscosity")
            raise TypeError(f"{name} must be made of real numbers or functions, but is missing.{hint}")
    if isinstance(model.viscosity, dict) and any(map(callable, model.viscosity.values())):
        raise TypeError(
            "viscosity by region takes numbers or a jaxdd.Law for each. viscosity(phi) holds everywhere."
        )
    for name, shapes in _shapes(mesh.dim).items():
        if name == "viscosity" and callable(model.viscosity):
            prepared[name] = prepare_law(name, model.viscosity, ())
        elif (given := getattr(model, name)) is not None:
            prepared[name], found[name] = prepare_with_shape(name, given, shapes, mesh)
    if not isinstance(model.buoyancy, Anomaly | None):
        prepared["buoyancy"] = prepare_law("buoyancy", model.buoyancy, (2,))
    for source in sources:
        term = prepare("source", source, [(2,)], mesh)
        prepared["source"] = (
            Formula(operator.add, (prepared["source"], term)) if "source" in prepared else term
        )
    if not viscous:
        if depends_on_solution(prepared.pop("viscosity", None)) and not isinstance(model.viscosity, Derived):
            raise ValueError(
                "Darcy flow has no viscous stress, so a viscosity that depends on the solution would do "
                "nothing. Put it in the drag, ν/permeability, with gamma=jaxdd.Law(lambda at: ...)."
            )
        prepared["inertia"] = np.zeros(())
    if any(map(_is_extent, jax.tree.leaves(prepared, is_leaf=_is_extent))):
        length = (
            space.kept("length", space.tables.length) if space is space.unmoved else space.tables.length()
        )
        prepared = jax.tree.map(
            lambda node: length if _is_extent(node) else node, prepared, is_leaf=_is_extent
        )
    return prepared, found


def _is_extent(node: Any) -> bool:
    return isinstance(node, Extent)


def _is_zero(pair: Any, index: int) -> bool:
    if isinstance(pair, tuple):
        return isinstance(pair[index], float) and pair[index] == 0
    return eqx.is_array(pair) and not is_traced(pair) and not np.asarray(pair)[index].any()


def _require_levels(space: Space, setup: Setup) -> None:
    tables = space.tables
    for index in setup.solved:
        if setup.reacts or (setup.wells is not None and any(setup.wells.given[index])):
            continue
        anchors = setup.layout.covered(
            n for n, given in setup.conditions.scalars[index].items() if given.anchors
        )
        if len(set(np.asarray(tables.parts)[np.asarray(tables.wall_cells)[anchors]])) < tables.part_count:
            where = f" on one of the {tables.part_count} disconnected parts of the mesh" * (
                tables.part_count > 1
            )
            raise ValueError(
                f"No condition fixes the level of {SCALAR_NAMES[index]}{where}: with insulated or Flux walls "
                "alone, a steady state is not unique. Give it a value, a Robin condition or an Inlet on one "
                f"of the boundaries {list(space.mesh.boundaries)}."
            )
