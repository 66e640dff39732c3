"""Rank-normalised effective sample sizes and R-hat (Vehtari et al. 2021).

They equal ArviZ's, whose import would take as long as a small fit.
"""

import numpy as np
from scipy.special import ndtri


def convergence(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat, (3, k), from draws of shape (chain, draw, k).

    A constant has converged. One chain is compared with itself, in halves.
    """
    chains, count, width = draws.shape
    result = np.array([[chains * count], [chains * count], [1.0]]).repeat(width, axis=1)
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    if chains == 1:
        draws = draws[:, : count // 2 * 2].reshape(2, count // 2, width)
    with np.errstate(all="ignore"):
        for column in np.flatnonzero(varies):
            result[:, column] = _of_one(draws[..., column])
    return result


def _of_one(draws: np.ndarray) -> tuple[float, float, float]:
    if (half := draws.shape[1] // 2) < 2:
        return 1.0, 1.0, np.inf
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tail = min(_ess((halves <= end).astype(float)) for end in np.quantile(draws, [0.05, 0.95]))
    return _ess(scores), tail, max(_r_hat(scores), _r_hat(folded))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank."""
    ordered = np.sort(values, axis=None)
    ranks = (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right") + 1) / 2
    return ndtri((ranks - 0.375) / (values.size + 0.25))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within the chains, and in all."""
    return chains.var(axis=1, ddof=1).mean(), chains.var(axis=1).mean() + chains.mean(axis=1).var(
        ddof=1
    )


def _r_hat(chains: np.ndarray) -> float:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _ess(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence of sums of two autocorrelations."""
    if not np.ptp(chains):
        return chains.size
    count, (within, total) = chains.shape[1], _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * count)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[:count] / count) / total
    correlations[0] = 1.0
    even, odd = correlations[: 2 * max((count - 1) // 2, 1)].reshape(-1, 2).T
    sums = even + odd
    last = np.argmax(np.append(sums[:-1] <= 0, True))
    rest = even[last] if max(even[last], sums[last]) >= 0 else 0.0
    time = 2 * np.minimum.accumulate(sums[:last]).sum() - 1 + rest
    return chains.size / max(time, 1 / np.log10(chains.size))
