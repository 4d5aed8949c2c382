import os
import signal

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import SPACE
from small_study import PLAN, POINTS, TRUTH, exact_pair, experiment, flat, identify, model, unknowns

import jaxdd
from jaxdd import inverse
from jaxdd.inverse import objective
from jaxdd.inverse.forward import Forward
from jaxdd.inverse.probes import Probes
from jaxdd.results.states import with_state


def test_predictions_are_the_solutions_own_values():
    solution = jaxdd.solve(SPACE, model(TRUTH))
    fields = solution.temperature, solution.concentration, solution.velocity
    expected = np.hstack([*(np.ravel(field(POINTS)) for field in fields), solution.flux("left")])
    order = np.random.default_rng(0).permutation(len(PLAN))
    shuffled = inverse.Experiment(SPACE, model, PLAN[order])
    np.testing.assert_allclose(shuffled.predict(TRUTH), expected[order], rtol=1e-12)


def test_vectors_and_tensors_are_read_in_three_dimensions():
    space, points = jaxdd.Space(jaxdd.box(1, 1, 1), order=0), np.array([[0.2, 0.3, 0.4], [0.9, 0.5, 0.1]])
    state = np.random.default_rng(0).normal(size=space.tables.size)
    solution = with_state(space, state)
    table = (
        inverse.sensors("stress", points)
        + inverse.sensors("velocity_z", points)
        + inverse.sensors("stress_zx", points)
    )
    probes, stress = Probes.of(space, table), solution.stress(points)
    expected = np.hstack([stress.ravel(), solution.velocity(points)[:, 2], stress[:, 2, 0]])
    np.testing.assert_allclose(probes(solution)[probes.channels][: len(table)], expected)


def test_a_tensor_of_a_body_of_revolution_is_read_as_the_solution_returns_it():
    space = jaxdd.Space(jaxdd.rectangle(2, 2).axisymmetric(), 0, flow="darcy")
    state = with_state(space, np.random.default_rng(0).normal(size=space.tables.size))
    points = [[0.3, 0.1], [0.6, 0.8]]
    table = inverse.sensors("strain", points, state.strain(points), noise=1.0)
    probes = Probes.of(space, table)
    np.testing.assert_allclose(probes(state)[probes.channels][: len(table)], table.values, atol=1e-12)
    assert table.values[table.quantities == "strain_zz"].all()


def test_a_fit_shows_its_numbers():
    fit = identify(unknowns(), exact_pair(), start=TRUTH)
    assert f"gamma=50 ± {fit.standard_errors['gamma']:.2g}, k=1 ± " in repr(fit)
    assert repr(fit).startswith("Fit(alpha[0]=-2000 ± ") and "converged=True" in repr(fit)


@pytest.mark.parametrize("damping", [1e-3, pytest.param(0.0, marks=pytest.mark.slow)])
def test_exact_data_are_recovered(damping):
    fit = identify(unknowns(), exact_pair(), optimizer=inverse.LevenbergMarquardt(damping=damping))
    assert fit.converged and not fit.undetermined
    np.testing.assert_allclose(flat(fit.values), flat(TRUTH), rtol=1e-6)
    np.testing.assert_allclose(fit.predictions[1], exact_pair()[1].observations.values, rtol=1e-5, atol=1e-8)
    assert len(fit.history) < 25 and (np.diff([step.objective for step in fit.history]) < 0).all()


@pytest.mark.slow
def test_lbfgs_finds_the_same_minimum():
    noisy = [experiment(seed=1), experiment(seed=2, solute=-0.5)]
    reference, fit = identify(unknowns(), noisy), identify(unknowns(), noisy, optimizer=optax.lbfgs())
    assert fit.converged
    assert (abs(flat(fit.values) - flat(reference.values)) < 0.03 * flat(reference.standard_errors)).all()


def test_missing_readings_are_left_out():
    def with_gaps(whole):
        values = whole.observations.values.copy()
        values[::3] = np.nan
        return whole.replace(observations=whole.observations.replace(values=values))

    fit, whole = (
        identify(unknowns(), pair, start=TRUTH) for pair in ([*map(with_gaps, exact_pair())], exact_pair())
    )
    assert fit.converged and fit.misfit < 1e-6 and "over 50 readings" in str(fit)
    assert (flat(fit.standard_errors) > flat(whole.standard_errors)).all()
    np.testing.assert_allclose(fit.predictions, whole.predictions, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{"lower": 60.0}, {"lower": 60.0, "upper": 200.0}])
def test_a_bound_that_excludes_the_truth_holds_and_is_reported(bounds):
    fit = identify(unknowns(gamma=inverse.Unknown(150.0, **bounds)), exact_pair())
    assert fit.converged and all(step.values["gamma"] >= 60 for step in fit.history)
    assert fit.values["gamma"] == pytest.approx(60, rel=1e-4)
    assert "near its bound" in str(fit) and not fit.undetermined


def test_a_prior_is_weighed_against_the_data():
    error = identify(unknowns(), exact_pair(), start=TRUTH).standard_errors["gamma"]
    gamma = inverse.Unknown(150.0, lower=0, prior=inverse.Normal(50 + error, error))
    fit = identify(unknowns(gamma=gamma), exact_pair())
    assert (fit.values["gamma"] - 50) / error == pytest.approx(0.5, abs=0.02)
    assert fit.standard_errors["gamma"] / error == pytest.approx(0.5**0.5, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [inverse.LevenbergMarquardt(damping=0.0), optax.lbfgs()], ids=["gn", "lbfgs"]
)
def test_the_search_backs_off_from_points_without_a_solution(optimizer):
    # The drag is gamma − 1000, so the truth lies close to where the model becomes invalid.
    truth = TRUTH | {"gamma": 1005.0}
    pair = [experiment(truth, seed=3, offset=1e3), experiment(truth, seed=4, offset=1e3, solute=-0.5)]
    start = truth | {"gamma": 1300.0}
    fit = identify(unknowns(gamma=inverse.Unknown(1300.0)), pair, optimizer=optimizer, start=start)
    assert fit.converged and fit.failed_solves > 0
    assert abs(fit.values["gamma"] - 1005) < 4 * fit.standard_errors["gamma"] < 5


def test_an_optimiser_without_line_search_backs_off_too():
    with pytest.warns(UserWarning, match="max_steps=3"):
        fit = identify(
            unknowns(k=inverse.Unknown(3.0)),
            exact_pair(),
            optimizer=optax.partition(
                {"k": optax.adam(2.5), "rest": optax.set_to_zero()},
                {"k": "k", "alpha": "rest", "gamma": "rest"},
            ),
            start=TRUTH | {"k": 3.0},
            max_steps=3,
        )
    assert fit.failed_solves >= 2 and fit.history[1].values["k"] == pytest.approx(3 - 7.5 / 4)
    assert (
        not fit.converged and fit.misfit == min(step.misfit for step in fit.history) < fit.history[0].misfit
    )


@pytest.mark.slow
def test_a_search_that_ends_where_the_model_does_says_why():
    gamma = inverse.Unknown(50.0, prior=inverse.Normal(-100.0, 0.1))
    with pytest.warns(UserWarning, match="stuck.*gamma is negative"):
        fit = identify(unknowns(gamma=gamma), exact_pair()[0], start=TRUTH)
    assert not fit.converged and 0 <= fit.values["gamma"] < 1e-3


def test_solves_start_from_the_last_accepted_one(monkeypatch):
    warm, compiled = [], objective.with_jacobian

    def spy(forward, values, guess, *others):
        warm.append(int(guess.status) == 0)
        return compiled(forward, values, guess, *others)

    monkeypatch.setattr(objective, "with_jacobian", spy)
    identify(unknowns(), exact_pair())
    assert warm[:2] == [False, False] and len(warm) > 2 and all(warm[2:])


def test_experiments_that_differ_in_numbers_share_one_program(monkeypatch):
    identify(unknowns(), exact_pair(), start=TRUTH)
    other = experiment(lewis=3.0, solute=0.2)
    monkeypatch.setattr(Forward, "__call__", lambda *_, **__: pytest.fail("the program is traced again"))
    fit = identify(unknowns(), other.replace(observations=other.observations[2:]), start=TRUTH)
    assert fit.converged


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_keeps_the_history_and_the_best_point():
    seen = []

    def interrupt(step):
        seen.append(step)
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="interrupted"):
            fit = identify(unknowns(), exact_pair(), callback=interrupt)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not fit.converged and len(fit.history) == 3 and "interrupted" in str(fit)
    np.testing.assert_array_equal(flat(fit.values), flat(seen[-1].values))
    resumed = identify(unknowns(), exact_pair(), start=fit.values)
    assert resumed.converged and resumed.history[0].misfit == pytest.approx(fit.misfit)


def test_a_callback_can_end_the_search_and_progress_is_shown(capsys):
    with pytest.warns(UserWarning, match="callback"):
        fit = identify(unknowns(), exact_pair(), callback=lambda step: step.misfit < 1, progress=True)
    assert fit.history[-1].misfit < 1 < fit.history[-2].misfit
    output = capsys.readouterr()
    assert f"step {len(fit.history) - 1}" in output.err and "misfit" in output.err and not output.out


def test_an_invalid_start_names_the_experiment_and_the_cause():
    first, second = exact_pair()
    second = second.replace(model=lambda p: model(p, offset=200.0))
    with pytest.raises(
        ValueError, match=r"At the start, experiments\[1\] cannot be solved. gamma is negative"
    ):
        identify(unknowns(), [first, second])


def planned(observations=PLAN, **options):
    return inverse.Experiment(SPACE, options.pop("model", model), observations, **options)


IN_TIME = {"initial": {}, "dt": 0.1}
READ = PLAN.replace(values=np.ones(len(PLAN)), noise=1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: planned(inverse.sensors("temperature", [[50, 20]])), r"at \(50.0, 20.0\) lies outside"),
        (lambda: planned(inverse.sensors("temperature", [[0.5, 0.5, 0.5]])), "needs 2 coordinates"),
        (lambda: planned(inverse.sensors("velocity_z", [[0.5, 0.5]])), "no counterpart on a 2D"),
        (lambda: planned(inverse.fluxes("west")), "no boundary named 'west'"),
        (lambda: planned(inverse.fluxes("left", times=[1.0])), "needs initial= and dt="),
        (lambda: planned(**IN_TIME), "has no time"),
        (lambda: planned(dt=0.1), "both initial= and dt="),
        (lambda: planned(model=model(TRUTH)), "function of the unknowns"),
        (lambda: planned([PLAN]), "Join several tables"),
        (
            lambda: planned(inverse.fluxes("left", times=[-1.0]), **IN_TIME).predict(TRUTH),
            "before the initial",
        ),
        (
            lambda: planned(inverse.fluxes("left", [[1, 1]], noise=1, times=[0.0]), **IN_TIME).predict(TRUTH),
            "initial state has no fluxes",
        ),
        *(
            (lambda table=table: planned(table, **IN_TIME).predict(TRUTH), r"no such field.*times >= 0.1\]")
            for table in (
                inverse.sensors("pressure", [[0.4, 0.9]], times=[0.05, 0.1]),
                inverse.sensors("stress_xy", [[0.4, 0.9]], [[1.0]], noise=1, times=[0.0]),
                inverse.sensors("strain", [[0.4, 0.9]], times=[0.09]),
            )
        ),
        (lambda: identify(unknowns(), planned()), "All readings of the experiment are missing"),
        (lambda: identify(unknowns(k=1.0), planned(READ)), "must be an Unknown"),
        (lambda: identify(unknowns(), []), "one or more"),
        (lambda: identify(unknowns(), planned(READ), optimizer=optax.adam), "optimizer must be"),
        (lambda: identify(unknowns(), planned(READ), start={"gama": 1.0}), "not among the unknowns"),
        (lambda: identify(unknowns(), planned(READ), start={"gamma": -1.0}), "strictly between"),
        (lambda: identify(unknowns(), planned(READ, model=lambda p: float(p["k"]))), "could not be traced"),
        (lambda: identify(unknowns(), planned(READ, model=lambda p: jnp.sin)), "function of time"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
