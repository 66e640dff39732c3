"""Polynomials at one point, for use inside compiled loops."""

import numba
import numpy as np

from spartan_bayes._compiled import compiled

# Impermissible parameters must give NaN, and not raise.
loop = compiled(fastmath={"contract"}, error_model="numpy")
summing_loop = compiled(fastmath={"contract", "reassoc"}, error_model="numpy")
helper = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


@helper
def polynomial(coefficients: np.ndarray, x: float) -> tuple[float, float]:
    """The value and the slope, for coefficients with the lowest power first."""
    value = slope = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value, slope = value * x + coefficients[np.uint64(power)], slope * x + value
    return value, slope


@helper
def locate(position: float, pieces: int) -> tuple[int, float]:
    """The piece, and the place within it on [-1, 1]. Even NaN gets a piece that exists."""
    piece = int(min(position, pieces - 1.0)) if position > 0 else 0
    return piece, 2 * (position - piece) - 1
