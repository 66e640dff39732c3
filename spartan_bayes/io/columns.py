"""Columns of a table: finding them by name, and telling numbers from labels."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, suggestion, warn
from spartan_bayes.io.dates import AmbiguousDates, looks_like_date, parse_dates
from spartan_bayes.io.spelling import (
    CENSORED,
    MISSING_NUMBER,
    NEARLY_A_NUMBER,
    PADDED_CODE,
    limit_in,
)
from spartan_bayes.io.types import ColumnName

_MONTH = re.compile(r"\d{4}-\d\d")
_WITH_UNIT = re.compile(r"[-+]?\d+([.,]\d+)? ?([^\d\s.,+-][^\s]*)")


def folded(name: ColumnName) -> str:
    """A name without the differences that people do not see or mean."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def matching_names(names: Iterable[Hashable], name: Hashable) -> list[Hashable]:
    """The exact matches if there are any, else those that differ in case or spaces only."""
    names = list(names)
    exact = [known for known in names if known == name]
    return exact or [known for known in names if folded(known) == folded(name)]


def find_column(table: pd.DataFrame, name: Hashable, argument: str) -> ColumnName:
    """The label of the one column that `name`, given as `argument`, means."""
    found = matching_names(table.columns, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"{argument} names {name!r}, which matches {len(found)} columns: "
            f"{listing(map(repr, found))}. Spell it exactly, or rename one."
        )
    raise ValueError(
        f"{argument} names the column {name!r}, which the table lacks."
        f"{suggestion(name, table.columns)} Its columns are {listing(table.columns, 20)}."
    )


def odd_cells(column: pd.Series) -> np.ndarray:
    """Positions of the cells that keep a column of measurements from being numbers.

    Labels give none. A column counts as measurements when most of its cells are numbers or stand
    for one, as "<0.5" does.
    """
    codes, texts, numbers, missing = _distinct_cells(column)
    counts = np.bincount(codes, minlength=len(texts))
    is_number = ~np.isnan(numbers)
    odd = ~is_number & ~missing
    if not odd.any() or any(PADDED_CODE.fullmatch(text) for text in texts[is_number]):
        return np.empty(0, dtype=int)
    nearly = np.zeros_like(odd)
    nearly[odd] = [bool(NEARLY_A_NUMBER.fullmatch(text)) for text in texts[odd]]
    for_numbers, against = counts[is_number | nearly].sum(), counts[odd & ~nearly].sum()
    if not is_number.any() or for_numbers <= against:
        return np.empty(0, dtype=int)
    return np.flatnonzero(odd[codes])


def describe_cells(column: pd.Series, rows: np.ndarray) -> str:
    """Quote cells with their rows, counted from 0, and with their place in the file if known."""
    places = column.attrs.get("places", {}).get(column.name, {})
    shown = []
    for row in rows[:3]:
        cell = column.iloc[row]
        place = places.get(f"{column.index[row]}:{cell}")
        shown.append(f"{cell!r} in row {row}" + (f" ({place})" if place else ""))
    return ", ".join(shown) + (f" and {len(rows) - 3} more such cells" if len(rows) > 3 else "")


def check_numeric(column: pd.Series) -> None:
    """Refuse measurements held as text, which a formula would take for categories."""
    if not _is_text(column):
        return
    as_labels = "If they are labels, convert the column with .astype('category')."
    rows = odd_cells(column)
    if rows.size:
        raise ValueError(f"Column {column.name!r} {odd_cell_advice(column, rows)} {as_labels}")
    _, texts, numbers, missing = _distinct_cells(column)
    texts, numbers = texts[~missing], numbers[~missing]
    # A few depths such as "10 cm" are classes; many, or fractions, are measurements.
    units = [found for text in texts if (found := _WITH_UNIT.fullmatch(text))]
    one_unit = len(units) > len(texts) / 2 and len({found[2] for found in units}) == 1
    if one_unit and (len(units) > 12 or any(found[1] for found in units)):
        raise ValueError(
            f"Column {column.name!r} has a unit in its cells, as in {units[0][0]!r}. "
            f"Move the unit to the column's name. {as_labels}"
        )
    spellings = pd.Series(texts).groupby([folded(text).rstrip(".") for text in texts]).unique()
    for alike in [each for each in spellings if len(each) > 1 and len(each[0]) > 2][:1]:
        warn(
            f"Column {column.name!r} has the labels {listing(map(repr, alike))}, which count as "
            "different categories. If they are one, spell them alike."
        )
    if not np.isnan(numbers).any() and np.any(numbers != np.round(numbers)):
        raise ValueError(
            f"Column {column.name!r} holds numbers as text. Convert it with pandas.to_numeric. "
            + as_labels
        )


def as_numbers(column: pd.Series, argument: str) -> np.ndarray:
    """Convert to float64, with missing cells as NaN, and dates as days since 1970 (UTC)."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind == "M":
        return _days_since_1970(column)
    codes, texts, numbers, missing = _distinct_cells(column)
    odd = np.isnan(numbers) & ~missing
    dated = np.zeros_like(odd)
    dated[odd] = [bool(looks_like_date(text) or _MONTH.fullmatch(text)) for text in texts[odd]]
    if dated.sum() > (~dated & ~missing).sum():
        numbers[:] = np.nan
        try:
            numbers[dated] = _days_since_1970(parse_dates(pd.Series(texts[dated])))
        except AmbiguousDates as error:
            raise ValueError(f"Column {column.name!r} ({argument}) {error}") from None
        odd = np.isnan(numbers) & ~missing
    if odd.any():
        advice = odd_cell_advice(column, np.flatnonzero(odd[codes]))
        raise ValueError(f"Column {column.name!r} ({argument}) {advice}")
    return numbers[codes]


def odd_cell_advice(column: pd.Series, rows: np.ndarray) -> str:
    texts = column.iloc[rows].astype(str).str.strip()
    is_limit = texts.map(lambda text: bool(limit_in(text))).to_numpy(dtype=bool)
    is_censored = texts.map(lambda text: bool(CENSORED.fullmatch(text))).to_numpy(dtype=bool)
    if (is_vague := is_censored & ~is_limit).any():
        return (
            f"has {describe_cells(column, rows[is_vague])}, where a number is needed. Such a "
            "cell says that the value lies beyond a limit of measurement, so leaving its row out "
            "would bias the map. Write the limit in the column's unit, as in '<0.5' or '>2000'. "
            "In a response, that is fitted as censored."
        )
    if is_limit.all():
        return (
            f"has {describe_cells(column, rows)}. In a response, such a limit is fitted as "
            "censored. Any other use of the column needs a number in its place, since leaving "
            "those rows out would bias the map."
        )
    rows, texts = rows[~is_limit], texts[~is_limit]
    found = f"has {describe_cells(column, rows)}, where a number or a date is needed. Correct that."
    # A cell with a digit is a mistyped measurement, not a word for a gap.
    if re.search(r"\d", texts.iloc[0]) and not texts.iloc[0].startswith("#"):
        return found
    return (
        f"{found} If it means that nothing was measured, give read_table's option "
        f"missing=[{texts.iloc[0]!r}]."
    )


def _days_since_1970(dates: pd.Series) -> np.ndarray:
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(None)
    stamps = dates.to_numpy(dtype="datetime64[us]")
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def _distinct_cells(column: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each row a code, and for each code its text, its number and whether it is missing."""
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)
    texts = np.array(["" if pd.isna(cell) is True else str(cell).strip() for cell in cells], object)
    missing = np.array([text.casefold() in MISSING_NUMBER for text in texts], dtype=bool)
    numbers = np.array([_number(*both) for both in zip(cells, texts, strict=True)], dtype=float)
    return codes, texts, numbers, missing


def _number(cell: object, text: str) -> float:
    if isinstance(cell, bool | np.bool_):
        return float(cell)
    try:
        # Python alone reads 1_2 as twelve.
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
