"""Tilted moments by compiled loops, for the shapes that most likelihoods have.

Each walks along an even lattice until its terms no longer count. The masses leave out whatever
in the likelihood does not depend on eta.
"""

import math
from collections.abc import Callable

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._types import Real
from spartan_bayes.model.likelihoods.tilted import LEAST_VARIANCE, Edges, Tilted, in_chunks

_ROWS_A_CHUNK = 4096
_NEGLIGIBLE = -21.0
_MOST_NODES = 4000


def of_exponentials(
    mean: np.ndarray,
    variance: np.ndarray,
    slope: Real,
    first: tuple[Real, float],
    second: tuple[Real, float] = (-np.inf, 0.0),
) -> Tilted:
    """For a log likelihood of slope * eta, less exp(shift + rate * eta) for each pair."""
    return _by_row(_log_concave, mean, variance, slope, 0.0, *first, *second)


def of_logistic(
    mean: np.ndarray, variance: np.ndarray, slope: Real, power: Real, shift: Real
) -> Tilted:
    """For slope * eta - power * log(1 + exp(shift + eta))."""
    return _by_row(_log_concave, mean, variance, slope, power, shift, 1.0, -np.inf, 0.0)


def of_beta(
    mean: np.ndarray, variance: np.ndarray, logit: np.ndarray, precision: float, edges: Edges
) -> Tilted:
    """For a * logit - log(gamma(a) gamma(precision - a)), where a = precision / (1 + exp(-eta))."""
    return _by_row(_beta, mean, variance, logit, precision, *edges)


def of_student_t(
    mean: np.ndarray, variance: np.ndarray, y: np.ndarray, scale: Real, freedom: Real, side: int
) -> Tilted:
    """With all constants. Unless `side` is 0, for the chance of lying to that side of y."""
    return _by_row(_scale_mixture, mean, variance, y, scale, freedom, side)


def _by_row(loop: Callable[..., np.ndarray], *columns: Real) -> Tilted:
    each = np.broadcast_arrays(*(np.asarray(column, float) for column in columns))
    return in_chunks(
        lambda rows: loop(np.array([column[rows] for column in each])), len(each[0]), _ROWS_A_CHUNK
    )


@compiled(error_model="numpy")
def _log_concave(columns: np.ndarray) -> np.ndarray:
    found = np.empty((3, columns.shape[1]))
    for row in range(columns.shape[1]):
        mean, variance, slope, power, shift, rate, other_shift, other_rate = columns[:, row]
        inverse = 1 / max(variance, LEAST_VARIANCE)
        peak, low, high, precision = mean, -math.inf, math.inf, inverse
        for _ in range(400):
            x = math.exp(min(shift + rate * peak, 300.0))
            z = math.exp(min(other_shift + other_rate * peak, 300.0)) if other_rate else 0.0
            fall, bend = rate * x, rate * rate * x
            if power:
                fall, bend = power * x / (1 + x), power * x / (1 + x) ** 2
            precision = bend + other_rate**2 * z + inverse
            step = (slope - fall - other_rate * z + (mean - peak) * inverse) / precision
            low, high = (peak, high) if step > 0 else (low, peak)
            peak += min(max(step, -3.0), 3.0)
            if not step * step * precision > 1e-6:
                break
            if not low < peak < high:
                peak = (low + high) / 2
        at_peak = math.exp(min(shift + rate * peak, 300.0))
        other_at_peak = math.exp(min(other_shift + other_rate * peak, 300.0))
        level = (power * math.log1p(at_peak) if power else at_peak) + other_at_peak
        # The step must resolve the peak, and an edge that lies far out in the Gaussian.
        edge = 0.7 + 0.5 / max(power, 1.0) if power else 0.7 / max(abs(rate), abs(other_rate))
        size = 1 / math.sqrt(1.1 * precision + 1 / edge**2)
        tilt, total, first, second = slope + (mean - peak) * inverse, 1.0, 0.0, 0.0
        for step in (-size, size):
            x, z, gap = at_peak, other_at_peak, 0.0
            growth, other_growth = math.exp(rate * step), math.exp(other_rate * step)
            for _ in range(_MOST_NODES):
                x, z, gap = x * growth, z * other_growth, gap + step
                log_term = gap * (tilt - 0.5 * gap * inverse) + level - z
                if not log_term > _NEGLIGIBLE:
                    break
                if power == 1:  # a single trial needs no logarithm
                    term = math.exp(log_term) / (1 + x)
                else:
                    term = math.exp(log_term - (power * math.log1p(x) if power else x))
                total, first, second = total + term, first + term * gap, second + term * gap * gap
                if term < 1e-9:
                    break
        height = slope * peak - level - 0.5 * (peak - mean) ** 2 * inverse
        found[0, row] = height + math.log(total * size * math.sqrt(inverse / (2 * math.pi)))
        found[1, row] = peak + first / total
        found[2, row] = second / total - (first / total) ** 2
    return found


@compiled(error_model="numpy")
def _beta_kernel(eta: float, logit: float, precision: float) -> float:
    odds = math.exp(min(max(eta, -600.0), 600.0))
    b = precision / (1 + odds)
    return b * odds * logit - math.lgamma(b * odds) - math.lgamma(b)


@compiled(error_model="numpy")
def _beta(columns: np.ndarray) -> np.ndarray:
    found = np.empty((3, columns.shape[1]))
    for row in range(columns.shape[1]):
        mean, variance, logit, precision, place, width = columns[:, row]
        inverse = 1 / max(variance, LEAST_VARIANCE)
        # The lattice need only lie near the peak, and a fixed number of steps keeps it smooth.
        peak, curvature = mean + (place - mean) / (1 + inverse * width**2), 0.0
        for _ in range(3):
            below = _beta_kernel(peak - 0.3 * width, logit, precision)
            above = _beta_kernel(peak + 0.3 * width, logit, precision)
            bend = (2 * _beta_kernel(peak, logit, precision) - above - below) / (0.3 * width) ** 2
            curvature = math.hypot(bend, 0.1) + inverse
            step = ((above - below) / (0.6 * width) + (mean - peak) * inverse) / curvature
            peak += step / math.hypot(1.0, step / 3)
        size = 1 / math.sqrt(1.1 * curvature + 0.3 / width**2 + 2.5)
        highest, total, first, second = -math.inf, 0.0, 0.0, 0.0
        for step in (size, -size):
            gap = 0.0 if step > 0 else step
            for _ in range(_MOST_NODES):
                log_term = _beta_kernel(peak + gap, logit, precision)
                log_term -= 0.5 * inverse * (gap + (peak - mean)) ** 2
                term = math.exp(-abs(log_term - highest))
                if log_term > highest:
                    total, first, second = total * term, first * term, second * term
                    highest, term = log_term, 1.0
                total, first, second = total + term, first + term * gap, second + term * gap * gap
                gap += step
                if not term > 1e-9:
                    break
        found[0, row] = highest + math.log(total * size * math.sqrt(inverse / (2 * math.pi)))
        found[1, row] = peak + first / total
        found[2, row] = second / total - (first / total) ** 2
    return found


@compiled(error_model="numpy")
def _scale_mixture(columns: np.ndarray) -> np.ndarray:
    """Given a gamma weight on its precision the noise is Gaussian, and all is in closed form.

    So only the log of that weight is integrated over, whether the product has one peak or two.
    """
    found = np.empty((3, columns.shape[1]))
    half = columns[4, 0] / 2
    size, start = 1 / math.sqrt(1.4 * half + 3.2), math.log1p(20 / half + math.sqrt(40 / half))
    constant = half * math.log(half) - math.lgamma(half) + math.log(size)
    shrink, top = math.exp(-size), math.exp(start)
    for row in range(columns.shape[1]):
        mean, variance, y, scale, _, side = columns[:, row]
        gap, variance = (y - mean) / scale, max(variance / scale**2, LEAST_VARIANCE)
        highest, total, first, second, weight = -math.inf, 0.0, 0.0, 0.0, top
        for node in range(_MOST_NODES):
            log_prior = half * (start - node * size - weight)
            inverse = weight / (weight * variance + 1)
            root, weight = math.sqrt(inverse), weight * shrink
            # The first two derivatives of the mass in the mean, over the mass, give the moments.
            log_term, factor, slope = log_prior - 0.5 * gap * gap * inverse, root, gap * inverse
            bend = slope * slope - inverse
            if side:
                z = -side * gap * root
                if z < -20:
                    factor = -(1 - (1 - 3 * (1 - 5 / z**2) / z**2) / z**2) / z
                    ratio = 1 / factor
                else:
                    log_term, factor = log_prior, 1.2533141373155003 * math.erfc(-z / math.sqrt(2))
                    ratio = math.exp(-0.5 * z * z) / factor
                slope, bend = side * ratio * root, -z * ratio * inverse
            term = math.exp(-abs(log_term - highest))
            if log_term > highest:
                total, first, second = total * term, first * term, second * term
                highest, term = log_term, 1.0
            term *= factor
            total, first, second = total + term, first + term * slope, second + term * bend
            if weight < 0.5 and node % 2:
                most = math.exp(log_prior - highest) * (2.5 if side else root)
                if not most > 1e-9 * total:
                    break
        first, second = first / total, second / total
        found[0, row] = constant + highest + math.log(total / (1.0 if side else scale))
        found[0, row] -= 0.5 * math.log(2 * math.pi)
        found[1, row] = mean + scale * variance * first
        found[2, row] = scale**2 * variance * (1 + variance * (second - first * first))
    return found
