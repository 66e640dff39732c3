"""Which columns of a model to search for codes that stand for a missing value."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from spartan_bayes.classical.missing_codes import code_notices
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.formula.design import Design


def coded_column_notices(
    design: Design, table: pd.DataFrame, amounts: Sequence[Hashable]
) -> list[str]:
    """A warning for each column that is used as numbers, and has such codes in fitted rows."""
    columns = [find_column(table, name, "The formula") for name in (*design.responses, *amounts)]
    read, notices = dict(zip(columns, design.readings.to_numpy().T, strict=False)), []
    for name in dict.fromkeys(columns):
        if table[name].dtype.kind not in "bmM":
            numbers = pd.to_numeric(table[name].iloc[design.rows], errors="coerce")
            values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
            if name in read:  # in which a limit such as ">9999" is no code
                values = np.where(design.sides, np.nan, read[name][design.rows])
            notices += code_notices(f"Column {name!r}", values, design.rows)
    return notices
