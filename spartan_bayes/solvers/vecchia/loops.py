"""Compiled loops that regress each of many sites on its neighbours, and their adjoint.

A row of `sets` lists a site's neighbours, with -1 for an empty place, and then the site itself.
Their covariance is K = table + diag(noise_var) + lift lift'. With N the neighbours and i the site,
the weights are b = K_NN^-1 K_Ni and the variance is K_ii - K_iN b. A neighbour that the ones
before it already determine gets weight zero.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.lanes import WIDTH, get, if_greater, put, spread
from spartan_bayes.solvers.table import _weights, positions_of

_compiled = compiled(error_model="numpy")
SINGULAR = 2e-15  # a pivot below this share of its diagonal entry is rounding error


class Field(NamedTuple):
    """All that K depends on. The arrays are C-ordered float64."""

    values: np.ndarray  # the kernel's table
    marks: tuple[float, float, float]
    points: np.ndarray  # (n, d), isotropic and in units of the table's reach
    noise_var: np.ndarray  # (n,)
    lift: np.ndarray  # (n, q)


@_compiled
def _rows(count: int) -> np.ndarray:
    """Space for vectors, aligned with the cache lines."""
    memory = np.empty(count * WIDTH + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    return memory[skip : skip + count * WIDTH].reshape(count, WIDTH)


@numba.njit(inline="always")
def _distance(points: np.ndarray, dim: int, a: int, b: int) -> tuple[Any, Any]:
    squared = spread(0.0)
    for axis in range(dim):
        lag = get(points, a * dim + axis) - get(points, b * dim + axis)
        squared = squared + lag * lag
    return lanes.sqrt(squared), lanes.log(squared) * 0.5


@_compiled
def _fill(
    field: Field, sets: np.ndarray, points: np.ndarray, positions: np.ndarray, factor: np.ndarray
) -> None:
    """The lower triangles of K, packed by rows, for up to WIDTH sets. Spare lanes repeat one."""
    values, marks, all_points, noise_var, lift = field
    size, dim = sets.shape[1], all_points.shape[1]
    for lane in range(WIDTH):
        row = min(lane, len(sets) - 1)
        for a in range(size):
            site = sets[row, a]
            factor[a * (a + 3) // 2, lane] = values[0] + noise_var[site] if site >= 0 else -1e300
            for axis in range(dim):
                points[a * dim + axis, lane] = all_points[site, axis]
    for a in range(size):
        first = a * (a + 1) // 2
        for b in range(a):
            distance, log_distance = _distance(points, dim, a, b)
            put(positions, first + b, positions_of(distance, log_distance, marks))
    for a in range(size):
        for pair in range(a * (a + 1) // 2, a * (a + 3) // 2):
            position = get(positions, pair)
            index = lanes.floor(position)
            w0, w1, w2, w3 = _weights(position - index)
            v0, v1, v2, v3 = lanes.read_four(values, index - 1.0)
            put(factor, pair, (w0 * v0 + w1 * v1) + (w2 * v2 + w3 * v3))
    if lift.shape[1]:
        term = _rows(size)
        for column in range(lift.shape[1]):
            for a in range(size):
                for lane in range(WIDTH):
                    term[a, lane] = lift[sets[min(lane, len(sets) - 1), a], column]
                for b in range(a + 1):
                    pair = a * (a + 1) // 2 + b
                    put(factor, pair, get(factor, pair) + get(term, a) * get(term, b))


@_compiled
def _factorise(factor: np.ndarray, inverse: np.ndarray) -> None:
    """Cholesky in place. The diagonal keeps the squared pivots, and `inverse` 1 / pivot."""
    size = len(inverse)
    for b in range(size):
        column = b * (b + 1) // 2
        pivot = diagonal = get(factor, column + b)
        for k in range(b):
            entry = get(factor, column + k)
            pivot = pivot - entry * entry
        least = if_greater(diagonal, 0.0, diagonal * SINGULAR * (b + 1), 0.0)
        scale = if_greater(pivot, least, 1.0 / lanes.sqrt(pivot), 0.0)
        put(factor, column + b, if_greater(pivot, least, pivot, 0.0))
        put(inverse, b, scale)
        # Two rows at a time share their loads. An odd one out is simply done twice.
        for a in range(b + 1, size, 2):
            row = a * (a + 1) // 2
            below = row + a + 1 if a + 1 < size else row
            upper, lower = get(factor, row + b), get(factor, below + b)
            for k in range(b):
                entry = get(factor, column + k)
                upper = upper - get(factor, row + k) * entry
                lower = lower - get(factor, below + k) * entry
            put(factor, row + b, upper * scale)
            put(factor, below + b, lower * scale)


@_compiled
def _solve_transposed(factor: np.ndarray, inverse: np.ndarray, vector: np.ndarray) -> None:
    """Replace the neighbours' entries of `vector` by L_NN^-T times them."""
    for a in range(len(inverse) - 2, -1, -1):
        solved = get(vector, a) * get(inverse, a)
        put(vector, a, solved)
        for b in range(a):
            put(vector, b, get(vector, b) - get(factor, a * (a + 1) // 2 + b) * solved)


@_compiled
def _solve_weights(factor: np.ndarray, inverse: np.ndarray, weights: np.ndarray) -> None:
    _factorise(factor, inverse)
    for a in range(len(inverse) - 1):
        put(weights, a, get(factor, len(factor) - len(inverse) + a))
    _solve_transposed(factor, inverse, weights)


@_compiled
def regress(field: Field, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the variance of each set; the variance is zero where K is singular."""
    count, size = sets.shape
    weights, variances = np.empty((count, size - 1)), np.empty(count)
    points, inverse, solved = _rows(size * field.points.shape[1]), _rows(size), _rows(size)
    factor = _rows(size * (size + 1) // 2)
    for start in range(0, count, WIDTH):
        block = sets[start : start + WIDTH]
        _fill(field, block, points, factor, factor)
        _solve_weights(factor, inverse, solved)
        for lane in range(len(block)):
            variances[start + lane] = factor[len(factor) - 1, lane]
            for a in range(size - 1):
                weights[start + lane, a] = solved[a, lane]
    return weights, variances


@_compiled
def pull_back(
    field: Field, sets: np.ndarray, for_weights: np.ndarray, for_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The adjoint of `regress`.

    With w = (-b, 1) and u = (K_NN^-1 for_weights, 0), the cotangent of K is the symmetric part of
    (u + for_variance w) w'.

    Returns:
        The weights; the cotangent of the table; and for each member of each set, those of its
        point and then its noise variance.
    """
    count, size = sets.shape
    values, dim = field.values, field.points.shape[1]
    log_rate, rate, _ = field.marks
    weights, to_members = np.empty((count, size - 1)), np.empty((count, size, dim + 1))
    to_table = np.zeros(len(values))
    points, to_points = _rows(size * dim), _rows(size * dim)
    inverse, w, v = _rows(size), _rows(size), _rows(size)
    factor, positions = _rows(size * (size + 1) // 2), _rows(size * (size + 1) // 2)
    for start in range(0, count, WIDTH):
        block = sets[start : start + WIDTH]
        _fill(field, block, points, positions, factor)
        _solve_weights(factor, inverse, w)
        for a in range(size):
            put(v, a, spread(0.0))
        for lane in range(len(block)):
            v[size - 1, lane] = for_variances[start + lane]
            for a in range(size - 1):
                v[a, lane], weights[start + lane, a] = for_weights[start + lane, a], w[a, lane]
        for a in range(size - 1):
            entry = get(v, a)
            for b in range(a):
                entry = entry - get(factor, a * (a + 1) // 2 + b) * get(v, b)
            put(v, a, entry * get(inverse, a))
        _solve_transposed(factor, inverse, v)
        for a in range(size - 1):
            put(w, a, -get(w, a))
            put(v, a, get(v, a) + get(v, size - 1) * get(w, a))
        put(w, size - 1, spread(1.0))
        for place in range(size * dim):
            put(to_points, place, spread(0.0))
        for a in range(size):
            for b in range(a):
                amount = get(v, a) * get(w, b) + get(v, b) * get(w, a)
                position = get(positions, a * (a + 1) // 2 + b)
                index = lanes.floor(position)
                t = position - index
                w0, w1, w2, w3 = _weights(t)
                amounts = w0 * amount, w1 * amount, w2 * amount, w3 * amount
                lanes.add_four(to_table, index - 1.0, amounts)
                v0, v1, v2, v3 = lanes.read_four(values, index - 1.0)
                second, third = v0 - v1 * 2 + v2, v3 - v0 + (v1 - v2) * 3
                slope = v2 - v1 + second * (t - 0.5) + third * (t * t * 0.5 - 1 / 6)
                distance = _distance(points, dim, a, b)[0]
                pull = amount * slope * (distance * rate + log_rate) / (distance * distance)
                pull = if_greater(position, 5.0, pull, 0.0)
                for axis in range(dim):
                    i, j = a * dim + axis, b * dim + axis
                    step = pull * (get(points, i) - get(points, j))
                    put(to_points, i, get(to_points, i) + step)
                    put(to_points, j, get(to_points, j) - step)
        for lane in range(len(block)):
            for a in range(size):
                for axis in range(dim):
                    to_members[start + lane, a, axis] = to_points[a * dim + axis, lane]
                to_members[start + lane, a, dim] = v[a, lane] * w[a, lane]
    to_table[0] += to_members[:, :, dim].sum()
    return weights, to_table, to_members


@compiled(fastmath={"contract", "reassoc"})
def weighted_sums(sets: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """b' columns[N] for each set."""
    sums = np.empty((len(sets), columns.shape[1]))
    for row in range(len(sets)):
        for column in range(columns.shape[1]):
            total = 0.0
            for a in range(weights.shape[1]):
                total += weights[row, a] * columns[np.uint32(max(sets[row, a], 0)), column]
            sums[row, column] = total
    return sums


@_compiled
def neighbour_products(sets: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """columns[N] rows[i] for each set i: the transpose of `weighted_sums` in the weights."""
    products = np.empty((len(sets), sets.shape[1] - 1))
    for row in range(len(sets)):
        for a in range(sets.shape[1] - 1):
            total, site = 0.0, np.uint32(max(sets[row, a], 0))
            for column in range(columns.shape[1]):
                total += columns[site, column] * rows[row, column]
            products[row, a] = total
    return products


@_compiled
def add_to_sites(
    sets: np.ndarray,
    weights: np.ndarray,
    for_residuals: np.ndarray,
    to_members: np.ndarray,
    to_sites: np.ndarray,
) -> None:
    """Gather cotangents by site: of its point, its noise variance and its columns."""
    own = to_members.shape[2]
    for row in range(len(sets)):
        for a in range(sets.shape[1]):
            if sets[row, a] >= 0:
                site = np.uint32(sets[row, a])
                weight = -weights[row, a] if a < weights.shape[1] else 1.0
                for column in range(own):
                    to_sites[site, column] += to_members[row, a, column]
                for column in range(for_residuals.shape[1]):
                    to_sites[site, own + column] += weight * for_residuals[row, column]
