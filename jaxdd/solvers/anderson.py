"""Anderson acceleration of a fixed-point iteration x ← x − f(x). On a linear problem it is GMRES."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import norm, with_row, xp
from jaxdd.linear.dense import solve

Vector = Float[Array, " n"]
_RIDGE = 1e-10  # keeps the Gram matrix of unit vectors regular


class Anderson(NamedTuple):
    """The history, in ring buffers.

    Attributes:
        corrections: Differences of successive weighted f(x), normalised. `gram` has their inner products.
        updates: Those of x − f(x), scaled alike.
        correction: The latest weighted f(x), and `update` the latest x − f(x).
    """

    corrections: Float[Array, "depth n"]
    updates: Float[Array, "depth n"]
    gram: Float[Array, "depth depth"]
    correction: Vector
    update: Vector
    seen: Int[Array, ""]

    @staticmethod
    def start(depth: int, size: int) -> "Anderson":
        past, last = (depth, size), xp.zeros(size)
        return Anderson(
            xp.zeros(past), xp.zeros(past), xp.zeros((depth, depth)), last, last, xp.zeros((), int)
        )

    def advance(self, update: Vector, correction: Vector) -> tuple[Vector, "Anderson"]:
        """The next iterate, given x − f(x) and f(x) times the weights of the norm. `self` is used up."""
        depth = len(self.gram)
        if depth == 0:
            return update, self
        slot, change = self.seen % depth, correction - self.correction
        length = norm(change)
        scale = xp.where((self.seen > 0) & (length > 0), 1 / length, 0.0)
        corrections = with_row(self.corrections, slot, scale * change)
        updates = with_row(self.updates, slot, scale * (update - self.update))
        products, new = xp.einsum("ki,i->k", corrections, scale * change), np.arange(depth) == slot
        gram = xp.where(new[:, None], products, xp.where(new, products[:, None], self.gram))
        mix = solve(gram + _RIDGE * np.eye(depth), xp.einsum("ki,i->k", corrections, correction))
        mixed = update - xp.einsum("k,ki->i", mix, updates)
        return mixed, Anderson(corrections, updates, gram, correction, update, self.seen + 1)
