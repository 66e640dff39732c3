"""The terms of several responses: their mixed fields, their noise, and each one's own terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.io.results import RESPONSE
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import WHICH
from spartan_bayes.model.likelihoods.gaussian import NOISE_SD
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.responses.correlations import Correlations
from spartan_bayes.model.responses.design import JointDesign
from spartan_bayes.model.terms.base import Loader, Profile, Setting, Term
from spartan_bayes.model.terms.effect_prior import effect_prior
from spartan_bayes.model.terms.field import FieldTerm
from spartan_bayes.model.terms.model_fields import Builder
from spartan_bayes.solvers.components import Loading, Prior, Scatter
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.mixed import Mixed, Mixing
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.trend import Trend

_JITTER = 1e-6  # of the noise's variance, since the algebra needs some noise in each row


@dataclass(frozen=True, eq=False)
class Responses:
    """What the terms share.

    Attributes:
        order: The responses' positions, from the most measured to the least. The first has a field
            to itself, and each later one adds another, so the formulas' order does not matter.
        spreads: As `Setting.spread`, in that order.
    """

    design: JointDesign
    order: np.ndarray
    spreads: np.ndarray

    @property
    def names(self) -> list[str]:
        return [self.design.names[at] for at in self.order]

    def weights(self, which: np.ndarray) -> np.ndarray:
        return 1.0 * (which[:, None] == self.order)


@dataclass(frozen=True, eq=False)
class MixedField(FieldTerm):
    """A response's field has its own sd. Its other parameters are those of the field that it adds."""

    responses: Responses
    fields: Sequence[FieldTerm]
    correlations: Correlations

    @classmethod
    def of(cls, build: Builder, responses: Responses, setting: Setting) -> Self:
        fields = [
            build(replace(setting, spread=float(spread), owns_anisotropy=not at), f"_{name}")
            for at, (name, spread) in enumerate(
                zip(responses.names, responses.spreads, strict=True)
            )
        ]
        first, priors = fields[0], Priors(setting.priors)
        correlations = Correlations(f"{first.label}_correlation", responses.names, priors)
        name = first.effect_name.removesuffix(f"_{responses.names[0]}")
        own = Declared(
            priors,
            shown=correlations.shown,
            unlisted=correlations.unlisted,
            dims={name: (RESPONSE, *first.declared.dims[first.effect_name])},
            coords={RESPONSE: [responses.design.labels[at] for at in responses.order]},
        )
        declared = Declared.joined(setting.priors, [*(each.declared for each in fields), own])
        fitted = Loading(first.fitted.where, responses.weights(responses.design.which))
        parts = first.label, name, declared, Mixed(first.component, len(fields)), fitted
        return cls(*parts, first.space, "", responses, fields, correlations)

    @property
    def is_multimodal(self) -> bool:
        return self.fields[0].is_multimodal

    def sample(self) -> dict[str, Array]:
        each = [own.sample() for own in (*self.fields, self.correlations)]
        return {name: value for values in each for name, value in values.items()}

    def prior(self, values: Values) -> Mixing:
        sds = self.variances(values) ** 0.5
        matrix = sds[:, None] * self.correlations.factor(values) / sds
        return Mixing(tuple(each.prior(values) for each in self.fields), matrix)

    def loading(self, table: pd.DataFrame) -> Loading:
        weights = self.responses.weights(table[WHICH].to_numpy())
        return Loading(self.fields[0].loading(table).where, weights)

    def covariances(self, values: Values, first: Loading, second: Loading) -> np.ndarray:
        matrix = np.asarray(self.prior(values).matrix)
        pairs = zip(
            self.fields, (first.weights @ matrix).T, (second.weights @ matrix).T, strict=True
        )
        return np.sum(
            [
                field.covariances(
                    values, Loading(first.where, a[:, None]), Loading(second.where, b[:, None])
                )
                for field, a, b in pairs
            ],
            axis=0,
        )

    def variances(self, values: Values) -> Array:
        """Of each response's field."""
        each = [field.variance(values) for field in self.fields]
        return array_module(each).stack(each)

    def covariance_at_a_place(self, values: Values) -> Array:
        root = self.variances(values)[:, None] ** 0.5 * self.correlations.factor(values)
        return root @ root.T

    def jitter(self, values: Values) -> Real:
        each = [field.jitter(values) for field in self.fields]
        return self.fitted.weights @ array_module(each).stack(each)

    def tidy(self, draws: Draws) -> Draws:
        return self.fields[0].tidy(draws)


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


def _never_together(has: np.ndarray, labels: Sequence[str]) -> list[str]:
    apart = np.argwhere(np.triu(has.T.astype(int) @ has == 0))
    return [
        f"No row has both {labels[i]} and {labels[j]}, so the correlation of their noise stays at "
        "its prior. If one sample gave both, put its values in one row."
        for i, j in apart[:1]
    ]
