"""All that a sampler sees of a posterior: its size, and its density at a vector."""

import abc
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from tqdm.auto import tqdm

from spartan_bayes._parallel import thread_map
from spartan_bayes._types import Array, Draws
from spartan_bayes.model.draws import stack

A = TypeVar("A")
B = TypeVar("B")

NO_GRADIENT = np.empty(0)
_TASKS_BETWEEN_UPDATES = 32
_DIFFERENCE = 1e-4


class Point(NamedTuple):
    z: np.ndarray
    potential: float  # minus the log density; inf outside the support
    gradient: np.ndarray  # of the potential; NO_GRADIENT where only the value was asked for
    values: dict[str, Array]  # what a draw records


class Target(abc.ABC):
    """A density on unconstrained vectors, whose prior is about standard normal.

    Attributes:
        size: The length of the vector.
        is_multimodal: Whether to search for several modes.
        default_draws: For each of four chains.
        importance_ess: The effective sample size at which importance sampling stops, when the
            default number of draws is asked for.
        is_cheap: Whether many thousands of evaluations take only seconds.
        batch: How many vectors `values_at` evaluates for about the fixed cost of one.
        gradient_batch: Likewise for `gradients_at`, which then uses all the cores by itself.
        gradients_a_draw: How many a sampler can afford, where fewer do not converge.
        threads: For `map`; None for one a core.
        data_count: How many data the `MISFIT` among a point's values is a mean over, if any.
        noise: About the sd of the potentials that `values_at` gives, if they are estimates.
        starts: For a density of many dimensions, one point in its bulk for each chain.
        scales: With them, a guess at its sd along each axis.
    """

    size: int
    is_multimodal: bool = False
    default_draws: int = 400
    importance_ess: int = 1000
    is_cheap: bool = True
    batch: int = 1
    gradient_batch: int = 1
    gradients_a_draw: float = 6.0
    threads: int | None = None
    data_count: int = 0
    noise: float = 0.0
    starts: np.ndarray = np.empty((0, 0))
    scales: np.ndarray = np.empty(0)

    @property
    def is_small(self) -> bool:
        """Whether a sampler can afford to find the mode and its curvature."""
        return len(self.starts) == 0

    @abc.abstractmethod
    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        """Several threads may call this at once."""

    def for_search(self) -> "Target":
        """The density in which to look for modes."""
        return self

    def sketch(self) -> "Target | None":
        """A much cheaper density with about the same modes, if there is one."""
        return None

    def values_at(self, z: np.ndarray, seed: int) -> list[Point]:
        """At up to `batch` vectors, without gradients and in NumPy.

        A density may be an unbiased estimate, for which `seed` gives the random numbers.
        """
        return [value_at(self, each) for each in z]

    def gradients_at(self, z: np.ndarray) -> list[Point]:
        """At up to `gradient_batch` vectors."""
        return [self.at(each) for each in z]

    def map(
        self, function: Callable[[Self, A], B], items: Sequence[A], bar: tqdm | None = None
    ) -> list[B]:
        """function(target, item) for each item, in parallel. Every sampler's work goes here."""
        return thread_map(functools.partial(function, self), items, bar, self.threads)


class ByDifferences(Target):
    """A target's gradient from a batch of its values, so that none is traced or compiled."""

    def __init__(self, target: Target) -> None:
        self._target, self.size, self.batch = target, target.size, target.batch
        self.is_multimodal = target.is_multimodal

    def values_at(self, z: np.ndarray, seed: int) -> list[Point]:
        return self._target.values_at(z, seed)

    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        stencil = z + _DIFFERENCE * np.eye(1 + gradient * self.size, self.size, -1)
        point, *beside = values_in_turn(self, stencil)
        slope = np.array([each.potential - point.potential for each in beside]) / _DIFFERENCE
        potential = point.potential if np.isfinite(slope).all() else np.inf
        return point._replace(potential=potential, gradient=slope)


def evaluate(
    target: Target, z: np.ndarray, rng: np.random.Generator, bar: tqdm | None = None
) -> list[Point]:
    """At many vectors, in parallel."""
    batches = _batches(target, z)
    tasks = list(zip(batches, rng.integers(2**62, size=len(batches)).tolist(), strict=True))
    points: list[Point] = []
    for start in range(0, len(tasks), _TASKS_BETWEEN_UPDATES):
        found = target.map(_values_at, tasks[start : start + _TASKS_BETWEEN_UPDATES])
        points += itertools.chain(*found)
        if bar is not None:
            bar.update(sum(map(len, found)))
    return points


def values_in_turn(target: Target, z: np.ndarray) -> list[Point]:
    """At a few vectors, in this thread, of a density that is not an estimate."""
    return [point for each in _batches(target, z) for point in target.values_at(each, 0)]


def _batches(target: Target, z: np.ndarray) -> list[np.ndarray]:
    return np.split(z, range(target.batch, len(z), target.batch))


def _values_at(target: Target, task: tuple[np.ndarray, int]) -> list[Point]:
    return target.values_at(*task)


def value_at(target: Target, z: np.ndarray) -> Point:
    return in_numpy(target.at(z, gradient=False))


def gradient_at(target: Target, z: np.ndarray) -> Point:
    return target.at(z)


def in_numpy(point: Point) -> Point:
    """The point with its values in NumPy, which are lighter to keep."""
    return point._replace(values={name: np.array(each) for name, each in point.values.items()})


def stack_values(points: Sequence[Point]) -> Draws:
    return stack([point.values for point in points])
