"""The adjoint of x = L w, where L L' = K.

w's cotangent is a = L' x_bar. That of K is the symmetric part of L^-T P L^-1, where P is the lower
triangle of a w' with half its diagonal (Murray 2016). P is a triangle of low rank, so P L^-1 is a
running sum, and only one product of matrices is left.
"""

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lapack
from spartan_bayes.solvers.native.host import read_only


def pull_back(
    matrix: np.ndarray, inverse: np.ndarray, white: np.ndarray, for_draws: np.ndarray
) -> np.ndarray:
    """Write K's cotangent into the lower triangle of `matrix`, and return that of `white`."""
    inverse, to_white = np.ascontiguousarray(inverse), np.array(for_draws.T, order="C")
    lapack.solve_rows(inverse, to_white, transpose=True)
    _running_sums(matrix, read_only(inverse), to_white, np.array(white.T, order="C"))
    lapack.multiply_transposed(inverse, matrix)
    _symmetrise(matrix)
    return to_white.T


@compiled(fastmath={"contract"})
def _running_sums(
    product: np.ndarray, inverse: np.ndarray, to_white: np.ndarray, white: np.ndarray
) -> None:
    product[:] = 0.0
    for column in range(len(white)):
        total = np.zeros(len(product))
        for i in range(len(product)):
            row, own, outer, weight = product[i], inverse[i], to_white[column, i], white[column, i]
            for j in range(i + 1):
                row[j] += outer * (total[j] + 0.5 * weight * own[j])
                total[j] += weight * own[j]


@compiled()
def _symmetrise(matrix: np.ndarray) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] + matrix[j, i]) / 2
