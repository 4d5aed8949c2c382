"""Darcy flow by control-volume finite elements (CVFE), with the pressure and the scalars at the vertices.

Each vertex has a control volume, and fluid passes between them along the edges of the cells:

    inflow into a from b = conductance × (p_b − p_a − ½ (f_a + f_b)·(x_b − x_a))

where f is the buoyancy and the force. Taking the weight along the edge keeps fluid in layers at rest. A
cell's velocity is the sum of its edges' flows, and is eliminated cell by cell. Masses are lumped.

The forms run on the `LUMPED` rule, whose points stand for the vertices.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import opaque, take, unstacked, xp
from jaxdd._runtime.status import Faults
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.boundary import Boundary, facet_projection
from jaxdd.fem.elements import Element
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.jets import At, Jets, Operator
from jaxdd.fem.quadrature import LUMPED, Rule, cell_rule, edge_vertices, facet_rule, reference_vertices
from jaxdd.fem.tensors import Scalar, Vector, adjugate, determinant, identity, inner, magnitude, stack, times
from jaxdd.model.conditions import FlowCondition, ScalarCondition
from jaxdd.schemes import terms
from jaxdd.schemes.hdg import Darcy
from jaxdd.schemes.scheme import PRESSURE, SCALARS, VELOCITY, Flow, Transport
from jaxdd.schemes.terms import Coefficients, FacetCoefficients, WallData
from jaxdd.schemes.transport import galerkin
from jaxdd.schemes.transport.bounded import Bounded
from jaxdd.schemes.transport.galerkin import Galerkin

_INSET = 1e-9  # of the way from a vertex to the centroid, so that data which jump there count from this cell

Edges = list[Float[Array, "... 1 cell"]]  # for each of a cell's `edge_vertices`


def at_centroid(at: At) -> At:
    """Where the laws of a conductance are read. `at` may have the cell's velocity as `cell_u`."""
    centre = np.full((at.geometry.dim, 1, 1), 1 / (at.geometry.dim + 1))

    def mean(key: str) -> Callable[[], Array]:
        return lambda: _total(corners := _at_vertices(getattr(at, key), 0)) / len(corners)

    return at.replace(
        {
            **dict.fromkeys(("x", "place"), at.geometry.points(centre)),
            "u": at.read.get("cell_u", at.u[:, :1]),
            **{key: mean(key) for key in ("phi", "grad_phi", "p")},
        }
    )


def conductances(geometry: Geometry, conductivity: Array) -> Edges:
    """A cell's part in those of its edges, −∇λ_a·K∇λ_b, for each unit of its volume."""
    slopes, dim = geometry.slopes, geometry.dim
    if conductivity.ndim == 2:
        return [-conductivity * inner(slopes[a], slopes[b]) for a, b in edge_vertices(geometry.dim)]
    entries = unstacked(conductivity.reshape(dim * dim, *conductivity.shape[2:]))
    fluxes = [[inner(entries[dim * i : dim * (i + 1)], slope) for i in range(dim)] for slope in slopes]
    return [-inner(slopes[a], fluxes[b]) for a, b in edge_vertices(geometry.dim)]


def _drag(at: At, c: Coefficients) -> Array:
    if c.forchheimer is None:
        return c.gamma
    return c.gamma + c.forchheimer * magnitude(at.u) * (1.0 if c.gamma.ndim == 2 else identity(len(c.gamma)))


def mobility(at: At, c: Coefficients) -> Array:
    """The inverse of all the drag."""
    drag = _drag(at, c)
    return 1 / drag if drag.ndim == 2 else adjugate(drag) / determinant(drag)


def weights_along(at: At, c: Coefficients) -> Edges:
    """By how much the pressure of a fluid at rest rises along each edge."""
    forces, edges = _at_vertices(c.drive * terms.forces(at, c), at.geometry.dim), at.geometry.edges
    ends = edge_vertices(at.geometry.dim)
    return [inner(forces[a] + forces[b], edge) / 2 for (a, b), edge in zip(ends, edges, strict=True)]


def cell_velocity(geometry: Geometry, inflows: Edges) -> Vector:
    """From the inflows into the first vertex of each edge, for each unit of the cell's volume.

    From the pressure's gradient instead, flat tetrahedra would get a false vertical velocity.
    """
    return xp.stack(opaque([-inner(inflows, lengths) for lengths in zip(*geometry.edges, strict=True)]))


def box_volumes(geometry: Geometry) -> Float[Array, "vertex cell"]:
    """A cell's part in the control volume of each of its vertices."""
    return geometry.weights(cell_rule(geometry.dim, LUMPED))


def volume_deficit(at: At, c: Coefficients) -> Float[Array, "vertex cell"]:
    """What a cell's part of each control volume must get from outside the cell, for each unit of it."""
    geometry = at.geometry
    leaving = -xp.concatenate([inner(slope, at.u[:, :1]) for slope in geometry.slopes])
    return leaving * geometry.volumes / box_volumes(geometry) - terms.volume_supply(at, c)


def _inflows(at: At, data: Coefficients, rises: Any) -> Edges:
    """Where the pressure `rises` so along the edges."""
    centre, weights = at_centroid(at), weights_along(at, data.at(at))
    shares = conductances(at.geometry, mobility(centre, data.at(centre)))
    return [share * (rise - weight) for share, rise, weight in zip(shares, rises, weights, strict=True)]


def _carrying(at: At, data: Coefficients) -> Edges:
    """The same in terms of the velocity, so that a state of rest needs no pressure to carry nothing."""
    centre, edges = at_centroid(at), at.geometry.edges
    falling = cell_velocity(at.geometry, _inflows(at, data, [0.0] * len(edges)))
    gradient = times(_drag(centre, data.at(centre)), falling - centre.u)
    return _inflows(at, data, [inner(gradient, edge) for edge in edges])


def _at_vertices(values: Array, dim: int | None = None) -> list[Array]:
    """Each with an axis of length one for the points."""
    count = values.shape[-2]
    return [values[..., a : a + 1, :] for a in range(count)] if count > 1 else [values] * ((dim or 0) + 1)


def _differences(values: Array) -> Edges:
    corners = _at_vertices(values)
    return [corners[b] - corners[a] for a, b in edge_vertices(len(corners) - 1)]


def _total(parts: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def flow_form(at: At, data: Coefficients) -> Jets:
    centre, driven = at_centroid(at), cell_velocity(at.geometry, _inflows(at, data, _differences(at.p[0])))
    return {
        # As a force. As a velocity, a nonlinear drag would make the Jacobian singular where the flow turns.
        "u": times(_drag(centre, data.at(centre)), at.u - driven),
        "p": volume_deficit(at, data.at(at))[None],
    }


def transport_form(at: At, data: Coefficients) -> Jets:
    """A scalar crosses an edge with the mean of its values at both ends, which is a central flux."""
    c, geometry, k = data.at(at), at.geometry, data.at(at_centroid(at)).diffusivity
    by_scalar = zip(*(conductances(geometry, own) for own in k.own), strict=True)
    gains: list[Any] = [0.0] * (geometry.dim + 1)
    for (a, b), inflow, rise, own, unit in zip(
        edge_vertices(geometry.dim),
        _carrying(at, data),
        _differences(at.phi),
        by_scalar,
        conductances(geometry, np.ones((1, 1))),  # type: ignore[arg-type]
        strict=True,
    ):
        diffused, carried = stack(own) * rise, data.names.if_carried(inflow * rise / 2)
        if k.cross is not None:
            crossed = k.cross * unit * rise[1::-1]
            diffused = diffused + xp.pad(crossed, [(0, len(rise) - 2), (0, 0), (0, 0)])
        gains[a], gains[b] = gains[a] + carried + diffused, gains[b] + carried - diffused
    exchanged = xp.concatenate(gains, -2) * geometry.volumes / box_volumes(geometry)
    return {"phi": galerkin.storage(at, c) - galerkin.supply(at, c) - exchanged}


def inlet_form(at: At, data: tuple[Coefficients, Vector, Vector, Scalar]) -> Jets:
    """What fluid brings in through an open wall. The cells round a vertex share the inflow by their deficits.

    The data are the share of a vertex's inflow that has a value, that times the value, and what other walls
    deliver there.
    """
    c, share, brought, delivered = data
    return {"phi": (share * at.phi - brought) * (volume_deficit(at, c.at(at)) - delivered)}


class Affine(NamedTuple):
    """An inflow of volume into each vertex through a facet: `supply` − `slope` p."""

    supply: Any
    slope: Any

    def at(self, pressure: Array) -> Array:
        return self.supply - self.slope * pressure


def leak_form(at: At, inflow: Affine) -> Jets:
    """On the cells behind the walls, as the next is."""
    return {"p": -inflow.at(at.p[0])[None] / box_volumes(at.geometry)}


def leak_inlet_form(at: At, data: tuple[Affine, Affine, Vector, Vector, Vector, Vector, Vector]) -> Jets:
    """What fluid brings in through a leak, less what `inlet_form` counts for the walls' whole exchange.

    The data are those two inflows, where the facet has an `Inlet` and its value, where it has a total flux,
    and those of `inlet_form`.
    """
    leak, whole, inlet, value, sieve, share, brought = data
    inflow = leak.at(at.p[0])
    own = xp.where(inflow > 0, inflow, 0.0) * (inlet * at.phi - value) + inflow * sieve * at.phi
    return {"phi": (own - whole.at(at.p[0]) * (share * at.phi - brought)) / box_volumes(at.geometry)}


@functools.cache
def _wall_form(degree: int) -> Callable[[At, Any], Jets]:
    def form(at: At, data: tuple[ScalarCondition, Vector, galerkin.Delivery, FacetCoefficients]) -> Jets:
        (condition, unit, delivery, c), field = data, at.cells.fields[SCALARS]

        def inflow(vertex: Array) -> Scalar:
            """At the points of the wall, if all had the scalars of that vertex."""
            there = at.replace({"phi": xp.broadcast_to(vertex, at.phi.shape)})
            return condition.diffusive_inflow(galerkin.WallPoint(there, unit, delivery, c.at(at)))

        inflows = stack([inflow(vertex) for vertex in _at_vertices(field.values)])
        # The polynomial on each facet that has the lumped moments.
        points, weights = facet_rule(field.element.dim, degree)
        table = field.element.tabulate("value", points)[0] * weights[:, None]
        inflows = xp.broadcast_to(at.measure.weighted(inflows, at), (len(inflows), *at.x.shape[1:]))
        moments = xp.einsum("sqb,bsqc->sbc", table, inflows.reshape(len(inflows), *table.shape[:2], -1))
        dual = xp.einsum("sbq,sbc->sqc", facet_projection(field.element, degree) / weights, moments)
        return {"phi": -unit * dual.reshape(at.x.shape[1:])}

    return form


class Central(Galerkin):
    """The scalars of the nodal scheme."""

    lagged: ClassVar[frozenset[tuple[str, str]]] = frozenset()

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        return [Integral(transport_form, c, degree, pointwise=False)]

    def wall_integral(self, wall: Boundary, data: tuple[Any, ...]) -> Integral:
        return Integral(_wall_form(wall.degree), data, wall.degree, True, wall.sides, False, False)


class BoundedCentral(Bounded, Central):
    """With the upwinding and the penalty of `Bounded`. The split step corrects the fluxes instead."""


class Nodal(Flow):
    name = "nodal"
    viscous = False
    conserves = True
    lumped = True
    orders = range(1)
    default_order = 0
    transports: ClassVar[dict[str, type[Transport]]] = {"galerkin": Central, "bounded": BoundedCentral}
    wall_fields: ClassVar[tuple[str, ...]] = ()
    wall_pressure_field = PRESSURE

    @property
    def operators(self) -> tuple[Operator, ...]:
        return Operator("u", VELOCITY), Operator("grad_u", VELOCITY, "gradient"), Operator("p", PRESSURE)

    def elements(self, order: int, dim: int) -> dict[str, Element]:
        return {VELOCITY: Element("discontinuous", 0, dim, dim), PRESSURE: Element("lagrange", 1, dim)}

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        return [Integral(flow_form, c, degree, pointwise=False)]

    def sampled_at(self, name: str, rule: Rule) -> Float[np.ndarray, "point dim"]:
        count, dim = rule.points.shape
        if name in ("gamma", "forchheimer", "diffusivity"):
            return np.full((1, dim), 1 / count)
        if name in ("alpha", "gravity", "force"):
            return reference_vertices(dim, _INSET)
        return rule.points

    def prescribed(self, condition: FlowCondition) -> tuple[str, ...]:
        if condition.sets_normal:
            return ()
        if type(condition).drag is not FlowCondition.drag:
            raise ValueError(
                f'flow="nodal" cannot take the drag of {type(condition).__name__}. Use flow="darcy".'
            )
        return () if condition.leaks else (PRESSURE,)

    def wall_values(self, field: str, condition: FlowCondition, wall: Boundary) -> Vector | None:
        return None if condition.wall_pressure is None else condition.wall_pressure[None]

    def wall_form(self, at: At, data: WallData) -> Jets:
        velocity = data.condition.wall_velocity
        return {} if velocity is None else {"p": data.coefficients.drive * inner(velocity, at.n)[None]}

    def pins(self, basis: Basis, cells: Array, sides: Array) -> Int[Array, " cell"]:
        return take(basis[PRESSURE].unknowns[0, 0], cells)

    def force_units(self, basis: Basis) -> dict[str, Array]:
        return {PRESSURE: xp.ones(1)}

    def output(self, name: str, at: At, convection: Scalar) -> Array:
        return Darcy(self.measure).output(name, at, convection)

    def from_outputs(self, field: str, output: Callable[[str], Array], basis: Basis) -> Array:
        return Darcy(self.measure).from_outputs(field, output, basis)

    def faults(self, c: Any) -> Faults:
        return Darcy(self.measure).faults(c)
