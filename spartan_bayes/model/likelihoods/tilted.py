"""A Gaussian times a likelihood, row by row: its mass, mean and variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spartan_bayes._types import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
_MOST_STEPS = 60


class Tilted(NamedTuple):
    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def about_the_peak(
    log_kernel: Callable[[np.ndarray], Array],
    slopes: Callable[[np.ndarray], tuple[Array, Array]],
    mean: np.ndarray,
    variance: np.ndarray,
) -> Tilted:
    """By Gauss-Hermite quadrature, for a likelihood on the scale of a link, with one peak."""
    peak, variance = mean.copy(), np.maximum(variance, 1e-12)
    for _ in range(_MOST_STEPS):
        slope, curvature = slopes(peak)
        precision = np.maximum(curvature, 0.0) + 1 / variance
        step = np.clip((slope - (peak - mean) / variance) / precision, -1, 1)
        peak += step
        if not np.abs(step).max() > 1e-4:
            break
    sd = 1 / np.sqrt(precision)
    eta = peak + _NODES[:, None] * sd
    terms = np.asarray(log_kernel(eta)) - (eta - mean) ** 2 / (2 * variance)
    terms += (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None]
    highest = terms.max(axis=0)
    shares = np.exp(terms - highest)
    total = shares.sum(axis=0)
    first, second = _NODES @ shares / total, _NODES**2 @ shares / total
    log_mass = highest + np.log(total * sd) - np.log(2 * np.pi * variance) / 2
    return Tilted(log_mass, peak + sd * first, sd**2 * (second - first**2))
