"""The scripts in inverse/: one briefly, and all at full size against their targets."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxdd
from jaxdd import inverse

FOLDER = Path(__file__).parents[2] / "inverse"


@pytest.fixture
def run(tmp_path):
    """Runs a study as its command line would, and returns what it measured."""

    def run(name, *options):
        script, figure = runpy.run_path(str(FOLDER / f"{name}.py")), tmp_path / f"{name}.png"
        result = script["study"](**vars(script["PARSER"].parse_args([*options, "--figure", str(figure)])))
        assert figure.stat().st_size > 10_000
        return result

    return run


def leave_out_noise(monkeypatch):
    """What then remains of an estimate's error is the bias of its discretisation."""
    noisy = inverse.Experiment.synthesize

    def exact(self, values, **options):
        return noisy(self, values, **options).replace(values=self.predict(values))

    monkeypatch.setattr(inverse.Experiment, "synthesize", exact)


def spied(monkeypatch, owner, name):
    """A list that gets the arguments and the result of each call."""
    function, calls = getattr(owner, name), []

    def spy(*arguments, **options):
        calls.append((arguments, function(*arguments, **options)))
        return calls[-1][1]

    monkeypatch.setattr(owner, name, spy)
    return calls


def flat(values):
    return np.hstack([values[name] for name in sorted(values)])


def errors(fit, truth):
    """Relative to the truth, and in standard errors."""
    estimate, error, true = map(flat, (fit.values, fit.standard_errors, truth))
    relative, scores = abs(estimate / true - 1), abs(estimate - true) / error
    print(f"relative {relative.round(4)}, in standard errors {scores.round(2)}")
    return relative, scores


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_steps")
def test_a_tiny_study_makes_progress(run, capsys):
    fit, _ = run("wall_profile", "--cells", "3", "--steps", "8")
    assert fit.misfit < fit.history[0].misfit / 1.5
    assert "standard error" in capsys.readouterr().out


@pytest.mark.slow
def test_five_coefficients(run):
    fit, truth = run("coefficients")
    relative, scores = errors(fit, truth)
    assert fit.converged and not fit.undetermined and relative.max() < 0.05 and scores.max() < 3


@pytest.mark.slow
def test_wall_profile(run):
    fit, distance = run("wall_profile")
    assert fit.converged and distance < 0.05


@pytest.mark.slow(minutes=2)
def test_inclusion(run):
    fit, offset, overlap = run("inclusion")
    assert len(fit.labels) > 1000 and fit.converged
    assert offset < 0.04 and overlap > 0.6 and 0.8 < fit.misfit < 1.1


@pytest.mark.slow(minutes=2)
def test_time_series(run, monkeypatch):
    """Each error is the mesh's bias plus the noise's share, and only the latter is in the standard errors."""
    predictions, fits = (
        spied(monkeypatch, inverse.Experiment, "predict"),
        spied(monkeypatch, inverse, "identify"),
    )
    fit, truth = run("time_series")
    assert fit.converged and fit.misfit < 1.15 and errors(fit, truth)[0].max() < 0.05
    ((_, clean),), (((unknowns, experiment), _),) = predictions, fits
    table = experiment.observations
    table = table.replace(values=np.where(np.isnan(table.values), np.nan, clean))
    exact = inverse.identify(unknowns, experiment.replace(observations=table), start=fit.values)
    assert errors(exact, truth)[1].max() < 1.5
    shift, count = flat(fit.values) - flat(exact.values), len(fit.labels)
    worst, distance = errors(fit, exact.values)[1].max(), shift @ np.linalg.solve(fit.covariance, shift)
    print(f"chi-squared {distance:.1f} for {count} unknowns")
    assert worst < stats.norm.isf(0.005 / count) and 0.005 < stats.chi2.cdf(distance, count) < 0.995


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")  # the data are from the same coarse mesh
def test_the_intervals_of_the_time_series_cover_the_truth():
    script, trials = runpy.run_path(str(FOLDER / "time_series.py")), 40
    truth = {
        "diffusivity": script["DIFFUSIVITY"],
        "heating": script["true_heating"](script["HISTORY"].points[1:]),
    }
    space = jaxdd.Space(jaxdd.rectangle(3, 2, grading=0.5), flow="darcy")
    plan = inverse.Experiment(
        space, script["unknown_model"], script["PLAN"], initial={}, dt=0.015, scheme="bdf2"
    )
    exact = np.asarray(plan.predict(truth))
    table = plan.observations.replace(noise=0.003)
    scores, distances = [], []
    for seed in range(trials):
        noisy = table.replace(values=np.random.default_rng(seed).normal(exact, table.noise))
        fit = inverse.identify(
            script["UNKNOWNS"],
            plan.replace(observations=noisy),
            start=truth,
            optimizer=inverse.LevenbergMarquardt(damping=0.0),
            tolerance=0.1,
            progress=False,
        )
        assert fit.converged
        shift = flat(fit.values) - flat(truth)
        scores.append(shift / flat(fit.standard_errors))
        distances.append(shift @ np.linalg.solve(fit.covariance, shift))
    covered, count = (np.abs(scores) < 1.96).sum(0), len(shift)
    print(
        f"covered {covered} of {trials}, {covered.mean() / trials:.3f}; chi-squared {np.mean(distances):.1f}"
    )
    # Right errors fail each check once in a hundred. The second also catches errors that are too wide.
    assert covered.min() >= stats.binom.ppf(0.01 / count, trials, 0.95)
    assert 0.005 < stats.chi2.cdf(sum(distances), trials * count) < 0.995


@pytest.mark.slow
def test_aquifer(run):
    fit, truth = run("aquifer")
    true, estimate = np.asarray(truth["log_conductivity"]), fit.values["log_conductivity"]
    assert fit.converged and 0.7 < fit.misfit < 1.15
    assert np.sqrt(np.mean((estimate - true) ** 2)) < true.std() / 2
    assert (
        abs(fit.values["dispersivity"] - truth["dispersivity"])
        < 3 * fit.standard_errors["dispersivity"]
        < 0.02
    )


@pytest.mark.slow
def test_layer(run):
    fit, truth = run("layer")
    relative, scores = errors(fit, truth)
    assert fit.converged and fit.misfit < 1.3 and relative.max() < 0.05 and scores.max() < 3


@pytest.mark.slow(minutes=2)
def test_viscosity_law(run):
    fit, distance = run("viscosity_law")
    assert distance < 0.05 and fit.misfit < 1.15


@pytest.mark.slow
def test_the_coarse_mesh_shifts_no_coefficient_by_much_of_its_error(run, monkeypatch):
    leave_out_noise(monkeypatch)
    assert errors(*run("coefficients"))[1].max() < 1.5


@pytest.mark.slow
def test_the_sampled_posterior_agrees_with_quadrature_and_not_with_the_linearisation(run):
    pytest.importorskip("blackjax")
    fit, samples, density = run("posterior")
    # A grid along the ridge, in the logarithms of γ and of −α/γ.
    drags, ratios = np.meshgrid(np.linspace(1, 13, 17), np.linspace(2.8, 6.8, 41), indexing="ij")
    on_grid = np.vectorize(lambda gamma, alpha: float(density({"gamma": gamma, "alpha": alpha})))
    logarithms = on_grid(np.exp(drags), -np.exp(drags + ratios)) + 2 * drags + ratios
    weights = np.exp(logarithms - logarithms.max())
    assert max(weights[[0, -1]].max(), weights[:, [0, -1]].max()) < 0.01
    mean = np.average(drags, weights=weights)
    spread = np.average((drags - mean) ** 2, weights=weights) ** 0.5
    sampled = np.log(samples["gamma"])
    print(f"log γ: grid {mean:.2f} ± {spread:.2f}, chain {sampled.mean():.2f} ± {sampled.std():.2f}")
    assert abs(sampled.mean() - mean) < 0.25 * spread and abs(sampled.std() / spread - 1) < 0.2
    lowest = fit.values["gamma"] - 1.96 * fit.standard_errors["gamma"]
    assert np.quantile(samples["gamma"], 0.025) > 1.5 * lowest
