"""Fits and sweeps with the nodal scheme and the split step."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import inverse

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")]
MESH = jaxdd.rectangle(12, 6, upper=(2, 1))
POINTS = np.array([(x, y) for x in (1.2, 1.7) for y in (0.1, 0.5)])


def coast(p):
    return jaxdd.Model(
        gamma=p["gamma"],
        alpha=(0.0, 1.0),
        diffusivity=(1.0, p["diffusivity"]),
        velocity={"left": (0.1, 0.0), "right": jaxdd.Open(lambda x: 1 - x[1])},
        concentration={"left": jaxdd.Inlet(0.0), "right": jaxdd.Inlet(1.0)},
    )


@pytest.mark.parametrize("in_time", [False, True])
def test_exact_readings_give_back_the_drag_and_the_diffusivity(in_time):
    space = jaxdd.Space(MESH, flow="nodal", transport="bounded" if in_time else "galerkin")
    times = {"times": [0.5, 1.0, 2.0]} if in_time else {}
    options = {"initial": {}, "dt": 0.1, "scheme": "split"} if in_time else {}
    plan = inverse.sensors("concentration", POINTS, **times) + inverse.sensors("pressure", POINTS, **times)
    experiment = inverse.Experiment(space, coast, plan, **options)
    readings = experiment.synthesize({"gamma": 1.5, "diffusivity": 0.03}, noise=1e-6, seed=0)
    unknowns = {"gamma": inverse.Unknown(1.0, lower=0), "diffusivity": inverse.Unknown(0.05, lower=0)}
    fit = inverse.identify(unknowns, experiment.replace(observations=readings))
    assert_allclose([fit.values["gamma"], fit.values["diffusivity"]], [1.5, 0.03], rtol=1e-4)


def test_a_sweep_of_split_runs_stores_what_single_runs_give(tmp_path):
    space = jaxdd.Space(MESH, flow="nodal", transport="bounded")

    def final(gamma):
        model = coast({"gamma": gamma, "diffusivity": 1e-3})
        return jaxdd.simulate(space, model, {}, dt=0.1, steps=6, scheme="split").final

    gammas = np.array([1.0, 2.0, 3.0])
    jaxdd.sweep(final, gammas, folder=tmp_path / "sweep")
    stored = jax.tree.map(lambda leaf: leaf[2], jaxdd.sweep(final, gammas, folder=tmp_path / "sweep").values)
    assert_allclose(stored.concentration(POINTS), final(3.0).concentration(POINTS), atol=1e-7)
