"""The branches that an accelerator takes, run on the CPU under another name."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

MESH = jaxdd.rectangle(3, 3, diagonal="alternating")


def layer(rayleigh):
    return jaxdd.Model.from_darcy_numbers(rayleigh=rayleigh, temperature={"bottom": 1.0, "top": 0.0})


def pumped(rate):
    wells = [jaxdd.Well((0.4, 0.6), rate, temperature=2.0)]
    return layer(10.0).replace(velocity={"right": jaxdd.Open()}, wells=wells)


def solved(space):
    solution = jaxdd.solve(space, pumped(1.0))
    return [solution.flux("top")[0], solution.temperature([0.3, 0.3]), solution.discharge("right")]


USES = {
    "solve": solved,
    "moved": lambda space: solved(space.moved(MESH.points * [1.5, 1])),
    "grad": lambda space: jax.grad(lambda rate: jaxdd.solve(space, pumped(rate)).flux("top")[0])(1.0),
    "simulate": lambda space: jaxdd.simulate(space, pumped(1.0), {}, dt=0.01, steps=2).final.flux("top"),
    "sweep": lambda space: (
        jaxdd.sweep(lambda q: jaxdd.solve(space, pumped(q)).flux("top"), np.ones(2)).values
    ),
    "stability": lambda space: jaxdd.stability(jaxdd.solve(space, layer(60.0)), layer(60.0)).eigenvalues[0],
    "onset": lambda space: jaxdd.onset(space, layer(1.0)),
    "follow": lambda space: jaxdd.follow(space, layer, 30.0, 50.0, step=0.5, progress=False).bifurcations[0],
    "estimate": lambda space: jaxdd.estimate(jaxdd.solve(space, pumped(1.0)), pumped(1.0)).error,
    "transfer": lambda space: (
        jaxdd.solve(space, pumped(1.0))
        .transfer(jaxdd.Space(MESH.refine(), 0, flow="darcy"))
        .temperature.mean()
    ),
}


@contextlib.contextmanager
def named_gpu():
    """JAX's caches do not know that traces depend on the name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_it_gives_what_the_cpu_gives(use):
    expected = USES[use](jaxdd.Space(MESH, flow="darcy"))
    with named_gpu():
        space = jaxdd.Space(MESH, flow="darcy")
        assert_allclose(USES[use](space), expected, rtol=1e-5)
        systems = [kept for key, kept in space._kept.items() if key[0] == "system"]
        assert systems and not any(system.on_host for system in systems)
