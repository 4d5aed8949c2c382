"""Nothing that a fit says depends on a unit, on the zero of a scale, or on how times are stored."""

import datetime
import functools

import numpy as np
import pytest
from common import SPACE
from small_study import POINTS, identify

import jaxdd
from jaxdd import inverse
from jaxdd.inverse.probes import Schedule

TRUTH = {"hot": 0.5, "gamma": 50.0, "source": 2.0, "salt": 0.7}
START = {"hot": 0.9, "gamma": 120.0, "source": 0.0, "salt": 0.0}


class Units:
    """One experiment as it is written in other units, and with other zeros of the scalars."""

    def __init__(self, space, length=1.0, time=1.0, heat=1.0, solute=1.0, zeros=(0.0, 0.0)):
        self.space, self.length, self.time, self.heat, self.solute = space, length, time, heat, solute
        self.zeros = zeros
        self.factors = np.array([heat, 1 / time, heat / time, solute])
        self.offsets = np.array([zeros[0], 0.0, 0.0, zeros[1]])

    def values(self, plain):
        return dict(zip(plain, self.factors * list(plain.values()) + self.offsets, strict=True))

    def model(self, p):
        diffusion, acceleration = self.length**2 / self.time, self.length / self.time**2
        return jaxdd.Model(
            gamma=p["gamma"],
            viscosity=diffusion,
            alpha=(-2e3 * acceleration / self.heat, -5e2 * acceleration / self.solute),
            diffusivity=(diffusion, diffusion / 2),
            source=(p["source"], 0.0),
            temperature={"left": p["hot"], "right": self.zeros[0] - self.heat / 2},
            concentration={"left": p["salt"], "right": self.zeros[1]},
        )

    def fit(self, noise, **options):
        scales = {
            "temperature": self.heat,
            "concentration": self.solute,
            "velocity_y": 5 * self.length / self.time,
        }
        tables = [
            inverse.sensors(name, self.length * POINTS, noise=noise * size) for name, size in scales.items()
        ]
        plan = inverse.Experiment(self.space, self.model, sum(tables[1:], tables[0]))
        errors = np.random.default_rng(0).normal(0, plan.observations.noise) * min(1, 0.01 / noise)
        readings = plan.observations.replace(values=plan.predict(self.values(TRUTH)) + errors)
        start = self.values(START)
        unknowns = {name: inverse.Unknown(value) for name, value in start.items()}
        unknowns["gamma"] = inverse.Unknown(
            start["gamma"], lower=0, prior=inverse.LogNormal(start["gamma"], 5)
        )
        return identify(unknowns, plan.replace(observations=readings), **options)


def flat(values):
    return np.array(list(values.values()))


@functools.cache
def millimetres():
    return jaxdd.Space(jaxdd.rectangle(4, 4, upper=(1e3, 1e3), grading=0.3))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", [0.01, 3.0], ids=["sharp", "vague"])
def test_a_fit_is_the_same_in_any_units(seed, noise):
    rng = np.random.default_rng(seed)
    time, heat, solute = 10 ** rng.uniform([-6, -9, -9], [6, 9, 9])
    zeros = heat * rng.uniform(200, 3000), solute * 35 * (seed % 2)
    units = (
        Units(millimetres(), 1e3, time, heat, solute, zeros)
        if seed < 2
        else Units(SPACE, 1.0, time, heat, solute, zeros)
    )
    plain, other = Units(SPACE).fit(noise), units.fit(noise)
    errors = flat(plain.standard_errors)
    assert plain.converged and other.converged and len(other.history) == len(plain.history)
    assert (
        abs((flat(other.values) - units.offsets) / units.factors - flat(plain.values)) < 1e-4 * errors
    ).all()
    np.testing.assert_allclose(flat(other.standard_errors) / units.factors, errors, rtol=1e-4)
    np.testing.assert_allclose(other.correlation, plain.correlation, atol=1e-4)
    assert [each.labels for each in other.undetermined] == [each.labels for each in plain.undetermined]
    assert ("hot" in [label for each in plain.undetermined for label in each.labels]) == (noise > 1)
    assert len(str(other).splitlines()) == len(str(plain).splitlines())


@pytest.mark.parametrize(
    "times",
    [
        np.array([60_000, 120_000], "m8[ms]"),
        np.array([1, 2], "m8[m]"),
        [np.timedelta64(1, "m"), np.timedelta64(120, "s")],
        [datetime.timedelta(minutes=1), datetime.timedelta(minutes=2)],
    ],
)
def test_durations_become_seconds(times):
    assert inverse.sensors("temperature", [(0.5, 0.5)], times=times).times.tolist() == [60, 120]
    assert inverse.FieldSpace(times).points.tolist() == [60, 120]
    table = inverse.fluxes("left", times=times)
    assert table.times.tolist() == [60, 60, 120, 120]
    assert inverse.Experiment(SPACE, Units(SPACE).model, table, initial={}, dt=times[0]).dt == 60


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.array(["2024-03-01"], "M8[ns]"), "Subtract the start"),
        ([datetime.datetime(2024, 3, 1)], "Subtract the start"),
        (np.array([1], "m8[M]"), "a fixed unit"),
        ([np.timedelta64(1, "m"), 5], "all numbers, or all durations"),
        (np.array([1, "NaT"], "m8[s]"), "finite"),
        (np.ma.masked_equal([1.0, -9999.0], -9999), "finite"),
    ],
)
def test_times_that_are_no_seconds_are_refused(times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        inverse.sensors("temperature", [(0.5, 0.5)], times=times)


def test_the_first_step_is_interpolated_only_from_what_the_initial_state_has():
    pressures = inverse.sensors("pressure", [(0.5, 0.5)], [[np.nan], [1.0]], noise=1, times=[0.05, 0.175])
    np.testing.assert_allclose(Schedule.of(pressures, {}, 0.1).share[:2], [np.nan, 0.25])
    velocities = inverse.sensors("velocity_x", [(0.5, 0.5)], times=[0.05])
    with pytest.warns(UserWarning, match="interpolated from rest"):
        Schedule.of(velocities, {"temperature": 1.0}, 0.1)
