"""The posterior density of the unknowns, for samplers."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd.inverse.experiment import Experiment
from jaxdd.inverse.objective import Objective
from jaxdd.inverse.unknowns import Parameters, Unknown


def log_posterior(
    unknowns: Mapping[str, Unknown],
    experiments: Experiment | Sequence[Experiment],
    *,
    start: Mapping[str, PyTree] | None = None,
) -> Callable[[Mapping[str, PyTree]], Float[Array, ""]]:
    """The logarithm of the posterior density, up to a constant, as a JAX function of the dict of unknowns.

    The errors are Gaussian, and an unknown without a prior is uniform between its bounds. The function is −∞
    outside the bounds and where a solve fails. It works under `jit`, `grad` and `vmap`.

    Args:
        unknowns, experiments: As for `identify`.
        start: Values, such as `fit.values`, that replace the starts of some unknowns. The experiments are
            solved there once, and every later steady solve begins from that solution.
    """
    parameters = Parameters(unknowns, start)
    objective = Objective(experiments, parameters)
    guesses = objective.first(None).outcomes

    @jax.jit
    def density(vector: Array) -> Array:
        inside = jnp.all((parameters.lower < vector) & (vector < parameters.upper))
        vector = jnp.where(inside, vector, parameters.start)
        total = parameters.log_prior(vector)
        for term, guess in zip(objective.terms, guesses, strict=True):
            readings, outcome = term.forward(vector, guess)
            residuals = term.residuals(readings)
            total, inside = total - residuals @ residuals / 2, inside & (outcome.status == 0)
        return jnp.where(inside & ~jnp.isnan(total), total, -np.inf)

    def of_values(values: Mapping[str, PyTree]) -> Array:
        if set(values) != set(parameters.parts):
            raise ValueError(f"Give a value for each of {list(parameters.parts)}, not for {list(values)}.")
        parts = [unknown.flatten(values[name], jnp) for name, unknown in parameters.unknowns.items()]
        return density(jnp.concatenate(parts))

    return of_values
