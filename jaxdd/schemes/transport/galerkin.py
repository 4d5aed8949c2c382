"""The transport of the scalars by the continuous Galerkin method."""

import functools
from typing import Any, NamedTuple

from jaxdd._jax.arrays import constant, xp
from jaxdd.fem.assembly import Integral
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import At, Jets, Operator
from jaxdd.fem.tensors import Scalar, Vector, dot, inner
from jaxdd.model.conditions import ScalarCondition
from jaxdd.model.scalars import PAIR
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import SCALARS, Transport
from jaxdd.schemes.terms import Coefficients, FacetCoefficients


def storage(at: Any, c: Coefficients) -> Vector:
    dissolved = c.rate * c.capacity * (at.phi - c.earlier_phi)
    return dissolved if c.sorbed is None else dissolved + c.rate * (c.sorbed - c.earlier_sorbed)


def supply(at: At, c: Coefficients) -> Vector:
    """The sources, and what the wells bring beyond the fluid that is there."""
    return c.source if c.injection is None else c.source + c.drive * (c.injected - c.injection * at.phi)


def cell_form(at: At, data: Coefficients) -> Jets:
    c = data.at(at)
    return {
        "phi": storage(at, c)
        + data.names.if_carried(dot(at.grad_phi, terms.volume_flux(at)))
        - supply(at, c),
        "grad_phi": c.diffusivity.flux(at.grad_phi),
    }


class Delivery(NamedTuple):
    """The speed at which a wall is told to let fluid in, and where that counts in place of the velocity."""

    speed: Scalar
    counts: Any


class WallPoint:
    """The wall as the scalar that `unit` selects sees it."""

    def __init__(self, at: At, unit: Vector, delivery: Delivery | None, c: Any):
        self.at, self._unit, self._delivery, self._c = at, unit, delivery, c

    @functools.cached_property
    def value(self) -> Scalar:
        return inner(self._unit, self.at.phi)

    @property
    def normal(self) -> Vector:
        return self.at.n

    @property
    def entering(self) -> Scalar:
        entering = terms.outflow(terms.volume_flux(self.at), -self.at.n)
        if self._delivery is not None:  # whose speed of zero takes the derivative of an inflow
            entering = self._delivered(
                xp.where(self._delivery.speed >= 0, self._delivery.speed, 0.0), entering
            )
        return entering + self._priming

    @property
    def carried(self) -> Scalar:
        speed = -inner(terms.volume_flux(self.at), self.at.n)
        if self._delivery is not None:
            speed = self._delivered(self._delivery.speed, speed)
        return speed * self.value + self._priming * (self.value - constant(self.value))

    def _delivered(self, speed: Scalar, otherwise: Scalar) -> Scalar:
        assert self._delivery is not None
        return xp.where(self._delivery.counts, self._c.drive * speed, otherwise)

    @property
    def _priming(self) -> Scalar:
        return self._c.priming * inner(self._unit, self._c.diffusivity.means) / self._c.length


def wall_form(at: At, data: tuple[ScalarCondition, Vector, Delivery | None, FacetCoefficients]) -> Jets:
    condition, unit, delivery, c = data
    return {"phi": -unit * condition.diffusive_inflow(WallPoint(at, unit, delivery, c.at(at)))}


def gradient_inflow_form(at: At, c: FacetCoefficients) -> Jets:
    """(𝕂∇φ)·n from the gradient within the cell."""
    return {"phi": dot(c.at(at).diffusivity.flux(at.grad_phi), at.n)}


class Galerkin(Transport):
    name = "galerkin"
    lagged = frozenset({("phi", "grad_phi")})

    @property
    def operators(self) -> tuple[Operator, ...]:
        return Operator("phi", SCALARS), Operator("grad_phi", SCALARS, "gradient")

    def elements(self, order: int, dim: int) -> dict[str, Element]:
        return {SCALARS: Element("lagrange", order + 1, dim, len(PAIR))}

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        return [Integral(cell_form, c, degree)]

    def wall_integral(self, wall: Boundary, data: tuple[Any, ...]) -> Integral:
        return Integral(wall_form, data, wall.degree, True, wall.sides)
