"""Solvers that outlive a `GaussianProcess`, which a model builds anew at every trace."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np

from spartan_bayes._numerics import precision_now
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.choice import choose_solver


@dataclass(frozen=True)
class _Request:
    """What a solver depends on. Requests with one `identity` share theirs."""

    identity: tuple[object, ...]
    kernel: Kernel = field(compare=False)
    sites: np.ndarray = field(compare=False)
    solver: str
    backend: str
    neighbors: int


class Prepared:
    """A solver and its compiled functions. A pickle holds only what is needed to rebuild them."""

    def __init__(self, request: _Request) -> None:
        self._request, self._sites = request, request.sites.copy()
        self.solver = choose_solver(
            request.kernel,
            self._sites,
            request.solver,
            neighbors=request.neighbors,
            backend=request.backend,
        )
        self.compiled = functools.cache(
            lambda function: jax.jit(functools.partial(function, self.solver))
        )

    def __reduce__(self) -> tuple[Callable[..., "Prepared"], tuple[object, ...]]:
        asked = self._request
        return prepare, (asked.kernel, self._sites, asked.solver, asked.backend, asked.neighbors)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def prepare(
    kernel: Kernel, sites: np.ndarray, solver: str, backend: str, neighbors: int
) -> Prepared:
    """One object for equal sites and options, and kernels of one kind."""
    identity = jax.tree.structure(kernel), precision_now(), sites.shape, sites.tobytes()
    # Only the kind matters, and the cache must not keep a tracer alive.
    example = jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), kernel)
    return _cached(_Request(identity, example, sites, solver, backend, neighbors))


_cached = functools.lru_cache(maxsize=8)(Prepared)
