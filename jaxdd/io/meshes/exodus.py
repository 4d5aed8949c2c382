"""Exodus II, with its element blocks, side sets and node sets."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes.parsing import decode_name, plain_file, require_file_memory
from jaxdd.io.meshes.raw import Block, RawMesh, damaged, optional, optional_package
from jaxdd.mesh._arrays import unique_rows
from jaxdd.mesh.errors import MeshError

_SHAPES = {
    "SPH|CIR|POI": "vertex",
    "BAR|BEA|TRU|EDG|ROD|SHELL[23]$": "line",
    "TRI": "triangle",
    "QUA|SHE": "quad",
    "TET": "tetra",
    "PYR": "pyramid",
    "WED": "wedge",
    "HEX": "hexahedron",
}
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


class _Sides(NamedTuple):
    """The part of a side set that lies on one block. Rows and sides count from 0."""

    name: str
    block: Block
    rows: np.ndarray
    sides: np.ndarray
    shell: bool


def read(path: Path) -> RawMesh:
    with plain_file(path) as plain, optional_package("netCDF4").Dataset(plain) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        sizes = {name: v.size * np.dtype(v.dtype).itemsize for name, v in variables.items()}
        require_file_memory(sum(n for name, n in sizes.items() if name.startswith(("coord", "connect"))))
        if file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _require_complete(plain)
        if "coord" in variables:
            raw = RawMesh(variables["coord"][:].T)
        else:
            raw = RawMesh(np.stack([variables[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in variables], 1))
        side_sets = [
            (name, elements[:] - 1, variables[f"side_ss{number}"][:] - 1)
            for number, name, elements in _sets(variables, "elem_ss", "ss", "sideset")
        ]
        in_space = "num_dim" in file.dimensions and len(file.dimensions["num_dim"]) == 3
        first, parts = 0, list[_Sides]()
        for number, name, nodes in _sets(variables, "connect", "eb", "block"):
            kind = nodes.elem_type.upper()
            shape = "triangle" if in_space and "SHELL" in kind and nodes.shape[1] in (3, 6) else _shape(kind)
            raw.blocks.append(block := Block(shape, nodes[:] - 1, {name: np.arange(len(nodes))}))
            block.data = _results(variables, "elem", f"eb{number}")
            for name, elements, sides in side_sets if block.dim > 1 else []:
                if (inside := (elements >= first) & (elements < first + len(nodes))).any():
                    rows = elements[inside] - first
                    parts.append(_Sides(name, block, rows, sides[inside], "SHELL" in kind))
            first += len(nodes)
        shells = _numbered_as_shells(raw, parts, in_space=in_space)
        raw.blocks += [side for part in parts for side in _side_blocks(part, part.block.shape in shells)]
        raw.add_point_data(_results(variables, "nod", ""))
        for _, name, nodes in _sets(variables, "node_ns", "ns", "nodeset"):
            raw.node_sets[name] = np.append(raw.node_sets.get(name, np.empty(0, int)), nodes[:] - 1)
    return raw


def _require_complete(path: Path) -> None:
    """netCDF's library reads zeros past the end of a file in its classic format. SciPy's reader notices."""
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        try:
            netcdf_file(stream, mmap=True).close()
        except (ValueError, IndexError, TypeError) as error:
            raise damaged("it is shorter than its header announces") from error


def _sets(variables: Mapping[str, Any], stem: str, kind: str, word: str) -> Iterator[tuple[int, str, Any]]:
    """The position, name and variable of each block or set. The three kinds are numbered separately."""
    for number in sorted(int(key[len(stem) :]) for key in variables if re.fullmatch(rf"{stem}\d+", key)):
        names = variables.get(f"{kind}_names")
        name = "" if names is None else decode_name(names[number - 1].tobytes())
        label = variables[f"{kind}_prop1"][number - 1] if f"{kind}_prop1" in variables else number
        yield number, name or f"{word}_{label}", variables[f"{stem}{number}"]


def _shape(kind: str) -> str:
    for pattern, shape in _SHAPES.items():
        if re.match(pattern, kind):
            return shape
    raise MeshError(f"It has elements of type {kind}. Mesh with triangles or tetrahedra.")


def _results(variables: Mapping[str, Any], kind: str, block: str) -> dict[str, np.ndarray]:
    """The variables at the nodes, or on one block, at the first time."""
    arrays = {}
    with optional("its variables"):
        for index, name in enumerate(variables.get(f"name_{kind}_var", [])):
            if len(steps := variables.get(f"vals_{kind}_var{index + 1}{block}", [])):
                arrays[decode_name(name.tobytes())] = steps[0]
    return arrays


def _numbered_as_shells(raw: RawMesh, parts: list[_Sides], *, in_space: bool) -> set[str]:
    """The 2D shapes whose sides this file numbers as a shell's: the two faces first, and then the edges.

    Exodus numbers triangles so if there are three coordinates, but some writers ignore that. Where both
    readings are possible, the one that puts more sides on the boundary is taken.
    """
    plain = [part for part in parts if part.block.dim == 2 and not part.shell]
    shells = {part.block.shape for part in plain if part.sides.max() >= len(_SIDES[part.block.shape])}
    triangles = [part for part in plain if part.block.shape == "triangle"]
    if not in_space or not triangles or "triangle" in shells:
        return shells
    edges = [b.nodes[:, _SIDES[b.shape]].reshape(-1, 2) for b in raw.blocks if b.dim == 2]

    def share_on_boundary(shell: bool) -> float:
        listed = [b.nodes for part in triangles for b in _side_blocks(part, shell) if b.dim == 1]
        numbers = unique_rows(np.sort(np.concatenate(edges + listed), axis=1))[1]
        of_cells, of_sides = np.split(numbers, [sum(map(len, edges))])
        return np.sum(np.bincount(of_cells)[of_sides] == 1) / sum(len(part.rows) for part in triangles)

    if raw.dim == 3 or share_on_boundary(False) <= max(share_on_boundary(True), 0.5):
        return shells | {"triangle"}
    if all(part.sides.max() < 2 for part in triangles):
        warn(
            f"The side set {triangles[0].name!r} lists sides 1 or 2 of triangles in space, which Exodus "
            "defines as their faces. They were read as edges, as some writers mean them. Check mesh.plot()."
        )
    return shells


def _side_blocks(part: _Sides, shell: bool) -> Iterator[Block]:
    local = _SIDES[part.block.shape]
    if part.block.dim == 2 and (shell or part.shell):
        local = [list(range(len(local)))] * 2 + local
    if part.sides.min() < 0 or part.sides.max() >= len(local):
        raise damaged(f"the side set {part.name!r} lists a side that a {part.block.shape} does not have")
    for number, corners in enumerate(local):
        yield part.block.side(part.rows[part.sides == number], corners, part.name)
