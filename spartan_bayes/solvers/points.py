"""The contract between a Gaussian process on points and the algebra that serves it."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from spartan_bayes.kernels.base import Kernel

# From (kernel, noise_var, residual, rng) to one joint draw of the noise-free field, (m,).
Sampler = Callable[[Kernel, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


class Kriged(NamedTuple):
    """Simple kriging of several columns at once, for a chunk of targets and several kernels."""

    rows: np.ndarray  # (targets,) positions among all the targets
    mean: np.ndarray  # (kernels, targets, columns)
    variance: np.ndarray  # (kernels, targets), without the noise


class PointSolver(abc.ABC):
    """Algebra with K = C + diag(noise_var), for the covariance C of a kernel on fixed sites.

    A solver is built once from the sites, and compares by identity, so it can be a static
    argument. `noise_var` has shape (n,) and `columns` has shape (n, p), in the sites' order.
    All methods but `gram_now` and `krige_chunks` can be traced.
    """

    name: str
    sites: Any

    @abc.abstractmethod
    def gram(
        self, kernel: Kernel, noise_var: jax.Array, columns: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """log det K and columns' K^-1 columns, differentiable in all three arguments.

        Where K cannot be factorised the log determinant is +inf, and nothing is NaN.
        """

    def gram_now(self, kernel: Kernel, noise_var: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The second result of `gram`, for concrete parameters, to go with `krige_chunks`."""
        return np.asarray(jax.jit(self.gram)(kernel, noise_var, columns)[1])

    @abc.abstractmethod
    def precision_terms(
        self, kernel: Kernel, noise_var: jax.Array, columns: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """K^-1 columns and the diagonal of K^-1: all that leave-one-out needs."""

    @abc.abstractmethod
    def colour(self, kernel: Kernel, noise_var: jax.Array, white: jax.Array) -> jax.Array:
        """Turn standard normal columns, (n, p), into draws with covariance K."""

    @abc.abstractmethod
    def krige(
        self, kernel: Kernel, noise_var: jax.Array, columns: jax.Array, targets: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Simple kriging of each column, (m, p), and its variance without the noise, (m,)."""

    @abc.abstractmethod
    def condition(
        self, kernel: Kernel, noise_var: jax.Array, residual: jax.Array, targets: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Mean and a Cholesky factor of the joint covariance of the field at the targets."""

    @abc.abstractmethod
    def krige_chunks(
        self,
        kernels: list[Kernel],
        noise_vars: np.ndarray,
        columns: np.ndarray,
        targets: np.ndarray,
    ) -> Iterator[Kriged]:
        """`krige` for many kernels of one structure, in chunks of targets of bounded memory.

        `noise_vars` broadcasts to (kernels, n).
        """

    @abc.abstractmethod
    def conditional_sampler(self, targets: np.ndarray) -> Sampler:
        """Prepare joint draws of the noise-free field at the targets, given the data."""
