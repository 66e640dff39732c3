"""The categories of a factor: those fitted, and other rows put in their terms."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing


class Categories:
    """The distinct values of a column or an expression. `subject` names it in errors."""

    def __init__(self, subject: str, fitted: pd.Series) -> None:
        self.subject = subject
        self._examples = fitted.drop_duplicates()
        self._positions = {_key(level): at for at, level in enumerate(self._examples)}

    def recode(self, values: pd.Series) -> pd.Series:
        """The values in the type of the fitted ones, so that 2.0 from a raster is category 2."""
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        keys = [_key(level) for level in levels]
        if new := [key for key in keys if key not in self._positions]:
            raise new_category_error(self.subject, new, self._positions)
        positions = np.array([self._positions[key] for key in keys])
        return self._examples.iloc[positions[codes]].reset_index(drop=True)


def new_category_error(
    subject: str, new: Iterable[Hashable], known: Iterable[Hashable]
) -> ValueError:
    shown = ("NaN" if level is None else repr(_key(level)) for level in new)
    return ValueError(
        f"{subject} has the category {listing(shown)}, which no fitted row has. "
        f"It knows {listing(sorted(map(str, known)), 10)}. Recode or drop those rows."
    )


def _key(level: Hashable) -> Hashable:
    if pd.isna(level) is True:
        return None  # since NaN does not equal itself
    return level.item() if isinstance(level, np.generic) else level
