"""The Matérn kernel."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Real, RealLike
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel, StateSpace
from spartan_bayes.kernels.batches import align
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.special.bessel_k import matern, matern_deficit


def matern_density(nu: float, dim: int, u: jax.Array) -> jax.Array:
    """The spectral density for unit variance and scale."""
    log_peak = dim / 2 * math.log(4 * math.pi) + math.lgamma(nu + dim / 2) - math.lgamma(nu)
    return math.exp(log_peak) * (1 + u * u) ** -(nu + dim / 2)


def matern_moment(nu: float, dim: int, order: jax.Array) -> jax.Array:
    """The spectral moment for unit variance and scale, if `order` is below 2 nu."""
    logarithm = gammaln((dim + order) / 2) + gammaln(nu - order / 2)
    return jnp.exp(logarithm - math.lgamma(dim / 2) - math.lgamma(nu))


class MaternFamily(Kernel):
    """What the Matérn and exponential kernels share."""

    _variance: Real
    scale: Real
    nu: float = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        variance: RealLike,
        scale: RealLike,
        nu: float,
        dim: int,
        anisotropy: Anisotropy | None,
    ) -> None:
        name = type(self).__name__
        if is_traced(nu):
            raise ValueError(f"{name}'s nu is static: give a number, not a traced value.")
        self._variance = parameters.positives(name, "variance", variance)
        self.scale = parameters.positives(name, "scale", scale)
        self.nu = float(parameters.positive(name, "nu", nu))
        self.dim, self.anisotropy = parameters.geometry(name, dim, anisotropy)
        align(self)

    @property
    def variance(self) -> jax.Array:
        """The covariance at distance zero."""
        return jnp.asarray(self._variance)

    @property
    def differentiability(self) -> float:
        return math.ceil(self.nu) - 1

    @property
    def is_markov(self) -> bool:
        return self.nu == 0.5

    def _state_space(self, gaps: jax.Array) -> StateSpace:
        return StateSpace.of_exponential(self._variance, gaps / self.scale)

    def _covariance(self, r: jax.Array) -> jax.Array:
        return matern(self.nu, r / self.scale) * self._variance

    def _variogram(self, r: jax.Array) -> jax.Array:
        return matern_deficit(self.nu, r / self.scale) * self._variance

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        unit = matern_density(self.nu, self.dim, k * self.scale)
        return unit * (self._variance * self.scale**self.dim)

    def _point_variance(self) -> jax.Array:
        return jnp.asarray(self._variance)

    def _spectral_moment(self, order: jax.Array) -> jax.Array:
        converges = order < 2 * self.nu
        order = jnp.where(converges, order, 0.0)
        moment = self._variance * self.scale**-order * matern_moment(self.nu, self.dim, order)
        return jnp.where(converges, moment, jnp.inf)

    def _peak_wavenumber(self, alpha: jax.Array) -> jax.Array:
        alpha = jnp.where((alpha > 0) & (alpha < self.nu), alpha, 0.0)
        return jnp.sqrt(alpha / (self.nu + self.dim / 2 - alpha)) / self.scale

    def _is_permissible(self) -> jax.Array:
        return parameters.all_positive(self._variance, self.scale)

    def _scaled(self, factor: Real) -> Self:
        return self._with(_variance=self._variance * factor)


class Matern(MaternFamily):
    """C(r) = variance 2^(1 - nu) x^nu K_nu(x) / Gamma(nu), with x = r / scale.

    Args:
        variance: The covariance at distance zero.
        scale: The unit of distance, as in gstat. The scale of tinygp and scikit-learn is
            sqrt(2 nu) times this.
        nu: The smoothness, any positive number. It is static under JAX's transformations.
        dim: The dimension of space.
        anisotropy: A stretch and rotation of the distances.
    """

    def __init__(
        self,
        variance: RealLike,
        scale: RealLike,
        nu: float,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        super().__init__(variance, scale, nu, dim, anisotropy)
