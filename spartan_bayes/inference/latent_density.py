"""The posteriors of a `LatentEngine`. What they observe is the likelihood's stand-ins."""

import math
from typing import cast

import jax
import numpy as np

from spartan_bayes._numerics import as_float
from spartan_bayes._parallel import stop_if_cancelled
from spartan_bayes._types import Array, Values
from spartan_bayes.execution.program import Program
from spartan_bayes.inference.density import Density
from spartan_bayes.inference.target import NO_GRADIENT, Point
from spartan_bayes.model.engines.latent import Approximation, LatentEngine
from spartan_bayes.model.likelihoods.base import StandIns
from spartan_bayes.model.model import Model

_DIFFERENCE = 1e-4


class UnderStandIns(Density[StandIns]):
    @property
    def engine(self) -> LatentEngine:
        return cast(LatentEngine, self.model.engine)

    def observe(self, response: np.ndarray) -> StandIns:
        return self.model.likelihood.first_stand_ins(response)

    def sample_prior(self) -> dict[str, Array]:
        return self.engine.hyperparameters()


class JointDensity(UnderStandIns):
    """Of the parameters and the white noise together."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.size += self.engine.white_size

    def log_likelihood(self, values: Values, observed: StandIns) -> jax.Array:
        return self.engine.log_likelihood(values, self.engine.sample_white(), observed)


class ParameterDensity(UnderStandIns):
    """Of the few parameters alone, under the stand-ins."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.correction = Program(jax.value_and_grad(self.engine.correct, argnums=1, has_aux=True))
        self._approximate = Program(self._traced_approximation)

    def log_likelihood(self, values: Values, observed: StandIns) -> jax.Array:
        return self.engine.approximate(values, observed).log_likelihood

    def _traced_approximation(
        self, z: jax.Array, stand_ins: StandIns
    ) -> tuple[Array, dict[str, Array], Approximation]:
        log_prior, recorded, values = self._traced_prior(z)
        approximation = self.engine.approximate(values, stand_ins)
        return -(log_prior + approximation.log_likelihood), recorded, approximation

    def approximate(self, z: np.ndarray) -> tuple[Point, Approximation]:
        stop_if_cancelled()
        found, values, approximation = self._approximate(z, self.observed)
        potential = as_float(found) if np.isfinite(found) else math.inf
        return Point(z, potential, NO_GRADIENT, values), approximation

    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        """The gradient is by differences: only the search for a start needs it."""
        point = self.approximate(z)[0]._replace(values={})
        if not gradient or math.isinf(point.potential):
            return point._replace(gradient=np.zeros(self.size))
        beside = [self.approximate(z + step)[0].potential for step in _DIFFERENCE * np.eye(len(z))]
        slope = (np.array(beside) - point.potential) / _DIFFERENCE
        return point._replace(gradient=slope, potential=point.potential + 0 * slope.sum())
