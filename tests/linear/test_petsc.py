"""`linear="petsc"` in real processes on loopback, against a direct solver in this one."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys

import in_processes
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd
from jaxdd.linear.iterative import petsc
from jaxdd.linear.partition import deal

pytestmark = pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
INSTALLED = shutil.which("mpiexec") and importlib.util.find_spec("petsc4py")
OPEN_MPI = {
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def with_petsc(test):
    return pytest.mark.slow(pytest.mark.skipif(not INSTALLED, reason="needs the extra petsc")(test))


def launch(name, folder, *options, processes=2, seconds=240):
    command = ["mpiexec", "-n", str(processes), sys.executable, in_processes.__file__, name, folder, *options]
    return subprocess.run(command, env=os.environ | OPEN_MPI, capture_output=True, text=True, timeout=seconds)


def results(name, folder, processes=2, **options):
    run = launch(name, folder, processes=processes, **options)
    assert run.returncode == 0, run.stderr
    return np.array([json.loads((folder / f"{rank}.json").read_text()) for rank in range(processes)])


@pytest.mark.parametrize("processes", [1, 2, 3, 7])
def test_the_cells_are_dealt_evenly_and_in_compact_parts(processes):
    centroids = jaxdd.rectangle(12, 12).centroids
    owners = deal(centroids, processes)
    assert np.ptp(np.bincount(owners, minlength=processes)) <= 1
    boxes = [np.ptp(centroids[owners == rank], axis=0).prod() for rank in range(processes)]
    assert sum(boxes) <= 1.1


def test_without_the_extra_the_message_tells_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    petsc._library.cache_clear()
    with pytest.raises(ImportError, match=r"pip install .*\[petsc\]"):
        in_processes.one_solve()


@with_petsc
@pytest.mark.parametrize("name", ["steady", "large", "transient", "split"])
def test_values_and_derivatives_equal_those_of_a_direct_solver(name, tmp_path):
    expected = np.concatenate([np.ravel(each) for each in getattr(in_processes, name)(jaxdd.Newton())])
    for found in results(name, tmp_path):
        assert_allclose(found, expected, rtol=1e-5 if name == "split" else 1e-7, atol=1e-10)


@with_petsc
def test_one_process_shows_progress_and_all_can_read_what_it_wrote(tmp_path):
    run = launch("long_run", tmp_path)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count(" 0/4 ") == 1
    final, stored = np.reshape(json.loads((tmp_path / "1.json").read_text()), (2, 2))
    assert_allclose(stored, final, rtol=1e-12)
    assert len(list(tmp_path.glob("*.vtu"))) == 5


@with_petsc
@pytest.mark.parametrize(
    ("name", "cause"), [("killed", ""), ("failing", "ZeroDivisionError"), ("leaving", "AssertionError")]
)
def test_if_one_process_ends_all_do_and_the_restart_file_is_whole(name, cause, tmp_path):
    run = launch(name, tmp_path)
    assert run.returncode != 0 and cause in run.stderr
    stored, space = jaxdd.load(tmp_path / "run.npz"), in_processes.DARCY
    steps = round(float(stored.time) / 0.02)
    assert 1 <= steps <= 4
    expected = jaxdd.simulate(space, in_processes.cavity(space), {}, dt=0.02, steps=steps).final
    assert_allclose(stored.flux("left"), expected.flux("left"), rtol=1e-7)


@with_petsc
def test_processes_with_different_models_are_stopped(tmp_path):
    run = launch("unseeded", tmp_path)
    assert run.returncode != 0 and "with different numbers" in run.stderr


@with_petsc
def test_users_options_apply_and_a_stall_is_a_failure(tmp_path):
    run = launch("one_solve", tmp_path, "-pc_type", "none", "-ksp_max_it", "2", "-ksp_converged_reason")
    assert "DIVERGED_ITS iterations 2" in run.stdout
    assert run.returncode != 0 and "linear solver stalled" in run.stderr


@with_petsc
@pytest.mark.slow(minutes=4)
def test_each_of_two_processes_needs_under_two_thirds_of_the_memory(tmp_path):
    (alone,), together = (results("cube", tmp_path, processes, seconds=1800) for processes in (1, 2))
    assert_allclose(together[:, :2], [alone[:2]] * 2, rtol=1e-8)
    assert together[:, 2].max() <= 0.65 * alone[2]
