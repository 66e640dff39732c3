"""From columns of text to numbers, dates and labels."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from spartan_bayes.io import spelling
from spartan_bayes.io.dates import looks_like_date, parse_dates

TEXT = np.dtypes.StringDType()
_DIGITS_TO_NINES = str.maketrans("012345678", "9" * 9)
_PLAIN_SPELLING = {
    **dict.fromkeys(spelling.GROUP_MARKS + spelling.SYMBOLS, ""),
    **dict.fromkeys(spelling.MINUS_SIGNS, "-"),
    **dict.fromkeys("dD", "e"),
}
_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False}
# The two ways of keeping a spreadsheet from interpreting a cell: ="01001" and '=1+1.
_GUARDED = re.compile(r"""="(.*)"|'('*[-+=@].*)""", re.DOTALL)


class TextColumn:
    """The cells of a column, grouped by shape: 12.5 and 37.1 both have the shape 99.9.

    A long column has few shapes, so the slow questions are put to one example of each.
    """

    def __init__(self, cells: np.ndarray, missing: Sequence[str]) -> None:
        self.cells = cells = cells.copy() if missing else cells
        for text in missing:
            cells[cells == text] = ""
        shapes: dict[str, int] = {}
        codes = np.empty(len(cells), dtype=np.int64)
        for start in range(0, len(cells), 65_536):
            block = cells[start : start + 65_536].tolist()
            shaped = "\0".join(block).translate(_DIGITS_TO_NINES).split("\0")
            local, distinct = pd.factorize(np.array(shaped, dtype=object))
            known = np.array([shapes.setdefault(shape, len(shapes)) for shape in distinct])
            codes[start : start + len(block)] = known[local]
        zero_first = np.strings.startswith(
            np.strings.lstrip(cells, "+-" + spelling.MINUS_SIGNS), "0"
        )
        codes, distinct = pd.factorize(2 * codes + zero_first)
        self.codes = codes.astype(np.int32)
        first_rows = np.empty(len(distinct), dtype=np.int64)
        first_rows[codes[::-1]] = np.arange(len(cells))[::-1]
        self.examples: list[str] = cells[first_rows].tolist()
        self.counts = np.bincount(codes, minlength=len(distinct))
        self.missing = self.shapes(lambda text: text.casefold() in spelling.MISSING_NUMBER)
        self.readable = {mark: self.shapes(spelling.NUMBER[mark].fullmatch) for mark in ".,"}

    def shapes(self, test: Callable[[str], object]) -> np.ndarray:
        return np.array([bool(test(example)) for example in self.examples], dtype=bool)

    def count(self, shapes: np.ndarray) -> int:
        return int(self.counts[shapes].sum())

    def example(self, shapes: np.ndarray) -> str:
        return self.examples[int(np.argmax(shapes))]

    def holds_numbers(self) -> bool:
        """Whether these are measurements, some of which may be odd or missing."""
        numbers = self.readable["."] | self.readable[","]
        whole = self.shapes(str.isdecimal)
        if (whole | ~numbers).all() and self.shapes(_is_code).any():
            return False
        odd = ~numbers & ~self.missing
        nearly = odd & self.shapes(spelling.NEARLY_A_NUMBER.fullmatch)
        if not numbers.any():
            return not odd.any()
        return self.count(numbers | nearly) > self.count(odd & ~nearly)

    def holds_dates(self) -> bool:
        dates = self.shapes(looks_like_date)
        return self.count(dates) > self.count(~dates & ~self.missing)

    def evident_decimal(self) -> str | None:
        """The decimal mark, if cells such as 0.5 or 1.234,5 allow only one."""
        point = self.count(self.readable["."] & ~self.readable[","])
        comma = self.count(self.readable[","] & ~self.readable["."])
        return None if point == comma == 0 else "." if point >= comma else ","

    def ambiguous(self, mark: str) -> np.ndarray:
        """The shapes, such as 1.234, in which `mark` may be a decimal mark or group thousands."""
        return self.readable["."] & self.readable[","] & self.shapes(lambda text: mark in text)

    def numbers(self, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, as integers if all are written so, and the rows of odd cells."""
        readable = self.readable[decimal]
        rows = readable[self.codes]
        texts = self.cells if rows.all() else self.cells[rows]
        used = set("".join(np.array(self.examples, dtype=object)[readable]))
        changes = _PLAIN_SPELLING | ({",": ""} if decimal == "." else {".": "", ",": "."})
        for old, new in changes.items():
            if old in used:
                texts = np.strings.replace(texts, old, new)
        odd = np.flatnonzero((~readable & ~self.missing)[self.codes])
        whole = not used & set(decimal + "eEdDiI")
        if whole and rows.all() and np.strings.str_len(texts).max(initial=0) <= 18:
            return texts.astype(np.int64), odd
        values = np.full(len(rows), np.nan)
        values[rows] = texts.astype(np.float64)
        return values, odd

    def dates(self, dayfirst: bool | None) -> tuple[pd.Series, np.ndarray]:
        """The dates, and the rows of odd cells."""
        texts = pd.Series(self.cells.astype(object))[self.shapes(looks_like_date)[self.codes]]
        dates = parse_dates(texts, dayfirst).reindex(pd.RangeIndex(len(self.cells)))
        return dates, np.flatnonzero(dates.isna().to_numpy() & ~self.missing[self.codes])

    def labels(self, keep: Sequence[str] = ()) -> pd.Series:
        codes, distinct = pd.factorize(self.cells.astype(object))
        labels = [
            np.nan if text.casefold() in spelling.MISSING and text not in keep else _label(text)
            for text in distinct
        ]
        return pd.Series(np.array(labels, dtype=object)[codes]).infer_objects()

    def truth_values(self) -> pd.Series | None:
        if not (self.shapes(lambda text: text.casefold() in _TRUTH) | self.missing).all():
            return None
        values = np.array([_TRUTH.get(text.casefold()) for text in self.examples], dtype=object)
        return pd.Series(values[self.codes], dtype="boolean" if self.missing.any() else bool)


def _is_code(text: str) -> bool:
    """Digits that a number would not keep: leading zeros, or too many of them."""
    return text.isdecimal() and (len(text) > 15 or bool(spelling.PADDED_CODE.fullmatch(text)))


def _label(text: str) -> str:
    guarded = _GUARDED.fullmatch(text)
    if guarded:
        text = guarded[1] or guarded[2] or ""
    return unicodedata.normalize("NFC", text)
