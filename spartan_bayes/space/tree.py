"""A balanced k-d tree with the two searches that SciPy's lacks, compiled by numba.

Node 1 is the root and node i has children 2i and 2i + 1. Every tie is broken by a label of the
points, so no result depends on the shape of the tree.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled

_LEAF_SIZE = 16


class Tree(NamedTuple):
    rows: np.ndarray  # (leaves, leaf size) rows of the input; -1 pads
    points: np.ndarray  # (leaves, leaf size, d)
    boxes: np.ndarray  # (2 leaves, 2, d) lower and upper corners

    def arrange(self, values: np.ndarray, padding: float) -> np.ndarray:
        """One value a point, laid out as `rows`."""
        return np.where(self.rows >= 0, values[self.rows], padding)


def build_tree(points: np.ndarray) -> Tree:
    count, dim = points.shape
    depth = max(0, int(np.ceil(np.log2(count / _LEAF_SIZE))))
    leaves = 2**depth
    slots = np.arange(leaves * -(-count // leaves))
    axes = np.ascontiguousarray(points[slots % count].T)
    for level in range(depth):
        nodes = axes.reshape(dim, 2**level, -1)
        size = nodes.shape[2]
        sample = nodes[:, :, :: max(1, size // 64)]
        keys = nodes[np.ptp(sample, axis=2).argmax(axis=0), np.arange(2**level)]
        split = np.argpartition(keys, size // 2, axis=1) + size * np.arange(2**level)[:, None]
        axes, slots = axes.take(split.ravel(), axis=1), slots[split.ravel()]
    by_leaf = axes.reshape(dim, leaves, -1)
    corners = [
        over_nodes(by_leaf.min(axis=2).T, np.minimum),
        over_nodes(by_leaf.max(axis=2).T, np.maximum),
    ]
    return Tree(
        np.where(slots < count, slots, -1).reshape(leaves, -1),
        np.ascontiguousarray(by_leaf.transpose(1, 2, 0)),
        np.ascontiguousarray(np.stack(corners, axis=1)),
    )


def over_nodes(of_leaves: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Extend a value of each leaf to every node."""
    levels = [of_leaves]
    while len(levels[-1]) > 1:
        levels.append(combine(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *reversed(levels)])


@numba.njit(inline="always")
def _to_box(boxes: np.ndarray, node: int, point: np.ndarray) -> float:
    squared = 0.0
    for axis in range(len(point)):
        gap = max(boxes[node, 0, axis] - point[axis], point[axis] - boxes[node, 1, axis], 0.0)
        squared += gap * gap
    return squared


@numba.njit(inline="always")
def _to_point(points: np.ndarray, leaf: int, slot: int, point: np.ndarray) -> float:
    squared = 0.0
    for axis in range(len(point)):
        gap = points[leaf, slot, axis] - point[axis]
        squared += gap * gap
    return squared


@compiled()
def farthest_first(
    tree: Tree,
    sites: np.ndarray,
    gaps: np.ndarray,
    widest: np.ndarray,
    holder: np.ndarray,
    order: np.ndarray,
    spacing: np.ndarray,
) -> None:
    """Fill `order` with the next rows of the max-min ordering, and `spacing` with their gaps.

    `gaps` is each point's squared distance to those already taken, or -1 once it is taken.
    `widest` and `holder` are the largest gap in each node and its row. All three are updated.
    """
    rows, points, boxes = tree
    leaves = len(rows)
    visited = np.empty(2 * leaves, np.int64)
    for step in range(len(order)):
        row = holder[1]
        order[step], spacing[step] = row, widest[1]
        point = sites[row]
        visited[0], done, count = 1, 0, 1
        while done < count:
            node = visited[done]
            done += 1
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    if holder[child] == row or _to_box(boxes, child, point) < widest[child]:
                        visited[count] = child
                        count += 1
        for index in range(count - 1, -1, -1):
            node = visited[index]
            best, best_row = -2.0, -1
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    if widest[child] > best or (widest[child] == best and holder[child] < best_row):
                        best, best_row = widest[child], holder[child]
            else:
                leaf = node - leaves
                for slot in range(rows.shape[1]):
                    other = rows[leaf, slot]
                    gap = min(gaps[leaf, slot], _to_point(points, leaf, slot, point))
                    gaps[leaf, slot] = gap = -1.0 if other == row else gap
                    if gap > best or (gap == best and other < best_row):
                        best, best_row = gap, other
            widest[node], holder[node] = best, best_row


@compiled()
def nearest_allowed(
    tree: Tree,
    ranks: np.ndarray,
    least_rank: np.ndarray,
    spacings: np.ndarray,
    most_spacing: np.ndarray,
    queries: np.ndarray,
    before: np.ndarray,
    coarseness: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill each row of `found` with the ranks of near points among those ranked `before` it.

    A row is filled in equal parts. Part j takes the nearest points not yet taken whose squared
    spacing is at least `coarseness[j]` times the squared distance to the nearest point of all.
    The nearest of the rest fill what is left over. Places for which there is no point hold -1.
    """
    _, points, boxes = tree
    leaves, total, parts = len(points), found.shape[1], len(coarseness)
    squared = np.empty(total)
    pending, pending_distance = np.empty(128, np.int64), np.empty(128)
    for query in range(len(queries)):
        point, limit, taken = queries[query], before[query], found[query]
        for place in range(total):
            taken[place], squared[place] = -1, np.inf
        start = 0
        for part in range(parts + 1):
            stop = min(total, total * (part + 1) // parts)
            if stop == start:
                continue
            finest = coarseness[part] * squared[0] if start and part < parts else 0.0
            pending[0], pending_distance[0], count = 1, 0.0, 1
            while count:
                count -= 1
                node = pending[count]
                if (
                    pending_distance[count] > squared[stop - 1]
                    or least_rank[node] >= limit
                    or most_spacing[node] < finest
                ):
                    continue
                if pending_distance[count] == squared[stop - 1] and (
                    least_rank[node] > taken[stop - 1]
                ):
                    continue
                if node < leaves:
                    left = _to_box(boxes, 2 * node, point)
                    right = _to_box(boxes, 2 * node + 1, point)
                    near = 2 * node + (right < left)
                    pending[count], pending_distance[count] = near ^ 1, max(left, right)
                    pending[count + 1], pending_distance[count + 1] = near, min(left, right)
                    count += 2
                    continue
                leaf = node - leaves
                for slot in range(points.shape[1]):
                    rank = ranks[leaf, slot]
                    if rank >= limit or spacings[leaf, slot] < finest:
                        continue
                    distance = _to_point(points, leaf, slot, point)
                    place = stop - 1
                    if distance > squared[place] or (
                        distance == squared[place] and rank > taken[place]
                    ):
                        continue
                    is_new = True
                    for earlier in range(start):
                        is_new &= taken[earlier] != rank
                    if not is_new:
                        continue
                    while place > start and (
                        distance < squared[place - 1]
                        or (distance == squared[place - 1] and rank < taken[place - 1])
                    ):
                        squared[place], taken[place] = squared[place - 1], taken[place - 1]
                        place -= 1
                    squared[place], taken[place] = distance, rank
            while start < stop and taken[start] >= 0:
                start += 1
