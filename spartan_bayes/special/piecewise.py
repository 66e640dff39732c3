"""Piecewise polynomials, fitted once with NumPy and evaluated in JAX.

A look-up and a short Horner chain compile to one small loop, whatever function they stand for.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from spartan_bayes._types import Array, Real

Points = TypeVar("Points", np.ndarray, jax.Array)


def horner(coefficients: Array | Sequence[Real], x: Points) -> Points:
    """The polynomial with these coefficients, lowest power first."""
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return cast(Points, value)


def piece_nodes(terms: int, pieces: int) -> np.ndarray:
    """Chebyshev points of each unit interval of [0, pieces], shape (terms, pieces)."""
    return np.arange(pieces) + (chebyshev.chebpts1(terms)[:, None] + 1) / 2


@functools.cache
def _fitting_matrices(terms: int) -> tuple[np.ndarray, np.ndarray]:
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(terms), terms - 1))
    to_powers = np.zeros((terms, terms))
    for degree in range(terms):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly(np.eye(degree + 1)[degree])
    return to_chebyshev, to_powers


def fit_pieces(values: np.ndarray) -> np.ndarray:
    """Coefficients, (terms, pieces, ...), of the polynomials through values at `piece_nodes`."""
    to_chebyshev, to_powers = _fitting_matrices(len(values))
    # In two steps, since the product of the matrices would magnify rounding errors.
    return np.tensordot(to_powers, np.tensordot(to_chebyshev, values, 1), 1)


def evaluate_pieces(coefficients: Array, position: jax.Array) -> jax.Array:
    """Evaluate coefficients of shape (terms, pieces) at positions within [0, pieces]."""
    terms, pieces = coefficients.shape
    piece = jnp.clip(position.astype(jnp.int32), 0, pieces - 1)
    rows = jnp.asarray(coefficients.T, position.dtype).at[piece].get(mode="promise_in_bounds")
    return horner([rows[..., power] for power in range(terms)], 2 * (position - piece) - 1)


def clamp(x: jax.Array, low: Real, high: Real) -> jax.Array:
    """Like `jnp.clip`, whose derivative is halved at the two ends."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


class LogGrid(NamedTuple):
    """Pieces of equal width in t = ln x."""

    start: float
    stop: float
    width: float
    terms: int

    @property
    def nodes(self) -> np.ndarray:
        """The values of t at which to tabulate."""
        pieces = round((self.stop - self.start) / self.width)
        return self.start + self.width * piece_nodes(self.terms, pieces)

    def evaluate(self, coefficients: np.ndarray, t: jax.Array) -> jax.Array:
        """The tabulated function at t. It is constant beyond the ends."""
        inside = clamp(t, self.start, self.stop)
        return evaluate_pieces(coefficients, (inside - self.start) / self.width)

    def integrate(self, slopes: np.ndarray, initial: float) -> np.ndarray:
        """At the nodes, the function of t with these slopes and this value at `start`."""
        series = _fitting_matrices(self.terms)[0] @ slopes
        integral = chebyshev.chebint(series, lbnd=-1, scl=self.width / 2)
        at_knots = np.cumsum(np.r_[initial, integral.sum(axis=0)[:-1]])
        return at_knots + chebyshev.chebval(chebyshev.chebpts1(self.terms), integral).T
