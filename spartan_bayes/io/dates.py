"""Dates and times in text."""

import re

import pandas as pd

from spartan_bayes._silence import silenced

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_ZONE = r"(?:Z|UTC|[-+]\d\d:?\d\d|[-+]\d\d)?"
_TIME = rf"(?:(?:T|,? +)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?{_ZONE})?"
_YEAR_FIRST = r"\d{4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d\d?"
_YEAR_LAST = r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)"
_NAMED = rf"\d\d?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
_DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}){_TIME}", re.IGNORECASE)
_STATED_ZONE = re.compile(rf":\d\d(?:[.,]\d+)? ?(?:[ap]m)? ?({_ZONE[:-1]})$", re.IGNORECASE)


class AmbiguousDates(ValueError):
    """Every date of a column can be read day first and month first, or only some have a zone."""


def looks_like_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def zones_in(texts: pd.Series) -> pd.Series:
    """The zone that ends each, or NaN."""
    return texts.str.extract(_STATED_ZONE, expand=False)


def parse_dates(texts: pd.Series, dayfirst: bool | None = None) -> pd.Series:
    """Parse texts that look like dates. Impossible ones give NaT; time zones become UTC."""
    is_zoned = zones_in(texts).notna()
    if is_zoned.any() and not is_zoned.all():
        raise AmbiguousDates(
            f"mixes times with a time zone, such as {texts[is_zoned].iloc[0]!r}, and without one, "
            f"such as {texts[~is_zoned].iloc[0]!r}. Give all of them a zone, or none."
        )
    dates = pd.to_datetime(
        texts.where(texts.str.match(r"\d{4}")), format="ISO8601", errors="coerce", utc=True
    ).dt.as_unit("us")
    rest = texts[dates.isna()]
    if len(rest):
        with silenced(UserWarning):
            dates[rest.index] = pd.to_datetime(
                _year_first(rest, dayfirst), format="mixed", errors="coerce", utc=True
            ).dt.as_unit("us")
    return dates.dt.tz_convert(None)


def _year_first(texts: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Rewrite 31/01/2024 in one order for the whole column, which pandas would not keep to."""
    parts = texts.str.extract(f"^{_YEAR_LAST}(.*)$").dropna()
    if parts.empty:
        return texts
    first, mark, second, year, time = (parts[at] for at in range(5))
    if dayfirst is None:
        days_first, days_second = (first.astype(int) > 12).sum(), (second.astype(int) > 12).sum()
        alike = (first.astype(int) == second.astype(int)).all()
        if days_first == days_second == 0 and not alike and (mark != ".").any():
            raise AmbiguousDates(
                f"has dates such as {texts[parts.index[0]]!r}, which can be read day first or "
                "month first. Give read_table's option dayfirst=True or dayfirst=False."
            )
        dayfirst = bool(days_first >= days_second)
    day, month = (first, second) if dayfirst else (second, first)
    # POSIX reads the years 69 to 99 as 1969 to 1999.
    year = year.map(lambda y: y if len(y) == 4 else ("19" if int(y) >= 69 else "20") + y)
    texts = texts.copy()
    texts[parts.index] = (year + "-" + month + "-" + day + time).where(month.astype(int) <= 12)
    return texts
