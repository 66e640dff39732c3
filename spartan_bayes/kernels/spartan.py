"""The Spartan kernel (Hristopulos and Elogne 2007; Hristopulos 2015)."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import safe_sqrt
from spartan_bayes._types import Real, RealLike
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel, StateSpace, radial_constant
from spartan_bayes.kernels.batches import align
from spartan_bayes.kernels.quartic import first_zero, lowest_eta1, quartic
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.special import fourth_order
from spartan_bayes.special.autodiff import elementwise
from spartan_bayes.special.band import Rational, band_moment, band_total, band_transform
from spartan_bayes.special.loops import Loop
from spartan_bayes.special.loops import band as band_loops
from spartan_bayes.special.loops import fourth_order as fourth_order_loops


def _spectrum_on_band(eta1: Real, band: Real) -> Rational:
    fixed = jax.lax.stop_gradient(eta1)
    beta1, beta2 = jnp.sqrt(jnp.abs(2 - fixed)) / 2, jnp.sqrt(jnp.abs(2 + fixed)) / 2
    inner = 1 / (beta1 + beta2)
    real = jnp.where(fixed >= 2, 0.0, jnp.where(fixed <= -2, inner, beta1))
    imag = jnp.where(fixed >= 2, inner, jnp.where(fixed <= -2, 0.0, beta2))

    def denominator(squared: jax.Array) -> jax.Array:
        return jnp.asarray(quartic(eta1, band**2 * squared))

    return Rational(denominator, real / band, imag / band)


@elementwise
def _finite_band(
    static: tuple[int, bool], z: jax.Array, eta1: jax.Array, band: jax.Array
) -> jax.Array:
    dim, deficit = static
    spectrum = _spectrum_on_band(eta1, band)

    def infinite_band(z: jax.Array) -> jax.Array:
        usable = jnp.where(spectrum.passes_pole, eta1, 3.0)
        return fourth_order.fourth_order_transform(dim, z / band, usable) / band**dim

    return band**dim * band_transform(dim, z, spectrum, infinite_band, deficit)


class Spartan(Kernel):
    """The field whose spectral density is eta0 xi^dim / (1 + eta1 u^2 + u^4), with u = k xi.

    Args:
        eta0: Multiplies the covariance. It is not the variance, which depends on the rest too.
        eta1: The rigidity. Below 2 the covariance oscillates; far above 2 it has two scales,
            xi sqrt(eta1) and xi / sqrt(eta1). It must exceed `sb.eta1_lower_bound(xi, kc)`.
        xi: The characteristic length.
        kc: The wavenumber at which the spectrum is cut off, or None for the infinite band.
        dim: The dimension of space; at most 3 for the infinite band.
        anisotropy: A stretch and rotation of the distances.
    """

    eta0: Real
    eta1: Real
    xi: Real
    kc: Real | None
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        eta0: RealLike,
        eta1: RealLike,
        xi: RealLike,
        kc: RealLike | None = None,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        self.eta0 = parameters.positives("Spartan", "eta0", eta0)
        self.eta1 = eta1 = parameters.reals("Spartan", "eta1", eta1)
        self.xi = xi = parameters.positives("Spartan", "xi", xi)
        self.kc = kc = parameters.optional_cutoff("Spartan", kc)
        self.dim, self.anisotropy = parameters.geometry("Spartan", dim, anisotropy)
        if kc is None and dim > 3:
            raise ValueError(
                f"Spartan(dim={dim}) has an infinite variance without a cutoff. Give a finite kc."
            )
        align(self)
        for own, band in parameters.below_minus_two(eta1, xi, kc):
            if band >= first_zero(own):
                got = "kc = None" if kc is None else f"kc * xi = {np.round(band, 9)}"
                remedy = "Give kc" if kc is None else "Lower kc"
                raise ValueError(
                    f"Spartan(eta1={own:g}) needs a finite band with kc * xi < "
                    f"{first_zero(own):.3g}; got {got}. {remedy} or raise eta1."
                )

    @property
    def band_limit(self) -> Real | None:
        return self.kc

    @property
    def differentiability(self) -> float:
        return math.inf if self.kc is not None else int(self.dim == 1)

    @property
    def is_markov(self) -> bool:
        return self.dim == 1 and self.kc is None

    @property
    def _amplitude(self) -> jax.Array:
        return jnp.asarray(self.eta0) * radial_constant(self.dim)

    def _transform(self, r: jax.Array, deficit: bool) -> jax.Array:
        if self.kc is not None:
            shape = _finite_band((self.dim, deficit), r * self.kc, self.eta1, self.kc * self.xi)
        elif deficit:
            shape = fourth_order.fourth_order_deficit(self.dim, r / self.xi, self.eta1)
        else:
            shape = fourth_order.fourth_order_transform(self.dim, r / self.xi, self.eta1)
        return self._amplitude * shape

    def _covariance(self, r: jax.Array) -> jax.Array:
        return self._transform(r, deficit=False)

    def _loop(self) -> Loop | None:
        if self.kc is None:
            return fourth_order_loops.transform(self.dim)
        return band_loops.fourth_order(self.dim) if self.dim <= 3 else None

    def _loop_arguments(self) -> tuple[Real, Real, tuple[Real, ...]]:
        band = () if self.kc is None else (self.kc * self.xi,)
        return self.eta0 * radial_constant(self.dim), self.xi, (self.eta1, *band)

    def _variogram(self, r: jax.Array) -> jax.Array:
        return self._transform(r, deficit=True)

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        inside = True if self.kc is None else k <= self.kc
        squared = (jnp.where(inside, k, 0.0) * self.xi) ** 2
        return jnp.where(inside, self.eta0 * self.xi**self.dim / quartic(self.eta1, squared), 0.0)

    def _point_variance(self) -> jax.Array:
        if self.kc is not None:
            band = self.kc * self.xi
            total = band**self.dim * band_total(self.dim, _spectrum_on_band(self.eta1, band))
        elif self.dim == 2:
            total = fourth_order.angle_ratio(self.eta1) / 2
        else:
            total = math.pi / (4 * fourth_order.decay_rate(self.eta1))
        return self._amplitude * total

    def _spectral_moment(self, order: jax.Array) -> jax.Array:
        if self.kc is not None:
            band = self.kc * self.xi
            integral = band_moment(self.dim - 1 + order, _spectrum_on_band(self.eta1, band))
            return self._amplitude * band**self.dim * self.kc**order * integral
        converges = self.dim + order < 4
        order = jnp.where(converges, order, 0.0)
        integral = fourth_order.power_integral(self.dim - 1 + order, self.eta1)
        return jnp.where(converges, self._amplitude * self.xi**-order * integral, jnp.inf)

    def _peak_wavenumber(self, alpha: jax.Array) -> jax.Array:
        # The positive root of (2 - alpha) t^2 + linear t - alpha, for t = u^2.
        linear = self.eta1 * (1 - alpha)
        root = safe_sqrt(linear**2 + 4 * alpha * (2 - alpha))
        stable = 2 * alpha / jnp.where(linear > 0, root + linear, 1.0)
        k = safe_sqrt(jnp.where(linear > 0, stable, (root - linear) / (4 - 2 * alpha))) / self.xi
        return k if self.kc is None else jnp.where(k < self.kc, k, self.kc)

    def _state_space(self, gaps: jax.Array) -> StateSpace:
        # A damped oscillator. The state is the field and xi times its derivative.
        h, damping = gaps / self.xi, fourth_order.decay_rate(self.eta1)
        cos, sinc = (fourth_order.damped_wave(part, h, self.eta1) for part in (0, 1))
        turn = jnp.array([[damping, 1.0], [-1.0, -damping]])
        transitions = cos[:, None, None] * jnp.eye(2) + (h * sinc)[:, None, None] * turn
        return StateSpace(transitions, jnp.array([jnp.sqrt(self._point_variance()), 0.0]))

    def _is_permissible(self) -> jax.Array:
        bound = -2.0 if self.kc is None else lowest_eta1(self.kc * self.xi)
        return parameters.all_positive(self.eta0, self.eta1 - bound, self.xi, self.kc)

    def _scaled(self, factor: Real) -> Self:
        return self._with(eta0=self.eta0 * factor)
