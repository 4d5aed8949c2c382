"""Radiation, surface reactions and total fluxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from common import FLOWS, first_quick, plain, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Flux, Inlet, Law, Open, Robin, Scalar, WaterTable

EVERY = (*FLOWS, "nodal")
MESH = wobbled(jaxdd.rectangle(5, 4))
SIGMA = 5.670374419e-8


def radiating(ambient=250.0, emissivity=0.8):
    return Flux(Law(lambda at: emissivity * SIGMA * (ambient**4 - at.temperature**4)))


@pytest.mark.parametrize("flow", first_quick("darcy", "pseudostress", "conservative", "nodal"))
def test_a_radiating_wall_gives_off_what_is_conducted_to_it(flow):
    model = plain(diffusivity=(2.0, 1.0), temperature={"left": 900.0, "right": radiating()})
    found = jaxdd.solve(jaxdd.Space(MESH, flow=flow), model)
    wall = scipy.optimize.brentq(lambda t: 2 * (900 - t) - 0.8 * SIGMA * (t**4 - 250.0**4), 0, 900)
    assert found.temperature.error(lambda x: 900 + (wall - 900) * x[0]) < 1e-7
    assert_allclose(found.flux("right", of="temperature"), 2 * (wall - 900))


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["pseudostress", "nodal"])
@pytest.mark.parametrize("power", [1e-3, 500.0, 1e7])
@pytest.mark.parametrize("robin", [False, True])
def test_radiation_alone_fixes_the_level_from_a_cold_start(flow, power, robin):
    wall = Robin(Law(lambda at: SIGMA * at.temperature**3), 0.0) if robin else radiating(0.0, 1.0)
    found = jaxdd.solve(jaxdd.Space(MESH, flow=flow), plain(temperature={"left": Flux(power), "right": wall}))
    assert_allclose(found.temperature.mean("right"), (power / SIGMA) ** 0.25, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
@pytest.mark.parametrize("transport", ["galerkin", "bounded"])
def test_a_saturating_surface_reaction_has_its_positive_root_and_feeds_its_product(flow, transport):
    """From the bulk's value, Newton's first step would pass the pole at −0.01."""

    def rate(at):
        return 5 * at["a"] / (0.01 + at["a"])

    scalars = {
        "a": Scalar(1.0, walls={"left": 1.0, "right": Flux(Law(lambda at: -rate(at)))}),
        "b": Scalar(0.5, walls={"left": 0.0, "right": Flux(Law(rate))}),
    }
    found = jaxdd.solve(
        jaxdd.Space(MESH, flow=flow, transport=transport), jaxdd.Model(1.0, 1.0, scalars=scalars)
    )
    wall = scipy.optimize.brentq(lambda a: 1 - a - 5 * a / (0.01 + a), 0, 1, xtol=1e-15)
    assert_allclose([found[name].mean("right") for name in "ab"], [wall, 2 * (1 - wall)], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
def test_a_law_reads_the_outward_normal_and_gradients(flow):
    sunlit = Flux(Law(lambda at: jnp.array([2.0, -1.0]) @ at.normal))
    copying = Flux(Law(lambda at: 3 * at.gradient("temperature") @ at.normal))
    model = plain(
        temperature=dict.fromkeys(MESH.boundaries, sunlit),
        concentration=dict.fromkeys(MESH.boundaries, copying),
        mean={"temperature": 0.5, "concentration": 1.5},
    )
    found = jaxdd.solve(jaxdd.Space(MESH, flow=flow), model)
    assert found.temperature.error(lambda x: 2 * x[0] - x[1]) < 1e-9
    assert found.concentration.error(lambda x: 6 * x[0] - 3 * x[1]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "scheme"), [("darcy", "bdf2"), ("nodal", "split"), ("pseudostress", "split")]
)
def test_a_good_conductor_cools_by_radiation_as_a_lump(flow, scheme):
    model = plain(diffusivity=(1e6, 1.0), temperature={"top": radiating(0.0, 1.0)})
    space = jaxdd.Space(MESH, flow=flow)
    run = jaxdd.simulate(space, model, {"temperature": 400.0}, dt=0.005, steps=60, scheme=scheme)
    final = run.final.temperature.mean()
    assert_allclose(final, (400.0**-3 + 3 * SIGMA * 0.3) ** (-1 / 3), rtol=3e-4)
    assert_allclose(run.budget()["temperature"]["top"], final - 400, rtol=1e-6)


def evaporating(flow, top):
    rising = (0.0, 3.0) if flow in ("pseudostress", "conservative") else Flux(3.0)
    velocity = {
        "given": {"bottom": Open(0.0), "top": rising if isinstance(rising, tuple) else Flux(-3.0)},
        "open": {"bottom": rising, "top": Open(0.0)},
        "leaking": {"bottom": rising, "top": Open(0.0, conductance=2.0)},
        "table": {"bottom": Open(0.0), "top": WaterTable(0.2, -3.0)},
    }[top]
    sides = dict.fromkeys(("left", "right"), jaxdd.Slip())
    return plain(velocity=velocity | sides, concentration={"bottom": 2.0, "top": Flux(0.0, total=True)})


@pytest.mark.parametrize(
    ("flow", "top"),
    [
        pytest.param(flow, top, marks=[pytest.mark.slow] * ((flow, top) != ("nodal", "open")))
        for flow in EVERY
        for top in ("given", "open", *["leaking", "table"] * (flow in ("darcy", "nodal")))
    ],
)
@pytest.mark.filterwarnings("ignore:.*WaterTable")
def test_evaporation_leaves_an_exponential_layer_of_salt(flow, top):
    found = jaxdd.solve(
        jaxdd.Space(jaxdd.rectangle(2, 80 if flow == "nodal" else 16), flow=flow), evaporating(flow, top)
    )
    assert_allclose(found.concentration.mean("top"), 2 * np.exp(3), rtol=2e-3)
    assert abs(found.flux("top", total=True, of="concentration")) < 1e-7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
@pytest.mark.parametrize("flow", ["darcy", "nodal"])
@pytest.mark.parametrize("top", ["given", "open", "leaking"])
@pytest.mark.parametrize(("scheme", "transport"), [("bdf2", "galerkin"), ("split", "bounded")])
def test_all_the_salt_that_enters_stays(flow, top, scheme, transport):
    model = evaporating(flow, top).replace(
        alpha=(0.0, 3.0), concentration={"bottom": Inlet(2.0), "top": Flux(0.0, total=True)}
    )
    space = jaxdd.Space(MESH, flow=flow, transport=transport)
    run = jaxdd.simulate(space, model, {"concentration": 2.0}, dt=0.05, steps=4, scheme=scheme)
    assert_allclose(run.final.concentration.integral(), 2 + 2 * 3 * 0.2, rtol=1e-8)
    assert abs(run.budget()["concentration"]["top"]) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
def test_a_total_inflow_is_danckwerts_inlet_and_fixes_the_level(flow):
    space, model = jaxdd.Space(MESH, flow=flow), evaporating(flow, "open")
    model = model.replace(alpha=(-0.5, 0.0), source=(1.0, 0.0), concentration={})
    walls = Flux(3 * 300.0, total=True), Inlet(300.0)
    total, inlet = (jaxdd.solve(space, model.replace(temperature={"bottom": wall})) for wall in walls)
    assert total.temperature.error(inlet.temperature) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("flow", EVERY)
def test_between_two_membranes_the_mean_fixes_the_level(flow):
    space = jaxdd.Space(jaxdd.rectangle(2, 80 if flow == "nodal" else 16), flow=flow)
    model = evaporating(flow, "open").replace(
        concentration=dict.fromkeys(("bottom", "top"), Flux(0.0, total=True))
    )
    with pytest.raises(ValueError, match="Nothing fixes the level"):
        jaxdd.solve(space, model)
    found = jaxdd.solve(space, model.replace(mean={"concentration": 1.0}))
    assert_allclose(found.concentration.mean("top"), 3 / -np.expm1(-3), rtol=2e-3)


@pytest.mark.slow(minutes=2)
@pytest.mark.parametrize("flow", ["pseudostress", "nodal"])
def test_they_have_the_derivatives_of_their_differences(flow):
    space = jaxdd.Space(MESH, flow=flow)

    def warmth(theta):
        walls = {"left": Flux(100.0), "right": radiating(250 * theta, 0.8 * theta)}
        model = plain(alpha=(-5.0, 0.0), diffusivity=(2.0, 1.0), temperature=walls)
        return jaxdd.solve(space, model).temperature([0.1, 0.8])

    low, middle, high = map(warmth, (0.999, 1.0, 1.001))
    assert_allclose([jax.grad(warmth)(1.0), jax.jacfwd(warmth)(1.0)], (high - low) / 2e-3, rtol=1e-5)
    assert_allclose(jax.hessian(warmth)(1.0), (high - 2 * middle + low) / 1e-6, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"temperature": {"top": Flux(Law(lambda at: at.normal))}}, r"temperature\['top'\] has shape \(2,\)"),
        (
            {"temperature": {"top": Flux(Law(lambda at: at["salt"]))}},
            r"temperature\['top'\] reads at\['salt'\]",
        ),
        ({"temperature": {"top": Law(lambda at: 1.0)}}, "only a scalar's Flux or Robin"),
        ({"temperature": {"top": Inlet(Law(lambda at: 1.0))}}, "only a scalar's Flux or Robin"),
        ({"velocity": {"top": Flux(Law(lambda at: 1.0))}}, r"velocity\['top'\] must be a value"),
        ({"velocity": {"top": Flux(1.0, total=True)}}, "total=True"),
        ({"temperature": {"top": Flux(Law(lambda at: at.normal[0]))}}, "No condition fixes the level"),
    ],
)
def test_a_law_in_the_wrong_place_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxdd.solve(jaxdd.Space(MESH, flow="darcy"), plain(**changes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wall", "message"),
    [
        (Robin(Law(lambda at: -0.1 * at.temperature), 0.0), "Robin coefficient is negative"),
        (Flux(Law(lambda at: jnp.log(-at.temperature))), "Law of a Flux or a Robin condition is NaN"),
    ],
)
def test_its_values_are_checked_at_the_solution(wall, message):
    with pytest.raises(ValueError, match=message):
        jaxdd.solve(jaxdd.Space(MESH, flow="darcy"), plain(temperature={"left": 1.0, "right": wall}))


@pytest.mark.slow
def test_stability_finds_the_fast_growth_of_a_catalytic_wall():
    """The mode cosh(m x) has m tanh m = 40."""
    model = plain(temperature={"right": Flux(Law(lambda at: 40 * (at.temperature - 1)))})
    space = jaxdd.Space(jaxdd.rectangle(60, 1, upper=(1, 0.02)), 2, flow="darcy")
    found = jaxdd.stability(jaxdd.solve(space, model, guess={"temperature": 1.0}), model, count=1)
    assert_allclose(found.eigenvalues, 1600.0, rtol=1e-4)
