"""Conforming refinement: uniform (red) refinement, and local refinement by longest-edge bisection.

Old points keep their numbers. An edge on a periodic seam is cut on both sides.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdd.mesh._arrays import unique_rows
from jaxdd.mesh.seams import Seam

Simplices = Int[np.ndarray, "n corners"]

# The children of a simplex with 2, 3 or 4 corners. Its edges' midpoints are numbered after the corners, in
# the order of `_edges`. The order within the tetrahedra is Bey's, which keeps their shapes to three classes.
_CHILDREN = {
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [5, 4, 3]],
    4: [
        *([0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]),
        *([4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]),
    ],
}


class Subdivision:
    """A finer mesh's arrays, and the means to carry facets and values at the points over to it.

    Attributes:
        points, cells: The finer mesh.
        parents: The old cell in which each new one lies.
    """

    def __init__(
        self,
        points: Float[np.ndarray, "points dim"],
        cells: Simplices,
        seams: Sequence[Seam],
        marked: Int[np.ndarray, " n"] | None,
    ) -> None:
        self._midpoints = _Midpoints(points, seams)
        self._midpoints.add(_edges(cells if marked is None else cells[marked]))
        self._cut = _refine_uniformly if marked is None else _bisect_until_conforming
        cells, self.parents = self._cut(cells, self._midpoints)
        # Two points on a seam may span an edge on one side only. The other side's midpoint is then unused.
        self._kept = np.arange(len(self._midpoints.points)) < len(points)
        self._kept[cells] = True
        self._numbers = np.cumsum(self._kept) - 1
        self.points, self.cells = self._midpoints.points[self._kept], self._numbers[cells]

    def facets(self, facets: Simplices) -> Simplices:
        """The new facets into which old ones are cut."""
        return self._numbers[self._cut(facets, self._midpoints)[0]]

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Values at the new points, linear in each old cell."""
        for ends in self._midpoints.halved:
            values = np.concatenate([values, values[ends].mean(axis=0)])
        return values[self._kept]


class _Midpoints:
    """The edges that have been cut so far, and all points, the edges' midpoints among them."""

    def __init__(self, points: Float[np.ndarray, "points dim"], seams: Sequence[Seam]) -> None:
        self.points = points
        self.halved: list[Int[np.ndarray, "2 _"]] = []
        self.on_cut_edge = np.zeros(len(points), dtype=bool)
        # The cut edges' sorted keys, and their midpoints. The sentinel spares `find` a bounds check.
        self._keys, self._numbers = np.array([np.iinfo(np.int64).max]), np.array([-1])
        # Each point's translate across each seam, forwards and backwards, or -1.
        self._images = np.full((2 * len(seams), len(points)), -1)
        for index, seam in enumerate(seams):
            self._images[2 * index, seam[:, 0]] = seam[:, 1]
            self._images[2 * index + 1, seam[:, 1]] = seam[:, 0]

    def find(self, edges: Int[np.ndarray, "*n 2"]) -> Int[np.ndarray, "*n"]:
        """The number of each edge's midpoint, or -1 if the edge is not cut."""
        keys = self._key(edges)
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys[places] == keys, self._numbers[places], -1)

    def add(self, edges: Int[np.ndarray, "*n 2"]) -> None:
        """Add a midpoint to each of these edges that has none, and to their translates across the seams."""
        whole = edges[self.find(edges) < 0]
        keys = np.sort(np.concatenate([self._key(whole), self._key(self._translates(whole)[1])]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        ends = np.stack(np.divmod(keys, 2**32))
        places = np.searchsorted(self._keys, keys)
        self._keys = np.insert(self._keys, places, keys)
        self._numbers = np.insert(self._numbers, places, len(self.points) + np.arange(len(keys)))
        self.points = np.concatenate([self.points, self.points[ends].mean(axis=0)])
        self.on_cut_edge = np.concatenate([self.on_cut_edge, np.zeros(len(keys), dtype=bool)])
        self.on_cut_edge[ends] = True
        self.halved.append(ends)
        self._images = np.concatenate([self._images, self.find(self._images[:, ends.T])], axis=1)

    def longest(self, edges: Int[np.ndarray, "n edges 2"]) -> Int[np.ndarray, " n"]:
        """The longest of each simplex's edges. Equally long ones are ranked by their vertex numbers.

        An edge on a seam is judged by its first translate, so that rounding cannot tell the two sides apart.
        """
        keys = self._key(edges)
        owners, translates = self._translates(edges.reshape(-1, 2))
        np.minimum.at(keys, np.unravel_index(owners, keys.shape), self._key(translates))
        starts, ends = np.divmod(keys, 2**32)
        lengths = np.sum([(x[starts] - x[ends]) ** 2 for x in self.points.T], axis=0)
        return np.where(lengths == lengths.max(axis=1, keepdims=True), keys, keys.max() + 1).argmin(axis=1)

    def has_cut_edge(self, simplices: Simplices) -> Bool[np.ndarray, " n"]:
        """Which simplices have an edge that is cut."""
        cut = self.on_cut_edge[simplices].sum(axis=1) >= 2
        cut[cut] = (self.find(_edges(simplices[cut])) >= 0).any(axis=1)
        return cut

    def _translates(self, edges: Int[np.ndarray, "n 2"]) -> tuple[np.ndarray, Int[np.ndarray, "m 2"]]:
        """The indices of the edges on seams, once for each of their translates, and those translates."""
        owners = np.flatnonzero((self._images[:, edges] >= 0).all(axis=2).any(axis=0))
        rows, count = np.column_stack([owners, edges[owners]]), 0
        while len(rows) > count:  # An edge where seams meet has translates of translates.
            count = len(rows)
            moved = np.concatenate([np.c_[rows[:, 0], image[rows[:, 1:]]] for image in self._images])
            rows = unique_rows(np.concatenate([rows, moved[(moved >= 0).all(axis=1)]]))[0]
        return rows[:, 0], rows[:, 1:]

    @staticmethod
    def _key(edges: Int[np.ndarray, "*n 2"]) -> Int[np.ndarray, "*n"]:
        a, b = edges[..., 0], edges[..., 1]
        return np.minimum(a, b) * 2**32 + np.maximum(a, b)


def _edges(simplices: Simplices) -> Int[np.ndarray, "n edges 2"]:
    return simplices[:, list(combinations(range(simplices.shape[1]), 2))]


def _refine_uniformly(simplices: Simplices, midpoints: _Midpoints) -> tuple[Simplices, np.ndarray]:
    corners = simplices.shape[1]
    if corners == 4:
        simplices = _turn_to_shortest_diagonal(simplices, midpoints.points)
    nodes = np.concatenate([simplices, midpoints.find(_edges(simplices))], axis=1)
    parents = np.repeat(np.arange(len(simplices)), len(_CHILDREN[corners]))
    return nodes[:, _CHILDREN[corners]].reshape(-1, corners), parents


def _turn_to_shortest_diagonal(tetrahedra: Simplices, points: Float[np.ndarray, "points 3"]) -> Simplices:
    """Reorder the corners so that the inner octahedron, cut from edge 02 to edge 13, is cut the short way."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    x = points[tetrahedra.T]
    lengths = np.array([np.linalg.norm(x[a] - x[b] + (x[c] - x[d]), axis=1) for a, b, c, d in orders])
    lengths[0] *= 1 - 1e-6  # In a tie keep the order, so that a box refines into a box.
    return np.take_along_axis(tetrahedra, orders[lengths.argmin(axis=0)], axis=1)


def _bisect_until_conforming(simplices: Simplices, midpoints: _Midpoints) -> tuple[Simplices, np.ndarray]:
    """Rivara's longest-edge bisection: while a simplex has a cut edge, halve it through its longest edge.

    All edges are ranked in one order. A facet is therefore cut in the same way by both its cells, and again
    when it is passed here by itself.
    """
    pairs = np.array(list(combinations(range(simplices.shape[1]), 2)))
    simplices, parents = np.sort(simplices, axis=1), np.arange(len(simplices))
    while (cut := midpoints.has_cut_edge(simplices)).any():
        first, second = simplices[cut], simplices[cut]
        rows, edges = np.arange(len(first)), _edges(first)
        longest = midpoints.longest(edges)
        midpoints.add(edges[rows, longest])
        middle = midpoints.find(edges[rows, longest])
        first[rows, pairs[longest, 0]] = second[rows, pairs[longest, 1]] = middle
        simplices[cut] = np.sort(first, axis=1)
        simplices = np.concatenate([simplices, np.sort(second, axis=1)])
        parents = np.concatenate([parents, parents[cut]])
    order = np.argsort(parents, kind="stable")
    return simplices[order], parents[order]
