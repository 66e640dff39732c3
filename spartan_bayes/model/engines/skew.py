"""The posterior of the columns' coefficients, where a Gaussian one would mislead.

A category or an end of a smooth in which nothing was found has no bound below, and a hard one
above. A Gaussian with that mean and variance reaches far beyond the bound, and through a log link
its mean may be too large by any factor. So the rows that the coefficients leave loose get their
own likelihood back, each with the fields integrated out (Cseke and Heskes 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spartan_bayes.model.draws import thinned_positions
from spartan_bayes.model.engines.propagation import Gaussians
from spartan_bayes.model.engines.walkers import walked

# The variance that the coefficients give a loose row, over that within which it sees no change.
_LOOSE = 0.5
_MOST_ROWS, _TURNS = 300, 8
_SCORES = np.linspace(-6.0, 6.0, 121)


class Dependence(NamedTuple):
    """How each row with a stand-in depends on the coefficients, once those are made white.

    Attributes:
        cavities: Given the coefficients, at their mean.
        slopes: Of the cavities' means, (rows, coefficients).
    """

    stand_ins: Gaussians
    cavities: Gaussians
    slopes: np.ndarray

    def loose_rows(self, unit: float) -> np.ndarray:
        """From the loosest down. `unit` is that in which the likelihood bends."""
        looseness = np.vecdot(self.slopes, self.slopes) / (self.cavities.variance + unit**2)
        return np.argsort(-looseness, kind="stable")[: np.count_nonzero(looseness > _LOOSE)]


def skewed_whites(
    dependence: Dependence,
    loose: np.ndarray,
    log_masses: Callable[[np.ndarray, Gaussians], np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws in place of standard normal ones. `log_masses` takes rows, and a cavity for each."""
    rows = loose[thinned_positions(len(loose), _MOST_ROWS)]
    stand_ins, cavities = (Gaussians(*(x[rows, None] for x in each)) for each in dependence[:2])
    reach = np.linalg.norm(dependence.slopes[rows], axis=1, keepdims=True)
    axes, means = dependence.slopes[rows] / reach, cavities.mean + reach * _SCORES
    each = Gaussians(means.ravel(), np.repeat(cavities.variance, len(_SCORES)))
    with np.errstate(all="ignore"):
        own = log_masses(np.repeat(rows, len(_SCORES)), each).reshape(means.shape)
    of_stand_ins = (means - stand_ins.mean) ** 2 / (cavities.variance + stand_ins.variance) / 2
    table = -(np.fmax(own, -1e12) + of_stand_ins) * len(loose) / len(rows)
    step, starts = _SCORES[1] - _SCORES[0], len(_SCORES) * np.arange(len(rows))

    def potential(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = np.nan_to_num((x @ axes.T - _SCORES[0]) / step)
        cell = np.clip(place, 0, len(_SCORES) - 2).astype(int)
        low = table.take(cell + starts)
        rise = table.take(cell + starts + 1) - low
        heights = np.sum(low + rise * (place - cell), axis=1)
        return heights + np.vecdot(x, x) / 2, x + rise @ axes / step

    return walked(potential, np.zeros((count, axes.shape[1])), 1.0, _TURNS, rng)[0]
