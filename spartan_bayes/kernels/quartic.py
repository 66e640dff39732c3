"""The polynomial 1 + eta1 u^2 + u^4, which the Spartan and Bessel-Lommel spectra share."""

import math

import jax
import jax.numpy as jnp

from spartan_bayes._types import Real


def quartic(eta1: Real, squared: Real) -> Real:
    """The polynomial at u^2 = `squared`, in a form that keeps its accuracy near eta1 = -2."""
    return (1 - squared) ** 2 + (eta1 + 2) * squared


def lowest_eta1(band: Real) -> jax.Array:
    """The eta1 at which the polynomial first touches zero on [0, band]."""
    squared = jnp.where(band < 1, band, 1.0) ** 2
    return -(squared + 1 / squared)


def first_zero(eta1: Real) -> float:
    """The least positive zero, for a known eta1 <= -2."""
    return 2 / (math.sqrt(2 - eta1) + math.sqrt(-2 - eta1))
