"""A name for what a jaxpr computes, which is the same in every process."""

import hashlib
import weakref
from collections.abc import Iterator

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.extend.core import Jaxpr as OpenJaxpr

from spartan_bayes.execution.equations import Equation, Jaxpr, Variable, as_value, opened

# Their functions are rules of differentiation, which a finished program does not call.
_CARRY_RULES = ("custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, str] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr) -> str:
    if jaxpr not in _KNOWN:
        _KNOWN[jaxpr] = hashlib.sha256(repr(_described(jaxpr)).encode()).hexdigest()
    return _KNOWN[jaxpr]


def calls_python(jaxpr: Jaxpr) -> bool:
    """Such a program has no fingerprint that could be trusted, and XLA cannot save it."""
    return any("callback" in equation.params for equation in all_equations(jaxpr))


def all_equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """With those of its calls, branches and loops."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for value in (
            v for p in equation.params.values() for v in (p if type(p) is tuple else [p])
        ):
            if isinstance(value, ClosedJaxpr | OpenJaxpr):
                yield from all_equations(value)


def _described(jaxpr: Jaxpr) -> list[object]:
    inner, constants = opened(jaxpr)
    numbers: dict[Variable, int] = {}

    def define(variable: Variable) -> str:
        numbers[variable] = len(numbers)
        return f"{variable.aval.dtype.name}{variable.aval.shape}"

    def read(atom: Variable) -> object:
        if isinstance(atom, Literal):
            return _text(np.asarray(as_value(atom.val, atom)))
        return numbers[atom]

    lines: list[object] = [(define(name), _text(value)) for name, value in constants.items()]
    lines += map(define, inner.invars)
    for equation in inner.eqns:
        name, params = equation.primitive.name, equation.params
        keys = [key for key in params if name not in _CARRY_RULES or key in ("jaxpr", "call_jaxpr")]
        lines += [name, [(key, _text(params[key])) for key in sorted(keys)]]
        lines += [list(map(read, equation.invars)), list(map(define, equation.outvars))]
    return [*lines, list(map(read, inner.outvars))]


def _text(value: object) -> object:
    if isinstance(value, ClosedJaxpr | OpenJaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return [_text(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return value.__name__ if callable(value) and hasattr(value, "__name__") else repr(value)
