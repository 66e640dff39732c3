"""The terms of a formula that are not ordinary coefficients, as they were written."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from spartan_bayes.model.formula.expressions import Expression

# A product of expressions and of numbers, which stay as text.
Product: TypeAlias = tuple[Expression | str, ...]
Constant: TypeAlias = "bool | int | float | str | tuple[Constant, ...] | None"

INTERCEPT: Product = ("1",)


@dataclass(frozen=True, eq=False)
class TermCall:
    """A call such as `s(depth, k=8)`.

    Attributes:
        arguments: At least one, of which the first reads a column.
        options: One that names a column, as `by=soil` does, holds its text.
    """

    function: str
    label: str
    arguments: tuple[Expression, ...]
    options: Mapping[str, Constant]

    @property
    def columns(self) -> list[str]:
        return columns_in([self.arguments])

    @property
    def stem(self) -> list[str]:
        """The words that start its names in a posterior."""
        return [self.function, self.arguments[0].label]

    @property
    def endings(self) -> list[str]:
        """What follows the stem in each of those names."""
        return [""]

    @property
    def effects(self) -> set[Hashable]:
        """What it adds to a model, whatever its spelling. No two terms may share any."""
        arguments = tuple(argument.label for argument in self.arguments)
        return {(self.function, arguments, frozenset(self.options.items()))}


@dataclass(frozen=True, eq=False)
class Bar:
    """Coefficients that differ between groups, such as `(1 + w | station)`.

    Attributes:
        terms: Those left of the bar.
        factors: Those right of it. Each combination of their values is a group.
        is_correlated: False for a double bar.
    """

    function: ClassVar[str] = "|"

    label: str
    terms: tuple[Product, ...]
    factors: tuple[Expression, ...]
    is_correlated: bool

    @property
    def columns(self) -> list[str]:
        return columns_in([*self.terms, self.factors])

    @property
    def stem(self) -> list[str]:
        """The words that start its names in a posterior."""
        return labels_of(self.factors)

    @property
    def endings(self) -> list[str]:
        """What follows the stem in each of those names."""
        return ["" if term == INTERCEPT else name_of(term) for term in self.terms]

    @property
    def effects(self) -> set[Hashable]:
        """What it adds to a model, whatever its spelling. No two terms may share any."""
        groups = frozenset(labels_of(self.factors))
        return {(frozenset(labels_of(term)), groups) for term in self.terms}


Special: TypeAlias = TermCall | Bar


def expressions_in(terms: list[Product]) -> list[Expression]:
    return list(dict.fromkeys(f for term in terms for f in term if isinstance(f, Expression)))


def columns_in(terms: list[Product]) -> list[str]:
    return list(dict.fromkeys(name for each in expressions_in(terms) for name in each.columns))


def labels_of(term: Product) -> list[str]:
    return [factor if isinstance(factor, str) else factor.label for factor in term]


def name_of(term: Product) -> str:
    return "Intercept" if term == INTERCEPT else ":".join(labels_of(term))
