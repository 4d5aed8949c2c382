"""The data that the forms read, and the terms of the model that all schemes share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, xp
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import Traced
from jaxdd.fem.jets import At, Jets
from jaxdd.fem.measure import curvature
from jaxdd.fem.tensors import Scalar, Tensor, Vector, dot, inner, magnitude, ratio, times, trace
from jaxdd.model.conditions import FlowCondition, Leak
from jaxdd.model.evaluation import is_law, resolve
from jaxdd.model.scalars import ScalarNames
from jaxdd.model.table import DECLARED

REMAINDER = "remainder"  # the name of the field b in `volume_flux`
_TANGENTIAL = 1e-10  # of the speed on a cell's facets: a flow across one that may be a rounding error
_DAMPED_REYNOLDS = 5.0  # up to this Reynolds number of the domain, friction alone keeps backflow in check


class _Data(Record):
    def at(self, at: At) -> Any:
        """The same, with each law replaced by its value when it is read."""
        return _Resolved(self, at)


class _Resolved:
    def __init__(self, data: _Data, at: At):
        self._data, self._at = data, at

    def __getattr__(self, name: str) -> Any:
        vars(self)[name] = value = resolve(getattr(self._data, name), self._at)
        return value


class Coefficients(_Data):
    """The model at the quadrature points. An axis of length one stands for all points, or all cells.

    Attributes:
        given: The model's coefficients, which may be laws. Each is also an attribute.
        level: The buoyancy counts from here. The weight of that fluid is in the hydrostatic pressure,
            but for the force `unbalanced`.
        drive: The fraction of all that moves the fluid.
        rate: The time derivative of u is `rate * (u - earlier_u)`, and likewise for φ, p and what is sorbed.
        expansion: What div u must be: the wells, and what quadrature leaves of the walls' net flux.
        injection, injected: For each scalar, the wells' volume that has a value, and that times the value.
        bounds: The least and the largest value that the data allow each scalar. They may be infinite.
        priming: One in the first step from rest, where an inlet has no flow to hold its scalar.
        limiter: For a transport that `limits`, what it needs beside the bounds.
    """

    given: dict[str, Any]
    names: ScalarNames = static()
    uniform_inertia: bool = static()
    length: Scalar
    drive: Scalar
    inverse_dt: Scalar
    rate: Scalar
    expansion: Scalar | None
    injection: Vector | None
    injected: Any
    priming: Scalar
    # These depend on the earlier state, and are missing until that is known.
    level: Any = None
    unbalanced: Vector | None = None
    earlier_u: Any = None
    earlier_phi: Any = None
    earlier_p: Any = None
    earlier_sorbed: Any = None
    bounds: Any = None
    limiter: Any = None

    def __getattr__(self, name: str) -> Any:
        if name not in DECLARED:
            raise AttributeError(name)
        return self.given[name]

    def replace(self, **changes: Any) -> "Coefficients":
        given = {name: changes.pop(name, value) for name, value in self.given.items()}
        return dataclasses.replace(self, given=given, **changes)

    @property
    def laws(self) -> list[str]:
        return [name for name in DECLARED if is_law(self.given[name])]

    def on_facets(
        self, extension: Float[np.ndarray, "facet_point point"] | None = None
    ) -> "FacetCoefficients":
        """With each cell's means. An `extension` carries the viscosity to the facets instead."""

        def carried(given: Any, carry: Callable[[Array], Array]) -> Any:
            def one(leaf: Any) -> Any:
                return leaf if isinstance(leaf, Traced) or leaf.shape[-2] == 1 else carry(leaf)

            return jax.tree.map(one, given, is_leaf=lambda node: isinstance(node, Traced))

        some = self.gamma, self.viscosity, self.diffusivity, self.inertia
        gamma, nu, k, inertia = carried(some, lambda values: values.mean(-2, keepdims=True))
        if extension is not None:
            nu = carried(self.viscosity, lambda values: xp.matmul(extension, values))
        return FacetCoefficients(
            gamma, nu, k, inertia, self.uniform_inertia, self.length, self.drive, self.rate, self.priming
        )


class FacetCoefficients(_Data):
    """What forms on facets read. Functions of x count with their mean over the cell; laws are exact."""

    gamma: Any
    viscosity: Any
    diffusivity: Any
    inertia: Any
    uniform_inertia: bool = static()
    length: Scalar
    drive: Scalar
    rate: Scalar
    priming: Scalar


class WallData(Record):
    """What the form of a flow condition reads.

    Attributes:
        normal: That of the smooth wall which the facets stand for.
        outlet: One on the open walls that are outlets, and zero on the others.
        leak: That of a condition which `leaks`, and `engaged` where the aquifer is in contact with it.
        storing, earlier: A wall with storage takes up `storing` × (p − `earlier`).
    """

    condition: FlowCondition
    normal: Vector
    outlet: Scalar
    leak: Leak | None
    engaged: Any
    storing: Scalar | None
    earlier: Scalar | None
    coefficients: FacetCoefficients


def outflow(u: Vector, n: Vector) -> Scalar:
    """The positive part of u·n, for upwinding.

    Along a wall or a line of symmetry u·n is a rounding error, whose sign differs from kernel to kernel. The
    Jacobian and the residual's derivative must agree on the slope there, so it is zero.
    """
    leaving, tangential = inner(u, n), _TANGENTIAL * constant(abs(u).sum(0).max(0))
    return xp.where(leaving > tangential, leaving, constant(xp.maximum(leaving, 0.0)))


def backflow(leaving: Scalar, c: FacetCoefficients, outlet: Scalar) -> Scalar:
    """The drag at an outlet that takes from entering fluid the kinetic energy which it would bring in."""
    entering = xp.maximum(-c.inertia[1] * leaving, 0.0)
    reynolds = entering * c.length / (c.viscosity + scalar_drag(c.gamma) * c.length**2)
    share = xp.clip(reynolds / _DAMPED_REYNOLDS - 1, 0.0, 1.0)
    return outlet * share**2 * (3 - 2 * share) * entering / 2


def volume_flux(at: At) -> Vector:
    """The velocity that conserves volume and carries the scalars: u, and any remainder b/r. See `hdg`."""
    return at.u + at.b * curvature(at) if REMAINDER in at.cells.fields else at.u


def volume_supply(at: At, c: Coefficients) -> Scalar:
    """What div u must be: the wells, less what goes into storage."""
    pumped: Any = 0.0 if c.expansion is None else c.drive * c.expansion
    return pumped if c.storage is None else pumped - c.rate * c.storage * (at.p[0] - c.earlier_p)


def velocity_gradient(at: At) -> Tensor:
    return at.measure.gradient(at.u, at.grad_u, at)


def against_velocity(at: At, force: Vector, stress: Tensor) -> Jets:
    """The form force·v + stress:∇v."""
    return dict(zip(("u", "grad_u"), at.measure.against_gradient(force, stress, at), strict=True))


def acceleration(at: At, c: Coefficients) -> Vector:
    return c.inertia[0] * c.rate / c.porosity * (at.u - c.earlier_u)


def convection(at: At, c: Coefficients) -> Vector:
    return c.inertia[1] * dot(at.grad_u, at.u)


def drag(at: At, c: Coefficients) -> Vector:
    linear = times(c.gamma, at.u)
    return linear if c.forchheimer is None else linear + c.forchheimer * magnitude(at.u) * at.u


def forces(at: At, c: Coefficients) -> Vector:
    """Buoyancy and body force, at the full drive."""
    weight = at.phi if c.buoyancy is None else c.buoyancy
    total = inner(c.alpha, weight - c.level) * c.gravity + c.force
    return total if c.unbalanced is None else total + c.unbalanced


def derivatives(term: Callable[[At, Any], Array], at: At, data: Coefficients, key: str) -> Array:
    """Of `term(at, coefficients)` by each component of the field `key`, along the first axis."""
    field = getattr(at, key)

    def value(changed: Array) -> Array:
        moved = at.replace({key: changed})
        return term(moved, data.at(moved))

    def along(unit: Array) -> Array:
        return jax.jvp(value, (field,), (jnp.broadcast_to(unit, field.shape),))[1]

    return jax.vmap(along)(np.eye(len(field))[..., None, None])  # type: ignore[arg-type]


def own_rows(term: Callable[[At], Vector], at: At, changed: Any) -> Vector:
    """Each scalar's row of `term`, where that scalar alone has its value in `changed`."""

    def where(own: Array) -> Vector:
        return jnp.broadcast_to(term(at.replace({"phi": jnp.where(own, changed, at.phi)})), at.phi.shape)

    each = np.arange(len(at.phi))
    return jax.vmap(where)(np.eye(len(each), dtype=bool)[..., None, None])[each, each]  # type: ignore[arg-type]


def scalar_drag(gamma: Array) -> Scalar:
    """γ itself, or a smooth stand-in for the largest eigenvalue of a matrix."""
    if gamma.ndim == 2:
        return gamma
    return ratio((gamma**2).sum((0, 1)), trace(gamma))
