"""The Boltzmann-Gibbs kernel (Allard, Hristopulos and Opitz 2021)."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from spartan_bayes._checks import check_choice
from spartan_bayes._numerics import in_float64, is_traced, safe_sqrt
from spartan_bayes._types import Real, RealLike
from spartan_bayes.kernels import parameters
from spartan_bayes.kernels.base import Kernel, StateSpace, radial_constant
from spartan_bayes.kernels.batches import align
from spartan_bayes.kernels.matern import matern_density, matern_moment
from spartan_bayes.kernels.search import peak_between
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.special.autodiff import elementwise, slope
from spartan_bayes.special.band import Rational, band_moment, band_total, band_transform
from spartan_bayes.special.bessel_k import bessel_k
from spartan_bayes.special.loops import Loop
from spartan_bayes.special.loops import band as band_loops
from spartan_bayes.special.quadrature import gauss_rule, short_integral


def _bare(dim: int, x: Real) -> jax.Array:
    """The covariance for alpha0 = alpha1 = 1 (eq. 2.9)."""
    if dim == 1:
        return jnp.exp(-x) / 2
    return bessel_k(dim / 2 - 1, x, power=1 - dim / 2) / (2 * math.pi) ** (dim / 2)


def _spectrum_on_band(band: Real) -> Rational:
    return Rational(lambda squared: 1 + squared * band**2, 0.0, 1 / band)


@elementwise
def _finite_band(static: tuple[int, bool], z: jax.Array, band: jax.Array) -> jax.Array:
    dim, deficit = static
    scale = radial_constant(dim) * band**dim
    spectrum = _spectrum_on_band(band)
    return scale * band_transform(dim, z, spectrum, lambda z: _bare(dim, z / band) / scale, deficit)


class BoltzmannGibbs(Kernel):
    """The field whose spectral density is 1 / (alpha0 + alpha1 k^2).

    Its range is sqrt(alpha1 / alpha0). In two or more dimensions its variance is infinite, unless
    it is regularised by one of `eps` and `kc`.

    Args:
        alpha0: Weighs the squared field in the energy.
        alpha1: Weighs the squared gradient.
        eps: A shift: the covariance at r is the bare one at r + eps.
        kc: The wavenumber at which the spectrum is cut off.
        dim: The dimension of space, from 1 to 4.
        anisotropy: A stretch and rotation of the distances.
    """

    alpha0: Real
    alpha1: Real
    eps: Real | None
    kc: Real | None
    dim: int = eqx.field(static=True)
    anisotropy: Anisotropy | None

    def __init__(
        self,
        alpha0: RealLike,
        alpha1: RealLike,
        eps: RealLike | None = None,
        kc: RealLike | None = None,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        self.alpha0 = parameters.positives("BoltzmannGibbs", "alpha0", alpha0)
        self.alpha1 = parameters.positives("BoltzmannGibbs", "alpha1", alpha1)
        self.eps = None if eps is None else parameters.positives("BoltzmannGibbs", "eps", eps)
        self.kc = parameters.optional_cutoff("BoltzmannGibbs", kc)
        self.dim, self.anisotropy = parameters.geometry("BoltzmannGibbs", dim, anisotropy)
        align(self)
        if self.eps is not None and self.kc is not None:
            raise ValueError("BoltzmannGibbs takes eps or kc, not both. Drop one of them.")
        if dim > 4:
            raise ValueError(f"BoltzmannGibbs needs dim from 1 to 4; got dim = {dim}.")

    @property
    def band_limit(self) -> Real | None:
        return self.kc

    @property
    def differentiability(self) -> float:
        return 0 if self.kc is None else math.inf

    @property
    def is_markov(self) -> bool:
        return self.dim == 1 and self.kc is None

    def check_pointwise(self, purpose: str) -> None:
        if self._is_singular:
            raise ValueError(
                f"{purpose} needs a finite variance, but that of {self!r} is infinite. "
                "Regularise it with eps or kc."
            )

    @in_float64
    def with_cutoff(self, match: str = "variance") -> Self:
        """The kernel with a `kc` in place of this one's `eps` (Allard et al., section 3.3).

        Args:
            match: "variance" keeps the variance. "variogram" keeps the normalised variogram at
                the distance eps, which takes a cutoff two to three times as high.
        """
        if (eps := self.eps) is None:
            raise ValueError(f"with_cutoff converts eps, which {self!r} lacks.")
        product = self._match(match, lambda product: (eps, product / eps))
        return self._with(eps=None, kc=product / eps)

    @in_float64
    def with_shift(self, match: str = "variance") -> Self:
        """The kernel with an `eps` in place of this one's `kc`. It undoes `with_cutoff`."""
        if (kc := self.kc) is None:
            raise ValueError(f"with_shift converts kc, which {self!r} lacks.")
        product = self._match(match, lambda product: (product / kc, kc))
        return self._with(eps=product / kc, kc=None)

    def _match(self, match: str, pair: Callable[[float], tuple[Real, Real]]) -> np.float64:
        """The least kc * eps at which the two regularisations agree."""
        check_choice("match", match, ["variance", "variogram"])
        if is_traced(self):
            raise ValueError("Converting between eps and kc needs known parameters, outside jit.")

        def gap(product: float) -> float:
            eps, kc = pair(product)
            both = self._with(eps=eps, kc=None), self._with(eps=None, kc=kc)
            shifted, cut = (k.variance if match == "variance" else k.correlation(eps) for k in both)
            return float(shifted - cut)

        products = np.geomspace(1e-4, 30, 56)
        crossings = np.flatnonzero(np.diff(np.sign([gap(product) for product in products])))
        if crossings.size == 0:
            raise ValueError(f"No pair of eps and kc matches the {match} of {self!r}.")
        return np.float64(brentq(gap, *products[crossings[0] :][:2], xtol=1e-15, rtol=1e-13))

    @property
    def _is_singular(self) -> bool:
        return self.dim > 1 and self.eps is None and self.kc is None

    @property
    def _range(self) -> jax.Array:
        return jnp.sqrt(self.alpha1 / self.alpha0)

    @property
    def _amplitude(self) -> jax.Array:
        return 1 / (self.alpha0 * self._range**self.dim)

    @property
    def _shift(self) -> Real:
        return 0.0 if self.eps is None else self.eps / self._range

    def _exponentials(self) -> tuple[jax.Array, jax.Array]:
        """Variances and scales of the exponential kernels whose sum is the shifted one."""
        if self.dim == 1:
            return self._point_variance()[None], self._range[None]
        nodes, weights = gauss_rule(200)
        end = jax.lax.stop_gradient(jnp.arccosh(1 + 50 / self._shift))
        s, nu = end * nodes, self.dim / 2 - 1
        size = math.sqrt(math.pi) / (2**nu * math.gamma(nu + 0.5) * (2 * math.pi) ** (nu + 1))
        shares = end * weights * jnp.exp(-self._shift * jnp.cosh(s)) * jnp.sinh(s) ** (self.dim - 2)
        return self._amplitude * size * shares, self._range / jnp.cosh(s)

    def _covariance(self, r: jax.Array) -> jax.Array:
        if self.kc is not None:
            shape = _finite_band((self.dim, False), r * self.kc, self.kc * self._range)
            return self._amplitude * shape
        return self._amplitude * _bare(self.dim, r / self._range + self._shift)

    def _loop(self) -> Loop | None:
        return None if self.kc is None else band_loops.second_order(self.dim)

    def _loop_arguments(self) -> tuple[Real, Real, tuple[Real, ...]]:
        assert self.kc is not None
        length = (self.alpha1 / self.alpha0) ** 0.5
        amplitude = radial_constant(self.dim) / (self.alpha0 * length**self.dim)
        return amplitude, length, (self.kc * length,)

    def _variogram(self, r: jax.Array) -> jax.Array:
        x, shift = r / self._range, self._shift
        if self.kc is not None:
            shape = _finite_band((self.dim, True), r * self.kc, self.kc * self._range)
        elif self.dim == 1:
            shape = -_bare(1, shift) * jnp.expm1(-x)
        elif self._is_singular:
            return jnp.where(r > 0, jnp.inf, 0.0)
        else:
            is_close = x < 0.05 * jnp.minimum(shift, 1.0)
            fall = short_integral(
                lambda t: slope(lambda y: _bare(self.dim, y), t + shift), jnp.where(is_close, x, 0)
            )
            shape = jnp.where(is_close, -fall, _bare(self.dim, shift) - _bare(self.dim, shift + x))
        return self._amplitude * shape

    def _spectral_density(self, k: jax.Array) -> jax.Array:
        if self.eps is not None:
            variances, scales = self._exponentials()
            unit = matern_density(0.5, self.dim, k[..., None] * scales)
            return unit @ (variances * scales**self.dim)
        density = 1 / (self.alpha0 + self.alpha1 * k * k)
        return density if self.kc is None else jnp.where(k <= self.kc, density, 0.0)

    def _point_variance(self) -> jax.Array:
        if self.kc is None:
            return self._covariance(jnp.zeros(()))
        total = band_total(self.dim, _spectrum_on_band(self.kc * self._range))
        return total * (radial_constant(self.dim) * self.kc**self.dim / self.alpha0)

    def _spectral_moment(self, order: jax.Array) -> jax.Array:
        if self.kc is not None:
            total = band_moment(self.dim - 1 + order, _spectrum_on_band(self.kc * self._range))
            return radial_constant(self.dim) * self.kc ** (self.dim + order) / self.alpha0 * total
        if self._is_singular:
            return jnp.full((), jnp.inf)
        (variances, scales), safe = self._exponentials(), jnp.where(order < 1, order, 0.0)
        moment = variances @ scales**-safe * matern_moment(0.5, self.dim, safe)
        return jnp.where(order < 1, moment, jnp.inf)

    def _peak_wavenumber(self, alpha: jax.Array) -> jax.Array:
        if self.eps is not None and self.dim > 1:
            found = peak_between(self, alpha, 1e-8 / self._range, 1e3 / self._range)
            return jnp.where(alpha > 0, found, 0.0)
        k = safe_sqrt(alpha / jnp.where(alpha < 1, 1 - alpha, 1.0)) / self._range
        return k if self.kc is None else jnp.where((k < self.kc) & (alpha < 1), k, self.kc)

    def _state_space(self, gaps: jax.Array) -> StateSpace:
        return StateSpace.of_exponential(self._point_variance(), gaps / self._range)

    def _is_permissible(self) -> jax.Array:
        return parameters.all_positive(self.alpha0, self.alpha1, self.eps, self.kc)

    def _scaled(self, factor: Real) -> Self:
        return self._with(alpha0=self.alpha0 / factor, alpha1=self.alpha1 / factor)
