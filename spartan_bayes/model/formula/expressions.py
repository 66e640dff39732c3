"""An expression inside a formula, as a checked syntax tree.

A formula may come from a stranger's saved fit. Its text is therefore never run: only the tree made
here is walked, and that holds columns, constants, arithmetic and the listed functions.
"""

import ast
import keyword
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from spartan_bayes._checks import suggestion
from spartan_bayes.model.formula.functions import CONSTANTS, CONTRASTS, FUNCTIONS, STATEFUL
from spartan_bayes.model.formula.tokens import Token, tokenise

BACKTICKS = "Put backticks around column names with spaces or signs: `Zn (mg/kg)`."
_LITERALS = ("True", "False", "None")
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_DEEPEST = 200


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a term.

    Attributes:
        label: Its name in results.
        tree: Each `ast.Name` that is not called holds a column's name, whatever its spelling.
    """

    label: str
    tree: ast.expr

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, ast.Name(name))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.id for node in _column_nodes(self.tree)))

    @property
    def plain_column(self) -> str | None:
        """The column, if this is just that or its categories."""
        match self.tree:
            case ast.Name(name) | ast.Call(func=ast.Name("C"), args=[ast.Name(name), *_]):
                return name
        return None

    @property
    def category_column(self) -> str | None:
        """The column, if this is `C(column, ...)`."""
        match self.tree:
            case ast.Call(func=ast.Name("C"), args=[ast.Name(name), *_]):
                # The terms of C(Q('name')) have always kept the decimal point of their levels.
                return None if self.label.startswith("C(Q(") else name
        return None


def parse(
    text: str,
    is_boolean: Callable[[str], bool] = lambda _: False,
    term_functions: tuple[str, ...] = (),
) -> Expression:
    """Read and check an expression.

    Args:
        is_boolean: Whether a column holds True and False.
        term_functions: Those that a formula has besides, which cannot be part of an expression.
    """
    pieces, aliases = _with_aliases(tokenise(text.strip()))
    tree = _syntax_tree(pieces, text)
    carets = [index for index, piece in enumerate(pieces) if piece == "^"]
    if carets:
        # A power binds more tightly than Python's ^, so the text is changed and not the tree.
        for index, node in zip(carets, _caret_nodes(tree), strict=False):
            sides = node.left, node.right
            if not all(_is_condition(side, aliases, is_boolean) for side in sides):
                pieces[index] = "**"
        tree = _syntax_tree(pieces, text)
    checked = _Checker(text, aliases, is_boolean, term_functions).check(tree)
    return Expression(_label(tree, aliases), checked)


def function_name(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")


def _with_aliases(tokens: list[Token]) -> tuple[list[str], dict[str, str]]:
    """The text in pieces, with a stand-in for each name that is quoted or is not Python's."""
    prefix = "column_"
    while prefix in unicodedata.normalize("NFKC", "".join(token.text for token in tokens)):
        prefix += "_"
    pieces: list[str] = []
    aliases: dict[str, str] = {}
    follows_value = False
    for kind, text in tokens:
        if kind == "quoted" or (kind == "word" and _needs_alias(text, follows_value)):
            name = text.strip("`")
            pieces.append(f" {aliases.setdefault(name, f'{prefix}{len(aliases)}')} ")
        else:
            pieces.append(text)
        if kind != "space":
            is_operator = keyword.iskeyword(pieces[-1]) and text not in _LITERALS
            follows_value = text in (")", "]") if kind == "sign" else not is_operator
    return pieces, {alias: name for name, alias in aliases.items()}


def _needs_alias(word: str, follows_value: bool) -> bool:
    if keyword.iskeyword(word) or word.startswith("."):
        return not follows_value and word not in _LITERALS
    return not (word.isidentifier() or word in FUNCTIONS or word in CONSTANTS)


def _syntax_tree(pieces: list[str], text: str) -> ast.expr:
    try:
        tree = ast.parse("".join(pieces).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"The formula cannot be read at {text!r}. {BACKTICKS}") from None
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ValueError(
            f"The formula has more than {_DEEPEST} nested operations in {text[:30]!r}. "
            "Compute that column first."
        )
    return tree


def _caret_nodes(tree: ast.expr) -> list[ast.BinOp]:
    """In the order of the text."""
    nodes = [n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    return sorted(nodes, key=lambda node: (node.right.lineno, node.right.col_offset))


def _is_condition(
    node: ast.expr, aliases: dict[str, str], is_boolean: Callable[[str], bool]
) -> bool:
    """Whether this is true or false in each row, perhaps counted as 1 or 0."""
    match node:
        case ast.Compare() | ast.Constant(bool()):
            return True
        case ast.Name(name) | ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))]):
            return is_boolean(aliases.get(name, name))
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.BinOp() if not isinstance(node.op, ast.Div):
            parts = [node.left, node.right]
        case ast.Call() if function_name(node) in ("I", "where", "minimum", "maximum"):
            parts = node.args
        case _:
            return False
    parts = [p for p in parts if not (isinstance(p, ast.Constant) and type(p.value) is int)]
    return bool(parts) and all(_is_condition(part, aliases, is_boolean) for part in parts)


def _label(tree: ast.expr, aliases: dict[str, str]) -> str:
    """Respell `tree` and print it. A name that is quoted once is quoted throughout."""
    spellings = {}
    for alias, name in aliases.items():
        normal = unicodedata.normalize("NFKC", name)
        if name.isidentifier() and normal != name:
            spellings[alias] = normal
        elif keyword.iskeyword(name) and name not in _LITERALS:
            spellings[alias] = name
        else:
            spellings[alias] = spellings[name] = f"`{name}`"
    for node in _column_nodes(tree):
        node.id = spellings.get(node.id, node.id)
    return ast.unparse(tree)


def _column_nodes(node: ast.AST) -> Iterator[ast.Name]:
    if isinstance(node, ast.Name):
        yield node
    elif isinstance(node, ast.Call):
        for child in (*node.args, *node.keywords):
            yield from _column_nodes(child)
    elif not isinstance(node, ast.Attribute):
        for child in ast.iter_child_nodes(node):
            yield from _column_nodes(child)


@dataclass(frozen=True)
class _Checker:
    """Builds a new tree from the nodes that it knows, so that no other can get through."""

    text: str
    aliases: dict[str, str]
    is_boolean: Callable[[str], bool]
    term_functions: tuple[str, ...]

    def check(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Name(name):
                return ast.Name(self.aliases.get(name, name))
            case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))], keywords=[]):
                return ast.Name(name)
            case ast.Call():
                return self._call(node)
            case ast.Constant(str() | int() | float() | None):
                return ast.Constant(node.value)
            case ast.Attribute(value=ast.Name(module)) if ast.unparse(node) in CONSTANTS:
                return ast.Attribute(ast.Name(module), node.attr)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() | ast.Invert()):
                return ast.UnaryOp(node.op, self.check(node.operand))
            case ast.BinOp(op=ast.MatMult()):
                return ast.BinOp(self.check(node.left), node.op, self._fixed(node.right, "after @"))
            case ast.BinOp(
                ast.Constant(0 | 1) | ast.BinOp(ast.Constant(0 | 1), ast.Add()), ast.BitOr()
            ) if not _is_condition(node.right, self.aliases, self.is_boolean):
                raise self._misplaced("A group term such as (1 | station)")
            case ast.BinOp():
                return ast.BinOp(self.check(node.left), node.op, self.check(node.right))
            case ast.Compare(ops=[sign], comparators=[right]) if isinstance(sign, _COMPARISONS):
                return ast.Compare(self.check(node.left), [sign], [self.check(right)])
            case ast.List(items) | ast.Tuple(items):
                return type(node)([self._fixed(item, "in a list") for item in items])
            case ast.Compare() | ast.BoolOp() | ast.IfExp() | ast.UnaryOp():
                raise ValueError(
                    f"The formula cannot test each row as {self.text!r} asks. Put each comparison "
                    "in brackets and join them with & or |, as in I((x > 0) & (x < 1)), or choose "
                    "between values with where(x > 0, x, 0)."
                )
        raise ValueError(
            "The formula may hold columns, numbers, arithmetic and listed functions only; "
            f"got {self.text!r}. {BACKTICKS}"
        )

    def _misplaced(self, term: str) -> ValueError:
        return ValueError(
            f"{term} cannot stand inside a function or another term, as it does in "
            f"{self.text!r}. Add it to the formula's right side by itself, with +."
        )

    def _fixed(self, node: ast.expr, place: str) -> ast.expr:
        """A column in such a place would make each row depend on the rows that come with it."""
        checked = self.check(node)
        if column := next(_column_nodes(checked), None):
            raise ValueError(
                f"The formula has the name {column.id!r} {place}, in {self.text!r}, where a "
                "column cannot stand. Write the value itself there, in quotes if it is a label."
            )
        return checked

    def _call(self, node: ast.Call) -> ast.Call:
        called = ast.unparse(node.func)
        if called in self.term_functions:
            raise self._misplaced(f"The term {called}(...)")
        if called not in FUNCTIONS:
            called = self.aliases.get(called, called)
            known = sorted(name for name in (*FUNCTIONS, *self.term_functions) if "." not in name)
            raise ValueError(
                f"The formula calls {called}, which is not one of its functions."
                f"{suggestion(called, known)} Compute that column first, put backticks around "
                f"a column name with brackets, or use one of: {', '.join(known)}."
            )
        self._check_arguments(called, node)
        arguments = [self._argument(called, at, value) for at, value in enumerate(node.args)]
        options = [
            ast.keyword(name, self._argument(called, name, option.value))
            for option in node.keywords
            for name in [self.aliases.get(str(option.arg), str(option.arg))]
        ]
        return ast.Call(node.func, arguments, options)

    def _check_arguments(self, called: str, node: ast.Call) -> None:
        """NumPy takes a further argument for a place to write to, and formulaic for its state."""
        function = FUNCTIONS[called]
        most = function.nin if isinstance(function, np.ufunc) else None
        most = 3 if function in (np.clip, np.where) else most
        count = len(node.args)
        if most is not None and (count > most or (count < most and function is not np.clip)):
            bases = " For another base, use log10 or log2." if function is np.log else ""
            raise ValueError(
                f"The formula gives {called} {count} argument{'' if count == 1 else 's'} in "
                f"{self.text!r}. Give it {most}.{bases}"
            )
        names = [option.arg for option in node.keywords]
        for name in names:
            if name in (None, "out", "where") or str(name)[0] == "_" or names.count(name) > 1:
                raise ValueError(
                    f"The formula gives {called} the option {name or '**'} in {self.text!r}, "
                    "which is repeated or is not allowed. Remove it."
                )

    def _argument(self, called: str, place: int | str, node: ast.expr) -> ast.expr:
        is_contrast = called == "C" and place in (1, "contrasts")
        if is_contrast and isinstance(node, ast.Name) and node.id in CONTRASTS:
            return ast.Call(ast.Name(node.id), [], [])
        has_options = called == "C" or called in STATEFUL
        if called in CONTRASTS or (has_options and place not in (0, "data")):
            return self._fixed(node, f"as an option of {called}")
        return self.check(node)
