"""The transform on a formula's left side, and its inverse."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from spartan_bayes.model.formula import expressions

Function = Callable[[np.ndarray], np.ndarray]
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


class _Step(NamedTuple):
    kind: str  # "affine", "log" or "other"
    forward: Function
    inverse: Function
    sign: float = 1.0


def _affine(slope: float, shift: float) -> _Step:
    return _Step(
        "affine", lambda z: slope * z + shift, lambda t: (t - shift) / slope, np.sign(slope)
    )


def _root(power: float) -> _Step:
    # A Gaussian reaches below zero, where no root lies; that mass belongs at zero.
    return _Step("other", lambda z: z**power, lambda t: np.maximum(t, 0.0) ** (1 / power))


_LOG = _Step("log", np.log, np.exp)
_FUNCTIONS = {
    "I": [],
    "log": [_LOG],
    "log10": [_LOG, _affine(1 / math.log(10), 0.0)],
    "log2": [_LOG, _affine(1 / math.log(2), 0.0)],
    "log1p": [_affine(1.0, 1.0), _LOG],
    "sqrt": [_root(0.5)],
    "cbrt": [_Step("other", np.cbrt, lambda t: t**3)],
    "arcsinh": [_Step("other", np.arcsinh, np.sinh)],
    "logit": [_Step("other", logit, expit)],
}


@dataclass(frozen=True)
class Transform:
    """A monotone map from a column, `original`, to the scale on which it is modelled."""

    original: str
    steps: tuple[_Step, ...]

    @classmethod
    def of(cls, expression: expressions.Expression | str) -> "Transform":
        left = expressions.parse(expression) if isinstance(expression, str) else expression
        steps, columns = _steps(left.tree), left.columns
        if steps is None or len(columns) != 1:
            raise ValueError(
                f"original_scale=True cannot undo {left.label!r}. It undoes one column under "
                f"{', '.join(list(_FUNCTIONS)[1:])}, positive powers and arithmetic with numbers."
            )
        return cls(columns[0], tuple(steps))

    @property
    def increases(self) -> bool:
        return math.prod(step.sign for step in self.steps) > 0

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform thresholds. Those outside the transform's domain go to an infinity."""
        for step in self.steps:
            with np.errstate(all="ignore"):
                moved = step.forward(values)
                values = np.where(np.isnan(moved), np.sign(values) * np.inf, moved)
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return _undo(self.steps, values)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance on the original scale, for Gaussians on the transformed one."""
        curved = [index for index, step in enumerate(self.steps) if step.kind != "affine"]
        if not curved:
            return _through_affine(self.steps, mean, variance)
        if len(curved) == 1 and self.steps[curved[0]].kind == "log":
            mean, variance = _through_affine(self.steps[curved[0] + 1 :], mean, variance)
            mean = np.exp(mean + variance / 2)
            return _through_affine(self.steps[: curved[0]], mean, mean**2 * np.expm1(variance))
        centre, sd = self.inverse(mean), np.sqrt(variance)
        first, second = np.zeros((2, *mean.shape))
        for node, weight in zip(_HERMITE_NODES, _HERMITE_WEIGHTS, strict=True):
            gap = self.inverse(mean + node * sd) - centre
            share = weight / _HERMITE_WEIGHTS.sum() * gap
            first, second = first + share, second + share * gap
        return centre + first, np.maximum(second - first**2, 0.0)


def _undo(steps: tuple[_Step, ...], values: np.ndarray) -> np.ndarray:
    for step in reversed(steps):
        values = step.inverse(values)
    return values


def _through_affine(
    steps: tuple[_Step, ...], mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    slope = np.diff(_undo(steps, np.array([0.0, 1.0])))[0]
    return _undo(steps, mean), variance * slope**2


def _number(node: ast.expr) -> float | None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        top, bottom = _number(node.left), _number(node.right)
        return top / bottom if top is not None and bottom else None
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError):
        return None


def _steps(node: ast.expr) -> list[_Step] | None:
    """The steps from the column outwards, or None where they cannot be undone."""
    last: list[_Step] | None = None
    if isinstance(node, ast.Name):
        return []
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        inner, last = node.args[0], _FUNCTIONS.get(expressions.function_name(node))
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        inner, last = node.operand, [_affine(-1.0, 0.0)]
    elif isinstance(node, ast.BinOp):
        left, right = _number(node.left), _number(node.right)
        inner, number = (node.left, right) if right is not None else (node.right, left)
        if number is not None:
            last = _arithmetic(node.op, number, is_after=right is not None)
    if last is None:
        return None
    before = _steps(inner)
    return None if before is None else before + last


def _arithmetic(operator: ast.operator, number: float, is_after: bool) -> list[_Step] | None:
    match operator:
        case ast.Add():
            return [_affine(1.0, number)]
        case ast.Sub():
            return [_affine(1.0, -number) if is_after else _affine(-1.0, number)]
        case ast.Mult() if number:
            return [_affine(number, 0.0)]
        case ast.Div() if is_after and number:
            return [_affine(1 / number, 0.0)]
        case ast.Pow() if is_after and number > 0:
            return [_root(number)]
    return None
