"""Proper and intrinsic Markov fields behind one interface. Coefficients are a `Precision`'s."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._types import Array
from spartan_bayes.solvers.components import Markov, Precision
from spartan_bayes.solvers.sparse.graph import Intrinsic
from spartan_bayes.solvers.sparse.laplacian import Laplacian

# Of the least positive eigenvalue of an intrinsic precision.
_RIDGE = 1e-7
_RIDGE_OF_A_SHARED_LEVEL = 1e-4  # which no datum holds, so that rounding would swamp a smaller one


class Modes(NamedTuple):
    """The eigenvectors of a field's covariance, as columns, which no parameter changes.

    Attributes:
        is_level: Whether each is constant on every connected part.
        of_field: From the coefficients to the modes' variances, without a nugget.
    """

    vectors: np.ndarray
    is_level: np.ndarray
    of_field: Callable[[Array], Array]

    def variances(self, prior: Precision) -> Array:
        return self.of_field(prior.coefficients) + (0.0 if prior.nugget is None else prior.nugget)


class MarkovField(abc.ABC):
    @property
    @abc.abstractmethod
    def modes(self) -> Modes:
        """They take dense algebra, so they are for small fields."""

    @abc.abstractmethod
    def variances(self, coefficients: jax.Array) -> jax.Array:
        """At each node."""

    @abc.abstractmethod
    def matrices(self) -> list[sparse.csr_array]:
        """Those that the coefficients multiply. Their sum, Q, is positive definite."""

    @abc.abstractmethod
    def quadratic(self, coefficients: jax.Array, fields: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def log_det(self, coefficients: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def colour(self, coefficients: jax.Array, white: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def ordering(self) -> np.ndarray: ...

    @abc.abstractmethod
    def zero_sums(self) -> np.ndarray:
        """For each node the set whose sum is held at zero, counting from zero, or -1."""

    def multiply(self, coefficients: jax.Array, fields: jax.Array) -> jax.Array:
        """Q x, as half the gradient of x' Q x."""
        return jax.grad(lambda x: self.quadratic(coefficients, x).sum() / 2)(fields)


class ProperField(MarkovField):
    def __init__(self, laplacian: Laplacian, degree: int) -> None:
        self._laplacian, self._degree = laplacian, degree

    @functools.cached_property
    def modes(self) -> Modes:
        values, vectors = _diagonalised(self._laplacian.matrix)
        powers = values[:, None] ** np.arange(self._degree + 1)
        return Modes(vectors, values == 0, lambda coefficients: 1 / (powers @ coefficients))

    def variances(self, coefficients: jax.Array) -> jax.Array:
        return self._laplacian.variances(coefficients)

    def matrices(self) -> list[sparse.csr_array]:
        return self._laplacian.powers(self._degree)

    def quadratic(self, coefficients: jax.Array, fields: jax.Array) -> jax.Array:
        return self._laplacian.quadratic(coefficients, fields)

    def log_det(self, coefficients: jax.Array) -> jax.Array:
        return self._laplacian.log_det(coefficients)

    def colour(self, coefficients: jax.Array, white: jax.Array) -> jax.Array:
        return self._laplacian.colour(coefficients, white)

    def ordering(self) -> np.ndarray:
        return self._laplacian.ordering(self._degree)

    def zero_sums(self) -> np.ndarray:
        return np.full(self._laplacian.size, -1)


class IntrinsicField(MarkovField):
    """A tiny ridge holds the level of each component, which the data may leave free.

    The constraints then remove that level. An island that they hold at zero can take any ridge.
    """

    def __init__(self, intrinsic: Intrinsic, ridge: float) -> None:
        self._intrinsic = intrinsic
        least = intrinsic.laplacian.pinned.bounds[0] * intrinsic.scale.min()
        ridges = np.where(intrinsic.sizes == 1, 1.0, ridge * least)
        self._ridge = (ridges * intrinsic.is_tied)[intrinsic.labels]

    @functools.cached_property
    def modes(self) -> Modes:
        values, vectors = _diagonalised(self._intrinsic.matrix)
        units = (values > 0) / np.where(values > 0, values, 1.0)
        return Modes(vectors, values == 0, lambda coefficients: units / coefficients[0])

    def variances(self, coefficients: jax.Array) -> jax.Array:
        return self._intrinsic.variances / coefficients[0]

    def matrices(self) -> list[sparse.csr_array]:
        return [self._intrinsic.matrix + sparse.diags_array(self._ridge)]

    def quadratic(self, coefficients: jax.Array, fields: jax.Array) -> jax.Array:
        return coefficients[0] * (self._intrinsic.quadratic(fields) + fields**2 @ self._ridge)

    def log_det(self, coefficients: jax.Array) -> jax.Array:
        # The ridge's share is to first order, and the second is below rounding.
        of_ridge = self._ridge @ self._intrinsic.variances
        return self._intrinsic.rank * jnp.log(coefficients[0]) + self._intrinsic.log_det + of_ridge

    def colour(self, coefficients: jax.Array, white: jax.Array) -> jax.Array:
        return self._intrinsic.colour(white) / jnp.sqrt(coefficients[0])

    def ordering(self) -> np.ndarray:
        return self._intrinsic.laplacian.ordering(1)

    def zero_sums(self) -> np.ndarray:
        is_tied = self._intrinsic.is_tied
        return np.where(is_tied, np.cumsum(is_tied) - 1, -1)[self._intrinsic.labels]


def _diagonalised(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix.toarray())
    return np.where(values > 1e-11 * values.max(), values, 0.0), vectors


def markov_field(component: Markov) -> MarkovField:
    if isinstance(component.structure, Intrinsic):
        ridge = _RIDGE_OF_A_SHARED_LEVEL if component.shares_level else _RIDGE
        return IntrinsicField(component.structure, ridge)
    return ProperField(component.structure, component.degree)
