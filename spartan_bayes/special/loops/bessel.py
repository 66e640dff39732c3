"""Loops for the functions of `bessel_j` and `bessel_k`."""

import functools
import math

import numpy as np

from spartan_bayes.special.bessel_j import omega_tables
from spartan_bayes.special.bessel_k import GRID, k_table
from spartan_bayes.special.loops import Loop
from spartan_bayes.special.loops.piecewise import helper, locate, loop, polynomial

_START, _STOP, _WIDTH = GRID.start, GRID.stop, GRID.width


@functools.cache
def k_tables() -> np.ndarray:
    """For `scaled_k`, the tables of orders 0 and 1."""
    return np.array([k_table(0.0).T, k_table(1.0).T], order="C")


@helper
def scaled_k(table: np.ndarray, x: float, log_x: float) -> float:
    """x^nu K_nu(x) over its normaliser, from the table of that order."""
    piece, place = locate((min(max(log_x, _START), _STOP) - _START) / _WIDTH, len(table))
    return math.exp(polynomial(table[piece], place)[0] - x)


@loop
def add_second_order(
    dim: int, tables: np.ndarray, rows: np.ndarray, start: float, h: np.ndarray
) -> None:
    """Where h >= start > 0, add the radial transform of 1 / (1 + u^2), for dim <= 4."""
    for i in range(len(h)):
        x = h[i]
        if x < start:
            continue
        if dim % 2:
            value = math.pi / 2 * math.exp(-x) / (x if dim == 3 else 1.0)
            slope = -value * (1 + (dim == 3) / x)
        else:
            log_x = math.log(x)
            k0, k1 = scaled_k(tables[0], x, log_x), scaled_k(tables[1], x, log_x) / x
            value, slope = (k0, -k1) if dim == 2 else (2 * k1 / x, -2 * (k0 + 2 * k1 / x) / x)
        rows[0, i] += value
        if len(rows) > 1:
            rows[1, i] += slope


@loop
def _fill_omega(
    dim: int, pieces: np.ndarray, series: np.ndarray, out: np.ndarray, x: np.ndarray, rate: float
) -> None:
    log_size = math.lgamma(dim / 2) - math.log(math.pi) / 2
    cos, sin = math.cos((dim - 1) * math.pi / 4), math.sin((dim - 1) * math.pi / 4)
    for i in range(len(x)):
        z = x[i] * rate
        if z < len(pieces):
            piece, place = locate(z, len(pieces))
            out[i] = polynomial(pieces[piece], place)[0]
        else:
            even = polynomial(series[0], 1 / (z * z))[0]
            odd = polynomial(series[1], 1 / (z * z))[0] / z
            wave = (even * cos + odd * sin) * math.cos(z) + (even * sin - odd * cos) * math.sin(z)
            out[i] = wave * math.exp(log_size + (dim - 1) / 2 * math.log(2 / z))


@functools.cache
def omega_filler(dim: int) -> Loop:
    """`fill(out, x, rate)` writes omega(dim, rate x)."""
    pieces, series = omega_tables(dim)
    parts = np.array([series.real[::2], series.imag[1::2]])
    return functools.partial(_fill_omega, dim, pieces.T.copy(), parts)


@functools.cache
def three_omegas(dim: int) -> Loop:
    """The sum of omega(dim, x), omega(dim + 2, x) and omega(dim + 4, x), with three weights."""
    dims = dim + 2 * np.arange(4)
    fillers = [omega_filler(int(each)) for each in dims]

    def fill(rows: np.ndarray, x: np.ndarray, *weights: float) -> None:
        waves = np.empty((3 if len(rows) == 1 else 4, len(x)))
        for filler, wave in zip(fillers, waves, strict=False):
            filler(wave, x, 1.0)
        rows[0] = np.einsum("k,ki", weights, waves[:3])
        if len(rows) > 1:
            rows[1], rows[2:] = x * np.einsum("k,ki", weights / -dims[:3], waves[1:]), waves[:3]

    return fill
