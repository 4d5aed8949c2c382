"""Boundary conditions, coefficients and units, against exact solutions and invariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, SPACES, VISCOUS, WALLS, cavity, shuffled
from numpy.testing import assert_allclose

import jaxdd

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (7, 2))


def test_robin_and_flux_walls_give_the_exact_conduction_profile(flow):
    model = cavity(
        alpha=(0.0, 0.0),
        diffusivity=(2.0, 0.5),
        temperature={"left": 3.0, "right": jaxdd.Robin(4.0, -1.0)},
        concentration={"bottom": jaxdd.Flux(0.25), "top": jaxdd.Robin(2.0, 1.0)},
    )
    solution = jaxdd.solve(SPACES[flow], model)
    heat = 4 / (1 / 2 + 1 / 4)
    assert_allclose(solution.temperature(POINTS), 3 - heat / 2 * POINTS[:, 0], atol=1e-10)
    assert_allclose(solution.concentration(POINTS), 1.125 + 0.5 * (1 - POINTS[:, 1]), atol=1e-10)
    fluxes = [solution.flux(name) for name in ("left", "right", "bottom", "top")]
    assert_allclose(fluxes, [[heat, 0], [-heat, 0], [0, 0.25], [0, -0.25]], atol=1e-10)


@pytest.mark.parametrize("flow", VISCOUS)
def test_fluxes_are_exact_where_prescribed_walls_meet_and_on_part_of_a_wall(flow):
    mesh = SPACE.mesh.mark(lower_left=lambda x: x[0] < 1e-9 and x[1] < 0.5)
    walls = ("left", "right", "bottom", "top")
    linear = dict.fromkeys(walls, lambda x: 2 * x[0] - 3 * x[1])
    shear = dict.fromkeys(walls, lambda x: (1.5 * x[1], x[1] * 0))
    model = cavity(
        gamma=0.0, alpha=(0.0, 0.0), temperature=linear, velocity=shear, source=lambda x: (3 * x[1], 0.0)
    )
    solution = jaxdd.solve(jaxdd.Space(mesh, 2, flow=flow), model)
    assert_allclose(
        [solution.flux(name)[0] for name in (*walls, "lower_left")], [-2, 2, 3, -3, -1], atol=1e-9
    )
    # Couette flow: the strain is constant and the pressure zero.
    assert_allclose(solution.velocity(POINTS), np.c_[1.5 * POINTS[:, 1], np.zeros(7)], atol=1e-10)
    assert_allclose(solution.strain(POINTS[0]), [[0, 0.75], [0.75, 0]], atol=1e-10)
    assert_allclose(solution.pressure(POINTS), 0, atol=1e-9)


@pytest.mark.slow
def test_a_corner_belongs_to_the_name_that_sorts_first_and_to_walls_at_rest():
    def corners(values):
        temperature = {"left": values[0], "bottom": values[1]}
        solution = jaxdd.solve(SPACE, cavity(temperature=temperature, velocity={"top": (values[2], 0.0)}))
        return jnp.r_[
            solution.temperature(np.zeros(2)), solution.velocity(np.array([[0, 1], [0.5, 1]]))[:, 0]
        ]

    values, derivative = jax.jvp(corners, (jnp.array([1.0, 2.0, 5.0]),), (jnp.array([3.0, 7.0, 11.0]),))
    assert_allclose(values, [2, 0, 5], atol=1e-10)
    assert_allclose(derivative, [7, 0, 11], atol=1e-9)


def test_every_way_to_give_a_coefficient_agrees(flow):
    mesh = SPACE.mesh.mark_regions(west=lambda x: x[0] < 0.5, east=lambda x: x[0] > 0.5)
    space, west = jaxdd.Space(mesh, flow=flow), mesh.points[mesh.cells].mean(1)[:, 0] < 0.5
    first = cavity(
        gamma={"west": 20.0, "east": 200 * np.eye(2)},
        viscosity=jaxdd.CellValues(np.where(west, 1.0, 2.0)),
        diffusivity=(lambda x: jnp.where(x[0] < 0.5, 1.0, 3.0), 0.5),
    )
    second = cavity(
        gamma=lambda x: jnp.where(x[0] < 0.5, 20.0, 200.0),
        viscosity={"west": 1.0, "east": 2.0},
        diffusivity=jaxdd.CellValues(np.where(west[:, None], (1.0, 0.5), (3.0, 0.5))),
    )
    a, b = jaxdd.solve(space, first), jaxdd.solve(space, second)
    assert_allclose(a.velocity(POINTS), b.velocity(POINTS), atol=1e-8)
    layers = jaxdd.solve(space, second.replace(alpha=(0.0, 0.0)))
    assert_allclose(layers.flux("left"), [1 / (0.5 / 1 + 0.5 / 3), 0.5])
    assert_allclose(layers.temperature.mean("east"), -0.375)


@pytest.mark.parametrize("seed", range(3))
def test_renumbering_changes_nothing(seed, flow):
    a, b = (
        jaxdd.solve(space, cavity())
        for space in (SPACES[flow], jaxdd.Space(shuffled(SPACE.mesh, seed), flow=flow))
    )
    assert_allclose(a.flux("left"), b.flux("left"), rtol=1e-9)
    for field in ("velocity", "pressure", "stress", "strain"):
        assert_allclose(getattr(a, field)(POINTS), getattr(b, field)(POINTS), atol=1e-7)


@pytest.mark.parametrize("order", [0, 1])
def test_an_offset_only_adds_hydrostatic_pressure(order, flow):
    space = jaxdd.Space(SPACE.mesh, order, flow=flow)
    plain = jaxdd.solve(space, cavity(gamma=30.0))
    warm = jaxdd.solve(space, cavity(gamma=30.0, temperature={"left": 300.5, "right": 299.5}))
    assert_allclose(warm.velocity(POINTS), plain.velocity(POINTS), atol=1e-7)
    assert_allclose(warm.pressure(POINTS) - plain.pressure(POINTS), 3e5 * (POINTS[:, 1] - 0.5), atol=1e-5)


def test_water_in_a_sand_box_equals_its_dimensionless_twin():
    size, nu, k, salt, permeability, expansion, density, g = (
        0.3,
        1e-6,
        1.4e-7,
        7e-8,
        1e-9,
        2.1e-4,
        -7e-4,
        9.81,
    )
    model = cavity(
        gamma=nu / permeability,
        viscosity=nu,
        alpha=(-expansion * g, -density * g),
        diffusivity=(k, salt),
        temperature={"left": 305.0, "right": 295.0},
        concentration={"left": 35.5, "right": 34.5},
    )
    twin = jaxdd.Model.from_numbers(
        rayleigh=expansion * g * 10 * size**3 / (nu * k),
        darcy=permeability / size**2,
        prandtl=nu / k,
        lewis=k / salt,
        buoyancy_ratio=density / (10 * expansion),
        temperature=WALLS,
        concentration=WALLS,
    )
    box = jaxdd.rectangle(4, 4, lower=(5, 5), upper=(5 + size, 5 + size), grading=0.3)
    in_si, scaled = jaxdd.solve(jaxdd.Space(box), model), jaxdd.solve(SPACE, twin)
    assert scaled.flux("left")[0] > 1.05
    assert_allclose(in_si.flux("left") / np.array([10 * k, k]), scaled.flux("left"), rtol=1e-7)
    assert_allclose(in_si.velocity(5 + size * POINTS) * size / k, scaled.velocity(POINTS), atol=1e-6)


def test_disconnected_parts_are_solved_independently(flow):
    one = SPACE.mesh
    count = len(one.points)
    boundaries = {name: np.r_[facets, facets + count] for name, facets in one.boundaries.items()}
    two = jaxdd.Mesh(
        np.r_[one.points, one.points + np.array([0, 2])], np.r_[one.cells, one.cells + count], boundaries
    )
    model = cavity(stabilization=(0.5, 0.1, 0.5), temperature={"left": 1.0, "right": 0.0})
    both, single = jaxdd.solve(jaxdd.Space(two, flow=flow), model), jaxdd.solve(SPACES[flow], model)
    assert_allclose(both.flux("left"), 2 * single.flux("left"), rtol=1e-9)
    assert_allclose(both.pressure(POINTS + np.array([0, 2])), single.pressure(POINTS), atol=1e-7)


def test_an_unused_scalar_and_a_fluid_at_rest_converge(flow):
    unused = jaxdd.solve(SPACES[flow], cavity(concentration={"left": 0.0, "right": 0.0}))
    passive = jaxdd.solve(SPACES[flow], cavity(alpha=(-1e3, 0.0)))
    assert_allclose(unused.flux("left"), [passive.flux("left")[0], 0], atol=1e-9)
    uniform = {"left": 300.0, "right": 300.0}
    still = jaxdd.solve(SPACES[flow], cavity(temperature=uniform, concentration=uniform))
    assert_allclose(still.velocity(POINTS), 0, atol=1e-9)
