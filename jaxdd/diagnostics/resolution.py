"""Cheap signs that the cells are too large for a solution or for its data."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd.diagnostics.budgets import Share
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.quadrature import cell_rule
from jaxdd.fem.tensors import magnitude, ratio
from jaxdd.model.diffusivity import Diffusivity
from jaxdd.model.evaluation import Site, is_law, resolve, sample
from jaxdd.model.preparation import is_uniform
from jaxdd.problem.problem import Problem
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import SCALARS, VELOCITY

_FINER = 8  # degrees beyond the cells' rule, which gives three to seven times the points


def roughness(problem: Problem, state: State) -> Share:
    """The part of ∫𝕂∇φ·∇φ on which the cells round each node disagree. `problem` has no laws left in it.

    This is a gradient-recovery indicator, like Zienkiewicz and Zhu's.
    Like the error of a wall's flux, it goes with the square of the gradient's error. It multiplies the
    gradient's scatter by the flux's, which are at right angles where a jump in 𝕂 is all that causes them.
    """
    basis, scalars, diffusivity = problem.basis, problem.basis[SCALARS], problem.coefficients.diffusivity
    diffusivity = jax.tree.map(lambda k: k.mean(-2, keepdims=True), Diffusivity(diffusivity.own))
    points = scalars.element.points[: 1 if scalars.element.degree == 1 else None]
    gradient = basis.evaluate(state, SCALARS, "gradient", points)
    flux = diffusivity.flux(gradient)
    weights = xp.broadcast_to(basis.geometry.volumes / scalars.element.size, scalars.nodes.shape)
    gradients, fluxes, squares = (
        xp.stack([scalars.total(row * weights) for row in part])
        for part in (gradient, flux, (gradient * flux).sum(1))
    )
    disputed = abs(squares - (gradients * fluxes).sum(1) / scalars.total(weights))
    if problem.point_sources is not None:
        disputed = disputed * ~_near_point_sources(problem)
    return Share(disputed.sum(-1), squares.sum(-1))


def missed_source(problem: Problem, state: State) -> Share:
    """By how much a finer quadrature changes the cells' sources. `problem` has no laws left in it."""
    basis, nothing = problem.basis, Share(*np.zeros((2, len(problem.tables.names))))
    if is_uniform(problem.source):
        return nothing
    degree = basis.degree + _FINER
    rule = cell_rule(basis.geometry.dim, degree)
    values = sample(problem.source, Site.in_cells(basis.geometry, problem.tables.vertices, rule.points))
    if is_law(values):
        values = assembly.at_points(problem.cells(state), Integral(_resolved, values, degree))
    if values.shape[-2] == 1:
        return nothing
    finer, gross = ((v * basis.geometry.weights(rule)).sum(-2) for v in (values, abs(values)))
    used = basis.integrate(problem.coefficients.source)
    errors = used - finer
    if problem.point_sources is not None:
        errors = errors - _in_cells(problem, problem.point_sources.strengths.T)
    # Where few cells hold the source, their errors may cancel by mere chance.
    missed = xp.maximum(abs(errors.sum(-1)), xp.sqrt((errors**2).sum(-1)))
    return Share(missed, xp.maximum(gross, abs(used)).sum(-1))


def locking(problem: Problem, state: State) -> Float[Array, ""]:
    """The largest γh²/ν, where γ is all the drag. `problem` has no laws left in it."""
    basis, c = problem.basis, problem.coefficients
    drag, dim = terms.scalar_drag(c.gamma), basis.geometry.dim
    if c.forchheimer is not None:
        drag = drag + c.forchheimer * magnitude(basis.evaluate(state, VELOCITY))
    return ratio(drag * (math.factorial(dim) * basis.geometry.sizes) ** (2 / dim), c.viscosity).max()


def _near_point_sources(problem: Problem) -> Bool[Array, " node"]:
    """The nodes of the cells that touch a source's cell. No mesh resolves a point, and none needs to."""
    scalars = problem.basis[SCALARS]

    def nodes_of(cells: Array) -> Array:
        return scalars.total(xp.broadcast_to(cells, scalars.nodes.shape))

    holding = _in_cells(problem, abs(problem.point_sources.strengths).sum(1))  # type: ignore[union-attr]
    return nodes_of(take(nodes_of(holding), scalars.nodes).max(0)) > 0


def _in_cells(problem: Problem, amounts: Float[Array, "... source"]) -> Float[Array, "... cell"]:
    return scatter(problem.basis.cells, xp.maximum(problem.point_sources.cells, 0), amounts)  # type: ignore[union-attr]


def _resolved(at: Any, value: Any) -> Array:
    return resolve(value, at)
