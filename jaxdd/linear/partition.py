"""The partition of the cells among MPI processes."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxdd._jax.arrays import scatter, xp
from jaxdd._jax.records import Record, static
from jaxdd._runtime.processes import summed


class Partition(Record):
    """This process's `cells` out of `count`, or by default all of them."""

    cells: Int[Array, " cell"] | None = None
    count: int = static(default=0)

    def total(self, part: Array, witness: PyTree = None) -> Array:
        """The sum over all processes, without derivatives. `witness` must be the same in all of them."""
        if self.cells is None:
            return part
        leaves = filter(eqx.is_inexact_array, jax.tree.leaves(witness))
        return summed(part, part, xp.asarray([abs(leaf).sum() for leaf in leaves], float))

    def joined(self, own: Float[Array, "rhs cell n"]) -> Float[Array, "rhs all n"]:
        """The rows of all cells, from those of each process's own."""
        if self.cells is None:
            return own
        return self.total(scatter(self.count, self.cells, own.swapaxes(1, 2))).swapaxes(1, 2)

    def rows(self, table: np.ndarray) -> np.ndarray:
        return table if self.cells is None else table[self.cells]


def deal(centroids: Float[np.ndarray, "cell dim"], processes: int) -> Int[np.ndarray, " cell"]:
    """A process for each cell, by recursive coordinate bisection across the longest extent."""
    owners = np.zeros(len(centroids), np.int32)
    if processes > 1:
        first = processes // 2
        order = np.argsort(centroids[:, np.ptp(centroids, axis=0).argmax()], kind="stable")
        lower, upper = np.split(order, [len(order) * first // processes])
        owners[lower] = deal(centroids[lower], first)
        owners[upper] = first + deal(centroids[upper], processes - first)
    return owners
