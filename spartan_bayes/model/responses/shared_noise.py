"""Noise that is correlated between the responses of one sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import WHICH
from spartan_bayes.model.likelihoods.gaussian import NOISE_SD
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.responses.correlations import Correlations
from spartan_bayes.model.responses.mixed_field import MixedField, Responses
from spartan_bayes.model.terms.base import Loader, Setting, Term
from spartan_bayes.model.terms.effect_prior import effect_prior
from spartan_bayes.solvers.components import Loading, Scatter
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.trend import Trend

_JITTER = 1e-6  # of the noise's variance, since the algebra needs some noise in each row


@dataclass(frozen=True, eq=False)
class SharedNoise(Term):
    """The noise of all the responses of one sample, which is one row of the table.

    A target is that sample's own missing value if it lies where just one sample does, and that
    sample lacks the response. Otherwise it is of a new sample.

    Attributes:
        has: For each sample, whether it has each response.
        total_names: Of the correlations of whole responses about their trends, at one place.
    """

    is_noise: ClassVar[bool] = True
    needs_places: ClassVar[bool] = True

    responses: Responses
    setting: Setting
    fields: Sequence[MixedField]
    correlations: Correlations
    sd_names: Sequence[str]
    total_names: Sequence[str]
    samples: np.ndarray  # their rows in the table
    has: np.ndarray

    @classmethod
    def of(cls, responses: Responses, fields: Sequence[MixedField], setting: Setting) -> Self:
        priors, design = Priors(setting.priors), responses.design
        sd_names = [f"{NOISE_SD}_{name}" for name in responses.names]
        for name, spread in zip(sd_names, responses.spreads, strict=True):
            default = dist.HalfNormal(priors.defaults.noise_spreads * float(spread))
            priors.declare(name, default, reaches_zero=True)
        correlations = Correlations("noise_correlation", responses.names, priors)
        totals = [name.removeprefix("noise_") for name in correlations.shown]
        samples, sample_of = np.unique(design.rows, return_inverse=True)
        fitted = Loading(sample_of, responses.weights(design.which))
        has = np.zeros((len(samples), len(sd_names)), bool)
        has[sample_of, design.which] = True
        declared = Declared(
            priors,
            shown=[*sd_names, *correlations.shown, *totals],
            unlisted=correlations.unlisted,
            notices=_never_together(has, design.labels),
        )
        parts = "noise", "effect_noise", declared, Scatter(*has.shape), fitted
        return cls(*parts, responses, setting, fields, correlations, sd_names, totals, samples, has)

    def sample(self) -> dict[str, Array]:
        sds = {name: self.declared.priors.sample(name) for name in self.sd_names}
        return {**sds, **self.correlations.sample()}

    def derived(self, values: Values) -> dict[str, Array]:
        root = self._sds(values)[:, None] * self.correlations.factor(values)
        total = sum((each.covariance_at_a_place(values) for each in self.fields), root @ root.T)
        pairs = zip(self.total_names, self.correlations.pairs, strict=True)
        return {name: total[i, j] / (total[i, i] * total[j, j]) ** 0.5 for name, (i, j) in pairs}

    def prior(self, values: Values) -> Trend:
        partials = [values[name] for name in self.correlations.partials]
        sds = [values[name] for name in self.sd_names]
        return effect_prior(sds, self.responses.spreads, partials)

    def loading(self, table: pd.DataFrame) -> Loading:
        which, count = table[WHICH].to_numpy(), len(self.samples)
        levels = count + pd.Series(which).groupby(which).cumcount().to_numpy()
        fitted = self.setting.table.iloc[self.samples]
        places = Repeats(np.vstack([self._places(fitted), self._places(table)]))
        of_samples, of_targets = np.split(places.site_of, [count])
        is_alone = np.bincount(of_samples, minlength=len(places.sites))[of_targets] == 1
        sample = np.where(is_alone, places.first_rows[of_targets], 0)
        levels = np.where(is_alone & ~self.has[sample, which], sample, levels)
        return Loading(levels, self.responses.weights(which))

    def covariances(self, values: Values, first: Loading, second: Loading) -> np.ndarray:
        root = np.asarray(self._sds(values)[:, None] * self.correlations.factor(values))
        return (first.where == second.where) * np.vecdot(
            first.weights @ root, second.weights @ root
        )

    def parts(self) -> dict[str, Loader]:
        return {}

    def jitter(self, values: Values) -> Real:
        return self.fitted.weights @ (_JITTER * self._sds(values) ** 2)

    def _sds(self, values: Values) -> Array:
        each = [values[name] for name in self.sd_names]
        return array_module(each).stack(each)

    def _places(self, table: pd.DataFrame) -> np.ndarray:
        time = [] if self.setting.time is None else [self.setting.time.locate(table)]
        return np.column_stack([self.setting.space.locate(table), *time])


def _never_together(has: np.ndarray, labels: Sequence[str]) -> list[str]:
    apart = np.argwhere(np.triu(has.T.astype(int) @ has == 0))
    return [
        f"No row has both {labels[i]} and {labels[j]}, so the correlation of their noise stays at "
        "its prior. If one sample gave both, put its values in one row."
        for i, j in apart[:1]
    ]
