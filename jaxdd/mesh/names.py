"""Validate a mesh's named boundaries, regions and interfaces, and turn periodic walls into interfaces."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxdd.mesh import checks
from jaxdd.mesh._arrays import frozen
from jaxdd.mesh.errors import MeshError
from jaxdd.mesh.topology import Topology

Groups = Mapping[str, ArrayLike]


def checked(topology: Topology, boundaries: Groups, regions: Groups, interfaces: Groups) -> dict[str, Groups]:
    """The mesh's attributes of these names: read-only, with each group's members distinct and sorted."""

    def check(kind: str, groups: Groups) -> Mapping[str, np.ndarray]:
        kept = {}
        for name, members in groups.items():
            if not isinstance(name, str):
                raise MeshError(f"Names must be strings, but a {kind} is named {name!r}.")
            what = f"The {kind} {name!r}"
            if kind == "region":
                kept[name] = frozen(checks.as_selection(members, len(topology.cells), what))
            else:
                kept[name] = frozen(_checked_facets(topology, members, what, interior=kind == "interface"))
            if not len(kept[name]):
                raise MeshError(f"{what} is empty. Leave it out.")
        return MappingProxyType(kept)

    return {
        "boundaries": check("boundary", boundaries),
        "regions": check("region", regions),
        "interfaces": check("interface", interfaces),
    }


def wall(unjoined: Topology, name: str, boundaries: Groups, interfaces: Groups) -> Int[np.ndarray, "n dim"]:
    """The facets of a wall to be joined. When a periodic mesh is rebuilt, they are among its interfaces."""
    if name not in boundaries and name not in interfaces:
        raise MeshError(f"The mesh has no boundary named {name!r}. {known('boundaries', boundaries)}")
    _, numbers = _look_up_facets(unjoined, {**interfaces, **boundaries}[name], f"The wall {name!r}")
    numbers = np.intersect1d(numbers, unjoined.boundary)
    if not len(numbers):
        raise MeshError(f"{name!r} has no facet on the boundary, so it cannot be joined.")
    return unjoined.facets[numbers]


def after_joining(topology: Topology, boundaries: Groups, interfaces: Groups) -> tuple[Groups, Groups]:
    """The boundaries less their periodic facets, and the interfaces plus the wholly periodic boundaries."""
    seams = topology.find_facets(np.concatenate(topology.seams)[:, 0])
    outer, inner = {}, dict(interfaces)
    for name, members in boundaries.items():
        facets, numbers = _look_up_facets(topology, members, f"The boundary {name!r}")
        joined = np.isin(numbers, seams)
        if not joined.any() or not joined.all():
            outer[name] = facets[~joined]
        else:
            inner[name] = np.concatenate(
                [facets, _look_up_facets(topology, inner.get(name, []), repr(name))[0]]
            )
    return outer, inner


def known(kind: str, names: Iterable[str]) -> str:
    """A sentence that lists a mesh's names of one kind."""
    listed = ", ".join(map(repr, names))
    return f"Its {kind} are {listed}." if listed else f"It has no named {kind}."


def _look_up_facets(
    topology: Topology, members: ArrayLike, what: str
) -> tuple[Int[np.ndarray, "n dim"], Int[np.ndarray, " n"]]:
    """The vertices of a user's facets, and their numbers."""
    dim = topology.dim
    vertices = checks.as_indices(members, len(topology.representatives), what)
    if not vertices.size:
        vertices = vertices.reshape(0, dim)
    if vertices.ndim != 2 or vertices.shape[1] != dim:
        raise MeshError(f"{what} must list facets' vertices, in shape (n, {dim}), not {vertices.shape}.")
    numbers = topology.find_facets(vertices)
    if (numbers < 0).any():
        raise MeshError(f"{what} lists {vertices[numbers.argmin()].tolist()}, which is no cell's facet.")
    return vertices, numbers


def _checked_facets(
    topology: Topology, members: ArrayLike, what: str, *, interior: bool
) -> Int[np.ndarray, "n dim"]:
    """Distinct facets of the mesh, all inside it or all on its boundary."""
    vertices, numbers = _look_up_facets(topology, members, what)
    misplaced = (topology.facet_cells[numbers, 1] >= 0) != interior
    if misplaced.any():
        place, home = ("on the boundary", "boundaries") if interior else ("inside the mesh", "interfaces")
        raise MeshError(
            f"{what} lists {vertices[misplaced.argmax()].tolist()}, which lies {place}. "
            f"Pass such facets as `{home}`{', or name periodic walls in `joined`' if interior else ''}."
        )
    return topology.ordered(vertices[np.unique(numbers, return_index=True)[1]])
