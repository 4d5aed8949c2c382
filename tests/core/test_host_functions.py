"""Host functions through XLA's own interface and through `pure_callback`, and running out of memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SPACE, cavity
from numpy.testing import assert_allclose, assert_array_equal

import jaxdd
from jaxdd._jax import host
from jaxdd._jax.host import HostFunction, TooLarge, memory_errors


@pytest.fixture
def fallback(monkeypatch):
    monkeypatch.setattr(host, "_interface_version", lambda: None)


@pytest.fixture(params=["custom_call", "callback"])
def route(request):
    if request.param == "callback":
        request.getfixturevalue("fallback")
    return request.param


@HostFunction
def doubled(values):
    return 2 * values.astype(complex if values.dtype.kind == "c" else float)


@HostFunction
def allocated(size):
    if size < 0:
        raise TooLarge("The factor needs 3 GiB. Use a coarser mesh.")
    if size == 0:
        raise ValueError("no size")
    return np.empty(int(size), np.uint8).size


@pytest.mark.parametrize("dtype", ["u1", "i4", "f4", "f8", "c16"])
def test_the_result_has_the_declared_type(route, dtype):
    function, values = jax.jit(jax.vmap(lambda x: doubled(x, x))), np.arange(6).reshape(2, 3).astype(dtype)
    assert ("callback" in function.lower(values).as_text().replace("test_", "")) == (route == "callback")
    assert_array_equal(function(values), 2 * values, strict=True)


@pytest.mark.parametrize(
    ("size", "error", "message"),
    [
        (2**60, MemoryError, r"^The computation ran out of memory \(Unable to allocate.*\)\. Try less\.$"),
        (-1, MemoryError, r"^The factor needs 3 GiB\. Use a coarser mesh\.$"),
        (0, (ValueError, jax.errors.JaxRuntimeError), "no size"),
    ],
)
def test_errors_of_a_host_function_arrive(route, size, error, message):
    def function(size):
        return allocated(jax.ShapeDtypeStruct((), int), size)

    for run in (function, jax.jit(function)):
        with pytest.raises(error, match=message), memory_errors("Try less."):
            jax.block_until_ready(run(size))


def test_xla_running_out_is_a_memory_error():
    with pytest.raises(MemoryError, match="coarser mesh"), memory_errors():
        jax.jit(lambda x: jnp.full(2**50, x))(1.0).block_until_ready()


@pytest.mark.slow
def test_a_solve_and_its_gradient_through_callbacks(request):
    def compiled():
        jax.clear_caches()
        function = jax.value_and_grad(lambda gamma: jaxdd.solve(SPACE, cavity(gamma=gamma)).flux("left")[0])
        return jax.jit(function).lower(10.0)

    direct = compiled().compile()(10.0)
    request.addfinalizer(jax.clear_caches)
    request.getfixturevalue("fallback")
    lowered = compiled()
    assert "python_cpu_callback" in lowered.as_text()
    assert_allclose(lowered.compile()(10.0), direct, rtol=1e-9)
