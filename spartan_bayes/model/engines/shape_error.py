"""What it costs to give each row's linear predictor a Gaussian posterior."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from spartan_bayes._types import Values
from spartan_bayes.model.draws import thinned_positions
from spartan_bayes.model.engines.propagation import Gaussians
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.solvers.base import Review

_SCORES = np.linspace(-6.0, 9.0, 121)[:, None]  # an exponential weighs the upper side
_MOST_ROWS = 5000
_TOLERABLE = 0.25


def errors_of_means(likelihood: Likelihood, cavities: Gaussians, draw: Values) -> np.ndarray:
    """Summed over rows: the error of the mean response, and its true sd."""
    rows = thinned_positions(len(cavities.mean), _MOST_ROWS)
    own, y = likelihood.at_rows(rows), likelihood.response.design.response[rows]
    mean, variance = cavities.mean[rows], np.maximum(cavities.variance[rows], 1e-200)
    with np.errstate(all="ignore"):
        tilted = own.tilted(y, mean, variance, draw)
        eta = tilted.mean + np.sqrt(tilted.variance) * _SCORES
        surface = likelihood.surface(eta, draw)
        log_weights = np.asarray(own.log_kernel(y, eta, draw)) - (eta - mean) ** 2 / variance / 2
        true = softmax(np.fmax(log_weights, -np.inf), axis=0)  # NaN gets no weight
        gaussian = softmax(-(_SCORES**2) / 2)
        centre = np.sum(true * surface, axis=0)
        sd = np.sqrt(np.sum(true * (surface - centre) ** 2, axis=0))
        return np.nansum([np.abs(np.sum(gaussian * surface, axis=0) - centre), sd], axis=1)


def with_shape_error(review: Review, errors: Sequence[np.ndarray]) -> Review:
    """`errors` are those of some draws, or none where the response is Gaussian."""
    error, sd = sum(errors, np.zeros(2))
    share = error / sd if sd > 0 else 0.0
    fact = "nested Laplace approximation, corrected by expectation propagation"
    fact += f"; ignoring skew moves the means by about {share:.2f} posterior sd" * bool(errors)
    warnings = [
        "Where the data say only that the response is small, method='laplace' makes its mean and "
        f"upper end too high: by about {share:.1f} posterior sd over all rows. Rely on the "
        "median, or use method='gibbs' for an exact fit."
    ] * (not share <= _TOLERABLE)
    facts = {**review.facts, "effects": fact}
    return Review(review.table_shift, facts, [*review.warnings, *warnings])
