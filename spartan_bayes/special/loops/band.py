"""Loops for the integral over 0 < u < band of u^(dim - 1) omega(dim, u h) / P(u).

The method is that of `special.band`, and P(u) = (1 - a u^2)^2 + c u^2 with a = 0 or 1.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from spartan_bayes.special.band import BAND_NODES, NEAR, near_matrix, ray_matrices
from spartan_bayes.special.loops import Loop
from spartan_bayes.special.loops.bessel import add_second_order, k_tables, omega_filler
from spartan_bayes.special.loops.fourth_order import transform_adder
from spartan_bayes.special.loops.piecewise import helper, locate, loop, polynomial, summing_loop
from spartan_bayes.special.quadrature import gauss_rule


@helper
def _denominator(a: float, c: float, squared: float) -> float:
    return (1 - a * squared) * (1 - a * squared) + c * squared


@helper
def _pole(a: float, c: float, band: float) -> tuple[float, float]:
    """The one in the first quadrant that is nearest to the band, in units of the band."""
    if a == 0:
        return 0.0, 1 / (math.sqrt(c) * band)
    beta1, beta2 = math.sqrt(abs(4 - c)) / 2, math.sqrt(abs(c)) / 2
    inner = 1 / ((beta1 + beta2) * band)
    return (0.0, inner) if c >= 4 else (inner, 0.0) if c <= 0 else (beta1 / band, beta2 / band)


@summing_loop
def _products(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """vectors @ matrix.T, too small to be worth BLAS and its threads."""
    products = np.empty((len(vectors), len(matrix)))
    for row in range(len(matrix)):
        for part in range(len(vectors)):
            total = 0.0
            for k in range(matrix.shape[1]):
                total += matrix[row, k] * vectors[part, k]
            products[part, row] = total
    return products


@loop
def _near_pieces(
    dim: int, rule: np.ndarray, matrix: np.ndarray, parts: int, a: float, c: float, band: float
) -> tuple[np.ndarray, np.ndarray]:
    """The value at h = 0 and the near pieces; as a second part, their derivatives in c."""
    real, imag = _pole(a, c, band)
    centre = min(real, 1.0)
    width = min(math.hypot(real - centre, imag), 1.0)
    low = math.asinh(-centre / width)
    span, first = math.asinh((1 - centre) / width) - low, math.exp(low)
    totals, weights = np.zeros(parts), np.empty((parts, rule.shape[1]))
    basis = np.ones((matrix.shape[1], rule.shape[1]))
    for k in range(rule.shape[1]):  # as in `peak_rule`
        growth = math.expm1(span * rule[0, k])
        rising = first * (1 + growth)
        x = width / 2 * growth * (first + 1 / rising)
        squared = band * band * x * x
        inverse = 1 / _denominator(a, c, squared)
        weight = rule[1, k] * span * width / 2 * (rising + 1 / rising) * x ** (dim - 1) * inverse
        for part in range(parts):
            totals[part] += weight
            weights[part, k] = weight * x * x
            weight *= -squared * inverse
        basis[1, k] = 2 * x * x - 1
    for m in range(2, len(basis)):
        for k in range(basis.shape[1]):
            basis[m, k] = 2 * basis[1, k] * basis[m - 1, k] - basis[m - 2, k]
    return totals, _products(matrix, _products(basis, weights))


@loop
def _on_ray(nodes: np.ndarray, parts: int, a: float, c: float, band: float) -> np.ndarray:
    values = np.empty((parts, 2 * len(nodes)))
    for k in range(len(nodes)):
        squared = band * band * nodes[k]
        below = _denominator(a, c, squared)
        value = inverse = below.conjugate() * (1 / (below.real**2 + below.imag**2))
        for part in range(parts):
            values[part, k], values[part, len(nodes) + k] = value.real, value.imag
            value *= -squared * inverse
    return values


@loop
def _fill_without_residues(
    dim: int,
    rule: np.ndarray,
    near_map: np.ndarray,
    ray_nodes: np.ndarray,
    ray_maps: np.ndarray,
    rows: np.ndarray,
    h: np.ndarray,
    a: float,
    c: float,
    band: float,
) -> float:
    """Rows for the value, h and c, or fewer. Returns the h from which residues must be added."""
    parts, terms, far_pieces = max(1, len(rows) - 1), ray_maps.shape[2] // 2, ray_maps.shape[1]
    totals, near = _near_pieces(dim, rule, near_map, parts, a, c, band)
    near_pieces, start, scale = near.shape[1] // terms, NEAR / band, band**dim
    ray = 0 if _pole(a, c, band)[0] < 1 else 1
    on_ray = _on_ray(ray_nodes[ray], parts, a, c, band)
    furthest = start
    for x in h:
        furthest = max(furthest, x)
    used = 1 + locate(math.log(furthest / start), far_pieces)[0]
    far = _products(ray_maps[ray, :used].reshape(-1, on_ray.shape[1]), on_ray)
    near, far = near.reshape(parts, near_pieces, terms), far.reshape(parts, used, 2, terms)
    for i in range(len(h)):
        z = h[i] * band
        if h[i] < start:
            piece, place = locate(z * near_pieces / NEAR, near_pieces)
            for part in range(parts):
                value, slope = polynomial(near[part, piece], place)
                rows[2 * part, i] = scale * (totals[part] - z * z * value)
                if part == 0 and len(rows) > 1:
                    rows[1, i] = -2 * scale * band * z * (value + z * slope * near_pieces / NEAR)
            continue
        log_ratio, cos, sin = math.log(h[i] / start), math.cos(z), math.sin(z)
        size, is_past = scale / math.sqrt(z) ** (dim - 1), log_ratio > far_pieces
        if is_past:
            size *= math.exp(far_pieces - log_ratio)
        piece, place = locate(min(log_ratio, far_pieces), used)
        for part in range(parts):
            real = polynomial(far[part, piece, 0], place)
            imag = polynomial(far[part, piece, 1], place)
            value = real[0] * cos - imag[0] * sin
            rows[2 * part, i] = size * value
            if part == 0 and len(rows) > 1:
                slope = -value if is_past else 2 * (real[1] * cos - imag[1] * sin)
                slope = (slope - (dim - 1) / 2 * value) / z - real[0] * sin - imag[0] * cos
                rows[1, i] = size * band * slope
    return start if ray == 0 else math.inf


@loop
def _times_edge(dim: int, row: np.ndarray, a: float, c: float, band: float) -> None:
    height = band ** (dim - 1) / _denominator(a, c, band * band)
    for i in range(len(row)):
        row[i] *= height


def _band_filler(dim: int) -> Callable[..., tuple[np.ndarray, float]]:
    """It returns the rows that still need the residues, and the h from which they do."""
    near, (nodes, rays) = near_matrix(dim), ray_matrices(dim)
    terms, width = len(near), rays.shape[-1]
    rays = rays.reshape(2, 2 * terms, -1, width).swapaxes(1, 2).copy()
    near = near.swapaxes(0, 1).reshape(-1, near.shape[-1])
    tables, omega = (np.array(gauss_rule(BAND_NODES)), near, nodes, rays), omega_filler(dim)

    def fill(
        rows: np.ndarray, h: np.ndarray, a: float, c: float, band: float
    ) -> tuple[np.ndarray, float]:
        if len(rows) > 1:  # the derivative in the band is the integrand at its edge
            omega(rows[-1], h, band)
            _times_edge(dim, rows[-1], a, c, band)
            rows = rows[:-1]
        return rows, _fill_without_residues(dim, *tables, rows, h, a, c, band)

    return fill


@functools.cache
def fourth_order(dim: int) -> Loop:
    """Of h, b and the band, for P = 1 + b u^2 + u^4 and dim <= 3."""
    on_band, add_residues = _band_filler(dim), transform_adder(dim)

    def fill(rows: np.ndarray, h: np.ndarray, b: float, band: float) -> None:
        add_residues(*on_band(rows, h, 1.0, b + 2, band), h, b)

    return fill


@functools.cache
def second_order(dim: int) -> Loop:
    """Of h and the band, for P = 1 + u^2 and dim <= 4."""
    on_band, tables = _band_filler(dim), k_tables()

    def fill(rows: np.ndarray, h: np.ndarray, band: float) -> None:
        add_second_order(dim, tables, *on_band(rows, h, 0.0, 1.0, band), h)

    return fill
