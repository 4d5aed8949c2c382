"""The cells or facets that a name stands for, and the orientation of interfaces."""

import itertools
import keyword
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import constant, scatter, take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.interfaces import interface_facets
from jaxdd.mesh import Mesh, names
from jaxdd.mesh._arrays import spanning_forest
from jaxdd.mesh.topology import local_entities
from jaxdd.problem.space import Space, Tables

_ROUNDING = 1e-6  # normals that cancel, or components that agree, to within this share of the area


class Surface(Record):
    """A boundary or an interface with an orientation: its facets, as sides of the cells that a flux enters.

    `slots` are their indices in `Values.local_inflow`, where they count with these `signs`. On an interface,
    a flux must also be multiplied by the `orientation` of its connected `pieces`, which may move.
    """

    cells: Int[Array, " facet"]
    sides: Int[Array, " facet"]
    slots: Int[Array, " facet"]
    signs: Float[Array, " facet"]
    pieces: Int[Array, " facet"] | None = None

    def orientation(self, tables: Tables) -> Any:
        """−1 on the pieces whose cells lie towards the negative end of the axis that they mostly face."""
        if self.pieces is None:
            return 1.0
        facets = constant(Boundary(tables.basis(self.cells), self.cells, self.sides))
        sums = scatter(
            len(self.cells), self.pieces, xp.vstack([-facets.normals[:, 0] * facets.areas, facets.areas])
        )
        net, slack = sums[:-1] * tables.measure.straight(tables.dim)[:, None], _ROUNDING * sums[-1]
        leading = xp.take_along_axis(net, (abs(net) >= abs(net).max(0) - slack).argmax(0)[None], 0)[0]
        return take(xp.where(leading < -slack, -1.0, 1.0), self.pieces)


class Domain(Record):
    """A domain of integration: cells, or one side of each. An interface has two `copies` of each facet.

    If its normals are read, it also has its `surface`.
    """

    cells: Int[Array, " item"] | None = None
    sides: Int[Array, " item"] | None = None
    copies: int = static(default=1)
    surface: Surface | None = None

    def facets(self, tables: Tables) -> Boundary:
        assert self.cells is not None and self.sides is not None
        return Boundary(tables.basis(self.cells), self.cells, self.sides)

    def normals(self, tables: Tables) -> Float[Array, "dim 1 item"]:
        """They point out of the side that a positive flux enters."""
        if self.copies == 1:
            return self.facets(tables).normals
        assert self.surface is not None
        signs = self.surface.signs * self.surface.orientation(tables)
        return self.facets(tables).normals * xp.stack([signs, -signs], 1).ravel()


def domain(space: Space, name: str | None, oriented: bool = False) -> Domain:
    """A name that several kinds share stands for a region first, then for a boundary."""
    mesh = space.unmoved.mesh
    if name is None:
        return Domain()
    if name in mesh.regions:
        return Domain(mesh.regions[name])  # type: ignore[arg-type]
    if name not in mesh.boundaries and name not in mesh.interfaces:
        raise ValueError(
            f"The mesh has no region named {name!r}, nor such a boundary or interface. "
            f"{names.known('regions', mesh.regions)} {_known_facets(mesh)} "
            f"Name cells with mesh.mark_regions. {_how_to_name(name)}"
        )
    if name in mesh.boundaries or _is_joined(mesh, name):
        wall = surface(space, name)
        return Domain(wall.cells, wall.sides)
    topology, facets = mesh.topology, mesh.topology.find_facets(mesh.interfaces[name])
    cells, sides = topology.facet_cells[facets].ravel(), topology.facet_sides[facets].ravel()
    return Domain(cells, sides, 2, surface(space, name) if oriented else None)  # type: ignore[arg-type]


def surface(space: Space, name: str) -> Surface:
    """A boundary, or else an interface. `Solution.flux` tells the sign."""
    mesh = space.unmoved.mesh
    if name not in mesh.boundaries and name not in mesh.interfaces:
        if name in mesh.regions:
            raise ValueError(
                f"{name!r} is a region, but a flow passes through a boundary or an interface. "
                f"{_known_facets(mesh)} {_how_to_name(name)} For the facets between the region and the other "
                f"cells, take `t = mesh.topology; inside = np.isin(t.facet_cells, mesh.regions[{name!r}]); "
                "rim = set(map(tuple, mesh.points[t.facets[inside.sum(1) == 1]].mean(1))); "
                "test = lambda x: tuple(x) in rim`."
            )
        raise ValueError(
            f"The mesh has no boundary named {name!r}, nor such an interface. {_known_facets(mesh)} "
            f"{_how_to_name(name)}"
        )
    return space.kept(("surface", name), lambda: _surface(space.unmoved, name))


def _surface(space: Space, name: str) -> Surface:
    mesh, topology, pieces = space.mesh, space.mesh.topology, None
    if name in mesh.boundaries:
        slots = mesh.boundary_facets(name)
        facets, entered = topology.boundary[slots], np.zeros(len(slots), int)
    else:
        facets = topology.find_facets(mesh.interfaces[name])
        slots = len(topology.boundary) + np.searchsorted(interface_facets(mesh), facets)
        entered, pieces = (
            (_behind(mesh, name, facets), None) if _is_joined(mesh, name) else _inside(space, facets)
        )
    cells, sides = topology.facet_cells[facets, entered], topology.facet_sides[facets, entered].astype(int)
    return Surface(cells, sides, slots, 1.0 - 2 * entered, pieces)  # type: ignore[arg-type]


def _is_joined(mesh: Mesh, name: str) -> bool:
    return name in itertools.chain(*mesh.joined)


def _known_facets(mesh: Mesh) -> str:
    return f"{names.known('boundaries', mesh.boundaries)} {names.known('interfaces', mesh.interfaces)}"


def _how_to_name(name: str) -> str:
    plain = str(name).isidentifier() and not keyword.iskeyword(name)
    argument = f"{name}=test" if plain else f"**{{{name!r}: test}}"
    return (
        "Name a wall with mesh.mark, or facets inside the mesh with "
        f"`mesh = mesh.mark_interfaces({argument})`, where the test takes a facet's midpoint and returns "
        "True or False. Then solve on the new mesh."
    )


def _behind(mesh: Mesh, name: str, facets: np.ndarray) -> Int[np.ndarray, " facet"]:
    """Which of its two cells each facet of a joined wall belonged to before the join."""
    first = mesh.topology.cells[mesh.topology.facet_cells[facets, 0]]
    return 1 - (first[:, :, None] == mesh.interfaces[name][:, None]).any(1).all(1)


def _inside(space: Space, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orient each connected piece: the cell on one side of each facet (inside, if closed), and the piece."""
    mesh, topology = space.mesh, space.mesh.topology
    cells, sides = topology.facet_cells[facets, 0], topology.facet_sides[facets, 0].astype(int)
    geometry, each = space.tables.basis(cells).geometry, np.arange(len(facets))
    outward = np.asarray(geometry.normals * geometry.areas)[:, sides, each].T
    pieces, signs, shifts = _unrolled(mesh, cells, sides, np.sign(np.asarray(geometry.determinant)[0]))
    on_facet = mesh.points[topology.cells[cells, (sides == 0).astype(int)]] + shifts
    inward = -signs[:, None] * outward
    reach = ((on_facet - on_facet.mean(0) * geometry.measure.straight(mesh.dim)) * inward).sum(1)
    return (signs * np.where(np.bincount(pieces, reach) > 0, -1, 1)[pieces] < 0).astype(int), pieces


def _unrolled(
    mesh: Mesh, cells: np.ndarray, sides: np.ndarray, orientations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orient facets consistently, along a spanning forest across the ridges that just two of them share.

    Returns each facet's connected piece, the sign that orients it like the others there, and the periodic
    shift that brings it beside them.
    """
    topology, dim, count = mesh.topology, mesh.dim, len(cells)
    local = local_entities(dim, dim - 2)
    facet, rim = np.nonzero((local != sides[:, None, None]).all(2))
    omitted = dim * (dim + 1) // 2 - local[rim].sum(1) - sides[facet]
    # Two facets are oriented alike if they induce opposite orientations on their common ridge.
    senses = orientations[facet] * (-1) ** (sides[facet] + omitted + (omitted > sides[facet]))
    anchors = mesh.points[topology.cells[cells[facet], local[rim, 0]]]
    _, numbers, sharing = np.unique(
        topology.entities(dim - 2)[1][cells[facet], rim], return_inverse=True, return_counts=True
    )
    order = np.argsort(numbers)
    a, b = order[sharing[numbers[order]] == 2].reshape(-1, 2).T
    steps = {(facet[i], facet[j]): (i, j) for i, j in zip(np.r_[a, b], np.r_[b, a], strict=True)}
    pieces, parents, depths = spanning_forest(count, np.c_[facet[a], facet[b]])
    signs, shifts = np.ones(count), np.zeros((count, dim))
    for child in np.argsort(depths)[(depths == 0).sum() :]:
        i, j = steps[parents[child], child]
        signs[child] = -signs[facet[i]] * senses[i] * senses[j]
        shifts[child] = shifts[facet[i]] + anchors[i] - anchors[j]
    return pieces, signs, shifts
