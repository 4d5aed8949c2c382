"""Join the parts of a mesh that touch: merge coincident points, and notice where that is not enough."""

from itertools import combinations

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxdd.mesh._arrays import components
from jaxdd.mesh.mesh import Mesh

# Distances below this fraction of an edge's length are rounding errors.
_TOLERANCE = 1e-6


def first_coincident(points: Float[np.ndarray, "n dim"], cells: list[np.ndarray]) -> Int[np.ndarray, " n"]:
    """For each point, the first point at the same place. The cells' shortest edge sets the tolerance."""
    size = np.ptp(points, axis=0).max() or 1.0
    points = (points - points.min(axis=0)) / size
    shortest = 1.0
    for corners in cells:
        for a, b in combinations(corners.T, 2):
            squares = sum((x[a] - x[b]) ** 2 for x in points.T)
            shortest = np.min(squares, where=squares > 1e-28, initial=shortest)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    labels = components(len(points), tree.query_pairs(_TOLERANCE * shortest**0.5, output_type="ndarray"))
    return np.unique(labels, return_index=True)[1][labels]


def touching_walls(mesh: Mesh) -> Float[np.ndarray, "n dim"]:
    """The midpoints of boundary facets that lie on a nearby boundary facet, as at a hanging node."""
    corners = mesh.points[mesh.topology.facets[mesh.topology.boundary]]
    midpoints = corners.mean(axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    size = np.linalg.norm(edges, axis=2).min(axis=1)
    normal = edges[:, 0, ::-1] * [1, -1] if mesh.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    normal *= (size / np.linalg.norm(normal, axis=1))[:, None]
    to_local = np.linalg.inv(np.concatenate([edges, normal[:, None]], axis=1))
    touching = np.zeros(len(corners), dtype=bool)
    for other in KDTree(midpoints).query(midpoints, k=min(6, len(corners)))[1].T:
        local = np.einsum("ni,nij->nj", midpoints - corners[other, 0], to_local[other])
        along, height = local[:, :-1], local[:, -1]
        inside = (along.min(axis=1) > -_TOLERANCE) & (along.sum(axis=1) < 1 + _TOLERANCE)
        touching |= inside & (np.abs(height) < _TOLERANCE) & (other != np.arange(len(corners)))
    return midpoints[touching]
