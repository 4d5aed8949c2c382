"""Bodies of revolution, against exact solutions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from common import FLOWS, VISCOUS, cavity, first_quick, shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Flux, Model, Open, PointSource, Slip, Space, Well

quiet = pytest.mark.filterwarnings("error::jaxdd.AccuracyWarning")
coarse = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

CYLINDER = wobbled(jaxdd.rectangle(4, 4), 0.2).axisymmetric()
SPACES = {flow: Space(CYLINDER, flow=flow) for flow in FLOWS}
POINTS = np.random.default_rng(0).random((9, 2))
BESSEL = scipy.special.jn_zeros(1, 1)[0]


def heated(**changes):
    walls = {"right": 0.5, "top": -0.5}
    return cavity(**{"alpha": (-300.0, -100.0), "temperature": walls, "concentration": walls} | changes)


def _velocity(x):
    """From Stokes's stream function r² f."""
    f, slopes = jax.value_and_grad(lambda x: jnp.sin(2 * x[1] + x[0] ** 2) * jnp.cos(x[0]))(x)
    return jnp.array([x[0] * slopes[1], -2 * f - x[0] * slopes[0]])


EXACT = jaxdd.Manufactured(
    coefficients=Model(3.0, lambda phi: 1 + 0.2 * phi[0] ** 2, (-2.0, 1.0), (1.0, 0.5)),
    velocity=_velocity,
    pressure=lambda x: jnp.cos(2 * x[0]) * jnp.exp(x[1]),
    temperature=lambda x: jnp.cos(x[0]) * jnp.sin(x[1] + 1),
    concentration=lambda x: jnp.exp(x[1] - x[0] ** 2),
)


def test_a_mesh_stays_a_body_of_revolution():
    assert CYLINDER.volumes.sum() == pytest.approx(np.pi)
    pipe = jaxdd.rectangle(2, 3).axisymmetric()
    for other in (
        pipe.refine(),
        pipe.refine([0]),
        pipe.periodic("bottom", "top"),
        pickle.loads(pickle.dumps(pipe)),
    ):
        assert other.mark(rim=lambda x: x[0] > 0.99).is_axisymmetric
        assert other.volumes.sum() == pytest.approx(np.pi)
    assert "axisymmetric" in repr(pipe)
    nearly = jaxdd.rectangle(2, 3, lower=(-1e-9, 0.0)).axisymmetric()
    assert nearly.is_axis("left")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxdd.rectangle(2, 2, lower=(-0.1, 0)).axisymmetric(), "reaches x = -0.1"),
        (lambda: jaxdd.box(1, 1, 1).axisymmetric(), "Only a 2D mesh"),
        (lambda: jaxdd.rectangle(3, 3).axisymmetric().periodic("left", "right"), "only along its axis"),
        (lambda: jaxdd.solve(SPACES["darcy"], cavity()), r"temperature\['left'\] lies on the axis"),
        (lambda: jaxdd.solve(SPACES["darcy"], heated(velocity={"left": Open()})), "lies on the axis"),
        (lambda: jaxdd.solve(SPACES["darcy"], heated(concentration={"left": Flux(1)})), "lies on the axis"),
        (lambda: jaxdd.solve(SPACES["darcy"].moved(CYLINDER.points + 0.1), heated()), "on to it or off it"),
        (lambda: jaxdd.solve(SPACES["darcy"].moved(CYLINDER.points - 0.1), heated()), "cross the axis"),
        (lambda: jaxdd.solve(SPACES["darcy"], Model(1.0)).pressure.mean("left"), "has no area"),
        (lambda: jaxdd.solve(SPACES["darcy"], Model(1.0)).transfer(Space(wobbled(CYLINDER))), "a plane mesh"),
        (lambda: jaxdd.solve(SPACES["conservative"], Model(0.0, 1.0, velocity=_FREE)), "rigid motion"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


_FREE = {"right": Slip(), "top": Open(), "bottom": Open()}


@quiet
@pytest.mark.parametrize("flow", VISCOUS)
def test_hagen_poiseuille_flow(flow):
    """Water in a pipe of 1 mm, in SI units."""
    radius, length, nu, drop = 1e-3, 4e-3, 1e-6, 1e-5
    mesh = wobbled(jaxdd.rectangle(4, 4, upper=(radius, length)), 0.2).axisymmetric()
    walls = {"left": Slip(), "bottom": Open(drop), "top": Open()}
    pipe = jaxdd.solve(Space(mesh, flow=flow), Model(0.0, nu, velocity=walls, inertia=0.0))
    r, peak = radius * POINTS[:, 0], drop * radius**2 / (4 * nu * length)
    points = POINTS * [radius, length]
    assert float(pipe.discharge("bottom")) == pytest.approx(np.pi * radius**2 * peak / 2, rel=1e-8)
    assert_allclose(pipe.velocity(points)[:, 1], peak * (1 - (r / radius) ** 2), rtol=1e-7)
    assert_allclose(pipe.pressure(points), drop * (1 - POINTS[:, 1]), rtol=1e-7)
    assert_allclose(pipe.stream_function(points), -np.pi * peak * (r**2 - r**4 / (2 * radius**2)), rtol=1e-7)


@quiet
def test_thiems_well():
    rate, conductivity, depth, bore, reach = 0.01, 1e-4, 10.0, 0.1, 2000.0
    plain = jaxdd.rectangle(40, 2)
    points = np.c_[bore * (reach / bore) ** plain.points[:, 0], depth * plain.points[:, 1]]
    mesh = jaxdd.Mesh(points, plain.cells, plain.boundaries).axisymmetric()
    screen = (-rate / (2 * np.pi * bore * depth), 0.0)
    model = Model(9.81 / conductivity, velocity={"left": screen, "right": Open.from_head(0.0)})
    well = jaxdd.solve(Space(mesh, flow="darcy"), model)
    r = np.array([bore, 1.0, 10.0, 300.0])
    drawdown = rate / (2 * np.pi * conductivity * depth) * np.log(reach / r)
    assert_allclose(-well.pressure(np.c_[r, 0 * r + 4]) / 9.81, drawdown, rtol=2e-4)
    assert float(well.discharge("right")) == pytest.approx(rate, rel=1e-9)


@quiet
@pytest.mark.parametrize("flow", first_quick(*FLOWS[::-1]))
def test_onset_in_a_cylinder(flow):
    """A porous one sets in at Ra* = 4π², and one of clear fluid with slip walls at Ra = 27π⁴/4."""
    options = {"rayleigh": 1.0, "temperature": {"bottom": 1.0, "top": 0.0}}
    if flow == "darcy":
        radius, critical, model = BESSEL / np.pi, 4 * np.pi**2, Model.from_darcy_numbers(**options)
    else:
        model = Model.from_numbers(**options, velocity=dict.fromkeys(("bottom", "top", "right"), Slip()))
        # The wall's own shear vanishes with the vorticity, since it is straight.
        radius, critical = np.sqrt(2) * BESSEL / np.pi, 27 * np.pi**4 / 4
    space = Space(jaxdd.rectangle(10, 8, upper=(radius, 1.0)).axisymmetric(), flow=flow)
    assert float(jaxdd.onset(space, model)) == pytest.approx(critical, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_the_slowest_viscous_mode_of_a_cylinder_with_slip_walls(flow):
    model = Model(0.0, 1.0, velocity=dict.fromkeys(("bottom", "top", "right"), Slip()))
    solution = jaxdd.solve(Space(CYLINDER.refine(), 2, flow=flow), model)
    found = jaxdd.stability(solution, model, count=1).eigenvalues[0]
    assert found == pytest.approx(-(BESSEL**2) - np.pi**2, rel=1e-4)


@coarse
@pytest.mark.slow
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("order", range(3))
def test_a_manufactured_solution_converges_at_the_full_order(flow, order):
    def errors(n):
        space = Space(wobbled(jaxdd.rectangle(n, n), 0.15).axisymmetric(), order, flow=flow)
        model = EXACT.model(space, ["right", "top"])
        solution = jaxdd.solve(space, model)
        return EXACT.errors(solution) | {"estimate": jaxdd.estimate(solution, model).error}

    before, after = errors(8), errors(16)
    assert min(np.log2(before[name] / after[name]) for name in before) > order + 0.85


@coarse
@pytest.mark.parametrize("flow", FLOWS[1:])
def test_a_layered_fluid_stays_at_rest_and_what_moves_is_conserved(flow):
    layers = {"bottom": 283.0, "top": 284.0}
    still = jaxdd.solve(SPACES[flow], heated(alpha=(-1e7, 0.0), temperature=layers))
    assert still.velocity.norm() < 1e-7
    moving = jaxdd.solve(SPACES[flow], heated())
    assert moving.velocity.norm() > 0.5
    assert_allclose(moving.flux("right"), -moving.flux("top"), rtol=1e-9)
    assert not moving.flux("left").any()
    assert not moving.local_flux("left")[1].any()


@coarse
def test_the_numbering_does_not_matter(flow):
    given, other = (
        jaxdd.solve(space, heated())
        for space in (SPACES[flow], Space(shuffled(CYLINDER).axisymmetric(), flow=flow))
    )
    assert_allclose(other.flux("right"), given.flux("right"), rtol=1e-5)
    assert_allclose(other.velocity(POINTS), given.velocity(POINTS), atol=1e-4)


@coarse
def test_fluxes_and_rates_are_those_of_the_whole_body():
    mesh = jaxdd.rectangle(4, 4, lower=(1.0, 0.0), upper=(2.0, 1.0))
    middle = mesh.topology.facets[(mesh.points[mesh.topology.facets, 1] == 0.5).all(1)]
    tube = jaxdd.Mesh(mesh.points, mesh.cells, mesh.boundaries, None, {"middle": middle}).axisymmetric()
    walls = {"temperature": {"left": 1.0, "right": 0.0}, "concentration": {"bottom": Flux(2.0), "top": 0.0}}
    solution = jaxdd.solve(Space(tube, flow="darcy"), cavity(alpha=(0.0, 0.0), **walls))
    assert float(solution.flux("left")[0]) == pytest.approx(2 * np.pi / np.log(2), rel=1e-4)
    assert float(solution.flux("middle")[1]) == pytest.approx(2.0 * 3 * np.pi)
    assert_allclose(solution.local_flux("top")[1][:, 1], -2.0)
    assert float(solution.concentration.integral()) == pytest.approx(2.0 * 3 * np.pi)

    sources = [PointSource((0.0, 0.5), (1.0, 0.0)), PointSource((0.6, 0.3), (0.5, 2.0))]
    wells = [Well((0.0, 0.3), 0.7, 0.0, 0.0), Well((0.55, 0.6), -0.2, 0.0, 0.0)]
    ringed = jaxdd.solve(SPACES["darcy"], heated(source=sources))
    assert_allclose(ringed.flux("right") + ringed.flux("top"), [-1.5, -2.0])
    pumped = jaxdd.solve(SPACES["darcy"], heated(wells=wells, velocity={"top": Open()}))
    assert float(pumped.discharge("top")) == pytest.approx(-0.5)
    assert pumped.imbalance.max() < 1e-9


@coarse
@pytest.mark.slow
def test_transfers_keep_the_amounts_and_the_stress(flow):
    walls = dict.fromkeys(("bottom", "right", "top"), lambda x: x[0] ** 2 * jnp.sin(np.pi * x[1]) / 4)
    solution = jaxdd.solve(
        Space(CYLINDER.refine(), 2, flow=flow), heated(temperature=walls, concentration={})
    )
    for target in FLOWS[:2] if flow in VISCOUS else [flow]:
        carried = solution.transfer(Space(jaxdd.rectangle(11, 9).axisymmetric(), 2, flow=target))
        assert float(carried.temperature.integral()) == pytest.approx(
            float(solution.temperature.integral()), rel=1e-5
        )
        for name in ("velocity", "pressure", "stress", "strain"):
            assert carried[name].error(solution[name]) < 0.03 * solution[name].norm(), name


@coarse
@pytest.mark.slow
@pytest.mark.parametrize("flow", VISCOUS)
def test_flat_cells_at_the_axis_lose_energy_in_every_step(flow):
    mesh = jaxdd.rectangle(5, 5, upper=(100.0, 1.0)).axisymmetric()
    start = {"velocity": lambda x: jnp.array([x[0] * (100 - x[0]) * jnp.cos(np.pi * x[1]), 0.0]) * 1e-3}
    run = jaxdd.simulate(
        Space(mesh, flow=flow), Model(0.0, 1.0), start, dt=1e-4, steps=12, observe=lambda s: s.velocity.norm()
    )
    assert (np.diff(run.observed) < 0).all()


@coarse
@pytest.mark.slow(minutes=2)
def test_derivatives_by_the_model_and_the_shape(flow):
    def inflow(theta):
        space = jaxdd.morph(SPACES[flow], right=lambda x: (0.2 * theta * x[1] * (1 - x[1]), 0.0))
        return jaxdd.solve(space, heated(gamma=10 * theta)).flux("right")[0]

    difference = (inflow(1.0001) - inflow(0.9999)) / 2e-4
    assert float(jax.jit(jax.grad(inflow))(1.0)) == pytest.approx(float(difference), rel=1e-6)


@coarse
def test_an_interface_is_oriented_as_the_surface_that_it_sweeps():
    """A disc counts upwards. A tube and a closed can count inwards."""
    plain = jaxdd.rectangle(4, 4)
    x, y = plain.points[plain.topology.facets].T
    side = (x == 0.5).all(0)
    lids = (np.isin(y, (0.25, 0.75)) & (y == y[0]) & (x <= 0.5)).all(0)
    named = {"disc": (y == 0.5).all(0), "tube": side, "can": lids | side & (abs(y - 0.5) < 0.3).all(0)}
    interfaces = {name: plain.topology.facets[mask] for name, mask in named.items()}
    mesh = jaxdd.Mesh(plain.points, plain.cells, plain.boundaries, None, interfaces).axisymmetric()
    walls = {"temperature": {"right": 0.0}, "concentration": {"bottom": 1.0, "top": 0.0}}
    solution = jaxdd.solve(Space(mesh, flow="darcy"), cavity(alpha=(0.0, 0.0), source=(-1.0, 0.0), **walls))
    found = [solution.flux("disc")[1], solution.flux("tube")[0], solution.flux("can")[0]]
    assert_allclose(found, [np.pi / 2, np.pi / 4, np.pi / 8])
