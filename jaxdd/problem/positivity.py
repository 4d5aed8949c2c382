"""Steering Newton's method to the non-negative root of a reaction.

A law such as Monod's or the logistic one has false roots at negative values, which draw Newton's method.
While it searches, the law is therefore continued below zero by one that only restores.
"""

import dataclasses

from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import xp
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import State
from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Vector
from jaxdd.model.evaluation import Formula
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS
from jaxdd.schemes.terms import own_rows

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
    holds, rate = _at_zero(problem, start)
    source, flags = problem.coefficients.source, holds & allowed
    arguments = source.arguments[0], flags[:, None, None], rate[:, None, None]
    return problem.replace(source=dataclasses.replace(source, arguments=arguments)), flags


def _at_zero(problem: Problem, state: State) -> tuple[Bool[Array, " scalar"], Float[Array, " scalar"]]:
    largest = xp.maximum(abs(problem.basis[SCALARS].of(state)).max(1), abs(problem.reference))
    step = _NEAR_ZERO * xp.where(largest > 0, largest, 1.0)
    data = problem.coefficients.source.arguments[0], step[:, None, None]
    value, beside = assembly.at_points(problem.cells(state), Integral(_near_zero, data, problem.basis.degree))
    rate = abs(beside - value).max((1, 2)) / step
    return problem.nonnegative & (value >= 0).all((1, 2)) & xp.isfinite(rate), xp.nan_to_num(rate, posinf=0.0)


def _near_zero(at: At, data: tuple[Formula, Vector]) -> tuple[Vector, Vector]:
    """Each scalar's source where that scalar is zero, and a step above."""
    source, step = data
    return own_rows(source.at, at, 0.0), own_rows(source.at, at, step)
