"""The tests solve small problems, so their time is compilation: make that cheap, and share it."""

import os
import tempfile
from importlib.metadata import version

import pytest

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


def pytest_addoption(parser):
    parser.addoption(
        "--linear",
        choices=("pardiso", "superlu", "device", "iterative"),
        help='what "auto" stands for',
    )
    parser.addoption("--share", nargs=2, type=int, metavar=("K", "N"), help="every Nth test, from the Kth")


@pytest.hookimpl(trylast=True)  # after the markers have selected
def pytest_collection_modifyitems(config, items):
    if share := config.getoption("share"):
        first, step = share
        config.hook.pytest_deselected(items=[item for i, item in enumerate(items) if (i - first) % step])
        items[:] = items[first % step :: step]


def pytest_configure(config):
    if chosen := config.getoption("linear"):
        from jaxdd.linear import choice

        choose = choice.choose
        choice.choose = lambda name, *rest: choose(chosen if name == "auto" else name, *rest)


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
