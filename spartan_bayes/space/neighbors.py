"""The max-min ordering of sites, and each site's nearest neighbours among those before it."""

from typing import NamedTuple, Self

import numpy as np

from spartan_bayes._parallel import set_up_bar
from spartan_bayes._threads import map_slices
from spartan_bayes.space.tree import build_tree, farthest_first, nearest_allowed, over_nodes

NEAREST = (0.0,)
_STEPS_A_CALL = 20_000  # compiled code does not see Ctrl-C, so it returns this often
_TICKS = 2.0**24
_SITES_FOR_A_MEDIAN = 2000


class SearchFrame(NamedTuple):
    """Coordinates in which neighbours are sought: centred, stretched, scaled and rounded.

    On a regular grid many distances tie. Rounding makes the ties fall the same way whatever the
    units and the origin.
    """

    origin: np.ndarray
    scale: float
    stretch: np.ndarray | None = None  # of determinant one; distances are those of sites @ stretch

    @classmethod
    def of(cls, sites: np.ndarray, stretch: np.ndarray | None = None) -> Self:
        origin = np.median(sites, axis=0)
        reach = np.linalg.norm(sites - origin, axis=1)
        typical = np.median(reach) or reach.max() or 1.0
        return cls(origin, _TICKS / typical, stretch)

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        ticks = np.round((sites - self.origin) * self.scale)
        if self.stretch is None:
            return ticks
        # Not by BLAS, whose rounding of one row may depend on the number of rows.
        return np.round((ticks[:, :, None] * self.stretch).sum(axis=1))

    def invert(self, points: np.ndarray) -> np.ndarray:
        ticks = points if self.stretch is None else points @ np.linalg.inv(self.stretch)
        return ticks / self.scale + self.origin


def max_min_order(
    points: np.ndarray, gaps: np.ndarray | None = None, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Order points so that each is the farthest from all before it (Guinness 2018).

    Args:
        points: Shape (n, d). The result does not depend on the order of distinct rows.
        gaps: Each point's distance to a set that comes before them all. Without one the order
            starts in the middle.
        count: Stop after this many.

    Returns:
        The rows in order, and each one's distance to those before it.
    """
    labels = np.lexsort(points.T)
    points = np.ascontiguousarray(points[labels])
    if gaps is None:
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        squared = np.full(len(points), np.finfo(float).max)
        squared[np.argmin(((points - middle) ** 2).sum(axis=1))] = np.inf
    else:
        squared = gaps[labels] ** 2
    tree = build_tree(points)
    by_leaf = tree.arrange(squared, -1.0)
    widest = over_nodes(by_leaf.max(axis=1), np.maximum)
    holder = _holders(np.where(tree.rows >= 0, tree.rows, len(points)), by_leaf, widest)
    count = len(points) if count is None else min(count, len(points))
    order, spacing = np.empty(count, np.int64), np.empty(count)
    with set_up_bar("Ordering sites", count) as bar:
        for start in range(0, count, _STEPS_A_CALL):
            part = slice(start, start + _STEPS_A_CALL)
            farthest_first(tree, points, by_leaf, widest, holder, order[part], spacing[part])
            bar.update(len(order[part]))
    return labels[order], np.sqrt(spacing)


def _holders(rows: np.ndarray, gaps: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """For each node, the first row whose gap is the node's widest."""
    leaves, none = len(rows), np.iinfo(np.int64).max
    holder = np.zeros(2 * leaves, np.int64)
    holder[leaves:] = np.where(gaps == widest[leaves:, None], rows, none).min(axis=1)
    while leaves > 1:
        parents, children = slice(leaves // 2, leaves), slice(leaves, 2 * leaves)
        ties = widest[children].reshape(-1, 2) == widest[parents, None]
        holder[parents] = np.where(ties, holder[children].reshape(-1, 2), none).min(axis=1)
        leaves //= 2
    return holder


class OrderedSearch:
    """Finds near points among the first so many of a sequence.

    Args:
        points: Shape (n, d), in their order.
        spacing: Each one's distance to those before it; needed only for searches across scales.
    """

    def __init__(self, points: np.ndarray, spacing: np.ndarray | None = None) -> None:
        self.count = len(points)
        self._tree = tree = build_tree(points)
        ranks = tree.arrange(np.arange(self.count), np.iinfo(np.int64).max)
        squared = tree.arrange(np.zeros(self.count) if spacing is None else spacing**2, -1.0)
        self._labels = (
            ranks,
            over_nodes(ranks.min(axis=1), np.minimum),
            squared,
            over_nodes(squared.max(axis=1), np.maximum),
        )

    @property
    def by_place(self) -> np.ndarray:
        """The ranks, arranged so that points near in the list are near in space."""
        return self._tree.rows[self._tree.rows >= 0]

    def nearest(
        self,
        queries: np.ndarray,
        neighbors: int,
        before: np.ndarray | None = None,
        scales: tuple[float, ...] = NEAREST,
    ) -> np.ndarray:
        """Ranks of each query's neighbours among those ranked `before` it; -1 where none is left.

        The neighbours come in equal shares, one for each of `scales`. A share takes the nearest
        points whose spacing is at least that multiple of the distance to the nearest of all. So
        a query in a wide gap sees all its shores, and not only the closest few metres of one.
        """
        queries = np.ascontiguousarray(queries, dtype=np.float64)
        limits = np.full(len(queries), self.count) if before is None else before.astype(np.int64)
        coarseness = np.square(scales)
        found = np.empty((len(queries), neighbors), np.int32)

        def search(part: slice) -> int:
            nearest_allowed(
                self._tree, *self._labels, queries[part], limits[part], coarseness, found[part]
            )
            return part.stop - part.start

        if neighbors:
            with set_up_bar("Finding neighbours", len(queries)) as bar:
                for done in map_slices(search, len(queries), max(1, 100_000 // neighbors)):
                    bar.update(done)
        return found


class OrderedSites:
    """Sites in max-min order, ready for searches. Results are rows of `sites`."""

    def __init__(self, sites: np.ndarray, stretch: np.ndarray | None = None) -> None:
        self.sites, self.frame = sites, SearchFrame.of(sites, stretch)
        points = self.frame(sites)
        order, self._spacing = self._order(points)
        self._points = points[order]
        self._rows = np.append(order, -1).astype(np.int32)  # so that rank -1 stays -1
        self._search = OrderedSearch(self._points, self._spacing)

    @staticmethod
    def _order(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return max_min_order(points)

    @property
    def ranks_by_place(self) -> np.ndarray:
        """Every rank. Consecutive ones are near in space, so that a pass stays in the cache."""
        return self._search.by_place.astype(np.int32)

    def earlier_neighbors(self, ranks: np.ndarray, neighbors: int) -> np.ndarray:
        """For each of `ranks`, a row of its nearest earlier sites that ends with its own."""
        found = self._search.nearest(self._points[ranks], neighbors, before=ranks)
        return self._rows[np.column_stack([found, ranks])]

    def nearest(self, framed: np.ndarray, neighbors: int, scales: tuple[float, ...]) -> np.ndarray:
        """`OrderedSearch.nearest`, for queries in the search frame."""
        return self._rows[self._search.nearest(framed, neighbors, scales=scales)]

    def gaps(self, framed: np.ndarray) -> np.ndarray:
        """The distance from each query to the nearest site, in the search frame."""
        return np.linalg.norm(framed - self._points[self._search.nearest(framed, 1)[:, 0]], axis=1)

    def typical_radius(self, count: int) -> float:
        """The median radius about a site that holds `count` other places, in the search frame."""
        distinct = int(np.count_nonzero(self._spacing))
        some = self._points[: distinct : -(-distinct // _SITES_FOR_A_MEDIAN)]
        found = self._search.nearest(some, min(count + 1, distinct), np.full(len(some), distinct))
        return float(np.median(np.linalg.norm(some - self._points[found[:, -1]], axis=1)))
