"""Covariances from a kernel's compiled loop, which leaves XLA next to nothing to compile."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from spartan_bayes._types import Array
from spartan_bayes.kernels.base import Kernel, has_loop, loop_form, radial_terms
from spartan_bayes.solvers.native.host import host_fill
from spartan_bayes.space.sites import lags_between, lengths
from spartan_bayes.special.autodiff import Operands, as_real
from spartan_bayes.special.loops import Loop

# Of a loop, how many rows to fill, x and the scalars. The rows are the first axis of the result.
_Rows = Callable[..., jax.Array]


def has_loops(kernel: Kernel) -> bool:
    """Whether any term has one."""
    return any(has_loop(term) for term in radial_terms(kernel))


def covariance_now(
    kernel: Kernel, distances: np.ndarray, otherwise: Callable[[Kernel, np.ndarray], np.ndarray]
) -> np.ndarray:
    """In NumPy, for concrete parameters. Terms without a loop are left to `otherwise`."""

    @np.errstate(all="ignore")  # as silent as JAX about parameters that overflow
    def of_term(term: Kernel) -> np.ndarray:
        if not has_loop(term):
            return otherwise(term, distances)
        loop, amplitude, length, scalars = loop_form(jax.tree.map(np.float64, term))
        rows = np.zeros((1, np.size(distances)))
        loop(rows, np.abs(np.ravel(distances), dtype=np.float64) / length, *map(float, scalars))
        return (float(amplitude) * rows).reshape(np.shape(distances))

    if not has_loops(kernel):
        return otherwise(kernel, distances)
    return functools.reduce(np.add, map(of_term, radial_terms(kernel)))


def covariance(kernel: Kernel, distances: Array) -> jax.Array:
    """`kernel.covariance` for distances >= 0, with first derivatives only."""
    return _covariance(_rows, kernel, distances)


def matrix(kernel: Kernel, first: Array, second: Array) -> jax.Array:
    """Likewise `kernel.matrix`, for a kernel that is a function of one distance."""
    if not has_loops(kernel):
        return kernel.matrix(first, second)
    lags = lags_between(as_real(first), as_real(second))
    return _covariance(_rows_at_once, kernel, lengths(kernel.isotropic_coords(lags)))


def _covariance(rows: _Rows, kernel: Kernel, distances: Array) -> jax.Array:
    def of_term(term: Kernel) -> jax.Array:
        if not has_loop(term):
            return term.covariance(distances)
        loop, amplitude, length, scalars = loop_form(term)
        return _shape(rows, loop, *map(as_real, (distances / length, *scalars))) * amplitude

    return functools.reduce(jnp.add, map(of_term, radial_terms(kernel)))


def _rows(loop: Loop, count: int, x: jax.Array, *scalars: jax.Array) -> jax.Array:
    def fill(outputs: Sequence[np.ndarray], x: np.ndarray, *scalars: np.ndarray) -> None:
        rows = outputs[0].reshape(count, -1)
        rows.fill(0.0)
        loop(rows, x.flatten(), *map(float, scalars))

    return host_fill(fill, [(count, *x.shape)], x, *scalars)[0]


def _rows_at_once(loop: Loop, count: int, x: jax.Array, *scalars: jax.Array) -> jax.Array:
    """Under `vmap`, distances that share their parameters go to the host in one call."""
    call = custom_vmap(functools.partial(_rows, loop, count))

    @call.def_vmap
    def batched(_: int, is_batched: Sequence[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        if not any(is_batched[1:]):
            return jnp.moveaxis(_rows_at_once(loop, count, *arrays), 1, 0), True
        axes = [0 if each else None for each in is_batched]
        return jax.vmap(functools.partial(_rows, loop, count), axes)(*arrays), True

    return call(x, *scalars)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _shape(rows: _Rows, loop: Loop, *arguments: jax.Array) -> jax.Array:
    return rows(loop, 1, *arguments)[0]


@functools.partial(_shape.defjvp, symbolic_zeros=True)
def _shape_jvp(
    rows: _Rows, loop: Loop, primals: Operands, tangents: Sequence[jax.Array | SymbolicZero]
) -> tuple[jax.Array, jax.Array]:
    value, *slopes = rows(loop, 1 + len(primals), *primals)
    pairs = zip(slopes, tangents, strict=True)
    changes = [slope * tangent for slope, tangent in pairs if not isinstance(tangent, SymbolicZero)]
    return value, functools.reduce(jnp.add, changes)
