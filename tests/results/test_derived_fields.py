"""Fields of a user's function, and the extremes of any field: against exact and published values."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from aquifer import crossed, seepage
from common import SPACE, WALLS, cavity, plain, shuffled, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd._runtime import kernels
from jaxdd.results.states import from_fields

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
slow = pytest.mark.slow
FLOWS = ("pseudostress", "conservative", "darcy", "nodal")
POINTS = np.random.default_rng(0).random((30, 2))
MESH = shuffled(wobbled(jaxdd.rectangle(4, 4)))


def thermal(at):
    return at.gradient("temperature") @ at.gradient("temperature")


def vorticity(at):
    slopes = at.gradient("velocity")
    return slopes[1, 0] - slopes[0, 1]


def heated(flow, strength=1.0, space=None):
    viscous = {"viscosity": 1.0, "alpha": (-3e3 * strength, 0.0)} if flow in FLOWS[:2] else {}
    data = {"gamma": 1.0, "alpha": (-50 * strength, 0.0), "diffusivity": (1.0, 1.0), "temperature": WALLS}
    return space or jaxdd.Space(MESH, flow=flow), jaxdd.Model(**data | viscous)


def given(mesh=MESH, order=1, flow="pseudostress", **fields):
    return from_fields(jaxdd.Space(mesh, order, flow=flow), fields, "fields")


def test_a_rigid_rotation_has_twice_its_rate_as_vorticity():
    turning = from_fields(SPACE, {"velocity": lambda x: (-3 * x[1], 3 * x[0])}, "rotation").field(vorticity)
    assert (turning.name, turning.shape) == ("vorticity", ())
    assert_allclose([*turning(POINTS), turning.mean()], 6.0)


def test_a_function_at_fault_is_named():
    def entropy(at):
        return at["salt"]

    solution = from_fields(SPACE, {}, "rest")
    cases = {
        r"the field 'entropy' reads at\['salt'\]": entropy,
        r"solution.field returns an array of shape \(2, 2, 2\)": lambda at: jnp.ones((2, 2, 2)),
        r"a tuple with entries of the shapes \[\(\), \(2,\)\]": lambda at: (at.temperature, at.x),
        "returns None": lambda at: None,
        "returns a dict": lambda at: {"a": at.x},
        "complex numbers": lambda at: 1j * at.temperature,
    }
    for message, function in cases.items():
        with pytest.raises(ValueError, match=message):
            solution.field(function)
    with pytest.raises(TypeError, match="takes the name of a field, or a function"):
        solution.field(3.0)
    with pytest.raises(KeyError, match="no field named 'vorticity'"):
        solution.field("vorticity")
    across = solution.field(lambda at: at.velocity @ at.normal, name="across")
    for call in (across.integral, across.max, across.norm, across.plot, lambda: across(POINTS)):
        with pytest.raises(ValueError, match=r"'across' reads at\.normal, but only a wall has"):
            call()
    assert "across" in repr(across)


@slow
def test_what_a_scheme_lacks_is_refused_with_a_remedy():
    nodal = given(order=0, flow="nodal")
    for function in (vorticity, lambda at: at.strain, lambda at: at["stress"]):
        with pytest.raises(ValueError, match=r'constant in each cell\. Use flow="darcy"'):
            nodal.field(function)
    with pytest.raises(ValueError, match="Use order=1"):
        given(order=0, flow="darcy").field(lambda at: at.gradient("head"))
    with pytest.raises(ValueError, match="only a 2D solution has one"):
        given(jaxdd.box(1, 1, 1), 0).field(lambda at: at["stream_function"])
    with pytest.raises(IndexError, match=r"solution\.field"):
        nodal.field(lambda at: at.velocity[2])


@slow
@pytest.mark.parametrize("flow", FLOWS[:2])
def test_the_entropy_that_couette_flow_generates(flow):
    # With u = (2y, 0) and T = 1 + y, heat generates 1/T² and friction 4ν/T.
    walls = ("left", "right", "bottom", "top")
    model = plain(
        gamma=0.0,
        viscosity=0.5,
        velocity=dict.fromkeys(walls, lambda x: (2 * x[1], 0.0)),
        temperature={"bottom": 1.0, "top": 2.0},
    )
    solution = jaxdd.solve(jaxdd.Space(wobbled(jaxdd.rectangle(6, 6)), 2, flow=flow), model)

    def parts(at):
        return thermal(at) / at.temperature**2, (at.strain**2).sum() / at.temperature

    assert_allclose(solution.field(parts).integral(), [0.5, 2 * np.log(2)], rtol=1e-7)
    bejan = solution.field(jaxdd.Law(lambda at: parts(at)[0] / sum(parts(at))))
    assert_allclose(bejan(POINTS), 1 / (3 + 2 * POINTS[:, 1]), rtol=1e-6)
    assert_allclose(bejan.gradient(POINTS)[:, 1], -2 / (3 + 2 * POINTS[:, 1]) ** 2, rtol=1e-5)
    found = bejan.mean(), bejan.mean("top"), bejan.min(), bejan.max(), bejan.max("top")
    assert_allclose(found, [np.log(5 / 3) / 2, 1 / 5, 1 / 5, 1 / 3, 1 / 5], rtol=1e-6)
    assert bejan.error(lambda x: 1 / (3 + 2 * x[1]), "H1") < 1e-6


@slow
@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("kind", ["plane", "axisymmetric", "3D"])
def test_it_reads_the_solutions_own_fields(flow, kind):
    mesh = {
        "plane": MESH,
        "axisymmetric": jaxdd.rectangle(4, 4, lower=(0.5, 0), upper=(1.5, 1)).axisymmetric(),
    }
    mesh = mesh.get(kind) or jaxdd.box(2, 2, 2)
    space = jaxdd.Space(mesh, 0 if kind == "3D" else None, flow=flow)
    solution = jaxdd.solve(*heated(flow, 0.2, space))
    points = mesh.points.min(0) + np.random.default_rng(1).random((9, mesh.dim))
    values = ["temperature", "velocity", "pressure", "head", *["stress", "strain"] * (flow != "nodal")]
    slopes = ["temperature", *["velocity"] * (flow != "nodal")]
    slopes += ["pressure", "head"] * (space.order > 0 or flow == "nodal")

    def everything(at):
        return jnp.concatenate([*(at[n].ravel() for n in values), *(at.gradient(n).ravel() for n in slopes)])

    parts = [*(solution[n](points) for n in values), *(solution[n].gradient(points) for n in slopes)]
    field = solution.field(everything)
    assert_allclose(field(points), np.hstack([part.reshape(9, -1) for part in parts]), atol=1e-9)
    for region in (None, "right"):
        integrals = np.concatenate([solution[n].integral(region).ravel() for n in values])
        assert_allclose(field.integral(region)[: len(integrals)], integrals, atol=1e-9)
    same = solution.field(lambda at: at.velocity, name="pressure")
    for norm in ("H1", "Hdiv"):
        assert_allclose(same.norm(norm), solution.velocity.norm(norm))
    if flow != "pseudostress" and (flow, kind) != ("nodal", "axisymmetric"):  # ∫|∇T|² = Nu ΔT
        assert_allclose(solution.field(thermal).integral(), solution.flux("left")[0], rtol=1e-7)


@slow
def test_normals_give_what_passes_walls_and_interfaces_with_the_sign_of_flux():
    ring = crossed().mark_interfaces(ring=lambda x: abs(x - 0.5).max() < 0.33 < 0.1 + abs(x - 0.5).max())
    for mesh in (ring, jaxdd.rectangle(3, 3).periodic("left", "right")):
        fields = {"velocity": lambda x: (1 + x[1], 2 + x[1] ** 2)}
        solution = given(mesh, flow="darcy", **fields)
        entering = solution.field(lambda at: -at.velocity @ at.normal)
        for name in (*mesh.boundaries, *mesh.interfaces):
            assert_allclose(entering.integral(name), solution.discharge(name), atol=1e-12, err_msg=name)
    solution = jaxdd.solve(jaxdd.Space(crossed(), 3, flow="darcy"), seepage())
    inflow = solution.field(lambda at: at.gradient("temperature") @ at.normal)
    for name in ("left", "upright"):
        assert_allclose(inflow.integral(name), solution.flux(name)[0], rtol=1e-3)
    assert_allclose(solution.field(lambda at: at.normal).max("right"), [1, 0], atol=1e-12)


@slow
def test_nan_is_neither_hidden_nor_spread():
    resting = given(temperature=1.0, order=0, flow="nodal")
    ratio = resting.field(lambda at: at.velocity[0] ** 2 / (at.velocity @ at.velocity))
    assert np.isnan([ratio.mean(), ratio.min(), ratio.max(), ratio([0.5, 0.5])]).all()
    root = resting.field(lambda at: jnp.sqrt(at.x[0] - 0.99))  # NaN within the cells at the right wall too
    assert np.isnan([root.max(), root.min(), root.integral(), jax.jit(lambda field: field.max())(root)]).all()
    assert_allclose([root.integral("right"), root.max("right")], 0.1)
    failed = dataclasses.replace(resting, status=resting.status + 1)
    assert np.isnan([failed.temperature.max(), failed.field(thermal).integral()]).all()


@slow
@pytest.mark.parametrize("dim", [2, 3])
def test_extremes_lie_between_the_nodes_and_on_the_walls(dim):
    mesh = MESH if dim == 2 else shuffled(jaxdd.box(2, 2, 2))
    peak, skew = np.array([0.37, 0.61, 0.23])[:dim], (np.eye(dim) + 30) / 10

    def hill(x):
        return 300 - (x - peak) @ skew @ (x - peak)

    solution = given(mesh, temperature=hill, velocity=lambda x: x * (1.2 - x) * (1 + np.arange(dim)))
    corners = np.array(list(np.ndindex((2,) * dim)))
    assert_allclose(
        [solution.temperature.max(), solution.temperature.min()], [300, min(map(hill, corners))], 1e-13
    )
    # On the wall x = 0.4 + peak, the other coordinates make up for it.
    cut = given(jaxdd.Mesh(mesh.points * [0.3, 1, 1][:dim], mesh.cells, mesh.boundaries), temperature=hill)
    exact = 300 - 0.07**2 / np.linalg.inv(skew)[0, 0]
    assert_allclose([cut.temperature.max(), cut.temperature.max("right")], exact, 1e-13)
    assert_allclose(solution.velocity.max(), 0.36 * (1 + np.arange(dim)), 1e-12)
    assert_allclose(solution.velocity.min(), 0, atol=1e-12)


@slow
def test_the_highest_of_many_peaks_is_found_and_a_kink_too():
    solution = given(wobbled(jaxdd.rectangle(16, 16)), 0, "nodal")
    best = np.array([11.5, 7.5]) / 21

    def peaks(at):  # 220 of them, whose heights differ by less than a lattice can tell
        return jnp.sin(21 * np.pi * at.x).prod() - 1e-6 * ((at.x - best) ** 2).sum()

    assert_allclose(solution.field(peaks).max(), 1.0, 1e-12)
    assert_allclose(solution.field(lambda at: jnp.linalg.norm(at.x - best)).min(), 0, atol=1e-7)
    halves = given(MESH.mark_regions(low=lambda x: x[0] < 0.3), temperature=lambda x: x[0])
    mesh = halves.space.mesh
    assert_allclose(halves.temperature.max("low"), mesh.points[mesh.cells[mesh.regions["low"]], 0].max())


# G. de Vahl Davis, Int. J. Numer. Methods Fluids 3 (1983) 249, as others quote his table: |ψ| at the centre
# and at most, and Nu. He puts his errors at 0.1% for Ra = 10³, rising to 1% for 10⁶.
DE_VAHL_DAVIS = {1e3: (1.174, 1.174, 1.118), 1e4: (5.071, 5.071, 2.243), 1e5: (9.111, 9.612, 4.519)}


@slow
@pytest.mark.parametrize("flow", FLOWS[:2])
@pytest.mark.parametrize("rayleigh", DE_VAHL_DAVIS)
def test_the_stream_function_of_de_vahl_davis(flow, rayleigh):
    model = plain(gamma=0.0, viscosity=0.71, alpha=(-0.71 * rayleigh, 0.0), temperature=WALLS)
    solution = jaxdd.solve(jaxdd.Space(jaxdd.rectangle(12, 12, grading=0.5), 2, flow=flow), model)
    psi = solution.stream_function
    found = -psi([0.5, 0.5]), -psi.min(), solution.heat_function([0.5, 1.0])
    assert_allclose(found, DE_VAHL_DAVIS[rayleigh], 1e-3)
    assert_allclose(solution.field(thermal).integral(), DE_VAHL_DAVIS[rayleigh][2], 1e-3)


@slow
@pytest.mark.parametrize("flow", ["pseudostress", "nodal"])
def test_derivatives_by_the_model_and_by_the_function(flow):
    space = jaxdd.Space(MESH, flow=flow)

    def numbers(p):
        solution = jaxdd.solve(*heated(flow, p[0], space))

        def objective(at):
            return jnp.exp(p[1] * at.temperature) * at["stream_function"] ** 2 + 1e-3 * at.pressure

        field = solution.field(objective)
        return jnp.stack([field.integral(), field([0.3, 0.4]), field.max(), field.min("left"), field.norm()])

    start, steps = np.array([1.0, 0.7]), 1e-5 * np.eye(2)
    differences = np.stack([numbers(start + step) - numbers(start - step) for step in steps], 1) / 2e-5
    assert_allclose(jax.jit(jax.jacrev(numbers))(start), differences, rtol=1e-5, atol=1e-8)
    batch = np.array([start, 1.5 * start])
    assert_allclose(jax.vmap(numbers)(batch), list(map(numbers, batch)), rtol=1e-7)


@slow
def test_the_second_derivative_of_an_extreme_follows_it():
    solution = given(temperature=lambda x: x[0] ** 2 + 2 * x[1] ** 2)

    def largest(p, region=None):  # p₀²/4 + p₁²/8, and on the top p₀²/4 + p₁ − 2
        return solution.field(lambda at: p @ at.x - at.temperature).max(region)

    start = np.array([0.83, 1.31])
    assert_allclose(jax.grad(largest)(start), start / [2, 4], rtol=1e-6)
    assert_allclose(jax.hessian(largest)(start), np.diag([1 / 2, 1 / 4]), atol=1e-7)
    assert_allclose(jax.hessian(largest)(start, "top"), np.diag([1 / 2, 0]), atol=1e-7)
    assert_allclose(jax.hessian(largest)(np.array([0.83, 5.0])), np.diag([1 / 2, 0]), atol=1e-7)

    def circulation(strength):
        solution = jaxdd.solve(*heated("darcy", strength, space))
        weighted = solution.field(lambda at: jnp.exp(strength * at.temperature) * at["heat_function"])
        return jnp.stack([solution.stream_function.min(), weighted.integral()])

    space = jaxdd.Space(MESH, flow="darcy")
    second = (circulation(1.001) - 2 * circulation(1.0) + circulation(0.999)) / 1e-6
    assert_allclose(jax.hessian(circulation)(1.0), second, rtol=1e-4)


@slow
def test_modules_batches_and_fresh_lambdas():
    class Weighted(eqx.Module):
        weights: jax.Array

        def __call__(self, at):
            return jnp.outer(self.weights, at.x) * at.temperature

    solution, weights = given(temperature=lambda x: x[0]), jnp.array([1.0, 2.0, 3.0])
    assert_allclose(solution.field(Weighted(weights)).integral(), np.outer(weights, [1 / 3, 1 / 4]))
    slopes = jax.grad(lambda module: solution.field(module).integral().sum())(Weighted(weights))
    assert_allclose(slopes.weights, 7 / 12)

    batch = jax.vmap(lambda a: from_fields(solution.space, {"temperature": lambda x: a * x[0]}, "a"))(weights)
    field = batch.field(Weighted(weights))
    assert_allclose(field.max(), np.outer(weights, weights)[..., None] * np.ones(2))
    assert field.shape == (3, 2) and field(POINTS).shape == (3, 30, 3, 2) and "Field" in repr(field)

    def peak(number):
        field = solution.field(lambda at: jnp.sin(number * at.temperature) * number, name=f"wave {number}")
        return field.max(), field.integral()

    peak(3.0)
    compiled = kernels._executable.cache_info().misses
    assert_allclose(peak(2.5), [2.5, 1 - np.cos(2.5)])
    assert kernels._executable.cache_info().misses == compiled


@slow
@pytest.mark.parametrize(("flow", "scheme"), [("pseudostress", "bdf2"), ("nodal", "split")])
def test_runs_observe_and_average_them(flow, scheme):
    def square(at):
        return jnp.stack([thermal(at), at.velocity @ at.velocity])

    def both(s):
        return s.field(square), s.field(square)(POINTS), s.field(square).max(), s.head, s.pressure

    run = jaxdd.simulate(*heated(flow), {}, dt=0.01, steps=3, scheme=scheme, observe=both, average=both)
    for field, values, _, head, pressure in (run.observed, run.average):
        assert_allclose(field(POINTS), values, atol=1e-9)
        assert_allclose(9.81 * head(POINTS), pressure(POINTS), atol=1e-9)
    assert_allclose(run.observed[2][-1], run.final.field(square).max())
    assert (run.average[0].max() <= run.average[2] + 1e-9).all()


@slow
def test_it_serves_as_the_goal_of_an_estimate():
    def goal(solution):
        return jnp.stack([solution.field(lambda at: thermal(at) / (2 + at.temperature) ** 2).integral()])

    space, model = heated("conservative", space=jaxdd.Space(jaxdd.rectangle(4, 4), flow="conservative"))
    exact = goal(jaxdd.solve(jaxdd.Space(jaxdd.rectangle(8, 8, grading=0.3), 3, flow="conservative"), model))
    found = jaxdd.estimate(jaxdd.solve(space, model), model, goal)
    assert_allclose(found.error, exact - found.value, rtol=0.3)
    adapted = jaxdd.adapt(space, model, goal=goal, tolerance=abs(found.error[0]) / 4)
    assert abs(goal(adapted.solution) - exact) < abs(found.value - exact) / 2


@slow
def test_a_sweep_keeps_them_in_its_folder(tmp_path):
    def field(strength):
        return jaxdd.solve(SPACE, cavity(gamma=strength)).field(thermal)

    first, again = (jaxdd.sweep(field, np.array([5.0, 10.0]), folder=tmp_path / "sweep") for _ in range(2))
    assert_allclose([first.values.mean()[1], again.values.mean()[1]], field(10.0).mean(), rtol=1e-7)
