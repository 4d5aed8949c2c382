"""The formats that are left to Gmsh, which converts them to the version of MSH that `gmsh.py` reads."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes import isolated
from jaxdd.io.meshes.raw import damaged, unreadable

SUFFIXES = (".nas", ".bdf", ".cgns", ".diff", ".off", ".p3d", ".stl")
_MSH_OPENINGS = (b"$MeshFormat", b"$NOD", b"$NOE")


def to_msh(data: bytes, suffix: str, what: str = "") -> bytes:
    """A file's content as MSH 4.1. `what` says why Gmsh is needed, for the message if it fails."""
    # Gmsh runs as a script whatever it does not know by its suffix or first word, and also any file beside
    # the mesh whose name adds `.opt`. So it gets a copy, alone in a folder, under a suffix that it knows.
    if not (data.startswith(_MSH_OPENINGS) if suffix == ".msh" else suffix in SUFFIXES):
        raise damaged("it does not begin as a mesh does")
    if suffix in (".nas", ".bdf"):
        suffix = ".bdf"  # Gmsh knows Nastran's format by this suffix.
        if b"ENDDATA" not in data.upper():
            warn("The file lacks the closing word ENDDATA. Is it cut short?")
        if re.search(rb"(?im)^INCLUDE\b", data):
            warn("The files that it includes are not read. If they hold elements, paste them in.")
    with TemporaryDirectory() as folder:
        source, target = Path(folder, f"mesh{suffix}"), Path(folder, "converted.msh")
        source.write_bytes(data)
        succeeded, said = isolated.run("gmsh", source, target)
        said = said.replace(str(source), "the file").removeprefix("Exception: ")
        if not succeeded:
            raise unreadable(f"{what}Gmsh", said)
        if said:
            warn(f"Gmsh, reading the mesh: {said}")
        return target.read_bytes()
