"""Hybridised schemes whose velocity is exactly free of divergence: Darcy's, and that with viscous stress.

Velocity and pressure are discontinuous, and are eliminated cell by cell. A pressure p̄ on the facets makes
u·n continuous, and a tangential velocity ū there ties the cells' viscous stresses together.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Int

from jaxdd._jax.arrays import take, xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.elements import Element, FacetElement
from jaxdd.fem.jets import At, Jets, Operator
from jaxdd.fem.quadrature import linear_extension
from jaxdd.fem.tensors import Scalar, Vector, determinant, dot, identity, inner, outer, sym, trace
from jaxdd.model.conditions import FlowCondition
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import VELOCITY, Flow
from jaxdd.schemes.terms import Coefficients, FacetCoefficients, WallData

_PRESSURE, _FACET_PRESSURE, _FACET_VELOCITY = "pressure", "facet_pressure", "facet_velocity"
_INVISCID = 1e-8  # ν/(γh²), below which the viscosity counts for nothing


def darcy_cell_form(at: At, data: Coefficients) -> Jets:
    c, dim = data.at(at), len(at.u)
    outflow = trace(at.grad_u)
    return {
        "u": terms.drag(at, c) - c.drive * terms.forces(at, c),
        "grad_u": -at.p * identity(dim),
        "p": -(outflow if c.expansion is None else outflow - c.drive * c.expansion)[None],
    }


def darcy_facet_form(at: At, _: None) -> Jets:
    return {"u": at.facet_p * at.n, "facet_p": inner(at.u, at.n)[None]}


def viscous_cell_form(at: At, data: Coefficients) -> Jets:
    c = data.at(at)
    return {
        "u": terms.acceleration(at, c) + terms.convection(at, c),
        "grad_u": 2 * c.viscosity * sym(at.grad_u),
    }


def viscous_facet_form(at: At, data: FacetCoefficients) -> Jets:
    """[u] is the tangential part of u − ū. Like ū, it is written in the facet's tangents."""
    c, degree = data.at(at), at.cells.fields[VELOCITY].element.degree
    jump = dot(at.tangents, at.u) - at.facet_u
    shear = (
        2 * c.viscosity * (2 * (degree + 1) ** 2 / at.h * jump - dot(at.tangents, dot(sym(at.grad_u), at.n)))
    )
    carried = c.inertia[1] * inner(at.u, at.n)
    leaving = xp.where(carried > 0, carried, 0.0)
    # Without viscosity ū would have no equation where nothing flows. It then becomes the mean of both sides.
    drag = terms.scalar_drag(c.gamma) * at.h
    tie = drag * (_INVISCID * drag * at.h) ** 2 / ((_INVISCID * drag * at.h) ** 2 + c.viscosity**2)
    return {
        "u": inner(shear - (carried - leaving) * jump, at.tangents),
        "grad_u": -2 * c.viscosity * sym(outer(inner(jump, at.tangents), at.n)),
        "facet_u": -shear - (leaving + tie) * jump,
    }


class Darcy(Flow):
    name = "darcy"
    viscous = False
    conserves = True
    wall_fields: ClassVar[tuple[str, ...]] = ()
    operators: ClassVar[tuple[Operator, ...]] = (
        Operator("u", VELOCITY),
        Operator("grad_u", VELOCITY, "gradient"),
        Operator("p", _PRESSURE),
        Operator("facet_p", _FACET_PRESSURE),
    )

    def elements(self, order: int, dim: int) -> dict[str, Element]:
        return {
            VELOCITY: Element("discontinuous", order + 1, dim, dim),
            _PRESSURE: Element("discontinuous", order, dim),
            _FACET_PRESSURE: FacetElement("discontinuous", order + 1, dim),
        }

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        # The form on facets is a product of two fields, where the rule of the cells allows for three.
        return [Integral(darcy_cell_form, c, degree), Integral(darcy_facet_form, None, degree * 2 // 3, True)]

    def prescribed(self, condition: FlowCondition) -> tuple[str, ...]:
        return () if condition.sets_normal else (_FACET_PRESSURE,)

    def wall_values(self, field: str, condition: FlowCondition, wall: Boundary) -> Vector | None:
        return None if condition.wall_pressure is None else condition.wall_pressure[None]

    def wall_form(self, at: At, data: WallData) -> Jets:
        wall, c = data.condition, data.coefficients
        return (
            {}
            if wall.wall_velocity is None
            else {"facet_p": -c.drive * inner(wall.wall_velocity, at.n)[None]}
        )

    def pins(self, basis: Basis, cells: Array, sides: Array) -> Int[Array, " cell"]:
        block = basis[_FACET_PRESSURE]
        return xp.asarray(block.unknowns)[0, take(block.element.on_side.argmax(1), sides), cells]

    def force_units(self, basis: Basis) -> dict[str, Array]:
        return {_PRESSURE: xp.ones(1), _FACET_PRESSURE: xp.ones(1)}

    def output(self, name: str, at: At, convection: Scalar) -> Array:
        if name == "stress":
            return 2 * at.nu * sym(at.grad_u) - convection * outer(at.u, at.u) - at.p * identity(len(at.u))
        return at.p[0] if name == "pressure" else sym(at.grad_u)

    def from_outputs(self, field: str, output: Callable[[str], Array], basis: Basis) -> Array:
        return output(VELOCITY) if field == VELOCITY else output("pressure")[None]

    def faults(self, c: Any) -> Faults:
        return [(Status.NO_DRAG, (c.gamma if c.gamma.ndim == 2 else determinant(c.gamma)) <= 0)]


class Conservative(Darcy):
    name = "conservative"
    viscous = True
    needs_viscosity = True
    wall_fields = (_FACET_VELOCITY,)
    operators = (*Darcy.operators, Operator("facet_u", _FACET_VELOCITY))

    def elements(self, order: int, dim: int) -> dict[str, Element]:
        return super().elements(order, dim) | {
            _FACET_VELOCITY: FacetElement("discontinuous", order + 1, dim, dim - 1)
        }

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        viscous = [
            Integral(viscous_cell_form, c, degree),
            Integral(
                viscous_facet_form, c.on_facets(linear_extension(len(c.earlier_u), degree)), degree, True
            ),
        ]
        return super().integrals(c, degree) + viscous

    def prescribed(self, condition: FlowCondition) -> tuple[str, ...]:
        return super().prescribed(condition) + (self.wall_fields if condition.sets_tangential else ())

    def wall_values(self, field: str, condition: FlowCondition, wall: Boundary) -> Vector | None:
        if field != _FACET_VELOCITY:
            return super().wall_values(field, condition, wall)
        velocity = condition.wall_velocity
        return None if velocity is None else dot(wall.own_side(wall.basis.geometry.tangents), velocity)

    def wall_form(self, at: At, data: WallData) -> Jets:
        wall = data.condition
        if not wall.sets_normal:
            drag = terms.backflow(inner(at.u, at.n), data.coefficients.at(at), data.outlet)
            return {"u": drag * wall.free(at.u, at.n)}
        if not wall.sets_tangential:
            # Flow along a curved wall crosses its chords. Kept from that, it would catch on each vertex.
            return {"facet_p": -inner(wall.free(at.u, data.normal), at.n)[None]}
        return super().wall_form(at, data)

    def from_outputs(self, field: str, output: Callable[[str], Array], basis: Basis) -> Array:
        if field != _FACET_VELOCITY:
            return super().from_outputs(field, output, basis)
        velocity, tangents = output(VELOCITY), basis.geometry.tangents
        return dot(xp.repeat(tangents, velocity.shape[1] // tangents.shape[2], 2), velocity)

    def faults(self, c: Any) -> Faults:
        inviscid = [(code, (c.viscosity == 0) & holds) for code, holds in super().faults(c)]
        return [(Status.BAD_VISCOSITY, c.viscosity < 0), *inviscid]
