"""The nonlinear and linear solvers reach one root, from wherever they start."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, SPACES, WALLS, cavity
from numpy.testing import assert_allclose

import jaxdd


def heat_flux(gamma, solver=jaxdd.Newton(), space=SPACE, **changes):  # noqa: B008
    return jaxdd.solve(space, cavity(gamma=gamma, **changes), solver=solver).flux("left")[0]


@pytest.mark.parametrize(
    "solver",
    [
        jaxdd.Newton(linear="superlu"),
        jaxdd.FixedPoint(anderson=6),
        pytest.param(jaxdd.FixedPoint(), marks=pytest.mark.slow),
        pytest.param(jaxdd.Newton(linear="device"), marks=pytest.mark.slow),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_every_solver_gives_the_same_value_and_derivative(solver):
    assert_allclose(
        jax.value_and_grad(heat_flux)(10.0, solver), jax.value_and_grad(heat_flux)(10.0), rtol=1e-8
    )


@pytest.mark.slow
def test_acceleration_rescues_the_fixed_point():
    strong = cavity(gamma=100.0, alpha=(-1e4, -3e3))
    with pytest.raises(jaxdd.ConvergenceError, match="small data"):
        jaxdd.solve(SPACE, strong, solver=jaxdd.FixedPoint())
    accelerated = jaxdd.solve(SPACE, strong, solver=jaxdd.FixedPoint(anderson=10))
    assert_allclose(accelerated.flux("left"), jaxdd.solve(SPACE, strong).flux("left"), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        jaxdd.Newton(linear="superlu"),
        jaxdd.FixedPoint(anderson=10),
        pytest.param(jaxdd.Newton(linear="device"), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_every_solver_serves_every_scheme(solver, flow):
    assert_allclose(heat_flux(30.0, solver, SPACES[flow]), heat_flux(30.0, space=SPACES[flow]), rtol=1e-8)


def test_a_new_mesh_compiles_nothing(flow, caplog):
    def run(n):
        solution = jaxdd.solve(
            jaxdd.Space(jaxdd.rectangle(n, n), flow=flow), cavity(gamma=lambda x: 50 + x[0])
        )
        return solution.flux("left"), solution.pressure([0.3, 0.4]), solution.temperature.mean()

    run(4)
    with jax.log_compiles():
        run(19)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


def test_a_guess_saves_work_and_a_bad_one_does_no_harm():
    cold = jaxdd.solve(SPACE, cavity(alpha=(-2e4, 0.0)))
    nearby = jaxdd.solve(SPACE, cavity(alpha=(-1.9e4, 0.0)))
    warm = jaxdd.solve(SPACE, cavity(alpha=(-2e4, 0.0)), guess=nearby)
    assert warm.factorizations < cold.factorizations
    wild = {"velocity": lambda x: 1e4 * jnp.sin(9 * x), "temperature": 50.0}
    for solution in (warm, jaxdd.solve(SPACE, cavity(alpha=(-2e4, 0.0)), guess=wild)):
        assert_allclose(solution.flux("left"), cold.flux("left"), rtol=1e-8)


def test_heating_from_below_finds_conduction_unless_a_guess_selects_a_roll():
    floor, space = {"bottom": 0.5, "top": -0.5}, jaxdd.Space(jaxdd.rectangle(8, 8))
    model = jaxdd.Model.from_numbers(rayleigh=1e4, prandtl=0.71, temperature=floor, concentration=floor)
    assert jaxdd.solve(space, model).flux("bottom")[0] == pytest.approx(1, abs=1e-3)
    for sense in (1, -1):
        tilted = {
            "temperature": lambda x, s=sense: (
                0.5 - x[1] + 0.01 * s * jnp.cos(np.pi * x[0]) * jnp.sin(np.pi * x[1])
            )
        }
        roll = jaxdd.solve(space, model, guess=tilted)
        assert roll.flux("bottom")[0] == pytest.approx(2.17, rel=1e-2)
        assert sense * roll.velocity(np.array([0.2, 0.5]))[1] > 10


def test_opposing_buoyancy_converges_past_its_folds():
    space = jaxdd.Space(jaxdd.rectangle(8, 8))
    numbers = {"rayleigh": 1e6, "darcy": 1e-3, "prandtl": 10, "lewis": 3, "buoyancy_ratio": -1.5}
    solution = jaxdd.solve(space, jaxdd.Model.from_numbers(**numbers, temperature=WALLS, concentration=WALLS))
    assert solution.flux("left")[0] > 2
    assert_allclose(solution.flux("left"), -solution.flux("right"), rtol=1e-7)


def test_buoyancies_that_cancel_leave_conduction_at_once():
    solution = jaxdd.solve(SPACE, cavity(gamma=1e4, alpha=(-1e6, 1e6), diffusivity=(1.0, 0.1)))
    assert_allclose(solution.flux("left"), [1, 0.1])
    assert solution.factorizations <= 2


def test_a_solution_carries_over_to_another_mesh_and_order():
    coarse = jaxdd.solve(SPACE, cavity(temperature={"left": 2.0, "right": 1.0}))
    carried = coarse.transfer(jaxdd.Space(SPACE.mesh.refine(), 2))
    points = np.random.default_rng(1).uniform(0, 1, (9, 2))
    for field in ("velocity", "temperature", "pressure", "stress", "strain"):  # the spaces are nested
        assert_allclose(getattr(carried, field)(points), getattr(coarse, field)(points), atol=1e-8)
    with pytest.raises(ValueError, match="no fluxes"):
        carried.flux("left")
    back = jaxdd.solve(SPACE, cavity(temperature={"left": 2.0, "right": 1.0}), guess=carried)
    assert back.steps <= 2


@pytest.mark.parametrize("linear", ["auto", "superlu"])
def test_threads_and_spaces_in_turn_get_their_own_answers(linear):
    spaces = [SPACE, jaxdd.Space(jaxdd.rectangle(4, 4, grading=0.7))]
    jobs = [(10.0 * 1.5**i, jaxdd.Newton(linear=linear), spaces[i % 3 == 0]) for i in range(12)]

    def run(job):
        return np.array(jax.value_and_grad(heat_flux)(*job))

    alone = [run(job) for job in jobs]
    assert len({round(value, 6) for value, _ in alone}) == len(jobs)
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(run, jobs)), alone, rtol=1e-8, atol=1e-12)  # some slopes are 1e-5


@pytest.mark.slow
def test_progress_is_printed_on_request(capfd):
    jaxdd.solve(SPACE, cavity())
    assert capfd.readouterr() == ("", "")
    solution = jaxdd.solve(SPACE, cavity(), progress=True)
    assert f"factorisation {solution.factorizations}, step {solution.steps}" in capfd.readouterr().err
