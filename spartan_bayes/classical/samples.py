"""Checks on the sites, values and noise that every classical estimator takes."""

from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spartan_bayes._checks import listing, warn
from spartan_bayes._types import RealLike
from spartan_bayes.classical.copies import find_originals
from spartan_bayes.classical.missing_codes import code_notices
from spartan_bayes.solvers.pooling import Repeats, repeated_pair
from spartan_bayes.space.grid import Grid, Places, as_points
from spartan_bayes.space.sites import as_floats

Given = TypeVar("Given")


class Sample(NamedTuple):
    """The rows that hold a value."""

    sites: np.ndarray
    values: np.ndarray
    observed: np.ndarray  # marks those rows among all that were given

    def noise_variances(self, noise_sd: ArrayLike) -> np.ndarray:
        sd = as_floats(noise_sd, "noise_sd")
        if sd.shape not in ((), self.observed.shape):
            raise ValueError(
                f"noise_sd must be one number, or one for each of the {len(self.observed)} "
                f"sites; got shape {sd.shape}."
            )
        per_row = np.broadcast_to(sd, self.observed.shape)
        bad_rows = np.flatnonzero(self.observed & ~(np.isfinite(per_row) & (per_row >= 0)))
        if bad_rows.size:
            place = f" in row {listing(bad_rows)}" if sd.ndim else ""
            raise ValueError(
                f"noise_sd must be finite and not negative; got {per_row[bad_rows[0]]}{place}."
            )
        return per_row[self.observed] ** 2

    def warn_of_codes(self, what: str, column: np.ndarray) -> None:
        for notice in code_notices(what, column, np.flatnonzero(self.observed)):
            warn(notice)

    def without_copies(self) -> "Sample":
        """One row for a reading that is listed twice, which would pass for a lack of noise."""
        repeats, rows = Repeats(self.sites), np.flatnonzero(self.observed)
        originals = find_originals(repeats.site_of, self.values)
        is_kept = originals == np.arange(len(rows))
        if not is_kept.all():
            warn(
                f"Row {listing(rows[~is_kept])} repeats the site and the value of row "
                f"{listing(rows[originals[~is_kept]])}, as if listed twice; left out."
            )
        # Rounded readings that all tie within their sites would turn the noise off too.
        if (self.values == self.values[repeats.first_rows][repeats.site_of]).all():
            is_kept = repeats.first_rows[repeats.site_of] == np.arange(len(rows))
        observed = self.observed.copy()
        observed[rows] = is_kept
        return Sample(self.sites[is_kept], self.values[is_kept], observed)

    def refuse_repeats(self, noise_var: np.ndarray, remedy: str = "Give a noise_sd") -> None:
        pair = repeated_pair(self.sites, noise_var == 0)
        if pair is not None:
            first, second = sorted(np.flatnonzero(self.observed)[list(pair)])
            raise ValueError(
                f"Rows {first} and {second} of coords are the same site, which a field without "
                f"noise cannot fit. {remedy}, or average the two rows."
            )


def as_sample(coords: Places, values: ArrayLike, least: int = 1) -> Sample:
    """Validate sites and their values, and leave out the missing values with a notice."""
    sites, shape = as_points(coords, "coords")
    numbers = as_floats(values, "values")
    if numbers.shape not in (shape, (len(sites),), (len(sites), 1)):
        kind = "the grid" if isinstance(coords, Grid) else "coords, one value a row"
        raise ValueError(f"values must have shape {shape} to match {kind}; got {numbers.shape}.")
    numbers = numbers.ravel()
    infinite = np.flatnonzero(np.isinf(numbers))
    if infinite.size:
        raise ValueError(
            f"values is infinite in row {listing(infinite)}, as the logarithm of zero would be. "
            "Correct those rows, or set them to NaN to leave them out."
        )
    observed = ~np.isnan(numbers)
    if observed.sum() < least:
        raise ValueError(f"values needs {least} or more observed rows; got {observed.sum()}.")
    if not observed.all():
        warn(f"values is missing in row {listing(np.flatnonzero(~observed))}; left out.")
    sample = Sample(sites[observed], numbers[observed], observed)
    sample.warn_of_codes("values", sample.values)
    for axis, column in enumerate(sample.sites.T):
        sample.warn_of_codes(f"Column {axis} of coords", column)
    return sample


def as_targets(new_coords: Places, coords: Places, dim: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """The sites to predict at, and the shape of the results."""
    new_coords = in_column_order(new_coords, coords)
    if dim > 1 and not isinstance(new_coords, Grid) and np.shape(new_coords) == (dim,):
        new_coords = as_floats(new_coords, "new_coords")[None]
    targets, shape = as_points(new_coords, "new_coords")
    if targets.shape[1] != dim:
        raise ValueError(
            f"new_coords has {targets.shape[1]} coordinates but coords has {dim}. "
            f"Give it shape (m, {dim}), one row a site."
        )
    return targets, shape


def in_column_order(new: Given, old: object) -> Given:
    """Match two tables' columns by name, when the new one has all the old one's."""
    if isinstance(new, pd.DataFrame) and isinstance(old, pd.DataFrame):
        return new[old.columns] if set(old.columns) <= set(new.columns) else new
    return new


def check_number(argument: str, value: RealLike, *, positive: bool = False) -> float:
    number = as_floats(value, argument)
    if number.ndim or not np.isfinite(number) or (positive and number <= 0):
        kind = "positive, finite" if positive else "finite"
        raise ValueError(f"{argument} must be one {kind} number; got {value!r}.")
    return float(number)
