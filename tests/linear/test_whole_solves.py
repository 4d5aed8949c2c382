"""The linear solvers inside whole solves, against a plain factorisation in double precision."""

import gc
import sys

import jax
import numpy as np
import pytest
from common import VISCOUS, wobbled
from numpy.testing import assert_allclose

import jaxdd
from jaxdd._runtime import memory
from jaxdd.linear import choice, host, krylov
from jaxdd.linear.direct import factors
from jaxdd.linear.interface import Pattern
from jaxdd.linear.iterative import multigrid
from jaxdd.linear.iterative import solver as iterative
from jaxdd.linear.iterative.solver import IterativeThenDirect

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
WALLS = {"left": 0.5, "right": -0.5}
ITERATIVE = jaxdd.Newton(linear="iterative")


@pytest.fixture(autouse=True)
def no_factors_of_other_tests(monkeypatch):
    monkeypatch.setattr(multigrid, "_COARSEST", 40)  # so that small meshes have several levels too
    host._workspaces.clear()


@pytest.fixture
def iterations(monkeypatch):
    """Those of each solve by GMRES."""
    solve, counts = krylov.Gmres.solve, []

    def counted(self, rhs, tolerance):
        before, solution = self.applications, solve(self, rhs, tolerance)
        counts.append(self.applications - before)
        return solution

    monkeypatch.setattr(krylov.Gmres, "solve", counted)
    return counts


def darcy(n, **options):
    return jaxdd.Space(jaxdd.rectangle(n, n, **options), flow="darcy")


def cavity(gamma=1.0, rayleigh=50.0, **changes):
    options = {"alpha": (-rayleigh, -0.3 * rayleigh), "temperature": WALLS, "concentration": WALLS}
    return jaxdd.Model(gamma=gamma, diffusivity=(1.0, 0.5), **options | changes)


def rough(space, kind):
    height = space.mesh.centroids[:, -1] / space.mesh.points[:, -1].max()
    exponent = np.random.default_rng(0).random(len(height)) if kind == "random" else np.floor(4 * height) % 2
    return jaxdd.CellValues(1e6**exponent)


@pytest.mark.parametrize(("kind", "upper"), [("random", (1, 1)), ("layers", (1, 1)), ("layers", (100, 1))])
def test_iterations_hardly_grow_with_the_mesh(kind, upper, iterations):
    most = []
    for n in (8, 32):
        space = darcy(n, upper=upper)
        model = cavity(rough(space, kind), rayleigh=10.0)
        iterations.clear()
        flux = jaxdd.solve(space, model, solver=ITERATIVE).flux("left")
        most.append(np.median(iterations))
        if n == 8:
            assert_allclose(flux, jaxdd.solve(space, model).flux("left"), rtol=1e-8)
    assert most[1] <= min(2 * most[0], 30)


@pytest.mark.slow
def test_a_well_below_an_aquitard_in_thin_layers(iterations):
    bricks = jaxdd.box(10, 10, 4, upper=(3000, 3000, 4))
    levels = np.interp(bricks.points[:, 2], range(5), [0, 25, 25.5, 39, 40])
    mesh = jaxdd.Mesh(np.c_[bricks.points[:, :2], levels], bricks.cells, bricks.boundaries)
    space = jaxdd.Space(mesh.mark(lake=lambda x: x[0] < 1 and x[2] > 25.5), flow="darcy")
    drag = np.array([0.5, 2000.0, 1.0])[np.digitize(mesh.centroids[:, 2], [25, 25.5])]
    model = jaxdd.Model(
        gamma=jaxdd.CellValues(drag[:, None, None] * np.diag([1.0, 1.0, 10.0])),
        alpha=(0.0, 0.0),
        diffusivity=(1.0, 1.0),
        velocity={"top": (0, 0, -4e-4), "lake": jaxdd.Open()},
        wells=[jaxdd.Well((1950.0, 1420.0, 10.0), -800.0)],
    )
    probe = [2800.0, 1510.0, 12.0]
    expected = jaxdd.solve(space, model).pressure(probe)
    iterations.clear()
    assert_allclose(jaxdd.solve(space, model, solver=ITERATIVE).pressure(probe), expected, rtol=1e-8)
    assert max(iterations[-4:]) < 30


def flattened(ratio):
    """Rain on thin cells that do not lie in columns."""
    mesh = wobbled(jaxdd.box(4, 4, 4), 0.2)
    mesh = jaxdd.Mesh(mesh.points * [ratio, ratio, 1], mesh.cells, mesh.boundaries)
    walls = {"top": (0, 0, -1e-3), "left": jaxdd.Open()}
    model = jaxdd.Model(gamma=1.0, alpha=(0.0, 0.0), diffusivity=(1.0, 1.0), velocity=walls)
    return jaxdd.Space(mesh, flow="darcy"), model


@pytest.mark.slow
def test_thin_cells_in_no_order_converge(iterations):
    case = flattened(12)
    expected = jaxdd.solve(*case).pressure.norm()
    iterations.clear()
    assert_allclose(jaxdd.solve(*case, solver=ITERATIVE).pressure.norm(), expected, rtol=1e-8)
    assert max(iterations) < 60


@pytest.mark.slow
def test_a_stall_in_thin_cells_is_reported_at_once(iterations):
    with pytest.raises(jaxdd.ConvergenceError, match="iterative linear solver stalled"):
        jaxdd.solve(*flattened(1e4), solver=ITERATIVE)
    assert len(iterations) <= 3


def test_a_blind_preconditioner_gives_no_result(monkeypatch):
    """Its corrections are small although the residual is not, which must not pass for convergence."""
    apply, space = multigrid.FacetMultigrid.apply, darcy(8)

    def blind(self, rhs, transpose):
        return np.where(np.arange(len(rhs)) < len(rhs) // 2, apply(self, rhs, transpose), 0.0)

    monkeypatch.setattr(multigrid.FacetMultigrid, "apply", blind)
    walls = {"left": (1e-3, 0.0), "right": jaxdd.Open()}
    model = jaxdd.Model(gamma=1.0, alpha=(0.0, 0.0), diffusivity=(1.0, 1.0), velocity=walls)
    with pytest.raises(jaxdd.ConvergenceError, match="iterative linear solver stalled"):
        jaxdd.solve(space, model, solver=ITERATIVE)


def test_a_cell_peclet_number_of_fifty_takes_few_iterations(iterations):
    space = darcy(8)
    model = cavity(velocity={"left": (400.0, 0.0), "right": (400.0, 0.0)})
    expected = jaxdd.solve(space, model).flux("left")
    iterations.clear()
    assert_allclose(jaxdd.solve(space, model, solver=ITERATIVE).flux("left"), expected, rtol=1e-8)
    assert max(iterations) <= 20


@pytest.mark.slow
def test_time_steps_tangents_and_adjoints_are_iterative_too(flow):
    space = jaxdd.Space(jaxdd.rectangle(8, 8), flow=flow)

    def heat(rayleigh, solver):
        run = jaxdd.simulate(
            space,
            cavity(rayleigh=rayleigh, viscosity=0.01),
            {"temperature": 0.0},
            dt=0.02,
            steps=3,
            solver=solver,
        )
        return run.final.flux("left")[0]

    slope = (heat(50.01, jaxdd.Newton()) - heat(49.99, jaxdd.Newton())) / 0.02
    assert_allclose(jax.grad(heat)(50.0, ITERATIVE), slope, rtol=1e-6)
    assert_allclose(jax.jacfwd(heat)(50.0, ITERATIVE), slope, rtol=1e-6)


def test_a_stall_is_a_failure_with_its_cause(monkeypatch):
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 4)
    with pytest.raises(jaxdd.ConvergenceError, match="iterative linear solver stalled"):
        jaxdd.solve(darcy(8), cavity(), solver=jaxdd.Newton(linear="iterative", max_steps=4))


@pytest.mark.slow
def test_a_stalled_adjoint_is_nan_with_its_cause(monkeypatch):
    monkeypatch.setattr(iterative, "ACCURATE", 1e-100)
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 25)
    with pytest.warns(RuntimeWarning, match="iterative linear solver stalled"):
        slope = jax.grad(
            lambda ra: jaxdd.solve(darcy(8), cavity(rayleigh=ra), solver=ITERATIVE).flux("left")[0]
        )
        assert np.isnan(slope(50.0))


def test_auto_factorises_after_a_stall(monkeypatch):
    expected = jaxdd.solve(darcy(8), cavity()).flux("left")
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 4)
    monkeypatch.setattr(choice, "_automatic", lambda *_: IterativeThenDirect)
    assert_allclose(jaxdd.solve(darcy(8), cavity()).flux("left"), expected, rtol=1e-8)


def test_after_a_stall_auto_assembles_nothing_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 4)
    monkeypatch.setattr(iterative, "SPARSE_BYTES", 2**50)
    monkeypatch.setattr(choice, "_automatic", lambda *_: IterativeThenDirect)
    with pytest.raises(jaxdd.ConvergenceError, match="iterative linear solver stalled"):
        jaxdd.solve(darcy(7), cavity(), solver=jaxdd.Newton(max_steps=4))


@pytest.mark.parametrize(
    ("cells", "dim", "flow", "degree", "limit", "iterates"),
    [
        (10**3, 3, 1, 2, 2**40, False),
        (10**5, 3, 1, 1, 2**40, True),
        (10**5, 3, 3, 2, 2**40, True),
        (10**5, 3, 3, 1, 2**40, False),
        (10**5, 2, 1, 2, 2**40, False),
        (10**5, 2, 1, 2, 2**30, True),
    ],
)
def test_auto_iterates_where_factors_are_slow_or_do_not_fit(
    cells, dim, flow, degree, limit, iterates, monkeypatch
):
    monkeypatch.setattr(memory, "memory_limit", lambda: limit)
    components = np.arange(flow + 1).repeat(12 * (dim - 1))
    unknowns, centroids = np.broadcast_to(0, (cells, len(components))), np.broadcast_to(0.0, (cells, dim))
    pattern = Pattern(unknowns, centroids, components, components // flow, facet_pressure=flow == 1)
    chosen = choice.choose("auto", pattern, 10, degree)
    assert (chosen is IterativeThenDirect) == iterates


def test_a_direct_solver_that_cannot_fit_names_the_iterative_one(monkeypatch):
    space = darcy(8)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**20)
    with pytest.raises(MemoryError, match='Try linear="iterative"'):
        jaxdd.solve(space, cavity(), solver=jaxdd.Newton(linear="superlu"))


def test_without_pyamg_auto_factorises_and_messages_name_the_install(monkeypatch):
    space, expected = darcy(5), jaxdd.solve(darcy(5), cavity()).flux("left")
    monkeypatch.setitem(sys.modules, "pyamg", None)
    monkeypatch.setattr(choice, "_MULTIGRID_PAYS", 0)
    assert_allclose(jaxdd.solve(darcy(5), cavity()).flux("left"), expected, rtol=1e-8)
    with pytest.raises(ImportError, match="pip install pyamg"):
        jaxdd.solve(space, cavity(), solver=ITERATIVE)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**20)
    with pytest.raises(MemoryError, match="pip install pyamg"):
        jaxdd.solve(space, cavity())


viscous = pytest.mark.parametrize("flow", VISCOUS)


@viscous
@pytest.mark.parametrize("drag", [0.0, 1e8, pytest.param("random", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_viscous_iterations_hardly_grow_with_the_mesh(flow, drag, iterations):
    most = []
    for n in (4, 16):
        space = jaxdd.Space(jaxdd.rectangle(n, n), flow=flow)
        gamma, rayleigh = (rough(space, drag), 1e3) if drag == "random" else (drag, 1e3 + 20 * drag)
        model = cavity(gamma, rayleigh, viscosity=1.0)
        expected = jaxdd.solve(space, model).flux("left")
        iterations.clear()
        assert_allclose(jaxdd.solve(space, model, solver=ITERATIVE).flux("left"), expected, rtol=1e-8)
        most.append(np.median(iterations))
    assert most[1] <= min(2 * most[0], 20)


@viscous
def test_a_preconditioner_is_not_kept_for_a_few_cells_that_have_opened(flow):
    space = jaxdd.Space(jaxdd.rectangle(16, 16), flow=flow)
    plug = np.linalg.norm(space.mesh.centroids - [0.03, 0.03], axis=1) < 0.05
    closed, opened = (cavity(jaxdd.CellValues(1 + drag * plug), 1e3, viscosity=1.0) for drag in (1e9, 0.0))
    expected, before = jaxdd.solve(space, opened), jaxdd.solve(space, closed, solver=ITERATIVE)
    found = jaxdd.solve(space, opened, guess=before, solver=ITERATIVE)
    assert_allclose(found.velocity([0.04, 0.03]), expected.velocity([0.04, 0.03]), rtol=1e-7)


@pytest.mark.slow
@viscous
@pytest.mark.parametrize(
    ("mesh", "order", "walls"),
    [
        (jaxdd.box(3, 3, 3), 1, {"top": jaxdd.Slip()}),
        (jaxdd.box(3, 3, 3).periodic("bottom", "top"), 1, {}),
        (jaxdd.rectangle(4, 4), 0, {"top": (2.0, 0.0)}),
        (jaxdd.rectangle(4, 4, grading=0.6), 3, {"top": jaxdd.Open(), "bottom": (0.0, 1.0)}),
    ],
    ids=["slip", "periodic", "lid", "open"],
)
def test_viscous_flows_iterate_with_any_wall_and_order(flow, mesh, order, walls):
    space, model = jaxdd.Space(mesh, order, flow=flow), cavity(10.0, 1e3, viscosity=1.0, velocity=walls)
    expected = jaxdd.solve(space, model).flux("left")
    assert_allclose(jaxdd.solve(space, model, solver=ITERATIVE).flux("left"), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("overhead", [15.0, 200.0], ids=["single", "split"])
@pytest.mark.parametrize(
    ("flow", "gamma", "upper"),
    [
        ("pseudostress", 1e2, (1, 1)),
        ("pseudostress", 1e10, (1, 1)),
        ("conservative", 1e2, (1, 1)),
        ("darcy", None, (100, 1)),
    ],
)
def test_the_ways_of_large_meshes_give_the_same_answers(flow, gamma, upper, overhead, monkeypatch):
    def flux():
        host._workspaces.clear()
        space = jaxdd.Space(jaxdd.rectangle(8, 8, upper=upper), flow=flow)
        layers = jaxdd.CellValues(1e7 ** (np.floor(4 * space.mesh.centroids[:, 1]) % 2))
        return jaxdd.solve(space, cavity(gamma or layers, 50 * (gamma or 1), viscosity=1.0)).flux("left")

    expected = flux()
    monkeypatch.setattr(factors, "_LEAST_SINGLE", 0)
    monkeypatch.setattr(factors, "_OVERHEAD", overhead)
    assert_allclose(flux(), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_tangent_does_not_depend_on_the_unit_of_a_scalar():
    space = darcy(16, grading=0.6)

    def sherwood(gamma, unit):
        model = cavity(gamma, alpha=(-100.0, 0.0), concentration={"left": unit, "right": 0.0})
        return jaxdd.solve(space, model).flux("left")[1] / unit

    assert_allclose(jax.jacfwd(sherwood)(1.0, 1e-9), jax.grad(sherwood)(1.0, 1.0), rtol=1e-9)


def test_scalars_in_units_far_apart_are_solved_although_pardiso_then_pivots_badly():
    space = jaxdd.Space(jaxdd.rectangle(8, 8, grading=0.6))

    def flux(heat, salt):
        walls = {"temperature": {"left": heat, "right": 0.0}, "concentration": {"left": salt, "right": 0.0}}
        model = cavity(10.0, viscosity=1.0, alpha=(-1e3 / heat, -300 / salt), **walls)
        return jaxdd.solve(space, model).flux("left") / np.array([heat, salt])

    assert_allclose(flux(1e-9, 1e7), flux(1.0, 1.0), rtol=1e-8)


def test_dropping_a_space_frees_its_factors():
    space = darcy(8)
    jaxdd.solve(space, cavity())
    assert len(host._workspaces) == 1
    del space
    gc.collect()
    assert not host._workspaces


@pytest.mark.slow
def test_couette_flow_on_a_periodic_grid_whose_static_pivots_cancel():
    space = jaxdd.Space(jaxdd.rectangle(3, 4).periodic("left", "right"), flow="conservative")
    found = jaxdd.solve(space, jaxdd.Model(0.0, 1.0, velocity={"top": (3.0, 0.0)}))
    assert found.velocity.error(lambda x: (3 * x[1], 0.0)) < 1e-9
