"""The Rayleigh quotient −y·Jx / y·Mx, as a function of the model and the mesh.

At right and left eigenvectors it is the eigenvalue, and is stationary in both. So its derivative at fixed
vectors is that of the eigenvalue. The steady state, at which J and M are taken, moves with the model.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax import tape
from jaxdd._jax.arrays import opaque, program, xp
from jaxdd._jax.hosting import hosted
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._runtime import kernels
from jaxdd.fem.basis import State
from jaxdd.problem.problem import Problem
from jaxdd.solvers.implicit import as_root
from jaxdd.stability.adjoint_modes import Eigenvectors, Pairs
from jaxdd.stability.search import Search, as_complex, as_reals
from jaxdd.stability.steadiness import at_state


def quotients(search: Search, pairs: Pairs, vectors: Eigenvectors) -> Float[Array, "pair 2"]:
    """For one or more sets of pairs, each like the `vectors`. It is zero for a pair that is zero."""
    rates = jnp.resize(vectors.rates, (len(pairs),))
    arguments = search, pairs, rates, vectors.damping
    return hosted(
        _quotients, *arguments, on_host=search.system.on_host, like=lambda: np.zeros((len(pairs), 2))
    )


@program
def _quotients(search: Search, pairs: Pairs, rates: Array, damping: Array) -> Array:
    system, tables = opaque((search.system, search.tables))
    problem, state = at_state(search.setup, tables, search.state)
    return _each(problem, as_root(system, problem.relaxed(damping, state), state), pairs, rates)


def _in_turn(problem: Problem, state: State, pairs: Pairs, rates: Array) -> Array:
    """One kernel serves any count, and a gradient skips the eigenvalues that it does not need."""
    return xp.stack(
        [
            kernels.compiled(_quotient, problem, state, pair, rate)
            if tape.value_of(pair).any()
            else np.zeros(2)
            for pair, rate in zip(pairs, rates, strict=True)
        ]
    )


@numpy_shortcut(_in_turn)
def _each(problem: Problem, state: State, pairs: Pairs, rates: Array) -> Array:
    return jax.lax.map(lambda each: _quotient(problem, state, *each), (pairs, rates))


def _quotient(problem: Problem, state: State, pair: Float[Array, "2 2 unknown"], rate: Array) -> Array:
    (right, left), problem = pair, problem.conserving(state)

    def form(shift: Array) -> Array:
        """y·(J + shift M) x."""
        residual = problem.relaxed(shift, state).residual
        images = jax.vmap(lambda direction: jax.jvp(residual, (state,), (direction,))[1])(right)
        return as_complex(left, 0) @ as_complex(images, 0)

    steady, shifted = jax.lax.map(form, rate * jnp.arange(2.0))
    return as_reals(-rate * steady / jnp.where(shifted == steady, 1.0, shifted - steady), 0)
