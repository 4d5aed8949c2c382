"""Pseudo-arclength continuation of steady states, with a tangent predictor and a Newton corrector.

The corrector uses the bordering algorithm, so it solves only with the Jacobian of the steady problem.
A `Place` is a state with the parameter appended. Arclength is measured in relative changes of both, so that
a step means the same in any units.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import program
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.model.model import Model
from jaxdd.problem import disturbances
from jaxdd.problem.discretization import discretize
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space
from jaxdd.solvers.system import Factors, System

Place = Float[np.ndarray, " unknown+1"]

_TOLERANCE, _ROUNDING = 1e-10, 1e-6  # of the corrector; the second if Newton's method stagnates
_ITERATIONS, _FACTORISATIONS = 25, 5  # for one point; beyond them a shorter step is cheaper
_CLOSE = 1e-4  # a Jacobian from within this distance serves for the last iterations and the tangent
_SLOW = 0.25  # the rate of contraction above which the Jacobian is factorised again
_DIFFERENCE = 1e-6  # the relative change of the parameter that gives the residual's derivative by it
_OWN_SIZE = 5.0  # over a wide interval, the parameter is measured against this multiple of itself
_OF_PREDICTED = 0.1  # a scalar that starts uniform is scaled by this share of its predicted range
_TURN, _SHARPEST = 0.15, 0.35  # radians that the tangent turns in a step: the target, and the limit
_FARTHEST = 0.25  # the largest correction, relative to its step: more may reach another branch
_STRETCH = 1.25  # a step may be lengthened by this factor, to land on the end of the interval
_LEAP = 2.0  # a failed step is retried this much longer, to clear a bifurcation that the mesh makes imperfect
_SHORTEST = 1e-6  # relative to the longest step
_FIRST_STEPS = 0.25, 0.06, 1.0, 0.01  # of branch switching, relative to the longest, in the order tried
_STEEPEST = 10.0  # a correction of such a step, relative to it: the branches may cross at a small angle


class Point(NamedTuple):
    """A point of the curve, its tangent in the direction of travel, and the weights of the norm there."""

    place: Place
    tangent: Place
    weights: Place

    @property
    def state(self) -> np.ndarray:
        return self.place[:-1]

    @property
    def parameter(self) -> float:
        return float(self.place[-1])

    def length(self, change: Place) -> float:
        return float(np.linalg.norm(self.weights * change))

    def unit(self, direction: Place) -> Place:
        return direction / self.length(direction)

    def along(self, direction: Place) -> float:
        """The length of a direction's part along the tangent."""
        return float(self.weights**2 * self.unit(self.tangent) @ direction)

    def angle(self, direction: Place) -> float:
        return float(np.arccos(np.clip(self.along(self.unit(direction)), -1, 1)))


class Equations(NamedTuple):
    system: System
    problem: Problem
    status: Status


class _Linearized(NamedTuple):
    """A factorised Jacobian, and the tangent that it gives, with 1 for the parameter."""

    system: System
    factor: Factors
    tangent: Place


class Curve:
    """The steady states of a family of models. It asks for none outside the interval.

    Attributes:
        obstacle: What was wrong with the model in the latest attempt at a point, if anything.
    """

    def __init__(self, space: Space, model_of: Callable[[float], Model], start: float, stop: float):
        self.space = space.carrying(Setup.of(space, model_of(start)).names)
        self._model_of, (self.low, self.high) = model_of, sorted((start, stop))
        self.at = functools.lru_cache(2)(self._equations)
        self.obstacle, self._least_spreads = Status.CONVERGED, np.zeros(())

    def _equations(self, parameter: float) -> Equations:
        setup = Setup.of(self.space, self._model_of(parameter))
        if setup.names != self.space.names:
            raise ValueError(
                f"The model at {parameter:g} has other scalars than at the start. Give all the same."
            )
        problem, code = _discretize(setup, self.space.tables)
        if is_traced((problem, code)):
            raise TypeError(
                "follow cannot run under jit, grad or vmap. To differentiate a state of a branch, pass it to "
                "solve as guess=."
            )
        return Equations(System.of(self.space, setup), problem, Status(int(code)))

    def first(self, state: State, parameter: float) -> Point:
        """The point of a steady state at one end of the interval, with its tangent towards the other."""
        place, problem = np.append(state, parameter), self.at(parameter).problem
        tangent = self._linearize(place).tangent * (1 if parameter == self.low else -1)
        nudged = place[:-1] + _DIFFERENCE * self._size(parameter) * tangent[:-1]
        before, after = (np.asarray(_spreads(problem, each)) for each in (place[:-1], nudged))
        self._least_spreads = _OF_PREDICTED * np.maximum(after - before, 0) / _DIFFERENCE
        return Point(place, tangent, self._weights(place))

    def step(self, last: Point, length: float, longest: float) -> tuple[Point, float] | None:
        """The next point and the length of the step to try after it, or None if there is no way on."""
        lengths = [length, *[_LEAP * length] * (length > longest / _LEAP)]
        while lengths[-1] > _SHORTEST * longest:
            lengths.append(min(lengths[-1], length) / 2)
        for tried in lengths:
            point = self._advance(last, tried, _FARTHEST)
            if point is not None and (turn := last.angle(point.tangent)) <= _SHARPEST:
                return point, min(tried * _TURN / max(turn, _TURN / 2), longest)
        return None

    def leave(self, origin: Point, crossing: Place, longest: float) -> tuple[Point, float] | None:
        """Branch switching: as `step`, but from a bifurcation on to the branch that crosses there.

        The step is orthogonal to the old branch, so that the corrector cannot fall back on to that.
        """
        aside = origin._replace(tangent=crossing - origin.along(crossing) * origin.unit(origin.tangent))
        for share in _FIRST_STEPS:
            if (point := self._advance(aside, share * longest, _STEEPEST)) is not None:
                return point, share * longest
        return None

    def has_left(self, point: Point) -> bool:
        return point.parameter == self._end_ahead(point.tangent)

    def corrected(self, guess: Point, normal: Place | None = None) -> Point | None:
        """The corrector: the point in the hyperplane through `guess`, or None if it does not converge.

        The `normal` is by default the tangent. If the correction would leave the interval, the result is the
        point at its end. The Jacobian is reused while the iteration contracts fast (the chord method).
        """
        normal = guess.weights**2 * guess.tangent if normal is None else normal
        place, linear, last, offset, factorisations = guess.place, None, np.inf, np.inf, 0
        for _iteration in range(_ITERATIONS):
            _, problem, self.obstacle = self.at(float(place[-1]))
            if self.obstacle or (linear is None and factorisations == _FACTORISATIONS):
                return None
            fresh = linear is None
            linear, factorisations = linear or self._linearize(place), factorisations + fresh
            change = -np.append(_invert(linear.system, linear.factor, _residual(problem, place[:-1])), 0.0)
            aim = place[-1] - normal @ change / (normal @ linear.tangent)
            parameter = np.clip(aim, self.low, self.high)
            change += (parameter - place[-1]) * linear.tangent
            if not np.isfinite(size := guess.length(change)):
                return None
            place = np.append(place[:-1] + change[:-1], parameter)
            normal = normal if parameter == aim else parameter_axis(place)
            offset = size if fresh else offset
            if size <= _TOLERANCE or (fresh and last / 2 < size <= _ROUNDING):
                return self._point(place, linear if offset <= _CLOSE else None, guess)
            linear, last = None if size > _SLOW * last or size <= _CLOSE < offset else linear, size
        return None

    def _point(self, place: Place, linear: _Linearized | None, guess: Point) -> Point | None:
        problem = self.at(float(place[-1])).problem
        state, code = _finished(problem, place[:-1])
        place, self.obstacle = np.append(state, place[-1]), Status(int(code))
        tangent = (linear or self._linearize(place)).tangent
        if self.obstacle or not np.isfinite(tangent).all():
            return None
        return Point(place, np.copysign(1.0, guess.along(tangent)) * tangent, self._weights(place))

    def _advance(self, last: Point, length: float, farthest: float) -> Point | None:
        """One predictor-corrector step, or None if its correction exceeds `farthest` times its length."""
        tangent, end, normal = last.unit(last.tangent), self._end_ahead(last.tangent), None
        if lands := abs(end - last.parameter) <= _STRETCH * length * abs(tangent[-1]):
            length, normal = (end - last.parameter) / tangent[-1], parameter_axis(tangent)
        guess = last.place + length * tangent
        guess[-1] = end if lands else guess[-1]
        with np.errstate(all="ignore"):
            point = self.corrected(last._replace(place=guess), normal)
        near = point is not None and last.length(point.place - guess) <= farthest * length + _ROUNDING
        return point if near else None

    def _end_ahead(self, tangent: Place) -> float:
        return self.high if tangent[-1] > 0 else self.low

    def _size(self, parameter: float) -> float:
        width = self.high - self.low
        return width if self.low <= 0 <= self.high else min(width, _OWN_SIZE * abs(parameter))

    def _weights(self, place: Place) -> Place:
        parameter = float(place[-1])
        of_state = _distances(self.at(parameter).problem, place[:-1], self._least_spreads)
        return np.append(of_state, 1 / self._size(parameter))

    def _linearize(self, place: Place) -> _Linearized:
        """The derivative by the parameter is a finite difference, so `model_of` need not be traceable."""
        state, here = place[:-1], float(place[-1])
        there = here + float(np.copysign(_DIFFERENCE * self._size(here), self.low + self.high - 2 * here))
        far, (system, problem, _) = self.at(there).problem, self.at(here)
        slope = (_residual(far, state) - _residual(problem, state)) / (there - here)
        factor = _factorise(system, problem, state)
        return _Linearized(system, factor, np.append(-_invert(system, factor, slope), 1.0))


def parameter_axis(place: Place) -> Place:
    return np.append(np.zeros(len(place) - 1), 1.0)


_discretize, _residual, _factorise = map(program, (discretize, Problem.residual, System.factorise))  # type: ignore[arg-type]
_spreads, _distances = program(disturbances.spreads), program(disturbances.distances)


@program
def _invert(system: System, factor: Factors, rhs: State) -> State:
    return system.solve(factor, rhs, accurately=True)


@program
def _finished(problem: Problem, state: State) -> tuple[State, Array]:
    state = disturbances.without_remnants(problem, state)
    return state, problem.diagnose(state, np.int32(Status.CONVERGED))  # type: ignore[arg-type]
