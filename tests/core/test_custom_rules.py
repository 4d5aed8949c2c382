"""Rules of `jax.custom_jvp` hold in second derivatives through a loop."""

import jax
import jax.numpy as jnp
import pytest

from jaxdd._jax.custom_rules import keeping_rules
from jaxdd._jax.tracing import trace

NESTINGS = [(a, b) for a in (jax.jacfwd, jax.jacrev) for b in (jax.jacfwd, jax.jacrev)]


@jax.custom_jvp
def root(square):
    """Like an iteration, its body has no derivative."""
    return jax.lax.stop_gradient(jnp.sqrt(square))


@root.defjvp
def _(primals, tangents):
    value = root(*primals)
    return value, tangents[0] / (2 * value)


def twice(function):
    return lambda x: jax.lax.scan(lambda y, _: (function(y), None), x, length=2)[0]


@pytest.mark.parametrize(("outer", "inner"), NESTINGS)
@pytest.mark.parametrize("function", [keeping_rules(root), keeping_rules(jax.jit(root)), trace(root, 1.0)])
def test_the_second_derivative_of_a_fourth_root(function, outer, inner):
    assert outer(inner(twice(function)))(16.0) == pytest.approx(-3 / 16 * 16**-1.75)


def test_in_a_batch():
    x = jnp.array([1.0, 16.0])
    total = twice(jax.vmap(keeping_rules(root)))
    assert jnp.diag(jax.hessian(lambda x: total(x).sum())(x)) == pytest.approx(-3 / 16 * x**-1.75)
