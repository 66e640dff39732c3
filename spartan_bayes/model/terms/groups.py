"""Effects that differ between groups: `(1 | station)` and `(1 + w | station)`."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.grouping import Grouping
from spartan_bayes.model.formula.regressors import Regressors
from spartan_bayes.model.formula.specials import INTERCEPT, Bar, columns_in
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.terms.base import FAR_FROM_ZERO, Profile, Setting, Term
from spartan_bayes.model.terms.effect_prior import effect_prior
from spartan_bayes.model.terms.names import as_word, distinct, stem_of
from spartan_bayes.solvers.components import Levels, Loading
from spartan_bayes.solvers.trend import Trend

_JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Groups(Term):
    """Each level has its own coefficients, and all are drawn from one Gaussian.

    Attributes:
        correlation_names: Of the partial correlations, in the order that `effect_prior` takes.
            Those with the first coefficient are plain correlations.
        sizes: The root mean square of each coefficient's covariate, or 1 for categories.
    """

    bar: Bar
    grouping: Grouping
    regressors: Regressors
    sd_names: tuple[str, ...]
    correlation_names: tuple[str, ...]
    sizes: np.ndarray
    spread: float

    @classmethod
    def build(cls, special: Bar, setting: Setting) -> Self:
        table, rows, label = setting.table, setting.design.rows, special.label
        grouping = Grouping(special.factors, table, rows, label)
        notices = _check_levels(special, grouping, setting.has_dispersion)
        regressors = Regressors(special.terms, table, rows, label)
        sizes, slope_notices = _covariate_sizes(label, regressors)

        stem = stem_of(special, setting.design.specials) + setting.suffix
        endings = list(regressors.names)
        if special.terms[0] == INTERCEPT:
            endings[0] = ""
        sd_names = distinct(as_word("sd", stem, ending) for ending in endings)
        pairs = zip(*np.tril_indices(len(endings) * special.is_correlated, -1), strict=True)
        correlation_names = distinct(
            as_word("correlation", stem, endings[j], endings[i]) for i, j in pairs
        )
        priors = Priors(setting.priors)
        for name, size in zip(sd_names, sizes, strict=True):
            scale = priors.defaults.term_spreads * setting.spread / size
            # Groups trade off with a rough field down to none, as noise does.
            priors.declare(name, dist.HalfNormal(float(scale)), reaches_zero=True)
        for name in correlation_names:
            priors.declare(name, dist.Uniform(-1.0, 1.0), -1.0, 1.0)

        name = as_word(stem, special.endings[0])
        coords = {f"level_{name}": grouping.labels}
        if len(endings) > 1:
            coords[f"coefficient_{name}"] = np.array(regressors.names)
        declared = Declared(
            priors,
            columns=special.columns,
            amounts=list(dict.fromkeys(regressors.amounts + grouping.amounts)),
            shown=sd_names + correlation_names,
            dims={f"effect_{name}": tuple(coords)},
            coords=coords,
            facts={f"groups_{name}": f"{label}, {len(grouping):,} levels"},
            notices=notices + regressors.notices + slope_notices,
        )
        return cls(
            label=label,
            effect_name=f"effect_{name}",
            declared=declared,
            component=Levels(len(grouping), len(endings)),
            fitted=Loading(grouping.fitted, regressors.fitted),
            bar=special,
            grouping=grouping,
            regressors=regressors,
            sd_names=tuple(sd_names),
            correlation_names=tuple(correlation_names),
            sizes=sizes,
            spread=setting.spread,
        )

    def sample(self) -> dict[str, Array]:
        return {name: self.declared.priors.sample(name) for name in self.declared.shown}

    def prior(self, values: Values) -> Trend:
        return effect_prior(
            [values[name] for name in self.sd_names],
            self.spread / self.sizes,
            [values[name] for name in self.correlation_names],
        )

    def loading(self, table: pd.DataFrame) -> Loading:
        levels, weights = self.grouping.at(table), self.regressors.at(table)
        weights[levels < 0] = np.nan
        return Loading(np.maximum(levels, 0), weights)

    def in_new_groups(self, table: pd.DataFrame) -> Loading:
        return Loading(len(self.grouping) + np.arange(len(table)), self.regressors.at(table))

    @property
    def group_columns(self) -> tuple[str, ...]:
        names = columns_in([self.bar.factors])
        return tuple(name for name in names if name not in self.regressors.columns)

    def profile(self) -> Profile:
        count, width = len(self.grouping), len(self.sd_names)
        levels = np.repeat(np.arange(count), width)
        at = self.grouping.levels.iloc[levels].reset_index(drop=True)
        split_by = distinct([*at.columns, "coefficient"])[-1] if width > 1 else None
        if split_by:
            at[split_by] = self.regressors.names * count
        loading = Loading(levels, np.tile(np.eye(width), (count, 1)))
        return Profile(at, loading, is_ranked=True, split_by=split_by)

    def jitter(self, values: Values) -> Real:
        pairs = zip(self.sd_names, self.sizes, strict=True)
        return _JITTER * sum((values[name] * size) ** 2 for name, size in pairs)

    def record(self, effects: Array) -> Array:
        return effects[..., 0] if len(self.sd_names) == 1 else effects

    def effects(self, recorded: Array) -> Array:
        return recorded.reshape(len(self.grouping), len(self.sd_names))


def _check_levels(bar: Bar, grouping: Grouping, has_dispersion: bool) -> list[str]:
    """Refuse groups that the data can say nothing of, and return any notice."""
    if len(grouping) == 1:
        raise ValueError(
            f"The term {bar.label} has only one level, {grouping.labels[0]}, so nothing can "
            "differ between levels. Drop it from the formula, or give rows of other groups."
        )
    if len(grouping) < len(grouping.fitted):
        return []
    found = f"The term {bar.label} has one row a level"
    if grouping.is_fractional:
        raise ValueError(
            f"{found}, and its levels look like measurements. Group by a column whose values "
            "repeat. For a curve along a measurement, write a term like s(depth)."
        )
    if has_dispersion:
        raise ValueError(
            f"{found}, so it cannot be told from the scatter that each row has already. Drop it "
            "from the formula, or group by a column whose values repeat."
        )
    return [f"{found}, so it acts as overdispersion: it lets each row scatter by itself."]


def _covariate_sizes(label: str, regressors: Regressors) -> tuple[np.ndarray, list[str]]:
    """The size of each column, and a notice for each that lies far from zero."""
    sizes, notices = np.ones(len(regressors.names)), []
    for term, columns in regressors.slices.items():
        is_amount = any(name in regressors.amounts for name in regressors.term_columns[term])
        for index in range(columns.start, columns.stop):
            name, values = regressors.names[index], regressors.fitted[:, index]
            if not values.any():
                raise ValueError(
                    f"In the term {label}, {name} is zero in every row. Drop it from that term."
                )
            if not is_amount:
                continue
            mean, sd = values.mean(), values.std()
            sizes[index] = np.hypot(mean, sd)
            if abs(mean) > FAR_FROM_ZERO * sd and not np.isin(values, (0, 1)).all():
                notices.append(
                    f"In the term {label}, {name} has a mean of {mean:.4g} and an sd of only "
                    f"{sd:.3g}. Each group's line pivots at zero, far from the data, so its slope "
                    f"is hard to tell from its level. Write center({name}) in that term."
                )
    if not regressors.names:
        raise ValueError(f"The term {label} gives no coefficient. Drop it from the formula.")
    return sizes, notices
