"""Stationary fields on a grid, by filtering white noise on a torus."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from spartan_bayes._parallel import cores
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.table import evaluate_density
from spartan_bayes.solvers.tabulated import tabulated
from spartan_bayes.space.grid import Grid

TOLERANCE = 1e-5  # of an embedding's covariance, as a fraction of the variance


class Filter(NamedTuple):
    torus: tuple[int, ...]
    gains: np.ndarray  # in the layout of rfftn
    error: float  # a bound on that of the covariance, as a fraction of the variance

    def draw(self, grid: Grid, rng: np.random.Generator) -> np.ndarray:
        workers = cores() if self.gains.size > 2**16 else 1
        spectrum = fft.rfftn(rng.standard_normal(self.torus), workers=workers)
        spectrum *= self.gains
        return fft.irfftn(spectrum, self.torus, workers=workers)[tuple(map(slice, grid.shape))]


def circulant_embedding(kernel: Kernel, grid: Grid, most_cells: int) -> Filter:
    """The first exact embedding among ever larger tori, or else the best (Wood and Chan 1994)."""
    extents = np.multiply(np.subtract(grid.shape, 1), grid.spacing)
    best, margin = None, 0.0
    while True:
        wanted = [
            1 if count == 1 else 2 * count - 1 + 2 * math.ceil(margin / step)
            for count, step in zip(grid.shape, grid.spacing, strict=True)
        ]
        torus = tuple(fft.next_fast_len(count, real=True) for count in wanted)
        if best is not None and (best.error <= TOLERANCE or math.prod(torus) > most_cells):
            return best
        tried = _embed(kernel, grid, torus)
        best = tried if best is None or tried.error < best.error else best
        margin = 2 * margin or (extents.max() or 1.0) / 2


def periodic_filter(kernel: Kernel, grid: Grid) -> Filter:
    """The spectral density at the grid's own frequencies (Hristopulos 2015, section VII)."""
    gains = 0.0
    for term in getattr(kernel, "terms", [kernel]):
        if term.dim != grid.dim:
            raise ValueError(f"method='fft' needs a kernel with dim={grid.dim}, like the grid.")
        axes = [
            2 * np.pi * fft.fftfreq(*axis) for axis in zip(grid.shape, grid.spacing, strict=True)
        ]
        axes[-1] = np.abs(axes[-1][: grid.shape[-1] // 2 + 1])
        stretch = _stretch(term, grid.dim)
        density = evaluate_density(term, _lengths(axes, np.linalg.inv(stretch).T))
        gains = gains + density / (abs(np.linalg.det(stretch)) * math.prod(grid.spacing))
    return Filter(grid.shape, np.sqrt(gains), math.nan)


def _embed(kernel: Kernel, grid: Grid, torus: tuple[int, ...]) -> Filter:
    lags = [
        step * fft.fftfreq(count, 1 / count)
        for count, step in zip(torus, grid.spacing, strict=True)
    ]
    covariance = np.zeros(torus)
    for term in getattr(kernel, "terms", [kernel]):
        distances = _lengths(lags, _stretch(term, grid.dim))
        covariance += tabulated(term, distances.max() or 1.0)(distances)
    eigenvalues = fft.rfftn(covariance, workers=cores()).real
    # Raising the negative ones to zero adds a field of at most this variance.
    added = -2 * eigenvalues[eigenvalues < 0].sum() / covariance.size
    return Filter(torus, np.sqrt(np.maximum(eigenvalues, 0)), added / covariance.flat[0])


def _stretch(kernel: Kernel, dim: int) -> np.ndarray:
    return np.eye(dim) if kernel.anisotropy is None else np.asarray(kernel.anisotropy.matrix)


def _lengths(axes: list[np.ndarray], matrix: np.ndarray) -> np.ndarray:
    """The length of x @ matrix, for each x on the grid of these axes."""
    mesh = np.meshgrid(*axes, indexing="ij", sparse=True)
    images = (sum(x * w for x, w in zip(mesh, column, strict=True) if w) for column in matrix.T)
    return np.sqrt(sum(np.square(image) for image in images))
