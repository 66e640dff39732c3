"""Pareto smoothing of importance weights (Vehtari et al. 2024), with the results of ArviZ 0.23."""

import math

import numpy as np
from scipy.special import boxcox, softmax


def good_k(draws: int) -> float:
    """The highest k-hat at which so many draws are reliable."""
    return min(0.7, 1 - 1 / math.log10(max(draws, 10)))


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed log weights that sum to one along the last axis, and k-hat."""
    highest = log_weights.max(axis=-1, keepdims=True)
    rows = np.maximum(log_weights - highest, -600.0).reshape(-1, log_weights.shape[-1])
    with np.errstate(all="ignore"):
        k_hat = np.array([_smooth_in_place(row) for row in rows])
    rows -= np.logaddexp.reduce(rows, axis=1, keepdims=True)
    return rows.reshape(log_weights.shape), k_hat.reshape(log_weights.shape[:-1])


def _smooth_in_place(row: np.ndarray) -> float:
    """Of log weights whose highest is zero. Returns k-hat."""
    count, order = len(row), np.argsort(row)
    # A handful of draws has too short a tail to fit, and equal weights have none.
    if count < 30:
        return np.inf if np.ptp(row) > 1e-10 else 0.0
    if not row[order[-max(5, math.isqrt(count))]] < -1e-10:
        return 0.0
    threshold = row[order[-1 - math.ceil(min(count / 5, 3 * math.sqrt(count)))]]
    tail = order[row[order] > threshold]
    if len(tail) < 5:
        return np.inf
    shape, scale = _fit_tail(np.exp(row[tail]) - np.exp(threshold))
    if not (np.isfinite(shape) and scale > 0):
        return np.inf
    quantiles = scale * boxcox(len(tail) / np.arange(len(tail) - 0.5, 0, -1), shape)
    row[tail] = np.minimum(np.log(np.exp(threshold) + quantiles), 0.0)
    return shape


def _fit_tail(excesses: np.ndarray) -> tuple[float, float]:
    """A generalised Pareto's shape and scale, from sorted values (Zhang and Stephens 2009)."""
    count = len(excesses)
    nodes, quartile = 30 + math.isqrt(count), excesses[(count + 2) // 4 - 1]
    # Each ratio of the shape to the scale has its best shape in closed form.
    ratios = (np.sqrt(nodes / (np.arange(nodes) + 0.5)) - 1) / (3 * quartile) - 1 / excesses[-1]
    shapes = np.log1p(np.outer(ratios, excesses)).mean(axis=1)
    ratio = softmax(count * (np.log(ratios / shapes) - shapes)) @ ratios
    shape = np.log1p(ratio * excesses).mean()
    return (count * shape + 5) / (count + 10), shape / ratio  # a weak prior at a half
