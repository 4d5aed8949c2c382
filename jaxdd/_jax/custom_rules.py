"""Keeping `jax.custom_jvp` rules alive in loops.

In reverse mode JAX hoists constants out of a `scan`, and that replaces each `custom_jvp` call by its body.
A second derivative would then miss the rule. JAX leaves an unknown primitive whole, so the calls hide in one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdd._jax.flat import replaced
from jaxdd._jax.jaxprs import apply, opened
from jaxdd._jax.rewriting import rewrite

_kept_p = Primitive("jaxdd_custom_rule")
_kept_p.multiple_results = True


def keeping_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of pytrees of arrays, whose custom rules hold in derivatives of any order."""

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(program, jax.tree.leaves(arguments)))

    return run


def evaluate(program: Any, operands: Sequence[Any], tangents: int = 0) -> list[Any]:
    """The outputs of a jaxpr, with its `custom_jvp` calls wrapped in that primitive.

    Calls that depend on the last `tangents` operands are not wrapped, so that JAX can transpose them.
    """

    def keep(equation: Any, given: list[Any], linear: list[bool]) -> list[Any]:
        call = functools.partial(apply, equation)
        return call(given) if any(linear) else _kept_p.bind(*given, call=jax.make_jaxpr(call)(given))

    linear = [False] * (len(operands) - tangents) + [True] * tangents
    return rewrite(program, operands, linear, {"custom_jvp_call": keep})


def _run(*operands: Any, call: Any) -> list[Any]:
    return jax.core.eval_jaxpr(*opened(call), *operands)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, call: Any) -> tuple[list[Any], list[Any]]:
    moving = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def jvp(primals: list[Any], tangents: list[Any]) -> Any:
        def of_moving(*moved: Any) -> list[Any]:
            return _run(*replaced(primals, moving, moved), call=call)

        return jax.jvp(of_moving, [primals[index] for index in moving], tangents)

    given = list(primals), [tangents[index] for index in moving]
    outputs = evaluate(jax.make_jaxpr(jvp)(*given), given[0] + given[1], len(moving))
    return outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, call: Any) -> tuple[list[Any], list[int]]:
    outputs = keeping_rules(jax.vmap(functools.partial(_run, call=call), tuple(axes)))(*operands)
    return outputs, [0] * len(outputs)


_kept_p.def_impl(_run)
_kept_p.def_effectful_abstract_eval(lambda *_, call: (call.out_avals, call.effects))
mlir.register_lowering(_kept_p, mlir.lower_fun(_run))
ad.primitive_jvps[_kept_p] = _jvp
batching.primitive_batchers[_kept_p] = _batch
