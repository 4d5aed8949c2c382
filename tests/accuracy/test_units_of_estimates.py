"""No estimate depends on the unit or the offset of either scalar, or on the units of length and time."""

import numpy as np
import pytest
from common import cavity

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")


def estimated(flow, physics, length=1.0, time=1.0, units=(1.0, 1.0), offsets=(0.0, 0.0)):
    """One problem in the given units. The goal is the pair of fluxes in the units that it was posed in."""
    gamma, alpha, lewis = physics
    units, diffusive = np.array(units), length**2 / time
    walls = [{"left": u * (o + 0.5), "right": u * (o - 0.5)} for u, o in zip(units, offsets, strict=True)]
    model = cavity(
        gamma=gamma / time,
        viscosity=diffusive,
        alpha=tuple(alpha * length / time**2 / units),
        diffusivity=(diffusive, diffusive / lewis),
        temperature=walls[0],
        concentration=walls[1],
    )
    space = jaxdd.Space(jaxdd.rectangle(5, 5, upper=(length, length), grading=0.3), flow=flow)
    return jaxdd.estimate(jaxdd.solve(space, model), model, lambda s: s.flux("left") / (units * diffusive))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "flow", ["pseudostress", "darcy", pytest.param("conservative", marks=pytest.mark.slow)]
)
def test_estimates_are_the_same_in_any_units(flow, seed):
    rng = np.random.default_rng(seed)
    physics = rng.uniform(20, 100), rng.uniform((-2e3, -5e2), (-1e3, 5e2)), rng.uniform(1, 4)
    length, time = 10 ** rng.uniform((-3, -3), (4, 9))
    units, offsets = 10 ** rng.uniform(-11, 11, 2), rng.choice((-1, 1), 2) * 10 ** rng.uniform(1, 4, 2)
    plain, other = estimated(flow, physics), estimated(flow, physics, length, time, units, offsets)
    assert other.fields == pytest.approx({name: float(e) for name, e in plain.fields.items()}, rel=1e-5)
    np.testing.assert_allclose(other.error, plain.error, rtol=1e-4)
    np.testing.assert_allclose(other.indicators, plain.indicators, atol=1e-3 * plain.indicators.max())


def test_a_trace_solute_has_the_error_that_it_has_in_any_unit():
    model = cavity(
        gamma=100.0,
        alpha=(-1e4, 0.0),
        diffusivity=(1.0, 0.05),
        temperature={"left": 294.0, "right": 293.0},
        concentration={"left": 1e-9, "right": 0.0},
    )
    estimate = jaxdd.estimate(jaxdd.solve(jaxdd.Space(jaxdd.rectangle(8, 8)), model), model)
    assert estimate.fields["concentration"] == pytest.approx(0.294, abs=1e-3)
