"""Importance sampling from a heavy-tailed approximation at the modes, adapted until it serves.

Each batch is weighted against the mixture of all proposals so far (Cornuet et al. 2012), so no
evaluation of the likelihood is wasted. The weights are Pareto smoothed (Vehtari et al. 2024).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from spartan_bayes.inference import arviz_bridge
from spartan_bayes.inference.density import Density, Point, value_at
from spartan_bayes.inference.mode import Mode
from spartan_bayes.inference.proposal import Proposal, normalised

_TAIL_LIFT, _TAIL_SHARE = 0.7, 0.35
_BUDGET = 8  # evaluations for each effective draw wanted
# Small data sets, which can afford many draws, give posteriors with long arms (noise_sd near 0).
# A first batch that is wider than the mode's curvature finds them.
_MANY_DRAWS, _FIRST_WIDENING = 400, 3.0


class Weighted(NamedTuple):
    points: list[Point]
    weights: np.ndarray
    k_hat: float
    is_reliable: bool

    @property
    def z(self) -> np.ndarray:
        return np.array([point.z for point in self.points])

    @property
    def worth(self) -> float:
        """The effective sample size."""
        return _worth(self.weights)


def importance_sample(
    density: Density, modes: list[Mode], wanted: float, rng: np.random.Generator, bar: Any = None
) -> Weighted:
    """Go on until the draws are worth `wanted` independent ones, or the budget is spent."""
    widening = _FIRST_WIDENING if wanted >= _MANY_DRAWS else 1.0
    proposal = Proposal.around(
        normalised(np.array([mode.log_mass for mode in modes])) + 0.05,
        np.array([mode.point.z for mode in modes]),
        np.array([widening * mode.covariance for mode in modes]),
    )
    batches: list[tuple[Proposal, int]] = []
    points: list[Point] = []
    count = int(max(wanted / 4, 20 * density.size))
    while True:
        batches.append((proposal, count))
        if bar is not None:
            bar.total = len(points) + count
        points += density.map(value_at, list(proposal.draw(count, rng)), bar)
        z = np.array([point.z for point in points])
        log_mixture = logsumexp([np.log(n) + q.log_density(z) for q, n in batches], axis=0)
        log_weights = -np.array([point.potential for point in points]) - log_mixture
        smoothed, k_hat = arviz_bridge.pareto_smooth(log_weights)
        weights = normalised(smoothed)
        worth, is_stable = _worth(weights), bool(k_hat <= arviz_bridge.good_k(len(points)))
        if (worth >= wanted and is_stable) or len(points) >= _BUDGET * wanted:
            return Weighted(points, weights, float(k_hat), is_stable and worth >= wanted / 2)
        # Where the posterior is close to Gaussian, a few draws cannot improve on its curvature.
        if worth < 0.6 * len(points):
            proposal = fit_proposal(points, log_weights, modes[0].covariance, rng)
        count = int(np.clip(1.5 * (wanted - worth), wanted / 8, len(points)))


def fit_proposal(
    points: list[Point], log_weights: np.ndarray, guess: np.ndarray, rng: np.random.Generator
) -> Proposal:
    """Part of it fits a flatter density than the posterior, so as to follow ridges far out."""
    is_inside = np.isfinite([point.potential for point in points])
    z, potentials = (np.array([point[i] for point in points])[is_inside] for i in (0, 1))
    bulk, tails = (
        Proposal.fit(z, _flatten(log_weights[is_inside] + lift, 8 * z.shape[1]), guess, rng)
        for lift in (0.0, _TAIL_LIFT * potentials)
    )
    return bulk.blended(tails, _TAIL_SHARE)


def _worth(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))


def _flatten(log_weights: np.ndarray, least_worth: float) -> np.ndarray:
    """Temper the weights until they are worth enough to fit a proposal to."""
    for power in 0.7 ** np.arange(40):
        weights = normalised(power * log_weights)
        if _worth(weights) >= least_worth:
            break
    return weights
