"""The max-min ordering of sites, and each site's nearest neighbours among those before it."""

from typing import NamedTuple, Self

import numpy as np

from spartan_bayes._threads import run_slices
from spartan_bayes.space.tree import build_tree, farthest_first, nearest_allowed, over_nodes

NEAREST = (0.0,)
_STEPS_A_CALL = 20_000  # compiled code does not see Ctrl-C, so it returns this often
_TICKS = 2.0**24


class SearchFrame(NamedTuple):
    """Coordinates in which neighbours are sought: centred, scaled and rounded.

    On a regular grid many distances tie. Rounding makes the ties fall the same way whatever the
    units and the origin.
    """

    origin: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, sites: np.ndarray, metric: np.ndarray | None = None) -> Self:
        origin = np.median(sites, axis=0)
        matrix = np.eye(sites.shape[1]) if metric is None else metric
        reach = np.linalg.norm((sites - origin) @ matrix, axis=1)
        typical = np.median(reach) or reach.max() or 1.0
        return cls(origin, matrix * (_TICKS / typical))

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        return np.round((sites - self.origin) @ self.matrix)

    def invert(self, points: np.ndarray) -> np.ndarray:
        return points @ np.linalg.inv(self.matrix) + self.origin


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
    for start in range(0, count, _STEPS_A_CALL):
        part = slice(start, start + _STEPS_A_CALL)
        farthest_first(tree, points, by_leaf, widest, holder, order[part], spacing[part])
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

        def search(part: slice) -> None:
            nearest_allowed(
                self._tree, *self._labels, queries[part], limits[part], coarseness, found[part]
            )

        if neighbors:
            run_slices(search, len(queries), max(1, 100_000 // neighbors))
        return found
