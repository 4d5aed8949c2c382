"""Transport that keeps each scalar within its bounds: Galerkin's, with two more terms.

Streamline upwinding (SUPG) keeps the wiggles near a layer. A stiff penalty then takes what still exceeds
a bound and spreads it over its cell. Both vanish against a constant test function, so both conserve.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp
from jaxdd._jax.records import Record
from jaxdd.fem.assembly import Integral
from jaxdd.fem.bernstein import controls
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import At, Jets
from jaxdd.fem.quadrature import cell_rule
from jaxdd.fem.tensors import Scalar, Vector, dot, inner, root
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients
from jaxdd.schemes.transport.galerkin import Galerkin, cell_form

# Shares of a scalar's range: the excess that goes free, and that over which the penalty sets in.
DEAD_BAND, _ONSET = 4e-3, 2e-3
STIFFNESS = 3e3  # times a cell's own rates. The sharpest layers then exceed the dead band by about _ONSET
_RESOLVED, _UPWIND_ONSET = 2.0, 3.0  # Péclet numbers of half a node spacing: no upwinding, and its onset
_OF_RISE = 0.1  # the share of the rise expected from a supply that counts as range; too little is harmless


class Limiter(Record):
    """What the penalty needs beside the bounds.

    Attributes:
        firmness: The fraction of the penalty that applies.
        smoothing: The fraction of first-order upwinding's diffusion to add, on the way to a root.
        span: The range of each scalar's data.
        supply: What sources and inflows add to a scalar that lacks a bound, for each unit of volume.
        thickness: The domain's volume over the area of its walls.
    """

    firmness: Scalar
    smoothing: Scalar
    span: Vector
    supply: Vector
    thickness: Scalar


class _Cell:
    """The scalars that are solved for, on whole cells. Rates and ranges have one value for each cell."""

    def __init__(self, at: At, data: Coefficients, degree: int):
        self.at, self.data, self.c, self.field = at, data, data.at(at), at.cells.fields[SCALARS]
        element, geometry = self.field.element, at.cells.geometry
        self.solved, self.carried = self.field.rows, data.names.carried[self.field.rows, None, None]
        self.rule = cell_rule(element.dim, degree)
        self.projection, self.slopes = _projection(element, degree)
        # The rates at which each process crosses the distance between nodes, however thin the cell.
        across = (geometry.normals / geometry.heights * element.degree).swapaxes(0, 1)[:, :, None]
        self.advection = root(self.mean(sum(inner(side, at.u) ** 2 for side in across)) / 2)
        conductance = sum(self.c.diffusivity.along(side) for side in across)
        self.diffusion = self.mean(conductance)[self.solved] / 2
        self.storage = self.mean(self.c.capacity)[self.solved] * self.c.inverse_dt
        self.rate = self.advection + self.diffusion + self.storage

    def mean(self, values: Any) -> Array:
        return (
            values if values.shape[-2] == 1 else (values * self.rule.weights[:, None]).sum(-2, keepdims=True)
        )

    def for_all(self, values: Array) -> Array:
        """With zeros for the scalars that are not solved for."""
        rows = dict(zip(self.field.solved, values, strict=True))
        return xp.stack([rows.get(row, xp.zeros(values.shape[1:])) for row in range(len(self.field.values))])

    def upwinding(self) -> Float[Array, "scalar dim point cell"]:
        """The streamline upwind Petrov-Galerkin (SUPG) term, which is zero for the exact solution."""
        galerkin, inverse = cell_form(self.at, self.data), self.at.cells.geometry.inverse
        flux = galerkin["grad_phi"][self.solved]
        in_plane = xp.einsum("rpq,mrqc->mpc", self.slopes, xp.stack([dot(inverse, row) for row in flux]))
        residual = galerkin["phi"][self.solved] - self.at.measure.divergence(flux, in_plane, self.at)
        unresolved = _ramp(self.advection - _RESOLVED * self.diffusion, _UPWIND_ONSET * self.diffusion)
        time = unresolved / xp.where(self.carried, 2 * (self.advection + self.diffusion) * self.rate, 1.0)
        return (time * residual)[:, None] * self.at.u

    def smoothing(self) -> Float[Array, "scalar dim point cell"]:
        """An artificial diffusion that crosses each node spacing as fast as the flow crosses the cell."""
        gradients = self.at.grad_phi[self.solved]
        spacings = self.at.cells.geometry.jacobian / self.field.element.degree
        edges = [
            *spacings.swapaxes(0, 1),
            *(a - b for a, b in itertools.combinations(spacings.swapaxes(0, 1), 2)),
        ]
        flux = sum(dot(gradients, edge)[:, None] * edge for edge in edges) / len(edges)
        return self.c.limiter.smoothing * self.advection * flux

    @functools.cached_property
    def span(self) -> Vector:
        """The range of each scalar, or an estimate from below if it lacks a bound."""
        limiter, k = self.c.limiter, self.mean(self.c.diffusivity.means)[self.solved]
        speed = root(self.mean(inner(self.at.u, self.at.u)))
        removal = self.storage + speed / limiter.thickness + k / limiter.thickness**2
        span = limiter.span[self.solved] + _OF_RISE * limiter.supply[self.solved] / removal
        return xp.where(span > 0, span, 1.0)

    def excess(self) -> Float[Array, "scalar control cell"]:
        """By how much each control value lies beyond the dead band, as a signed share of the range."""
        values = xp.einsum("sb,mbc->msc", controls(self.field.element), self.field.values[self.solved])
        low, high = self.c.bounds[self.solved].swapaxes(0, 1)
        beyond = (values - xp.clip(values, low, high)) / self.span
        return xp.sign(beyond) * _ramp(abs(beyond) - DEAD_BAND, _ONSET)

    def penalty(self) -> Float[Array, "scalar point cell"]:
        """A sink at the control values in excess, and an even source of the same total."""
        table = controls(self.field.element)
        at_points = (table - table.mean(0)) @ self.projection / len(table)
        strength = STIFFNESS * self.c.limiter.firmness * self.rate * self.span
        strength = strength * self.at.geometry.volumes / self.at.geometry.weights(self.rule)
        return strength * xp.einsum("sq,msc->mqc", at_points, self.excess())


def _ramp(x: Array, width: Any) -> Array:
    """Zero for negative x, and of slope one far beyond `width`. It is convex and has two derivatives."""
    x = xp.where(x > 0, x, 0.0)
    return x * (x / (x + width)) ** 2


@functools.cache
def _projection(element: Element, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From values at the quadrature points to the nearest polynomial's nodes, and to its slopes there."""
    rule = cell_rule(element.dim, degree)
    return element.projection(rule), element.tabulate("gradient", rule.points) @ element.projection(rule)


def _bounding_terms(cell: _Cell) -> Jets:
    return {
        "phi": cell.for_all(cell.penalty()),
        "grad_phi": cell.data.names.if_carried(cell.for_all(cell.upwinding() + cell.smoothing())),
    }


def _largest_excess(cell: _Cell) -> Scalar:
    return abs(cell.excess()).max((0, 1))[None]


@functools.cache
def _form(function: Callable[[_Cell], Any], degree: int) -> Callable[[At, Coefficients], Any]:
    return lambda at, data: function(_Cell(at, data, degree))


def _integral(function: Callable[[_Cell], Any], c: Coefficients, degree: int) -> Integral:
    """In a time step, a scalar that lacks a bound has at least the range of the step before."""
    open_ended = ~xp.isfinite(c.bounds).all(1) & (c.inverse_dt > 0)
    before = xp.ptp(c.earlier_phi, axis=(1, 2), keepdims=True)
    limiter = dataclasses.replace(c.limiter, span=xp.maximum(c.limiter.span, open_ended * before))
    return Integral(_form(function, degree), c.replace(limiter=limiter), degree, pointwise=False)


def largest_excess(c: Coefficients, degree: int) -> Integral:
    """Its form gives that for each cell, as a share of the range. It is zero where the penalty is."""
    return _integral(_largest_excess, c, degree)


class Bounded(Galerkin):
    name = "bounded"
    limits = True

    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        return [*super().integrals(c, degree), _integral(_bounding_terms, c, degree)]
