"""Sample the posterior of α and γ with BlackJAX, and compare it with the linearised error bars.

Four noisy velocity sensors leave γ uncertain by almost half. They rule out a small γ more firmly than a large
one, so the posterior is skewed, which no symmetric error bar can show.

Needs BlackJAX, which the extra `sampling` installs.
"""

import argparse

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import tqdm

import jaxdd
from jaxdd import inverse

TRUTH = {"alpha": -1e4, "gamma": 200.0}
UNKNOWNS = {
    "alpha": inverse.Unknown(-3e3, upper=0, prior=inverse.LogNormal(-1e4, 10)),
    "gamma": inverse.Unknown(50.0, lower=0, prior=inverse.LogNormal(200, 10)),
}
POINTS = [(0.1, 0.5), (0.25, 0.5), (0.5, 0.15), (0.5, 0.7)]
SIGNS = np.array([-1.0, 1.0])


def model(p):
    return jaxdd.Model(
        gamma=p["gamma"],
        viscosity=1.0,
        alpha=(p["alpha"], 0.0),
        diffusivity=(1.0, 1.0),
        temperature={"left": 0.5, "right": -0.5},
        concentration={"left": 0.0},
    )


def values_of(logarithms):
    return dict(zip(TRUTH, (SIGNS * jnp.exp(logarithms)).T, strict=True))


def sample(density, fit, count, seed):
    """A random walk in the logarithms of the sizes, with steps shaped by the linearised covariance.

    With two unknowns it is cheap. With many, take `blackjax.nuts`, which uses the density's gradient.
    """
    estimate = np.array([fit.values[name] for name in TRUTH])
    walk = blackjax.normal_random_walk(
        lambda logarithms: density(values_of(logarithms)) + logarithms.sum(),
        2 * np.linalg.cholesky(fit.covariance / np.outer(estimate, estimate)),
    )
    step, state, chain = jax.jit(walk.step), walk.init(jnp.log(abs(estimate))), []
    for key in tqdm.tqdm(jax.random.split(jax.random.key(seed), count), desc="sample"):
        state, _ = step(key, state)
        chain.append(np.asarray(state.position))
    chain = np.array(chain)
    print(f"{count} samples, worth {blackjax.ess(chain[None]).min():.0f} independent ones.")
    return jax.tree.map(np.asarray, values_of(chain))


def study(cells, samples, seed, figure):
    space = jaxdd.Space(jaxdd.rectangle(cells, cells, grading=0.5))
    planned = inverse.Experiment(space, model, inverse.sensors("velocity", POINTS))
    experiment = planned.replace(observations=planned.synthesize(TRUTH, noise=0.15, seed=seed))
    fit = inverse.identify(UNKNOWNS, experiment)
    density = inverse.log_posterior(UNKNOWNS, experiment, start=fit.values)
    chain = sample(density, fit, samples, seed)

    print(f"{'95% intervals':14}{'truth':>8}{'linearised':>24}{'sampled':>24}")
    for name, true in TRUTH.items():
        linearised = fit.values[name] + 1.96 * fit.standard_errors[name] * SIGNS
        intervals = (
            f"{low:.0f} to {high:.0f}" for low, high in (linearised, np.quantile(chain[name], [0.025, 0.975]))
        )
        print(f"{name:14}{true:8.0f}" + "".join(f"{interval:>24}" for interval in intervals))
    draw(fit, chain).savefig(figure, dpi=110)
    return fit, chain, density


def draw(fit, chain):
    figure, (cloud, marginal) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    cloud.semilogx(chain["gamma"], -chain["alpha"] / chain["gamma"], ".", markersize=3, label="samples")
    cloud.plot(TRUTH["gamma"], -TRUTH["alpha"] / TRUTH["gamma"], "k*", markersize=11, label="truth")
    cloud.set(xlabel="γ", ylabel="−α / γ", title="The posterior")
    cloud.legend()
    estimate, error = fit.values["gamma"], fit.standard_errors["gamma"]
    drags = np.linspace(estimate - 3 * error, np.quantile(chain["gamma"], 0.98), 200)
    marginal.ecdf(chain["gamma"], label="sampled")
    marginal.plot(drags, jax.scipy.stats.norm.cdf(drags, estimate, error), "k--", label="linearised")
    marginal.set(xlabel="γ", xlim=drags[[0, -1]], title="Probability of a smaller γ")
    marginal.legend()
    return figure


PARSER = argparse.ArgumentParser(description=__doc__.splitlines()[0])
PARSER.add_argument("--cells", type=int, default=3, help="along each side")
PARSER.add_argument("--samples", type=int, default=1500)
PARSER.add_argument("--seed", type=int, default=0, help="of the noise and of the sampler")
PARSER.add_argument("--figure", default="posterior.png")

if __name__ == "__main__":
    study(**vars(PARSER.parse_args()))
