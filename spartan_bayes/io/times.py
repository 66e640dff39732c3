"""A column of times: numbers, or dates as days since 1970 in UTC."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import as_numbers
from spartan_bayes.io.dates import zones_in

TIME = "time"  # the dimension, or the coordinate, of a result
_DAYS = 86_400e6  # in microseconds


class Times(NamedTuple):
    """What a column holds.

    Attributes:
        is_whole: Whether numbers were integers, as years are.
        zones: Those that dates state, other than UTC. They are None if the dates state none.
    """

    values: np.ndarray
    is_dated: bool
    is_whole: bool
    zones: tuple[str, ...] | None


def read_times(column: pd.Series, argument: str) -> Times:
    values = as_numbers(column, argument)
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(
            f"Column {column.name!r} ({argument}) has no time in row {listing(missing)}. Fill it "
            "in, or drop those rows."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    is_dated, zones = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype), None
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        local = column.dt.tz_localize(None)
        zones = () if (local == column.dt.tz_convert(None)).all() else (str(column.dt.tz),)
    elif not is_dated and column.dtype.kind == "O":
        texts = pd.Series(column.unique()).astype(str).str.strip()
        is_dated = bool(pd.to_numeric(texts, errors="coerce").isna().any())
        if is_dated and (stated := zones_in(texts).dropna()).size:
            zones = tuple(stated[stated.str.contains("[1-9]")].unique())
    return Times(values, is_dated, not is_dated and bool((values % 1 == 0).all()), zones)


def as_dates(days: np.ndarray) -> np.ndarray:
    return np.round(days * _DAYS).astype(np.int64).astype("datetime64[us]")


def as_label(time: object) -> str:
    """A time, or any other coordinate, in few characters."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto"))
    return f"{time:.12g}" if isinstance(time, float) else str(time)


def looks_like_packed_dates(values: np.ndarray) -> bool:
    """Such as 20240131 or 202401, whose differences are no lengths of time."""
    for months in (values // 100, values):
        years, month = np.divmod(months, 100)
        if ((years >= 1800) & (years <= 2200) & (month >= 1) & (month <= 12)).all():
            return bool((values % 1 == 0).all() and (values % 100 <= 31).all())
    return False
