"""Cut polygons, pyramids, wedges and hexahedra into simplices, with no new points."""

import numpy as np
from jaxtyping import Float, Int

from jaxdd.mesh._arrays import count_distinct

_FACES = {
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
# A corner this near a cut, as a share of the cut's length, lies on it.
_ON_A_SIDE = 1e-7
# One this near would leave a sliver, as a hanging node does that was rounded to single precision.
_NEAR_A_SIDE = 0.02
_STEEP = 0.1  # a face is steep if the z of its unit normal is less than this


def split(
    shape: str, corners: Int[np.ndarray, "n corners"], points: Float[np.ndarray, "points dim"]
) -> tuple[Int[np.ndarray, "m vertices"], Int[np.ndarray, " m"]]:
    """The simplices that fill the elements, and the element that each came from.

    In 3D every quadrilateral is cut from its lowest-numbered corner, and every solid is the cone from its
    lowest-numbered corner over its faces. Neighbours, and tagged faces, are therefore cut alike.
    """
    if shape == "polygon" and points.shape[1] == 3:
        return face_triangles(corners, points)
    if shape == "polygon" and corners.shape[1] > 4:
        pieces = _clip_ears(corners, points[corners])
    elif shape in ("quad", "polygon") and corners.shape[1] == 4:
        start = _diagonal_in_2d(points[corners]) if points.shape[1] == 2 else corners.argmin(1)
        pieces = _halves(corners, start)
    elif shape in _FACES:
        faces = [corners[:, face] for face in _FACES[shape]]
        bases = np.concatenate([_halves(f, f.argmin(1)) if f.shape[1] == 4 else f[:, None] for f in faces], 1)
        apex = np.broadcast_to(corners.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
        pieces = np.concatenate([apex, bases], axis=2)
    else:
        return corners, np.arange(len(corners))
    # Cones over the apex's own faces repeat a vertex, and so do pieces of an element with a collapsed edge.
    proper = count_distinct(pieces) == pieces.shape[2]
    return pieces[proper], np.nonzero(proper)[0]


def face_triangles(
    faces: Int[np.ndarray, "n corners"], points: Float[np.ndarray, "points 3"]
) -> tuple[Int[np.ndarray, "m 3"], Int[np.ndarray, " m"]]:
    """As `split`, for polygons in space. It does not matter where a face begins, or which way it turns."""
    new = faces != np.roll(faces, 1, axis=1)
    counts = np.where(count_distinct(faces) > 2, new.sum(axis=1), 0)
    triangles, sources = [np.empty((0, 3), int)], [np.empty(0, int)]
    for n in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == n)
        rings = faces[rows][new[rows]].reshape(-1, n)
        rings = np.take_along_axis(rings, (rings.argmin(axis=1)[:, None] + np.arange(n)) % n, axis=1)
        rings[:, 1:] = np.where(rings[:, [1]] < rings[:, [-1]], rings[:, 1:], rings[:, :0:-1])
        x = _projected(points[rings])
        pieces = _halves(rings, _diagonal_in_3d(x)) if n == 4 else _clip_ears(rings, x)
        triangles.append(pieces.reshape(-1, 3))
        sources.append(rows.repeat(n - 2))
    order = np.argsort(source := np.concatenate(sources), kind="stable")
    return np.concatenate(triangles)[order], source[order]


def _projected(x: Float[np.ndarray, "n corners 3"]) -> Float[np.ndarray, "n corners 2"]:
    """Drop a coordinate: z unless the face is steep, so that faces above one another are cut alike."""
    x = x - x[:, :1]
    normal = abs(np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1))
    along = np.where(normal[:, 2] > _STEEP * np.linalg.norm(normal, axis=1), 2, normal.argmax(axis=1))
    return np.take_along_axis(x, (along[:, None, None] + [1, 2]) % 3, axis=2)


def _halves(quads: Int[np.ndarray, "n 4"], start: Int[np.ndarray, " n"]) -> Int[np.ndarray, "n 2 3"]:
    """Cut each quadrilateral along the diagonal through its corner `start`."""
    return np.where(
        start[:, None, None] % 2, quads[:, [[0, 1, 3], [1, 2, 3]]], quads[:, [[0, 1, 2], [0, 2, 3]]]
    )


def _clip_ears(
    polygons: Int[np.ndarray, "n corners"], places: Float[np.ndarray, "n corners 2"]
) -> Int[np.ndarray, "n corners-2 3"]:
    """Triangulate by ear clipping: each time, cut off the best-shaped corner that contains no other corner.

    Unlike a fan, this copes with concave polygons, and with corners on a straight side.
    """
    # Places are complex numbers, mirrored where needed so that every polygon turns anticlockwise.
    x, rows, ears = places @ [1, 1j], np.arange(len(polygons)), []
    x = x - x[:, :1]
    x = np.where((x.conj() * np.roll(x, -1, axis=1)).imag.sum(axis=1, keepdims=True) < 0, x.conj(), x)
    while (n := polygons.shape[1]) >= 3:
        around = (np.arange(n)[:, None] + np.arange(-1, n - 1)) % n
        corners, others = x[:, around[:, :3]], x[:, around[:, 3:]]
        sides = np.roll(corners, -1, axis=2) - corners
        size = (np.abs(sides) ** 2).sum(axis=2)
        heights = (sides.conj()[..., None] * (others[:, :, None] - corners[..., None])).imag
        blocked = (heights.min(axis=2) > -_ON_A_SIDE * size[..., None]).any(axis=2)
        quality = (sides[..., 0].conj() * sides[..., 1]).imag / size
        # The other corners, where the cut runs from 0 to 1. If it grazes one, this ear is the last choice.
        with np.errstate(divide="ignore", invalid="ignore"):
            laid = (others - corners[..., 2:]) / sides[..., 2:]
        grazed = (abs(laid.imag) < _NEAR_A_SIDE * np.minimum(laid.real, 1 - laid.real)).any(axis=2)
        quality = np.where(grazed, np.minimum(quality, _ON_A_SIDE), quality)
        best = around[np.where(blocked, -np.inf, quality).argmax(axis=1)]
        ears.append(polygons[rows[:, None], best[:, :3]])
        rest = np.delete(best, 1, axis=1)
        polygons, x = polygons[rows[:, None], rest], x[rows[:, None], rest]
    return np.stack(ears, axis=1)


def _turning_angles(x: Float[np.ndarray, "n 4 2"]) -> Float[np.ndarray, "n 4"]:
    """The exterior angles, which are negative at a reflex corner."""
    z = x[..., 0] + 1j * x[..., 1]
    ahead = np.roll(z, -1, axis=1) - z
    turns = np.angle(ahead * np.roll(ahead, 1, axis=1).conj())
    return turns * np.sign(turns.sum(axis=1, keepdims=True))


def _diagonal_in_2d(x: Float[np.ndarray, "n 4 2"]) -> Int[np.ndarray, " n"]:
    """The corner to cut from: that with the widest angle, whose diagonal stays inside, convex or not."""
    # Rounding makes all the rectangles of a grid choose the same corner.
    return np.round(_turning_angles(x), 6).argmin(axis=1)


def _diagonal_in_3d(x: Float[np.ndarray, "n 4 2"]) -> Int[np.ndarray, " n"]:
    """The corner to cut from: a straight or reflex one, or else the first, as a hexahedron would choose."""
    turns = _turning_angles(x)
    return np.where(turns.min(axis=1) < _NEAR_A_SIDE, turns.argmin(axis=1), 0)
