"""For data that are not Gaussian, the posterior of the parameters alone, estimated without bias.

The effects are integrated out by importance sampling from their posterior under the stand-ins. One
of those draws is kept, by its weight. Metropolis-Hastings on the estimate is exact, for parameters
and effects alike (Andrieu and Roberts 2009).
"""

import copy
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from spartan_bayes._parallel import stop_if_cancelled
from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.execution.program import Program
from spartan_bayes.inference.density import as_points, padded
from spartan_bayes.inference.latent_density import Observed, UnderStandIns, central, stand_ins_at
from spartan_bayes.inference.metropolis import sample_metropolis
from spartan_bayes.inference.mode import find_modes
from spartan_bayes.inference.run import Run, Sampled
from spartan_bayes.inference.target import ByDifferences, Point, Target, evaluate
from spartan_bayes.model.model import Model

_PAIRS = 8  # of opposite draws of the effects, in which the likelihood's skew cancels
_ESTIMATES_FOR_NOISE = 64
_MOST_FOR_ONE_THREAD = 150  # effects, with which threads only queue for the interpreter
_MOST_NOISE = 0.7  # the sd of an estimate's logarithm, beyond which chains stick


class EstimatedDensity(UnderStandIns):
    """It has values alone, through `values_at`."""

    _spread = 1.0  # of the white noise

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.batch = 8 if model.predictor.is_kriged else 32  # dense algebra dwarfs the fixed cost
        if not model.predictor.is_kriged and self.engine.white_size <= _MOST_FOR_ONE_THREAD:
            self.threads = 1
        self._batched = Program(jax.vmap(self._estimate, (0, 0, 0, None)))

    def log_likelihood(self, values: Values, observed: Observed) -> jax.Array:
        raise NotImplementedError("An estimate needs random numbers.")

    def for_search(self) -> Target:
        """With the effects at their mean, which leaves nothing random."""
        still = copy.copy(self)
        still._spread = 0.0
        return ByDifferences(still)

    def values_at(self, z: np.ndarray, seed: int) -> list[Point]:
        return as_points(z, *self._estimates(z, np.random.default_rng(seed))[:2])

    def tuned_at(self, z: np.ndarray, rng: np.random.Generator) -> Self:
        """With stand-ins that suit a batch of parameters."""
        density, y = self, np.asarray(central(self.observed).y)
        for _ in range(4):
            potentials, values, eta = density._estimates(z, rng)
            if (is_finite := np.isfinite(potentials)).any():
                eta = eta[is_finite].reshape(-1, eta.shape[-1])
                names = self.model.likelihood.declared.shown
                own = {name: values[name][is_finite].repeat(2 * _PAIRS, 0) for name in names}
                density = self.with_observed(self.engine.stand_ins(y, eta, own))
        return density

    def _estimates(
        self, z: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Draws, np.ndarray]:
        stop_if_cancelled()
        white = self._spread * rng.standard_normal((self.batch, _PAIRS, self.engine.white_size))
        found = self._batched(
            padded(z, self.batch), white, rng.gumbel(size=(self.batch, 2 * _PAIRS)), self.observed
        )
        return cast(tuple[np.ndarray, Draws, np.ndarray], found)

    def _estimate(
        self, z: jax.Array, white: jax.Array, gumbels: jax.Array, observed: Observed
    ) -> tuple[jax.Array, dict[str, Array], jax.Array]:
        log_prior, recorded, values = self._traced_prior(z)
        stand_ins = stand_ins_at(observed, z)
        approximation = self.engine.approximate(values, stand_ins)
        ratios, latent = self.engine.correct_each(
            approximation, jnp.vstack([white, -white]), stand_ins
        )
        ratios = jnp.where(jnp.isnan(ratios), -jnp.inf, ratios)
        potential = -(
            log_prior + approximation.log_likelihood + logsumexp(ratios, b=1 / len(ratios))
        )
        is_chosen = jnp.arange(len(ratios)) == jnp.argmax(ratios + gumbels)
        effects = {
            name: jnp.where(is_chosen, x.T, 0).sum(-1).T for name, x in latent.effects.items()
        }
        return (
            jnp.where(jnp.isfinite(potential), potential, jnp.inf),
            recorded | effects,
            latent.eta,
        )


def sample_pseudo_marginal(density: EstimatedDensity, run: Run) -> Sampled | None:
    """None if the estimates are too noisy, or no proposal is good enough."""
    if not density.size:
        return None
    rng = np.random.default_rng([run.seed, 3])
    density = density.tuned_at(np.zeros((1, density.size)), rng)
    peak, covariance = find_modes(density, rng)[0]
    steps = (
        rng.standard_normal((density.batch // 2, density.size)) @ np.linalg.cholesky(covariance).T
    )
    density = density.tuned_at(peak.z + np.vstack([steps, -steps]) / 2, rng)
    density = density.following(peak.z, covariance)
    repeated = evaluate(density, np.tile(peak.z, (_ESTIMATES_FOR_NOISE, 1)), rng)
    with np.errstate(invalid="ignore"):
        density.noise = float(np.std([point.potential for point in repeated]))
    return sample_metropolis(density, run) if density.noise < _MOST_NOISE else None
