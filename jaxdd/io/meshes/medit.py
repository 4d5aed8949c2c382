"""Medit's text format, which FreeFEM, Mmg and TetGen also write."""

import re
from pathlib import Path

from jaxdd._runtime.faults import warn
from jaxdd.io.meshes.parsing import numbers, read_text, table
from jaxdd.io.meshes.raw import Block, RawMesh
from jaxdd.mesh.errors import MeshError

# Keyword → shape and number of nodes.
_ELEMENTS = {
    b"edges": ("line", 2),
    b"edgesp2": ("line", 3),
    b"triangles": ("triangle", 3),
    b"trianglesp2": ("triangle", 6),
    b"quadrilaterals": ("quad", 4),
    b"quadrilateralsq2": ("quad", 9),
    b"tetrahedra": ("tetra", 4),
    b"tetrahedrap2": ("tetra", 10),
    b"pyramids": ("pyramid", 5),
    b"prisms": ("wedge", 6),
    b"hexahedra": ("hexahedron", 8),
    b"hexaedra": ("hexahedron", 8),
    b"hexahedraq2": ("hexahedron", 27),
}


def read(path: Path) -> RawMesh:
    text = read_text(path).lower()
    if text.lstrip().startswith(b"mfem"):
        raise MeshError(
            "It is in MFEM's own format, not Medit's, which has the same suffix. "
            "Write it as VTK with MFEM's Mesh::PrintVTK, and read that."
        )
    words = re.split(rb"([a-z]{3}\w*)", re.sub(rb"#.*", b"", text))
    sections = list(zip(words[1::2], words[2::2], strict=True))
    bodies = dict(sections)
    if b"dimension" not in bodies or b"vertices" not in bodies:
        raise MeshError(
            "It lacks the keywords Dimension and Vertices, so it is truncated or is not a Medit mesh. "
            "Export it again, as Medit, Gmsh or VTU."
        )
    if b"end" not in bodies and not text.endswith(b"\n"):
        warn("The file ends in the middle of a line, without the keyword End. Is it truncated?")
    dim = int(bodies[b"dimension"])
    values = numbers(bodies[b"vertices"])
    raw = RawMesh(table(values[1:], int(values[0]), dim + 1, "Vertices")[:, :dim])
    for keyword, body in sections:
        if keyword in _ELEMENTS:
            shape, n_nodes = _ELEMENTS[keyword]
            values = numbers(body, int)
            rows = table(values[1:], values[0], n_nodes + 1, keyword.decode().title())
            raw.blocks.append(Block(shape, rows[:, :-1] - 1, data={"medit:ref": rows[:, -1]}))
    return raw
