"""The sparse solvers behind `LinearSolver`, on a coupled model problem against SciPy."""

import gc
import importlib.metadata
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from common import run_python
from coupled import Coupled

from jaxdd._runtime import memory
from jaxdd.linear import choice, host, parts
from jaxdd.linear.blocks import Blocks
from jaxdd.linear.device.solver import DeviceSolver
from jaxdd.linear.direct import factors, pardiso, rslab
from jaxdd.linear.direct.superlu import SuperLUSolver
from jaxdd.linear.interface import Accuracy, Matrix, Pattern
from jaxdd.linear.iterative.solver import IterativeSolver

needs_mkl = pytest.mark.skipif(not pardiso.available(), reason="needs MKL")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's counts of memory")
LIBRARIES = [
    pytest.param(pardiso.PardisoSolver, marks=needs_mkl),
    pytest.param(rslab.RslabSolver, marks=pytest.mark.skipif(not rslab.available(), reason="needs rslab")),
    SuperLUSolver,
]
PROBLEM = Coupled(7)
ROUGH, FULL, CHECKED = Accuracy


@pytest.fixture(autouse=True)
def no_factors_of_other_tests():
    host._workspaces.clear()


@pytest.fixture(params=["double", "single", "split"])
def way(request, monkeypatch):
    """Treat the small problem as one of another size is."""
    if request.param != "double":
        monkeypatch.setattr(factors, "_LEAST_SINGLE", 0)
        monkeypatch.setattr(pardiso, "_LEAST_MERGED", 0)
    if request.param == "split":
        monkeypatch.setattr(factors, "_OVERHEAD", 200.0)
    return request.param


@pytest.fixture
def factorised(monkeypatch):
    """The rows and the precision of each factorisation by SuperLU."""
    library, calls = SuperLUSolver.library, []
    factorise = library.factorise

    def record(self, values):
        calls.append((len(self._pattern[1]) - 1, self._dtype))
        factorise(self, values)

    monkeypatch.setattr(library, "factorise", record)
    return calls


def test_blocks_are_the_sum_of_the_cell_matrices_without_those_that_are_zero():
    layout, matrix = host.Layout(PROBLEM.pattern), PROBLEM.matrix()
    x = np.random.default_rng(0).normal(size=PROBLEM.size)
    for splitting in (layout.whole, layout.by_family):
        blocks, dense = (
            Blocks(splitting, matrix),
            PROBLEM.sparse(matrix).toarray()[splitting.order][:, splitting.order],
        )
        np.testing.assert_allclose(blocks @ x, dense @ x, atol=1e-13)
        np.testing.assert_allclose(blocks.oriented(True) @ x, dense.T @ x, atol=1e-13)
    assert set(np.ndindex(3, 3)) - set(blocks.blocks) == {(1, 2), (2, 1)}


@pytest.mark.parametrize("kind", LIBRARIES)
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e7)])
def test_each_family_is_accurate_in_any_units(kind, way, transpose, units):
    solver, matrix = kind.plan(PROBLEM.pattern), PROBLEM.matrix(units=units)
    rhs, expected = PROBLEM.case(units=units, transpose=transpose)
    ticket = solver.prepare(matrix)
    assert PROBLEM.error(solver.solve(ticket, matrix, rhs, transpose, ROUGH), expected) < 0.1
    # By way of the factors of another matrix, and then by its own.
    nearby = {"coupling": 1.02, "stiffness": 1.3, "units": units}
    other_rhs, other = PROBLEM.case(**nearby, transpose=transpose)
    assert (
        PROBLEM.error(solver.solve(None, PROBLEM.matrix(**nearby), other_rhs, transpose, CHECKED), other)
        < 1e-9
    )
    assert PROBLEM.error(solver.solve(ticket, matrix, rhs, transpose, CHECKED), expected) < 1e-9
    assert PROBLEM.error(solver.solve(ticket, matrix, rhs, transpose, FULL), expected) < 1e-9


@pytest.mark.parametrize("kind", LIBRARIES)
@pytest.mark.parametrize("changes", [{"contrast": 1e7}, {"leak": 1e-9}, {"coupling": 300.0}])
def test_hard_matrices_are_solved_after_easy_ones(kind, way, changes):
    solver, matrix = kind.plan(PROBLEM.pattern), PROBLEM.matrix(**changes)
    rhs, expected = PROBLEM.case(**changes)
    solver.prepare(PROBLEM.matrix())
    assert PROBLEM.error(solver.solve(None, matrix, rhs, False, CHECKED), expected) < 1e-3
    solver.prepare(PROBLEM.matrix())
    assert PROBLEM.error(solver.solve(solver.prepare(matrix), matrix, rhs, False, ROUGH), expected) < 0.1


@pytest.mark.parametrize("kind", LIBRARIES)
@pytest.mark.parametrize("pivot", [0.0, 1e-17, 1e-13])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_diagonal_of_tiny_pivots_is_solved(kind, way, pivot, transpose):
    """A chain of cells like [[pivot, 1], [1.1, pivot]], which fails in whatever order it is eliminated."""
    unknowns = np.arange(39)[:, None] + np.arange(2)
    pattern = Pattern(unknowns, unknowns.astype(float), np.zeros(2, int), np.zeros(2, int))
    cells = np.array([[pivot, 1.0], [1.1, pivot]]) * np.random.default_rng(0).uniform(1, 1.2, (39, 2, 2))
    dense = np.zeros((40, 40))
    np.add.at(dense, (unknowns[:, :, None], unknowns[:, None]), cells)
    matrix = Matrix(cells, np.ones(40), np.zeros(40, bool))
    solver, rhs = kind.plan(pattern), np.cos(np.arange(40.0))[None]
    expected = np.linalg.solve(dense.T if transpose else dense, rhs[0])[None]
    for accuracy, error in (FULL, 1e-7), (ROUGH, 0.05):
        solution = solver.solve(solver.prepare(matrix), matrix, rhs, transpose, accuracy)
        np.testing.assert_allclose(solution, expected, atol=error * abs(expected).max())
    np.testing.assert_allclose(solver.solve(None, matrix, rhs, transpose, CHECKED), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *((SuperLUSolver, way) for way in ("double", "single", "split")),
        (IterativeSolver, "double"),
        pytest.param(DeviceSolver, "double", marks=pytest.mark.slow),
    ],
    indirect=["way"],
)
def test_any_number_of_scalars_is_solved(kind, way):
    """A pressure and a decay chain of five scalars, all of which drive it."""
    nodes, fields = PROBLEM.size // 4, np.arange(6)
    unknowns = np.hstack([PROBLEM.pattern.unknowns[:, :3] + k * nodes for k in fields])
    components = fields.repeat(3)
    pattern = Pattern(unknowns, PROBLEM.pattern.centroids, components, np.sign(components), True)
    reactions = np.eye(6) - np.eye(6, k=-1)
    reactions[0] = 1
    cells = np.kron(np.eye(6), PROBLEM.laplace) + 10 * np.kron(reactions, PROBLEM.mass)
    scaling = np.bincount(unknowns.ravel(), np.einsum("cii->ci", cells).ravel()) ** -0.5
    cells *= scaling[unknowns, None] * scaling[unknowns][:, None]
    dense, rhs = np.zeros((6 * nodes, 6 * nodes)), np.random.default_rng(0).random((1, 6 * nodes))
    np.add.at(dense, (unknowns[:, :, None], unknowns[:, None]), cells)
    solver, matrix = kind.plan(pattern), Matrix(cells, scaling, np.zeros(6 * nodes, bool))
    for transpose in (False, True):
        x = solver.solve(solver.prepare(matrix), matrix, rhs, transpose, CHECKED)
        np.testing.assert_allclose(x @ (dense if transpose else dense.T), rhs, atol=1e-8)


def test_a_factor_that_is_wrong_even_with_pivoting_gives_no_number(monkeypatch):
    library = SuperLUSolver.library
    factorise = library.factorise
    monkeypatch.setattr(library, "factorise", lambda self, values: factorise(self, 1.1 * values))
    solver, matrix = SuperLUSolver.plan(PROBLEM.pattern), PROBLEM.matrix()
    assert np.isnan(solver.solve(solver.prepare(matrix), matrix, PROBLEM.case()[0], False, FULL)).all()


def test_the_tested_rslab_is_the_one_that_users_get():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    users, tests = (
        [line.split(";")[0] for line in lines if line.startswith("rslab")]
        for lines in (project["dependencies"], project["optional-dependencies"]["test"])
    )
    assert users == tests != []


def assert_no_number_from_singular_matrices(solver):
    floating = PROBLEM.matrix(leak=0.0, coupling=0.0)
    empty_row = np.where(PROBLEM.pattern.unknowns[:, :, None] == 30, 0.0, PROBLEM.matrix().cells)
    not_finite = np.where(np.arange(len(empty_row))[:, None, None] == 3, np.nan, PROBLEM.matrix().cells)
    rhs = PROBLEM.case()[0][:1]
    for matrix in (floating, floating._replace(cells=empty_row), floating._replace(cells=not_finite)):
        assert np.isnan(solver.solve(None, matrix, rhs, True, CHECKED)).all()
        assert np.isnan(solver.solve(solver.prepare(matrix), matrix, rhs, False, CHECKED)).all()
        if solver.on_host:
            assert np.isnan(solver.solve(solver.prepare(matrix), matrix, rhs, False, ROUGH)).all()


@pytest.mark.parametrize("kind", LIBRARIES)
def test_a_singular_matrix_gives_no_number(kind, way):
    assert_no_number_from_singular_matrices(kind.plan(PROBLEM.pattern))


@pytest.mark.slow
def test_the_device_solver_keeps_the_same_promises():
    solver, units = DeviceSolver.plan(PROBLEM.pattern), (1e-9, 1e7)
    assert_no_number_from_singular_matrices(solver)
    rhs, expected = PROBLEM.case(units=units)
    solution = solver.solve(None, PROBLEM.matrix(units=units), rhs[:1], False, CHECKED)
    assert isinstance(solution, np.ndarray)
    assert PROBLEM.error(solution, expected[:1]) < 1e-9


@pytest.mark.parametrize("way", ["split"], indirect=True)
def test_a_constant_flow_is_factorised_once_and_strong_coupling_as_a_whole(way, factorised):
    solver, rhs = SuperLUSolver.plan(PROBLEM.pattern), PROBLEM.case()[0]
    for wind in (0.0, 20.0, 50.0):
        matrix = PROBLEM.matrix(wind=wind)
        solver.solve(solver.prepare(matrix), matrix, rhs, False, ROUGH)
        solver.solve(None, matrix, rhs, True, CHECKED)
    assert [call for call in factorised if call[0] >= PROBLEM.size // 2] == [(PROBLEM.size // 2, np.float32)]
    matrix = PROBLEM.matrix(coupling=1e5)
    solver.solve(solver.prepare(matrix), matrix, rhs, False, FULL)
    assert factorised[-1][0] == PROBLEM.size


def test_callers_that_take_turns_get_their_own_factors(way):
    solver = SuperLUSolver.plan(PROBLEM.pattern)
    tickets = {wind: solver.prepare(PROBLEM.matrix(wind=wind)) for wind in range(0, 60, 10)}
    for wind, ticket in 2 * list(tickets.items()):
        rhs, expected = PROBLEM.case(wind=wind)
        assert (
            PROBLEM.error(solver.solve(ticket, PROBLEM.matrix(wind=wind), rhs, False, CHECKED), expected)
            < 1e-9
        )


def test_factors_go_with_their_solver_and_a_program_outlives_it():
    solver, matrix = SuperLUSolver.plan(PROBLEM.pattern), PROBLEM.matrix()
    rhs, expected = PROBLEM.case()
    arguments = jax.tree.map(np.array, solver), matrix, rhs
    program = jax.jit(
        lambda solver, matrix, rhs: solver.solve(solver.prepare(matrix), matrix, rhs, False, FULL)
    )
    twin = SuperLUSolver.plan(PROBLEM.pattern)
    program(*arguments).block_until_ready()
    del solver
    gc.collect()
    assert len(host._workspaces) == 1
    del twin
    gc.collect()
    assert not host._workspaces
    assert PROBLEM.error(np.asarray(program(*arguments)), expected) < 1e-9


def test_too_many_entries_to_index_are_refused(monkeypatch):
    monkeypatch.setattr(parts, "MOST_ENTRIES", 1000)
    with pytest.raises(MemoryError, match=r"can index 1,000.*coarser"):
        SuperLUSolver.plan(PROBLEM.pattern).prepare(PROBLEM.matrix())
    with pytest.raises(MemoryError, match="can index"):
        SuperLUSolver.plan(PROBLEM.pattern._replace(unknowns=PROBLEM.pattern.unknowns + 2**31))


@pytest.mark.parametrize("kind", LIBRARIES[:2])
def test_a_factorisation_too_large_for_memory_is_refused_after_the_analysis(kind, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**10)
    with pytest.raises(MemoryError, match=r"The factorisation needs.*coarser"):
        kind.plan(PROBLEM.pattern).prepare(PROBLEM.matrix())


@needs_linux
@pytest.mark.slow
def test_running_out_under_ulimit_is_a_memory_error_with_a_remedy():
    code = """
import resource, jax.numpy as jnp, numpy as np
from jaxdd._runtime import memory
from jaxdd._jax.host import memory_errors
jnp.ones(2).block_until_ready()
resource.setrlimit(resource.RLIMIT_AS, (memory._usage("VmSize") + 2**30, resource.RLIM_INFINITY))
memory.require_memory(0.7 * 2**30, "This", memory.SMALLER)
for work in (
    lambda: memory.require_memory(1.2 * 2**30, "This", memory.SMALLER),
    lambda: np.ones(2**28),
    lambda: jnp.ones(2**28).block_until_ready(),
):
    try:
        with memory_errors(memory.SMALLER):
            work()
    except MemoryError as error:
        print(error)
"""
    assert run_python(code).count(memory.SMALLER) == 3


SOLVE_BY_PARDISO = """
from coupled import Coupled
from jaxdd.linear.direct.pardiso import PardisoSolver
from jaxdd.linear.interface import Accuracy
problem = Coupled(24)
solver, matrix, (rhs, expected) = PardisoSolver.plan(problem.pattern), problem.matrix(), problem.case()
print(problem.error(solver.solve(None, matrix, rhs, False, Accuracy.CHECKED), expected))
"""


@needs_mkl
@pytest.mark.slow
def test_pardiso_with_64_bit_integers_and_two_threads():
    assert float(run_python(SOLVE_BY_PARDISO, MKL_INTERFACE_LAYER="ILP64", MKL_NUM_THREADS="2")) < 1e-9


@needs_mkl
@needs_linux
def test_mkl_is_found_in_a_target_folder_and_missed_with_a_word(tmp_path, monkeypatch):
    library = Path(pardiso._libraries()[0]._name)
    (record := tmp_path / "mkl-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: mkl\nVersion: 1\n")
    (record / "RECORD").write_text(f"../../lib/{library.name},,\n")
    monkeypatch.setattr(
        importlib.metadata, "distribution", lambda _: importlib.metadata.Distribution.at(record)
    )
    monkeypatch.setattr(pardiso, "_libraries", pardiso._libraries.__wrapped__)
    with pytest.warns(RuntimeWarning, match="MKL is installed but"):
        assert choice.choose("auto", PROBLEM.pattern) is not pardiso.PardisoSolver
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / library.name).symlink_to(library)
    assert choice.choose("auto", PROBLEM.pattern) is pardiso.PardisoSolver


def test_what_stands_in_for_mkl(monkeypatch):
    monkeypatch.setattr(pardiso, "available", lambda: False)
    with pytest.raises(ImportError, match="pip install mkl"):
        pardiso.PardisoSolver.plan(PROBLEM.pattern)
    for installed, kind in (True, rslab.RslabSolver), (False, SuperLUSolver):
        monkeypatch.setattr(rslab, "available", lambda installed=installed: installed)
        assert choice.choose("auto", PROBLEM.pattern) is kind
