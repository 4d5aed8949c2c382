"""A coarser mesh of the same domain, by collapsing edges. It keeps the grading, the walls and the regions.

Lengths and shapes are measured as the original cells would measure them, so that thin layers stay thin.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdd.mesh._arrays import count_distinct, row_keys, unique_rows
from jaxdd.mesh.checks import signed_volumes
from jaxdd.mesh.mesh import Mesh
from jaxdd.mesh.topology import local_entities

_SHORT, _LONG = 0.8, 1.55  # of the length aimed at: edges that are collapsed, and that may not be made
_FLATTEST = {2: 0.3, 3: 0.18}  # the least volume of a new cell, beside a regular one with such edges
_BENT = 0.01  # the share of a wall's area round a vertex that may go with it: a turn of 16°
_ROUNDS = 60

Indices = Int[np.ndarray, " n"]


def coarsen(mesh: Mesh, ratio: float) -> Mesh:
    """With edges about `ratio` times as long, the same `points`, and the same boundaries and seams."""
    points, cells, (borders, kinds, names) = mesh.points, mesh.cells.copy(), _borders(mesh)
    inverted = signed_volumes(points, cells) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    rulers = _rulers(points, cells) / ratio
    free = np.ones(len(points), bool)
    for seam in mesh.topology.seams:
        free[seam] = False
    waiting, luck = free.copy(), np.random.default_rng(0).random(len(points))
    for _ in range(_ROUNDS):
        edges = _edges(cells)
        lengths = _lengths(points, rulers, *edges.T)
        wanted = waiting[edges[:, 0]] & (lengths < _SHORT)
        if not wanted.any():
            break
        urgency = np.full(len(points), np.inf)
        np.minimum.at(urgency, edges[wanted, 0], lengths[wanted] * (1 + luck[edges[wanted, 0]] / 10))
        chosen = _apart(edges, urgency)
        moves = edges[wanted & chosen[edges[:, 0]]]
        merits = _worst_shapes(points, rulers, cells, moves) * _keeps(points, borders, kinds, moves)
        moves = moves[np.argsort(merits)][np.sort(merits) >= _FLATTEST[mesh.dim]]
        target = np.arange(len(points))
        target[moves[:, 0]] = moves[:, 1]  # of each vertex's moves, the last and best
        waiting[chosen] = False
        neighbours = edges[target[edges[:, 0]] != edges[:, 0], 1]
        waiting[neighbours] = free[neighbours]
        cells, borders = target[cells], target[borders]
        cells, intact = cells[count_distinct(cells) > mesh.dim], count_distinct(borders) == mesh.dim
        borders, kinds = borders[intact], kinds[intact]
    named = {name: borders[np.isin(kinds, own)] for name, own in names.items()}
    seams = {name: mesh.interfaces[name] for pair in mesh.joined for name in pair}
    return Mesh(
        points, cells, named, interfaces=seams, joined=mesh.joined, is_axisymmetric=mesh.is_axisymmetric
    )


def _borders(mesh: Mesh) -> tuple[Int[np.ndarray, "facet dim"], Indices, dict[str, Indices]]:
    """The walls and the borders of regions, and the kinds that each boundary consists of."""
    topology = mesh.topology
    regions = _signatures(len(mesh.cells), list(mesh.regions.values()))
    sides = np.sort(np.append(regions + 1, 0)[topology.facet_cells], axis=1)
    members = {name: topology.find_facets(facets) for name, facets in mesh.boundaries.items()}
    kinds = unique_rows(np.column_stack([sides, _signatures(len(sides), list(members.values()))]))[1]
    border = sides[:, 0] != sides[:, 1]
    names = {name: np.unique(kinds[facets]) for name, facets in members.items()}
    return topology.facets[border], kinds[border], names


def _signatures(count: int, groups: list[Indices]) -> Indices:
    """The same number for items that belong to the same groups."""
    labels = np.zeros(count, np.int64)
    for members in groups:
        labels[members] = labels.max() + 1 + np.unique(labels[members], return_inverse=True)[1]
    return labels


def _edges(cells: np.ndarray) -> Int[np.ndarray, "edge 2"]:
    """Each in both directions."""
    pairs = local_entities(cells.shape[1] - 1, 1)
    edges = unique_rows(np.sort(cells, axis=1)[:, pairs].reshape(-1, 2))[0]
    return np.concatenate([edges, edges[:, ::-1]])


def _rulers(points: np.ndarray, cells: np.ndarray) -> Float[np.ndarray, "point dim dim"]:
    """For each vertex, the symmetric map that gives its edges a length of about one."""
    (start, end), dim = _edges(cells).T, points.shape[1]
    along, spread = points[end] - points[start], np.zeros((len(points), dim, dim))
    np.add.at(spread, start, along[:, :, None] * along[:, None] * dim / np.bincount(start)[start, None, None])
    squares, axes = np.linalg.eigh(spread)
    squares = np.maximum(squares, np.finfo(float).eps * squares[:, -1:] + np.finfo(float).tiny)
    return axes / np.sqrt(squares)[:, None] @ axes.mT


def _lengths(points: np.ndarray, rulers: np.ndarray, start: Indices, end: Indices) -> Float[np.ndarray, " n"]:
    along = points[end] - points[start]
    measured = (np.einsum("nij,nj->ni", rulers[vertex], along) for vertex in (start, end))
    return np.sqrt(sum(np.einsum("ni,ni->n", each, each) for each in measured) / 2)


def _apart(edges: np.ndarray, urgency: Float[np.ndarray, " point"]) -> Bool[np.ndarray, " point"]:
    """Vertices of which no two are neighbours. Low values go first, and infinite ones not at all."""
    rank, pending = np.argsort(np.argsort(urgency)), np.isfinite(urgency)
    chosen = np.zeros_like(pending)
    while pending.any():
        start, end = (edges := edges[pending[edges].all(1)]).T
        first = pending.copy()
        first[start[rank[end] < rank[start]]] = False
        chosen, pending = chosen | first, pending & ~first
        pending[end[first[start]]] = False
    return chosen


def _moved(simplices: np.ndarray, moves: np.ndarray) -> tuple[Indices, Indices, np.ndarray]:
    """For each pair of a move and a simplex at its vertex: their indices, and that simplex afterwards."""
    slots = np.flatnonzero(np.isin(simplices, moves[:, 0]))
    slots = slots[np.argsort(simplices.ravel()[slots])]
    vertices = simplices.ravel()[slots]
    first, stop = (np.searchsorted(vertices, moves[:, 0], side) for side in ("left", "right"))
    move = np.repeat(np.arange(len(moves)), stop - first)
    slots = slots[np.arange(len(move)) + (stop - np.cumsum(stop - first))[move]]
    simplex, corner = np.divmod(slots, simplices.shape[1])
    after = simplices[simplex]
    after[np.arange(len(move)), corner] = moves[move, 1]
    return move, simplex, after


def _worst_shapes(points: np.ndarray, rulers: np.ndarray, cells: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Of the cells that each move makes: one if regular, and at most zero if inverted or too long."""
    (move, _, after), dim = _moved(cells, moves), points.shape[1]
    stays = count_distinct(after) > dim
    move, after = move[stays], after[stays]
    spokes = (points[after] - points[moves[move, 1:]]) @ rulers[moves[move, 0]].mT
    squares, total = np.einsum("nci,nci->nc", spokes, spokes), np.einsum("nci->ni", spokes)
    mean_square = ((dim + 1) * squares.sum(1) - (total**2).sum(1)) / (dim * (dim + 1))
    shapes = np.linalg.det(spokes[:, 1:] - spokes[:, :1]) / (mean_square ** (dim / 2) * np.sqrt(dim + 1))
    shapes[(squares > _LONG**2).any(1)] = 0
    worst = np.full(len(moves), np.inf)
    np.minimum.at(worst, move, shapes)
    return np.where(np.isfinite(worst), worst, 0.0)


def _keeps(points: np.ndarray, borders: np.ndarray, kinds: Indices, moves: np.ndarray) -> np.ndarray:
    """Whether each move runs along every kind of border at its vertex, and leaves that its area."""
    move, facet, after = _moved(borders, moves)
    keys = row_keys(np.column_stack([move, kinds[facet]]))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    old, new = (np.bincount(group, _areas(points, facets)) for facets in (borders[facet], after))
    vanishing = np.bincount(group, count_distinct(after) < after.shape[1])
    spoilt = (vanishing == 0) | (abs(new - old) > _BENT * old)
    return ~np.isin(np.arange(len(moves)), move[first[spoilt]])


def _areas(points: np.ndarray, facets: np.ndarray) -> Float[np.ndarray, " facet"]:
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    return np.sqrt(abs(np.linalg.det(edges @ edges.mT)))
