"""The fields of several responses, as mixtures of independent ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.io.results import RESPONSE
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import WHICH
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.responses.correlations import Correlations
from spartan_bayes.model.responses.design import JointDesign
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.field import FieldTerm
from spartan_bayes.model.terms.model_fields import Builder
from spartan_bayes.solvers.components import Loading
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.mixed import Mixed, Mixing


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
    """A response has its own sd. Its other parameters are those of the field that it adds."""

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
        each = [*(own.sample() for own in self.fields), self.correlations.sample()]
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
