"""The ordinary coefficients of the formula's right side, and their prior."""

import functools
import itertools
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.io.columns import as_numbers, find_column, matching_names
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.priors.declaration import GivenPrior, Priors, PriorSource, describe
from spartan_bayes.model.priors.parameter_sites import ByFrame
from spartan_bayes.model.terms.base import Loader, Profile, Term
from spartan_bayes.solvers.components import Levels, Loading
from spartan_bayes.solvers.trend import Trend

BETA = "beta"
IS_KNOWN = "_beta_is_known"  # among the values, though its prior is Gaussian
_PROFILE_POINTS = 200


@dataclass(frozen=True, eq=False)
class Coefficients(Term):
    """beta = to_beta @ gamma, where gamma multiplies orthogonal columns of unit size.

    Working in gamma keeps the algebra well conditioned whatever the covariates' units and origin,
    and the default prior, which is isotropic in gamma, does not depend on them either.

    Attributes:
        table: All the rows, of which `design.rows` are fitted.
        estimate: gamma by least squares, or as the user fixed it.
        trend: The prior of gamma, if it is Gaussian or fixed.
        other_prior: Otherwise, that of beta.
        residual_sd: Of the working response about `estimate`.
        has_free_level: Whether the level is left to a field that says nothing of it.
    """

    is_trend: ClassVar[bool] = True

    design: Design
    table: pd.DataFrame
    to_beta: np.ndarray
    to_gamma: np.ndarray
    estimate: np.ndarray
    trend: Trend | None
    other_prior: dist.Distribution | None
    residual_sd: float
    has_free_level: bool

    @classmethod
    def build(
        cls,
        design: Design,
        table: pd.DataFrame,
        source: PriorSource,
        working_response: np.ndarray,
        scale: float,
        levelless_field: str | None = None,
    ) -> Self:
        """The coefficients of the design's matrix.

        Args:
            working_response: The response on the scale of the linear predictor, less any offset.
            scale: The unit of the default prior's sd.
            levelless_field: The name of a field in the model that says nothing of the level.
        """
        priors, (count, width) = Priors(source), design.matrix.shape
        orthonormal, triangle = np.linalg.qr(design.matrix)
        signs = np.sign(triangle.diagonal())
        basis = orthonormal * signs * np.sqrt(count)
        to_gamma = triangle * signs[:, None] / np.sqrt(count)
        to_beta, estimate = np.linalg.inv(to_gamma), basis.T @ working_response / count
        given, trend, other_prior = priors.take(BETA), None, None
        if given is None:
            trend, text = cls.default_prior(design, priors, basis, working_response, scale)
        elif isinstance(given, dist.Distribution):
            _check_shape(given.shape(), design)
            trend, text = _gaussian_trend(given, to_gamma, to_beta), describe(given)
            other_prior = given if trend is None else None
        else:
            fixed = _fixed_values(given, design)
            estimate, text = to_gamma @ fixed, f"fixed at {fixed.tolist()}"
            trend = Trend.fixed(estimate)
        if levelless_field:
            trend = _with_flat_level(trend, basis, levelless_field)
            text += "; flat in the level, which the data cannot tell"
        if width:
            priors.described[BETA] = text
        freedom = count - width + (0 if trend is None else trend.known)
        residual_sd = float(np.sqrt(np.sum((working_response - basis @ estimate) ** 2) / freedom))
        declared = Declared(
            priors,
            design.fixed_columns,
            design.amounts,
            dims={BETA: ("term",)},
            coords={"term": design.terms},
        )
        return cls(
            label="coefficients",
            effect_name=BETA,
            declared=declared,
            component=Levels(1, width),
            fitted=one_level(basis),
            design=design,
            table=table,
            to_beta=to_beta,
            to_gamma=to_gamma,
            estimate=estimate,
            trend=trend,
            other_prior=other_prior,
            residual_sd=residual_sd,
            has_free_level=bool(levelless_field),
        )

    @staticmethod
    def default_prior(
        design: Design,
        priors: Priors,
        basis: np.ndarray,
        working_response: np.ndarray,
        scale: float,
    ) -> tuple[Trend, str]:
        """That of gamma, and its description."""
        default = np.array([working_response.mean(), priors.defaults.beta_spreads * scale])
        level, spread = priors.settle(BETA, default)
        text = (
            f"Normal, sd {spread:.3g}: the level about {level:.4g}, "
            "and each standardised effect about 0"
        )
        return Trend.of(level * basis.mean(axis=0), np.eye(basis.shape[1]) / spread**2), text

    def sample(self) -> dict[str, Array]:
        return {}

    @property
    def is_fixed(self) -> bool:
        return self.trend is not None and self.trend.known == len(self.estimate)

    def sample_unless_gaussian(self) -> dict[str, Array]:
        """Draw beta inside a NumPyro model, if it cannot be integrated out."""
        return {} if self.other_prior is None else self.sample_beta()

    def sample_beta(self) -> dict[str, Array]:
        """Draw it under any proper prior. `prior` then takes it as known."""
        if self.is_fixed:
            return {BETA: self.to_beta @ self.estimate} if len(self.estimate) else {}
        if (prior := self.other_prior) is None:
            trend = self.prior({})
            # By QR, since the covariance of coefficients on far-off covariates is all but singular.
            upper = np.linalg.qr(trend.colour(np.eye(len(self.estimate))) @ self.to_beta.T).R
            root = upper.T * np.sign(upper.diagonal())
            prior = dist.MultivariateNormal(self.to_beta @ trend.mean, scale_tril=root)
        if not prior.event_dim:
            prior = prior.expand((len(self.estimate),)).to_event(1)
        if getattr(prior.support, "base_constraint", None) is constraints.real:
            prior = ByFrame(
                prior, self.to_beta @ self.estimate, self.to_beta * self.residual_sd / 3
            )
        beta = jnp.asarray(numpyro.sample(BETA, prior), float)
        return {BETA: beta} if self.trend is None else {BETA: beta, IS_KNOWN: np.ones(())}

    def prior(self, values: Values) -> Trend:
        """Under a prior that is not Gaussian, beta is taken as known if drawn, and else as flat."""
        if self.trend is not None and IS_KNOWN not in values:
            return self.trend
        if BETA in values:
            return Trend.fixed(self.effects(values[BETA])[0])
        return Trend.flat(len(self.estimate))

    def log_prior_left_out(self, values: Values) -> Real:
        """The log prior of beta, where `prior` takes it to be flat."""
        if (prior := self.other_prior) is None:
            return 0.0
        return jnp.where(prior.support(values[BETA]), prior.log_prob(values[BETA]), -jnp.inf).sum()

    def prior_draw(self, key: jax.Array) -> dict[str, Array]:
        """In a direction in which the prior is flat, beta is at its centre."""
        if self.other_prior is not None:
            shape = () if self.other_prior.shape() else (len(self.estimate),)
            return {BETA: self.other_prior.sample(key, shape)}
        trend = self.prior({})
        precisions, axes = np.linalg.eigh(trend.precision)
        is_proper = precisions > 1e-12 * precisions.max(initial=0.0)
        root = np.pad(
            axes[:, is_proper] / np.sqrt(precisions[is_proper]), ((trend.known, 0), (0, 0))
        )
        gamma = trend.mean + root @ jax.random.normal(key, root.shape[1:])
        return {BETA: self.record(gamma[None])} if len(gamma) else {}

    def loading(self, table: pd.DataFrame) -> Loading:
        return one_level(self.design.at(table) @ self.to_beta)

    def quiet_loading(self, table: pd.DataFrame) -> Loading:
        return one_level(self.design.at(table, warn_beyond=False) @ self.to_beta)

    def parts(self) -> dict[str, Loader]:
        return {label: functools.partial(self._part, label) for label in self.design.term_slices}

    def part_columns(self, label: str) -> list[str]:
        return self.design.term_columns[label]

    def profiles(self) -> dict[str, Profile]:
        columns = self.design.term_columns
        return {label: self._profile_of(label) for label in columns if columns[label]}

    def slope(self, label: str, table: pd.DataFrame) -> Loading:
        """The loading on the coefficient of a term that has one column, or none if dropped."""
        row = self.to_beta[self.design.term_slices.get(label, slice(0))].sum(axis=0)
        return one_level(np.tile(row, (len(table), 1)))

    def record(self, effects: Array) -> Array:
        return effects[..., 0, :] @ self.to_beta.T

    def effects(self, recorded: Array) -> Array:
        return (self.to_gamma @ recorded)[None]

    def _part(self, label: str, table: pd.DataFrame) -> Loading:
        """A fitted value stands in for a column that only other terms read, if it is not whole."""
        own, filled = self.design.term_columns[label], {}
        for name in dict.fromkeys(itertools.chain(*self.design.term_columns.values())):
            found = matching_names(table.columns, name)
            if name in own or (len(found) == 1 and table[found[0]].notna().all()):
                argument = f"The formula's term {label}, at the targets,"
                filled[name] = table[find_column(table, name, argument)].array
            else:
                filled[name] = self._column(name, self.design.rows[:1].repeat(len(table))).array
        columns, frame = self.design.term_slices[label], pd.DataFrame(filled, range(len(table)))
        matrix = self.design.at(frame, warn_beyond=bool(own))
        return one_level(matrix[:, columns] @ self.to_beta[columns])

    def _profile_of(self, label: str) -> Profile:
        """Less its mean over the data, and at fitted rows, where every expression is defined."""
        design = self.design
        columns, names = design.term_slices[label], design.term_columns[label]
        matrix = design.matrix[:, columns]
        at = pd.DataFrame({name: self._column(name, design.rows) for name in names})
        amounts = [name for name in names if name in design.amounts and at[name].nunique() > 2]
        if len(amounts) > 1 and matrix.shape[1] == 1:  # a line along the product or the ratio
            at, amounts = pd.DataFrame({label: matrix[:, 0]}), [label]
        categories = [name for name in at.columns if name not in amounts]
        cells = at[categories]
        if amounts:
            x = as_numbers(at[amounts[0]], "a covariate")
            if at[amounts[0]].dtype.kind != "M":  # only dates are shown in their own type
                at[amounts[0]] = x
            cells = cells.assign(**{amounts[0]: _thinned(x)})
        rows = cells.drop_duplicates().sort_values(list(cells.columns), key=_sortable).index
        weights = (matrix[rows] - matrix.mean(axis=0)) @ self.to_beta[columns]
        rug = at[amounts[0]] if amounts else None
        return Profile(at.iloc[rows].reset_index(drop=True), one_level(weights), rug)

    def _column(self, name: str, rows: np.ndarray) -> pd.Series:
        column = self.table[find_column(self.table, name, "The formula")]
        return column.iloc[rows].reset_index(drop=True)


def _thinned(x: np.ndarray) -> np.ndarray:
    """Which step each value lies in. The least and the greatest have their own.

    The steps follow both rank and size, so that they also resolve a skewed covariate.
    """
    ranks = np.unique(x, return_inverse=True)[1]
    share = ((x - x.min()) / np.ptp(x) + ranks / ranks.max()) / 2
    return np.ceil(share * (_PROFILE_POINTS - 2)) + (x == x.max())


def _sortable(column: pd.Series) -> pd.Series:
    """Labels may be a mix of numbers and text."""
    return column.astype(str) if column.dtype == object else column


def one_level(weights: np.ndarray) -> Loading:
    return Loading(np.zeros(len(weights), int), weights)


def _fixed_values(given: GivenPrior, design: Design) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            "priors['beta'] must be a NumPyro distribution, or finite numbers that fix the "
            f"coefficients of {', '.join(design.terms)}."
        )
    _check_shape(values.shape, design)
    return np.broadcast_to(values, len(design.terms))


def _check_shape(shape: tuple[int, ...], design: Design) -> None:
    if shape not in ((), (len(design.terms),)):
        raise ValueError(
            f"priors['beta'] has shape {shape}. Give one for all terms, or one entry for each "
            f"of the {len(design.terms)}: {', '.join(design.terms)}."
        )


def _gaussian_trend(
    prior: dist.Distribution, to_gamma: np.ndarray, to_beta: np.ndarray
) -> Trend | None:
    width = len(to_beta)
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if type(prior) is dist.Normal:
        precision = np.diag(np.broadcast_to(np.asarray(prior.scale, float) ** -2, width))
    elif type(prior) is dist.MultivariateNormal:
        precision = np.asarray(prior.precision_matrix, float)
    else:
        return None
    mean = np.broadcast_to(np.asarray(prior.loc, float), width)
    return Trend.of(to_gamma @ mean, to_beta.T @ precision @ to_beta)


def _with_flat_level(trend: Trend | None, basis: np.ndarray, field: str) -> Trend:
    """Only contrasts of the data then count."""
    level = basis.mean(axis=0)
    if trend is None or trend.known or not np.allclose(basis @ level, 1.0):
        raise ValueError(
            f"field={field!r} has no mean of its own, so it needs an intercept in the formula, "
            "and a Normal prior on beta or the default one."
        )
    precision = np.asarray(trend.precision)
    along = precision @ level
    return Trend.of(np.asarray(trend.mean), precision - np.outer(along, along) / (level @ along))
