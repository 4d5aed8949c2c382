"""Convert to and from meshio's objects, and read the formats that are left to meshio."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes.parsing import plain_file, require_file_memory
from jaxdd.io.meshes.raw import SHAPES, Block, RawMesh, group_by_tag, per_row, unreadable
from jaxdd.mesh._arrays import unique_rows
from jaxdd.mesh.checks import signed_volumes
from jaxdd.mesh.errors import MeshError
from jaxdd.mesh.mesh import Mesh

# scikit-fem stores a boundary as one bit for each side of each cell.
_SKFEM_SIDES = {
    "triangle": [[0, 1], [1, 2], [0, 2]],
    "quad": [[0, 1], [1, 2], [2, 3], [0, 3]],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
}
_ALIASES = {"tetrahedron": "tetra", "quadrilateral": "quad", "curve": "line"}


def read(path: Path, file_format: str) -> RawMesh:
    require_file_memory(path.stat().st_size)
    # Unlike meshio.read, a format's own function raises where it fails. But it too may print.
    with (
        plain_file(path) as plain,
        contextlib.redirect_stdout(io.StringIO()) as said,
        contextlib.redirect_stderr(said),
    ):
        try:
            mesh = getattr(meshio, file_format).read(str(plain))
        except (MemoryError, PermissionError):
            raise
        except (Exception, SystemExit) as error:
            raise unreadable("meshio", str(error) or repr(error.__context__ or error)) from error
    remarks = " ".join(said.getvalue().split())
    if "cannot handle" in remarks:  # It has left cells out.
        raise unreadable("meshio", remarks)
    if remarks:
        warn(f"meshio, reading {path.name}: {remarks}")
    return to_raw(mesh)


def to_raw(mesh: meshio.Mesh) -> RawMesh:
    """Gather groups from all the places where meshio's readers put them."""
    raw = RawMesh(np.asarray(mesh.points))
    raw.node_sets = {str(name): np.asarray(nodes) for name, nodes in mesh.point_sets.items()}
    if "point_tags" in mesh.point_data:
        families = {0: [], **getattr(mesh, "point_tags", {})}
        raw.node_sets |= group_by_tag(mesh.point_data["point_tags"], families)
    arrays = {str(key): per_row(values, len(raw.points)) for key, values in mesh.point_data.items()}
    raw.add_point_data({key: values for key, values in arrays.items() if values is not None})
    sides: list[Block] = []
    sets = _cell_sets(mesh)
    for index, cells in enumerate(mesh.cells):
        block = Block(_shape(cells.type), np.asarray(cells.data))
        for name, members in sets.items():
            if index < len(members) and members[index] is not None:
                block.groups[name] = np.asarray(members[index], dtype=np.int64)
        for key, parts in mesh.cell_data.items():
            if (values := per_row(parts[index], len(block.nodes))) is None:
                continue
            if key.startswith("skfem:b:"):
                sides += _skfem_sides(block, key.removeprefix("skfem:b:"), values.astype(int))
            elif (names := _tag_names(mesh, key, block.dim)) is not None:
                block.groups = group_by_tag(values, names) | {k: v for k, v in block.groups.items() if len(v)}
            else:
                block.data[key] = values
        raw.blocks.append(block)
    raw.blocks += sides
    return raw


def to_meshio(mesh: Mesh) -> meshio.Mesh:
    """See `Mesh.to_meshio`."""
    cells = mesh.cells.copy()
    inverted = signed_volumes(mesh.points, cells) < 0
    cells[inverted, -2:] = cells[inverted, :-3:-1]
    facet_shape, cell_shape = ("line", "triangle", "tetra")[mesh.dim - 2 :][:2]
    blocks = [(cell_shape, cells)]
    named = [*mesh.boundaries.items(), *mesh.interfaces.items()]
    none = np.empty(0, dtype=np.int64)
    sets = {name: [members.copy(), none] for name, members in mesh.regions.items()}
    if named:
        facets, places = unique_rows(np.concatenate([members for _, members in named]))
        blocks.append((facet_shape, facets))
        ends = np.cumsum([len(members) for _, members in named])
        for (name, _), rows in zip(named, np.split(places, ends[:-1]), strict=True):
            members = sets.setdefault(name, [none, none])
            members[1] = np.append(members[1], rows)
    sets = {name: members[: len(blocks)] for name, members in sets.items()}
    masks = {
        f"jaxdd:{name}": [
            np.bincount(rows, minlength=len(nodes)).astype(np.int32)
            for rows, (_, nodes) in zip(members, blocks, strict=True)
        ]
        for name, members in sets.items()
    }
    # Every block needs a value. As reals, whole numbers are not taken for tags when they are read again.
    data = {
        name: [values.astype(float), np.full((len(blocks[-1][1]), *values.shape[1:]), np.nan)][: len(blocks)]
        for name, values in mesh.cell_data.items()
    }
    point_data = {name: values + 0 for name, values in mesh.point_data.items()}
    return meshio.Mesh(mesh.points.copy(), blocks, point_data, cell_data=data | masks, cell_sets=sets)


def _cell_sets(mesh: meshio.Mesh) -> dict[str, list]:
    """Name → the members in each block."""
    sets = {str(name): rows for name, rows in mesh.cell_sets.items() if not str(name).startswith("gmsh:")}
    matches = [re.fullmatch(r"((?:zone|face):(.*)):(.*)", name) for name in sets]
    if "cell_ids" not in mesh.cell_data or not all(matches):
        return sets
    # FLAC3D's groups come as "zone:name:slot", and count through all the blocks.
    found, starts = list(filter(None, matches)), np.cumsum([0, *map(len, mesh.cells)])
    renamed = dict(sets) if len(mesh.cells) == 1 else {}  # The full names stay valid, for compatibility.
    for match in found:
        name = match[2] if sum(other[2] == match[2] for other in found) == 1 else match[0]
        renamed[name] = [rows - start for rows, start in zip(sets[match[0]], starts, strict=False)]
    return renamed


def _shape(cell_type: str) -> str:
    name = cell_type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if (shape := _ALIASES.get(name, name)) not in SHAPES:
        raise MeshError(f"It has cells of type {cell_type!r}. Mesh with triangles or tetrahedra.")
    return shape


def _tag_names(mesh: meshio.Mesh, key: str, dim: int) -> dict[int, list[str]] | None:
    """The names of the tags in an array of cell data, if its format gives them any."""
    if key == "cell_tags" and getattr(mesh, "cell_tags", None):
        return {0: [], **mesh.cell_tags}
    if key in ("gmsh:physical", "netgen:index"):
        entries = {name: np.ravel(value) for name, value in mesh.field_data.items()}
        names = {int(e[0]): [name] for name, e in entries.items() if len(e) == 2 and e[1] == dim}
        tags = [part for part, cells in zip(mesh.cell_data[key], mesh.cells, strict=True) if cells.dim == dim]
        return names if not entries and any(map(np.any, tags)) else {0: []} | names
    return None


def _skfem_sides(block: Block, name: str, bits: np.ndarray) -> Iterator[Block]:
    if block.shape not in _SKFEM_SIDES:
        warn(f"scikit-fem's boundary {name!r} is not read on {block.shape} cells. Name it with mesh.mark.")
    for bit, corners in enumerate(_SKFEM_SIDES.get(block.shape, [])):
        yield block.side(np.flatnonzero(bits >> bit & 1), corners, name)
