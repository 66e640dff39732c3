"""Products of sparse matrices whose patterns are fixed, differentiable in reverse mode.

Each row of the result is gathered in a dense vector (Gustavson 1978), so no list of the
multiplications is stored, and memory is that of the three patterns.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._compiled import compiled
from spartan_bayes._types import Array
from spartan_bayes.solvers.native.host import host_call, read_only

_Factors: TypeAlias = tuple[Array, Array, Array]


class Pattern(NamedTuple):
    """Where a matrix has entries, by compressed rows. Its values are a vector in that order."""

    starts: np.ndarray  # (rows + 1,)
    columns: np.ndarray
    width: int

    @classmethod
    def new(cls, starts: np.ndarray, columns: np.ndarray, width: int) -> Self:
        """With the same types of index always, so that the loops compile once."""
        return cls(starts.astype(np.int64), columns.astype(np.uint32).ravel(), int(width))

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        return cls.new(matrix.indptr, matrix.indices, matrix.shape[1])

    @classmethod
    def of_table(cls, columns: np.ndarray, width: int) -> Self:
        """From an array with a row of column numbers for each row."""
        return cls.new(np.arange(len(columns) + 1) * columns.shape[1], columns, width)

    @classmethod
    def full(cls, height: int, width: int) -> Self:
        return cls.of_table(np.broadcast_to(np.arange(width), (height, width)), width)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.height), np.diff(self.starts))

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        indices = self.columns.astype(np.int32)
        return sparse.csr_array((values, indices, self.starts), (self.height, self.width))


class Rearranged(NamedTuple):
    """A pattern whose values are kept in another order, as those of a transpose are."""

    pattern: Pattern
    places: np.ndarray  # of each entry, in the vector of values

    @classmethod
    def unchanged(cls, pattern: Pattern) -> Self:
        return cls(pattern, np.arange(len(pattern.columns), dtype=np.uint32))

    @classmethod
    def transposed(cls, pattern: Pattern) -> Self:
        turned = pattern.matrix(cls.unchanged(pattern).places).T.tocsr()
        return cls(Pattern.of(turned), turned.data)


@dataclass(frozen=True, eq=False)
class Product:
    """left @ diag(scales) @ right, for any values on the two patterns.

    Attributes:
        pattern: Of the result. Its columns ascend in each row.
        is_lower: Whether only the lower triangle is wanted. Then right's columns must ascend.
    """

    left: Rearranged
    right: Pattern
    pattern: Pattern
    is_lower: bool = False

    @classmethod
    def of(cls, left: Rearranged, right: Pattern) -> Self:
        return cls(left, right, _pattern_of(left.pattern, right, False))

    @classmethod
    def square(cls, pattern: Pattern) -> Self:
        """The lower triangle of A' diag(scales) A. Pass A's values on both sides."""
        left = Rearranged.transposed(pattern)
        return cls(left, pattern, _pattern_of(left.pattern, pattern, True), is_lower=True)

    def __call__(self, left: Array, right: Array, scales: Array | None = None) -> jax.Array:
        return _multiply(
            self, left, right, jnp.ones(self.right.height) if scales is None else scales
        )


def times_columns(matrix: Rearranged, values: Array, columns: Array) -> jax.Array:
    """A sparse matrix times a dense one."""
    shape = matrix.pattern.height, columns.shape[1]
    product = Product(matrix, Pattern.full(*columns.shape), Pattern.full(*shape))
    return product(values, columns.ravel()).reshape(shape)


def _pattern_of(left: Pattern, right: Pattern, is_lower: bool) -> Pattern:
    starts = np.zeros(left.height + 1, np.int64)
    _find_entries(left, right, is_lower, starts, np.empty(0, np.uint32))
    columns = np.empty(starts[-1], np.uint32)
    _find_entries(left, right, is_lower, starts, columns)
    unsorted = Pattern(starts, columns, right.width).matrix(np.ones(len(columns), bool))
    return Pattern.of(unsorted.tocsc().tocsr())


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _multiply(product: Product, left: Array, right: Array, scales: Array) -> jax.Array:
    def run(*factors: np.ndarray) -> list[np.ndarray]:
        patterns = product.left, product.right, product.pattern
        return [_values(*patterns, product.is_lower, *map(read_only, factors))]

    return host_call(run, [product.pattern.columns.shape], left, right, scales)[0]


def _forward(product: Product, *factors: Array) -> tuple[jax.Array, tuple[Array, ...]]:
    return _multiply(product, *factors), factors


def _backward(product: Product, factors: _Factors, bar: jax.Array) -> tuple[jax.Array, ...]:
    def run(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        patterns = product.left, product.right, product.pattern
        return _pull_back(*patterns, product.is_lower, *map(read_only, arrays))

    return host_call(run, [factor.shape for factor in factors], *factors, bar)


_multiply.defvjp(_forward, _backward)


@compiled()
def _find_entries(
    left: Pattern, right: Pattern, is_lower: bool, starts: np.ndarray, columns: np.ndarray
) -> None:
    """Fill `starts`, and `columns` unless it is empty."""
    seen, count = np.full(right.width, -1), 0
    for row in range(len(left.starts) - 1):
        for inner in left.columns[left.starts[row] : left.starts[row + 1]]:
            for column in right.columns[right.starts[inner] : right.starts[inner + 1]]:
                if is_lower and column > row:
                    break
                if seen[column] != row:
                    seen[column] = row
                    if len(columns):
                        columns[count] = column
                    count += 1
        starts[row + 1] = count


@compiled(fastmath={"contract"})
def _values(
    left: Rearranged,
    right: Pattern,
    result: Pattern,
    is_lower: bool,
    left_values: np.ndarray,
    right_values: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    values, work = np.empty(len(result.columns)), np.zeros(right.width)
    for row in range(len(result.starts) - 1):
        last = row if is_lower else right.width
        for entry in range(left.pattern.starts[row], left.pattern.starts[row + 1]):
            inner = left.pattern.columns[entry]
            factor = left_values[left.places[entry]] * scales[inner]
            # Unsigned indices spare numba's test for negative ones.
            for other in range(np.uintp(right.starts[inner]), np.uintp(right.starts[inner + 1])):
                if right.columns[other] > last:
                    break
                work[right.columns[other]] += factor * right_values[other]
        for place in range(result.starts[row], result.starts[row + 1]):
            values[place], work[result.columns[place]] = work[result.columns[place]], 0.0
    return values


@compiled(fastmath={"contract"})
def _pull_back(
    left: Rearranged,
    right: Pattern,
    result: Pattern,
    is_lower: bool,
    left_values: np.ndarray,
    right_values: np.ndarray,
    scales: np.ndarray,
    bar: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn the gradient in the result into those in the left, the right and the scales."""
    to_left, to_right = np.zeros(len(left_values)), np.zeros(len(right_values))
    to_scales, work = np.zeros(len(scales)), np.zeros(right.width)
    for row in range(len(result.starts) - 1):
        last = row if is_lower else right.width
        for place in range(result.starts[row], result.starts[row + 1]):
            work[result.columns[place]] = bar[place]
        for entry in range(left.pattern.starts[row], left.pattern.starts[row + 1]):
            inner, value = left.pattern.columns[entry], left_values[left.places[entry]]
            factor, total = value * scales[inner], 0.0
            for other in range(np.uintp(right.starts[inner]), np.uintp(right.starts[inner + 1])):
                if right.columns[other] > last:
                    break
                total += work[right.columns[other]] * right_values[other]
                to_right[other] += work[right.columns[other]] * factor
            to_left[left.places[entry]] += total * scales[inner]
            to_scales[inner] += total * value
    return to_left, to_right, to_scales
