"""Figures of a solution."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.tri import Triangulation

from jaxdd.io.mesh_plot import plot_mesh, set_aspect
from jaxdd.io.sampling import require_numbers, require_same_cells
from jaxdd.io.section import AXES, Section
from jaxdd.io.streamlines import draw_contours, draw_streamlines
from jaxdd.results.field import Field
from jaxdd.results.outputs import POTENTIALS
from jaxdd.results.solution import Solution


class _Panel(NamedTuple):
    """A field, or one of its components. A vector or a tensor is shown by its norm."""

    title: str
    field: str
    cmap: str | Colormap
    component: int | None = None


# Light all the way, so that dark lines and arrows show on it.
_SPEED = ListedColormap(plt.get_cmap("YlOrRd")(np.linspace(0, 0.7, 256)), "speed")
_LIGHT = ListedColormap(plt.get_cmap("GnBu")(np.linspace(0, 0.8, 256)), "light")
_PLAIN = ListedColormap(["0.92"], "uniform")
_PANELS = {
    "temperature": _Panel("Temperature", "temperature", "RdBu_r"),
    "concentration": _Panel("Concentration", "concentration", "viridis"),
    "streamlines": _Panel("Streamlines and speed", "velocity", _SPEED),
    "pressure": _Panel("Pressure", "pressure", "cividis"),
    "stream_function": _Panel("Stream function", "stream_function", _LIGHT),
    "heat_function": _Panel("Heatlines and heat function", "heat_function", _SPEED),
    "head": _Panel("Head", "head", "cividis"),
    "velocity": _Panel("Velocity", "velocity", _SPEED),
    **{f"velocity_{x}": _Panel(f"Velocity $u_{x}$", "velocity", "PuOr_r", i) for i, x in enumerate(AXES)},
    "stress": _Panel(r"Pseudostress $|\sigma|$", "stress", "magma"),
    "strain": _Panel("Strain rate $|e(u)|$", "strain", "magma"),
}
_ROUNDING = 1e-11
_ARROWS, _LEVELS = 20, 20


def plot(
    solution: Solution | Field,
    *fields: str | Field,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    plane: str | tuple[str, float] | None = None,
    limits: tuple[float, float] | None = None,
    levels: int = _LEVELS,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
) -> Figure:
    """Draw one panel for each field, and return the figure.

    Args:
        solution: One solution that converged. A field stands in for it when that is drawn by itself.
        fields: By default each scalar by its name, "streamlines" and "pressure". The others are
            "velocity" (arrows), "velocity_x", "velocity_y", "velocity_z", the norms "stress" and "strain",
            "head", "stream_function", "heat_function" and "mesh", and any `Field` on the same mesh.
        ax: Matplotlib axes to draw on, one for each field. By default a new pyplot figure is made.
        plane: The slice of a 3D solution: "x", "y" or "z" for the middle across that axis, or a pair such
            as ("z", 0.25). The default is "y". Streamlines and arrows show the flow within the plane.
        limits: The ends of the colour scale, by default round numbers that span the field.
        levels: The number of colour bands; without `limits`, at most about so many.
        cmap: A matplotlib colour map, in place of each field's own.
        colorbar: Whether each panel gets a colour bar.
    """
    require_numbers(solution, "plot")
    fields, mesh = fields or (*solution.space.names, "streamlines", "pressure"), solution.space.mesh
    known = [*(name for name, panel in _panels(solution).items() if panel.component != mesh.dim), "mesh"]
    for name in fields:
        if isinstance(name, Field):
            require_same_cells(solution, name, "plot")
        elif not isinstance(name, str) or name not in known:
            raise ValueError(
                f"plot cannot draw {name!r}. It takes any of {', '.join(map(repr, known))}, "
                "or a field such as solution.field(f)."
            )
    names = tuple(name.name if isinstance(name, Field) else name for name in fields)
    if not isinstance(levels, numbers.Integral) or levels < 1:
        raise ValueError(f"levels must be a positive integer, the number of colour bands, not {levels!r}.")
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise ValueError(f"limits must be two finite numbers, the lower first, not {limits!r}.")
    axes = None if ax is None else list(np.ravel(np.array(ax, object)))
    if axes is not None and (len(axes) != len(fields) or not all(isinstance(each, Axes) for each in axes)):
        raise ValueError(
            f"ax must hold one matplotlib Axes for each of the {len(fields)} fields {names}, but is {ax!r}. "
            'To fill one, name a field, as in plot("temperature", ax=ax).'
        )
    is_mesh = [isinstance(name, str) and name == "mesh" for name in fields]
    if is_mesh == [True]:
        return plot_mesh(mesh, axes and axes[0])

    section = Section.of(solution.space, plane)
    # What is refused leaves no empty figure behind.
    samples = [
        None if own else _Sample.of(solution, section, name)
        for name, own in zip(fields, is_mesh, strict=True)
    ]
    axes = axes or _new_axes(section, [own and mesh.dim == 3 for own in is_mesh])
    time = float(solution.time) if isinstance(solution, Solution) else 0.0
    for sample, each in zip(samples, axes, strict=True):
        if sample is None:
            plot_mesh(mesh, each)
        else:
            _draw(each, sample, time, section, limits, levels, cmap, colorbar)
    return axes[0].figure


def _panels(solution: Solution | Field) -> dict[str, _Panel]:
    return {name: _own_panel(name) for name in solution.space.names} | _PANELS


def _own_panel(name: str) -> _Panel:
    # Matplotlib would typeset what stands between dollar signs.
    return _Panel(name.replace("$", r"\$"), name, "viridis")


class _Sample(NamedTuple):
    """A panel's field at the section's nodes, and the number that its colour shows."""

    panel: _Panel
    field: Field
    values: np.ndarray
    shown: np.ndarray

    @staticmethod
    def of(solution: Any, section: Section, name: str | Field) -> "_Sample":
        if isinstance(name, Field):
            field, panel = name, _PANELS.get(name.key) or _own_panel(name.name)
        else:
            panel = _panels(solution)[name]
            field = solution.field(panel.field)
        values = section.values(field)
        if field.key == "velocity" and abs(values).max() <= field.values.least_speed:
            values = np.zeros_like(values)
        if panel.component is not None:
            return _Sample(panel, field, values, values[:, panel.component])
        shown = values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)
        if not np.isfinite(shown)[section.triangles].all(1).any():
            raise ValueError(
                f"The field {field.name!r} is NaN or infinite everywhere, as a ratio 0/0 is in a fluid at "
                "rest, so plot has nothing to draw. Check its function."
            )
        if field.derived and values.ndim > 1:
            panel = panel._replace(title=f"|{panel.title}|")
        return _Sample(panel, field, values, shown)


def _new_axes(section: Section, spatial: list[bool]) -> list[Axes]:
    """The axes of a new figure, 3D where `spatial`. Wide domains are stacked, and tall ones side by side."""
    count, (width, height) = len(spatial), np.ptp(section.points, axis=0)
    aspect = width / height if 1 / 12 <= width / height <= 12 else (4 if width > height else 1 / 4)
    columns = 1 if aspect > 2.5 else min(count, 4) if aspect < 0.5 else 2 if count == 4 else min(count, 3)
    rows, height = math.ceil(count / columns), min(2.7 / math.sqrt(aspect), 6.5 / aspect, 5)
    size = columns * (height * aspect + 1.4), rows * (height + 0.8)
    figure = plt.figure(figsize=size, layout="compressed")
    return [
        figure.add_subplot(rows, columns, number, projection="3d" if is_3d else None)
        for number, is_3d in enumerate(spatial, 1)
    ]


def _draw(
    ax: Axes,
    sample: _Sample,
    time: float,
    section: Section,
    limits: tuple[float, float] | None,
    levels: int,
    cmap: str | Colormap | None,
    colorbar: bool,
) -> None:
    (panel, field, values, shown), points = sample, section.points
    finite = np.isfinite(shown)
    shown = np.where(finite, shown, shown[finite].mean())  # those triangles are left blank
    uniform = np.ptp(shown) <= _ROUNDING * abs(shown).max()
    if uniform:
        shown = np.full_like(shown, shown.mean())
    signed = panel.component is not None
    bands = _bands(shown, levels, signed) if limits is None else np.linspace(*limits, levels + 1)
    slack = 1e-3 * (bands[-1] - bands[0])
    low, high = shown.min() < bands[0] - slack, shown.max() > bands[-1] + slack
    # A value exactly at the end of the scale would be left blank.
    shown = shown.clip(-np.inf if low else bands[0] + slack, np.inf if high else bands[-1] - slack)
    extend = ("neither", "min", "max", "both")[low + 2 * high]
    grid = Triangulation(points[:, 0], points[:, 1], section.triangles, ~finite[section.triangles].all(1))
    cmap = cmap or (_PLAIN if uniform and limits is None else panel.cmap)
    filled = ax.tricontourf(grid, shown, bands, cmap=cmap, extend=extend)
    filled.set_edgecolor("face")  # closes the hairlines that PDF viewers show between bands
    filled.set_linewidth(0.2)

    if field.key == "velocity" and panel.component is None:
        in_plane = values[:, section.axes]
        if abs(in_plane).max() > _ROUNDING * abs(values).max():
            (_draw_arrows if panel is _PANELS["velocity"] else draw_streamlines)(ax, section, field, in_plane)
    elif field.key in POTENTIALS and not uniform:
        draw_contours(ax, section, values)
    elif not uniform:
        ax.tricontour(grid, shown, bands[1:-1], colors="k", linewidths=0.3, alpha=0.4, linestyles="solid")
    outline = LineCollection(list(points[section.walls]), colors="k", linewidths=0.8, capstyle="round")
    ax.add_collection(outline)

    notes = [section.label, f"t = {time:.6g}" if time else ""]
    notes += ["at rest" if field.key == "velocity" and not values.any() else ""]
    notes += ["" if finite.all() else "not finite where blank"]
    ax.set_title(", ".join(filter(None, [panel.title, *notes])), fontsize="medium")
    (left, bottom), (right, top), (x, y) = points.min(0), points.max(0), (AXES[i] for i in section.axes)
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=f"${x}$", ylabel=f"${y}$")
    ax.tick_params(labelsize="small")
    set_aspect(ax, points)
    if colorbar:
        ticks = shown[:1] if uniform and limits is None else MaxNLocator("auto", steps=[1, 2, 5, 10])
        formatter = ScalarFormatter(useOffset=False, useMathText=True)
        formatter.set_powerlimits((-3, 5))
        aspect = np.clip(20 * math.sqrt((top - bottom) / (right - left)), 8, 30)
        bar = ax.figure.colorbar(filled, ax=ax, ticks=ticks, format=formatter, pad=0.03, aspect=aspect)
        bar.ax.tick_params(labelsize="small")
        bar.ax.yaxis.set_offset_position("left")


def common_bands(
    frames: Sequence[tuple[Solution, str | Field]], plane: Any = None, levels: int = _LEVELS
) -> np.ndarray:
    """The limits of colour bands that span one panel of each of these solutions, which are on one space."""
    section, ends = Section.of(frames[0][0].space, plane), []
    for solution, name in frames:
        panel, _, _, shown = _Sample.of(solution, section, name)
        ends += [extreme(shown[np.isfinite(shown)]) for extreme in (np.min, np.max)]
    uniform = np.ptp(ends) <= _ROUNDING * abs(np.array(ends)).max()
    return _bands(np.array(ends[:1] if uniform else ends), levels, panel.component is not None)


def _bands(values: np.ndarray, levels: int, signed: bool) -> np.ndarray:
    """Round limits of the colour bands. A slight overshoot of a wall's value gets no band of its own."""
    low, high = (-abs(values).max(), abs(values).max()) if signed else (values.min(), values.max())
    if low == high:
        return low + (abs(low) or 1.0) * np.array([-0.5, 0.5])
    # The locator takes very small ranges for empty ones, so it works in units of a power of ten.
    unit, slack = 10.0 ** np.floor(np.log10(high - low)), 1e-4 * (high - low)
    locator = MaxNLocator(levels, steps=[1, 2, 2.5, 5, 10])
    return unit * np.asarray(locator.tick_values((low + slack) / unit, (high - slack) / unit))


def _draw_arrows(ax: Axes, section: Section, _: Any, velocity: np.ndarray) -> None:
    """One arrow in each box of a regular grid, at the node nearest its middle."""
    points, extent = section.points, np.ptp(section.points, axis=0)
    counts = np.maximum(np.round(_ARROWS * np.sqrt(extent / extent[::-1]).clip(1 / 3, 3)), 1)
    places = (points - points.min(0)) / extent * counts * (1 - 1e-9)
    order = np.linalg.norm(places % 1 - 0.5, axis=1).argsort()
    chosen = order[np.unique(places[order].astype(int), axis=0, return_index=True)[1]]
    u, v = velocity[chosen].T / np.linalg.norm(velocity, axis=1).max()
    # With angles="xy", arrows follow the flow even where the axes are not true to scale.
    style = {"angles": "xy", "pivot": "mid", "color": "0.1", "width": 0.09 / counts[0]}
    ax.quiver(*points[chosen].T, u, v, scale=counts[0] / 1.2, **style)
