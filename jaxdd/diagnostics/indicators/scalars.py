"""The residuals of the transport equations, in the norm of the energy ∇φ·𝕂∇φ."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdd._jax.arrays import scatter, xp
from jaxdd.diagnostics.indicators.strong import (
    IN_CELL,
    ON_FACET,
    Sample,
    facet_mean,
    inverse,
    own_jump,
    quadratic,
    sampled,
)
from jaxdd.fem import assembly
from jaxdd.fem.basis import State
from jaxdd.fem.facets import Facets, own_points
from jaxdd.fem.tensors import identity, stack
from jaxdd.model.diffusivity import Diffusivity
from jaxdd.problem.problem import Problem
from jaxdd.schemes import terms
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients
from jaxdd.schemes.transport import galerkin

# A scalar that varies by less than this share of its value is not measured against its rounding error.
_UNIFORM = 1e-7
_SMALLEST = 1e-200  # the norm of a scalar that is zero


class Scalars(NamedTuple):
    """What a state leaves of the transport equations.

    Attributes:
        squares: The squared indicators, relative to each scalar's norm.
        outflow: A flux 𝕂∇φ·n on which neighbours agree. It is zero where a wall's own form gives it.
    """

    squares: Float[Array, "scalar cell"]
    outflow: Float[Array, "scalar point side cell"]


class _InCells(NamedTuple):
    squares: Float[Array, "scalar cell"]
    energy: Float[Array, "scalar cell"]
    diffusivity: Float[Array, "scalar cell"]
    conductance: Float[Array, "scalar side cell"]
    outflow: Float[Array, "scalar point side cell"]


def scalar_residuals(problem: Problem, state: State, facets: Facets) -> Scalars:
    found: _InCells = sampled(_in_cells, problem, state, problem.coefficients)
    walls, boundary, geometry = problem.walls, problem.walls.boundary, problem.basis.geometry
    # Between cells only the diffusivities decide the shares, and so each has half where they are equal.
    stiffness = found.conductance * geometry.heights
    jumps = own_jump(facets, found.outflow, stiffness[:, None])
    on_walls, prescribed = facets.on_wall(boundary, found.outflow), walls.layout.prescribed[:, None]
    outflow = facets.interior * (found.outflow - jumps) + facets.from_wall(boundary, on_walls * prescribed)
    jumps = jumps + facets.from_wall(boundary, (on_walls - _inflow(problem, state)) * ~prescribed)

    on_facets = facet_mean(boundary.rule, jumps**2) * geometry.areas / (ON_FACET * found.conductance)
    departures = _departures(problem, state) * facets.on_wall(boundary, found.conductance)
    squares = found.squares + on_facets.sum(1) + scatter(problem.basis.cells, boundary.cells, departures)

    level = abs(problem.basis[SCALARS].of(state)).max(1) / problem.coefficients.length[0, 0]
    least = (_UNIFORM * level) ** 2 * (found.diffusivity * geometry.volumes).sum(1)
    norms = xp.maximum(found.energy.sum(1), least) + _SMALLEST
    varies = problem.bounds[:, 0] != problem.bounds[:, 1]
    return Scalars(squares * (varies / norms)[:, None], outflow)


def _in_cells(sample: Sample, data: Coefficients) -> _InCells:
    at, c = sample.at, data.at(sample.at)
    duals = galerkin.cell_form(at, data)
    strong, entries = sample.strong(duals["phi"], duals["grad_phi"]), c.diffusivity.own
    if data.names.immobile and "source" in data.laws:
        # Where a reaction outweighs diffusion, it weighs an error like this much diffusion.
        slopes = abs(terms.derivatives(lambda _, c: c.source, at, data, "phi"))
        reach = (sample.spacing.max(0) / IN_CELL) ** 2
        entries = tuple(
            k if carried else Diffusivity((k,)).plus(slopes[index, index] * reach).own[0]
            for index, (k, carried) in enumerate(zip(entries, data.names.carried, strict=True))
        )

    def one(index: int) -> tuple[Array, ...]:
        k = sample.mean(entries[index])
        k = k if k.ndim == 4 else k * identity(sample.dim)
        conductance = sample.across_facets(k) / sample.spacing
        compliance = (sample.spacing / conductance).max(0) / IN_CELL**2
        inside = compliance * strong.residual[index] ** 2 + quadratic(inverse(k), strong.oscillation[index])
        return sample.integral(inside), sample.integral(quadratic(k, at.grad_phi[index])), conductance

    squares, energy, conductance = map(stack, zip(*map(one, range(len(entries))), strict=True))
    diffusivity = jnp.broadcast_to(Diffusivity(entries).means.mean(1), squares.shape)
    return _InCells(squares, energy, diffusivity, conductance, strong.outflow)


def _inflow(problem: Problem, state: State) -> Float[Array, "scalar point facet"]:
    """What the walls that do not prescribe a scalar ask of its flux."""
    walls, total = problem.walls, xp.zeros((len(problem.walls.scalars), 1, 1))
    for patch, integral in walls.scalar_integrals(problem.tables, problem.coefficients.on_facets()):
        duals = assembly.at_points(problem.cells(state, patch.wall.basis), integral)
        total = total - walls.spread(patch, own_points(patch.wall, duals["phi"]))
    return total


def _departures(problem: Problem, state: State) -> Float[Array, "scalar facet"]:
    """The integral of the squared difference from prescribed values."""
    walls, nodes = problem.walls, problem.basis[SCALARS].of(state)
    totals = [xp.zeros(len(walls.boundary.cells))] * len(nodes)
    for index, patches in enumerate(walls.scalars):
        for patch in patches:
            if patch.condition.prescribes:
                gap = patch.wall.evaluate(SCALARS, nodes)[index] - patch.condition.imposed
                totals[index] = totals[index] + walls.spread(patch, (gap**2 * patch.wall.weights).sum(0))
    return xp.stack(totals)
