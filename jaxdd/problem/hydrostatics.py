"""Splitting off the hydrostatic pressure of a uniform fluid, so that an offset in φ cannot stir the flow.

With a uniform α that weight is a multiple of g. Where g has a potential, a pressure carries it exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import take, xp
from jaxdd.fem.basis import Basis, Block
from jaxdd.fem.quadrature import cell_rule
from jaxdd.fem.tensors import Vector, dot, inner
from jaxdd.mesh._arrays import spanning_forest
from jaxdd.model.evaluation import Site, sample
from jaxdd.problem.space import Tables
from jaxdd.schemes.scheme import SCALARS

_PATH_DEGREE = 13  # of the rule along the paths on which g is integrated
_CLOSED = 1e-2  # what is left of g once the potential's gradient is taken, if g counts as a gradient


class Tree(NamedTuple):
    """Edges that connect all vertices. `own` and its parent's `other` are places (vertex, cell)."""

    parents: Int[Array, " vertex"]
    own: Int[Array, " vertex"]
    other: Int[Array, " vertex"]

    @staticmethod
    def of(tables: Tables) -> "Tree":
        numbers = np.asarray(tables.scalars.nodes)[: tables.dim + 1]
        places, count = np.arange(numbers.size).reshape(numbers.shape), numbers.max() + 1
        own, other = (places[ends].ravel() for ends in np.nonzero(1 - np.eye(len(numbers))))
        keys, first = np.unique(
            numbers.ravel()[own] * np.int64(count) + numbers.ravel()[other], return_index=True
        )
        _, parents, depths = spanning_forest(count, np.stack(np.divmod(keys, count), 1))
        edges = first[np.searchsorted(keys, np.arange(count) * count + parents).clip(max=len(keys) - 1)]
        own, other = own[edges], other[edges]
        own[depths == 0] = other[depths == 0]
        return Tree(parents, own, other)  # type: ignore[arg-type]

    def join(
        self, scalars: Block, local: Float[Array, "basis cell"]
    ) -> tuple[Float[Array, " node"], Float[Array, "vertex cell"]]:
        """One potential from those of the cells, and by how much each cell's exceeds it at the vertices."""
        corners = local[: scalars.element.dim + 1]
        values, parents = take(corners.ravel(), self.own) - take(corners.ravel(), self.other), self.parents
        for _ in range(len(parents).bit_length()):  # sums along the paths to the root, by pointer jumping
            values, parents = values + take(values, parents), take(parents, parents)
        gaps = corners - take(values, scalars.nodes[: len(corners)])
        return scalars.average(local - gaps.mean(0)), gaps


class Split(NamedTuple):
    """g as the gradient of a potential on the scalars' nodes, and the rest."""

    potential: Float[Array, " node"]
    rest: Vector | None


def split_uniform(tables: Tables, basis: Basis, gravity: Vector) -> Split:
    """A periodic mesh has no pressure that could carry the part along its periods."""
    rest = None
    if len(tables.periods):
        rest = (xp.linalg.pinv(tables.periods) @ tables.periods @ gravity[:, 0])[..., None]
        gravity = gravity - rest
    scalars = basis[SCALARS]
    nodes = basis.geometry.points(scalars.element.points.T[..., None]) - basis.geometry.origin[..., :1]
    return Split(scalars.average(inner(gravity, nodes)), rest)


def split_varying(tables: Tables, basis: Basis, tree: Tree, prepared: Any, gravity: Vector) -> Split:
    """Integrate g from each cell's centroid to its nodes, and join the cells' potentials along the tree."""
    scalars, geometry, corners = basis[SCALARS], basis.geometry, tables.dim + 1
    along, weights = cell_rule(1, _PATH_DEGREE)
    paths = scalars.element.points - 1 / corners
    points = (1 / corners + along[:, None] * paths).reshape(-1, tables.dim)
    values = sample(prepared, Site.in_cells(geometry, tables.vertices, points))
    values = xp.broadcast_to(values, (tables.dim, len(points), basis.cells))
    means = xp.einsum("s,isbc->ibc", weights, values.reshape(tables.dim, len(along), len(paths), -1))
    potential, gaps = tree.join(scalars, inner(means, dot(geometry.jacobian, paths.T[..., None])))
    rest = inner((gaps[1:] - gaps[0])[:, None, None], geometry.inverse)
    closed = abs(rest).max() <= _CLOSED * abs(gravity).max()
    return Split(closed * potential, xp.where(closed, rest, gravity))
