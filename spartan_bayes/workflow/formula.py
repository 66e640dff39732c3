"""From a formula and a table to a response and a design matrix."""

import keyword
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from scipy.special import logit

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import as_numbers, check_numeric, find_column, matching_names
from spartan_bayes.workflow import expressions
from spartan_bayes.workflow.response import Transform

_CONTEXT = {
    **{name: getattr(np, name) for name in expressions.NUMPY_FUNCTIONS},
    "logit": logit,
    "numpy": np,
}


class Design:
    """The rows that can be fitted, their response and their covariates.

    Attributes:
        label: The formula's left side.
        rows: Positions in the table of the rows fitted.
        response: The left side on those rows; `left_side` has it for all, NaN where missing.
        responses: The columns that the left side reads.
        matrix: The right side on those rows, one column for each of `terms`.
        covariates: The columns that the right side reads, spelt as in the formula.
        notices: What to tell the user of the rows left out.

    Args:
        usable: False for rows to leave out for reasons of the caller's.
    """

    def __init__(self, formula: str, table: pd.DataFrame, usable: np.ndarray | None = None) -> None:
        left, right = _parse(formula, table)
        self._left = left
        self.label = left.expr
        self.covariates = list(
            dict.fromkeys(n for t in right for f in t.factors for n in _reads(f))
        )
        self.responses = _reads(left)
        self.left_side = response = _evaluate_response(left, table)
        frame = self._covariate_frame(table, "The formula")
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
        fitted = _tidy(frame.iloc[self.rows])
        self._levels = {
            name: set(fitted[name]) for name in self.covariates if _is_category(right, name, fitted)
        }
        self._numeric = {name for name in self.covariates if fitted[name].dtype.kind == "f"}
        # So that the terms read C(soil)[T.2], not C(soil)[T.2.0].
        self._codes = {
            name: np.int64
            for name in self._numeric & set(self._levels)
            if (fitted[name] % 1 == 0).all()
        }
        matrix = _materialise(right, fitted.astype(self._codes))
        self._spec = matrix.model_spec
        self.terms = [str(name) for name in self._spec.column_names]
        self.matrix = np.asarray(matrix, dtype=np.float64).reshape(len(self.rows), len(self.terms))
        self._check_finite(self.matrix, self.rows)
        self._check_rank()

    @property
    def transform(self) -> Transform:
        """The left side as a map from its column. Raises where it cannot be undone."""
        is_plain = self._left.eval_method == Factor.EvalMethod.LOOKUP
        return Transform(self.label, ()) if is_plain else Transform.of(self.label)

    def at(self, table: pd.DataFrame) -> np.ndarray:
        """The right side for other rows. Those with a missing covariate hold NaN."""
        frame = self._covariate_frame(table, "The formula, at the targets,", self._numeric)
        rows = np.flatnonzero(~frame.isna().any(axis=1).to_numpy())
        frame = _tidy(frame.iloc[rows])
        for name, levels in self._levels.items():
            new = [level for level in frame[name].unique() if level not in levels]
            if new:
                raise ValueError(
                    f"Column {name!r} has the category {listing(map(repr, map(_plain, new)))}, "
                    f"which no fitted row has. It knows {listing(sorted(map(str, levels)), 10)}. "
                    "Recode or drop those rows."
                )
        matrix = np.full((len(table), len(self.terms)), np.nan)
        if rows.size and self.terms:
            matrix[rows] = _materialise(self._spec, frame.astype(self._codes))
            self._check_finite(matrix[rows], rows)
        return matrix

    def _covariate_frame(
        self, table: pd.DataFrame, argument: str, numeric: set[str] | None = None
    ) -> pd.DataFrame:
        columns = {}
        for name in self.covariates:
            column = table[find_column(table, name, argument)]
            is_number = column.dtype.kind in "iufmM" if numeric is None else name in numeric
            if is_number:
                columns[name] = as_numbers(column, "a covariate")
            else:
                if numeric is None:
                    check_numeric(column)
                columns[name] = column.array
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))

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
            raise ValueError(f"The term {self.terms[index]} {reason}. Drop it from the formula.")


def _parse(formula: Any, table: pd.DataFrame) -> tuple[Factor, Any]:
    example = 'Write it like "log(zinc) ~ sqrt(dist)", or "zinc ~ 1" for no covariates.'
    if not isinstance(formula, str) or formula.count("~") < 1:
        raise ValueError(f"formula needs a left and a right side; got {formula!r}. {example}")
    try:
        parsed: Any = Formula(_quote_awkward_names(formula, table))
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} {example} "
            "Put backticks around column names with spaces or signs."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if isinstance(right, tuple) or not left or len(left) != 1 or len(left[0].factors) != 1:
        raise ValueError(
            f"The formula needs one response and one right side; got {formula!r}. {example} "
            "Arithmetic on the left goes inside I(...)."
        )
    return left[0].factors[0], right


def _quote_awkward_names(formula: str, table: pd.DataFrame) -> str:
    """Let `yield` and `soil.ph` name columns inside a call, as they do outside one."""

    def quote(match: re.Match[str]) -> str:
        word = match.group()
        is_awkward = match.lastgroup == "word" and (keyword.iskeyword(word) or "." in word)
        return f"`{word}`" if is_awkward and matching_names(table.columns, word) else word

    return re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'|(?P<word>[^\W\d][\w.]*)""", quote, formula)


def _reads(factor: Factor) -> list[str]:
    if factor.eval_method == Factor.EvalMethod.LITERAL:
        return []
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        return [factor.expr]
    return list(expressions.parse(factor.expr)[1].values())


def _evaluate_response(left: Factor, table: pd.DataFrame) -> np.ndarray:
    """The left side for every row, NaN where one of its columns is missing."""
    frame = pd.DataFrame(
        {
            name: as_numbers(table[find_column(table, name, "The formula")], "the response")
            for name in _reads(left)
        }
    )
    if frame.shape[1] == 0:
        raise ValueError(f"The formula's left side, {left.expr}, names no column.")
    rows = np.flatnonzero(~frame.isna().any(axis=1).to_numpy())
    response = np.full(len(table), np.nan)
    if rows.size:
        values = np.asarray(_materialise(Formula([Term([left])]), frame.iloc[rows]), np.float64)
        if values.shape != (len(rows), 1):
            raise ValueError(f"The formula's left side, {left.expr}, must be one number a row.")
        response[rows] = values[:, 0]
    bad = rows[~np.isfinite(response[rows])]
    if bad.size:
        first = ", ".join(f"{name} = {value:g}" for name, value in frame.iloc[bad[0]].items())
        raise ValueError(
            f"The response {left.expr} is infinite or undefined in row {listing(bad)} ({first}). "
            "Correct those rows, mark them as missing, or change the transform."
        )
    return response


def _materialise(spec: Any, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return spec.get_model_matrix(
                frame.reset_index(drop=True), context=_CONTEXT, output="numpy", na_action="ignore"
            )
    except (FormulaicError, TypeError) as error:
        raise ValueError(f"The formula cannot be evaluated: {str(error).splitlines()[0]}") from None


def _is_category(right: Any, name: str, frame: pd.DataFrame) -> bool:
    spellings = {name, f"`{name}`"}
    return any(
        (factor.expr == name and frame[name].dtype.kind not in "fb")
        or any(re.match(rf"C\({re.escape(s)}\s*[,)]", factor.expr) for s in spellings)
        for term in right
        for factor in term.factors
    )


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Complete rows, with no unused category, in the types that formulaic knows."""
    frame = frame.copy()
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.cat.remove_unused_categories()
        elif isinstance(column.dtype, pd.StringDtype):
            frame[name] = column.astype(object)
        elif column.dtype.kind == "b":
            frame[name] = column.astype(bool)
    return frame


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
