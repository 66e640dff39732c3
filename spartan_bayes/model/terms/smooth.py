"""A penalised spline of one covariate, whose smoothness is inferred: `s(depth)`."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from spartan_bayes._checks import suggestion, warn
from spartan_bayes._types import Array, Values
from spartan_bayes.io.columns import find_column
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.expressions import Expression
from spartan_bayes.model.formula.regressors import Regressors
from spartan_bayes.model.formula.specials import Constant, TermCall
from spartan_bayes.model.priors.declaration import Priors
from spartan_bayes.model.terms.base import Profile, Setting, Term
from spartan_bayes.model.terms.effect_prior import effect_prior
from spartan_bayes.model.terms.names import stem_of
from spartan_bayes.model.terms.spline_basis import SplineBasis
from spartan_bayes.solvers.components import Levels, Loading
from spartan_bayes.solvers.trend import Trend

_DEFAULT_KNOTS = 20
_PROFILE_POINTS = 100
_ROUNDING = 1e-9  # of the range, within which two values are one
_QUIET_MARGIN = 0.1  # of the range; nearly every map has a few cells just beyond the data
_OPTIONS = ("k", "period")
_NO_FIXED_PENALTY = (
    "To set the smoothness, fix its sd with priors=. For no penalty, use bs(x, df=5)."
)
_INSTEAD_OF_MGCV = {
    "by": "For a curve in each category, write bs(x, df=5):soil. For a coefficient that differs "
    "between groups or places, write (1 + w | station) or vary(w).",
    "bs": "It is always a cubic regression spline. For a cyclic one, give period=. For groups, "
    "write (1 | station).",
    "fx": _NO_FIXED_PENALTY,
    "sp": _NO_FIXED_PENALTY,
    "df": "Give the number of knots as k=.",
    "knots": "Give the number of knots as k=.",
}


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """The effects are those of the basis's curves, which share one sd, and then that of its line.

    That sd is the prior's root mean square, over the fitted rows, of the departure from a line.

    Attributes:
        line_sd: None for a cyclic smooth, and where the fixed part has the line already.
        positions: Where `profile` shows the curve, in the covariate's own type.
        rug: The fitted values, in that type.
    """

    is_trend: ClassVar[bool] = True

    covariate: Regressors
    basis: SplineBasis
    sd_name: str
    line_sd: float | None
    spread: float
    positions: pd.Series
    rug: pd.Series

    @classmethod
    def build(cls, special: TermCall, setting: Setting) -> Self:
        design, priors = setting.design, Priors(setting.priors)
        _check_call(special, setting)
        covariate = Regressors.of(special.arguments[0], setting.table, design.rows, special.label)
        x, period = covariate.fitted[:, 0], _period(special)
        name = stem_of(special, design.specials) + setting.suffix
        knots = priors.settle(f"knots_{name}", _knots(special, x, period))
        basis = SplineBasis(knots, x, is_cyclic=period is not None)
        needs_line = period is None and not _spans(design.matrix, basis.line(x))
        line_sd = priors.settle(
            f"line_sd_{name}", priors.defaults.beta_spreads * setting.spread if needs_line else None
        )
        priors.declare(f"sd_{name}", dist.HalfNormal(priors.defaults.term_spreads * setting.spread))

        fitted = _loading(basis, x, has_line=line_sd is not None)
        width = fitted.weights.shape[1]
        declared = Declared(
            priors,
            columns=covariate.columns,
            amounts=covariate.amounts,
            shown=[f"sd_{name}"],
            dims={f"effect_{name}": (f"basis_{name}",)},
            coords={f"basis_{name}": np.arange(width)},
            facts={name: f"{'cyclic' if period else 'natural'} cubic spline, {len(knots)} knots"},
        )
        return cls(
            label=special.label,
            effect_name=f"effect_{name}",
            declared=declared,
            component=Levels(1, width),
            fitted=fitted,
            covariate=covariate,
            basis=basis,
            sd_name=f"sd_{name}",
            line_sd=line_sd,
            spread=setting.spread,
            positions=_in_own_type(_along(knots), special.arguments[0], setting.table),
            rug=_in_own_type(np.unique(x), special.arguments[0], setting.table),
        )

    def sample(self) -> dict[str, Array]:
        return {self.sd_name: self.declared.priors.sample(self.sd_name)}

    def prior(self, values: Values) -> Trend:
        line = [] if self.line_sd is None else [self.line_sd]
        sds, repeats = [values[self.sd_name], *line], [len(self.basis.knots) - 2, *[1] * len(line)]
        return effect_prior(sds, np.full(len(sds), self.spread), repeats=repeats)

    def loading(self, table: pd.DataFrame) -> Loading:
        x, (lower, upper) = self.covariate.at(table)[:, 0], self.basis.knots[[0, -1]]
        margin = _QUIET_MARGIN * (upper - lower)
        if not self.basis.is_cyclic and np.any((x < lower - margin) | (x > upper + margin)):
            # With no count of rows, every tile of a map gives the same warning, and it shows once.
            first, last = (
                f"{end:%Y-%m-%d}" if isinstance(end, pd.Timestamp) else f"{end:g}"
                for end in self.rug.iloc[[0, -1]]
            )
            warn(
                f"Some targets lie far beyond the range of {self.label}, which was fitted from "
                f"{first} to {last}. There the smooth goes on as a straight line, which the data "
                "cannot confirm. Treat those results with care, or leave those targets out."
            )
        return _loading(self.basis, x, self.line_sd is not None)

    def quiet_loading(self, table: pd.DataFrame) -> Loading:
        x = self.covariate.at(table, warn_beyond=False)[:, 0]
        return _loading(self.basis, x, self.line_sd is not None)

    def profile(self) -> Profile:
        loading = _loading(self.basis, _along(self.basis.knots), self.line_sd is not None)
        return Profile(self.positions.to_frame(), loading, self.rug)

    def record(self, effects: Array) -> Array:
        return effects[..., 0, :]

    def effects(self, recorded: Array) -> Array:
        return recorded[None]


def _loading(basis: SplineBasis, x: np.ndarray, has_line: bool) -> Loading:
    weights = np.column_stack([basis.curves(x), basis.line(x)]) if has_line else basis.curves(x)
    return Loading(np.zeros(len(x), dtype=np.int64), weights)


def _along(knots: np.ndarray) -> np.ndarray:
    return np.linspace(knots[0], knots[-1], _PROFILE_POINTS)


def _in_own_type(x: np.ndarray, expression: Expression, table: pd.DataFrame) -> pd.Series:
    """A column of dates is read as days since 1970, and shown as dates again."""
    shown = pd.Series(x, name=expression.label)
    if expression.plain_column is None:
        return shown
    column = table[find_column(table, expression.plain_column, "The formula")]
    if column.dtype.kind != "M":
        return shown
    stamps = np.round(x * 86_400e6).astype(np.int64).astype("datetime64[us]")
    return pd.Series(stamps, name=shown.name).dt.tz_localize("UTC").dt.tz_convert(column.dt.tz)


def _check_call(call: TermCall, setting: Setting) -> None:
    if len(call.arguments) > 1:
        raise ValueError(
            f"The term {call.label} has {len(call.arguments)} arguments, but a smooth takes one. "
            "Add a smooth for each covariate, as in s(a) + s(b), and name options, as in "
            "s(a, k=8). A surface over the coordinates is the field's job."
        )
    for option in call.options:
        if option not in _OPTIONS:
            remedy = _INSTEAD_OF_MGCV.get(option, f"Remove it.{suggestion(option, _OPTIONS)}")
            raise ValueError(
                f"The term {call.label} has the option {option}, but a smooth takes only k and "
                f"period. {remedy}"
            )
    for other in setting.design.specials:
        if isinstance(other, TermCall) and other is not call and _curve(other) == _curve(call):
            raise ValueError(
                f"The terms {call.label} and {other.label} are the same smooth twice. Keep one."
            )


def _curve(call: TermCall) -> tuple[str, str, Constant]:
    return call.function, call.arguments[0].label, call.options.get("period")


def _period(call: TermCall) -> float | None:
    period = call.options.get("period")
    if period is None:
        return None
    if isinstance(period, bool) or not isinstance(period, int | float) or not 0 < period < 1e300:
        raise ValueError(
            f"In the term {call.label}, period must be a positive number; got {period!r}. Give it "
            "in the covariate's units, or in days for dates, as in period=365.25 or period=2*np.pi."
        )
    return float(period)


def _knots(call: TermCall, x: np.ndarray, period: float | None) -> np.ndarray:
    """As in mgcv, `k` counts both ends of a cycle. It starts at the least value, not at zero."""
    values, covariate = _distinct(x, period), call.arguments[0].label
    found = f"{len(values)} distinct value{'s' * (len(values) > 1)}"
    found += " within the period" if period else ""
    if len(values) <= 3:
        raise ValueError(
            f"The term {call.label} needs at least 4 distinct values, but {covariate} has {found}. "
            f"Use {covariate} as an ordinary term, or as categories with C({covariate})."
        )
    count, least = call.options.get("k"), 4 if period else 3
    if count is None:
        count = min(_DEFAULT_KNOTS, len(values))
    if not isinstance(count, int) or not least <= count <= len(values):
        raise ValueError(
            f"In the term {call.label}, k must be a whole number from {least} to {len(values)}, "
            f"since {covariate} has {found}; got {count!r}. Change k, or leave it out."
        )
    if period:
        return x.min() + np.linspace(0.0, period, count)
    return np.quantile(values, np.linspace(0.0, 1.0, count))


def _distinct(x: np.ndarray, period: float | None) -> np.ndarray:
    values = np.unique(x if period is None else (x - x.min()) % period)
    before = -math.inf if period is None else values[-1] - period
    return values[np.diff(values, prepend=before) > _ROUNDING * (period or np.ptp(values))]


def _spans(matrix: np.ndarray, line: np.ndarray) -> bool:
    """Whether the columns give the standardised line, up to a constant."""
    centred = matrix - matrix.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    return bool(np.std(line - centred @ np.linalg.lstsq(centred, line)[0]) < 1e-7)
