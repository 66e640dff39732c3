"""Labels for a fit's observations. Of several responses, a row of the data has one for each."""

import numpy as np
import pandas as pd

from spartan_bayes._checks import check_choice, listing
from spartan_bayes.io.results import RESPONSE, ROW
from spartan_bayes.model.formula.design import Design

OBSERVATION = "observation"


def row_index(design: Design) -> pd.Index:
    if len(design.members) == 1:
        return pd.Index(design.rows, name=ROW)
    labels = pd.Categorical.from_codes(design.which, design.labels)
    return pd.MultiIndex.from_arrays([labels, design.rows], names=[RESPONSE, ROW])


def observation_coords(design: Design) -> dict[str, np.ndarray | tuple[str, np.ndarray]]:
    if len(design.members) == 1:
        return {OBSERVATION: design.rows}
    return {
        OBSERVATION: np.arange(len(design.rows)),
        RESPONSE: (OBSERVATION, np.array(design.labels)[design.which]),
        ROW: (OBSERVATION, design.rows),
    }


def position_of(design: Design, response: str | None) -> int:
    """It is named by its formula's left side, or by its column."""
    if response is None:
        if len(design.members) > 1:
            raise ValueError(
                f"This fit has the responses {listing(design.labels)}. Choose one, as in "
                f"response={design.labels[0]!r}."
            )
        return 0
    for at, member in enumerate(design.members):
        if [response] == list(member.responses):
            return at
    check_choice("response", response, design.labels)
    return design.labels.index(response)
