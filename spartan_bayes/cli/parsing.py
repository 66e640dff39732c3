"""Kernels and priors, as they are written on the command line."""

import ast
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from spartan_bayes._checks import suggestion

Typed: TypeAlias = Any  # whatever the user typed; the call that receives it checks it


def pairs(option: str, entries: list[str] | None) -> dict[str, str]:
    found = {}
    for entry in entries or ():
        name, sign, value = (part.strip() for part in entry.partition("="))
        if not (name and sign and value) or name in found:
            raise ValueError(f"{option} takes NAME=VALUE, once for each name; got {entry!r}.")
        found[name] = value
    return found


def build(
    option: str, text: str, classes: Mapping[str, Callable[..., Typed]], **defaults: int
) -> Typed:
    """Numbers, calls of the given classes, and sums of those. Nothing else is evaluated."""

    def value(node: ast.expr) -> Typed:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return value(node.left) + value(node.right)
        if not isinstance(node, ast.Call):
            literal = ast.literal_eval(node)
            return np.array(literal, float) if isinstance(literal, list | tuple) else literal
        name = ast.unparse(node.func).rpartition(".")[2]
        if name not in classes:
            raise ValueError(f"there is no {name}.{suggestion(name, classes)}")
        named = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
        own = {} if name == "Anisotropy" else defaults
        return classes[name](*map(value, node.args), **(own | named))

    try:
        return value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, ValueError) as error:
        reason = "write it like Name(1, 2.5)." if "malformed" in str(error) else error
        raise ValueError(f"{option} {text!r} cannot be used: {reason}") from None
