"""From a checked model to its discrete problem: its values on the mesh, and the faults in them."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import constant, take, xp
from jaxdd._jax.records import Record
from jaxdd._runtime import kernels
from jaxdd._runtime.status import Faults, Status, either, first_fault
from jaxdd.fem.basis import Basis
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.chunks import map_cells, restrict
from jaxdd.fem.tensors import Scalar, Vector, inner
from jaxdd.model import evaluation
from jaxdd.model.diffusivity import Diffusivity
from jaxdd.model.evaluation import Formula, Site, is_law, sample
from jaxdd.model.preparation import is_uniform
from jaxdd.model.sorption import Isotherms
from jaxdd.model.table import DECLARED
from jaxdd.problem import hydrostatics, offers, positivity, wall_laws
from jaxdd.problem.bores import Bores
from jaxdd.problem.bounds import with_limiter
from jaxdd.problem.levels import Levels, Past
from jaxdd.problem.loads import sample_force
from jaxdd.problem.means import Means, PressureLevel
from jaxdd.problem.problem import Problem, range_faults
from jaxdd.problem.rigid import rigid_faults
from jaxdd.problem.screens import Screens, conductivity_tensor, inverse_drag
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.problem.wall_nodes import WallNodes
from jaxdd.problem.walls import Imposed, Walls
from jaxdd.problem.wells import Pumping, Wells, conductivity
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients

# Net flux, relative to the flux in and out or else to the speed of the walls, that is put down to quadrature.
_LEAK, _ROUNDING = 1e-4, 1e-9
# A given force may balance the uniform fluid's weight. That stays in, unless it is this many times larger.
_OUTWEIGHS = 3.0


class Medium(Record):
    """A model's coefficients on a mesh: all that its walls, wells and point sources have no part in.

    Attributes:
        reaction: The part of the sources that depends on the solution. It is not among the coefficients.
        gravity: Its potential, unless the weight of a uniform fluid cannot be split off.
        screens: Those of the wells, calibrated unless a law decides the drag.
        fault: The first fault in these values.
    """

    tables: Tables
    basis: Basis
    boundary: Boundary
    coefficients: Coefficients
    reaction: Formula | None
    gravity: hydrostatics.Split | None
    units: dict[str, Float[Array, " #node"]]
    screens: Screens | None
    fault: Int[Array, ""]

    @staticmethod
    def of(setup: Setup, tables: Tables) -> "Medium":
        tables = tables.solving(setup.rows)
        basis, one = tables.basis(), xp.ones((1, 1))
        if tables.flow.lumped:  # whose split step passes it whole to each launch
            basis = dataclasses.replace(basis, geometry=kernels.resident(basis.geometry))
        values = _defaults(tables.dim, len(setup.names)) | _sampled(setup.coefficients, tables, basis)
        boundary = Boundary.of(basis, tables.wall_cells, tables.wall_sides)
        reaction = values.pop("reaction", None)
        values["inertia"] = Formula.of(_as_pair, values["inertia"])
        if is_law(values["diffusivity"]):
            values["diffusivity"] = Formula(Diffusivity.plus, (values["diffusivity"], 0 * one))
        if values["sorbed"] is not None:
            values["sorbed"] = Isotherms.exact(values["sorbed"].arguments, values["capacity"])
        c = Coefficients(
            given=values,
            names=setup.names,
            uniform_inertia=is_uniform(setup.coefficients.get("inertia")),
            length=tables.length() * one,
            drive=one,
            inverse_dt=0 * one,
            rate=0 * one,
            expansion=None,
            injection=None,
            injected=None,
            priming=0 * one,
        )
        faults = [
            (Status.TANGLED, ~(basis.geometry.determinant * tables.orientation > 0)),
            (Status.TORN_SEAM, tables.torn()),
            (Status.OFF_AXIS, tables.astray(boundary)),
            *range_faults(tables.flow, c, [name for name in DECLARED if name not in c.laws]),
        ]
        screens = None if setup.wells is None else setup.wells.screens
        if screens is not None and not is_law(c.gamma):
            screens = screens.calibrated(inverse_drag(restrict(c.gamma, screens.cells), tables.dim))
        gravity, units = _split_gravity(setup, tables, basis, c), tables.flow.force_units(basis)
        return Medium(tables, basis, boundary, c, reaction, gravity, units, screens, first_fault(faults))

    @staticmethod
    def part_of(setup: Setup) -> Any:
        """The numbers that it is made of."""
        return setup.coefficients, setup.reference, setup.wells and setup.wells.screens

    def forced(self, setup: Setup, *, steady: bool) -> "Sampled":
        """With the walls, the wells and the point sources of a model that has this medium."""
        tables, basis, c, count = self.tables, self.basis, self.coefficients, len(setup.names)
        walls = Walls.of(self.boundary, setup.conditions, setup.layout, c.gravity)
        if setup.stores and walls.water_tables:
            walls = dataclasses.replace(
                walls, earlier=xp.zeros((1, basis[tables.flow.wall_pressure_field].count))
            )
        pumping = None if setup.wells is None else setup.wells.exchange(basis).pumping(basis.cells)
        source = c.source
        spread, leaks = (None, []) if setup.stores else _net_flux(tables, basis, walls, pumping)
        if setup.point_sources is not None:
            source = source + setup.point_sources.density(basis)
        if self.reaction is not None or setup.conditions.has_laws:
            parts = source, *([] if self.reaction is None else [self.reaction])
            source = positivity.Guarded.idle(Formula(evaluation.total, parts), count)
        faults = [
            *walls.faults(setup.names),
            *(fault for part in (setup.wells, setup.point_sources) if part for fault in part.faults()),
            *leaks,
            *_empty_stores(tables, basis, walls, c),
            *rigid_faults(tables, basis, walls, c, steady=steady),
        ]
        return Sampled(
            setup=setup,
            medium=self,
            coefficients=c.replace(source=source, expansion=spread),
            walls=walls,
            imposed=jax.tree.map(lambda *rows: xp.stack(rows), *map(walls.imposed, range(count))),
            pumping=pumping,
            fault=either(self.fault, first_fault(faults)),
        )


class Sampled(Record):
    """A model's values on a mesh: all of its problem that an earlier state has no part in.

    Attributes:
        pumping: As if all cells conducted alike, and took their shares of a screen's rate.
        fault: The first fault in these values.
    """

    setup: Setup
    medium: Medium
    coefficients: Coefficients
    walls: Walls
    imposed: Imposed
    pumping: Pumping | None
    fault: Int[Array, ""]

    @staticmethod
    def of(setup: Setup, tables: Tables, *, steady: bool) -> "Sampled":
        return Medium.of(setup, tables).forced(setup, steady=steady)

    @property
    def basis(self) -> Basis:
        return self.medium.basis

    def problem(
        self, past: Past | None = None, like: Problem | None = None
    ) -> tuple[Problem, Int[Array, ""]]:
        """The discrete problem, and the first fault in it. A steady one has no `past`.

        What the laws give in a fluid at rest may be taken from a problem `like` it, in the same medium.
        """
        setup = self.setup
        basis = self.basis
        tables = self.medium.tables
        source = self.medium.coefficients.source
        levels = Levels.of(setup, tables, self.walls, self.imposed, self.pumping, past)
        if past is None and setup.conditions.has_laws:
            levels = self._balanced(levels)
        weightless, points = _weightless(setup, source, past), (len(basis.rule.weights), basis.cells)
        level, weight, hydrostatic, force = self._hydrostatics(
            levels.typical if setup.tree is None else levels.lowest, weightless
        )
        c = self.coefficients.replace(
            level=level,
            unbalanced=force,
            earlier_u=xp.zeros((tables.dim, *(points if tables.flow.viscous else (1, 1)))),
            earlier_p=xp.zeros(points) if setup.stores else None,
            earlier_phi=xp.zeros((len(setup.names), *points)),
            earlier_sorbed=None if self.coefficients.sorbed is None else xp.zeros((1, 1, 1)),
            bounds=levels.under(source, setup)[..., None, None],
        )
        spread = tuple(
            setup.coefficients[name] for name in ("source", "reaction") if name in setup.coefficients
        )
        laws = c, self.walls, spread, _pressure_level(setup, tables)
        if setup.reads_pressure and self.medium.gravity is not None:
            carried = weight * c.gravity - (0.0 if force is None else force)
            laws = offers.with_hydrostatic(laws, carried, basis.geometry.origin[..., :1])
        c, walls, spread, pressure_level = laws
        problem = Problem.of(
            tables,
            basis,
            c,
            walls.less_pressure(hydrostatic),
            diffusing=setup.diffusing,
            units=self.medium.units,
            hydrostatic=hydrostatic,
            reference=levels.typical,
            weightless=weightless,
            nonnegative=levels.nonnegative,
            unsolved=tuple(
                i for i, row in enumerate(setup.scalars) if row.supplied and i not in setup.solved
            ),
            source=Formula(evaluation.total, spread) if spread else None,
            point_sources=setup.point_sources,
            wells=setup.wells,
            spread=c.expansion,
            typical=like and like.typical,
            means=_means(setup, tables, basis, levels),
            pressure_level=pressure_level,
        )
        uniform = all(is_uniform(setup.coefficients.get(name)) for name in ("gamma", "viscosity"))
        if tables.flow.lumped or (setup.wells is not None and not uniform):
            found = (
                problem.survey(conductivity, problem.at_rest()).mean(0)
                if like is None
                else like.conductivities
            )
            problem = dataclasses.replace(problem, conductivities=found)
        if setup.wells is not None:
            screens = self.medium.screens if like is None or like.bores is None else like.bores.screens
            problem = _with_wells(problem, setup.wells, screens)
        if tables.flow.lumped:
            behind = restrict(problem.conductivities, tables.wall_cells)
            problem = dataclasses.replace(problem, wall_nodes=WallNodes.of(problem.walls, behind, c.length))
        if tables.transport.limits:
            problem = with_limiter(problem, setup, levels.allowed, steady=past is None)
        faults = [
            *levels.faults,
            (Status.BUOYANCY_NOT_FINITE, ~xp.isfinite(level) | ~xp.isfinite(weightless).all()),
        ]
        return problem, either(self.fault, first_fault(faults))

    def _balanced(self, levels: Levels) -> Levels:
        setup, basis, source = self.setup, self.basis, self.medium.coefficients.source
        supplied = basis.integrate(source).sum(-1)
        if setup.point_sources is not None:
            supplied = supplied + setup.point_sources.strengths.sum(0)
        found = wall_laws.balancing(
            self.walls, self.medium.tables, self.coefficients, supplied, levels.typical
        )
        found = xp.where(np.isin(np.arange(len(found)), list(setup.means)), levels.typical, found)
        return levels._replace(typical=found, lowest=xp.where(found == levels.typical, levels.lowest, found))

    def _hydrostatics(
        self, typical: Array, weightless: Array
    ) -> tuple[Vector, Any, Float[Array, " node"], Vector | None]:
        """The buoyancy's level, that fluid's weight, the pressure that carries it, and what it cannot."""
        c, level, zero = self.coefficients, typical[:, None, None], weightless[:, None, None]
        if self.medium.gravity is None:
            return zero, 0.0, xp.zeros(self.basis[SCALARS].count), None
        if c.buoyancy is not None:
            level = map_cells(evaluation.weighed, (*c.buoyancy.arguments, level), 1, 1)
        weight, (potential, rest) = inner(c.alpha, level - zero), self.medium.gravity
        if "force" in self.setup.coefficients:
            total, given = constant((weight * c.gravity + c.force, c.force))
            removed = (total**2).sum(0).mean() > _OUTWEIGHS**2 * (given**2).sum(0).mean()
            level, weight = xp.where(removed, level, zero), removed * weight
        return level, weight, weight[0, 0] * potential, None if rest is None else weight * rest


def discretize(setup: Setup, tables: Tables, past: Past | None = None) -> tuple[Problem, Int[Array, ""]]:
    """See `Sampled.problem`."""
    return Sampled.of(setup, tables, steady=past is None).problem(past)


def _sampled(coefficients: dict[str, Any], tables: Tables, basis: Basis) -> dict[str, Any]:
    sites, values = dict[bytes, Site](), {}
    for name, value in coefficients.items():
        points = tables.flow.sampled_at(name, basis.rule)
        if is_uniform(value):
            site = _anywhere(tables)
        elif (site := sites.get(points.tobytes())) is None:  # type: ignore[assignment]
            site = sites[points.tobytes()] = Site.in_cells(basis.geometry, tables.vertices, points)
        values[name] = sample_force(value, tables, basis, site) if name == "force" else sample(value, site)
    return values


def _anywhere(tables: Tables) -> Site:
    """For what is uniform, and so needs no points."""
    return Site(np.zeros((tables.dim, 1, 1)))  # type: ignore[arg-type]


def _defaults(dim: int, scalars: int) -> dict[str, Any]:
    values = {name: declared.default_in(dim) for name, declared in DECLARED.items()} | {
        "source": np.zeros(scalars)
    }
    return {
        name: None if value is None else xp.asarray(value)[..., None, None] for name, value in values.items()
    }


def _as_pair(inertia: Array) -> Vector:
    return xp.broadcast_to(inertia, (2, *inertia.shape[-2:]))


def _net_flux(
    tables: Tables, basis: Basis, walls: Walls, pumping: Pumping | None
) -> tuple[Scalar | None, Faults]:
    """What quadrature leaves of it. That is spread evenly over div u, as a multiplier would."""
    outflow, volumes = walls.outflow(), basis.geometry.volumes[0]
    if (outflow is None and pumping is None) or (walls.opened and tables.part_count == 1):
        return None, []
    wells = xp.zeros((1, 1)) if pumping is None else pumping.expansion
    net, gross, speed = xp.zeros((3, 1)) if outflow is None else tables.by_part(outflow, tables.wall_cells)
    net = (net - tables.by_part(wells[0] * volumes)) * walls.layout.floating
    allowed = _LEAK * gross + _ROUNDING * (speed + tables.by_part(abs(wells[0]) * volumes))
    return take(net / tables.by_part(volumes), tables.parts)[None], [(Status.NET_FLUX, abs(net) > allowed)]


def _empty_stores(tables: Tables, basis: Basis, walls: Walls, c: Coefficients) -> Faults:
    """In a part with no open wall, storage alone fixes the pressure's level."""
    if c.storage is None or is_law(c.storage):
        return []
    opened = tables.by_part(walls.layout.opened + walls.storage(), tables.wall_cells)
    return [(Status.NO_STORAGE, (opened == 0) & (tables.by_part(basis.integrate(c.storage)) == 0))]


def _means(setup: Setup, tables: Tables, basis: Basis, levels: Levels) -> Means | None:
    if not setup.means:
        return None
    leaky = not tables.flow.conserves and not all(each.sets_normal for each in setup.conditions.flow.values())
    exact = {
        i: not (leaky or row.wall_law or (row.reacts and row.supplied)) for i, row in enumerate(setup.scalars)
    }
    return Means.of(tables, basis, setup.means, exact, levels.anchored)


def _pressure_level(setup: Setup, tables: Tables) -> PressureLevel | None:
    opened = any(not condition.sets_normal for condition in setup.conditions.flow.values())
    if not setup.reads_pressure or setup.stores or (opened and tables.part_count == 1):
        return None
    return PressureLevel(sample(offers.output(tables, "pressure", setup.coefficients), _anywhere(tables)))


def _with_wells(problem: Problem, wells: Wells, screens: Screens | None) -> Problem:
    """With each well's rate divided as the cells conduct. Laws count with the fluid at rest."""
    basis, c = problem.basis, problem.coefficients
    if screens is not None and screens.resistances is None:
        screens = screens.calibrated(problem.survey(conductivity_tensor, problem.at_rest(), screens.cells))
    exchange = wells.exchange(basis, problem.conductivities, screens=False)
    pumping = exchange.pumping(basis.cells)
    if c.expansion is not None:
        pumping = pumping._replace(expansion=pumping.expansion + c.expansion)
    return dataclasses.replace(
        problem,
        coefficients=c.replace(**pumping._asdict()),
        wells=dataclasses.replace(wells, screens=None),
        exchanges=(exchange,),
        bores=None if screens is None else Bores.of(wells, screens, basis),
    )


def _weightless(setup: Setup, source: Any, past: Past | None) -> Float[Array, " scalar"]:
    """The model's reference values. A scalar that is absent, and so is zero, has no weight either."""
    absent = np.array([not setup.has_values(index) for index in range(len(setup.names))])
    if past is not None:
        absent = absent & (past.mean == 0) & (source == 0).all((1, 2))
    return xp.where(absent & ~setup.crossed, 0.0, setup.reference)


def _split_gravity(setup: Setup, tables: Tables, basis: Basis, c: Coefficients) -> hydrostatics.Split | None:
    """Storage feels the whole pressure. A law does too, and can be told only of a linear part."""
    if setup.stores or (setup.reads_pressure and setup.tree is not None):
        return None
    if not is_uniform(setup.coefficients["alpha"]) or is_law(c.gravity) or is_law(c.force):
        return None
    if setup.tree is None:
        return hydrostatics.split_uniform(tables, basis, c.gravity)
    return hydrostatics.split_varying(tables, basis, setup.tree, setup.coefficients["gravity"], c.gravity)
