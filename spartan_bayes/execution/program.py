"""`jax.jit`'s stand-in for functions of the data, whose shapes differ from one fit to the next.

XLA compiles anew for every shape, and cannot save a program that calls the host. But nearly all of
a fit's time is spent in the host's loops and in a few small functions of the parameters. So only
those functions are compiled, and what joins them runs in NumPy.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from spartan_bayes._numerics import quick_jit
from spartan_bayes.execution.equations import Operation
from spartan_bayes.execution.translation import FIXED_SIZE, SIZED_BY_DATA, translate

T = TypeVar("T")

_is_for_program = ContextVar("is_for_program", default=False)


class Program(Generic[T]):
    """A JAX function, traced once for each shape of its arguments, and run in float64.

    It returns NumPy values, which must not be written to. Threads may share it.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._lock = function, threading.RLock()
        self._ready: dict[Hashable, tuple[Operation, Any]] = {}

    def __call__(self, *arguments: object) -> T:
        leaves, tree = jax.tree_util.tree_flatten(arguments)
        try:
            leaves = [np.asarray(leaf)[()] for leaf in leaves]
        except jax.errors.TracerArrayConversionError:
            return self._function(*arguments)
        key = tree, *[(leaf.shape, leaf.dtype) for leaf in leaves]
        with jax.enable_x64(True), np.errstate(all="ignore"):
            run, result_tree = self._ready.get(key) or self._prepare(key, tree, leaves)
            return result_tree.unflatten(run(*leaves))

    def _prepare(self, key: Hashable, tree: Any, leaves: list[np.ndarray]) -> tuple[Operation, Any]:  # noqa: ANN401
        def flat(*leaves: jax.Array) -> T:
            return self._function(*tree.unflatten(leaves))

        with self._lock:
            if key not in self._ready:
                self._ready[key] = _traced(flat, leaves)
            return self._ready[key]


def _traced(function: Callable[..., object], leaves: list[np.ndarray]) -> tuple[Operation, Any]:
    if jax.default_backend() != "cpu":  # there the algebra is XLA's too
        compiled = quick_jit(function)
        tree = jax.tree.structure(jax.eval_shape(function, *leaves))
        return lambda *leaves: jax.device_get(jax.tree.leaves(compiled(*leaves))), tree
    token = _is_for_program.set(True)
    try:
        with jax.disable_jit(False):
            jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*leaves)
            return translate(jaxpr), jax.tree.structure(result)
    finally:
        _is_for_program.reset(token)


def is_for_program() -> bool:
    """Whether a `Program` is being traced."""
    return _is_for_program.get()


def fixed_size(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function whose shapes do not depend on the data, for a `Program` to have compiled.

    The numbers that it closes over may differ between fits. Elsewhere the mark does nothing.
    """
    return _marked(function, FIXED_SIZE)


def sized_by_data(function: Callable[..., T]) -> Callable[..., T]:
    """Mark the exception within a `fixed_size` function, all of which then runs in NumPy."""
    return _marked(function, SIZED_BY_DATA)


def _marked(function: Callable[..., T], name: str) -> Callable[..., T]:
    def named(*arguments: object) -> T:
        return function(*arguments)

    named.__name__ = named.__qualname__ = name
    marked = jax.jit(named)

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        return (marked if is_for_program() else function)(*arguments)

    return call
