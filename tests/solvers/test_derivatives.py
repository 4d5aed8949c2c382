"""Implicit derivatives against finite differences, under every transformation."""

import gc
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, SPACES, cavity
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxdd

PROBES = np.array([[0.3, 0.6], [0.8, 0.15]])
BACKENDS = ["auto", pytest.param("device", marks=pytest.mark.slow)]


def objective(model, space=SPACE, **options):
    solution = jaxdd.solve(space, model, **options)
    fields = solution.velocity(PROBES).sum() + 1e-2 * solution.pressure(PROBES).sum()
    return solution.flux("left") @ jnp.array([1.0, 0.7]) + 0.1 * fields + solution.concentration(PROBES).sum()


def assert_gradient_matches_differences(function, parameters, step=1e-4):
    """Entry by entry, and none of them zero."""
    flat, rebuild = ravel_pytree(parameters)
    gradient = ravel_pytree(jax.grad(function)(parameters))[0]
    steps = step * np.diag(np.where(flat == 0, 1.0, abs(flat)))
    differences = [(function(rebuild(flat + h)) - function(rebuild(flat - h))) / (2 * h.max()) for h in steps]
    assert (gradient != 0).all()
    assert_allclose(gradient, differences, rtol=1e-6)


def test_gradient_with_respect_to_a_whole_model(costly_flow):
    model = cavity(temperature={"left": 1.5, "right": 0.25})
    if costly_flow == "darcy":
        model = model.replace(viscosity=None, gamma=30.0)
    assert_gradient_matches_differences(lambda model: objective(model, SPACES[costly_flow]), model)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["conservative", "darcy"])
def test_the_hybridised_schemes_have_second_derivatives_under_jit_and_vmap(flow):
    def heat(gamma):
        return jaxdd.solve(SPACES[flow], cavity(gamma=gamma)).flux("left")[0]

    gammas = np.array([30.0, 50.0])
    differences = [(heat(g + 0.05) - 2 * heat(g) + heat(g - 0.05)) / 0.05**2 for g in gammas]
    assert_allclose(jax.jit(jax.vmap(jax.hessian(heat)))(gammas), differences, rtol=1e-4)


@pytest.mark.slow
def test_a_compiled_solve_in_many_chunks_equals_one_run_in_python(flow, one_program):
    space = jaxdd.Space(jaxdd.rectangle(21, 19, grading=0.4), flow=flow)

    def results(alpha):
        model = cavity(
            gamma=lambda x: 40 + 10 * x[1],
            alpha=(alpha, 1e-5),
            buoyancy=lambda phi: jnp.array([phi[0] + 0.2 * phi[0] ** 2, phi[1]]),
            gravity=lambda x: -x - 0.5,
            concentration={"left": 1e7, "right": jaxdd.Robin(2.0, 0.0)},
            velocity={"top": jaxdd.Slip(), "bottom": (0.0, 1.0), "right": jaxdd.Open()},
        )
        solution = jaxdd.solve(space, model)
        fields = solution.pressure(PROBES), solution.velocity.norm("H1"), solution.temperature.mean()
        return jnp.hstack([solution.flux("left"), *fields]), solution.factorizations

    (compiled, count), (plain, plain_count) = jax.jit(results)(-3e2), results(-3e2)
    assert_allclose(compiled, plain, rtol=1e-8)
    assert count == plain_count


@pytest.mark.slow
def test_gradient_with_respect_to_closures_regions_walls_and_sources():
    space = jaxdd.Space(SPACE.mesh.mark_regions(west=lambda x: x[0] < 0.5, east=lambda x: x[0] > 0.5))

    def function(p):
        model = cavity(
            gamma={"west": 30 * p[0], "east": lambda x: 10 * p[1] * (1 + x[1])},
            viscosity=lambda phi: p[2] * jnp.exp(-0.5 * p[3] * phi[0]) + 0.2 * p[4] * phi[1] ** 2,
            gravity=(0.2 * p[5], -p[6]),
            force=lambda x: 50 * p[7] * jnp.array([x[1], 0.0]),
            source=(p[8], lambda x: p[9] * x[0]),
            temperature={"left": lambda x: p[10] * jnp.cos(p[11] * x[1]), "top": jaxdd.Flux(p[12])},
            concentration={"left": 0.5, "right": jaxdd.Robin(3 * p[13], -p[14])},
            velocity={"top": lambda x: (8 * p[15] * x[0] * (1 - x[0]), 0.0)},
        )
        return objective(model, space)

    assert_gradient_matches_differences(function, jnp.ones(16))


@pytest.mark.slow
def test_gradient_with_respect_to_the_further_physics_and_kappa():
    def function(p):
        model = cavity(
            gamma=((20 * p[0], 4 * p[1]), (4 * p[1], 5 * p[2])),
            forchheimer=2 * p[3],
            diffusivity=((p[4], 0.1 * p[5]), (0.2 * p[6], 0.5 * p[7])),
            buoyancy=lambda phi: (phi[0] - 0.8 * p[8] * (phi[0] - 0.1) ** 2, p[9] * phi[1]),
            concentration={"left": 1.0, "bottom": 0.0},
            stabilization=(0.5 * p[10], 0.02 * p[11], 0.5 * p[12]),
        )
        return objective(model)

    assert_gradient_matches_differences(function, jnp.ones(13), step=3e-4)


@pytest.mark.slow
def test_forchheimer_drag_has_a_finite_derivative_at_rest():
    def speed(alpha, forchheimer):
        return jaxdd.solve(SPACE, cavity(alpha=(alpha, 0.0), forchheimer=forchheimer)).velocity(PROBES)[0, 1]

    by_alpha, by_drag = jax.grad(speed, (0, 1))(0.0, 3.0)
    assert_allclose(by_alpha, (speed(1e-5, 3.0) - speed(-1e-5, 3.0)) / 2e-5, rtol=1e-6)
    assert by_drag == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_neural_networks_and_cell_values():
    keys = jax.random.split(jax.random.key(0))

    class Positive(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, x):
            return jnp.exp(self.network(x))

    law, field = (Positive(eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=key)) for key in keys)
    gamma = jaxdd.CellValues(np.linspace(5, 50, len(SPACE.mesh.cells)))
    model = cavity(gamma=gamma, viscosity=law, diffusivity=(field, 0.5))
    assert jaxdd.taylor_test(objective, model).order == pytest.approx(2, abs=0.05)


def test_the_taylor_test_exposes_a_wrong_derivative():
    def right(x):
        return jnp.exp(x["a"]).sum()

    point = {"a": jnp.array([1.0, 0.0]), "name": "unused"}
    assert jaxdd.taylor_test(right, point).order == pytest.approx(2, abs=0.05)
    assert jaxdd.taylor_test(right, point, hessian=True).order == pytest.approx(3, abs=0.05)
    wrong = jaxdd.taylor_test(lambda x: right(x) + jax.lax.stop_gradient(x["a"][0]), point)
    assert wrong.order == pytest.approx(1, abs=0.05)


def two_parameters(p, linear="auto"):
    model = cavity(gamma=10 * p[0], viscosity=p[1] ** 2)
    return jaxdd.solve(SPACE, model, solver=jaxdd.Newton(linear=linear)).flux("left")[0]


def hessian_by_differences(p, h=1e-4):
    gradient = jax.grad(two_parameters)
    return np.array([(gradient(p + h * e) - gradient(p - h * e)) / (2 * h) for e in np.eye(2)])


@pytest.mark.slow
def test_the_remainder_with_the_hessian_is_of_third_order():
    assert jaxdd.taylor_test(objective, cavity(), hessian=True).order == pytest.approx(3, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("linear", BACKENDS)
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_under_jit_and_vmap(outer, inner, linear):
    points = jnp.array([[1.0, 1.0], [3.0, 0.8]])
    hessians = jax.jit(jax.vmap(outer(inner(lambda p: two_parameters(p, linear)))))(points)
    assert_allclose(hessians, [hessian_by_differences(p) for p in points], rtol=1e-5)


@pytest.mark.slow
def test_gradient_of_nested_batches_in_a_scan():
    def total(scale, points):
        def add(running, batch):
            return running + jax.vmap(jax.vmap(two_parameters))(scale * batch).sum(), None

        return jax.lax.scan(add, 0.0, points)[0]

    points = np.random.default_rng(0).uniform(0.8, 2, (2, 2, 3, 2))
    expected = sum(jax.grad(two_parameters)(p) @ p for p in points.reshape(-1, 2))
    assert_allclose(jax.jit(jax.grad(total))(1.0, points), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("linear", BACKENDS)
def test_a_failed_member_leaves_the_others_and_their_derivatives_untouched(linear):
    def member(shared, gamma, alpha, linear=linear):
        model = cavity(
            gamma=gamma, alpha=(alpha * shared[0], -3e2), temperature={"left": shared[1], "right": 0.0}
        )
        solution = jaxdd.solve(SPACE, model, solver=jaxdd.Newton(linear=linear, max_steps=20), throw=False)
        return solution.flux("left")[0] + solution.pressure(PROBES)[0] / 100

    shared, gammas, alphas = (
        jnp.ones(2),
        jnp.array([10.0, -1.0, np.nan, 10.0, 30.0]),
        -jnp.array([1, 1, 1, 1e10, 1]) * 1e3,
    )
    values, pull = jax.vjp(lambda s, g: jax.vmap(member, (None, 0, 0))(s, g, alphas), shared, gammas)
    assert np.isnan(values).tolist() == [False, True, True, True, False]

    def good_total(s):
        good = jnp.array([0, 4, 0, 0, 0])
        return jax.vmap(member, (None, 0, 0))(s, gammas[good], alphas[good])[:2].sum()

    by_shared, by_gamma = pull(jnp.array([1.0, 0, 0, 0, 1]))
    assert_allclose(by_shared, jax.grad(good_total)(shared), rtol=1e-8)
    assert np.isfinite(by_gamma).all()
    # Asked for, the derivative of a failure is NaN and not a silent zero.
    assert np.isnan(pull(jnp.ones(5))[1]).tolist() == np.isnan(values).tolist()


def test_probes_are_differentiable_in_their_position():
    solution = jaxdd.solve(SPACE, cavity())
    point, h = PROBES[0], 1e-6 * np.eye(2)
    differences = (solution.temperature(point + h) - solution.temperature(point - h)) / 2e-6
    assert_allclose(jax.grad(lambda x: solution.temperature(x))(point), differences, rtol=1e-7)
    assert_allclose(solution.temperature.gradient(point), differences, rtol=1e-7)


@pytest.mark.slow(minutes=1.5)
@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident size from /proc")
@pytest.mark.parametrize("linear", ["auto", "superlu"])
def test_many_gradient_steps_neither_compile_nor_grow(linear, caplog):
    def loss(b):
        model = cavity(viscosity=lambda phi: jnp.exp(-b * phi[0]))
        return (jaxdd.solve(SPACE, model, solver=jaxdd.Newton(linear=linear)).flux("left")[0] - 1.2) ** 2

    def descend(b, steps):
        for _ in range(steps):
            b -= 0.1 * jax.grad(loss)(b)
        gc.collect()
        return b, int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    b, before = descend(jnp.array(0.5, float), 30)
    with jax.log_compiles():
        _, after = descend(b, 300)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert after - before < 10e6
