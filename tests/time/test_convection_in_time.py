"""The nodal split step against published and independent values."""

import field_cases
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")]


def test_fingers_mix_as_cosine_series_say():
    case = field_cases.CASES["fingers"]
    field = field_cases.simulated(case, field_cases.space_of(case)).final.concentration
    assert_allclose(field.norm() ** 2, 0.402899, rtol=3e-3)
    assert_allclose(field.mean(), 0.5, rtol=1e-10)


def test_henrys_wedge_reaches_its_steady_state():
    case = field_cases.CASES["henry"]
    final = field_cases.simulated(case, field_cases.space_of(case), dt=3e4, steps=2, tolerance=1e-3).final
    assert_allclose(final.concentration.integral(), 0.29518, rtol=3e-3)


def test_elders_plumes_are_those_of_the_higher_order():
    def run(n, flow, scheme, steps):
        mesh = jaxdd.rectangle(2 * n, n, upper=(2, 1)).mark(source=lambda x: x[1] > 1 - 1e-9 and x[0] < 1)
        model = jaxdd.Model(1.0, None, (0.0, 60.0), (1.0, 1.0), concentration={"source": 1.0, "bottom": 0.0})
        final = jaxdd.simulate(
            jaxdd.Space(mesh, flow=flow), model, {}, dt=0.1 / steps, steps=steps, scheme=scheme
        ).final
        return np.array([final.concentration.integral(), final.flux("source")[1]])

    # The source's edge makes both of first order.
    nodal, darcy = (
        2 * run(2 * n, *rest) - run(n, *rest)
        for n, *rest in [(32, "nodal", "split", 100), (12, "darcy", "bdf2", 50)]
    )
    print(nodal, darcy)
    assert_allclose(nodal, darcy, rtol=5e-3)


@pytest.mark.slow(minutes=5)
@pytest.mark.parametrize(
    ("rayleigh", "width", "cells", "dt", "duration"),
    [(1e3, 2.0, (128, 48), 0.04, 80), (3e3, 1.0, (160, 64), 0.016, 40), (1e4, 0.5, (256, 96), 0.005, 20)],
)
def test_the_mean_nusselt_number_follows_hewitts_fit(rayleigh, width, cells, dt, duration):
    mesh = jaxdd.rectangle(*cells, upper=(width, 1), grading=(0, 0.93), diagonal="alternating")
    space = jaxdd.Space(mesh.periodic("left", "right"), flow="nodal", transport="bounded")
    model = jaxdd.Model(1.0, None, (-1.0, 0.0), (1 / rayleigh, 1.0), temperature={"bottom": 0.5, "top": -0.5})
    columns = round(0.5 * rayleigh**0.4 * width / (2 * np.pi))
    noise = 0.02 * np.random.default_rng(0).normal(size=len(mesh.points))
    start = {
        "temperature": jaxdd.PointValues(
            noise + 0.08 * jnp.cos(2 * np.pi * columns * mesh.points[:, 0] / width)
        )
    }
    options = {"dt": dt, "steps": round(duration / dt), "scheme": "split"}
    settled = jaxdd.simulate(space, model, start, **options).final
    fluxes = jaxdd.simulate(
        space, model, settled, average=lambda s: (s.flux("bottom") - s.flux("top"))[0] / 2, **options
    )
    nusselt, fit = fluxes.average * rayleigh / width, 0.0069 * rayleigh + 2.75
    print(rayleigh, nusselt, fit)
    assert_allclose(nusselt, fit, rtol=0.1)
