"""Cut polyhedra into tetrahedra, so that two cells cut the face between them alike.

The points are numbered by x, then y, then z. The top and the bottom of a layer's cell are then cut alike too,
and cannot cross, however thin and warped the layer is.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdd.io.meshes.splitting import face_triangles, split
from jaxdd.mesh._arrays import count_distinct
from jaxdd.mesh.errors import MeshError

Points = Float[np.ndarray, "points 3"]
Faces = Int[np.ndarray, "cell face corner"]
Triangles = Int[np.ndarray, "n 3"]
Owners = Int[np.ndarray, " n"]

_FLAT = 1e-3  # a tetrahedron whose height is this share of the centre's, over the same base, is a sliver
_ROUNDING = 1e-6


def tetrahedra(faces: Faces, points: Points) -> tuple[Int[np.ndarray, "m 4"], Int[np.ndarray, " m"], Faces]:
    """The tetrahedra, the cell of each, and the cells that need a new point at their `centres`.

    The new points are numbered after the given ones. A face may repeat a corner.
    """
    triangles, face = face_triangles(faces.reshape(-1, faces.shape[2]), points)
    cell = face // faces.shape[1]
    wedges, of_wedge = _wedges(faces, triangles, cell, points)
    upright, source = split("wedge", wedges, points)
    others = ~np.isin(cell, of_wedge)
    rest, among = np.unique(cell[others], return_inverse=True)
    cones, of_cone, centred = _cones(faces[rest], triangles[others], among, points)
    owners = np.concatenate([of_wedge[source], rest[of_cone]])
    order = np.argsort(owners, kind="stable")
    return np.concatenate([upright, cones])[order], owners[order], faces[rest[centred]]


def centres(faces: Faces, values: np.ndarray) -> np.ndarray:
    """The mean of values at the points, over each cell's corners."""
    corners = np.sort(faces.reshape(len(faces), np.prod(faces.shape[1:])), axis=1)
    once = np.diff(corners, axis=1, prepend=-1) > 0
    return np.einsum("nk,nk...->n...", once / once.sum(axis=1, keepdims=True), values[corners])


def _wedges(
    faces: Faces, triangles: Triangles, cell: Owners, points: Points
) -> tuple[Int[np.ndarray, "m 6"], Int[np.ndarray, " m"]]:
    """Cut the cells that are vertical prisms, as MODFLOW's are, into wedges. Also return each one's cell."""
    # Points with the same x and y share a column. A cap is a prism's top or bottom.
    column = np.cumsum(np.diff(points[:, :2], axis=0, prepend=points[:1, :2]).any(axis=1))
    columns, corners = count_distinct(column[faces]), count_distinct(faces)
    is_cap, most = columns > 2, columns.max(axis=1, keepdims=True)
    regular = np.where(is_cap, (corners == most) & (columns == most), corners <= 4).all(axis=1)
    prism = regular & (is_cap.sum(axis=1) == 2) & ((columns == 2).sum(axis=1) <= most[:, 0])
    in_cap = prism[cell] & (count_distinct(column[triangles]) == 3)
    caps, cell = np.sort(triangles[in_cap], axis=1), cell[in_cap]
    order = np.lexsort([caps.sum(axis=1), *column[caps].T, cell])
    wedges, cell = caps[order].reshape(-1, 6), cell[order][::2]
    alike = ~np.isin(cell, cell[(column[wedges[:, :3]] != column[wedges[:, 3:]]).any(axis=1)])
    return wedges[alike], cell[alike]


def _cones(
    faces: Faces, bases: Triangles, cell: Owners, points: Points
) -> tuple[Int[np.ndarray, "m 4"], Int[np.ndarray, " m"], Bool[np.ndarray, " cell"]]:
    """Join each cell's faces to its first corner, or to its centre if a piece would be flat or inverted."""

    def per_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, len(faces))

    first, middle = faces.min(axis=(1, 2))[cell], centres(faces, points)[cell]
    rays = points[bases] - middle[:, None]
    volumes = np.linalg.det(rays)
    # A closed cell that is star-shaped about its centre covers the unit sphere there exactly once.
    covered = per_cell(_solid_angles(rays, volumes)) / (4 * np.pi)
    if (hidden := abs(covered[cell] - 1) > _ROUNDING).any():
        raise MeshError(
            f"The polyhedron around {middle[hidden.argmax()].tolist()} is open, flat, or so concave that its "
            "centre does not see all of its faces. Export the mesh with convex cells, or with tetrahedra."
        )
    beside = (bases == first[:, None]).any(axis=1)
    clear = np.linalg.det(points[bases] - points[first][:, None]) * volumes > _FLAT * volumes**2
    centred = per_cell(~beside & ~clear) > 0
    apex = np.where(centred[cell], len(points) + np.cumsum(centred)[cell] - 1, first)
    kept = centred[cell] | ~beside
    return np.c_[apex, bases][kept], cell[kept], centred


def _solid_angles(rays: Float[np.ndarray, "n 3 3"], volumes: np.ndarray) -> Float[np.ndarray, " n"]:
    """The solid angles of triangles (Van Oosterom and Strackee), unsigned since files orient faces freely."""
    lengths = np.linalg.norm(rays, axis=2)
    products = (np.roll(rays, 1, axis=1) * np.roll(rays, 2, axis=1)).sum(axis=2)
    return 2 * np.arctan2(abs(volumes), lengths.prod(axis=1) + (products * lengths).sum(axis=1))
