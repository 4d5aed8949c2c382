"""From a weak form a·v + B:∇v to its strong residual, and the constants that weigh it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdd._jax.arrays import opaque, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.basis import State, tabulated
from jaxdd.fem.chunks import map_cells
from jaxdd.fem.elements import Element, Kind
from jaxdd.fem.facets import Facets, by_side
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.jets import Cells
from jaxdd.fem.quadrature import Rule, cell_rule, facet_rule
from jaxdd.fem.tensors import Scalar, Tensor, adjugate, determinant, inner
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS

# What a polynomial leaves of a function is at most about the gradient times h/π, or √(h/3) on a facet.
IN_CELL, ON_FACET = np.pi, 3.0
_POINTS_AT_ONCE = 2**12


class Sample:
    """The fields at the points of some cells, and the means to turn what a form gives there into numbers."""

    def __init__(self, cells: Cells, degrees: tuple[int, int]):
        self.cells, self.geometry, self.dim = cells, cells.geometry, cells.geometry.dim
        self.rule, self.facet_rule = cell_rule(self.dim, degrees[0]), facet_rule(self.dim, degrees[1])
        self.at, self.on_facets = cells.at(self.rule.points), cells.at(self.facet_rule.points)
        self.element = cells.fields[SCALARS].element
        self.spacing = spacing(self.geometry, self.element)

    def integral(self, values: Float[Array, "... #point #cell"]) -> Float[Array, "... cell"]:
        return opaque(values * self.geometry.weights(self.rule)).sum(-2)

    def mean(self, values: Float[Array, "... #point #cell"]) -> Float[Array, "... 1 cell"]:
        """Over the points of each cell: a typical value of a coefficient."""
        return values.mean(-2, keepdims=True) * jnp.ones(self.cells.count)

    def inside(self, element: Element, local: Float[Array, "m basis cell"], kind: Kind = "value") -> Array:
        return element.push(kind, self.geometry, tabulated(element.tabulate(kind, self.rule.points), local))

    def trace(self, element: Element, local: Array) -> Float[Array, "m point side cell"]:
        return by_side(tabulated(element.tabulate("value", self.facet_rule.points), local)[:, 0], self.dim)

    def strong(self, value: Float[Array, "m point cell"], flux: Float[Array, "m dim point cell"]) -> "Strong":
        """Integrate by parts. The flux is first made a polynomial, so no coefficient is differentiated."""
        projection, shape = self.element.projection(self.rule), flux.shape[:2]
        local = jnp.einsum("bq,mqc->mbc", projection, flux.reshape(-1, *flux.shape[2:]))
        slopes, traces = self.inside(self.element, local, "gradient"), self.trace(self.element, local)
        smooth = self.inside(self.element, local).reshape(flux.shape)
        in_plane = jnp.trace(slopes.reshape(*shape, *slopes.shape[1:]), axis1=1, axis2=2)
        return Strong(
            residual=value - self.at.measure.divergence(smooth, in_plane, self.at),
            oscillation=flux - smooth,
            outflow=inner(traces.reshape(*shape, *traces.shape[1:]).swapaxes(0, 1), self.geometry.normals),
        )

    def across_facets(self, tensor: Tensor) -> Float[Array, "side cell"]:
        """n·(tensor n), for a tensor that is constant in each cell."""
        return quadratic(tensor, self.geometry.normals)


class Strong(NamedTuple):
    """a − div ΠB in the cell, B − ΠB, and (ΠB) n on its facets."""

    residual: Float[Array, "m point cell"]
    oscillation: Float[Array, "m dim point cell"]
    outflow: Float[Array, "m point side cell"]


class Energies(NamedTuple):
    """Of the flow in each cell: that of its error, its own, and that which a unit speed would have."""

    squares: Float[Array, " cell"]
    energy: Float[Array, " cell"]
    resistance: Float[Array, " cell"]


def sampled(kernel: Callable[[Sample, Any], PyTree], problem: Problem, state: State, data: PyTree) -> PyTree:
    """`kernel(sample, data)` for all cells. Its results end in a cell axis."""
    task = _Task(kernel, (problem.basis.degree, problem.walls.boundary.degree))
    length = _POINTS_AT_ONCE // len(problem.basis.rule.weights)
    return map_cells(_sampled, (task, problem.cells(state), data), problem.basis.cells, length)


class _Task(Record):
    kernel: Callable[[Sample, Any], PyTree] = static()
    degrees: tuple[int, int] = static()


def _sampled(task: _Task, cells: Cells, data: PyTree) -> PyTree:
    return task.kernel(Sample(cells, task.degrees), data)


def spacing(geometry: Geometry, element: Element) -> Float[Array, "side cell"]:
    """The distance between nodes at right angles to each facet."""
    return geometry.heights / element.degree


def own_jump(
    facets: Facets, outflow: Float[Array, "... point side cell"], stiffness: Float[Array, "... 1 side cell"]
) -> Float[Array, "... point side cell"]:
    """Each cell's share of the imbalance of a flux between cells. The stiffer of two takes up the more."""
    share = facets.interior * stiffness / (stiffness + facets.across(stiffness))
    return share * (outflow + facets.across(outflow))


def facet_mean(rule: Rule, values: Float[Array, "... point side cell"]) -> Float[Array, "... side cell"]:
    return xp.einsum("q,...qsc->...sc", rule.weights, values)


def square(values: Array) -> Scalar:
    rows = values.reshape(-1, *values.shape[-2:])
    return inner(rows, rows)


def quadratic(tensor: Tensor, vector: Array) -> Scalar:
    return inner(inner(tensor, vector[:, None]), vector)


def inverse(tensor: Tensor) -> Tensor:
    return adjugate(tensor) / determinant(tensor)
