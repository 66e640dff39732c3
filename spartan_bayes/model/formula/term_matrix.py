"""Terms as the columns of a matrix, on the fitted rows and then alike on any others."""

import ast

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelMatrix, ModelSpec
from formulaic.parser import types as formulaic_types
from formulaic.parser.types import Factor

from spartan_bayes._checks import listing
from spartan_bayes._silence import silenced
from spartan_bayes.model.formula.categories import Categories
from spartan_bayes.model.formula.expression_values import Evaluation, States, Value
from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.specials import Product, expressions_in, name_of


class TermMatrix:
    """formulaic is given each factor's values, and only codes categories and multiplies.

    Attributes:
        names: One for each column.
        fitted: The matrix on the rows of `frame`, which has no missing cell.
        slices: For each term, its columns.
        amounts: The columns of `frame` that are used as numbers, and not only as categories.
        notices: What to tell the user of rows that fall in no category.
    """

    def __init__(self, terms: list[Product], frame: pd.DataFrame) -> None:
        self._factors = expressions_in(terms)
        self._states: States = {}
        evaluation = Evaluation(frame, self._states)
        values = {factor.label: _as_factor(evaluation.of(factor)) for factor in self._factors}
        self._categories: dict[str, Categories] = {}
        self.notices: list[str] = []
        for factor in self._factors:
            _check_shape(factor.label, values[factor.label], len(frame))
            if _is_categorical(values[factor.label]):
                column = _as_series(values[factor.label])
                self._categories[factor.label] = Categories(_subject(factor), column)
                self.notices += _unlisted(factor, column, evaluation)
        self.has_categories = bool(self._categories)
        amounts = (
            name
            for factor in self._factors
            if factor.label not in self._categories or factor.plain_column is None
            for name in factor.columns
            if frame[name].dtype.kind in "if"
        )
        self.amounts = list(dict.fromkeys(amounts))
        lookups = [formulaic_types.Term(map(_lookup, term)) for term in terms]
        formula = Formula(lookups)
        matrix = self._encode(ModelSpec(formula=formula), values, len(frame))
        self._spec = matrix.model_spec
        self.names = [str(name) for name in self._spec.column_names]
        self.fitted = self._as_floats(matrix, len(frame))
        self.slices = {
            name_of(term): self._spec.term_slices[lookup]
            for term, lookup in zip(terms, lookups, strict=True)
        }

    def at(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """The matrix on other rows, and a warning for each spline that they go beyond."""
        evaluation, values = Evaluation(frame, self._states), {}
        for factor in self._factors:
            value = evaluation.of(factor)
            _check_shape(factor.label, value, len(frame))
            if factor.label in self._categories:
                recoded = self._categories[factor.label].recode(_as_series(value))
                if isinstance(value, FactorValues):
                    recoded = FactorValues(recoded, metadata=value.__formulaic_metadata__)
                value = recoded
            values[factor.label] = value
        matrix = self._encode(self._spec, values, len(frame))
        return self._as_floats(matrix, len(frame)), list(dict.fromkeys(evaluation.beyond))

    def _encode(self, spec: ModelSpec, values: dict[str, Value], count: int) -> ModelMatrix:
        rows = pd.DataFrame(index=pd.RangeIndex(count))
        try:
            # formulaic and pandas would repeat the notices in their own words.
            with np.errstate(all="ignore"), silenced():
                return spec.get_model_matrix(
                    rows, context=values, output="numpy", na_action="ignore"
                )
        except Exception as error:  # from NumPy, pandas or formulaic, given the wrong kind of value
            raise self._not_numbers(error) from None

    def _as_floats(self, matrix: ModelMatrix, count: int) -> np.ndarray:
        try:
            return np.asarray(matrix, dtype=np.float64).reshape(count, len(self.names))
        except (TypeError, ValueError, OverflowError) as error:
            raise self._not_numbers(error) from None

    def _not_numbers(self, error: Exception) -> ValueError:
        reason = str(error).split("\n")[0].rstrip(".")
        return ValueError(
            f"The formula cannot be evaluated: {reason}. Check that each of "
            f"{listing(factor.label for factor in self._factors)} gives a number or a category "
            "for every row, and that any contrasts suit the categories."
        )


def as_column(label: str, value: Value, count: int) -> pd.Series:
    """The value of the expression `label`, which must be one number or category a row."""
    plain = value.__wrapped__ if isinstance(value, FactorValues) else value
    if not isinstance(plain, pd.Series | np.ndarray) or plain.shape != (count,):
        raise _not_one_a_row(label)
    return pd.Series(plain)


def _not_one_a_row(label: str) -> ValueError:
    return ValueError(
        f"The formula's term {label} does not give one value a row. Correct it, or remove it."
    )


def _lookup(factor: Expression | str) -> Factor:
    if isinstance(factor, str):
        return Factor(factor, eval_method="literal")
    return Factor(factor.label, eval_method="lookup")


def _as_factor(value: Value) -> Value:
    """`where` returns labels as an array, which formulaic would take for numbers."""
    is_array = type(value) is np.ndarray and value.ndim == 1
    if is_array and pd.api.types.infer_dtype(value) == "string":
        return pd.Series(value, dtype=object)
    return value


def _check_shape(label: str, value: Value, count: int) -> None:
    """A plain number can scale another factor. Anything else must follow the rows."""
    if isinstance(value, dict | int | float | np.number) and not _is_categorical(value):
        return
    dimensions = (1,) if _is_categorical(value) else (1, 2)
    is_array = isinstance(value, pd.Series | np.ndarray) and value.ndim in dimensions
    if not is_array or len(value) != count:
        raise _not_one_a_row(label)


def _is_categorical(value: Value) -> bool:
    if isinstance(value, FactorValues):
        return value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return isinstance(value, pd.Series) and value.dtype.kind == "O"


def _as_series(value: Value) -> pd.Series:
    return pd.Series(value.__wrapped__ if isinstance(value, FactorValues) else value)


def _subject(factor: Expression) -> str:
    column = factor.plain_column
    return f"The term {factor.label}" if column is None else f"Column {column!r}"


def _unlisted(factor: Expression, column: pd.Series, evaluation: Evaluation) -> list[str]:
    """A notice of the rows that are undefined, or that `levels=` leaves out."""
    is_unlisted = column.isna()
    for option in factor.tree.keywords if isinstance(factor.tree, ast.Call) else ():
        if option.arg == "levels":
            levels = evaluation.of(Expression(factor.label, option.value))
            if isinstance(levels, list | tuple):
                is_unlisted |= ~column.isin(levels)
    if not is_unlisted.any():
        return []
    return [
        f"The term {factor.label} puts {is_unlisted.sum():,} rows in none of its categories, so "
        f"its columns are zero there, as for a baseline. They have the value "
        f"{listing(column[is_unlisted].unique())}. Give them a category, or drop those rows."
    ]
