"""Subsets of the unknowns, and the sparse matrices that couple one subset to another."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxdd._jax.host import TooLarge
from jaxdd._runtime.memory import SMALLER

# The libraries, and SciPy's kernels at full speed, count entries in 32 bits.
MOST_ENTRIES = 2**31 - 1


class Part:
    """The unknowns in some `slots` of the cell matrices, numbered node by node.

    A node, or supervariable, is a set of unknowns that belong to the same cells, as those on one vertex,
    edge or face do. Its rows share one sparsity pattern, so only the graph of the nodes has to be found.
    """

    def __init__(self, cell_unknowns: Int[np.ndarray, "cell shared"], slots: Int[np.ndarray, " slot"]):
        self.slots, local = slots, cell_unknowns[:, slots]
        signature = signatures(local)
        members = np.flatnonzero(np.bincount(local.ravel()))
        _, first, node = np.unique(signature[members], return_index=True, return_inverse=True)
        node = np.argsort(np.argsort(first))[node]  # in the mesh's own order, which keeps neighbours near
        by_node = np.argsort(node, kind="stable")
        self.unknowns, self.node = members[by_node], node[by_node]
        self.node_starts = np.flatnonzero(np.diff(self.node, prepend=-1, append=-1))
        position = np.empty(len(signature), np.int32)
        position[self.unknowns] = np.arange(len(members))
        self.local = position[local]

    def __len__(self) -> int:
        return len(self.unknowns)

    def cell_nodes(self) -> tuple[Int[np.ndarray, "cell node"], Int[np.ndarray, " slot"]]:
        """The nodes of each cell, and which of them each slot belongs to."""
        nodes = self.node[self.local]
        seen: dict[bytes, int] = {}
        first = [seen.setdefault(column.tobytes(), slot) for slot, column in enumerate(nodes.T)]
        distinct, of_slot = np.unique(first, return_inverse=True)
        return nodes[:, distinct], of_slot


def signatures(cell_unknowns: Int[np.ndarray, "cell slot"]) -> Int[np.ndarray, " unknown"]:
    """A hash of the set of cells that each unknown belongs to. A collision costs only speed."""
    tags = np.random.default_rng(0).integers(1, 2**56, size=len(cell_unknowns))
    sums = np.zeros(cell_unknowns.max() + 1, np.int64)
    np.add.at(sums, cell_unknowns.ravel(), tags.repeat(cell_unknowns.shape[1]))
    return sums


class Sparsity:
    """The CSR pattern of the block between two parts, and where each cell's entries go in it."""

    def __init__(self, rows: Part, columns: Part):
        self.rows, self.columns = rows, columns
        (row_nodes, row_of_slot), (column_nodes, column_of_slot) = rows.cell_nodes(), columns.cell_nodes()
        widths = np.diff(columns.node_starts)
        keys = row_nodes[:, :, None] * len(widths) + column_nodes[:, None, :]
        pairs, pair_of = np.unique(keys, return_inverse=True)
        row_node, column_node = np.divmod(pairs, len(widths))

        # One row of column indices for each node, which all of its unknowns copy.
        pair_starts = np.r_[0, np.cumsum(widths[column_node])]
        node_starts = pair_starts[np.searchsorted(row_node, np.arange(len(rows.node_starts)))]
        lengths = np.diff(node_starts)[rows.node]
        if lengths.sum() > MOST_ENTRIES:
            raise TooLarge(
                f"The matrix has {lengths.sum():,} entries, and the solvers can index {MOST_ENTRIES:,}. "
                + SMALLER
            )
        self.indptr = np.r_[0, np.cumsum(lengths)].astype(np.int32)
        node_rows = _runs(columns.node_starts[column_node], widths[column_node])
        self.indices = node_rows[_runs(node_starts[rows.node], lengths)]

        offsets = (pair_starts[:-1] - node_starts[row_node] - columns.node_starts[column_node]).astype(
            np.int32
        )
        places = offsets[pair_of.reshape(keys.shape)][:, :, column_of_slot] + columns.local[:, None, :]
        self._targets = np.take(places, row_of_slot, axis=1)
        self._targets += self.indptr[rows.local][:, :, None]

    def assemble(self, cells: Float[np.ndarray, "cell shared shared"]) -> scipy.sparse.csr_array:
        # The product with a sparse column sums duplicates as bincount would, but with 32-bit indices.
        entries = between(self.rows, self.columns, cells).ravel()
        ends = np.array([0, len(entries)], np.int32 if len(entries) <= MOST_ENTRIES else np.int64)
        column = scipy.sparse.csc_array((entries, self._targets.ravel(), ends), shape=(len(self.indices), 1))
        values = column @ np.ones(1)
        return scipy.sparse.csr_array(
            (values, self.indices, self.indptr), shape=(len(self.rows), len(self.columns))
        )


def between(rows: Part, columns: Part, cells: Float[np.ndarray, "cell shared shared"]) -> np.ndarray:
    """The entries of each cell's matrix that couple two parts, without a copy where their slots are runs."""
    return cells[:, _selector(rows.slots)][:, :, _selector(columns.slots)]


def _selector(slots: Int[np.ndarray, " slot"]) -> slice | np.ndarray:
    return slice(slots[0], slots[-1] + 1) if (np.diff(slots) == 1).all() else slots


def _runs(starts: Int[np.ndarray, " run"], lengths: Int[np.ndarray, " run"]) -> Int[np.ndarray, " n"]:
    """The ranges of these starts and lengths, one after another."""
    result = np.repeat((starts - np.cumsum(lengths) + lengths).astype(np.int32), lengths)
    result += np.arange(len(result), dtype=np.int32)
    return result
