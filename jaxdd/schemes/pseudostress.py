"""The semi-augmented mixed scheme of Alvarez, Colmenares and Sequeira for the flow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jaxdd._jax.arrays import take, xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import At, Jets, Operator
from jaxdd.fem.tensors import (
    Scalar,
    Tensor,
    Vector,
    against_components,
    dev,
    deviatoric_basis,
    from_components,
    identity,
    inner,
    outer,
    skew,
    sym,
    trace,
)
from jaxdd.model.conditions import FlowCondition
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import VELOCITY, Flow
from jaxdd.schemes.terms import Coefficients, FacetCoefficients, WallData

_TIE = 1 - 1e-6  # rounding error must not decide among equals
_WALL_PENALTY = 4.0  # times ν/h, on the part of the velocity that a wall sets; 0 and 40 do as well
_LEAST_DARCY = 1e-10 / 1.01  # below it, rounding swamps the viscous stress


def balances(at: At, c: Coefficients) -> tuple[Tensor, Vector]:
    """What is left of the constitutive law and of the momentum balance."""
    law = 2 * c.viscosity * strain(at) - dev(true_stress(at, c))
    momentum = terms.acceleration(at, c) + terms.drag(at, c) - at.div_sigma - c.drive * terms.forces(at, c)
    return law, momentum if c.uniform_inertia else momentum + terms.convection(at, c)


def strain(at: At) -> Tensor:
    return from_components(at.t, at.cells.geometry.dim)


def true_stress(at: At, c: Coefficients | FacetCoefficients) -> Tensor:
    """2νe(u) − pI. Only a uniform inertia can be moved into the pseudostress."""
    return at.sigma + c.inertia[1] * outer(at.u, at.u) if c.uniform_inertia else at.sigma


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
    t = strain(at)
    gradient = t + skew(at.grad_u)
    if c.expansion is not None:
        gradient += c.drive * c.expansion / len(t) * identity(len(t))
    return {
        "t": against_components(law),
        "sigma": gradient - k3 * law,
        "div_sigma": at.u - k2 * momentum,
        "u": momentum,
        "grad_u": k1 * (sym(at.grad_u) - t) - skew(at.sigma),
    }


class Pseudostress(Flow):
    name = "pseudostress"
    conserves = False
    noise = 1e-8
    wall_fields = (VELOCITY,)
    operators = (
        Operator("t", "strain"),
        Operator("sigma", "stress"),
        Operator("div_sigma", "stress", "divergence"),
        Operator("u", VELOCITY),
        Operator("grad_u", VELOCITY, "gradient"),
    )

    def elements(self, order: int, dim: int) -> dict[str, Element]:
        return {
            "strain": Element("discontinuous", order, dim, len(deviatoric_basis(dim))),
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
        traction = wall.free(wall.traction(true_stress(at, c), at.n, c.drive), m)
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
        areas, stress = basis.geometry.areas.mean(0), basis["stress"]
        return {"stress": stress.average(xp.broadcast_to(areas, stress.nodes.shape))}

    def output(self, name: str, at: At, convection: Scalar) -> Array:
        if name == "pressure":
            return -(trace(at.sigma) + convection * inner(at.u, at.u)) / len(at.u)
        return at.sigma if name == "stress" else strain(at)

    def from_outputs(self, field: str, output: Callable[[str], Array], basis: Basis) -> Array:
        if field != "strain":
            return output(field)
        tensors = deviatoric_basis(basis.geometry.dim)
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
