"""The linear predictor by itself, for a likelihood that we know nothing of.

Every term's effects are then a function of white noise under their prior.
"""

import functools
import math
from collections.abc import Iterator

import jax
import numpyro
import numpyro.distributions as dist

from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.distributions.non_centered import base_of
from spartan_bayes.model.engines import given_effects
from spartan_bayes.model.engines.base import Predictive
from spartan_bayes.model.model import Model
from spartan_bayes.model.predictor import Targets
from spartan_bayes.model.sites import SiteLog, substituted
from spartan_bayes.solvers.latent_blocks import latent_block
from spartan_bayes.solvers.sparse.blocks import extend


class SampledPredictor:
    def __init__(self, model: Model) -> None:
        self._predictor = predictor = model.predictor
        if predictor.coefficients.has_free_level:
            raise ValueError(
                f"field={model.spec.fields[0]!r} has increments but no values, so it cannot be "
                "sampled. Use a field with a mean of its own, such as 'matern'."
            )
        if model.spec.more_formulas:
            raise ValueError(
                "The linear predictor of several responses holds their noise, so it cannot serve "
                "another likelihood. Make a model for each response."
            )
        self._blocks = {
            term: latent_block(term.component, term.fitted, model.engine.solver.neighbors)
            for term in predictor.terms[1:]
        }
        self._compiled_effects = jax.jit(self._effects)
        self._compiled_sum = jax.jit(predictor.at_fitted)

    def sample(self) -> tuple[jax.Array, dict[str, Array]]:
        """Inside a NumPyro model: the predictor at the fitted rows, and all that defines it."""
        predictor, whites = self._predictor, []
        with SiteLog() as log:
            values = predictor.sample() | predictor.coefficients.sample_beta()
            values |= predictor.varying_sd.sample() if predictor.varying_sd else {}
            for term, block in self._blocks.items():
                noise = dist.Normal().expand((math.prod(block.white_shape),)).to_event(1)
                whites.append(numpyro.sample(base_of(term.effect_name), noise))
            effects = self._compiled_effects(values, whites)
            values |= effects | substituted(effects)
        log.record(values)
        return self._compiled_sum(values), values

    def predictive(self, targets: Targets, draws: Draws) -> Iterator[Predictive]:
        blocks = [self._blocks[term] for term in self._predictor.in_solver]
        of_blocks = functools.partial(extend, blocks)
        return given_effects.predictive(self._predictor, of_blocks, targets, draws)

    def _effects(self, values: Values, whites: list[jax.Array]) -> dict[str, Array]:
        effects = {}
        for (term, block), white in zip(self._blocks.items(), whites, strict=True):
            latent = block.colour(term.prior(values), white.reshape(block.white_shape))
            effects[term.effect_name] = term.record(block.effects(latent))
        return effects
