"""Distributions of counts, given a linear predictor `eta` and a `size`: an exposure or trials.

`concentration` is the negative binomial's; the other families ignore it. Methods take NumPy
arrays, and `log_kernel` also JAX ones, with `xp` the matching module.
"""

import abc
from typing import Any

import jax.scipy.special
import numpy as np
from scipy import special

from spartan_bayes.model.formula.response import Transform


class Family(abc.ABC):
    size_option = "exposure"
    rate_name = "relative_risk"
    link = Transform.of("log(rate)")
    has_concentration = False

    @abc.abstractmethod
    def log_kernel(self, y: Any, size: Any, eta: Any, concentration: Any, xp: Any) -> Any:
        """The log probability, less `log_constant`."""

    @abc.abstractmethod
    def slopes(self, y: Any, size: Any, eta: Any, concentration: Any) -> tuple[Any, Any]:
        """The log probability's derivative in eta, and minus its second derivative."""

    @abc.abstractmethod
    def variance(self, size: Any, mean: Any, concentration: Any) -> Any: ...

    @abc.abstractmethod
    def cdf(self, y: Any, size: Any, mean: Any, concentration: Any) -> Any: ...

    @abc.abstractmethod
    def draw(self, size: Any, mean: Any, concentration: Any, rng: np.random.Generator) -> Any: ...

    @property
    def rate_statistics(self) -> tuple[str, ...]:
        """The names of the rate's mean, sd, median, lower and upper."""
        return tuple(self.rate_name + end for end in ("", "_sd", "_median", "_lower", "_upper"))

    def log_constant(self, y: Any, size: Any) -> Any:
        return y * np.log(size) - special.gammaln(y + 1)

    def crude(self, y: Any, size: Any) -> tuple[Any, Any]:
        """An estimate of eta from one count, and its variance."""
        return np.log((y + 0.5) / size), 1 / (y + 0.5)

    def mean(self, size: Any, eta: Any) -> Any:
        # Far above any count, and below what the generators can draw.
        return np.minimum(size * self.link.inverse(np.minimum(eta, 300)), 1e15)


class Poisson(Family):
    def log_kernel(self, y: Any, size: Any, eta: Any, concentration: Any, xp: Any) -> Any:
        return y * eta - size * xp.exp(eta)

    def slopes(self, y: Any, size: Any, eta: Any, concentration: Any) -> tuple[Any, Any]:
        mean = self.mean(size, eta)
        return y - mean, mean

    def variance(self, size: Any, mean: Any, concentration: Any) -> Any:
        return mean

    def cdf(self, y: Any, size: Any, mean: Any, concentration: Any) -> Any:
        return special.gammaincc(y + 1, mean)

    def draw(self, size: Any, mean: Any, concentration: Any, rng: np.random.Generator) -> Any:
        return rng.poisson(mean)


class NegativeBinomial(Family):
    """The variance is mean + mean^2 / concentration, as in NumPyro's NegativeBinomial2."""

    has_concentration = True

    def log_kernel(self, y: Any, size: Any, eta: Any, concentration: Any, xp: Any) -> Any:
        gammaln: Any = special.gammaln if xp is np else jax.scipy.special.gammaln
        ways = gammaln(y + concentration) - gammaln(concentration) - y * xp.log(concentration)
        return ways + y * eta - (y + concentration) * xp.log1p(size * xp.exp(eta) / concentration)

    def slopes(self, y: Any, size: Any, eta: Any, concentration: Any) -> tuple[Any, Any]:
        mean = self.mean(size, eta)
        share = mean / (mean + concentration)
        return y - (y + concentration) * share, (y + concentration) * share * (1 - share)

    def variance(self, size: Any, mean: Any, concentration: Any) -> Any:
        return mean + mean**2 / concentration

    def cdf(self, y: Any, size: Any, mean: Any, concentration: Any) -> Any:
        return special.betainc(concentration, y + 1, concentration / (concentration + mean))

    def draw(self, size: Any, mean: Any, concentration: Any, rng: np.random.Generator) -> Any:
        return rng.poisson(rng.gamma(concentration, mean / concentration))


class Binomial(Family):
    size_option = "trials"
    rate_name = "prevalence"
    link = Transform.of("logit(rate)")

    def log_kernel(self, y: Any, size: Any, eta: Any, concentration: Any, xp: Any) -> Any:
        return y * eta - size * xp.logaddexp(0.0, eta)

    def slopes(self, y: Any, size: Any, eta: Any, concentration: Any) -> tuple[Any, Any]:
        mean = self.mean(size, eta)
        return y - mean, mean * special.expit(-eta)

    def variance(self, size: Any, mean: Any, concentration: Any) -> Any:
        return mean * (1 - mean / np.maximum(size, 1))

    def cdf(self, y: Any, size: Any, mean: Any, concentration: Any) -> Any:
        below = special.betainc(np.maximum(size - y, 1), y + 1, 1 - mean / np.maximum(size, 1))
        return np.where(y < size, below, 1.0)

    def draw(self, size: Any, mean: Any, concentration: Any, rng: np.random.Generator) -> Any:
        return rng.binomial(size.astype(np.int64), mean / np.maximum(size, 1))

    def log_constant(self, y: Any, size: Any) -> Any:
        return -np.log1p(size) - special.betaln(y + 1, size - y + 1)

    def crude(self, y: Any, size: Any) -> tuple[Any, Any]:
        return np.log((y + 0.5) / (size - y + 0.5)), 1 / (y + 0.5) + 1 / (size - y + 0.5)


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "binomial": Binomial(),
}
