"""Marks: primitives that a solve leaves in a traced program, for `sweep`'s interpreter to act on.

Being part of the program, they survive the `jit`, `grad`, `vmap` and loops that a function may wrap round
its solves, and JAX's caches too. Outside that interpreter they change nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jaxdd._jax.arrays import eager

# True while a sweep traces its function. JAX keys its caches on it, so no unmarked trace is reused.
sweeping = jax.make_user_context(False)
ROOT = "jaxdd_root"  # names what an iteration found, so that a checkpoint can keep it


class Site:
    """The identity of one call of `solve` in a program."""

    def __repr__(self) -> str:
        return "solve"


def report(result: PyTree, code: Array, on_host: bool) -> PyTree:
    """`result`, with a mark that tells the sweep of the status `code`."""
    return tied(result, *report_p.bind(jax.lax.stop_gradient(code), on_host=on_host))


def flag(result: PyTree, faults: tuple[Any, ...], sizes: Array) -> PyTree:
    """`result`, with a mark that tells the sweep of `faults`, whose sizes lie along the last axis."""
    return tied(result, *flag_p.bind(jax.lax.stop_gradient(sizes), faults=faults))


def recall(site: Site, state: Array, warm: Array, inputs: PyTree) -> tuple[Array, Array]:
    """A start that the sweep may replace by a neighbour's root. It is batched wherever `inputs` are."""
    state, warm = recall_p.bind(*jax.lax.stop_gradient((state, warm, *jax.tree.leaves(inputs))), site=site)
    return state, warm


def remember(site: Site, result: PyTree, state: Array, converged: Array) -> PyTree:
    """`result`, with a mark that offers `state` to the next member."""
    return tied(result, *remember_p.bind(*jax.lax.stop_gradient((state, converged)), site=site))


def tied(result: PyTree, one: Array) -> PyTree:
    """`result` times the 1 that a mark or check gives, so that JAX cannot drop that as dead code."""
    return jax.tree.map(lambda leaf: leaf * one.astype(jnp.result_type(leaf)), result)


def _mark(name: str, unread: Callable[..., list[Array]], leading: int, batched: bool) -> Primitive:
    """A primitive that computes `unread` outside a sweep.

    Under `vmap`, its `leading` operands get the batch axis first, and so do its results if `batched`.
    """
    primitive = Primitive(f"jaxdd_{name}")
    primitive.multiple_results = True

    def run(*operands: Any, **_: Any) -> list[Array]:
        return unread(*operands)

    def shapes(*operands: Any, **_: Any) -> list[Any]:
        return list(operands[:leading]) if batched else [jax.core.ShapedArray((), jnp.float64)]

    def batch(operands: list[Any], axes: list[int | None], **options: Any) -> tuple[Any, list[int | None]]:
        size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
        front = [
            jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands[:leading], axes, strict=False)
        ]
        results = primitive.bind(*front, *operands[leading:], **options)
        return results, [0 if batched else None] * len(results)

    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(run))
    batching.primitive_batchers[primitive] = batch
    return primitive


report_p = _mark("report", lambda code: [jnp.ones(())], 1, batched=False)
flag_p = _mark("flag", lambda sizes: [jnp.ones(())], 1, batched=False)
recall_p = _mark("recall", lambda state, warm, *inputs: [state, warm], 2, batched=True)
remember_p = _mark("remember", lambda state, converged: [jnp.ones(())], 2, batched=False)


def named_root(found: PyTree) -> PyTree:
    return found if eager() else jax.tree.map(lambda part: checkpoint_name(part, ROOT), found)
