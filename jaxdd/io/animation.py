"""A film of a simulation."""

import dataclasses
import itertools
import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation, writers

from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.files import atomic_path
from jaxdd._runtime.processes import by_leader
from jaxdd.io.plots import common_bands, plot
from jaxdd.results.field import Field
from jaxdd.results.solution import Solution
from jaxdd.solvers.options import require_count
from jaxdd.time.simulation import Trajectory


class Film(FuncAnimation):
    """A matplotlib animation that a notebook plays."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


class _Frame(NamedTuple):
    """A solution, and by their names the observed fields that do not follow from its unknowns."""

    solution: Solution
    fields: dict[str, Field]

    def panel(self, name: str) -> str | Field:
        return self.fields.get(name, name)


def animate(
    trajectory: Trajectory,
    *fields: str,
    output: str | os.PathLike[str] | None = None,
    every: int = 1,
    fps: float = 10,
    **options: Any,
) -> Film:
    """Draw the observed solutions one after another, on colour scales that span the whole run.

    Args:
        trajectory: Of a run with `observe=lambda solution: solution`, or one that observed some fields.
        fields: As for `plot`. By default the observed fields, or the scalars that are not zero and the
            streamlines.
        output: A .gif file to write, or with FFmpeg a video such as .mp4.
        every: The observations from one frame to the next. The last one is always shown.
        fps: Frames for each second.
        options: Those of `plot`, but for `ax`.
    """
    if not (isinstance(fps, numbers.Real) and 0 < fps < np.inf):  # type: ignore[operator]
        raise ValueError(f"fps must be a positive number of frames for each second, not {fps!r}.")
    if "ax" in options:
        raise TypeError("animate makes a figure of its own, and takes no ax=.")
    writer = None if output is None else _writer(Path(output))
    frames, usual = _frames(trajectory, require_count("every", every, 1))
    fields = fields or usual
    figure = plot(frames[0].solution, *map(frames[0].panel, fields), **options | {"colorbar": False})
    plt.close(figure)  # or a notebook would show it beside the film
    panels = [(name, ax) for name, ax in zip(fields, figure.axes, strict=True) if name != "mesh"]
    scales = {name: _scale(frames, name, options) for name, _ in panels if options.get("limits") is None}

    def draw(frame: _Frame, **changes: Any) -> list[Any]:
        for name, ax in panels:
            ax.clear()
            plot(frame.solution, frame.panel(name), ax=ax, **options | scales.get(name, {}) | changes)
        return []

    draw(frames[-1])
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # the panels would shake as the titles change
    film = Film(figure, lambda frame: draw(frame, colorbar=False), frames, list, interval=1000 / fps)
    if output is not None:
        _save(film, output, writer)
    return film


@by_leader
def _save(film: Film, output: str | os.PathLike[str], writer: str | None) -> None:
    with atomic_path(output) as scratch:
        film.save(scratch, writer)


def _scale(frames: list[_Frame], name: str, options: dict[str, Any]) -> dict[str, Any]:
    panels = [(frame.solution, frame.panel(name)) for frame in frames]
    bands = common_bands(panels, **{key: options[key] for key in ("plane", "levels") if key in options})
    return {"limits": (bands[0], bands[-1]), "levels": len(bands) - 1}


def _writer(path: Path) -> str:
    if path.suffix.lower() == ".gif":
        return "pillow"
    if not path.suffix or not writers.is_available("ffmpeg"):
        raise ValueError(
            f"{path} cannot be written. Name a .gif file, or install FFmpeg for videos such as .mp4."
        )
    return "ffmpeg"


def _frames(trajectory: Trajectory, every: int) -> tuple[list[_Frame], tuple[str, ...]]:
    """The solutions up to a failure, and the panels that suit them."""
    if is_traced(trajectory) or np.ndim(trajectory.completed):
        raise ValueError(
            "animate takes one trajectory, outside jit, grad and vmap. Pick a member of a batch with "
            "jax.tree.map(lambda leaf: leaf[index], trajectory)."
        )
    parts = jax.tree.leaves(trajectory.observed, is_leaf=lambda node: isinstance(node, Solution | Field))
    kept = [part for part in parts if isinstance(part, Solution | Field)]
    if not kept:
        raise ValueError(
            "This run kept no fields to animate. Pass observe=lambda solution: solution to simulate."
        )
    if not (count := int(trajectory.completed)):
        raise ValueError(f"This run has no step to animate. {trajectory.final.message}")

    names, own = _names([part for part in kept if isinstance(part, Field)])

    def frame(step: int) -> _Frame:
        one, fields = jax.tree.map(lambda leaf: np.asarray(leaf)[step], (kept[0], own))
        time = np.asarray(trajectory.times)[step]
        return _Frame(
            dataclasses.replace(trajectory.last, space=one.space, values=one.values, time=time), fields
        )

    frames = [frame(step) for step in [*range(0, count - 1, every), count - 1]]
    if all(isinstance(part, Field) for part in kept):
        return frames, names
    space = frames[0].solution.space
    present = np.any([space.unmoved.tables.scalars.of(each.solution.values.state) for each in frames], (0, 2))
    return frames, (*itertools.compress(space.names, present), "streamlines")


def _names(observed: list[Field]) -> tuple[tuple[str, ...], dict[str, Field]]:
    """The panels of these fields, and those that are drawn as they are. Namesakes get a number."""
    names, own = list[str](), dict[str, Field]()
    plain = [field.name for field in observed if not field.derived]
    for field in observed:
        name = field.name
        if field.derived:
            numbered = itertools.chain([name], (f"{field.name} {n}" for n in itertools.count(2)))
            name = next(each for each in numbered if each not in (*own, *plain, "mesh"))
        if field.derived or name == "heat_function":
            own[name] = dataclasses.replace(field, name=name)
        names.append("streamlines" if field.key == "stream_function" else name)
    return tuple(dict.fromkeys(names)), own
