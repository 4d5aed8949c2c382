"""A start on a coarser mesh saves factorisations, and leads to the root that a start from rest finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import FLOWS, WALLS, cavity, shuffled, wobbled

import jaxdd
from jaxdd.solvers import coarse_start, steady

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
MESH = jaxdd.rectangle(24, 24, grading=0.5)
POROUS = cavity(gamma=100.0, alpha=(-1e4, -3e3))


@pytest.fixture(autouse=True)
def for_all_schemes(monkeypatch):
    monkeypatch.setattr(coarse_start, "_LEAST_ENTRIES", 0)


def from_rest(space, model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steady, "coarse_start", lambda *_: None)
        return jaxdd.solve(space, model, **options)


def assert_same(a, b):
    for first, second in zip(*(s.space.tables.scalars.of(s.values.state) for s in (a, b)), strict=True):
        np.testing.assert_allclose(first, second, rtol=0, atol=1e-7 * np.ptp(second))


def assert_saves(space, model):
    short, long = jaxdd.solve(space, model), from_rest(space, model)
    assert_same(short, long)
    assert short.factorizations < long.factorizations


def test_one_factorisation_is_enough_for_the_cavity(flow):
    space = jaxdd.Space(MESH, flow=flow)
    solution = jaxdd.solve(space, POROUS)
    assert solution.factorizations == 1
    assert_same(solution, from_rest(space, POROUS))


def test_a_forecast_that_is_far_off_is_dropped_and_costs_none_of_the_budget(monkeypatch, capsys):
    space = jaxdd.Space(MESH)
    expected = from_rest(space, POROUS)
    monkeypatch.setattr(steady, "coarse_start", lambda *_: -np.asarray(expected.values.state))
    solution = jaxdd.solve(
        space, POROUS, solver=jaxdd.Newton(max_steps=expected.factorizations), progress=True
    )
    assert_same(solution, expected)
    assert solution.factorizations > expected.factorizations and "again from rest" in capsys.readouterr().err


@pytest.mark.parametrize("darcy", [1e-2, 1e-5])
@pytest.mark.slow
def test_a_layer_heated_from_below_still_conducts(flow, darcy):
    """The paper's scheme stirs it on the coarse cells."""
    walls = {"bottom": 0.5, "top": -0.5}
    model = jaxdd.Model.from_numbers(
        rayleigh=300 / darcy, darcy=darcy, temperature=walls, concentration=walls
    )
    space = jaxdd.Space(MESH, flow=flow)
    solution = jaxdd.solve(space, model)
    assert solution.flux("bottom")[0] == pytest.approx(1, abs=0.05)
    assert_same(solution, from_rest(space, model))


def test_where_two_roots_lie_close_the_start_from_rest_decides():
    mesh = MESH.mark(hot=lambda x: x[1] < 1e-9 and abs(x[0] - 0.5) < 0.25)
    model = jaxdd.Model.from_darcy_numbers(rayleigh=127.8, temperature={"hot": 0.5, "top": -0.5})
    space = jaxdd.Space(mesh, flow="darcy")
    assert_same(jaxdd.solve(space, model), from_rest(space, model))


def test_a_mesh_that_cannot_be_coarsened_is_solved_from_rest():
    strip = jaxdd.rectangle(3, 200).periodic("left", "right")
    model = jaxdd.Model.from_darcy_numbers(rayleigh=10, temperature={"bottom": 0.5, "top": -0.5})
    assert jaxdd.solve(jaxdd.Space(strip, flow="darcy"), model).flux("bottom")[0] == pytest.approx(1)


def test_invalid_values_are_reported_as_ever():
    gamma = np.full(len(MESH.cells), 100.0)
    gamma[17] = -1
    for given in (-1.0, jaxdd.CellValues(gamma)):
        with pytest.raises(ValueError, match="gamma is negative"):
            jaxdd.solve(jaxdd.Space(MESH), POROUS.replace(gamma=given))


@pytest.mark.slow
def test_tables_wells_and_sources_reach_the_coarser_mesh():
    mesh = shuffled(wobbled(MESH)).mark_regions(clay=lambda x: x[1] < 0.2, sand=lambda x: x[1] >= 0.2)
    model = jaxdd.Model(
        gamma={"clay": 1e6, "sand": jaxdd.CellValues(1 + mesh.centroids[:, 0])},
        alpha=(-300.0, 20.0),
        diffusivity=(jaxdd.PointValues(1 + mesh.points[:, 1]), 0.5),
        gravity=lambda x: jnp.array([0.0, -1 - x[1]]),
        temperature={"left": 293.65, "right": 292.65},
        concentration=WALLS,
        wells=[jaxdd.Well((0.3, 0.6), 2.0, temperature=293.0), jaxdd.Well((0.7, 0.7), -2.0)],
        source=jaxdd.PointSource((0.5, 0.5), (0.2, 0.0)),
    )
    assert_saves(jaxdd.Space(mesh, flow="darcy"), model)


@pytest.mark.slow
def test_periodic_moved_and_bounded_spaces():
    model = jaxdd.Model.from_darcy_numbers(rayleigh=200, temperature=WALLS)
    assert_saves(jaxdd.Space(MESH, flow="darcy").moved(MESH.points * (2, 1)), model)
    assert_saves(jaxdd.Space(MESH, flow="darcy", transport="bounded"), model)
    wavy = {"bottom": lambda x: jnp.cos(2 * jnp.pi * x[0]), "top": 0.0}
    periodic = jaxdd.Space(MESH.periodic("left", "right"), flow="darcy")
    assert_saves(periodic, model.replace(temperature=wavy, alpha=(-100.0, 0.0)))


@pytest.mark.slow
def test_in_three_dimensions():
    model = jaxdd.Model.from_darcy_numbers(rayleigh=100, temperature=WALLS)
    assert_saves(jaxdd.Space(jaxdd.box(7, 7, 7, grading=0.5), flow="darcy"), model)


@pytest.mark.slow
def test_a_gradient_is_that_of_the_program_which_starts_from_rest(one_program):
    space = jaxdd.Space(MESH, flow="darcy")

    def nusselt(gamma):
        solution = jaxdd.solve(space, POROUS.replace(gamma=gamma))
        return solution.flux("left")[0], solution.factorizations

    slope = jax.grad(nusselt, has_aux=True)
    (plain, few), (compiled, many) = slope(100.0), jax.jit(slope)(100.0)
    assert float(plain) == pytest.approx(float(compiled), rel=1e-7) and few < many


def layer(seed):
    """In turn at any tilt, nearly level, level, and heated on a patch. Many have several steady states."""
    rng, kind = np.random.default_rng(seed), seed // 3 % 4
    porous, darcy, lewis, prandtl = np.exp(rng.uniform(*np.log([(30, 1e-7, 1, 1), (1000, 1e-2, 10, 100)])))
    ratio, width = rng.uniform(-3, 3) * (rng.random() < 0.6), rng.choice([1, 2, 3])
    tilt = [rng.uniform(0, np.pi), np.radians(np.exp(rng.uniform(np.log(0.1), np.log(30)))), 0, 0][kind]
    mesh, walls = jaxdd.rectangle(24, 24, upper=(width, 1), grading=0.5), {"bottom": 0.5, "top": -0.5}
    if kind == 3:
        middle = rng.choice([0.5, rng.uniform(0.2, 0.8)])
        mesh = mesh.mark(hot=lambda x: x[1] < 1e-9 and abs(x[0] / width - middle) < 0.25)
        walls = {"hot": 0.5, "top": -0.5}
    numbers = {"darcy": darcy, "lewis": lewis, "prandtl": prandtl, "buoyancy_ratio": ratio}
    data = {"gravity": (np.sin(tilt), -np.cos(tilt)), "temperature": walls, "concentration": walls}
    model = jaxdd.Model.from_numbers(rayleigh=porous / darcy, **numbers, **data)
    return jaxdd.Space(mesh, flow=FLOWS[seed % 3]), model


@pytest.mark.slow(minutes=2)
@pytest.mark.parametrize("first", range(0, 400, 50))
def test_random_layers_reach_the_same_root_either_way(first, capsys):
    confirmed = 0
    for seed in range(first, first + 50):
        space, model = layer(seed)
        solution = jaxdd.solve(space, model, solver=jaxdd.Newton(max_steps=4), throw=False, progress=True)
        if "coarser mesh" in (told := capsys.readouterr().err) and "from rest" not in told:
            assert_same(solution, from_rest(space, model))
            confirmed += 1
    assert confirmed > 100 / 8
