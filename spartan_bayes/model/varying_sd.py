"""`varying_sd=`: a factor on all that the trend leaves, which changes with place and covariates.

Its logarithm is linear in a basis: smooth bumps over the region, and the covariates. Each column
has mean zero over the data, so the factor is 1 at a typical row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import softmax

from spartan_bayes._checks import listing
from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.distributions.non_centered import base_of
from spartan_bayes.io.columns import find_column, matching_names
from spartan_bayes.model.declared import Declared
from spartan_bayes.model.draws import thin
from spartan_bayes.model.formula import expressions
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.formula.regressors import Regressors
from spartan_bayes.model.formula.specials import INTERCEPT, Product, columns_in
from spartan_bayes.model.priors.declaration import Priors, PriorSource
from spartan_bayes.model.sites import substituted
from spartan_bayes.model.spaces.base import Space
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.space.neighbors import SearchFrame, max_min_order

BUMPS, SLOPES = "log_sd_bumps", "log_sd_beta"
_BASE = base_of("log_sd")
_BUMP_SD, _SLOPE_SD = 0.35, 0.3
_BUMPS_BY_ROWS = (100, 10_000), (9, 20)
# Of a bump. A few wild values would otherwise widen the intervals of a whole region without limit.
_HIGHEST = 1.5
_WIDTH = 0.5  # of a bump, in distances to the next
_MOST_SITES_FOR_CENTRES, _ROUNDS = 5000, 15
_WORTH_NAMING = 1.2


@dataclass(frozen=True, eq=False)
class VaryingSd:
    """The basis has a column for each of the `centres`, and then those of the `covariates`.

    Attributes:
        moments: The means and the sds by which the basis is standardised.
        fitted: The basis at the fitted rows.
    """

    declared: Declared
    space: Space
    centres: np.ndarray
    covariates: Regressors | None
    moments: np.ndarray
    fitted: np.ndarray

    @classmethod
    def build(
        cls,
        names: Sequence[str],
        table: pd.DataFrame,
        design: Design,
        space: Space,
        source: PriorSource,
    ) -> Self:
        priors, rows = Priors(source), design.rows
        covariates = _covariates(names, table, design) if names else None
        sites = space.positions(table.iloc[rows])
        centres = priors.settle(BUMPS, _centres(sites))
        if len(centres) == 0 and covariates is None:
            raise ValueError(
                "varying_sd=True needs coords with several places, over which the sd can vary. "
                "Name covariates for it instead, as in varying_sd=['depth']."
            )
        of_covariates = np.empty((len(rows), 0)) if covariates is None else covariates.fitted[:, 1:]
        basis = np.hstack([_bumps(sites, centres), of_covariates])
        sds = np.append(np.full(len(centres), 1 / _BUMP_SD), of_covariates.std(axis=0) / _SLOPE_SD)
        moments = priors.settle("log_sd_moments", np.array([basis.mean(axis=0), sds]))
        if len(centres):
            priors.described[BUMPS] = (
                f"Normal(0, {1 / moments[1, 0]:g}) for each of {len(centres)}, "
                f"bent to stay within {_HIGHEST:g} of 0"
            )
        if covariates:
            priors.described[SLOPES] = f"Normal(0, {_SLOPE_SD:g}) for each standardised covariate"
        declared = Declared(
            priors,
            covariates.columns if covariates else (),
            covariates.amounts if covariates else (),
            shown=[SLOPES],
            unlisted=[BUMPS],
            dims={BUMPS: ("bump",), SLOPES: ("sd_term",)},
            coords={
                "bump": np.arange(len(centres)),
                "sd_term": covariates.names[1:] if covariates else [],
            },
            notices=covariates.notices if covariates else (),
            has_many_parameters=len(centres) > 0,
        )
        basis -= moments[0]
        return cls(declared, space, centres, covariates, moments, basis)

    @property
    def names(self) -> list[str]:
        return [BUMPS] * bool(len(self.centres)) + [SLOPES] * bool(self.covariates)

    def sample(self) -> dict[str, Array]:
        z = jnp.asarray(numpyro.sample(_BASE, dist.Normal().expand(self.fitted.shape[1:])))
        bumps, slopes = jnp.split(z / self.moments[1], [len(self.centres)])
        both = {BUMPS: _HIGHEST * jnp.tanh(bumps / _HIGHEST), SLOPES: slopes}
        values: dict[str, Array] = {name: both[name] for name in self.names}
        return values | substituted(values)

    def basis(self, table: pd.DataFrame) -> np.ndarray:
        """For any rows; NaN where one lacks a covariate."""
        basis, bumps = np.zeros((len(table), self.fitted.shape[1])), len(self.centres)
        if bumps:
            found = _bumps(self.space.positions(table), self.centres)
            basis[:, :bumps] = found - self.moments[0, :bumps]
        if self.covariates:
            basis[:, bumps:] = self.covariates.at(table)[:, 1:] - self.moments[0, bumps:]
        return basis

    def by_place_alone(self) -> Self:
        """For its `basis`, with every covariate at its mean."""
        return replace(self, covariates=None, declared=replace(self.declared, columns=()))

    def log_factor(self, basis: Array, values: Values) -> Array:
        """(rows,) for one draw, or (draws, rows) for values of shape (draws, 1, ...)."""
        own = [values[name] for name in self.names]
        coefficients = array_module(own).concatenate(own, axis=-1)
        return basis @ coefficients if coefficients.ndim == 1 else coefficients[:, 0] @ basis.T

    def findings(self, draws: Draws) -> dict[str, str]:
        basis = self.fitted[:: 1 + len(self.fitted) // _MOST_SITES_FOR_CENTRES]
        own = {name: each[:, None] for name, each in thin(draws, 200).items()}
        logs = np.asarray(self.log_factor(basis, own))
        order = np.argsort(logs.mean(axis=0))
        tenth = max(len(order) // 10, 1)
        ratios = np.exp(logs[:, order[-tenth:]].mean(axis=1) - logs[:, order[:tenth]].mean(axis=1))
        low, middle, high = np.quantile(ratios, [0.025, 0.5, 0.975])
        if low < _WORTH_NAMING:
            return {"spread": "the sd shows no clear change over the data"}
        return {
            "spread": f"the sd is {middle:.1f} times as large ({low:.1f} to {high:.1f}) in the "
            "most variable tenth of the data as in the least"
        }


def _covariates(names: Sequence[str], table: pd.DataFrame, design: Design) -> Regressors:
    terms: list[Product] = [
        (expressions.Expression.of_column(name),)
        if matching_names(table.columns, name)
        else (expressions.parse(name),)
        for name in dict.fromkeys(names)
    ]
    for name in columns_in(terms):
        column = find_column(table, name, "varying_sd")
        if matching_names(design.responses, column):
            raise ValueError(
                f"varying_sd names the response, {name!r}, which is unknown at the targets. "
                "For a spread that grows with the level, use warp=True."
            )
        if (missing := design.rows[table[column].isna().to_numpy()[design.rows]]).size:
            raise ValueError(
                f"Column {name!r} (varying_sd) is missing in row {listing(missing)}. "
                "Fill it in, or drop those rows."
            )
    found = Regressors([INTERCEPT, *terms], table, design.rows, "of varying_sd")
    if len(found.names) == 1 or not np.ptp(found.fitted[:, 1:], axis=0).all():
        raise ValueError(
            f"A covariate of varying_sd ({', '.join(names)}) is the same in every row. Drop it."
        )
    return found


def _centres(sites: np.ndarray) -> np.ndarray:
    """Spread evenly over where the sites lie, by k-means on an even sample of them."""
    count = round(np.exp(np.interp(np.log(len(sites)), *np.log(_BUMPS_BY_ROWS))))
    if sites.shape[1] == 0:
        return np.empty((0, 0))
    frame = SearchFrame.of(sites)  # so that ties on a grid fall alike in any units
    points = frame(sites)
    order, gaps = max_min_order(points, count=min(len(sites) // 2 + count, _MOST_SITES_FOR_CENTRES))
    points = points[order[gaps > 0]]
    centres = points[:count]
    for _ in range(_ROUNDS):
        nearest = np.unique(cdist(points, centres).argmin(axis=1), return_inverse=True)[1]
        totals = np.column_stack([np.bincount(nearest, axis) for axis in points.T])
        centres = totals / np.bincount(nearest)[:, None]
    return frame.invert(centres) if len(centres) > 1 else np.empty((0, 0))


def _bumps(sites: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """They add up to 1, so beyond the data the sd stays that of the nearest part of the region."""
    if len(centres) == 0:
        return np.empty((len(sites), 0))
    width = _WIDTH * np.sort(cdist(centres, centres), axis=1)[:, 1].mean()
    return softmax(cdist(sites, centres, "sqeuclidean") / (-2 * width**2), axis=1)
