"""A user's script, which CI checks with `mypy --strict` against the installed wheel."""

from typing import assert_type

import jax
import jax.numpy as jnp

import jaxdd

space = jaxdd.Space(jaxdd.rectangle(8, 8, grading=0.6), order=1)
walls = {"left": 0.5, "right": -0.5}


def solved(gamma: float | jax.Array) -> jaxdd.Solution:
    model = jaxdd.Model(
        gamma=gamma,
        alpha=(-1e4, -3e3),
        diffusivity=(1.0, 0.5),
        viscosity=lambda phi: jnp.exp(-phi[0]),
        temperature=walls,
        concentration={"left": 0.5, "right": jaxdd.Robin(2.0, -0.5)},
    )
    return jaxdd.solve(space, model, solver=jaxdd.Newton())


solution = solved(100.0)
assert_type(solution.temperature, jaxdd.Field)
assert_type(solution.flux("left"), jax.Array)
result = jaxdd.sweep(lambda gamma: solved(gamma).flux("left"), jnp.logspace(1, 3, 4), warm_start=True)
assert_type(result, jaxdd.Sweep)
assert_type(jaxdd.__version__, str)
print(result.values[result.converged])
