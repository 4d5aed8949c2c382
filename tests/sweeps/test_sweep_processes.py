"""Sweeps over several devices, and over two real processes on this machine."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import worker
from numpy.testing import assert_allclose, assert_array_equal

from jaxdd.linear import host

HERE = Path(__file__).parent
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Gloo and signals")]
ENVIRONMENT = {
    "PYTHONPATH": os.pathsep.join(map(str, [HERE, HERE.parent, HERE.parents[1]])),
    "JAX_PLATFORMS": "cpu",
    **dict.fromkeys(["no_proxy", "no_grpc_proxy"], "127.0.0.1"),
}


def assert_same(actual, desired):
    """The program for two devices is another one, and may round differently."""
    assert_allclose(actual, desired, rtol=1e-13)


@contextlib.contextmanager
def two_processes(folder, allowed):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [
        subprocess.Popen(
            [sys.executable, *map(str, [HERE / "worker.py", port, rank, folder, allowed])],
            env=os.environ | ENVIRONMENT | {"PYTHONHASHSEED": str(rank + 1)},
        )
        for rank in range(2)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow(minutes=2)
def test_two_processes_resume_after_a_kill_and_agree_with_one(tmp_path, monkeypatch):
    with two_processes(tmp_path, allowed=1) as (survivor, victim):
        assert victim.wait(600) == -signal.SIGKILL
        # The survivor has stored the first round, in which the victim took part, and may wait for the second.
        with contextlib.suppress(subprocess.TimeoutExpired):
            assert survivor.wait(5) != 0
    assert len(list((tmp_path / "chunks").glob("chunk-*"))) == 2
    shutil.copytree(tmp_path / "chunks", tmp_path / "copy")
    with two_processes(tmp_path, allowed=-1) as processes:
        assert [process.wait(600) for process in processes] == [0, 0]

    unbroken = worker.run(None)
    jax.tree.map(assert_same, worker.run(tmp_path / "copy"), unbroken)

    factorise, calls = host._factorise.function, []
    monkeypatch.setattr(host._factorise, "function", lambda *a: calls.append(None) or factorise(*a))
    value, slope = map(float, jax.value_and_grad(worker.loss)(1.0))
    with_gradient = len(calls)
    assert_same(worker.loss(1.0), value)
    assert with_gradient < 2 * (len(calls) - with_gradient), "the backward pass solves again"
    assert_allclose(slope, (worker.loss(1.0001) - worker.loss(0.9999)) / 2e-4, rtol=1e-6)

    for rank in range(2):
        with np.load(tmp_path / f"{rank}.npz") as report:
            for index, leaf in enumerate(jax.tree.leaves(unbroken)):
                assert_same(report[f"arr_{index}"], leaf)
            assert report["rounds"] == 2  # of three
            assert_allclose(report["loss"], [value, slope], rtol=1e-9)
            assert_array_equal(report["own"], -worker.GAMMA - rank)
            disagreement, refusal = report["refusals"]
            assert "One process calls sweep with another batch" in disagreement
            assert "holds a sweep with another batch" in refusal
    assert not (tmp_path / "unreachable").exists()


def test_three_local_devices():
    """The tests with the stand-in solve hold as they are."""
    chosen = "chains_skip or stays_out or jacfwd or inner_sweeps"
    command = [sys.executable, "-m", "pytest", "-q", str(HERE / "test_sweep_members.py"), "-k", chosen]
    subprocess.run(command, env=os.environ | ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)
