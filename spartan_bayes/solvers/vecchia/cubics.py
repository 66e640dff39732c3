"""A kernel's table, laid out again so that a look-up needs no root and no logarithm.

The leading bits of a squared distance, in units of the reach, cut each of its octaves into equal
pieces, and each piece has a cubic. Far pieces are wider than the table's own, too wide for a kernel
that goes on oscillating, so the cubics come with their error.
"""

import math

import numba
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.lanes import WIDTH, Lanes, get, if_greater, put
from spartan_bayes.solvers.table import PositionMap, lanes_at, positions_of

_BITS = 7
_PIECES = 2**_BITS  # an octave
_OCTAVES = 82  # the last of them is below the shortest distance of any table
COUNT = 1 + _OCTAVES * _PIECES  # the first piece serves distance zero

_LEAST, _MOST = 2.0**-_OCTAVES, math.nextafter(1.0, 0.0)
_FOR_ZERO = math.nextafter(_LEAST, 0.0)
_FIRST = (1023 - _OCTAVES) * _PIECES - 1  # its leading bits
# Nodes at both ends of a piece make the cubics join. With these between, the error is least, and
# peaks in the middle.
_INNER = 1 - math.sqrt(0.5)
_SHARES = np.array([0.0, _INNER, 1 - _INNER, 1.0, 0.5])
_TO_POWERS = np.linalg.inv(np.vander(_SHARES[:4], increasing=True))
_IN_OCTAVE = (1 + (np.arange(_PIECES) + _SHARES[:, None]) / _PIECES).reshape(-1, WIDTH)


@compiled(error_model="numpy")
def fill(table: np.ndarray, position_map: PositionMap, cubics: np.ndarray) -> float:
    """Write `cubics`, of shape (COUNT, 4), and return their largest departure from the table."""
    roots, logs = np.empty(_IN_OCTAVE.shape), np.empty(_IN_OCTAVE.shape)
    values = _IN_OCTAVE.copy()
    for row in range(len(logs)):
        put(roots, row, lanes.sqrt(get(values, row)))
        put(logs, row, lanes.log(get(roots, row)))
    at_nodes, error = values.reshape(len(_SHARES), _PIECES), 0.0
    cubics[0, 0], cubics[0, 1], cubics[0, 2], cubics[0, 3] = table[0], 0.0, 0.0, 0.0
    for octave in range(_OCTAVES):
        start = _LEAST * 2.0**octave
        root, log, rate = math.sqrt(start), math.log(start) / 2, _PIECES / start
        for row in range(len(values)):
            put(
                values,
                row,
                positions_of(get(roots, row) * root, get(logs, row) + log, position_map),
            )
        for row in range(len(values)):
            put(values, row, lanes_at(table, get(values, row)))
        for piece in range(_PIECES):
            place, first = 1 + octave * _PIECES + piece, at_nodes[0, piece]
            cubics[place, 0], miss, scale = first, at_nodes[4, piece] - first, 1.0
            for power in range(1, 4):
                total, scale = 0.0, scale * rate
                for node in range(1, 4):
                    total += _TO_POWERS[power, node] * (at_nodes[node, piece] - first)
                cubics[place, power] = total * scale
                miss -= total * 0.5**power
            error = max(error, abs(miss))
    return error


@numba.njit(inline="always")
def clamped(squared: Lanes) -> Lanes:
    """Squared distances as `value_at` needs them. Even NaN lands in a piece."""
    inside = if_greater(squared, _LEAST, squared, _LEAST)
    return if_greater(squared, 0.0, if_greater(_MOST, inside, inside, _MOST), _FOR_ZERO)


@numba.njit(inline="always")
def value_at(cubics: np.ndarray, squares: np.ndarray, row: int) -> Lanes:
    """The kernel at a row of `clamped` squared distances."""
    return lanes.cubic_by_bits(cubics, _FIRST, 52 - _BITS, squares, row)
