"""The Vecchia approximation: each site depends only on a few near ones that come before it."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._checks import check_count
from spartan_bayes._numerics import is_traced
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.dense.kriging import is_radial
from spartan_bayes.solvers.dense.solver import check_size, jittered_cholesky
from spartan_bayes.solvers.points import Kriged, PointSolver
from spartan_bayes.solvers.table import Ruler
from spartan_bayes.solvers.vecchia.kriging import Predictor
from spartan_bayes.solvers.vecchia.rows import ConcreteRows, Rows, TracedRows, jitter, reach_of
from spartan_bayes.space.neighbors import OrderedSites

MAX_BYTES = 32e9
MAX_NEIGHBORS = 1000


class VecchiaSolver(PointSolver):
    """Approximate, at a cost of n neighbors^3, and exact with n - 1 neighbours.

    Sites are taken in max-min order. The approximation is to the observations, noise included,
    and is itself a valid Gaussian model.

    Args:
        sites: Shape (n, d); they cannot be traced.
        neighbors: How many earlier sites each one depends on.
        backend: "auto" takes the tuned path on a CPU; "jax" has no table and no callback.
        resolution: Of the kernel table.
        fallback: Evaluate the kernel at every pair whenever the table is too coarse. Without it,
            less is compiled, and the caller checks `table_error`.
    """

    name = "vecchia"

    def __init__(
        self,
        sites: Any,
        neighbors: int = 20,
        *,
        backend: str = "auto",
        resolution: int = 1,
        fallback: bool = True,
    ) -> None:
        if is_traced(sites):
            raise ValueError(
                'solver="vecchia" finds neighbours before compiling, so coords cannot be traced. '
                "Close over the coordinates instead of passing them through jit."
            )
        self.neighbors = _check_size(len(sites), neighbors)
        self.sites, self.resolution, self.fallback = sites, resolution, fallback
        self.is_tuned = backend != "jax" and jax.default_backend() == "cpu"
        self.origin = sites.mean(axis=0)
        self._centred = sites - self.origin
        self._ordered = OrderedSites(self._centred)
        self._ranks, self._sets = self._ordered.earlier_neighbors(self.neighbors)
        self._counts: Any = 1.0

    def with_neighbors(self, neighbors: int) -> Self:
        """The same sites and order with another number of neighbours."""
        other = copy.copy(self)
        other.neighbors = _check_size(len(self.sites), neighbors)
        other._ranks, other._sets = self._ordered.earlier_neighbors(other.neighbors)
        other._counts = 1.0
        return other

    def thinned(self, terms: int) -> Self:
        """A solver whose `gram` estimates this one's from about `terms` of its n terms.

        Unlike a subset of the sites, this keeps the shortest distances. The first terms, which
        alone see the long ones, are all kept, and the later ones with a chance of 1 / rank.
        """
        if terms >= len(self._sets):
            return self
        head = float(terms)
        for _ in range(20):
            head = terms / (1 + np.log(len(self._sets) / head))
        chance = np.minimum(1.0, head / np.arange(1, len(self._sets) + 1))
        is_kept = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
        kept = np.flatnonzero(is_kept[self._ranks])
        other = copy.copy(self)
        other._ranks, other._sets = self._ranks[kept], self._sets[kept]
        other._counts = 1 / chance[other._ranks]
        return other

    def gram(self, kernel: Kernel, noise_var: Any, columns: Any) -> tuple[jax.Array, jax.Array]:
        variances, residuals, _ = self._rows(kernel, noise_var, columns, with_weights=False)
        is_valid = jnp.all(variances > 0)
        variances = jnp.where(is_valid, variances, 1.0)
        residuals = jnp.where(is_valid, residuals, 0.0)
        log_det = jnp.sum(self._counts * jnp.log(variances))
        white = residuals * jnp.sqrt(self._counts / variances)[:, None]
        return jnp.where(is_valid, log_det, jnp.inf), white.T @ white

    def log_density_now(self, kernel: Kernel, noise_var: np.ndarray, values: np.ndarray) -> float:
        """The log density of a vector, for concrete parameters, with nothing to compile."""
        (route,) = ConcreteRows.for_each([kernel], self._centred, self._centred)
        variances, residuals, _ = route(self._sets, self._centred, noise_var, values[:, None])
        terms = np.log(2 * np.pi * variances) + residuals[:, 0] ** 2 / variances
        return -0.5 * float(np.sum(self._counts * terms))

    def precision_terms(
        self, kernel: Kernel, noise_var: Any, columns: Any
    ) -> tuple[jax.Array, jax.Array]:
        rows = self._rows(kernel, jnp.maximum(noise_var, jitter(kernel)), columns)
        return _precision_terms(self._sets, rows)

    def colour(self, kernel: Kernel, noise_var: Any, white: Any) -> jax.Array:
        noise_var = jnp.maximum(noise_var, jitter(kernel))
        variances, _, weights = self._rows(kernel, noise_var, jnp.zeros((len(white), 1)))
        in_order = np.argsort(self._ranks)
        return _colour(self._sets[in_order], weights[in_order], variances[in_order], white)

    def table_error(self, kernel: Kernel) -> float:
        """The estimated error of the covariances that `gram` uses, for concrete parameters."""
        if not (self.is_tuned and is_radial(kernel)):
            return 0.0
        reach = float(reach_of(kernel, self._centred))
        return float(Ruler(self.resolution).tabulate_now(kernel, reach).error)

    def krige(
        self, kernel: Kernel, noise_var: Any, columns: Any, targets: Any
    ) -> tuple[jax.Array, jax.Array]:
        problem = kernel, noise_var, columns, self._centre(targets)
        return self._predictor.krige(self._route, *problem)

    def condition(
        self, kernel: Kernel, noise_var: Any, residual: Any, targets: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Mean and a Cholesky factor of the joint covariance of the field at the targets."""
        check_size(len(targets))
        problem = kernel, noise_var, residual, self._centre(targets)
        mean, covariance = self._predictor.joint(self._route, *problem)
        return mean, jittered_cholesky(covariance, kernel.variance)

    def krige_chunks(
        self, kernels: list[Kernel], noise_vars: Any, columns: np.ndarray, targets: np.ndarray
    ) -> Iterator[Kriged]:
        return self._predictor.krige_chunks(kernels, noise_vars, columns, self._centre(targets))

    def conditional_sampler(
        self, targets: np.ndarray
    ) -> Callable[[Kernel, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]:
        return self._predictor.sampler(self._centre(targets))

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._ordered, self.neighbors)

    @property
    def _route(self) -> TracedRows:
        ruler = Ruler(self.resolution) if self.is_tuned else None
        return TracedRows(self._centred, ruler, self.fallback)

    def _rows(self, kernel: Kernel, noise_var: Any, columns: Any, **options: bool) -> Rows:
        return self._route(self._sets, kernel, self._centred, noise_var, columns, **options)

    def _centre(self, targets: Any) -> np.ndarray:
        if is_traced(targets):
            raise ValueError(
                'solver="vecchia" finds neighbours before compiling, so new_coords cannot be '
                'traced. Close over them, or use solver="exact".'
            )
        return np.asarray(targets, dtype=np.float64) - self.origin


def memory_needed(count: int, neighbors: int) -> float:
    """Bytes that a fit and a map take at their peak, roughly."""
    return count * (900 + 30.0 * neighbors)


def _check_size(count: int, neighbors: Any) -> int:
    neighbors = min(check_count("neighbors", neighbors), max(count - 1, 1))
    if neighbors > MAX_NEIGHBORS:
        raise ValueError(
            f"neighbors can be at most {MAX_NEIGHBORS:,}; got {neighbors:,}. Each site costs its "
            'cube, so use fewer, or solver="exact".'
        )
    needed = memory_needed(count, neighbors)
    if needed > MAX_BYTES:
        raise ValueError(
            f"The Vecchia solver needs about {needed / 1e9:.0f} GB for {count:,} sites with "
            f"{neighbors} neighbours, and stops at {MAX_BYTES / 1e9:.0f} GB. Use fewer "
            "neighbours, thin the data, or fit parts of the region separately."
        )
    return neighbors


@jax.jit
def _precision_terms(sets: jax.Array, rows: Rows) -> tuple[jax.Array, jax.Array]:
    """K^-1 is A' A / variances, for the sparse A whose rows are (-weights, 1)."""
    scaled = rows.residuals / rows.variances[:, None]

    def add(totals: Any, member: Any) -> tuple[Any, None]:
        sites, weights = member
        solved = totals[0].at[sites].add(-weights[:, None] * scaled)
        return (solved, totals[1].at[sites].add(weights**2 / rows.variances)), None

    own: Any = tuple(jnp.zeros_like(x).at[sets[:, -1]].set(x) for x in (scaled, 1 / rows.variances))
    return jax.lax.scan(add, own, (sets[:, :-1].T, rows.weights.T))[0]


@jax.jit
def _colour(sets: jax.Array, weights: jax.Array, variances: jax.Array, white: Any) -> jax.Array:
    """Solve A x = sd white. Stating it as a linear solve keeps the gradient's cost linear."""
    near, own = sets[:, :-1], sets[:, -1]

    def multiply(x: jax.Array) -> jax.Array:
        return x.at[own].add(-jnp.einsum("im,imp->ip", weights, x[near]))

    def forward(x: jax.Array, row: Any) -> tuple[jax.Array, None]:
        return x.at[row[0]].add(row[2] @ x[row[1]]), None

    def backward(x: jax.Array, row: Any) -> tuple[jax.Array, None]:
        return x.at[row[1]].add(row[2][:, None] * x[row[0]]), None

    def sweep(step: Any, reverse: bool, _multiply: Any, x: jax.Array) -> jax.Array:
        return jax.lax.scan(step, x, (own, near, weights), reverse=reverse)[0]

    sd = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1.0)), 0.0)
    shocks = jnp.zeros_like(sd).at[own].set(sd)[:, None] * white
    solves = functools.partial(sweep, forward, False), functools.partial(sweep, backward, True)
    return jax.lax.custom_linear_solve(multiply, shocks, *solves)
