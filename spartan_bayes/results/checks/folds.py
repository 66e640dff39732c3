"""Splitting the fitted rows into folds, at random, in compact blocks, or by group."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.model import Model
from spartan_bayes.model.spaces.base import Space

_BLOCKS_A_FOLD = 4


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
