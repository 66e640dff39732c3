"""`time=`: when the rows were observed, and the way to find the times of others."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import find_column, matching_names
from spartan_bayes.io.sources import Source
from spartan_bayes.io.times import Times, as_dates, as_label, looks_like_packed_dates, read_times
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.priors.declaration import Priors

_ROUNDING = 1e-7  # of the whole period, within which two times are one


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Dates count in days.

    Attributes:
        given: For every row of the table.
        times: The distinct ones among those, in order. Rows without a response count too.
        fitted: `locate` for the fitted rows.
        step: The usual gap between `times`.
    """

    declared: Declared
    column: Hashable
    given: Times
    times: np.ndarray
    fitted: np.ndarray
    step: float

    @classmethod
    def build(cls, inputs: Inputs, rows: np.ndarray) -> Self:
        table, priors = inputs.source.table, Priors(inputs.priors)
        column = find_column(table, inputs.spec.time, "time")
        given = read_times(table[column], "time")
        times = np.unique(given.values)
        times = times[np.diff(times, prepend=-np.inf) > _rounding(times)]
        fitted = _snapped(given.values[rows], times)
        axis = cls(Declared(priors), column, given, times, fitted, 1.0)
        if np.ptp(fitted) == 0:
            raise ValueError(
                f"All the values are of one time, {axis.spelt(fitted[0])}, so nothing can change "
                f"in time. Drop time, or check that {column!r} is the right column."
            )
        step = priors.settle("time_step", float(np.median(np.diff(times))))
        fact = (
            f"{len(np.unique(fitted)):,} times from {axis.spelt(fitted.min())} to "
            f"{axis.spelt(fitted.max())}, with a usual step of {axis.length(step)}"
        )
        notices = list(_notices(column, given))
        declared = Declared(priors, [column], facts={"time": fact}, notices=notices)
        return replace(axis, declared=declared, step=step)

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        return self.read(table[find_column(table, self.column, "time")], "time")

    def read(self, column: pd.Series, argument: str) -> np.ndarray:
        """Times of targets, which must be of the data's kind."""
        own, asked = self.given, read_times(column, argument)
        if not len(column):
            return asked.values
        if own.is_dated != asked.is_dated:
            kinds = ("dates", "numbers") if own.is_dated else ("numbers", "dates")
            raise ValueError(
                f"The data's times are {kinds[0]}, such as {self.spelt(self.times[0])}, but those "
                f"of the targets are {kinds[1]}. Give the targets {kinds[0]} too."
            )
        if (own.zones is None) != (asked.zones is None) and (zones := own.zones or asked.zones):
            has, lacks = ("data", "targets") if own.zones else ("targets", "data")
            raise ValueError(
                f"The times of the {has} are in the time zone {listing(zones)}, but those of the "
                f"{lacks} state none. Give both a zone or neither."
            )
        return _snapped(asked.values, self.times)

    def labels(self, times: np.ndarray) -> np.ndarray:
        """As a result shows them. Dates are in UTC if the data's had a zone."""
        if self.given.is_dated:
            return as_dates(times)
        return times.astype(np.int64) if self.given.is_whole and not (times % 1).any() else times

    def as_column(self, times: np.ndarray) -> pd.Index:
        """As `read` takes them."""
        labels = pd.Index(self.labels(times))
        return labels if self.given.zones is None else labels.tz_localize("UTC")

    def spelt(self, time: float) -> str:
        return as_label(self.labels(np.array([time]))[0])

    def length(self, span: float) -> str:
        return f"{span:.4g}" + (" day" + "s" * (span != 1)) * self.given.is_dated


def without_time(source: Source, time: Hashable, has_given_coords: bool) -> Source:
    """A cube's time is among the axes that locate a cell, but it is no part of the place."""
    if np.ndim(np.asarray(time, object)):
        raise ValueError("time must be the name of a column. Add the times to the data.")
    if source.grid is not None and not matching_names(source.table.columns, time):
        raise ValueError(
            f"time names {time!r}, but the raster has no such axis with several times; its axes "
            f"are {listing(source.grid)}. For a map of one time, drop time."
        )
    column = find_column(source.table, time, "time")
    if column not in (source.coords or ()):
        return source
    if has_given_coords:
        raise ValueError(
            f"The column {column!r} is both time and one of coords. Take it out of coords."
        )
    return replace(
        source, coords=tuple(name for name in source.coords or () if name != column) or None
    )


def _rounding(times: np.ndarray) -> float:
    return _ROUNDING * float(np.ptp(times))


def _snapped(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Months as fractions of a year come out differently by different sums."""
    known = times[(np.searchsorted(times, values + _rounding(times), "right") - 1).clip(0)]
    return np.where(np.abs(values - known) <= _rounding(times), known, values)


def _notices(column: Hashable, given: Times) -> Iterator[str]:
    if len(given.zones or ()) > 1:
        yield (
            f"Column {column!r} mixes the time zones {listing(given.zones or ())}. Each time was "
            "converted to UTC, and so are those of results."
        )
    if not given.is_dated and looks_like_packed_dates(given.values):
        yield (
            f"Column {column!r} (time) has numbers such as {given.values[0]:.0f}, which look like "
            "dates but are used as plain numbers, with a wide gap at each new year. Write them "
            "like 2024-01-31."
        )
