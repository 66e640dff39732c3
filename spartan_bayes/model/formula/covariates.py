"""The columns that a formula reads, in the same types at the targets as in the fit."""

import numpy as np
import pandas as pd

from spartan_bayes.io.columns import as_numbers, check_numeric, find_column
from spartan_bayes.model.formula.categories import new_category_error


def read_covariates(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Numbers and dates as floats; labels and booleans as they are."""
    columns = {}
    for name in names:
        column = table[find_column(table, name, "The formula")]
        if column.dtype.kind in "iufmM":
            columns[name] = as_numbers(column, "a covariate")
        else:
            check_numeric(column)
            columns[name] = column.array
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


class CovariateTypes:
    """The types of the fitted covariates.

    Args:
        frame: The fitted rows of `read_covariates`.
        codes: The columns given to `C`.

    Attributes:
        fitted: Those rows, with no unused category, in the types that formulaic knows.
    """

    def __init__(self, frame: pd.DataFrame, codes: set[str | None]) -> None:
        self._types = {name: column.dtype for name, column in frame.items()}
        columns = {name: _tidy(column) for name, column in frame.reset_index(drop=True).items()}
        # So that the terms read C(soil)[T.2], not C(soil)[T.2.0].
        self._codes = {name for name in columns if name in codes and _is_whole(columns[name])}
        columns |= {name: columns[name].astype(np.int64) for name in self._codes}
        self.fitted = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def read(self, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows of another table that have every covariate, and their positions."""
        columns = {}
        for name, dtype in self._types.items():
            column = table[find_column(table, name, "The formula, at the targets,")]
            is_number = dtype.kind in "fb"
            columns[name] = as_numbers(column, "a covariate") if is_number else column.array
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
        rows = np.flatnonzero(~frame.isna().any(axis=1).to_numpy())
        frame = frame.iloc[rows].reset_index(drop=True)
        for name in self._types if rows.size else ():
            frame[name] = self._as_fitted(name, frame[name])
        return frame, rows

    def _as_fitted(self, name: str, column: pd.Series) -> pd.Series:
        dtype, fitted = self._types[name], self.fitted[name]
        if name in self._codes:
            return column.astype(np.int64) if _is_whole(column) else column
        if dtype.kind == "b":
            return column.astype(bool) if column.isin([0, 1]).all() else column
        if dtype.kind == "f":
            return column
        labels = column.astype(object)
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            # The order decides what `grade > "low"` means.
            if (is_new := ~labels.isin(dtype.categories)).any():
                raise new_category_error(f"Column {name!r}", labels[is_new].unique(), set(fitted))
            return labels.astype(dtype)
        if column.dtype.kind in "iuf" and all(isinstance(label, str) for label in fitted.unique()):
            raise new_category_error(f"Column {name!r}", labels.unique(), map(repr, set(fitted)))
        return labels


def _tidy(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype(object)
    return column.astype(bool) if column.dtype.kind == "b" else column


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool(((column % 1 == 0) & (column.abs() < 2.0**63)).all())
