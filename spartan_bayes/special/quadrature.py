"""Quadrature rules of fixed cost, and a search for a maximum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_legendre

from spartan_bayes._numerics import cached_arrays
from spartan_bayes._types import Real


@cached_arrays
def gauss_rule(count: int, crowding: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1], in the variable x^(1 / crowding).

    Crowding the nodes towards 0 serves an integrand with a fractional power there.
    """
    nodes, weights = roots_legendre(count)
    nodes = (nodes + 1) / 2
    return nodes**crowding, weights / 2 * crowding * nodes ** (crowding - 1)


def peak_rule(
    pole_real: Real, pole_imag: Real, count: int, crowding: int = 1
) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights on [0, 1] for an integrand with a pole close to that interval.

    The substitution x = centre + width sinh(s) spreads the peak out. The rule counts as a constant
    under differentiation, since the integral does not depend on it.
    """
    pole_real, pole_imag = jax.lax.stop_gradient((pole_real, pole_imag))
    centre = jnp.minimum(pole_real, 1.0)
    width = jnp.minimum(jnp.sqrt((pole_real - centre) ** 2 + pole_imag**2), 1.0)
    ends = jnp.arcsinh(jnp.stack([-centre, 1 - centre]) / width)
    nodes, weights = gauss_rule(count, crowding)
    span = ends[1] - ends[0]
    # Measured from x = 0, so that the nodes near it keep their relative accuracy.
    first, growth = jnp.exp(ends[0]), jnp.expm1(span * nodes)
    rising = first * (1 + growth)
    x = width / 2 * growth * (first + 1 / rising)
    return x, weights * span * width / 2 * (rising + 1 / rising)


def short_integral(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """The integral over [0, x] of a function that varies by a few per cent there."""
    nodes, weights = gauss_rule(4)
    return x * (function(x[..., None] * nodes) @ weights)


def maximiser(function: Callable[[jax.Array], jax.Array], low: Real, high: Real) -> jax.Array:
    """Where an elementwise function is largest on [low, high], by ever finer grids."""

    def refine(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        grid = jnp.linspace(*ends, 257)
        best = jnp.argmax(function(grid))
        return grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, 256)]

    left, right = jax.lax.fori_loop(0, 5, refine, (low, high))
    return (left + right) / 2
