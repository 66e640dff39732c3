"""Cells such as "<0.5", which say only on which side of a limit a value lies."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes.io import spelling
from spartan_bayes.io.cells import TEXT, TextColumn
from spartan_bayes.io.columns import as_numbers, describe_cells, odd_cell_advice

# The entry of a table's attrs that gives, by column, the decimal mark of its file.
DECIMAL_MARKS = "decimal_marks"


class Bounded(NamedTuple):
    """A column's numbers and limits, and -1 or 1 where the truth lies below or above, else 0."""

    values: np.ndarray
    sides: np.ndarray


def read_bounded(column: pd.Series, argument: str) -> Bounded:
    """As `as_numbers`, for a column that may hold limits."""
    sides, texts = _split(column)
    if not sides.any():
        return Bounded(as_numbers(column, argument), sides)
    rows = np.flatnonzero(texts != "")
    is_limit, written = sides[rows] != 0, TextColumn(texts[rows], ())
    mark, of_limits = written.evident_decimal(), TextColumn(texts[sides != 0], ()).evident_decimal()
    # Numbers that were read before, or stored as numbers, say nothing of how the text is meant.
    is_unsure = mark is None or of_limits not in (None, mark)
    if is_unsure and (doubtful := _is_ambiguous(written) & (is_limit | (mark is None))).any():
        raise ValueError(
            f"Column {column.name!r} ({argument}) has {describe_cells(column, rows[doubtful])}, in "
            "which the mark may be the decimal mark or group thousands. Write such cells as in "
            "'<1000' or '<1.0', or read the file with read_table's option decimal='.' or "
            "decimal=','."
        )
    values = np.full(len(column), np.nan)
    values[texts == ""] = as_numbers(column[texts == ""].astype(object), argument)
    values[rows], odd = written.numbers(mark or ".")
    values[rows[is_limit]] = _numbers(texts[rows[is_limit]], mark or ".")
    if (odd := rows[odd[~is_limit[odd]]]).size:
        raise ValueError(f"Column {column.name!r} ({argument}) {odd_cell_advice(column, odd)}")
    return Bounded(values, sides)


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if the limits among these cells allow only one."""
    numbers = [found[1] for cell in cells if (found := spelling.limit_in(cell))]
    return TextColumn(np.array(numbers, TEXT), ()).evident_decimal() if numbers else None


def with_marks_applied(table: pd.DataFrame) -> pd.DataFrame:
    """Limits such as "<1,000" are respelt by their file's decimal mark, which is easily lost."""
    for name, mark in table.attrs.get(DECIMAL_MARKS, {}).items():
        if list(table.columns).count(name) != 1:
            continue
        sides, texts = _split(table[name])
        if (rows := np.flatnonzero(sides)).size:
            rows = rows[_is_ambiguous(TextColumn(texts[rows], ()))]
        if rows.size:
            cells = table[name].to_numpy(dtype=object, copy=True)
            cells[rows] = list(map(_spelt, _numbers(texts[rows], mark), sides[rows]))
            table = table.copy(deep=False)
            table[name] = cells
    return table


def blanked(column: pd.Series, rows: np.ndarray) -> pd.Series:
    """Without the cells at these positions. The others mean what they did beside them."""
    if _split(column)[0].any():
        values, sides = read_bounded(column, "the response")
        cells = values.astype(object)
        cells[sides != 0] = list(map(_spelt, values[sides != 0], sides[sides != 0]))
        column = pd.Series(cells, column.index, object, column.name)
    if column.dtype == bool:
        column = column.astype("boolean")
    return column.mask(np.isin(np.arange(len(column)), rows))


def _split(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's side, and its text less the sign. A cell that is no text has an empty one."""
    if column.dtype.kind in "biufmM":
        return np.zeros(len(column), int), np.zeros(len(column), TEXT)
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)
    texts = [cell.strip() if isinstance(cell, str) else "" for cell in cells]
    found = [spelling.limit_in(text) or (0, text) for text in texts]
    sides = np.array([side for side, _ in found], int)
    return sides[codes], np.array([text for _, text in found], TEXT)[codes]


def _is_ambiguous(written: TextColumn) -> np.ndarray:
    return np.asarray((written.ambiguous(".") | written.ambiguous(","))[written.codes])


def _numbers(texts: np.ndarray, mark: str) -> np.ndarray:
    """A limit is typed by hand, so "<0,5" may stand in a column whose numbers have points."""
    written = TextColumn(texts, ())
    own, other = (written.numbers(each)[0] for each in (mark, "." if mark == "," else ","))
    return np.where(np.isnan(own), other, own)


def _spelt(limit: float, side: int) -> str:
    """In a way that can be read in one way only."""
    number = repr(float(limit)).removesuffix(".0")
    return ("<" if side < 0 else ">") + number + "0" * bool(re.search(r"\.\d{3}$", number))
