"""A model's posterior as a plain NumPyro program: the priors, the effects, and then the response.

Our samplers integrate the effects out, or move the white noise of their Gaussian approximation. The
site "effects_base" is that noise too, so it is about standard normal a posteriori and free of the
parameters. Its prior is whatever gives the effects theirs, so the joint law is the model's own.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro.distributions import constraints

from spartan_bayes._numerics import in_float64
from spartan_bayes._parallel import one_blas_thread
from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.distributions.non_centered import base_of
from spartan_bayes.inference.gibbs import tuned_at_mode
from spartan_bayes.inference.latent_density import ParameterDensity
from spartan_bayes.model.building import build_model
from spartan_bayes.model.engines.base import Engine
from spartan_bayes.model.engines.integrated import GRAM, IntegratedEngine
from spartan_bayes.model.engines.latent import Approximation, Latent, LatentEngine
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Model
from spartan_bayes.model.sites import RESPONSE, SiteLog, is_pinned, is_predicting, substituted
from spartan_bayes.model.terms.coefficients import BETA, IS_KNOWN
from spartan_bayes.solvers.native.host import host_call
from spartan_bayes.solvers.native.triangular import cholesky, solve_factored, solve_lower
from spartan_bayes.solvers.trend import Trend

State = TypeVar("State")

EFFECTS_BASE = base_of("effects")


class _Vector(dist.Distribution):
    """A real vector with the given log density and draws."""

    support = constraints.real_vector
    pytree_aux_fields = ("_log_prob", "_draw")

    def __init__(
        self,
        size: int,
        log_prob: Callable[[Array], jax.Array],
        draw: Callable[[jax.Array], jax.Array],
    ) -> None:
        self._log_prob, self._draw = log_prob, draw
        super().__init__((), (size,), validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        if not sample_shape:
            return self._draw(key)
        draws = jax.lax.map(self._draw, jax.random.split(key, math.prod(sample_shape)))
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> jax.Array:
        if np.shape(value)[-1:] != self.event_shape:
            raise ValueError(
                f"This site holds {self.event_shape[0]} numbers; got shape {np.shape(value)}."
            )
        each = self._log_prob
        found = each(value) if value.ndim == 1 else jnp.vectorize(each, signature="(n)->()")(value)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)


class WhitenedEffects(_Vector):
    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        if key is None:
            raise ValueError(
                f"The draws lack the site {EFFECTS_BASE!r}, as a fit's posterior does. For its "
                "log likelihood, use fit.idata or fit.loo()."
            )
        if sample_shape:
            # So `init_to_median` starts near zero. Draws from the prior lie hundreds of sds away.
            raise NotImplementedError("The effects are drawn one at a time. Use Predictive.")
        return super().sample(key)


class MarginalGaussian(_Vector):
    """The response, with the fields integrated out."""


class Exported(abc.ABC, Generic[State]):
    """`State` is what the algebra finds at some parameters."""

    def __init__(self, model: Model) -> None:
        self.model, self._response = model, model.design.response
        self._compiled: dict[str, Callable[..., object]] = {}

    def __call__(self) -> dict[str, Array]:
        """It returns what our own sampler would record."""
        coefficients = self.model.predictor.coefficients
        with SiteLog() as log:
            values = self.model.engine.sample_parameters()
            has_prior = not (coefficients.has_free_level or coefficients.is_fixed)
            if has_prior and is_pinned(BETA, EFFECTS_BASE):
                values |= coefficients.sample_beta()
            else:
                values |= coefficients.sample_unless_gaussian()
            state = self._call("_condition", values)
            white: Array = np.zeros(0)
            if size := self._white_size(state):
                density, draw = (self._bound(f, values, state) for f in ("_log_prior", "_draw"))
                white = jnp.asarray(
                    numpyro.sample(EFFECTS_BASE, WhitenedEffects(size, density, draw))
                )
            effects, sample_response = self._given_white(values, state, white)
        log.record(effects | values)
        # Predictive would otherwise only repeat the data.
        sample_response(None if is_predicting() else self._response)
        return effects | values

    def for_completion(self, draws: Draws, model: Model) -> Draws:
        """What `model.complete` takes. That model may fix more than this one does."""
        return draws

    @abc.abstractmethod
    def _condition(self, values: Values) -> State: ...

    @abc.abstractmethod
    def _white_size(self, state: State) -> int: ...

    @abc.abstractmethod
    def _log_prior(self, values: Values, state: State, white: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _draw(self, values: Values, state: State, key: jax.Array) -> jax.Array:
        """The white noise of effects from their prior."""

    @abc.abstractmethod
    def _given_white(
        self, values: Values, state: State, white: Array
    ) -> tuple[dict[str, Array], Callable[[np.ndarray | None], object]]:
        """The effects by name, and what samples or observes the response."""

    def _call(self, method: str, *arguments: object) -> Any:  # noqa: ANN401
        """Compiled, since NumPyro first runs a model eagerly, which compiles each operation."""
        if method not in self._compiled:
            self._compiled[method] = jax.jit(getattr(self, method))
        return self._compiled[method](*arguments)

    def _bound(self, method: str, *arguments: object) -> Callable[[Array], jax.Array]:
        return functools.partial(self._call, method, *arguments)

    def __reduce__(self) -> tuple[Callable[..., "Exported"], tuple[Inputs]]:
        return _rebuilt, (self.model.inputs,)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


class _Gram(NamedTuple):
    """Of the data, and the posterior of the free coefficients of the columns, less their mean."""

    log_det: jax.Array
    gram: jax.Array
    shift: jax.Array
    factor: jax.Array  # of the precision


class _Integrated(Exported[_Gram]):
    """The effects that are sites are those that the predictor holds as columns."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._engine, self._predictor = cast(IntegratedEngine, model.engine), model.predictor
        self._count = self._engine.counted_rows

    def for_completion(self, draws: Draws, model: Model) -> Draws:
        is_sampled = model.predictor.coefficients.other_prior is not None
        dropped = [*model.effect_names, *[BETA, IS_KNOWN] * (not is_sampled)]
        dropped += [GRAM] * (model is not self.model)  # its columns are measured from beta
        return {name: each for name, each in draws.items() if name not in dropped}

    def _condition(self, values: Values) -> _Gram:
        log_det, gram = self._engine.likelihood_gram(values, self._response)
        _, pull, precision = self._predictor.trend(values).about_mean(gram)
        factor = cholesky(jnp.asarray(precision))
        shift = solve_factored(factor, pull) if len(pull) else jnp.zeros(0)
        return _Gram(log_det, gram, shift, factor)

    def _white_size(self, state: _Gram) -> int:
        return len(state.shift)

    def _log_prior(self, values: Values, state: _Gram, white: jax.Array) -> jax.Array:
        trend, gap = self._predictor.trend(values), self._gap(state, white)
        squares = gap @ trend.precision @ gap + len(gap) * math.log(2 * math.pi)
        return (trend.log_det - squares) / 2 - jnp.log(jnp.diag(state.factor)).sum()

    def _draw(self, values: Values, state: _Gram, key: jax.Array) -> jax.Array:
        trend = self._predictor.trend(values)
        gap = self._predictor.prior_gamma(values, key) - trend.mean
        return (gap[trend.known :] - state.shift) @ state.factor

    def _given_white(
        self, values: Values, state: _Gram, white: Array
    ) -> tuple[dict[str, Array], Callable[[np.ndarray | None], object]]:
        gamma, effects = self._call("_effects", values, state, white)
        if given := substituted(_derived(effects, values)):
            effects |= given
            gamma = self._predictor.gamma(effects)
        density = functools.partial(self._log_likelihood, values, state, gamma)
        law = MarginalGaussian(len(self._response), density, self._bound("_observe", values, gamma))
        return effects, lambda y: numpyro.sample(RESPONSE, law, obs=y)

    def _gap(self, state: _Gram, white: Array) -> jax.Array:
        return state.shift + solve_lower(state.factor, white, True) if len(white) else state.shift

    def _effects(
        self, values: Values, state: _Gram, white: Array
    ) -> tuple[jax.Array, dict[str, Array]]:
        trend = self._predictor.trend(values)
        gamma = jnp.pad(self._gap(state, white), (trend.known, 0)) + trend.mean
        return gamma, self._predictor.record(gamma) | self._engine.kept_of(state.gram)

    def _log_likelihood(
        self, values: Values, state: _Gram, gamma: jax.Array, y: Array
    ) -> jax.Array:
        """Other data than the model's own, as from `condition`, need algebra of their own."""
        own = state[:2] if y is self._response else self._engine.likelihood_gram(values, y)
        return Trend.fixed(gamma).log_likelihood(own[0], own[1], self._count)

    def _observe(self, values: Values, gamma: jax.Array, key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        eta = self._engine.new_predictor(values, first, gamma)
        likelihood = self.model.likelihood
        names = [name for name in values if not name.startswith("_")]

        def observe(eta: np.ndarray, seed: np.ndarray, *own: np.ndarray) -> list[np.ndarray]:
            draw, rng = dict(zip(names, own, strict=True)), np.random.default_rng(int(seed * 2**52))
            return [likelihood.observe(eta, likelihood.response.sizes, draw, rng)]

        inputs = eta, jax.random.uniform(second), *(values[name] for name in names)
        return host_call(observe, [eta.shape], *jax.lax.stop_gradient(inputs))[0]


class _Latent(Exported[Approximation]):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._engine = cast(LatentEngine, model.engine)
        # A fixed seed, so that "effects_base" means the same in every copy of the model.
        tuned = tuned_at_mode(ParameterDensity(model), np.random.default_rng(0))[0]
        self._stand_ins = tuned.observed

    def _condition(self, values: Values) -> Approximation:
        return self._engine.approximate(values, self._stand_ins)

    def _white_size(self, state: Approximation) -> int:
        return self._engine.white_size

    def _log_prior(self, values: Values, state: Approximation, white: jax.Array) -> jax.Array:
        """By Bayes' rule: the posterior under the stand-ins, over their likelihood."""
        eta, sd = self._latent(state, white).eta, jnp.sqrt(state.variance)
        of_stand_ins = norm.logpdf(self._stand_ins.value, eta, sd).sum()
        return norm.logpdf(white).sum() + state.log_likelihood - of_stand_ins

    def _draw(self, values: Values, state: Approximation, key: jax.Array) -> jax.Array:
        """A posterior draw given stand-ins from the prior is a draw from the prior."""
        keys, sd = jax.random.split(key, 4), jnp.sqrt(state.variance)
        gamma = self.model.predictor.prior_gamma(values, keys[0])
        others = self._engine.new_predictor(values, keys[1], gamma)
        others += sd * jax.random.normal(keys[2], sd.shape)
        white = jax.random.normal(keys[3], (self._engine.white_size,))
        transpose = jax.vjp(lambda white: self._latent(state, white).eta, white)[1]
        return white + transpose((others - self._stand_ins.value) / state.variance)[0]

    def _given_white(
        self, values: Values, state: Approximation, white: Array
    ) -> tuple[dict[str, Array], Callable[[np.ndarray | None], object]]:
        eta, effects = self._call("_latent", state, white)
        if given := substituted(_derived(effects, values)):
            effects |= given
            eta = self.model.predictor.at_fitted(effects)

        def sample_response(y: np.ndarray | None) -> None:
            with numpyro.plate("observation", len(eta)):
                numpyro.sample(RESPONSE, self.model.likelihood.distribution(eta, values), obs=y)

        return effects, sample_response

    def _latent(self, state: Approximation, white: jax.Array) -> Latent:
        return self._engine.latent(state, white)


def _derived(effects: Values, values: Values) -> dict[str, Array]:
    return {name: each for name, each in effects.items() if name not in (*values, GRAM)}


_KINDS: dict[type[Engine], Callable[[Model], Exported]] = {
    IntegratedEngine: _Integrated,
    LatentEngine: _Latent,
}


@in_float64
@one_blas_thread()
def export(model: Model) -> Exported:
    return _KINDS[type(model.engine)](model)


@in_float64
def _rebuilt(inputs: Inputs) -> Exported:
    return export(build_model(inputs))
