"""Gaussian rows at one place with the very same value.

The model gives such a tie no chance unless there is no noise, so a few of them can turn the noise
off. Most ties are honest, the work of rounding or of a detection limit, and sit among rows that
differ. They are left alone. The others count as one reading in the likelihood.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.classical.copies import find_originals
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.likelihoods.tilted import Rows
from spartan_bayes.solvers.pooling import Repeats

_ALL = slice(None)
_LEFT_OUT = (
    "The parameters are estimated without the duplicates, but maps and cross-validation count them."
)
_COUNTED = "The duplicates count as readings that agree exactly, which understates the noise."


class Ties(NamedTuple):
    """How the likelihood is to count tied rows.

    Attributes:
        listings: For each fitted row, how many rows hold its one reading.
        void_rows: One for each contrast within a place that is zero, and so says nothing.
    """

    listings: np.ndarray
    void_rows: np.ndarray
    notices: list[str]

    @property
    def void_shares(self) -> np.ndarray:
        """The void contrasts, shared out among the rows that are tied."""
        shares = 1 - 1 / self.listings
        shares = shares if shares.any() else np.ones(len(shares))
        return shares * len(self.void_rows) / shares.sum()


def check_noise_free_rows(
    design: Design, places: Repeats, is_exact: np.ndarray, has_places: bool
) -> None:
    """With noise_sd fixed at 0, two rows of one place cannot both be without a known error."""
    if is_exact.any() and not has_places:
        raise ValueError(
            "priors fixes noise_sd at 0, but without a field this model needs noise in every row, "
            f"and row {listing(design.rows[is_exact])} has none. Allow noise, or give those rows "
            "a known error above 0 with error=..."
        )
    exact_rows = np.bincount(places.site_of, is_exact)
    if exact_rows.max() < 2:
        return
    first, second = design.rows[(places.site_of == exact_rows.argmax()) & is_exact][:2]
    raise ValueError(
        f"Rows {first} and {second} are the same site, and priors fixes noise_sd at 0. "
        "Allow noise, or average the repeated rows."
    )


def find_ties(
    design: Design,
    table: pd.DataFrame,
    repeats: Repeats,
    columns: np.ndarray,
    known_var: np.ndarray,
) -> Ties:
    """`columns` holds the response less a trend, and then a basis of about unit size."""
    count = len(design.rows)
    if design.sides.any():  # Equal limits are no equal values, so each gets a place of its own.
        own = (design.sides != 0) * np.arange(1, count + 1)
        repeats = Repeats(np.column_stack([repeats.site_of, own]))
    if not repeats.exist:
        return Ties(np.ones(count), np.empty(0, int), [])
    originals = _originals(design, table, repeats.site_of)
    copies = np.flatnonzero(originals != np.arange(count))
    notices = _notices(design, originals, _LEFT_OUT)
    # Known errors keep the noise from vanishing, so only copies matter beside them.
    if not known_var.any() and (void := _void_contrasts(repeats, columns)):
        readings = Repeats(
            np.column_stack([repeats.site_of, design.response, columns.round(9)[:, 1:]])
        )
        listings = np.bincount(readings.site_of)[readings.site_of]
        return Ties(listings.astype(float), np.arange(void), notices)
    return Ties(np.bincount(originals)[originals].astype(float), copies, notices)


def listed_twice(likelihood: Likelihood, table: pd.DataFrame, places: Repeats) -> list[str]:
    """For an engine that counts every row. Equal counts, zeros and limits are no surprise."""
    design = likelihood.response.design
    measured = np.flatnonzero(~likelihood.is_atom(design.response) & (design.sides == 0))
    originals = np.arange(len(design.rows))
    if measured.size:
        originals[measured] = measured[
            _originals(design, table, places.site_of[measured], measured)
        ]
    return _notices(design, originals, _COUNTED)


def _notices(design: Design, originals: np.ndarray, effect: str) -> list[str]:
    if not (copies := np.flatnonzero(originals != np.arange(len(originals)))).size:
        return []
    return [
        f"Row {listing(design.rows[copies])} repeats row {listing(design.rows[originals[copies]])} "
        f"in every column, as if listed twice. {effect} Remove them, or add a column that tells "
        "the readings apart."
    ]


def _void_contrasts(repeats: Repeats, columns: np.ndarray) -> int:
    """How many contrasts the trend leaves free, if they are all zero; otherwise none."""
    firsts = repeats.first_rows[repeats.site_of]
    later = np.flatnonzero(firsts != np.arange(len(firsts)))
    contrasts = columns[later] - columns[firsts[later]]
    axes, sizes, _ = np.linalg.svd(contrasts[:, 1:], full_matrices=False)
    axes = axes[:, sizes > 1e-7]
    left = contrasts[:, 0] - axes @ (axes.T @ contrasts[:, 0])
    # The tolerance passes a copy that went through single precision.
    return len(later) - axes.shape[1] if np.abs(left).max() <= 1e-5 * columns[:, 0].std() else 0


def _originals(
    design: Design, table: pd.DataFrame, places: np.ndarray, some: Rows = _ALL
) -> np.ndarray:
    """For each of some fitted rows, the one that it is a copy of, or else itself."""
    responses = [find_column(table, name, "The formula") for name in design.responses]
    values, rows = design.response[some], design.rows[some]
    if len(responses) == 1:
        values = design.readings.to_numpy()[rows, 0]
    if not Repeats(np.column_stack([places, values])).exist:
        return np.arange(len(places))
    others = table.drop(columns=responses).iloc[rows]
    return find_originals(_occasions(others, places), values)


def _occasions(others: pd.DataFrame, places: np.ndarray) -> np.ndarray:
    """Numbers the groups of rows that agree in their place and in all but the response."""
    labels = [column for _, column in others.items()]
    # An index of plain row numbers tells nothing apart; one of dates or names does.
    if others.index.name is not None or others.index.dtype.kind not in "iu":
        labels.append(others.index.to_flat_index().to_series())
    return Repeats(np.column_stack([places, *map(_codes, labels)])).site_of


def _codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # cells that hold lists
        return pd.factorize(column.map(str))[0]
