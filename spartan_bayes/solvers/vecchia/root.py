"""A precision R'R with a sparse root R, as differentiable JAX functions of the root's entries.

Row i of R has the entries `roots[i]` in the columns `sets[i]`, and zero for an empty place.
"""

from functools import partial

import jax
import numpy as np
from scipy import sparse

from spartan_bayes._compiled import compiled
from spartan_bayes.solvers.native.host import host_call, read_only
from spartan_bayes.solvers.vecchia.cliques import Triangle

_Pair = tuple[jax.Array, jax.Array]


class RootPattern:
    """Of a square root. `triangle` is that of the precision."""

    def __init__(self, sets: np.ndarray) -> None:
        self.sets, self.triangle = sets, Triangle.of(sets, len(sets))
        sizes = np.sum(sets >= 0, axis=1)
        self.slots = np.empty(np.sum(sizes * (sizes + 1) // 2), np.int32)
        _find_slots(self.triangle, sets, self.slots)


def as_matrix(sets: np.ndarray, entries: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that has a row of `entries` in the columns of each set."""
    is_taken = sets >= 0
    starts = np.append(0, np.cumsum(is_taken.sum(axis=1)))
    return sparse.csr_array((entries[is_taken], sets[is_taken], starts), (len(sets), width))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def precision_entries(pattern: RootPattern, roots: jax.Array) -> jax.Array:
    """Those of `pattern.triangle`."""
    count = len(pattern.triangle.columns)

    def entries(roots: np.ndarray) -> list[np.ndarray]:
        return [_products(pattern.sets, pattern.slots, read_only(roots), count)]

    return host_call(entries, [(count,)], roots)[0]


def _entries_backward(pattern: RootPattern, roots: jax.Array, bar: jax.Array) -> tuple[jax.Array]:
    def pull(roots: np.ndarray, bar: np.ndarray) -> list[np.ndarray]:
        return [_pull_products(pattern.sets, pattern.slots, read_only(roots), read_only(bar))]

    return (host_call(pull, [roots.shape], roots, bar)[0],)


precision_entries.defvjp(
    lambda pattern, roots: (precision_entries(pattern, roots), roots), _entries_backward
)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def multiply(pattern: RootPattern, roots: jax.Array, vectors: jax.Array) -> jax.Array:
    """By the precision, for vectors of shape (vectors, size)."""

    def product(roots: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        root = as_matrix(pattern.sets, roots, len(roots))
        return [(root.T @ (root @ vectors.T)).T]

    return host_call(product, [vectors.shape], roots, vectors)[0]


def _multiply_backward(pattern: RootPattern, saved: _Pair, bar: jax.Array) -> _Pair:
    def pull(roots: np.ndarray, vectors: np.ndarray, bar: np.ndarray) -> list[np.ndarray]:
        return [_pull_form(pattern.sets, read_only(roots), vectors.T.copy(), bar.T.copy())]

    return host_call(pull, [saved[0].shape], *saved, bar)[0], multiply(pattern, saved[0], bar)


multiply.defvjp(lambda pattern, *inputs: (multiply(pattern, *inputs), inputs), _multiply_backward)


@compiled()
def _find_slots(triangle: Triangle, sets: np.ndarray, slots: np.ndarray) -> None:
    """The entry of each pair of a set's members, in the order in which `_products` visits them."""
    pair = 0
    for members in sets:
        for a in range(len(members)):
            for b in range(a + 1 if members[a] >= 0 else 0):
                if members[b] >= 0:
                    row, column = max(members[a], members[b]), min(members[a], members[b])
                    low, high = triangle.starts[row], triangle.starts[row + 1] - 1
                    while low < high:
                        middle = (low + high) // 2
                        is_beyond = triangle.columns[middle] < column
                        low, high = (middle + 1, high) if is_beyond else (low, middle)
                    slots[pair] = low
                    pair += 1


@compiled()
def _products(sets: np.ndarray, slots: np.ndarray, roots: np.ndarray, count: int) -> np.ndarray:
    entries, pair = np.zeros(count), 0
    for row in range(len(sets)):
        for a in range(sets.shape[1]):
            for b in range(a + 1 if sets[row, a] >= 0 else 0):
                if sets[row, b] >= 0:
                    entries[np.uintp(slots[pair])] += roots[row, a] * roots[row, b]
                    pair += 1
    return entries


@compiled()
def _pull_products(
    sets: np.ndarray, slots: np.ndarray, roots: np.ndarray, bar: np.ndarray
) -> np.ndarray:
    pulled, pair = np.zeros(roots.shape), 0
    for row in range(len(sets)):
        for a in range(sets.shape[1]):
            for b in range(a + 1 if sets[row, a] >= 0 else 0):
                if sets[row, b] >= 0:
                    slope = bar[np.uintp(slots[pair])]
                    pulled[row, a] += slope * roots[row, b]
                    pulled[row, b] += slope * roots[row, a]
                    pair += 1
    return pulled


@compiled()
def _pull_form(
    sets: np.ndarray, roots: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The gradient of trace(left' R'R right) in the roots."""
    pulled = np.zeros(roots.shape)
    for row in range(len(sets)):
        for column in range(left.shape[1]):
            of_left = of_right = 0.0
            for a in range(sets.shape[1]):
                site = sets[row, a]
                if site >= 0:
                    of_left += roots[row, a] * left[site, column]
                    of_right += roots[row, a] * right[site, column]
            for a in range(sets.shape[1]):
                site = sets[row, a]
                if site >= 0:
                    pulled[row, a] += of_left * right[site, column] + of_right * left[site, column]
    return pulled
