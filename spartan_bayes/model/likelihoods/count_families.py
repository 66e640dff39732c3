"""Poisson, negative binomial and binomial counts."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from spartan_bayes._types import Array, Real, Values
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.formula.response import Transform
from spartan_bayes.model.likelihoods import tilted_loops
from spartan_bayes.model.likelihoods.base import (
    Request,
    Response,
    in_fitted_rows,
    log_gamma,
    refuse_rows,
)
from spartan_bayes.model.likelihoods.counts import Counts
from spartan_bayes.model.likelihoods.separation import Separation, find_separation
from spartan_bayes.model.likelihoods.tilted import Tilted
from spartan_bayes.model.priors.declaration import Priors, PriorSource, log_normal_between
from spartan_bayes.solvers.covariance import array_module

CONCENTRATION = "concentration"


class Poisson(Counts):
    def distribution(self, eta: Array, values: Values) -> dist.Distribution:
        return dist.Poisson(self.response.sizes * jnp.exp(eta), validate_args=False)

    def log_kernel(self, y: Array, eta: Array, values: Values) -> Array:
        return y * eta - self.response.sizes * array_module(eta).exp(eta)

    def slopes(self, y: np.ndarray, eta: np.ndarray, values: Values) -> tuple[Array, Array]:
        mean = self.mean(self.response.sizes, eta)
        return y - mean, mean

    def variance(self, sizes: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
        return mean

    def cdf(self, y: np.ndarray, sizes: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
        return special.gammaincc(y + 1, mean)

    def survival(
        self, y: np.ndarray, sizes: np.ndarray, mean: np.ndarray, values: Values
    ) -> np.ndarray:
        return special.gammainc(y + 1, mean)

    def tilted(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, draw: Values) -> Tilted:
        found = tilted_loops.of_exponentials(mean, variance, y, (np.log(self.response.sizes), 1.0))
        return found._replace(log_mass=found.log_mass + self.log_constant(y))

    def draw(
        self, sizes: np.ndarray, mean: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(mean)


class NegativeBinomial(Counts):
    """The variance is mean + mean^2 / concentration, as in NumPyro's NegativeBinomial2."""

    has_dispersion = True

    @staticmethod
    def declare(priors: Priors) -> None:
        priors.declare(CONCENTRATION, log_normal_between(*priors.defaults.concentration))

    def distribution(self, eta: Array, values: Values) -> dist.Distribution:
        mean = self.response.sizes * jnp.exp(eta)
        return dist.NegativeBinomial2(mean, values[CONCENTRATION], validate_args=False)

    def log_kernel(self, y: Array, eta: Array, values: Values) -> Array:
        xp, concentration = array_module(eta), values[CONCENTRATION]
        odds = self.response.sizes * xp.exp(eta) / concentration
        return _log_ways(y, concentration) + y * eta - (y + concentration) * xp.log1p(odds)

    def slopes(self, y: np.ndarray, eta: np.ndarray, values: Values) -> tuple[Array, Array]:
        mean, concentration = self.mean(self.response.sizes, eta), values[CONCENTRATION]
        share = mean / (mean + concentration)
        return y - (y + concentration) * share, (y + concentration) * share * (1 - share)

    def extra_variance(self, values: Values) -> Real:
        return 1 / values[CONCENTRATION]

    def variance(self, sizes: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
        return mean + mean**2 / np.asarray(values[CONCENTRATION])

    def cdf(self, y: np.ndarray, sizes: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
        concentration = values[CONCENTRATION]
        return special.betainc(concentration, y + 1, concentration / (concentration + mean))

    def survival(
        self, y: np.ndarray, sizes: np.ndarray, mean: np.ndarray, values: Values
    ) -> np.ndarray:
        concentration = values[CONCENTRATION]
        return special.betainc(y + 1, concentration, mean / (concentration + mean))

    def tilted(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, draw: Values) -> Tilted:
        concentration = float(draw[CONCENTRATION])
        shift = np.log(self.response.sizes / concentration)
        found = tilted_loops.of_logistic(mean, variance, y, y + concentration, shift)
        constant = np.asarray(_log_ways(y, concentration) + self.log_constant(y))
        return found._replace(log_mass=found.log_mass + constant)

    def draw(
        self, sizes: np.ndarray, mean: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        concentration = np.asarray(values[CONCENTRATION])
        return rng.poisson(rng.gamma(concentration, mean / concentration))


def _log_ways(y: Array, concentration: Real) -> Array:
    log = array_module(concentration).log
    return log_gamma(y + concentration) - log_gamma(concentration) - y * log(concentration)


class Binomial(Counts):
    size_option = "trials"
    for_fractions = "family='beta' for shares"
    rate_name = "prevalence"
    link_name = "logit"
    link = Transform.of("logit(rate)")

    @staticmethod
    def crude(y: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log((y + 0.5) / (sizes - y + 0.5)), 1 / (y + 0.5) + 1 / (sizes - y + 0.5)

    @classmethod
    def pooled(cls, y: np.ndarray, sizes: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return cls.crude(y.sum(), sizes.sum())[0] - np.average(offset, weights=sizes)

    @staticmethod
    def is_bad_size(sizes: np.ndarray) -> np.ndarray:
        return Counts.is_bad_size(sizes) | (np.nan_to_num(sizes) % 1 != 0)

    @staticmethod
    def check_counts(design: Design, sizes: np.ndarray, column: Hashable | None) -> None:
        refuse_rows(
            design.left_side > sizes,
            f"There are more successes ({design.label}) than trials",
            design.left_side,
            "Correct those rows." if column else "Name the column of trials with trials=...",
        )

    @classmethod
    def build(cls, response: Response, source: PriorSource, residual_sd: float) -> Self:
        built, notices = super().build(response, source, residual_sd), []
        if not response.design.sides.any():
            notices = cls.separation_notices(response, source)
        return replace(built, declared=replace(built.declared, notices=notices))

    @classmethod
    def separation_notices(cls, response: Response, source: PriorSource) -> list[str]:
        """A prior of the user's own is the remedy, so with one there is nothing to say."""
        if source.given.get("beta") is not None:
            return []
        found = find_separation(response.design, response.sizes)
        return [] if found is None else [cls.of_separation(found, response.design.label)]

    @classmethod
    def of_separation(cls, found: Separation, label: str) -> str:
        return (
            f"{found.describe(label)} The data give the sign of that effect, and only the default "
            "prior limits its size. Merge rare categories, drop the term, or give a prior on beta."
        )

    def check_limits(self) -> None:
        design = self.response.design
        refuse_rows(
            in_fitted_rows(design, design.sides != 0),
            f"Successes among trials cannot be censored, but {design.label} is",
            design.left_side,
            "The trials already bound them. Give the counts, or use family='poisson' with the "
            "trials as exposure=..., which suits a rare outcome.",
        )

    @property
    def trials(self) -> float:
        return float(self.response.sizes.sum())

    def distribution(self, eta: Array, values: Values) -> dist.Distribution:
        return dist.BinomialLogits(eta, self.response.sizes.astype(int), validate_args=False)

    def log_kernel(self, y: Array, eta: Array, values: Values) -> Array:
        return y * eta - self.response.sizes * array_module(eta).logaddexp(0.0, eta)

    def log_constant(self, y: np.ndarray) -> Real:
        sizes = self.response.sizes
        return -np.log1p(sizes) - special.betaln(y + 1, sizes - y + 1)

    def slopes(self, y: np.ndarray, eta: np.ndarray, values: Values) -> tuple[Array, Array]:
        mean = self.mean(self.response.sizes, eta)
        return y - mean, mean * special.expit(-eta)

    def variance(self, sizes: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
        return mean * (1 - mean / np.maximum(sizes, 1))

    def cdf(self, y: np.ndarray, sizes: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
        below = special.betainc(np.maximum(sizes - y, 1), y + 1, 1 - mean / np.maximum(sizes, 1))
        return np.where(y < sizes, below, 1.0)

    def survival(
        self, y: np.ndarray, sizes: np.ndarray, mean: np.ndarray, values: Values
    ) -> np.ndarray:
        above = special.betainc(y + 1, np.maximum(sizes - y, 1), mean / np.maximum(sizes, 1))
        return np.where(y < sizes, above, 0.0)

    def tilted(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, draw: Values) -> Tilted:
        found = tilted_loops.of_logistic(mean, variance, y, self.response.sizes, 0.0)
        return found._replace(log_mass=found.log_mass + self.log_constant(y))

    def draw(
        self, sizes: np.ndarray, mean: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(sizes.astype(np.int64), mean / np.maximum(sizes, 1))

    def request_notices(self, request: Request) -> Iterator[str]:
        yield from super().request_notices(request)
        if request.exceed is not None and (request.exceed >= 1).any():
            yield f"A threshold refers to the {self.rate_name}, which lies between 0 and 1."
