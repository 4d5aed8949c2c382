"""What a 2D solution keeps for its heat function. That needs 𝕂 and the sources, and so the model."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, take, xp
from jaxdd.fem.basis import State, tabulated
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import At
from jaxdd.fem.quadrature import cell_rule
from jaxdd.fem.tensors import times, trace
from jaxdd.model.diffusivity import Diffusivity
from jaxdd.problem.problem import Problem
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import Coefficients

Conduction = Float[Array, "2*basis+1 cell"]
"""Both components of the temperature's row of 𝕂∇φ in the `flux_element`, and then the mean conductivity."""

_ROUNDING = 1e-12  # of the temperature: a change in one step that stores no heat


def flux_element(tables: Tables) -> Element:
    return Element("discontinuous", tables.order, 2)


def kept(problem: Problem, state: State) -> dict[str, Any]:
    """The attributes of `Values`, for a problem that is `resolved`."""
    if problem.tables.dim != 2:
        return {}
    return {"conduction": _conduction(problem, state), "heat_sources": _sources(*constant((problem, state)))}


def unknown(tables: Tables) -> dict[str, Any]:
    if tables.dim != 2:
        return {"conduction": None, "heat_sources": None}
    shape = 2 * flux_element(tables).size + 1, len(tables.parts)
    return {"conduction": np.full(shape, np.nan), "heat_sources": np.full(3, np.nan)}


def _conduction(problem: Problem, state: State) -> Conduction:
    basis, element, k = problem.basis, flux_element(problem.tables), problem.coefficients.diffusivity
    if "diffusivity" in problem.coefficients.laws:
        return problem.survey(_by_law(element, basis.degree), state)
    block, rows = basis[SCALARS], 1 if k.cross is None else 2
    # Where 𝕂 is constant in each cell, the flux is in the element already, and its nodes are far fewer.
    uniform = k.own[0].shape[-2] == 1 and (k.cross is None or k.cross.shape[-2] == 1)
    table = block.element.tabulate("gradient", element.points if uniform else basis.rule.points)
    slopes = tabulated(table, take(block.of(state)[:rows], block.nodes))
    gradients = block.element.push("gradient", basis.geometry, slopes)
    return _packed(k, gradients, None if uniform else _projection(element, basis.degree))


@functools.cache
def _by_law(element: Element, degree: int) -> Callable[[At, Coefficients], Conduction]:
    return lambda at, c: _packed(c.at(at).diffusivity, at.grad_phi, _projection(element, degree))


@functools.cache
def _projection(element: Element, degree: int) -> Float[np.ndarray, "basis point"]:
    return element.projection(cell_rule(2, degree))


def _packed(k: Diffusivity, gradients: Array, projection: np.ndarray | None) -> Conduction:
    own = k.own[0]
    flux = (
        times(own, gradients[0]) if k.cross is None else times(own, gradients[0]) + k.cross[0] * gradients[1]
    )
    flux, cells = flux if projection is None else projection @ flux, flux.shape[-1]
    mean = (own if own.ndim == 2 else trace(own) / len(own)).mean(0, keepdims=True)
    return xp.concatenate([flux.reshape(-1, cells), xp.broadcast_to(mean, (1, cells))])


def _sources(problem: Problem, state: State) -> Float[Array, " 3"]:
    """The volume of wells, the heat of sources, and that of storage. Gains and losses do not cancel."""
    basis, c = problem.basis, problem.frozen({"source", "capacity", "storage"}, state).coefficients
    block, pumped = basis[SCALARS], xp.zeros((1, 1))
    if problem.wells is not None and c.expansion is not None:
        pumped = c.expansion if problem.spread is None else c.expansion - problem.spread
    now = block.element.tabulate("value", basis.rule.points)[0] @ take(block.of(state)[0], block.nodes)
    change = xp.maximum(abs(now - c.earlier_phi[0]) - _ROUNDING * abs(now), 0.0)
    parts = pumped, c.source[0], c.rate * c.capacity[0] * change
    return xp.stack([basis.integrate(abs(part)).sum() for part in parts])
