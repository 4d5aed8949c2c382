"""Moving walls and interfaces, with the rest of the mesh following."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxdd._jax.records import Record
from jaxdd.mesh import Mesh
from jaxdd.problem.space import Space

_FLAT = 1e-10  # the squared angle below which facets lie in one plane: above single precision's rounding
_TOLERANCE = 1e-13  # of the inner points' equations, so that finite differences see no noise

Simplices = Int[np.ndarray, "simplex corner"]


def morph(space: Space, /, **displacements: Callable[[Array], Any] | ArrayLike) -> Space:
    """The space with some walls or interfaces displaced, and the inner points following smoothly.

    A displacement is a vector or a function of `x`, as in `morph(space, top=lambda x: (0, dip * x[0]))`, and
    may be traced. The name of a region stands for its border with the rest of the mesh. All other walls,
    interfaces and borders keep their shape: their points slide where they are flat, and stay elsewhere.
    """
    if not isinstance(space, Space):
        raise TypeError(f"Expected a jaxdd.Space, not {type(space).__name__}. Make one with Space(mesh).")
    if space is not space.unmoved:
        raise ValueError("This space has been moved already. Give all the displacements in one call.")
    mesh = space.mesh
    owners = mesh.topology.representatives
    given, driven = jnp.zeros(mesh.points.shape), np.zeros(len(mesh.points), bool)
    for name, displacement in displacements.items():
        chosen = np.unique(owners[_facets(mesh, name)])
        given = given.at[chosen].set(_evaluate(name, displacement, mesh.points[chosen]))
        driven[chosen] = True
    springs = space.kept(("springs", *sorted(displacements)), lambda: _Springs.of(mesh, driven))
    return space.moved(mesh.points + _extend(springs, given)[owners])


class _Springs(Record):
    """Laplace's operator, and for each point the projection on the directions in which it may follow."""

    vertices: Int[Array, "cell corner"]
    stiffness: Float[Array, "cell corner corner"]
    scale: Float[Array, "point 1"]
    freedom: Float[Array, "point dim dim"]

    @staticmethod
    def of(mesh: Mesh, driven: np.ndarray) -> "_Springs":
        corners, vertices = mesh.points[mesh.cells], mesh.topology.representatives[mesh.cells]
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        gradients = np.concatenate([-gradients.sum(2, keepdims=True), gradients], 2)
        stiffness = mesh.volumes[:, None, None] * gradients.swapaxes(1, 2) @ gradients
        diagonal = np.bincount(vertices.ravel(), np.einsum("cii->ci", stiffness).ravel(), len(driven))
        scale = np.where(diagonal > 0, diagonal, 1.0)[:, None] ** -0.5
        arrays: list[Any] = [vertices, stiffness, scale, _freedom(mesh) * ~driven[:, None, None]]
        return _Springs(*arrays)

    def forces(self, shifts: Float[Array, "point dim"]) -> Float[Array, "point dim"]:
        return jnp.zeros_like(shifts).at[self.vertices].add(self.stiffness @ shifts[self.vertices])

    def allowed(self, vectors: Float[Array, "point dim"]) -> Float[Array, "point dim"]:
        """Scaled by the diagonal, as a preconditioner."""
        return self.scale * jnp.einsum("pij,pj->pi", self.freedom, vectors)


@jax.jit
def _extend(springs: _Springs, given: Float[Array, "point dim"]) -> Float[Array, "point dim"]:
    """The harmonic displacement that has the given values."""

    def product(unknowns: Array) -> Array:
        held = unknowns - springs.allowed(unknowns) / springs.scale
        return springs.allowed(springs.forces(springs.allowed(unknowns))) + held

    load = -springs.allowed(springs.forces(given))
    return given + springs.allowed(jax.scipy.sparse.linalg.cg(product, load, tol=_TOLERANCE)[0])


def _freedom(mesh: Mesh) -> Float[np.ndarray, "point dim dim"]:
    """A point stays in the plane of each facet that bounds anything, and on the rim of each named surface."""
    topology, named = mesh.topology, [*mesh.boundaries.values(), *mesh.interfaces.values()]
    surfaces = [topology.facets[topology.boundary], *named, *(_border(mesh, name) for name in mesh.regions)]
    barred = np.zeros((len(mesh.points), mesh.dim, mesh.dim))
    for simplices in (*surfaces, *map(_rim, named)):
        edges = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
        across = np.eye(mesh.dim) - np.linalg.pinv(edges) @ edges
        np.add.at(barred, topology.representatives[simplices], across[:, None])
    strengths, directions = np.linalg.eigh(barred)
    return (directions * (strengths < _FLAT)[:, None]) @ directions.swapaxes(1, 2)


def _rim(facets: Simplices) -> Simplices:
    corners = facets.shape[1]
    ridges = np.sort(facets)[:, list(combinations(range(corners), corners - 1))].reshape(-1, corners - 1)
    ridges, counts = np.unique(ridges, axis=0, return_counts=True)
    return ridges[counts == 1]


def _border(mesh: Mesh, region: str) -> Simplices:
    sides = mesh.topology.facet_cells
    inside = np.isin(sides, mesh.regions[region])
    return mesh.topology.facets[(inside[:, 0] != inside[:, 1]) & (sides[:, 1] >= 0)]


def _facets(mesh: Mesh, name: str) -> Simplices:
    if any(name in pair for pair in mesh.joined):
        raise ValueError(f"{name!r} is joined to another wall, and cannot move: the period is fixed.")
    surfaces = {**mesh.interfaces, **mesh.boundaries}
    if name in surfaces:
        return surfaces[name]
    if name not in mesh.regions:
        raise ValueError(
            f"The mesh has no boundary, interface or region named {name!r}. "
            f"It has {[*mesh.boundaries, *mesh.interfaces, *mesh.regions]}."
        )
    if not len(border := _border(mesh, name)):
        raise ValueError(f"The region {name!r} borders on no other cells. Name a wall to move it.")
    return border


def _evaluate(name: str, displacement: Any, points: np.ndarray) -> Float[Array, "point dim"]:
    function = displacement if callable(displacement) else lambda x: displacement
    try:
        vectors = jax.vmap(lambda x: jnp.asarray(function(x), float))(points)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"The displacement of {name!r} could not be traced. Write it with jax.numpy, not numpy or math, "
            "and with jax.numpy.where in place of `if`."
        ) from error
    if vectors.shape != points.shape:
        raise ValueError(
            f"The displacement of {name!r} has shape {vectors.shape[1:]}, "
            f"but must be a vector of {points.shape[1]} components."
        )
    return vectors
