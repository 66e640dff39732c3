"""Loops over all pairs of sites: from a table to a matrix, and gradients back.

Pairs (i, j) with j <= i are packed row by row. Sites are in units of the table's reach.
"""

import math

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.table import add_at, position_of, positions_of, slope_at, value_at

Marks = tuple[float, float, float]
_compiled = compiled(fastmath={"contract", "reassoc"})


@numba.njit(inline="always")
def _distance(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    squared = 0.0
    for axis in range(first.shape[1]):
        squared += (first[i, axis] - second[j, axis]) ** 2
    return math.sqrt(squared)


@_compiled
def packed_positions(sites: np.ndarray, marks: Marks) -> np.ndarray:
    positions = np.empty(len(sites) * (len(sites) + 1) // 2)
    for i in range(len(sites)):
        row = positions[i * (i + 1) // 2 :]
        for j in range(i + 1):
            row[j] = position_of(_distance(sites, i, sites, j), marks)
    return positions


@_compiled
def cross_positions(targets: np.ndarray, sites: np.ndarray, marks: Marks) -> np.ndarray:
    count, axes = len(targets) * len(sites), sites.T.copy()
    # Squared distances first, then their positions in lanes: a scalar logarithm is the bottleneck.
    vectors = np.zeros((count // lanes.WIDTH + 1, lanes.WIDTH))
    positions = vectors.reshape(-1)[:count].reshape(len(targets), len(sites))
    for i in range(len(targets)):
        for axis in range(len(axes)):
            origin = targets[i, axis]
            for j in range(len(sites)):
                positions[i, j] += (axes[axis, j] - origin) ** 2
    for row in range(len(vectors)):
        squared = lanes.get(vectors, row)
        lanes.put(vectors, row, positions_of(lanes.sqrt(squared), lanes.log(squared) * 0.5, marks))
    return positions


@_compiled
def fill_lower(
    matrix: np.ndarray, values: np.ndarray, positions: np.ndarray, diagonal: np.ndarray
) -> None:
    for i in range(len(matrix)):
        row = positions[i * (i + 1) // 2 :]
        for j in range(i + 1):
            matrix[i, j] = value_at(values, row[j])
        matrix[i, i] += diagonal[i]


@_compiled
def fill_cross(matrix: np.ndarray, values: np.ndarray, positions: np.ndarray) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = value_at(values, positions[i, j])


@_compiled
def pull_to_table(weights: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """The gradient of sum(weights * C) in the table, from the lower triangle of `weights`."""
    cotangent = np.zeros(size)
    for i in range(len(weights)):
        row = positions[i * (i + 1) // 2 :]
        for j in range(i):
            add_at(cotangent, row[j], 2 * weights[i, j])
        add_at(cotangent, row[i], weights[i, i])
    return cotangent


@_compiled
def pull_to_sites(
    weights: np.ndarray, positions: np.ndarray, values: np.ndarray, sites: np.ndarray, marks: Marks
) -> np.ndarray:
    """The gradient of sum(weights * C) in the sites."""
    cotangent = np.zeros(sites.shape)
    for i in range(len(weights)):
        row = positions[i * (i + 1) // 2 :]
        for j in range(i):
            x = _distance(sites, i, sites, j)
            if x > 0:
                pull = 2 * weights[i, j] * slope_at(values, row[j]) * (marks[0] / x + marks[1]) / x
                for axis in range(sites.shape[1]):
                    step = pull * (sites[i, axis] - sites[j, axis])
                    cotangent[i, axis] += step
                    cotangent[j, axis] -= step
    return cotangent
