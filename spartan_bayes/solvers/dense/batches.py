"""The likelihood of one stationary kernel at many parameters, in one compiled loop.

For a hundred sites, Python's share of an evaluation would equal LAPACK's, and threads would queue
for it.
"""

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.dense import pairs
from spartan_bayes.solvers.native import fortran
from spartan_bayes.solvers.table import PositionMap, value_at


@compiled(fastmath={"contract", "reassoc"})
def grams(
    matrix: np.ndarray,
    tables: np.ndarray,
    positions: np.ndarray,
    coords: np.ndarray,
    position_map: PositionMap,
    noise_var: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log det K, columns' K^-1 columns and the least pivot, for each of a first axis of inputs.

    The pairs' `positions` serve unless they are empty. `matrix` is space to work in.
    """
    count, n, width = columns.shape
    log_dets, products, least = (
        np.full(count, np.inf),
        np.zeros((count, width, width)),
        np.zeros(count),
    )
    letters, sizes, one = np.array(fortran.LETTERS, np.uint8), np.zeros(3, np.int32), np.ones(1)
    sizes[0], sizes[1] = n, width
    white = np.empty((width, n))
    for at in range(count):
        own = (
            positions
            if len(positions)
            else pairs.positions(coords[at], coords[at], True, position_map)
        )
        # The sites go in reverse, which gives Fortran the lower triangle. It is quicker with that.
        for i in range(n):
            row, table, entries = own[i * (i + 1) // 2 :], tables[at], matrix[n - 1 - i]
            for j in range(i + 1):
                entries[np.uintp(n - 1 - j)] = value_at(table, row[j])
            entries[n - 1 - i] += noise_var[at, i]
            for k in range(width):
                white[k, n - 1 - i] = columns[at, i, k]
        fortran.potrf(letters.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[2:].ctypes)
        if sizes[2] or not np.isfinite(matrix[-1, -1]):
            continue
        # fmt: off
        fortran.trsm(letters.ctypes, letters.ctypes, letters[2:].ctypes, letters[2:].ctypes,
                     sizes.ctypes, sizes[1:].ctypes, one.ctypes, matrix.ctypes, sizes.ctypes,
                     white.ctypes, sizes.ctypes)
        # fmt: on
        log_dets[at], least[at] = 0.0, np.inf
        for i in range(n):
            log_dets[at] += 2 * np.log(matrix[i, i])
            least[at] = min(least[at], matrix[i, i] ** 2)
        for j in range(width):
            for k in range(j + 1):
                total = 0.0
                for i in range(n):
                    total += white[j, i] * white[k, i]
                products[at, j, k] = products[at, k, j] = total
    return log_dets, products, least
