"""Coarsen a mesh by edge collapse, keeping its grading, its walls and the borders of its regions.

A collapse is a pair (a, b) of neighbouring vertices, of which a is merged into b. Lengths and shapes are
measured in the metric of the original cells, so that stretched cells, as in a boundary layer, stay stretched.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdd.mesh._arrays import count_distinct, row_keys, unique_rows
from jaxdd.mesh.checks import signed_volumes
from jaxdd.mesh.mesh import Mesh
from jaxdd.mesh.topology import local_entities

_SHORT, _LONG = 0.8, 1.55  # of the target length: shorter edges are collapsed, and no longer ones are made
_LEAST_QUALITY = {2: 0.3, 3: 0.18}  # of a new cell: its volume over that of a regular one with such edges
_AREA_CHANGE = 0.01  # the share by which a collapse may change the wall around its vertex: a bend of 16°
_ROUNDS = 60

Indices = Int[np.ndarray, " n"]


def coarsen(mesh: Mesh, ratio: float) -> Mesh:
    """A mesh with edges about `ratio` times as long, and the same `points`, boundaries and periodic joins."""
    points, cells, (borders, kinds, names) = mesh.points, mesh.cells.copy(), _borders(mesh)
    inverted = signed_volumes(points, cells) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    maps = _metric_maps(points, cells) / ratio
    free = np.ones(len(points), bool)
    for seam in mesh.topology.seams:
        free[seam] = False
    waiting, jitter = free.copy(), np.random.default_rng(0).random(len(points))
    for _ in range(_ROUNDS):
        edges = _edges(cells)
        lengths = _lengths(points, maps, *edges.T)
        wanted = waiting[edges[:, 0]] & (lengths < _SHORT)
        if not wanted.any():
            break
        priority = np.full(len(points), np.inf)
        np.minimum.at(priority, edges[wanted, 0], lengths[wanted] * (1 + jitter[edges[wanted, 0]] / 10))
        chosen = _independent_set(edges, priority)  # so that no cell is changed twice in a round
        collapses = edges[wanted & chosen[edges[:, 0]]]
        quality = _quality(points, maps, cells, collapses) * _allowed(points, borders, kinds, collapses)
        collapses = collapses[np.argsort(quality)][np.sort(quality) >= _LEAST_QUALITY[mesh.dim]]
        target = np.arange(len(points))
        target[collapses[:, 0]] = collapses[:, 1]  # of each vertex's collapses, the last and best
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
    """The facets of walls and of regions' borders, the kind of each, and the kinds in each boundary.

    Facets are of one kind if they have the same names, and the same regions on either side.
    """
    topology = mesh.topology
    regions = _membership_labels(len(mesh.cells), list(mesh.regions.values()))
    sides = np.sort(np.append(regions + 1, 0)[topology.facet_cells], axis=1)
    members = {name: topology.find_facets(facets) for name, facets in mesh.boundaries.items()}
    kinds = unique_rows(np.column_stack([sides, _membership_labels(len(sides), list(members.values()))]))[1]
    border = sides[:, 0] != sides[:, 1]
    names = {name: np.unique(kinds[facets]) for name, facets in members.items()}
    return topology.facets[border], kinds[border], names


def _membership_labels(count: int, groups: list[Indices]) -> Indices:
    """The same number for items that belong to the same groups."""
    labels = np.zeros(count, np.int64)
    for members in groups:
        labels[members] = labels.max() + 1 + np.unique(labels[members], return_inverse=True)[1]
    return labels


def _edges(cells: np.ndarray) -> Int[np.ndarray, "edge 2"]:
    """Every edge, in both directions."""
    pairs = local_entities(cells.shape[1] - 1, 1)
    edges = unique_rows(np.sort(cells, axis=1)[:, pairs].reshape(-1, 2))[0]
    return np.concatenate([edges, edges[:, ::-1]])


def _metric_maps(points: np.ndarray, cells: np.ndarray) -> Float[np.ndarray, "point dim dim"]:
    """For each vertex, the square root of the metric tensor in which its edges are about one long."""
    (start, end), dim = _edges(cells).T, points.shape[1]
    along, spread = points[end] - points[start], np.zeros((len(points), dim, dim))
    np.add.at(spread, start, along[:, :, None] * along[:, None] * dim / np.bincount(start)[start, None, None])
    squares, axes = np.linalg.eigh(spread)
    squares = np.maximum(squares, np.finfo(float).eps * squares[:, -1:] + np.finfo(float).tiny)
    return axes / np.sqrt(squares)[:, None] @ axes.mT


def _lengths(points: np.ndarray, maps: np.ndarray, start: Indices, end: Indices) -> Float[np.ndarray, " n"]:
    along = points[end] - points[start]
    measured = (np.einsum("nij,nj->ni", maps[vertex], along) for vertex in (start, end))
    return np.sqrt(sum(np.einsum("ni,ni->n", each, each) for each in measured) / 2)


def _independent_set(edges: np.ndarray, priority: Float[np.ndarray, " point"]) -> Bool[np.ndarray, " point"]:
    """A maximal set of vertices with no two adjacent. Low values go first, and infinite ones never."""
    rank, pending = np.argsort(np.argsort(priority)), np.isfinite(priority)
    chosen = np.zeros_like(pending)
    while pending.any():
        start, end = (edges := edges[pending[edges].all(1)]).T
        first = pending.copy()
        first[start[rank[end] < rank[start]]] = False
        chosen, pending = chosen | first, pending & ~first
        pending[end[first[start]]] = False
    return chosen


def _affected(simplices: np.ndarray, collapses: np.ndarray) -> tuple[Indices, Indices, np.ndarray]:
    """For each collapse and each simplex at its vertex: their indices, and that simplex afterwards."""
    slots = np.flatnonzero(np.isin(simplices, collapses[:, 0]))
    slots = slots[np.argsort(simplices.ravel()[slots])]
    vertices = simplices.ravel()[slots]
    first, stop = (np.searchsorted(vertices, collapses[:, 0], side) for side in ("left", "right"))
    collapse = np.repeat(np.arange(len(collapses)), stop - first)
    slots = slots[np.arange(len(collapse)) + (stop - np.cumsum(stop - first))[collapse]]
    simplex, corner = np.divmod(slots, simplices.shape[1])
    after = simplices[simplex]
    after[np.arange(len(collapse)), corner] = collapses[collapse, 1]
    return collapse, simplex, after


def _quality(points: np.ndarray, maps: np.ndarray, cells: np.ndarray, collapses: np.ndarray) -> np.ndarray:
    """The quality of the worst cell that each collapse makes: 1 if regular, ≤ 0 if inverted or too long."""
    (collapse, _, after), dim = _affected(cells, collapses), points.shape[1]
    stays = count_distinct(after) > dim
    collapse, after = collapse[stays], after[stays]
    spokes = (points[after] - points[collapses[collapse, 1:]]) @ maps[collapses[collapse, 0]].mT
    squares, total = np.einsum("nci,nci->nc", spokes, spokes), np.einsum("nci->ni", spokes)
    mean_square = ((dim + 1) * squares.sum(1) - (total**2).sum(1)) / (dim * (dim + 1))
    shapes = np.linalg.det(spokes[:, 1:] - spokes[:, :1]) / (mean_square ** (dim / 2) * np.sqrt(dim + 1))
    shapes[(squares > _LONG**2).any(1)] = 0
    worst = np.full(len(collapses), np.inf)
    np.minimum.at(worst, collapse, shapes)
    return np.where(np.isfinite(worst), worst, 0.0)


def _allowed(points: np.ndarray, borders: np.ndarray, kinds: Indices, collapses: np.ndarray) -> np.ndarray:
    """Whether each collapse runs along every kind of border at its vertex, and keeps that border's area."""
    collapse, facet, after = _affected(borders, collapses)
    keys = row_keys(np.column_stack([collapse, kinds[facet]]))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    old, new = (np.bincount(group, _areas(points, facets)) for facets in (borders[facet], after))
    vanishing = np.bincount(group, count_distinct(after) < after.shape[1])
    violated = (vanishing == 0) | (abs(new - old) > _AREA_CHANGE * old)
    return ~np.isin(np.arange(len(collapses)), collapse[first[violated]])


def _areas(points: np.ndarray, facets: np.ndarray) -> Float[np.ndarray, " facet"]:
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    return np.sqrt(abs(np.linalg.det(edges @ edges.mT)))
