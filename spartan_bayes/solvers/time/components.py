"""A field in time as the solvers see it. The last column of a loading's `where` is the time."""

from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import jax
import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.components import (
    Component,
    Composite,
    Continuous,
    Loading,
    Markov,
    Precision,
)
from spartan_bayes.solvers.time.laws import TimeLaw

S = TypeVar("S", bound=Kernel | Precision)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Changing(Composite, Generic[S]):
    """The prior of a field in time: that of one time's field, and the law by which it changes."""

    space: S
    law: TimeLaw

    @property
    def is_permissible(self) -> Array:
        return self.space.is_permissible if isinstance(self.space, Kernel) else np.array(True)


@dataclass(frozen=True, eq=False)
class Scattered(Continuous):
    """A field at any sites and times. As for its parent, the effects are (fitted rows,)."""

    has_memory: bool = True


@dataclass(frozen=True, eq=False)
class Slices(Component):
    """A field at the same places at each of `times`. Its effects are (times, places).

    Attributes:
        example: A law of the right kind, whose parameters mean nothing.
        cells: For each fitted row, its place among the flattened effects.
        relaxes: Whether each eigenmode of a Markov field lasts in proportion to its variance.
    """

    is_kriged: ClassVar[bool] = True

    space: Continuous | Markov
    example: TimeLaw
    times: np.ndarray
    places: int
    cells: np.ndarray
    relaxes: bool = False

    @property
    def resolution(self) -> int:  # type: ignore[override]
        return self.space.resolution

    def contribution(self, effects: Array, fitted: Loading) -> Array:
        return effects.ravel()[self.cells] * fitted.weights[:, 0]

    def unknowns(self, fitted: Loading) -> tuple[int, int]:
        size = len(self.times) * self.places
        return (size, 0) if self.relaxes or self.space.is_kriged else (0, size)
