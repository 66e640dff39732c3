"""One yes or no a row."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.formula.parsing import parse_formula
from spartan_bayes.model.likelihoods import mixture
from spartan_bayes.model.likelihoods.base import STATISTICS, Request, Response, refuse_rows
from spartan_bayes.model.likelihoods.count_families import Binomial
from spartan_bayes.model.likelihoods.outcomes import read_outcomes
from spartan_bayes.model.likelihoods.separation import Separation
from spartan_bayes.model.priors.declaration import Priors, PriorSource


class Bernoulli(Binomial):
    takes_sizes = False
    suits_pearson_residuals = False
    rate_name = "probability"

    @classmethod
    def read(
        cls,
        formula: str,
        table: pd.DataFrame,
        size_column: Hashable | None,
        calls: Mapping[str, bool],
        censored: Hashable | None = None,
    ) -> Response:
        if censored is not None:
            raise ValueError(
                "censored does not go with family='bernoulli', since a yes or a no has no limit to "
                "lie beyond. Drop it, and leave the cell of an unknown outcome empty."
            )
        left, facts, notices = parse_formula(formula, lambda _: False, calls).left, {}, []
        if isinstance(left.tree, ast.Name):
            column = find_column(table, left.columns[0], "The formula")
            outcomes, table = read_outcomes(table[column]), table.copy(deep=False)
            table[column] = outcomes.values
            if (outcomes.zero, outcomes.one) != ("0", "1"):
                facts["outcome"] = f"{outcomes.one!r} counts as 1, and {outcomes.zero!r} as 0"
            if outcomes.is_guess:
                notices.append(
                    f"In column {column!r}, {facts['outcome']}, so results are the probability of "
                    f"{outcomes.one!r}. For the other way round, give a column of 0 and 1."
                )
        response = super().read(formula, table, None, calls)
        return replace(response, facts=facts, notices=(*notices, *response.notices))

    @classmethod
    def check_values(cls, design: Design, sizes: np.ndarray, column: Hashable | None) -> None:
        values, y = design.left_side, design.response
        refuse_rows(
            ~np.isin(values, (0, 1)) & ~np.isnan(values),
            f"family='bernoulli' needs 0 or 1, but {design.label} is neither",
            values,
            "Write a condition on the left side, such as I(count > 0).",
        )
        if y.min() == y.max():
            raise ValueError(
                f"There is nothing to fit: {design.label} has the same outcome in every complete "
                "row. family='bernoulli' needs rows of both outcomes."
            )

    @classmethod
    def build(cls, response: Response, source: PriorSource, residual_sd: float) -> Self:
        notices = cls.separation_notices(response, source)
        declared = Declared(Priors(source), facts=response.facts, notices=notices)
        return cls(response, declared, source.defaults.outcome_spread)

    @classmethod
    def of_separation(cls, found: Separation, label: str) -> str:
        if found.is_complete:
            raise ValueError(
                f"{found.describe(label)} The data then set no bound on the coefficients, and the "
                "default prior would decide them. Drop a term that only restates the outcome. If "
                "the effect is real, say how large it can be, as in "
                "priors={'beta': dist.Normal(0, 2.5)} for standardised covariates."
            )
        return super().of_separation(found, label)

    def distribution(self, eta: Array, values: Values) -> dist.Distribution:
        return dist.BernoulliLogits(eta, validate_args=False)

    def log_constant(self, y: np.ndarray) -> Real:
        return 0.0

    def draw(
        self, sizes: np.ndarray, mean: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.random(mean.shape) < mean

    def summarise(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        sizes: np.ndarray,
        draws: Draws,
        request: Request,
    ) -> dict[str, np.ndarray]:
        """All that there is to say of a new outcome follows from its mean."""
        found = super().summarise(mean, variance, sizes, draws, replace(request, noise=False))
        if request.noise:
            chance = found["mean"]
            found["sd"] = np.sqrt(chance * (1 - chance))
            for name, level in zip(STATISTICS[2:], mixture.levels_for(request.prob), strict=True):
                found[name] = (1 - chance < level) + 0 * chance
        return found
