"""The residuals of the paper's scheme, in its norms, with each term weighted to be an energy."""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from jaxdd._jax.arrays import scatter
from jaxdd.diagnostics.indicators.strong import Energies, Sample, sampled, square
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.facets import Facets
from jaxdd.fem.jets import At, Jets
from jaxdd.fem.tensors import Scalar, dev, outer, skew, sym
from jaxdd.problem.problem import Problem
from jaxdd.schemes import pseudostress, terms
from jaxdd.schemes.terms import Coefficients, WallData


def residuals(problem: Problem, state: State, facets: Facets) -> Energies:
    found, impedance = sampled(_in_cells, problem, state, problem.coefficients)
    flow, squares = problem.tables.flow, found.squares
    for patch, integral in problem.walls.flow_integrals(flow, problem.coefficients.on_facets(), state):
        cells = problem.cells(state, patch.wall.basis)
        departure, traction = assembly.cell_integrals(cells, dataclasses.replace(integral, form=_on_wall))
        weight = facets.on_wall(patch.wall, impedance)
        squares = squares + scatter(len(squares), patch.wall.cells, weight * departure + traction / weight)
    return found._replace(squares=squares)


def exchanges(problem: Problem, facets: Facets) -> list[Integral]:
    """The term that integrates u·div τ by parts. It cancels between neighbours."""
    return [Integral(_continuity, facets.interior.astype(float), problem.basis.degree, True)]


def _in_cells(sample: Sample, data: Coefficients) -> tuple[Energies, Float[Array, "side cell"]]:
    at, c = sample.at, data.at(sample.at)
    law, momentum = pseudostress.balances(at, c)
    sigma, gradient = pseudostress.pseudostress(at), terms.velocity_gradient(at)
    _, compliance, fluidity = pseudostress.default_kappa(at, c)
    squares = (
        compliance * square(momentum)
        + fluidity * (square(law) + square(skew(sigma)))
        + square(sym(gradient) - pseudostress.strain(at)) / fluidity
    )
    energy = (
        compliance * square(pseudostress.divergence(at))
        + fluidity * square(dev(sigma))
        + square(gradient) / fluidity
        + square(at.u) / compliance
    )
    impedance = sample.mean(1 / fluidity) / sample.spacing + sample.mean(1 / compliance) * sample.spacing
    return Energies(*map(sample.integral, (squares, energy, 1 / compliance))), impedance


def _on_wall(at: At, data: WallData) -> tuple[Scalar, Scalar]:
    """The squares of what is left of the part of the velocity that the wall sets, and of the free stress."""
    wall, duals = data.condition, pseudostress.Pseudostress().wall_form(at, data)
    given: Any = 0.0 if wall.wall_velocity is None else wall.wall_velocity
    traction = wall.free(duals.get("u", at.u), data.normal)
    return square(at.u - wall.free(at.u, data.normal) - given), square(traction)


def _continuity(at: At, interior: Float[Array, "side cell"]) -> Jets:
    return {"sigma": -at.by_point(interior) * outer(at.u, at.n)}
