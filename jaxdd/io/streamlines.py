"""Streamlines: contours of the stream function where there is one, and traced paths elsewhere."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from jaxdd._jax.arrays import to_jax
from jaxdd.io.section import Section
from jaxdd.results.field import Field
from jaxdd.results.stream import with_stream

_LINES, _GRID = 12, 100
_COLOUR, _WIDTH = "0.1", 0.7


def draw_streamlines(ax: Axes, section: Section, field: Field, velocity: Float[np.ndarray, "node 2"]) -> None:
    """Draw lines with arrowheads. `velocity` has the field's in-plane components at the section's nodes."""
    try:
        values = to_jax(with_stream(field.space, field.values, field.ok))
    except ValueError:  # this flow has no stream function
        _trace(ax, section, field)
        return
    draw_contours(
        ax, section, section.values(Field(field.space, "stream_function", values, field.ok)), velocity
    )


def draw_contours(ax: Axes, section: Section, psi: np.ndarray, velocity: np.ndarray | None = None) -> None:
    """Of a stream function or a heat function, evenly spaced, with arrowheads along its curl."""
    velocity = _curl(section, psi) if velocity is None else velocity
    levels = psi.min() + np.ptp(psi) * (np.arange(_LINES) + 0.5) / _LINES
    # Rounding error decides the course of a contour at the level of a wall at rest.
    still = psi[section.walls][np.ptp(psi[section.walls], axis=1) < 1e-6 * np.ptp(psi), 0]
    levels = levels[abs(levels[:, None] - still).min(1, initial=np.inf) > 1e-3 * np.ptp(psi)]
    (x, y), tree = section.points.T, KDTree(section.points)
    grid = Triangulation(x, y, section.triangles)
    contours = ax.tricontour(grid, psi, levels, colors=_COLOUR, linewidths=_WIDTH, linestyles="solid")
    size = np.ptp(section.points, axis=0).min()
    for line in (line for level in contours.allsegs for line in level):
        if np.linalg.norm(np.diff(line, axis=0), axis=1).sum() > 0.15 * size:
            along = velocity[tree.query(line)[1]]
            fastest = np.linalg.norm(along, axis=1).argmax()
            step = 1e-3 * size * along[fastest] / np.linalg.norm(along[fastest])
            ax.add_patch(_arrowhead(line[fastest], step))


def _curl(section: Section, psi: np.ndarray) -> Float[np.ndarray, "node 2"]:
    """The mean over the triangles round each node."""
    (x, y), nodes = section.points.T, section.triangles.ravel()
    grid = Triangulation(x, y, section.triangles)
    along_x, along_y, _ = grid.calculate_plane_coefficients(psi).repeat(3, 0).T
    return (np.stack([np.bincount(nodes, along_y), -np.bincount(nodes, along_x)]) / np.bincount(nodes)).T


def _trace(ax: Axes, section: Section, field: Field) -> None:
    """Integrate the in-plane velocity on a regular grid, which is masked outside the mesh."""
    x, y = np.linspace(section.points.min(0), section.points.max(0), _GRID).T
    points = np.tile(section.nodes[0], (_GRID**2, 1))
    points[:, section.axes] = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    mesh, cells = field.space.mesh, field.space.locator(points, nearest=True)
    corners = mesh.points[mesh.cells[cells]]
    edges = corners[:, 1:] - corners[:, :1]
    reference = np.linalg.solve(edges.mT, (points - corners[:, 0])[..., None])[..., 0]
    inside = np.minimum(reference.min(1), 1 - reference.sum(1)) > -1e-9
    in_plane = np.asarray(field.in_cells(cells, points)).T[section.axes]
    u, v = np.where(inside, in_plane, np.nan).reshape(2, _GRID, _GRID)
    ax.streamplot(x, y, u, v, color=_COLOUR, linewidth=_WIDTH, density=0.8, arrowsize=0.7)


def _arrowhead(point: np.ndarray, step: np.ndarray) -> FancyArrowPatch:
    tail, tip = tuple(point - step), tuple(point + step)
    return FancyArrowPatch(
        tail, tip, arrowstyle="-|>", mutation_scale=7, shrinkA=0, shrinkB=0, color=_COLOUR, linewidth=_WIDTH
    )
