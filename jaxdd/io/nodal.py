"""Nodal values on another library's mesh, as a differentiable function of one point."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# How far outside its mesh a field still has values, in cell sizes: room for a curved wall drawn straight.
_REACH = 0.05
_NEWTON_STEPS = 6

_SQUARE, _RING = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1), (1, 2), (2, 3), (3, 0)]
# The corners of each reference cell, and the edges whose midpoints follow them, in VTK's order.
SHAPES: dict[str, tuple[list, list]] = {
    "triangle": ([(0, 0), (1, 0), (0, 1)], [(0, 1), (1, 2), (2, 0)]),
    "tetra": ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]),
    "quad": (_SQUARE, _RING),
    "hexahedron": (
        [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
        [*_RING, *((a + 4, b + 4) for a, b in _RING), *((a, a + 4) for a in range(4))],
    ),
}


class Shape(NamedTuple):
    """An isoparametric element with nodes at its corners and, at degree 2, at its edges' midpoints."""

    nodes: Float[np.ndarray, "node dim"]
    exponents: Int[np.ndarray, "node dim"]
    simplex: bool

    @staticmethod
    def of(name: str, degree: int) -> "Shape":
        corners, edges = map(np.array, SHAPES[name])
        dim, simplex = corners.shape[1], name in ("triangle", "tetra")
        nodes = corners if degree == 1 else np.concatenate([corners, corners[edges].mean(1)])
        powers = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
        # The serendipity space counts only the variables that enter more than linearly.
        return Shape(nodes, powers[(powers if simplex else powers * (powers > 1)).sum(1) <= degree], simplex)

    def functions(self, reference: Float[Array, " dim"]) -> Float[Array, " node"]:
        monomials = [math.prod(reference[i] ** int(n) for i, n in enumerate(row)) for row in self.exponents]
        return jnp.stack(monomials) @ np.linalg.inv((self.nodes[:, None] ** self.exponents).prod(-1))

    def invert(self, points: Float[Array, "node dim"], x: Float[Array, " dim"]) -> tuple[Array, Array]:
        """The reference coordinates of `x` in a cell, by Newton's method, and how far outside it lies."""
        points, x = points - points[0], x - points[0]

        def improve(reference: Array, _: None) -> tuple[Array, Array]:
            jacobian = points.T @ jax.jacfwd(self.functions)(reference)
            step = _solve(jacobian, x - self.functions(reference) @ points)
            return reference + step, abs(step).max()

        affine = len(points) == len(x) + 1
        reference, steps = jax.lax.scan(improve, self.nodes.mean(0), length=1 if affine else _NEWTON_STEPS)
        outside = jnp.maximum(-reference.min(), (reference.sum() if self.simplex else reference.max()) - 1)
        return reference, outside if affine else jnp.where(steps[-1] < 1e-6, outside, np.inf)


def nodal_function(
    points: Float[np.ndarray, "point dim"],
    cells: Int[np.ndarray, "cell node"],
    shape: Shape,
    values: Float[Array, "point ..."],
) -> Callable[[Array], Array]:
    """The finite element function with these values, and NaN outside the mesh."""
    ticks, candidates = _bucket_grid(points[cells])
    nodes, numbers, table = jnp.asarray(points), jnp.asarray(cells), jnp.asarray(candidates)

    def function(x: Array) -> Array:
        x = jnp.asarray(x, float)
        if x.shape != points.shape[1:]:
            raise ValueError(
                f"This function takes one point of shape {points.shape[1:]}. For more, use jax.vmap."
            )
        fixed = jax.lax.stop_gradient(x)
        box = tuple((fixed[axis] >= along).sum() for axis, along in enumerate(ticks))

        def consider(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            cell = table[(*box, index)]
            outside = shape.invert(nodes[numbers[cell]], fixed)[1]
            return jnp.where(outside < best[1], cell, best[0]), jnp.fmin(outside, best[1])

        # A loop, so that memory does not grow with the number of candidates times the number of points.
        cell, outside = jax.lax.fori_loop(0, table.shape[-1], consider, (table[(*box, 0)], jnp.array(np.inf)))
        weights = shape.functions(shape.invert(nodes[numbers[cell]], x)[0])
        return jnp.tensordot(weights, values[numbers[cell]], 1) * jnp.where(outside <= _REACH, 1, np.nan)

    return function


def _solve(matrix: Float[Array, "dim dim"], vector: Float[Array, " dim"]) -> Array:
    """Cramer's rule, which is far faster than LAPACK on many tiny systems."""
    if len(vector) == 2:
        adjugate = jnp.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    else:
        adjugate = jnp.cross(jnp.roll(matrix.T, -1, 0), jnp.roll(matrix.T, -2, 0))
    return adjugate @ vector / (adjugate[0] @ matrix[:, 0])


def _bucket_grid(cells: Float[np.ndarray, "cell node dim"]) -> tuple[np.ndarray, np.ndarray]:
    """A grid of buckets for locating points: its inner lines, and the cells that may overlap each bucket."""
    count, _, dim = cells.shape
    margin, side = _REACH * np.ptp(cells, axis=1), math.ceil(count ** (1 / dim))
    ticks = np.quantile(cells.mean(1), np.arange(1, side) / side, axis=0).T
    first, last = (
        np.stack([np.searchsorted(ticks[axis], ends[:, axis], "right") for axis in range(dim)], 1)
        for ends in (cells.min(1) - margin, cells.max(1) + margin)
    )
    owners, boxes = np.arange(count), np.zeros(count, int)
    for axis in range(dim):
        spans = (last - first + 1)[owners, axis]
        owners, boxes = owners.repeat(spans), boxes.repeat(spans)
        boxes = side * boxes + first[owners, axis] + _ranks(spans)
    sizes = np.bincount(boxes, minlength=side**dim)
    table, order = np.zeros((side**dim, sizes.max()), np.int32), boxes.argsort()
    table[boxes[order], _ranks(sizes)] = owners[order]
    return ticks, table.reshape(*[side] * dim, -1)


def _ranks(sizes: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each of consecutive groups of these sizes."""
    return np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
