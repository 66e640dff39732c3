"""A linear trend, integrated out of a Gaussian model by generalised least squares.

The data are `columns[:, 0]`, the trend is `columns[:, 1:] @ coefficients`, and `gram` is
columns' K^-1 columns from a solver. The coefficients are Gaussian a priori; zero precision makes
the prior flat, which gives restricted likelihood and universal or intrinsic kriging.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from spartan_bayes._types import Array, Real
from spartan_bayes.solvers.native.triangular import cholesky, solve_lower


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Trend:
    """The prior of the coefficients.

    Attributes:
        precision: Of those that are not `known`.
        log_det: Of the precision, over the directions in which the prior is proper.
        known: How many of the first coefficients equal their mean.
    """

    mean: Array
    precision: Array
    log_det: Real
    known: int = field(default=0, metadata={"static": True})

    @classmethod
    def flat(cls, terms: int) -> Self:
        return cls(np.zeros(terms), np.zeros((terms, terms)), 0.0)

    @classmethod
    def fixed(cls, values: Array) -> Self:
        return cls(values, np.zeros((0, 0)), 0.0, len(values))

    @classmethod
    def of(cls, mean: np.ndarray, precision: np.ndarray) -> Self:
        """From a concrete precision, which may be singular."""
        sizes = np.linalg.eigvalsh(precision)
        return cls(mean, precision, np.log(sizes[sizes > 1e-12 * sizes.max(initial=0.0)]).sum())

    @classmethod
    def joined(cls, parts: Sequence[tuple["Trend", int]]) -> "Trend":
        """Independent priors, each repeated a number of times. Only the first may be `known`."""
        if len(parts) == 1 and parts[0][1] == 1:
            return parts[0][0]
        is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(parts))
        xp = jnp if is_jax else np
        blocks = [xp.kron(np.eye(count), part.precision) for part, count in parts]
        ends = np.cumsum([len(block) for block in blocks])
        rows = [
            xp.pad(block, ((0, 0), (end - len(block), ends[-1] - end)))
            for block, end in zip(blocks, ends, strict=True)
        ]
        mean = xp.concatenate([xp.tile(part.mean, count) for part, count in parts])
        log_det = sum(count * part.log_det for part, count in parts)
        return cls(mean, xp.concatenate(rows), log_det, parts[0][0].known)

    def log_likelihood(self, log_det: Real, gram: Array, count: int) -> jax.Array:
        """log p(data) for `count` observations. A flat direction has a prior density of one."""
        squares, log_det = self.integrated(log_det, gram)
        total = -0.5 * (squares + log_det + count * math.log(2 * math.pi))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def integrated(self, log_det: Real, gram: Array) -> tuple[Array, Real]:
        """The data's whitened squares and their log determinant, with the trend in K."""
        squares, pull, precision = self.about_mean(gram)
        if len(pull):
            factor = jnp.linalg.cholesky(precision)
            white = solve_triangular(factor, pull, lower=True)
            squares -= white @ white
            log_det = log_det + 2 * jnp.log(jnp.diag(factor)).sum() - self.log_det
        return squares, log_det

    def colour(self, white: Array) -> Array:
        """Turn standard normal rows into deviations from the mean under a proper prior."""
        if isinstance(self.precision, jax.Array) or isinstance(white, jax.Array):
            return solve_lower(cholesky(jnp.asarray(self.precision)), white.T, transposed=True).T
        return white @ np.linalg.inv(np.linalg.cholesky(self.precision))

    def about_mean(self, gram: Array) -> tuple[Array, Array, Array]:
        """The data's squares about the prior mean, their pull on it, and the posterior precision.

        The last two are for the coefficients that are not known.
        """
        # Sums fuse with their neighbours, where XLA would run each tiny product by itself.
        products = gram[:, 0] - (gram[:, 1:] * self.mean).sum(axis=1)
        free = slice(1 + self.known, None)
        squares = products[0] - (products[1:] * self.mean).sum()
        return squares, products[free], gram[free, free] + self.precision

    def posterior(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the coefficients, and a square root of their covariance."""
        _, pull, precision = map(np.asarray, self.about_mean(gram))
        root = np.linalg.inv(np.linalg.cholesky(precision)).T
        padded = np.pad(root, ((self.known, 0), (0, 0)))
        return np.asarray(self.mean) + padded @ (pull @ root), padded

    def krige(
        self, gram: np.ndarray, kriged: np.ndarray, variance: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the trend to simple kriging.

        Args:
            gram: (1 + p, 1 + p).
            kriged: Simple kriging of each column, (m, 1 + p).
            variance: The simple kriging variance, (m,).
            terms: The trend's columns at the targets, (m, p).
        """
        mean, root = self.posterior(gram)
        unexplained = terms - kriged[:, 1:]
        spread = unexplained @ root
        variance = variance + np.einsum("ij,ij->i", spread, spread)
        return kriged[:, 0] + unexplained @ mean, np.maximum(variance, 0.0)

    def leave_one_out(
        self, columns: np.ndarray, solved: np.ndarray, diagonal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each datum less its prediction from the others, and the variance of that error.

        `solved` is K^-1 columns, and `diagonal` that of K^-1.
        """
        mean, root = self.posterior(columns.T @ solved)
        spread = solved[:, 1:] @ root
        precision = diagonal - np.einsum("ij,ij->i", spread, spread)
        return (solved[:, 0] - solved[:, 1:] @ mean) / precision, 1 / precision


def polynomial_terms(points: Array, sites: np.ndarray, order: int) -> Array:
    """Monomials of `points` up to `order`, (m, terms), scaled to the bounding box of `sites`."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    unit = (points - (low + high) / 2) / (np.max(high - low) / 2 or 1.0)
    axes = range(sites.shape[1])
    products = [
        math.prod((unit[:, axis] for axis in chosen), start=unit[:, 0] * 0 + 1)
        for degree in range(order + 1)
        for chosen in itertools.combinations_with_replacement(axes, degree)
    ]
    xp = jnp if isinstance(points, jax.Array) else np
    return xp.stack(products, axis=1) if products else np.zeros((len(points), 0))
