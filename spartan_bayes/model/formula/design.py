"""From a formula and a table to a response and a design matrix."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import find_column, matching_names
from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.limits import (
    Readings,
    of_unmeasured_terms,
    read_responses,
    sides_after,
)
from spartan_bayes.model.formula.parsing import parse_formula
from spartan_bayes.model.formula.regressors import Regressors
from spartan_bayes.model.formula.response import Transform
from spartan_bayes.model.formula.specials import columns_in
from spartan_bayes.model.formula.term_matrix import TermMatrix

WHICH = "_response_"  # for several responses, the column of targets with the position of each one's


class Design:
    """The rows that can be fitted, their response and their covariates.

    Attributes:
        label: The formula's left side.
        rows: Positions in the table of the rows fitted.
        response: The left side on those rows; `left_side` has it for all, NaN where missing.
        sides: For those rows, -1 or 1 where the truth lies below or above `response`, else 0.
        responses: The columns that the left side reads, and `readings` their numbers.
        matrix: The fixed part on those rows, one column for each of `terms`.
        term_slices: For each fixed term of the formula, its columns in `matrix`.
        term_columns: For each of those, the table's columns that it reads.
        offset: The sum on those rows of the offsets, whose labels are `offset_labels`.
        specials: The other terms, in the formula's order.
        covariates: The columns that the right side reads, spelt as in the formula.
        fixed_columns: Those that the fixed part and the offsets read.
        amounts: Those that they use as numbers, and not only as categories.
        which: For those rows, the position of their response among the `members`.
        gap_notices: Those of the `notices` that tell of rows without a response.
        notices: What to tell the user of the rows left out, and of terms that may mislead.

    Args:
        usable: False for rows to leave out for reasons of the caller's.
        calls: For each term function, whether its first argument also gets a coefficient.
        censored: The column that says which values are only limits.
    """

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        usable: np.ndarray | None = None,
        calls: Mapping[str, bool] = MappingProxyType({}),
        censored: Hashable | None = None,
    ) -> None:
        parsed = parse_formula(formula, functools.partial(_is_boolean, table), calls)
        self._left, self.specials = parsed.left, parsed.specials
        self.label = parsed.left.label
        self.fixed_columns = columns_in(parsed.right + [each.arguments for each in parsed.offsets])
        others = [name for special in self.specials for name in special.columns]
        self.covariates = list(dict.fromkeys(self.fixed_columns + others))
        self.responses = parsed.left.columns
        readings = read_responses(table, self.responses, censored)
        response, sides = _evaluate_response(parsed.left, readings)
        self.readings, self.left_side = readings.values, response
        no_response, no_covariate = np.isnan(response), np.zeros(len(table), dtype=bool)
        for name in self.covariates:
            is_missing = table[find_column(table, name, "The formula")].isna().to_numpy()
            if len(table) > 1 and is_missing.all():
                raise ValueError(
                    f"There is nothing to fit: column {name!r} is empty in every row. Fill it, or "
                    "drop it from the formula."
                )
            no_covariate |= is_missing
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
        self.gap_notices = self.notices[: int(no_response.any())]
        if no_response.all():
            raise ValueError(
                f"There is nothing to fit: {self.label} has no value in any of the "
                f"{len(table):,} rows. Give complete rows, or another response."
            )
        if len(self.rows) < 2:
            raise ValueError(
                f"There is nothing to fit: the data have {len(self.rows)} complete "
                f"row{'' if len(self.rows) == 1 else 's'}. Give more rows."
            )
        self.response = response[self.rows]
        self.sides, self.which = sides[self.rows], np.zeros(len(self.rows), int)
        if self.sides.all():
            raise ValueError(
                f"There is nothing to fit: every value of {self.label} is censored, so its level "
                "and its spread are unknown. Add measured values, or fit a column that says "
                "whether each value lies above one limit, with family='bernoulli'."
            )
        self._fixed = fixed = Regressors(parsed.right, table, self.rows)
        self.terms, self.matrix = fixed.names, fixed.fitted
        self.term_slices, self.term_columns = fixed.slices, fixed.term_columns
        self._offsets = [
            Regressors.of(each.arguments[0], table, self.rows, each.label)
            for each in parsed.offsets
        ]
        self.offset_labels = [each.label for each in parsed.offsets]
        self.offset = sum((each.fitted[:, 0] for each in self._offsets), np.zeros(len(self.rows)))
        amounts = (name for part in (fixed, *self._offsets) for name in part.amounts)
        self.amounts = list(dict.fromkeys(amounts))
        self.notices += readings.notices + parsed.notices + fixed.notices
        self._check_rank()
        self.notices += of_unmeasured_terms(self.matrix, self.terms, self.sides)

    @property
    def members(self) -> Sequence["Design"]:
        """One for each response."""
        return [self]

    @property
    def labels(self) -> list[str]:
        return [each.label for each in self.members]

    @property
    def transform(self) -> Transform:
        """The left side as a map from its column. Raises where it cannot be undone."""
        return Transform.of(self._left)

    def at(self, table: pd.DataFrame, *, warn_beyond: bool = True) -> np.ndarray:
        """The fixed part for other rows, as `Regressors.at` gives it."""
        return self._fixed.at(table, warn_beyond=warn_beyond)

    def offset_at(self, table: pd.DataFrame) -> np.ndarray:
        """The sum of the offsets for other rows, NaN where a cell is missing."""
        return sum((each.at(table)[:, 0] for each in self._offsets), np.zeros(len(table)))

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


def _evaluate_response(left: Expression, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
    """The left side for every row, NaN where one of its columns is missing, and its sides."""
    frame, count = readings.values, len(readings.of_whole)
    rows = np.flatnonzero(~frame.isna().any(axis=1).to_numpy())
    response = np.full(count, np.nan)
    if not rows.size:
        return response, np.zeros(count, int)
    matrix = TermMatrix([(left,)], frame.iloc[rows].reset_index(drop=True))
    if matrix.fitted.shape != (len(rows), 1):
        raise ValueError(f"The formula's left side, {left.label}, must be one number a row.")
    response[rows] = matrix.fitted[:, 0]
    if (bad := rows[~np.isfinite(response[rows])]).size:
        limits = bad[readings.is_censored[bad]]
        row = (limits if limits.size else bad)[0]
        first = ", ".join(f"{name} = {value:g}" for name, value in frame.iloc[row].items())
        if limits.size:
            raise ValueError(
                f"The response {left.label} is infinite or undefined at the limit in row "
                f"{listing(limits)} ({first}). A censored row must hold the limit of measurement "
                "itself, not a stand-in such as 0. Write that limit, or change the transform."
            )
        raise ValueError(
            f"The response {left.label} is infinite or undefined in row {listing(bad)} ({first}). "
            "Correct those rows, or change the transform, as to log(z + 1). Leaving out true "
            "zeros would bias the map."
        )
    return response, sides_after(left.label, lambda cells: matrix.at(cells)[0], readings)
