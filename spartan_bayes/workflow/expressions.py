"""The Python expressions inside a formula: which columns they read, and what they may call."""

import ast
import re

from spartan_bayes._checks import suggestion

_NUMPY = {
    *("log", "log10", "log2", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "power", "abs"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "arcsinh", "tanh"),
    *("hypot", "radians", "deg2rad", "minimum", "maximum", "clip", "where", "sign", "floor"),
}
_FORMULAIC = {"I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
NUMPY_FUNCTIONS = frozenset(_NUMPY)
FUNCTIONS = frozenset(_NUMPY | _FORMULAIC | _CONTRASTS | {"logit"})
_DOTTED = {
    *(f"{module}.{name}" for module in ("np", "numpy") for name in _NUMPY | {"pi"}),
    *(f"contr.{name.lower()}" for name in _CONTRASTS),
}
_PLAIN_NODES = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.keyword, ast.Load),
)
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")


def parse(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the column that each name in it stands for.

    Anything but arithmetic and the listed functions is refused, so that a formula read from a
    saved fit cannot run code.
    """
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        name = f"quoted_{len(quoted)}_"
        quoted[name] = next(group for group in match.groups() if group is not None)
        return name

    try:
        tree = ast.parse(_QUOTED.sub(alias, expression).strip(), mode="eval")
    except SyntaxError:
        raise ValueError(
            f"The formula cannot be read at {expression!r}. "
            "Put backticks around column names with spaces or signs: `Zn (mg/kg)`."
        ) from None
    names: list[str] = []
    _check(tree, expression, names)
    return tree.body, {name: quoted.get(name, name) for name in names}


def function_name(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")


def _check(node: ast.AST, expression: str, names: list[str]) -> None:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        called = ast.unparse(node.func)
        if called not in FUNCTIONS and called not in _DOTTED:
            raise ValueError(
                f"The formula calls {called}, which is not one of its functions."
                f"{suggestion(called, FUNCTIONS)} Compute that column first, put backticks around "
                f"a column name with brackets, or use one of: {', '.join(sorted(FUNCTIONS))}."
            )
        children = [*node.args, *node.keywords]
    elif isinstance(node, ast.Name):
        names.append(node.id)
        return
    elif isinstance(node, ast.Attribute) and ast.unparse(node) in _DOTTED:
        return
    elif not isinstance(node, _PLAIN_NODES):
        raise ValueError(
            f"The formula may hold columns, numbers, arithmetic and listed functions only; "
            f"got {expression!r}. Put backticks around a column name with dots or brackets."
        )
    for child in children:
        _check(child, expression, names)
