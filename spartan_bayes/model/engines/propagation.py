"""Expectation propagation (Minka 2001), with all rows updated at once.

Laplace's method gives each row the stand-in that has its likelihood's slope and curvature at the
mode. Here a stand-in instead gives its row the mean and the variance that the likelihood would,
beside what the other rows say: the row's cavity. That removes most of Laplace's bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spartan_bayes.model.likelihoods.tilted import Tilted

_MOST_SWEEPS, _SWEEPS_EXTRAPOLATED = 40, 4
# The algebra needs a positive precision, whose pseudo-observation lies within reach of rounding.
_LEAST_PRECISION, _FURTHEST = 1e-6, 1e4  # in the units of the cavity


class Gaussians(NamedTuple):
    """One for each row: its stand-in, or its cavity."""

    mean: np.ndarray
    variance: np.ndarray


class Sweep(NamedTuple):
    """What the algebra finds for some stand-ins.

    Attributes:
        potential: Minus the log posterior under them.
        gradient: Its gradient in the parameters.
        by_mean: The derivative of their log likelihood in each one's mean.
        by_variance: Likewise.
    """

    potential: float
    gradient: np.ndarray
    by_mean: np.ndarray
    by_variance: np.ndarray


class Propagated(NamedTuple):
    """The best sweep.

    Attributes:
        potential: Under the likelihood itself.
        stand_ins: Those that its cavities call for, which are a step better than its own.
        misses: Their squares are the Kullback-Leibler divergences from the moments to be matched.
    """

    potential: float
    gradient: np.ndarray
    cavities: Gaussians
    stand_ins: Gaussians
    misses: np.ndarray

    @property
    def mismatch(self) -> float:
        return float(self.misses @ self.misses)


def matched(cavities: Gaussians, tilted: Tilted) -> Gaussians:
    """The stand-ins that turn the cavities into the tilted moments. A variance never grows."""
    gap = (tilted.mean - cavities.mean) / np.sqrt(cavities.variance)
    least = np.maximum(_LEAST_PRECISION, np.abs(gap) / _FURTHEST)
    ratio = np.maximum(cavities.variance / tilted.variance - 1, least)
    return Gaussians(tilted.mean + (tilted.mean - cavities.mean) / ratio, cavities.variance / ratio)


def propagate(
    sweep: Callable[[Gaussians], Sweep | None],
    tilt: Callable[[Gaussians], Tilted],
    stand_ins: Gaussians,
    tolerance: float,
    least_sweeps: int = 1,
) -> Propagated | None:
    """Until the mismatch is within the tolerance. None if the algebra fails."""
    done: list[Propagated] = []
    share = 1.0
    for _ in range(_MOST_SWEEPS):
        if (found := sweep(stand_ins)) is None:
            break
        precision = found.by_mean**2 - 2 * found.by_variance
        error = -found.by_mean / precision
        least = 1e-12 * stand_ins.variance
        cavities = Gaussians(
            stand_ins.mean - error, np.maximum(1 / precision - stand_ins.variance, least)
        )
        tilted = tilt(cavities)
        wanted = matched(cavities, tilted)
        own = error**2 * precision - np.log(precision / (2 * np.pi))
        potential = found.potential - float(np.sum(tilted.log_mass + own / 2))
        misses = _misses(cavities, stand_ins, wanted)
        if not np.isfinite(potential + misses @ misses):
            break
        done.append(Propagated(potential, found.gradient, cavities, wanted, misses))
        if done[-1].mismatch <= (tolerance if len(done) >= least_sweeps else 1e-9 * tolerance):
            break
        if len(done) > 1:  # Aitken's relaxation damps what oscillates
            before = done[-2].misses
            change = misses - before
            share = float(np.clip(-share * (before @ change) / (change @ change), 0.2, 1.0))
        stand_ins = _between(stand_ins, wanted, share)
        if len(done) > _SWEEPS_EXTRAPOLATED + least_sweeps:
            del done[int(np.argmax([each.mismatch for each in done[:-1]]))]
    return _extrapolated(done) if done else None


def _extrapolated(sweeps: list[Propagated]) -> Propagated:
    """The potential's error is of second order in the misses, but the gradient's is of first.

    Over thousands of rows that adds up. The combination of sweeps that misses least removes most
    of it (Anderson 1965).
    """
    sweeps = sorted(sweeps, key=lambda each: each.mismatch)[:_SWEEPS_EXTRAPOLATED]
    misses = np.array([each.misses for each in sweeps])
    products = misses @ misses.T
    # What is not linear in a sweep's misses counts against it.
    sizes = products.diagonal()
    ridge = 1e-3 * sizes + np.sum(misses**4, axis=1) + 1e-30
    weights = np.linalg.solve(products + np.diag(ridge), np.ones(len(sweeps)))
    weights /= weights.sum()
    mean = weights @ [each.cavities.mean for each in sweeps]
    variance = np.exp(weights @ np.log([each.cavities.variance for each in sweeps]))
    gradient = weights @ [each.gradient for each in sweeps]
    return sweeps[0]._replace(gradient=gradient, cavities=Gaussians(mean, variance))


def _misses(cavities: Gaussians, own: Gaussians, wanted: Gaussians) -> np.ndarray:
    """Their squares add up to the divergences, where those are small."""
    have, want = (product(cavities, each) for each in (own, wanted))
    of_mean = (want.mean - have.mean) / np.sqrt(have.variance + want.variance)
    return np.append(of_mean, np.log(want.variance / have.variance) / 2)


def product(first: Gaussians, second: Gaussians, powers: tuple[float, float] = (1, 1)) -> Gaussians:
    weights = powers[0] / first.variance, powers[1] / second.variance
    variance = 1 / (weights[0] + weights[1])
    return Gaussians((weights[0] * first.mean + weights[1] * second.mean) * variance, variance)


def _between(first: Gaussians, second: Gaussians, share: float) -> Gaussians:
    return product(first, second, (1 - share, share))
