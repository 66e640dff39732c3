"""Compiled loops that build the covariance K of each set of sites, and their adjoint.

`sets` is as in `loops`, and K is a `Tabulated` covariance plus diag(noise_var). Each lane holds one
set. Triangles are packed by rows. `terms` is None for a single kernel without weights, and numba
then compiles no code for them.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.lanes import WIDTH, Lanes, get, if_greater, put, spread
from spartan_bayes.solvers.table import (
    PositionMap,
    cubic_slope,
    cubic_weights,
    lanes_at,
    positions_of,
)
from spartan_bayes.solvers.vecchia import cubics

_compiled = compiled(error_model="numpy")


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
def vectors(blocks: int, count: int) -> np.ndarray:
    """Space for blocks of vectors, aligned with the cache lines."""
    memory = np.empty(blocks * count * WIDTH + 8)
    skip = (8 - np.int64(memory.ctypes.data) // 8 % 8) % 8
    return memory[skip : skip + blocks * count * WIDTH].reshape(blocks, count, WIDTH)


@_compiled
def list_members(sets: np.ndarray, members: np.ndarray) -> bool:
    """Put up to WIDTH sets in the lanes, and say if a place is empty. Spare lanes repeat one."""
    least = 0
    for lane in range(WIDTH):
        row = min(lane, len(sets) - 1)
        for a in range(sets.shape[1]):
            members[a, lane], least = max(sets[row, a], 0), least | sets[row, a]
    return least < 0


@_compiled
def void_empty_places(sets: np.ndarray, matrix: np.ndarray) -> None:
    """A negative pivot leaves out the site that stands in for an empty place."""
    for lane in range(WIDTH):
        row = min(lane, len(sets) - 1)
        for a in range(sets.shape[1]):
            if sets[row, a] < 0:
                matrix[a * (a + 3) // 2, lane] = -1e300


@_compiled
def _gather(by_site: np.ndarray, members: np.ndarray, by_member: np.ndarray) -> None:
    """Each member's row of `by_site`."""
    width = by_site.shape[1]
    for a in range(len(members)):
        for column in range(width):
            put(by_member, a * width + column, lanes.take(by_site, column, members, a))


@numba.njit(inline="always")
def _squared_distance(points: np.ndarray, dim: int, a: int, b: int) -> Lanes:
    if dim == 2:  # without a loop, the first point stays in the registers
        x = get(points, 2 * a) - get(points, 2 * b)
        y = get(points, 2 * a + 1) - get(points, 2 * b + 1)
        return x * x + y * y
    squared = spread(0.0)
    for axis in range(dim):
        lag = get(points, a * dim + axis) - get(points, b * dim + axis)
        squared = squared + lag * lag
    return squared


@_compiled
def look_up(
    field: Field,
    members: np.ndarray,
    factor: int,
    points: np.ndarray,
    positions: np.ndarray,
    entries: np.ndarray,
) -> None:
    """One factor's coordinates, positions and values. The last two may share their memory."""
    size, dim, table = len(members), field.coords.shape[2], field.tables[factor]
    _gather(field.coords[factor], members, points)
    for a in range(size):
        first = a * (a + 1) // 2
        for b in range(a):
            squared = _squared_distance(points, dim, a, b)
            found = positions_of(lanes.sqrt(squared), lanes.log(squared) * 0.5, field.position_map)
            put(positions, first + b, found)
    for a in range(size):
        for pair in range(a * (a + 1) // 2, a * (a + 3) // 2):
            put(entries, pair, lanes_at(table, get(positions, pair)))
        put(entries, a * (a + 3) // 2, spread(table[0]))


@_compiled
def look_up_cubics(
    pieces: np.ndarray,
    coords: np.ndarray,
    members: np.ndarray,
    points: np.ndarray,
    entries: np.ndarray,
) -> None:
    """The values of `look_up`, from a factor's cubics."""
    size, dim = len(members), coords.shape[1]
    _gather(coords, members, points)
    for a in range(size):
        first = a * (a + 1) // 2
        for b in range(a):
            put(entries, first + b, cubics.clamped(_squared_distance(points, dim, a, b)))
        for pair in range(first, first + a):
            put(entries, pair, cubics.value_at(pieces, entries, pair))
        put(entries, first + a, spread(pieces[0, 0]))


@_compiled
def _sum_terms(terms: Terms, members: np.ndarray, weights: np.ndarray, entries: np.ndarray) -> None:
    """Combine the factors' blocks of `entries` in its last block."""
    count, total = len(terms.time_factors), entries[-1]
    _gather(terms.weights, members, weights)
    for term in range(count):
        time = terms.time_factors[term]
        in_space, in_time = entries[term], entries[time]
        for a in range(len(members)):
            for b in range(a + 1):
                pair = a * (a + 1) // 2 + b
                entry = get(weights, a * count + term) * get(weights, b * count + term)
                entry = entry * get(in_space, pair)
                if time >= 0:
                    entry = entry * get(in_time, pair)
                put(total, pair, get(total, pair) + entry if term else entry)


@_compiled
def pull_back_terms(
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
def pull_back_look_up(
    field: Field,
    factor: int,
    points: np.ndarray,
    positions: np.ndarray,
    for_entries: np.ndarray,
    to_table: np.ndarray,
    to_points: np.ndarray,
) -> None:
    """The adjoint of `look_up`."""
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
def combine(
    field: Field,
    terms: Terms | None,
    members: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
) -> None:
    """K in the last block of `entries`, from a block for each factor. Without terms it is one."""
    if terms is not None:
        _sum_terms(terms, members, weights, entries)
    size, total, width = len(members), entries[-1], field.drift.shape[1]
    for a in range(size):
        place = a * (a + 3) // 2
        put(total, place, get(total, place) + lanes.take(field.noise_var, 0, members, a))
    if width:
        drift = vectors(1, size * width)[0]
        _gather(field.drift, members, drift)
        for column in range(width):
            for a in range(size):
                for b in range(a + 1):
                    product = get(drift, a * width + column) * get(drift, b * width + column)
                    put(total, a * (a + 1) // 2 + b, get(total, a * (a + 1) // 2 + b) + product)
