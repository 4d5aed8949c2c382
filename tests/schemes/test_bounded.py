"""Bounded transport. Ranges are measured between the nodes too, on a lattice that the scheme does not use."""

import basix
import fingers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import wobbled
from PIL import Image

import jaxdd
from jaxdd.fem.bernstein import controls
from jaxdd.fem.elements import Element

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")  # most meshes here are too coarse

MESH = wobbled(jaxdd.rectangle(6, 6))
SPACE = jaxdd.Space(MESH, flow="darcy", transport="bounded")
PLAIN = jaxdd.Space(MESH, flow="darcy")
slow = pytest.mark.slow


def lattice_values(element):
    count = 31 if element.dim == 2 else 14
    points = basix.create_lattice(element.reference.cell_type, count, basix.LatticeType.equispaced, True)
    return element.tabulate("value", points)[0]


def extremes(solution):
    """Of the concentration, over all times if the solution has several."""
    block = solution.space.tables.scalars
    states = np.asarray(solution.values.state).reshape(-1, solution.space.tables.size)
    values = lattice_values(block.element) @ np.stack([block.of(state)[1][block.nodes] for state in states])
    return values.min(), values.max()


def overshoot(solution, low=0.0, high=1.0):
    least, largest = extremes(solution)
    return max(low - least, largest - high) / (high - low)


def stream(peclet, *, low=0.0, high=1.0, size=1.0, speed=1.0, dim=2, **changes):
    """An oblique flow carries a corner's jump across the square, and into a wall of another value."""
    velocity = speed * np.array([0.5, -0.866, 0.2][:dim])
    walls = ("left", "right", "top", "bottom", "front", "back")[: 2 * dim]
    data = {
        "gamma": 1.0,
        "alpha": (0.0, 0.0),
        "diffusivity": (1.0, speed * size / 6 / peclet),
        "velocity": dict.fromkeys(walls, velocity),
        "concentration": {"left": low, "top": high, "right": low, "bottom": low},
    }
    return jaxdd.Model(**data | changes)


def still(**changes):
    return jaxdd.Model(**{"gamma": 1.0, "alpha": (0.0, 0.0), "diffusivity": (1.0, 1.0)} | changes)


def history(space, model, initial, **options):
    return jaxdd.simulate(space, model, initial, observe=lambda now: now, **options).observed


def step(x):
    return jnp.where(x[0] + 0.3 * x[1] < 0.55, 1.0, 0.0)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_control_values_enclose_a_polynomial(dim, degree):
    element = Element("lagrange", degree, dim)
    nodes = np.random.default_rng(0).normal(size=(element.size, 50))
    net, values = controls(element) @ nodes, lattice_values(element) @ nodes
    assert (net.max(0) > values.max(0) - 1e-10).all() and (net.min(0) < values.min(0) + 1e-10).all()
    smooth = np.sin(2 * element.points.sum(1))
    assert np.ptp(controls(element) @ smooth) < 1.05 * np.ptp(lattice_values(element) @ smooth)


@pytest.mark.parametrize("peclet", [10.0, 1e3, 1e6])
def test_steady_layers_keep_their_bounds_and_balance(peclet):
    solution = jaxdd.solve(SPACE, stream(peclet))
    assert overshoot(solution) < 0.01
    # Either side of the characteristic from the corner, the inflow's values arrive.
    np.testing.assert_allclose(solution.concentration(np.array([[0.1, 0.4], [0.6, 0.7]])), [0, 1], atol=0.03)
    inflows = np.array([solution.flux(name, total=True)[1] for name in MESH.boundaries])
    assert abs(inflows.sum()) < 1e-9 * abs(inflows).sum()


def test_plain_elements_fail_that():
    assert overshoot(jaxdd.solve(PLAIN, stream(1e3))) > 0.5


def test_units_and_offsets_change_nothing():
    scaled = SPACE.moved(1e3 * MESH.points)
    kelvin = jaxdd.solve(scaled, stream(1e3, low=283.0, high=283.5, size=1e3, speed=1e-7))
    plain, points = jaxdd.solve(SPACE, stream(1e3)), MESH.centroids
    np.testing.assert_allclose(
        2 * (kelvin.concentration(1e3 * points) - 283), plain.concentration(points), atol=1e-7
    )


def test_a_solution_as_its_own_guess_saves_work_and_is_found_again():
    first = jaxdd.solve(SPACE, stream(1e3))
    again = jaxdd.solve(SPACE, stream(1e3), guess=first)
    assert again.factorizations < first.factorizations
    # The most that Newton's method accepts where it stops gaining.
    np.testing.assert_allclose(again.concentration(MESH.points), first.concentration(MESH.points), atol=1e-7)


def test_a_resolved_solution_is_left_alone():
    """Its wall values are extreme at corners, which the points of quadrature miss."""
    model = stream(
        0.5, concentration=dict.fromkeys(("left", "right", "top", "bottom"), lambda x: x[0] + x[1])
    )
    bounded, plain = (jaxdd.solve(space, model).concentration(MESH.points) for space in (SPACE, PLAIN))
    np.testing.assert_allclose(bounded, plain, atol=1e-9)


@pytest.mark.parametrize("dt", [1e-12, 1e-4])
def test_a_wall_value_that_jumps_at_the_start(dt):
    states = history(SPACE, still(concentration={"left": 1.0}), {}, dt=dt, steps=3)
    assert overshoot(states) < 0.01
    inflows = [jax.tree.map(lambda leaf, i=i: leaf[i], states).flux("left")[1] for i in range(3)]
    last = jax.tree.map(lambda leaf: leaf[-1], states)
    np.testing.assert_allclose(dt * sum(inflows), last.concentration.integral(), rtol=1e-8)


@slow
def test_a_wall_value_that_jumps_later():
    def model(t):
        return still(concentration={"left": jnp.where(t > 2.5e-8, 1.0, 0.0)})

    assert overshoot(history(SPACE, model, {}, dt=1e-8, steps=4, scheme="bdf2")) < 0.01


@slow
@pytest.mark.parametrize("strength", [1.0, 1e-9])
def test_a_source_leaves_the_lower_bound(strength):
    source = jaxdd.PointSource((0.3, 0.7), (0.0, strength))
    least, largest = extremes(jaxdd.solve(SPACE, stream(1e3, high=0.0, source=source)))
    assert largest > strength and least > -0.01 * largest


@slow
def test_a_decaying_solute_stays_positive_and_a_sink_is_not_held_back():
    def sink(rate, constant):
        return jaxdd.Law(lambda at: jnp.array([0.0, -rate * at.concentration - constant]))

    assert overshoot(jaxdd.solve(SPACE, stream(1e3, source=sink(np.array(30.0), np.array(0.0))))) < 0.01
    drained = jaxdd.solve(SPACE, stream(1e3, source=sink(np.array(0.0), np.array(1.0))))
    # The fluid there has come from the left wall, at the speed 0.5.
    np.testing.assert_allclose(drained.concentration(np.array([0.15, 0.4])), -0.3, atol=0.05)


@slow
@pytest.mark.parametrize(
    ("flow", "order", "dim"),
    [("pseudostress", 1, 2), ("conservative", 0, 2), ("darcy", 2, 2), ("darcy", 4, 2), ("darcy", 1, 3)],
)
def test_every_scheme(flow, order, dim):
    mesh = jaxdd.rectangle(4, 4) if dim == 2 else jaxdd.box(3, 3, 3)
    space = jaxdd.Space(mesh, order, flow=flow, transport="bounded")
    assert overshoot(jaxdd.solve(space, stream(1e4, dim=dim, viscosity=1.0))) < 0.01


@slow
def test_the_fixed_point_finds_newtons_root():
    """Diffusion that is strong in an oblique direction overshoots, even at rest."""
    skewed = jaxdd.Anisotropic(np.array([[1.0, 0.999], [0.999, 1.0]]))
    model = still(diffusivity=(1.0, skewed), concentration=dict.fromkeys(MESH.boundaries, step))
    fixed, newton = (
        jaxdd.solve(SPACE, model, solver=solver) for solver in (jaxdd.FixedPoint(), jaxdd.Newton())
    )
    assert overshoot(fixed) < 0.01 < overshoot(jaxdd.solve(PLAIN, model))
    np.testing.assert_allclose(fixed.concentration(MESH.points), newton.concentration(MESH.points), atol=1e-7)


@slow
def test_derivatives_under_jit_pass_a_taylor_test():
    def content(numbers):
        model = stream(numbers[0], high=numbers[1], alpha=(0.0, numbers[2]))
        return jaxdd.solve(SPACE, model).concentration.norm()

    numbers, direction = np.array([30.0, 1.0, 0.3]), np.array([20.0, 0.5, 1.0])
    value, slope = jax.jit(lambda x: jax.jvp(content, (x,), (direction,)))(numbers)
    remainders = [abs(content(numbers + h * direction) - value - h * slope) for h in (4e-4, 2e-4, 1e-4)]
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.15)


@pytest.mark.slow(minutes=2.5)
@pytest.mark.parametrize(("rayleigh", "dt", "square"), [(1000, 8e-5, 0.1215), (4000, 2e-5, None)])
def test_fingers(rayleigh, dt, square):
    def layers(x):
        ripples = 0.01 * (jnp.cos(6 * jnp.pi * x[0]) + jnp.cos(5 * jnp.pi * x[0]))
        return (1 + jnp.tanh((x[1] - 0.7 - ripples) / 0.05)) / 2

    space = jaxdd.Space(jaxdd.rectangle(24, 24, diagonal="alternating"), flow="darcy", transport="bounded")
    salt = jaxdd.Model.from_numbers(rayleigh=1e6 * rayleigh, darcy=1e-6, buoyancy_ratio=-1.0)
    states = history(space, salt, {"concentration": layers}, dt=dt, steps=50, scheme="bdf2")
    first, last = (jax.tree.map(lambda leaf, i=i: leaf[i], states).concentration for i in (0, -1))
    assert overshoot(states) < 0.01
    np.testing.assert_allclose(last.integral(), first.integral(), rtol=1e-10)
    if square:
        np.testing.assert_allclose(last.norm() ** 2, square, rtol=0.02)


@slow
def test_the_example_starts_as_diffusion_does(tmp_path, capsys):
    fingers.main(f"--n 16 --steps 20 --rayleigh 30 --duration 1 --output {tmp_path}".split())
    words = capsys.readouterr().out.replace(",", "").split()
    np.testing.assert_allclose(float(words[3]), float(words[8]), rtol=0.06)
    assert Image.open(tmp_path / "fingers.png").width > 500
