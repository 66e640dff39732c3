"""The designs of several responses, one below the other."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from spartan_bayes.model.formula.design import WHICH, Design
from spartan_bayes.model.terms.names import as_word, distinct


class JointDesign(Design):
    """A row of the table is among `rows` once for each response that it has.

    Attributes:
        names: Of the responses, as they end the names of parameters.
    """

    def __init__(self, members: Sequence[Design]) -> None:
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(each, name) for each in members])

        def listed(name: str) -> list:
            return list(dict.fromkeys(item for each in members for item in getattr(each, name)))

        self._members = members
        self.names = distinct(as_word(*map(str, each.responses)) for each in members)
        self.label = ", ".join(self.labels)
        self.which = np.repeat(np.arange(len(members)), [len(each.rows) for each in members])
        self.rows, self.response = joined("rows"), joined("response")
        self.sides, self.offset = joined("sides"), joined("offset")
        self.matrix = block_diag(*(each.matrix for each in members))
        self.terms = [f"{each.label}: {term}" for each in members for term in each.terms]
        self.responses, self.covariates = listed("responses"), listed("covariates")
        self.fixed_columns, self.amounts = listed("fixed_columns"), listed("amounts")
        self.offset_labels, self.specials = listed("offset_labels"), []

    @property
    def members(self) -> Sequence[Design]:
        return self._members

    def at(self, table: pd.DataFrame, *, warn_beyond: bool = True) -> np.ndarray:
        return self.side_by_side(
            table, lambda at, own: self.members[at].at(own, warn_beyond=warn_beyond)
        )

    def offset_at(self, table: pd.DataFrame) -> np.ndarray:
        each = self.side_by_side(table, lambda at, own: self.members[at].offset_at(own)[:, None])
        return each.sum(axis=1)

    def side_by_side(
        self, table: pd.DataFrame, columns_of: Callable[[int, pd.DataFrame], np.ndarray]
    ) -> np.ndarray:
        """Each response's columns, from its position and its own rows, and zero in the others."""
        which, parts = table[WHICH].to_numpy(), []
        for at in range(len(self.members)):
            own = columns_of(at, table[which == at])
            parts.append(np.zeros((len(table), own.shape[1])))
            parts[-1][which == at] = own
        return np.hstack(parts)
