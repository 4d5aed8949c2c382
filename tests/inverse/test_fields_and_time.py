"""Identifications that each need a program of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import SPACE, cavity
from small_study import POINTS, identify

import jaxdd
from jaxdd import inverse

pytestmark = pytest.mark.slow


def test_exact_time_series_give_a_diffusivity_a_ramp_and_an_initial_value():
    def model(p):
        return lambda t: cavity(diffusivity=(p["k"], 0.5), temperature={"left": p["ramp"] * t, "right": 0.0})

    def initial(p):
        return {"temperature": lambda x: p["bump"] * jnp.sin(np.pi * x[0])}

    truth, options = {"k": 1.0, "ramp": 8.0, "bump": 0.3}, {"dt": 0.02, "scheme": "bdf2"}
    run = jaxdd.simulate(
        SPACE,
        model(truth),
        initial(truth),
        steps=3,
        observe=lambda s: (s.temperature(POINTS), s.flux("left")),
        **options,
    )
    heat, flux = map(np.asarray, run.observed)
    table = (
        inverse.sensors(
            "temperature", POINTS, [heat[0], 0.75 * heat[1] + 0.25 * heat[2]], noise=0.01, times=[0.02, 0.045]
        )
        + inverse.sensors("temperature", [[0.5, 0.5]], [[0.3]], noise=1e3, times=[0.0])
        + inverse.fluxes("LEFT", [[np.nan] * 2, flux[2]], noise=0.1, times=[0.0, 0.06])
    )
    unknowns = {
        "k": inverse.Unknown(3.0, lower=0),
        "ramp": inverse.Unknown(0.0),
        "bump": inverse.Unknown(1.0),
    }
    fit = identify(unknowns, inverse.Experiment(SPACE, model, table, initial=initial, **options))
    assert fit.converged and fit.values == pytest.approx(truth, rel=1e-6)
    assert (
        fit.predictions[0][-5] == pytest.approx(0.3, abs=0.01) and np.isnan(fit.predictions[0][-4:-2]).all()
    )


def test_a_field_with_more_unknowns_than_readings():
    """Without flow the temperature is linear in its source, so the minimum and its covariance are known."""
    field, points = inverse.FieldSpace(jaxdd.rectangle(9, 9)), np.random.default_rng(0).uniform(0, 1, (70, 2))

    def model(p):
        return cavity(alpha=(0.0, 0.0), source=(field.function(p["source"]), 0.0))

    planned = inverse.Experiment(SPACE, model, inverse.sensors("temperature", points))
    sources = np.vstack([5 * field.points[:, 1] ** 2, np.eye(101, 100, -1)])
    exact, base, *others = np.asarray(jax.lax.map(lambda s: planned.predict({"source": s}), sources))
    present, prior = np.arange(70) != 3, inverse.H1(field, 0.3)
    noisy = np.random.default_rng(1).normal(exact, 0.015)
    table = planned.observations.replace(values=np.where(present, noisy, np.nan), noise=0.015)
    matrix = ((np.array(others) - base) / table.noise).T[present]
    root = prior.penalty(np.zeros(100)).root.toarray()
    covariance = np.linalg.inv(matrix.T @ matrix + root.T @ root)
    expected = covariance @ matrix.T @ ((table.values - base) / table.noise)[present]

    unknowns = {"source": inverse.Unknown(np.zeros(100), prior=prior)}
    for optimizer in (inverse.LevenbergMarquardt(), optax.lbfgs(memory_size=30)):
        fit = identify(unknowns, planned.replace(observations=table), optimizer=optimizer, max_steps=200)
        assert fit.converged
        assert (abs(fit.values["source"] - expected) < 0.02 * fit.standard_errors["source"]).all()
        np.testing.assert_allclose(fit.covariance, covariance, atol=1e-6)
        assert f"determine {np.trace(covariance @ matrix.T @ matrix):.1f} combinations" in str(fit)
