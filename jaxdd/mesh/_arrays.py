"""Set operations on the rows of integer arrays, many times faster than `np.unique(axis=0)`."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra


def frozen(array: np.ndarray) -> np.ndarray:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def row_keys(rows: Int[np.ndarray, "n k"]) -> Int[np.ndarray, " n"]:
    """One integer for each row of non-negative integers, ordered as the rows are lexicographically."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def unique_rows(rows: Int[np.ndarray, "n k"]) -> tuple[Int[np.ndarray, "m k"], Int[np.ndarray, " n"]]:
    """The distinct rows in lexicographic order, and the place of each given row among them."""
    keys, inverse = np.unique(row_keys(rows), return_inverse=True)
    example = np.empty(len(keys), dtype=np.int64)
    example[inverse] = np.arange(len(rows))
    return rows[example], inverse


def find_rows(table: Int[np.ndarray, "m k"], rows: Int[np.ndarray, "n k"]) -> Int[np.ndarray, " n"]:
    """The place of each row in a lexicographically sorted, non-empty table, or -1 if it is not there."""
    known, wanted = np.split(row_keys(np.concatenate([table, rows])), [len(table)])
    places = np.minimum(np.searchsorted(known, wanted), len(table) - 1)
    return np.where(known[places] == wanted, places, -1)


def count_distinct(rows: Int[np.ndarray, "*n k"]) -> Int[np.ndarray, "*n"]:
    """The number of different entries in each row."""
    return 1 + np.count_nonzero(np.diff(np.sort(rows)), axis=-1)


def components(n: int, pairs: Int[np.ndarray, "m 2"]) -> Int[np.ndarray, " n"]:
    """Label the connected components of a graph of n nodes."""
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(n, n))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def spanning_forest(
    n: int, pairs: Int[np.ndarray, "m 2"]
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Each node's component, parent and depth. A component's first node is its root, and its own parent."""
    # A matrix narrows its indices to 32 bits, which SciPy 1.14 needs for a search. An array does not.
    graph = csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
    labels = connected_components(graph, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1]
    depths, parents, _ = dijkstra(graph, False, roots, min_only=True, return_predecessors=True)
    parents[roots] = roots
    return labels, parents, depths
