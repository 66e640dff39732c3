"""The radial Fourier transform of a rational function over a finite band, at a fixed cost.

    I(z) = integral over 0 < x < 1 of x^(dim - 1) omega(dim, x z) R(x)

Direct quadrature needs ever more nodes as z grows. Instead, constant matrices take a few hundred
values of R to a piecewise polynomial in z:

- For z < NEAR, (I(0) - I(z)) / z^2 is linear in the Chebyshev moments of R on the band.
- Beyond, omega is the real part of a Hankel function, which decays above the real axis. Moving the
  path there leaves the residues of the poles passed, and an integral along a ray from x = 1. That
  is exp(i z) times a smooth function of ln z. The ray leans at 45 degrees, away from the pole.

The error is about 1e-11 of I(0) while the pole is more than 1e-7 from the band.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from spartan_bayes._numerics import cached_arrays
from spartan_bayes._types import Array, Real
from spartan_bayes.special.bessel_j import deficit_ratio_numpy
from spartan_bayes.special.piecewise import clamp, evaluate_pieces, fit_pieces, piece_nodes
from spartan_bayes.special.quadrature import peak_rule

NEAR = 24.0
_TERMS, _NEAR_PIECES, _FAR_PIECES = 13, 12, 14
_MOMENTS, BAND_NODES = 27, 160


class Rational(NamedTuple):
    """R(x) = 1 / denominator(x^2), and its pole in the first quadrant nearest to the band."""

    denominator: Callable[[jax.Array], jax.Array]
    pole_real: Real
    pole_imag: Real

    @property
    def passes_pole(self) -> bool | Array:
        """Whether the path passes the poles, whose residues make up the infinite-band transform."""
        return self.pole_real < 1


@cached_arrays
def near_matrix(dim: int) -> np.ndarray:
    """From the moments to the coefficients of the near pieces: (terms, pieces, moments)."""
    nodes = chebyshev.chebpts1(_MOMENTS)
    z = piece_nodes(_TERMS, _NEAR_PIECES) * NEAR / _NEAR_PIECES
    values = deficit_ratio_numpy(dim, z[..., None] * np.sqrt((nodes + 1) / 2))
    return fit_pieces(values @ np.linalg.inv(chebyshev.chebvander(nodes, _MOMENTS - 1)).T)


@cached_arrays
def ray_matrices(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Squared nodes on the two rays, (2, nodes), and the map from R there to the far pieces.

    The map is real, of shape (2, 2 * terms * pieces, 2 * nodes): real parts, then imaginary ones.
    """
    # The trapezium rule in ln(distance), which closes in on x = 1 double exponentially.
    step, knee = 0.19, -19.0
    s = np.arange(0.6, knee - 3, -step)
    distance = np.exp(s - np.exp(knee - s))
    direction = np.exp(1j * np.pi * np.array([0.25, 0.75]))[:, None]
    x, dx = 1 + direction * distance, direction * step * distance * (1 + np.exp(knee - s))
    z, nu = NEAR * np.exp(piece_nodes(_TERMS, _FAR_PIECES))[..., None, None], dim / 2 - 1
    hankel = math.gamma(dim / 2) * (2 / (z * x)) ** nu * special.hankel1e(nu, z * x)
    waves = z ** ((dim - 1) / 2) * hankel * np.exp(1j * z * direction * distance)
    pieces = fit_pieces(-dx * x ** (dim - 1) * waves).reshape(-1, *x.shape).swapaxes(0, 1)
    pieces[np.abs(pieces) < 1e-30] = 0  # no subnormal numbers, which are slow
    return x * x, np.block([[pieces.real, -pieces.imag], [pieces.imag, pieces.real]])


def _band_rule(dim: int, rational: Rational) -> tuple[jax.Array, jax.Array]:
    x, weights = peak_rule(rational.pole_real, rational.pole_imag, BAND_NODES)
    return x, weights * x ** (dim - 1) / rational.denominator(x * x)


def band_total(dim: int, rational: Rational) -> jax.Array:
    """I(0)."""
    return _band_rule(dim, rational)[1].sum()


def band_moment(power: Real, rational: Rational) -> jax.Array:
    """The integral of x^power R(x) over the band, for any real power >= 0."""
    x, weights = peak_rule(rational.pole_real, rational.pole_imag, 400, crowding=3)
    return (weights * x**power / rational.denominator(x * x)).sum()


def band_tables(dim: int, rational: Rational) -> tuple[jax.Array, jax.Array]:
    """I(0), and the pieces that `band_transform` evaluates, of shape (2, terms, pieces)."""
    x, weights = _band_rule(dim, rational)
    basis = jnp.cos(2 * np.arange(_MOMENTS)[:, None] * jnp.arccos(x))
    near = near_matrix(dim) @ (basis @ (weights * x * x))
    squared_nodes, matrices = ray_matrices(dim)
    values = 1 / rational.denominator(
        jnp.where(rational.passes_pole, squared_nodes[0], squared_nodes[1])
    )
    parts = jnp.concatenate([values.real, values.imag])
    rays = (matrices.reshape(-1, len(parts)) @ parts).reshape(2, 2, _TERMS, _FAR_PIECES)
    far = jnp.where(rational.passes_pole, rays[0], rays[1])
    return weights.sum(), jnp.concatenate([jnp.stack([near, near]), far], axis=-1)


def band_transform(
    dim: int,
    z: jax.Array,
    rational: Rational,
    infinite_band: Callable[[jax.Array], jax.Array],
    deficit: bool,
) -> jax.Array:
    """I(z), or I(0) - I(z) if `deficit`. `infinite_band` is the same integral over all x > 0."""
    total, pieces = band_tables(dim, rational)
    is_near = z < NEAR
    far = jnp.where(is_near, NEAR, z)
    log_ratio = jnp.log(far / NEAR)
    inside = clamp(log_ratio, -1.0, _FAR_PIECES)
    position = jnp.where(is_near, z * (_NEAR_PIECES / NEAR), _NEAR_PIECES + inside)
    real, imag = evaluate_pieces(pieces[0], position), evaluate_pieces(pieces[1], position)
    # Past the last piece the envelope falls as 1 / z.
    size = jnp.exp(inside - (dim + 1) / 2 * log_ratio) / NEAR ** ((dim - 1) / 2)
    tail = size * (real * jnp.cos(far) - imag * jnp.sin(far))
    tail += jnp.where(rational.passes_pole, infinite_band(far), 0.0)
    if deficit:
        return jnp.where(is_near, z * z * real, total - tail)
    return jnp.where(is_near, total - z * z * real, tail)
