"""The tangent and the adjoint of a run: from kept states or from checkpoints, in Python or compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd
from jaxdd._jax import hosting
from jaxdd._runtime import kernels
from jaxdd.time import adjoint

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
SPACE = jaxdd.Space(jaxdd.rectangle(3, 2), 0, flow="darcy")
POINT = jnp.array([1.0, 0.5, 0.01, 0.2])
RUNS = {"uniform": {"steps": 37, "scheme": "bdf2"}, "chosen": {"steps": 9, "tolerance": 3e-5}}


def simulated(x, **options):
    """The drag, a wall's value, the step and the start vary."""

    def model(t):
        walls = {"left": 1 + x[1] * jnp.sin(20 * t), "right": 0.0}
        return jaxdd.Model(x[0], None, (-20.0, 0.0), (1.0, 1.0), temperature=walls)

    start = {"temperature": lambda p: x[3] * p[1]}
    return jaxdd.simulate(SPACE, model, start, dt=x[2], observe=lambda s: s.flux("left")[0], **options)


def results(x, **options):
    run = simulated(x, **options)
    return jnp.stack([run.observed[3], run.observed[-1], run.final.temperature.mean()])


def jacobians(options):
    return [mode(lambda x: results(x, **options))(POINT) for mode in (jax.jacfwd, jax.jacrev)]


@pytest.fixture(autouse=True)
def never_hot(monkeypatch):
    for module in (kernels, hosting):
        monkeypatch.setattr(module, "MANY", 10**9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uniform", "chosen"])
def test_checkpoints_give_the_derivatives_of_the_kept_states(kind, monkeypatch):
    options = RUNS[kind]
    assert simulated(POINT, **options).time_steps > adjoint.BLOCK + 2
    forward, reverse = jacobians(options)
    assert_allclose(forward, reverse, rtol=1e-8, atol=1e-10)
    step = 1e-6 * POINT * np.array([1.0, -2.0, 0.5, 3.0])
    change = (results(POINT + step, **options) - results(POINT - step, **options)) / 2
    assert_allclose(forward @ step, change, rtol=1e-4)
    monkeypatch.setattr(adjoint, "MOST_BYTES", 0)
    assert_allclose(jacobians(options), [forward] * 2, rtol=1e-6, atol=1e-8)


@pytest.mark.slow(minutes=2)
@pytest.mark.parametrize("kind", RUNS)
def test_compiled_blocks_give_what_python_gives(kind, monkeypatch):
    options = RUNS[kind]
    value, expected = results(POINT, **options), jacobians(options)
    monkeypatch.setattr(kernels, "MANY", 0)
    assert_allclose(results(POINT, **options), value, rtol=1e-8)
    assert_allclose(jacobians(options), expected, rtol=1e-6, atol=1e-8)
    monkeypatch.setattr(adjoint, "MOST_BYTES", 0)
    assert_allclose(jacobians(options), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_a_compiled_run_writes_its_files_and_ends_at_a_failure(tmp_path, monkeypatch):
    def model(t):
        gamma = jnp.where(t < 4.05, 1.0, -1.0)
        return jaxdd.Model(gamma, None, (-20.0, 0.0), (1.0, 1.0), temperature={"left": 1.0, "right": 0.0})

    def run(name):
        options = {"output": tmp_path / name, "output_every": 15, "observe": lambda s: s.flux("left")}
        return jaxdd.simulate(SPACE, model, {}, dt=0.1, steps=50, throw=False, **options)

    cold = run("cold.pvd")
    monkeypatch.setattr(kernels, "MANY", 0)
    hot = run("hot.pvd")
    assert hot.completed == cold.completed == 40 and hot.final.status == cold.final.status != 0
    assert_allclose(hot.observed, cold.observed, rtol=1e-8, atol=1e-12)
    assert (tmp_path / "hot.pvd").read_text().replace("hot", "cold") == (tmp_path / "cold.pvd").read_text()


@pytest.mark.parametrize("steps", [1000, 100_000])
def test_the_states_in_memory_grow_as_the_root_of_the_steps(steps, monkeypatch):
    monkeypatch.setattr(adjoint, "MOST_BYTES", 0)
    moment = adjoint.Moment(0.0, np.zeros(1), None)
    trail, most = adjoint.Trail(None, None, moment), 0
    for _ in range(steps):
        trail.add(None, moment)
        most = max(most, len(trail._moments) + trail._stride)
    assert most < 4 * steps**0.5


def test_a_model_needs_no_derivative_by_time_unless_time_varies():
    def function(gamma):
        def model(t):
            wall = jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), float), t)
            return jaxdd.Model(
                gamma, None, (-20.0, 0.0), (1.0, 1.0), temperature={"left": wall, "right": 0.0}
            )

        return jaxdd.simulate(SPACE, model, {"temperature": gamma}, dt=0.1, steps=3).final.flux("left")[0]

    assert_allclose(
        jax.jit(jax.grad(function))(1.0), (function(1 + 1e-5) - function(1 - 1e-5)) / 2e-5, rtol=1e-6
    )
