"""The plane that a figure shows, as triangles fine enough to draw the polynomials on them."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxdd.mesh import Mesh
from jaxdd.mesh._arrays import unique_rows
from jaxdd.problem.space import Space
from jaxdd.results.field import Field

AXES = ("x", "y", "z")
_FEWEST_TRIANGLES, _MOST_TRIANGLES, _MOST_CUTS = 30_000, 400_000, 32
# Marching tetrahedra: the edges that each triangle cuts, by how many of the first vertices lie below.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclasses.dataclass(frozen=True)
class Section:
    """A finely triangulated 2D mesh, or slice of a 3D one.

    Fields may jump between cells, so a node is sampled once in each coarse triangle that touches it.

    Attributes:
        axes: The two coordinates that vary.
        label: Where a slice lies, as in "y = 0.5"; empty in 2D.
        nodes, triangles: The fine triangulation, in the coordinates of the mesh.
        sample_nodes, sample_cells: The node and the cell of each sample.
    """

    axes: list[int]
    label: str
    nodes: Float[np.ndarray, "node dim"]
    triangles: Int[np.ndarray, "triangle 3"]
    sample_nodes: Int[np.ndarray, " sample"]
    sample_cells: Int[np.ndarray, " sample"]

    @staticmethod
    def of(space: Space, plane: Any = None) -> "Section":
        mesh = space.mesh
        if mesh.dim == 3:
            normal, position = _plane(mesh, plane)
            axes, label = [axis for axis in range(3) if axis != normal], f"{AXES[normal]} = {position:.6g}"
            points, triangles, cells = _slice(mesh, normal, position)
        elif plane is None:
            axes, label = [0, 1], ""
            points, triangles, cells = mesh.points, mesh.cells, np.arange(len(mesh.cells))
        else:
            raise ValueError("plane= slices a 3D solution, and this one is 2D. Leave it out.")
        cuts = max(math.isqrt(_FEWEST_TRIANGLES // len(cells)), 2 * space.order + 1)
        cuts = max(1, min(cuts, _MOST_CUTS, math.isqrt(_MOST_TRIANGLES // len(cells))))
        nodes, fine, sample_nodes = _subdivide(points, np.sort(triangles, axis=1), cuts)
        return Section(axes, label, nodes, fine, sample_nodes.ravel(), cells.repeat(sample_nodes.shape[1]))

    @property
    def points(self) -> Float[np.ndarray, "node 2"]:
        return self.nodes[:, self.axes]

    @property
    def walls(self) -> Int[np.ndarray, "edge 2"]:
        """The edges of the outline."""
        edges, numbers = unique_rows(np.sort(self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)))
        return edges[np.bincount(numbers) == 1]

    def values(self, field: Field) -> np.ndarray:
        """A field at the nodes. On an edge where it jumps, the mean of both sides."""
        samples = np.asarray(field.in_cells(self.sample_cells, self.nodes[self.sample_nodes]))
        columns = [np.bincount(self.sample_nodes, column) for column in samples.reshape(len(samples), -1).T]
        return (columns / np.bincount(self.sample_nodes)).T.reshape(-1, *field.shape)


def _plane(mesh: Mesh, plane: Any) -> tuple[int, float]:
    match "y" if plane is None else plane:
        case str(axis) if axis in AXES:
            along = mesh.points[mesh.cells, AXES.index(axis)]
            return AXES.index(axis), (along.min() + along.max()) / 2
        case (str(axis), numbers.Real() as position) if axis in AXES:
            return AXES.index(axis), float(position)
    raise ValueError(f'plane must be "x", "y", "z" or a pair such as ("z", 0.25), not {plane!r}.')


def _slice(mesh: Mesh, normal: int, position: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and triangles in which a plane cuts the tetrahedra, and the cell of each triangle."""
    along, height = mesh.points[mesh.cells, normal], mesh.points[:, normal] - position
    height[abs(height) <= 1e-9 * np.ptp(along)] = 0
    # A vertex in the plane counts as below it, so a face in the plane is drawn once, from the cell above.
    if not (height[mesh.cells] > 0).any():
        height = -height
    above = height[mesh.cells] > 0
    ordered = np.take_along_axis(mesh.cells, above.argsort(axis=1), axis=1)
    chosen = {below: np.flatnonzero(above.sum(1) == 4 - below) for below in _CUTS}
    ends = np.concatenate([ordered[chosen[below]][:, cut].reshape(-1, 2) for below, cut in _CUTS.items()])
    cells = np.concatenate([chosen[below].repeat(len(cut)) for below, cut in _CUTS.items()])
    ends[:, 1] = np.where(height[ends[:, 0]] == 0, ends[:, 0], ends[:, 1])
    ends = ends.reshape(-1, 3, 2)
    proper = (ends != np.roll(ends, 1, axis=1)).any(2).all(1)
    if not proper.any():
        raise ValueError(
            f"The plane {AXES[normal]} = {position:g} does not cut the mesh, which reaches from "
            f"{along.min():g} to {along.max():g}. Choose another, as in plane=({AXES[normal]!r}, position)."
        )
    edges, triangles = unique_rows(ends[proper].reshape(-1, 2))
    low, high = edges.T
    share = height[low] / np.where(low == high, 1.0, height[low] - height[high])
    points = mesh.points[low] + share[:, None] * (mesh.points[high] - mesh.points[low])
    return points, triangles.reshape(-1, 3), cells[proper]


def _subdivide(points: np.ndarray, triangles: np.ndarray, cuts: int) -> tuple[np.ndarray, ...]:
    """Cut each edge into equal parts: the nodes, the small triangles, and the nodes of each large one."""
    lattice = [(i, j) for i, j in itertools.product(range(cuts + 1), repeat=2) if i + j <= cuts]
    number = {place: index for index, place in enumerate(lattice)}
    pattern = [
        [number[i + shift, j + shift], number[i + 1, j], number[i, j + 1]]
        for (i, j), shift in itertools.product(lattice, (0, 1))
        if i + j + shift < cuts
    ]
    weights = np.array([(cuts - i - j, i, j) for i, j in lattice])
    # Nodes are matched by vertices and weights, not by position, which would close a slit in the mesh.
    keys = np.where(weights > 0, triangles[:, None].astype(np.int64) * (cuts + 1) + weights, 0)
    distinct, numbers = unique_rows(np.sort(keys).reshape(-1, 3))
    vertices, shares = np.divmod(distinct, cuts + 1)
    nodes, numbers = np.einsum("nv,nvi->ni", shares / cuts, points[vertices]), numbers.reshape(len(keys), -1)
    return nodes, numbers[:, pattern].reshape(-1, 3), numbers
