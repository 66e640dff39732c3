"""Rough values for censored rows, from which to take default priors.

A pile of values at one limit would understate the spread, and pass for skew.
"""

import numpy as np
from scipy import special

_ROUNDS = 40
_GOLDEN = (5**0.5 - 1) / 2


def filled_in(values: np.ndarray, sides: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each limit gives way to a quantile of what lies beyond it, under a Tobit regression."""
    if not (rows := np.flatnonzero(sides)).size:
        return values
    basis, limits, side = np.linalg.qr(matrix)[0], values[rows], sides[rows]
    filled, unexplained = values.copy(), 0.0
    for _ in range(_ROUNDS):  # expectation and maximisation
        trend = basis @ (basis.T @ filled)
        sd = np.sqrt((np.sum((filled - trend) ** 2) + unexplained) / len(values))
        if not sd > 1e-12 * np.abs(values).max():
            return values
        scores = side * (trend[rows] - limits) / sd
        hazard = inverse_mills_ratio(scores)
        filled[rows] = trend[rows] + side * sd * hazard
        unexplained = sd**2 * np.sum(np.maximum(1 - hazard * (hazard + scores), 0.0))
    # The levels are spread evenly over the rows, whatever their order in the table.
    ranks = np.argsort(np.lexsort([side, scores.round(8)]))
    levels = (0.5 + _GOLDEN * ranks) % 1
    filled[rows] = trend[rows] - side * sd * special.ndtri_exp(
        np.log(levels) + special.log_ndtr(scores)
    )
    return filled


def inverse_mills_ratio(scores: np.ndarray) -> np.ndarray:
    """phi / Phi, far into both tails."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-scores / np.sqrt(2)))
