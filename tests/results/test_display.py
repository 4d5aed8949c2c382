"""What a notebook shows."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import SPACE, cavity

import jaxdd
from jaxdd.results.states import from_fields, no_solution

STORED = Path(__file__).parents[1] / "io/fixtures/format1_2d.npz"


def test_a_solution_shows_its_ranges_and_fluxes():
    text = repr(jaxdd.load(STORED))
    for part in ("converged=True", "time=0.03", "temperature=-0.5 to 0.5", "'left': [1.01051, 1.15686]"):
        assert part in text
    assert "earlier time step" in repr(no_solution(SPACE))


def test_a_field_shows_its_range_and_mean():
    state = from_fields(SPACE, {"temperature": lambda x: 1 + 2 * x[0], "velocity": (3.0, 4.0)}, "given")
    assert all(part in repr(state.temperature) for part in ("'temperature'", "range=1 to 3", "mean=2,"))
    assert all(part in repr(state.velocity) for part in ("magnitude=5,", "mean=[3, 4]"))


def test_batches_tracers_and_shapes_can_be_shown_too():
    good = jaxdd.load(STORED)
    failed = dataclasses.replace(jax.tree.map(lambda leaf: leaf * np.nan, good), status=jnp.int32(1))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), good, failed)
    assert all(part in repr(batch) for part in ("converged=[True, False]", "temperature=-0.5 to 0.5"))
    assert "ok=[True, False]" in repr(batch.pressure)
    texts = []
    shapes = jax.eval_shape(lambda one: texts.extend([repr(one), repr(one.pressure)]) or one, good)
    assert all("<traced" in text for text in texts)
    assert "ShapeDtypeStruct" in repr(shapes)
    assert "time=None" not in repr(jax.tree.map(lambda _: None, good))


def test_a_model_shows_what_was_given():
    walls = {"left": jaxdd.Robin(2.0, 300.0), "right": lambda x: x[1]}
    text = repr(cavity(gamma=jaxdd.CellValues(np.linspace(1, 2, 32)), temperature=walls))
    for part in ("<32 values: 1 to 2>", "alpha=(-1000, -300)", "ambient=300", "'right': <function lambda>"):
        assert part in text
    assert "None" not in text


def test_a_trajectory_and_an_estimate_show_numbers():
    solution = jaxdd.load(STORED)
    run = jaxdd.Trajectory(
        solution, np.array([0.1, 0.2]), {"Nu": np.array([1.5, np.nan])}, np.int32(1), solution
    )
    assert all(part in repr(run) for part in ("times=[0.1, 0.2]", "{'Nu': [1.5, nan]}", "converged=True"))
    estimate = jaxdd.Estimate(np.array(2.0), np.array(0.25), np.arange(20.0), {"flow": np.array(0.5)})
    assert all(part in repr(estimate) for part in ("error=0.25", "<20 values: 0 to 19>", "{'flow': 0.5}"))
