"""The nodal scheme in steady states and with the coupled time steps."""

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from common import wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd import Dispersion, Inlet, Law, Open, Robin, Scalar, Space, Well

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")

CAVITY = jaxdd.Model.from_darcy_numbers(rayleigh=100, temperature={"left": 0.5, "right": -0.5})


def henry(inflow=6.6e-5):
    return jaxdd.Model(
        gamma=100.0,
        alpha=(0.0, 0.025),
        diffusivity=(1.0, Dispersion(3.3e-6, 0.1, 0.01)),
        porosity=0.35,
        velocity={"left": (inflow, 0.0), "right": Open(lambda x: 0.025 * (1 - x[1]))},
        concentration={"left": Inlet(0.0), "right": Inlet(1.0)},
    )


def with_interface(mesh, name, holds):
    facets = mesh.topology.facets[mesh.topology.facet_cells[:, 1] >= 0]
    facets = facets[holds(mesh.points[facets].T).all(0)]
    return jaxdd.Mesh(mesh.points, mesh.cells, mesh.boundaries, mesh.regions, {name: facets})


def test_the_cavity_converges_at_second_order():
    spaces = (Space(jaxdd.rectangle(n, n, grading=0.6), flow="nodal") for n in (16, 32))
    coarse, fine = (jaxdd.solve(space, CAVITY).flux("left")[0] - 3.11135 for space in spaces)
    assert abs(fine) < 0.007
    assert 3.8 < coarse / fine < 4.2


def test_henrys_problem_balances_through_walls_and_a_section():
    mesh = with_interface(jaxdd.rectangle(40, 20, upper=(2, 1)), "cut", lambda x: np.isclose(x[0], 1.5))
    solution = jaxdd.solve(Space(mesh, flow="nodal"), henry())
    assert_allclose(solution.concentration.integral(), 0.31452, rtol=4e-3)
    assert_allclose(
        [solution.discharge(name) for name in ("left", "cut", "right")], 6.6e-5 * np.array([1, 1, -1])
    )
    assert abs(solution.flux("cut")[1]) > 1e-6
    assert_allclose([solution.flux(name, total=True)[1] for name in ("left", "cut", "right")], 0, atol=1e-13)
    assert_allclose(solution.stream_function([1.0, 1.0]), 6.6e-5, rtol=1e-4)


@pytest.mark.parametrize(
    "mesh", [wobbled(jaxdd.rectangle(6, 6), 0.2), jaxdd.box(3, 3, 4, upper=(100, 100, 1))]
)
def test_a_layer_heated_from_above_stays_at_rest(mesh):
    model = jaxdd.Model.from_darcy_numbers(rayleigh=1000, temperature={"bottom": 283.0, "top": 284.0})
    solution = jaxdd.solve(Space(mesh, flow="nodal"), model)
    assert solution.velocity.norm() < 1e-7
    assert_allclose(solution.flux("top")[0], mesh.volumes.sum())


def test_open_walls_in_sand_and_in_clay_get_their_own_discharge():
    mesh = jaxdd.rectangle(4, 4).mark_regions(clay=lambda x: x[1] < 0.5, sand=lambda x: x[1] > 0.5)
    mesh = mesh.mark(
        low=lambda x: (x[0] > 0.999) & (x[1] < 0.501), high=lambda x: (x[0] > 0.999) & (x[1] > 0.499)
    )
    model = jaxdd.Model(
        {"clay": 1e6, "sand": 1.0}, velocity={"left": Open(1.0), "low": Open(), "high": Open()}
    )
    solution = jaxdd.solve(Space(mesh, flow="nodal"), model)
    assert_allclose([solution.discharge("low"), solution.discharge("high")], [-5e-7, -0.5], rtol=1e-8)


def test_convection_sets_in_at_four_pi_squared():
    model = jaxdd.Model.from_darcy_numbers(rayleigh=1, temperature={"bottom": 1.0, "top": 0.0})
    space = Space(jaxdd.rectangle(20, 20), flow="nodal")
    critical = jaxdd.onset(space, model)
    assert_allclose(critical, 4 * np.pi**2, rtol=0.01)
    above = jaxdd.Model.from_darcy_numbers(rayleigh=1.1 * critical, temperature=model.temperature)
    growth = jaxdd.stability(jaxdd.solve(space, above), above).eigenvalues[0]
    assert_allclose(growth, 0.1 * 2 * np.pi**2, rtol=0.01)


def test_a_well_draws_thiems_cone():
    mesh = jaxdd.rectangle(60, 2, lower=(1, 0), upper=(20, 1), grading=0.8).axisymmetric()
    model = jaxdd.Model(1.0, velocity={"left": (-1 / (2 * np.pi), 0.0), "right": Open()})
    solution = jaxdd.solve(Space(mesh, flow="nodal"), model)
    assert_allclose(solution.pressure([1.0, 0.5]), -np.log(20) / (2 * np.pi), rtol=2e-3)
    assert_allclose(solution.discharge("right"), 1.0)


@pytest.mark.slow
def test_the_gradient_sees_what_the_sea_brings_to_a_tracer():
    space = Space(wobbled(jaxdd.rectangle(8, 4, upper=(2, 1)), 0.1), flow="nodal")

    def amount(theta):
        dye = Scalar(
            2e-5,
            walls={"right": Inlet(1.0), "top": Robin(1e-5, 0.0)},
            source=Law(lambda at: -1e-5 * at["dye"]),
        )
        model = henry(3e-5 * theta).replace(scalars={"dye": dye})
        return jaxdd.solve(space.moved(space.mesh.points * jnp.array([theta, 1])), model)["dye"].integral()

    assert_allclose(jax.grad(amount)(1.0), (amount(1 + 1e-5) - amount(1 - 1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_bounded_transport_keeps_a_steady_layer_in_range():
    model = jaxdd.Model(
        1.0,
        alpha=(0.0, 0.0),
        diffusivity=(1e-3, 1.0),
        velocity={"left": (1.0, 0.0), "right": Open()},
        temperature={"left": 283.0, "right": 284.0},
    )
    mesh = wobbled(jaxdd.rectangle(8, 8), 0.15)
    plain, bounded = (
        jaxdd.solve(Space(mesh, flow="nodal", transport=name), model).temperature(mesh.points)
        for name in ("galerkin", "bounded")
    )
    assert plain.min() < 282.5
    assert 282.99 < bounded.min() <= bounded.max() < 284.01


def test_files_and_pictures_hold_the_fields(tmp_path):
    solution = jaxdd.solve(Space(jaxdd.rectangle(8, 4, upper=(2, 1)), flow="nodal"), henry())
    solution.save(tmp_path / "henry.npz")
    loaded = jaxdd.load(tmp_path / "henry.npz")
    assert loaded.space.flow == "nodal"
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.values, solution.values))
    solution.write(tmp_path / "henry.vtu")
    written = meshio.read(tmp_path / "henry.vtu")
    assert set(written.point_data) == {"velocity", "pressure", "temperature", "concentration"}
    assert_allclose(
        written.point_data["concentration"], solution.concentration(written.points[:, :2]), atol=1e-12
    )
    assert len(solution.plot("concentration", "streamlines", "pressure").axes) >= 2
    carried = solution.transfer(Space(solution.space.mesh, flow="darcy"))
    assert_allclose(carried.concentration.integral(), solution.concentration.integral())


def test_what_it_cannot_take_is_refused_by_name():
    class Leaky(Open):
        def drag(self, velocity):
            return velocity

    mesh = jaxdd.rectangle(8, 4, upper=(2, 1))
    space = Space(mesh, flow="nodal")
    solution = jaxdd.solve(space, henry())
    wells = [Well((0.5, 0.5), 1.0), Well((1.5, 0.5), -1.0)]
    for refused, text in [
        (lambda: Space(mesh, 1, flow="nodal"), '"nodal" has order 0 only'),
        (lambda: solution.strain, '"nodal" has no strain'),
        (lambda: jaxdd.estimate(solution, henry()), 'estimate cannot take flow="nodal"'),
        (lambda: jaxdd.adapt(space, henry(), tolerance=0.1), 'adapt cannot take flow="nodal"'),
        (lambda: jaxdd.solve(space, jaxdd.Model(1.0, velocity={"top": Leaky()})), "drag of Leaky"),
        (lambda: jaxdd.solve(space, jaxdd.Model(1.0, wells=wells)).stream_function, "wells add or withdraw"),
    ]:
        with pytest.raises(ValueError, match=text):
            refused()


@pytest.mark.parametrize("linear", ["iterative", "device"])
def test_other_linear_solvers_agree(linear):
    space = Space(jaxdd.rectangle(6, 6), flow="nodal")
    found = jaxdd.solve(space, CAVITY, solver=jaxdd.Newton(linear=linear))
    assert_allclose(found.flux("left"), jaxdd.solve(space, CAVITY).flux("left"), rtol=1e-8)


@pytest.mark.slow
def test_forchheimers_flow_may_turn_round_within_a_step():
    def model(t):
        walls = {"left": jaxdd.Open(jnp.where(t < 1.5, 110.0, -110.0)), "right": jaxdd.Open(0.0)}
        return jaxdd.Model(1.0, forchheimer=1.0, velocity=walls)

    space = jaxdd.Space(jaxdd.rectangle(4, 2), flow="nodal")
    start = jaxdd.solve(space, model(0.0))
    run = jaxdd.simulate(space, model, start, dt=1.0, steps=2, observe=lambda now: now.discharge("left"))
    assert_allclose(run.observed, [10.0, -10.0], rtol=1e-8)  # u + |u| u = ±110
