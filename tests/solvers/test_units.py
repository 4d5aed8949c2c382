"""No result or derivative depends on the units of length, time and the scalars, or on their offsets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import wobbled
from numpy.testing import assert_allclose

import jaxdd

MESH = wobbled(jaxdd.rectangle(5, 5, lower=(1, 1), upper=(2, 2), grading=0.3), 0.1)
POINTS = np.random.default_rng(0).uniform(1.1, 1.9, (5, 2))


class Units(NamedTuple):
    length: float = 1.0
    time: float = 1.0
    scalars: np.ndarray = np.ones(2)
    offsets: np.ndarray = np.zeros(2)

    @staticmethod
    def random(seed):
        rng = np.random.default_rng(seed)
        scalars = 10 ** rng.uniform(-9, 9, 2)
        return Units(
            10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-3, 9), scalars, scalars * rng.uniform(-300, 300, 2)
        )

    def space(self, flow):
        return jaxdd.Space(jaxdd.Mesh(self.length * MESH.points, MESH.cells, MESH.boundaries), flow=flow)

    def model(self, varying, gamma=30.0, pull=1.0):
        length, time, (a, b), (a0, b0) = self
        return jaxdd.Model(
            gamma=gamma / time,
            viscosity=length**2 / time,
            alpha=tuple(np.array([-1e3, 3e2]) / self.scalars * length / time**2),
            diffusivity=(length**2 / time, 0.3 * length**2 / time),
            gravity=(lambda x: -pull * x / jnp.linalg.norm(x)) if varying else (0.0, -pull),
            temperature={"left": a0 + a, "right": jaxdd.Robin(5 * length / time, a0)},
            concentration={"top": b0, "left": b0 + b, "bottom": jaxdd.Flux(0.1 * b * length / time)},
        )

    def numbers(self, solution):
        """Free of units."""
        x = self.length * POINTS
        scalars = jnp.stack([solution.temperature(x), solution.concentration(x)], 1)
        flux = solution.flux("left") / self.scalars * self.time / self.length**2
        velocity = solution.velocity(x) * self.time / self.length
        return jnp.hstack([flux, ((scalars - self.offsets) / self.scalars).ravel(), velocity.ravel()])


@pytest.mark.slow
@pytest.mark.parametrize("varying", [False, True])
def test_solve_and_simulate(flow, varying):
    def run(units):
        space, model = units.space(flow), units.model(varying)
        start = dict(zip(("temperature", "concentration"), units.offsets + 0.3 * units.scalars, strict=True))
        steady = jaxdd.solve(space, model)
        final = jaxdd.simulate(space, model, start, dt=0.01 * units.time, steps=3, scheme="bdf2").final
        return np.r_[units.numbers(steady), units.numbers(final)], steady.factorizations

    expected, work = run(Units())
    for seed in range(4):
        found, count = run(Units.random(seed))
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
        assert abs(count - work) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "darcy"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_both_modes_of_derivative(mode, flow):
    def slopes(units):
        space = units.space(flow)
        return mode(lambda p: units.numbers(jaxdd.solve(space, units.model(True, *p)))[:4])(
            jnp.array([30.0, 1.0])
        )

    expected = slopes(Units())
    for seed in range(4):
        assert_allclose(slopes(Units.random(seed)), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_trace_solute_has_an_accurate_forward_derivative():
    space, walls = jaxdd.Space(jaxdd.rectangle(16, 16, grading=0.6)), {"left": 1.0, "right": 0.0}

    def sherwood(gamma, unit):
        model = jaxdd.Model(
            gamma, 1.0, (-1e4, 0.0), (1.0, 0.1), temperature=walls, concentration={"left": unit, "right": 0.0}
        )
        return jaxdd.solve(space, model).flux("left")[1] / unit

    assert_allclose(jax.jacfwd(sherwood)(100.0, 1e-6), jax.grad(sherwood)(100.0, 1.0), rtol=1e-9)


@pytest.mark.parametrize("cold", [0.0, 293.0])
def test_a_ring_under_radial_gravity_in_kelvin(cold):
    walls = {"inner": cold, "outer": cold + 1}
    model = jaxdd.Model.from_numbers(
        rayleigh=1e4, gravity=lambda x: -x / jnp.linalg.norm(x), temperature=walls
    )
    solution = jaxdd.solve(jaxdd.Space(jaxdd.annulus(4, 32)), model)
    assert solution.flux("outer")[0] == pytest.approx(9.1436, abs=1e-4)


def test_gravity_without_a_potential_feels_the_offset():
    swirl = jaxdd.Model(
        1.0,
        None,
        (2.0, 0.0),
        (1.0, 1.0),
        gravity=lambda x: jnp.array([-x[1], x[0]]) / (x @ x),
        temperature={"inner": 3.0},
    )
    solution = jaxdd.solve(jaxdd.Space(jaxdd.annulus(3, 48, inner=1.0, outer=2.0), flow="darcy"), swirl)
    assert_allclose(solution.velocity([1.5, 0.01]), [0, 4], atol=0.05)


def test_a_stiff_fluid_at_rest_needs_few_factorisations():
    walls = {"bottom": 1.0, "top": 0.0}
    model = jaxdd.Model.from_numbers(rayleigh=2e10, darcy=1e-8, temperature=walls, concentration={"top": 0.0})
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(8, 8), 2), model, solver=jaxdd.Newton(max_steps=8))
    assert solution.flux("bottom")[0] == pytest.approx(1, rel=1e-6)
