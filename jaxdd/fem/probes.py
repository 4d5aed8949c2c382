"""Finding the cell that holds a point. One locator serves known and traced points, and traced meshes."""

import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import constant, opaque, xp
from jaxdd._jax.host import HostFunction
from jaxdd._jax.tracing import is_traced
from jaxdd.fem.geometry import Geometry

OUTSIDE = -1
SLACK = 1e-5  # in barycentric coordinates: a point given on a wall to single precision is inside
_INSIDE = -1e-12  # deep enough to end the search
_NEIGHBOURS, _PAIRS = (
    12,
    2**21,
)  # cells tried next to the nearest, and pairs of a point and a cell held at once
_NEAREST = 768  # cells among which to find one close to a point outside
_REMEMBERED = 4  # locators of the meshes that compiled code has asked about


class _Tree(NamedTuple):
    """A k-d tree as arrays. A leaf is its own child, and lists the cells that reach into its region."""

    axes: Int[np.ndarray, " node"]
    splits: Float[np.ndarray, " node"]
    children: Int[np.ndarray, "node 2"]
    leaves: Int[np.ndarray, " node"]
    cells: Int[np.ndarray, "candidate leaf"]


class Locator:
    """Cell numbers for points, or `OUTSIDE`. The cells may have fewer dimensions than the points.

    `bulges` tells how far a curved wall may lie beyond each side of each cell, as a share of its height.
    `best` also tries a cell for points up to its `reach` away.
    """

    def __init__(
        self,
        points: np.ndarray,
        vertices: np.ndarray,
        bulges: Float[np.ndarray, "side cell"],
        reach: Float[np.ndarray, "cell 1"] | float = 0.0,
    ):
        from scipy.spatial import KDTree  # slow to import

        corners = points[vertices.T]
        self._corners, self._bulges, self._reach = corners, bulges.T, reach
        edges = corners[:, 1:] - corners[:, :1]
        if len(vertices) > points.shape[1]:
            self._inverses = np.linalg.inv(np.where(np.linalg.det(edges)[:, None, None] == 0, np.nan, edges))
        else:
            self._inverses = np.linalg.pinv(edges)
        # Distances count in typical cells, which may be far longer than high.
        extents = np.ptp(corners, axis=1) + reach
        self._units = np.maximum(np.median(extents, axis=0), np.finfo(float).tiny ** 0.25)
        self._tree = KDTree(corners.mean(1) / self._units)

    def __call__(
        self, points: Float[np.ndarray, "point dim"], nearest: bool = False
    ) -> Int[np.ndarray, " point"]:
        """Try the cells with the nearest centroids, and more of them for the points not yet placed.

        With `nearest`, a point outside the mesh gets a cell close to it.
        """
        cells, depths = np.zeros(len(points), int), np.full(len(points), -np.inf)
        pending = np.flatnonzero(np.isfinite(points).all(1))
        for count, enough in self._rounds(nearest):
            for batch in np.array_split(pending, len(pending) * count // _PAIRS + 1):
                near = self._tree.query(points[batch] / self._units, count)[1].reshape(len(batch), count)
                depth = self._depth(near, points[batch, None])
                cells[batch], depths[batch] = near[np.arange(len(batch)), depth.argmax(1)], depth.max(1)
            if not len(pending := pending[depths[pending] < enough]):
                break
        return np.where(nearest | (depths >= -SLACK), cells, OUTSIDE)

    def traced(self, points: Float[Array, "point dim"]) -> Int[Array, " point"]:
        """The same within a program, and with no call of the host."""
        cells, depths = self.best(points, self._depth)
        return jnp.where(depths >= -SLACK, cells, OUTSIDE)

    def best(
        self, points: Float[Array, "*point dim"], score: Callable[[Array, Array], Array]
    ) -> tuple[Int[Array, "*point"], Float[Array, "*point"]]:
        """Of the cells near each traced point, the one with the highest `score(cells, points)`, and that."""
        tree, points = opaque(jax.tree.map(jnp.asarray, self._flattened)), constant(points)
        first, scaled = jnp.zeros(points.shape[:-1], np.int32), points / self._units

        def descend(nodes: Array) -> Array:
            along = jnp.take_along_axis(scaled, tree.axes[nodes][..., None], -1)[..., 0]
            return tree.children[nodes, (along > tree.splits[nodes]).astype(int)]

        leaves = tree.leaves[jax.lax.while_loop(lambda nodes: (tree.leaves[nodes] < 0).any(), descend, first)]

        def compare(best: tuple[Array, Array], candidates: Array) -> tuple[tuple[Array, Array], None]:
            new = score(candidates[leaves], points)
            return (jnp.where(new > best[1], candidates[leaves], best[0]), jnp.fmax(new, best[1])), None

        return jax.lax.scan(compare, (first, jnp.full(first.shape, -np.inf)), tree.cells)[0]

    def coordinates(self, cells: Any, points: Any) -> Float[Array, "*point corner"]:
        """The barycentric ones of points, or of their projections on cells of fewer dimensions."""
        arrays = _arrays(cells, points)
        origins, inverses = (arrays.asarray(array)[cells] for array in (self._corners[:, 0], self._inverses))
        reference = arrays.einsum("...i,...ir->...r", points - origins, inverses)
        return arrays.concatenate([1 - reference.sum(-1, keepdims=True), reference], -1)

    def _rounds(self, nearest: bool) -> Iterator[tuple[int, float]]:
        """How many cells to try, and the depth that ends the search. Most points lie in the first."""
        yield 1, SLACK
        count, most = _NEIGHBOURS, min(self._tree.n, _NEAREST) if nearest else self._tree.n
        while count < most:
            yield count, _INSIDE
            count *= 8
        yield most, _INSIDE

    def _depth(self, cells: Any, points: Any) -> Any:
        """The least barycentric coordinate. It is not negative between a facet and its curved wall."""
        coordinates, arrays = self.coordinates(cells, points), _arrays(cells, points)
        depths = arrays.minimum(coordinates + arrays.asarray(self._bulges)[cells], abs(coordinates))
        return arrays.where(arrays.isnan(depths), -np.inf, depths).min(-1)  # XLA's minimum may skip NaN

    @functools.cached_property
    def _flattened(self) -> _Tree:
        growth = (self._bulges + SLACK).sum(1, keepdims=True)
        margins = growth * np.ptp(self._corners, axis=1) + self._reach
        low = (self._corners.min(1) - margins) / self._units
        high = (self._corners.max(1) + margins) / self._units
        pending, nodes, lists = [(self._tree.tree, np.arange(self._tree.n))], [], list[np.ndarray]()
        for number, (node, cells) in enumerate(pending):
            if isinstance(node, self._tree.leafnode):
                nodes.append((0, 0.0, (number, number), len(lists)))
                lists.append(cells)
            else:
                axis, split = node.split_dim, node.split
                nodes.append((axis, split, (len(pending), len(pending) + 1), -1))
                pending.append((node.less, cells[low[cells, axis] <= split]))
                pending.append((node.greater, cells[high[cells, axis] >= split]))
        axes, splits, children, leaves = map(np.array, zip(*nodes, strict=True))
        most = max(map(len, lists))
        table = np.stack([np.resize(cells, most) for cells in lists], 1)
        return _Tree(axes, splits, children.astype(np.int32), leaves, table.astype(np.int32))


def _arrays(*arguments: Any) -> Any:
    """Unlike `xp`, this leaves known points to NumPy within a program too."""
    return jnp if is_traced(arguments) else np


def locate(
    points: Any, vertices: Any, bulges: Any, probes: Float[Array, "probe dim"]
) -> Int[Array, " probe"]:
    """`Locator(points, vertices, bulges)(probes)`, on the host, for a mesh that may be traced."""
    like = jax.ShapeDtypeStruct(probes.shape[:1], np.int64)
    return _locate(like, points, vertices, bulges, probes, vmap_method="expand_dims")


def touching(geometry: Geometry, bulges: Array, points: Float[Array, "dim point"]) -> Bool[Array, " cell"]:
    """All the cells that hold one of the points: several for a point on a facet, and none for one outside."""
    return (geometry.barycentric(points[..., None]) + bulges[:, None] >= -SLACK).all(0).any(0)


def within(geometry: Geometry, points: Float[Array, "dim 1 cell"]) -> Float[Array, "dim 1 cell"]:
    """Reference coordinates. A point beyond its cell, on a curved wall, is brought back to the facet."""
    coordinates = geometry.barycentric(points)
    kept = xp.where(coordinates < -SLACK, 0.0, coordinates)
    return kept[1:] / kept.sum(0)


_locators: OrderedDict[bytes, Locator] = OrderedDict()
_lock = threading.Lock()


@HostFunction
def _locate(points: np.ndarray, vertices: np.ndarray, bulges: np.ndarray, probes: np.ndarray) -> np.ndarray:
    batch = np.broadcast_shapes(points.shape[:-2], probes.shape[:-2])
    vertices = vertices.reshape(-1, *vertices.shape[-2:])[0]
    if points.size == np.prod(points.shape[-2:]):  # all members share one mesh
        locator = _remembered(points.reshape(points.shape[-2:]), vertices, bulges.reshape(vertices.shape))
        return locator(probes.reshape(-1, probes.shape[-1])).reshape(probes.shape[:-1])
    points, bulges, probes = (np.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (points, bulges, probes))
    found = [_remembered(points[i], vertices, bulges[i])(probes[i]) for i in np.ndindex(batch)]
    return np.reshape(found, probes.shape[:-1])


def _remembered(points: np.ndarray, vertices: np.ndarray, bulges: np.ndarray) -> Locator:
    key = hashlib.sha256(points.tobytes() + vertices.tobytes()).digest()
    with _lock:
        if key not in _locators:
            _locators[key] = Locator(np.nan_to_num(points), vertices, np.nan_to_num(bulges))
            while len(_locators) > _REMEMBERED:
                _locators.popitem(last=False)
        return _locators[key]
