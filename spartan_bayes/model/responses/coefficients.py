"""The coefficients of several responses, each with the default prior that it would have alone."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes.model.priors.declaration import Priors, PriorSource
from spartan_bayes.model.responses.design import JointDesign
from spartan_bayes.model.terms.base import Loader, Profile
from spartan_bayes.model.terms.coefficients import BETA, Coefficients, one_level
from spartan_bayes.solvers.components import Loading
from spartan_bayes.solvers.trend import Trend


@dataclass(frozen=True, eq=False)
class JointCoefficients(Coefficients):
    design: JointDesign
    members: Sequence[Coefficients] = ()

    @classmethod
    def of(cls, design: JointDesign, members: Sequence[Coefficients], source: PriorSource) -> Self:
        whole = cls.build(design, members[0].table, source, design.response - design.offset, 1.0)
        return replace(whole, members=members)

    @staticmethod
    def default_prior(
        design: JointDesign,  # type: ignore[override]
        priors: Priors,
        basis: np.ndarray,
        working_response: np.ndarray,
        scale: float,
    ) -> tuple[Trend, str]:
        each = [working_response[design.which == at] for at in range(len(design.members))]
        spreads = priors.defaults.beta_spreads * np.array([own.std() or 1.0 for own in each])
        levels, spreads = priors.settle(BETA, np.array([[own.mean() for own in each], spreads]))
        owners = np.repeat(np.arange(len(each)), [len(own.terms) for own in design.members])
        # A column of the basis has a mean square of one over the rows of all the responses.
        shares = np.bincount(design.which) / len(basis)
        precision = np.diag(1 / (shares * spreads**2)[owners])
        texts = [
            f"for {label}, sd {spread:.3g} and the level about {level:.4g}"
            for label, level, spread in zip(design.labels, levels, spreads, strict=True)
        ]
        trend = Trend.of(levels[design.which] @ basis / len(basis), precision)
        return trend, f"Normal, with each standardised effect about 0: {'; '.join(texts)}"

    def parts(self) -> dict[str, Loader]:
        """A term's part is zero for a response whose formula lacks it."""
        labels = [label for each in self.members for label in each.parts()]
        return {label: functools.partial(self._part, label) for label in labels}

    def part_columns(self, label: str) -> list[str]:
        each = [own.design.term_columns.get(label, []) for own in self.members]
        return list(dict.fromkeys(name for names in each for name in names))

    def profiles(self) -> dict[str, Profile]:
        found, start = {}, 0
        for member in self.members:
            to_beta = self.to_beta[start : (start := start + len(member.estimate))]
            for label, profile in member.profiles().items():
                loading = one_level(profile.loading.weights @ member.to_gamma @ to_beta)
                found[f"{label} in {member.design.label}"] = profile._replace(loading=loading)
        return found

    def _part(self, label: str, table: pd.DataFrame) -> Loading:
        def on_beta(at: int, own: pd.DataFrame) -> np.ndarray:
            member = self.members[at]
            if (loader := member.parts().get(label)) is None:
                return np.zeros((len(own), len(member.estimate)))
            return loader(own).weights @ member.to_gamma

        return one_level(self.design.side_by_side(table, on_beta) @ self.to_beta)
