"""Warnings of what a model leaves out, and the defaults behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Flux, Inlet, Law, Open, Well

pytestmark = pytest.mark.filterwarnings("error:(?s).*(fluid that enters|leaves out the weight|well's region)")

SAND = {
    "permeability": 1e-11,
    "porosity": 0.3,
    "density": 1e3,
    "dynamic_viscosity": 1e-3,
    "diffusivity": (1e-6, 1e-6),
    "thermal_expansion": 2e-4,
}
SECTION = jaxdd.Space(
    jaxdd.rectangle(20, 10, upper=(100, 10)).mark_regions(
        sand=lambda x: x[1] < 5,
        clay=lambda x: x[1] > 5,
        screen=lambda x: x[0] < 5,
        slots=lambda x: x[0] < 5 and x[1] < 5,
    ),
    flow="darcy",
)


def plain(**changes):
    return jaxdd.Model(**{"gamma": 1.0, "alpha": (0.0, 0.0), "diffusivity": (1.0, 1.0)} | changes)


def recharged(inlet=100.0, **top):
    walls = {"top": (0.0, -1e-2), "left": (0.1, 0.0), "right": Open()}
    return jaxdd.solve(SECTION, plain(velocity=walls, concentration={"left": Inlet(inlet), **top}))


def test_recharge_with_no_value_warns_of_its_share():
    with pytest.warns(jaxdd.AccuracyWarning, match="(49|50)% of the fluid that enters has no concentration"):
        assert_allclose(recharged().concentration.mean("right"), 100.0)


def test_recharge_is_quiet_with_a_condition_or_where_the_water_is_clean():
    assert_allclose(recharged(top=Flux(0.0)).concentration.mean("right"), 100.0)
    assert_allclose(recharged(top=Inlet(0.0)).concentration.mean("right"), 50.0, rtol=0.05)
    assert recharged(0.0).concentration.norm() == 0


def test_a_well_with_no_value_warns():
    model = plain(velocity={"right": Open()}, temperature={"top": 283.0}, wells=[Well((50.0, 5.0), 1.0)])
    with pytest.warns(jaxdd.AccuracyWarning, match="its Well a temperature"):
        jaxdd.solve(SECTION, model)


def between_heads(temperature, **changes):
    walls = {"left": Open.from_head(10.1), "right": Open.from_head(10.0)}
    ends = dict.fromkeys(walls, Inlet(temperature))
    model = jaxdd.Model.from_properties(**SAND, velocity=walls, temperature=ends, **changes)
    return jaxdd.solve(SECTION, model).velocity([1.0, 1.0])[0]


def test_heads_beside_a_fluid_of_another_weight_warn():
    with pytest.warns(jaxdd.AccuracyWarning, match=r"from_properties\(reference="):
        assert abs(between_heads(283.0) / 9.81e-8 - 1) > 1


@pytest.mark.parametrize("changes", [{"reference": (283.0, 0.0)}, {"buoyancy": lambda phi: phi - 283.0}])
def test_heads_beside_the_reference_fluid_give_darcys_law(changes):
    assert_allclose(between_heads(283.0, **changes), 9.81e-8, rtol=1e-6)


SEA = jaxdd.Model.from_properties(
    **SAND,
    solutal_contraction=0.025,
    reference=(283.0, 0.0),
    velocity={"right": Open.from_head(15.0, relative_density=1.025)},
    concentration={"right": 1.0},
)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_temperature_that_is_absent_has_no_weight(wrap):
    steady = jaxdd.solve(SECTION, SEA)
    later = wrap(lambda start: jaxdd.simulate(SECTION, SEA, start, dt=1e5, steps=1).final)(steady)
    for solution in (steady, later):
        assert_allclose(solution.pressure([50.0, 0.0]) / 9.81, 1.025 * 15, rtol=1e-9)


LAYERS = {"sand": 9.81e4, "clay": 9.81e9}


def drawdown(where, gamma):
    model = plain(gamma=gamma, velocity={"right": Open()}, wells=[Well(where, -1e-5)])
    return -jaxdd.solve(SECTION, model).pressure([1.0, 5.5]) / 9.81


@pytest.mark.parametrize(
    "gamma",
    [
        LAYERS,
        {name: np.diag([value, 10 * value]) for name, value in LAYERS.items()},
        Law(lambda at: jnp.where(at.x[1] < 5, *LAYERS.values()) * (1 + at.temperature)),
    ],
    ids=["numbers", "matrices", "a law"],
)
def test_a_well_at_a_point_draws_from_the_layer_that_conducts(gamma):
    """Dupuit: Q L / (K b) = 2 m."""
    assert_allclose(drawdown((2.0, 5.0), gamma), 2.0, rtol=0.1)


def test_a_region_of_sand_and_clay_warns_and_one_of_sand_does_not():
    with pytest.warns(jaxdd.AccuracyWarning, match="does not conduct evenly"):
        assert drawdown("screen", LAYERS) > 100
    assert_allclose(drawdown("slots", LAYERS), 2.0, rtol=0.05)


@pytest.mark.parametrize("x", [0.0, 2.0])
def test_a_well_on_a_seam_is_like_one_anywhere_else(x):
    mesh = jaxdd.rectangle(8, 4, upper=(2, 1), diagonal="alternating").periodic("left", "right")
    space = jaxdd.Space(mesh, flow="darcy")

    def beside(x):
        warm = [Well((x, 0.5), 1.0, temperature=1.0)]
        solution = jaxdd.solve(space, plain(velocity={"top": Open()}, temperature={"top": 0.0}, wells=warm))
        return solution.temperature([[(x + side) % 2, 0.5] for side in (-0.3, 0.3)])

    assert_allclose(beside(x), beside(1.0), rtol=1e-8)


@pytest.mark.slow
def test_the_slope_by_a_rate_of_zero_is_that_of_injection():
    def warmth(rate):
        wells = [Well((50.0, 5.0), rate, temperature=1.0)]
        model = plain(velocity={"right": Open()}, temperature={"top": 0.0}, wells=wells)
        return jaxdd.solve(SECTION, model).temperature.mean()

    assert warmth(1e-6) > 1e-8
    assert_allclose(jax.grad(warmth)(0.0), warmth(1e-6) / 1e-6, rtol=1e-4)
