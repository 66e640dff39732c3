"""JAX's arithmetic primitives in NumPy: elementwise operations, reductions and linear algebra."""

import functools
import math
import operator
from contextlib import suppress

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from spartan_bayes.execution.equations import Call, Operation, Rule, Value, unchanged

_ELEMENTWISE: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in "add sub mul neg abs xor".split()},  # noqa: SIM905
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh")},
    **{name: getattr(np, name) for name in ("atanh", "floor", "ceil", "pow", "real", "imag")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erfinv,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}


def _elementwise(operation: Operation, call: Call) -> Operation | None:
    return None if call.params.get("out_dtype") else operation


def _divide(call: Call) -> Operation:
    if call.output.dtype.kind in "fc":
        return operator.truediv
    return lambda x, y: (x - np.fmod(x, y)) // y  # towards zero


def _integer_power(call: Call) -> Operation:
    power = call.params["y"]
    quick: dict[int, Operation] = {1: unchanged, 2: lambda x: x * x, -2: lambda x: 1 / (x * x)}
    return quick.get(power, lambda x: x**power)


def _convert(call: Call) -> Operation:
    dtype = call.output.dtype
    if call.inputs[0].dtype == dtype:
        return unchanged
    return lambda x: (x if dtype.kind == "c" else x.real).astype(dtype)


def _select(call: Call) -> Operation:
    if not call.inputs[0].shape:
        return lambda which, *cases: cases[int(which)]
    if len(call.inputs) == 3:
        return lambda which, otherwise, then: np.where(which, then, otherwise)
    return lambda which, *cases: np.choose(which, cases)


def _reduce(ufunc: np.ufunc, call: Call) -> Operation | None:
    axes, shape, (result_shape, dtype) = call.params["axes"], call.inputs[0].shape, call.output
    if ufunc.identity is None and 0 in shape:
        return None
    if all(shape[axis] == 1 for axis in axes):
        return (lambda x: x.reshape(result_shape)[()]) if axes else unchanged
    return lambda x: ufunc.reduce(x, tuple(axes), dtype)


def _locate(function: Operation, call: Call) -> Operation:
    (axis,), dtype = call.params["axes"], call.output.dtype
    return lambda x: function(x, axis).astype(dtype)


def _accumulate(ufunc: np.ufunc, call: Call) -> Operation:
    axis, dtype = call.params["axis"], call.output.dtype
    order = (slice(None),) * axis + (slice(None, None, -1 if call.params["reverse"] else 1),)
    return lambda x: ufunc.accumulate(x[order], axis, dtype)[order]


def _dot(call: Call) -> Operation | None:
    if any(form.dtype != call.output.dtype for form in call.inputs):
        return None
    summed, batch = call.params["dimension_numbers"]
    shapes = [form.shape for form in call.inputs]
    if not batch[0] and len(summed[0]) == 1 and max(map(len, shapes)) <= 2:
        left = np.ndarray.transpose if summed[0][0] != len(shapes[0]) - 1 else unchanged
        right = np.ndarray.transpose if summed[1][0] else unchanged
        return lambda x, y: left(x).dot(right(y))

    def as_stack(side: int) -> Operation:
        shape, tied = shapes[side], (*batch[side], *summed[side])
        groups = batch[side], [a for a in range(len(shape)) if a not in tied], summed[side]
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda x: np.asarray(x).transpose(order).reshape(sizes)

    first, second, shape = as_stack(0), as_stack(1), call.output.shape
    return lambda x, y: (first(x) @ second(y).mT).reshape(shape)[()]


def _factor(matrices: Value) -> Value:
    """NaN for a matrix that is not positive definite."""
    if matrices.ndim == 2:
        factor, status = lapack.dpotrf(matrices, 1)
        return np.full(matrices.shape, np.nan) if status else factor
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrices)
    return np.array([_factor(each) for each in matrices])


def _cholesky(call: Call) -> Operation | None:
    return _factor if call.output.dtype == np.float64 else None


def _solve(call: Call, is_left: bool, is_lower: bool, is_transposed: bool) -> Operation | None:
    if call.output.dtype != np.float64 or call.params.get("unit_diagonal"):
        return None
    if len(call.output.shape) == 2:
        return lambda a, b: blas.dtrsm(1.0, a, b, not is_left, is_lower, is_transposed)

    def substitute(triangles: Value, right: Value) -> Value:
        """A row at a time, for all the matrices at once."""
        is_turned = is_transposed == is_left
        triangles = triangles.mT if is_turned else triangles
        solved, size = np.array(right if is_left else right.mT), triangles.shape[-1]
        is_forward = is_lower != is_turned
        for row in range(size) if is_forward else reversed(range(size)):
            done = slice(row) if is_forward else slice(row + 1, size)
            solved[..., row, :] -= (triangles[..., row, None, done] @ solved[..., done, :])[
                ..., 0, :
            ]
            solved[..., row, :] /= triangles[..., row, row, None]
        return solved if is_left else solved.mT

    return substitute


RULES: dict[str, Rule] = {
    "argmax": functools.partial(_locate, np.argmax),
    "argmin": functools.partial(_locate, np.argmin),
    **{name: functools.partial(_elementwise, each) for name, each in _ELEMENTWISE.items()},
    **{name: functools.partial(_reduce, each) for name, each in _REDUCTIONS.items()},
    "div": _divide,
    "integer_pow": _integer_power,
    "convert_element_type": _convert,
    "select_n": _select,
    "cumsum": functools.partial(_accumulate, np.add),
    "cumprod": functools.partial(_accumulate, np.multiply),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "cholesky_in_turn": _cholesky,
    "triangular_solve": lambda call: _solve(
        call, *(call.params[name] for name in ("left_side", "lower", "transpose_a"))
    ),
    "solve_lower_in_turn": lambda call: _solve(call, True, True, call.params["transposed"]),
}
