"""Predictive summaries of counts, from Gaussians for the linear predictor, (draws, targets)."""

from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri

from spartan_bayes.model.likelihoods import mixture
from spartan_bayes.model.likelihoods.families import Family
from spartan_bayes.model.model import Predictive, Request

_SCORES_A_DRAW = 8
_DRAWS_FOR_QUANTILES = 400
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(25)


def summarise(
    family: Family, eta: Predictive, sizes: np.ndarray, concentration: np.ndarray, request: Request
) -> dict[str, np.ndarray]:
    """The count's statistics, those of the rate under its own name, and the rate's exceedance."""
    levels = np.array([0.5, (1 - request.prob) / 2, (1 + request.prob) / 2])
    if eta.variance.any():
        rate = mixture.summarise(*eta[1:], request.prob, request.exceed, family.link)
        points, concentration = _spread_out(eta, concentration)
    else:
        points, rate = eta.mean, _of_draws(family.mean(1.0, eta.mean), levels, request.exceed)
    names = ("median", "lower", "upper")
    counts = {name: sizes * rate[name] for name in ("mean", "sd", *names)}
    if request.noise:
        known = np.nan_to_num(sizes)
        means, concentration = family.mean(known, points), concentration[:, None]
        scatter = family.variance(known, means, concentration).mean(axis=0)
        counts["sd"] = np.sqrt(counts["sd"] ** 2 + scatter)
        means, concentration = _thin(means, concentration)
        for name, level in zip(names, levels, strict=True):
            guess = np.nan_to_num(counts["mean"] + ndtri(level) * counts["sd"])
            found = _quantile(family, known, means, concentration, level, guess)
            counts[name] = found + 0 * sizes
    renamed = dict(zip(counts, family.rate_statistics, strict=True))
    return counts | {renamed.get(name, name): values for name, values in rate.items()}


def log_marginal(
    family: Family, y: Any, sizes: Any, mean: Any, variance: Any, concentration: Any
) -> np.ndarray:
    """log p(y) for a Gaussian eta, by Gauss-Hermite quadrature about the integrand's peak."""
    peak, variance = mean.copy(), np.maximum(variance, 1e-12)
    for _ in range(30):
        slope, curvature = family.slopes(y, sizes, peak, concentration)
        precision = curvature + 1 / variance
        step = np.clip((slope - (peak - mean) / variance) / precision, -1, 1)
        peak += step
        if np.abs(step).max() < 1e-4:
            break
    eta = peak + _NODES[:, None] / np.sqrt(precision)
    terms = family.log_kernel(y, sizes, eta, concentration, np) - (eta - mean) ** 2 / (2 * variance)
    total = logsumexp(terms + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None], axis=0)
    return total - np.log(2 * np.pi * variance * precision) / 2 + family.log_constant(y, sizes)


def _of_draws(rates: np.ndarray, levels: np.ndarray, exceed: Any) -> dict[str, np.ndarray]:
    median, lower, upper = np.quantile(rates, levels, axis=0)
    summary = {"mean": rates.mean(axis=0), "sd": rates.std(axis=0)}
    if exceed is not None:
        summary["exceedance"] = np.column_stack([(rates > limit).mean(axis=0) for limit in exceed])
    return summary | {"median": median, "lower": lower, "upper": upper}


def _spread_out(eta: Predictive, concentration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace each Gaussian by a few points. Over all the draws their levels are evenly spread."""
    count = len(eta.mean)
    levels = np.arange(_SCORES_A_DRAW)[:, None] + (0.5 + 0.6180339887 * np.arange(count)) % 1
    points = eta.mean + ndtri(levels / _SCORES_A_DRAW)[..., None] * np.sqrt(eta.variance)
    return points.reshape(-1, points.shape[-1]), np.tile(concentration, _SCORES_A_DRAW)


def _thin(means: np.ndarray, concentration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced ranks of each target's mean, which keep nearly all the draws' accuracy."""
    count = min(len(means), _DRAWS_FOR_QUANTILES)
    ranks = ((np.arange(count) + 0.5) * len(means) / count).astype(int)
    chosen = np.argsort(means, axis=0)[ranks]
    return np.take_along_axis(means, chosen, axis=0), concentration[chosen, 0]


def _quantile(
    family: Family, sizes: Any, means: Any, concentration: Any, level: float, guess: np.ndarray
) -> np.ndarray:
    """The least count whose mixture cdf reaches `level`: ever longer strides, then bisection."""
    low, high = np.full(len(guess), -1.0), np.full(len(guess), np.inf)
    trial, stride = np.floor(np.clip(guess, 0, 1e15)), 1.0
    while (at := np.flatnonzero(high - low > 1)).size and stride < 2.0**120:
        cdf = family.cdf(trial[at], sizes[at], means[:, at], concentration[:, at]).mean(axis=0)
        high[at] = np.where(cdf >= level, trial[at], high[at])
        low[at] = np.where(cdf >= level, low[at], trial[at])
        middle = np.floor((low + high) / 2)
        trial = np.where(low < 0, np.maximum(high - stride, np.maximum(middle, 0)), middle)
        trial, stride = np.where(np.isinf(high), low + stride, trial), 2 * stride
    return high
