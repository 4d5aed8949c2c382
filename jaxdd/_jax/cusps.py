"""Finite derivatives for roots and powers of zero, such as the speed |u| of a fluid at rest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdd._jax.jaxprs import apply
from jaxdd._jax.rewriting import rewrite


def flat_at_zero(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function` of one pytree, in which a root of a value that depends on it has the slope zero at zero."""

    def run(argument: Any) -> Any:
        program, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
        leaves = jax.tree.leaves(argument)
        outputs = rewrite(
            program, leaves, [True] * len(leaves), dict.fromkeys(("sqrt", "cbrt", "pow"), _root)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def _root(equation: Any, operands: list[Any], varies: list[bool]) -> list[Any]:
    if not varies[0]:
        return apply(equation, operands)
    base, *exponent = operands
    cusp = base == 0
    for power in exponent:  # from 1 to 2, it is the second derivative that is infinite
        cusp &= (power > 0) & (power < 2) & (power != 1)
    (value,) = apply(equation, [jnp.where(cusp, 1, base), *exponent])
    return [jnp.where(cusp, 0, value)]
