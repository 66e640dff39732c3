"""A term of a model as the solvers see it: the shape of its prior, and how rows load on it.

A component is fixed when the model is built. Its `Prior` changes with the parameters, and may be
traced.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from spartan_bayes._types import Array, Real
from spartan_bayes.kernels.base import Kernel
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


Prior: TypeAlias = Trend | Precision | Kernel


@dataclass(frozen=True, eq=False)
class Levels:
    """`count` independent vectors of `width` effects. Its prior is the `Trend` of one vector.

    Groups have a level each, and a basis of columns is one level. Its effects are (count, width).
    """

    count: int
    width: int


@dataclass(frozen=True, eq=False)
class Markov:
    """A field on nodes. Its prior is a `Precision`, and its effects are (nodes,)."""

    structure: Laplacian | Intrinsic
    degree: int = 1
    has_nugget: bool = False


@dataclass(frozen=True, eq=False)
class Continuous:
    """A field at any sites. Its prior is a kernel, and its effects are (fitted rows,).

    Attributes:
        example: A kernel of the right kind, whose parameters mean nothing.
        resolution: Of the kernel's table.
    """

    example: Kernel
    resolution: int = 1


Component: TypeAlias = Levels | Markov | Continuous
