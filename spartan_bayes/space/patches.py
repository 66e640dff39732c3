"""Groups of near points that share one large set of neighbours, and so one factorisation."""

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.space.neighbors import OrderedSearch, max_min_order

_BLOCKS_A_SET, _PATCHES_A_SET = 7, 4
_ASKERS = 16  # so many members of a group name its neighbours
_ASKED = 0.4  # how many each one names, as a share of a set's places
_GROUPS_A_SEARCH = 512


class Patches:
    """Sets of `size` rows of `points`, with -1 for an empty place.

    Attributes:
        block_size: How many places, at the end of a set of `blocks`, are the block's own.
    """

    def __init__(self, points: np.ndarray, size: int) -> None:
        self._points, self._size = points, min(size, len(points))
        self.block_size = -(-self._size // _BLOCKS_A_SET)
        order = max_min_order(points)[0]
        # Between two edges the max-min order is of about one spacing, so it may be shuffled.
        edges = self.block_size * 2 ** np.arange(int(np.log2(len(points) / self.block_size)))
        self._blocks = np.vstack(
            [_split(points, level, self.block_size) for level in np.split(order, edges)]
        )
        in_order = self._blocks[self._blocks >= 0]
        self._rows = np.append(in_order, -1).astype(np.int32)  # so that rank -1 stays -1
        self._search = OrderedSearch(points[in_order])
        is_whole = self._size == len(points)
        self._patches = _split(points, order, size if is_whole else -(-size // _PATCHES_A_SET))
        self._patch_of = np.empty(len(points) + 1, np.intp)
        self._patch_of[self._patches] = np.arange(len(self._patches))[:, None]

    def blocks(self, first: int) -> np.ndarray:
        """Each block's earlier neighbours and then itself, if it is near a row from `first` on.

        All the blocks together make a Vecchia approximation.
        """
        counts = (self._blocks >= 0).sum(axis=1)
        starts = np.cumsum(counts) - counts
        middles = np.array([self._points[own[own >= 0]].mean(axis=0) for own in self._blocks])
        around = self._rows[self._search.nearest(middles, self._size, starts)]
        is_near = np.maximum(around.max(axis=1), self._blocks.max(axis=1)) >= first
        blocks = self._blocks[is_near]
        given = self._neighbors(blocks, self._size - self.block_size, starts[is_near])
        sets = np.hstack([given, blocks])
        return sets[sets.max(axis=1) >= first]

    def locate(self, queries: np.ndarray) -> np.ndarray:
        """The number of each query's patch, which is that of its nearest point."""
        return self._patch_of[self._rows[self._search.nearest(queries, 1)[:, 0]]]

    def around(self, patches: np.ndarray) -> np.ndarray:
        """The points in and about each of these patches, in ascending order."""
        if self._size == len(self._points):
            return np.tile(np.arange(self._size, dtype=np.int32), (len(patches), 1))
        every = np.full(len(patches), len(self._points))
        return np.sort(self._neighbors(self._patches[patches], self._size, every), axis=1)

    def _neighbors(self, groups: np.ndarray, count: int, before: np.ndarray) -> np.ndarray:
        """Askers have an equal say, so dense points on one side do not hide sparse ones."""
        sets = np.full((len(groups), count), -1, np.int32)
        asked, taker = int(np.ceil(_ASKED * self._size)), np.full(len(self._points), -1)
        askers = _spread_out(self._points, groups, min(_ASKERS, groups.shape[1]))
        for start in range(0, len(groups), _GROUPS_A_SEARCH):
            part = slice(start, start + _GROUPS_A_SEARCH)
            limits = np.repeat(before[part], askers.shape[1])
            ranks = self._search.nearest(self._points[askers[part].ravel()], asked, limits)
            named = self._rows[ranks].reshape(-1, askers.shape[1], asked)
            _take_turns(named, start, taker, sets[part])
        return sets


def _split(points: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """The rows in compact groups of nearly `size`, padded with -1. Near groups are listed near."""
    groups = np.full((-(-len(rows) // size), size), -1, np.int32)
    pending = [(rows, 0, len(groups))]
    while pending:
        rows, first, count = pending.pop()
        if count == 1:
            groups[first, : len(rows)] = rows
            continue
        own, half = points[rows].T.copy(), count // 2
        rows = rows[np.argsort(own[np.ptp(own, axis=1).argmax()], kind="stable")]
        cut = len(rows) * half // count
        pending += [(rows[:cut], first, half), (rows[cut:], first + half, count - half)]
    return groups


def _spread_out(points: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The first `count` of each group in a max-min order."""
    members = np.where(groups >= 0, groups, groups[:, :1])
    own, each = points[members], np.arange(len(groups))
    chosen, squared = np.zeros((len(groups), count), np.intp), np.full(members.shape, np.inf)
    for step in range(1, count):
        lags = own - own[each, chosen[:, step - 1], None]
        squared = np.minimum(squared, np.vecdot(lags, lags))
        chosen[:, step] = squared.argmax(axis=1)
    return np.take_along_axis(members, chosen, axis=1)


@compiled()
def _take_turns(named: np.ndarray, first: int, taker: np.ndarray, sets: np.ndarray) -> None:
    """Fill each set with its askers' first choices, then their second, and so on.

    `taker` holds the last group that took each point. These groups are numbered from `first`.
    """
    for group in range(len(sets)):
        filled = 0
        for choice in range(named.shape[2]):
            for asker in range(named.shape[1]):
                point = named[group, asker, choice]
                if point >= 0 and taker[point] != first + group and filled < sets.shape[1]:
                    sets[group, filled], taker[point] = point, first + group
                    filled += 1
