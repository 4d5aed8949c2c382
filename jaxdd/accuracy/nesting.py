"""Carrying a model and a solution to a refinement of their mesh, in which each new cell has a parent."""

from typing import Any

import jax
import numpy as np

from jaxdd.fem.geometry import Geometry
from jaxdd.mesh import Mesh
from jaxdd.model.coefficients import CellValues, PointValues
from jaxdd.model.model import Model
from jaxdd.problem.prolongation import Parents, prolong
from jaxdd.problem.space import Space
from jaxdd.results.solution import Solution
from jaxdd.results.states import with_state

_ROUNDING = 1e-6  # of a new point's barycentric coordinates, which are fractions of small powers of two


def nested_model(model: Model, mesh: Mesh, finer: Mesh, parents: Parents) -> Model:
    """The same coefficients on the finer mesh."""

    def carry(node: Any) -> Any:
        if isinstance(node, CellValues):
            return CellValues(np.asarray(node.values)[parents])
        if isinstance(node, PointValues):
            return PointValues(_at_new_points(np.asarray(node.values), mesh, finer, parents))
        return node

    return jax.tree.map(carry, model, is_leaf=lambda node: isinstance(node, CellValues | PointValues))


def nested_solution(solution: Solution, finer: Space, parents: Parents) -> Solution:
    """The same fields, as a guess. Unlike `Solution.transfer`, it neither searches nor compiles."""
    return with_state(finer, prolong(solution.space.tables, finer.tables, parents, solution.values.state))


def _at_new_points(values: np.ndarray, mesh: Mesh, finer: Mesh, parents: Parents) -> np.ndarray:
    """Linear within each old cell. A point that no cell uses gets zero."""
    used, first = np.unique(finer.cells, return_index=True)
    corners = mesh.cells[parents[first // finer.cells.shape[1]]]
    weights = Geometry.of(mesh.points, corners.T).barycentric(finer.points[used].T[:, None])[:, 0].T  # type: ignore[arg-type]
    # Rounding must not bring a trace of a far larger value, or a change of sign, to a point on a facet.
    kept = np.where(weights > _ROUNDING, weights, 0.0)
    carried = np.zeros((len(finer.points), *values.shape[1:]))
    carried[used] = np.einsum("pv,pv...->p...", kept / kept.sum(1, keepdims=True), values[corners])
    return carried
