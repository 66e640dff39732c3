"""Counts with their exposures or trials: reading and validation."""

from typing import Any

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import as_numbers, find_column
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.likelihoods.families import Family


def read_sizes(family: Family, column: Any, table: pd.DataFrame) -> np.ndarray:
    """Each row's exposure or number of trials: 1 without a column, and NaN where missing."""
    option = family.size_option
    if column is None:
        return np.ones(len(table))
    if np.ndim(column):
        raise ValueError(f"{option} must be the name of a column. Add the values to the data.")
    sizes = as_numbers(table[find_column(table, column, option)], option)
    is_bad = (sizes < 0) | np.isinf(sizes)
    if option == "trials":
        is_bad |= np.nan_to_num(sizes) % 1 != 0
    _refuse(is_bad, f"Column {column!r} ({option}) is negative, infinite or not a count", sizes)
    return sizes


def count_design(
    formula: str, family: Family, column: Any, table: pd.DataFrame
) -> tuple[Design, np.ndarray]:
    """The design, and the sizes of its rows."""
    sizes, option = read_sizes(family, column, table), family.size_option
    design = Design(formula, table, sizes > 0)
    counts, name = design.left_side, design.label
    _refuse(counts < 0, f"The count {name} is negative", counts)
    _refuse(
        np.nan_to_num(counts) % 1 != 0,
        f"The count {name} is not a whole number",
        counts,
        f"Give raw counts with {option}=..., or use family='gaussian'.",
    )
    if option == "trials":
        remedy = "Correct those rows." if column else "Name the column of trials with trials=..."
        _refuse(counts > sizes, f"There are more successes ({name}) than trials", counts, remedy)
    _refuse(
        (counts > 0) & (sizes == 0),
        f"There are cases ({name}) with zero exposure",
        counts,
        "Correct the exposure, or raise it to a small floor.",
    )
    for rows, what in ((sizes == 0, "zero"), (np.isnan(sizes), "missing")):
        if (left_out := np.flatnonzero(rows & ~np.isnan(counts))).size:
            design.notices.append(
                f"Left out {len(left_out):,} of {len(table):,} rows, in which {column} is {what}: "
                f"row {listing(left_out)}."
            )
    if not design.response.any():
        raise ValueError(f"There is nothing to fit: {name} is zero in every row.")
    return design, sizes[design.rows]


def _refuse(
    is_bad: np.ndarray, fault: str, values: np.ndarray, remedy: str = "Correct those rows."
) -> None:
    if (rows := np.flatnonzero(is_bad)).size:
        raise ValueError(f"{fault} in row {listing(rows)} (first {values[rows[0]]:g}). {remedy}")
