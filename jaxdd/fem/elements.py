"""Reference elements from Basix, and the maps between their values and those on a cell."""

import dataclasses
import functools
import itertools
import operator
from typing import Any, Literal

import basix
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp
from jaxdd._jax.stopping import after_programs
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.quadrature import (
    CELL_TYPES,
    Rule,
    barycentric,
    cell_rule,
    facet_vertices,
    least_squares,
    on_facets,
    read_at,
)
from jaxdd.fem.tensors import Tensor, inner, transpose

Kind = Literal["value", "gradient", "divergence"]


@functools.cache
def _create(family: str, degree: int, dim: int) -> Any:
    if family == "raviart_thomas":
        return basix.create_element(
            basix.ElementFamily.RT, CELL_TYPES[dim], degree, basix.LagrangeVariant.legendre
        )
    return basix.create_element(
        basix.ElementFamily.P,
        CELL_TYPES[dim],
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=family == "discontinuous",
    )


# Basix reports elements that outlive the interpreter as leaks.
after_programs.append(_create.cache_clear)


@dataclasses.dataclass(frozen=True)
class Element:
    """`components` copies of one element, whose polynomials have at most `degree`."""

    family: Literal["lagrange", "discontinuous", "raviart_thomas"]
    degree: int
    dim: int
    components: int = 1

    @property
    def reference(self) -> Any:
        return _create(self.family, self.degree, self.dim)

    @functools.cached_property
    def entity_nodes(self) -> list[list[list[int]]]:
        """The basis functions that belong to each vertex, edge, face and to the interior."""
        return self.reference.entity_dofs

    @functools.cached_property
    def size(self) -> int:
        """The number of basis functions of one component."""
        return sum(len(nodes) for entities in self.entity_nodes for nodes in entities)

    @property
    def shared(self) -> int:
        """How many of them belong to the cell's boundary. These come first."""
        return self.size - len(self.entity_nodes[self.dim][0])

    @functools.cached_property
    def on_side(self) -> np.ndarray:
        """For each side of the cell, which basis functions belong to it or to its rim."""
        closures = self.reference.entity_closure_dofs[self.dim - 1]
        return np.array([np.isin(np.arange(self.size), closure) for closure in closures])

    @property
    def points(self) -> Float[np.ndarray, "point dim"]:
        """Where a function is sampled to interpolate it."""
        return self.reference.points.copy()  # a view in a kernel would keep the element alive

    @property
    def interpolation(self) -> Float[np.ndarray, "basis sample"]:
        return self.reference.interpolation_matrix.copy()

    def tabulate(self, kind: Kind, points: np.ndarray) -> Float[np.ndarray, "row *point basis"]:
        """The basis functions, or their derivatives, in reference coordinates."""
        points = read_at(points, self.dim)
        table = self.reference.tabulate(1, np.ascontiguousarray(points.reshape(-1, self.dim)))
        if kind == "value":
            rows = np.moveaxis(table[0], -1, 0)
        elif kind == "gradient":
            rows = table[1:, ..., 0]
        else:
            rows = np.einsum("iqbi->qb", table[1:])[None]
        return rows.reshape(len(rows), *points.shape[:-1], self.size)

    def projection(self, rule: Rule) -> Float[np.ndarray, "basis point"]:
        """The L² projection on this element, of values at the rule's points."""
        return least_squares(self.tabulate("value", rule.points)[0], rule.weights)

    def embed(self, coarse: "Element") -> Float[np.ndarray, "basis coarse"]:
        """The basis functions of an element of this kind and a lower degree, in terms of these."""
        return basix.compute_interpolation_operator(coarse.reference, self.reference)

    def rows(self, kind: Kind, local: Float[Array, "m basis cell"], points: Any) -> Array:
        """A field's tabulated rows at reference points of shape (dim, point, #cell), which may be traced."""
        exponents, coefficients = _monomial_form(self, kind)
        powers = xp.stack([(2 * points - 0.5) ** n for n in range(self.degree + 1)])
        monomials = functools.reduce(operator.mul, (powers[exponents[:, i], i] for i in range(self.dim)))
        if points.shape[-1] == 1:
            return xp.einsum(
                "rqb,mbc->mrqc", xp.einsum("nq,rnb->rqb", monomials[..., 0], coefficients), local
            )
        return (xp.einsum("rnb,mbc->mrnc", coefficients, local)[..., None, :] * monomials).sum(2)

    def push(self, kind: Kind, geometry: Geometry, reference: Float[Array, "m row #point #cell"]) -> Array:
        """Map tabulated rows to the cell. A single row loses its axis."""
        if reference.shape[1] == 1:
            return reference[:, 0] / geometry.determinant if kind == "divergence" else reference[:, 0]
        return inner(transpose(reference)[:, :, None], self._map(kind, geometry)[:, None])

    def pull(self, kind: Kind, geometry: Geometry, dual: Array) -> Float[Array, "m row #point #cell"]:
        """The transpose of `push`."""
        if dual.ndim == 3:
            return (dual / geometry.determinant if kind == "divergence" else dual)[:, None]
        return inner(transpose(dual)[:, :, None], transpose(self._map(kind, geometry))[:, None])

    @staticmethod
    def _map(kind: Kind, geometry: Geometry) -> Tensor:
        # Piola's map takes the signed determinant: that is what makes neighbours agree.
        return geometry.inverse if kind == "gradient" else transpose(geometry.jacobian) / geometry.determinant


@dataclasses.dataclass(frozen=True)
class FacetElement(Element):
    """Polynomials on each facet, with no continuity between facets. Points have the axes (side, point)."""

    @property
    def reference(self) -> Any:
        return _create(self.family, self.degree, self.dim - 1)

    @functools.cached_property
    def entity_nodes(self) -> list[list[list[int]]]:
        sides = np.arange((self.dim + 1) * self.reference.dim).reshape(self.dim + 1, -1).tolist()
        return [sides if d == self.dim - 1 else [[]] for d in range(self.dim + 1)]

    @functools.cached_property
    def on_side(self) -> np.ndarray:
        return np.eye(self.dim + 1, dtype=bool).repeat(self.reference.dim, 1)

    @property
    def points(self) -> Float[np.ndarray, "point dim"]:
        return on_facets(self.reference.points).reshape(-1, self.dim)

    @property
    def interpolation(self) -> Float[np.ndarray, "basis sample"]:
        return np.eye(self.size)

    def tabulate(self, kind: Kind, points: np.ndarray) -> Float[np.ndarray, "row *point basis"]:
        own = barycentric(points[0])[:, facet_vertices(self.dim)[0, 1:]]
        values = self.reference.tabulate(0, np.ascontiguousarray(own))[0, ..., 0]
        return (np.tile(values, self.dim + 1) * self.on_side[:, None])[None]

    def embed(self, coarse: Element) -> Float[np.ndarray, "basis coarse"]:
        return np.kron(np.eye(self.dim + 1), super().embed(coarse))


@dataclasses.dataclass(frozen=True)
class RemainderElement(Element):
    """The polynomials on a triangle that are orthogonal to all of a lower degree.

    They hold what another field leaves over, so nothing is interpolated to them.
    """

    @functools.cached_property
    def entity_nodes(self) -> list[list[list[int]]]:
        return [[[]], [[]], [list(range(self.degree + 1))]]

    @property
    def interpolation(self) -> Float[np.ndarray, "basis sample"]:
        return np.zeros((self.size, len(self.points)))

    def tabulate(self, kind: Kind, points: np.ndarray) -> Float[np.ndarray, "row *point basis"]:
        legendre = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, CELL_TYPES[2], self.degree, self.points
        )
        return (
            Element(self.family, self.degree, 2).tabulate(kind, points) @ np.asarray(legendre)[-self.size :].T
        )


@functools.cache
def _monomial_form(element: Element, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    """Exponents and coefficients, in coordinates centred on the cell to keep the fit well conditioned."""
    candidates = itertools.product(range(element.degree + 1), repeat=element.dim)
    exponents = np.array([powers for powers in candidates if sum(powers) <= element.degree])
    points = cell_rule(element.dim, 2 * element.degree + 2).points
    monomials = ((2 * points[:, None] - 0.5) ** exponents).prod(-1)
    return exponents, np.linalg.pinv(monomials) @ element.tabulate(kind, points)
