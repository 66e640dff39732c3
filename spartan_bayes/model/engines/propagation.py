"""Expectation propagation (Minka 2001), with all rows updated at once.

Laplace's method gives each row the stand-in that has its likelihood's slope and curvature at the
mode. Here a stand-in instead gives its row the mean and the variance that the likelihood would,
beside what the other rows say: the row's cavity. That removes most of Laplace's bias.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from spartan_bayes.model.likelihoods.tilted import Tilted

T = TypeVar("T")

_MOST_SWEEPS = 40
# The algebra needs a positive precision, whose pseudo-observation lies within reach of rounding.
_LEAST_PRECISION, _FURTHEST = 1e-6, 1e4  # in the units of the cavity


class Gaussians(NamedTuple):
    """One for each row: its stand-in, or its cavity."""

    mean: np.ndarray
    variance: np.ndarray


class Sweep(NamedTuple, Generic[T]):
    """What the algebra finds for some stand-ins.

    Attributes:
        by_mean: The derivative of their log likelihood in each one's mean.
        by_variance: Likewise.
    """

    result: T
    by_mean: np.ndarray
    by_variance: np.ndarray


class Propagated(NamedTuple, Generic[T]):
    """The last sweep.

    Attributes:
        stand_ins: Those that its cavities call for, which are a step better than its own.
        correction: What to add to the log likelihood of its stand-ins.
        mismatch: The sum of the Kullback-Leibler divergences by which they miss their moments.
    """

    result: T
    cavities: Gaussians
    stand_ins: Gaussians
    log_masses: np.ndarray
    correction: float
    mismatch: float


def matched(cavities: Gaussians, tilted: Tilted) -> Gaussians:
    """The stand-ins that turn the cavities into the tilted moments. A variance never grows."""
    gap = (tilted.mean - cavities.mean) / np.sqrt(cavities.variance)
    least = np.maximum(_LEAST_PRECISION, np.abs(gap) / _FURTHEST)
    ratio = np.maximum(cavities.variance / tilted.variance - 1, least)
    return Gaussians(tilted.mean + (tilted.mean - cavities.mean) / ratio, cavities.variance / ratio)


def propagate(
    sweep: Callable[[Gaussians], Sweep[T] | None],
    tilt: Callable[[Gaussians], Tilted],
    stand_ins: Gaussians,
    tolerance: float,
) -> Propagated[T] | None:
    """Until the mismatch is within the tolerance, or stops falling. None if the algebra fails."""
    best: Propagated[T] | None = None
    share, before = 1.0, None
    for _ in range(_MOST_SWEEPS):
        if (found := sweep(stand_ins)) is None:
            return best
        precision = found.by_mean**2 - 2 * found.by_variance
        error = -found.by_mean / precision
        least = 1e-12 * stand_ins.variance
        cavities = Gaussians(
            stand_ins.mean - error, np.maximum(1 / precision - stand_ins.variance, least)
        )
        tilted = tilt(cavities)
        wanted = matched(cavities, tilted)
        own = error**2 * precision - np.log(precision / (2 * np.pi))
        correction = float(np.sum(tilted.log_mass + own / 2))
        misses = _misses(cavities, stand_ins, wanted)
        if not np.isfinite(correction + (mismatch := float(misses @ misses))):
            return best
        if best is None or mismatch < best.mismatch:
            best = Propagated(found.result, cavities, wanted, tilted.log_mass, correction, mismatch)
        if mismatch <= tolerance:
            break
        if before is not None:  # Aitken's relaxation damps what oscillates
            change = misses - before
            share = float(np.clip(-share * (before @ change) / (change @ change), 0.2, 1.0))
        stand_ins, before = _between(stand_ins, wanted, share), misses
    return best


def _misses(cavities: Gaussians, own: Gaussians, wanted: Gaussians) -> np.ndarray:
    """Their squares add up to the divergences, where those are small."""
    have, want = (_product(cavities, each) for each in (own, wanted))
    of_mean = (want.mean - have.mean) / np.sqrt(have.variance + want.variance)
    return np.append(of_mean, np.log(want.variance / have.variance) / 2)


def _product(
    first: Gaussians, second: Gaussians, powers: tuple[float, float] = (1, 1)
) -> Gaussians:
    weights = powers[0] / first.variance, powers[1] / second.variance
    variance = 1 / (weights[0] + weights[1])
    return Gaussians((weights[0] * first.mean + weights[1] * second.mean) * variance, variance)


def _between(first: Gaussians, second: Gaussians, share: float) -> Gaussians:
    return _product(first, second, (1 - share, share))
