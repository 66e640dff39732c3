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

    @staticmethod
    def of(sets: np.ndarray, size: int) -> "Triangle":
        """With an entry for every two numbers that share a row of `sets`."""
        owners, places = np.nonzero(sets >= 0)
        parts = np.ones(len(owners), bool), (owners, sets[owners, places])
        incidence = sparse.csr_array(parts, (len(sets), size))
        lower = sparse.csr_array(sparse.tril(incidence.T @ incidence)).sorted_indices()
        return Triangle(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))

    def terms(self) -> Terms:
        """Each entry is a coefficient."""
        size, count = len(self.starts) - 1, len(self.columns)
        rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(self.starts))
        each = np.ones(count), np.arange(count, dtype=np.int32)
        return Terms(size, count, rows, self.columns, *each)


class Cliques:
    """Symmetric matrices with an entry for every two numbers that share a row of `sets`.

    Negative numbers in the sets are ignored. A matrix is a vector of `count` entries, and a clique
    lists some numbers of one set in ascending order.
    """

    def __init__(self, sets: np.ndarray, size: int) -> None:
        self.triangle = Triangle.of(sets, size)
        terms = self.triangle.terms()
        self.count, self._is_diagonal = terms.coefficients, terms.rows == terms.columns
        self.family = SparseFamily(terms)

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
