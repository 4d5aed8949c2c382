"""A picture of a mesh and its names."""

import itertools
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxdd.mesh import Mesh

_MOST_IN_LEGEND = 20


def plot_mesh(mesh: Mesh, ax: Any = None) -> Figure:
    """Draw the cells, with a legend of boundaries and interfaces, and in 2D of regions."""
    if ax is None:
        kind = {"projection": "3d"} if mesh.dim == 3 else {}
        _, ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained", subplot_kw=kind)
    if (ax.name == "3d") != (mesh.dim == 3):
        needed = 'axes made with projection="3d"' if mesh.dim == 3 else "plain axes, not 3D ones"
        raise ValueError(f"A {mesh.dim}D mesh is drawn on {needed}.")
    groups = [*mesh.boundaries.items(), *mesh.interfaces.items()]
    palette = plt.get_cmap("tab10" if len(groups) <= 10 else "tab20")
    named = [(name, facets, palette(index % palette.N)) for index, (name, facets) in enumerate(groups)]
    legend = (_draw_2d if mesh.dim == 2 else _draw_3d)(ax, mesh, named)
    ax.set(xlabel="$x$", ylabel="$y$")
    ax.set_title(f"Mesh of {len(mesh.cells):,} cells", fontsize="medium")
    ax.tick_params(labelsize="small")
    if len(legend) > _MOST_IN_LEGEND:
        legend[_MOST_IN_LEGEND:] = [(f"and {len(legend) - _MOST_IN_LEGEND} more", Patch(visible=False))]
    if legend:
        # Matplotlib would hide a label that starts with an underscore, and typeset one with dollar signs.
        labels = [f" {name}" if name.startswith("_") else name for name, _ in legend]
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3, "frameon": False}
        gap = 4.5 if mesh.dim == 2 else 2
        box = ax.legend(
            [handle for _, handle in legend], labels, borderaxespad=gap, fontsize="small", **below
        )
        plt.setp(box.get_texts(), parse_math=False, usetex=False)
    return ax.figure


def set_aspect(ax: Any, points: np.ndarray) -> None:
    """Give both axes the same scale, unless the domain would be a sliver."""
    width, height = np.ptp(points, axis=0)
    ax.set_aspect("equal" if 1 / 12 <= width / height <= 12 else "auto")


def _draw_2d(ax: Any, mesh: Mesh, named: list[tuple[str, np.ndarray, Any]]) -> list[tuple[str, Any]]:
    ax.triplot(*mesh.points.T, mesh.cells, color="0.45", linewidth=_line_width(len(mesh.cells)), zorder=2)
    # Large groups go first and wide, so that those which overlap them stay visible.
    topology = mesh.topology.unjoined()
    depth = np.zeros(len(topology.facets), int)
    for name, facets, colour in sorted(named, key=lambda group: -len(group[1])):
        numbers = topology.find_facets(facets)
        widths = 3 * 0.45 ** depth[numbers]
        lines = LineCollection(list(mesh.points[facets]), colors=colour, linewidths=widths, zorder=3)
        ax.add_collection(lines).set(capstyle="round", label=name)
        depth[numbers] += 1
    legend: list[tuple[str, Any]] = [
        (name, Line2D([], [], color=colour, linewidth=3)) for name, _, colour in named
    ]
    tints = itertools.cycle(plt.get_cmap("Set3")(range(12), alpha=0.6))
    for (name, cells), tint in zip(mesh.regions.items(), tints, strict=False):
        ax.add_collection(PolyCollection(list(mesh.points[mesh.cells[cells]]), facecolors=[tint], label=name))
        legend.append((name, Patch(facecolor=tint)))
    used = mesh.points[mesh.cells.ravel()]
    margin = 0.03 * np.ptp(used, axis=0)
    lower, upper = used.min(0) - margin, used.max(0) + margin
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    set_aspect(ax, used)
    return legend


def _draw_3d(ax: Any, mesh: Mesh, named: list[tuple[str, np.ndarray, Any]]) -> list[tuple[str, Any]]:
    """The surface, translucent so that far and inner walls show. The smallest group colours a facet."""
    topology = mesh.topology.unjoined()
    colours = np.zeros((len(topology.facets), 4))
    colours[topology.boundary] = to_rgba("0.8", 0.15)
    for _, facets, colour in sorted(named, key=lambda group: -len(group[1])):
        colours[topology.find_facets(facets)] = to_rgba(colour, 0.55)
    shown = colours[:, 3] > 0
    corners, width = mesh.points[topology.facets[shown]], _line_width(int(shown.sum()))
    ax.add_collection3d(
        Poly3DCollection(corners, facecolors=colours[shown], edgecolors=[(0, 0, 0, 0.3)], linewidths=width)
    )
    lower, upper = corners.min((0, 1)), corners.max((0, 1))
    ax.set(zlabel="$z$", **{f"{axis}lim": ends for axis, *ends in zip("xyz", lower, upper, strict=True)})
    ax.set_box_aspect(np.maximum(upper - lower, (upper - lower).max() / 12), zoom=0.88)
    ax.locator_params(nbins=3)
    return [(name, Patch(facecolor=colour, alpha=0.7)) for name, _, colour in named]


def _line_width(triangles: int) -> float:
    return float(np.clip(15 / np.sqrt(triangles), 0.1, 0.5))
