"""Slip, open and periodic walls, and inlets, against exact and published solutions."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import FLOWS, VISCOUS, first_quick, wobbled
from numpy.testing import assert_allclose
from scipy import integrate

import jaxdd
from jaxdd import Inlet, Open, Slip

SIDES = ("left", "right", "bottom", "top")


def plain(gamma=0.0, **others):
    return jaxdd.Model(gamma, 1.0, (0.0, 0.0), (1.0, 1.0)).replace(**others)


def turned(mesh, angle):
    rotation = np.eye(mesh.dim)
    rotation[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return jaxdd.Mesh(mesh.points @ rotation.T, mesh.cells, mesh.boundaries), rotation


@pytest.mark.parametrize("flow", VISCOUS)
@pytest.mark.parametrize("gamma", [4.0, 400.0])
def test_a_channel_between_open_ends_in_any_direction(flow, gamma):
    mesh, rotation = turned(jaxdd.rectangle(4, 12, grading=(0, 0.7)), 0.6)
    model = plain(gamma, velocity={"left": Open(3.0), "right": Open(2.0)})
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
    discharge = (1 - 2 * np.tanh(gamma**0.5 / 2) / gamma**0.5) / gamma
    assert_allclose(solution.velocity.mean() @ rotation, [discharge, 0], atol=2e-3 * discharge)
    assert solution.pressure(rotation @ [0.3, 0.5]) == pytest.approx(2.7, abs=2e-3)


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_plug_flow_between_slip_walls_is_exact(flow, dim):
    mesh, rotation = turned(wobbled(jaxdd.rectangle(3, 3) if dim == 2 else jaxdd.box(2, 2, 2)), 1.0)
    walls = dict.fromkeys(mesh.boundaries, Slip()) | {"left": Open(5.0), "right": Open(1.0)}
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), plain(2.0, velocity=walls))
    assert solution.velocity.error(2 * rotation[:, 0]) < 1e-9
    assert solution.pressure.error(lambda x: 5 - 4 * x @ rotation[:, 0]) < 1e-8


@pytest.mark.parametrize("flow", FLOWS)
def test_an_open_wall_holds_a_warm_fluid_at_rest(flow):
    walls = {"right": Open(lambda x: 7 + 2e3 * 293 * x[1])}
    model = plain(10.0, alpha=(-2e3, 0.0), temperature={"left": 293.0}, velocity=walls)
    solution = jaxdd.solve(jaxdd.Space(wobbled(jaxdd.rectangle(3, 3)), flow=flow), model)
    assert solution.velocity.norm() < 1e-8
    assert solution.pressure([0.4, 0.5]) == pytest.approx(7 + 293e3, abs=1e-6)


@pytest.mark.parametrize("flow", first_quick(*FLOWS[::-1]))
def test_an_inlet_gives_danckwerts_profile(flow):
    """u c' = k c'' − r c, with u c − k c' = u at the inlet and c' = 0 at the outlet."""
    u, k, r = 2.0, 0.5, 3.0
    walls = {"left": (u, 0.0), "right": Open(), "bottom": Slip(), "top": Slip()}
    model = plain(
        1.0,
        diffusivity=(1.0, k),
        velocity=walls,
        concentration={"left": Inlet(1.0), "right": Inlet(9.0)},
        source=jaxdd.Law(lambda at: (0.0, -r * at.concentration)),
    )
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(16, 2), flow=flow), model)
    roots, x = np.roots([k, -u, -r]), np.linspace(0, 1, 5)
    weights = np.linalg.solve([u - k * roots, roots * np.exp(roots)], [u, 0])
    assert_allclose(
        solution.concentration(np.c_[x, 0 * x + 0.3]), np.exp(np.outer(x, roots)) @ weights, rtol=2e-4
    )
    assert solution.flux("left")[1] == pytest.approx(u * (1 - weights.sum()), rel=1e-4)
    assert solution.flux("right")[1] == 0


@pytest.mark.parametrize("flow", VISCOUS)
def test_a_ring_whose_outer_wall_slips_turns_rigidly(flow):
    def rotation(x):
        return jnp.array([-x[1], x[0]])

    model = plain(inertia=0.0, velocity={"inner": rotation, "outer": Slip()})
    solution = jaxdd.solve(jaxdd.Space(jaxdd.annulus(2, 16), flow=flow), model)
    assert solution.velocity.error(rotation) < 1e-9


@pytest.mark.parametrize("flow", VISCOUS)
def test_curved_slip_walls_converge_at_second_order(flow):
    """A swirling force between slip walls at r = 1 and 2, against the solution of its equation in r."""

    def equation(r, y):
        return [y[1], y[0] - r * np.sin(r) - y[1] / r + y[0] / r**2]

    radii = np.linspace(1, 2, 50)
    exact = integrate.solve_bvp(
        equation, lambda a, b: [a[1] - a[0], b[1] - b[0] / 2], radii, np.zeros((2, 50)), tol=1e-9
    ).sol
    model = plain(
        1.0,
        inertia=0.0,
        force=lambda x: jnp.sin(jnp.linalg.norm(x)) * jnp.array([-x[1], x[0]]),
        velocity={"inner": Slip(), "outer": Slip()},
    )
    r, angles = np.random.default_rng(0).uniform([1.02, 0], [1.9, 2 * np.pi], (200, 2)).T
    errors = []
    for n in (2, 4, 8):
        mesh = wobbled(jaxdd.annulus(n, 12 * n, inner=1.0, outer=2.0), 0.15)
        velocity = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model).velocity
        found = velocity(r[:, None] * np.c_[np.cos(angles), np.sin(angles)])
        errors.append(np.linalg.norm(found - exact(r)[0][:, None] * np.c_[-np.sin(angles), np.cos(angles)]))
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 1.8).all(), errors


@pytest.mark.parametrize("flow", first_quick(*FLOWS[::-1]))
def test_a_periodic_channel_is_driven_by_a_force_and_by_gravity_along_it(flow):
    mesh = jaxdd.rectangle(3, 8, grading=(0, 0.5)).periodic("left", "right")
    model = plain(4.0, alpha=(0.5, 0.0), gravity=(1.0, -2.0), temperature={"top": 3.0}, force=(0.5, 0.0))
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
    exact = 0.5 * (1 if flow == "darcy" else 1 - np.tanh(1.0))
    assert_allclose(solution.velocity.mean(), [exact, 0], atol=1e-4)
    assert solution.pressure([0.2, 0.25]) == pytest.approx(0.75, abs=1e-3)


@pytest.mark.parametrize("flow", FLOWS)
def test_a_mesh_without_walls_carries_a_wave_round(flow):
    mesh = jaxdd.rectangle(8, 2).periodic("left", "right").periodic("bottom", "top")
    model = plain(1.0, force=(2.0, 0.0), diffusivity=(0.01, 1.0))
    start = {"velocity": (2.0, 0.0), "temperature": lambda x: jnp.sin(2 * jnp.pi * x[0])}
    final = jaxdd.simulate(
        jaxdd.Space(mesh, flow=flow), model, start, dt=0.005, steps=10, scheme="bdf2"
    ).final
    decay = np.exp(-0.01 * 4 * np.pi**2 * 0.05)
    assert final.temperature.error(lambda x: decay * jnp.sin(2 * jnp.pi * (x[0] - 0.1))) < 0.01


@pytest.mark.parametrize(
    ("mesh", "walls"),
    [
        (jaxdd.annulus(2, 16), {"inner": Slip(), "outer": Slip()}),
        (jaxdd.rectangle(3, 3).periodic("left", "right"), {"bottom": Slip(), "top": Slip()}),
        (jaxdd.rectangle(3, 3), {"bottom": Slip(), "top": Slip(), "left": Open(), "right": Open()}),
    ],
)
def test_a_free_rigid_motion_is_refused_and_the_remedy_works(mesh, walls):
    space = jaxdd.Space(mesh, flow="conservative")
    with pytest.raises(ValueError, match="rigid motion"):
        jaxdd.solve(space, plain(velocity=walls))
    assert jaxdd.solve(space, plain(1e-6, velocity=walls)).converged


@pytest.mark.parametrize("flow", VISCOUS)
@pytest.mark.parametrize(
    ("rayleigh", "contrast", "grid", "nusselt", "speed"),
    [
        (1e4, 1.0, (12, 1), 4.884409, 42.864947),
        pytest.param(1e5, 1.0, (12, 2), 10.534095, 193.21454, marks=pytest.mark.slow),
        pytest.param(1e4, 1e3, (24, 2), 10.0660, 480.4334, marks=pytest.mark.slow),
    ],
)
def test_blankenbach(flow, rayleigh, contrast, grid, nusselt, speed):
    model = jaxdd.Model.from_numbers(
        rayleigh=rayleigh,
        inertia=0.0,
        temperature={"bottom": 1.0, "top": 0.0},
        velocity=dict.fromkeys(SIDES, Slip()),
    )
    space = jaxdd.Space(jaxdd.rectangle(grid[0], grid[0], grading=0.6), grid[1], flow=flow)
    roll = {"temperature": lambda x: 1 - x[1] + 0.1 * jnp.cos(jnp.pi * x[0]) * jnp.sin(jnp.pi * x[1])}
    solution = jaxdd.solve(space, model.replace(alpha=(-1e4, 0.0)), guess=roll)
    if contrast > 1:
        model = model.replace(viscosity=lambda phi: contrast ** -phi[0])
    solution = jaxdd.solve(space, model, guess=solution)
    print(flow, solution.flux("bottom")[0], solution.velocity.norm())
    assert_allclose([solution.flux("bottom")[0], solution.velocity.norm()], [nusselt, speed], rtol=2e-3)


@pytest.mark.direct
@pytest.mark.parametrize("flow", VISCOUS)
def test_a_jet_draws_fluid_back_through_the_outlet(flow):
    mesh = jaxdd.rectangle(12, 12).mark(jet=lambda x: x[0] < 1e-9 and x[1] < 0.25)
    walls = {"jet": lambda x: (64 * x[1] * (0.25 - x[1]), 0.0), "right": Open()}
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), plain(viscosity=1e-3, velocity=walls))
    outflow = solution.velocity(np.c_[np.ones(400), (np.arange(400) + 0.5) / 400])[:, 0]
    assert -0.1 < outflow.min() < -0.02 and outflow.max() < 1
    assert outflow.mean() == pytest.approx(1 / 6, rel=1e-2)


@pytest.mark.direct
@pytest.mark.parametrize("flow", VISCOUS)
def test_fast_flow_that_is_meant_to_enter_feels_the_given_pressure(flow):
    model = plain(viscosity=1e-2, velocity={"left": Open(0.12), "right": Open()})
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(4, 8), 3, flow=flow), model)
    assert solution.velocity.mean()[0] == pytest.approx(1.0, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "n"), [("conservative", 12), ("pseudostress", 24)])
def test_air_enters_and_leaves_an_open_cavity(flow, n):
    """Its heated wall nears a plate in free air, for which Nu = 0.476 Ra^(1/4) = 15.1."""
    walls = {"left": 1.0, "right": Inlet(0.0)}
    model = jaxdd.Model.from_numbers(
        rayleigh=1e6, prandtl=0.71, temperature=walls, velocity={"right": Open()}
    )
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(n, n, grading=0.7), flow=flow), model)
    assert solution.flux("left")[0] == pytest.approx(15.1, rel=0.1)


@pytest.mark.slow
def test_the_schemes_agree_under_refinement_where_all_kinds_of_wall_meet():
    def mixed(flow, n):
        mesh = jaxdd.rectangle(n, n).mark(feed=lambda x: x[0] < 1e-9 and x[1] < 0.5)
        mesh = mesh.mark(plate=lambda x: x[0] < 1e-9 and x[1] > 0.5)
        model = plain(
            1e2,
            viscosity=1e-4,
            inertia=0.0,
            alpha=(-2e3, 5e2),
            temperature={"plate": 1.0, "feed": Inlet(0.0), "top": jaxdd.Robin(2.0, 0.0)},
            concentration={"feed": Inlet(1.0), "bottom": jaxdd.Flux(-0.5), "right": Inlet(0.0)},
            velocity={
                "feed": lambda x: (5 * jnp.sin(2 * jnp.pi * x[1]) ** 2, 0.0),
                "top": Slip(),
                "right": Open(lambda x: 1e3 * x[1]),
            },
        )
        solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
        return [solution.flux("plate")[0], solution.temperature.mean(), solution.concentration.mean()]

    spreads = [
        np.ptp(found := np.array([mixed(flow, n) for flow in FLOWS]), axis=0) / found[1] for n in (6, 24)
    ]
    print(spreads)
    assert spreads[1].max() < min(spreads[0].max() / 2, 1e-2)
