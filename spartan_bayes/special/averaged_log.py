"""The mean of ln|x + U - V| less that of ln|U - V|, for U and V drawn from one radial window.

The window is the unit ball or the standard Gaussian. The function's slope in ln x is integrated
once with NumPy, on pieces that crowd towards x = 2, where two balls part and it is not smooth.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from spartan_bayes.special.piecewise import LogGrid, fit_pieces

# In s, where ln(x / 2) = _CROWDING sinh(s). The ends are at x = 2e-12 and 2e12.
_GRID = LogGrid(start=-13.25, stop=13.25, width=0.0625, terms=10)
_CROWDING = 1e-4
_END = _CROWDING * np.sinh(_GRID.stop)


def _ball_slope(dim: int, x: np.ndarray) -> np.ndarray:
    if dim == 1:
        ratio = np.minimum(x / 2, 2 / x)
        logarithm = np.log1p(-(ratio**2)) - 2 * np.log(ratio) * (x < 2)
        return x * (x * logarithm / 4 + np.arctanh(ratio))

    def density(w: np.ndarray) -> np.ndarray:
        overlap = special.betainc((dim + 1) / 2, 0.5, np.maximum(1 - w * w / 4, 0))
        return dim * w ** (dim - 1) * overlap

    def pull(t: np.ndarray) -> np.ndarray:
        """t times the derivative of the mean of ln|t + V| over the unit sphere, for t <= 1."""
        if dim == 2:
            return np.zeros_like(t)
        return (1 - 2 / dim) * t * t * special.hyp2f1(1, 2 - dim / 2, dim / 2 + 1, t * t)

    # The tanh-sinh rule on (0, 1), which does not mind singular ends.
    steps = np.arange(-48, 49) / 16
    u = special.expit(np.pi * np.sinh(steps))
    weights = np.pi / 16 * np.cosh(steps) * u * (1 - u)
    x = x[..., None]
    split = np.minimum(x, 2.0)
    inner, outer = split * u, split * (2 / split) ** u
    total = split * density(inner) * (1 - pull(inner / x))
    total += np.log(2 / split) * outer * density(outer) * pull(np.minimum(x / outer, 1))
    return total @ weights


def _gaussian_slope(dim: int, x: np.ndarray) -> np.ndarray:
    y = x * x / 4
    exact = 2 * y / dim * special.hyp1f1(1, dim / 2 + 1, -np.minimum(y, 1e8))
    return np.where(y < 1e8, exact, 1 - (dim / 2 - 1) / y)


@functools.cache
def _table(dim: int, window: str) -> tuple[np.ndarray, float]:
    """Pieces of the function's logarithm, and its limit less ln x."""
    s = _GRID.nodes
    x = 2 * np.exp(_CROWDING * np.sinh(s))
    slopes = (_ball_slope if window == "ball" else _gaussian_slope)(dim, x)
    first = slopes[0, 0] / 2 * (2 * np.exp(-_END) / x[0, 0]) ** 2
    values = _GRID.integrate(slopes * _CROWDING * np.cosh(s), first)
    return fit_pieces(np.log(values)), float(values[-1, -1] - np.log(x[-1, -1]))


def averaged_log(dim: int, window: str, x: jax.Array) -> jax.Array:
    t = jnp.log(jnp.where(x > 0, x, 1.0) / 2)
    inside = _GRID.evaluate(_table(dim, window)[0], jnp.arcsinh(t / _CROWDING))
    value = jnp.exp(inside + 2 * jnp.minimum(t + _END, 0)) + jnp.maximum(t - _END, 0)
    return jnp.where(x > 0, value, 0.0)


def averaged_log_offset(dim: int, window: str) -> float:
    """The limit of `averaged_log` less ln x."""
    return _table(dim, window)[1]
