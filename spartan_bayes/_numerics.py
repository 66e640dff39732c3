"""JAX's precision and tracing, handled in one place."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spartan_bayes._checks import warn

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64 and leave JAX's setting as it was. The setting is per thread."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def cached_arrays(function: Callable[P, T]) -> Callable[P, T]:
    """Cache a function of NumPy arrays, and hand out new views of them.

    JAX remembers the precision that it gave an array object. One that had been used in float32
    would stay so in float64.
    """
    cached = functools.cache(function)

    @functools.wraps(function)
    def viewed(*args: P.args, **kwargs: P.kwargs) -> T:
        return jax.tree.map(lambda array: array.view(), cached(*args, **kwargs))  # type: ignore[arg-type]

    return viewed


def precision_now() -> str:
    """JAX's current floating type. A cache of objects that hold arrays needs it in its key."""
    return jnp.result_type(float).name


def quick_jit(function: Callable[..., object]) -> jax.stages.Wrapped:
    """`jax.jit` with shorter compilation, for a function that is never traced by another."""
    return jax.jit(function, compiler_options=_quick_options())


@functools.cache
def _quick_options() -> dict[str, bool]:
    # Where XLA still has its older CPU emitters, they compile our many small loops 40% sooner.
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative).lower(0.0).compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def as_float(scalar: ArrayLike) -> float:
    """For inner loops: `float` of a JAX array takes 20 microseconds longer."""
    return float(np.asarray(scalar))


def where_positive(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """A function that vanishes at 0, and 0 with a zero derivative where x <= 0."""
    # XLA may round x differently for the two tests, so the stand-in must itself be as good as 0.
    stand_in = jnp.finfo(jnp.result_type(x, float)).tiny ** 0.5
    return jnp.where(x > 0, function(jnp.where(x > 0, x, stand_in)), 0.0)


def safe_sqrt(x: jax.Array) -> jax.Array:
    return where_positive(jnp.sqrt, x)


def is_traced(*trees: object) -> bool:
    """Whether any value is unknown until run time, so that it cannot be validated now."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def warn_if_float32() -> None:
    """Warn, once a process, when a likelihood is about to run in float32."""
    if jnp.result_type(float) == jnp.float32:
        _warn_of_float32()


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "This likelihood runs in float32, which is too coarse for most spatial models. "
        'Call jax.config.update("jax_enable_x64", True) at the start of your program.'
    )
