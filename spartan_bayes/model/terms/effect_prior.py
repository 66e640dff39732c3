"""The Gaussian prior of a vector of effects, from their sds and partial correlations."""

from collections.abc import Sequence

import numpy as np

from spartan_bayes._types import Array, Real
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.native.triangular import solve_lower
from spartan_bayes.solvers.trend import Trend

# Priors reach an sd of zero and a correlation of one, where the precision must stay finite.
_LEAST_SD = 1e-8  # of the typical size
_LEAST_UNEXPLAINED = 1e-10  # of an effect's variance, given the effects before it


def effect_prior(
    sds: Sequence[Real],
    typical: np.ndarray,
    partial_correlations: Sequence[Real] = (),
    repeats: Sequence[int] | None = None,
) -> Trend:
    """A prior with a mean of zero. It is in JAX only if a value is.

    Args:
        typical: The size expected of each sd.
        partial_correlations: Of effects i > j given those before j, in the order of
            `np.tril_indices`. With none, the effects are independent.
        repeats: How many effects share each sd, if not one.
    """
    xp = array_module(sds, partial_correlations)
    variances = xp.asarray(sds) ** 2 + (_LEAST_SD * typical) ** 2
    if repeats is not None:
        variances = variances[np.repeat(np.arange(len(sds)), repeats)]
    width, log_det = len(variances), -xp.log(variances).sum()
    if not partial_correlations:
        return Trend(np.zeros(width), xp.diag(1 / variances), log_det)
    factor, of_correlations = correlation_factor(partial_correlations, width)
    inverse = np.linalg.inv(factor) if xp is np else solve_lower(xp.asarray(factor), np.eye(width))
    whitening = inverse / xp.sqrt(variances)
    return Trend(np.zeros(width), whitening.T @ whitening, log_det - of_correlations)


def correlation_factor(partial_correlations: Sequence[Real], width: int) -> tuple[Array, Real]:
    """The lower Cholesky factor of the matrix of correlations, and its log determinant."""
    xp, places = array_module(partial_correlations), np.zeros((width, width), dtype=int)
    places[np.tril_indices(width, -1)] = 1 + np.arange(len(partial_correlations))
    partial = xp.asarray([0.0, *partial_correlations])[places]
    # Row i of the factor shares out what the earlier columns leave.
    log_shares = xp.log1p(-(1 - _LEAST_UNEXPLAINED) * partial**2)
    log_left = xp.cumsum(log_shares, axis=1) - log_shares
    return (partial + np.eye(width)) * xp.exp(log_left / 2), log_shares.sum()
