"""The order in which to eliminate a sparse matrix, and the structure of its factor."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.sparse.fronts import Fronts


def minimum_degree(pattern: sparse.sparray) -> np.ndarray:
    """SuperLU's ordering, which SciPy reveals only through a factorisation: take a cheap one."""
    links = sparse.csc_matrix(pattern != 0, dtype=np.float64)
    dominant = sparse.csc_matrix(links + 1e3 * links.shape[0] * sparse.identity(links.shape[0]))
    options = {"SymmetricMode": True}
    rough = spilu(dominant, 0.9, 1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.argsort(rough.perm_c)


def nested_dissection(shape: tuple[int, ...], reach: int) -> np.ndarray:
    """Order a grid's cells so that each dividing band, `reach` cells wide, follows its halves."""
    pieces = []

    def dissect(block: np.ndarray) -> None:
        block = block.swapaxes(0, int(np.argmax(block.shape)))
        if len(block) > reach + 1 and block.size > 8:
            cut = (len(block) - reach) // 2
            dissect(block[:cut])
            dissect(block[cut + reach :])
            block = block[cut : cut + reach]
        pieces.append(block.ravel())

    dissect(np.arange(np.prod(shape)).reshape(shape))
    return np.concatenate(pieces)


def analyse(pattern: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, Fronts]:
    """An equivalent order in which every subtree is contiguous, and the factor's structure."""

    def permuted(order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = pattern[order][:, order]
        return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)

    order = order[_postorder(_tree(*permuted(order))[0])]
    starts, indices = permuted(order)
    parent, counts = _tree(starts, indices)
    first = _supernodes(parent, counts)
    widths, last = np.diff(first), first[1:] - 1
    heights = widths + counts[last] - 1
    above = np.where(parent[last] < 0, -1, np.searchsorted(first, parent[last], "right") - 1)
    row_start = np.append(0, np.cumsum(heights))
    rows, in_parent = np.zeros((2, row_start[-1]), np.int64)
    panel_start = np.append(0, np.cumsum(heights * widths))
    fronts = Fronts(first, row_start, rows, in_parent, panel_start, *_children(above))
    _fill_rows(fronts, starts, indices)
    return order, fronts


def locate(fronts: Fronts, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries on or below the diagonal are stored in a factor."""
    size, heights = fronts.first[-1], np.diff(fronts.row_start)
    node = np.searchsorted(fronts.first, columns, "right") - 1
    keys = np.repeat(np.arange(len(heights)), heights) * size + fronts.rows
    place = np.searchsorted(keys, node * size + rows) - fronts.row_start[node]
    return fronts.panel_start[node] + (columns - fronts.first[node]) * heights[node] + place


@compiled()
def _tree(starts: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elimination tree, and the number of entries in each column of the factor."""
    size = len(starts) - 1
    parent, seen, counts = np.full(size, -1), np.full(size, -1), np.full(size, 1)
    for row in range(size):
        seen[row] = row
        for column in indices[starts[row] : starts[row + 1]]:
            while column < row and seen[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                seen[column] = row
                counts[column] += 1
                column = parent[column]
    return parent, counts


@compiled()
def _children(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    child, sibling = np.full(len(parent), -1), np.full(len(parent), -1)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            sibling[node], child[parent[node]] = child[parent[node]], node
    return child, sibling


@compiled()
def _postorder(parent: np.ndarray) -> np.ndarray:
    child, sibling = _children(parent)
    order, done = np.full(len(parent), -1), 0
    for root in range(len(parent)):
        node = root if parent[root] < 0 else -1
        while node >= 0:
            if child[node] >= 0:
                below = child[node]
                child[node], node = sibling[below], below
            else:
                order[done], node = node, parent[node]
                done += 1
    return order


@compiled()
def _supernodes(parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """First columns. Small supernodes merge at the price of stored zeros, to spare BLAS calls."""
    size = len(parent)
    first, entries, top = np.full(size + 1, 0), np.full(size, 0), 0
    for column in range(size):
        first[top], entries[top] = column, counts[column]
        while top and 0 <= parent[first[top] - 1] <= column:
            width = column + 1 - first[top - 1]
            stored = width * (width - 1) // 2 + width * counts[column]
            needed = entries[top - 1] + entries[top]
            same_rows = first[top] == column and counts[column - 1] == counts[column] + 1
            if not same_rows and stored - needed > 100 + 0.05 * stored:
                break
            top -= 1
            entries[top] = needed
        top += 1
    first[top] = size
    return first[: top + 1]


@compiled()
def _fill_rows(fronts: Fronts, starts: np.ndarray, indices: np.ndarray) -> None:
    """A panel's rows are those of its columns in the matrix, and those of its children."""
    first, row_start, rows = fronts.first, fronts.row_start, fronts.rows
    parent = np.full(len(fronts.child), -1)
    node_of = np.full(first[-1], 0)
    for node in range(len(parent)):
        for column in range(first[node], first[node + 1]):
            node_of[column] = node
        child = fronts.child[node]
        while child >= 0:
            parent[child], child = node, fronts.sibling[child]
    # Each row climbs from its entries to its own supernode, so every panel's rows ascend.
    filled, seen = row_start.copy(), np.full(len(parent), -1)
    for row in range(first[-1]):
        own = node_of[row]
        rows[filled[own]], seen[own] = row, row
        filled[own] += 1
        for column in indices[starts[row] : starts[row + 1]]:
            node = node_of[column]  # type: ignore[assignment]
            while column < row and seen[node] != row:
                above = parent[node]
                place = filled[above] - row_start[above] - (seen[above] == row)
                rows[filled[node]], fronts.in_parent[filled[node]], seen[node] = row, place, row
                filled[node] += 1
                node = above
