import numpy as np
import pytest
import scipy.linalg
from common import SPACE, WALLS, cavity
from layers import DARCY, SLIP, layer, reacting

import jaxdd
from jaxdd._runtime.status import Status
from jaxdd.problem.discretization import discretize
from jaxdd.problem.setup import Setup
from jaxdd.stability.rightmost import rightmost
from jaxdd.stability.steadiness import steady_setup

POINTS = np.random.default_rng(0).random((20, 2))


def analyse(model, **options):
    return jaxdd.stability(jaxdd.solve(SPACE, model), model, **options)


def search(eigenvalues, count, most=400):
    """On a real, non-normal matrix with these eigenvalues and their conjugates."""
    blocks = [[[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z.real]] for z in eigenvalues]
    matrix = scipy.linalg.block_diag(*blocks)
    size, shifts = len(matrix), (3.0, 300.0)
    mixing = np.eye(size) + np.random.default_rng(1).standard_normal((size, size)) / (3 * size**0.5)
    matrix = mixing @ matrix @ np.linalg.inv(mixing)
    inverses = [np.linalg.inv(shift * np.eye(size) - matrix) for shift in shifts]
    return rightmost(lambda i, v: v @ inverses[i].T, shifts, size, count, lambda z: abs(z) < 1e5, most)


@pytest.mark.parametrize("frequency", [40.0, 900.0, 20000.0])
def test_a_weakly_growing_pair_is_found_behind_hundreds_of_slow_modes(frequency):
    waves = [complex(-5 - 0.002 * w**2, w) for w in np.linspace(10, 600, 60)]
    found = search([*(-(np.arange(1.0, 400) ** 1.5) + 0j), *waves, complex(0.1, frequency)], 3)
    assert found.converged and found.complete
    np.testing.assert_allclose(found.values.real, [0.1, 0.1, -1], atol=1e-4)
    np.testing.assert_allclose(found.values.imag, [frequency, -frequency, 0], atol=1e-4)


def test_a_search_that_is_cut_short_says_so():
    found = search([-0.01 + 0j, *(complex(-1, w) for w in np.linspace(100, 900, 150))], 1, most=60)
    assert not found.complete


def test_without_buoyancy_the_scalars_decay_as_the_heat_equation_says():
    result = analyse(cavity(alpha=(0.0, 0.0), diffusivity=(1.0, 1.0)), count=4)
    np.testing.assert_allclose(result.eigenvalues, -(np.pi**2) * np.array([1, 1, 2, 2]), rtol=5e-3)
    assert result.stable


def test_without_buoyancy_the_flow_decays_at_the_first_stokes_eigenvalue():
    uniform = dict.fromkeys(("temperature", "concentration"), dict.fromkeys(WALLS, 1.0))
    result = analyse(cavity(alpha=(0.0, 0.0), diffusivity=(100.0, 100.0), **uniform), count=1)
    assert result.eigenvalues[0] == pytest.approx(-52.3447 - 10, rel=0.02)
    assert 0.5 < abs(result.mode().velocity(POINTS)).max() < 1.1


@pytest.mark.slow
def test_the_eigenvalues_of_a_convecting_state_are_those_of_the_dense_pencil():
    model = cavity(alpha=(-3e4, 5e3), diffusivity=(1.0, 0.1))
    solution = jaxdd.solve(SPACE, model)
    state, (problem, _) = np.asarray(solution.values.state), discretize(Setup.of(SPACE, model), SPACE.tables)

    def jacobian(rate):
        """Central differences are exact, since the residual is quadratic."""
        residual = problem.relaxed(rate, state).residual
        return np.stack([residual(state + e) - residual(state - e) for e in np.eye(len(state))], 1) / 2

    stiffness = jacobian(0.0) + np.diag(problem.walls.layout.pinned)
    moving = slice(problem.basis["velocity"].start, None)
    mass = (jacobian(1e3) - stiffness)[:, moving] / 1e3
    inverses = np.linalg.eigvals(np.linalg.solve(stiffness, -mass)[moving])
    dense = 1 / inverses[abs(inverses) > 1e-5]
    dense = dense[np.lexsort((-dense.imag, -dense.real))][:8]
    assert abs(dense.imag).max() > 30
    np.testing.assert_allclose(jaxdd.stability(solution, model, count=8).eigenvalues, dense, rtol=1e-6)


def test_a_mode_is_the_disturbance_of_the_velocity_and_of_the_pressure():
    model = cavity(alpha=(-1e4, -3e3))
    solution = jaxdd.solve(SPACE, model)
    result = jaxdd.stability(solution, model)
    mode, disturbed = result.mode(2, phase=0.4), result.perturbed(1e-6, 2, phase=0.4)
    # The pressure holds |u|², interpolated here on a very coarse mesh.
    for name, tolerance in {"velocity": 1e-6, "pressure": 0.2}.items():
        change = (getattr(disturbed, name)(POINTS) - getattr(solution, name)(POINTS)) / 1e-6
        assert np.linalg.norm(getattr(mode, name)(POINTS) - change) < tolerance * np.linalg.norm(change)
    with pytest.raises(IndexError, match="Raise count"):
        result.mode(6)


def test_the_conduction_state_between_opposed_scalars_is_stable_only_below_its_onset():
    verdicts = [analyse(cavity(gamma=0.0, alpha=(-ra, ra)), count=1).stable for ra in (1.5e4, 1.9e4)]
    assert verdicts == [True, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 300 vectors")
def test_a_mode_that_grows_only_on_a_coarse_mesh_is_flagged():
    space = jaxdd.Space(jaxdd.rectangle(12, 12, grading=0.8), order=2)
    model = jaxdd.Model.from_numbers(rayleigh=1e7, prandtl=0.71, temperature=WALLS, concentration=WALLS)
    with pytest.warns(UserWarning, match="on the scale of the mesh"):
        jaxdd.stability(jaxdd.solve(space, model), model, max_vectors=300)


def test_bad_input_is_named():
    solution = jaxdd.solve(SPACE, cavity())
    with pytest.raises(ValueError, match="not a steady state of this model"):
        jaxdd.stability(solution, cavity(gamma=20.0))
    with pytest.raises(TypeError, match=r"result of jaxdd\.solve"):
        jaxdd.stability(SPACE, cavity())
    with pytest.raises(ValueError, match="too coarse"):
        jaxdd.stability(solution, cavity(), count=500)
    with pytest.raises(jaxdd.ConvergenceError, match="max_vectors"):
        jaxdd.stability(solution, cavity(), max_vectors=8)


@pytest.mark.parametrize("n", [4, 24])
def test_the_solution_of_another_model_is_refused_on_any_mesh(n):
    solved = cavity(gamma=100.0, alpha=(-1e4, -3e3))
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(n, n)), solved)
    assert steady_setup(solution, solved, "this")[1] == Status.CONVERGED
    assert steady_setup(solution, solved.replace(diffusivity=(1.0, 0.48)), "this")[1] == Status.NOT_STEADY


def test_a_scalar_that_has_decayed_to_rounding_error_is_steady():
    fresh = cavity(concentration=dict.fromkeys(WALLS, 0.0))
    solution = jaxdd.solve(SPACE, fresh, guess=jaxdd.solve(SPACE, cavity()))
    assert jaxdd.stability(solution, fresh, count=1).stable


def test_a_darcy_layer_has_the_exact_growth_rates_and_no_modes_of_an_absent_solute():
    model = layer(100.0, diffusivity=(1.0, 1e-3))
    exact = sorted(
        (100 * m**2 / (m**2 + n**2) - np.pi**2 * (m**2 + n**2) for m in range(5) for n in (1, 2)),
        reverse=True,
    )
    result = jaxdd.stability(jaxdd.solve(DARCY, model), model, count=4)
    np.testing.assert_allclose(result.eigenvalues, exact[:4], atol=0.3)
    assert not result.stable and "stable=False" in repr(result)


def test_a_reaction_far_faster_than_diffusion_is_seen_to_grow():
    model = reacting(1e5, lambda t: t)
    result = jaxdd.stability(jaxdd.solve(DARCY, model), model, count=1)
    assert result.eigenvalues[0] == pytest.approx(1e5 - 2 * np.pi**2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "conservative"])
@pytest.mark.parametrize("inertia", [0.0, 1.0])
def test_rolls_between_slip_plates_grow_at_the_exact_rate(flow, inertia):
    square, space = 1.5 * np.pi**2, jaxdd.Space(jaxdd.rectangle(4, 4, upper=(2**0.5, 1)), 2, flow=flow)
    model = layer(2 * 27 * np.pi**4 / 4, gamma=0.0, viscosity=1.0, velocity=SLIP, inertia=inertia)
    exact = np.roots([inertia, (1 + inertia) * square, -(square**2)]).max()
    result = jaxdd.stability(jaxdd.solve(space, model), model, count=1)
    assert result.eigenvalues[0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_flow_through_open_walls_with_dispersion_decays_at_the_exact_rate():
    spreading = jaxdd.Dispersion(0.5, longitudinal=0.25, transverse=0.05)
    ends = {"left": jaxdd.Open(2.0), "right": jaxdd.Open(0.0)}
    model = layer(0.0, diffusivity=(spreading, 1.0), temperature={"left": 1.0, "right": 1.0}, velocity=ends)
    result = jaxdd.stability(jaxdd.solve(DARCY, model), model, count=2)
    np.testing.assert_allclose(result.eigenvalues, -1 - np.pi**2 * np.array([1.0, 1.6]), rtol=1e-3)


@pytest.mark.slow
def test_rolls_in_a_periodic_layer_are_stable_although_they_can_shift():
    space = jaxdd.Space(jaxdd.rectangle(8, 4, upper=(2, 1)).periodic("left", "right"), 2, flow="darcy")
    result = jaxdd.stability(jaxdd.solve(space, layer(60.0), stable=True), layer(60.0), count=2)
    assert result.stable and abs(result.eigenvalues[0]) < 0.02 and result.eigenvalues[1].real < -1


def test_rounding_does_not_choose_the_sign_of_a_symmetric_mode():
    """The roll is as warm at one side as it is cold at the other."""

    def warmth(side):
        space = jaxdd.Space(jaxdd.rectangle(4, 4, upper=(side, side)), 2, flow="darcy")
        model = layer(45 / side)
        found = jaxdd.stability(jaxdd.solve(space, model), model, count=1)
        return found.mode().temperature([side, side / 2])

    np.testing.assert_allclose([warmth(side) for side in np.linspace(0.5, 3, 12)], 1.0, atol=1e-6)
