"""Which rows need a Gaussian stand-in, and the moments that it must match.

A row is a Gaussian `Reading` plus an unknown, of which its stand-in is an observation. For most
families the reading is nothing, and the unknown is eta. For a Gaussian response beyond a limit,
the reading is the limit, and the unknown is how far the response lies from it.
"""

import abc
from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.special import log_ndtr

from spartan_bayes._types import Array, Values
from spartan_bayes.model.engines.propagation import Gaussians
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.filled_in import inverse_mills_ratio
from spartan_bayes.model.likelihoods.gaussian import Gaussian, Reading
from spartan_bayes.model.likelihoods.tilted import Rows, Tilted

_ALL = slice(None)


class Matching(abc.ABC):
    """Its arrays of unknowns and stand-ins have an entry for each of `rows`.

    Attributes:
        rows: The positions, among the fitted rows, of those with a stand-in.
        parameters: The scalars on which `tilted` depends.
    """

    rows: np.ndarray
    parameters: Sequence[str] = ()

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    @abc.abstractmethod
    def reading(self, y: Array, values: Values) -> Reading:
        """Of all the fitted rows, with all their noise in the variance. It is traceable."""

    @abc.abstractmethod
    def first(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The value and the variance of each stand-in, from its row alone."""

    @abc.abstractmethod
    def tilted(self, y: np.ndarray, unknown: Gaussians, draw: Values, at: Rows = _ALL) -> Tilted:
        """What the response makes of a Gaussian unknown, in these of its `rows`."""

    def unit(self, draw: Values) -> float:
        """The change in an unknown over which its log density bends."""
        return 0.0


class EveryRow(Matching):
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.rows = np.arange(len(likelihood.response.design.rows))
        self.parameters = likelihood.declared.shown

    def reading(self, y: Array, values: Values) -> Reading:
        return Reading(np.zeros(len(y)), np.zeros(len(y)))

    def first(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        _, value, variance = self._likelihood.first_stand_ins(y)
        return np.asarray(value), np.asarray(variance + self._likelihood.extra_variance(values))

    def tilted(self, y: np.ndarray, unknown: Gaussians, draw: Values, at: Rows = _ALL) -> Tilted:
        own = self._likelihood if at is _ALL else self._likelihood.at_rows(at)
        return own.tilted(y[at], *unknown, draw)

    def unit(self, draw: Values) -> float:
        return float(self._likelihood.eta_unit(draw))


class BeyondLimits(Matching):
    """The other rows are exact, and any warp or varying sd is in the reading."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        sides = likelihood.response.design.sides
        self.rows, self._is_measured = np.flatnonzero(sides), sides == 0
        self._sides = sides[self.rows]

    def reading(self, y: Array, values: Values) -> Reading:
        gaussian = cast(Gaussian, self._likelihood)
        own = gaussian.reading(y, gaussian.response.sizes, values)
        variance = own.variance + gaussian.extra_variance(values)
        return own._replace(variance=variance, log_slope=own.log_slope * self._is_measured)

    def first(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        half = self._likelihood.spread / 2
        return half * self._sides, np.full(len(self.rows), half**2)

    def tilted(self, y: np.ndarray, unknown: Gaussians, draw: Values, at: Rows = _ALL) -> Tilted:
        (mean, variance), sides = unknown, self._sides[at]
        sd = np.sqrt(variance)
        score = sides * mean / sd
        log_mass = log_ndtr(score)
        hazard = inverse_mills_ratio(score)
        # The difference cancels far out, where its series is exact.
        share = np.where(score < -100, 1 / np.maximum(score**2, 1), 1 - hazard * (hazard + score))
        return Tilted(log_mass, mean + sides * sd * hazard, variance * share)


def matching_for(likelihood: Likelihood) -> Matching:
    return (BeyondLimits if likelihood.is_gaussian else EveryRow)(likelihood)
