"""Locating the folds, steady bifurcations and Hopf bifurcations between two points of a branch.

The test functions are the tangent's parameter component and the real parts of the eigenvalues. Brent's method
finds their roots.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxdd.stability.arclength import Curve, Place, Point, parameter_axis
from jaxdd.stability.spectrum import Pencil, Spectrum

# As shares of the step: the tolerance of an event's location, and the distance within which two are one.
_PRECISION, _SAME = 1e-6, 1e-3
_TURN_PRECISION = 1e-4  # at a turning point, the parameter's error is the square of this
_EVALUATIONS = 12  # the most iterations of Brent's method
_BESIDE = 0.1  # this share of the step from a turning point, its vanishing eigenvalue has a clear sign
# A corrected point this far from the cubic, or at this angle to it, is on another branch.
_OFF_COURSE, _ASKEW = 0.02, 0.1
# A frequency below this share of the eigenvalues' change is a double real eigenvalue that the mesh has split.
_SPLIT = 1e-4
_ALIKE = 0.9  # the cosine of the angle within which two modes, or a mode and a tangent, are taken for one
_SLOWED = 0.75  # if the parameter's slope falls to this share of that at the ends, look for two folds
_MOST_SPECTRA = 100  # in one step, after which it is bisected no further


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


class _Crossing(NamedTuple):
    """An eigenvalue's passage through the imaginary axis, at a share of the step."""

    share: float
    rising: bool
    event: Event


class Segment:
    """The curve between two points. A `share` is a position on it, from 0 at the first to 1 at the second."""

    def __init__(self, curve: Curve, points: tuple[Point, Point], spectra: tuple[Spectrum, Spectrum]):
        self._curve, self._ends = curve, points
        self._length = points[0].length(points[1].place - points[0].place)
        self._points, self._spectra = {0.0: points[0], 1.0: points[1]}, {0.0: spectra[0], 1.0: spectra[1]}

    def events(self) -> list[Event]:
        """In order along the curve. A turning point is a fold only if an eigenvalue passes zero there."""
        found, crossings, start = list[tuple[float, Event]](), list[_Crossing](), 0.0
        for turn, before, after in self._turning_points():
            crossings += self._crossings(start, before)
            point, nearby, start = self._point(turn), list(self._crossings(before, after)), after
            # The mode that passes zero at a fold is the tangent. Any other belongs to a bifurcation.
            cosines = [self._cosine(each.event.crossing, point.tangent) for each in nearby]
            if max(cosines, default=0.0) > _ALIKE:
                del nearby[np.argmax(cosines)]
                found.append((turn, Event(Kind.FOLD, point)))
            else:  # the tip of a pitchfork, where it meets the branch that it came from
                found.append((turn, Event(Kind.STEADY, point, crossing=parameter_axis(point.place))))
            crossings += nearby
        crossings += self._crossings(start, 1.0)
        found += [
            (each.share, each.event)
            for index, each in enumerate(crossings)
            if not (index and _is_double(crossings[index - 1], each))
        ]
        return [event for _, event in sorted(found, key=lambda pair: pair[0])]

    def _turning_points(self) -> Iterator[tuple[float, float, float]]:
        """The share of each, with one before and one after it. Near a cusp a step may hold two."""
        slopes = np.array([self._cubic(share).tangent[-1] for share in np.linspace(0, 1, 21)])
        sense, shares = np.sign(slopes[0]), [0.0, 1.0]
        at_ends = (sense * slopes[[0, -1]]).min()
        if at_ends > 0 and (sense * slopes).min() < _SLOWED * at_ends:
            shares.insert(1, _minimum(lambda share: sense * self._parameter_slope(share)))
        for start, stop in itertools.pairwise(shares):
            if self._parameter_slope(start) * self._parameter_slope(stop) < 0:
                turn = _root(self._parameter_slope, start, stop, _TURN_PRECISION)
                yield turn, max(turn - _BESIDE, start), min(turn + _BESIDE, stop)

    def _crossings(self, start: float, stop: float) -> Iterator[_Crossing]:
        """By bisection: one mode may start to grow while another stops, which their count does not show."""
        middle = (start + stop) / 2
        if self._keeps_modes(start, stop) or len(self._spectra) > _MOST_SPECTRA:
            yield from self._by_rank(start, stop)
        elif stop - start > _PRECISION:
            yield from self._crossings(start, middle)
            yield from self._crossings(middle, stop)
        else:
            for share in (start, stop):
                rank = self._spectrum(share).growing - 1
                change = self._growth(rank, 1.0) - self._growth(rank, 0.0)
                yield _Crossing(share, share == stop, self._event(share, rank, change))

    def _keeps_modes(self, start: float, stop: float) -> bool:
        """Whether the growing modes at one end span a subspace of those at the other, by principal angles."""
        spans = [self._span(each.modes[: each.growing]) for each in map(self._spectrum, (start, stop))]
        return bool((np.linalg.svd(spans[0].conj().T @ spans[1], compute_uv=False) > _ALIKE).all())

    def _by_rank(self, start: float, stop: float) -> Iterator[_Crossing]:
        """Find where the k-th largest real part vanishes. It is continuous even where two modes swap."""
        before, after = (self._spectrum(share).growing for share in (start, stop))
        ranks = iter(range(before, after) if before < after else reversed(range(after, before)))
        for rank in ranks:
            growth = functools.partial(self._growth, rank)
            share = _root(growth, start, stop, _PRECISION)
            event = self._event(share, rank, (growth(stop) - growth(start)) / (stop - start))
            if event.kind is Kind.OSCILLATORY:
                next(ranks, None)  # its conjugate
            yield _Crossing(share, before < after, event)

    def _event(self, share: float, rank: int, change: float) -> Event:
        found, point = self._spectrum(share, rank), self._point(share)
        if (frequency := abs(found.values[rank].imag)) > _SPLIT * abs(change):
            return Event(Kind.OSCILLATORY, point, float(frequency))
        return Event(Kind.STEADY, point, crossing=np.append(found.modes[rank].real, 0.0))

    def _span(self, states: np.ndarray) -> np.ndarray:
        """An orthonormal basis, in columns."""
        return np.linalg.qr((states * self._ends[0].weights[:-1]).T)[0]

    def _cosine(self, mode: Place | None, tangent: Place) -> float:
        if mode is None:
            return 0.0
        return float(abs(self._span(mode[None, :-1]).T @ self._span(tangent[None, :-1])).item())

    def _parameter_slope(self, share: float) -> float:
        return float(self._ends[0].unit(self._point(share).tangent)[-1])

    def _growth(self, rank: int, share: float) -> float:
        return float(self._spectrum(share, rank).values[rank].real)

    def _spectrum(self, share: float, rank: int = -1) -> Spectrum:
        if share not in self._spectra or len(self._spectra[share].values) <= rank:
            expected = max(rank, self._spectra[0.0].growing)
            self._spectra[share] = spectrum_at(self._curve, self._point(share), expected)
        return self._spectra[share]

    def _point(self, share: float) -> Point:
        """The corrected point. At a bifurcation the corrector is singular, and the interpolant stands in."""
        if share not in self._points:
            guess = self._cubic(share)
            with np.errstate(all="ignore"):
                point = self._curve.corrected(guess)
            if point is None or guess.length(point.place - guess.place) > _OFF_COURSE * self._length:
                point = guess
            aligned = guess.angle(point.tangent) < _ASKEW
            self._points[share] = point if aligned else point._replace(tangent=guess.tangent)
        return self._points[share]

    def _cubic(self, s: float) -> Point:
        """The cubic Hermite interpolant of both ends and their tangents."""
        first, second = self._ends
        chord = second.place - first.place
        a, b = (self._length * first.unit(end.tangent) - chord for end in self._ends)
        place = first.place + s * chord + s * (1 - s) * ((1 - s) * a - s * b)
        place[-1] = np.clip(place[-1], self._curve.low, self._curve.high)
        return Point(place, chord + (1 - s) * (1 - 3 * s) * a + s * (3 * s - 2) * b, first.weights)


def _is_double(first: _Crossing, second: _Crossing) -> bool:
    """Whether both are one multiple eigenvalue, which the mesh may have split."""
    alike = (first.rising, first.event.kind) == (second.rising, second.event.kind)
    return alike and second.share - first.share <= _SAME


def _minimum(function: Callable[[float], float]) -> float:
    import scipy.optimize

    options = {"xatol": _TURN_PRECISION, "maxiter": _EVALUATIONS}
    return scipy.optimize.minimize_scalar(function, bounds=(0, 1), method="bounded", options=options).x


def _root(function: Callable[[float], float], start: float, stop: float, precision: float) -> float:
    """Brent's method, or the better end if a recomputed value near zero has changed its sign."""
    import scipy.optimize  # which would slow down every import of jaxdd

    if function(start) * function(stop) > 0:
        return min(start, stop, key=lambda share: abs(function(share)))
    return scipy.optimize.brentq(function, start, stop, xtol=precision, maxiter=_EVALUATIONS, disp=False)
