"""Products and sweeps of matrices with tens or hundreds of rows, for compiled loops.

At those sizes BLAS spends half its time in packing and at the edges. Here a matrix is padded with
zeros to whole tiles, which stay in the registers.
"""

import numba
import numpy as np

from spartan_bayes.solvers.native.lanes import WIDTH, get, put

_TILE_ROWS, _PANEL = 4, WIDTH


@numba.njit(inline="always")
def height(rows: int) -> int:
    return -(-rows // _TILE_ROWS) * _TILE_ROWS


@numba.njit(inline="always")
def width(columns: int) -> int:
    return -(-columns // WIDTH) * WIDTH


@numba.njit(inline="always")
def zeros(rows: int, columns: int) -> np.ndarray:
    """Padded, and aligned, since a vector that straddles two cache lines is read twice."""
    size = height(rows) * width(columns)
    room = np.zeros(size + 8)
    start = -np.intp(room.ctypes.data) % 64 // 8
    return room[start : start + size].reshape(height(rows), width(columns))


@numba.njit
def add_product(target: np.ndarray, left: np.ndarray, right: np.ndarray, depth: int) -> None:
    """target += left[:, :depth] @ right[:depth]. `left` may be any view with as many rows."""
    tiles = target.shape[1] // WIDTH
    for tile in range(tiles):
        for i in range(0, len(target), _TILE_ROWS):
            at = i * tiles + tile
            a, b = get(target, at), get(target, at + tiles)
            c, d = get(target, at + 2 * tiles), get(target, at + 3 * tiles)
            for k in range(depth):
                row = get(right, k * tiles + tile)
                a, b = a + row * left[i, k], b + row * left[i + 1, k]
                c, d = c + row * left[i + 2, k], d + row * left[i + 3, k]
            put(target, at, a)
            put(target, at + tiles, b)
            put(target, at + 2 * tiles, c)
            put(target, at + 3 * tiles, d)


@numba.njit
def sweep_out(matrix: np.ndarray, pivots: np.ndarray) -> float:
    """Goodnight's sweep, in place, of a symmetric matrix that may have further columns.

    With A for the pivots' block, [[A, B], [B', C]] becomes [[-A^-1, A^-1 B], [B' A^-1, C - B' A^-1
    B]]. It returns the log determinant of A, or NaN.
    """
    columns, log_det = matrix.shape[1], 0.0
    tiles, block = columns // WIDTH, zeros(_PANEL, _PANEL)
    reduced, scaled = zeros(_PANEL, columns), zeros(_PANEL, columns)
    for start in range(0, len(pivots), _PANEL):
        own = pivots[start : start + _PANEL]
        for a, pivot in enumerate(own):
            for tile in range(tiles):
                put(reduced, a * tiles + tile, get(matrix, pivot * tiles + tile))
                put(matrix, pivot * tiles + tile, get(matrix, pivot * tiles + tile) * 0.0)
            for b, other in enumerate(own):
                block[a, b], reduced[a, other] = reduced[a, other], -1.0 * (a == b)
        for i in range(len(matrix)):
            for pivot in own:
                matrix[i, np.uintp(pivot)] = 0.0
        # Elimination, and not the block's inverse, keeps the accuracy of a Cholesky factorisation.
        for a in range(len(own)):
            if not block[a, a] > 0:
                return np.nan
            log_det += np.log(block[a, a])
            factor = -1 / block[a, a]
            for tile in range(tiles):
                row = get(reduced, a * tiles + tile)
                for b in range(a):
                    row = row + get(scaled, b * tiles + tile) * block[b, a]
                put(reduced, a * tiles + tile, row)
                put(scaled, a * tiles + tile, row * factor)
            for b in range(a + 1, len(own)):
                put(block, b, get(block, b) + get(block, a) * (factor * block[a, b]))
        add_product(matrix, reduced.T, scaled, len(own))
    return log_det
