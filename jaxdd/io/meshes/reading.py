"""Read a mesh file of any known format."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes import (
    abaqus,
    arrays,
    dolfin,
    exodus,
    gmsh,
    med,
    medit,
    netgen,
    su2,
    triangle,
    ucd,
    unv,
    via_gmsh,
    via_meshio,
    via_vtk,
    xdmf,
)
from jaxdd.io.meshes.build import build
from jaxdd.io.meshes.parsing import read_opening, without_gz
from jaxdd.io.meshes.raw import RawMesh, damaged, missing_package
from jaxdd.mesh.errors import MeshError
from jaxdd.mesh.mesh import Mesh

FilePath = str | os.PathLike[str]

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    **dict.fromkeys([".msh", ".msh1", ".msh2", ".msh3", ".msh4"], gmsh.read),
    **dict.fromkeys([".med", ".rmed", ".mmed"], med.read),
    ".mesh": medit.read,
    ".vol": netgen.read,
    ".inp": abaqus.read,
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], exodus.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    ".xml": dolfin.read,
    ".su2": su2.read,
    **dict.fromkeys([".node", ".ele"], triangle.read),
    **dict.fromkeys([".avs", ".ucd"], ucd.read),
    ".unv": unv.read,
    **{suffix: partial(via_vtk.read, suffix=suffix) for suffix in via_vtk.READERS},
    **{suffix: partial(gmsh.read_converted, suffix=suffix) for suffix in via_gmsh.SUFFIXES},
    # Several of meshio's other readers never return from a truncated file, or return part of it.
    ".meshb": partial(via_meshio.read, file_format="medit"),
    ".f3grid": partial(via_meshio.read, file_format="flac3d"),
}
_GEOMETRY = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")
# How the files of each format begin, by its usual suffix.
_XML = r"\s*(?:<[?!][^>]*>\s*)*<"
_HDF = r"\x89HDF\r\n(?s:.*)"
_SIGNATURES = {
    **{
        suffix: rf"""{_XML}VTKFile\s[^>]*\btype\s*=\s*["']{kind}["']"""
        for suffix, kind in (via_vtk.XML_KINDS | {".vtm": "vtkMultiBlockDataSet"}).items()
    },
    ".vtk": r"\s*# vtk DataFile",
    ".xdmf": rf"{_XML}Xdmf\b",
    ".xml": rf"{_XML}dolfin\b",
    ".msh": r"\s*\$(?:MeshFormat|NOD|NOE)\s",
    ".mesh": r"(?:\s|#.*\n)*MeshVersionFormatted",
    ".vol": r"(?:\s|#.*\n)*mesh3d\s",
    ".su2": r"(?:\s|%.*\n)*NDIME\s*=",
    ".inp": r"(?i)(?:\s|\*\*.*\n)*\*(?:heading|node|part)\b",
    ".unv": r"\s*-1\s+(?:151|164|2411)\s*\n",
    ".ply": r"ply\s+format\s",
    ".off": r"OFF\s",
    ".exo": rf"CDF[\x01\x02\x05]|{_HDF}num_nodes",
    ".med": rf"{_HDF}ENS_MAA",
    ".cgns": rf"{_HDF}CGNSLibraryVersion",
    ".vtkhdf": rf"{_HDF}VTKHDF",
}


def read_mesh(
    path: FilePath, *, tags: FilePath | Sequence[FilePath] = (), merge_points: bool | None = None
) -> Mesh:
    """Read a mesh, with its named boundaries, regions and interfaces, and its arrays.

    The contents or the suffix give the format: Gmsh, MED, Medit, Netgen, Abaqus, Exodus, XDMF, VTK and many
    more. A group with no name is named by its number, as in `"3"`. Cells of other shapes are cut into
    triangles or tetrahedra, and curved cells are straightened with a warning. Print the mesh for its names.

    Args:
        path: The mesh file.
        tags: Further files that tag the same mesh, such as the `facets.xdmf` of a FEniCS script. One
            that has no tags, as OpenGeoSys's `top.vtu`, gives its own name to its elements.
        merge_points: Whether coincident points are merged, which joins the cells around them. By default
            they are, with a warning. Pass False to keep a slit or a wall of no thickness.

    Raises:
        ValueError: The file is damaged, or holds no usable mesh.
        ImportError: The format needs h5py, netCDF4, VTK or Gmsh.
        MemoryError: The mesh cannot fit in this machine's memory.
    """
    listed = [tags] if isinstance(tags, str | os.PathLike) else tags
    main, *others = (_existing(file) for file in (path, *listed))
    with _explained(main):
        markers = [other for other in others if _format_of(main) == ".xml" == _format_of(other)]
        raw = dolfin.read(main, markers) if markers else _read(main)
    for other in others:
        if other not in markers:
            with _explained(other):
                raw.extend(_as_tags(_read(other), other, raw.dim))
    with _explained(path):
        return build(raw, merge_points)


def _existing(file: FilePath) -> Path:
    path = Path(file).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a mesh file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no mesh file at {path.absolute()}.")
    return path


def _format_of(path: Path) -> str:
    """The usual suffix of the file's format: by how the file begins, and failing that by its own suffix."""
    opening = read_opening(path).decode("latin-1")
    found = [usual for usual, signature in _SIGNATURES.items() if re.match(signature, opening)]
    return found[0] if len(found) == 1 else without_gz(path).suffix.lower()


def _read(path: Path) -> RawMesh:
    suffix = _format_of(path)
    if not path.stat().st_size:
        raise damaged("it is empty")
    if suffix in _GEOMETRY:
        raise MeshError(f"It is a geometry, not a mesh. Mesh it first: `gmsh -2 {path.name}`, or `-3`.")
    if suffix not in _READERS:
        raise MeshError(
            f"It names no known format, and its suffix is none of {' '.join(_READERS)}. Rename the file, or "
            "export it in one of those formats. For another one that meshio knows, use "
            "Mesh.from_meshio(meshio.read(path))."
        )
    return _READERS[suffix](path)


def _as_tags(raw: RawMesh, path: Path, dim: int) -> RawMesh:
    """Name the elements after their file if it has no tags, or is one of OpenGeoSys's parts of a mesh."""
    keys = [key for block in raw.blocks for key in block.data] + [part.name for part in raw.point_data]
    part = any(key.startswith("bulk_") for key in keys)
    if part or not (arrays.tag_values(raw.blocks) or raw.node_sets or any(b.groups for b in raw.blocks)):
        for block in raw.blocks:
            block.groups = {without_gz(path).stem: np.arange(len(block.nodes))}
            block.data = {} if part else block.data
    if part or raw.dim < dim:
        raw.point_data = []
    if raw.dim < dim - 1 and not raw.node_sets:
        warn(f"{path.name} holds neither cells nor facets of the mesh, and so names nothing.")
    return raw


@contextmanager
def _explained(path: FilePath) -> Iterator[None]:
    """Name the file in every error, and turn whatever a parser trips over into a ValueError."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise missing_package(error.name) from error
    except (ImportError, MemoryError, FileNotFoundError, PermissionError, Warning):
        raise
    except Exception as error:
        cause = error if isinstance(error, MeshError) else damaged(f"{type(error).__name__}: {error}")
        raise MeshError(f"Cannot read {os.fspath(path)}. {cause}") from error
