"""Sharpening a proposal with an interpolant of the potential.

A draw of the proposal is kept with a chance that follows the importance weight foreseen for it, so
that few evaluations are spent on draws that would weigh little. The density of those kept is known
however wrong the interpolant is, so its errors cost time and never accuracy.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import brentq

from spartan_bayes.inference.interpolant import Interpolant
from spartan_bayes.inference.proposal import Proposal

_POOL = 3000  # draws, from which the screen is set


@dataclass(frozen=True)
class Screened:
    """The draws of `base` that pass a screen. They follow about the posterior to some `power`.

    Attributes:
        trust: In the interpolant, from 0 to 1.
        ceiling: The log weight from which a draw is sure to be kept.
        floor: The least chance, which preserves the base's heavy tails.
        kept: The mean chance.
    """

    base: Proposal
    interpolant: Interpolant
    power: float
    trust: float
    ceiling: float = 0.0
    floor: float = 0.0
    kept: float = 1.0

    @classmethod
    def of(
        cls,
        base: Proposal,
        interpolant: Interpolant,
        power: float,
        share: float,
        rng: np.random.Generator,
    ) -> Self:
        """It keeps about this share. A smaller one makes up for more of what the base misses."""
        screen = cls(base, interpolant, power, 1 / (1 + interpolant.error**2 / 3))
        pool = base.draw(_POOL, rng)
        foreseen = screen._log_weights(pool, base.log_density(pool))
        ceiling = brentq(
            lambda ceiling: replace(screen, ceiling=ceiling)._chances(foreseen).mean() - share,
            foreseen.min(),
            foreseen.max() - 2 * math.log(share),
            xtol=1e-3,
        )
        screen = replace(screen, ceiling=ceiling, floor=(0.1 + 0.15 * interpolant.error) * share)
        return replace(screen, kept=screen._chances(foreseen).mean())

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        found = np.empty((0, len(self.interpolant.centre)))
        while len(found) < count:
            z = self.base.draw(min(math.ceil((count + 8 - len(found)) / self.kept), _POOL), rng)
            chances = self._chances(self._log_weights(z, self.base.log_density(z)))
            found = np.vstack([found, z[rng.random(len(z)) < chances]])
        return found[:count]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        of_base = self.base.log_density(z)
        return of_base + np.log(self._chances(self._log_weights(z, of_base)) / self.kept)

    def _log_weights(self, z: np.ndarray, of_base: np.ndarray) -> np.ndarray:
        return -self.trust * (self.power * self.interpolant(z) + of_base)

    def _chances(self, log_weights: np.ndarray) -> np.ndarray:
        return np.maximum(np.exp(np.minimum(log_weights - self.ceiling, 0)), self.floor)
