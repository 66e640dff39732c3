"""Independent proposals for a few parameters, between the moves of a sampler for a whole vector.

A kernel's parameters often lie along a thin, curved arm, which a mixture follows better than a
trajectory does.
"""

from typing import NamedTuple, Self

import numpy as np

from spartan_bayes.inference.importance_weights import potentials_of, vectors_of
from spartan_bayes.inference.proposal import Proposal
from spartan_bayes.inference.target import Point, Target

TRIES = 2  # in a move, at a gradient each


class Jumps(NamedTuple):
    """Metropolis steps for the entries at the positions `few`, given the others."""

    few: np.ndarray
    proposal: Proposal

    @classmethod
    def fitted(
        cls, few: np.ndarray, points: list[Point], root: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """To draws from the posterior, and a root of about its covariance."""
        z = vectors_of(points)[:, few]
        return cls(few, Proposal.fit(z, np.ones(len(z)), root[few] @ root[few].T, rng))

    def move(self, target: Target, points: list[Point], rng: np.random.Generator) -> list[Point]:
        for _ in range(TRIES):
            z = vectors_of(points)
            old, new = z[:, self.few], self.proposal.draw(len(points), rng)
            z[:, self.few] = new
            offered = target.gradients_at(z)
            log_ratios = potentials_of(points) - potentials_of(offered)
            log_ratios += self.proposal.log_density(old) - self.proposal.log_density(new)
            is_taken = -rng.exponential(size=len(points)) < log_ratios
            points = [(offered if is_new else points)[at] for at, is_new in enumerate(is_taken)]
        return points
