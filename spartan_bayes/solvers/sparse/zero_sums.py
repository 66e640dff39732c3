"""Sets of effects that must sum to zero, imposed by kriging (Rue and Held 2005, 2.3.3).

For the constraints C x = 0 and a precision J, that takes J^-1 C' and C J^-1 C'. Constraints in
different connected parts of J do not interact, so one solve serves a constraint from each part.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse
from scipy.sparse.csgraph import connected_components


class SumCovariances(NamedTuple):
    """Those of the sums before they are constrained."""

    with_effects: jax.Array  # (solves, effects): J^-1 C', added up over the parts
    inverse_root: jax.Array  # (parts, solves, solves): of each part's C J^-1 C', triangular


class ZeroSums:
    """Each constraint has a part, and within it a solve.

    Args:
        labels: For each effect the set that it is in, counting from zero, or -1.
        pattern: Of J.
    """

    def __init__(self, labels: np.ndarray, pattern: sparse.csr_array) -> None:
        tied = np.flatnonzero(labels >= 0)
        _, first, sizes = np.unique(labels[tied], return_index=True, return_counts=True)
        self._log_sizes = np.log(sizes).sum()
        connected = connected_components(pattern, directed=False)[1]
        counts = np.bincount(connected[tied[first]], minlength=connected.max() + 1)
        self._solves = int(counts.max())
        self._part_of = _pack(counts, self._solves)[connected]
        self._parts = int(self._part_of.max()) + 1
        parts = self._part_of[tied[first]]
        order, solve_of = np.argsort(parts, kind="stable"), np.empty(len(parts), int)
        solve_of[order] = np.arange(len(parts)) - np.searchsorted(parts[order], parts[order])
        self._solve_of = np.where(labels >= 0, solve_of[labels], -1)
        self._is_spare = np.ones((self._parts, self._solves))
        self._is_spare[parts, solve_of] = 0.0

    def prepare(self, solve: Callable[[jax.Array], jax.Array]) -> tuple[SumCovariances, jax.Array]:
        """From a function that applies J^-1. Also what the constraints add to log det J."""
        with_effects = solve(self._indicators())
        identity = jnp.eye(self._solves)
        covariance = self._sums(with_effects).swapaxes(0, 1) + self._is_spare[:, None] * identity
        if self._solves == 1:  # spares a LAPACK call for each part
            inverse_root = jax.lax.rsqrt(covariance)
        else:
            identities = jnp.broadcast_to(identity, covariance.shape)
            inverse_root = solve_triangular(jnp.linalg.cholesky(covariance), identities, lower=True)
        log_det = -2 * jnp.log(jnp.diagonal(inverse_root, axis1=1, axis2=2)).sum()
        return SumCovariances(with_effects, inverse_root), log_det - self._log_sizes

    def impose(self, covariances: SumCovariances, effects: jax.Array) -> jax.Array:
        """Condition means or draws, along the last axis, on the constraints."""
        with_effects, inverse_root = covariances
        white = (inverse_root * self._sums(effects)[..., None, :]).sum(-1)
        multipliers = (inverse_root * white[..., None]).sum(-2)
        if self._parts > 1:
            multipliers = multipliers[..., self._part_of, :]
        return effects - (multipliers * with_effects.T).sum(-1)

    def lost_variances(self, covariances: SumCovariances, rows: sparse.csr_array) -> np.ndarray:
        """By how much the constraints lower the variance of each row times the effects. NumPy."""
        with_effects, inverse_root = map(np.asarray, covariances)
        if self._parts == 1:
            return np.square(rows @ (inverse_root[0] @ with_effects).T).sum(axis=1)
        size, width = len(self._part_of), self._parts * self._solves
        columns = self._solves * self._part_of[:, None] + np.arange(self._solves)
        starts = self._solves * np.arange(size + 1)
        spread = sparse.csr_array((with_effects.T.ravel(), columns.ravel(), starts), (size, width))
        parts = np.arange(self._parts + 1)
        whiten = sparse.bsr_array((inverse_root.swapaxes(1, 2), parts[:-1], parts), (width, width))
        return (rows @ (spread @ whiten.tocsr())).power(2).sum(axis=1)

    def _indicators(self) -> jax.Array:
        solve_of = jax.lax.optimization_barrier(self._solve_of)  # or they would be constants
        return (solve_of == jnp.arange(self._solves)[:, None]).astype(float)

    def _sums(self, effects: jax.Array) -> jax.Array:
        """(..., parts, solves)."""
        if self._parts == 1:
            return (effects[..., None, None, :] * self._indicators()).sum(-1)
        count, batch = self._parts * self._solves, effects.shape[:-1]
        cells = np.where(self._solve_of < 0, count, self._part_of * self._solves + self._solve_of)
        sums = jnp.zeros((*batch, count)).at[..., cells].add(effects, mode="drop")
        return sums.reshape(*batch, self._parts, self._solves)


def _pack(counts: np.ndarray, capacity: int) -> np.ndarray:
    """Merge neighbouring parts while their constraints fit, so that few solves go spare."""
    merged, current, used = np.zeros(len(counts), int), 0, 0
    for part in np.flatnonzero(counts):
        if used + counts[part] > capacity:
            current, used = current + 1, 0
        merged[part], used = current, used + counts[part]
    return merged
