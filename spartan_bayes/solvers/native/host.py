"""Calls from compiled JAX code to NumPy code on the host."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import Buffer, ExecutionContext, buffer_callback
from jax.typing import ArrayLike

from spartan_bayes._threads import run_halves
from spartan_bayes._types import Array


def host_call(
    function: Callable[..., Sequence[ArrayLike]],
    shapes: Sequence[tuple[int, ...]],
    *arrays: ArrayLike,
    takes_batches: bool = False,
) -> tuple[jax.Array, ...]:
    """Evaluate `function(*arrays)` on the host, under `jit` and `vmap` too.

    The function gets float64 NumPy arrays, valid during the call only, and returns arrays of the
    given shapes. It must be pure and must not use JAX. If it `takes_batches`, `vmap` calls it once,
    with leading axes on all its arrays.

    `jax.pure_callback` would wrap the arguments as JAX arrays on one of XLA's threads. That
    thread does not see `jax.enable_x64`, and the copy can deadlock when chains run side by side.
    """

    def run(_context: ExecutionContext, outputs: Sequence[Buffer], *inputs: Buffer) -> None:
        results = function(*(np.asarray(np.asarray(x), dtype=np.float64) for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            np.asarray(output)[...] = result

    return _call(run, shapes, arrays, "broadcast_all" if takes_batches else "sequential")


def host_fill(
    fill: Callable[..., None], shapes: Sequence[tuple[int, ...]], *arrays: ArrayLike
) -> tuple[jax.Array, ...]:
    """As `host_call`, for results too large to copy: `fill(outputs, *arrays)` writes them."""

    def run(_context: ExecutionContext, outputs: Sequence[Buffer], *inputs: Buffer) -> None:
        targets = [np.asarray(output) for output in outputs]
        work = [t if t.dtype == np.float64 else np.empty(t.shape) for t in targets]
        fill(work, *(np.asarray(np.asarray(x), dtype=np.float64) for x in inputs))
        for target, result in zip(targets, work, strict=True):
            if target is not result:
                target[...] = result

    return _call(run, shapes, arrays)


def host_fill_each(
    fill: Callable[..., None], shapes: Sequence[tuple[int, ...]], *arrays: Array, is_slow: bool
) -> tuple[jax.Array, ...]:
    """As `host_fill`, in float64. If it `is_slow`, a batch under `vmap` shares the cores."""

    def run(_context: ExecutionContext, outputs: Sequence[Buffer], *inputs: Buffer) -> None:
        targets, sources = ([np.asarray(each) for each in side] for side in (outputs, inputs))
        places = list(np.ndindex(sources[0].shape[: sources[0].ndim - arrays_ndim]))

        def fill_some(some: slice) -> None:
            for at in places[some]:
                fill([each[*at, ...] for each in targets], *(each[*at, ...] for each in sources))

        if is_slow:
            run_halves(fill_some, len(places))
        else:
            fill_some(slice(None))

    arrays_ndim = arrays[0].ndim
    return _call(run, shapes, arrays, "broadcast_all")


def read_only(array: np.ndarray) -> np.ndarray:
    """JAX's buffers are read-only, and numba would compile again for those that are not."""
    view = array.view()
    view.flags.writeable = False
    return view


def _call(
    run: Callable[..., None],
    shapes: Sequence[tuple[int, ...]],
    arrays: Sequence[ArrayLike],
    vmap_method: str = "sequential",
) -> tuple[jax.Array, ...]:
    dtype = jnp.result_type(float)
    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    call = jax.custom_jvp(buffer_callback(run, results, vmap_method=vmap_method))
    call.defjvp(_refuse_derivative)
    return call(*(jnp.asarray(array, dtype) for array in arrays))


def _refuse_derivative(_primals: object, _tangents: object) -> NoReturn:
    """Callers supply first derivatives of their own, so this is reached by a second."""
    raise ValueError(
        "This computation runs outside JAX, and has first derivatives only. For second "
        'derivatives of a GaussianProcess, pass backend="jax". For those of the draws or '
        "variances of a field on a large graph, take finite differences of jax.grad."
    )
