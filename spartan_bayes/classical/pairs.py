"""The pairs of sites within a cutoff, a bounded number at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spartan_bayes.space.grid import Grid, find_grid

_BLOCK = 256
_LEAST_SITES_FOR_FFT = 1000
_MOST_FFT_CELLS = 50_000_000


class Pairs(NamedTuple):
    """Groups of pairs that share a lag."""

    distance: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    total: np.ndarray  # the sum of |difference|^power over each group
    lag: np.ndarray | None  # (groups, d), on request


def rounding_slack(sites: np.ndarray, distance: float) -> float:
    """How far a computed distance may overshoot, so that a tie holds in any units and origin."""
    return 1e-10 * distance + 4 * float(np.spacing(np.abs(sites).max()))


def pair_differences(
    sites: np.ndarray, values: np.ndarray, cutoff: float, power: float = 2, lags: bool = False
) -> Iterator[Pairs]:
    """Every pair at most `cutoff` apart, once."""
    lattice = exact_lattice(sites) if power == 2 else None
    if lattice is not None:
        yield LatticePairs(*lattice, cutoff + rounding_slack(sites, cutoff))(values)
        return
    for rows, columns, distance, near in near_blocks(sites, cutoff):
        gaps = np.abs(np.subtract.outer(values[rows], values[columns])[near])
        lag = (sites[rows, None] - sites[columns])[near] if lags else None
        yield Pairs(distance[near], np.ones(len(gaps)), gaps**power, lag)


def near_blocks(
    sites: np.ndarray, cutoff: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of the distance matrix as (rows, columns, distances, mask of the pairs to count).

    The leaves of a k-d tree make compact blocks, and blocks too far apart are never formed.
    """
    reach = cutoff + rounding_slack(sites, cutoff)
    order = KDTree(sites, leafsize=_BLOCK // 8).indices
    blocks = np.array_split(order, 2 ** max(0, math.ceil(math.log2(len(sites) / _BLOCK))))
    lows = np.array([sites[block].min(axis=0) for block in blocks])
    highs = np.array([sites[block].max(axis=0) for block in blocks])
    for first, rows in enumerate(blocks):
        gaps = np.maximum(0, np.maximum(lows[first:] - highs[first], lows[first] - highs[first:]))
        for offset in np.flatnonzero(np.linalg.norm(gaps, axis=1) <= reach):
            columns = blocks[first + offset]
            distance = cdist(sites[rows], sites[columns])
            near = distance <= reach
            yield rows, columns, distance, near if offset else np.triu(near, 1)


def exact_lattice(sites: np.ndarray) -> tuple[Grid, np.ndarray] | None:
    """The grid and cells of many distinct sites that lie on one exactly; otherwise None."""
    if len(sites) < _LEAST_SITES_FOR_FFT:
        return None
    try:
        grid, cells = find_grid(sites, least_fill=0.05)
    except ValueError:
        return None
    nodes = grid.origin + np.column_stack(np.unravel_index(cells, grid.shape)) * grid.spacing
    exact = np.abs(nodes - sites).max() <= rounding_slack(sites, min(grid.spacing)) / 2
    fits = grid.size * 2**grid.dim <= _MOST_FFT_CELLS
    return (grid, cells) if exact and fits and np.bincount(cells).max() == 1 else None


class LatticePairs:
    """Squared differences summed for each lag of a grid with gaps, as convolutions."""

    def __init__(self, grid: Grid, cells: np.ndarray, reach: float) -> None:
        self.grid, self.cells = grid, cells
        longest = np.minimum(reach / np.array(grid.spacing), np.array(grid.shape) - 1).astype(int)
        self.padded = [fft.next_fast_len(int(n), real=True) for n in grid.shape + longest]
        steps = Grid(2 * longest + 1, 1.0, -longest).points.astype(int)
        steps = steps[len(steps) // 2 + 1 :]  # one of each lag and its opposite
        self.present = self._transform(np.ones(len(cells)))
        count = np.rint(self._at(np.abs(self.present) ** 2, steps))
        distance = np.linalg.norm(steps * grid.spacing, axis=1)
        kept = (count > 0) & (distance <= reach)
        self.steps, self.count, self.distance = steps[kept], count[kept], distance[kept]

    def __call__(self, values: np.ndarray) -> Pairs:
        centred = values - values.mean()
        squares = (self._transform(centred**2) * self.present.conj()).real
        total = 2 * self._at(squares - np.abs(self._transform(centred)) ** 2, self.steps)
        lag = self.steps * self.grid.spacing
        return Pairs(self.distance, self.count, np.maximum(total, 0.0), lag)

    def _transform(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.grid.size)
        image[self.cells] = values
        return fft.rfftn(image.reshape(self.grid.shape), self.padded)

    def _at(self, spectrum: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum, self.padded)[tuple(steps.T)]
