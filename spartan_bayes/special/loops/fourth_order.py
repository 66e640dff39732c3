"""Loops for `fourth_order_transform`, in up to three dimensions, with the same formulas.

Each adds to its rows wherever h is not below `start`.
"""

import functools
import math
from typing import TypeAlias

import numpy as np

from spartan_bayes.special import fourth_order
from spartan_bayes.special.fourth_order import SERIES_REACH, WELL_APART
from spartan_bayes.special.loops import Loop
from spartan_bayes.special.loops.bessel import k_tables, scaled_k
from spartan_bayes.special.loops.piecewise import helper, loop, polynomial, summing_loop

_Sloped: TypeAlias = tuple[float, float, float]  # a value, and its derivatives in h and b

_COS, _SINC = np.array(fourth_order.COS_SERIES), np.array(fourth_order.SINC_SERIES)
_ARCSIN = np.array(fourth_order.ARCSIN_SERIES)


@helper
def _add(rows: np.ndarray, i: int, value: float, by_h: float, by_b: float) -> None:
    rows[0, i] += value
    if len(rows) > 1:
        rows[1, i] += by_h
        rows[2, i] += by_b


@helper
def _damped_waves(h: float, q: float, beta1: float, beta2: float) -> tuple[_Sloped, _Sloped]:
    """exp(-beta2 h) times cos(sqrt(q) h), and times sin(sqrt(q) h) / sqrt(q)."""
    y = q * h * h
    if y <= -0.1:
        fast, gap = beta1 + beta2, 4 * beta1 * beta2
        first, second = math.exp(-h / fast), math.exp(-h * fast)
        cos, sin = (first + second) / 2, (first - second) / (2 * beta1)
        first, second = first / fast, second * fast
        return (cos, -(first + second) / 2, h * (first - second) / (4 * gap)), (
            sin,
            (second - first) / (2 * beta1),
            (h * (first + second) - 2 * beta2 * sin) / (4 * beta1 * gap),
        )
    envelope = math.exp(-h * beta2)
    if y < 0.1:
        sinc, sinc_slope = polynomial(_SINC, y)
        cos, sin = envelope * polynomial(_COS, y)[0], envelope * h * sinc
        sin_by_q = envelope * h * h * h * sinc_slope
    else:
        cos, sin = envelope * math.cos(beta1 * h), envelope * math.sin(beta1 * h) / beta1
        sin_by_q = (h * cos - sin) / (2 * q)
    return (cos, -beta2 * cos - q * sin, h * (sin - cos / beta2) / 8), (
        sin,
        cos - beta2 * sin,
        -h * sin / (8 * beta2) - sin_by_q / 4,
    )


@helper
def _rates(b: float) -> tuple[float, float, float]:
    """q, beta1 and beta2."""
    return (2 - b) / 4, math.sqrt(abs(2 - b)) / 2, math.sqrt(2 + b) / 2


@loop
def _add_odd(dim: int, rows: np.ndarray, start: float, h: np.ndarray, b: float) -> None:
    q, beta1, beta2 = _rates(b)
    size, growth = math.pi / (4 * beta2), -1 / (8 * beta2 * beta2)
    for i in range(len(h)):
        x = h[i]
        if x < start:
            continue
        cos, sin = _damped_waves(x, q, beta1, beta2)
        if dim == 1:
            by_b = cos[2] + growth * cos[0] + beta2 * sin[2]
            _add(rows, i, size * (cos[0] + beta2 * sin[0]), -size * sin[0], size * by_b)
        elif abs(q) * x * x < 0.1:
            sinc, slope = polynomial(_SINC, q * x * x)
            envelope = size * math.exp(-x * beta2)
            by_b = sinc * growth * (1 + x * beta2) - slope * x * x / 4
            by_h = 2 * q * x * slope - beta2 * sinc
            _add(rows, i, envelope * sinc, envelope * by_h, envelope * by_b)
        else:
            scale = size / x
            by_h, by_b = sin[1] - sin[0] / x, sin[2] + growth * sin[0]
            _add(rows, i, scale * sin[0], scale * by_h, scale * by_b)


@helper
def _angle_ratio(b: float) -> tuple[float, float]:
    """With its derivative."""
    q, beta1, beta2 = _rates(b)
    if abs(q) < 0.01:
        arcsin, by_q = polynomial(_ARCSIN, q)
    else:
        arcsin = (math.atan2(beta1, beta2) if q > 0 else math.log(beta1 + beta2)) / beta1
        by_q = (1 / beta2 - arcsin) / (2 * q)
    return arcsin / beta2, -(by_q + arcsin / (2 * beta2 * beta2)) / (4 * beta2)


@loop
def _add_plane_series(
    matrices: np.ndarray, rows: np.ndarray, start: float, h: np.ndarray, b: float
) -> None:
    ratio, ratio_by_b = _angle_ratio(b)
    plain, logged, plain_by_b, logged_by_b = np.empty((4, matrices.shape[1]))
    for m in range(len(plain)):
        first, second = polynomial(matrices[0, m], b), polynomial(matrices[1, m], b)
        plain[m] = ratio * first[0] + second[0]
        plain_by_b[m] = ratio_by_b * first[0] + ratio * first[1] + second[1]
        logged[m], logged_by_b[m] = polynomial(matrices[2, m], b)
    for i in range(len(h)):
        if h[i] < start or h[i] >= SERIES_REACH:
            continue
        half = h[i] / 2
        y, logarithm = half * half, math.log(half) if half > 0 else 0.0
        first, second = polynomial(plain, y), polynomial(logged, y)
        series = first[0] + logarithm * second[0]
        rows[0, i] += ratio / 2 + y * series
        if len(rows) > 1:
            rows[1, i] += half * (series + y * (first[1] + logarithm * second[1]) + second[0] / 2)
            by_b = polynomial(plain_by_b, y)[0] + logarithm * polynomial(logged_by_b, y)[0]
            rows[2, i] += ratio_by_b / 2 + y * by_b


@summing_loop
def _add_plane_tail(
    rule: np.ndarray, rows: np.ndarray, start: float, h: np.ndarray, b: float
) -> None:
    q, beta1, beta2 = _rates(b)
    for i in range(len(h)):
        x = h[i]
        if x < start or x < SERIES_REACH:
            continue
        cos, sin = _damped_waves(x, q, beta1, beta2)
        damped, wide = 4 * beta2 * x, 4 * x * cos[0]
        of_sin = of_cos = by_across = by_damped = 0.0
        for k in range(rule.shape[1]):
            node = rule[0, k]
            product = math.sqrt(4 * x * x + node * (damped + node))
            total = damped + 2 * (node + product)
            inverse = 1 / (product * total)
            term = rule[1, k] * math.sqrt(total) * inverse
            of_sin, of_cos = of_sin + term * total, of_cos + term
            by_total = term * (sin[0] * total - wide) * product * inverse / 2
            by_product = 2 * by_total - term * (sin[0] * total + wide) * total * inverse
            by_square = by_product * total * inverse / 2
            by_across, by_damped = by_across + by_square, by_damped + by_total + by_square * node
        value = sin[0] * of_sin + wide * of_cos
        by_h = sin[1] * of_sin + 4 * (cos[0] + x * cos[1]) * of_cos
        by_h += 8 * x * by_across + 4 * beta2 * by_damped
        by_b = sin[2] * of_sin + 4 * x * cos[2] * of_cos
        by_b += (4 * x * by_damped - value / beta2) / (8 * beta2)
        _add(rows, i, value / (4 * beta2), by_h / (4 * beta2), by_b / (4 * beta2))


@loop
def _add_plane_distant(
    tables: np.ndarray, rows: np.ndarray, start: float, h: np.ndarray, b: float
) -> None:
    gap = math.sqrt(b - 2) * math.sqrt(b + 2)
    fast = math.sqrt((b + gap) / 2)
    log_fast = math.log(fast)
    for i in range(len(h)):
        x = h[i]
        if x < start:
            continue
        if x * fast <= 1e-15:
            value = 2 * log_fast / gap
            _add(rows, i, value, 0.0, (1 - value * b) / (gap * gap))
            continue
        log_x = math.log(x)
        low, high = (x / fast, log_x - log_fast), (x * fast, log_x + log_fast)
        value = (scaled_k(tables[0], *low) - scaled_k(tables[0], *high)) / gap
        rows[0, i] += value
        if len(rows) > 1:
            first, second = scaled_k(tables[1], *low), scaled_k(tables[1], *high)
            rows[1, i] += (second - first) / (x * gap)
            rows[2, i] += ((first + second) / 2 - value * b) / (gap * gap)


@functools.cache
def transform_adder(dim: int) -> Loop:
    """`add(rows, start, h, b)`."""
    if dim != 2:
        return functools.partial(_add_odd, dim)
    tables, matrices, rule = k_tables(), fourth_order.series_matrices(), fourth_order.tail_rule()

    def add(rows: np.ndarray, start: float, h: np.ndarray, b: float) -> None:
        if b > WELL_APART:
            _add_plane_distant(tables, rows, start, h, b)
        else:
            _add_plane_series(matrices, rows, start, h, b)
            _add_plane_tail(rule, rows, start, h, b)

    return add


@functools.cache
def transform(dim: int) -> Loop:
    """`fourth_order_transform(dim, h, b)`."""
    add = transform_adder(dim)
    return lambda rows, h, b: add(rows, 0.0, h, b)
