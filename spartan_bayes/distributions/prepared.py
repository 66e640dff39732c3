"""Solvers that outlive a `GaussianProcess`, which a model builds anew at every trace."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import numpy as np

from spartan_bayes._numerics import precision_now
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.choice import choose_solver
from spartan_bayes.solvers.points import PointSolver


class SolverOptions(NamedTuple):
    solver: str
    backend: str
    neighbors: int


@dataclass(frozen=True)
class _Request:
    """What a solver depends on. Requests with one `identity` share theirs."""

    identity: tuple[object, ...]
    kernel: Kernel = field(compare=False)
    sites: np.ndarray = field(compare=False)
    rows: np.ndarray | None = field(compare=False)
    options: SolverOptions


class Prepared:
    """A solver and its compiled functions. A pickle holds only what is needed to rebuild them.

    Attributes:
        rows: The sites that the solver has, if not all.
    """

    def __init__(self, request: _Request) -> None:
        self._request, self.sites, self.rows = request, request.sites.copy(), request.rows
        own, (name, backend, neighbors) = self.sites[self.chosen], request.options
        self.solver: PointSolver = choose_solver(
            request.kernel, own, name, neighbors=neighbors, backend=backend
        )
        self.compiled = functools.cache(
            lambda function: jax.jit(functools.partial(function, self.solver))
        )

    @property
    def chosen(self) -> np.ndarray | slice:
        return slice(None) if self.rows is None else self.rows

    @functools.cached_property
    def whole(self) -> "Prepared":
        """For all the sites."""
        asked = self._request
        return self if self.rows is None else prepare(asked.kernel, self.sites, asked.options)

    def __reduce__(self) -> tuple[Callable[..., "Prepared"], tuple[object, ...]]:
        return prepare, (self._request.kernel, self.sites, self._request.options, self.rows)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def prepare(
    kernel: Kernel, sites: np.ndarray, options: SolverOptions, rows: np.ndarray | None = None
) -> Prepared:
    """One object for equal sites and options, and kernels of one kind. `kernel` is no batch."""
    places = sites.shape, sites.tobytes(), None if rows is None else rows.tobytes()
    identity = jax.tree.structure(kernel), precision_now(), *places
    return _cached(_Request(identity, kernel, sites, rows, options))


_cached = functools.lru_cache(maxsize=8)(Prepared)
