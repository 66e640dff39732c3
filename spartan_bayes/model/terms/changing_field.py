"""Any field, changing in time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.io.times import TIME
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.terms.base import Setting
from spartan_bayes.model.terms.dynamics import Dynamics, dynamics_for
from spartan_bayes.model.terms.field import NODE, FieldTerm, unweighted
from spartan_bayes.model.time_axis import TimeAxis
from spartan_bayes.solvers.components import Continuous, Loading, Markov, Prior
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.sparse.markov import markov_field
from spartan_bayes.solvers.time.choice import check_slices, suits_slices
from spartan_bayes.solvers.time.components import Changing, Scattered, Slices
from spartan_bayes.solvers.time.laws import FOREVER
from spartan_bayes.solvers.time.relaxing import mean_correlation

STATION = "station"


@dataclass(frozen=True, eq=False)
class ChangingField(FieldTerm):
    """It has the parameters of `field`, and those of its `dynamics`."""

    field: FieldTerm
    axis: TimeAxis
    dynamics: Dynamics

    @classmethod
    def of(cls, field: FieldTerm, setting: Setting) -> Self:
        axis, priors = setting.time, Priors(setting.priors)
        assert axis is not None
        dynamics = dynamics_for(setting.spec)(axis, priors, field.suffix)
        component = _component(field, dynamics, setting, priors)
        own = Declared(priors, [axis.column], shown=dynamics.shown, notices=_notices(component))
        if isinstance(component, Slices):
            places = STATION if field.component.is_kriged else NODE
            coords = {TIME: axis.labels(component.times)}
            coords |= {STATION: np.arange(component.places)} if places == STATION else {}
            own = replace(own, dims={field.effect_name: (TIME, places)}, coords=coords)
        declared = Declared.joined(setting.priors, [field.declared, own])
        fitted = unweighted(np.column_stack([field.fitted.where, axis.fitted]))
        parts = field.label, field.effect_name, declared, component, fitted
        return cls(*parts, field.space, field.suffix, field, axis, dynamics)

    @property
    def is_multimodal(self) -> bool:
        return self.field.is_multimodal

    def sample(self) -> dict[str, Array]:
        return self.field.sample() | self.dynamics.sample()

    def prior(self, values: Values) -> Changing:
        return Changing(self.field.prior(values), self.dynamics.law(values))  # type: ignore[type-var]

    def prior_in_space(self, values: Values) -> Prior:
        return self.field.prior(values)

    def loading(self, table: pd.DataFrame) -> Loading:
        times, first = self.axis.locate(table), self.axis.times[0]
        if (
            self.dynamics.example.origin > -FOREVER
            and (early := np.flatnonzero(times < first)).size
        ):
            raise ValueError(
                f"This field starts at {self.axis.spelt(first)}, and row {listing(early)} of the "
                "targets lies before that. To start it earlier, fit with a row of that time whose "
                "response is missing."
            )
        return unweighted(np.column_stack([self.space.locate(table), times]))

    def covariances(self, values: Values, first: Loading, second: Loading) -> np.ndarray:
        places = (Loading(each.where[:, :-1], each.weights) for each in (first, second))
        in_space, prior = self.field.covariances(values, *places), self.prior(values)
        earlier = np.minimum(first.where[:, -1], second.where[:, -1])
        lags = np.abs(first.where[:, -1] - second.where[:, -1])
        if self.dynamics.relaxes:
            assert isinstance(self.field.component, Markov)
            return in_space * mean_correlation(
                markov_field(self.field.component).modes, prior, lags
            )
        return np.asarray(in_space * prior.law.variance(earlier) * prior.law.step(lags).carry)

    def jitter(self, values: Values) -> Real:
        return self.field.jitter(values)

    def variance(self, values: Values) -> Real:
        return self.field.variance(values)

    def tidy(self, draws: Draws) -> Draws:
        return self.field.tidy(draws)

    def findings(self, draws: Draws) -> dict[str, str]:
        return self.field.findings(draws)


def _component(
    field: FieldTerm, dynamics: Dynamics, setting: Setting, priors: Priors
) -> Slices | Scattered:
    assert setting.time is not None
    space, example, spec = field.component, dynamics.example, setting.spec
    times, slice_of = np.unique(setting.time.fitted, return_inverse=True)
    if isinstance(space, Markov):
        count, place_of = space.structure.size, field.fitted.where
    else:
        assert isinstance(space, Continuous)
        if dynamics.relaxes:
            raise ValueError(
                "dynamics='relaxation' follows the energy of a field on a lattice or a graph. On "
                "a grid, pass field='bg-lattice' or 'spartan-lattice'; else use dynamics='ar1'."
            )
        repeats = Repeats(field.fitted.where)
        count, place_of = len(repeats.sites), repeats.site_of
        if dynamics.needs_slices and spec.solver == "vecchia":
            raise ValueError("time_start='innovation' needs an exact solver. Drop one of the two.")
        cells = len(np.unique(slice_of * count + place_of))
        chosen = dynamics.needs_slices or suits_slices(count, len(times), cells, spec.solver)
        if not priors.settle("by_slices" + field.suffix, float(chosen)):
            return Scattered(space.example, space.resolution, example.has_memory)
    slices = Slices(space, example, times, count, slice_of * count + place_of, dynamics.relaxes)
    check_slices(slices)
    return slices


def _notices(component: Slices | Scattered) -> list[str]:
    if not isinstance(component, Slices) or component.space.is_kriged:
        return []
    cells = np.unique(component.cells)
    if len(np.unique(cells % component.places)) < len(cells):
        return []
    return [
        "No area has values at two times, so the data say little of how the field changes. If the "
        "rows of one area should go together, name the column of its labels with id=."
    ]
