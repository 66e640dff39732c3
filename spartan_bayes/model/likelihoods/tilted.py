"""A Gaussian times a likelihood, row by row: its mass, mean and variance.

Every rule here and in `tilted_loops` is a trapezoid whose nodes move smoothly with its inputs, so
that finite differences of the results can be trusted.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline

from spartan_bayes._threads import map_slices
from spartan_bayes._types import Array

Rows: TypeAlias = np.ndarray | slice

LEAST_VARIANCE = 1e-14  # of the Gaussian, in squared widths of the likelihood
_STEPS = np.linspace(0, 1, 66)[:, None]
_REACH = 6.0  # in sds of the Gaussian, which bound those of the product
_MOST_STEPS = 100
_ROWS_A_CHUNK = 512
_KNOTS, _LEAST_ROWS_FOR_A_TABLE = 1025, 64
_TABLE_REACH = 60.0


class Tilted(NamedTuple):
    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Edges(NamedTuple):
    """Where in eta each row's likelihood peaks or falls away, and over what width."""

    place: np.ndarray
    width: np.ndarray


def in_chunks(function: Callable[[slice], Array], count: int, size: int) -> Tilted:
    """`function` gives the three results, one above the other, for some of the rows."""
    return Tilted(*np.hstack([np.empty((3, 0)), *map_slices(function, count, size)]))


def about_the_edges(
    log_kernel: Callable[[Rows, np.ndarray], Array],
    slopes: Callable[[Rows, np.ndarray], tuple[Array, Array]],
    edges: Edges,
    mean: np.ndarray,
    variance: np.ndarray,
) -> Tilted:
    """For any likelihood whose product has one peak.

    The nodes crowd about the edge and spread out from it, so they serve an edge that is far
    sharper than the Gaussian as well as one that is far softer.
    """
    variance = np.maximum(variance, LEAST_VARIANCE * edges.width**2)
    peak, sd = _peak(slopes, edges, mean, variance), np.sqrt(variance)

    def of_some(rows: slice) -> np.ndarray:
        place, unit = edges.place[rows] - peak[rows], 1.5 * edges.width[rows]
        low, high = (np.arcsinh((side * sd[rows] - place) / unit) for side in (-_REACH, _REACH))
        u = low + (high - low) * _STEPS
        gap = place + unit * np.sinh(u)
        terms = np.asarray(log_kernel(rows, peak[rows] + gap))
        terms = terms - (gap + (peak[rows] - mean[rows])) ** 2 / (2 * variance[rows])
        highest = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - highest, -700)) * np.cosh(u)
        total = shares.sum(axis=0)
        first = np.einsum("kr,kr->r", shares, gap) / total
        second = np.einsum("kr,kr->r", shares, (gap - first) ** 2) / total
        step = unit * (high - low) * _STEPS[1] / (np.sqrt(2 * np.pi) * sd[rows])
        return np.array([highest + np.log(total * step), peak[rows] + first, second])

    return in_chunks(of_some, len(mean), _ROWS_A_CHUNK)


def alike_rows(y: np.ndarray, sizes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Each large set of rows with one value and one size, and the rows that are left."""
    order = np.lexsort([sizes, y])
    is_new = (np.diff(y[order]) != 0) | (np.diff(sizes[order]) != 0)
    starts = np.flatnonzero(np.concatenate([[True], is_new, [True]]))
    large = np.flatnonzero(np.diff(starts) >= _LEAST_ROWS_FOR_A_TABLE)
    shared, is_left = [order[starts[at] : starts[at + 1]] for at in large], np.ones(len(y), bool)
    for rows in shared:
        is_left[rows] = False
    return shared, np.flatnonzero(is_left)


def from_a_table(
    log_kernel: Callable[[np.ndarray], np.ndarray],
    edges: Edges,
    mean: np.ndarray,
    variance: np.ndarray,
) -> Tilted:
    """As `about_the_edges`, for rows that share one costly likelihood on the scale of a link."""
    place, width = edges.place[0], edges.width[0]
    knots = place + width * np.sinh(np.linspace(-1, 1, _KNOTS) * np.arcsinh(_TABLE_REACH / width))
    spline = CubicSpline(knots, log_kernel(knots[:, None])[:, 0])

    def slopes(_: Rows, eta: np.ndarray) -> tuple[Array, Array]:
        inside = np.clip(eta, knots[0], knots[-1])
        return spline(inside, 1), -spline(inside, 2)

    return about_the_edges(
        lambda _, eta: spline(np.clip(eta.T, knots[0], knots[-1])).T, slopes, edges, mean, variance
    )


def _peak(
    slopes: Callable[[Rows, np.ndarray], tuple[Array, Array]],
    edges: Edges,
    mean: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """Newton's method, kept between the places that are known to lie on either side."""
    peak = mean + (edges.place - mean) * variance / (variance + edges.width**2)
    low, high = np.full(len(mean), -np.inf), np.full(len(mean), np.inf)
    rows = np.arange(len(mean))
    for _ in range(_MOST_STEPS):
        here, pull = peak[rows], (mean[rows] - peak[rows]) / variance[rows]
        slope, curvature = slopes(rows, here)
        precision = np.maximum(curvature, 0.0) + 1 / variance[rows]
        most = np.abs(mean[rows] - here) + 3 * edges.width[rows]
        step = np.clip((slope + pull) / precision, -most, most)
        low[rows] = np.where(step > 0, here, low[rows])
        high[rows] = np.where(step < 0, here, high[rows])
        is_open = step**2 * precision > 1e-6
        peak[rows] = here + step
        rows = rows[is_open]
        astray = rows[(peak[rows] <= low[rows]) | (peak[rows] >= high[rows])]
        peak[astray] = (low[astray] + high[astray]) / 2
        if not rows.size:
            break
    return peak
