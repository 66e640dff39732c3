"""The order and the neighbours of sites that each have a time.

The nearest alone serve badly. A site needs its own past, its neighbours, and their past, by which
to tell what is new. So from near candidates we pick, one at a time, the one that says most beside
those already picked (Huan et al. 2023). The covariance that judges this is a nominal one, since the
true one is not known until the fit is made.
"""

from typing import NamedTuple

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._threads import run_slices
from spartan_bayes.space.neighbors import OrderedSearch, OrderedSites, max_min_order
from spartan_bayes.space.sites import diameter, nearest_distances

# Candidates are the nearest under each of these multiples of `length_of_time`.
_RATES, _CANDIDATES_A_NEIGHBOR = (1.0, 0.25, 4.0, 0.0), 4
_REACH = 5.0  # of the nominal covariance in space, in spacings
_NUMBERS_A_CHUNK, _QUERIES_A_TASK = 2**22, 256
_FEWEST_SITES_IN_A_SLICE, _MOST_SLICES_MEASURED, _SITES_FOR_A_SPACING = 5, 20, 2000


class Nominal(NamedTuple):
    """exp(-distance / reach) (exp(-lag / memory) + lasting), and noise. Lengths are in spacings."""

    memory: float
    lasting: float
    noise: float

    def without_memory(self) -> "Nominal":
        return self._replace(memory=1e-12)


OF_ONE_FIELD, OF_OBSERVATIONS = Nominal(3.0, 0.0, 1e-4), Nominal(2.0, 0.5, 0.1)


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


def site_by_site(points: np.ndarray) -> np.ndarray:
    """The sites in max-min order, each with all its times. The last coordinate is the time."""
    sites, site_of = np.unique(points[:, :-1], axis=0, return_inverse=True)
    return np.lexsort([points[:, -1], np.argsort(max_min_order(sites)[0])[site_of]])


class SearchInTime:
    """As `OrderedSearch`, for points whose last coordinate is the time, as a length."""

    def __init__(self, points: np.ndarray, nominal: Nominal, spacing: float) -> None:
        self._stretches = [np.append(np.ones(points.shape[1] - 1), rate) for rate in _RATES]
        self._searches = [OrderedSearch(points * stretch) for stretch in self._stretches]
        self._units = spacing * np.append(np.full(points.shape[1] - 1, _REACH), nominal.memory)
        self._points, self._nominal = points, nominal

    def nearest(self, queries: np.ndarray, count: int, before: np.ndarray | None) -> np.ndarray:
        """The most telling come first."""
        found = np.empty((len(queries), count), np.int32)
        wanted = min(_CANDIDATES_A_NEIGHBOR * count, len(self._points))
        step = max(1, _NUMBERS_A_CHUNK // (wanted * len(_RATES)))
        for start in range(0, len(queries), step):
            part = slice(start, start + step)
            limits = None if before is None else before[part]
            each = [
                search.nearest(queries[part] * stretch, max(count, wanted // 2), limits)
                for search, stretch in zip(self._searches, self._stretches, strict=True)
            ]
            candidates = _first_distinct(np.stack(each, axis=2).reshape(len(each[0]), -1), wanted)
            self._pick(np.ascontiguousarray(queries[part]), candidates, found[part])
        return found

    def _pick(self, queries: np.ndarray, candidates: np.ndarray, found: np.ndarray) -> None:
        fixed = self._points, 1 / self._units, *self._nominal[1:]

        def pick(some: slice) -> None:
            _most_telling(*fixed, queries[some], candidates[some], found[some])

        run_slices(pick, len(queries), _QUERIES_A_TASK)


class OrderedInTime(OrderedSites):
    """The last coordinate is the time, as a length."""

    def __init__(self, sites: np.ndarray, nominal: Nominal) -> None:
        super().__init__(sites)
        some = self._points[:: 1 + len(sites) // _SITES_FOR_A_SPACING]
        gaps = np.linalg.norm(some - self._points[self._search.nearest(some, 2)[:, 1]], axis=1)
        self.spacing = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        self._in_time = SearchInTime(self._points, nominal, self.spacing)

    def earlier_neighbors(self, ranks: np.ndarray, neighbors: int) -> np.ndarray:
        found = self._in_time.nearest(self._points[ranks], neighbors, ranks)
        return self._rows[np.column_stack([found, ranks])]

    def nearest(self, framed: np.ndarray, neighbors: int, scales: tuple[float, ...]) -> np.ndarray:
        return self._rows[self._in_time.nearest(framed, neighbors, None)]

    @staticmethod
    def _order(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return site_by_site(points), np.zeros(len(points))


@compiled(fastmath=True)
def _most_telling(
    points: np.ndarray,
    rates: np.ndarray,
    lasting: float,
    noise: float,
    queries: np.ndarray,
    candidates: np.ndarray,
    found: np.ndarray,
) -> None:
    """Each pick adds a row to a Cholesky factor, whose last column is the query's."""
    count, dim = candidates.shape[1], points.shape[1]
    own, factor = np.empty((dim, count + 1)), np.empty((found.shape[1], count + 1))
    variances, with_query, row = np.empty(count + 1), np.empty(count + 1), np.empty(count + 1)

    def covariances(member: int, out: np.ndarray) -> None:
        out[:] = 0.0
        for axis in range(dim - 1):
            for j in range(count + 1):
                out[j] += ((own[axis, j] - own[axis, member]) * rates[axis]) ** 2
        for j in range(count + 1):
            lag = min(abs(own[-1, j] - own[-1, member]) * rates[-1], 200.0)
            out[j] = np.exp(-min(np.sqrt(out[j]), 100.0)) * (np.exp(-lag) + lasting)

    for query in range(len(queries)):
        own[:, count], found[query] = queries[query], -1
        for j in range(count):
            own[:, j] = points[candidates[query, j]]
            variances[j] = 1 + lasting + noise if candidates[query, j] >= 0 else -1.0
        covariances(count, with_query)
        for pick in range(found.shape[1]):
            best, most = -1, -1.0
            for j in range(count):
                # Near ties go to the nearer, so that rounding does not decide them.
                if variances[j] > 0 and with_query[j] ** 2 > (1 + 1e-6) * most * variances[j]:
                    best, most = j, with_query[j] ** 2 / variances[j]
            if best < 0:
                break
            found[query, pick] = candidates[query, best]
            covariances(best, row)
            for earlier in range(pick):
                for j in range(count + 1):
                    row[j] -= factor[earlier, j] * factor[earlier, best]
            factor[pick] = row / np.sqrt(variances[best])
            for j in range(count):
                variances[j] -= factor[pick, j] ** 2
                with_query[j] -= factor[pick, j] * factor[pick, count]
            variances[best] = -1.0


def _first_distinct(lists: np.ndarray, count: int) -> np.ndarray:
    """Of each row, followed by -1 where it has too few."""
    order = np.argsort(lists, axis=1, kind="stable")
    ranked = np.take_along_axis(lists, order, axis=1)
    ranked[:, 1:][ranked[:, 1:] == ranked[:, :-1]] = -1
    np.put_along_axis(lists, order, ranked, axis=1)
    firsts = np.argsort(lists < 0, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(lists, firsts, axis=1)
