"""The Taylor remainder test of the derivatives of an objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


class TaylorTest(NamedTuple):
    """The remainder of the expansion at each step, and the order at which it falls between steps."""

    steps: Float[np.ndarray, " step"]
    remainders: Float[np.ndarray, " step"]
    orders: Float[np.ndarray, " step-1"]

    @property
    def order(self) -> float:
        """The median of `orders`: 2 for a right gradient, and 3 with a right Hessian."""
        return float(np.median(self.orders))


def taylor_test(
    function: Callable[[Any], Array],
    parameters: PyTree,
    direction: PyTree | None = None,
    *,
    hessian: bool = False,
    step: float = 0.02,
    seed: int = 0,
) -> TaylorTest:
    """Compare a scalar function with its expansion from `jax.grad`, as a step is halved four times.

    Args:
        function: The objective.
        parameters: A pytree, such as a `Model`. Its floating-point leaves vary.
        direction: A like pytree. By default it is random, and proportional to each entry that is not zero.
        hessian: Include the second-order term, from a Hessian-vector product.
        step: The longest step. Shorten it if the orders are still settling, lengthen it if they are noise.
        seed: For the default direction.
    """

    def is_number(leaf: Any) -> bool:
        return isinstance(leaf, float) or eqx.is_inexact_array(leaf)

    numbers, others = eqx.partition(parameters, is_number)
    point, rng = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), numbers), np.random.default_rng(seed)
    if not jax.tree.leaves(point):
        raise ValueError("parameters holds no floating-point number to vary. Write 1.0 for 1.")
    if direction is None:
        direction = jax.tree.map(lambda x: jnp.where(x == 0, 1.0, x) * rng.uniform(0.5, 1.5, x.shape), point)
    else:
        direction = eqx.filter(direction, jax.tree.map(is_number, parameters))
    direction = jax.tree.map(lambda x, d: jnp.broadcast_to(jnp.asarray(d, float), x.shape), point, direction)

    def objective(values: PyTree) -> Array:
        return function(eqx.combine(values, others))

    def along(vector: PyTree) -> float:
        return float(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, vector, direction))))

    if hessian:
        gradient, product = jax.jvp(jax.grad(objective), (point,), (direction,))
        slope, curvature = along(gradient), along(product)
    else:
        slope, curvature = along(jax.grad(objective)(point)), 0.0
    steps = step / 2.0 ** np.arange(5)
    moved = (jax.tree.map(lambda x, d, h=h: x + h * d, point, direction) for h in (0.0, *steps))
    value, *values = (float(objective(values)) for values in moved)
    remainders = abs(np.array(values) - value - steps * slope - steps**2 / 2 * curvature)
    with np.errstate(divide="ignore", invalid="ignore"):
        return TaylorTest(steps, remainders, np.log2(remainders[:-1] / remainders[1:]))
