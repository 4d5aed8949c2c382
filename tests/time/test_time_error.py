"""The warning of uniform steps that are too long, against runs with far shorter ones."""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import plain

import jaxdd
from jaxdd import Inlet, Law, Open

SQUARE = jaxdd.Space(jaxdd.rectangle(6, 6), flow="darcy")
COLUMN = jaxdd.Space(jaxdd.rectangle(40, 1, upper=(1, 0.025)), flow="darcy")
VISCOUS = jaxdd.Space(jaxdd.rectangle(4, 4), flow="conservative")
THROUGH = {"left": (1.0, 0.0), "right": Open()}
HEATED = {"left": 1.0, "right": 0.0}


def carried(inlet):
    return plain(diffusivity=(3e-3, 1.0), velocity=THROUGH, temperature={"left": Inlet(inlet)})


def layer(size):
    model = plain(alpha=(-100.0, 0.0), temperature={"bottom": 1.0, "top": 0.0})
    return model, {"temperature": lambda x: 1 - x[1] + size * jnp.cos(np.pi * x[0]) * jnp.sin(np.pi * x[1])}


def streambed(t):
    """In SI units, under a daily wave."""
    wave = {"left": 283 + 3 * jnp.sin(2 * np.pi * t / 86400), "right": 283.0}
    seepage = {"left": (2e-6, 0.0), "right": Open()}
    return plain(gamma=1e5, diffusivity=(4e-7, 1e-9), heat_capacity=0.7, velocity=seepage, temperature=wave)


CASES = {  # a space, a model, a start and a duration
    "sudden heating": (SQUARE, plain(temperature=HEATED), {}, 0.1),
    "decay": (SQUARE, plain(), {"temperature": lambda x: 300 + jnp.cos(np.pi * x[0])}, 0.2),
    "convection": (SQUARE, plain(alpha=(-100.0, 0.0), temperature=HEATED), {}, 0.1),
    "onset": (SQUARE, *layer(1e-2), 0.2),
    "front": (COLUMN, carried(1.0), {}, 0.6),
    "carried wave": (COLUMN, lambda t: carried(jnp.sin(12 * t)), {}, 1.5),
    "pulse": (COLUMN, lambda t: carried(jnp.where(t < 0.2, 1.0, 0.0)), {}, 0.8),
    "streambed": (COLUMN, streambed, {"temperature": 283.0}, 3 * 86400),
    "periodic source": (SQUARE, lambda t: plain(source=(jnp.sin(t), 0.0)), {}, 20.0),
    "growth": (SQUARE, plain(source=Law(lambda at: (at.temperature, 0.0))), {"temperature": 1.0}, 3.0),
    "lid": (VISCOUS, lambda t: plain(viscosity=0.02, velocity={"top": (jnp.sin(3 * t), 0.0)}), {}, 4.0),
}
FINEST = 256
BEYOND_TWO_STEPS = ("pulse", "streambed", "lid", "growth")  # two would skip over the data, or have no root


def fields(solution):
    points = solution.space.mesh.centroids
    return solution.temperature(points)[:, None], solution.velocity(points)


def run(name, steps, scheme):
    """The fields after each step, and the largest error that is warned of."""
    space, model, start, duration = CASES[name]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = jaxdd.simulate(
            space, model, start, dt=duration / steps, steps=steps, scheme=scheme, observe=fields
        )
    found = re.findall(r"may be off by about (\d+)%", "".join(str(w.message) for w in seen))
    return result.observed, max(map(float, found), default=0) / 100


@functools.cache
def reference(name):
    return run(name, FINEST, "bdf2")[0]


def error(name, observed):
    """At the end or over the run, as a share of the largest departure from the first mean."""
    shares = []
    for found, right, offset in zip(observed, reference(name), (1, 0), strict=True):
        extent = np.sqrt(((right - offset * right[0].mean()) ** 2).mean((1, 2))).max() + 1e-9
        squares = ((found - right[FINEST // len(found) - 1 :: FINEST // len(found)]) ** 2).mean((1, 2))
        shares.append(np.sqrt(max(squares[-1], squares.mean())) / extent)
    return max(shares)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("name", CASES)
def test_errors_over_five_percent_warn_and_those_under_one_do_not(name, scheme):
    runs = (run(name, steps, scheme) for steps in (2, 4, 16, 64)[name in BEYOND_TWO_STEPS :])
    found = [(error(name, observed), said) for observed, said in runs]
    assert found[0][0] > 0.05
    for true, said in found:
        assert said > 0 if true > 0.05 else said == 0 or true > 0.01


def test_the_estimate_is_that_of_an_exact_decay():
    space, model, start, duration = CASES["decay"]
    with pytest.warns(jaxdd.AccuracyWarning, match="temperature may be off") as seen:
        final = jaxdd.simulate(space, model, start, dt=duration / 4, steps=4).final
    true = final.temperature([0.0, 0.5]) - 300 - np.exp(-(np.pi**2) * duration)
    said = float(re.search(r"about (\d+)%", str(seen[0].message))[1]) / 100
    assert 0.05 < true < 0.07 and true / 1.5 < said < 1.5 * true


@pytest.mark.parametrize("steps", [2, 3])
def test_bdf2_warns_before_it_has_three_differences(steps):
    space, model, start, _ = CASES["periodic source"]
    with pytest.warns(jaxdd.AccuracyWarning, match="temperature may be off"):
        final = jaxdd.simulate(space, model, start, dt=1.5, steps=steps, scheme="bdf2").final
    assert abs(final.temperature.mean() / (1 - np.cos(1.5 * steps)) - 1) > 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dt", "steps", "scheme"), [(0.02, 10, "bdf2"), (0.005, 20, "euler"), (2.0, 4, "euler")]
)
def test_short_steps_are_quiet_and_so_are_long_ones_to_a_steady_state(dt, steps, scheme):
    space, model, start, _ = CASES["decay"]
    jaxdd.simulate(space, model, start, dt=dt, steps=steps, scheme=scheme)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_steps_that_damp_an_instability_warn(wrap):
    model, start = layer(1e-6)
    with pytest.warns(jaxdd.AccuracyWarning, match="time steps are too long"):
        flux = wrap(lambda dt: jaxdd.simulate(SQUARE, model, start, dt=dt, steps=5).final.flux("bottom")[0])(
            0.2
        )
        assert abs(flux - 2.6466) > 1


def test_a_capacity_that_changes_within_a_step_shows_in_the_imbalance():
    """Langmuir's isotherm stores 0.3 c + 2 c / (1 + c), and 5 units enter."""
    space = jaxdd.Space(jaxdd.rectangle(40, 1, upper=(10, 0.25)), flow="darcy")
    sorbing = plain(
        diffusivity=(1.0, 0.2),
        porosity=Law(lambda at: 0.3 + 2 / (1 + at.concentration) ** 2),
        velocity=THROUGH,
        concentration={"left": Inlet(1.0)},
    )
    with pytest.warns(jaxdd.AccuracyWarning, match="its porosity changes much") as seen:
        final = jaxdd.simulate(space, sorbing, {}, dt=0.25, steps=20).final
    x = np.linspace(0, 10, 2001)
    c = np.asarray(final.concentration(np.c_[x, 0 * x + 0.125]))
    gained = np.trapezoid(0.3 * c + 2 * c / (1 + c), x) / 5 - 1
    said = float(re.search(r"balance: ([\d.]+)%", str(seen[0].message))[1]) / 100
    assert abs(gained) > 0.05 and said == pytest.approx(abs(gained), rel=0.15)
    assert final.imbalance[1] > 0.02


@pytest.mark.filterwarnings("error")
def test_a_scalar_that_only_rounding_changes_has_no_imbalance():
    sorbing = plain(porosity=Law(lambda at: 0.3 + at.concentration / 10), temperature={"left": 283.0})
    start = {"temperature": 283.0, "concentration": 1.7}
    run = jaxdd.simulate(
        SQUARE, sorbing, start, dt=0.1, steps=3, scheme="bdf2", observe=lambda now: now.imbalance
    )
    assert (run.observed == 0).all()
