"""From a checked model to its discrete problem: its values on the mesh, and the faults in them."""

import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import constant, take, xp
from jaxdd._runtime.status import Faults, Status, first_fault
from jaxdd.fem.basis import Basis, State
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.chunks import map_cells
from jaxdd.fem.tensors import Scalar, Vector, inner
from jaxdd.model.evaluation import Formula, Site, is_law, pointwise, sample, with_diffusion
from jaxdd.model.preparation import is_uniform
from jaxdd.problem import hydrostatics, positivity
from jaxdd.problem.bounds import with_limiter
from jaxdd.problem.loads import sample_force
from jaxdd.problem.problem import Problem
from jaxdd.problem.ranges import range_faults
from jaxdd.problem.rigid import rigid_faults
from jaxdd.problem.setup import Setup
from jaxdd.problem.sources import Pumping, conductivity
from jaxdd.problem.space import Tables
from jaxdd.problem.walls import Walls, unbounded_by
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import GIVEN, Coefficients

# Net flux, relative to the flux in and out or else to the speed of the walls, that is put down to quadrature.
_LEAK, _ROUNDING = 1e-4, 1e-9
# A given force may balance the uniform fluid's weight. That stays in, unless it is this many times larger.
_OUTWEIGHS = 3.0


class Past(NamedTuple):
    """What a time step knows of each scalar from before: its mean, the range allowed so far, and its sign."""

    mean: Float[Array, " 2"]
    bounds: Float[Array, "2 2"]
    nonnegative: Bool[Array, " 2"]

    @staticmethod
    def of(tables: Tables, state: State, bounds: Array) -> "Past":
        basis = tables.basis()
        mean = basis.integrate(basis.evaluate(state, SCALARS)).sum(-1) / basis.geometry.volumes.sum()
        return Past(mean, bounds, positivity.nonnegative(basis[SCALARS].of(state)))


def discretize(setup: Setup, tables: Tables, past: Past | None = None) -> tuple[Problem, Int[Array, ""]]:
    """The discrete problem, and the first fault in its values. A steady problem has no `past`."""
    tables = tables.solving(setup.rows)
    basis, one = tables.basis(), xp.ones((1, 1))
    site = Site.in_cells(basis.geometry, tables.vertices, basis.rule.points)
    values = _defaults(tables.dim) | {
        name: sample_force(value, tables, basis, site) if name == "force" else sample(value, site)
        for name, value in setup.coefficients.items()
    }
    boundary = Boundary.of(basis, tables.wall_cells, tables.wall_sides)
    walls = Walls.of(boundary, setup.conditions, setup.layout, values["gravity"])
    pumping = None if setup.wells is None else setup.wells.pumping(basis)

    (reference, lowest), bounds, unanchored = _levels(setup, tables, walls, pumping, values["source"], past)
    expansion, leaks = _expansion(tables, basis, walls, pumping)
    weightless = _weightless(setup, values["source"], past)
    level, hydrostatic, force = _hydrostatics(
        setup, tables, basis, values, reference if setup.tree is None else lowest, weightless
    )
    inertia = Formula.of(_as_pair, values["inertia"])
    if setup.point_sources is not None:
        values["source"] = Formula.of(operator.add, values["source"], setup.point_sources.density(basis))
    nonnegative = xp.zeros(2, bool)
    if is_law(values["source"]):
        values["source"] = positivity.Guarded.idle(values["source"])
        nonnegative = _levels(setup, tables, walls, pumping, np.zeros(2), None)[1][:, 0] >= 0
    if is_law(values["diffusivity"]):
        values["diffusivity"] = Formula(with_diffusion, (values["diffusivity"], 0 * one))
    c = Coefficients(
        **values | {"inertia": inertia},
        uniform_inertia=is_uniform(setup.coefficients.get("inertia")),
        level=level,
        unbalanced=force,
        length=tables.length() * one,
        drive=one,
        inverse_dt=0 * one,
        rate=0 * one,
        earlier_u=xp.zeros(site.points.shape),
        earlier_phi=xp.zeros((2, *site.points.shape[1:])),
        expansion=expansion,
        injection=None if pumping is None else pumping.injection,
        injected=None if pumping is None else pumping.injected,
        bounds=bounds[..., None, None],
        priming=0 * one,
    )
    faults = [
        (Status.TANGLED, ~(basis.geometry.determinant * tables.orientation > 0)),
        (Status.TORN_SEAM, tables.torn()),
        *range_faults(tables.flow, c, [name for name in GIVEN if name not in c.laws]),
        *(fault for part in (walls, setup.wells, setup.point_sources) if part for fault in part.faults()),
        (Status.BUOYANCY_NOT_FINITE, ~xp.isfinite(level) | ~xp.isfinite(weightless).all()),
        *unanchored,
        *leaks,
        *rigid_faults(tables, basis, walls, c, steady=past is None),
    ]
    supplied = "source" in setup.coefficients or setup.point_sources is not None
    unsolved = tuple(index for index in range(2) if index not in setup.solved and supplied)
    problem = Problem.of(
        tables,
        basis,
        c,
        walls.less_pressure(hydrostatic),
        hydrostatic=hydrostatic,
        reference=reference,
        weightless=weightless,
        nonnegative=nonnegative if past is None else nonnegative & past.nonnegative,
        unsolved=unsolved,
        source=setup.coefficients.get("source"),
        point_sources=setup.point_sources,
        wells=setup.wells,
    )
    if pumping is not None and not all(is_uniform(setup.coefficients.get(n)) for n in ("gamma", "viscosity")):
        problem = _by_conductivity(problem, pumping)
    if tables.transport.limits:
        unsupplied = _levels(setup, tables, walls, pumping, np.zeros(2), past)[1]
        problem = with_limiter(problem, setup, unsupplied, steady=past is None)
    return problem, first_fault(faults)


def _defaults(dim: int) -> dict[str, Any]:
    numbers = {"gravity": -np.eye(dim)[-1], "force": np.zeros(dim), "source": np.zeros(2), "viscosity": 0.0}
    numbers |= {"porosity": 1.0, "heat_capacity": 1.0, "inertia": 1.0}
    return dict.fromkeys(GIVEN) | {
        name: xp.asarray(value)[..., None, None] for name, value in numbers.items()
    }


def _as_pair(inertia: Array) -> Vector:
    return xp.broadcast_to(inertia, (2, *inertia.shape[-2:]))


def _levels(
    setup: Setup, tables: Tables, walls: Walls, pumping: Pumping | None, source: Any, past: Past | None
) -> tuple[Float[Array, "2 2"], Float[Array, "2 2"], Faults]:
    """For each scalar, its mean and its least datum, and the range allowed. A steady one needs an anchor."""
    references, ranges, faults = [], [], Faults()
    for index in range(2):
        imposed, typical = walls.imposed(index), 0.0 if past is None else past.mean[index]
        limits, anchors = [imposed.bounds], tables.by_part(imposed.anchored, tables.wall_cells)
        if past is not None:
            limits.append(past.bounds[index])
        if pumping is not None:
            limits.append(pumping.bounds[index])
            anchors, volume = (
                anchors + tables.by_part(pumping.injection[index, 0]),
                pumping.injection[index].sum(),
            )
            typical = _ratio(pumping.injected[index].sum(), volume, typical) if past is None else typical
        if setup.point_sources is not None:
            limits.append(xp.stack(unbounded_by(setup.point_sources.strengths[:, index])))
        free = is_law(source) or setup.cross_diffusion
        limits.append(xp.asarray([-np.inf, np.inf]) if free else xp.stack(unbounded_by(source[index])))
        table = xp.stack(limits)
        ranges.append(
            xp.stack([table[:, 0].min(), table[:, 1].max()]) if index in setup.solved else xp.zeros(2)
        )
        # Under varying gravity the buoyancy counts from the lowest value, as that of data from zero up does.
        on_walls = _ratio(imposed.total, imposed.area, typical)
        references.append(xp.stack([on_walls, xp.where(imposed.area > 0, imposed.lowest, typical)]))
        if past is None and index in setup.solved and not setup.reacts:
            faults.append((Status.NO_LEVEL, anchors == 0))
    return xp.stack(references, 1), xp.stack(ranges), faults


def _ratio(total: Array, measure: Array, otherwise: Any) -> Array:
    return xp.where(measure > 0, total / xp.where(measure > 0, measure, 1.0), otherwise)


def _expansion(
    tables: Tables, basis: Basis, walls: Walls, pumping: Pumping | None
) -> tuple[Scalar | None, Faults]:
    """What div u must be. What quadrature leaves of the net flux is spread evenly, as a multiplier would."""
    outflow, volumes = walls.outflow(), basis.geometry.volumes[0]
    if outflow is None and pumping is None:
        return None, []
    wells = xp.zeros((1, 1)) if pumping is None else pumping.expansion
    net, gross, speed = xp.zeros((3, 1)) if outflow is None else tables.by_part(outflow, tables.wall_cells)
    net = (net - tables.by_part(wells[0] * volumes)) * walls.layout.floating
    allowed = _LEAK * gross + _ROUNDING * (speed + tables.by_part(abs(wells[0]) * volumes))
    return wells + take(net / tables.by_part(volumes), tables.parts), [(Status.NET_FLUX, abs(net) > allowed)]


def _by_conductivity(problem: Problem, even: Pumping) -> Problem:
    """With each well's rate divided as the cells conduct. Laws count with the fluid at rest."""
    assert problem.wells is not None and problem.coefficients.expansion is not None
    pumping = problem.wells.pumping(problem.basis, problem.survey(conductivity, problem.at_rest()).mean(0))
    expansion = problem.coefficients.expansion + pumping.expansion - even.expansion
    return problem.replace(expansion=expansion, injection=pumping.injection, injected=pumping.injected)


def _weightless(setup: Setup, source: Any, past: Past | None) -> Float[Array, " 2"]:
    """The model's reference values. A scalar that is absent, and so is zero, has no weight either."""
    absent = np.array([not setup.has_values(index) for index in range(2)])
    if past is not None:
        absent = absent & (past.mean == 0) & (is_law(source) or (source == 0).all((1, 2)))
    return xp.where(absent & (not setup.cross_diffusion), 0.0, setup.reference)


def _hydrostatics(
    setup: Setup, tables: Tables, basis: Basis, values: dict[str, Any], reference: Array, weightless: Array
) -> tuple[Vector, Float[Array, " node"], Vector | None]:
    """The level of the buoyancy, the pressure that carries that fluid's weight, and what it cannot carry."""
    level, zero = reference[:, None, None], weightless[:, None, None]
    gravity, force = values["gravity"], values["force"]
    if not is_uniform(setup.coefficients["alpha"]) or is_law(gravity) or is_law(force):
        return zero, xp.zeros(basis[SCALARS].count), None
    if values["buoyancy"] is not None:
        level = map_cells(pointwise, (*values["buoyancy"].arguments, level), 1, 1)
    if setup.tree is None:
        potential, rest = hydrostatics.split_uniform(tables, basis, gravity)
    else:
        potential, rest = hydrostatics.split_varying(
            tables, basis, setup.tree, setup.coefficients["gravity"], gravity
        )
    weight = inner(values["alpha"], level - zero)
    if "force" in setup.coefficients:
        total, given = constant((weight * gravity + force, force))
        removed = (total**2).sum(0).mean() > _OUTWEIGHS**2 * (given**2).sum(0).mean()
        level, weight = xp.where(removed, level, zero), removed * weight
    return level, weight[0, 0] * potential, None if rest is None else weight * rest
