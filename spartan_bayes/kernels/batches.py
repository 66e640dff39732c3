"""Kernels whose parameters have leading axes: as given, or as `jax.vmap` or `scan` stacked them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spartan_bayes._types import Array
from spartan_bayes.space.anisotropy import Anisotropy

K = TypeVar("K", bound=eqx.Module)
T = TypeVar("T")


def batch_shape(kernel: eqx.Module) -> tuple[int, ...]:
    """The leading axes of the parameters; none for a single kernel."""
    return np.broadcast_shapes(*map(_leading, jax.tree.leaves(kernel), _own_axes(kernel)))


def refuse_batch(kernel: eqx.Module) -> None:
    if shape := batch_shape(kernel):
        raise ValueError(
            f"This {type(kernel).__name__} is a batch of kernels, of shape {shape}, but work on "
            "sites needs one kernel. Build each in turn, or under jax.vmap."
        )


def align(kernel: eqx.Module) -> None:
    """Check the batch of a kernel that is being built, and give all its parameters equal ranks."""
    if any(shapes := list(map(_leading, jax.tree.leaves(kernel), _own_axes(kernel)))):
        paths = [path for path, _ in jax.tree.leaves_with_path(kernel)]
        names = [jax.tree_util.keystr(path).lstrip("._") for path in paths]
        rank = len(common_batch(type(kernel).__name__, dict(zip(names, shapes, strict=True))))
        vars(kernel).update(vars(with_rank(kernel, rank)))


def common_batch(owner: str, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        each = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes of {owner} do not broadcast: {each}. Give them the same leading "
            "axes, or axes of length one."
        ) from None


def with_rank(kernel: K, rank: int) -> K:
    """With so many leading axes on every leaf, which then still match once `scan` adds its own."""
    leaves, structure = jax.tree.flatten(kernel)
    ranks = [rank + own for own in _own_axes(kernel)]
    return jax.tree.unflatten(structure, list(map(with_axes, leaves, ranks)))


def placeholder(kernel: K) -> K:
    """One kernel of the same kind, whose parameters mean nothing. It keeps no tracer alive."""
    leaves, structure = jax.tree.flatten(kernel)
    shapes = [
        np.shape(leaf)[np.ndim(leaf) - own :]
        for leaf, own in zip(leaves, _own_axes(kernel), strict=True)
    ]
    return jax.tree.unflatten(structure, list(map(np.ones, shapes)))


def with_axes(array: Array, count: int) -> Array:
    array = array if isinstance(array, jax.Array) else np.asarray(array)
    return array if array.ndim == count else array[(None,) * (count - array.ndim)]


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
