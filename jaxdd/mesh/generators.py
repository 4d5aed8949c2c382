"""Structured meshes of simple shapes, with named walls."""

from collections.abc import Sequence
from itertools import permutations
from math import prod
from numbers import Integral
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jaxdd._runtime.memory import require_mesh_memory
from jaxdd.mesh.checks import require_concrete
from jaxdd.mesh.errors import MeshError
from jaxdd.mesh.mesh import Mesh

Diagonal = Literal["left", "right", "alternating", "crossed"]
_FEWER = "Ask for fewer cells."


def rectangle(
    nx: int,
    ny: int,
    *,
    lower: Sequence[float] = (0.0, 0.0),
    upper: Sequence[float] = (1.0, 1.0),
    grading: float | Sequence[float] = 0.0,
    diagonal: Diagonal = "left",
) -> Mesh:
    """A grid of nx by ny rectangles cut into triangles, with walls `left`, `right`, `bottom` and `top`.

    Args:
        lower, upper: Opposite corners.
        grading: A number g between -1 and 1, or one for each axis. It moves the tick at s in [0, 1] to
            s - g sin(2πs) / 2π, so cells are 1 - g times their uniform width at the walls.
        diagonal: `"left"` cuts from upper left to lower right, and `"right"` from upper right to lower
            left. `"alternating"` does both as on a chessboard, and is symmetric for even nx and ny.
            `"crossed"` cuts along both diagonals, into four triangles.
    """
    _require_counts(nx=nx, ny=ny)
    require_mesh_memory((4.0 if diagonal == "crossed" else 2.0) * nx * ny, 2, _FEWER)
    points, grid = _grid((nx, ny), lower, upper, grading)
    points, cells = _triangles(points, grid, diagonal)
    walls = {"left": grid[0], "right": grid[-1], "bottom": grid[:, 0], "top": grid[:, -1]}
    return Mesh(points, cells, {name: _kuhn_simplices(wall) for name, wall in walls.items()})


def box(
    nx: int,
    ny: int,
    nz: int,
    *,
    lower: Sequence[float] = (0.0, 0.0, 0.0),
    upper: Sequence[float] = (1.0, 1.0, 1.0),
    grading: float | Sequence[float] = 0.0,
) -> Mesh:
    """A grid of nx by ny by nz bricks, each cut into the six tetrahedra around its main diagonal.

    The walls are `left` and `right` along x, `front` and `back` along y, and `bottom` and `top` along z.
    The options are those of `rectangle`.
    """
    _require_counts(nx=nx, ny=ny, nz=nz)
    require_mesh_memory(6.0 * nx * ny * nz, 3, _FEWER)
    points, grid = _grid((nx, ny, nz), lower, upper, grading)
    walls = {
        name: _kuhn_simplices(grid.take(end, axis=axis))
        for axis, names in enumerate([("left", "right"), ("front", "back"), ("bottom", "top")])
        for end, name in zip((0, -1), names, strict=True)
    }
    return Mesh(points, _kuhn_simplices(grid), walls)


def l_shape(n: int) -> Mesh:
    """The square (-1, 1)² without its upper right quarter, with n cells to a unit of length.

    The two sides that meet at the re-entrant corner are `notch`, and the other four `outer`.
    """
    _require_counts(n=n)
    require_mesh_memory(6.0 * n * n, 2, _FEWER)
    points, grid = _grid((2 * n, 2 * n), (-1, -1), (1, 1), 0.0)
    points, cells = _triangles(points, grid, "left")
    cells = cells[(points[cells].mean(axis=1) < 0).any(axis=1)]
    used = np.unique(cells)
    walls = {
        "outer": [grid[0], grid[:, 0], grid[-1, : n + 1], grid[: n + 1, -1]],
        "notch": [grid[n, n:], grid[n:, n]],
    }
    boundaries = {
        name: np.searchsorted(used, np.concatenate([_kuhn_simplices(side) for side in sides]))
        for name, sides in walls.items()
    }
    return Mesh(points[used], np.searchsorted(used, cells), boundaries)


def annulus(
    n_radial: int, n_angular: int, *, inner: float = 0.5, outer: float = 1.0, grading: float = 0.0
) -> Mesh:
    """The ring between two circles about the origin, with polygonal walls `inner` and `outer`.

    The mesh is symmetric about the vertical axis if `n_angular` is even.

    Args:
        n_radial, n_angular: The number of cells across the gap, and around it.
        inner, outer: The radii.
        grading: Crowds the cells towards both walls, as in `rectangle`.
    """
    _require_counts(n_radial=n_radial, n_angular=n_angular)
    require_concrete(inner=inner, outer=outer, grading=grading)
    if n_angular < 3:
        raise MeshError(f"n_angular must be at least 3, not {n_angular}.")
    if not 0 < inner < outer:
        raise MeshError(f"The radii must satisfy 0 < inner < outer, but are {inner} and {outer}.")
    require_mesh_memory(2.0 * n_radial * n_angular, 2, _FEWER)
    radius = _ticks(n_radial, inner, outer, grading)
    angle = 2 * np.pi * np.arange(n_angular) / n_angular
    points = (radius[:, None, None] * np.stack([-np.sin(angle), np.cos(angle)], axis=1)).reshape(-1, 2)
    grid = np.arange(len(points)).reshape(n_radial + 1, n_angular)
    grid = np.concatenate([grid, grid[:, :1]], axis=1)
    points, cells = _triangles(points, grid, "alternating")
    return Mesh(points, cells, {"inner": _kuhn_simplices(grid[0]), "outer": _kuhn_simplices(grid[-1])})


def _require_counts(**counts: object) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise MeshError(f"{name} must be a positive integer, not {count!r}.")


def _ticks(n: int, lower: float, upper: float, grading: float) -> Float[np.ndarray, " n+1"]:
    """The graded coordinates of the grid lines along one axis."""
    if not -1 <= grading <= 1:
        raise MeshError(f"grading must lie between -1 and 1, or cells would overlap, but is {grading}.")
    s = np.arange(n + 1) / n
    s[1:-1] -= grading * np.sin(2 * np.pi * s[1:-1]) / (2 * np.pi)
    return (1 - s) * lower + s * upper


def _grid(
    counts: tuple[int, ...], lower: Sequence[float], upper: Sequence[float], grading: float | Sequence[float]
) -> tuple[Float[np.ndarray, "points dim"], np.ndarray]:
    """The points of a tensor grid, and their numbers in an array with one axis for each direction."""
    require_concrete(lower=lower, upper=upper, grading=grading)
    dim = len(counts)
    if np.shape(lower) != (dim,) or np.shape(upper) != (dim,):
        raise MeshError(f"lower and upper must each have {dim} coordinates, but are {lower} and {upper}.")
    if not (np.isfinite([lower, upper]).all() and np.less(lower, upper).all()):
        raise MeshError(
            f"lower must lie below upper along every axis, both finite, but are {lower}, {upper}."
        )
    if np.shape(grading) not in ((), (dim,)):
        raise MeshError(f"grading must be one number or {dim}, not {grading}.")
    ticks = map(_ticks, counts, map(float, lower), map(float, upper), np.broadcast_to(grading, dim))
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, dim)
    return points, np.arange(len(points)).reshape([n + 1 for n in counts])


def _kuhn_simplices(grid: np.ndarray) -> Int[np.ndarray, "n dim+1"]:
    """The Kuhn triangulation of a grid: a simplex for each path of edges along a brick's main diagonal."""

    def corner(axes: tuple[int, ...]) -> np.ndarray:
        return grid[tuple(slice(1, None) if axis in axes else slice(-1) for axis in range(grid.ndim))].ravel()

    paths = [[corner(order[:k]) for k in range(grid.ndim + 1)] for order in permutations(range(grid.ndim))]
    return np.moveaxis(np.array(paths), -1, 0).reshape(-1, grid.ndim + 1)


def _triangles(
    points: Float[np.ndarray, "points 2"], grid: np.ndarray, diagonal: Diagonal
) -> tuple[Float[np.ndarray, "more_points 2"], Int[np.ndarray, "cells 3"]]:
    """Cut the quadrilaterals of a grid into anticlockwise triangles."""
    quads = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=-1)
    if diagonal == "crossed":
        centres = len(points) + np.arange(prod(quads.shape[:2])).reshape(*quads.shape[:2], 1)
        cells = np.concatenate([quads, centres], axis=-1)[..., [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]]
        return np.concatenate([points, points[quads].mean(axis=2).reshape(-1, 2)]), cells.reshape(-1, 3)
    if diagonal not in ("left", "right", "alternating"):
        raise MeshError(f"diagonal must be 'left', 'right', 'alternating' or 'crossed', not {diagonal!r}.")
    rising = np.full(quads.shape[:2], diagonal == "right")
    if diagonal == "alternating":
        rising = np.indices(rising.shape).sum(axis=0) % 2 == 0
    right, left = quads[..., [[0, 1, 2], [0, 2, 3]]], quads[..., [[0, 1, 3], [1, 2, 3]]]
    return points, np.where(rising[..., None, None], right, left).reshape(-1, 3)
