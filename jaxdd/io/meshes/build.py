"""Make a `Mesh` of what a file holds."""

import numpy as np
from jaxtyping import Float, Int

from jaxdd._runtime.faults import warn
from jaxdd._runtime.memory import require_mesh_memory
from jaxdd.io.meshes import arrays, polyhedra
from jaxdd.io.meshes.arrays import Groups
from jaxdd.io.meshes.joining import first_coincident, touching_walls
from jaxdd.io.meshes.raw import SHAPES, Block, Part, RawMesh
from jaxdd.io.meshes.splitting import split
from jaxdd.mesh import checks
from jaxdd.mesh._arrays import row_keys
from jaxdd.mesh.errors import MeshError
from jaxdd.mesh.mesh import Mesh, renamed

_PHYSICAL = "Once there is any physical group, Gmsh saves only the elements in one"


def build(raw: RawMesh, merge_points: bool | None) -> Mesh:
    """The elements of the highest dimension become cells, and those one below name facets."""
    blocks, dim = [block for block in raw.blocks if len(block.nodes)], raw.dim
    if dim < 2:
        raise MeshError(
            "It has no 2D or 3D cells. If it holds only tags, use read_mesh(mesh_file, tags=this_file). "
            f"{_PHYSICAL}: add a Physical Surface or Volume, and mesh with `gmsh -2` or `gmsh -3`."
        )
    if not len(raw.points):
        raise MeshError("It has no points. If it holds only tags, use read_mesh(mesh_file, tags=this_file).")
    solids, sides = ([block for block in blocks if block.dim == d] for d in (dim, dim - 1))
    require_mesh_memory(sum(len(block.nodes) for block in solids), dim, "Export a coarser mesh.")
    for block in solids + sides:
        rank = 3 if block.shape == "polyhedron" else 2
        if block.nodes.ndim != rank or block.nodes.shape[-1] < SHAPES[block.shape][1]:
            raise MeshError(f"Its {block.shape} elements have the shape {block.nodes.shape}: too few nodes.")
    if any(block.nodes.shape != block.corners.shape for block in solids):
        warn("The mesh has cells of higher order. They were straightened: only their corners are used.")

    points, number = _points(raw, solids, sides, merge_points)
    splitter = _Splitter(points, number, by_position=any(block.shape == "polyhedron" for block in solids))
    cells, regions, cell_data = _simplices(solids, splitter)
    parts = (Part(name, number[rows], values) for name, rows, values in raw.point_data)
    mesh = Mesh(
        splitter.extended(points),
        cells,
        regions=regions,
        cell_data=arrays.gathered(cell_data, len(cells)),
        point_data={name: splitter.extended(v) for name, v in arrays.gathered(parts, len(points)).items()},
    )
    boundaries, interfaces = _named_facets(mesh, *_simplices(sides, splitter)[:2]) if sides else ({}, {})
    for name, nodes in raw.node_sets.items():
        if name not in boundaries and name not in interfaces:
            members = number[checks.as_indices(nodes, len(number), f"The node set {name!r}")]
            _add_node_set(mesh, name, members, boundaries, interfaces)
    if merge_points is not False and len(touching := touching_walls(mesh)):
        warn(
            f"The mesh is not conforming: {len(touching)} facet(s), as at {touching[0].tolist()}, "
            "touch cells with other vertices, and so act as walls. In Gmsh, join the shapes with "
            "BooleanFragments or Coherence. From FloPy, export with smooth=True, so that the layers have no "
            "steps. If the walls are meant, pass merge_points=False."
        )
    return renamed(mesh, boundaries, mesh.regions, interfaces)


def _points(
    raw: RawMesh, solids: list[Block], sides: list[Block], merge: bool | None
) -> tuple[Float[np.ndarray, "points dim"], Int[np.ndarray, " old_points"]]:
    """The cells' distinct corners, and the new number of every old point, or -1."""

    def corners_of(blocks: list[Block]) -> np.ndarray:
        mask = np.zeros(len(raw.points), dtype=bool)
        for block in blocks:
            mask[checks.as_indices(block.corners, len(mask), f"The {block.shape} elements")] = True
        return mask

    in_cell = corners_of(solids)
    # The cells' points go first, so that they are the ones kept when points are merged.
    n_used = np.count_nonzero(in_cell)
    old = np.concatenate([np.flatnonzero(in_cell), np.flatnonzero(corners_of(sides) & ~in_cell)])
    points = checks.as_points(raw.points[old])
    number = np.full(len(raw.points), -1)
    number[old] = np.arange(len(old))
    elements = [number[block.corners.astype(int)] for block in solids]
    first = first_coincident(points, [corners.reshape(-1, corners.shape[-1]) for corners in elements])
    if merge is False:
        first[:n_used] = np.arange(n_used)
    kept = np.flatnonzero(first[:n_used] == np.arange(n_used))
    piece = np.searchsorted(raw.piece_starts, old[:n_used], side="right")
    if merge is None and (repeated := n_used - len(np.unique(first[:n_used] + n_used * piece))):
        warn(
            f"{repeated} duplicate point(s) were merged, which joins the cells around them. Pass "
            "merge_points=True to say that this is meant, or merge_points=False to keep a slit or thin wall."
        )
    number[old] = np.where(first < n_used, np.searchsorted(kept, first), -1)
    return _in_dimension(points[kept], solids[0].dim), number


def _in_dimension(points: np.ndarray, dim: int) -> Float[np.ndarray, "points dim"]:
    """Drop the constant coordinate of a plane mesh that was saved in 3D."""
    if points.shape[1] <= dim:
        return points
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= 1e-9 * extent.max() + 1e-15 * np.abs(points).max(axis=0))
    if not len(flat):
        raise MeshError(
            "It is a surface in space, with no 3D cells. The triangles or polygons of a 2D mesh must lie in "
            "a plane of constant x, y or z. For a 3D one, mesh the volume (`gmsh -3`). "
            f"{_PHYSICAL}: add a Physical Volume."
        )
    return np.delete(points, flat[-1], axis=1)


class _Splitter:
    """Splits elements into simplices, and keeps track of the points added at the centres of polyhedra.

    The cuts depend on the order of the points: that of their numbers, or `by_position` of x, y and z.
    """

    def __init__(self, points: np.ndarray, number: np.ndarray, by_position: bool):
        self._order = np.lexsort(points.T[::-1]) if by_position else np.arange(len(points))
        self._points, self._rank = points[self._order], np.append(np.argsort(self._order), -1)[number]
        self._centred: list[np.ndarray] = []

    def cut(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The simplices, and the element of each. An element with a point in no cell gives a row of -1."""
        corners, count = self._rank[block.corners.astype(int)], len(self._points)
        if block.shape == "polyhedron":
            simplices, source, centred = polyhedra.tetrahedra(corners, self._points)
            added = count + sum(map(len, self._centred)) + np.arange(len(centred))
            self._centred += [self._order[centred]] * bool(len(centred))
            return np.append(self._order, added)[simplices], source
        attached = (corners >= 0).all(axis=1)
        on, off = np.flatnonzero(attached), np.flatnonzero(~attached)
        simplices, source = split(block.shape, corners[on], self._points)
        padding = [(0, len(off)), (0, 0)]
        return np.pad(self._order[simplices], padding, constant_values=-1), np.append(on[source], off)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Values at the file's points, followed by those at the new ones."""
        return np.concatenate([values, *(polyhedra.centres(faces, values) for faces in self._centred)])


def _simplices(blocks: list[Block], splitter: _Splitter) -> tuple[np.ndarray, Groups, list[Part]]:
    """The distinct simplices of some blocks, in the order of the file, their groups, and their arrays."""
    data: list[Part] = []
    pieces, parts, start = [], dict[str, list[np.ndarray]](), 0
    for block, groups in zip(blocks, arrays.groups(blocks), strict=True):
        simplices, source = splitter.cut(block)
        for name, rows in groups.items():
            rows = checks.as_indices(rows, len(block.nodes), f"The group {name!r}")
            if len(members := np.flatnonzero(np.isin(source, rows))):
                parts.setdefault(name, []).append(start + members)
        data += [Part(key, start + np.arange(len(source)), v[source]) for key, v in block.data.items()]
        pieces.append(simplices)
        start += len(simplices)
    simplices = np.concatenate(pieces)
    # Formats with one tag to an element repeat an element that is in several groups.
    _, first, copy_of = np.unique(row_keys(np.sort(simplices, 1) + 1), return_index=True, return_inverse=True)
    kept = np.zeros(len(simplices), dtype=bool)
    kept[first] = True
    place = (np.cumsum(kept) - 1)[first][copy_of]
    groups = {name: place[np.concatenate(rows)] for name, rows in parts.items()}
    return simplices[kept], groups, [Part(key, place[rows], values) for key, rows, values in data]


def _named_facets(mesh: Mesh, facets: np.ndarray, groups: Groups) -> tuple[Groups, Groups]:
    """Sort the groups into boundaries and interfaces. One that has facets of both kinds is in both."""
    topology, boundaries, interfaces = mesh.topology, {}, {}
    numbers = np.full(len(facets), -1)
    attached = (facets >= 0).all(axis=1)
    numbers[attached] = topology.find_facets(facets[attached])
    for name, rows in groups.items():
        found = numbers[rows][numbers[rows] >= 0]
        if len(found) < len(rows):
            warn(
                f"{'Some' if len(found) else 'All'} elements of the group {name!r} are no cell's facets, "
                "and were left out. In Gmsh, embed the curve or surface, and save all the cells."
            )
        interior = topology.facet_cells[found, 1] >= 0
        if not interior.all():
            boundaries[name] = topology.facets[found[~interior]]
        # Files that list every facet give the ordinary ones the tag 0.
        if interior.any() and name.rpartition(":")[2] != "0":
            interfaces[name] = topology.facets[found[interior]]
    return boundaries, interfaces


def _add_node_set(mesh: Mesh, name: str, nodes: np.ndarray, boundaries: Groups, interfaces: Groups) -> None:
    """A node set names the boundary facets whose vertices it holds, or failing that the interior ones."""
    held = np.zeros(len(mesh.points), dtype=bool)
    held[nodes[nodes >= 0]] = True
    if name in mesh.regions and held[mesh.cells[mesh.regions[name]]].all():
        return  # Exporters often list a region's nodes under the region's name.
    topology = mesh.topology
    walls = topology.facets[topology.boundary]
    if (covered := held[walls].all(axis=1)).any():
        boundaries[name] = walls[covered]
    elif (covered := held[topology.facets].all(axis=1)).any() and not held[mesh.cells].all(axis=1).any():
        interfaces[name] = topology.facets[covered]
