"""Unknown functions: continuous and piecewise linear on a mesh, on a wall or in time."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdd.fem.probes import Locator
from jaxdd.inverse.observations import as_times
from jaxdd.mesh import Mesh

# How far outside a cell, relative to its diameter, a point still belongs to it. Two meshes of one curved
# wall differ by less.
_REACH = 0.2


class FieldSpace:
    """The continuous, piecewise linear functions on a mesh, on one of its walls, or between ticks.

    The mesh need not be the one that the flow is solved on.

    Args:
        domain: A mesh, or increasing ticks along one axis, such as time.
        boundary: The name of a wall, for functions that live on it alone.

    Attributes:
        points: The nodes, of shape (n, dim), or the ticks. A function has one value for each.
    """

    def __init__(self, domain: Mesh | ArrayLike, *, boundary: str | None = None):
        if isinstance(domain, Mesh):
            if boundary is not None:
                domain.boundary_facets(boundary)
            simplices = domain.cells if boundary is None else domain.boundaries[boundary]
            used, numbers = np.unique(simplices, return_inverse=True)
            self.points, cells = domain.points[used], numbers.reshape(simplices.shape)
        else:
            self.points = _ticks(domain, boundary)
            cells = np.arange(len(self.points) - 1)[:, None] + np.arange(2)
        self.simplices = Simplices(self.points.reshape(len(self.points), -1), cells)

    def __len__(self) -> int:
        return len(self.points)

    def function(self, values: Float[ArrayLike, "node ..."]) -> Callable[[ArrayLike], Array]:
        """The function of one point, or one time, with these values at the nodes. It is NaN far outside."""
        nodal = jnp.asarray(values, float)
        if nodal.shape[:1] != (len(self),):
            raise ValueError(f"The values have shape {nodal.shape}, but there are {len(self)} nodes.")

        def at(x: ArrayLike) -> Array:
            if jnp.shape(x) != self.points.shape[1:]:
                raise ValueError(
                    f"This function takes one point of shape {self.points.shape[1:]}, not {jnp.shape(x)}. "
                    "Use jax.vmap for several."
                )
            cell, weights, near = self.simplices.project(jnp.asarray(x, float).ravel())
            value = jnp.tensordot(weights, nodal[jnp.asarray(self.simplices.cells)[cell]], 1)
            return jnp.where(near, value, jnp.nan)

        return at


class Simplices:
    """The geometry of a `FieldSpace`, whose cells may have fewer dimensions than their points."""

    def __init__(self, points: Float[np.ndarray, "node dim"], cells: Int[np.ndarray, "cell corner"]):
        self.cells, self._corners = cells, points[cells]
        edges = self._corners[:, 1:] - self._corners[:, :1]
        self.measures = np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(edges.shape[1])
        inverse = np.linalg.pinv(edges)
        # The gradients of the barycentric coordinates, of shape (cell, dim, corner).
        self.slopes = np.concatenate([-inverse.sum(2, keepdims=True), inverse], 2)
        self._reach = _REACH * np.linalg.norm(np.ptp(self._corners, axis=1), axis=1)
        self._locator = Locator(points, cells.T, np.zeros(cells.T.shape), self._reach[:, None])

    def project(self, x: Float[Array, " dim"]) -> tuple[Array, Array, Array]:
        """The closest cell, the barycentric coordinates there, and whether it is within reach."""
        cell, closeness = self._locator.best(x, self._closeness)
        return cell, self._weights(cell, x), -closeness <= jnp.asarray(self._reach)[cell] ** 2

    def _weights(self, cell: Array, x: Array) -> Float[Array, " corner"]:
        weights = self._locator.coordinates(cell, x)
        weights = jnp.where(weights < -1e-12, 0.0, weights)
        return weights / weights.sum()

    def _closeness(self, cell: Array, x: Array) -> Array:
        return -jnp.square(self._weights(cell, x) @ jnp.asarray(self._corners)[cell] - x).sum()

    def gradient(self) -> scipy.sparse.csr_array:
        """The matrix from nodal values to each cell's gradient."""
        count, dim, corners = self.slopes.shape
        rows, columns = np.arange(count * dim).repeat(corners), self.cells.repeat(dim, 0).ravel()
        return scipy.sparse.csr_array((self.slopes.ravel(), (rows, columns)))


def _ticks(domain: ArrayLike, boundary: str | None) -> np.ndarray:
    ticks = np.asarray(domain)
    if ticks.dtype.kind in "mM" or (ticks.dtype.kind == "O" and ticks.ndim == 1):
        ticks = as_times("The ticks", domain)
    if ticks.dtype.kind not in "fiu" or boundary is not None:
        raise TypeError("FieldSpace takes a jaxdd.Mesh, such as space.mesh, or ticks without a boundary.")
    if ticks.ndim != 1 or len(ticks) < 2 or not np.isfinite(ticks).all() or (ticks[1:] <= ticks[:-1]).any():
        raise ValueError("The ticks of a FieldSpace must be two or more finite, increasing numbers.")
    return ticks.astype(float)
