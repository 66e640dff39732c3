"""Exact algebra with the whole covariance matrix."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import is_traced
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.dense import kriging as dense_kriging
from spartan_bayes.solvers.dense.gram import HostGram
from spartan_bayes.solvers.dense.kriging import JITTERS, drift_lift, is_radial
from spartan_bayes.solvers.native.triangular import cholesky, solve_factored, solve_lower
from spartan_bayes.solvers.points import Kriged, PointSolver
from spartan_bayes.solvers.table import Ruler
from spartan_bayes.space.sites import diameter, nearest_distances

MAX_SITES = 20_000
# The table serves while its error is below this fraction of every conditional variance.
_TABLE_TOLERANCE = 1e-6
_PAIRS_AT_ONCE = 2**16


class DenseSolver(PointSolver):
    """Exact, at a cost of n^3.

    An intrinsic kernel gets a polynomial term that makes K positive definite. Results are right
    once a flat trend that spans `polynomial_terms` of its `drift_order` is integrated out.

    Args:
        sites: Shape (n, d). Traced sites use pure JAX.
        backend: "auto" takes the tuned path on a CPU; "jax" has no table and no callback.
        resolution: Of the kernel table.
        fallback: Evaluate the kernel at every pair whenever the table is too coarse. Without it,
            less is compiled, and the caller checks `table_error`.
    """

    name = "exact"

    def __init__(
        self, sites: Any, *, backend: str = "auto", resolution: int = 1, fallback: bool = True
    ) -> None:
        check_size(len(sites))
        self.sites, self.resolution, self.fallback = sites, resolution, fallback
        self.is_tuned = backend != "jax" and not is_traced(sites) and jax.default_backend() == "cpu"
        self.origin = sites.mean(axis=0)
        self._centred = sites - self.origin

    def gram(self, kernel: Kernel, noise_var: Any, columns: Any) -> tuple[jax.Array, jax.Array]:
        return self._either(HostGram.__call__, self._direct_gram, kernel, noise_var, columns)

    def precision_terms(
        self, kernel: Kernel, noise_var: Any, columns: Any
    ) -> tuple[jax.Array, jax.Array]:
        direct = self._direct_precision_terms
        if not self.is_tuned:
            return direct(kernel, noise_var, columns)
        # The tuned routine has no derivative, so the direct one lends its own.
        terms = jax.custom_jvp(
            lambda *problem: self._either(HostGram.precision_terms, direct, *problem)
        )
        terms.defjvp(lambda primals, tangents: jax.jvp(direct, primals, tangents))
        return terms(kernel, noise_var, columns)

    def table_error(self, kernel: Kernel) -> float:
        """The estimated error of the covariances that `gram` uses, for concrete parameters."""
        if not (self.is_tuned and is_radial(kernel)):
            return 0.0
        _, ruler, _, reach = self._frame(kernel)
        return float(ruler.tabulate_now(kernel, float(reach)).error)

    def colour(self, kernel: Kernel, noise_var: Any, white: Any) -> jax.Array:
        return jittered_cholesky(self._matrix(kernel, noise_var)) @ white

    def krige(
        self, kernel: Kernel, noise_var: Any, columns: Any, targets: Any
    ) -> tuple[jax.Array, jax.Array]:
        factor = jittered_cholesky(self._matrix(kernel, noise_var))
        white = solve_lower(factor, columns)
        lift = functools.partial(self._lift, kernel)
        site_lift = lift(self._centred)

        def one(target: jax.Array) -> tuple[jax.Array, jax.Array]:
            here, own_lift = target[None], lift(target[None])[0]
            cross = kernel.matrix(here, self._centred)[0] + site_lift @ own_lift
            cross = solve_lower(factor, cross)
            variance = kernel.matrix(here)[0, 0] + own_lift @ own_lift - cross @ cross
            return cross @ white, jnp.maximum(variance, 0.0)

        return _by_rows(one, jnp.asarray(targets - self.origin), len(self.sites))

    def condition(
        self, kernel: Kernel, noise_var: Any, residual: Any, targets: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Mean and a Cholesky factor of the joint covariance of the field at the targets."""
        check_size(len(targets))
        targets = targets - self.origin
        factor = jittered_cholesky(self._matrix(kernel, noise_var))
        cross = solve_lower(factor, _pairwise(kernel, self._centred, targets))
        covariance = _pairwise(kernel, targets, targets) - cross.T @ cross
        mean = cross.T @ solve_lower(factor, residual)
        return mean, jittered_cholesky(covariance, kernel.variance)

    def krige_chunks(
        self, kernels: list[Kernel], noise_vars: Any, columns: np.ndarray, targets: np.ndarray
    ) -> Iterator[Kriged]:
        tolerance = _TABLE_TOLERANCE if self.fallback else np.inf
        return dense_kriging.krige_chunks(
            self._centred, kernels, noise_vars, columns, targets - self.origin, tolerance
        )

    def gram_now(self, kernel: Kernel, noise_var: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The second result of `gram`, for concrete parameters, to go with `krige_chunks`."""
        return dense_kriging.gram_now(self._centred, kernel, noise_var, columns, _TABLE_TOLERANCE)

    def conditional_sampler(
        self, targets: np.ndarray
    ) -> Callable[[Kernel, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]:
        check_size(len(self.sites) + len(targets))
        return functools.partial(
            dense_kriging.conditional_draw, self._centred, targets - self.origin
        )

    def _direct_precision_terms(
        self, kernel: Kernel, noise_var: Any, columns: Any
    ) -> tuple[jax.Array, jax.Array]:
        factor = jittered_cholesky(self._matrix(kernel, noise_var))
        inverse = solve_factored(factor, jnp.eye(len(factor)))
        return inverse @ columns, jnp.diag(inverse)

    def _either(self, tuned: Callable[..., Any], direct: Callable[..., Any], *problem: Any) -> Any:
        kernel, noise_var, columns = problem
        if not (self.is_tuned and is_radial(kernel)):
            return direct(*problem)
        host, ruler, sites, reach = self._frame(kernel)
        table = ruler.tabulate(kernel, reach)
        arrays = (table.values, sites, noise_var, columns, self._lift(kernel, self._centred))
        *results, pivot = tuned(host, *(jnp.asarray(array, float) for array in arrays))
        if not self.fallback:
            return tuple(results)
        rounding = 100 * jnp.finfo(table.values.dtype).eps * jnp.abs(table.values[0])
        return jax.lax.cond(
            (table.error <= jnp.maximum(_TABLE_TOLERANCE * pivot, rounding)) & (pivot > 0),
            lambda *_: tuple(results),
            jax.checkpoint(direct),  # or both branches would allocate this one's residuals
            *problem,
        )

    def _frame(self, kernel: Kernel) -> tuple[HostGram, Ruler, Any, Any]:
        """The host routine, its ruler, the sites in units of the reach, and the reach."""
        if kernel.anisotropy is None:
            return self._isotropic_frame
        sites = kernel.isotropic_coords(self._centred)
        reach = jax.lax.stop_gradient(jnp.linalg.norm(jnp.ptp(sites, axis=0)))
        reach = jnp.where(reach > 0, reach, 1.0)
        return self._moving_host, Ruler(self.resolution), sites / reach, reach

    @functools.cached_property
    def _isotropic_frame(self) -> tuple[HostGram, Ruler, np.ndarray, float]:
        reach = diameter(self._centred) or 1.0
        sites = self._centred / reach
        ruler = Ruler(self.resolution, float(nearest_distances(sites).min(initial=1.0)))
        return HostGram(ruler, sites), ruler, sites, reach

    @functools.cached_property
    def _moving_host(self) -> HostGram:
        return HostGram(Ruler(self.resolution), None)

    def _lift(self, kernel: Kernel, points: Any) -> Any:
        if kernel.drift_order < 0:
            return jnp.zeros((len(points), 0))
        return drift_lift(jax.lax.stop_gradient(kernel), points, self._centred)

    def _matrix(self, kernel: Kernel, noise_var: Any) -> jax.Array:
        lift = self._lift(kernel, self._centred)
        return _pairwise(kernel, self._centred, self._centred) + jnp.diag(noise_var) + lift @ lift.T

    def _direct_gram(
        self, kernel: Kernel, noise_var: Any, columns: Any
    ) -> tuple[jax.Array, jax.Array]:
        factor = cholesky(self._matrix(kernel, noise_var))
        white = solve_lower(factor, columns)
        log_det = 2 * jnp.log(jnp.diag(factor)).sum()
        is_valid = jnp.isfinite(log_det)
        return jnp.where(is_valid, log_det, jnp.inf), jnp.where(is_valid, white.T @ white, 0.0)


def check_size(count: int, remedy: str = 'Use solver="vecchia".') -> None:
    if count > MAX_SITES:
        raise ValueError(
            f"The exact solver needs about {8 * count**2 / 1e9:.0f} GB for each matrix on "
            f"{count:,} sites, and stops at {MAX_SITES:,} sites. {remedy}"
        )


def jittered_cholesky(matrix: jax.Array, scale: Any = None) -> jax.Array:
    """The Cholesky factor, with the least jitter that it needs, relative to `scale`.

    The scale is by default the mean of the diagonal.
    """
    scale = jnp.diag(matrix).mean() if scale is None else scale
    steps = jnp.asarray(JITTERS) * jax.lax.stop_gradient(scale) * jnp.ones((), matrix.dtype)
    identity, fixed = jnp.eye(len(matrix), dtype=matrix.dtype), jax.lax.stop_gradient(matrix)

    def fails(step: jax.Array) -> jax.Array:
        trial = cholesky(fixed + steps[step] * identity)
        return ~(jnp.diag(trial) > 0).all() & (step < len(JITTERS) - 1)

    step = jax.lax.while_loop(fails, lambda step: step + 1, jnp.zeros((), jnp.int32))
    return cholesky(matrix + steps[step] * identity)


def _by_rows(function: Callable[[jax.Array], Any], rows: jax.Array, width: int) -> Any:
    """Map over rows in blocks, since a finite band holds many numbers for each distance."""
    if len(rows) * width <= _PAIRS_AT_ONCE:
        return jax.vmap(function)(rows)
    block = max(1, _PAIRS_AT_ONCE // width)
    padded = jnp.pad(rows, ((0, -len(rows) % block), (0, 0)), mode="edge")
    results = jax.lax.map(jax.checkpoint(function), padded, batch_size=block)
    return jax.tree.map(lambda result: result[: len(rows)], results)


def _pairwise(kernel: Kernel, first: Any, second: Any) -> jax.Array:
    second = jnp.asarray(second)
    return _by_rows(
        lambda site: kernel.matrix(site[None], second)[0], jnp.asarray(first), len(second)
    )
