"""A term of a model as the solvers see it: the shape of its prior, and how rows load on it.

A component is fixed when the model is built. Its `Prior` changes with the parameters, and may be
traced.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from spartan_bayes._types import Array, Real
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.pooling import Repeats
from spartan_bayes.solvers.sparse.graph import Intrinsic
from spartan_bayes.solvers.sparse.laplacian import Laplacian
from spartan_bayes.solvers.trend import Trend


class Loading(NamedTuple):
    """Row i gets `weights[i]` times the component's effect at `where[i]`."""

    where: np.ndarray  # (rows,) levels or nodes, or (rows, d) sites
    weights: np.ndarray  # (rows, width); a field has width 1

    def take(self, rows: np.ndarray | slice) -> "Loading":
        return Loading(self.where[rows], self.weights[rows])


class Precision(NamedTuple):
    """A Markov field, plus an independent effect of variance `nugget` at each node."""

    coefficients: Array  # of the polynomial in the Laplacian; (tau,) for an intrinsic field
    nugget: Real | None = None


class Composite:
    """A prior that is made of others, such as that of a field in time."""


Prior: TypeAlias = Trend | Precision | Kernel | Composite


class Component:
    """By default every place that a row can load on is known when fitting.

    Attributes:
        is_kriged: Whether each target costs algebra of its own, and keeps a variance given the
            effects. Otherwise one solve serves every place.
        is_stored: Whether a fit keeps draws of the effects even where it integrates them out.
        resolution: Of the kernel's table, where there is one.
    """

    is_kriged: ClassVar[bool] = False
    is_stored: ClassVar[bool] = False
    resolution: int = 1

    def contribution(self, effects: Array, fitted: Loading) -> Array:
        """What the effects add to the fitted rows."""
        return (effects[fitted.where].reshape(fitted.weights.shape) * fitted.weights).sum(axis=1)

    def split(self, loading: Loading) -> tuple[Loading, Loading | None]:
        """The loading on the effects that the data bear on, and any on new, independent ones."""
        return loading, None

    @property
    def at_points(self) -> "Component | None":
        """The field within it that Vecchia's approximation could serve, if there is one."""
        return None

    def unknowns(self, fitted: Loading) -> tuple[int, int]:
        """How many of its effects have a dense precision, and how many a sparse one."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Levels(Component):
    """`count` independent vectors of `width` effects. Its prior is the `Trend` of one vector.

    Groups have a level each, and a basis of columns is one level. Its effects are (count, width).
    """

    is_stored: ClassVar[bool] = True

    count: int
    width: int

    def unknowns(self, fitted: Loading) -> tuple[int, int]:
        return 0, self.count * self.width

    def split(self, loading: Loading) -> tuple[Loading, Loading | None]:
        is_new = loading.where >= self.count
        if not is_new.any():
            return loading, None
        fitted = Loading(loading.where * ~is_new, loading.weights * ~is_new[:, None])
        new_levels = np.unique(loading.where * is_new, return_inverse=True)[1]
        return fitted, Loading(new_levels, loading.weights * is_new[:, None])

    def columns(self, loading: Loading) -> np.ndarray:
        """The loading as a dense matrix, with the effects level by level."""
        if self.count == 1:
            return loading.weights
        matrix = np.zeros((len(loading.where), self.count, self.width))
        matrix[np.arange(len(matrix)), loading.where] = loading.weights
        return matrix.reshape(len(matrix), self.count * self.width)


class Scatter(Levels):
    """Levels that are only noise, which the rows of one sample share. No fit keeps their draws."""

    is_stored: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Markov(Component):
    """A field on nodes. Its prior is a `Precision`, and its effects are (nodes,).

    Attributes:
        shares_level: Whether the data cannot tell its level from that of another field.
    """

    structure: Laplacian | Intrinsic
    degree: int = 1
    has_nugget: bool = False
    shares_level: bool = False

    def unknowns(self, fitted: Loading) -> tuple[int, int]:
        return 0, self.structure.size


@dataclass(frozen=True, eq=False)
class Continuous(Component):
    """A field at any sites. Its prior is a kernel, and its effects are (fitted rows,).

    Attributes:
        example: A kernel of the right kind, whose parameters mean nothing.
    """

    is_kriged: ClassVar[bool] = True

    example: Kernel
    resolution: int = 1

    @property
    def has_cutoff(self) -> bool:
        return self.example.band_limit is not None

    def contribution(self, effects: Array, fitted: Loading) -> Array:
        return effects * fitted.weights[:, 0]

    @property
    def at_points(self) -> Component:
        return self

    def unknowns(self, fitted: Loading) -> tuple[int, int]:
        return len(Repeats(fitted.where).sites), 0
