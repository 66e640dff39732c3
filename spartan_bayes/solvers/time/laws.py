"""How a field changes in time. Each law is Gaussian and Markov, and starts from zero at an origin.

A stationary law has its origin infinitely long ago.
"""

import abc
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from spartan_bayes._types import Array, Real
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.exponential import Exponential
from spartan_bayes.solvers.covariance import array_module

FOREVER = 1e100  # An infinite gap would give NaN for a slope of zero.
_STATIC = {"static": True}


class Step(NamedTuple):
    """Over a gap, a value is multiplied by `carry`, and gets new variance in the field's units."""

    carry: Array
    variance: Array


class Bridge(NamedTuple):
    """A value between two known ones: its weights on those, and the variance that they leave."""

    before: np.ndarray
    after: np.ndarray
    variance: np.ndarray


class Clocked(NamedTuple):
    """A covariance in time as weights(t) weights(u) kernel(clock(t) - clock(u))."""

    kernel: Kernel
    clock: np.ndarray
    weights: np.ndarray


class TimeLaw(abc.ABC):
    has_memory: ClassVar[bool] = True
    origin: float

    @abc.abstractmethod
    def step(self, gaps: np.ndarray) -> Step:
        """It is traceable, and in NumPy for concrete parameters."""

    @abc.abstractmethod
    def clocked(self, times: np.ndarray) -> Clocked:
        """For the covariances among these times."""

    def variance(self, times: np.ndarray) -> Array:
        return self.step(times - self.origin).variance

    def bridge(self, since: np.ndarray, until: np.ndarray) -> Bridge:
        """The gap `until` the next known value must be positive, and may be `FOREVER`."""
        (first, since_last), (second, to_next) = (
            map(np.asarray, self.step(g)) for g in (since, until)
        )
        share = since_last / (to_next + second**2 * since_last)
        return Bridge(first * (1 - second**2 * share), second * share, to_next * share)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Decay(TimeLaw):
    """The correlation exp(-lag / time_range), about a level with the variance `limit`."""

    time_range: Real
    limit: Real = 1.0
    origin: float = field(default=-FOREVER, metadata=_STATIC)

    def step(self, gaps: np.ndarray) -> Step:
        xp, decay = array_module(self), gaps / self.time_range
        return Step(xp.exp(-decay), -self.limit * xp.expm1(-2 * decay))

    def clocked(self, times: np.ndarray) -> Clocked:
        assert self.origin == -FOREVER, "Its clock would depend on the parameters."
        return Clocked(Exponential(self.limit, self.time_range, 1), times, np.ones(len(times)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walk(TimeLaw):
    """It gains a variance of one in each `unit` of time."""

    unit: float = field(metadata=_STATIC)
    origin: float = field(metadata=_STATIC)

    def step(self, gaps: np.ndarray) -> Step:
        return Step(np.ones(np.shape(gaps)), gaps / self.unit)

    def clocked(self, times: np.ndarray) -> Clocked:
        """min(t, u) = sqrt(t u) exp(-|log t - log u| / 2)."""
        age = np.asarray(self.variance(times))
        return Clocked(Exponential(1.0, 2.0, 1), np.log(age), np.sqrt(age))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fresh(TimeLaw):
    """A new field at every time."""

    has_memory: ClassVar[bool] = False

    origin: float = field(default=-FOREVER, metadata=_STATIC)

    def step(self, gaps: np.ndarray) -> Step:
        return Step(1.0 * (gaps == 0), 1.0 * (gaps > 0))

    def clocked(self, times: np.ndarray) -> Clocked:
        """The correlation is below rounding from one time to the next."""
        ranks = np.unique(times, return_inverse=True)[1].astype(float)
        return Clocked(Exponential(1.0, 1 / 40, 1), ranks, np.ones(len(times)))
