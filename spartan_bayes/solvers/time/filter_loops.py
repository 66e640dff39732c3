"""Compiled loops of the Kalman filter for a separable field at fixed places, and of its adjoint.

Each step sweeps its observed places out of one matrix: the state's covariance with their noise, and
beside it the data less the state's means. That filters every column of data with the same gains,
and the swept matrix is all that the adjoint needs of the step.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import padded
from spartan_bayes.solvers.native.lanes import WIDTH, Lanes, get, put, spread
from spartan_bayes.solvers.native.padded import add_product

_compiled = compiled(fastmath={"reassoc", "contract"})


class Schedule(NamedTuple):
    """The rows step by step. No step has a place twice.

    Attributes:
        starts: Of each step among `rows` and `places`.
        fixed_starts: With the next two, the columns that come before the data, compressed by row.
    """

    starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    fixed_starts: np.ndarray
    fixed_columns: np.ndarray
    fixed_values: np.ndarray
    fixed_width: int


def swept_shape(places: int, width: int) -> tuple[int, int]:
    return padded.height.py_func(places), sum(map(padded.width.py_func, (places, width)))


@numba.njit(inline="always")
def _rows_of(schedule: Schedule, step: int) -> tuple[np.ndarray, np.ndarray]:
    span = slice(schedule.starts[step], schedule.starts[step + 1])
    return schedule.rows[span], schedule.places[span]


@numba.njit(inline="always")
def _write_data(schedule: Schedule, step: int, columns: np.ndarray, data: np.ndarray) -> None:
    """By place, with zeros at those that the step lacks."""
    data.fill(0.0)
    rows, places = _rows_of(schedule, step)
    for row, place in zip(rows, places):  # noqa: B905
        for entry in range(schedule.fixed_starts[row], schedule.fixed_starts[row + 1]):
            data[place, schedule.fixed_columns[entry]] = schedule.fixed_values[entry]
        for j in range(columns.shape[1]):
            data[place, schedule.fixed_width + j] = columns[row, j]


@numba.njit(inline="always")
def _padded(matrix: np.ndarray) -> np.ndarray:
    found = padded.zeros(len(matrix), matrix.shape[1])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            found[i, j] = matrix[i, j]
    return found


@numba.njit(inline="always")
def _copy_row(source: np.ndarray, start: int, target: np.ndarray, row: int) -> None:
    """`start` counts tiles of lanes."""
    tiles = target.shape[1] // WIDTH
    for tile in range(tiles):
        put(target, row * tiles + tile, get(source, start + tile))


@numba.njit
def _transpose(source: np.ndarray, target: np.ndarray, rows: int, columns: int) -> None:
    for j in range(columns):
        for i in range(rows):
            target[j, i] = source[i, j]


@numba.njit(inline="always")
def _total(values: Lanes, room: np.ndarray) -> float:
    put(room, 0, values)
    total = 0.0
    for lane in range(WIDTH):
        total += room[lane]
    return total


@_compiled
def sweep(
    schedule: Schedule,
    covariance: np.ndarray,
    carry: np.ndarray,
    variance: np.ndarray,
    noise_var: np.ndarray,
    columns: np.ndarray,
    tape: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The log determinant and the Gram matrix. `tape` gets the swept matrices, unless it is empty.

    With `scale` for a place's noise variance, or 1 where it is not observed, the state after a step
    has the covariance scale swept scale plus the noise, and the means data - scale swept.
    """
    size, width, log_det = len(covariance), schedule.fixed_width + columns.shape[1], 0.0
    fresh, gram = _padded(covariance), padded.zeros(width, width)
    left, right = fresh.shape[1] // WIDTH, gram.shape[1] // WIDTH  # tiles in each part of a row
    matrix = padded.zeros(size, (left + right) * WIDTH)
    scale, noise = np.ones(left * WIDTH), np.zeros(size)
    data, before = padded.zeros(size, width), padded.zeros(size, width)
    errors, solved = padded.zeros(size, width), padded.zeros(size, width)
    for step in range(len(carry)):
        (rows, seen), kept, new = _rows_of(schedule, step), carry[step], variance[step]
        data, before = before, data
        _write_data(schedule, step, columns, data)
        for i in range(size):
            start, own = i * (left + right), kept * scale[i]
            for j in range(left):
                carried = get(matrix, start + j) * get(scale, j) * (kept * own)
                put(matrix, start + j, carried + get(fresh, i * left + j) * new)
            for j in range(right):
                change = get(data, i * right + j) - get(before, i * right + j) * kept
                put(matrix, start + left + j, change + get(matrix, start + left + j) * own)
            matrix[i, i] += kept * kept * noise[i]
        scale.fill(1.0)
        noise.fill(0.0)
        for i, place in enumerate(seen):
            scale[place] = noise[place] = noise_var[rows[i]]
            matrix[place, place] += noise[place]
            _copy_row(matrix, place * (left + right) + left, errors, i)
        log_det += padded.sweep_out(matrix, seen)
        if np.isnan(log_det):
            return np.inf, gram[:width, :width]
        for i, place in enumerate(seen):
            _copy_row(matrix, place * (left + right) + left, solved, i)
        add_product(gram, errors.T, solved, len(seen))
        if len(tape):
            page = tape[step]
            for tile in range(matrix.size // WIDTH):
                put(page, tile, get(matrix, tile))
    return log_det, gram[:width, :width]


@_compiled
def pull_back(
    schedule: Schedule,
    covariance: np.ndarray,
    carry: np.ndarray,
    variance: np.ndarray,
    noise_var: np.ndarray,
    columns: np.ndarray,
    tape: np.ndarray,
    for_log_det: float,
    for_gram: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The gradients in the five arrays that `sweep` reads. `for_gram` must be symmetric."""
    size, width, steps, room = len(covariance), len(for_gram), len(carry), np.empty(WIDTH)
    fresh, for_gram = _padded(covariance), _padded(for_gram)
    left, right = fresh.shape[1] // WIDTH, for_gram.shape[1] // WIDTH
    to_carry, to_variance = np.zeros(steps + 1), np.zeros(steps)
    to_noise, to_columns = np.empty(len(noise_var)), np.empty(columns.shape)
    to_covariance, to_state = padded.zeros(size, size), padded.zeros(size, size)
    gains, through = padded.zeros(size, size), padded.zeros(size, size)  # gains are negated
    to_means, data = padded.zeros(size, width), padded.zeros(size, width)
    weighed, gained = padded.zeros(size, width), padded.zeros(size, width)
    solved, turned = padded.zeros(size, width), padded.zeros(width, size)
    for step in range(steps - 1, -1, -1):
        (rows, seen), swept = _rows_of(schedule, step), tape[step]
        kept = carry[step + 1] if step + 1 < steps else 0.0
        scale, is_seen = np.ones(left * WIDTH), np.zeros(left * WIDTH)
        for row, place in zip(rows, seen):  # noqa: B905
            scale[place], is_seen[place] = noise_var[row], 1.0
        _write_data(schedule, step, columns, data)
        of_carry = spread(0.0)
        for i in range(size):  # back through the next step's carry
            to_carry[step + 1] += 2 * kept * to_state[i, i] * scale[i] * is_seen[i]
            for j in range(left):
                at, entry = i * left + j, get(swept, i * (left + right) + j) * scale[i]
                of_carry = of_carry + get(to_state, at) * entry * get(scale, j) * (2 * kept)
                put(to_state, at, get(to_state, at) * (kept * kept))
                put(gains, at, -entry * get(is_seen, j))
                put(through, at, spread(0.0))
            gains[i, i] -= is_seen[i]
            for j in range(right):
                at, entry = i * right + j, get(swept, i * (left + right) + left + j)
                of_carry = of_carry + get(to_means, at) * (get(data, at) - entry * scale[i])
                put(to_means, at, get(to_means, at) * kept)
                put(solved, at, entry * is_seen[i])
                put(weighed, at, spread(0.0))
                put(gained, at, spread(0.0))
        to_carry[step + 1] += _total(of_carry, room)
        add_product(weighed, solved, for_gram, width)
        add_product(gained, gains.T, to_means, size)
        add_product(through, gains.T, to_state, size)
        for row, i in zip(rows, seen):  # noqa: B905
            total = spread(0.0)
            for at in range(i * right, (i + 1) * right):
                total = total + (get(gained, at) - get(weighed, at)) * get(solved, at)
            for j in range(left):
                entry = get(swept, i * (left + right) + j) * get(scale, j)
                total = total - entry * get(through, i * left + j)
            to_noise[row] = _total(total, room) - through[i, i] - for_log_det * swept[i, i]
            for j in range(schedule.fixed_width, width):
                to_columns[row, j - schedule.fixed_width] = 2 * weighed[i, j] - gained[i, j]
        for at in range(size * right):
            put(gained, at, get(gained, at) + get(to_means, at) - get(weighed, at))
            put(to_means, at, get(gained, at) - get(weighed, at))
        for at in range(size * left):
            put(through, at, get(through, at) + get(to_state, at))
            put(to_state, at, get(through, at))
        _transpose(solved, turned, size, width)
        add_product(through, to_state, gains, size)
        add_product(through, gained, turned, width)
        _transpose(through, to_state, size, size)
        total = spread(0.0)
        for i in range(size):
            for j in range(left):
                at, entry = i * left + j, get(swept, i * (left + right) + j) * get(is_seen, j)
                own = (get(to_state, at) + get(through, at)) * 0.5
                own = own - entry * (for_log_det * is_seen[i])
                put(to_state, at, own)
                put(to_covariance, at, get(to_covariance, at) + own * variance[step])
                total = total + own * get(fresh, at)
        to_variance[step] = _total(total, room)
    return to_covariance[:size, :size], to_carry[:steps], to_variance, to_noise, to_columns
