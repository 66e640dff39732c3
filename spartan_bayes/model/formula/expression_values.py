"""The value of a checked expression on the rows of a table."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.functions import CONSTANTS, FUNCTIONS, SPLINES, STATEFUL

# A column, a constant, a list, a contrast, or one of formulaic's proxies for a basis or categories.
Value: TypeAlias = Any
# For each call of a stateful function, what it learned from the fitted rows.
States: TypeAlias = dict[ast.Call, dict[str, Value]]

_OPERATORS: dict[type[ast.AST], Callable[..., Value]] = {
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PLACE_OF_EXTRAPOLATION = 7  # among the arguments of bs


@dataclass
class Evaluation:
    """One pass over some rows. The first fills `states`, and later ones only read it.

    Attributes:
        beyond: A warning for each spline that these rows take past its ends.
    """

    frame: pd.DataFrame
    states: States
    beyond: list[str] = field(default_factory=list)

    def of(self, expression: Expression) -> Value:
        try:
            with np.errstate(all="ignore"):
                return self._value(expression.tree)
        except Exception as error:  # from NumPy, pandas or formulaic, given the wrong kind of value
            reason = str(error).split("\n")[0].rstrip(".")
            raise ValueError(
                f"The formula cannot be evaluated at {expression.label}: {reason}. "
                "Correct that term, or compute it first as a column."
            ) from None

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(name):
                return self.frame[name]
            case ast.Constant(value):
                return value
            case ast.Attribute():
                return CONSTANTS[ast.unparse(node)]
            case ast.List(items):
                return [self._value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self._value(item) for item in items)
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](self._value(operand))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return _combine(sign, self._value(left), self._value(right))
            case ast.Call():
                return self._call(node)
        raise TypeError(f"{type(node).__name__} is not part of a checked expression")

    def _call(self, node: ast.Call) -> Value:
        name = ast.unparse(node.func)
        arguments = [self._value(argument) for argument in node.args]
        options = {str(option.arg): self._value(option.value) for option in node.keywords}
        if name not in STATEFUL:
            return FUNCTIONS[name](*arguments, **options)
        if not arguments and "data" in options:
            arguments = [options.pop("data")]
        if node not in self.states:
            _check_size(name, arguments, options, len(self.frame))
        state = self.states.setdefault(node, {})
        is_chosen = "extrapolation" in options or len(arguments) > _PLACE_OF_EXTRAPOLATION
        if name in SPLINES and "knots" in state and not is_chosen:
            has_period = state.get("cyclic") and (
                len(arguments) > 4 or {"lower_bound", "upper_bound"} <= set(options)
            )
            if not has_period:
                self._note_beyond(node, arguments[0], state)
            if name == "bs":
                options["extrapolation"] = "clip"  # the last cubic piece soon runs wild
        return FUNCTIONS[name](*arguments, **options, _state=state)

    def _note_beyond(self, node: ast.Call, values: Value, state: dict[str, Value]) -> None:
        lower, upper = state["lower_bound"], state["upper_bound"]
        rounding = 1e-6 * (upper - lower)
        if np.any((values < lower - rounding) | (values > upper + rounding)):
            if state.get("cyclic"):
                there = "repeats itself with that period"
            elif ast.unparse(node.func) == "bs":
                there = "keeps its value at the nearer end"
            else:
                there = "goes on as a straight line"
            # With no count of rows, every tile of a map gives the same warning, and it shows once.
            self.beyond.append(
                f"Some targets lie beyond the range of {ast.unparse(node)}, which was fitted from "
                f"{lower:g} to {upper:g}. There the spline {there}, which the data cannot "
                "confirm. Treat those results with care, or leave those targets out."
            )


def _combine(sign: ast.AST, left: Value, right: Value) -> Value:
    """Python's own integers, strings and lists can grow until the machine stops."""
    if isinstance(sign, ast.Mult | ast.Mod) and (
        _is_text(left) or _is_text(right) or _repeats(left, right) or _repeats(right, left)
    ):
        raise TypeError("text and lists cannot be multiplied or divided")
    if isinstance(left, int) and isinstance(right, int):
        is_power = isinstance(sign, ast.Pow) and abs(left) > 1
        bits = right * (left.bit_length() - 1) if is_power else right
        if (is_power or isinstance(sign, ast.LShift)) and bits > 1024:
            raise OverflowError("a number is too large")
    value = _OPERATORS[type(sign)](left, right)
    if isinstance(value, complex):
        raise ArithmeticError("a negative number has no such power")
    return value


def _is_text(value: Value) -> bool:
    if isinstance(value, pd.Series | np.ndarray):
        return value.dtype.kind in "OU" and any(isinstance(cell, str) for cell in np.ravel(value))
    return isinstance(value, str)


def _repeats(items: Value, count: Value) -> bool:
    return isinstance(items, list | tuple) and isinstance(count, int | np.integer)


def _check_size(name: str, arguments: list[Value], options: dict[str, Value], rows: int) -> None:
    """Refuse a basis that could never be fitted before it takes the memory."""
    if name == "poly" or name in SPLINES:
        degree = arguments[3:4] if name == "bs" else []
        for size in (*arguments[1:2], *degree, options.get("df"), options.get("degree")):
            if isinstance(size, int | np.integer) and size > rows:
                raise ValueError(f"a basis of size {size:,} needs more than the {rows:,} rows")
