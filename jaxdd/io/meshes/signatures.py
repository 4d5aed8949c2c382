"""Which format a mesh file has: by how it begins, and failing that by its suffix."""

import re
from pathlib import Path

from jaxdd.io.meshes.parsing import format_suffix, read_opening
from jaxdd.io.meshes.via_vtk import XML_KINDS

_XML = r"\s*(?:<[?!][^>]*>\s*)*<"
_HDF = r"\x89HDF\r\n(?s:.*)"
_SIGNATURES = {
    **{
        suffix: rf"""{_XML}VTKFile\s[^>]*\btype\s*=\s*["']{kind}["']"""
        for suffix, kind in (XML_KINDS | {".vtm": "vtkMultiBlockDataSet"}).items()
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


def format_of(path: Path) -> str:
    """The usual suffix of the file's format."""
    opening, suffix = read_opening(path).decode("latin-1"), format_suffix(path)
    found = [usual for usual, signature in _SIGNATURES.items() if re.match(signature, opening)]
    return found[0] if len(found) == 1 else suffix
