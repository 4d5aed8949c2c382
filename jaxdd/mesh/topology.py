"""Number the vertices, edges and faces of a simplicial mesh, and find which cells meet."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdd.mesh._arrays import components, find_rows, frozen, unique_rows
from jaxdd.mesh.errors import MeshError


def local_entities(dim: int, d: int) -> Int[np.ndarray, "n_local d+1"]:
    """The vertices of a simplex's entities of dimension d, in Basix's order: facet i is opposite vertex i."""
    entities = list(combinations(range(dim + 1), d + 1))
    return np.array(entities if d == 0 else entities[::-1])


def representatives(n_points: int, seams: Sequence[Int[np.ndarray, "_ 2 dim"]]) -> Int[np.ndarray, " points"]:
    """For each point, the lowest-numbered one with which the periodic seams identify it."""
    if not seams:
        return np.arange(n_points)
    labels = components(n_points, np.concatenate(seams).transpose(0, 2, 1).reshape(-1, 2))
    return np.unique(labels, return_index=True)[1][labels]


class _Entities(NamedTuple):
    """The vertices, edges or faces. One on a periodic seam has several copies in space, but one number."""

    vertices: np.ndarray
    of_cell: np.ndarray
    copies: np.ndarray  # The vertices of every copy.
    of_copy: np.ndarray | None = None  # The entity of each copy, if there are seams.


class Topology:
    """The connectivity of a mesh, in which the two copies of a vertex, edge or face on a seam count as one.

    Attributes:
        seams: For each pair of joined walls, their facets side by side, with corresponding vertices.
        representatives: For each point, the first of those that are joined with it; most often itself.
        cells: The mesh's cells, in their order, each with its own points sorted by their representatives. Two
            cells then see a shared or joined edge or face in the same orientation. Local numbers refer to
            this order.
        facet_cells: The two cells at each facet; the second is -1 on the boundary.
        facet_sides: The local number of the facet in each of those cells, or -1.
        boundary: The facet number of every boundary facet, ascending.
        boundary_cells, boundary_sides: The cell, and the local facet number, of every boundary facet.
    """

    def __init__(
        self,
        cells: Int[np.ndarray, "cells dim+1"],
        n_points: int,
        seams: Sequence[Int[np.ndarray, "_ 2 dim"]] = (),
    ) -> None:
        self.dim = cells.shape[1] - 1
        self.seams = tuple(map(frozen, seams))
        self.representatives = frozen(representatives(n_points, seams))
        self.cells = frozen(self.ordered(cells))
        self._entities: dict[int, _Entities] = {}
        slots = self._facet_slots()
        self.facet_cells = frozen(slots // (self.dim + 1))
        self.facet_sides = frozen(np.where(slots < 0, -1, slots % (self.dim + 1)).astype(np.int8))
        self.boundary = frozen(np.flatnonzero(slots[:, 1] < 0))
        self.boundary_cells = frozen(self.facet_cells[self.boundary, 0])
        self.boundary_sides = frozen(self.facet_sides[self.boundary, 0].astype(np.int64))

    def unjoined(self) -> "Topology":
        """The topology of the same cells with their periodic walls apart."""
        return Topology(self.cells, len(self.representatives)) if self.seams else self

    def ordered(self, simplices: Int[np.ndarray, "*n corners"]) -> Int[np.ndarray, "*n corners"]:
        """The same simplices, each with its points in the order that `cells` has."""
        if not self.seams:
            return np.sort(simplices, axis=-1)
        return np.take_along_axis(simplices, np.argsort(self.representatives[simplices], axis=-1), axis=-1)

    def entities(self, d: int) -> tuple[Int[np.ndarray, "entities d+1"], Int[np.ndarray, "cells n_local"]]:
        """The ordered points of every entity of dimension d, and the entities of every cell.

        Points that no cell uses are not entities. Entities of the mesh's own dimension are numbered as the
        cells, all others lexicographically. One that lies on a seam has the points of its first copy.
        """
        if not 0 <= d <= self.dim:
            raise MeshError(f"A {self.dim}D mesh has entities of dimension 0 to {self.dim}, not {d}.")
        if d not in self._entities:
            self._entities[d] = self._number(d)
        return self._entities[d].vertices, self._entities[d].of_cell

    @property
    def facets(self) -> Int[np.ndarray, "facets dim"]:
        """The ordered points of every facet."""
        return self.entities(self.dim - 1)[0]

    @cached_property
    def parts(self) -> Int[np.ndarray, " cells"]:
        """The label, from 0, of each cell's component. Cells are connected through facets."""
        return frozen(components(len(self.cells), self.facet_cells[self.facet_cells[:, 1] >= 0]))

    def find_facets(self, vertices: Int[np.ndarray, "n dim"]) -> Int[np.ndarray, " n"]:
        """The number of the facet with each row's vertices, in any order, or -1 if there is none."""
        # Many small groups are looked up in a large mesh, so first drop the facets that cannot match.
        wanted, facets = self.ordered(vertices), self._entities[self.dim - 1]
        candidates = np.flatnonzero(np.isin(facets.copies[:, 0], wanted[:, 0]))
        if not len(candidates):
            return np.full(len(wanted), -1)
        places = find_rows(facets.copies[candidates], wanted)
        found = candidates[places] if facets.of_copy is None else facets.of_copy[candidates[places]]
        return np.where(places < 0, -1, found)

    def _number(self, d: int) -> _Entities:
        if d == self.dim:
            return _Entities(self.cells, frozen(np.arange(len(self.cells))[:, None]), self.cells)
        copies, numbers = unique_rows(self.cells[:, local_entities(self.dim, d)].reshape(-1, d + 1))
        numbers = numbers.reshape(len(self.cells), -1)
        if not self.seams:
            return _Entities(frozen(copies), frozen(numbers), copies)
        # Representatives alone would not do: with two cells to a period, distinct edges have the same ones.
        twins = self.ordered(np.concatenate(self.seams))[..., local_entities(self.dim - 1, d)]
        pairs = find_rows(copies, twins.transpose(0, 2, 1, 3).reshape(-1, d + 1)).reshape(-1, 2)
        of_copy = components(len(copies), pairs)
        first = np.unique(of_copy, return_index=True)[1]
        return _Entities(frozen(copies[first]), frozen(of_copy[numbers]), copies, of_copy)

    def _facet_slots(self) -> Int[np.ndarray, "facets 2"]:
        """Each facet's two positions in the flattened table of the cells' facets. A wall's second is -1."""
        facets, of_cell = self.entities(self.dim - 1)
        numbers = of_cell.ravel()
        counts = np.bincount(numbers)
        if counts.max() > 2:
            worst = counts.argmax()
            raise MeshError(
                f"The mesh is not a manifold: {np.sum(counts > 2)} facet(s) belong to more than two cells, "
                f"such as the one with vertices {facets[worst].tolist()}, in cells "
                f"{np.flatnonzero((of_cell == worst).any(axis=1)).tolist()}. Remove the overlapping cells; "
                "in Gmsh, join overlapping shapes with BooleanFragments before meshing."
            )
        first, last = np.full(len(facets), len(numbers)), np.full(len(facets), -1)
        np.minimum.at(first, numbers, np.arange(len(numbers)))
        np.maximum.at(last, numbers, np.arange(len(numbers)))
        return np.stack([first, np.where(counts == 2, last, -1)], axis=1)
