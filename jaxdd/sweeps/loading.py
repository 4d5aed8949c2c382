"""Reading a sweep's folder without its function."""

import ast
import collections
import os
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdd._jax.interpreter import Verdict
from jaxdd._runtime.faults import Fault
from jaxdd._runtime.status import Status
from jaxdd.sweeps.devices import DevicePool
from jaxdd.sweeps.folder import INDEX, Folder, plain
from jaxdd.sweeps.member import Outputs
from jaxdd.sweeps.sweep import Sweep, concluded

_STEP = re.compile(
    r"""\.(?P<attribute>\w+)|\[(?P<key>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.*?)\](?=[.\[]|$)"""
)


def load_folder(path: str | os.PathLike[str]) -> Sweep:
    """The results that a sweep has stored, finished or not. Members that are missing have not converged.

    Sequences come back as tuples, and objects as named tuples of their arrays.
    """
    path = Path(path)
    if not (path / INDEX).is_file():
        raise IsADirectoryError(
            f"{path} is a folder, but has no {INDEX}. Give the name of a restart file, or a sweep's folder."
        )
    folder = Folder.open(path, DevicePool.of(jax.local_devices()[:1]))
    layout = folder.index.layout
    status, values = np.full(layout.members, Status.NOT_COMPUTED, np.int32), dict[str, np.ndarray]()
    sizes = collections.defaultdict[Fault, np.ndarray](lambda: np.zeros(layout.members))
    for band in range(layout.bands):
        for stage in range(layout.stages(band)):
            if (chunk := folder.read(band, stage)) is None:
                continue
            status[chunk.members] = chunk.outputs.verdict.status
            for fault, size in chunk.outputs.verdict.sizes.items():
                sizes[fault][chunk.members] = size
            for place, part in zip(map(plain, chunk.places), chunk.outputs.values, strict=True):
                if part.dtype == "V2":  # NumPy's files forget this type
                    part = part.view(jnp.bfloat16)
                if place not in values:
                    blank = np.nan if jnp.issubdtype(part.dtype, np.inexact) else 0
                    values[place] = np.full((layout.members, *part.shape[1:]), blank, part.dtype)
                values[place][chunk.members] = part
    values = values or {plain(place): np.full(layout.members, np.nan) for place in folder.index.places}
    leaves, structure = jax.tree.flatten(_nested(values))
    return concluded(structure, Outputs(leaves, Verdict(status, dict(sizes))))


def _nested(values: dict[str, np.ndarray]) -> PyTree:
    """The pytree that has these arrays at these paths."""
    if "" in values:
        return values[""]
    branches, named = collections.defaultdict[Any, dict[str, np.ndarray]](dict), False
    for place, value in values.items():
        step = _STEP.match(place)
        named = bool(step and step["attribute"])
        key, rest = (step["attribute"] or _key(step["key"]), place[step.end() :]) if step else (place, "")
        branches[key][rest] = value
    children = {key: _nested(branch) for key, branch in branches.items()}
    if named:
        return collections.namedtuple("Stored", list(children), rename=True)(*children.values())
    return tuple(children.values()) if list(children) == list(range(len(children))) else children


def _key(text: str) -> Any:
    try:
        return ast.literal_eval(text.removeprefix("<flat index ").removesuffix(">"))
    except (SyntaxError, ValueError):
        return text
