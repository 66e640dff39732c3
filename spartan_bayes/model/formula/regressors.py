"""Terms as columns of numbers, read from the fitted table and then alike from any other."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.formula.covariates import CovariateTypes, read_covariates
from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.specials import Product, columns_in, expressions_in, name_of
from spartan_bayes.model.formula.term_matrix import TermMatrix


class Regressors:
    """The columns that some terms give.

    Args:
        rows: Positions in the table of the rows fitted, which miss no cell.
        owner: The label of the special term that these belong to, for messages.

    Attributes:
        names: One for each column of `fitted`, the matrix on those rows.
        slices: For each term, its columns in that matrix.
        columns: The table's columns that are read, spelt as in the formula.
        term_columns: Those that each term reads.
        amounts: Those that are used as numbers, and not only as categories.
        notices: What to tell the user of rows that fall in no category.
    """

    def __init__(
        self,
        terms: Sequence[Product],
        table: pd.DataFrame,
        rows: np.ndarray,
        owner: str | None = None,
    ) -> None:
        terms = list(terms)
        self._owner = owner
        self.columns = columns_in(terms)
        self.term_columns = {name_of(term): columns_in([term]) for term in terms}
        codes = {factor.category_column for factor in expressions_in(terms)}
        self._types = CovariateTypes(read_covariates(table, self.columns).iloc[rows], codes)
        self._matrix = matrix = TermMatrix(terms, self._types.fitted)
        self.names, self.fitted, self.slices = matrix.names, matrix.fitted, matrix.slices
        self.amounts, self.notices = matrix.amounts, matrix.notices
        self._check_finite(self.fitted, rows)

    @classmethod
    def of(
        cls, expression: Expression, table: pd.DataFrame, rows: np.ndarray, owner: str | None = None
    ) -> Self:
        """For an expression that must give one number a row. `fitted` is (rows, 1)."""
        regressors = cls([(expression,)], table, rows, owner)
        needs = f"The term {owner or expression.label} needs one number a row"
        if regressors._matrix.has_categories:
            raise ValueError(
                f"{needs}, but {expression.label} is a category. If it holds numbers or dates, "
                "convert it with pandas.to_numeric or pandas.to_datetime. A category can be an "
                "ordinary term, or a group as in (1 | station)."
            )
        if len(regressors.names) != 1:
            raise ValueError(
                f"{needs}, but {expression.label} gives {len(regressors.names)} columns. "
                "Give it the column itself."
            )
        return regressors

    def at(self, table: pd.DataFrame, *, warn_beyond: bool = True) -> np.ndarray:
        """The matrix for other rows. Those with a missing covariate hold NaN.

        Args:
            warn_beyond: Whether to warn of rows beyond the range of a spline. In cross-validation
                some always are.
        """
        for term, names in self.term_columns.items():
            for name in names:
                find_column(
                    table, name, f"The formula's term {self._owner or term}, at the targets,"
                )
        frame, rows = self._types.read(table)
        matrix = np.full((len(table), len(self.names)), np.nan)
        if rows.size and self.names:
            values, beyond = self._matrix.at(frame)
            self._check_finite(values, rows)
            matrix[rows] = values
            for message in beyond if warn_beyond else ():
                warn(message)
        return matrix

    def _check_finite(self, matrix: np.ndarray, rows: np.ndarray) -> None:
        for name, column in zip(self.names, matrix.T, strict=True):
            if not np.isfinite(column).all():
                raise ValueError(
                    f"The term {self._owner or name} is infinite or undefined in row "
                    f"{listing(rows[~np.isfinite(column)])}. Correct them, or change the term."
                )
