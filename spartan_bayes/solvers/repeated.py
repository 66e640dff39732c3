"""Solvers for rows that share sites, which give another solver one mean a site."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.solvers.covariance import CovarianceLike
from spartan_bayes.solvers.points import Kriged, PointSolver, Sampler
from spartan_bayes.solvers.pooling import Pooling, Repeats


class RepeatedSites(PointSolver):
    """As exact as `distinct`, the solver of the distinct sites, and linear in the rows.

    The weights and times of a `Covariance` are those of the distinct sites.
    """

    def __init__(self, distinct: PointSolver, repeats: Repeats) -> None:
        self.distinct, self._repeats = distinct, repeats
        self.name, self.sites = distinct.name, repeats.sites[repeats.site_of]

    def gram(
        self, kernel: CovarianceLike, noise_var: Array, columns: Array
    ) -> tuple[jax.Array, jax.Array]:
        pooling = self._in_jax(noise_var)
        of_means = self.distinct.gram(kernel, pooling.noise_var, pooling.means(columns))
        return pooling.gram(*of_means, columns)

    def gram_now(
        self, kernel: CovarianceLike, noise_var: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        pooling = Pooling(self._repeats, noise_var)
        of_means = self.distinct.gram_now(kernel, pooling.noise_var, pooling.means(columns))
        return pooling.gram(np.zeros(()), of_means, columns)[1]

    def table_error(self, kernel: CovarianceLike) -> float:
        return self.distinct.table_error(kernel)

    def precision_terms(
        self, kernel: CovarianceLike, noise_var: Array, columns: Array
    ) -> tuple[jax.Array, jax.Array]:
        pooling = self._in_jax(noise_var)
        means = pooling.means(columns)
        solved, diagonal = self.distinct.precision_terms(kernel, pooling.noise_var, means)
        return pooling.solved(solved, columns), pooling.precision_diagonal(diagonal)

    def colour(self, kernel: CovarianceLike, noise_var: Array, white: Array) -> jax.Array:
        return self._scattered(functools.partial(self.distinct.colour, kernel), noise_var, white)

    def colour_latent(self, kernel: CovarianceLike, noise_var: Array, white: Array) -> jax.Array:
        of_means = functools.partial(self.distinct.colour_latent, kernel)
        return self._scattered(of_means, noise_var, white)

    def krige(
        self, kernel: CovarianceLike, noise_var: Array, columns: Array, targets: Array
    ) -> tuple[jax.Array, jax.Array]:
        pooling = self._in_jax(noise_var)
        return self.distinct.krige(kernel, pooling.noise_var, pooling.means(columns), targets)

    def condition(
        self, kernel: CovarianceLike, noise_var: Array, residual: Array, targets: Array
    ) -> tuple[jax.Array, jax.Array]:
        pooling = self._in_jax(noise_var)
        means = pooling.means(residual[:, None])[:, 0]
        return self.distinct.condition(kernel, pooling.noise_var, means, targets)

    def krige_chunks(
        self,
        kernels: Sequence[CovarianceLike],
        noise_vars: np.ndarray,
        columns: np.ndarray,
        targets: np.ndarray,
    ) -> Iterator[Kriged]:
        noise_vars = np.broadcast_to(noise_vars, (len(kernels), len(columns)))
        first = Pooling(self._repeats, noise_vars[0])
        pooled, means = [], []
        for noise_var in noise_vars:
            pooling = Pooling(self._repeats, noise_var)
            is_alike = np.allclose(pooling.shares, first.shares, rtol=1e-12, atol=0)
            pooled.append(pooling.noise_var)
            means.append(None if is_alike else pooling.means(columns))
        common, krige = first.means(columns), self.distinct.krige_chunks
        if all(each is None for each in means):
            return krige(kernels, np.array(pooled), common, targets)
        # The kernels weigh a site's rows differently, so each has columns of its own.
        streams = [
            krige([kernel], noise_var, common if own is None else own, targets)
            for kernel, noise_var, own in zip(kernels, pooled, means, strict=True)
        ]
        return map(_stacked, zip(*streams, strict=True))

    def conditional_sampler(self, targets: np.ndarray) -> Sampler:
        return pooled_sampler(self.distinct.conditional_sampler(targets), self._repeats)

    def _scattered(
        self, colour: Callable[[Array, Array], jax.Array], noise_var: Array, white: Array
    ) -> jax.Array:
        pooling, white = self._in_jax(noise_var), jnp.asarray(white)
        return pooling.scatter(colour(pooling.noise_var, pooling.white_of_means(white)), white)

    def _in_jax(self, noise_var: Array) -> Pooling:
        return Pooling(self._repeats, jnp.asarray(noise_var))


def over_rows(distinct: PointSolver, repeats: Repeats) -> PointSolver:
    """A solver for all the rows, from one for their distinct sites."""
    return RepeatedSites(distinct, repeats) if repeats.exist else distinct


def pooled_sampler(of_means: Sampler, repeats: Repeats) -> Sampler:
    """Joint draws given all the rows, from those given one mean a site."""
    if not repeats.exist:
        return of_means

    def sample(
        kernel: CovarianceLike,
        noise_var: np.ndarray,
        residual: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        pooling = Pooling(repeats, np.asarray(noise_var))
        return of_means(kernel, pooling.noise_var, pooling.means(residual[:, None])[:, 0], rng)

    return sample


def _stacked(parts: tuple[Kriged, ...]) -> Kriged:
    means, variances = [part.mean for part in parts], [part.variance for part in parts]
    return Kriged(parts[0].rows, np.concatenate(means), np.concatenate(variances))
