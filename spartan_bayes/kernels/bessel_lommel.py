"""The Bessel-Lommel kernel (Hristopulos 2015, section IV)."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import safe_sqrt
from spartan_bayes._types import Real, RealLike
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel, radial_constant
from spartan_bayes.kernels.batches import align
from spartan_bayes.kernels.quartic import first_zero, lowest_eta1, quartic
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.special.bessel_j import omega, omega_deficit
from spartan_bayes.special.loops import Loop
from spartan_bayes.special.loops.bessel import three_omegas


class BesselLommel(Kernel):
    """The field whose spectral density is (1 + eta1 u^2 + u^4) / (eta0 xi^dim), with u = k xi.

    The spectrum ends at `kc`, so the covariance oscillates and the field is smooth.

    Args:
        eta0: Divides the covariance.
        eta1: The rigidity. It must not be below `sb.eta1_lower_bound(xi, kc)`.
        xi: The characteristic length.
        kc: The wavenumber at which the spectrum is cut off.
        dim: The dimension of space.
        anisotropy: A stretch and rotation of the distances.
    """

    eta0: Real
    eta1: Real
    xi: Real
    kc: Real
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        eta0: RealLike,
        eta1: RealLike,
        xi: RealLike,
        kc: RealLike,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        if parameters.optional_cutoff("BesselLommel", kc) is None:
            raise ValueError("BesselLommel has an infinite variance without a cutoff. Give a kc.")
        self.eta0 = parameters.positives("BesselLommel", "eta0", eta0)
        self.eta1 = eta1 = parameters.reals("BesselLommel", "eta1", eta1)
        self.xi = xi = parameters.positives("BesselLommel", "xi", xi)
        self.kc = kc = parameters.positives("BesselLommel", "kc", kc)
        self.dim, self.anisotropy = parameters.geometry("BesselLommel", dim, anisotropy)
        align(self)
        for own, band in parameters.below_minus_two(eta1, xi, kc):
            if own < -2 and band > first_zero(own):
                raise ValueError(
                    f"BesselLommel(eta1={own:g}) needs kc * xi <= {first_zero(own):.3g}; "
                    f"got kc * xi = {np.round(band, 9)}. Lower kc or raise eta1."
                )

    @property
    def band_limit(self) -> Real:
        return self.kc

    @property
    def differentiability(self) -> float:
        return math.inf

    @property
    def _amplitude(self) -> Real:
        return radial_constant(self.dim) * (self.kc / self.xi) ** self.dim / self.eta0

    @property
    def _weights(self) -> tuple[Real, Real, Real]:
        """Of omega in dim + 2, dim + 4 and dim + 6 dimensions."""
        # Sonine's integral, term by term. The paper's Lommel form (eq. 14) cancels near r = 0.
        d, squared = self.dim, (self.kc * self.xi) ** 2
        second = -2 * squared * (self.eta1 + 2 * squared) / (d + 2)
        return quartic(self.eta1, squared), second, 8 * squared**2 / ((d + 2) * (d + 4))

    def _three_terms(self, wave: Callable[..., jax.Array], r: jax.Array) -> jax.Array:
        d, z, (first, second, third) = self.dim, self.kc * r, self._weights
        total = first * wave(d + 2, z) + second * wave(d + 4, z) + third * wave(d + 6, z)
        return self._amplitude * total / d

    def _loop(self) -> Loop:
        return three_omegas(self.dim + 2)

    def _loop_arguments(self) -> tuple[Real, Real, tuple[Real, ...]]:
        return self._amplitude / self.dim, 1 / self.kc, self._weights

    def _covariance(self, r: jax.Array) -> jax.Array:
        return self._three_terms(omega, r)

    def _variogram(self, r: jax.Array) -> jax.Array:
        return self._three_terms(omega_deficit, r)

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        density = quartic(self.eta1, (k * self.xi) ** 2) / (self.eta0 * self.xi**self.dim)
        return jnp.where(k <= self.kc, density, 0.0)

    def _point_variance(self) -> jax.Array:
        return self._spectral_moment(jnp.zeros(()))

    def _spectral_moment(self, order: jax.Array) -> jax.Array:
        n, squared = self.dim + order, (self.kc * self.xi) ** 2
        weight = 1 / n + self.eta1 * squared / (n + 2) + squared**2 / (n + 4)
        return self._amplitude * self.kc**order * weight

    def _peak_wavenumber(self, alpha: jax.Array) -> jax.Array:
        # Hristopulos 2015, eq. 24: the band's edge, or a local maximum before it.
        linear = -(alpha + 1) * self.eta1
        discriminant = linear**2 - 4 * alpha * (alpha + 2)
        exists = (linear > 0) & (discriminant >= 0)
        inner = safe_sqrt(2 * alpha / jnp.where(exists, linear + safe_sqrt(discriminant), 1.0))
        inner = jnp.where(exists, jnp.minimum(inner / self.xi, self.kc), self.kc)
        heights = [
            k ** (2 * alpha) * self._spectral_density(k) for k in (inner, jnp.asarray(self.kc))
        ]
        return jnp.where(heights[0] > heights[1], inner, self.kc)

    def _is_permissible(self) -> jax.Array:
        is_above = (self.eta1 >= lowest_eta1(self.kc * self.xi)) & (self.eta1 < jnp.inf)
        return parameters.all_positive(self.eta0, self.xi, self.kc) & is_above

    def _scaled(self, factor: Real) -> Self:
        return self._with(eta0=self.eta0 / factor)
