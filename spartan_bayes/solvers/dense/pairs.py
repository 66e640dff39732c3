"""Loops over all pairs of points: from tables to a matrix, and gradients back.

Pairs (i, j) are packed row by row; with `lower`, only those with j <= i. Coordinates are in units
of a table's reach. numba compiles no code for an argument that is None.
"""

import math

import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.table import PositionMap, add_at, positions_of, slope_at, value_at

_compiled = compiled(fastmath={"contract", "reassoc"})


@_compiled
def positions(
    first: np.ndarray, second: np.ndarray, lower: bool, position_map: PositionMap
) -> np.ndarray:
    """Where each pair lies in a table."""
    count = len(first) * (len(first) + 1) // 2 if lower else len(first) * len(second)
    # Squared distances first, then their positions in lanes: a scalar logarithm is the bottleneck.
    vectors = np.zeros((count // lanes.WIDTH + 1, lanes.WIDTH))
    packed, axes = vectors.reshape(-1), second.T.copy()
    for i in range(len(first)):
        row = packed[i * (i + 1) // 2 if lower else i * len(second) :]
        for axis in range(len(axes)):
            origin = first[i, axis]
            for j in range(i + 1 if lower else len(second)):
                row[j] += (axes[axis, j] - origin) ** 2
    for vector in range(len(vectors)):
        squared = lanes.get(vectors, vector)
        found = positions_of(lanes.sqrt(squared), lanes.log(squared) * 0.5, position_map)
        lanes.put(vectors, vector, found)
    return packed[:count]


@_compiled
def add_term(
    matrix: np.ndarray,
    lower: bool,
    overwrite: bool,
    table: np.ndarray,
    positions: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray] | None,
    other: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """Add the table's values, times the `weights` of rows and columns and any `other` factor.

    That factor is a table and its positions too.
    """
    for i in range(len(matrix)):
        start = i * (i + 1) // 2 if lower else i * matrix.shape[1]
        row, sums = positions[start:], matrix[i]
        for j in range(i + 1 if lower else len(sums)):
            entry = value_at(table, row[j])
            if weights is not None:
                entry *= weights[0][i] * weights[1][j]
            if other is not None:
                entry *= value_at(other[0], other[1][start + j])
            sums[j] = entry if overwrite else sums[j] + entry


@_compiled
def pull_back(
    cotangent: np.ndarray,
    table: np.ndarray,
    positions: np.ndarray,
    weights: np.ndarray | None,
    other: tuple[np.ndarray, np.ndarray] | None,
    coords: np.ndarray | None,
    position_map: PositionMap,
    to_table: np.ndarray,
    to_weights: np.ndarray,
    to_coords: np.ndarray,
) -> None:
    """The adjoint of `add_term`, for a symmetric cotangent in a lower triangle.

    It adds to the gradients in the table, and in the weights and coordinates if they are given.
    """
    for i in range(len(cotangent)):
        start = i * (i + 1) // 2
        row = positions[start:]
        for j in range(i + 1):
            amount = cotangent[i, j] * (2.0 if j < i else 1.0)
            if other is not None:
                amount *= value_at(other[0], other[1][start + j])
            if weights is not None:
                unweighted = amount * value_at(table, row[j])
                to_weights[i] += unweighted * weights[j]
                to_weights[j] += unweighted * weights[i]
                amount *= weights[i] * weights[j]
            add_at(to_table, row[j], amount)
            if coords is not None:
                squared = 0.0
                for axis in range(coords.shape[1]):
                    squared += (coords[i, axis] - coords[j, axis]) ** 2
                if squared > 0:
                    rate = (position_map[0] + position_map[1] * math.sqrt(squared)) / squared
                    rate *= amount * slope_at(table, row[j])
                    for axis in range(coords.shape[1]):
                        step = rate * (coords[i, axis] - coords[j, axis])
                        to_coords[i, axis] += step
                        to_coords[j, axis] -= step


@_compiled
def symmetric(lower: np.ndarray) -> np.ndarray:
    """The whole of a symmetric matrix, from its lower triangle."""
    whole = np.empty(lower.shape)
    for start in range(0, len(lower), 16):  # a strip of columns stays in the cache
        for i in range(start, len(lower)):
            for j in range(start, min(start + 16, i + 1)):
                whole[i, j] = whole[j, i] = lower[i, j]
    return whole
