"""Check that a plane mesh can be revolved about x = 0."""

import numpy as np
from jaxtyping import Float, Int

from jaxdd.mesh.errors import MeshError

# A point is on the axis if its radius is below this share of its cells' width. No cell resolves such a hole.
ON_AXIS = 1e-6


def snapped(points: Float[np.ndarray, "point dim"], cells: Int[np.ndarray, "cell corner"]) -> np.ndarray:
    """The points, with x = 0 exactly for those that only rounding keeps off the axis."""
    if points.shape[1] != 2:
        raise MeshError("Only a 2D mesh can be axisymmetric: its x is the radius, and its y the height.")
    widths = np.full(len(points), np.inf)
    np.minimum.at(widths, cells, np.ptp(points[cells, 0], axis=1, keepdims=True))
    radii = np.where((abs(points[:, 0]) < ON_AXIS * widths) & (widths < np.inf), 0.0, points[:, 0])
    if (least := radii[cells].min()) < 0:
        raise MeshError(
            f"An axisymmetric mesh is revolved about x = 0, but this one reaches x = {least:g}. "
            "Mesh only the half with x ≥ 0, or shift it there."
        )
    return np.column_stack([radii, points[:, 1]])


def require_axial(periods: Float[np.ndarray, "period 2"]) -> None:
    """Refuse periodic translations that have a radial part."""
    if (abs(periods[:, 0]) > ON_AXIS * abs(periods[:, 1])).any():
        raise MeshError(
            "An axisymmetric mesh can be periodic only along its axis, y: rings of different radii do not "
            "match. Join bottom and top, and give the other walls conditions."
        )
