"""The numbering of several finite element fields on one mesh."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.elements import Element, Kind
from jaxdd.fem.geometry import Geometry
from jaxdd.fem.quadrature import Rule, cell_rule
from jaxdd.fem.tensors import dot
from jaxdd.mesh import Mesh

State = Float[Array, " unknown"]


class Block(Record):
    """One field's stretch of the state vector: all nodes of its first component, then the next.

    Only the `solved` components have rows and columns in the Jacobian.
    """

    name: str = static()
    element: Element = static()
    start: int = static()
    count: int = static()
    solved: tuple[int, ...] = static()
    nodes: Int[Array, "basis cell"]

    @property
    def rows(self) -> Any:
        return selector(self.solved)

    @property
    def stop(self) -> int:
        return self.start + self.element.components * self.count

    @property
    def unknowns(self) -> Int[Array, "component basis cell"]:
        offsets = self.start + self.count * np.arange(self.element.components, dtype=np.int32)
        return self.nodes + offsets[:, None, None]

    def of(self, state: State) -> Float[Array, "component node"]:
        return state[self.start : self.stop].reshape(-1, self.count)

    def local(self, state: State) -> Float[Array, "component basis cell"]:
        return take(self.of(state), self.nodes)

    def total(self, local: Float[Array, "*m basis cell"]) -> Float[Array, "*m node"]:
        return scatter(self.count, self.nodes, local)

    def average(self, local: Float[Array, "*m basis cell"]) -> Float[Array, "*m node"]:
        return self.total(local) / self.total(xp.ones(self.nodes.shape))


def selector(components: tuple[int, ...]) -> slice | np.ndarray:
    """An index for ascending components. A slice costs less, where one will do."""
    first, last = components[0], components[-1]
    return slice(first, last + 1) if last - first < len(components) else np.array(components)


def number(mesh: Mesh, elements: Mapping[str, Element]) -> tuple[Block, ...]:
    """Number the fields. Since neighbours list their common vertices alike, no permutations are needed."""
    blocks: list[Block] = []
    for name, element in elements.items():
        nodes, count = np.empty((element.size, len(mesh.cells)), np.int32), 0
        for dim, entity_nodes in enumerate(element.entity_nodes):
            if each := len(entity_nodes[0]):
                entities, of_cell = mesh.topology.entities(dim)
                nodes[np.array(entity_nodes)] = count + each * of_cell.T[:, None] + np.arange(each)[:, None]
                count += each * len(entities)
        start = blocks[-1].stop if blocks else 0
        blocks.append(Block(name, element, start, count, tuple(range(element.components)), nodes))  # type: ignore[arg-type]
    if blocks[-1].stop > np.iinfo(np.int32).max:
        raise OverflowError("The space has over 2³¹ unknowns. Use a coarser mesh or a lower order.")
    return tuple(blocks)


def split_unknowns(blocks: tuple[Block, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, its own unknowns and those on its boundary, in the order of its matrix."""
    parts = [np.split(np.asarray(b.unknowns)[b.rows], [b.element.shared], axis=1) for b in blocks]
    shared, interior = (
        np.concatenate([part.reshape(-1, part.shape[-1]) for part in side]).T.copy()
        for side in zip(*parts, strict=True)
    )
    return interior, shared


class Basis(Record):
    """Fields on cells, with the quadrature that their forms use. All arrays end in a cell axis."""

    blocks: tuple[Block, ...]
    geometry: Geometry
    degree: int = static()

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    def __contains__(self, name: str) -> bool:
        return any(block.name == name for block in self.blocks)

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    @property
    def cells(self) -> int:
        return self.geometry.determinant.shape[-1]

    @property
    def rule(self) -> Rule:
        return cell_rule(self.geometry.dim, self.degree)

    def restrict(self, cells: Any) -> "Basis":
        return jax.tree.map(lambda array: take(array, cells), self)

    def join(self, fields: Mapping[str, Any], rest: Any = 0.0) -> State:
        """A state from values that broadcast to (component, node). Fields left out are `rest`."""
        shapes = {block.name: (block.element.components, block.count) for block in self.blocks}
        return xp.concatenate([xp.broadcast_to(fields.get(n, rest), s).ravel() for n, s in shapes.items()])

    def evaluate(
        self, state: State, name: str, kind: Kind = "value", points: Any = None
    ) -> Float[Array, "component ... point cell"]:
        """A field at the same reference points in every cell, by default those of the quadrature."""
        element = self[name].element
        table = element.tabulate(kind, self.rule.points if points is None else points)
        return element.push(kind, self.geometry, tabulated(table, self[name].local(state)))

    def integrate(self, values: Float[Array, "... #point #cell"]) -> Float[Array, "... cell"]:
        """The integral over each cell of values at the quadrature points."""
        if values.shape[-2] == 1:
            return values[..., 0, :] * self.geometry.volumes[0]
        weighted = self.geometry.weighted(values, self.rule.points)
        return xp.einsum("q,...qc->...c", self.rule.weights, weighted) * self.geometry.sizes[0]

    def mean(self, values: Float[Array, "... #point #cell"]) -> Float[Array, "..."]:
        """Likewise their mean over all cells."""
        return self.integrate(values).sum(-1) / self.geometry.volumes.sum()

    def interpolate(self, name: str, values: Float[Array, "m ... #point #cell"]) -> Float[Array, "m node"]:
        """A field's nodes from values at its element's `points`. Cells that disagree are averaged."""
        return self[name].average(self.on_cells(name, values))

    def on_cells(self, name: str, values: Float[Array, "m ... #point #cell"]) -> Float[Array, "m basis cell"]:
        """The same for each cell by itself."""
        element, geometry = self[name].element, self.geometry
        values = xp.broadcast_to(values, (*values.shape[:-2], len(element.points), self.cells))
        if element.family == "raviart_thomas":
            values = xp.stack([dot(geometry.inverse, row) * geometry.determinant for row in values])
        return element.interpolation @ values.reshape(len(values), -1, self.cells)


def tabulated(table: np.ndarray, local: Float[Array, "m basis cell"]) -> Float[Array, "m row point cell"]:
    """A field's rows, from a single matrix product."""
    local = local.swapaxes(0, 1)
    rows = table.reshape(-1, len(local)) @ local.reshape(len(local), -1)
    return rows.reshape(len(table), -1, *local.shape[1:]).transpose(2, 0, 1, 3)
