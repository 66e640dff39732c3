"""`error=`: a known sd for each row, beside the noise that is inferred."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.model.likelihoods.base import read_sizes, refuse_rows


def known_errors(table: pd.DataFrame, column: Hashable | None, needed: np.ndarray) -> np.ndarray:
    """Each row's sd. Only the rows at the positions `needed` must have one; others count as 0."""
    if column is None:
        return np.zeros(len(table))
    errors = read_sizes(table, column, "error")
    refuse_rows(
        (errors < 0) | np.isinf(errors),
        f"Column {column!r} (error) is negative or infinite",
        errors,
        "It must hold standard deviations, on the scale of the formula's left side.",
    )
    if (missing := needed[np.isnan(errors[needed])]).size:
        raise ValueError(
            f"Column {column!r} (error) is missing in row {listing(missing)}. Fill in those "
            "standard deviations, with 0 for a value with no error of its own, or drop the rows."
        )
    return np.nan_to_num(errors)
