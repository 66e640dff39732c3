"""What propagation leaves out where rows share all their effects, as at one site or in one level.

It matches the rows one at a time, and misses that their skews act on one number. That understates
a large sd. One integral for each such set of rows puts it right (Opper, Paquet and Winther 2013).
"""

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from spartan_bayes._types import Values
from spartan_bayes.model.engines.propagation import Gaussians, product
from spartan_bayes.model.likelihoods.base import Likelihood
from spartan_bayes.model.predictor import LinearPredictor

_SCORES = np.linspace(-6.0, 6.0, 49)[:, None]
_LOG_WEIGHTS = -(_SCORES**2) / 2 - logsumexp(-(_SCORES**2) / 2)


class SharedEffects:
    def __init__(self, predictor: LinearPredictor, likelihood: Likelihood) -> None:
        places = predictor.places.site_of
        # A censored Gaussian row's unknown holds noise of its own.
        applies = bool(predictor.in_solver) and not likelihood.is_gaussian
        self._rows = np.flatnonzero((np.bincount(places)[places] > 1) & applies)
        self._likelihood = likelihood
        sets, count = np.unique(places[self._rows], return_inverse=True)[1], len(self._rows)
        self._sums = sparse.csr_array((np.ones(count), (sets, np.arange(count))), (count, count))
        self._sums = self._sums[: sets.max(initial=-1) + 1]

    def log_gain(
        self, y: np.ndarray, cavities: Gaussians, stand_ins: Gaussians, values: Values
    ) -> float:
        """What to add to the log likelihood."""
        if not (rows := self._rows).size:
            return 0.0
        cavities, own = (Gaussians(*(x[rows] for x in each)) for each in (cavities, stand_ins))
        mean, variance = product(cavities, own)
        eta = mean + np.sqrt(variance) * _SCORES
        ratios = np.asarray(self._likelihood.at_rows(rows).log_kernel(y[rows], eta, values))
        ratios = np.fmax(ratios + (eta - own.mean) ** 2 / own.variance / 2, -1e100)
        ratios -= logsumexp(ratios + _LOG_WEIGHTS, axis=0)
        return float(logsumexp((self._sums @ ratios.T).T + _LOG_WEIGHTS, axis=0).sum())
