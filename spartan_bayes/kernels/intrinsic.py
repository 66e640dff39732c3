"""Intrinsic kernels: only increments have a variance (Emery and Lantuéjoul 2008)."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from spartan_bayes._checks import check_choice, check_count
from spartan_bayes._numerics import is_traced, where_positive
from spartan_bayes._types import Real, RealLike
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.special.averaged_log import averaged_log, averaged_log_offset
from spartan_bayes.special.bessel_j import omega

WINDOWS = ("ball", "gaussian")


def window_response(window: str, dim: int, u: jax.Array) -> jax.Array:
    """What averaging over a window does to a wave; u is the wavenumber times the radius."""
    return omega(dim + 2, u) if window == "ball" else jnp.exp(-u * u / 2)


class Intrinsic(Kernel):
    """A generalised covariance of some `order`, multiplied by `slope`."""

    slope: eqx.AbstractVar[Real]
    order: eqx.AbstractVar[int]

    @property
    def drift_order(self) -> int:
        return self.order

    def _variogram(self, r: jax.Array) -> jax.Array:
        return -self._covariance(r)

    def _power_law(self, alpha: Real, k: jax.Array) -> jax.Array:
        """The spectral density of |r|^alpha ln|r|, for an even alpha."""
        size = (alpha + self.dim - 1) * math.log(2) + self.dim / 2 * math.log(math.pi)
        size += gammaln((self.dim + alpha) / 2) + gammaln(1 + alpha / 2)
        return self.slope * jnp.exp(size) * k ** -(self.dim + alpha)

    def _scaled(self, factor: Real) -> Self:
        return self._with(slope=self.slope * factor)


class Power(Intrinsic):
    """K(r) = (-1)^(order + 1) slope r^alpha. Up to alpha = 2, the variogram is slope r^alpha.

    Args:
        alpha: Any positive exponent. It sets `order`, the largest whole number below alpha / 2.
            A traced exponent must not exceed 2. An even one gives a random polynomial.
        slope: Multiplies the generalised covariance.
        dim: The dimension of space.
        anisotropy: A stretch and rotation of the distances.
    """

    alpha: Real
    slope: Real
    order: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        alpha: RealLike,
        slope: RealLike = 1.0,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        self.alpha = parameters.positive("Power", "alpha", alpha)
        self.slope = parameters.positive("Power", "slope", slope)
        self.order = 0 if is_traced(alpha) else math.ceil(self.alpha / 2) - 1
        self.dim, self.anisotropy = parameters.geometry("Power", dim, anisotropy)

    @property
    def differentiability(self) -> float:
        is_polynomial = not is_traced(self.alpha) and self.alpha % 2 == 0
        return math.inf if is_polynomial else self.order

    def _covariance(self, r: jax.Array) -> jax.Array:
        power = where_positive(lambda apart: apart**self.alpha, r)
        return (-1) ** (self.order + 1) * self.slope * power

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        sine = jnp.sin(math.pi * (self.order + 1 - self.alpha / 2))
        return jnp.where(k > 0, 2 / math.pi * sine * self._power_law(self.alpha, k), jnp.inf)

    def _is_permissible(self) -> jax.Array:
        has_order = (self.alpha > 2 * self.order) & (self.alpha <= 2 * self.order + 2)
        return parameters.all_positive(self.slope) & has_order


class Spline(Intrinsic):
    """K(r) = (-1)^(order + 1) slope r^(2 order) ln r. Order 1 gives the thin-plate spline.

    Args:
        order: A whole number from 1. For order 0, see `DeWijs`.
        slope: Multiplies the generalised covariance.
        dim: The dimension of space.
        anisotropy: A stretch and rotation of the distances.
    """

    order: int = eqx.field(static=True)
    slope: Real
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        order: int,
        slope: RealLike = 1.0,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        self.order = check_count("Spline's order (for order 0, use DeWijs)", order)
        self.slope = parameters.positive("Spline", "slope", slope)
        self.dim, self.anisotropy = parameters.geometry("Spline", dim, anisotropy)

    @property
    def differentiability(self) -> float:
        return self.order - 1

    def _covariance(self, r: jax.Array) -> jax.Array:
        logarithm = jnp.log(jnp.where(r > 0, r, 1.0))
        return (-1) ** (self.order + 1) * self.slope * r ** (2 * self.order) * logarithm

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        return self._power_law(2.0 * self.order, k)

    def _is_permissible(self) -> jax.Array:
        return parameters.all_positive(self.slope)


class DeWijs(Intrinsic):
    """The field with K(r) = -slope ln r, averaged over a window about each point.

    Args:
        radius: Of the window. With 0 or None the field is not averaged, and has no point values.
        slope: Multiplies the generalised covariance.
        dim: The dimension of space, and of the window.
        window: "ball", or "gaussian", whose standard deviation is `radius`.
        anisotropy: A stretch and rotation of the distances.
    """

    radius: Real | None
    slope: Real
    dim: int = eqx.field(static=True)
    window: str = eqx.field(static=True)
    order: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        radius: RealLike | None,
        slope: RealLike = 1.0,
        dim: int = 2,
        *,
        window: str = "ball",
        anisotropy: Anisotropy | None = None,
    ) -> None:
        check_choice("window", window, WINDOWS)
        if radius is not None and not is_traced(radius):
            radius = None if parameters.real("DeWijs", "radius", radius) == 0 else radius
        self.radius = None if radius is None else parameters.positive("DeWijs", "radius", radius)
        self.slope = parameters.positive("DeWijs", "slope", slope)
        self.window, self.order = window, 0
        self.dim, self.anisotropy = parameters.geometry("DeWijs", dim, anisotropy)

    @property
    def differentiability(self) -> float:
        if self.radius is not None and self.window == "gaussian":
            return math.inf
        return 0 if self.radius is None else self.dim // 2

    def check_pointwise(self, purpose: str) -> None:
        if self.radius is None:
            raise ValueError(
                f"{purpose} needs values at points, which a de Wijs field has only once it is "
                "averaged. Give DeWijs a positive radius."
            )

    def _covariance(self, r: jax.Array) -> jax.Array:
        if self.radius is None:
            return jnp.log(r) * -self.slope
        at_zero = averaged_log_offset(self.dim, self.window) - jnp.log(self.radius)
        return self.slope * at_zero - self._variogram(r)

    def _variogram(self, r: jax.Array) -> jax.Array:
        if self.radius is None:
            return jnp.where(r > 0, jnp.inf, 0.0)
        return averaged_log(self.dim, self.window, r / self.radius) * self.slope

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        radius = 0.0 if self.radius is None else self.radius
        return self._power_law(0.0, k) * window_response(self.window, self.dim, k * radius) ** 2

    def _is_permissible(self) -> jax.Array:
        return parameters.all_positive(self.slope, self.radius)
