"""An array for xarray that is computed when first read, as one in a file would be.

It is a duck array, as in xarray's guide to "Integrating with duck arrays" and NumPy's NEP 18.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

# Whatever a NumPy function takes or returns: an array, an index, an option, or a nest of those.
Operand: TypeAlias = Any


class DeferredArray(NDArrayOperatorsMixin):
    """Every operation on it gives a plain NumPy array. Its shape and its repr cost nothing."""

    dtype = np.dtype(float)

    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self._compute, self.shape = compute, shape
        self.ndim, self.size = len(shape), math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return self._compute().reshape(self.shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._values, dtype) if copy else np.asarray(self._values, dtype)

    def __array_function__(
        self,
        function: Callable[..., Operand],
        types: tuple[type, ...],
        args: tuple[Operand, ...],
        kwargs: dict[str, Operand],
    ) -> Operand:
        return function(*_computed(args), **_computed(kwargs))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Operand, **kwargs: Operand
    ) -> Operand:
        return getattr(ufunc, method)(*_computed(inputs), **_computed(kwargs))

    def __getattr__(self, name: str) -> Operand:
        # Libraries probe for attributes such as `chunks`, which must not start the computation.
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._values, name)

    # xarray's check for a duck array reads these two.
    @property
    def real(self) -> "DeferredArray":
        return self

    @property
    def imag(self) -> np.ndarray:
        return np.broadcast_to(0.0, self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Operand) -> np.ndarray:
        return self._values[key]

    def __setitem__(self, key: Operand, value: ArrayLike) -> None:
        self._values[key] = value

    def __deepcopy__(self, memo: dict[int, object]) -> "DeferredArray | np.ndarray":
        if "_values" in vars(self):
            return self._values.copy()
        return DeferredArray(lambda: self._values.copy(), self.shape)

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray]]:
        return np.asarray, (self._values,)

    def __repr__(self) -> str:
        if "_values" in vars(self):
            return repr(self._values)
        return f"[{self.size} values, computed when first read]"


def deferred(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> DeferredArray:
    return DeferredArray(compute, shape)


def _computed(operand: Operand) -> Operand:
    if isinstance(operand, DeferredArray):
        return np.asarray(operand)
    if isinstance(operand, dict):
        return {name: _computed(each) for name, each in operand.items()}
    if type(operand) in (list, tuple):
        return type(operand)(map(_computed, operand))
    return operand
