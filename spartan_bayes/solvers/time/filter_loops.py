"""Compiled loops of the Kalman filter for a separable field at fixed places, and of its adjoint.

Each step sweeps its observed places out of the state's covariance, so it takes one inverse and no
product of two such matrices. Every column of data is filtered with the same gains.
"""

from typing import NamedTuple

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native.fortran import LETTERS, potrf, potri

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


class Tape(NamedTuple):
    """What the adjoint needs of each step, with zeros at the places that it lacks."""

    inverses: np.ndarray  # of the covariance of the innovations
    solved: np.ndarray  # the innovations times those inverses
    covariances: np.ndarray  # of the state after the step, and likewise `means`
    means: np.ndarray

    @staticmethod
    def shapes(steps: int, places: int, width: int) -> list[tuple[int, int, int]]:
        return [(steps, places, each) for each in (places, width, places, width)]


@numba.njit(inline="always")
def _invert(matrix: np.ndarray) -> float:
    """In place. It returns the log determinant, or NaN."""
    letters, sizes = np.array(LETTERS, np.uint8), np.array([len(matrix), 0], np.int32)
    potrf(letters.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    if sizes[1]:
        return np.nan
    log_det = 0.0
    for i in range(len(matrix)):
        log_det += 2 * np.log(matrix[i, i])
    potri(letters.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    return log_det


@numba.njit(inline="always")
def _part(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    found = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        row = matrix[rows[i]]
        for j in range(len(columns)):
            found[i, j] = row[np.uintp(columns[j])]
    return found


@numba.njit(inline="always")
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Several times faster than numba's assignment to a slice."""
    flat, into = source.ravel(), target.ravel()
    for i in range(len(flat)):
        into[i] = flat[i]


@_compiled
def sweep(
    schedule: Schedule,
    covariance: np.ndarray,
    carry: np.ndarray,
    variance: np.ndarray,
    noise_var: np.ndarray,
    columns: np.ndarray,
    gram: np.ndarray,
    tape: Tape,
) -> float:
    """Add to the Gram matrix, and return the log determinant. A tape with no steps is not kept."""
    size, width, log_det = len(covariance), len(gram), 0.0
    state, means, product = np.zeros((size, size)), np.zeros((size, width)), np.empty(gram.shape)
    for step in range(len(carry)):
        span = slice(schedule.starts[step], schedule.starts[step + 1])
        rows, seen, is_seen = schedule.rows[span], schedule.places[span], np.zeros(size, np.bool_)
        is_seen[seen] = True
        unseen, noise, kept = np.flatnonzero(~is_seen), noise_var[rows], carry[step]
        for i in range(size):
            for j in range(size):
                state[i, j] = kept * kept * state[i, j] + variance[step] * covariance[i, j]
            for j in range(width):
                means[i, j] *= kept
        inverse, errors = _part(state, seen, seen), np.zeros((len(seen), width))
        for i, row in enumerate(rows):
            inverse[i, i] += noise[i]
            for entry in range(schedule.fixed_starts[row], schedule.fixed_starts[row + 1]):
                errors[i, schedule.fixed_columns[entry]] = schedule.fixed_values[entry]
            for j in range(columns.shape[1]):
                errors[i, schedule.fixed_width + j] = columns[row, j]
            own = means[seen[i]]
            for j in range(width):
                errors[i, j] -= own[j]
        log_det += _invert(inverse)
        if np.isnan(log_det):
            return np.inf
        solved = inverse @ errors
        gram += np.dot(errors.T, solved, product)
        across = _part(state, unseen, seen)
        gains, moved = across @ inverse, across @ solved
        lost = gains @ across.T
        for i, place in enumerate(unseen):
            for j in range(len(unseen)):
                state[place, unseen[j]] -= (lost[i, j] + lost[j, i]) / 2
            for j in range(len(seen)):
                state[place, seen[j]] = state[seen[j], place] = gains[i, j] * noise[j]
            for j in range(width):
                means[place, j] += moved[i, j]
        for i, place in enumerate(seen):
            own, mean = state[place], means[place]
            for j in range(len(seen)):
                own[np.uintp(seen[j])] = -noise[i] * inverse[i, j] * noise[j]
            own[place] += noise[i]
            for j in range(width):
                mean[j] += errors[i, j] - noise[i] * solved[i, j]
        if len(tape.means):
            _copy(state, tape.covariances[step])
            _copy(means, tape.means[step])
            tape.inverses[step].fill(0.0)
            tape.solved[step].fill(0.0)
            for i, place in enumerate(seen):
                _copy(solved[i], tape.solved[step, place])
                own = tape.inverses[step, place]
                for j in range(len(seen)):
                    own[np.uintp(seen[j])] = inverse[i, j]
    return log_det


@_compiled
def pull_back(
    schedule: Schedule,
    covariance: np.ndarray,
    carry: np.ndarray,
    variance: np.ndarray,
    noise_var: np.ndarray,
    tape: Tape,
    for_log_det: float,
    for_gram: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The gradients in the first five arguments of `sweep`. `for_gram` must be symmetric."""
    (steps, size, width), count = tape.means.shape, len(noise_var)
    to_covariance, to_state = np.zeros((size, size)), np.zeros((size, size))
    to_carry, to_variance = np.zeros(steps), np.zeros(steps)
    to_noise, to_columns = np.empty(count), np.empty((count, width - schedule.fixed_width))
    to_means, gains = np.zeros((size, width)), np.empty((size, size))
    for step in range(steps - 1, -1, -1):
        span = slice(schedule.starts[step], schedule.starts[step + 1])
        rows, seen, precisions = schedule.rows[span], schedule.places[span], np.zeros(size)
        inverse, solved, after = tape.inverses[step], tape.solved[step], tape.covariances[step]
        precisions[seen] = 1 / noise_var[rows]
        for i in range(size):
            for j in range(size):
                gains[i, j] = precisions[i] * after[i, j]  # transposed
        weighed, gained, through = solved @ for_gram, gains @ to_means, gains @ to_state
        for row, i in zip(rows, seen):  # noqa: B905
            total = for_log_det * inverse[i, i]
            for j in range(width):
                total -= (weighed[i, j] + gained[i, j]) * solved[i, j]
            for j in range(size):
                total += gains[i, j] * through[i, j]
            to_noise[row] = total
            for j in range(schedule.fixed_width, width):
                to_columns[row, j - schedule.fixed_width] = 2 * weighed[i, j] + gained[i, j]
        to_means -= gained
        to_means -= weighed
        to_state -= through
        added, removed = to_means @ solved.T, to_state @ gains.T
        to_means -= weighed
        for i in range(size):
            for j in range(size):
                added[i, j] += to_state[i, j] - removed[i, j]
        for i in range(size):
            for j in range(size):
                to_state[i, j] = (added[i, j] + added[j, i]) / 2 + for_log_det * inverse[i, j]
            for j in range(size):
                to_covariance[i, j] += variance[step] * to_state[i, j]
        to_variance[step] = to_state.ravel() @ covariance.ravel()
        if step:
            of_state = to_state.ravel() @ tape.covariances[step - 1].ravel()
            of_means = to_means.ravel() @ tape.means[step - 1].ravel()
            to_carry[step] = 2 * carry[step] * of_state + of_means
        to_state *= carry[step] ** 2
        to_means *= carry[step]
    return to_covariance, to_carry, to_variance, to_noise, to_columns
