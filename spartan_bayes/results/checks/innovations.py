"""The errors of predicting each site from those before it, in max-min order.

Under the model they are independent and Gaussian. The first ones are predictions across the whole
region, and the last ones from next door, so between them they test every lag.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist, squareform

from spartan_bayes._types import Array, Values
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.model.engines.integrated import IntegratedEngine
from spartan_bayes.model.model import Model
from spartan_bayes.results.checks.walk import Walk
from spartan_bayes.solvers.components import Continuous, Levels
from spartan_bayes.solvers.covariance import Covariance
from spartan_bayes.solvers.covariance_tables import stretch_of
from spartan_bayes.solvers.dense.kriging import JITTERS
from spartan_bayes.solvers.table import evaluate
from spartan_bayes.solvers.vecchia.rows import ConcreteRows

_NEIGHBORS_OF_THE_RIVAL, _POWER_OF_THE_RIVAL = 8, 3


class Innovations(NamedTuple):
    """For one draw, with an entry for each step of a `Walk`."""

    scores: np.ndarray  # each error over the sd that the model gives it
    predicted: np.ndarray  # on the scale on which the model is Gaussian
    rival_scores: np.ndarray  # the errors of inverse distance weighting, over the same sds


def innovations(model: Model, walk: Walk, draws: Sequence[Values]) -> Iterator[Innovations]:
    """For Gaussian data with a field at points."""
    assert isinstance(model.engine, IntegratedEngine)
    sites = model.space.fitted[walk.rows]
    sites, shift = sites - sites.mean(axis=0), model.predictor.fitted.shift[walk.rows]
    sets = np.column_stack([walk.neighbors, np.arange(len(sites))]).astype(np.int32)
    nearest, shares = _inverse_distance_weights(walk)
    for draw in draws:
        covariance = _covariance(model, draw, walk.rows)
        observed = model.engine.observations(draw)
        columns, noise_var = (np.asarray(each)[walk.rows] for each in observed[:2])
        residual = columns @ np.append(1, -model.predictor.gamma(draw))
        residual -= _of_many_levels(model, draw, walk.rows)
        if walk.is_small:
            errors, sds = _given_all_before(covariance, sites, noise_var, residual)
        else:
            errors, sds = _given_neighbors(covariance, sites, noise_var, residual, sets)
        rival_errors = residual - np.sum(shares * residual[nearest], axis=1)
        yield Innovations(errors / sds, shift + columns[:, 0] - errors, rival_errors / sds)


def _covariance(model: Model, draw: Values, rows: np.ndarray) -> Covariance:
    fields = [term for term in model.predictor.terms if isinstance(term.component, Continuous)]
    kernels = tuple(prior for term in fields if isinstance(prior := term.prior(draw), Kernel))
    weights = np.hstack([term.fitted.weights[rows] for term in fields])
    return Covariance.of(Covariance(kernels, None if (weights == 1).all() else weights)).in_numpy()


def _of_many_levels(model: Model, draw: Values, rows: np.ndarray) -> np.ndarray:
    """What the groups that are not among the columns add to the rows."""
    total = np.zeros(len(rows))
    for term in model.predictor.in_solver:
        if isinstance(term.component, Levels):
            effects = term.effects(np.asarray(draw[term.effect_name]))
            total += term.component.contribution(effects, term.fitted.take(rows))
    return total


def _given_all_before(
    covariance: Covariance, sites: np.ndarray, noise_var: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Exact, and a small fit need not wait for Vecchia's loops to be compiled."""
    points = covariance.at_sites(sites)
    drift = np.asarray(covariance.drift(sites)(points))
    matrix = np.asarray(covariance.matrix(points, points, _among)) + drift @ drift.T
    for jitter in JITTERS:
        noisier = matrix + np.diag(noise_var + jitter * matrix.diagonal())
        factor, failed = linalg.lapack.dpotrf(noisier, lower=True)
        if not failed:
            sds = factor.diagonal()
            return sds * linalg.solve_triangular(factor, residual, lower=True), sds
    return residual, np.full(len(sites), np.nan)


def _among(kernel: Kernel, sites: Array, _same: Array) -> np.ndarray:
    distances = pdist(sites @ np.asarray(stretch_of(kernel, sites.shape[1])))
    values = evaluate(kernel, np.append(0.0, distances))
    return squareform(values[1:]) + values[0] * np.eye(len(sites))


def _given_neighbors(
    covariance: Covariance,
    sites: np.ndarray,
    noise_var: np.ndarray,
    residual: np.ndarray,
    sets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    points = covariance.at_sites(sites)
    (regress,) = ConcreteRows.for_each([covariance], sites, points)
    variances, errors, _ = map(np.asarray, regress(sets, points, noise_var, residual[:, None]))
    return errors[:, 0], np.sqrt(np.where(variances > 0, variances, np.nan))


def _inverse_distance_weights(walk: Walk) -> tuple[np.ndarray, np.ndarray]:
    """Each step's nearest earlier ones, and their shares in an average."""
    distances = np.linalg.norm(walk.points[walk.neighbors] - walk.points[:, None], axis=2)
    closeness = (walk.neighbors >= 0) / np.maximum(distances, 1.0)
    chosen = np.argsort(-closeness, axis=1, kind="stable")[:, :_NEIGHBORS_OF_THE_RIVAL]
    weights = np.take_along_axis(closeness, chosen, axis=1) ** _POWER_OF_THE_RIVAL
    totals = weights.sum(axis=1, keepdims=True)
    return np.take_along_axis(walk.neighbors, chosen, axis=1), weights / np.where(totals, totals, 1)
