"""Laws, anisotropy, dispersion, inertia, wells and point sources."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import FLOWS, SPACE, VISCOUS, WALLS, cavity, wobbled
from numpy.testing import assert_allclose
from scipy.special import k0

import jaxdd
from jaxdd import Anisotropic, Dispersion, Inlet, Law, Open, PointSource, Slip, Well

SIDES = ("left", "right", "bottom", "top")
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (7, 2))
DARCY = jaxdd.Space(wobbled(jaxdd.rectangle(6, 6)), flow="darcy")


def plain(**others):
    return jaxdd.Model(1.0, None, (0.0, 0.0), (1.0, 1.0)).replace(**others)


def test_a_diffusivity_that_follows_the_temperature():
    model = plain(
        diffusivity=(Law(lambda at: 1 + at.temperature), 1.0), temperature={"left": 1.0, "right": 0.0}
    )
    solution = jaxdd.solve(DARCY, model)
    assert_allclose(solution.temperature(POINTS), np.sqrt(4 - 3 * POINTS[:, 0]) - 1, atol=3e-4)
    assert solution.flux("left")[0] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_laws_equal_the_other_ways_to_say_the_same(flow):
    space = jaxdd.Space(SPACE.mesh, flow=flow)
    named = cavity(gamma=lambda x: 10 + x[0], viscosity=lambda phi: jnp.exp(-phi[1]), alpha=(-1e3, 0.0))
    laws = cavity(
        gamma=Law(lambda at: 10 + at.x[0]),
        viscosity=Law(lambda at: jnp.exp(-at.concentration)),
        alpha=(0.0, 0.0),
        force=(0.0, Law(lambda at: 1e3 * at.temperature)),
    )
    assert_allclose(*(jaxdd.solve(space, model).velocity(POINTS) for model in (named, laws)), atol=1e-7)


def test_a_drag_that_follows_the_velocity_is_forchheimers():
    law = Law(lambda at: 1 + 3 * jnp.sqrt(at.velocity @ at.velocity + 1e-20))
    solution = jaxdd.solve(DARCY, plain(gamma=law, velocity={"left": Open(14.0), "right": Open()}))
    assert solution.velocity.error([2.0, 0.0]) < 1e-8


def test_an_anisotropic_medium_carries_heat_aslant():
    linear = dict.fromkeys(SIDES, lambda x: x[0])
    mesh = DARCY.mesh.mark_regions(all=lambda x: x[0] > -1)
    matrix = Anisotropic(((2.0, 0.5), (0.5, 1.0)))
    model = plain(
        diffusivity={"all": (matrix, Anisotropic((3.0, 7.0)))}, temperature=linear, concentration=linear
    )
    solution = jaxdd.solve(jaxdd.Space(mesh, flow="darcy"), model)
    assert_allclose([solution.flux("right"), solution.flux("top")], [[2, 3], [0.5, 0]], atol=1e-9)


def test_a_plume_from_a_point_spreads_as_the_dispersivities_say():
    u, d, along, across = 2.0, 0.01, 0.1, 0.02
    k = np.array([d + along * u, d + across * u])

    def exact(x):
        return (
            3
            / (2 * np.pi * k.prod() ** 0.5)
            * np.exp(u * x[0] / (2 * k[0]))
            * k0(u / 2 * np.sqrt((x**2 / k).sum() / k[0]))
        )

    model = plain(
        diffusivity=(1.0, Dispersion(d, along, across)),
        velocity={"left": (u, 0.0), "right": Open()},
        concentration={"left": Inlet(0.0)},
        source=PointSource((0.0, 0.0), (0.0, 3.0)),
    )
    mesh = wobbled(jaxdd.rectangle(36, 24, lower=(-1, -1), upper=(2, 1)))
    field = jaxdd.solve(jaxdd.Space(mesh, flow="darcy"), model).concentration
    points = np.array([[0.6, 0.0], [0.8, 0.2], [1.0, -0.3]])
    assert_allclose(field(points), [exact(x) for x in points], rtol=1e-2)


def test_dispersion_at_rest_is_diffusion():
    model = plain(diffusivity=(1.0, Dispersion(0.3, 5.0, 1.0)), concentration=WALLS)
    assert jaxdd.solve(DARCY, model).flux("left")[1] == pytest.approx(0.3, rel=1e-10)


@pytest.mark.parametrize("flow", FLOWS)
def test_point_sources_deliver_their_strength_by_the_lever_rule(flow):
    sources = [PointSource((0.3, 0.41), (2.0, 0.0)), PointSource((0.5, 0.5), (1.0, -4.0)), (1.0, 0.0)]
    model = cavity(alpha=(0.0, 0.0), temperature={"left": 0.0, "right": 0.0}, source=sources)
    solution = jaxdd.solve(jaxdd.Space(SPACE.mesh, flow=flow), model)
    assert_allclose(solution.flux("left"), [-2 * 0.7 - 0.5 - 0.5, 0.5 + 2], atol=1e-9)


@pytest.mark.parametrize("flow", ["darcy", "conservative"])
@pytest.mark.parametrize("where", [(0.37, 0.52), (0.0, 0.0), "screen"])
def test_a_well_delivers_its_rate_and_its_solute(flow, where):
    mesh = DARCY.mesh.mark_regions(screen=lambda x: x[0] < 0.3 and x[1] > 0.5)
    wells = [Well(where, 3.0, concentration=2.0), Well((0.8, 0.2), -1.0)]
    model = plain(viscosity=0.1, velocity={"right": Open()}, wells=wells)
    solution = jaxdd.solve(jaxdd.Space(mesh, flow=flow), model)
    assert solution.discharge("right") == pytest.approx(-2.0, rel=1e-10)
    assert solution.concentration.error(2.0) < 1e-9


def test_a_doublet_in_a_closed_reservoir_must_balance():
    def doublet(rate):
        return plain(
            wells=[Well((0.2, 0.5), 1.0, temperature=1.0), Well((0.8, 0.5), rate)], temperature={"top": 0.0}
        )

    assert 0 < jaxdd.solve(DARCY, doublet(-1.0)).temperature.mean() < 1
    with pytest.raises(ValueError, match="net flux"):
        jaxdd.solve(DARCY, doublet(-0.999))


@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_inertia_scales_like_the_reynolds_number_however_it_is_given(flow):
    space, lid = (
        jaxdd.Space(jaxdd.rectangle(12, 12, grading=0.5), flow=flow),
        {"top": lambda x: (80 * x[0] * (1 - x[0]), 0.0)},
    )

    def velocity(viscosity, inertia):
        return jaxdd.solve(
            space, plain(gamma=0.0, viscosity=viscosity, inertia=inertia, velocity=lid)
        ).velocity(POINTS)

    assert_allclose(velocity(1.0, (7.0, 3.0)), velocity(1 / 3, 1.0), atol=1e-8)
    assert abs(velocity(1.0, 3.0) - velocity(1.0, 0.0)).max() > 0.5
    assert_allclose(
        velocity(1.0, lambda x: 3.0), velocity(1.0, 3.0), atol=0.1 if flow == "pseudostress" else 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_le_bars_and_worsters_porous_cavity(flow):
    model = jaxdd.Model.from_numbers(rayleigh=1e5, darcy=1e-2, temperature=WALLS, inertia=1 / 0.4**2)
    space = jaxdd.Space(jaxdd.rectangle(16, 16, grading=0.6), flow=flow)
    nusselt = jaxdd.solve(space, model.replace(viscosity=1 / 0.4)).flux("left")[0]
    print(nusselt)
    assert nusselt == pytest.approx(3.17, abs=0.01)


def test_point_values_are_linear_in_each_cell():
    values = jaxdd.PointValues(1 + DARCY.mesh.points @ [2.0, 3.0])
    given, written = (
        plain(gamma=gamma, alpha=(-50.0, 0.0), temperature=WALLS)
        for gamma in (values, lambda x: 1 + 2 * x[0] + 3 * x[1])
    )
    assert_allclose(jaxdd.solve(DARCY, given).flux("left"), jaxdd.solve(DARCY, written).flux("left"))
    start = jaxdd.simulate(DARCY, plain(), {"temperature": values}, dt=1e-12, steps=1).final
    assert_allclose(start.temperature(POINTS), 1 + POINTS @ [2.0, 3.0], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize(
    ("name", "other"), [("temperature", "concentration"), ("concentration", "temperature")]
)
def test_a_scalar_without_data_is_zero(flow, name, other):
    space = jaxdd.Space(SPACE.mesh, flow=flow)
    alone, dummy = (jaxdd.solve(space, cavity(**{other: walls})) for walls in ({}, {"top": 0.0}))
    assert_allclose(getattr(alone, name)(POINTS), getattr(dummy, name)(POINTS), atol=1e-9)
    assert getattr(alone, other).norm() == 0


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"gamma": 0.0}, ValueError, "gamma is zero somewhere"),
        ({"viscosity": lambda phi: 1 + phi[0]}, ValueError, r"gamma=jaxdd\.Law"),
        ({"gamma": Dispersion(1.0, 1.0, 1.0)}, TypeError, "entries of the pair diffusivity"),
        ({"gamma": Law(lambda at: at.density)}, TypeError, "x, temperature, concentration and velocity"),
        ({"gamma": Law(lambda at: at.x)}, ValueError, "gamma has shape"),
        ({"gamma": Law(lambda at: 0.2 - at.temperature)}, ValueError, "gamma is negative"),
        ({"diffusivity": (Anisotropic(((1.0, 2.0), (2.0, 1.0))), 1.0)}, ValueError, "positive definite"),
        ({"diffusivity": (Dispersion(1.0, -0.1, 0.0), 1.0)}, ValueError, "dispersivities"),
        ({"source": (0.0, 1.0)}, ValueError, "a source but no wall condition"),
        ({"source": PointSource((2.0, 0.5), (1.0, 0.0))}, ValueError, "outside the mesh"),
        ({"wells": [Well((2.0, 0.5), 1.0)]}, ValueError, "outside"),
        ({"wells": [Well((0.5, 0.5), np.nan)]}, ValueError, "wells is NaN"),
        ({"wells": [(0.5, 0.5)]}, TypeError, "list of jaxdd.Well"),
        ({"velocity": {"left": Slip}}, TypeError, r"Slip\(\)"),
        ({"velocity": {"left": Inlet(1.0)}}, TypeError, "condition for a scalar"),
        ({"temperature": {"left": Open()}}, TypeError, "condition for the velocity"),
    ],
)
def test_bad_physics_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        jaxdd.solve(DARCY, plain(temperature=WALLS).replace(**changes))


def test_the_papers_scheme_refuses_wells_and_needs_a_viscosity():
    with pytest.raises(ValueError, match='flow="darcy"'):
        jaxdd.solve(SPACE, cavity(wells=[Well((0.5, 0.5), 0.0)]))
    with pytest.raises(TypeError, match=r'viscosity.*flow="darcy"'):
        jaxdd.solve(SPACE, plain())


@pytest.mark.parametrize(
    "flow",
    [pytest.param(f, marks=pytest.mark.slow) for f in FLOWS],
)
def test_each_datum_has_the_derivative_that_differences_give(flow):
    space = jaxdd.Space(SPACE.mesh, flow=flow)
    network = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))

    def objective(p):
        scaled = jax.tree.map(lambda leaf: p[0] * leaf if eqx.is_array(leaf) else leaf, network)
        model = cavity(
            gamma=Law(lambda at: 30 * jnp.exp(scaled(jnp.array([at.temperature, at.x[1]])))),
            alpha=(-2e2, 50.0),
            diffusivity=(
                Anisotropic(((p[1], 0.2 * p[2]), (0.2 * p[2], 1.0))),
                Dispersion(0.5 * p[3], 0.1 * p[4], 0.03 * p[5]),
            ),
            inertia=(1.0, 2 * p[6]),
            velocity={
                "left": (2 * p[7], 0.0),
                "top": Slip(),
                "bottom": Slip(),
                "right": Open(lambda x: 20 * p[8] * x[1]),
            },
            concentration={"left": Inlet(p[9])},
            source=[
                PointSource((0.4 * p[10], 0.3), (p[11], 0.5)),
                Law(lambda at: (0.0, -p[12] * at.concentration)),
            ],
            wells=[Well((0.6, 0.7), 0.5 * p[13], temperature=p[14])] * (flow != "pseudostress"),
        )
        solution = jaxdd.solve(space, model)
        return solution.flux("left").sum() + solution.concentration(POINTS).sum()

    point, steps = np.ones(15), 1e-4 * np.eye(15)
    differences = [(objective(point + h) - objective(point - h)) / 2e-4 for h in steps]
    assert np.count_nonzero(differences) == {"pseudostress": 13, "conservative": 15, "darcy": 14}[flow]
    assert_allclose(jax.grad(objective)(point), differences, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_a_viscosity_from_point_values_is_exact_on_the_facets():
    space = jaxdd.Space(SPACE.mesh, flow="conservative")
    given = jaxdd.PointValues(1 + 5 * SPACE.mesh.points[:, 0]), Law(lambda at: 1 + 5 * at.x[0])
    assert_allclose(*(jaxdd.solve(space, cavity(viscosity=nu)).velocity(POINTS) for nu in given), atol=1e-8)
