"""A linear trend, integrated out of a Gaussian model by generalised least squares.

The data are `columns[:, 0]`, the trend is `columns[:, 1:] @ coefficients`, and `gram` is
columns' K^-1 columns from a solver. The coefficients are Gaussian a priori; zero precision makes
the prior flat, which gives restricted likelihood and universal or intrinsic kriging.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular


class Trend(NamedTuple):
    """The prior of the coefficients."""

    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def flat(cls, terms: int) -> "Trend":
        return cls(np.zeros(terms), np.zeros((terms, terms)))

    def log_likelihood(self, log_det: Any, gram: Any, count: int) -> jax.Array:
        """log p(data) for `count` observations, less the prior's normalising constant."""
        squares = gram[0, 0] + self.mean @ self.precision @ self.mean
        if len(self.mean):
            factor = jnp.linalg.cholesky(gram[1:, 1:] + self.precision)
            pull = solve_triangular(factor, gram[1:, 0] + self.precision @ self.mean, lower=True)
            squares, log_det = squares - pull @ pull, log_det + 2 * jnp.log(jnp.diag(factor)).sum()
        total = -0.5 * (squares + log_det + count * math.log(2 * math.pi))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def posterior(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance of the coefficients. Leading axes of `gram` are kept."""
        covariance = np.linalg.inv(gram[..., 1:, 1:] + self.precision)
        pull = gram[..., 1:, 0] + self.precision @ self.mean
        return np.einsum("...ij,...j->...i", covariance, pull), covariance

    def colour(self, gram: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Turn standard normal rows into draws of the coefficients."""
        mean, covariance = self.posterior(gram)
        return mean + np.einsum("...ij,...j->...i", np.linalg.cholesky(covariance), white)

    def krige(
        self, gram: np.ndarray, kriged: np.ndarray, variance: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the trend to simple kriging.

        Args:
            gram: (..., 1 + p, 1 + p).
            kriged: Simple kriging of each column, (..., m, 1 + p).
            variance: The simple kriging variance, (..., m).
            terms: The trend's columns at the targets, (m, p).
        """
        mean, covariance = self.posterior(gram)
        unexplained = terms - kriged[..., 1:]
        spread = np.einsum("...i,...i->...", unexplained @ covariance, unexplained)
        shift = (unexplained @ mean[..., None])[..., 0]
        return kriged[..., 0] + shift, np.maximum(variance + spread, 0.0)

    def leave_one_out(
        self, columns: np.ndarray, solved: np.ndarray, diagonal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each datum less its prediction from the others, and the variance of that error.

        `solved` is K^-1 columns, and `diagonal` that of K^-1.
        """
        mean, covariance = self.posterior(columns.T @ solved)
        terms = solved[:, 1:]
        precision = diagonal - np.einsum("ij,ij->i", terms @ covariance, terms)
        return (solved[:, 0] - terms @ mean) / precision, 1 / precision


def polynomial_terms(points: Any, sites: np.ndarray, order: int) -> Any:
    """Monomials of `points` up to `order`, (m, terms), scaled to the bounding box of `sites`."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    unit = (points - (low + high) / 2) / (np.max(high - low) / 2 or 1.0)
    axes = range(sites.shape[1])
    products = [
        math.prod((unit[:, axis] for axis in chosen), start=unit[:, 0] * 0 + 1)
        for degree in range(order + 1)
        for chosen in itertools.combinations_with_replacement(axes, degree)
    ]
    xp: Any = jnp if isinstance(points, jax.Array) else np
    return xp.stack(products, axis=1) if products else np.zeros((len(points), 0))
