"""Control values: linear functions of a polynomial, between the least and the largest of which it lies."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import xp
from jaxdd.fem.elements import Element
from jaxdd.fem.quadrature import barycentric

# Pieces along each edge. At a smooth peak, the control values exceed the polynomial by 1/_PIECES² as much.
_PIECES = 3


@functools.cache
def to_bernstein(element: Element) -> Float[np.ndarray, "coefficient node"]:
    """From a Lagrange element's values at its nodes to the Bernstein coefficients that belong there."""
    return np.linalg.inv(from_bernstein(element))


@functools.cache
def from_bernstein(element: Element) -> Float[np.ndarray, "node coefficient"]:
    powers = _indices(element)
    return _multinomials(element) * ((powers[:, None] / element.degree) ** powers).prod(-1)


def polynomials(
    element: Element, coordinates: Float[Array | np.ndarray, "vertex n"]
) -> Float[Array, "coefficient n"]:
    """Bernstein's, at barycentric coordinates."""

    def one(count: float, powers: np.ndarray) -> Any:
        factors = (row for row, n in zip(coordinates, powers, strict=True) for _ in range(n))
        return math.prod(factors, start=count)

    return xp.stack(list(map(one, _multinomials(element), _indices(element))))


def controls(element: Element) -> Float[np.ndarray, "control node"]:
    """From its values at the nodes to its Bernstein coefficients on the pieces of a divided cell."""
    return _net(element)[1]


def controls_on_side(element: Element) -> np.ndarray:
    """For each side of the cell, which control values depend on that side alone."""
    return 0.5 / (_PIECES * element.degree) > barycentric(_net(element)[0]).T


def _indices(element: Element) -> Int[np.ndarray, "node vertex"]:
    return np.rint(element.degree * barycentric(element.points)).astype(int)


def _multinomials(element: Element) -> list[float]:
    return [math.factorial(element.degree) / math.prod(map(math.factorial, row)) for row in _indices(element)]


@functools.cache
def _net(element: Element) -> tuple[Float[np.ndarray, "control dim"], Float[np.ndarray, "control node"]]:
    pieces, dim = _PIECES if element.degree > 1 else 1, element.dim
    rows: dict = {}
    # Kuhn's simplices fill a cube, and those with ordered coordinates fill a simplex.
    for corner in itertools.product(range(pieces), repeat=dim):
        for steps in itertools.permutations(np.eye(dim, dtype=int)):
            vertices = -np.diff(np.cumsum([corner, *steps], 0), axis=1, append=0)
            if (vertices >= 0).all():
                nodes = _indices(element) @ vertices
                values = element.tabulate("value", nodes / (pieces * element.degree))[0]
                rows.update(zip(map(tuple, nodes), to_bernstein(element) @ values, strict=True))
    return np.array(list(rows)) / (pieces * element.degree), np.array(list(rows.values()))
