"""Locating the folds and bifurcations between two points of a branch."""

import enum
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxdd.stability.arclength import Curve, Place, Point
from jaxdd.stability.spectrum import Pencil, Spectrum

# Shares of the step: to which an event is located, and within which two are one.
_PRECISION, _SAME = 1e-6, 1e-3
_TURN_PRECISION = 1e-4  # at a turn, the parameter's error is the square of this
_EVALUATIONS = 12
_BESIDE = (
    0.1  # the share of the step from a turn, at which the eigenvalue that vanishes there has a clear sign
)
_OFF_COURSE, _ASKEW = (
    0.02,
    0.1,
)  # a corrected point this far from the cubic, or at this angle, is on another branch
_SPLIT = (
    1e-4  # a frequency below this share of the eigenvalues' change is a double real one that the mesh split
)


class Kind(enum.Enum):
    FOLD = "fold"
    STEADY = "steady bifurcation"
    OSCILLATORY = "oscillatory bifurcation"


class Event(NamedTuple):
    """At a steady bifurcation, the other branch lies in the plane of `crossing` and the point's tangent."""

    kind: Kind
    point: Point
    frequency: float = 0.0
    crossing: Place | None = None


def spectrum_at(curve: Curve, point: Point, expected: int) -> Spectrum:
    system, problem, _ = curve.at(point.parameter)
    return Pencil(system, problem, point.state).beyond_growing(expected)  # type: ignore[arg-type]


class Stretch:
    """The part of a curve between two points, which lie at the shares 0 and 1."""

    def __init__(self, curve: Curve, points: tuple[Point, Point], spectra: tuple[Spectrum, Spectrum]):
        self._curve, self._ends = curve, points
        self._length = points[0].length(points[1].place - points[0].place)
        self._points, self._spectra = (
            dict(zip((0.0, 1.0), points, strict=True)),
            dict(zip((0.0, 1.0), spectra, strict=True)),
        )

    def events(self) -> list[Event]:
        """In their order. Where the curve turns back, an eigenvalue passes zero if it is a fold."""
        if self._heading(0.0) * self._heading(1.0) >= 0:
            return [event for _, event in self._crossings(0.0, 1.0)]
        turn = _root(self._heading, 0.0, 1.0, _TURN_PRECISION)
        point, before, after = self._point(turn), max(turn - _BESIDE, 0.0), min(turn + _BESIDE, 1.0)
        change = self._spectrum(after).growing - self._spectrum(before).growing
        if change % 2:
            event = Event(Kind.FOLD, point)
        else:  # the tip of a pitchfork, where it meets the branch that it came from
            event = Event(Kind.STEADY, point, crossing=np.append(0 * point.state, 1.0))
        nearby = dict(self._crossings(before, after)) if abs(change) > 1 else {}
        if event.kind is Kind.FOLD and nearby:
            del nearby[min(nearby, key=lambda share: abs(share - turn))]
        found = {
            **dict(self._crossings(0.0, before)),
            **nearby,
            turn: event,
            **dict(self._crossings(after, 1.0)),
        }
        return [found[share] for share in sorted(found)]

    def _crossings(self, start: float, stop: float) -> Iterator[tuple[float, Event]]:
        """The real part of the eigenvalue of a given rank is continuous, whichever mode has it."""
        before, after = (self._spectrum(share).growing for share in (start, stop))
        ranks = iter(range(before, after) if before < after else reversed(range(after, before)))
        last = -np.inf
        for rank in ranks:
            growth = functools.partial(self._growth, rank)
            share = _root(growth, start, stop, _PRECISION)
            found, point = self._spectrum(share, rank), self._point(share)
            frequency = abs(found.values[rank].imag)
            if frequency > _SPLIT * abs(growth(stop) - growth(start)):
                event = Event(Kind.OSCILLATORY, point, float(frequency))
                next(ranks, None)  # its conjugate
            else:
                event = Event(Kind.STEADY, point, crossing=np.append(found.modes[rank].real, 0.0))
            if share - last > _SAME:
                yield share, event
            last = share

    def _heading(self, share: float) -> float:
        return float(self._ends[0].unit(self._point(share).tangent)[-1])

    def _growth(self, rank: int, share: float) -> float:
        return float(self._spectrum(share, rank).values[rank].real)

    def _spectrum(self, share: float, rank: int = -1) -> Spectrum:
        if share not in self._spectra or len(self._spectra[share].values) <= rank:
            self._spectra[share] = spectrum_at(
                self._curve, self._point(share), max(rank, self._spectra[0.0].growing)
            )
        return self._spectra[share]

    def _point(self, share: float) -> Point:
        """Right at a bifurcation the correction is singular, and the cubic through both ends stands in."""
        if share not in self._points:
            guess = self._cubic(share)
            with np.errstate(all="ignore"):
                point = self._curve.corrected(guess)
            if point is None or guess.length(point.place - guess.place) > _OFF_COURSE * self._length:
                point = guess
            self._points[share] = (
                point if guess.angle(point.tangent) < _ASKEW else point._replace(tangent=guess.tangent)
            )
        return self._points[share]

    def _cubic(self, s: float) -> Point:
        first, second = self._ends
        chord = second.place - first.place
        a, b = (self._length * first.unit(end.tangent) - chord for end in self._ends)
        place = first.place + s * chord + s * (1 - s) * ((1 - s) * a - s * b)
        place[-1] = np.clip(place[-1], self._curve.low, self._curve.high)
        return Point(place, chord + (1 - s) * (1 - 3 * s) * a + s * (3 * s - 2) * b, first.weights)


def _root(function: Callable[[float], float], start: float, stop: float, precision: float) -> float:
    """An end, if a second look at a value next to zero has changed its sign."""
    import scipy.optimize  # which would slow down every import of jaxdd

    if function(start) * function(stop) > 0:
        return min(start, stop, key=lambda share: abs(function(share)))
    return scipy.optimize.brentq(function, start, stop, xtol=precision, maxiter=_EVALUATIONS, disp=False)
