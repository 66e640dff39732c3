"""From a formula's text to its left side and its terms.

formulaic expands `a*b`, `a/b` and `- 1`. It runs parts of any expression that it is shown, even
while parsing, so it sees only an outline, in which each expression is a made-up name.
"""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula

from spartan_bayes.model.formula import expressions
from spartan_bayes.model.formula.expressions import BACKTICKS, Expression
from spartan_bayes.model.formula.tokens import CLOSING, OPENING, Token, tokenise

# A product of expressions and of numbers, which stay as text. The intercept is ("1",).
Term = tuple[Expression | str, ...]

_EXAMPLE = 'Write it like "log(zinc) ~ sqrt(dist)", or "zinc ~ 1" for no covariates.'
_OUTLINE = re.compile(r"(?:factor_\d+ |%in%|[\s0-9.~+\-*/:^|()\[\]])*")
_STAND_IN = re.compile(r"factor_\d+")
_LONE_POWER = re.compile(r"(factor_\d+)\s*(?:\^|\*\*)\s*([2-9])")


@dataclass(frozen=True)
class ParsedFormula:
    left: Expression
    right: list[Term]
    notices: list[str]


def parse_formula(formula: str, is_boolean: Callable[[str], bool]) -> ParsedFormula:
    """`is_boolean` says whether a column holds True and False."""
    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"formula needs a left and a right side; got {formula!r}. {_EXAMPLE}")
    outline, factors = _outline(formula, is_boolean)
    left, right = (
        [tuple(factors.get(f.expr, f.expr) for f in term.factors) for term in side]
        for side in _expand(outline, formula, factors)
    )
    if len(left) != 1 or len(left[0]) != 1:
        raise _not_two_sides(formula)
    response = left[0][0]
    if isinstance(response, str) or not response.columns:
        label = response if isinstance(response, str) else response.label
        raise ValueError(f"The formula's left side, {label}, names no column. {_EXAMPLE}")
    _check_labels(right)
    notices = [
        f"In a formula, {label}^{power} crosses {label} with itself, and so is only {label}. "
        f"For a power, write I({label}^{power})."
        for stand_in, power in _LONE_POWER.findall(outline)
        for label in [factors[stand_in].label]
    ]
    return ParsedFormula(response, right, notices)


def expressions_in(terms: list[Term]) -> list[Expression]:
    return list(dict.fromkeys(f for term in terms for f in term if isinstance(f, Expression)))


def _outline(formula: str, is_boolean: Callable[[str], bool]) -> tuple[str, dict[str, Expression]]:
    outline = ""
    stand_ins: dict[tuple[str, str], str] = {}
    factors: dict[str, Expression] = {}
    for piece in _pieces(formula, is_boolean):
        if isinstance(piece, str):
            outline += piece
        else:
            spelling = piece.label, ast.dump(piece.tree)
            stand_in = stand_ins.setdefault(spelling, f"factor_{len(stand_ins)}")
            factors.setdefault(stand_in, piece)
            outline += f" {stand_in} "
    if not _OUTLINE.fullmatch(outline):
        stray = _OUTLINE.sub("", outline)[0]
        raise _unreadable(formula, f"It has {stray!r} outside a function such as I(...).")
    return outline, factors


def _pieces(formula: str, is_boolean: Callable[[str], bool]) -> Iterator[Expression | str]:
    """The expressions, and the text between them."""
    tokens, start = tokenise(formula), 0
    while start < len(tokens):
        (kind, text), end = tokens[start], start + 1
        if text == "{":
            end = _group_end(tokens, start, formula)
            yield expressions.parse(_text(tokens[start + 1 : end - 1]), is_boolean)
        elif kind == "quoted":
            yield Expression.of_column(text.strip("`"))
        elif text == ".":
            raise _unreadable(formula, "A dot does not stand for the other columns; name them.")
        elif _text(tokens[start : start + 3]) == "%in%":
            end = start + 3
            yield "%in%"
        elif kind in ("word", "number") and text.strip("0123456789."):
            while end < len(tokens) and tokens[end].text in ("(", "["):
                end = _group_end(tokens, end, formula)
            call = _text(tokens[start:end])
            yield (
                Expression.of_column(text) if call == text else expressions.parse(call, is_boolean)
            )
        else:
            yield text
        start = end


def _group_end(tokens: list[Token], start: int, formula: str) -> int:
    depth = 0
    for index in range(start, len(tokens)):
        depth += (tokens[index].text in OPENING) - (tokens[index].text in CLOSING)
        if depth == 0:
            return index + 1
    raise _unreadable(formula, "A bracket or a quotation is not closed.")


def _text(tokens: list[Token]) -> str:
    return "".join(token.text for token in tokens)


def _expand(
    outline: str, formula: str, factors: dict[str, Expression]
) -> tuple[SimpleFormula, SimpleFormula]:
    try:
        expanded = Formula(outline)
    except Exception as error:  # formulaic lets errors of many kinds out on a malformed outline
        reason = _STAND_IN.sub(lambda found: factors[found[0]].label, str(error).split("\n")[0])
        raise _unreadable(formula, reason) from None
    left, right = getattr(expanded, "lhs", None), getattr(expanded, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise _not_two_sides(formula)
    return left, right


def _check_labels(terms: list[Term]) -> None:
    """Factors are told apart by their labels, but a column may be named "1" or "log(x)"."""
    labels = [factor.label for factor in expressions_in(terms)]
    numbers = {factor for term in terms for factor in term if isinstance(factor, str)}
    for label in labels:
        if label in numbers or labels.count(label) > 1:
            raise ValueError(
                f"The formula has a column and another term that both read {label}. "
                f"Write the column as Q({label!r})."
            )


def _unreadable(formula: str, reason: str) -> ValueError:
    return ValueError(f"The formula {formula!r} cannot be read: {reason} {_EXAMPLE} {BACKTICKS}")


def _not_two_sides(formula: str) -> ValueError:
    return ValueError(
        f"The formula needs one response and one right side; got {formula!r}. {_EXAMPLE} "
        "Arithmetic on the left goes inside I(...)."
    )
