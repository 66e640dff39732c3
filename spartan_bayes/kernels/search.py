"""The peak of k^(2 alpha) S(k), where no formula gives it."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from spartan_bayes.special.quadrature import maximiser

if TYPE_CHECKING:
    from spartan_bayes.kernels.base import Kernel


def peak_between(kernel: "Kernel", alpha: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """The best wavenumber in [low, high]. At a smooth peak its derivative has no effect."""
    kernel, alpha, low, high = jax.lax.stop_gradient((kernel, alpha, low, high))

    def height(log_k: jax.Array) -> jax.Array:
        return jnp.exp(2 * alpha * log_k) * kernel._spectral_density(jnp.exp(log_k))

    return jnp.exp(maximiser(height, jnp.log(low), jnp.log(high)))
