"""The radial Fourier transform of 1 / (1 + b u^2 + u^4) over all u, for b > -2.

With beta2 = sqrt(2 + b) / 2 and q = (2 - b) / 4, the poles lie at u = +-sqrt(q) +- i beta2. They
merge at b = 2, where the textbook formulas divide zero by zero. Those here are analytic in q.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from spartan_bayes._numerics import cached_arrays
from spartan_bayes._types import Real
from spartan_bayes.special.autodiff import elementwise, slope
from spartan_bayes.special.bessel_k import bessel_k, k0_remainder
from spartan_bayes.special.piecewise import horner
from spartan_bayes.special.quadrature import short_integral

COS_SERIES = [(-1) ** m / math.factorial(2 * m) for m in range(7)]
SINC_SERIES = [(-1) ** m / math.factorial(2 * m + 1) for m in range(7)]
ARCSIN_SERIES = [math.comb(2 * m, m) / (4**m * (2 * m + 1)) for m in range(9)]
SERIES_REACH = 4.0
_SERIES_TERMS = 17
# Above this b the two real decay rates differ by enough to subtract their terms.
WELL_APART = 2.25


def decay_rate(b: Real) -> jax.Array:
    """beta2."""
    return jnp.sqrt(2 + b) / 2


def angle_ratio(b: Real) -> jax.Array:
    """phi / sin(phi), where b = 2 cos(phi); theta / sinh(theta), where b = 2 cosh(theta)."""
    q, beta2 = (2 - b) / 4, decay_rate(b)
    close = jnp.abs(q) < 0.01
    beta1 = jnp.sqrt(jnp.where(close, 1.0, jnp.abs(q)))
    half_angle = jnp.where(q > 0, jnp.arctan2(beta1, beta2), jnp.log(beta1 + beta2))
    series = horner(ARCSIN_SERIES, jnp.where(close, q, 0.0))
    return jnp.where(close, series, half_angle / beta1) / beta2


def root_sinc(y: jax.Array) -> jax.Array:
    """sin(sqrt(y)) / sqrt(y), an entire function of y."""
    close = jnp.abs(y) < 0.1
    root = jnp.sqrt(jnp.where(close, 1.0, jnp.abs(y)))
    far = jnp.where(y > 0, jnp.sin(root), jnp.sinh(root)) / root
    return jnp.where(close, horner(SINC_SERIES, y), far)


def power_integral(power: jax.Array, b: Real) -> jax.Array:
    """The integral of u^power / (1 + b u^2 + u^4) over u > 0, for -1 < power < 3."""
    p, ratio = (power - 1) / 2, angle_ratio(b)
    squared_angle = (4 - b * b) / 4 * ratio**2
    return ratio * root_sinc(p * p * squared_angle) / (2 * root_sinc((math.pi * p) ** 2))


def damped_waves(h: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """exp(-beta2 h) times cos(sqrt(q) h), and times sinc(sqrt(q) h)."""
    q, beta2 = (2 - b) / 4, decay_rate(b)
    y = q * h * h
    close, real_rates = jnp.abs(y) < 0.1, y <= -0.1
    beta1 = jnp.sqrt(jnp.where(q == 0, 1.0, jnp.abs(q)))
    phase, y = jnp.where(close, 1.0, beta1 * h), jnp.where(close, y, 0.0)
    envelope = jnp.exp(-h * jnp.where(real_rates, 1 / (beta1 + beta2), beta2))
    fast = jnp.exp(-2 * phase)
    cos = jnp.where(real_rates, (1 + fast) / 2, jnp.cos(phase))
    sinc = jnp.where(real_rates, (1 - fast) / 2, jnp.sin(phase)) / phase
    return (
        envelope * jnp.where(close, horner(COS_SERIES, y), cos),
        envelope * jnp.where(close, horner(SINC_SERIES, y), sinc),
    )


@elementwise
def damped_wave(part: int, h: jax.Array, b: jax.Array) -> jax.Array:
    """One of `damped_waves`, with a cheap and safe gradient."""
    return damped_waves(h, b)[part]


@cached_arrays
def series_matrices() -> np.ndarray:
    """The ascending series of K_0 (DLMF 10.31.2), differenced over the poles.

    Entry (i, m, j) multiplies b^j (h^2 / 4)^(m + 1) in the sum that goes with the angle ratio
    (i = 0), with 1 (i = 1), or with ln(h / 2) (i = 2).
    """
    matrices = np.zeros((3, _SERIES_TERMS, _SERIES_TERMS + 1))
    first = [np.array([1.0]), np.array([0.0, 0.5])]  # Chebyshev's T_m(b / 2)
    second = [np.array([0.0]), np.array([1.0])]  # and U_(m - 1)(b / 2)
    for m in range(1, _SERIES_TERMS + 1):
        weight = 1 / math.factorial(m) ** 2
        matrices[0, m - 1, : m + 1] = weight * first[m] / 2
        matrices[1, m - 1, :m] = -weight * special.digamma(m + 1) * second[m]
        matrices[2, m - 1, :m] = weight * second[m]
        for family in (first, second):
            family.append(polynomial.polysub(polynomial.polymulx(family[m]), family[m - 1]))
    return matrices


@cached_arrays
def tail_rule() -> np.ndarray:
    """The Gauss-Laguerre nodes that matter, and their weights."""
    return np.array(special.roots_genlaguerre(14, -0.5))[:, :10].copy()


def _plane_close_poles(deficit: bool, h: jax.Array, b: jax.Array) -> jax.Array:
    """Hristopulos 2015, eq. 8, for b up to a little above 2, in real arithmetic."""
    b = jnp.where(b > WELL_APART, 0.0, b)
    ratio, beta2 = angle_ratio(b), decay_rate(b)
    by_power = series_matrices() @ jnp.cumprod(jnp.full(_SERIES_TERMS + 1, b).at[0].set(1.0))
    near = jnp.where(h < SERIES_REACH, h / 2, 0.0)
    y, logarithm = near * near, jnp.log(jnp.where(near > 0, near, 1.0))
    rise = y * (horner(ratio * by_power[0] + by_power[1], y) + logarithm * horner(by_power[2], y))

    # K_0(z) is exp(-z) times the integral of exp(-u) / sqrt(u (2 z + u)) (DLMF 10.32.8). The sum
    # and the difference of that root at the two poles are real.
    far = jnp.where(h < SERIES_REACH, SERIES_REACH, h)
    nodes, weights = tail_rule()
    across, damped = far[..., None], 4 * beta2 * far[..., None]
    product = jnp.sqrt(4 * across**2 + nodes * (damped + nodes))
    total = damped + 2 * (nodes + product)
    terms = weights / (product * jnp.sqrt(total))
    cos, sinc = damped_waves(far, b)
    tail = far * (sinc * (terms * total).sum(-1) + 4 * cos * terms.sum(-1)) / (4 * beta2)

    if deficit:
        return jnp.where(h < SERIES_REACH, -rise, ratio / 2 - tail)
    return jnp.where(h < SERIES_REACH, ratio / 2 + rise, tail)


def _plane_distant_poles(deficit: bool, h: jax.Array, b: jax.Array) -> jax.Array:
    """Hristopulos 2015, eq. 8a."""
    b = jnp.where(b > WELL_APART, b, 3.0)
    gap = jnp.sqrt(b - 2) * jnp.sqrt(b + 2)
    fast = jnp.sqrt((b + gap) / 2)
    apart = h * fast > 1e-15
    scaled = jnp.where(apart, h, 1.0)[..., None] * jnp.stack([1 / fast, fast])
    if deficit:
        pair = k0_remainder(scaled)
        return jnp.where(apart, pair[..., 1] - pair[..., 0], 0.0) / gap
    pair = bessel_k(0, scaled)
    return jnp.where(apart, pair[..., 0] - pair[..., 1], 2 * jnp.log(fast)) / gap


def _plane(deficit: bool, h: jax.Array, b: jax.Array) -> jax.Array:
    distant = functools.partial(_plane_distant_poles, deficit)
    close = functools.partial(_plane_close_poles, deficit)
    return jax.lax.cond(b > WELL_APART, distant, close, h, b)


def _transform(dim: int, h: jax.Array, b: jax.Array) -> jax.Array:
    if dim > 3:
        return -(dim - 2) * slope(lambda x: _transform(dim - 2, x, b), h) / h
    if dim == 2:
        return _plane(False, h, b)
    cos, sinc = damped_waves(h, b)
    return math.pi / 4 * (cos / decay_rate(b) + h * sinc if dim == 1 else sinc / decay_rate(b))


@elementwise
def fourth_order_transform(dim: int, h: jax.Array, b: jax.Array) -> jax.Array:
    """The integral of u^(dim - 1) omega(dim, u h) / (1 + b u^2 + u^4); h > 0 if dim > 3."""
    return _transform(dim, h, b)


@elementwise
def fourth_order_deficit(dim: int, h: jax.Array, b: jax.Array) -> jax.Array:
    """The transform at 0 less that at h, without cancellation, for dim <= 3."""
    if dim == 2:
        return _plane(True, h, b)
    at_zero = math.pi / (4 * decay_rate(b))

    def rate(x: jax.Array) -> jax.Array:
        if dim == 1:
            return at_zero * x * damped_waves(x, b)[1]
        return -slope(lambda x: _transform(3, x, b), x)

    close = h * (1 + 2 * decay_rate(b)) < 0.1
    near = short_integral(rate, jnp.where(close, h, 0.0))
    return jnp.where(close, near, at_zero - _transform(dim, h, b))
