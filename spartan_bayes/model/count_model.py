"""Counts over a Gaussian field, on points, a graph or a lattice.

The field is not sampled as it is. Each count gets a Gaussian stand-in, under which the field's
posterior is known for any parameters, and the samplers move the white noise of a draw from that.
The ratio of the true likelihood to the stand-in's makes the result exact. Whether counts are
large or small, the noise is then close to standard normal and almost free of the parameters.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve, solve_triangular

from spartan_bayes._checks import warn
from spartan_bayes._numerics import quick_jit
from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Draws, Values
from spartan_bayes.io.columns import matching_names
from spartan_bayes.model.coded_columns import coded_column_notices
from spartan_bayes.model.draws import count_draws, each_draw, thin
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods import count_summaries
from spartan_bayes.model.likelihoods.count_data import count_design, read_sizes
from spartan_bayes.model.likelihoods.families import FAMILIES
from spartan_bayes.model.model import Model, Predictive, Request, Targets
from spartan_bayes.model.priors.declaration import log_normal_between
from spartan_bayes.model.terms.coefficients import Coefficients
from spartan_bayes.model.terms.point_field import PointField, joint_sampler
from spartan_bayes.solvers.dense.kriging import krige_chunks
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.latent import Conditioned, DenseLatent
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.repeated import RepeatedLatent
from spartan_bayes.solvers.trend import Trend

MAX_POINTS = 3000
_MAX_DRAWS_BYTES = 8e9
_NUMBERS_A_CHUNK = 2**21


class Counts(NamedTuple):
    """The counts, and for each a Gaussian observation of the linear predictor that stands in."""

    y: Any
    stand_in: Any
    variance: Any  # less 1 / concentration, which the negative binomial adds


class Approximation(NamedTuple):
    """The posterior of the coefficients and the field under the stand-ins."""

    log_likelihood: jax.Array
    field: Conditioned
    gamma: jax.Array
    gamma_factor: jax.Array  # of the precision
    variance: jax.Array
    concentration: jax.Array


class CountModel(Model):
    latent = ("field",)
    default_warmup = 200
    default_draws = 600

    def __init__(self, inputs: Inputs, kind: Any) -> None:
        super().__init__(inputs)
        self.family = family = FAMILIES[self.spec.family]
        self.size_column = getattr(self.spec, family.size_option)
        self.design, self.sizes = count_design(
            self.spec.formula, family, self.size_column, inputs.source.table
        )
        self.notices += self.design.notices + coded_column_notices(self.design, inputs)
        crude = family.crude(self.design.response, self.sizes)[0]
        pooled = family.crude(self.design.response.sum(), self.sizes.sum())[0]
        self.coefficients = Coefficients(self.design, self.priors, crude - crude.mean() + pooled, 5)
        # A prior that is not Gaussian joins the likelihood, and the approximation takes a flat one.
        self._trend = self.coefficients.trend or Trend.flat(len(self.design.terms))

        self.field = kind(self, 0.5)
        self.is_on_points = kind is PointField
        self.solver = self._dense_solver() if self.is_on_points else self.field.solver
        if family.has_concentration:
            self.priors.declare("concentration", log_normal_between(0.5, 500))
        self.priors.finish()
        self.is_multimodal = self.is_on_points and self.field.has_cutoff
        self.mixture_size = 100 if self.is_on_points else 4000
        self.dims["field"] = ("node",)
        labels = self.design.rows if self.is_on_points else np.asarray(self.field.labels)
        self.coords |= {"term": self.design.terms, "node": labels}
        fields = 1 + (self.is_on_points or self.spec.fields == ("bym2",))
        self.white_size = self.coefficients.basis.shape[1] + fields * self.solver.size
        self._precision_terms = quick_jit(self._traced_precision_terms)

    def first_counts(self, y: np.ndarray) -> Counts:
        return Counts(y, *self.family.crude(y, self.sizes))

    def hyperparameters(self) -> dict[str, Any]:
        values = self.field.sample()
        if self.family.has_concentration:
            values["concentration"] = self.priors.sample("concentration")
        for name, value in values.items():
            numpyro.deterministic(name, value)
        return values

    def parameters(self) -> tuple[dict[str, Any], jax.Array]:
        values = self.hyperparameters()
        return values, numpyro.sample("_white", dist.Normal().expand((self.white_size,)))

    def log_likelihood(self, parameters: Any, response: Any) -> jax.Array:
        approximation = self.approximate(parameters[0], response)
        correction, (_, recorded) = self.correct(approximation, parameters[1], response)
        for name, value in recorded.items():
            numpyro.deterministic(name, value)
        return approximation.log_likelihood + correction

    def approximate(self, values: Values, counts: Counts) -> Approximation:
        concentration = jnp.asarray(values.get("concentration", jnp.inf))
        variance, trend = counts.variance + 1 / concentration, self._trend
        columns = self.coefficients.columns(counts.stand_in, jnp)
        field = self.solver.condition(self.field.prior(values), variance, columns)
        factor = jnp.linalg.cholesky(field.gram[1:, 1:] + trend.precision)
        gamma = cho_solve((factor, True), field.gram[1:, 0] + trend.precision @ trend.mean)
        log_likelihood = trend.log_likelihood(field.log_det, field.gram, len(variance))
        return Approximation(log_likelihood, field, gamma, factor, variance, concentration)

    def correct(
        self, approximation: Approximation, white: jax.Array, counts: Counts
    ) -> tuple[jax.Array, tuple[jax.Array, dict[str, jax.Array]]]:
        """The log ratio of the likelihoods at a draw; its linear predictor; what to record."""
        _, state, gamma, factor, variance, concentration = approximation
        gamma += solve_triangular(factor.T, white[: len(gamma)])
        field = state.means @ jnp.append(1.0, -gamma)
        field += self.solver.fluctuation(state.factors, white[len(gamma) :])
        beta = self.coefficients.beta(gamma)
        eta = self.design.matrix @ beta + field[self.solver.nodes]
        terms = self.family.log_kernel(counts.y, self.sizes, eta, concentration, jnp)
        terms += ((counts.stand_in - eta) ** 2 / variance + jnp.log(variance)) / 2
        # On points the field is labelled by the rows, and so repeats where they share a site.
        field = field[self.solver.nodes] if self.is_on_points else field
        recorded = {"field": field} | ({"beta": beta} if self.design.terms else {})
        return terms.sum() + self.coefficients.log_prior_left_out(beta), (eta, recorded)

    def choose_method(self, method: str) -> str:
        if method == "laplace":
            raise ValueError("method='laplace' is for Gaussian data. For counts, leave it at auto.")
        return "gibbs" if method == "auto" else method

    def check_run(self, chains: int, draws: int) -> None:
        nodes = len(self.coords["node"])
        needed = 8 * chains * draws * nodes
        if needed > _MAX_DRAWS_BYTES:
            raise ValueError(
                f"Keeping {chains} x {draws} draws of {nodes:,} nodes needs "
                f"{needed / 1e9:.0f} GB, and the limit is {_MAX_DRAWS_BYTES / 1e9:.0f} GB. "
                "Lower draws."
            )

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return self.field.complete(draws) if self.is_on_points else draws

    def review(self, draws: Draws) -> list[str] | Inputs:
        if not self.is_on_points:
            return []
        errors = [
            self.solver.table_error(self.field.kernel(draw)) / self.field.size_of(draw)
            for draw in each_draw(thin(draws, 50))
        ]
        shift = float(np.quantile(errors, 0.9)) * self.solver.size
        return self.field.review_table(self.inputs, shift)

    def cavity(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        field = draw["field"] if self.is_on_points else draw["field"][self.solver.nodes]
        eta = self.trend_at(self.design.matrix, draw) + field
        columns = self.coefficients.columns(eta, np)
        solved, diagonal = map(np.asarray, self._precision_terms(_scalars(draw), columns))
        error, variance = self.coefficients.leave_one_out(columns, solved, diagonal, draw)
        return eta - error, variance

    def pointwise(self, draw: Values) -> np.ndarray:
        problem = self.design.response, self.sizes, *self.cavity(draw), draw.get("concentration")
        return count_summaries.log_marginal(self.family, *problem)

    @property
    def loo_size(self) -> int:
        return min(super().loo_size, 200 if self.is_on_points and self.solver.size > 300 else 4000)

    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        places, count = self.field.locate(targets.table), count_draws(draws)
        size = _NUMBERS_A_CHUNK // (count * (8 if self.is_on_points else 1))
        beta = draws.get("beta", np.zeros((count, 0)))
        for start in range(0, len(places), size):
            rows = np.arange(start, min(start + size, len(places)))
            if self.is_on_points:
                each = thread_map(functools.partial(self._krige, places[rows]), each_draw(draws))
                field, variance = map(np.array, zip(*each, strict=True))
            else:
                field, variance = draws["field"][:, places[rows]], np.zeros((count, len(rows)))
            yield Predictive(rows, field + beta @ targets.terms[rows].T, variance)

    def summarise(
        self, targets: Targets, draws: Draws, request: Request
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        sizes = self.sizes_at(targets.table)
        concentration = draws.get("concentration", np.zeros(count_draws(draws)))
        for eta in self.predictive(targets, draws):
            problem = eta, sizes[eta.rows], concentration, request
            yield eta.rows, count_summaries.summarise(self.family, *problem)

    def check_targets(self, table: Any) -> None:
        column, option = self.size_column, self.family.size_option
        if column is not None and not matching_names(table.columns, column):
            warn(
                f"The targets have no column {column!r}, so counts are for {option} = 1. "
                f"{self.family.rate_name} does not depend on it."
            )
        elif (missing := np.isnan(self.sizes_at(table))).any():
            warn(f"{missing.sum():,} targets lack {column!r}, so their counts are NaN.")

    def sizes_at(self, table: Any) -> np.ndarray:
        is_there = self.size_column is not None and matching_names(table.columns, self.size_column)
        return read_sizes(self.family, self.size_column if is_there else None, table)

    def surface_sampler(self, targets: Targets) -> Callable[..., np.ndarray]:
        places = self.field.locate(targets.table)
        if not self.is_on_points:
            return lambda draw, _: self.trend_at(targets.terms, draw) + draw["field"][places]
        sampler = joint_sampler(DenseSolver(self._repeats.sites, fallback=False), places)

        def sample(draw: Values, rng: np.random.Generator) -> np.ndarray:
            field = sampler(self.field.kernel(draw), *self._at_sites(draw), rng)
            return self.trend_at(targets.terms, draw) + field

        return sample

    def observe(self, eta: np.ndarray, table: Any, draws: Draws, rng: Any) -> np.ndarray:
        sizes = self.sizes_at(table)
        known = np.broadcast_to(np.nan_to_num(sizes), eta.shape)
        concentration = draws["concentration"][:, None] if "concentration" in draws else None
        return self.family.draw(known, self.family.mean(known, eta), concentration, rng) + 0 * sizes

    def expected(self, eta: np.ndarray, variance: Any, table: Any) -> np.ndarray:
        return self.sizes_at(table) * self.family.link.moments(eta, variance + 0 * eta)[0]

    def prior_field(self, values: Values, key: jax.Array) -> jax.Array:
        white = jax.random.normal(key, (2 * self.solver.size,))
        return self.solver.prior_draw(self.field.prior(values), white)[self.solver.nodes]

    def _dense_solver(self) -> DenseLatent:
        self._repeats = repeats = Repeats(self.field.sites)
        count = len(repeats.sites)
        if count > MAX_POINTS or self.spec.solver == "vecchia":
            raise ValueError(
                f"Counts at points need the exact solver, and at most {MAX_POINTS:,} sites; got "
                f"solver={self.spec.solver!r} and {count:,}. Add the counts up by cell or area, "
                "and use a lattice or a graph."
            )
        if "power" in self.spec.fields:
            raise ValueError("field='power' is for Gaussian data. For counts, use 'matern'.")
        self.facts["solver"] = "exact"
        if repeats.exist:
            return RepeatedLatent(repeats, self.field.resolution)
        return DenseLatent(repeats.sites, self.field.resolution)

    def _at_sites(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        """The jitter and the field at each distinct site."""
        # In older saved fits each row has its own jitter, which the mean of a site's rows shrinks.
        rows = np.bincount(self.solver.nodes)
        field = np.bincount(self.solver.nodes, draw["field"]) / rows
        return DenseLatent.JITTER * self.field.size_of(draw) / rows, field

    def _krige(self, targets: np.ndarray, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        jitter, field = self._at_sites(draw)
        problem = [self.field.kernel(draw)], jitter, field[:, None]
        origin = self._repeats.sites.mean(axis=0)
        chunks = list(krige_chunks(self.solver.sites, *problem, targets - origin, math.inf))
        means, variances = [c.mean[0, :, 0] for c in chunks], [c.variance[0] for c in chunks]
        return np.concatenate(means), np.concatenate(variances)

    def _traced_precision_terms(self, draw: Values, columns: jax.Array) -> tuple[Any, Any]:
        noise_var = jnp.full(len(columns), 1e-8 * draw["sd"] ** 2)
        state = self.solver.condition(self.field.prior(draw), noise_var, columns)
        return state.solved, self.solver.precision_diagonal(state.factors, noise_var)


def _scalars(draw: Values) -> dict[str, Any]:
    return {name: value for name, value in draw.items() if name != "field"}
