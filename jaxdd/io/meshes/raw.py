"""What a mesh file holds, before it is cleaned up: elements of any shape, and groups of them."""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from jaxdd._runtime.faults import warn
from jaxdd.mesh.errors import MeshError

# Shape → its dimension and number of corners. The names are meshio's. A polygon, or a polyhedron's
# face, has at least so many.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 3),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
    "polyhedron": (3, 3),
}
_NODE_COUNTS = {
    2: {"triangle": [3, 6, 7], "quad": [4, 5, 8, 9]},
    3: {"tetra": [4, 10, 11], "pyramid": [5, 13, 14], "wedge": [6, 15, 18], "hexahedron": [8, 20, 27]},
}
Key = TypeVar("Key")


@dataclass
class Block:
    """Elements of one shape.

    Attributes:
        nodes: Indices of points, from 0. The corners come first, and then any nodes of higher order.
            A polyhedron has a row for each face, which may repeat a corner.
        groups: Name → the rows that belong to the group.
        data: Array name → its values, row by row. Whole numbers may be tags, which `arrays.py` decides.
    """

    shape: str
    nodes: Int[np.ndarray, "n *faces nodes"]
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Int[np.ndarray, "n *faces corners"]:
        return self.nodes if self.shape.startswith("poly") else self.nodes[:, : SHAPES[self.shape][1]]

    def side(self, rows: np.ndarray, corners: list[int], name: str) -> "Block":
        """One side, given by its local corners, of some of the elements, as a group of its own."""
        shape = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
        return Block(shape, self.nodes[rows][:, corners], {name: np.arange(len(rows))})


class Part(NamedTuple):
    """The values of a named array at some of the points or cells."""

    name: str
    rows: np.ndarray
    values: np.ndarray


@dataclass
class RawMesh:
    """Points, blocks of elements, and named sets of points. `points` is empty in a file of tags alone.

    Attributes:
        piece_starts: Where the points of each further piece begin. Pieces repeat the points that they share.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    point_data: list[Part] = field(default_factory=list)
    piece_starts: list[int] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def add_point_data(self, arrays: Mapping[str, np.ndarray], rows: np.ndarray | None = None) -> None:
        """Add arrays with a row for each point, or for each of `rows`."""
        for name, values in arrays.items():
            self.point_data.append(Part(name, np.arange(len(values)) if rows is None else rows, values))

    def extend(self, other: "RawMesh") -> None:
        """Add another grid's elements. If it has points of its own, `build` matches them by position."""
        offset = 0
        if len(other.points) and not np.array_equal(self.points, other.points):
            offset = len(self.points)
            both = [np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (self.points, other.points)]
            self.points = np.concatenate(both)
            self.piece_starts += [offset + start for start in (0, *other.piece_starts)]
        self.blocks += [replace(block, nodes=block.nodes.astype(int) + offset) for block in other.blocks]
        self.node_sets |= {name: nodes + offset for name, nodes in other.node_sets.items()}
        self.point_data += [Part(name, rows + offset, values) for name, rows, values in other.point_data]


def per_row(values: np.ndarray, count: int) -> np.ndarray | None:
    """The values in `count` rows, without a second axis of length 1, or None if they do not fit."""
    values = np.asarray(values)
    if values.size == count:
        return values.ravel()
    return values if values.shape[:1] == (count,) else None


def look_up(code: object, table: Mapping[Key, Container], refusal: str) -> Key:
    """The shape or dimension under which a table lists a type of element. An unknown type is refused."""
    for key, codes in table.items():
        if code in codes:
            return key
    raise MeshError(refusal)


def shape_of(dim: int, n_nodes: int) -> str:
    """The shape of a linear or quadratic element with so many nodes."""
    if dim < 2:
        return ("vertex", "line")[dim]
    refusal = f"It has {dim}D elements with {n_nodes} nodes. Export first-order elements."
    return look_up(n_nodes, _NODE_COUNTS[dim], refusal)


def group_by_tag(tags: np.ndarray, names: Mapping[int, list[str]] | None = None) -> dict[str, np.ndarray]:
    """Name → rows, from a tag for each row. A tag that `names` lacks is named by its number."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    groups: dict[str, list[np.ndarray]] = {}
    for value, rows in zip(map(int, values), np.split(order, starts[1:]), strict=False):
        for name in (names or {}).get(value, [str(value)]):
            groups.setdefault(name, []).append(rows)
    return {name: np.concatenate(parts) for name, parts in groups.items()}


class Labels:
    """Turns the arbitrary numbers that a file gives its nodes or elements into positions."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted, self._what = labels[self._order].astype(np.int64), what
        steps = np.diff(self._sorted)
        if (steps == 0).any():
            raise MeshError(f"It defines {what} {self._sorted[steps.argmin()]} twice. Renumber the mesh.")
        self._consecutive = len(labels) > 0 and (steps == 1).all()

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        places = labels - self._sorted[0] if self._consecutive else np.searchsorted(self._sorted, labels)
        known = (places >= 0) & (places < len(self._sorted))
        if known.all():
            known = self._sorted[places] == labels
        if not known.all():
            raise damaged(f"it refers to {self._what} {labels[~known][0]}, which it does not define")
        return self._order[places]


def damaged(cause: str) -> MeshError:
    """The error for a file that breaks its own format."""
    return MeshError(f"The file is truncated or damaged: {cause}. Export or copy it again.")


def unreadable(library: str, cause: str) -> MeshError:
    """The error for a file that a library refuses, which need not be the file's fault."""
    return MeshError(
        f"{library} cannot parse it ({cause.rstrip('.')}). Either it is truncated or damaged, or it uses "
        "a part of the format that this library lacks."
    )


@contextmanager
def optional(what: str) -> Iterator[None]:
    """Read something that the mesh can do without, and only warn if that fails."""
    try:
        yield
    except (ValueError, LookupError, OSError, EOFError, SyntaxError, ImportError) as error:
        warn(f"The mesh is read without {what}: {error}")


def optional_package(name: str) -> ModuleType:
    """Import a package that only some formats need."""
    try:
        return import_module(name)
    except ImportError as error:
        raise missing_package(name) from error


def missing_package(name: str | None) -> ImportError:
    """The error for a format whose package is not installed."""
    return ImportError(f"This mesh format needs {name}. Install it with `pip install {name}`.", name=name)
