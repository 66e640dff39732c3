"""A sparse precision matrix that is a sum of small dense ones."""

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.sparse.cholesky import SparseFamily
from spartan_bayes.solvers.sparse.terms import Terms


class Triangle(NamedTuple):
    """The lower one of a pattern, in compressed rows."""

    starts: np.ndarray
    columns: np.ndarray


class Cliques:
    """Symmetric matrices with an entry for every two numbers that share a row of `sets`.

    Negative numbers in the sets are ignored. A matrix is a vector of `count` entries, and a clique
    lists some numbers of one set in ascending order.
    """

    def __init__(self, sets: np.ndarray, size: int) -> None:
        owners, places = np.nonzero(sets >= 0)
        parts = np.ones(len(owners), bool), (owners, sets[owners, places])
        incidence = sparse.csr_array(parts, (len(sets), size))
        lower = sparse.csr_array(sparse.tril(incidence.T @ incidence)).sorted_indices()
        self.triangle = Triangle(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))
        self.count, columns = lower.nnz, self.triangle.columns
        rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(lower.indptr))
        self._is_diagonal = rows == columns
        each = np.ones(self.count), np.arange(self.count, dtype=np.int32)
        self.family = SparseFamily(Terms(size, self.count, rows, columns, *each))

    def read(self, entries: np.ndarray, clique: np.ndarray) -> np.ndarray:
        return _read(self.triangle, entries, clique)

    def inverse(self, factor: np.ndarray) -> np.ndarray:
        """These entries of the inverse, which are the gradient of the log determinant."""
        slopes = self.family.pull_back(factor, np.zeros(self.family.stored), 1.0)[0]
        return np.where(self._is_diagonal, slopes, slopes / 2)


@numba.njit(inline="always")
def _seek(columns: np.ndarray, place: int, column: int) -> int:
    while columns[np.uintp(place)] < column:
        place += 1
    return place


@compiled()
def add_clique(
    triangle: Triangle, entries: np.ndarray, clique: np.ndarray, matrix: np.ndarray
) -> None:
    for i in range(len(clique)):
        place = triangle.starts[clique[i]]
        for j in range(i + 1):
            place = _seek(triangle.columns, place, clique[j])
            entries[place] += matrix[i, j]


@compiled()
def _read(triangle: Triangle, entries: np.ndarray, clique: np.ndarray) -> np.ndarray:
    matrix = np.empty((len(clique), len(clique)))
    for i in range(len(clique)):
        place = triangle.starts[clique[i]]
        for j in range(i + 1):
            place = _seek(triangle.columns, place, clique[j])
            matrix[i, j] = matrix[j, i] = entries[place]
    return matrix
