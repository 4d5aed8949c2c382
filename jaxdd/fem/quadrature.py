"""Quadrature on the reference simplex and on its facets."""

import functools
from typing import NamedTuple

import basix
import numpy as np
from jaxtyping import Float, Int

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
LUMPED = 1  # the degree of the rule that lumps a mass matrix; see `cell_rule`
_HIGHEST_SYMMETRIC = 15  # of Xiao and Gimbutas's rules for tetrahedra
_DEPENDENT = (
    1e-10  # a singular value that is zero but for rounding, as of a function that vanishes on a facet
)


class Rule(NamedTuple):
    """Points and weights. The weights sum to one, so an integral is a mean times a measure."""

    points: Float[np.ndarray, "*sides point dim"]
    weights: Float[np.ndarray, " point"]


@functools.cache
def cell_rule(dim: int, degree: int) -> Rule:
    """A rule with positive weights and interior points, exact up to `degree`.

    That of degree `LUMPED` has a point for each vertex, at the centroid of its hat function. Fields are read
    and tested there with their values at that vertex, as on a control volume.
    """
    if degree == LUMPED:
        return Rule((reference_vertices(dim) + 1) / (dim + 2), np.full(dim + 1, 1 / (dim + 1)))
    kind = basix.QuadratureType.default
    if dim == 3 and degree != 6 and degree <= _HIGHEST_SYMMETRIC:
        # Basix's other low-degree rules have negative weights or depend on the order of the vertices.
        kind, degree = basix.QuadratureType.xiao_gimbutas, max(degree, 5)
    points, weights = map(np.asarray, basix.make_quadrature(CELL_TYPES[dim], degree, kind))
    return Rule(points, weights / weights.sum())


def read_at(points: np.ndarray, dim: int) -> np.ndarray:
    """Where the fields are read for the points of a rule."""
    return reference_vertices(dim) if points is cell_rule(dim, LUMPED).points else points


@functools.cache
def facet_rule(dim: int, degree: int) -> Rule:
    """One rule laid on each facet of the reference cell, in the cell's coordinates."""
    points, weights = cell_rule(dim - 1, degree)
    return Rule(on_facets(points), weights)


def reference_vertices(dim: int, inset: float = 0.0) -> Float[np.ndarray, "vertex dim"]:
    """Of the reference cell, moved a share `inset` of the way to its centroid."""
    return inset / (dim + 1) + (1 - inset) * np.eye(dim + 1, dim, -1)


@functools.cache
def facet_vertices(dim: int) -> Int[np.ndarray, "side vertex"]:
    return np.array(basix.topology(CELL_TYPES[dim])[dim - 1])


@functools.cache
def edge_vertices(dim: int) -> tuple[tuple[int, int], ...]:
    return tuple((first, second) for first, second in basix.topology(CELL_TYPES[dim])[1])


def on_facets(points: Float[np.ndarray, "point dim-1"]) -> Float[np.ndarray, "side point dim"]:
    """Points of the reference facet, laid on each facet of the reference cell."""
    dim = points.shape[1] + 1
    return barycentric(points) @ reference_vertices(dim)[facet_vertices(dim)]


def barycentric(points: Float[np.ndarray, "*point dim"]) -> Float[np.ndarray, "*point dim+1"]:
    return np.concatenate([1 - points.sum(-1, keepdims=True), points], -1)


@functools.cache
def linear_extension(dim: int, degree: int) -> Float[np.ndarray, "facet_point point"]:
    """From the points of the cell's rule to those of the facets', exactly for linear functions."""
    inside, outside = cell_rule(dim, degree).points, facet_rule(dim, degree).points
    return barycentric(outside.reshape(-1, dim)) @ np.linalg.pinv(barycentric(inside))


def least_squares(
    table: Float[np.ndarray, "*some point basis"], weights: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "*some basis point"]:
    """The L² projection on the tabulated functions: from values at a rule's points to coefficients."""
    root = np.sqrt(weights)
    return np.linalg.pinv(table * root[:, None], _DEPENDENT) * root
