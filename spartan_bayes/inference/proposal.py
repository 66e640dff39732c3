"""A heavy-tailed mixture fitted to draws, for importance sampling and for jumps between modes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

_FREEDOM = 6.0  # degrees of freedom
_SAFETY_SHARE = 0.08  # of a wide component, which bounds the weights


@dataclass(frozen=True)
class Proposal:
    """A mixture of multivariate Student t distributions."""

    shares: np.ndarray  # (k,)
    centres: np.ndarray  # (k, d)
    factors: np.ndarray  # (k, d, d), lower triangular

    @classmethod
    def around(cls, shares: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> "Proposal":
        """These components, and a wide one over them all."""
        shares = shares / shares.sum()
        middle = shares @ centres
        between = (centres - middle).T * shares @ (centres - middle)
        wide = 4 * (np.tensordot(shares, covariances, 1) + between)
        return cls(
            np.append((1 - _SAFETY_SHARE) * shares, _SAFETY_SHARE),
            np.vstack([centres, middle]),
            np.linalg.cholesky(np.concatenate([covariances, wide[None]])),
        )

    @classmethod
    def fit(
        cls, z: np.ndarray, weights: np.ndarray, guess: np.ndarray, rng: np.random.Generator
    ) -> "Proposal":
        """Fit weighted draws by EM. `guess` is a covariance that counts for a few draws."""
        dim, weights = z.shape[1], weights / weights.sum()
        ess = effective_size(weights)
        counts = weights * ess
        gaps = z - weights @ z
        overall = (gaps.T * counts @ gaps + dim * guess) / (ess + dim)
        parts = int(np.clip(ess / (dim * (dim + 8)), 1, 8))
        # Seeds far from one another (k-means++), so that a thin arm gets components of its own.
        centres, frame = z[[rng.choice(len(z), p=weights)]], np.linalg.cholesky(overall)[None]
        while len(centres) < parts:
            odds = weights * (_squares(z, centres, frame).min(axis=1) + 1e-9)
            centres = np.vstack([centres, z[rng.choice(len(z), p=odds / odds.sum())]])
        shares, covariances = np.ones(parts), np.tile(overall / parts**0.5, (parts, 1, 1))
        for _ in range(25 if parts > 1 else 1):
            factors = np.linalg.cholesky(covariances)
            log_joint = np.log(shares) - _half_log_det(factors) - _squares(z, centres, factors) / 2
            responsibility = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
            responsibility *= (counts / responsibility.sum(axis=1))[:, None]
            shares = responsibility.sum(axis=0) + 1e-9
            centres = responsibility.T @ z / shares[:, None]
            gaps = z - centres[:, None]
            scatter = (gaps * responsibility.T[..., None]).mT @ gaps
            covariances = (scatter + overall) / (shares + 1)[:, None, None]
        return cls.around(shares, centres, covariances)

    def blended(self, other: "Proposal", share: float) -> "Proposal":
        return Proposal(
            np.append((1 - share) * self.shares, share * other.shares),
            np.vstack([self.centres, other.centres]),
            np.vstack([self.factors, other.factors]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        white = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centres[parts] + stretch * (self.factors[parts] @ white)[..., 0]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        dim = z.shape[1]
        constant = math.lgamma((_FREEDOM + dim) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= dim / 2 * math.log(_FREEDOM * math.pi)
        tails = (_FREEDOM + dim) / 2 * np.log1p(_squares(z, self.centres, self.factors) / _FREEDOM)
        each = np.log(self.shares) - _half_log_det(self.factors) - tails
        return constant + np.logaddexp.reduce(each, axis=1)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - logsumexp(log_weights))


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size, for weights that sum to one."""
    return float(1 / np.sum(weights**2))


def _half_log_det(factors: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)


def _squares(z: np.ndarray, centres: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distances, (draws, components)."""
    return np.sum((np.linalg.inv(factors) @ (z - centres[:, None]).mT) ** 2, axis=1).T
