"""Decide what each column of a file holds, from its own cells and the habits of the file."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from spartan_bayes._checks import check_choice, warn
from spartan_bayes.io import spelling
from spartan_bayes.io.cells import TextColumn
from spartan_bayes.io.columns import find_column, odd_cell_advice
from spartan_bayes.io.dates import AmbiguousDates
from spartan_bayes.io.limit_cells import DECIMAL_MARKS, evident_mark
from spartan_bayes.io.records import Records

# Numbers that instruments and older programs write for a missing value.
_SENTINELS = (
    -99,
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    -999999,
    -9966699,
    -32768,
)
_GSLIB_TRIMMING_LIMIT = 1e21

MissingMarks: TypeAlias = Sequence[str | float] | str | float
LabelColumns: TypeAlias = Sequence[str] | str


@dataclass(frozen=True)
class Conventions:
    """What the user said of the cells."""

    decimal: str | None
    missing_texts: tuple[str, ...]
    missing_numbers: tuple[float, ...]
    labels: tuple[str, ...]
    dayfirst: bool | None

    @classmethod
    def checked(
        cls,
        decimal: str | None,
        missing: MissingMarks | None,
        labels: LabelColumns | None,
        dayfirst: bool | None,
    ) -> Self:
        if decimal is not None:
            check_choice("decimal", decimal, [".", ","])
        if dayfirst not in (None, True, False):
            raise ValueError(f"dayfirst must be True, False or None; got {dayfirst!r}.")
        missing = (
            [missing] if isinstance(missing, str | float | int | numbers.Real) else missing or ()
        )
        texts = tuple(str(value).strip() for value in missing)
        values = tuple(
            float(text) for text in texts if re.fullmatch(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", text)
        )
        labels = [labels] if isinstance(labels, str) else labels or ()
        return cls(decimal, texts, values, tuple(labels), dayfirst)


def typed_table(
    records: Records, conventions: Conventions, kind: str, path: Path
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and a report for each column with odd cells.

    `kind` is "workbook", "gslib", or the file's delimiter.
    """
    columns = {
        name: TextColumn(cells, conventions.missing_texts)
        for name, cells in zip(records.names, records.columns, strict=True)
    }
    _warn_of_dropped_limits(records, conventions, path)
    empty = pd.DataFrame(columns=records.names)
    labels = {find_column(empty, name, "labels") for name in conventions.labels}
    numeric = {n: c for n, c in columns.items() if n not in labels and c.holds_numbers()}
    habits = {column.evident_decimal() for column in numeric.values()} - {None}
    series: dict[str, pd.Series] = {}
    odd_rows: dict[str, np.ndarray] = {}
    marks_of_limits: dict[str, str] = {}
    reports = []
    for name, column in columns.items():
        where = f"Column {name!r} of {path}"
        odd = np.empty(0, dtype=int)
        if name in labels:
            values = column.labels(keep=[text for text in column.examples if text])
        elif name in numeric:
            decimal = conventions.decimal or _decimal_mark(column, habits, kind, where)
            read, odd = column.numbers(decimal)
            if odd.size and (mark := conventions.decimal or _mark_of_limits(column, habits, kind)):
                marks_of_limits[name] = mark
            values = pd.Series(_without_sentinels(read, conventions, kind, where), copy=False)
        elif column.holds_dates():
            try:
                values, odd = column.dates(conventions.dayfirst)
            except AmbiguousDates as error:
                values = column.labels()
                reports.append(f"{where} {error}")
        else:
            truth = column.truth_values()
            values = _labels(column, where) if truth is None else truth
        if odd.size:
            values = values.astype(object)
            values.iloc[odd] = column.cells[odd].tolist()
            odd_rows[name] = odd
        series[name] = values
    table = pd.DataFrame(series, copy=False)
    if marks_of_limits:
        table.attrs[DECIMAL_MARKS] = marks_of_limits
    for name, odd in odd_rows.items():
        table.attrs.setdefault("places", {})[name] = {
            f"{row}:{columns[name].cells[row]}": f"line {records.lines[row]} of {path.name}"
            for row in odd[:3]
        }
        reports.append(f"Column {name!r} {odd_cell_advice(table[name], odd)}")
    return table, reports


def _warn_of_dropped_limits(records: Records, conventions: Conventions, path: Path) -> None:
    # "n.d." may stand for "not determined", so the user's word on it is taken.
    for text in filter(re.compile(r"[<>≤≥][^<>]+").fullmatch, conventions.missing_texts):
        for name, cells in zip(records.names, records.columns, strict=True):
            if count := np.sum(cells == text):
                warn(
                    f"Column {name!r} of {path} has {text!r} in {count} of its rows, which were "
                    "left empty as asked. They lie beyond a limit of measurement, so a map "
                    "without them is biased. Keep those cells: in a response, a limit such as "
                    "'<0.5' is fitted as censored."
                )


def _decimal_mark(column: TextColumn, habits: set[str | None], kind: str, where: str) -> str:
    """Whether 1.234 is about one or about a thousand."""
    points, commas = column.ambiguous("."), column.ambiguous(",")
    evident = column.evident_decimal() or evident_mark(column.examples)
    if kind == "gslib":
        return "."
    if evident or not (points.any() or commas.any()):
        return evident or "."
    doubtful = commas if commas.any() else points
    written = "," if commas.any() else "."
    doubt = (
        f"{where} has numbers such as {column.example(doubtful)!r}, in which {written!r} may be "
        "the decimal mark or group thousands."
    )
    remedy = "Give read_table's option decimal='.' or decimal=','."
    # A workbook's stored numbers have a point in every language, so they show no habit.
    # Grouped thousands stand beside smaller whole numbers; fixed decimals are in every cell.
    beside_whole_numbers = (column.readable["."] & ~points & ~commas).any()
    if len(habits) == 1 and (kind != "workbook" or habits == {","}):
        (habit,) = habits
        if habit != written and not beside_whole_numbers:
            warn(f"{doubt} It was read as thousands, to agree with the other columns.")
        return str(habit)
    if written == "." and kind != ";" and "," not in habits:
        return "."
    if kind == ";" and not habits and not (points.any() and commas.any()):
        if written == ",":
            return ","
        if not beside_whole_numbers:
            warn(f"{doubt} It was read as the decimal mark. {remedy}")
            return "."
    raise ValueError(f"{doubt} {remedy}")


def _mark_of_limits(column: TextColumn, habits: set[str | None], kind: str) -> str | None:
    """The decimal mark for cells such as <1.234, if there are limits and the file shows one."""
    limits = [text for text in column.examples if spelling.limit_in(text)]
    own, habit = evident_mark(limits), next(iter(habits)) if len(habits) == 1 else None
    if not limits:
        return None
    if kind == "workbook":  # whose stored numbers show no habit
        return own or (habit if habit == "," else None)
    if own and column.evident_decimal() not in (None, own):
        return None
    is_plain = kind != ";" and not habits and not any("," in text for text in limits)
    return column.evident_decimal() or own or habit or ("." if is_plain else None)


def _without_sentinels(
    values: np.ndarray, conventions: Conventions, kind: str, where: str
) -> np.ndarray:
    gone = np.isin(values, conventions.missing_numbers)
    if kind == "gslib":
        gone |= np.abs(values) >= _GSLIB_TRIMMING_LIMIT
    suspect = np.isin(values, _SENTINELS) & ~gone
    others = values[~suspect & ~gone & np.isfinite(values)]
    # Longitude -99 or a depth of -999 lies among its neighbours; a code lies far from them.
    if others.size:
        suspect &= values / 5 < min(others.min(), 0)
    if others.size and suspect.any():
        code = values[suspect][0]
        found = f"{where} has {code:g} in {suspect.sum()} of its rows, far below its other values."
        if kind == "gslib":
            gone |= suspect
            warn(f"{found} It was read as missing, as is the custom in GSLIB files.")
        else:
            warn(f"{found} If it means missing, give read_table's option missing=[{code:g}].")
    return np.where(gone, np.nan, values) if gone.any() else values


def _labels(column: TextColumn, where: str) -> pd.Series:
    others = [text for text in column.examples if text.casefold() not in spelling.MISSING]
    if "NA" in column.examples and all(re.fullmatch("[A-Z]{2}", text) for text in others):
        warn(
            f"{where} has 'NA' among other two-letter codes, so it was kept as a label. "
            "If it means missing, give read_table's option missing=['NA']."
        )
        return column.labels(keep=["NA"])
    return column.labels(keep=["Na", "Nan"])  # Sodium, and a province of Thailand.
