"""Sweeps of real solves, against the same solves made one at a time."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import regime_map
from common import SPACE, cavity
from numpy.testing import assert_allclose, assert_array_equal

import jaxdd
from jaxdd._runtime.status import Status

GAMMA = np.array([10.0, 11, -1, 12, np.nan, 13, 14, 15])
ALPHA = np.array([-1e3, -1e3, -1e3, -1e3, -1e3, -1e30, -1e3, -1e3])
SENSOR = np.array([0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 1.5, 0.3])
GOOD = [0, 1, 3, 7]


def experiment(space=SPACE, **options):
    def function(member):
        model, x = member
        solution = jaxdd.solve(space, model, **options)
        return solution, solution.temperature(x * np.ones(2))

    return function


def batch(members=slice(None)):
    return cavity(gamma=GAMMA[members], alpha=(ALPHA[members], -3e2)), SENSOR[members]


def test_failures_are_named_and_leave_the_others_alone(tmp_path):
    result = jaxdd.sweep(experiment(), batch(), warm_start=True, chunk_size=4, folder=tmp_path)
    solutions, probed = result.values
    assert_array_equal(np.flatnonzero(result.converged), GOOD)
    assert_array_equal(result.status[:6], solutions.status[:6])
    for member, text in {2: "gamma is negative", 4: "gamma is NaN", 5: "converge", 6: "outside"}.items():
        assert text in result.message[member] and np.isnan(probed[member])
    for member in GOOD:
        alone, value = experiment()(batch(member))
        assert_allclose(solutions.flux("left")[member], alone.flux("left"), rtol=1e-9)
        assert_allclose(probed[member], value, rtol=1e-8)
        assert (solutions.steps[member] < alone.steps) == (member > 0)

    (tmp_path / "chunk-00000-00001.npz").unlink()
    resumed = jaxdd.sweep(experiment(), batch(), warm_start=True, chunk_size=4, folder=tmp_path)
    jax.tree.map(assert_array_equal, resumed, result)
    other_mesh = experiment(jaxdd.Space(jaxdd.rectangle(4, 4, grading=0.31)))
    with pytest.raises(ValueError, match="another mesh"):
        jaxdd.sweep(other_mesh, batch(), warm_start=True, chunk_size=4, folder=tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not hold", "ignore::jaxdd.AccuracyWarning")
def test_a_released_folder_of_whole_solutions_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures/format_1_solutions", tmp_path / "copy")
    space, walls = jaxdd.Space(jaxdd.rectangle(3, 3)), {"left": 0.5, "right": -0.5}
    gamma, point = np.array([10.0, 11, -1, 12, 13, 14]), np.array([0.3, 0.6])

    def solved(gamma, alpha=-1e3):
        model = jaxdd.Model(gamma, 1.0, (alpha, -3e2), (1.0, 0.5), temperature=walls, concentration=walls)
        solution = jaxdd.solve(space, model)
        return solution, solution.flux("left")

    with pytest.raises(ValueError, match=r"member 3 of values\[0\], norms"):
        jaxdd.sweep(lambda g: solved(g, -1.001e3), gamma, warm_start=True, chunk_size=2, folder=folder)
    solutions, fluxes = jaxdd.sweep(solved, gamma, warm_start=True, chunk_size=2, folder=folder).values
    loaded = jaxdd.load(folder).values
    assert_array_equal(fluxes, loaded[1])
    assert_array_equal(solutions.values.state, loaded[0].values.state)
    for member in (1, 5):  # one that was stored, and one that was missing
        resumed, alone = jax.tree.map(lambda leaf, m=member: leaf[m], solutions), solved(gamma[member])[0]
        assert_allclose(resumed.flux("left"), alone.flux("left"), rtol=1e-7)
        for name in ("velocity", "pressure", "temperature", "stress"):
            assert_allclose(getattr(resumed, name)(point), getattr(alone, name)(point), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_a_released_folder_of_runs_and_fields_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures/format_1_runs", tmp_path / "copy")
    space, walls = jaxdd.Space(jaxdd.rectangle(2, 2), 0), {"left": 1.0, "right": 0.0}

    def run(gamma, initial=None, steps=2):
        model = jaxdd.Model(gamma, 1.0, (-100.0, -30.0), (1.0, 0.5), temperature=walls, concentration=walls)
        options = {"dt": 0.01, "steps": steps, "scheme": "bdf2", "observe": lambda s: s.pressure}
        return jaxdd.simulate(space, model, initial or {"temperature": 0.2}, **options)

    with pytest.warns(UserWarning, match=r"did not hold values\.final\.values\.imbalance"):
        runs = jaxdd.sweep(run, np.array([10.0, 20, 30, 40]), chunk_size=2, folder=folder).values
    # As the release gave them. The folder holds the first two.
    released = [
        [6.22189689, 5.7204961],
        [6.27372762, 5.82879182],
        [6.31885603, 5.92232835],
        [6.35832541, 6.00358034],
    ]
    assert_allclose(runs.observed([0.3, 0.6]), released, rtol=1e-7)
    assert_array_equal(jaxdd.load(folder).values.observed.values.state, runs.observed.values.state)
    assert_array_equal(runs.time_steps, [2, 2, 2, 2])
    stored = jax.tree.map(lambda leaf: leaf[1], runs.final)
    assert_allclose(run(20.0, stored, 1).final.flux("left"), run(20.0, steps=3).final.flux("left"), rtol=1e-8)


def heat(gamma, **options):
    return jaxdd.solve(SPACE, cavity(gamma=gamma), **options).flux("left")[0]


@pytest.mark.slow
def test_a_gradient_inside_the_function():
    result = jaxdd.sweep(jax.grad(heat), GAMMA[:4], warm_start=True)
    assert_array_equal(result.status, [0, 0, Status.NEGATIVE_GAMMA, 0])
    slopes = [(heat(g + 0.01) - heat(g - 0.01)) / 0.02 if g > 0 else np.nan for g in GAMMA[:4]]
    assert_allclose(result.values, slopes, rtol=1e-5)


@pytest.mark.slow
def test_reverse_mode_keeps_two_states_for_each_member():
    def kept(members):
        def fluxes(gamma):
            return jaxdd.sweep(heat, gamma, warm_start=True).values

        pullback = jax.eval_shape(lambda gamma: jax.vjp(fluxes, gamma)[1], np.ones(members))
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert (kept(200) - kept(100)) / 100 < 2.1 * SPACE.unknowns


@pytest.mark.slow
def test_the_device_solver_runs_members_side_by_side():
    solver = jaxdd.Newton(linear="device")
    result = jaxdd.sweep(lambda gamma: heat(gamma, solver=solver), GAMMA, warm_start=4, chunk_size=4)
    assert_array_equal(np.flatnonzero(result.status), [2, 4])
    assert_allclose(result.values, [heat(g) if g > 0 else np.nan for g in GAMMA], rtol=1e-9)


@pytest.mark.slow
def test_simulations():
    def final_heat(dt):
        return jaxdd.simulate(SPACE, cavity(), {}, dt=dt, steps=6).final.flux("left")[0]

    result = jaxdd.sweep(final_heat, [-1.0, 100.0])
    assert_array_equal(result.status, [Status.BAD_STEP, 0])
    # Long steps end in the steady state, but for the share of 1/dt in the default κ.
    assert_allclose(result.values, [np.nan, heat(10.0)], rtol=1e-6)


@pytest.mark.slow
def test_the_regime_map(tmp_path):
    picture = tmp_path / "map.png"
    result = regime_map.main(["--n", "4", "--points", "3", "--highest", "3e4", "--picture", str(picture)])
    nusselt = result.values["Nu"].reshape(3, 3)
    assert picture.exists() and result.converged.all()
    # Transfer grows with Ra, and is least where the two buoyancies cancel.
    assert (np.diff(nusselt[::2]) > 0).all()
    assert_allclose(nusselt[1], 1, atol=1e-3)
