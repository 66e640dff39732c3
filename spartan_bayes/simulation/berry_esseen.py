"""How close to Gaussian the increments of turning bands are (Emery and Lantuéjoul 2008, 3.2)."""

import math

import numpy as np
from scipy.special import gamma

from spartan_bayes.special.quadrature import gauss_rule

CONSTANT = 0.7655


def third_moment_bound(alpha: float, lag: float, dim: int) -> float:
    """For one line's standardised increment, with the lag in units of the scale."""
    if min(abs(alpha - 2 / 3), abs(alpha - 4 / 3)) < 1e-6:  # where the formula is 0 / 0
        return sum(third_moment_bound(alpha + by, lag, dim) for by in (-1e-5, 1e-5)) / 2
    if dim == 1:
        return float(_on_a_line(alpha, np.array(lag)))
    # A line in a random direction sees the lag shortened by a cosine.
    nodes, weights = gauss_rule(64, 2)
    cosines, weights = (
        np.sin(nodes * math.pi / 2),
        weights * np.cos(nodes * math.pi / 2) ** (dim - 2),
    )
    weights /= weights.sum()
    third = weights @ (_on_a_line(alpha, lag * cosines) * cosines ** (1.5 * alpha))
    return float(third / (weights @ cosines**alpha) ** 1.5)


def _on_a_line(alpha: float, h: np.ndarray) -> np.ndarray:
    """Equations 28 and 29."""
    m = 1.5 * alpha
    inner = 2 * math.pi * h * (1 - 2 ** (m - 1)) / ((1 + m) * math.cos(math.pi * m / 2))
    inner += (1 - 2 ** (m - 2)) / math.sin(math.pi * m / 2)
    size = 2 ** (4.5 - alpha / 4) * gamma(alpha + 1) / (3 * math.pi * (math.pi * h) ** (alpha / 4))
    return size * np.sqrt(math.sin(math.pi * alpha / 2) / gamma(1 + m) * inner)
