"""The tests solve small problems, so their time is compilation: make that cheap, and share it."""

import itertools
import os
import random
import tempfile
import time
from importlib.metadata import version

import pytest

_START = time.monotonic()
_LENIENCE = 5  # a test fails once it has taken this many times its minutes
_IN_A_ROW = 8  # neighbours that a rotation keeps together, since they share their traces

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("MKL_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxdd-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAXDD_CACHE", f"{os.environ['JAX_COMPILATION_CACHE_DIR']}/jaxdd")


def pytest_addoption(parser):
    parser.addoption(
        "--linear",
        choices=("pardiso", "superlu", "device", "iterative"),
        help='what "auto" stands for',
    )
    parser.addoption(
        "--rotate",
        nargs=2,
        type=float,
        metavar=("SEED", "MINUTES"),
        help="shuffle the tests by the seed, and start none that may end after these minutes",
    )


def minutes_of(item):
    marks = [mark.kwargs.get("minutes", 1) for mark in item.iter_markers("slow")]
    return max(marks, default=0)


@pytest.hookimpl(trylast=True)  # after the markers have selected
def pytest_collection_modifyitems(config, items):
    for item in items:
        item.add_marker(pytest.mark.timeout(60 * _LENIENCE * max(minutes_of(item), 1)))
    if rotation := config.getoption("rotate"):
        runs = [
            run[start : start + _IN_A_ROW]
            for run in (list(group) for _, group in itertools.groupby(items, lambda item: item.path))
            for start in range(0, len(run), _IN_A_ROW)
        ]
        random.Random(rotation[0]).shuffle(runs)
        items[:] = itertools.chain(*runs)


def pytest_runtest_setup(item):
    rotation = item.config.getoption("rotate")
    if rotation and (time.monotonic() - _START) / 60 + minutes_of(item) > rotation[1]:
        pytest.skip("not in this rotation")
    if item.get_closest_marker("direct") and item.config.getoption("linear") == "iterative":
        pytest.skip("needs a direct solver")


def pytest_configure(config):
    if (
        getattr(config.option, "dist", None) == "load"
    ):  # each process then takes neighbours, which share traces
        config.option.dist = "worksteal"
    if chosen := config.getoption("linear"):
        from jaxdd.linear import choice

        choose = choice.choose
        choice.choose = lambda name, *rest: choose(chosen if name == "auto" else name, *rest)


@pytest.fixture
def one_program(monkeypatch):
    """A transformation traces all of a solve, as it does for a second derivative or an accelerator."""
    monkeypatch.setattr("jaxdd._jax.hosting._must_be_seen", lambda _: True)


@pytest.fixture(params=["pseudostress", "conservative", "darcy"])
def flow(request):
    return request.param


@pytest.fixture(
    params=[
        "pseudostress",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("conservative", "darcy")),
    ]
)
def costly_flow(request):
    """For tests that compile a whole program."""
    return request.param
