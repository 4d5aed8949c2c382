import numpy as np
import pytest
from small_study import TRUTH, exact_pair, experiment, flat, identify, unknowns

from jaxdd import inverse
from jaxdd.inverse.degeneracy import degeneracies
from jaxdd.inverse.objective import Point
from jaxdd.inverse.uncertainty import Uncertainty
from jaxdd.inverse.unknowns import Parameters


@pytest.mark.slow
def test_the_covariance_is_that_of_a_jacobian_by_differences():
    def residuals(vector):
        values = {"alpha": vector[:2], "gamma": vector[2], "k": vector[3]}
        return np.hstack([each.predict(values) / each.observations.noise for each in exact_pair()])

    steps = np.diag(1e-4 * flat(TRUTH))
    jacobian = np.stack(
        [(residuals(flat(TRUTH) + h) - residuals(flat(TRUTH) - h)) / (2 * h.sum()) for h in steps], 1
    )
    expected = np.linalg.inv(jacobian.T @ jacobian)
    errors = np.sqrt(expected.diagonal())

    fit = identify(unknowns(), exact_pair(), start=TRUTH)
    assert fit.labels == ["alpha[0]", "alpha[1]", "gamma", "k"]
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-4)
    np.testing.assert_allclose(flat(fit.standard_errors), errors, rtol=1e-4)
    np.testing.assert_allclose(fit.correlation, expected / np.outer(errors, errors), atol=1e-4)
    slopes = np.array([1 / 50, 0, 2e3 / 50**2, 0])
    ratio = fit.propagate(lambda p: p["alpha"][0] / p["gamma"])
    np.testing.assert_allclose(ratio, (-40, np.sqrt(slopes @ expected @ slopes)), rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_should():
    scores, rejected = [], 0
    for seed in range(50):
        rng, pair = np.random.default_rng(seed), []
        for exact in exact_pair():
            table = exact.observations
            pair.append(
                exact.replace(observations=table.replace(values=rng.normal(table.values, table.noise)))
            )
        fit = identify(unknowns(), pair, start=TRUTH, optimizer=inverse.LevenbergMarquardt(damping=0.0))
        assert fit.converged
        scores.append((flat(fit.values) - flat(TRUTH)) / flat(fit.standard_errors))
        rejected += "too large" in str(fit)
    covered, spread = (np.abs(scores) < 1.96).sum(0), np.sqrt(np.mean(np.square(scores), axis=0))
    print(f"covered {covered} of 50; errors over standard errors {spread}")
    # Right intervals cover fewer than 43 of 50 with probability 0.003. The spread also catches wide ones.
    assert (covered >= 43).all() and (abs(spread - 1) < 0.3).all() and rejected <= 1


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_with_equal_diffusivities_only_the_sum_of_the_alphas_is_seen(seed):
    fit = identify(unknowns(), experiment(seed=seed, lewis=1.0))
    (degeneracy,) = fit.undetermined
    (seen,) = degeneracy.seen
    assert fit.converged and degeneracy.labels == ("alpha[0]", "alpha[1]")
    assert seen.formula == "alpha[0] + alpha[1]" and abs(seen.value + 2800) < 3.5 * seen.standard_error < 400
    np.testing.assert_allclose(degeneracy.directions / degeneracy.directions[0, 0], [[1, -1]], atol=1e-5)
    errors = fit.standard_errors
    assert np.isinf(errors["alpha"]).all() and abs(fit.values["gamma"] - 50) < 3.5 * errors["gamma"] < 15
    assert fit.correlation[0, 1] == pytest.approx(-1) and fit.covariance[0, 1] == -np.inf
    assert np.isfinite(fit.covariance[2:]).all()
    assert "do not determine alpha[0] and alpha[1] separately, only alpha[0] + alpha[1] = " in str(fit)


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_in_the_darcy_limit_only_alpha_over_gamma_is_seen(seed):
    truth = {"alpha": np.array([-4e8, -1.6e8]), "gamma": 1e7, "k": 1.0}
    pair = [experiment(truth, seed=seed), experiment(truth, seed=seed and seed + 10, solute=-0.5)]
    fit = identify(unknowns(), pair, start={"alpha": [-4e8, -1e8], "gamma": 3e7})
    print(fit)
    (degeneracy,) = fit.undetermined
    assert fit.converged and degeneracy.labels == ("alpha[0]", "alpha[1]", "gamma")
    assert [seen.formula for seen in degeneracy.seen] == ["alpha[0] / gamma", "alpha[1] / gamma"]
    for seen, ratio in zip(degeneracy.seen, (-40, -16), strict=True):
        assert abs(seen.value - ratio) < 3.5 * seen.standard_error < 0.1 * abs(ratio)
    assert fit.standard_errors["gamma"] > 0.5 * fit.values["gamma"] and fit.standard_errors["k"] < 0.01


def test_a_prior_gives_a_finite_error_but_does_not_pass_for_data():
    alpha = inverse.Unknown([-6e3, -2.5e2], upper=0, prior=inverse.LogNormal([-2e3, -8e2], 1.2))
    fit = identify(unknowns(alpha=alpha), experiment(lewis=1.0))
    assert (fit.standard_errors["alpha"] < 200).all()
    assert fit.undetermined[0].labels == ("alpha[0]", "alpha[1]") and "not determined by the data" in str(fit)


def test_an_unknown_without_influence_is_reported():
    fit = identify(unknowns(), experiment(solute=1e-30), start=TRUTH)
    assert [str(each) for each in fit.undetermined] == ["The data do not determine alpha[1]."]
    assert np.isinf(flat(fit.standard_errors)).tolist() == [False, True, False, False]


def test_a_number_that_a_field_can_imitate_is_undetermined():
    field = inverse.FieldSpace(np.arange(20))
    profile = inverse.Unknown(np.ones(20), prior=inverse.H1(field, 1e4))
    parameters = Parameters(
        {"offset": inverse.Unknown(1.0), "ripple": inverse.Unknown(1.0), "profile": profile}
    )
    # H¹ leaves the profile's level free, and forbids its ripples.
    jacobian = 100 * np.column_stack([np.ones(20), (-1) ** np.arange(20), np.eye(20)])
    start = parameters.start
    uncertainty = Uncertainty(
        parameters, Point(start, start, [], [], np.zeros(20), parameters.penalty(start), None, jacobian)
    )
    assert [each.labels for each in degeneracies(uncertainty)] == [("offset",)]
    assert np.isinf(uncertainty.errors[0]) and uncertainty.errors[1] < 0.01


def test_an_understated_noise_is_pointed_out():
    noisy = experiment(seed=0)
    fit = identify(
        unknowns(), noisy.replace(observations=noisy.observations.replace(noise=noisy.observations.noise / 3))
    )
    assert fit.converged and "misfit is too large for the stated noise" in str(fit)
