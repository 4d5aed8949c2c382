"""Compiler options never stop a compilation."""

import jax

from jaxdd._core import compiling


def doubled(x):
    return jax.jit(lambda x: 2 * x, compiler_options=compiling.quick_options())(x)


def test_only_options_that_this_xla_knows_are_offered(monkeypatch):
    known = {"xla_cpu_enable_fast_math": False}
    monkeypatch.setattr(compiling, "_CANDIDATES", known | {"xla_no_such_option": True})
    assert compiling.quick_options() == known


def test_the_options_work_at_the_top_and_are_left_out_within_a_jit():
    assert doubled(1.0) == jax.jit(doubled)(1.0) == 2
