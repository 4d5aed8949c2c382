"""The facets of named interfaces, and equilibrated fluxes through them, which balance the cells."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.records import Record
from jaxdd.fem.basis import Block
from jaxdd.fem.tensors import ratio
from jaxdd.mesh import Mesh
from jaxdd.mesh._arrays import components


def interface_facets(mesh: Mesh) -> Int[np.ndarray, " facet"]:
    """The numbers of all facets that an interface names, ascending."""
    return np.unique(mesh.topology.find_facets(np.concatenate(list(mesh.interfaces.values()))))


class Interfaces(Record):
    """Interfaces cut the cells round each of their nodes into fans, and each fan must balance.

    Fans that facets link form a group. They are numbered by (group, rank); the last group stands for all
    other nodes.

    Attributes:
        cells, sides: The first and the second cell at each facet, and its side of each.
        twins: For each basis function of a first cell that lives on the facet, its place (basis, facet)
            among those of the second cells.
        nearby: The cells that touch an interface.
        nearby_fans, wall_fans, facet_fans: The fan of each basis function of those cells, of the cells
            behind the walls, and on either side of the facets.
        free: One for each fan but the first of its group, and zero for those and for unused numbers.
    """

    cells: Int[Array, "2 facet"]
    sides: Int[Array, "2 facet"]
    twins: Int[Array, "basis facet"]
    nearby: Int[Array, " nearby"]
    nearby_fans: Int[Array, "basis nearby"]
    wall_fans: Int[Array, "basis wall"]
    facet_fans: Int[Array, "2 basis facet"]
    free: Int[Array, "group rank"]

    @staticmethod
    def of(mesh: Mesh, block: Block) -> "Interfaces | None":
        """For a continuous field, or None if the mesh has no interfaces."""
        if not mesh.interfaces:
            return None
        topology, facets, nodes = mesh.topology, interface_facets(mesh), np.asarray(block.nodes)
        cells, sides = topology.facet_cells[facets].T, topology.facet_sides[facets].T
        on_facet, twins = block.element.on_side[sides[0]].T, _twins(nodes, cells)
        on_interface = np.isin(nodes, nodes[:, cells[0]][on_facet])
        labels = _fans(mesh, nodes, facets, on_interface)
        links = np.stack([labels[:, cells[0]], labels[twins, cells[1]]])
        numbers, free = _grouped(labels.max() + 1, links[:, on_facet])
        fans = np.where(on_interface, numbers[labels], free.size - 1)
        nearby = np.flatnonzero(on_interface.any(0))
        arrays: list[Any] = [
            *(cells, sides, twins * len(facets) + np.arange(len(facets))),
            *(nearby, fans[:, nearby], fans[:, topology.boundary_cells]),
            *(np.where(on_facet, numbers[links], free.size - 1), free),
        ]
        return Interfaces(*(array.astype(np.int32) for array in arrays))

    def inflow(
        self,
        estimates: Float[Array, "m basis 2 facet"],
        conductivities: Float[Array, "m 2 facet"],
        residuals: Float[Array, "m basis nearby"],
        walls: Float[Array, "m basis wall"],
    ) -> Float[Array, "m basis facet"]:
        """Into the first cells: near the `estimates` of both sides, and such that each fan gets its residual.

        Errors grow with the conductivity, so the poorer conductor is trusted, and the better one corrected.
        """
        count, (first, second) = self.free.size, self.facet_fans
        near, far = (conductivities[:, None, side] * (first < count - 1) for side in range(2))
        total = xp.where(near + far > 0, near + far, 1.0)
        opposite = take(estimates[:, :, 1].reshape(len(estimates), -1), self.twins)
        estimate, links = (far * estimates[:, :, 0] - near * opposite) / total, near * far / total

        missing = scatter(count, self.nearby_fans, residuals) - scatter(count, self.wall_fans, walls)
        missing = missing - scatter(count, first, estimate) + scatter(count, second, estimate)
        potential = self._potential(links, scatter(count, first, near) + scatter(count, second, far), missing)
        return estimate + links * (take(potential, first) - take(potential, second))

    def _potential(
        self,
        links: Float[Array, "m basis facet"],
        sizes: Float[Array, "m fan"],
        missing: Float[Array, "m fan"],
    ) -> Float[Array, "m fan"]:
        """That which drives what is `missing` through the links. A group's net is the solver's error."""
        (groups, width), (a, b) = self.free.shape, self.facet_fans
        sizes, missing = (array.reshape(-1, groups, width) for array in (sizes, missing))
        missing = missing - ratio(sizes, sizes.sum(-1, keepdims=True)) * missing.sum(-1, keepdims=True)
        places = xp.stack([row * width + column % width for row, column in ((a, a), (b, b), (a, b), (b, a))])
        laplacian = scatter(groups * width**2, places, xp.stack([links, links, -links, -links], 1))
        unknown = (self.free * (sizes > 0))[..., None]
        matrices = xp.where(unknown * unknown.mT, laplacian.reshape(-1, groups, width, width), np.eye(width))
        return xp.linalg.solve(matrices, unknown * missing[..., None]).reshape(len(links), -1)


def _twins(nodes: np.ndarray, cells: Int[np.ndarray, "2 facet"]) -> Int[np.ndarray, "basis facet"]:
    """For each basis function of the first cells, that of the second with the same node, if there is one."""
    return (nodes[:, None, cells[0]] == nodes[None, :, cells[1]]).argmax(1)


def _fans(
    mesh: Mesh, nodes: np.ndarray, facets: np.ndarray, on_interface: np.ndarray
) -> Int[np.ndarray, "basis cell"]:
    """The fan of each basis function that lives on an interface."""
    pairs, near = np.delete(mesh.topology.facet_cells, facets, 0), on_interface.any(0)
    pairs = pairs[(pairs[:, 1] >= 0) & np.asarray(near)[pairs].all(1)].T
    twins, count = _twins(nodes, pairs), np.count_nonzero(on_interface)
    places = np.zeros(nodes.shape, int)
    places[on_interface] = np.arange(count)
    linked = on_interface[:, pairs[0]] & (nodes[:, pairs[0]] == nodes[twins, pairs[1]])
    links = np.stack([places[:, pairs[0]][linked], places[twins, pairs[1]][linked]], 1)
    return components(int(count), links)[places]


def _grouped(count: int, links: Int[np.ndarray, "2 link"]) -> tuple[np.ndarray, np.ndarray]:
    """The number of each fan, and `Interfaces.free`."""
    groups = components(count, links.T)
    sizes, order, ranks = np.bincount(groups), np.argsort(groups), np.empty(count, int)
    ranks[order] = np.arange(count) - (sizes.cumsum() - sizes)[groups[order]]
    free = np.zeros((len(sizes) + 1, sizes.max()), int)
    free[groups, ranks] = ranks > 0
    return groups * sizes.max() + ranks, free
