"""The polynomial 1 + eta1 u^2 + u^4, which the Spartan and Bessel-Lommel spectra share."""

import math
from typing import Any

import jax
import jax.numpy as jnp


def quartic(eta1: Any, squared: Any) -> Any:
    """The polynomial at u^2 = `squared`, in a form that keeps its accuracy near eta1 = -2."""
    return (1 - squared) ** 2 + (eta1 + 2) * squared


def lowest_eta1(band: jax.Array) -> jax.Array:
    """The eta1 at which the polynomial first touches zero on [0, band]."""
    squared = jnp.where(band < 1, band, 1.0) ** 2
    return -(squared + 1 / squared)


def first_zero(eta1: float) -> float:
    """The least positive zero, for eta1 <= -2."""
    return 2 / (math.sqrt(2 - eta1) + math.sqrt(-2 - eta1))


def safe_sqrt(x: jax.Array) -> jax.Array:
    """The square root, and 0 with a zero derivative where x <= 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)
