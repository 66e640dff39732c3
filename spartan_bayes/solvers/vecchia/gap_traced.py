"""Kriging in wide gaps, as `gap_layout` describes it, in JAX. The anchors' precision is dense."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.covariance import Covariance, Points
from spartan_bayes.solvers.native.triangular import cholesky, solve_lower
from spartan_bayes.solvers.vecchia.gap_layout import GapLayout, Placed

_TARGETS_AT_ONCE = 128

OfKernel = Callable[[Kernel, Array, Array], Array]


class Known(NamedTuple):
    """A covariance at the data, the anchors and the targets."""

    covariance: Covariance
    points: Points
    drift: Array
    noise_var: Array  # of the data and the anchors


class InGaps(NamedTuple):
    mean: jax.Array
    variance: jax.Array
    values: jax.Array  # the columns, and below them their means at the anchors
    root: jax.Array  # of the anchors' covariance


def krige_in_gaps(
    layout: GapLayout, known: Known, columns: Array, placed: Placed, of_kernel: OfKernel
) -> InGaps:
    count, anchors = layout.count, len(layout.anchors)
    values, root = jnp.pad(jnp.asarray(columns, float), ((0, anchors), (0, 0))), jnp.zeros((0, 0))
    if anchors:
        own = layout.patches.block_size
        values, root = _anchor(known, values, layout.blocks, count, own, of_kernel)
    width = min(_TARGETS_AT_ONCE, max(map(len, placed.rows)))
    runs = [np.pad(own, (0, -len(own) % width), "edge").reshape(-1, width) for own in placed.rows]
    sets = np.repeat(layout.patches.around(placed.patches), list(map(len, runs)), axis=0)
    rows = np.vstack(runs)
    mean, variance = _krige(known, values, root, sets, layout.known + rows, of_kernel)
    places = np.unique(rows, return_index=True)[1]
    return InGaps(mean.reshape(rows.size, -1)[places], variance.ravel()[places], values, root)


def _between(known: Known, first: jax.Array, second: jax.Array, of_kernel: OfKernel) -> jax.Array:
    """Zero at an empty place."""
    matrix = known.covariance.matrix(known.points.take(first), known.points.take(second), of_kernel)
    matrix = matrix + known.drift[first] @ known.drift[second].T
    return jnp.where((first >= 0)[:, None] & (second >= 0), matrix, 0.0)


def _factor(known: Known, members: jax.Array, of_kernel: OfKernel) -> jax.Array:
    diagonal = jnp.where(members >= 0, known.noise_var[members], 1.0)
    return cholesky(_between(known, members, members, of_kernel) + jnp.diag(diagonal))


@jax.jit(static_argnums=(3, 4, 5))
def _anchor(
    known: Known, values: jax.Array, blocks: jax.Array, count: int, own: int, of_kernel: OfKernel
) -> tuple[jax.Array, jax.Array]:
    anchors, size = len(values) - count, blocks.shape[1]

    @jax.checkpoint
    def information(members: jax.Array) -> tuple[jax.Array, jax.Array]:
        last = jnp.eye(size, own, own - size)
        whitening = solve_lower(_factor(known, members, of_kernel), last, transposed=True)
        whitening = jnp.where((members >= 0)[:, None], whitening, 0.0)
        return whitening @ whitening.T, -whitening @ (whitening.T @ values[members])

    def add(
        totals: tuple[jax.Array, jax.Array], members: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        precision, score = information(members)
        at = jnp.where(members >= count, members - count, anchors)  # the data's are dropped
        precision = totals[0].at[at[:, None], at].add(precision, mode="drop")
        return (precision, totals[1].at[at].add(score, mode="drop")), None

    nothing = jnp.zeros((anchors, anchors)), jnp.zeros((anchors, values.shape[1]))
    precision, score = jax.lax.scan(add, nothing, blocks)[0]
    root = solve_lower(cholesky(precision), jnp.eye(anchors), transposed=True)
    return values.at[count:].set(root @ (root.T @ score)), root


@jax.jit(static_argnums=5)
def _krige(
    known: Known,
    values: jax.Array,
    root: jax.Array,
    sets: jax.Array,
    targets: jax.Array,
    of_kernel: OfKernel,
) -> tuple[jax.Array, jax.Array]:
    spread = jnp.pad(root @ root.T, (1, 0))  # the first row stands for any datum
    before = len(values) - len(spread)

    @jax.checkpoint
    def one(run: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        members, own = run
        lower, at = _factor(known, members, of_kernel), jnp.maximum(members - before, 0)
        white = solve_lower(lower, _between(known, members, own, of_kernel))
        weights = solve_lower(lower, white, transposed=True)
        variance = _between(known, own, own, of_kernel).diagonal() - (white**2).sum(axis=0)
        variance += (weights * (spread[at[:, None], at] @ weights)).sum(axis=0)
        return weights.T @ values[members], jnp.maximum(variance, 0.0)

    return jax.lax.map(one, (sets, targets))
