"""The posterior of a `NestedEngine`'s parameters, with the stand-ins found anew at each."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import as_float
from spartan_bayes._parallel import stop_if_cancelled
from spartan_bayes._types import Array, Draws, Values
from spartan_bayes.execution.program import Program
from spartan_bayes.inference.density import Density, padded
from spartan_bayes.inference.target import Point, in_numpy
from spartan_bayes.model.engines.nested import NestedEngine
from spartan_bayes.model.engines.propagation import Gaussians, Sweep, matched, propagate
from spartan_bayes.model.likelihoods.tilted import Tilted
from spartan_bayes.model.model import Model

TOLERANCE = 1e-3  # of the mismatch, which is about the error of the potential
_SWEEPS_FOR_A_GRADIENT = 3
_DIFFERENCE = 1e-6
_DRAWS_A_BATCH = 64


class Observed(NamedTuple):
    y: np.ndarray
    stand_ins: Gaussians | None = None


class Solved(NamedTuple):
    """A point, and the state of its propagation. Where the potential is infinite there is none.

    Attributes:
        log_gain: What the point's log density lacks. It has no gradient.
    """

    point: Point
    cavities: Gaussians | None = None
    stand_ins: Gaussians | None = None
    mismatch: float = 0.0
    log_gain: float = 0.0


class NestedDensity(Density[Observed]):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.threads = None
        self._sweep = Program(jax.value_and_grad(self._given, argnums=(0, 1)))
        self._values = Program(self._values_and_slopes)
        self._recorded = Program(jax.vmap(lambda z: self._traced_prior(z)[1]))

    @property
    def engine(self) -> NestedEngine:
        return cast(NestedEngine, self.model.engine)

    def observe(self, response: np.ndarray) -> Observed:
        return Observed(response)

    def sample_prior(self) -> dict[str, Array]:
        return self.engine.parameters()

    def log_likelihood(self, values: Values, observed: Observed) -> jax.Array:
        assert observed.stand_ins is not None
        return self.engine.log_likelihood(values, observed.y, observed.stand_ins)

    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        return self.solve(z, None).point

    def solve(self, z: np.ndarray, guess: Gaussians | None, tolerance: float = TOLERANCE) -> Solved:
        """From a guess at the cavities, or from nothing."""
        matching, y = self.engine.matching, self.observed.y
        values, slopes = self._values(z) if matching.parameters else ({}, {})

        def tilt(cavities: Gaussians, values: Values = values) -> Tilted:
            return matching.tilted(y, cavities, values)

        def sweep(stand_ins: Gaussians) -> Sweep | None:
            stop_if_cancelled()
            potential, (gradient, (by_mean, by_variance)) = self._sweep(z, stand_ins, y)
            if not (np.isfinite(potential) and np.isfinite(gradient).all()):
                return None
            return Sweep(as_float(potential), np.array(gradient), -by_mean, -by_variance)

        least = _SWEEPS_FOR_A_GRADIENT if tolerance <= TOLERANCE else 1
        with np.errstate(all="ignore"):
            start = matched(guess, tilt(guess)) if guess else Gaussians(*matching.first(y, values))
            if (found := propagate(sweep, tilt, start, tolerance, least)) is None:
                return Solved(Point(z, math.inf, np.zeros(len(z)), {}))
            # At a fixed point the stand-ins have no effect to first order, nor have the cavities.
            gradient, free = found.gradient, {n: x for n, x in slopes.items() if x.any()}
            here = tilt(found.cavities).log_mass if free else 0.0
            for name, slope in free.items():
                step = _DIFFERENCE * np.linalg.norm(slope)
                moved = tilt(found.cavities, {**values, name: values[name] + step}).log_mass
                gradient = gradient - slope * np.sum(moved - here) / step
            gain = self.engine.shared_effects.log_gain(y, found.cavities, found.stand_ins, values)
        point = in_numpy(Point(z, found.potential, gradient, {}))
        return Solved(point, found.cavities, found.stand_ins, found.mismatch, gain)

    def draws_at(self, z: np.ndarray) -> Draws:
        """What the posterior records at each row of `z`."""
        batches = np.split(z, range(_DRAWS_A_BATCH, len(z), _DRAWS_A_BATCH))
        parts = [self._recorded(padded(each, _DRAWS_A_BATCH)) for each in batches]
        return {name: np.concatenate([part[name] for part in parts])[: len(z)] for name in parts[0]}

    def _given(self, z: jax.Array, stand_ins: Gaussians, y: np.ndarray) -> jax.Array:
        return self._potential(z, Observed(y, stand_ins))[0]

    def _values_and_slopes(self, z: jax.Array) -> tuple[Values, Values]:
        """The likelihood's own parameters, and the gradient of each."""

        def own(z: jax.Array) -> tuple[Values, Values]:
            values = self._traced_prior(z)[2]
            found = {
                name: jnp.asarray(values[name], float) for name in self.engine.matching.parameters
            }
            return found, found

        slopes, values = jax.jacrev(own, has_aux=True)(z)
        return values, slopes
