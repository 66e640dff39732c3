"""The posteriors of a `LatentEngine`. What they observe is the likelihood's stand-ins."""

import math
from contextlib import suppress
from typing import NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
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
_ANCHORS = np.array([0.0, 1.5, 3.5, 7.0])  # in posterior sds
_LEAST_ROWS_TO_FOLLOW = 20
_STEPS_AT_THE_CENTRE, _STEPS_AT_AN_ANCHOR = 5, 2


class MovingStandIns(NamedTuple):
    """Stand-ins that follow the parameters, as the best ones do.

    Any function of the parameters keeps the posterior exact. This one is linear between anchors
    along each of their axes, and adds up the changes along the axes.
    """

    central: StandIns
    centre: np.ndarray
    to_axes: np.ndarray
    of_value: np.ndarray  # the change from the anchor before, (anchors, rows)
    of_log_variance: np.ndarray

    def at(self, z: Array) -> StandIns:
        along, (y, value, variance) = self.to_axes @ (z - self.centre), self.central
        reached = jnp.concatenate([along, -along])[:, None] - _ANCHORS[:-1]
        shares = jnp.clip(reached / np.diff(_ANCHORS), 0.0, 1.0).ravel()
        variance = variance * jnp.exp(shares @ self.of_log_variance)
        return StandIns(y, value + shares @ self.of_value, variance)


Observed: TypeAlias = StandIns | MovingStandIns


def central(observed: Observed) -> StandIns:
    return observed.central if isinstance(observed, MovingStandIns) else observed


def stand_ins_at(observed: Observed, z: Array) -> StandIns:
    return observed.at(z) if isinstance(observed, MovingStandIns) else observed


class UnderStandIns(Density[Observed]):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.parameters_at = Program(lambda z: self._traced_prior(z)[2])

    @property
    def engine(self) -> LatentEngine:
        return cast(LatentEngine, self.model.engine)

    def observe(self, response: np.ndarray) -> StandIns:
        return self.model.likelihood.first_stand_ins(response)

    def sample_prior(self) -> dict[str, Array]:
        return self.engine.hyperparameters()

    @property
    def gains_by_following(self) -> bool:
        """The misfit of fixed stand-ins adds up over the rows."""
        return self.size > 0 and len(self.model.design.rows) >= _LEAST_ROWS_TO_FOLLOW

    def following(self, centre: np.ndarray, covariance: np.ndarray) -> Self:
        """With stand-ins that suit parameters of this centre and covariance."""
        if not self.gains_by_following:
            return self

        def matched(stand_ins: StandIns, z: np.ndarray, steps: int) -> StandIns:
            values = self.parameters_at(z)
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                for _ in range(steps):
                    stop_if_cancelled()
                    stand_ins = self.engine.matched(stand_ins, values)
            return stand_ins

        middle = matched(central(self.observed), centre, _STEPS_AT_THE_CENTRE)
        variances, directions = np.linalg.eigh(covariance)
        axes, of_value, of_log_variance = np.sqrt(variances) * directions, [], []
        for axis in (*axes.T, *-axes.T):
            last = middle
            for reach in _ANCHORS[1:]:
                before, last = last, matched(last, centre + reach * axis, _STEPS_AT_AN_ANCHOR)
                of_value.append(last.value - before.value)
                of_log_variance.append(np.log(last.variance / before.variance))
        changes = np.array(of_value), np.array(of_log_variance)
        return self.with_observed(MovingStandIns(middle, centre, np.linalg.inv(axes), *changes))


class JointDensity(UnderStandIns):
    """Of the parameters and the white noise together."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.size += self.engine.white_size

    def log_likelihood(self, values: Values, observed: Observed) -> jax.Array:
        return self.engine.log_likelihood(values, self.engine.sample_white(), central(observed))


class ParameterDensity(UnderStandIns):
    """Of the few parameters alone, under the stand-ins."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.correction = Program(jax.value_and_grad(self.engine.correct, argnums=1, has_aux=True))
        self.latent = Program(self.engine.latent)
        self._approximate = Program(self._traced_approximation)

    def log_likelihood(self, values: Values, observed: Observed) -> jax.Array:
        return self.engine.approximate(values, central(observed)).log_likelihood

    def _traced_approximation(
        self, z: jax.Array, observed: Observed
    ) -> tuple[Array, dict[str, Array], Approximation]:
        log_prior, recorded, values = self._traced_prior(z)
        approximation = self.engine.approximate(values, stand_ins_at(observed, z))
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
