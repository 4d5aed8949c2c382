"""Compiler options reach XLA where they can, and never stop a compilation."""

import jax
import pytest

from jaxdd._jax import compiling

KNOWN = {"xla_cpu_enable_fast_math": False}
GUARD = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@pytest.fixture(autouse=True)
def no_flags(monkeypatch):
    """The flags of the test run would otherwise displace the options. XLA reads them when it starts."""
    jax.devices()
    monkeypatch.setenv("XLA_FLAGS", "")


@pytest.fixture
def passed(monkeypatch):
    """The options of each `jax.jit` that is given any."""
    jit, calls = jax.jit, []

    def record(function, **named):
        calls.extend([named["compiler_options"]] if "compiler_options" in named else [])
        return jit(function, **named)

    monkeypatch.setattr(jax, "jit", record)
    return calls


def test_only_options_that_this_xla_knows_are_offered(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK", KNOWN | {"xla_no_such_option": True})
    assert compiling.quick_options() == KNOWN | GUARD


def test_a_users_flag_is_not_overridden(monkeypatch):
    assert compiling.quick_options()["xla_backend_optimization_level"] == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in compiling.quick_options()


def test_the_options_are_passed_at_the_top_and_left_out_within_a_jit(passed):
    doubled = compiling.quick_jit(lambda x: 2 * x)
    assert doubled(1.0) == jax.jit(lambda x: doubled(x))(1.0) == 2
    top, within = passed
    assert top.items() >= GUARD.items()
    assert within == {}


@pytest.mark.parametrize(
    ("emitters", "quick"), [("xla_cpu_enable_fast_math", KNOWN), ("xla_no_such_option", {})]
)
def test_the_guard_against_wrong_sums_stays_without_the_older_emitter(emitters, quick, passed, monkeypatch):
    monkeypatch.setattr(compiling, "_EMITTERS", emitters)
    monkeypatch.setattr(compiling, "_QUICK", KNOWN | {emitters: False})
    assert compiling.quick_jit(lambda x: 2 * x)(1.0) == 2
    assert passed == [quick | GUARD]
