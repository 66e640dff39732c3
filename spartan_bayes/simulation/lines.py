"""Random directions, wavenumbers and amplitudes, whose waves have a kernel's covariance."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, ndtri
from scipy.stats import qmc

from spartan_bayes.kernels.base import Kernel, radial_constant
from spartan_bayes.kernels.intrinsic import DeWijs, Power
from spartan_bayes.solvers.table import evaluate_density

# Cycles a scale. Slower waves are polynomials to rounding, and faster ones are white noise.
_SLOWEST, _FASTEST = 1e-10, 1e7

# From a count and a generator to wavenumbers, amplitudes and phases.
Law = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray, np.ndarray]]


def draw_directions(count: int, dim: int, is_even: bool, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors, each uniform on the sphere. Even ones are a fixed pattern, turned at random."""
    vectors = _pattern(count, dim) if is_even and dim > 1 else rng.standard_normal((count, dim))
    orthogonal, triangle = np.linalg.qr(rng.standard_normal((dim, dim)))
    vectors = vectors[rng.permutation(count)] @ (orthogonal * np.sign(triangle.diagonal())).T
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@functools.lru_cache(maxsize=4)
def _pattern(count: int, dim: int) -> np.ndarray:
    turn = np.arange(count)
    if dim == 2:
        return np.column_stack([np.cos(np.pi * turn / count), np.sin(np.pi * turn / count)])
    if dim == 3:
        height, angle = (turn + 0.5) / count, turn * np.pi * (3 - math.sqrt(5))
        radius = np.sqrt(1 - height**2)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return ndtri(qmc.Halton(dim, scramble=False).random(count + 1)[1:])


def law_of(kernel: Kernel, scale: float) -> Law:
    if kernel.drift_order < 0:
        return _stationary(kernel, scale)
    alpha = float(kernel.alpha) if isinstance(kernel, Power) else 2.0 * kernel.drift_order
    if isinstance(kernel, Power) and alpha % 2 == 0:
        return _polynomial(kernel, scale)
    if isinstance(kernel, DeWijs):
        size = float(kernel.slope)  # its window is applied by the caller
    else:
        size = radial_constant(kernel.dim) * float(kernel.spectral_density(1.0))
    order = kernel.drift_order
    share = alpha / 2 - order or 0.5

    def draw(count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        # A ratio of gamma variables (Emery and Lantuéjoul 2008, eqs. 8 and 15), in logarithms.
        log_cycles = _log_gamma(1 - share, count, rng) - _log_gamma(share, count, rng)
        log_density = (1 - share) * log_cycles - np.logaddexp(0, log_cycles)
        log_density += math.log(math.sin(math.pi * share) / math.pi)
        log_k = log_cycles + math.log(2 * math.pi / scale)
        log_amplitude = (math.log(2 * size) - alpha * log_k - log_density) / 2
        kept = np.clip(log_cycles, math.log(_SLOWEST), math.log(_FASTEST) + rng.random(count))
        log_amplitude += (order + 1) * np.minimum(log_cycles - kept, 0)
        phases = rng.uniform(0, 2 * math.pi, count)
        return 2 * math.pi / scale * np.exp(kept), np.exp(log_amplitude), phases

    return draw  # type: ignore[return-value]


def _log_gamma(shape: float, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.log(rng.gamma(shape + 1, size=count)) - rng.exponential(size=count) / shape


def _polynomial(kernel: Power, scale: float) -> Law:
    """An even exponent 2 k takes lines Z (2 t)^k (eq. 22): the remainder of a very slow wave."""
    k, half, wavenumber = kernel.order + 1, kernel.dim / 2, _SLOWEST / scale
    log_size = (gammaln(half + k) - gammaln(half) + gammaln(k + 1) + math.log(kernel.slope)) / 2
    size = math.exp(log_size + k * math.log(2 / wavenumber))
    return lambda count, rng: (
        np.full(count, wavenumber),
        size * rng.standard_normal(count),
        np.full(count, -k * math.pi / 2),
    )


def _stationary(kernel: Kernel, scale: float) -> Law:
    """Stratified draws from a tabulated spectrum. Weights remove the table's error."""
    if kernel.band_limit is None:
        tail = np.linspace(14, 90, 500)[1:]
        edges = np.append(np.linspace(-14, 14, 7000), tail) - math.log(kernel.integral_range)
    else:
        lowest = min(math.log(kernel.band_limit), -math.log(kernel.integral_range)) - 14
        edges = np.linspace(lowest, math.log(kernel.band_limit), 7000)

    dim = kernel.dim

    def mass(log_k: np.ndarray) -> np.ndarray:
        density = evaluate_density(kernel, np.exp(log_k))
        with np.errstate(divide="ignore"):
            return radial_constant(dim) * np.exp(dim * log_k + np.log(density))

    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    overall = mass(middles) * widths
    # Half the lines serve the variance, and half the increments at the lag of interest.
    at_lag = overall * np.minimum(np.exp(middles) * scale, 1) ** 2
    chances = overall / overall.sum() + at_lag / at_lag.sum() + 1e-3 * widths / widths.sum()
    total = chances.sum()
    cumulative = np.append(0, np.cumsum(chances)) / total

    def draw(count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        levels = (np.arange(count) + rng.random(count)) / count
        log_k = np.interp(levels, cumulative, edges)
        cell = np.clip(np.searchsorted(edges, log_k) - 1, 0, len(widths) - 1)
        weights = mass(log_k) * total * widths[cell] / chances[cell]
        # Rayleigh amplitudes make the field exactly Gaussian, given its waves.
        amplitudes = np.sqrt(2 * weights * rng.exponential(size=count))
        fastest = 2 * math.pi * _FASTEST / scale * (1 + rng.random(count))
        return np.minimum(np.exp(log_k), fastest), amplitudes, rng.uniform(0, 2 * math.pi, count)

    return draw  # type: ignore[return-value]
