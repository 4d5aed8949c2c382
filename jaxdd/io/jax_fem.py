"""Meshes and fields to and from JAX-FEM. Derivatives pass through the fields in both directions.

Only `to_mesh` imports JAX-FEM; the other functions read the `points` and `cells` of its meshes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import meshio
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdd.io.nodal import SHAPES, Shape, nodal_function
from jaxdd.mesh import Mesh
from jaxdd.mesh.topology import local_entities
from jaxdd.results.field import Field

__all__ = ["from_mesh", "from_nodes", "location", "to_mesh", "to_nodes"]

# By the dimension and the nodes of a cell: JAX-FEM's name, the shape and the degree.
_ELEMENTS = {
    (2, 3): ("TRI3", "triangle", 1),
    (2, 6): ("TRI6", "triangle", 2),
    (2, 4): ("QUAD4", "quad", 1),
    (2, 8): ("QUAD8", "quad", 2),
    (3, 4): ("TET4", "tetra", 1),
    (3, 10): ("TET10", "tetra", 2),
    (3, 8): ("HEX8", "hexahedron", 1),
    (3, 20): ("HEX20", "hexahedron", 2),
}


def to_mesh(mesh: Mesh, *, degree: int = 1) -> Any:
    """A JAX-FEM mesh of TRI3 or TET4 cells, or with `degree=2` of TRI6 or TET10; see its `ele_type`.

    The cells keep their order, and are positively oriented. The vertices that they use come first, in their
    order. Degree k + 1 holds the scalars of order k exactly. A periodic mesh is cut open along its seams.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"to_mesh takes a jaxdd.Mesh, not {type(mesh).__name__}. The way back is from_mesh.")
    if degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2, the degrees of JAX-FEM's elements, not {degree!r}.")
    try:
        from jax_fem.generate_mesh import Mesh as Partner
    except (ImportError, OSError) as error:
        raise ImportError(
            f"JAX-FEM cannot be imported ({error}). Install it with `pip install 'jaxdd[jax-fem]'`; on "
            "Debian, its Gmsh also needs `apt-get install libglu1-mesa libxcursor1 libxinerama1 libxft2`."
        ) from error
    topology = mesh.topology.unjoined()
    used, cells = topology.entities(0)
    points, corners = mesh.points[used[:, 0]], mesh.points[topology.cells]
    if degree == 2:
        edges, of_cell = topology.entities(1)
        cells = np.hstack([cells, len(points) + of_cell])
        points = np.concatenate([points, mesh.points[edges].mean(1)])
    inverted = np.linalg.slogdet(corners[:, 1:] - corners[:, :1]).sign < 0
    kept, mirrored = (
        _node_order(vertices[: mesh.dim + 1])[: cells.shape[1]] for vertices in ([0, 1, 2, 3], [1, 0, 2, 3])
    )
    cells = np.where(inverted[:, None], cells[:, mirrored], cells[:, kept])
    return Partner(points, cells, ele_type=_ELEMENTS[mesh.dim, cells.shape[1]][0])


def from_mesh(fem_mesh: Any) -> Mesh:
    """A jaxdd mesh from a JAX-FEM one, cleaned up and cut into simplices as by `read_mesh`.

    JAX-FEM's meshes carry no names: give the walls theirs with `mark`.
    """
    points, cells, shape, degree = _parts(fem_mesh)
    corners, edges = SHAPES[shape]
    if degree == 2:
        ends = points[cells[:, edges]]
        bend = np.linalg.norm(points[cells[:, len(corners) :]] - ends.mean(2), axis=2)
        # Straight cells lose nothing with their midpoints, and need no warning.
        if (bend <= 1e-6 * np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)).all():
            cells = cells[:, : len(corners)]
    kind = shape if cells.shape[1] == len(corners) else f"{shape}{cells.shape[1]}"
    return Mesh.from_meshio(meshio.Mesh(points, [(kind, cells)]))


def location(mesh: Mesh, name: str) -> Callable[[Array, Array], Array]:
    """JAX-FEM's location function for a named boundary. It holds on `to_mesh(mesh)`, of either degree."""
    if not any(name in pair for pair in mesh.joined):
        mesh.boundary_facets(name)  # refuses any other name than a wall's
    topology = mesh.topology.unjoined()
    facets = topology.find_facets({**mesh.interfaces, **mesh.boundaries}[name])
    cells, sides = topology.facet_cells[facets, 0], topology.facet_sides[facets, 0]
    marks = []
    for dim in (0, 1):
        entities, of_cell = topology.entities(dim)
        # A facet holds all of its cell's vertices and edges but those at the opposite vertex.
        on_facet = (local_entities(mesh.dim, dim) != sides[:, None, None]).all(2)
        marks.append(np.bincount(of_cell[cells][on_facet], minlength=len(entities)) > 0)
    on_wall = jnp.asarray(np.concatenate(marks))
    return lambda point, node: on_wall[node]


def to_nodes(field: Field, fem_mesh: Any) -> Float[Array, "node vec"]:
    """A field at the nodes of any JAX-FEM mesh within its domain, shaped as JAX-FEM's solutions are.

    For `internal_vars`, and for fields that jump between cells, call `field(problem.physical_quad_points)`.
    """
    if not isinstance(field, Field):
        raise TypeError(f"to_nodes takes a field, such as solution.temperature, not {type(field).__name__}.")
    values = field(_parts(fem_mesh)[0])
    return values.reshape(*values.shape[: values.ndim - len(field.shape)], -1)


def from_nodes(values: Float[ArrayLike, "node ..."], fem_mesh: Any) -> Callable[[Array], Array]:
    """A JAX-FEM solution as a function of one point: a coefficient, a wall's value or an initial state.

    It is JAX-FEM's own interpolant, a scalar if `values` has one column, and NaN outside `fem_mesh`.
    """
    points, cells, shape, degree = _parts(fem_mesh)
    values = jnp.asarray(values, float)
    if values.shape[:1] != (len(points),):
        raise ValueError(
            f"values has shape {values.shape}, but needs a row for each of the mesh's {len(points)} nodes. "
            "Of the list that JAX-FEM's solver returns, pass one entry."
        )
    return nodal_function(
        points, cells, Shape.of(shape, degree), values[:, 0] if values.shape[1:] == (1,) else values
    )


def _node_order(vertices: list[int]) -> list[int]:
    """The permutation from our nodes (vertices, then edges) to JAX-FEM's, with the vertices in this order."""
    ours = local_entities(len(vertices) - 1, 1).tolist()
    edges = [ours.index(sorted([vertices[a], vertices[b]])) for a, b in SHAPES["tetra"][1][: len(ours)]]
    return vertices + [len(vertices) + edge for edge in edges]


def _parts(fem_mesh: Any) -> tuple[np.ndarray, np.ndarray, str, int]:
    """The points, cells, shape and degree. A mesh's `ele_type` is no guide: it is TET4 unless given."""
    if not hasattr(fem_mesh, "ele_type") or not hasattr(fem_mesh, "cells"):
        raise TypeError(
            f"Expected a JAX-FEM Mesh, not {type(fem_mesh).__name__}. A Problem's is problem.mesh[0]."
        )
    points, cells = np.asarray(fem_mesh.points, float), np.asarray(fem_mesh.cells)
    if points.shape[1] == 3 and not np.ptp(points[:, 2]):
        points = points[:, :2]
    if (key := (points.shape[1], cells.shape[1])) not in _ELEMENTS:
        known = ", ".join(name for name, *_ in _ELEMENTS.values())
        raise ValueError(f"Cells of {key[1]} nodes in {key[0]}D cannot be converted. Use one of {known}.")
    return points, cells, *_ELEMENTS[key][1:]
