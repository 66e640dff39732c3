"""From a formula and a table to a response and a design matrix."""

import functools

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, warn
from spartan_bayes.io.columns import as_numbers, find_column, matching_names
from spartan_bayes.model.formula.covariates import CovariateTypes, read_covariates
from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.parsing import expressions_in, parse_formula
from spartan_bayes.model.formula.response import Transform
from spartan_bayes.model.formula.term_matrix import TermMatrix


class Design:
    """The rows that can be fitted, their response and their covariates.

    Attributes:
        label: The formula's left side.
        rows: Positions in the table of the rows fitted.
        response: The left side on those rows; `left_side` has it for all, NaN where missing.
        responses: The columns that the left side reads.
        matrix: The right side on those rows, one column for each of `terms`.
        covariates: The columns that the right side reads, spelt as in the formula.
        notices: What to tell the user of the rows left out, and of terms that may mislead.

    Args:
        usable: False for rows to leave out for reasons of the caller's.
    """

    def __init__(self, formula: str, table: pd.DataFrame, usable: np.ndarray | None = None) -> None:
        parsed = parse_formula(formula, functools.partial(_is_boolean, table))
        factors = expressions_in(parsed.right)
        self._left = parsed.left
        self.label = parsed.left.label
        self.covariates = list(dict.fromkeys(name for each in factors for name in each.columns))
        self.responses = parsed.left.columns
        self.left_side = response = _evaluate_response(parsed.left, table)
        frame = read_covariates(table, self.covariates)
        no_response, no_covariate = np.isnan(response), frame.isna().any(axis=1).to_numpy()
        keep = ~(no_response | no_covariate) & (True if usable is None else usable)
        self.rows = np.flatnonzero(keep)
        self.notices = [
            f"Left out {np.sum(rows):,} of {len(table):,} rows, in which {what} is missing: "
            f"row {listing(np.flatnonzero(rows))}."
            for what, rows in (
                (self.label, no_response),
                ("a covariate", no_covariate & ~no_response),
            )
            if rows.any()
        ]
        if len(self.rows) < 2:
            raise ValueError(
                f"There is nothing to fit: the data have {len(self.rows)} complete "
                f"row{'' if len(self.rows) == 1 else 's'}. Give more rows."
            )
        self.response = response[self.rows]
        codes = {factor.category_column for factor in factors}
        self._types = CovariateTypes(frame.iloc[self.rows], codes)
        self._right = TermMatrix(parsed.right, self._types.fitted)
        self.terms, self.matrix = self._right.names, self._right.fitted
        self.notices += parsed.notices + self._right.notices
        self._check_finite(self.matrix, self.rows)
        self._check_rank()

    @property
    def transform(self) -> Transform:
        """The left side as a map from its column. Raises where it cannot be undone."""
        return Transform.of(self._left)

    def at(self, table: pd.DataFrame, *, warn_beyond: bool = True) -> np.ndarray:
        """The right side for other rows. Those with a missing covariate hold NaN.

        Args:
            warn_beyond: Whether to warn of rows beyond the range of a spline. In cross-validation
                some always are.
        """
        frame, rows = self._types.read(table)
        matrix = np.full((len(table), len(self.terms)), np.nan)
        if rows.size and self.terms:
            values, beyond = self._right.at(frame)
            self._check_finite(values, rows)
            matrix[rows] = values
            for message in beyond if warn_beyond else ():
                warn(message)
        return matrix

    def _check_finite(self, matrix: np.ndarray, rows: np.ndarray) -> None:
        for term, column in zip(self.terms, matrix.T, strict=True):
            if not np.isfinite(column).all():
                raise ValueError(
                    f"The term {term} is infinite or undefined in row "
                    f"{listing(rows[~np.isfinite(column)])}. Correct them, or change the term."
                )

    def _check_rank(self) -> None:
        count, width = self.matrix.shape
        if count <= width:
            raise ValueError(
                f"There is nothing to fit: {count} complete rows for {width} coefficients. "
                "Give more rows or fewer terms."
            )
        unit = self.matrix / np.maximum(np.linalg.norm(self.matrix, axis=0), 1e-300)
        triangle = np.asarray(np.linalg.qr(unit, mode="r"))
        for index in np.flatnonzero(np.abs(triangle.diagonal()) < 1e-11)[:1]:
            weights = np.linalg.lstsq(triangle[:index, :index], triangle[:index, index])[0]
            others = [self.terms[i] for i in np.flatnonzero(np.abs(weights) > 1e-8)]
            reason = f"is collinear with {listing(others)}" if others else "is zero in every row"
            remedy = "Drop it from the formula."
            if self.terms[index].startswith(("cr(", "cs(", "cc(")) and "Intercept" in others:
                remedy = "Add constraints='center' to the spline's arguments."
            raise ValueError(f"The term {self.terms[index]} {reason}. {remedy}")


def _is_boolean(table: pd.DataFrame, name: str) -> bool:
    found = matching_names(table.columns, name)
    return len(found) == 1 and pd.api.types.infer_dtype(table[found[0]]) == "boolean"


def _evaluate_response(left: Expression, table: pd.DataFrame) -> np.ndarray:
    """The left side for every row, NaN where one of its columns is missing."""
    frame = pd.DataFrame(
        {
            name: as_numbers(table[find_column(table, name, "The formula")], "the response")
            for name in left.columns
        }
    )
    rows = np.flatnonzero(~frame.isna().any(axis=1).to_numpy())
    response = np.full(len(table), np.nan)
    if rows.size:
        values = TermMatrix([(left,)], frame.iloc[rows].reset_index(drop=True)).fitted
        if values.shape != (len(rows), 1):
            raise ValueError(f"The formula's left side, {left.label}, must be one number a row.")
        response[rows] = values[:, 0]
    bad = rows[~np.isfinite(response[rows])]
    if bad.size:
        first = ", ".join(f"{name} = {value:g}" for name, value in frame.iloc[bad[0]].items())
        raise ValueError(
            f"The response {left.label} is infinite or undefined in row {listing(bad)} ({first}). "
            "Correct those rows, or change the transform, as to log(z + 1). Leaving out true "
            "zeros would bias the map."
        )
    return response
