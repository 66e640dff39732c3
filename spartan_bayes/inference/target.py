"""All that a sampler sees of a posterior: its size, and its density at a vector."""

import abc
import functools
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
        starts: For a density of many dimensions, one point in its bulk for each chain.
        scales: With them, a guess at its sd along each axis.
    """

    size: int
    is_multimodal: bool = False
    default_draws: int = 400
    importance_ess: int = 1000
    starts: np.ndarray = np.empty((0, 0))
    scales: np.ndarray = np.empty(0)

    @property
    def is_small(self) -> bool:
        """Whether a sampler can afford to find the mode and its curvature."""
        return len(self.starts) == 0

    @abc.abstractmethod
    def at(self, z: np.ndarray, gradient: bool = True) -> Point:
        """Several threads may call this at once."""

    def map(
        self, function: Callable[[Self, A], B], items: Sequence[A], bar: tqdm | None = None
    ) -> list[B]:
        """function(target, item) for each item, in parallel. Every sampler's work goes here."""
        return thread_map(functools.partial(function, self), items, bar)


def value_at(target: Target, z: np.ndarray) -> Point:
    return in_numpy(target.at(z, gradient=False))


def gradient_at(target: Target, z: np.ndarray) -> Point:
    return target.at(z)


def in_numpy(point: Point) -> Point:
    """The point with its values in NumPy, which are lighter to keep."""
    return point._replace(values={name: np.array(each) for name, each in point.values.items()})


def stack_values(points: Sequence[Point]) -> Draws:
    return stack([point.values for point in points])
