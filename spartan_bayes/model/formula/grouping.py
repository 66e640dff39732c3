"""The groups that the right side of a bar makes, and which of them other rows belong to."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes.io.columns import as_numbers, find_column
from spartan_bayes.io.dates import looks_like_date
from spartan_bayes.model.formula.covariates import CovariateTypes, read_covariates
from spartan_bayes.model.formula.expression_values import Evaluation, States
from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.term_matrix import as_column

Key: TypeAlias = float | str  # what identifies a level; a date is a number of days


class Grouping:
    """Each combination of the factors' values in the fitted rows is a level, in sorted order.

    Args:
        owner: The term's label, for messages.

    Attributes:
        fitted: The level of each fitted row.
        levels: One row a level, and one column a factor.
        labels: For each level, a number or a text.
        amounts: The columns that an expression uses as numbers.
        is_fractional: Whether a factor holds numbers that are not whole.
    """

    def __init__(
        self, factors: Sequence[Expression], table: pd.DataFrame, rows: np.ndarray, owner: str
    ) -> None:
        self._factors = [_Factor(factor, table, rows, owner) for factor in factors]
        self._owner = owner
        codes = np.column_stack([factor.fitted for factor in self._factors])
        self.fitted = _combined(codes)
        self._codes = np.zeros((self.fitted.max() + 1, len(factors)), dtype=np.int64)
        self._codes[self.fitted] = codes
        self.levels = pd.DataFrame(
            {
                expression.label: factor.levels.iloc[at].array
                for expression, factor, at in zip(
                    factors, self._factors, self._codes.T, strict=True
                )
            }
        )
        self.labels = _labels(self.levels)
        self.amounts = [name for factor in self._factors for name in factor.amounts]
        self.is_fractional = any(column.dtype.kind == "f" for _, column in self.levels.items())

    def __len__(self) -> int:
        return len(self._codes)

    def at(self, table: pd.DataFrame) -> np.ndarray:
        """The level of each row, or -1 where a cell is missing. New levels follow the fitted."""
        is_missing = np.zeros(len(table), dtype=bool)
        for name in (name for factor in self._factors for name in factor.expression.columns):
            try:
                column = find_column(
                    table, name, f"The formula's term {self._owner}, at the targets,"
                )
            except ValueError as error:
                raise ValueError(
                    f"{error} To predict for groups that the data lack, give new_groups=True."
                ) from None
            is_missing |= table[column].isna().to_numpy()
        levels, rows = np.full(len(table), -1), np.flatnonzero(~is_missing)
        if rows.size:
            codes = np.column_stack([factor.at(table, rows) for factor in self._factors])
            known, found = np.split(_combined(np.vstack([self._codes, codes])), [len(self)])
            order = np.append(known, np.setdiff1d(found, known))
            levels[rows] = np.argsort(order)[found]
        return levels


class _Factor:
    """The distinct values of one column or expression, which are all numbers or all text."""

    def __init__(
        self, expression: Expression, table: pd.DataFrame, rows: np.ndarray, owner: str
    ) -> None:
        self.expression, self._owner = expression, owner
        self._states: States = {}
        self.amounts: list[str] = []
        if expression.plain_column is None:
            frame = read_covariates(table, expression.columns).iloc[rows]
            self._types = CovariateTypes(frame, set())
            self.amounts = [name for name in expression.columns if frame[name].dtype.kind == "f"]
        codes, values = self._distinct(table, rows)
        keys = _keys(values)
        self._is_text = isinstance(keys[0], str)
        _, first, ranks = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
        self._positions = {keys[index]: rank for rank, index in enumerate(first)}
        self.fitted = ranks[codes]
        is_shown_as_given = values.dtype.kind in "bmM"
        self.levels = values.iloc[first] if is_shown_as_given else pd.Series(list(self._positions))

    def at(self, table: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        codes, values = self._distinct(table, rows)
        keys = _keys(values)
        if isinstance(keys[0], str) != self._is_text:
            keys = (
                self._spelt_as_fitted(keys) if self._is_text else _read(self.expression.label, keys)
            )
        new = sorted(set(keys) - self._positions.keys(), key=str)
        if self._is_text and new:
            self._warn_of_respelt(new)
        positions = self._positions | {key: at for at, key in enumerate(new, len(self._positions))}
        return np.array([positions[key] for key in keys])[codes]

    def _warn_of_respelt(self, new: list[Key]) -> None:
        """Among texts, "7" may be what a spreadsheet made of "007", or a level of its own."""
        fitted = {_read_number(str(text)): text for text in self._positions}
        for text in [text for text in new if _read_number(str(text)) in fitted][:1]:
            warn(
                f"The term {self._owner} takes {text!r} at the targets for a new level, though "
                f"the data have {fitted[_read_number(str(text))]!r}. If they are the same, spell "
                "the labels as the data do."
            )

    def _spelt_as_fitted(self, numbers: list[Key]) -> list[Key]:
        """A reader of files may have turned the label "007" into 7."""
        texts, spellings = list(self._positions), defaultdict(list)
        for text, number in zip(texts, _read(self.expression.label, texts), strict=True):
            spellings[number].append(text)
        for number in numbers:
            if len(spellings[number]) > 1:
                raise ValueError(
                    f"The term {self._owner} has the levels {listing(map(repr, spellings[number]))}"
                    f", and {number} at the targets could be any of them. Give "
                    f"{self.expression.label} as text there."
                )
        return [(spellings[number] or [number])[0] for number in numbers]

    def _distinct(self, table: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, pd.Series]:
        """For each of those rows a code, and for each code its value."""
        expression = self.expression
        if expression.plain_column is not None:
            column = table[find_column(table, expression.plain_column, "The formula")].iloc[rows]
        else:
            frame, _ = self._types.read(table.iloc[rows])
            value = Evaluation(frame, self._states).of(expression)
            column = as_column(expression.label, value, len(rows))
        codes, values = pd.factorize(column)
        if (codes < 0).any():
            raise ValueError(
                f"The term {self._owner} has no group in row {listing(rows[codes < 0])}, where "
                f"{expression.label} is undefined. Correct them, or change the term."
            )
        return codes, pd.Series(list(values), name=expression.label)


def _combined(codes: np.ndarray) -> np.ndarray:
    """The rank of each row among the distinct rows."""
    ranks = np.zeros(len(codes), dtype=np.int64)
    for column in codes.T:
        ranks = pd.factorize(ranks * (column.max() + 1) + column, sort=True)[0]
    return ranks


def _keys(values: pd.Series) -> list[Key]:
    if values.dtype.kind in "mM":
        return [_number(days) for days in as_numbers(values, "a group")]
    if values.dtype.kind in "biuf":
        return [_number(value) for value in values.tolist()]
    return [str(_number(value) if isinstance(value, float) else value) for value in values]


def _number(value: float) -> float:
    """The same for 2 and 2.0, and for 0.1 in single and in double precision."""
    if not math.isfinite(value):
        return value
    if value == int(value):
        return int(value)
    single = np.float32(value)
    return float(str(single)) if float(single) == value else float(value)


def _read(name: str, texts: list[Key]) -> list[Key]:
    """The number, truth value or date that each text spells. Other texts stay as they are."""
    dates = pd.Series([text for text in texts if looks_like_date(str(text))], name=name)
    days = dict(zip(dates, map(_number, as_numbers(dates, "a group")), strict=True))
    return [days[text] if text in days else _read_number(str(text)) for text in texts]


def _read_number(text: str) -> Key:
    plain = text.strip().casefold()
    if plain in ("false", "true"):
        return int(plain == "true")
    try:
        # Python alone reads 1_2 as twelve, and a float cannot hold a long identifier.
        number = math.nan if "_" in plain else int(plain) if plain.isdigit() else float(plain)
        return text if math.isnan(number) else _number(number)
    except (ValueError, OverflowError):
        return text


def _labels(levels: pd.DataFrame) -> np.ndarray:
    """In types that NetCDF keeps."""
    columns = [column for _, column in levels.items()]
    if len(columns) == 1 and columns[0].dtype.kind in "if":
        return columns[0].to_numpy()
    return np.array([":".join(row) for row in zip(*(c.astype(str) for c in columns), strict=True)])
