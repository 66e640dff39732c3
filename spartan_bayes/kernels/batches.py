"""Kernels whose parameters have gained leading axes.

No constructor makes one, but `jax.vmap` and `scan` stack every leaf of what they return.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spartan_bayes.space.anisotropy import Anisotropy

T = TypeVar("T")


def batch_shape(kernel: eqx.Module) -> tuple[int, ...]:
    """The leading axes of the parameters; none for a single kernel."""
    return np.broadcast_shapes(*map(_leading, jax.tree.leaves(kernel), _own_axes(kernel)))


def map_batch(
    function: Callable[..., T],
    kernel: eqx.Module,
    arrays: Sequence[ArrayLike],
    own_axes: Sequence[int],
) -> T:
    """`function(kernel, *arrays)` for each single kernel of a batch.

    Each array keeps its last `own_axes`, and the others broadcast against the batch.
    """
    parameters, structure = jax.tree.flatten(kernel)
    leaves = [*parameters, *arrays]
    shapes = list(map(_leading, leaves, [*_own_axes(kernel), *own_axes]))
    if not any(shapes):
        return function(kernel, *arrays)

    def mapped(*leaves: jax.Array) -> T:
        count = len(parameters)
        return function(jax.tree.unflatten(structure, leaves[:count]), *leaves[count:])

    # A leaf is shared along its axes of length one, so what depends on it alone is done once.
    batch = np.broadcast_shapes(*shapes)
    for axis in range(-1, -len(batch) - 1, -1):
        in_axes = [0 if len(shape) >= -axis and shape[axis] != 1 else None for shape in shapes]
        mapped = jax.vmap(mapped, tuple(in_axes), axis_size=batch[axis])
    shared = [[axis for axis, size in enumerate(shape) if size == 1] for shape in shapes]
    return mapped(*map(jnp.squeeze, map(jnp.asarray, leaves), shared))


def _own_axes(kernel: eqx.Module) -> list[int]:
    """For each leaf. An anisotropy's scales are a vector, and all else is one number."""
    parts = jax.tree.leaves(kernel, is_leaf=lambda part: isinstance(part, Anisotropy))
    return [axes for part in parts for axes in ((1, 0) if isinstance(part, Anisotropy) else (0,))]


def _leading(leaf: ArrayLike, own_axes: int) -> tuple[int, ...]:
    return np.shape(leaf)[: np.ndim(leaf) - own_axes]
