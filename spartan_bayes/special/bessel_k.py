"""Modified Bessel functions K of any fixed order, with derivatives of every order.

Each order is tabulated from SciPy on first use, as a smooth function of ln x. The relative error
is about 1e-14 for x >= 2e-35. Derivatives come from the recurrences, not from the table.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spartan_bayes.special.autodiff import Operands, as_real
from spartan_bayes.special.piecewise import LogGrid, fit_pieces, horner

GRID = LogGrid(start=-80.0, stop=16.0, width=0.25, terms=10)
_LN_2_MINUS_EULER = math.log(2) - np.euler_gamma


def _normaliser(nu: float) -> float:
    """The limit of x^nu K_nu(x) at 0, for a moderate order; 1 at order 0, which has none."""
    return 2 ** (nu - 1) * math.gamma(nu) if nu else 1.0


def _log_scaled(nu: float) -> np.ndarray:
    """ln(e^x x^nu K_nu(x) / normaliser) on the grid."""
    t = GRID.nodes
    if nu <= 2:
        x = np.exp(t)
        return np.log(special.kve(nu, x) * x**nu / _normaliser(nu))
    # K itself overflows at high orders. This recurrence has positive terms only.
    steps = math.ceil(nu - 2)
    before, last = _log_scaled(nu - steps - 1), _log_scaled(nu - steps)
    for order in nu - np.arange(steps, 0, -1):
        before, last = last, np.logaddexp(last, before + 2 * t - np.log(4 * order * (order - 1)))
    return last


@functools.cache
def k_table(nu: float) -> np.ndarray:
    return fit_pieces(_log_scaled(nu))


def _deficit_on_grid(nu: float) -> np.ndarray:
    """1 - matern(nu, x), by integrating its slope in ln x."""
    t = GRID.nodes
    if nu > 1:
        slopes = np.exp(_log_scaled(nu - 1) + 2 * t - np.exp(t)) / (2 * (nu - 1))
    else:
        slopes = np.exp(_log_scaled(1 - nu) + 2 * nu * t - np.exp(t))
        slopes *= _normaliser(1 - nu) / _normaliser(nu)
    power = 2 * min(nu, 1)
    return GRID.integrate(slopes, slopes[0, 0] * np.exp(power * (GRID.start - t[0, 0])) / power)


@functools.cache
def _deficit_table(nu: float) -> np.ndarray:
    return fit_pieces(np.log(_deficit_on_grid(nu)))


@functools.cache
def _k0_remainder_table() -> np.ndarray:
    slopes = _deficit_on_grid(1.0)
    return fit_pieces(np.log(GRID.integrate(slopes, slopes[0, 0] / 2)))


def _tabulated(nu: float, power: float, x: jax.Array) -> jax.Array:
    """x^(power + nu) K_nu(x) / normaliser, for x > 0."""
    t = jnp.log(x)
    logarithm = 0.0 if nu == 0.5 else GRID.evaluate(k_table(nu), t)
    value = jnp.exp(logarithm - x + power * t if power else logarithm - x)
    if nu == 0:
        return jnp.where(t < GRID.start, (_LN_2_MINUS_EULER - t) * x**power, value)
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _power_times_k(power: float, nu: float, x: jax.Array) -> jax.Array:
    """x^power K_nu(x). At x = 0 it is the limit where that is finite, and otherwise 0."""
    at_zero = _normaliser(nu) if nu and power == nu else 0.0
    return jnp.where(x == 0, at_zero, _normaliser(nu) * _tabulated(nu, power - nu, x))


@_power_times_k.defjvp
def _power_times_k_jvp(
    power: float, nu: float, primals: Operands, tangents: Operands
) -> tuple[jax.Array, jax.Array]:
    (x,), (change,) = primals, tangents
    slope = -_power_times_k(power, abs(nu - 1), x)
    if power != nu:
        slope += (power - nu) * _power_times_k(power - 1, nu, x)
    return _power_times_k(power, nu, x), slope * change


def bessel_k(nu: float, x: ArrayLike, power: float = 0.0) -> jax.Array:
    """x^power K_nu(x) for x >= 0. Where it is infinite, at x = 0, its derivative is finite."""
    x, nu = as_real(x), abs(float(nu))
    value = _power_times_k(float(power), nu, x)
    return value if power > nu or power == nu > 0 else jnp.where(x == 0, jnp.inf, value)


def _matern_slope(nu: float, x: jax.Array) -> jax.Array:
    if nu > 1:
        return -x * matern(nu - 1, x) / (2 * (nu - 1))
    if nu == 0.5:
        return -jnp.exp(-x)
    return -_power_times_k(nu, 1 - nu, x) / _normaliser(nu)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matern(nu: float, x: jax.Array) -> jax.Array:
    """x^nu K_nu(x) for nu > 0, scaled to be 1 at x = 0."""
    if nu in (0.5, 1.5, 2.5):
        return jnp.exp(-x) * horner([1.0, 1.0, 1 / 3][: math.ceil(nu)], x)
    return jnp.where(x == 0, 1.0, _tabulated(nu, 0.0, x))


@matern.defjvp
def _matern_jvp(nu: float, primals: Operands, tangents: Operands) -> tuple[jax.Array, jax.Array]:
    return matern(nu, *primals), _matern_slope(nu, *primals) * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matern_deficit(nu: float, x: jax.Array) -> jax.Array:
    """1 - matern(nu, x), without cancellation."""
    if nu == 0.5:
        return -jnp.expm1(-x)
    t = jnp.log(x)
    below_table = 2 * min(nu, 1) * jnp.minimum(t - GRID.start, 0)
    return jnp.exp(GRID.evaluate(_deficit_table(nu), t) + below_table)


@matern_deficit.defjvp
def _matern_deficit_jvp(
    nu: float, primals: Operands, tangents: Operands
) -> tuple[jax.Array, jax.Array]:
    return matern_deficit(nu, *primals), -_matern_slope(nu, *primals) * tangents[0]


def k0_remainder(x: jax.Array) -> jax.Array:
    """K_0(x) + ln(x / 2) + Euler's constant for x > 0, without cancellation."""
    t = jnp.log(x)
    inside = jnp.exp(GRID.evaluate(_k0_remainder_table(), t))
    return jnp.where(t < GRID.stop, inside, t - _LN_2_MINUS_EULER)
