"""Importance sampling from a heavy-tailed approximation at the modes, adapted until it serves.

Each batch is weighted against the mixture of all proposals so far (Cornuet et al. 2012), so no
evaluation of the likelihood is wasted. The weights are Pareto smoothed (Vehtari et al. 2024).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from tqdm.auto import tqdm

from spartan_bayes.inference import arviz_bridge
from spartan_bayes.inference.mode import Mode
from spartan_bayes.inference.proposal import Proposal, effective_size, normalised
from spartan_bayes.inference.target import Point, Target, value_at

# This share of a proposal is fitted to the posterior raised to the power 1 - _TAIL_TEMPERING.
_TAIL_SHARE, _TAIL_TEMPERING = 0.35, 0.7
_BUDGET = 8  # evaluations for each effective draw wanted
# Small data sets, which can afford many draws, give posteriors with long arms (noise_sd near 0).
# A first batch that is wider than the mode's curvature finds them.
_MANY_DRAWS, _FIRST_WIDENING = 400, 3.0


class WeightedDraws(NamedTuple):
    points: list[Point]
    weights: np.ndarray
    k_hat: float
    is_reliable: bool

    @property
    def z(self) -> np.ndarray:
        return np.array([point.z for point in self.points])

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return effective_size(self.weights)


def importance_sample(
    target: Target,
    modes: list[Mode],
    wanted_ess: float,
    rng: np.random.Generator,
    bar: tqdm | None = None,
) -> WeightedDraws:
    """Go on until the effective sample size is `wanted_ess`, or the budget is spent."""
    widening = _FIRST_WIDENING if wanted_ess >= _MANY_DRAWS else 1.0
    proposal = Proposal.around(
        normalised(np.array([mode.log_mass for mode in modes])) + 0.05,
        np.array([mode.point.z for mode in modes]),
        np.array([widening * mode.covariance for mode in modes]),
    )
    batches: list[tuple[Proposal, int]] = []
    points: list[Point] = []
    count = int(max(wanted_ess / 4, 20 * target.size))
    while True:
        batches.append((proposal, count))
        if bar is not None:
            bar.total = len(points) + count
        points += target.map(value_at, list(proposal.draw(count, rng)), bar)
        z = np.array([point.z for point in points])
        log_mixture = logsumexp([np.log(n) + q.log_density(z) for q, n in batches], axis=0)
        log_weights = -np.array([point.potential for point in points]) - log_mixture
        smoothed, k_hat = arviz_bridge.pareto_smooth(log_weights)
        weights = normalised(smoothed)
        ess, is_stable = effective_size(weights), bool(k_hat <= arviz_bridge.good_k(len(points)))
        if (ess >= wanted_ess and is_stable) or len(points) >= _BUDGET * wanted_ess:
            return WeightedDraws(points, weights, float(k_hat), is_stable and ess >= wanted_ess / 2)
        # Where the posterior is close to Gaussian, a few draws cannot improve on its curvature.
        if ess < 0.6 * len(points):
            proposal = fit_proposal(points, log_weights, modes[0].covariance, rng)
        count = int(np.clip(1.5 * (wanted_ess - ess), wanted_ess / 8, len(points)))


def fit_proposal(
    points: list[Point], log_weights: np.ndarray, guess: np.ndarray, rng: np.random.Generator
) -> Proposal:
    """Part of it fits a flatter density than the posterior, so as to follow ridges far out."""
    potentials = np.array([point.potential for point in points])
    is_inside = np.isfinite(potentials)
    z, log_weights = np.array([point.z for point in points])[is_inside], log_weights[is_inside]
    bulk, tails = (
        Proposal.fit(z, _temper(each, least_ess=8 * z.shape[1]), guess, rng)
        for each in (log_weights, log_weights + _TAIL_TEMPERING * potentials[is_inside])
    )
    return bulk.blended(tails, _TAIL_SHARE)


def _temper(log_weights: np.ndarray, least_ess: float) -> np.ndarray:
    """Temper the weights until their effective sample size is enough to fit a proposal to."""
    for power in 0.7 ** np.arange(40):
        weights = normalised(power * log_weights)
        if effective_size(weights) >= least_ess:
            break
    return weights
