"""The heat function, against exact ones, the fluxes through the walls, and finite differences."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, WALLS, cavity, shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
slow = pytest.mark.slow
FLOWS = ("pseudostress", "conservative", "darcy", "nodal")
POINTS = np.random.default_rng(0).random((40, 2))
MESH = shuffled(wobbled(jaxdd.rectangle(6, 6, grading=0.3)))
ENDS = {
    "bottom": [(1, 0), (0, 0)],
    "right": [(1, 1), (1, 0)],
    "top": [(0, 1), (1, 1)],
    "left": [(0, 0), (0, 1)],
}


def model(flow, **changes):
    data = {"gamma": 1.0, "alpha": (0.0, 0.0), "diffusivity": (1.0, 1.0), "temperature": WALLS}
    return jaxdd.Model(**data | ({"viscosity": 1.0} if flow in FLOWS[:2] else {}) | changes)


def solve(flow, mesh=MESH, order=None, **changes):
    return jaxdd.solve(jaxdd.Space(mesh, order, flow=flow), model(flow, **changes))


def heated(flow, level=0.0, mesh=MESH, **changes):
    """A cavity in which the flow doubles the heat that passes, or so."""
    walls = {name: level + value for name, value in WALLS.items()}
    return solve(flow, mesh, alpha=(-5e3 if flow in FLOWS[:2] else -50.0, 0.0), temperature=walls, **changes)


def assert_walls_agree(solution, atol, shift=(0, 0)):
    for name, ends in ENDS.items():
        start, end = solution.heat_function(np.add(ends, shift))
        assert_allclose(end - start, solution.flux(name, total=True)[0], 0, atol, err_msg=name)


def test_at_the_top_of_a_cavity_it_is_the_nusselt_number():
    solution = jaxdd.solve(SPACE, cavity())
    heat, along = solution["heat_function"], np.linspace(0, 1, 14)
    assert_allclose(heat(np.c_[along, 0 * along]), 0, atol=1e-12)
    assert_allclose(heat(np.c_[along, 0 * along + 1]), solution.flux("left")[0], rtol=1e-9)


@slow
@pytest.mark.parametrize("flow", FLOWS)
def test_it_converges_to_that_of_a_flow_across_a_gradient(flow):
    # With u = (2, 0), T = exp(λx) cos(πy) has λ² − 2λ = π², and H = (2 − λ) exp(λx) sin(πy)/π.
    rate = 1 - np.sqrt(1 + np.pi**2)

    def temperature(x):
        return jnp.exp(rate * x[0]) * jnp.cos(np.pi * x[1])

    def exact(x):
        return (2 - rate) * jnp.exp(rate * x[0]) * jnp.sin(np.pi * x[1]) / np.pi

    walls = {"velocity": dict.fromkeys(ENDS, (2.0, 0.0)), "temperature": dict.fromkeys(WALLS, temperature)}
    solutions = [solve(flow, wobbled(jaxdd.rectangle(n, n)), **walls) for n in (8, 16)]
    coarse, fine = (each.heat_function.error(exact) for each in solutions)
    assert fine < (min(coarse / 3, 5e-3) if flow == "nodal" else min(coarse / 6, 1e-4))
    assert_walls_agree(solutions[0], 1e-9)


@slow
@pytest.mark.parametrize("order", range(5))
def test_a_harmonic_polynomial_has_its_conjugate(order):
    def power(x):
        return (x[0] + 1j * x[1]) ** (order + 1)

    walls = dict.fromkeys(ENDS, lambda x: power(x).real)
    solution = solve("darcy", shuffled(SPACE.mesh), order, temperature=walls)
    assert_allclose(solution.heat_function(POINTS), -power(POINTS.T).imag, atol=1e-9)


@slow
@pytest.mark.parametrize("flow", FLOWS)
def test_in_a_body_of_revolution_it_counts_whole_rings(flow):
    # T = 2z² − r² in a fluid at rest has H = 4π r² z. A uniform flow up the axis has H = −π r² (w T − ∂T/∂z).
    mesh = wobbled(jaxdd.rectangle(8, 8)).axisymmetric()
    walls = dict.fromkeys(("bottom", "right", "top"), lambda x: 2 * x[1] ** 2 - x[0] ** 2)
    resting, (r, z) = solve(flow, mesh, temperature=walls), POINTS.T
    assert_allclose(
        resting.heat_function(POINTS), 4 * np.pi * r**2 * z, atol=0.1 if flow == "nodal" else 1e-8
    )
    rising = solve(
        flow,
        mesh,
        velocity=dict.fromkeys(walls, (0.0, 1.0)),
        temperature={"bottom": 301.0, "top": 300 + np.e},
    )
    assert_allclose(rising.heat_function(POINTS), -300 * np.pi * r**2, atol=0.03 if flow == "nodal" else 1e-3)
    assert_walls_agree(rising, 1e-6)


@slow
@pytest.mark.parametrize("flow", FLOWS)
def test_a_level_of_the_temperature_adds_that_times_the_stream_function(flow):
    plain, kelvin = heated(flow), heated(flow, 300.0)
    shifted = kelvin.field(lambda at: at["heat_function"] - 300 * at["stream_function"])
    assert_allclose(shifted(POINTS), plain.heat_function(POINTS), atol=3e-4)
    leak = abs(kelvin.flux("left")[0] + kelvin.flux("right")[0])
    assert leak < (0.02 if flow == "pseudostress" else 1e-6)
    assert_walls_agree(kelvin, leak + 1e-8)
    assert kelvin.heat_function.max("top") - kelvin.heat_function.min("top") < 1e-8


@slow
@pytest.mark.parametrize("flow", ["darcy", "nodal"])
@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_conductivities_may_jump_a_millionfold(flow, contrast):
    square = jaxdd.rectangle(8, 8)
    layers = square.mark_regions(upper=lambda x: x[1] > 0.5, lower=lambda x: x[1] < 0.5)
    found = solve(flow, layers, diffusivity={"upper": (contrast, 1.0), "lower": (1.0, 1.0)}).heat_function
    height = POINTS[:, 1]
    assert_allclose(
        found(POINTS), np.minimum(height, 0.5) + contrast * np.maximum(height - 0.5, 0), rtol=1e-6
    )

    def inside(x):
        return abs(x - 0.5).max() < 0.25

    block = square.mark_regions(block=inside, rest=lambda x: not inside(x))
    solution = solve(flow, block, diffusivity={"block": (contrast, 1.0), "rest": (1.0, 1.0)})
    assert_walls_agree(solution, 1e-7)
    heat, passing = solution.heat_function, solution.flux("left")[0]
    assert_allclose(heat([0.5, 0.5]), passing / 2, rtol=1e-6)
    if contrast < 1:  # no heatline enters an insulator
        assert heat.max("block") - heat.min("block") < 1e-5 * passing


@slow
@pytest.mark.parametrize("flow", ["darcy", "nodal"])
def test_it_has_the_whole_flux_of_any_diffusivity(flow):
    def linear(x):
        return 2 * x[0] + 3 * x[1]

    walls, (x, y) = dict.fromkeys(ENDS, linear), POINTS.T
    tensor = jaxdd.Anisotropic(np.array([[2.0, 0.5], [0.5, 1.0]]))  # 𝕂∇T = (5.5, 4)
    found = solve(flow, diffusivity=(tensor, 1.0), temperature=walls).heat_function
    assert_allclose(found(POINTS), 4 * x - 5.5 * y, atol=1e-9)

    dufour = {
        "diffusivity": np.array([[1.0, 0.4], [0.1, 1.0]]),
        "concentration": dict.fromkeys(ENDS, lambda x: x[0]),
    }
    assert_allclose(
        solve(flow, temperature=walls, **dufour).heat_function(POINTS), 3 * x - 2.4 * y, atol=1e-9
    )

    # Across a flow of speed 2, the conductivity is 0.1 + 2 × 0.3.
    across = {"velocity": dict.fromkeys(ENDS, (2.0, 0.0)), "temperature": dict.fromkeys(ENDS, lambda x: x[1])}
    found = solve(flow, diffusivity=(jaxdd.Dispersion(0.1, 1.0, 0.3), 1.0), **across).heat_function
    assert_allclose(found(POINTS), y**2 + 0.7 * x, atol=5e-3 if flow == "nodal" else 1e-7)

    # By Kirchhoff's transform, the flux is uniform and equals ∫ k dT.
    for diffusivity, flux in [
        (jaxdd.Law(lambda at: (jnp.exp(at.temperature), 1.0)), 2 * np.sinh(0.5)),
        (lambda x: (1 + x[0], 1.0), 1 / np.log(2)),
    ]:
        found = solve(flow, diffusivity=diffusivity).heat_function
        assert_allclose(found(POINTS), flux * y, atol=5e-3 if flow == "nodal" else 5e-4)


@slow
@pytest.mark.parametrize("flow", ["conservative", "nodal"])
def test_it_jumps_across_a_seam_by_the_heat_that_passes_along_it(flow):
    def wavy(x):
        return 1 + jnp.sin(2 * np.pi * x[0]) * jnp.exp(-2 * np.pi * x[1]) / 4 - x[1]

    mesh = jaxdd.rectangle(16, 16).periodic("left", "right")
    solution = solve(flow, mesh, temperature={"bottom": wavy, "top": wavy})
    heat, (x, y) = solution.heat_function, POINTS.T
    exact = -x + (np.cos(2 * np.pi * x) * np.exp(-2 * np.pi * y) - 1) / 4
    assert_allclose(heat(POINTS), exact, atol=0.025 if flow == "nodal" else 1e-3)
    assert_allclose(heat.mean("left") - heat.mean("right"), solution.flux("bottom")[0], rtol=1e-9)


@slow
def test_a_hole_that_passes_no_heat_has_a_level_and_one_that_does_is_refused():
    ring = shuffled(jaxdd.annulus(6, 48))
    solution = solve("darcy", ring, temperature={"outer": lambda x: x[0] * (1 + 0.25 / (x @ x))})
    points = np.array([[0.7, 0.1], [-0.3, 0.5], [0.0, 0.5], [0.2, -0.8]])
    exact = -points[:, 1] * (1 - 0.25 / (points**2).sum(1)) - 0.75
    assert_allclose(solution.heat_function(points), exact, atol=3e-3)
    with pytest.raises(ValueError, match="heat comes out of a hole"):
        _ = solve("darcy", ring, temperature={"inner": 1.0, "outer": 0.0}).heat_function


@slow
@pytest.mark.parametrize("flow", FLOWS)
def test_sources_and_wells_are_refused_although_they_cancel(flow):
    doublet = [jaxdd.Well((0.3, 0.4), 0.01), jaxdd.Well((0.7, 0.6), -0.01)]
    with pytest.raises(ValueError, match="no heat function, because sources"):
        _ = solve(flow, source=(lambda x: x[0] - 0.5, 0.0)).heat_function
    with pytest.raises(ValueError, match="no heat function, because sources"):
        _ = solve(flow, source=jaxdd.PointSource((0.3, 0.4), (0.1, 0.0))).heat_function
    if flow != "pseudostress":
        with pytest.raises(ValueError, match="no heat function, because wells"):
            _ = solve(flow, wells=doublet).heat_function
    if flow in FLOWS[2:]:
        screen = jaxdd.Well(((0.3, 0.2), (0.3, 0.6)), -1e-3)
        with pytest.raises(ValueError, match="no heat function, because wells"):
            _ = solve(flow, wells=[screen], velocity={"right": jaxdd.Open()}).heat_function
    salted = solve(flow, source=(0.0, 5.0), concentration=WALLS)
    assert_allclose(salted.heat_function(POINTS), POINTS[:, 1], atol=1e-9)
    uniform = solve(flow, temperature=dict.fromkeys(WALLS, 300.0), alpha=(-10.0, 0.0))
    assert uniform.heat_function.norm() < 1e-8


@slow
@pytest.mark.parametrize(("flow", "scheme"), [("darcy", "bdf2"), ("darcy", "split"), ("nodal", "split")])
def test_a_run_has_one_only_once_it_is_steady(flow, scheme):
    space, heating = jaxdd.Space(SPACE.mesh, flow=flow), model(flow, alpha=(-10.0, 0.0))
    options = {"dt": 0.02, "scheme": scheme}
    early = jaxdd.simulate(space, heating, {}, steps=2, **options).final
    with pytest.raises(ValueError, match="heat is being stored"):
        _ = early.heat_function
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="heat is being stored"):
        jaxdd.simulate(space, heating, {}, steps=2, observe=lambda s: s.heat_function.mean(), **options)
    late = jaxdd.simulate(space, heating, early, steps=40, **options).final
    run = jaxdd.simulate(space, heating, late, steps=2, observe=lambda s: s.heat_function, **options)
    steady = jaxdd.solve(space, heating).heat_function(POINTS)
    assert_allclose([late.heat_function(POINTS), *run.observed(POINTS)], [steady] * 3, atol=1e-5)


@slow
def test_a_leak_of_the_papers_scheme_is_refused_once_it_is_large():
    with pytest.raises(ValueError, match=r'more heat enters through the walls.*flow="conservative"'):
        _ = heated("pseudostress", order=0).heat_function
    assert_walls_agree(heated("conservative", order=0), 1e-9)


@slow
def test_states_without_fluxes_are_refused_and_a_restart_file_keeps_it(tmp_path):
    solution = heated("darcy")
    solution.save(tmp_path / "cavity.npz")
    assert_allclose(jaxdd.load(tmp_path / "cavity.npz").heat_function(POINTS), solution.heat_function(POINTS))
    with pytest.raises(ValueError, match="interpolated, not solved for"):
        _ = solution.transfer(SPACE).heat_function
    with pytest.raises(ValueError, match="Only a 2D solution has a heat function"):
        _ = solve("nodal", jaxdd.box(2, 2, 2)).heat_function
    failed = dataclasses.replace(solution, status=solution.status + 1)
    assert np.isnan(failed.heat_function(POINTS)).all()
    for name in ("format1_2d.npz", "format2_steady.npz"):
        with pytest.raises(ValueError, match="stored without the flux of heat"):
            _ = jaxdd.load(Path(__file__).parents[1] / "io" / "fixtures" / name).heat_function


@slow
@pytest.mark.parametrize("flow", ["pseudostress", "nodal"])
def test_its_derivatives_are_those_of_differences(flow):
    space = jaxdd.Space(wobbled(SPACE.mesh), flow=flow)

    def solution(p):
        points = space.mesh.points + p[2] * space.mesh.points[:, ::-1] * space.mesh.points
        data = {
            "alpha": (-p[0] * (30 if flow == "nodal" else 1e3), 0.0),
            "diffusivity": lambda x: (1 + p[1] * x[0], 1),
        }
        return jaxdd.solve(space.moved(points), model(flow, temperature={"left": 2.0, "right": 1.0}, **data))

    def probe(p):
        return solution(p).heat_function([0.4, 0.55])

    start, steps = np.array([1.0, 0.5, 0.1]), 1e-5 * np.eye(3)
    differences = [(probe(start + step) - probe(start - step)) / 2e-5 for step in steps]
    assert_allclose(jax.jit(jax.grad(probe))(start), differences, rtol=1e-5)
    batch = np.array([start, 2 * start])
    assert_allclose(jax.vmap(solution)(batch).heat_function([0.4, 0.55]), list(map(probe, batch)), rtol=1e-8)


@slow
def test_in_a_sweep_a_member_without_one_is_nan():
    def top(source):
        return solve("nodal", source=(source, 0.0)).heat_function([0.5, 1.0])

    assert_allclose(jaxdd.sweep(top, np.array([0.0, 1.0])).values, [1.0, np.nan])
