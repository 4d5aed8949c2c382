"""Results that may be far off say so, with the size and the remedy, and sound ones keep quiet."""

import re
import warnings

import hard_cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, cavity
from hard_cases import SIDES, plain
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import inverse

pytestmark = pytest.mark.filterwarnings("error::jaxdd.AccuracyWarning")
slow = pytest.mark.slow

SQUARE = jaxdd.Space(jaxdd.rectangle(8, 8))
COLD = {"left": 0.0, "right": 0.0}
LINE = np.c_[np.linspace(0, 1, 101), np.full(101, 0.5)]


def heard(function, *arguments, **options):
    """The result, and the text of the one warning that must come with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = jax.block_until_ready(function(*arguments, **options))
        jax.effects_barrier()
    (text,) = (str(warning.message) for warning in caught if warning.category is jaxdd.AccuracyWarning)
    return result, text


def stated(text, fault):
    """The size that a warning gives for a fault."""
    return float(re.search(fault + r"[^\n%]*?([\d.]+)%", text)[1]) / 100


@pytest.mark.parametrize(
    ("case", "fault"),
    [
        (hard_cases.layer_heated_from_above, "Spurious flow moves"),
        pytest.param(hard_cases.conducting_wall, "The heat does not balance", marks=slow),
        pytest.param(hard_cases.elders_salt, "The solute does not balance", marks=slow),
        (hard_cases.plug_flow, "The volume does not balance"),
        pytest.param(hard_cases.quadratic_drag, "Order 0 locks", marks=slow),
        pytest.param(hard_cases.fingers, 'leaves the range.*transport="bounded"', marks=pytest.mark.slow),
    ],
)
def test_wrong_answers_of_the_papers_scheme_name_the_conservative_one(case, fault):
    found, text = heard(case)
    assert abs(found - 1).max() > 0.02
    assert re.search(fault, text) and 'Space(mesh, flow="conservative")' in text


def test_the_imbalance_is_what_the_walls_leave_over():
    solution, text = heard(hard_cases.behind_a_wall)
    gained, lost = solution.flux("left"), -solution.flux("right")
    assert_allclose(solution.imbalance, (lost - gained) / ((lost + gained) / 2), rtol=1e-6)
    assert stated(text, "The heat does not balance") == pytest.approx(float(solution.imbalance[0]), abs=1e-3)


def test_the_spurious_flux_is_about_the_error():
    nusselt, text = heard(hard_cases.layer_heated_from_above)
    assert stated(text, "Spurious flow") == pytest.approx(float(1 - 1 / nusselt), rel=0.15)


def test_lost_volume_is_found_at_any_speed():
    assert "The volume does not balance" in heard(hard_cases.plug_flow, 1e-9)[1]


def test_a_layer_at_an_outlet_overshoots_by_what_is_stated():
    solution, text = heard(jaxdd.solve, SQUARE, plain(gamma=0.0, velocity=uniform_flow(100.0)))
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, 17)] * 2), -1)
    overshoot = float(solution.temperature(nodes).max() - 1)
    assert overshoot > 0.1 and stated(text, "The temperature leaves") == pytest.approx(overshoot, abs=1e-3)
    assert "does not resolve the temperature" in text


def uniform_flow(speed):
    return dict.fromkeys(("left", "right", "bottom", "top"), (speed, 0.0))


def test_a_run_tells_of_its_worst_step():
    """A sudden step at a wall undershoots at first. That has healed by the end."""
    run, text = heard(
        jaxdd.simulate, SPACE, plain(), {}, dt=2e-4, steps=25, observe=lambda now: now.temperature(LINE).min()
    )
    assert run.observed[0] < -0.05 < -0.01 < run.observed[-1]
    assert stated(text, "The temperature leaves") >= -0.7 * run.observed[0]


def test_no_measure_depends_on_units_or_offsets():
    def told(length=1.0, time=1.0, units=(1.0, 1.0), offsets=(0.0, 0.0)):
        mesh, speed = jaxdd.rectangle(4, 4, upper=(length, length)), length / time
        walls = [{name: o + u * v for name, v in SIDES.items()} for u, o in zip(units, offsets, strict=True)]
        model = jaxdd.Model(
            gamma=1e5 / time,
            viscosity=length * speed,
            alpha=tuple(np.array([-3e7, -1e7]) / units * speed / time),
            diffusivity=(length * speed, 0.3 * length * speed),
            temperature=walls[0],
            concentration=walls[1],
            velocity=dict.fromkeys(SIDES, (20 * speed, 0.0)),
        )
        solution, text = heard(jaxdd.solve, jaxdd.Space(mesh), model)
        return solution.imbalance, text

    imbalance, text = told()
    assert all(fault in text for fault in ("balance", "Spurious", "resolve", "range"))
    other = told(length=1e3, time=3e11, units=(0.1, 1e-9), offsets=(293.0, 3e-8))
    assert_allclose(other[0], imbalance, rtol=1e-6)
    assert other[1] == text


@pytest.mark.parametrize(
    "changes",
    [
        {"temperature": {"left": 293.15, "right": 293.15}, "concentration": COLD},
        {"temperature": {"bottom": 293.0, "top": 294.0}, "concentration": {"top": 35.0}},
        {"temperature": {"bottom": 1.0, "top": 0.0}, "concentration": {"top": 0.0}, "gamma": 1e4},
        {"temperature": {"left": 1.0}, "concentration": {"left": 1e-9}, "force": (5.0, 3.0)},
    ],
    ids=["uniform", "stable", "below onset", "under a force"],
)
def test_a_fluid_at_rest_is_quiet(changes):
    model = cavity(**changes)
    solution = jaxdd.solve(SPACE, model)
    run = jaxdd.simulate(SPACE, model, solution, dt=1e-3, steps=2)
    assert (solution.imbalance < 1e-4).all() and (run.final.imbalance < 1e-4).all()


def test_a_uniform_scalar_in_a_leaking_flow_is_in_balance():
    model = plain(
        gamma=1e8, velocity=dict.fromkeys(SIDES, (1.0, 0.0)), temperature=dict.fromkeys(SIDES, 293.15)
    )
    solution, text = heard(jaxdd.solve, SPACE, model)
    assert solution.imbalance[0] == 0 < solution.imbalance[1]
    assert "heat" not in text and "temperature" not in text


def test_a_jump_in_conductivity_on_the_mesh_is_no_roughness():
    space = jaxdd.Space(SPACE.mesh.mark_regions(metal=lambda x: x[0] < 0.5, foam=lambda x: x[0] > 0.5))
    walls = {"bottom": 1.0, "top": 0.0}  # across the layers for heat, and along them for solute
    model = plain(diffusivity={"metal": (1e6, 1e6), "foam": (1.0, 1.0)}, concentration=walls)
    assert_allclose(jaxdd.solve(space, model).flux("right")[0], -2, rtol=1e-5)


def bump(width):
    return lambda x: (
        jnp.exp(-jnp.sum((x - jnp.array([0.43, 0.52])) ** 2) / (2 * width**2)) / (2 * jnp.pi * width**2)
    )


def released(source):
    solution = jaxdd.solve(SQUARE, plain(temperature=COLD, source=source))
    return -solution.flux("left")[0] - solution.flux("right")[0]


@pytest.mark.parametrize("width", [0.01, 0.002])
def test_a_source_narrower_than_a_cell_warns(width):
    total, text = heard(released, (bump(width), 0.0))
    assert abs(total - 1) > 0.02 and "misses the source of heat" in text and "source of solute" not in text


def test_a_source_between_the_points_warns():
    def disc(x):
        return jnp.where(jnp.linalg.norm(x - jnp.array([0.4375, 0.4375])) < 0.014, 1.0, 0.0)

    total, text = heard(released, (disc, 0.0))
    assert total == 0 and stated(text, "misses the source") == 1


@slow
def test_a_narrow_law_warns():
    law = jaxdd.Law(lambda at: jnp.array([bump(0.01)(at.x) - at.temperature, 0.0]))
    assert "misses the source of heat" in heard(released, law)[1]


def test_sources_that_the_mesh_holds_are_quiet():
    point = jaxdd.PointSource((0.43, 0.52), (1.0, 0.0))
    assert_allclose([released((bump(0.1), 0.0)), released(point)], 1, rtol=1e-3)
    assert_allclose(released([point, (bump(0.1), 0.0)]), 2, rtol=1e-3)


def test_a_function_that_seems_to_be_a_law_warns():
    _, text = heard(jaxdd.solve, SPACE, plain(diffusivity=(lambda phi: 1 + phi[0], 1.0)))
    assert "`phi`" in text and "jaxdd.Law" in text


@slow
def test_the_law_that_was_meant_is_quiet():
    meant = plain(diffusivity=(jaxdd.Law(lambda at: 1 + at.temperature), 1.0))
    assert jaxdd.solve(SPACE, meant).temperature([0.5, 0.5]) == pytest.approx(2.5**0.5 - 1, rel=1e-4)


@slow
@pytest.mark.parametrize("gamma", [1e4, np.diag([1.0, 1e4]), jaxdd.Law(lambda at: 1e4 + at.temperature)])
def test_order_zero_locks_under_any_drag(gamma):
    assert "Order 0 locks" in heard(jaxdd.solve, jaxdd.Space(SPACE.mesh, 0), cavity(gamma=gamma))[1]


@slow
def test_order_zero_does_not_lock_where_nothing_drives_a_flow():
    assert jaxdd.solve(jaxdd.Space(SPACE.mesh, 0), plain(gamma=1e4)).flux("left")[0] == pytest.approx(1)


def test_a_failed_solve_does_not_warn_too():
    solution = jaxdd.solve(SPACE, cavity(alpha=(-1e9, 0.0)), solver=jaxdd.Newton(max_steps=2), throw=False)
    assert not solution.converged and np.isnan(solution.imbalance).all()


def leaking(speed):
    return plain(gamma=1e8, velocity=dict.fromkeys(SIDES, (speed, 0.0)))


@slow
def test_jit_gives_the_same_warning_and_imbalance():
    def imbalance(speed):
        return jaxdd.solve(SPACE, leaking(speed)).imbalance

    compiled = jax.jit(imbalance)
    (found, text), (expected, expected_text) = heard(compiled, 2.0), heard(imbalance, 2.0)
    assert_allclose(found, expected, rtol=1e-5)
    assert text == expected_text
    assert (compiled(0.0) < 1e-12).all()


@slow
def test_a_sweep_warns_once():
    speeds = np.array([0.0, 1.0, 2.0, 3.0])
    _, text = heard(jaxdd.sweep, lambda speed: jaxdd.solve(SPACE, leaking(speed)).flux("left"), speeds)
    assert "of 3 such among 4" in text


@slow
def test_a_fit_warns_once():
    readings = inverse.sensors("temperature", [(0.5, 0.5)], [0.7], noise=0.01)
    rig = inverse.Experiment(SPACE, lambda unknown: leaking(unknown["speed"]), readings)
    fit, text = heard(inverse.identify, {"speed": inverse.Unknown(1.0, lower=0)}, rig, progress=False)
    assert fit.converged and "does not balance" in text
