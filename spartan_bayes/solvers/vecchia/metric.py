"""The metric in which a prediction seeks its neighbours."""

from collections.abc import Sequence

import jax
import numpy as np

from spartan_bayes._numerics import in_float64, is_traced
from spartan_bayes.solvers.covariance import Covariance
from spartan_bayes.solvers.covariance_tables import stretch_of
from spartan_bayes.solvers.table import evaluate
from spartan_bayes.space.gaps import SITES_A_GAP
from spartan_bayes.space.neighbors import OrderedSites

_DRAWS = 16
_LAG = 2.0  # at which terms are weighed, in radii of the narrowest wide gap
_STEP = 0.4  # of the rounding; it distorts a ratio of lengths by about half of this


def search_stretch(covariances: Sequence[Covariance], ordered: OrderedSites) -> np.ndarray | None:
    """M such that these covariances are about isotropic in `coords @ M`.

    It is rounded, so that like covariances share their neighbours. None stands for the identity,
    which must also serve where the anisotropy is traced.
    """
    kernels = covariances[0].kernels
    if all(kernel.anisotropy is None for kernel in kernels):
        return None
    if is_traced(kernels if len(kernels) > 1 else kernels[0].anisotropy):
        return None
    lag = _LAG * ordered.typical_radius(SITES_A_GAP - 1) / ordered.frame.scale
    some = covariances[:: -(-len(covariances) // _DRAWS)]
    with jax.ensure_compile_time_eval():
        logs = [_log_metric(each, ordered.sites.shape[1], lag) for each in some]
    values, axes = np.linalg.eigh(np.mean(logs, axis=0))
    stretch = _rounded(np.linalg.cholesky((axes * np.exp(values)) @ axes.T))
    return None if np.array_equal(stretch, np.eye(len(stretch))) else stretch


@in_float64
def _log_metric(covariance: Covariance, dim: int, lag: float) -> np.ndarray:
    """The mean of the terms' logarithms of M M', each scaled to determinant one.

    A term weighs as much as it adds to the variance of a second difference at `lag`. In a first
    difference a long, smooth term would count for much, though any neighbours predict it.
    """
    logs, shares = [], np.ones(len(covariance.kernels))
    for term, kernel in enumerate(covariance.kernels):
        kernel.check_sites(dim)
        axes, rates, _ = np.linalg.svd(stretch_of(kernel, dim))
        mean_rate = np.exp(np.log(rates).mean())
        logs.append((axes * 2 * np.log(rates / mean_rate)) @ axes.T)
        if len(shares) > 1:
            shares[term] = abs(evaluate(kernel, lag * mean_rate * np.arange(3)) @ [3, -4, 1])
    if covariance.weights is not None and not is_traced(covariance.weights):
        shares *= np.mean(np.asarray(covariance.weights) ** 2, axis=0)
    return np.average(logs, axis=0, weights=shares) if shares.sum() > 0 else np.zeros((dim, dim))


def _rounded(lower: np.ndarray) -> np.ndarray:
    """A triangular stretch, in steps of its shears that are the finer the stronger it is."""
    rates = np.exp(np.round(2 * np.log(np.diag(lower)) / _STEP) * _STEP / 2)
    steps = _STEP * rates[:, None] / rates
    shears = np.round(np.tril(lower, -1) / np.diag(lower) / steps) * steps
    return (np.eye(len(lower)) + shears) * rates
