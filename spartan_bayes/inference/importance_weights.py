"""Importance sampling from a heavy-tailed approximation at the modes, adapted until it serves.

Each batch is weighted against the mixture of all proposals so far (Cornuet et al. 2012), so no
evaluation of the likelihood is wasted. The weights are Pareto smoothed (Vehtari et al. 2024).
"""

from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes.inference import pareto
from spartan_bayes.inference.interpolant import Evaluated, Interpolant
from spartan_bayes.inference.mode import Mode, find_modes
from spartan_bayes.inference.proposal import Proposal, effective_size, normalised
from spartan_bayes.inference.screening import Screened
from spartan_bayes.inference.target import Point, Target, evaluate
from spartan_bayes.model.engines.integrated import MISFIT

# This share of a proposal is fitted to the posterior raised to the power 1 - _TAIL_TEMPERING.
_TAIL_SHARE, _TAIL_TEMPERING = 0.35, 0.7
_BUDGET = 8  # evaluations for each effective draw wanted
# Small data sets, which can afford many draws, give posteriors with long arms (noise_sd near 0).
# A first batch that is wider than the mode's curvature finds them.
_FEW_DATA_ESS, _FIRST_WIDENING = 800, 3.0
_MANY_DRAWS = 400
_SHARES_KEPT = {True: 0.1, False: 0.025}  # by a screen, as evaluations are cheap or not
_FLATTER = 0.6  # a factor of the power, once only the tails are wanting


class WeightedDraws(NamedTuple):
    points: list[Point]
    log_density: np.ndarray  # of all the proposals together
    weights: np.ndarray  # smoothed
    k_hat: float

    @property
    def z(self) -> np.ndarray:
        return vectors_of(self.points)

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return effective_size(self.weights)

    @property
    def log_weights(self) -> np.ndarray:
        return -potentials_of(self.points) - self.log_density

    @property
    def evaluated(self) -> Evaluated:
        heights = (potentials := potentials_of(self.points)) - potentials.min()
        misfits = np.array([point.values.get(MISFIT, 0.0) for point in self.points])
        return Evaluated(self.z, heights, misfits, self.weights, self.log_density)

    @property
    def is_stable(self) -> bool:
        return self.k_hat <= pareto.good_k(len(self.points))

    def is_reliable(self, wanted_ess: float) -> bool:
        return self.is_stable and self.ess >= wanted_ess / 2

    def covariance(self, guess: np.ndarray) -> np.ndarray:
        """The guess counts for a few draws."""
        gaps, dim = (z := self.z) - self.weights @ z, len(guess)
        return (gaps.T * self.weights @ gaps * self.ess + dim * guess) / (self.ess + dim)


class Pool:
    """Independent draws from one proposal, and their log weights under it alone."""

    def __init__(self, proposal: Proposal | Screened) -> None:
        self.proposal, self.log_weights = proposal, np.empty(0)
        self.points: list[Point] = []

    def weigh(self, points: list[Point]) -> np.ndarray:
        return -potentials_of(points) - self.proposal.log_density(vectors_of(points))


class Exploration:
    """Batches of draws, each from a proposal fitted to all those before it."""

    def __init__(
        self, target: Target, modes: list[Mode], widening: float, rng: np.random.Generator
    ) -> None:
        self._target, self._guess, self._rng = target, modes[0].covariance, rng
        self._base = Proposal.around(
            normalised(np.array([mode.log_mass for mode in modes])) + 0.05,
            np.array([mode.point.z for mode in modes]),
            np.array([widening * mode.covariance for mode in modes]),
        )
        self.pools = [Pool(self._base)]

    @property
    def evaluations(self) -> int:
        return sum(len(pool.points) for pool in self.pools)

    def extend(self, pool: Pool, count: int, bar: tqdm | None = None) -> None:
        if bar is not None:
            bar.total = self.evaluations + count
        points = evaluate(self._target, pool.proposal.draw(count, self._rng), self._rng, bar)
        pool.points += points
        pool.log_weights = np.append(pool.log_weights, pool.weigh(points))

    def weighted(self) -> WeightedDraws:
        """All the draws so far."""
        pools = [pool for pool in self.pools if pool.points]
        points = [point for pool in pools for point in pool.points]
        z = vectors_of(points)
        each = [np.log(len(pool.points)) + pool.proposal.log_density(z) for pool in pools]
        log_density = np.logaddexp.reduce(each, axis=0)
        smoothed, k_hat = pareto.pareto_smooth(-potentials_of(points) - log_density)
        return WeightedDraws(points, log_density, normalised(smoothed), float(k_hat))

    def adapt(self, found: WeightedDraws, power: float) -> Pool:
        """Start a pool that aims at the posterior raised to this power."""
        z, rng, covariance = found.z, self._rng, self._guess
        # Where the posterior is close to Gaussian, a few draws cannot improve on its curvature.
        if found.ess < 0.6 * len(z) or len(z) > _MANY_DRAWS:
            self._base = fit_proposal(found.points, found.log_weights, self._guess, rng)
            covariance = found.covariance(self._guess)
        scales, target = np.sqrt(covariance.diagonal()), self._target
        fitted = Interpolant.fit(found.evaluated, scales, target.data_count, target.noise, rng)
        share = _SHARES_KEPT[target.is_cheap]
        proposal = Screened.of(self._base, fitted, power, share, rng) if fitted else self._base
        self.pools.append(Pool(proposal))
        return self.pools[-1]

    def until(self, wanted_ess: float, power: float, bar: tqdm | None = None) -> WeightedDraws:
        """Go on until the effective sample size is `wanted_ess`, or the budget is spent."""
        count, before = int(max(wanted_ess / 4, 20 * self._target.size)), 0.0
        while True:
            self.extend(self.pools[-1], count, bar)
            found = self.weighted()
            is_enough = found.ess >= wanted_ess and found.is_stable
            if is_enough or len(found.points) >= _BUDGET * wanted_ess:
                return found
            self.adapt(found, power * (_FLATTER if found.ess >= wanted_ess else 1))
            gain, before = np.clip((found.ess - before) / count, 0.1, 1.0), found.ess
            missing = 1.05 * (wanted_ess - found.ess) / gain
            count = int(np.clip(missing, wanted_ess / 8, len(found.points)))


def explore(
    target: Target, rng: np.random.Generator, bar: tqdm | None = None
) -> tuple[Exploration, list[Mode]]:
    modes = find_modes(target, rng, bar)
    widening = _FIRST_WIDENING if target.importance_ess >= _FEW_DATA_ESS else 1.0
    return Exploration(target, modes, widening, rng), modes


def vectors_of(points: list[Point]) -> np.ndarray:
    return np.array([point.z for point in points])


def potentials_of(points: list[Point]) -> np.ndarray:
    return np.array([point.potential for point in points])


def fit_proposal(
    points: list[Point], log_weights: np.ndarray, guess: np.ndarray, rng: np.random.Generator
) -> Proposal:
    """Part of it fits a flatter density than the posterior, so as to follow ridges far out."""
    potentials = potentials_of(points)
    is_inside = np.isfinite(potentials)
    z, log_weights = vectors_of(points)[is_inside], log_weights[is_inside]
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
