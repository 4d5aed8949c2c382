"""What a two-level method needs to know of some fields: coarser functions, and small patches of unknowns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxdd.fem.basis import Basis, Block, number
from jaxdd.fem.elements import Element
from jaxdd.fem.quadrature import CELL_TYPES, barycentric
from jaxdd.mesh import Mesh

_ROUNDING = 1e-10  # of a cell's largest weight


class Levels(NamedTuple):
    """Each unknown of the fields is in some patch, and all the cells that have it belong to that patch.

    Attributes:
        patches: The patches that each cell belongs to.
        members: Which rows of a cell's matrix are in each of those.
        links: Pairs of an unknown and a coarse function.
        weights: That function's value of that unknown.
    """

    patches: Int[np.ndarray, "cell patch"]
    members: Bool[np.ndarray, "patch shared"]
    links: Int[np.ndarray, "2 link"]
    weights: Float[np.ndarray, " link"]


def levels(mesh: Mesh, basis: Basis, coarse: Mapping[str, Element], soft: Mapping[str, np.ndarray]) -> Levels:
    """For the fields in `coarse`. Those in `soft` also get a value of theirs times each hat function."""
    blocks = {block.name: block for block in number(mesh, coarse) if block.element.shared}
    functions = [_embedded(basis, basis[name], block) for name, block in blocks.items()]
    functions += [_hats(mesh, basis, basis[name], coarse[name], value) for name, value in soft.items()]
    table = scipy.sparse.hstack(functions, format="coo")
    links = np.stack([table.row, np.unique(table.col, return_inverse=True)[1]]).astype(np.int32)
    return Levels(*_patches(mesh, basis.blocks, list(coarse)), links, table.data)


def _patches(mesh: Mesh, blocks: Sequence[Block], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """One round each vertex in 2D, and each edge in 3D. Fields free of divergence fit in no smaller ones.

    The unknowns on a vertex in 3D are a patch by themselves.
    """
    entities = basix.topology(CELL_TYPES[mesh.dim])
    owners = [
        set(entities[dim][index]) if block.name in names else set()
        for block in blocks
        for _ in block.solved
        for dim in range(mesh.dim)
        for index, nodes in enumerate(block.element.entity_nodes[dim])
        for _ in nodes
    ]
    patches, members, count = [], [], 0
    for dim in range(mesh.dim - 1):
        numbered, of_cell = mesh.topology.entities(dim)
        for centre, numbers in zip(map(set, entities[dim]), of_cell.T, strict=True):
            members.append([centre <= owner if dim == mesh.dim - 2 else centre == owner for owner in owners])
            patches.append(count + numbers)
        count += len(numbered)
    used = np.any(members, axis=1)
    return np.stack(patches, 1)[:, used].astype(np.int32), np.array(members)[used]


def _embedded(basis: Basis, fine: Block, coarse: Block) -> scipy.sparse.csr_array:
    element = fine.element
    weights = np.kron(np.eye(element.components), _embedding(element, coarse.element))
    columns = _shared(coarse) - coarse.start
    return _table(basis, fine, columns, np.broadcast_to(weights[..., None], (*weights.shape, basis.cells)))


def _hats(
    mesh: Mesh, basis: Basis, fine: Block, coarse: Element, value: np.ndarray
) -> scipy.sparse.csr_array:
    """What they add to the `coarse` element. That holds their sum, so each part of the mesh has one less."""
    element, vertices = fine.element, mesh.topology.entities(0)[1].T
    hats = barycentric(element.points).T[..., None]
    local = np.stack([basis.on_cells(fine.name, value * hat)[:, : element.shared] for hat in hats], 2)
    embedding = _embedding(element, coarse)
    added = np.einsum("ij,mjvc->mivc", np.eye(element.shared) - embedding @ np.linalg.pinv(embedding), local)
    added[abs(added) < _ROUNDING * abs(local).max(axis=(0, 1, 2))] = 0
    added *= ~np.isin(vertices, vertices[0, np.unique(mesh.topology.parts, return_index=True)[1]])
    return _table(basis, fine, vertices, added.reshape(-1, *vertices.shape))


def _embedding(fine: Element, coarse: Element) -> Float[np.ndarray, "fine coarse"]:
    weights = fine.embed(coarse)[: fine.shared, : coarse.shared]
    return np.where(abs(weights) < _ROUNDING, 0.0, weights)


def _shared(block: Block) -> Int[np.ndarray, "row cell"]:
    return np.concatenate(np.asarray(block.unknowns)[:, : block.element.shared])


def _table(
    basis: Basis, fine: Block, columns: Int[np.ndarray, "column cell"], weights: np.ndarray
) -> scipy.sparse.csr_array:
    """A matrix from its entries on each cell, about which neighbours agree."""
    rows, (row, column, cell) = _shared(fine), np.nonzero(weights)
    unknowns = rows[row, cell]
    values = weights[row, column, cell] / np.bincount(rows.ravel())[unknowns]
    return scipy.sparse.csr_array(
        (values, (unknowns, columns[column, cell])), shape=(basis.size, columns.max() + 1)
    )
