"""Gaussian data with the field, and where possible the coefficients, integrated out."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Draws, Values
from spartan_bayes.model.coded_columns import coded_column_notices
from spartan_bayes.model.draws import count_draws, one_draw, runs_of_equal
from spartan_bayes.model.formula.design import Design
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods import mixture
from spartan_bayes.model.likelihoods.ties import find_ties
from spartan_bayes.model.model import Model, Predictive, Request, Targets
from spartan_bayes.model.terms.coefficients import Coefficients
from spartan_bayes.solvers.points import Kriged
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.trend import Trend

# Samplers keep what is recorded at thousands of points, and a Gram matrix grows as the square.
_MOST_COLUMNS_RECORDED = 40
# Kriging holds a number for each draw, column and target of a chunk.
_COLUMNS_KRIGED_AT_ONCE = 768
_NUMBERS_A_TILE = 2**22


class GaussianModel(Model):
    """y = X beta + field + noise. A subclass supplies the field and its algebra.

    The algebra is with K, the covariance of field + noise on the fitted rows, and `columns`: the
    response less its least-squares trend, then the coefficients' orthogonal basis.

    Attributes:
        spread: The sd of the response about that trend, from which defaults take their units.
    """

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.design = design = Design(self.spec.formula, inputs.source.table)
        self.notices += design.notices + coded_column_notices(design, inputs)
        self.coords["term"] = design.terms
        response = design.response
        if np.ptp(response) <= 1e-13 * np.abs(response).max():
            raise ValueError(
                f"There is nothing to fit: {design.label} is constant, {response[0]:g} everywhere."
            )
        self.coefficients = Coefficients(design, self.priors, response, 5 * response.std())
        self.columns = self.coefficients.columns(response, np)
        freedom = len(response) - self.coefficients.basis.shape[1]
        self.spread = float(np.sqrt(np.sum(self.columns[:, 0] ** 2) / freedom))
        if self.spread <= 1e-11 * np.abs(response).max():
            raise ValueError(
                f"There is nothing to fit: the covariates give {design.label} exactly. "
                "Drop the term that repeats it."
            )

    def declare_noise(self, repeats: Repeats) -> None:
        """Call once the field's priors are declared, with the fitted rows that share a place."""
        noise = self.priors.declare("noise_sd", dist.HalfNormal(self.spread), closed=True)
        self.priors.finish()
        if noise.is_fixed and noise.value == 0 and repeats.exist:
            crowded = np.bincount(repeats.site_of).argmax()
            first, second = self.design.rows[repeats.site_of == crowded][:2]
            raise ValueError(
                f"Rows {first} and {second} are the same site, and priors fixes noise_sd at 0. "
                "Allow noise, or average the repeated rows."
            )
        self._ties = find_ties(self.design, self.inputs.source.table, repeats, self.columns)
        self.notices += self._ties.notices

    @abc.abstractmethod
    def noise_var(self, values: Values) -> Any:
        """Of each fitted row, with the jitter that the algebra needs."""

    @abc.abstractmethod
    def gram(
        self, values: Values, noise_var: jax.Array, columns: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """log det K and columns' K^-1 columns, for traced values."""

    @abc.abstractmethod
    def precision_terms(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        """K^-1 columns and the diagonal of K^-1."""

    @abc.abstractmethod
    def krige(self, targets: Targets, draws: Draws) -> tuple[np.ndarray, Iterator[Kriged]]:
        """For each draw, columns' K^-1 columns, and their simple kriging without the noise."""

    @abc.abstractmethod
    def field_sampler(self, targets: Targets) -> Callable[..., np.ndarray]:
        """A function from (draw, residual, rng) to one joint draw of the field at the targets."""

    def hyperparameters(self) -> dict[str, Any]:
        values = self.field.sample() | {"noise_sd": self.priors.sample("noise_sd")}
        for name, value in values.items():
            numpyro.deterministic(name, value)
        return values

    def parameters(self) -> tuple[dict[str, Any], Any]:
        values, is_integrated = self.hyperparameters(), self.coefficients.trend is not None
        return values, None if is_integrated else self.coefficients.sample(self.spread / 3)

    def log_likelihood(self, parameters: Any, response: jax.Array) -> jax.Array:
        values, gamma = parameters
        columns, trend = self.coefficients.columns(response, jnp), self.coefficients.trend
        if trend is None:
            columns, trend = columns @ jnp.append(1.0, -gamma)[:, None], Trend.flat(0)
        log_det, gram = self._gram_of_readings(values, columns)
        if len(gram) <= _MOST_COLUMNS_RECORDED:
            numpyro.deterministic("_gram", gram)
        return trend.log_likelihood(log_det, gram, len(response))

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        trend = self.coefficients.trend
        if trend is None or not self.design.terms:
            return draws
        white = rng.standard_normal((count_draws(draws), len(trend.mean)))
        if "_gram" in draws:
            return draws | {
                "beta": self.coefficients.beta(
                    np.array(
                        [_colour(trend, g, w) for g, w in zip(draws["_gram"], white, strict=True)]
                    )
                )
            }
        gram_at = quick_jit(lambda *problem: self._gram_of_readings(*problem)[1])

        def gamma(run: slice) -> np.ndarray:
            gram = np.asarray(gram_at(one_draw(draws, run.start), self.columns))
            return _colour(trend, gram, white[run])

        first, *others = runs_of_equal(draws)  # the first alone, since it compiles
        gammas = np.concatenate([gamma(first), *thread_map(gamma, others)])
        return draws | {"beta": self.coefficients.beta(gammas)}

    def cavity(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        error, variance = self._leave_one_out(draw)
        return self.design.response - error, np.maximum(variance - draw["noise_sd"] ** 2, 0.0)

    def pointwise(self, draw: Values) -> np.ndarray:
        error, variance = self._leave_one_out(draw)
        return -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))

    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        count, group = count_draws(draws), max(1, _COLUMNS_KRIGED_AT_ONCE // self.columns.shape[1])
        if count <= group:
            yield from self._predictive_at_once(targets, draws)
            return
        self.field.locate(targets.table)  # a bad row is then reported by its place in the whole
        size = max(1, _NUMBERS_A_TILE // count)
        for start in range(0, len(targets.rows), size):
            part = slice(start, start + size)
            tile = Targets(targets.table.iloc[part], targets.terms[part], targets.rows[part])
            means, variances = np.empty((2, count, len(tile.rows)))
            for first in range(0, count, group):
                chosen = slice(first, first + group)
                some = {name: values[chosen] for name, values in draws.items()}
                for rows, mean, variance in self._predictive_at_once(tile, some):
                    means[chosen, rows], variances[chosen, rows] = mean, variance
            yield Predictive(start + np.arange(len(tile.rows)), means, variances)

    def summarise(
        self, targets: Targets, draws: Draws, request: Request
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        transform = self.design.transform if request.original_scale else None
        noise_var = draws["noise_sd"][:, None] ** 2 * request.noise
        for rows, mean, variance in self.predictive(targets, draws):
            problem = mean, variance + noise_var, request.prob, request.exceed, transform
            yield rows, mixture.summarise(*problem)

    def surface_sampler(self, targets: Targets) -> Callable[..., np.ndarray]:
        field = self.field_sampler(targets)

        def sample(draw: Values, rng: np.random.Generator) -> np.ndarray:
            residual = self.design.response - self.trend_at(self.design.matrix, draw)
            return self.trend_at(targets.terms, draw) + field(draw, residual, rng)

        return sample

    def observe(self, eta: np.ndarray, table: Any, draws: Draws, rng: Any) -> np.ndarray:
        return eta + draws["noise_sd"][:, None] * rng.standard_normal(eta.shape)

    def _gram_of_readings(self, values: Values, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`gram`, with a reading that is listed several times counted once."""
        noise_var, (listings, void_contrasts, _) = self.noise_var(values), self._ties
        if not void_contrasts:
            return self.gram(values, noise_var, columns)
        # The mean of m rows with m times the variance weighs as much as one row.
        log_det, gram = self.gram(values, noise_var * listings, columns)
        return log_det - void_contrasts * jnp.log(noise_var[0]), gram

    def _predictive_at_once(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        coefficients, (grams, chunks) = self.coefficients, self.krige(targets, draws)
        for rows, kriged, variance in chunks:
            terms = targets.terms[rows]
            basis = terms @ coefficients.to_beta
            if coefficients.trend is not None:
                each = zip(grams, kriged, variance, strict=True)
                pairs = [coefficients.trend.krige(*one, basis) for one in each]
                mean, variance = map(np.array, zip(*pairs, strict=True))
            else:
                gamma = coefficients.gamma(draws["beta"])[..., None]
                mean = kriged[..., 0] + ((basis - kriged[..., 1:]) @ gamma)[..., 0]
            yield Predictive(rows, mean + terms @ coefficients.estimate, variance)

    def _leave_one_out(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        return self.coefficients.leave_one_out(self.columns, *self.precision_terms(draw), draw)


def _colour(trend: Trend, gram: np.ndarray, white: np.ndarray) -> np.ndarray:
    mean, root = trend.posterior(gram)
    return mean + white @ root.T
