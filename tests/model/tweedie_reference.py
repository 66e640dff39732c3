"""The Tweedie law by its definition, with the methods of a frozen SciPy distribution."""

import numpy as np
from scipy import special, stats


class Tweedie:
    """A Poisson number of gamma amounts, up to `most` of them."""

    def __init__(self, eta, dispersion, power, most=60):
        self._mean, self._variance = np.exp(eta), dispersion * np.exp(power * eta)
        self._rate = np.exp((2 - power) * eta) / (dispersion * (2 - power))
        self._shape, self._counts = (2 - power) / (power - 1), range(1, most + 1)
        self._scale = self._mean / (self._rate * self._shape)

    def _log_chance(self, count):
        return count * np.log(self._rate) - self._rate - special.gammaln(count + 1)

    def logpdf(self, y):
        positive = np.where(y > 0, y, 1.0)
        terms = [
            self._log_chance(k) + stats.gamma.logpdf(positive, k * self._shape, scale=self._scale)
            for k in self._counts
        ]
        return np.where(y > 0, special.logsumexp(terms, axis=0), -self._rate)

    def cdf(self, y):
        x = np.maximum(y, 0) / self._scale
        terms = (
            np.exp(self._log_chance(k)) * special.gammainc(k * self._shape, x) for k in self._counts
        )
        return (np.exp(-self._rate) + sum(terms)) * (y >= 0)

    def sf(self, y):
        return 1 - self.cdf(y)

    def mean(self):
        return self._mean

    def var(self):
        return self._variance
