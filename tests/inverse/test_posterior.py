import jax
import numpy as np
import pytest
from scipy import stats
from small_study import TRUTH, exact_pair, flat, unknowns

import jaxdd
from jaxdd import inverse

FIELD = inverse.FieldSpace(jaxdd.rectangle(2, 2, grading=0.3))


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (inverse.Normal(1.0, 0.5), lambda _, values: stats.norm(1, 0.5).logpdf(values).sum()),
        (
            inverse.LogNormal(2.0, 3.0),
            lambda _, values: stats.lognorm(np.log(3), scale=2).logpdf(values).sum(),
        ),
        (inverse.H1(FIELD, 3.0), lambda prior, values: -prior(values)),
        (inverse.TotalVariation(FIELD, 3.0), lambda prior, values: -prior(values)),
    ],
)
def test_the_densities_of_priors(prior, expected):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, len(FIELD), 2))
    density = jax.jit(prior.log_density)
    assert density(a) - density(b) == pytest.approx(expected(prior, a) - expected(prior, b))


@pytest.mark.slow
def test_the_log_posterior_is_the_likelihood_times_the_prior():
    experiment = exact_pair()[0]
    gamma = inverse.Unknown(150.0, upper=200.0, prior=inverse.Normal(60.0, 5.0))
    density = inverse.log_posterior(unknowns(gamma=gamma), experiment, start=TRUTH)

    def expected(vector):
        values, table = {"alpha": vector[:2], "gamma": vector[2], "k": vector[3]}, experiment.observations
        residuals = (experiment.predict(values) - table.values) / table.noise
        return -(residuals @ residuals + ((vector[2] - 60) / 5) ** 2) / 2

    drags = np.array([55.0, 250.0, -5.0])  # inside, beyond the bound, and where the model is invalid
    found, gradients = jax.jit(jax.vmap(lambda g: jax.value_and_grad(density)(TRUTH | {"gamma": g})))(drags)
    at = flat(TRUTH | {"gamma": 55.0})
    np.testing.assert_allclose(found, [expected(at), -np.inf, -np.inf], rtol=1e-7)
    differences = [(expected(at + h) - expected(at - h)) / (2 * h.sum()) for h in np.diag(1e-4 * at)]
    np.testing.assert_allclose(flat(jax.tree.map(lambda leaf: leaf[0], gradients)), differences, rtol=1e-4)
    with pytest.raises(ValueError, match="Give a value for each"):
        density({"gamma": 50.0})
