"""Bifurcation diagrams."""

import itertools
from collections.abc import Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxdd.stability.branch import Branch
from jaxdd.stability.events import Kind

_LINES = {True: ("stable", "-"), False: ("unstable", "--")}
_MARKERS = {Kind.FOLD: "o", Kind.STEADY: "s", Kind.OSCILLATORY: "^"}
_MOST_PANELS = 8
_ROUNDING = 1e-9  # a quantity that varies by less than this share of itself is constant


def plot(*branches: Branch, ax: Axes | Sequence[Axes] | None = None, xlabel: str = "parameter") -> Figure:
    """Draw what was observed against the parameter: solid where stable, dashed where not, with the events.

    Args:
        branches: Results of `follow` or `switch`, with the same `observe`.
        ax: Matplotlib axes, one for each observed number that varies. By default a new pyplot figure is made.
        xlabel: The name of the parameter.
    """
    if wrong := [branch for branch in branches if not isinstance(branch, Branch)]:
        raise TypeError(f"plot takes further results of follow or switch, not {type(wrong[0]).__name__}.")
    tables = [_quantities(branch) for branch in branches]
    if any(list(table) != list(tables[0]) for table in tables):
        raise ValueError("These branches observed different quantities. Follow them with the same observe.")
    together = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    names = [name for name, values in together.items() if np.ptp(values) > _ROUNDING * abs(values).max()]
    names = names or list(together)[:1]
    if not 0 < len(names) <= _MOST_PANELS:
        raise ValueError(
            f"plot draws a panel for each observed number that varies, 1 to {_MOST_PANELS}, and there are "
            f"{len(names)}. Observe others, or draw branch.observed against branch.parameters yourself."
        )
    if ax is None:
        size = 6.0, 1.2 + 2.4 * len(names)
        ax = plt.subplots(len(names), figsize=size, sharex=True, layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, object)))
    if len(axes) != len(names) or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"ax must hold one matplotlib Axes for each of {names}, but is {ax!r}.")

    for name, each in zip(names, axes, strict=True):
        for number, (branch, table) in enumerate(zip(branches, tables, strict=True)):
            _draw(each, branch, table[name], f"C{number}")
        each.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel(xlabel)
    axes[0].legend(handles=_legend(branches), frameon=False)
    return axes[0].figure


def _quantities(branch: Branch) -> dict[str, np.ndarray]:
    """Each observed number by name, at all stations."""
    observed = jax.tree.map(lambda *parts: np.stack(parts, -1), *(each.observed for each in branch.stations))
    quantities = {}
    for path, values in jax.tree.leaves_with_path(observed):
        name = jax.tree_util.keystr(path, simple=True, separator=" ") or "observed"
        for index in np.ndindex(values.shape[:-1]):
            quantities[name + str(list(index)) * bool(index)] = values[index].astype(float)
    return quantities


def _draw(ax: Axes, branch: Branch, values: np.ndarray, colour: str) -> None:
    stations = branch.stations
    points = np.stack([[station.parameter for station in stations], values])
    # A bifurcation is neither stable nor unstable, so a piece that ends there is drawn as its other end is.
    verdicts = [{a.stable, b.stable} - {None} == {True} for a, b in itertools.pairwise(stations)]
    start = 0
    for stable, run in itertools.groupby(verdicts):
        stop = start + len(list(run))
        ax.plot(*points[:, start : stop + 1], _LINES[stable][1], color=colour)
        start = stop
    for point, station in zip(points.T, stations, strict=True):
        if station.event is not None:
            ax.plot(*point, _MARKERS[station.event.kind], color="k", fillstyle="none")


def _legend(branches: Sequence[Branch]) -> list[Line2D]:
    stations = [station for branch in branches for station in branch.stations]
    verdicts, kinds = {s.stable for s in stations}, {s.event.kind for s in stations if s.event is not None}
    lines = [
        Line2D([], [], color="k", linestyle=style, label=label)  # type: ignore[arg-type]
        for stable, (label, style) in _LINES.items()
        if stable in verdicts
    ]
    return lines + [
        Line2D([], [], color="k", linestyle="", marker=marker, fillstyle="none", label=kind.value)
        for kind, marker in _MARKERS.items()
        if kind in kinds
    ]
