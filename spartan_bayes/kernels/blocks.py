"""Known arguments in blocks of one size, since XLA compiles anew for every shape."""

from collections.abc import Callable

import jax
import numpy as np

from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array

_BLOCK = 1024
MOST_IN_BLOCKS = 32 * _BLOCK  # more numbers are worth a compilation of their own


def in_blocks(function: Callable[[Array], jax.Array], x: Array) -> jax.Array:
    """`function(x)`, for a function that acts on each element."""
    if is_traced(x) or not 0 < x.size <= MOST_IN_BLOCKS or is_tracing():
        return function(x)
    padded = np.full(x.size + -x.size % _BLOCK, np.ravel(x)[0])
    padded[: x.size] = np.ravel(x)
    values = np.concatenate([function(block) for block in padded.reshape(-1, _BLOCK)])
    return jax.device_put(values[: x.size].reshape(x.shape))


def is_tracing() -> bool:
    """Whether even a result of known numbers would be traced, as under `jit`."""
    return is_traced(_constant())


@jax.jit
def _constant() -> float:
    return 0.0
