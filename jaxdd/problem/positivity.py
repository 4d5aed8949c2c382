"""Steering Newton's method to the non-negative root of a reaction, in the cells or on a wall.

A law such as Monod's or the logistic one has false roots at negative values, which draw Newton's method.
While it searches, the law is therefore continued below zero by one that only restores.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Vector
from jaxdd.model.evaluation import Formula
from jaxdd.model.wall_laws import WallLaw
from jaxdd.problem import wall_laws
from jaxdd.problem.problem import Problem
from jaxdd.problem.walls import Patch
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import own_rows

Rates = Float[Array, " scalar"]

_NEAR_ZERO = 1e-6  # of a scalar's largest value: the step for a source's slope at zero


class Guarded(Formula):
    """Its arguments are a source, the scalars to guard, and the rate at which those return to zero."""

    @staticmethod
    def idle(source: Formula, count: int) -> "Guarded":
        return Guarded(_continued, (source, xp.zeros((count, 1, 1), bool), xp.zeros((count, 1, 1))))

    def at(self, at: At) -> Vector:
        return self.function(at, *self.arguments)


def _continued(at: At, source: Formula, guarded: Array, rate: Vector) -> Vector:
    below = xp.where(guarded & (at.phi < 0), at.phi, 0.0)
    return source.at(at.replace({"phi": at.phi - below})) - rate * below


def stays_positive(problem: Problem, state: State) -> Bool[Array, " scalar"]:
    """Whether each scalar has no negative data, and no sink at zero while the other fields are in `state`."""
    return _at_zero(problem, state)[0]


def guarded(problem: Problem, start: State, allowed: Array) -> tuple[Problem, Bool[Array, " scalar"]]:
    """For a search from `start`, and which of the `allowed` scalars it guards."""
    holds, rate, on_walls = _at_zero(problem, start)
    source, flags, rates = problem.coefficients.source, holds & allowed, iter(on_walls)
    arguments = source.arguments[0], flags[:, None, None], rate[:, None, None]

    def guard(patch: Patch) -> Patch:
        if not isinstance(law := patch.condition, WallLaw):
            return patch
        law = dataclasses.replace(law, guarded=flags[:, None, None], rate=next(rates)[law.row, None, None])
        return dataclasses.replace(patch, condition=law)

    scalars = tuple(tuple(map(guard, patches)) for patches in problem.walls.scalars)
    problem = dataclasses.replace(problem, walls=dataclasses.replace(problem.walls, scalars=scalars))
    return problem.replace(source=dataclasses.replace(source, arguments=arguments)), flags


def _at_zero(problem: Problem, state: State) -> tuple[Bool[Array, " scalar"], Rates, list[Rates]]:
    """Whether nothing takes from a scalar there, and the slopes of the source and of each law on a wall."""
    c = problem.coefficients
    largest = xp.maximum(abs(problem.basis[SCALARS].of(state)).max(1), abs(problem.reference))
    step = _NEAR_ZERO * xp.where(largest > 0, largest, 1.0)[:, None, None]
    integral = Integral(_near_zero(_source), (c.source.arguments[0], step), problem.basis.degree)
    on_walls = wall_laws.surveys(problem.walls, problem.tables, c, state, _near_zero(wall_laws.gain), step)
    found = [assembly.at_points(problem.cells(state), integral), *(values for _, values in on_walls)]
    rates = xp.stack([(abs(beside - value) / step).max((1, 2)) for value, beside in found])
    gains = xp.stack([(value >= 0).all((1, 2)) for value, _ in found])
    rate, *others = xp.nan_to_num(rates, posinf=0.0)
    return problem.nonnegative & (gains & xp.isfinite(rates)).all(0), rate, others


def _source(at: At, source: Formula) -> Vector:
    return source.at(at)


@functools.cache
def _near_zero(gain: Callable[[At, Any], Vector]) -> Callable[[At, tuple[Any, Vector]], Array]:
    def form(at: At, data: tuple[Any, Vector]) -> Array:
        """Each scalar's gain where that scalar is zero, and a step above."""
        return xp.stack([own_rows(lambda there: gain(there, data[0]), at, level) for level in (0.0, data[1])])

    return form
