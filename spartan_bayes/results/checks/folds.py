"""Splitting the fitted rows into folds, at random, in compact blocks, or by group."""

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.classical.samples import check_number
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.model import Model
from spartan_bayes.model.spaces.base import Space

_BLOCKS_A_FOLD = 4


class Fold(NamedTuple):
    """The fitted rows to score, by position among those, and the table's rows to fit without."""

    scored: np.ndarray
    hidden: np.ndarray


def held_out(model: Model, assigned: np.ndarray) -> list[Fold]:
    """From the fold of each fitted row. All the responses of a sample go with its first."""
    rows = model.design.rows
    _, firsts, row_of = np.unique(rows, return_index=True, return_inverse=True)
    assigned = assigned[firsts[row_of]]
    each = [np.flatnonzero(assigned == fold) for fold in np.unique(assigned)]
    return [Fold(own, np.unique(rows[own])) for own in each]


def future_folds(model: Model, folds: int, horizon: float | None) -> list[Fold]:
    """Periods at the end, each of which is hidden with all that follows it."""
    if model.time is None:
        raise ValueError("by='future' needs a fit in time. Fit again with time=.")
    times, distinct = model.time.fitted, np.unique(model.time.fitted)
    if horizon is None:
        each = max(len(distinct) // (2 * folds), 1)
        ends = distinct[::-1][each::each][:folds]
    elif (horizon := check_number("horizon", horizon)) > 0:
        ends = distinct[-1] - horizon * np.arange(1, folds + 1) + 1e-6 * model.time.step
    else:
        raise ValueError(f"horizon must be a positive length of time; got {horizon!r}.")
    if len(ends) < folds or ends[-1] < distinct[1]:
        raise ValueError(
            f"The fit's {len(distinct):,} times cannot give {folds} periods to forecast, and two "
            f"times before them to fit. Lower folds{' or horizon' * (horizon is not None)}."
        )
    bounds = itertools.pairwise([*ends[::-1], np.inf])
    found = [
        Fold(np.flatnonzero((times > a) & (times <= b)), model.design.rows[times > a])
        for a, b in bounds
    ]
    return [fold for fold in found if len(fold.scored)]


def assign_folds(model: Model, by: str, folds: int, rng: np.random.Generator) -> np.ndarray:
    count = len(model.design.rows)
    if folds > count:
        raise ValueError(f"folds can be at most the {count} fitted rows; got {folds}.")
    if by == "kfold":
        return rng.permutation(count) % folds
    blocks = _split(np.arange(count), min(_BLOCKS_A_FOLD * folds, count), model.space)
    assigned = np.empty(count, int)
    for rows, number in zip(blocks, rng.permutation(len(blocks)), strict=True):
        assigned[rows] = number % folds
    return assigned


def assign_groups(
    table: pd.DataFrame, rows: np.ndarray, column: Hashable, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each group goes whole to one fold. With fewer groups than folds, each is a fold."""
    labels = _group_labels(table, column).iloc[rows]
    if (missing := rows[labels.isna().to_numpy()]).size:
        raise ValueError(
            f"Column {column!r} (groups) is missing in row {listing(missing)}. Give those rows a "
            "group, or fit without them."
        )
    groups, names = pd.factorize(labels.astype(str), sort=True)
    if len(names) < 2:
        raise ValueError(
            f"Column {column!r} (groups) has the one value {names[0]}, so leaving it out leaves "
            "nothing to fit. Name a column with two or more groups."
        )
    # Dealing the groups out by size gives the folds about equal numbers of rows.
    order = np.lexsort([rng.random(len(names)), -np.bincount(groups)])
    return (np.argsort(order) % folds)[groups]


def _group_labels(table: pd.DataFrame, column: Hashable) -> pd.Series:
    if np.ndim(np.asarray(column, object)):
        raise ValueError(
            "groups must be the name of a column. Add one with each row's group to the data, "
            "and fit again."
        )
    try:
        return table[find_column(table, column, "groups")]
    except ValueError as error:
        raise ValueError(f"{error} A saved fit keeps only the columns that it uses.") from None


def _split(rows: np.ndarray, parts: int, space: Space) -> list[np.ndarray]:
    if parts == 1:
        return [rows]
    rows, cut = rows[space.line_up(rows)], len(rows) * (parts // 2) // parts
    return _split(rows[:cut], parts // 2, space) + _split(rows[cut:], parts - parts // 2, space)
