"""A radial kernel as a look-up table, so that a million pairs cost a thousand evaluations.

Distances are fractions x of a `reach`. They are laid out along u = a log x + b x: logarithmic
near zero, where kernels have cusps, and linear far out, where they may oscillate. The kernel is
evaluated at Chebyshev nodes in panels of equal width in u. The panels' last coefficients estimate
the error, and their polynomials fill a fine, even table in which a cubic look-up is cheap.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numba
import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import wrightomega

from spartan_bayes._types import Array, Real
from spartan_bayes.execution.program import Program, fixed_size, is_for_program
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers import host_kernels
from spartan_bayes.solvers.native.lanes import Lanes, floor, if_greater, read_four

_NODES = 16  # kernel evaluations a panel
_FINE = 256  # table entries a panel
_LOG_PANELS = 0.75  # a
_LINEAR_PANELS = 43  # b
_SHORTEST = 1e-12
_BLOCK = 1025  # the most nodes that a table of resolution 1 has
# The table starts with four copies of C(0), so that a look-up there needs no special case.
AT_ZERO = 1.0

_UNIT_NODES = chebyshev.chebpts1(_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_UNIT_NODES, _NODES - 1)).T
_TO_FINE = (
    _TO_COEFFICIENTS @ chebyshev.chebvander((np.arange(_FINE) + 0.5) * 2 / _FINE - 1, _NODES - 1).T
)


# (a, b, c) such that the fraction x lies at position a log x + b x + c of a table.
PositionMap: TypeAlias = tuple[float, float, float]
_Method: TypeAlias = Callable[[Kernel, Array], jax.Array]

_marked_covariance = fixed_size(Kernel.covariance)
_COVARIANCE, _DENSITY = Program(_marked_covariance), Program(Kernel.spectral_density)


class Table(NamedTuple):
    values: Array
    error: Real  # estimated largest error of a look-up, in the units of the covariance


@dataclass(frozen=True)
class TableLayout:
    """Where the entries of a table lie.

    Attributes:
        resolution: Multiplies the number of entries. One unit resolves about 50 wavelengths.
        shortest: The least positive fraction of the reach needed. Shorter ones read as this one.
    """

    resolution: int = 1
    shortest: float = _SHORTEST

    @functools.cached_property
    def panels(self) -> int:
        span = _LINEAR_PANELS - _LOG_PANELS * math.log(max(self.shortest, _SHORTEST))
        return math.ceil(self.resolution * span + 16 / _FINE)

    @property
    def size(self) -> int:
        return 4 + self.panels * _FINE

    @functools.cached_property
    def position_map(self) -> PositionMap:
        a, b = (self.resolution * _FINE * weight for weight in (_LOG_PANELS, _LINEAR_PANELS))
        return float(a), float(b), self.size - 6.0 - b

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The fractions of the reach at which the kernel is evaluated; the first is zero."""
        a, b, c = self.position_map
        positions = 3.5 + _FINE * (np.arange(self.panels)[:, None] + (_UNIT_NODES + 1) / 2)
        return np.append(0.0, a / b * wrightomega((positions - c) / a + math.log(b / a)))

    def tabulate(self, kernel: Kernel, reach: Real) -> Table:
        """The table for distances up to `reach`, differentiable in the kernel."""
        if not is_for_program():
            return self.expand(kernel.covariance(reach * self.nodes), jnp)
        blocks = [_marked_covariance(kernel, reach * each) for each in _blocks(self.nodes)]
        return self.expand(jnp.concatenate(blocks)[: len(self.nodes)], jnp)

    def tabulate_now(self, kernel: Kernel, reach: float) -> Table:
        """The same in NumPy, for concrete parameters. It compiles once for each kind of kernel."""
        return self.expand(evaluate(kernel, reach * self.nodes), np)

    def expand(self, at_nodes: Array, xp: ModuleType) -> Table:
        """The table, from a function's values at `nodes`."""
        fine = _TO_FINE.view()  # as in `cached_arrays`
        by_panel = at_nodes[1:].reshape(self.panels, _NODES)
        values = xp.concatenate([xp.repeat(at_nodes[:1], 4), (by_panel @ fine).ravel()])
        return Table(values, xp.abs(by_panel @ _TO_COEFFICIENTS[:, -2:]).sum(axis=1).max())


def evaluate(kernel: Kernel, distances: np.ndarray) -> np.ndarray:
    """Exact covariances in NumPy, from loops or in blocks, so that no shape compiles anew."""
    by_xla = functools.partial(_in_blocks, _COVARIANCE)
    return host_kernels.covariance_now(kernel, distances, by_xla)


def evaluate_density(kernel: Kernel, wavenumbers: np.ndarray) -> np.ndarray:
    """The same for the spectral density, whose few operations are not worth compiling."""
    return _in_blocks(_DENSITY, kernel, wavenumbers)


def _blocks(arguments: np.ndarray) -> np.ndarray:
    return np.append(arguments, np.zeros(-np.size(arguments) % _BLOCK)).reshape(-1, _BLOCK)


def _in_blocks(method: _Method, kernel: Kernel, arguments: np.ndarray) -> np.ndarray:
    kernel = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), kernel)
    blocks = _blocks(np.asarray(arguments, np.float64))
    values = np.array([method(kernel, block) for block in blocks])
    return values.ravel()[: np.size(arguments)].reshape(np.shape(arguments))


def accurate_tables(
    kernels: Sequence[Kernel], reach: float | Sequence[float], tolerance: float = 1e-8
) -> tuple[TableLayout, list[Table]] | None:
    """Tables on the coarsest layout whose error is within `tolerance` of each variance, if any."""
    reaches = np.broadcast_to(reach, len(kernels))
    for resolution in (1, 2, 4, 8, 16, 64):
        layout, tables = TableLayout(resolution), []
        for kernel, own_reach in zip(kernels, reaches, strict=True):
            table = layout.tabulate_now(kernel, own_reach)
            if not table.error <= tolerance * np.abs(table.values).max():
                break
            tables.append(table)
        else:
            return layout, tables
    return None


# The rest is for use inside numba loops.


@numba.njit(inline="always")
def positions_of(distance: Lanes, log_distance: Lanes, position_map: PositionMap) -> Lanes:
    """Where fractions of the reach lie in the table. Even NaN lands inside it."""
    a, b, c = position_map
    position = log_distance * a + (distance * b + c)
    position = if_greater(position, 5.0, position, 5.0)
    position = if_greater(position, b + c + 2.0, b + c + 2.0, position)
    return if_greater(distance, 0.0, position, AT_ZERO)


@numba.njit(inline="always")
def cubic_weights(t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Lagrange weights of the entries at -1, 0, 1 and 2; for lanes, floats or JAX arrays."""
    inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)


@numba.njit(inline="always")
def value_at(values: np.ndarray, position: float) -> float:
    index = int(position)
    w0, w1, w2, w3 = cubic_weights(position - index)
    near = np.uint64(index - 1)  # unsigned, so that numba does not test for negative indices
    one = np.uint64(1)
    return (w0 * values[near] + w1 * values[near + one]) + (
        w2 * values[near + one + one] + w3 * values[near + one + one + one]
    )


@numba.njit(inline="always")
def lanes_at(values: np.ndarray, position: Lanes) -> Lanes:
    """`value_at` for each lane."""
    index = floor(position)
    w0, w1, w2, w3 = cubic_weights(position - index)
    v0, v1, v2, v3 = read_four(values, index - 1.0)
    return (w0 * v0 + w1 * v1) + (w2 * v2 + w3 * v3)


@numba.njit(inline="always")
def cubic_slope(t: Lanes, entries: tuple[Lanes, Lanes, Lanes, Lanes]) -> Lanes:
    """The derivative in t of the cubic through the entries at -1, 0, 1 and 2."""
    before, here, after, last = entries
    second, third = before - here * 2 + after, last - before + (here - after) * 3
    return after - here + second * (t - 0.5) + third * (t * t * 0.5 - 1 / 6)


@numba.njit(inline="always")
def slope_at(values: np.ndarray, position: float) -> float:
    """The derivative of `value_at` in the position, which moves by a / x + b for a unit of x."""
    index = int(position)
    entries = values[index - 1], values[index], values[index + 1], values[index + 2]
    return cubic_slope(position - index, entries)


@numba.njit(inline="always")
def add_at(cotangent: np.ndarray, position: float, amount: float) -> None:
    """The transpose of `value_at`."""
    index = int(position)
    w0, w1, w2, w3 = cubic_weights(position - index)
    near = np.uint64(index - 1)
    one = np.uint64(1)
    cotangent[near] += w0 * amount
    cotangent[near + one] += w1 * amount
    cotangent[near + one + one] += w2 * amount
    cotangent[near + one + one + one] += w3 * amount
