"""A Gaussian field seen through independent Gaussian noise: its likelihood and its posterior.

K is the covariance of field + noise on the rows of the data. A solver conditions the field on
several columns at once. It also gives a draw as a linear function of white noise, so that a
sampler can move the parameters and carry the field along.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.covariance_tables import reach_of
from spartan_bayes.solvers.sparse import cholesky as sparse
from spartan_bayes.solvers.sparse.graph import Intrinsic
from spartan_bayes.solvers.sparse.laplacian import Laplacian
from spartan_bayes.solvers.table import TableLayout
from spartan_bayes.space.sites import lengths


class Conditioned(NamedTuple):
    log_det: jax.Array  # of K; +inf if it cannot be factorised
    gram: jax.Array  # columns' K^-1 columns
    solved: jax.Array  # K^-1 columns
    means: jax.Array  # (nodes, columns): the field's posterior mean
    factors: Any  # for the solver's own use


class Precision(NamedTuple):
    """A Markov field, plus an independent effect of variance `nugget` at each node."""

    coefficients: Any  # of the polynomial in the Laplacian; (tau,) for an intrinsic field
    nugget: Any = None


class _SparseFactors(NamedTuple):
    cholesky: jax.Array  # of the Markov field's posterior precision
    pull: Any  # its inverse times ones, for zero sums
    shrink: jax.Array  # how much of the Markov field's posterior spread the nugget leaves
    nugget: Any


class SparseLatent:
    """Row i of the data observes the node `nodes[i]`. A node may have many rows, or none."""

    def __init__(self, structure: Laplacian | Intrinsic, degree: int, nodes: np.ndarray) -> None:
        self.structure, self.nodes, self.size = structure, nodes, structure.size
        self._ridge: Any = np.zeros(1)
        self._tied: Intrinsic | None = None
        if isinstance(structure, Intrinsic):
            self.family, self._tied = structure.family, structure
            # A component without data would be singular. Its sum is held at zero anyway.
            least = structure.laplacian.pinned.bounds[0] * structure.scale.min()
            is_seen = np.bincount(structure.labels[nodes], minlength=len(structure.sizes)) > 0
            ridges = np.where(structure.sizes == 1, 1.0, 1e-7 * least * ~is_seen)
            self._ridge = (ridges * structure.is_tied)[structure.labels]
        else:
            self.family = structure.family(degree)

    def condition(self, prior: Precision, noise_var: Any, columns: Any) -> Conditioned:
        coefficients, weights = jnp.asarray(prior.coefficients), 1 / jnp.asarray(noise_var)
        totals = self._by_node(weights)
        averages = self._by_node(weights[:, None] * columns)
        averages /= jnp.where(totals > 0, totals, 1.0)[:, None]
        shrink = 1 / (1 + totals * (0.0 if prior.nugget is None else prior.nugget))
        ridge = coefficients[0] * self._ridge
        cholesky, log_det = sparse.factorise(self.family, coefficients, totals * shrink + ridge)
        # The data less the posterior mean, in a form that does not cancel as the noise vanishes.
        pushed = self._multiply(coefficients, averages.T) + ridge * averages.T
        pull = None
        if self._tied is None:
            misses = sparse.solve(self.family, cholesky, pushed)
            log_det -= self.structure.log_det(coefficients)  # type: ignore[operator]
        else:
            both = sparse.solve(self.family, cholesky, jnp.vstack([pushed, jnp.ones(self.size)]))
            misses, pull = both[:-1], both[-1]
            misses += self._excess(averages.T - misses, pull)
            log_det += jnp.log(self._tied.sums(pull) / self._tied.sizes) @ self._tied.is_tied
            log_det -= self._tied.rank * jnp.log(coefficients[0]) + self._tied.log_det
        log_det -= jnp.log(weights).sum() + jnp.log(shrink).sum()
        misses = shrink[:, None] * misses.T
        solved = weights[:, None] * (columns - averages[self.nodes] + misses[self.nodes])
        gram = columns.T @ solved
        is_valid = jnp.isfinite(log_det)
        return Conditioned(
            jnp.where(is_valid, log_det, jnp.inf),
            jnp.where(is_valid, (gram + gram.T) / 2, 0.0),
            solved,
            averages - misses,
            _SparseFactors(cholesky, pull, shrink, prior.nugget),
        )

    def variances(self, factors: _SparseFactors) -> jax.Array:
        """The field's posterior variance at each node. It has no derivative."""
        variances = sparse.inverse_diagonal(self.family, factors.cholesky)
        if self._tied is not None:
            share = self._tied.is_tied / self._tied.sums(factors.pull)
            variances -= factors.pull**2 * share[self._tied.labels]
        own = 0.0 if factors.nugget is None else factors.nugget * factors.shrink
        return factors.shrink**2 * jnp.maximum(variances, 0.0) + own

    def precision_diagonal(self, factors: _SparseFactors, noise_var: Any) -> jax.Array:
        """The diagonal of K^-1."""
        return (1 - self.variances(factors)[self.nodes] / noise_var) / noise_var

    def fluctuation(self, factors: _SparseFactors, white: jax.Array) -> jax.Array:
        """A draw from the posterior, less its mean."""
        field = sparse.solve_half(self.family, factors.cholesky, white[: self.size], True)
        if self._tied is not None:
            field -= self._excess(field, factors.pull)
        if factors.nugget is None:
            return field
        own = jnp.sqrt(factors.nugget * factors.shrink) * white[self.size :]
        return factors.shrink * field + own

    def prior_draw(self, prior: Precision, white: jax.Array) -> jax.Array:
        coefficients = jnp.asarray(prior.coefficients)
        if isinstance(self.structure, Intrinsic):
            field = self.structure.colour(white[: self.size]) / jnp.sqrt(coefficients[0])
        else:
            field = self.structure.colour(coefficients, white[: self.size])
        own = 0.0 if prior.nugget is None else jnp.sqrt(prior.nugget) * white[self.size :]
        return field + own

    def _by_node(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, jax.lax.optimization_barrier(self.nodes), self.size)

    def _multiply(self, coefficients: jax.Array, fields: jax.Array) -> jax.Array:
        """Q x, as half the gradient of x' Q x."""

        def energy(x: jax.Array) -> jax.Array:
            if isinstance(self.structure, Intrinsic):
                return coefficients[0] * self.structure.quadratic(x).sum() / 2
            return self.structure.quadratic(coefficients, x).sum() / 2

        return jax.grad(energy)(fields)

    def _excess(self, fields: jax.Array, pull: jax.Array) -> jax.Array:
        """What to subtract so that each component sums to zero (Rue and Held 2005, 2.3.3)."""
        tied = self._tied
        assert tied is not None
        return pull * (tied.is_tied * tied.sums(fields) / tied.sums(pull))[..., tied.labels]


class DenseLatent:
    """A field with a kernel at scattered sites, one a row."""

    # Of the variance. It lets smooth kernels and very close sites factorise.
    JITTER = 1e-7

    def __init__(self, sites: np.ndarray, resolution: int) -> None:
        self.sites, self.size = sites - sites.mean(axis=0), len(sites)
        self.nodes, self._layout = np.arange(len(sites)), TableLayout(resolution)

    def condition(self, prior: Kernel, noise_var: Any, columns: Any) -> Conditioned:
        matrix = self._matrix(prior)
        root, cholesky = _cholesky(matrix), _cholesky(matrix + jnp.diag(noise_var))
        solved = cho_solve((cholesky, False), columns)
        log_det = 2 * jnp.log(jnp.diag(cholesky)).sum()
        is_valid = jnp.isfinite(log_det + root[-1, -1]) & prior.is_permissible
        means = columns - noise_var[:, None] * solved
        log_det = jnp.where(is_valid, log_det, jnp.inf)
        return Conditioned(log_det, columns.T @ solved, solved, means, (root, cholesky, noise_var))

    def precision_diagonal(self, factors: Any, noise_var: Any) -> jax.Array:
        return jnp.diag(cho_solve((factors[1], False), jnp.eye(self.size)))

    def fluctuation(self, factors: Any, white: jax.Array) -> jax.Array:
        """By Matheron's rule, which needs no square root of the posterior covariance."""
        root, cholesky, noise_var = factors
        noise = jnp.sqrt(noise_var) * white[self.size :]
        return noise_var * cho_solve((cholesky, False), white[: self.size] @ root + noise) - noise

    def prior_draw(self, prior: Kernel, white: jax.Array) -> jax.Array:
        return white[: self.size] @ _cholesky(self._matrix(prior))

    def table_error(self, kernel: Kernel) -> float:
        return float(self._layout.tabulate_now(kernel, float(reach_of(kernel, self.sites))).error)

    def _matrix(self, kernel: Kernel) -> jax.Array:
        reach = reach_of(kernel, self.sites)
        table = self._layout.tabulate(kernel, reach)
        # The barrier keeps the compiler from working out all the distances as constants.
        sites = jax.lax.optimization_barrier(self.sites)
        # Differences come first: fused with a scaling, they would part a site from itself.
        lags = kernel.isotropic_coords(sites[:, None] - sites)
        matrix = self._layout.look_up(table.values, lengths(lags) / reach)
        slack = jax.lax.stop_gradient(table.error) * np.sqrt(self.size)
        return matrix + (self.JITTER * table.values[0] + slack) * jnp.eye(self.size)


def _cholesky(matrix: jax.Array) -> jax.Array:
    """The upper factor, whose layout LAPACK can use without a copy."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False).T
