"""What the rest of this package needs to know of a jaxpr, under any supported JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# JAX changes these classes between versions, and gives them no stable types.
Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Variable: TypeAlias = Any
Value: TypeAlias = Any  # a NumPy array or scalar
Operation: TypeAlias = Callable[..., Value]


class Form(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, variable: Variable) -> "Form":
        return cls(variable.aval.shape, variable.aval.dtype)


class Call(NamedTuple):
    """One use of a primitive.

    Attributes:
        known: For each input its value, if that is the same in every run, and otherwise None.
    """

    inputs: Sequence[Form]
    outputs: Sequence[Form]
    known: Sequence[Value]
    params: Mapping[str, Any]

    @property
    def output(self) -> Form:
        return self.outputs[0]


# From a call to the function that makes it in NumPy, or to None for a case that it does not cover.
Rule: TypeAlias = Callable[[Call], Operation | None]


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, dict[Variable, Value]]:
    """A jaxpr apart from the constants that it may close over."""
    inner: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    constants = zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True)
    return inner, {variable: as_value(value, variable) for variable, value in constants}


def as_value(value: object, variable: Variable) -> Value:
    """A scalar in place of an array without axes, since its arithmetic is ten times as fast."""
    return np.asarray(value, variable.aval.dtype)[()]


def unchanged(value: Value) -> Value:
    return value
