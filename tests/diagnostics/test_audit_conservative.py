"""The conservative schemes balance on any mesh, and get right what the paper's scheme warns of."""

import hard_cases
import jax.numpy as jnp
import numpy as np
import pytest
from common import shuffled, wobbled
from hard_cases import plain
from numpy.testing import assert_allclose

import jaxdd

slow = pytest.mark.slow
# The meshes are too coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
WALLS = ("left", "right", "bottom", "top")
FLOWS = ["darcy", pytest.param("conservative", marks=slow)]


def irregular(dim=2, n=5):
    return shuffled(wobbled(jaxdd.rectangle(n, n) if dim == 2 else jaxdd.box(n, n, n), 0.2))


def through_walls(solution, walls=WALLS):
    return sum(solution.flux(wall, total=True) for wall in walls)


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [
        (hard_cases.layer_heated_from_above, 1e-10),
        pytest.param(hard_cases.conducting_wall, 0.01, marks=slow),
        pytest.param(hard_cases.elders_salt, 1e-8, marks=slow),
        pytest.param(hard_cases.plug_flow, 1e-6, marks=slow),
        pytest.param(hard_cases.quadratic_drag, 0.05, marks=slow),
    ],
)
def test_the_hard_cases_come_out_right(case, tolerance):
    assert_allclose(case(flow="conservative"), 1, atol=tolerance)


@pytest.mark.slow
def test_fingers_keep_their_salt_and_nearly_their_range():
    """The undershoot, 1.7%, misses the aim of 1%. The paper's scheme has 36%."""
    least, largest, salt = hard_cases.fingers(flow="conservative")
    assert least > 0.98 and largest < 1.01 and salt == pytest.approx(1, abs=1e-9)


def mixed(**changes):
    """Fluid enters on the left and through one well, and leaves on the right and through another."""
    return plain(
        gamma=100.0,
        alpha=(-3e3, 1e3),
        diffusivity=(1.0, jaxdd.Dispersion(0.3, 0.1, 0.02)),
        velocity={"left": lambda x: (3 + 2 * x[1], 0.0), "right": jaxdd.Open(), "top": jaxdd.Slip()},
        temperature={"left": 1.0, "bottom": jaxdd.Robin(2.0, 3.0), "top": jaxdd.Flux(0.5)},
        concentration={"left": jaxdd.Inlet(0.2), "top": 1.0},
        source=[jaxdd.PointSource((0.7, 0.3), (2.0, 0.5)), (1.5, 0.0)],
        wells=[jaxdd.Well((0.3, 0.65), 1.0, temperature=2.0, concentration=0.7)],
        **changes,
    )


SUPPLIED = np.array([2.0 + 1.5 + 2.0, 0.5 + 0.7])


@pytest.mark.parametrize("flow", FLOWS)
def test_a_steady_state_balances(flow):
    solution = jaxdd.solve(jaxdd.Space(irregular(), flow=flow), mixed())
    assert_allclose(sum(map(solution.discharge, WALLS)), -1, rtol=1e-10)
    assert_allclose(through_walls(solution), -SUPPLIED, rtol=1e-8)
    assert (solution.imbalance < 1e-9).all()


@pytest.mark.parametrize("flow", FLOWS)
def test_a_simulation_balances(flow):
    def observe(now):
        return through_walls(now), sum(map(now.discharge, WALLS)), now.imbalance

    space, dt = jaxdd.Space(irregular(), flow=flow), 0.02
    start = {"temperature": 0.5, "concentration": 0.1}
    run = jaxdd.simulate(
        space, mixed(porosity=0.3, heat_capacity=2.0), start, dt=dt, steps=5, observe=observe
    )
    inflows, discharges, imbalances = run.observed
    stored = [
        2.0 * (run.final.temperature.integral() - 0.5),
        0.3 * (run.final.concentration.integral() - 0.1),
    ]
    assert_allclose(dt * (inflows + SUPPLIED).sum(0), stored, rtol=1e-8)
    assert_allclose(discharges, -1, rtol=1e-10)
    assert (imbalances < 1e-8).all()


@slow
@pytest.mark.filterwarnings("error::jaxdd.AccuracyWarning")
def test_a_mesh_without_walls_balances_with_a_reaction():
    mesh = jaxdd.rectangle(8, 8).periodic("left", "right").periodic("bottom", "top")
    decay = jaxdd.Law(lambda at: jnp.array([0.0, 1 + jnp.sin(2 * jnp.pi * at.x[0]) - 4 * at.concentration]))
    model = plain(temperature={}, concentration={}, force=(20.0, 10.0), source=decay)
    final = jaxdd.simulate(
        jaxdd.Space(mesh, flow="darcy"), model, {"concentration": 1.0}, dt=0.1, steps=2
    ).final
    assert final.concentration.mean() == pytest.approx(0.25 + 0.75 / 1.4**2, rel=1e-6)
    assert final.imbalance[0] == 0 and final.imbalance[1] < 1e-9


@pytest.mark.filterwarnings("error::jaxdd.AccuracyWarning")
@pytest.mark.parametrize(
    ("flow", "dim", "order"),
    [
        ("conservative", 2, 1),
        pytest.param("darcy", 2, 0, marks=slow),
        pytest.param("darcy", 3, 1, marks=slow),
    ],
)
def test_a_layered_fluid_stays_at_rest_on_an_irregular_mesh(flow, dim, order):
    space = jaxdd.Space(irregular(dim, 8 - 2 * dim), order, flow=flow)
    walls = {"temperature": {"bottom": 283.0, "top": 293.0}, "concentration": {"bottom": 35.0, "top": 30.0}}
    model = plain(gamma=1e6, alpha=(-1e8, 1e8), **walls)  # unbalanced, it would fall at a speed of 1500
    layered = {"temperature": lambda x: 283 + 10 * x[-1], "concentration": lambda x: 35 - 5 * x[-1]}
    for solution in jaxdd.solve(space, model), jaxdd.simulate(space, model, layered, dt=0.01, steps=3).final:
        assert solution.velocity.norm() < 1e-8
        assert_allclose(solution.flux("top"), [10, -5], rtol=1e-9)
