"""Options that shorten XLA's compilation. They are for single programs, never for the user's process."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdd._jax.arrays import eager

# With both, JAX 0.10 compiles a Jacobian sooner, and it runs no slower. JAX 0.12 lacks the first.
_EMITTERS = "xla_cpu_use_fusion_emitters"
_QUICK: dict[str, Any] = {_EMITTERS: False, "xla_backend_optimization_level": 1}
# YNNPACK's fusions get some sums of products of broadcasts wrong, so it is kept to matrix products.
_RIGHT_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# XLA drops barriers before it fuses, and then computes a sum over edges again for each edge that reads it.
_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
_with_barriers: set[Callable[..., Any]] = set()


def keeping_barriers(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a kernel whose `opaque` arrays are to be stored. Its derivatives keep them too."""
    _with_barriers.add(function)
    return function


def _keeps_barriers(function: Any) -> bool:
    return _keeps_barriers(function.function) if hasattr(function, "function") else function in _with_barriers


def quick_options(function: Any = None) -> dict[str, Any]:
    """`compiler_options` for a `jax.jit`. JAX refuses to call such a function within another `jit`."""
    if not eager():
        return {}
    users = os.environ.get("XLA_FLAGS", "")
    candidates = _QUICK | _RIGHT_SUMS | (_BARRIERS if _keeps_barriers(function) else {})
    return {name: value for name, value in candidates.items() if name not in users and _accepted(name, value)}


def quick_jit(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    """`jax.jit` for a whole solve, with those options if it is the outermost.

    The lower level of optimisation is taken only together with the older emitter.
    """

    @functools.cache
    def compiled(*options: tuple[str, Any]) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=dict(options), **static)

    @functools.wraps(function)
    def run(*arguments: Any, **named: Any) -> Any:
        options = quick_options()
        if _EMITTERS not in options:
            options = {name: value for name, value in options.items() if name not in _QUICK}
        return compiled(*options.items())(*arguments, **named)

    return run


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(compiler_options={name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
