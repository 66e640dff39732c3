"""Compiled loops that regress each of many sites on its neighbours, and their adjoint.

A row of `sets` lists a site's neighbours, with -1 for an empty place, and then the site itself.
Their covariance K comes from `matrices`. With N the neighbours and i the site, the weights are
b = K_NN^-1 K_Ni and the variance is K_ii - K_iN b. A neighbour that the ones before it already
determine gets weight zero.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.lanes import (
    WIDTH,
    Lanes,
    get,
    get_halves,
    if_greater,
    put,
    put_halves,
    spread,
)
from spartan_bayes.solvers.vecchia import matrices
from spartan_bayes.solvers.vecchia.matrices import Field, Terms, vectors

_compiled = compiled(error_model="numpy")
SINGULAR = 2e-15  # a pivot below this share of its diagonal entry is rounding error


class Shortcut(NamedTuple):
    """The tables as `cubics`, for sets whose squared pivots all dwarf the error of those."""

    cubics: np.ndarray  # (factors, pieces, 4)
    least_variance: float  # infinite if there are no cubics


@numba.njit(inline="always")
def _set_pivot(factor: np.ndarray, inverse: np.ndarray, b: int, pivot: Lanes) -> Lanes:
    place = b * (b + 3) // 2
    diagonal = get(factor, place)
    least = if_greater(diagonal, 0.0, diagonal * SINGULAR * (b + 1), 0.0)
    scale = if_greater(pivot, least, 1.0 / lanes.sqrt(pivot), 0.0)
    put(factor, place, if_greater(pivot, least, pivot, 0.0))
    put(inverse, b, scale)
    return scale


@_compiled
def _factorise(factor: np.ndarray, inverse: np.ndarray) -> None:
    """Cholesky in place. The diagonal keeps the squared pivots, and `inverse` 1 / pivot.

    Loads are the bottleneck, so blocks of two rows and two columns share theirs.
    """
    size = len(inverse)
    if size % 2:
        scale = _set_pivot(factor, inverse, 0, get(factor, 0))
        for a in range(1, size):
            put(factor, a * (a + 1) // 2, get(factor, a * (a + 1) // 2) * scale)
    for b in range(size % 2, size, 2):
        left, right = b * (b + 1) // 2, (b + 1) * (b + 2) // 2
        first, link = get(factor, left + b), get(factor, right + b)
        second = get(factor, right + b + 1)
        for k in range(b):
            x, y = get(factor, left + k), get(factor, right + k)
            first, link, second = first - x * x, link - x * y, second - y * y
        link = link * _set_pivot(factor, inverse, b, first)
        put(factor, right + b, link)
        _set_pivot(factor, inverse, b + 1, second - link * link)
        for a in range(b + 2, size, 2):
            upper, lower = a * (a + 1) // 2, (a + 1) * (a + 2) // 2
            for half in range(2):
                x = get_halves(factor, upper + b, lower + b, half)
                y = get_halves(factor, upper + b + 1, lower + b + 1, half)
                for k in range(b):
                    rows = get_halves(factor, upper + k, lower + k, half)
                    x = x - rows * get_halves(factor, left + k, left + k, half)
                    y = y - rows * get_halves(factor, right + k, right + k, half)
                x = x * get_halves(inverse, b, b, half)
                y = y - x * get_halves(factor, right + b, right + b, half)
                y = y * get_halves(inverse, b + 1, b + 1, half)
                put_halves(factor, upper + b, lower + b, half, x)
                put_halves(factor, upper + b + 1, lower + b + 1, half, y)


@_compiled
def _solve_transposed(factor: np.ndarray, inverse: np.ndarray, vector: np.ndarray) -> None:
    """Replace the neighbours' entries of `vector` by L_NN^-T times them."""
    for a in range(len(inverse) - 2, -1, -1):
        solved = get(vector, a) * get(inverse, a)
        put(vector, a, solved)
        for b in range(a):
            put(vector, b, get(vector, b) - get(factor, a * (a + 1) // 2 + b) * solved)


@_compiled
def solve_weights(factor: np.ndarray, inverse: np.ndarray, weights: np.ndarray) -> None:
    _factorise(factor, inverse)
    for a in range(len(inverse) - 1):
        put(weights, a, get(factor, len(factor) - len(inverse) + a))
    _solve_transposed(factor, inverse, weights)


@_compiled
def pull_back_weights(
    factor: np.ndarray, inverse: np.ndarray, w: np.ndarray, v: np.ndarray
) -> None:
    """The adjoint of `solve_weights`, from the cotangents of the weights and the variance in v.

    With w = (-b, 1) and u = (K_NN^-1 for_weights, 0), the cotangent of K is the symmetric part of
    v w', where v becomes u + for_variance w.
    """
    size = len(inverse)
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


@_compiled
def _pivots_exceed(inverse: np.ndarray, least_variance: float) -> bool:
    """Whether every squared pivot does, but for those of neighbours with weight zero."""
    last = get(inverse, len(inverse) - 1)
    largest = if_greater(last, 0.0, last, np.inf)
    for a in range(len(inverse) - 1):
        largest = if_greater(get(inverse, a), largest, get(inverse, a), largest)
    return lanes.all_greater(1.0, largest * largest * least_variance)


@compiled(fastmath={"contract"})
def subtract_predictions(
    members: np.ndarray, weights: np.ndarray, columns: np.ndarray, residuals: np.ndarray
) -> None:
    """Four columns at a time share their loads. The last stands in for any that are lacking."""
    last = columns.shape[1] - 1
    for first in range(0, last + 1, 4):
        # Unsigned, so that numba does not test for negative indices.
        i, j = np.uint32(first), np.uint32(min(first + 1, last))
        k, m = np.uint32(min(first + 2, last)), np.uint32(min(first + 3, last))
        for lane in range(len(residuals)):
            site = members[len(members) - 1, lane]
            w, x, y, z = columns[site, i], columns[site, j], columns[site, k], columns[site, m]
            for a in range(len(members) - 1):
                site, weight = members[a, lane], weights[a, lane]
                w, x = w - weight * columns[site, i], x - weight * columns[site, j]
                y, z = y - weight * columns[site, k], z - weight * columns[site, m]
            residuals[lane, i], residuals[lane, j] = w, x
            residuals[lane, k], residuals[lane, m] = y, z


@_compiled
def regress(
    field: Field,
    terms: Terms | None,
    shortcut: Shortcut,
    sets: np.ndarray,
    columns: np.ndarray,
    variances: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write a row of the last three for each set. `weights` may have no columns.

    The variance is zero where K is singular. The residuals are columns[i] - b' columns[N].
    """
    (count, size), (factors, _, dim) = sets.shape, field.coords.shape
    term_count = 0 if terms is None else len(terms.time_factors)
    points, term_weights = vectors(1, size * dim)[0], vectors(1, size * term_count)[0]
    entries = vectors(factors + min(term_count, 1), size * (size + 1) // 2)
    factor, inverse, solved = entries[-1], vectors(1, size)[0], vectors(1, size)[0]
    members, misses = np.empty((size, WIDTH), np.uint32), 0
    for start in range(0, count, WIDTH):
        block = sets[start : start + WIDTH]
        has_empty = matrices.list_members(block, members)
        # A miss wastes a factorisation, so the shortcut rests while a third of the blocks miss.
        is_short = shortcut.least_variance < np.inf and 3 * (misses - 1) <= start // WIDTH
        while True:
            for f in range(factors):
                if is_short:
                    matrices.look_up_cubics(
                        shortcut.cubics[f], field.coords[f], members, points, entries[f]
                    )
                else:
                    matrices.look_up(field, members, f, points, entries[f], entries[f])
            matrices.combine(field, terms, members, term_weights, entries)
            if has_empty:
                matrices.void_empty_places(block, factor)
            solve_weights(factor, inverse, solved)
            if not is_short or _pivots_exceed(inverse, shortcut.least_variance):
                break
            is_short, misses = False, misses + 1
        subtract_predictions(members, solved, columns, residuals[start : start + WIDTH])
        for lane in range(len(block)):
            variances[start + lane] = factor[len(factor) - 1, lane]
            for a in range(weights.shape[1]):
                weights[start + lane, a] = solved[a, lane]


@_compiled
def pull_back(
    field: Field,
    terms: Terms | None,
    sets: np.ndarray,
    for_weights: np.ndarray,
    for_variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The adjoint of the weights and variances of `regress`.

    Returns:
        The weights; the cotangent of the tables; and for each member of each set, those of its
        coordinates in every factor, its weights in the terms, and its noise variance.
    """
    (count, size), (factors, _, dim) = sets.shape, field.coords.shape
    term_count, pairs = 0 if terms is None else len(terms.time_factors), size * (size + 1) // 2
    weights, to_tables = np.empty((count, size - 1)), np.zeros(field.tables.shape)
    to_members = np.empty((count, size, factors * dim + term_count + 1))
    points, to_points = vectors(factors, size * dim), vectors(factors, size * dim)
    term_weights, to_terms = vectors(1, size * term_count)[0], vectors(1, size * term_count)[0]
    entries, positions = vectors(factors + min(term_count, 1), pairs), vectors(factors, pairs)
    inverse, w, v = vectors(1, size)[0], vectors(1, size)[0], vectors(1, size)[0]
    factor, members = entries[-1], np.empty((size, WIDTH), np.uint32)
    for start in range(0, count, WIDTH):
        block = sets[start : start + WIDTH]
        has_empty = matrices.list_members(block, members)
        for f in range(factors):
            matrices.look_up(field, members, f, points[f], positions[f], entries[f])
        matrices.combine(field, terms, members, term_weights, entries)
        if has_empty:
            matrices.void_empty_places(block, factor)
        solve_weights(factor, inverse, w)
        for a in range(size):
            put(v, a, spread(0.0))
        for lane in range(len(block)):
            v[size - 1, lane] = for_variances[start + lane]
            for a in range(size - 1):
                v[a, lane], weights[start + lane, a] = for_weights[start + lane, a], w[a, lane]
        pull_back_weights(factor, inverse, w, v)
        if terms is not None:
            matrices.pull_back_terms(terms, term_weights, entries, to_terms)
        for f in range(factors):
            matrices.pull_back_look_up(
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


@_compiled
def neighbour_products(sets: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """columns[N] rows[i] for each set i: the transpose of b' columns[N] in the weights."""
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
