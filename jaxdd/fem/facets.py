"""Values on every side of every cell, and what the neighbour has there."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import scatter, take
from jaxdd._jax.records import Record
from jaxdd.fem.boundary import Boundary
from jaxdd.mesh import Mesh


class Facets(Record):
    """The two cells at a facet list its vertices, and so the points of a rule, in the same order.

    Attributes:
        opposite: For each place (side, cell), the neighbour's place, flattened. On a wall it is its own.
    """

    opposite: Int[Array, "side cell"]

    @staticmethod
    def of(mesh: Mesh) -> "Facets":
        numbers = mesh.topology.entities(mesh.dim - 1)[1].T
        places = np.arange(numbers.size).reshape(numbers.shape)
        others = np.bincount(numbers.ravel(), places.ravel()).astype(int)[numbers] - places
        opposite: Any = np.where(np.bincount(numbers.ravel())[numbers] == 2, others, places)
        return Facets(opposite)

    @property
    def interior(self) -> Bool[Array, "side cell"]:
        return self.opposite != np.arange(self.opposite.size).reshape(self.opposite.shape)

    def across(self, values: Float[Array, "... side cell"]) -> Float[Array, "... side cell"]:
        return take(_flat(values), self.opposite)

    def on_wall(self, wall: Boundary, values: Float[Array, "... side cell"]) -> Float[Array, "... facet"]:
        return take(_flat(values), self._places(wall))

    def from_wall(self, wall: Boundary, values: Float[Array, "... facet"]) -> Float[Array, "... side cell"]:
        """With zeros on all other sides."""
        spread = scatter(self.opposite.size, self._places(wall), values)
        return spread.reshape(*values.shape[:-1], *self.opposite.shape)

    def _places(self, wall: Boundary) -> Int[Array, " facet"]:
        return wall.sides * self.opposite.shape[1] + wall.cells


def _flat(values: Array) -> Array:
    return values.reshape(*values.shape[:-2], -1)


def by_side(values: Float[Array, "... side*point cell"], dim: int) -> Float[Array, "... point side cell"]:
    """From the order in which a form on facets sees its points."""
    return values.reshape(*values.shape[:-2], dim + 1, -1, values.shape[-1]).swapaxes(-2, -3)


def by_point(values: Float[Array, "... point side cell"]) -> Float[Array, "... side*point cell"]:
    return values.swapaxes(-2, -3).reshape(*values.shape[:-3], -1, values.shape[-1])


def own_points(
    wall: Boundary, values: Float[Array, "... side*point facet"]
) -> Float[Array, "... point facet"]:
    """What a form on the facets of a wall's cells gives on the wall itself."""
    return wall.own_side(by_side(values, wall.basis.geometry.dim))[..., 0, :]
