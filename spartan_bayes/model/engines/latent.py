"""Any likelihood, with the effects of the terms sampled beside their parameters.

The effects are not sampled as they are. Each row gets a Gaussian stand-in, under which their
posterior is known for any parameters, and the samplers move the white noise of a draw from that.
The ratio of the true likelihood to the stand-in's makes the result exact. Whether a row says
much or little, the noise is then close to standard normal and almost free of the parameters.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.linalg import cho_solve, solve_triangular

from spartan_bayes._types import Array, Draws, Real, Values
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.engines import given_effects
from spartan_bayes.model.engines.base import Engine, Predictive, SurfaceSampler, recorded
from spartan_bayes.model.engines.ties import listed_twice
from spartan_bayes.model.likelihoods.base import Likelihood, ScaleMixture, StandIns
from spartan_bayes.model.predictor import LinearPredictor, Targets
from spartan_bayes.options import Spec
from spartan_bayes.solvers.base import Problem, Review
from spartan_bayes.solvers.components import Loading
from spartan_bayes.solvers.planning import latent_values, plan_latent_solver
from spartan_bayes.solvers.sparse.solver import Conditioned, SparseSolver

_ALL_DRAWS = 4000
_WHITE = "_white"
# Independent draws seldom fit more effects, or those that a single yes or no leaves skewed.
_MOST_WHITE_FOR_METROPOLIS, _LEAST_TRIALS_AN_EFFECT = 600, 2
# Leave-one-out takes the other rows' linear predictors as known to within this variance.
_CAVITY_NOISE = 1e-8
_DAMPING = 0.2


class Approximation(NamedTuple):
    """The posterior of the effects under the stand-ins."""

    values: dict[str, Array]  # the likelihood's parameters
    log_likelihood: jax.Array
    conditioned: Conditioned
    gamma: jax.Array
    gamma_factor: jax.Array  # of the precision
    variance: jax.Array  # of the stand-ins
    value: Array  # likewise


class Latent(NamedTuple):
    """One draw of the effects."""

    eta: jax.Array
    effects: dict[str, Array]  # by name


class LatentEngine(Engine):
    methods = ("metropolis", "gibbs", "nuts", "svi")
    hamiltonian_method = "gibbs"
    default_warmup = 200
    default_draws = 600
    solver: SparseSolver

    def __init__(
        self, predictor: LinearPredictor, likelihood: Likelihood, spec: Spec, table: pd.DataFrame
    ) -> None:
        super().__init__(predictor, likelihood, spec, table)
        parts = predictor.components, predictor.fitted.for_solver
        self._kriged_values = latent_values(*parts)
        self.solver = plan_latent_solver(*parts, spec.solver, spec.neighbors, is_sampled=True)
        self.notices = listed_twice(likelihood, table, predictor.places)
        self.mixture_size = spec.map_draws if predictor.is_kriged else _ALL_DRAWS
        self.white_size = predictor.fitted.basis.shape[1] + self.solver.white_size

    @property
    def default_method(self) -> str:
        most = min(_MOST_WHITE_FOR_METROPOLIS, self.likelihood.trials / _LEAST_TRIALS_AN_EFFECT)
        return "metropolis" if self.white_size <= most and not self.scale_mixture else "gibbs"

    @property
    def scale_mixture(self) -> ScaleMixture | None:
        """The likelihood's, if given its weights the effects are exactly Gaussian."""
        is_gaussian = self.predictor.coefficients.other_prior is None
        return self.likelihood.scale_mixture if is_gaussian else None

    @property
    def loo_size(self) -> int:
        return min(super().loo_size, 200 if self._kriged_values > 300 else _ALL_DRAWS)

    def stored_effects(self) -> int:
        return self.white_size + len(self.design.rows) * self.predictor.is_kriged

    def sample_white(self) -> jax.Array:
        """A NumPyro model of all that is sampled beside the hyperparameters."""
        return jnp.asarray(numpyro.sample(_WHITE, dist.Normal().expand((self.white_size,))))

    def log_likelihood(self, values: Values, white: jax.Array, stand_ins: StandIns) -> jax.Array:
        approximation = self.approximate(values, stand_ins)
        correction, latent = self.correct(approximation, white, stand_ins)
        recorded(latent.effects)
        return approximation.log_likelihood + correction

    def approximate(self, values: Values, stand_ins: StandIns) -> Approximation:
        variance = jnp.asarray(self.likelihood.stand_in_variance(stand_ins.variance, values))
        columns, trend = self.columns(jnp.asarray(stand_ins.value)), self.predictor.trend(values)
        conditioned = self.solver.condition(self.predictor.priors(values), variance, columns)
        _, pull, precision = trend.about_mean(conditioned.gram)
        factor = jnp.linalg.cholesky(precision)
        gamma = jnp.pad(cho_solve((factor, True), pull), (trend.known, 0)) + trend.mean
        log_likelihood = trend.log_likelihood(conditioned.log_det, conditioned.gram, len(variance))
        own = {name: values[name] for name in self.likelihood.declared.shown}
        return Approximation(
            own, log_likelihood, conditioned, gamma, factor, variance, stand_ins.value
        )

    def correct(
        self, approximation: Approximation, white: jax.Array, stand_ins: StandIns
    ) -> tuple[jax.Array, Latent]:
        """The log ratio of the likelihood to its stand-in at a draw, and that draw."""
        return self._correct(approximation, *self._fluctuations(approximation, white), stand_ins)

    def correct_each(
        self, approximation: Approximation, whites: jax.Array, stand_ins: StandIns
    ) -> tuple[jax.Array, Latent]:
        """As `correct` for each row of `whites`, with one solve for them all."""
        each = jax.vmap(self._correct, (None, 0, 0, None))
        return each(approximation, *self._fluctuations(approximation, whites), stand_ins)

    def latent(self, approximation: Approximation, white: jax.Array) -> Latent:
        """The draw that `correct` weighs. It is linear in `white`, but for a constant."""
        return self._latent(approximation, *self._fluctuations(approximation, white))

    def _fluctuations(
        self, approximation: Approximation, white: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Of the coefficients that are not known, and of the solver's effects given those."""
        factor, count = approximation.gamma_factor, len(approximation.gamma)
        of_gamma = solve_triangular(factor.T, white[..., count - len(factor) : count].T).T
        factors = approximation.conditioned.factors
        return of_gamma, self.solver.fluctuation(factors, white[..., count:])

    def _correct(
        self,
        approximation: Approximation,
        of_gamma: jax.Array,
        of_solver: jax.Array,
        stand_ins: StandIns,
    ) -> tuple[jax.Array, Latent]:
        values, variance = approximation.values, approximation.variance
        eta, effects = latent = self._latent(approximation, of_gamma, of_solver)
        terms = self.likelihood.log_kernel(stand_ins.y, eta, values)
        terms += ((approximation.value - eta) ** 2 / variance + jnp.log(variance)) / 2
        return jnp.sum(terms) + self.predictor.coefficients.log_prior_left_out(effects), latent

    def _latent(
        self, approximation: Approximation, of_gamma: jax.Array, of_solver: jax.Array
    ) -> Latent:
        predictor, gamma = self.predictor, approximation.gamma
        gamma += jnp.pad(of_gamma, (len(gamma) - len(of_gamma), 0))
        latent = approximation.conditioned.means @ jnp.append(1.0, -gamma) + of_solver
        eta = self.solver.at_rows(latent) + predictor.fitted.basis @ gamma + predictor.fitted.shift
        effects = predictor.record(gamma)
        for term, own in zip(predictor.in_solver, self.solver.effects(latent), strict=False):
            effects[term.effect_name] = term.record(own)
        return Latent(eta, effects)

    def stand_ins(self, y: np.ndarray, eta: np.ndarray, draws: Draws) -> StandIns:
        """Those with the likelihood's mean slope and curvature over draws of eta."""
        likelihood, values = self.likelihood, self.likelihood.by_row(draws)
        factor, unit = (
            likelihood.variance_factor(values),
            float(np.mean(likelihood.eta_unit(values))),
        )
        slope, curvature = (np.mean(x * factor, axis=0) for x in likelihood.slopes(y, eta, values))
        typical = np.mean(factor)
        variance = 1 / np.maximum(curvature, typical * _least_precision(slope / typical, unit))
        own = np.maximum(variance - np.mean(likelihood.extra_variance(values)), variance / 20)
        return StandIns(y, eta.mean(axis=0) + slope * variance, own)

    def matched(self, stand_ins: StandIns, values: Values) -> StandIns:
        """A damped step of expectation propagation, at one value of the parameters."""
        likelihood, y = self.likelihood, np.asarray(stand_ins.y)
        old, unit = (
            np.asarray(likelihood.stand_in_variance(stand_ins.variance, values)),
            likelihood.eta_unit(values),
        )
        error, total = self._left_out(np.asarray(stand_ins.value), old, values)
        mean, variance = (
            np.asarray(stand_ins.value) - error,
            np.maximum(total - old, 1e-4 * np.minimum(old, unit**2)),
        )
        _, centre, spread = likelihood.tilted(y, mean, variance, values)
        slope = (centre - mean) / variance
        new = np.maximum(1 / spread - 1 / variance, _least_precision(slope, unit))
        precision = _DAMPING / old + (1 - _DAMPING) * new
        value = _DAMPING * stand_ins.value / old + (1 - _DAMPING) * (centre * new + slope)
        own = np.maximum(1 / precision - likelihood.extra_variance(values), 0.05 / precision)
        found = StandIns(y, value / precision, own / likelihood.variance_factor(values))
        return found if np.isfinite(found).all() else stand_ins

    def draws_for_effects(self, draws: Draws) -> Draws:
        """Sampled effects cost nothing to read, and a draw of them is a point, not a Gaussian."""
        return draws

    def review(self, draws: Draws) -> Review:
        if not self.predictor.is_kriged:
            return Review()
        ones, each = np.ones(len(self.design.rows)), each_draw(thin(draws, 50))
        problems = [Problem(self.predictor.priors(draw), ones) for draw in each]
        return self.solver.review(problems, [ones] * len(each))

    def cavity(self, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        eta = self.predictor.known_part(self.predictor.fitted, draw)
        for term, effects in zip(self.predictor.in_solver, self._effects(draw), strict=True):
            eta += term.component.contribution(effects, term.fitted)
        error, variance = self._left_out(eta, np.full(len(eta), _CAVITY_NOISE), draw)
        return eta - error, variance

    def _left_out(
        self, observed: np.ndarray, noise_var: np.ndarray, draw: Values
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each observation of eta less its prediction from the others, and the variance of that."""
        columns = np.asarray(self.columns(observed))
        terms = self._precision_terms(self.parameters_of(draw), noise_var, columns)
        return self.predictor.trend(draw).leave_one_out(columns, *map(np.asarray, terms))

    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        return given_effects.predictive(self.predictor, self.solver.extend, targets, draws)

    def solver_sampler(self, targets: Sequence[Loading]) -> SurfaceSampler:
        sample = self.solver.extension_sampler(targets)
        return lambda draw, rng: sample(self.predictor.priors(draw), self._effects(draw), rng)

    def _effects(self, draw: Values) -> list[np.ndarray]:
        return given_effects.solver_effects(self.predictor, draw)


def _least_precision(slope: np.ndarray, unit: Real) -> np.ndarray:
    """Far below its count, a Poisson likelihood is all slope, and a Newton step would overshoot."""
    return (np.abs(slope) / 4 + 1e-6 / unit) / unit
