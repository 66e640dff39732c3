"""A term of one response, among the rows of several."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.model.formula.design import WHICH
from spartan_bayes.model.responses.design import JointDesign
from spartan_bayes.model.terms.base import Loader, Profile, Term
from spartan_bayes.solvers.components import Loading, Prior


@dataclass(frozen=True, eq=False)
class OfOneResponse(Term):
    """A smooth or a group of one formula, on which the other responses do not load."""

    term: Term
    position: int
    is_own: np.ndarray  # for each fitted row

    @classmethod
    def of(cls, term: Term, position: int, design: JointDesign) -> Self:
        label, is_own = f"{term.label} in {design.labels[position]}", design.which == position
        parts = label, term.effect_name, term.declared, term.component, _among(term.fitted, is_own)
        return cls(*parts, term, position, is_own)

    @property
    def is_trend(self) -> bool:  # type: ignore[override]
        return self.term.is_trend

    @property
    def group_columns(self) -> tuple[str, ...]:
        return self.term.group_columns

    def sample(self) -> dict[str, Array]:
        return self.term.sample()

    def prior(self, values: Values) -> Prior:
        return self.term.prior(values)

    def loading(self, table: pd.DataFrame) -> Loading:
        return self._on_own_rows(self.term.loading, table)

    def quiet_loading(self, table: pd.DataFrame) -> Loading:
        return self._on_own_rows(self.term.quiet_loading, table)

    def in_new_groups(self, table: pd.DataFrame) -> Loading:
        return self._on_own_rows(self.term.in_new_groups, table)

    def profile(self) -> Profile | None:
        return self.term.profile()

    def jitter(self, values: Values) -> Real:
        return self.is_own * self.term.jitter(values)

    def record(self, effects: Array) -> Array:
        return self.term.record(effects)

    def effects(self, recorded: Array) -> Array:
        return self.term.effects(recorded)

    def _on_own_rows(self, loader: Loader, table: pd.DataFrame) -> Loading:
        is_own = table[WHICH].to_numpy() == self.position
        return _among(loader(table[is_own]), is_own)


def _among(loading: Loading, is_own: np.ndarray) -> Loading:
    where, weights = np.zeros(len(is_own), int), np.zeros((len(is_own), loading.weights.shape[1]))
    where[is_own], weights[is_own] = loading
    return Loading(where, weights)
