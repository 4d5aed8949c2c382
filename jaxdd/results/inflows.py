"""What passes through walls and interfaces: volume, and each scalar, by diffusion or with the fluid."""

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import constant, program, take, xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.jets import At, Cells
from jaxdd.fem.tensors import inner
from jaxdd.problem.fluxes import flux_rule
from jaxdd.problem.space import Tables
from jaxdd.results.domains import Surface
from jaxdd.results.values import Values
from jaxdd.schemes.terms import volume_flux

_DIGITS = 9  # of a coordinate, so that rounding error does not decide among equals


def flux(on_wall: bool, total: bool, tables: Tables, values: Values, surface: Surface) -> Array:
    """Each scalar's diffusive inflow, and with `total` its advective inflow too."""
    if on_wall:
        diffused = take(values.inflow, surface.slots).sum(-1)
    else:
        rule, facets = flux_rule(tables), Boundary(tables.basis(surface.cells), surface.cells, surface.sides)
        weights = rule.weights[:, None] * facets.densities(rule)
        diffused = (_per_area(tables, values, surface) * weights).sum((1, 2))
    if not total:
        return diffused
    return diffused + tables.names.if_carried(_carried(tables, values, surface)[1:])


def discharge(tables: Tables, values: Values, surface: Surface) -> Float[Array, ""]:
    return _carried(tables, values, surface)[0]


@program
def local_flux(tables: Tables, values: Values, surface: Surface) -> tuple[Array, Array]:
    reference = take(flux_rule(tables).points.T, surface.sides)
    points = tables.basis(surface.cells).geometry.points(reference).reshape(tables.dim, -1)
    order, fluxes = _order(constant(points)), _per_area(tables, values, surface)
    return take(points, order).T, take(fluxes.reshape(len(fluxes), -1), order).T


def _order(points: Float[Array, "dim point"]) -> Int[Array, " point"]:
    """Sort points along the axis in which they extend furthest, and then along the others."""
    shifted = points - points.min(1, keepdims=True)
    keys = xp.round(shifted / xp.maximum(shifted.max(), np.finfo(float).tiny), _DIGITS)
    return xp.lexsort(keys[xp.argsort(-keys.max(1), stable=True)[::-1]])


def _per_area(tables: Tables, values: Values, surface: Surface) -> Float[Array, "scalar point facet"]:
    return take(values.local_inflow, surface.slots) * surface.signs * surface.orientation(tables)


def _carried(tables: Tables, values: Values, surface: Surface) -> Float[Array, " 1+scalar"]:
    """The inflow of volume, and then each scalar's advective inflow, as if all were carried."""
    if values.discharge is not None and values.inflow is not None:
        kept = take(xp.concatenate([values.discharge[None], values.advected]), surface.slots)
        return (kept * surface.signs * surface.orientation(tables)).sum(-1)
    basis = tables.basis(surface.cells)
    integral = Integral(_with_the_fluid, None, basis.degree, True, surface.sides)
    carried = assembly.cell_integrals(Cells.of(basis, values.state, tables.operators), integral)
    return (carried * surface.orientation(tables)).sum(-1)


def _with_the_fluid(at: At, _: None) -> Array:
    entering = -inner(volume_flux(at), at.n)
    return xp.concatenate([entering[None], entering * at.phi])
