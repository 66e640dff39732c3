"""Cholesky factors and triangular solves in JAX that are safe under `vmap`.

On a CPU, jaxlib shares a batch of matrices among XLA's threads, and blocks the calling thread until
they finish. The caller is one of those threads, so when as many batches run at once as there are
threads, as on two host devices and two cores, all wait for ever. These take one matrix at a time.

They are primitives because `custom_vmap` loses second derivatives.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

# The operands are stacks of matrices with the same leading axes, or single matrices.
_factorise, _solve = Primitive("cholesky_in_turn"), Primitive("solve_lower_in_turn")


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor of a symmetric matrix, or NaN if it is not positive definite."""
    return _factorise.bind((matrix + matrix.T) / 2)


def solve_lower(factor: jax.Array, right: ArrayLike, transposed: bool = False) -> jax.Array:
    """L^-1 right, or L'^-1 right, for a lower triangular L and a vector or a matrix."""
    # The sum has the factor's precision, and under `shard_map` varies wherever the factor does.
    right = jnp.zeros_like(factor[0, 0]) + jnp.asarray(right, factor.dtype)
    columns = right[:, None] if right.ndim == 1 else right
    return _solve.bind(factor, columns, transposed=transposed).reshape(right.shape)


def solve_factored(factor: jax.Array, right: ArrayLike) -> jax.Array:
    """(L L')^-1 right."""
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def _plain_factorise(matrix: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _plain_solve(factor: jax.Array, right: jax.Array, transposed: bool) -> jax.Array:
    return jax.lax.linalg.triangular_solve(
        factor, right, left_side=True, lower=True, transpose_a=transposed
    )


def _in_turn(plain: Callable[..., jax.Array], *stacks: jax.Array, **options: bool) -> jax.Array:
    if stacks[0].ndim == 2:
        return plain(*stacks, **options)
    return jax.lax.map(lambda each: _in_turn(plain, *each, **options), stacks)


def _factorise_tangent(change: jax.Array, factor: jax.Array, _matrix: jax.Array) -> jax.Array:
    """dL = L X, where X is lower triangular and X + X' = L^-1 dA L'^-1 (Murray 2016)."""
    half = _solve.bind(factor, change, transposed=False)
    whitened = _solve.bind(factor, half.mT, transposed=False)
    lower = jnp.tril(whitened) / (1 + jnp.eye(factor.shape[-1], dtype=factor.dtype))
    return jnp.matmul(factor, lower, precision="highest")


def _factorise_batch(stacks: Sequence[jax.Array], axes: Sequence[int]) -> tuple[jax.Array, int]:
    return _factorise.bind(jnp.moveaxis(stacks[0], axes[0], 0)), 0


def _solve_tangent_in_factor(
    change: jax.Array, solved: jax.Array, factor: jax.Array, _right: jax.Array, transposed: bool
) -> jax.Array:
    change = jnp.tril(change).mT if transposed else jnp.tril(change)
    pushed = jnp.matmul(change, solved, precision="highest")
    return -_solve.bind(factor, pushed, transposed=transposed)


def _solve_tangent_in_right(
    change: jax.Array, _solved: jax.Array, factor: jax.Array, _right: jax.Array, transposed: bool
) -> jax.Array:
    return _solve.bind(factor, change, transposed=transposed)


def _solve_transpose(
    cotangent: jax.Array, factor: jax.Array, _right: object, transposed: bool
) -> tuple[None, jax.Array]:
    return None, _solve.bind(factor, ad.instantiate_zeros(cotangent), transposed=not transposed)


def _solve_batch(
    stacks: Sequence[jax.Array], axes: Sequence[int | None], transposed: bool
) -> tuple[jax.Array, int]:
    (factor, right), (factor_axis, right_axis) = stacks, axes
    if factor_axis is None:  # one factor serves the whole batch, as more columns
        assert right_axis is not None
        right = jnp.moveaxis(right, right_axis, -1)
        columns = right.reshape(*right.shape[:-2], math.prod(right.shape[-2:]))
        solved = _solve.bind(factor, columns, transposed=transposed)
        return solved.reshape(right.shape), right.ndim - 1
    factor = jnp.moveaxis(factor, factor_axis, 0)
    if right_axis is None:
        right = jnp.broadcast_to(right, (len(factor), *right.shape))
    return _solve.bind(factor, jnp.moveaxis(right, right_axis or 0, 0), transposed=transposed), 0


def _define(primitive: Primitive, plain: Callable[..., jax.Array], options: Sequence[str]) -> None:
    in_turn = functools.partial(_in_turn, plain)
    primitive.def_impl(jax.jit(in_turn, static_argnames=options))
    primitive.def_abstract_eval(lambda *stacks, **_: stacks[-1])
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(in_turn, multiple_results=False), "cpu")


_define(_factorise, _plain_factorise, [])
ad.defjvp2(_factorise, _factorise_tangent)
batching.primitive_batchers[_factorise] = _factorise_batch

_define(_solve, _plain_solve, ["transposed"])
ad.defjvp2(_solve, _solve_tangent_in_factor, _solve_tangent_in_right)
ad.primitive_transposes[_solve] = _solve_transpose
batching.primitive_batchers[_solve] = _solve_batch
