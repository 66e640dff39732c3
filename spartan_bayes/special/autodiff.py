"""Cheap derivatives of functions that act on each element of an array."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

Operands: TypeAlias = tuple[jax.Array, ...]  # the primals or the tangents of a rule


def as_real(x: ArrayLike) -> jax.Array:
    """An array of JAX's default floating type."""
    return jnp.asarray(x, dtype=jnp.result_type(float))


def slope(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """The derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def elementwise(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Differentiate `function(static, x, *scalars)` through its partial derivatives.

    They come from forward mode, so reverse mode stores one array an argument instead of every
    intermediate, and a branch that `where` discards cannot put NaN into a gradient.
    """
    wrapped = jax.custom_jvp(function, nondiff_argnums=(0,))

    def rule(
        static: Hashable, primals: Operands, tangents: Sequence[jax.Array | SymbolicZero]
    ) -> tuple[jax.Array, jax.Array]:
        def along(index: int, argument: jax.Array) -> jax.Array:
            return function(static, *primals[:index], argument, *primals[index + 1 :])

        value = wrapped(static, *primals)
        changes = [
            slope(functools.partial(along, index), primals[index]) * tangent
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return value, sum(changes, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
