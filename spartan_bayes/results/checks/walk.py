"""The rows that the checks of a fit visit, from the widely spaced to the close."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.space.neighbors import OrderedSearch, SearchFrame, max_min_order

_FEW_SITES = 400
_NEIGHBORS = 30
# More would only find misfits too small to matter. Few sites are conditioned on exactly.
_MOST_ROWS, _MOST_ROWS_AT_FEW_SITES = 10_000, 600
_MOST_ROWS_A_SITE = 8  # so that a row's neighbours reach other sites too


class Walk(NamedTuple):
    """One row of each site in max-min order, and then further rows of those sites.

    It does not depend on the units, the origin or the order of the rows.

    Attributes:
        points: The rows' sites, in a `SearchFrame`.
        spacing: For the first row of each site, its distance to the sites before it.
        neighbors: For each step the nearest earlier ones, with -1 for an empty place.
    """

    rows: np.ndarray
    points: np.ndarray
    spacing: np.ndarray
    neighbors: np.ndarray

    @classmethod
    def through(cls, sites: np.ndarray, response: np.ndarray) -> Self:
        frame = SearchFrame.of(sites)
        points = frame(sites)
        repeats = Repeats(points)
        if is_small := len(repeats.sites) <= _FEW_SITES:
            most, (order, spacing) = _MOST_ROWS_AT_FEW_SITES, _max_min_of_few(repeats.sites)
        else:
            most, (order, spacing) = _MOST_ROWS, max_min_order(repeats.sites, count=_MOST_ROWS)
        rows = repeats.first_rows[order]
        if repeats.exist:
            rows = _in_rounds(repeats, order, response)[:most]
        points = points[rows]
        if is_small:
            neighbors = _neighbors_of_few(points)
        else:
            neighbors = OrderedSearch(points).nearest(points, _NEIGHBORS, np.arange(len(rows)))
        return cls(rows, points, spacing / frame.scale, neighbors)

    @property
    def is_small(self) -> bool:
        return len(self.spacing) <= _FEW_SITES


def _max_min_of_few(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `max_min_order`, whose loops a small fit would have to compile."""
    labels = np.lexsort(points.T)
    points, order, spacing = points[labels], [], []
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    gaps, step = np.full(len(points), np.inf), np.argmin(((points - middle) ** 2).sum(axis=1))
    for _ in points:
        order.append(step)
        spacing.append(gaps[step])
        gaps = np.minimum(gaps, ((points - points[step]) ** 2).sum(axis=1))
        step = np.argmax(gaps)
    return labels[order], np.sqrt(spacing)


def _neighbors_of_few(points: np.ndarray) -> np.ndarray:
    distances = cdist(points, points)
    distances[np.triu_indices(len(points))] = np.inf
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :_NEIGHBORS]
    return np.where(nearest < np.arange(len(points))[:, None], nearest, -1)


def _in_rounds(repeats: Repeats, order: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A row of each site in `order`, then another of each, and so on. Ties count once."""
    step_of_site = np.full(len(repeats.sites), -1)
    step_of_site[order] = np.arange(len(order))
    steps = step_of_site[repeats.site_of]
    rows = np.flatnonzero(steps >= 0)
    rows = rows[np.lexsort([steps[rows], response[rows]])]
    rows = rows[np.append(True, (np.diff(steps[rows]) != 0) | (np.diff(response[rows]) != 0))]
    # Sorting forgot the table's order, and a fixed shuffle forgets the values' order.
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[np.argsort(steps[rows], kind="stable")]
    rounds = np.arange(len(rows)) - np.searchsorted(steps[rows], steps[rows])
    in_turn = np.argsort(rounds, kind="stable")
    return rows[in_turn[rounds[in_turn] < _MOST_ROWS_A_SITE]]
