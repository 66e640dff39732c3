"""From a formula's text to its left side and its terms.

formulaic expands `a*b`, `a/b` and `- 1`. It runs parts of any expression that it is shown, even
while parsing, so it sees only an outline, in which each expression is a made-up name.
"""

import ast
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula

from spartan_bayes.model.formula import expressions
from spartan_bayes.model.formula.expression_values import Evaluation, Value
from spartan_bayes.model.formula.expressions import BACKTICKS, Expression
from spartan_bayes.model.formula.specials import (
    INTERCEPT,
    Bar,
    Constant,
    Product,
    Special,
    TermCall,
    expressions_in,
    labels_of,
)
from spartan_bayes.model.formula.tokens import CLOSING, OPENING, Token, tokenise

_OFFSET = "offset"
_EXAMPLE = 'Write it like "log(zinc) ~ sqrt(dist)", or "zinc ~ 1" for no covariates.'
_GROUP_EXAMPLE = "Write groups like (1 | station) or (1 + w | station)."
_OUTLINE = re.compile(r"(?:factor_\d+ |%in%|[\s0-9.~+\-*/:^|()\[\]])*")
_STAND_IN = re.compile(r"factor_\d+")
_LONE_POWER = re.compile(r"(factor_\d+)\s*(?:\^|\*\*)\s*([2-9])")
_OPTION = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class ParsedFormula:
    """`right` holds the terms with ordinary coefficients."""

    left: Expression
    right: list[Product]
    specials: list[Special]
    offsets: list[TermCall]
    notices: list[str]


def parse_formula(
    formula: str, is_boolean: Callable[[str], bool], calls: Mapping[str, bool]
) -> ParsedFormula:
    """Read and check a formula.

    Args:
        is_boolean: Whether a column holds True and False.
        calls: For each term function, whether its first argument also gets a coefficient.
    """
    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"formula needs a left and a right side; got {formula!r}. {_EXAMPLE}")
    reader = _Reader(formula, is_boolean, {**calls, _OFFSET: False})
    outline = reader.outline(tokenise(formula))
    if "|" in outline:
        raise _unreadable(formula, f"It has a bar without brackets around it. {_GROUP_EXAMPLE}")
    left, right = reader.expand(outline)
    reader.check_specials(outline, left, right)
    if len(left) != 1 or len(left[0]) != 1:
        raise _not_two_sides(formula)
    response = reader.products(left)[0][0]
    if isinstance(response, str) or not response.columns:
        label = response if isinstance(response, str) else response.label
        raise ValueError(f"The formula's left side, {label}, names no column. {_EXAMPLE}")
    specials = list(reader.specials.values())
    _check_repeats(specials)
    offsets = [each for each in specials if isinstance(each, TermCall) and each.function == _OFFSET]
    for offset in offsets:
        if len(offset.arguments) > 1 or offset.options:
            raise ValueError(
                f"The term {offset.label} must hold one expression, as offset(log(area)) does. "
                "Give each offset a term of its own."
            )
    return ParsedFormula(
        response,
        reader.products([term for term in right if term[0] not in reader.specials]),
        [each for each in specials if each not in offsets],
        offsets,
        reader.notices,
    )


class _Reader:
    """Turns text into outlines, and remembers what each made-up name stands for."""

    def __init__(
        self, formula: str, is_boolean: Callable[[str], bool], calls: Mapping[str, bool]
    ) -> None:
        self._formula, self._is_boolean, self._calls = formula, is_boolean, calls
        self._stand_ins: dict[tuple[str, str], str] = {}
        self._new_names = (f"factor_{number}" for number in itertools.count())
        self._factors: dict[str, Expression] = {}
        self.specials: dict[str, Special] = {}
        self.notices: list[str] = []

    def outline(self, tokens: list[Token], *, in_bar: bool = False) -> str:
        outline = "".join(self._pieces(tokens, in_bar))
        if not _OUTLINE.fullmatch(outline):
            stray = _OUTLINE.sub("", outline)[0]
            raise _unreadable(self._formula, f"It has {stray!r} outside a function such as I(...).")
        self.notices += [
            f"In a formula, {label}^{power} crosses {label} with itself, and so is only {label}. "
            f"For a power, write I({label}^{power})."
            for stand_in, power in _LONE_POWER.findall(outline)
            for label in [self._label(stand_in)]
        ]
        return outline

    def expand(self, outline: str) -> tuple[list[list[str]], list[list[str]]]:
        """The terms of each side, as lists of made-up names and numbers."""
        try:
            expanded = Formula(outline)
        except Exception as error:  # formulaic lets errors of many kinds out on a malformed outline
            reason = _STAND_IN.sub(lambda found: self._label(found[0]), str(error).split("\n")[0])
            raise _unreadable(self._formula, reason) from None
        left, right = getattr(expanded, "lhs", None), getattr(expanded, "rhs", None)
        if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
            raise _not_two_sides(self._formula)
        return _names_in(left), _names_in(right)

    def products(self, terms: list[list[str]]) -> list[Product]:
        products = [tuple(self._factors.get(name, name) for name in term) for term in terms]
        _check_labels(products)
        return products

    def check_specials(self, outline: str, left: list[list[str]], right: list[list[str]]) -> None:
        """Each must be added to the right side, by itself."""
        powered = {stand_in for stand_in, _ in _LONE_POWER.findall(outline)}
        for stand_in, special in self.specials.items():
            uses = [term for term in right if stand_in in term]
            if any(stand_in in term for term in left):
                fault = "is on the formula's left side. Move it to the right of the ~."
            elif not uses:
                fault = "is subtracted in the formula. Add it with +, or leave it out."
            elif uses != [[stand_in]] or stand_in in powered:
                fault = "cannot be part of an interaction. Add it to the formula by itself, with +."
            else:
                continue
            raise ValueError(f"The term {special.label} {fault}")

    def _label(self, stand_in: str) -> str:
        return (self.specials.get(stand_in) or self._factors[stand_in]).label

    def _pieces(self, tokens: list[Token], in_bar: bool) -> Iterator[str]:
        """A made-up name for each expression, and the text between them."""
        start = 0
        while start < len(tokens):
            (kind, text), end = tokens[start], start + 1
            if text == "{":
                end = self._group_end(tokens, start)
                yield self._stand_in(self._parse(_text(tokens[start + 1 : end - 1])))
            elif text == "(" and not in_bar and _is_bar(tokens[start:]):
                end = self._group_end(tokens, start)
                bars = self._bars(tokens[start + 1 : end - 1])
                yield f"({'+'.join(map(self._special_stand_in, bars))})"
            elif text == ".":
                reason = "A dot does not stand for the other columns; name them."
                raise _unreadable(self._formula, reason)
            elif _text(tokens[start : start + 3]) == "%in%":
                end = start + 3
                yield "%in%"
            elif text in self._calls and not in_bar and _text(tokens[end : end + 1]) == "(":
                end = self._group_end(tokens, end)
                call = self._call(text, tokens[start + 2 : end - 1])
                special = self._special_stand_in(call)
                has_coefficient = self._calls[text]
                yield (
                    f"({self._stand_in(call.arguments[0])}+{special})"
                    if has_coefficient
                    else special
                )
            elif _is_name(tokens[start]):
                while kind != "quoted" and end < len(tokens) and tokens[end].text in ("(", "["):
                    end = self._group_end(tokens, end)
                yield self._stand_in(self._expression(tokens[start:end]))
            else:
                yield text
            start = end

    def _stand_in(self, factor: Expression) -> str:
        spelling = factor.label, ast.dump(factor.tree)
        if spelling not in self._stand_ins:
            self._stand_ins[spelling] = name = next(self._new_names)
            self._factors[name] = factor
        return f" {self._stand_ins[spelling]} "

    def _special_stand_in(self, special: Special) -> str:
        name = next(self._new_names)
        self.specials[name] = special
        return f" {name} "

    def _parse(self, text: str) -> Expression:
        return expressions.parse(text, self._is_boolean, tuple(self._calls))

    def _expression(self, tokens: list[Token]) -> Expression:
        match [token for token in tokens if token.kind != "space"]:
            case [only] if _is_name(only):
                return Expression.of_column(only.text.strip("`"))
        return self._parse(_text(tokens))

    def _call(self, function: str, inside: list[Token]) -> TermCall:
        arguments: list[Expression] = []
        options: dict[str, Expression] = {}
        written = f"{function}({_text(inside)})"
        for part in filter(lambda part: _text(part).strip(), _split(inside, ",")):
            option = _OPTION.fullmatch(_text(part))
            if option is None:
                arguments.append(self._expression(part))
            elif option[1] in options:
                raise ValueError(f"The term {written} gives {option[1]} twice. Keep one.")
            else:
                options[option[1]] = self._parse(option[2])
        if not arguments or not arguments[0].columns:
            raise ValueError(
                f"The term {written} names no column. Give one first, as in {function}(depth)."
            )
        parts = [*map(_spelt, arguments), *(f"{name}={v.label}" for name, v in options.items())]
        constants = {
            name: value.label
            if value.columns
            else _as_constant(Evaluation(pd.DataFrame(), {}).of(value), written)
            for name, value in options.items()
        }
        return TermCall(function, f"{function}({', '.join(parts)})", tuple(arguments), constants)

    def _bars(self, inside: list[Token]) -> list[Bar]:
        """One for each grouping, of which `a/b` has two."""
        written = f"({_text(inside)})"
        malformed = ValueError(f"The term {written} cannot be read. {_GROUP_EXAMPLE}")
        left, *between, right = _split(inside, "|")
        if between not in ([], [[]]):
            raise malformed
        outlines = [self.outline(side, in_bar=True) for side in (left, right)]
        if any(not side.strip() or "|" in side or "~" in side for side in outlines):
            raise malformed
        terms = self.products(self.expand(f"1 ~ {outlines[0]}")[1])
        groupings = self.products(self.expand(f"{outlines[1]} ~ 1")[0])
        if not terms:
            raise ValueError(f"The term {written} has nothing left of its bar. {_GROUP_EXAMPLE}")
        if not groupings or not all(
            isinstance(factor, Expression) and factor.columns
            for grouping in groupings
            for factor in grouping
        ):
            raise ValueError(f"The term {written} needs columns after its bar. {_GROUP_EXAMPLE}")
        shown = [":".join(map(_spelt, term)) for term in terms]
        if INTERCEPT not in terms:
            shown.insert(0, "0")
        elif "1" not in (token.text for part in _split(left, "+") for token in part[:2]):
            shown = shown[1:] or shown
        sign = "||" if between else "|"
        return [
            Bar(
                f"({' + '.join(shown)} {sign} {':'.join(map(_spelt, grouping))})",
                tuple(terms),
                tuple(expressions_in([grouping])),
                is_correlated=not between,
            )
            for grouping in groupings
        ]

    def _group_end(self, tokens: list[Token], start: int) -> int:
        for index, depth in enumerate(_depths(tokens[start:]), start):
            if depth == 0:
                return index + 1
        raise _unreadable(self._formula, "A bracket or a quotation is not closed.")


def _names_in(side: SimpleFormula) -> list[list[str]]:
    return [[factor.expr for factor in term.factors] for term in side]


def _is_name(token: Token) -> bool:
    is_word = token.kind in ("word", "number") and bool(token.text.strip("0123456789."))
    return is_word or token.kind == "quoted"


def _depths(tokens: list[Token]) -> Iterator[int]:
    """How many brackets are open after each token."""
    return itertools.accumulate((text in OPENING) - (text in CLOSING) for _, text in tokens)


def _is_bar(tokens: list[Token]) -> bool:
    """Whether the bracket that these start with holds a bar of its own."""
    depths = itertools.takewhile(bool, _depths(tokens))
    return any(
        depth == 1 and token.text == "|" for depth, token in zip(depths, tokens, strict=False)
    )


def _split(tokens: list[Token], sign: str) -> list[list[Token]]:
    """At each such sign outside brackets."""
    parts: list[list[Token]] = [[]]
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        if depth == 0 and token.text == sign:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _text(tokens: list[Token]) -> str:
    return "".join(token.text for token in tokens)


def _spelt(factor: Expression | str) -> str:
    if isinstance(factor, str):
        return factor
    needs_backticks = factor.columns == [factor.label] and len(tokenise(factor.label)) > 1
    return f"`{factor.label}`" if needs_backticks else factor.label


def _as_constant(value: Value, term: str) -> Constant:
    if isinstance(value, list | tuple):
        return tuple(_as_constant(item, term) for item in value)
    plain = value.item() if isinstance(value, np.generic) else value
    if plain is None or isinstance(plain, int | float | str):
        return plain
    raise ValueError(f"The term {term} has an option that is not a number or text. Correct it.")


def _check_repeats(specials: list[Special]) -> None:
    for first, second in itertools.combinations(specials, 2):
        if first.label == second.label:
            raise ValueError(f"The formula lists the term {first.label} twice. Keep one.")
        if first.effects & second.effects:
            raise ValueError(
                f"The terms {first.label} and {second.label} give the same effect twice. Keep it "
                "in one of them. A bar has an intercept unless it is written like (0 + w | g)."
            )


def _check_labels(terms: list[Product]) -> None:
    """Factors are told apart by their labels, but a column may be named "1" or "log(x)"."""
    labels = labels_of(tuple(expressions_in(terms)))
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
