"""Cut polygons, pyramids, wedges and hexahedra into simplices, with no new points."""

import numpy as np
from jaxtyping import Float, Int

_FACES = {
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
# A corner this near a cut, as a share of the cut's length, lies on it.
_ON_A_SIDE = 1e-7


def split(
    shape: str, corners: Int[np.ndarray, "n corners"], points: Float[np.ndarray, "points dim"]
) -> tuple[Int[np.ndarray, "m vertices"], Int[np.ndarray, " m"]]:
    """The simplices that fill the elements, and the element that each came from.

    In 3D every quadrilateral is cut from its lowest-numbered corner, and every solid is the cone from its
    lowest-numbered corner over its faces. Neighbours, and tagged faces, are therefore cut alike.
    """
    if shape == "polygon" and corners.shape[1] > 4:
        pieces = _ears(corners, points)
    elif shape in ("quad", "polygon") and corners.shape[1] == 4:
        pieces = _halves(corners, _plane_cut(points[corners]) if points.shape[1] == 2 else corners.argmin(1))
    elif shape in _FACES:
        faces = [corners[:, face] for face in _FACES[shape]]
        bases = np.concatenate([_halves(f, f.argmin(1)) if f.shape[1] == 4 else f[:, None] for f in faces], 1)
        apex = np.broadcast_to(corners.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
        pieces = np.concatenate([apex, bases], axis=2)
    else:
        return corners, np.arange(len(corners))
    # Cones over the apex's own faces repeat a vertex, and so do pieces of an element with a collapsed edge.
    proper = (np.diff(np.sort(pieces, axis=2), axis=2) > 0).all(axis=2)
    return pieces[proper], np.nonzero(proper)[0]


def _halves(quads: Int[np.ndarray, "n 4"], start: Int[np.ndarray, " n"]) -> Int[np.ndarray, "n 2 3"]:
    """Cut each quadrilateral along the diagonal through its corner `start`."""
    return np.where(
        start[:, None, None] % 2, quads[:, [[0, 1, 3], [1, 2, 3]]], quads[:, [[0, 1, 2], [0, 2, 3]]]
    )


def _ears(polygons: Int[np.ndarray, "n corners"], points: np.ndarray) -> Int[np.ndarray, "n corners-2 3"]:
    """Cut off one corner after another: each time the best-shaped one that holds no other corner.

    Unlike a fan, this copes with concave polygons, and with corners on a straight side.
    """
    if points.shape[1] == 3:
        raise ValueError("It has polygons of more than four corners among 3D cells. Export it without them.")
    x, rows, ears = points[polygons] @ [1, 1j], np.arange(len(polygons)), []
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
        best = around[np.where(blocked, -np.inf, quality).argmax(axis=1)]
        ears.append(polygons[rows[:, None], best[:, :3]])
        rest = np.delete(best, 1, axis=1)
        polygons, x = polygons[rows[:, None], rest], x[rows[:, None], rest]
    return np.stack(ears, axis=1)


def _plane_cut(x: Float[np.ndarray, "n 4 2"]) -> Int[np.ndarray, " n"]:
    """The corner with the widest inner angle. A cut from there stays inside, convex or not."""
    z = x[..., 0] + 1j * x[..., 1]
    ahead = np.roll(z, -1, axis=1) - z
    turns = np.angle(ahead * np.roll(ahead, 1, axis=1).conj())
    # Rounding makes all the rectangles of a grid choose the same corner.
    return np.round(turns * np.sign(turns.sum(axis=1, keepdims=True)), 6).argmin(axis=1)
