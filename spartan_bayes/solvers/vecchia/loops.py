"""Compiled loops that regress each of many sites on its neighbours, and their adjoint.

A row of `sets` lists a site's neighbours, with -1 for an empty place, and then the site itself.
Their covariance K is a `Tabulated` one, plus diag(noise_var). With N the neighbours and i the site,
the weights are b = K_NN^-1 K_Ni and the variance is K_ii - K_iN b. A neighbour that the ones
before it already determine gets weight zero.

Each lane holds one set. Triangles are packed by rows. `terms` is None for a single kernel without
weights, and numba then compiles no code for them.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.lanes import WIDTH, Lanes, get, if_greater, put, spread
from spartan_bayes.solvers.table import PositionMap, cubic_slope, cubic_weights, positions_of

_compiled = compiled(error_model="numpy")
SINGULAR = 2e-15  # a pivot below this share of its diagonal entry is rounding error


class Field(NamedTuple):
    """With `Terms`, all that K depends on. The arrays are C-ordered, and as in `Tabulated`."""

    tables: np.ndarray
    coords: np.ndarray
    drift: np.ndarray
    noise_var: np.ndarray
    position_map: PositionMap
    is_stretched: np.ndarray  # as in `Form`


class Terms(NamedTuple):
    """How the tables combine."""

    weights: np.ndarray  # (n, terms)
    time_factors: np.ndarray  # as in `Form`


@_compiled
def _vectors(blocks: int, count: int) -> np.ndarray:
    """Space for blocks of vectors, aligned with the cache lines."""
    memory = np.empty(blocks * count * WIDTH + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    return memory[skip : skip + blocks * count * WIDTH].reshape(blocks, count, WIDTH)


@_compiled
def _gather(by_site: np.ndarray, sets: np.ndarray, by_member: np.ndarray) -> None:
    """Each member's row of `by_site`, for up to WIDTH sets. Spare lanes repeat one."""
    width = by_site.shape[1]
    for lane in range(WIDTH):
        row = min(lane, len(sets) - 1)
        for a in range(sets.shape[1]):
            for column in range(width):
                by_member[a * width + column, lane] = by_site[sets[row, a], column]


@numba.njit(inline="always")
def _squared_distance(points: np.ndarray, dim: int, a: int, b: int) -> Lanes:
    squared = spread(0.0)
    for axis in range(dim):
        lag = get(points, a * dim + axis) - get(points, b * dim + axis)
        squared = squared + lag * lag
    return squared


@_compiled
def _look_up(
    field: Field,
    sets: np.ndarray,
    factor: int,
    points: np.ndarray,
    positions: np.ndarray,
    entries: np.ndarray,
) -> None:
    """One factor's coordinates, positions and values. The last two may share their memory."""
    size, dim, table = sets.shape[1], field.coords.shape[2], field.tables[factor]
    _gather(field.coords[factor], sets, points)
    for a in range(size):
        first = a * (a + 1) // 2
        for b in range(a):
            squared = _squared_distance(points, dim, a, b)
            found = positions_of(lanes.sqrt(squared), lanes.log(squared) * 0.5, field.position_map)
            put(positions, first + b, found)
    for a in range(size):
        for pair in range(a * (a + 1) // 2, a * (a + 3) // 2):
            position = get(positions, pair)
            index = lanes.floor(position)
            w0, w1, w2, w3 = cubic_weights(position - index)
            v0, v1, v2, v3 = lanes.read_four(table, index - 1.0)
            put(entries, pair, (w0 * v0 + w1 * v1) + (w2 * v2 + w3 * v3))
        put(entries, a * (a + 3) // 2, spread(table[0]))


@_compiled
def _sum_terms(terms: Terms, sets: np.ndarray, weights: np.ndarray, entries: np.ndarray) -> None:
    """Combine the factors' blocks of `entries` in its last block."""
    count, total = len(terms.time_factors), entries[-1]
    _gather(terms.weights, sets, weights)
    for term in range(count):
        time = terms.time_factors[term]
        in_space, in_time = entries[term], entries[time]
        for a in range(sets.shape[1]):
            for b in range(a + 1):
                pair = a * (a + 1) // 2 + b
                entry = get(weights, a * count + term) * get(weights, b * count + term)
                entry = entry * get(in_space, pair)
                if time >= 0:
                    entry = entry * get(in_time, pair)
                put(total, pair, get(total, pair) + entry if term else entry)


@_compiled
def _pull_back_terms(
    terms: Terms, weights: np.ndarray, entries: np.ndarray, to_weights: np.ndarray
) -> None:
    """The adjoint of `_sum_terms`. Every block of `entries` gives way to its cotangent."""
    count, for_total = len(terms.time_factors), entries[-1]
    for place in range(len(to_weights)):
        put(to_weights, place, spread(0.0))
    for term in range(count):
        time = terms.time_factors[term]
        in_space, in_time = entries[term], entries[time]
        for a in range(len(weights) // count):
            for b in range(a + 1):
                pair, i, j = a * (a + 1) // 2 + b, a * count + term, b * count + term
                amount, value = get(for_total, pair), get(in_space, pair)
                product = get(weights, i) * get(weights, j)
                if time >= 0:
                    of_time = get(in_time, pair)
                    put(in_time, pair, amount * product * value)
                    amount = amount * of_time
                put(in_space, pair, amount * product)
                put(to_weights, i, get(to_weights, i) + amount * value * get(weights, j))
                put(to_weights, j, get(to_weights, j) + amount * value * get(weights, i))


@_compiled
def _pull_back_look_up(
    field: Field,
    factor: int,
    points: np.ndarray,
    positions: np.ndarray,
    for_entries: np.ndarray,
    to_table: np.ndarray,
    to_points: np.ndarray,
) -> None:
    """The adjoint of `_look_up`."""
    dim, table, zero = field.coords.shape[2], field.tables[factor], spread(0.0)
    (log_rate, rate, _), is_stretched = field.position_map, field.is_stretched[factor]
    for place in range(len(to_points)):
        put(to_points, place, zero)
    at_zero = zero
    for a in range(len(points) // dim):
        at_zero = at_zero + get(for_entries, a * (a + 3) // 2)
        for b in range(a):
            pair = a * (a + 1) // 2 + b
            amount, position = get(for_entries, pair), get(positions, pair)
            index = lanes.floor(position)
            w0, w1, w2, w3 = cubic_weights(position - index)
            amounts = w0 * amount, w1 * amount, w2 * amount, w3 * amount
            lanes.add_four(to_table, index - 1.0, amounts)
            if is_stretched:
                slope = cubic_slope(position - index, lanes.read_four(table, index - 1.0))
                squared = _squared_distance(points, dim, a, b)
                for_lag = amount * slope * (lanes.sqrt(squared) * rate + log_rate) / squared
                for_lag = if_greater(position, 5.0, for_lag, 0.0)
                for axis in range(dim):
                    i, j = a * dim + axis, b * dim + axis
                    step = for_lag * (get(points, i) - get(points, j))
                    put(to_points, i, get(to_points, i) + step)
                    put(to_points, j, get(to_points, j) - step)
    lanes.add_four(to_table, zero, (at_zero, zero, zero, zero))


@_compiled
def _fill(
    field: Field,
    terms: Terms | None,
    sets: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    entries: np.ndarray,
) -> None:
    """A block of `entries` for each factor, and K in the last. Without terms those are one."""
    for factor in range(len(field.tables)):
        _look_up(field, sets, factor, points[factor], positions[factor], entries[factor])
    if terms is not None:
        _sum_terms(terms, sets, weights, entries)
    size, total, width = sets.shape[1], entries[-1], field.drift.shape[1]
    for lane in range(WIDTH):
        row = min(lane, len(sets) - 1)
        for a in range(size):
            site = sets[row, a]
            total[a * (a + 3) // 2, lane] += field.noise_var[site] if site >= 0 else -1e300
    if width:
        drift = _vectors(1, size * width)[0]
        _gather(field.drift, sets, drift)
        for column in range(width):
            for a in range(size):
                for b in range(a + 1):
                    product = get(drift, a * width + column) * get(drift, b * width + column)
                    put(total, a * (a + 1) // 2 + b, get(total, a * (a + 1) // 2 + b) + product)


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
def regress(field: Field, terms: Terms | None, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the variance of each set; the variance is zero where K is singular."""
    (count, size), (factors, _, dim) = sets.shape, field.coords.shape
    term_count = 0 if terms is None else len(terms.time_factors)
    weights, variances = np.empty((count, size - 1)), np.empty(count)
    points, term_weights = _vectors(factors, size * dim), _vectors(1, size * term_count)[0]
    entries = _vectors(factors + min(term_count, 1), size * (size + 1) // 2)
    factor, inverse, solved = entries[-1], _vectors(1, size)[0], _vectors(1, size)[0]
    for start in range(0, count, WIDTH):
        block = sets[start : start + WIDTH]
        _fill(field, terms, block, points, term_weights, entries, entries)
        _solve_weights(factor, inverse, solved)
        for lane in range(len(block)):
            variances[start + lane] = factor[len(factor) - 1, lane]
            for a in range(size - 1):
                weights[start + lane, a] = solved[a, lane]
    return weights, variances


@_compiled
def pull_back(
    field: Field,
    terms: Terms | None,
    sets: np.ndarray,
    for_weights: np.ndarray,
    for_variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The adjoint of `regress`.

    With w = (-b, 1) and u = (K_NN^-1 for_weights, 0), the cotangent of K is the symmetric part of
    (u + for_variance w) w'.

    Returns:
        The weights; the cotangent of the tables; and for each member of each set, those of its
        coordinates in every factor, its weights in the terms, and its noise variance.
    """
    (count, size), (factors, _, dim) = sets.shape, field.coords.shape
    term_count, pairs = 0 if terms is None else len(terms.time_factors), size * (size + 1) // 2
    weights, to_tables = np.empty((count, size - 1)), np.zeros(field.tables.shape)
    to_members = np.empty((count, size, factors * dim + term_count + 1))
    points, to_points = _vectors(factors, size * dim), _vectors(factors, size * dim)
    term_weights, to_terms = _vectors(1, size * term_count)[0], _vectors(1, size * term_count)[0]
    entries, positions = _vectors(factors + min(term_count, 1), pairs), _vectors(factors, pairs)
    inverse, w, v = _vectors(1, size)[0], _vectors(1, size)[0], _vectors(1, size)[0]
    factor = entries[-1]
    for start in range(0, count, WIDTH):
        block = sets[start : start + WIDTH]
        _fill(field, terms, block, points, term_weights, positions, entries)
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
        for a in range(size):  # K's cotangent takes the place of its factor
            for b in range(a):
                put(factor, a * (a + 1) // 2 + b, get(v, a) * get(w, b) + get(v, b) * get(w, a))
            put(factor, a * (a + 3) // 2, get(v, a) * get(w, a))
        if terms is not None:
            _pull_back_terms(terms, term_weights, entries, to_terms)
        for f in range(factors):
            _pull_back_look_up(
                field, f, points[f], positions[f], entries[f], to_tables[f], to_points[f]
            )
        for lane in range(len(block)):
            row = start + lane
            for a in range(size):
                for f in range(factors):
                    for axis in range(dim):
                        to_members[row, a, f * dim + axis] = to_points[f, a * dim + axis, lane]
                for term in range(term_count):
                    to_members[row, a, factors * dim + term] = to_terms[a * term_count + term, lane]
                to_members[row, a, factors * dim + term_count] = v[a, lane] * w[a, lane]
    return weights, to_tables, to_members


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
    """Gather cotangents by site: those of `pull_back`, and then of its columns."""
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
