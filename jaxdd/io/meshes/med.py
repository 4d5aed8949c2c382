"""Salome's MED format. Each element or node has a family, and each family lists its groups."""

from pathlib import Path
from typing import Any

from jaxdd.io.meshes.parsing import decode_name, plain_file, require_file_memory
from jaxdd.io.meshes.raw import Block, RawMesh, group_by_tag, optional, optional_package
from jaxdd.mesh.errors import MeshError

_SHAPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPE_OF = {code: shape for shape, codes in _SHAPES.items() for code in codes.split()}


def read(path: Path) -> RawMesh:
    with plain_file(path) as plain, optional_package("h5py").File(plain, "r") as file:
        if len(meshes := list(file["ENS_MAA"])) != 1:
            raise MeshError(f"It holds the meshes {meshes}. Export one mesh to a file of its own.")
        mesh = file["ENS_MAA"][meshes[0]]
        if "NOE" not in mesh:
            mesh = mesh[min(mesh)]  # The first time step.
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        nodes = mesh["NOE"]
        raw = RawMesh(_columns(nodes["COO"]), node_sets=_groups(nodes, families.get("NOEUD", {})))
        for code, elements in mesh.get("MAI", {}).items():
            if code not in _SHAPE_OF:
                raise MeshError(f"It has elements of MED's type {code}. Mesh with triangles or tetrahedra.")
            groups = _groups(elements, families.get("ELEME", {}))
            raw.blocks.append(Block(_SHAPE_OF[code], _columns(elements["NOD"]) - 1, groups))
        blocks = dict(zip(mesh.get("MAI", {}), raw.blocks, strict=True))
        for name, steps in file.get("CHA", {}).items():
            with optional(f"the field {name!r}"):
                _add_field(raw, blocks, name, steps[min(steps)])
    return raw


def _add_field(raw: RawMesh, blocks: dict[str, Block], name: str, step: Any) -> None:
    for support, profiles in step.items():
        (profile,) = profiles.values()
        block = None if support == "NOE" else blocks[support.partition(".")[2]]
        count = len(raw.points if block is None else block.nodes)
        if support.startswith("NOE.") or profile.attrs["NBR"] != count or profile.attrs.get("NGA", 1) != 1:
            raise MeshError("it does not have one value for each node or element")
        values = _columns(profile["CO"], count).astype(float)
        values = values[:, 0] if values.shape[1] == 1 else values
        if block is None:
            raw.add_point_data({name: values})
        else:
            block.data[name] = values


def _columns(dataset: Any, count: int | None = None) -> Any:
    require_file_memory(dataset.nbytes)
    return dataset[()].reshape(count or dataset.attrs["NBR"], -1, order="F")


def _groups(entities: Any, families: Any) -> dict:
    if "FAM" not in entities:
        return {}
    names: dict[int, list[str]] = {0: []}
    for family in families.values():
        text = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
        names[int(family.attrs["NUM"])] = [decode_name(text[i : i + 80]) for i in range(0, len(text), 80)]
    return group_by_tag(entities["FAM"][()], names)
