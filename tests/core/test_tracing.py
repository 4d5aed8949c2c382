"""Functions share a compiled program if, and only if, they have the same values and derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd
from jaxdd._jax.tracing import trace

X = np.float64(0.0)


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: jnp.exp(x))
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def scaled_jvp(factor):
    return with_jvp(lambda x: factor * jnp.exp(x))


def scaled_vjp(factor):
    function = jax.custom_vjp(lambda x: jnp.exp(x))
    function.defvjp(lambda x: (function(x), x), lambda x, g: (factor * jnp.exp(x) * g,))
    return function


def scaled_when_alone(factor):
    @jax.custom_jvp
    def function(x, y):
        return x + y

    def rule(values, changes):
        alone = isinstance(changes[1], jax.custom_derivatives.SymbolicZero)
        return sum(values), factor * changes[0] if alone else changes[1]

    function.defjvp(rule, symbolic_zeros=True)
    return lambda x: function(x, np.ones(()))


def scaled_vmap(factor):
    function = jax.custom_batching.custom_vmap(lambda x: jnp.exp(x))
    function.def_vmap(lambda size, batched, x: (factor * jnp.exp(x), True))
    return function


def in_table(factor):
    return np.r_[np.zeros(1000), factor, np.zeros(1000)]


def looked_up(factor):
    look_up = functools.partial(np.interp, xp=np.linspace(-1, 1, 2001), fp=in_table(factor))
    return lambda x: jax.pure_callback(look_up, x, x)


def derivative(order):
    return lambda function: functools.reduce(lambda f, _: jax.grad(f), range(order), function)


def batched(function):
    return lambda x: jax.vmap(function)(x[None])[0]


# Each makes a function for a factor, and has a transformation of it whose value at zero is that factor.
KINDS = {
    "jvp": (scaled_jvp, derivative(1)),
    "vjp": (scaled_vjp, derivative(1)),
    "symbolic zeros": (scaled_when_alone, derivative(1)),
    "vmap rule": (scaled_vmap, batched),
    "rule in jit": (lambda c: jax.jit(scaled_jvp(c)), derivative(1)),
    "rule in vmap": (lambda c: batched(scaled_vjp(c)), derivative(1)),
    "rule in scan": (lambda c: lambda x: jax.lax.map(scaled_jvp(c), x[None])[0], derivative(1)),
    "rule in rule": (lambda c: with_jvp(scaled_jvp(c)), derivative(2)),
    "third rule": (lambda c: with_jvp(with_jvp(scaled_jvp(c))), derivative(3)),
    "table in rule": (lambda c: with_jvp(lambda x: (x + in_table(c)).sum()), derivative(1)),
    "table in jit": (lambda c: jax.jit(lambda x: (x + in_table(c)).sum()), derivative(0)),
    "callback": (looked_up, derivative(0)),
    "callback in rule": (lambda c: with_jvp(looked_up(c)), derivative(1)),
}


@functools.partial(jax.jit, static_argnums=1)
def cached(traced, transform):
    return transform(traced)(X)


@pytest.mark.parametrize("kind", KINDS)
def test_no_function_gets_anothers_program(kind):
    make, transform = KINDS[kind]
    assert_allclose([cached(trace(make(factor), X), transform) for factor in (1.0, 2.0)], [1, 2])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "callback" not in kind])
def test_the_same_function_made_anew_has_the_same_program(kind):
    assert trace(KINDS[kind][0](2.0), X).program == trace(KINDS[kind][0](2.0), X).program


@pytest.mark.parametrize(
    "law",
    [
        jax.nn.relu,
        jax.nn.softplus,
        jax.scipy.special.logit,
        jnp.sinc,
        lambda x: jnp.interp(x, np.arange(3.0), np.arange(3.0)),
        lambda x: jnp.linalg.solve(x * np.eye(2), np.ones(2)),
        lambda x: jax.pure_callback(np.sin, x, x),
        jax.checkpoint(jnp.sin),
    ],
)
def test_other_numbers_round_a_library_function_need_no_other_program(law):
    assert trace(lambda x: 2.0 * law(x - 0.5), X).program == trace(lambda x: 3.0 * law(x - 0.1), X).program


def test_a_rule_that_fails_does_no_harm_until_it_is_used():
    traced = trace(with_jvp(lambda x: 1 / 0), X)
    assert traced(X) == 1
    with pytest.raises(ZeroDivisionError):
        jax.grad(traced)(X)


@pytest.mark.parametrize("make", [scaled_jvp, scaled_vjp])
def test_a_sweep_uses_its_own_functions_rule(make):
    for factor in (1.0, 2.0):
        assert jax.grad(lambda x, c=factor: jaxdd.sweep(make(c), x[None]).values[0])(X) == factor


@pytest.mark.slow
def test_a_solve_uses_its_own_coefficients_rule_and_callback():
    space, walls = jaxdd.Space(jaxdd.rectangle(4, 4)), {"left": 0.5, "right": -0.5}

    def nusselt(gamma):
        model = jaxdd.Model(gamma, 1.0, (-1e3, 0.0), (1.0, 1.0), temperature=walls, concentration=walls)
        return jaxdd.solve(space, model).flux("left")[0]

    def slope(law):
        return jax.grad(lambda b: nusselt(lambda x: 10 * law(b * x[1])))(1.0)

    def tabulated(value):
        look_up = functools.partial(np.interp, xp=np.linspace(-1, 2, 2000), fp=np.pad([value] * 1800, 100))
        return lambda x: jax.pure_callback(look_up, x[1], x[1], vmap_method="broadcast_all")

    assert_allclose(slope(scaled_jvp(2.0)), 2 * slope(scaled_jvp(1.0)), rtol=1e-8)
    for value in (10.0, 1000.0):
        assert_allclose(nusselt(tabulated(value)), nusselt(value), rtol=1e-8)


def test_it_knows_which_arguments_are_used_beside_constants_and_literals():
    weights = np.arange(3.0)
    assert trace(lambda a, b, c: 1 + b * weights, 1.0, 1.0, 1.0).used == [False, True, False]
