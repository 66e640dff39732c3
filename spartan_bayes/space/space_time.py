"""The order and the neighbours of sites that each have a time.

How many kilometres a day is worth is unknown until the fit is made. So the neighbours are the
nearest under several rates of exchange, from the same place at any time to the same time.
"""

import numpy as np

from spartan_bayes.space.neighbors import OrderedSearch, OrderedSites
from spartan_bayes.space.sites import diameter, nearest_distances

RATES = (1.0, 1 / 6, 6.0, 0.0)  # as multiples of `length_of_time`
RATES_OF_ONE_FIELD = RATES[:3]  # with no lasting field among them
SAME_TIME = (1e6,)
_NUMBERS_A_CHUNK = 2**22
_FEWEST_SITES_IN_A_SLICE, _MOST_SLICES_MEASURED = 5, 20


def length_of_time(sites: np.ndarray, times: np.ndarray) -> float:
    """The rate at which one step in time is as long as the way to the next site of that time.

    Where sites seldom share a time, the whole period is as long as the region is wide.
    """
    distinct, slice_of, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) < 2:
        return 1.0
    full = np.flatnonzero(counts >= _FEWEST_SITES_IN_A_SLICE)
    if 2 * counts[full].sum() >= len(times):
        some = full[:: -(-len(full) // _MOST_SLICES_MEASURED)]
        spacings = np.concatenate([nearest_distances(sites[slice_of == each]) for each in some])
        if spacings.size:
            return float(np.median(spacings) / np.median(np.diff(distinct)))
    return (diameter(sites) or 1.0) / float(np.ptp(distinct))


class SearchInTime:
    """As `OrderedSearch`, for points whose last coordinate is the time, as a length."""

    def __init__(self, points: np.ndarray, rates: tuple[float, ...]) -> None:
        self._stretches = [np.append(np.ones(points.shape[1] - 1), rate) for rate in rates]
        self._searches = [OrderedSearch(points * stretch) for stretch in self._stretches]

    def nearest(self, queries: np.ndarray, count: int, before: np.ndarray | None) -> np.ndarray:
        """The nearest under each rate, then the second nearest under each, and so on."""
        found = np.empty((len(queries), count), np.int32)
        step = max(1, _NUMBERS_A_CHUNK // (count * len(self._searches)))
        for start in range(0, len(queries), step):
            part = slice(start, start + step)
            limits = None if before is None else before[part]
            each = [
                search.nearest(queries[part] * stretch, count, limits)
                for search, stretch in zip(self._searches, self._stretches, strict=True)
            ]
            found[part] = _first_distinct(np.stack(each, axis=2).reshape(len(each[0]), -1), count)
        return found


class OrderedInTime(OrderedSites):
    """The last coordinate is the time, as a length."""

    def __init__(self, sites: np.ndarray, rates: tuple[float, ...]) -> None:
        super().__init__(sites)
        self._in_time = SearchInTime(self._points, rates)

    def earlier_neighbors(self, ranks: np.ndarray, neighbors: int) -> np.ndarray:
        found = self._in_time.nearest(self._points[ranks], neighbors, ranks)
        return self._rows[np.column_stack([found, ranks])]

    def nearest(self, framed: np.ndarray, neighbors: int, scales: tuple[float, ...]) -> np.ndarray:
        return self._rows[self._in_time.nearest(framed, neighbors, None)]


def _first_distinct(lists: np.ndarray, count: int) -> np.ndarray:
    """Of each row, followed by -1 where it has too few."""
    order = np.argsort(lists, axis=1, kind="stable")
    ranked = np.take_along_axis(lists, order, axis=1)
    ranked[:, 1:][ranked[:, 1:] == ranked[:, :-1]] = -1
    np.put_along_axis(lists, order, ranked, axis=1)
    firsts = np.argsort(lists < 0, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(lists, firsts, axis=1)
