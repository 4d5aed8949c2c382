"""The semi-augmented mixed scheme of Alvarez, Colmenares and Sequeira for the flow.

In a body of revolution the pseudostress has a hoop component. Its unknown is (σ_rr − σ_θθ)/r, which is what
the divergence needs and is smooth at the axis.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Int

from jaxdd._jax.arrays import take, xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import At, Jets, Operator
from jaxdd.fem.measure import curvature
from jaxdd.fem.tensors import (
    Scalar,
    Tensor,
    Vector,
    against_components,
    dev,
    deviatoric_basis,
    dot,
    from_components,
    identity,
    inner,
    outer,
    skew,
    stack,
    sym,
    trace,
)
from jaxdd.model.conditions import FlowCondition
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import VELOCITY, Flow
from jaxdd.schemes.terms import Coefficients, FacetCoefficients, WallData

_HOOP = "hoop"
_TIE = 1 - 1e-6  # rounding error must not decide among equals
_WALL_PENALTY = 4.0  # times ν/h, on the part of the velocity that a wall sets; 0 and 40 do as well
_LEAST_DARCY = 1e-10 / 1.01  # below it, rounding swamps the viscous stress


def balances(at: At, c: Coefficients) -> tuple[Tensor, Vector]:
    """What is left of the constitutive law and of the momentum balance."""
    law = 2 * c.viscosity * strain(at) - dev(true_stress(at, c))
    momentum = terms.acceleration(at, c) + terms.drag(at, c) - divergence(at) - c.drive * terms.forces(at, c)
    return law, momentum if c.uniform_inertia else momentum + terms.convection(at, c)


def strain(at: At) -> Tensor:
    return from_components(at.t, at.measure.directions(at.geometry.dim))


def pseudostress(at: At) -> Tensor:
    if _HOOP not in at.cells.fields:
        return at.sigma
    return at.measure.tensor(at.sigma, at.sigma[0, 0] - at.x[0] * at.hoop[0])


def divergence(at: At) -> Vector:
    """That of the pseudostress."""
    if _HOOP not in at.cells.fields:
        return at.div_sigma
    return at.div_sigma + stack([at.hoop[0], at.sigma[1, 0] * curvature(at)])


def against_pseudostress(at: At, tensor: Tensor, vector: Vector) -> Jets:
    """The form tensor:τ + vector·div τ."""
    if _HOOP not in at.cells.fields:
        return {"sigma": tensor, "div_sigma": vector}
    radial = stack([tensor[2, 2], vector[1] * curvature(at)])
    return {
        "sigma": tensor[:2, :2] + outer(radial, identity(2)[0]),
        "div_sigma": vector,
        "hoop": (vector[0] - at.x[0] * tensor[2, 2])[None],
    }


def true_stress(at: At, c: Coefficients | FacetCoefficients) -> Tensor:
    """2νe(u) − pI. Only a uniform inertia can be moved into the pseudostress."""
    sigma = pseudostress(at)
    return sigma + c.inertia[1] * at.measure.tensor(outer(at.u, at.u)) if c.uniform_inertia else sigma


def default_kappa(at: At, c: Coefficients) -> tuple[Scalar, Scalar, Scalar]:
    """The paper's choice, with the values at the point in place of global bounds."""
    nu, resistance = c.viscosity, terms.scalar_drag(c.gamma) + c.inertia[0] * c.inverse_dt / c.porosity
    if c.forchheimer is not None:
        resistance += c.forchheimer * xp.sqrt(inner(at.u, at.u) + (nu / c.length) ** 2)
    return nu / 2, 1 / (resistance + nu / c.length**2), 1 / (2 * nu)


def cell_form(at: At, data: Coefficients) -> Jets:
    c = data.at(at)
    law, momentum = balances(at, c)
    k1, k2, k3 = default_kappa(at, c) if c.stabilization is None else c.stabilization
    t, grad_u = strain(at), terms.velocity_gradient(at)
    gradient = t + skew(grad_u)
    if c.expansion is not None:
        gradient += c.drive * c.expansion / len(t) * identity(len(t))
    return {
        "t": against_components(law, len(at.t)),
        **against_pseudostress(at, gradient - k3 * law, at.u - k2 * momentum),
        **terms.against_velocity(at, momentum, k1 * (sym(grad_u) - t) - skew(pseudostress(at))),
    }


def _traction(wall: FlowCondition, stress: Tensor, normal: Vector, drive: Scalar) -> Vector:
    """A vector whose free part must vanish. The pressure is kept out of the shear of a curved wall."""
    dim = len(normal)
    if wall.wall_pressure is None:
        return dot(dev(stress)[:dim, :dim], normal)
    return dot(stress[:dim, :dim], normal) + drive * wall.wall_pressure * normal


class Pseudostress(Flow):
    name = "pseudostress"
    conserves = False
    noise = 1e-8
    wall_fields = (VELOCITY,)
    axis_fields: ClassVar[dict[str, int]] = {VELOCITY: 0, "stress": 1}

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (
            Operator("t", "strain"),
            Operator("sigma", "stress"),
            Operator("div_sigma", "stress", "divergence"),
            Operator("u", VELOCITY),
            Operator("grad_u", VELOCITY, "gradient"),
            *([Operator("hoop", _HOOP)] if self.measure.degree else []),
        )

    def elements(self, order: int, dim: int) -> dict[str, Element]:
        return {
            "strain": Element("discontinuous", order, dim, len(deviatoric_basis(dim)) + self.measure.degree),
            **({_HOOP: Element("discontinuous", order, dim)} if self.measure.degree else {}),
            "stress": Element("raviart_thomas", order + 1, dim, dim),
            VELOCITY: Element("lagrange", order + 1, dim, dim),
        }

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        return [Integral(cell_form, c, degree)]

    def prescribed(self, condition: FlowCondition) -> tuple[str, ...]:
        return (VELOCITY,) if condition.sets_normal and condition.sets_tangential else ()

    def wall_values(self, field: str, condition: FlowCondition, wall: Boundary) -> Vector | None:
        return condition.wall_velocity

    def wall_form(self, at: At, data: WallData) -> Jets:
        wall, m, c = data.condition, data.normal, data.coefficients.at(at)
        if self.prescribed(wall):
            return {"sigma": -outer(c.drive * wall.wall_velocity, at.n)}
        free = wall.free(at.u, m)
        traction = wall.free(_traction(wall, true_stress(at, c), at.n, c.drive), m)
        if (drag := wall.drag(free)) is not None:
            traction += drag
        if not wall.sets_normal:
            traction += terms.backflow(inner(at.u, at.n), c, data.outlet) * at.u
        return {
            "sigma": -outer(free, at.n),
            "u": traction + _WALL_PENALTY * c.viscosity / at.h * (at.u - free),
        }

    def pins(self, basis: Basis, cells: Array, sides: Array) -> Int[Array, " cell"]:
        """Those on which the identity tensor is largest."""
        stress = basis["stress"]
        sizes = abs(basis.interpolate("stress", identity(basis.geometry.dim))).ravel()
        shared = take(stress.unknowns[:, : stress.element.shared], cells).reshape(-1, len(cells))
        sizes = take(sizes, shared - stress.start)
        return xp.take_along_axis(shared, (sizes >= _TIE * sizes.max(0)).argmax(0)[None], 0)[0]

    def force_units(self, basis: Basis) -> dict[str, Array]:
        areas, stress = basis.geometry.facet_sizes.mean(0), basis["stress"]
        return {"stress": stress.average(xp.broadcast_to(areas, stress.nodes.shape))}

    def output(self, name: str, at: At, convection: Scalar) -> Array:
        if name == "pressure":
            return -(trace(pseudostress(at)) + convection * inner(at.u, at.u)) / len(pseudostress(at))
        return pseudostress(at) if name == "stress" else strain(at)

    def from_outputs(self, field: str, output: Callable[[str], Array], basis: Basis) -> Array:
        geometry, element = basis.geometry, basis[field].element
        if field == _HOOP:
            sigma = output("stress")
            return (sigma[0, 0] - sigma[2, 2])[None] * curvature(geometry.at(element.points.T[..., None]))
        if field != "strain":
            return output(field)[: geometry.dim, : geometry.dim] if field == "stress" else output(field)
        tensors = deviatoric_basis(self.measure.directions(geometry.dim))[: element.components]
        dual = np.linalg.pinv(tensors.reshape(len(tensors), -1)).T.reshape(tensors.shape)
        return xp.einsum("mij,ijqc->mqc", dual, output(field))

    def soft_values(self, dim: int) -> dict[str, Any]:
        """A pressure, which no viscous term sees."""
        return {"stress": identity(dim)}

    def faults(self, c: Any) -> Faults:
        return [(Status.BAD_VISCOSITY, c.viscosity <= 0)]

    def difficulties(self, c: Any) -> Faults:
        return [
            (Status.ILL_CONDITIONED, _LEAST_DARCY * terms.scalar_drag(c.gamma) * c.length**2 > c.viscosity)
        ]
