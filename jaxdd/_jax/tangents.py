"""Parts for custom derivative rules: the leaves that vary, a given transpose, and a refusal."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


def nonzero(tangents: PyTree) -> PyTree:
    """Which leaves vary. The primals cannot tell, since what a closure has captured may be a plain number."""
    return jax.tree.map(
        lambda t: not isinstance(t, SymbolicZero) and jnp.result_type(t) != jax.dtypes.float0, tangents
    )


def by_varying(
    function: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree
) -> tuple[Callable[[PyTree], PyTree], PyTree, PyTree]:
    """`function` of only those leaves whose tangents are no symbolic zeros; those leaves; their tangents."""
    varies = nonzero(tangents)
    varying, fixed = eqx.partition(primals, varies)
    return lambda part: function(eqx.combine(part, fixed)), varying, eqx.filter(tangents, varies)


def linear_map(
    forward: Callable[[PyTree], PyTree], backward: Callable[[PyTree], PyTree], tangents: PyTree
) -> PyTree:
    """`forward(tangents)`, of the same shapes, whose transpose is `backward`. Both count as constant maps."""
    return jax.lax.custom_linear_solve(
        lambda x: x, tangents, solve=lambda _, b: forward(b), transpose_solve=lambda _, b: backward(b)
    )


def without_derivative(value: Any, inputs: PyTree, message: str) -> Any:
    """`value`, which depends on `inputs` in a way that is not known. To use that derivative is a TypeError.

    Reverse mode and compiled programs raise only if a result needs it.
    """
    traced = [
        x for x in jax.tree.leaves(inputs) if isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)
    ]
    if not traced:
        return value
    return value + _unknown_p.bind(sum(x.real.sum() for x in traced), message=message, is_tangent=False)


def _run(operand: Array, *, message: str, is_tangent: bool) -> Array:
    if is_tangent:
        raise TypeError(message)
    return jnp.zeros_like(operand)


def _jvp(primals: Any, tangents: Any, *, message: str, is_tangent: bool) -> tuple[Array, Array]:
    return (
        _unknown_p.bind(*primals, message=message, is_tangent=is_tangent),
        _unknown_p.bind(*tangents, message=message, is_tangent=True),
    )


def _transpose(cotangent: Any, _: Any, **parameters: Any) -> list[Any]:
    return [None if type(cotangent) is ad.Zero else _unknown_p.bind(cotangent, **parameters)]


_unknown_p = Primitive("jaxdd_unknown_derivative")
_unknown_p.def_impl(_run)
_unknown_p.def_abstract_eval(lambda operand, **_: operand)
mlir.register_lowering(_unknown_p, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_unknown_p] = _jvp
ad.primitive_transposes[_unknown_p] = _transpose
batching.primitive_batchers[_unknown_p] = lambda x, axes, **given: (_unknown_p.bind(*x, **given), axes[0])
