"""A Gaussian field at scattered sites, as a NumPyro distribution."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from spartan_bayes._checks import check_choice, check_count, listing, warn
from spartan_bayes._numerics import is_traced, warn_if_float32
from spartan_bayes._types import Array
from spartan_bayes.distributions.prepared import prepare
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.batches import batch_shape, map_batch
from spartan_bayes.solvers.dense.solver import DenseSolver
from spartan_bayes.solvers.points import PointSolver
from spartan_bayes.solvers.pooling import repeated_pair
from spartan_bayes.space.sites import as_floats, as_traceable_sites

_COLUMNS_AT_ONCE = 128

# Of a solver, one kernel, the noise's sd and a matrix.
_Algebra = Callable[[PointSolver, Kernel, jax.Array, jax.Array], jax.Array]


class GaussianProcess(dist.Distribution):
    """Observations y = loc + field + noise at `coords`.

    Args:
        kernel: The covariance of the field. It needs a finite variance.
        coords: Sites, of shape (n, d). A vector is n sites on a line.
        loc: The mean: a number, or one value a site.
        noise_sd: The standard deviation of independent noise: a number, or one value a site.
        solver: "exact", or "vecchia" to condition each site on its `neighbors` only.
        backend: "auto" uses a tuned callback on a CPU, which has reverse-mode gradients only.
            "jax" has no callback, so Hessians and forward mode work.
        neighbors: For the Vecchia approximation.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "loc": constraints.real_vector,
        "noise_sd": constraints.independent(constraints.nonnegative, 1),
    }
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = ["loc", "noise_sd"]
    pytree_data_fields = ("kernel", "loc", "noise_sd", "_traced_sites")
    pytree_aux_fields = ("_prepared", "_loc_varies")

    def __init__(
        self,
        kernel: Kernel,
        coords: ArrayLike,
        loc: ArrayLike = 0.0,
        noise_sd: ArrayLike = 0.0,
        solver: str = "exact",
        backend: str = "auto",
        neighbors: int = 20,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be a kernel such as sb.Spartan(...); got {kernel!r}.")
        check_choice("solver", solver, ["exact", "vecchia"])
        check_choice("backend", backend, ["auto", "jax"])
        sites = as_traceable_sites(coords, "coords")
        if len(sites) == 0:
            raise ValueError("coords is empty. Give at least one site.")
        kernel.check_sites(sites.shape[1])
        kernel.check_stationary("A likelihood")
        self.kernel = kernel
        self.loc = _for_each_site(loc, len(sites), "loc")
        self._loc_varies = np.size(loc) > 1
        self.noise_sd = _for_each_site(noise_sd, len(sites), "noise_sd")
        if isinstance(self.noise_sd, np.ndarray):
            _check_noise(self.noise_sd, sites)
        self._traced_sites, self._prepared = None, None
        if isinstance(sites, np.ndarray):
            options = solver, backend, check_count("neighbors", neighbors)
            self._prepared = prepare(kernel, sites, *options)
        elif solver == "exact":
            self._traced_sites = sites
        else:
            raise ValueError(
                'solver="vecchia" finds neighbours before compiling, so coords cannot be traced. '
                "Close over the coordinates instead of passing them through jit."
            )
        # The checks above replace NumPyro's, which would not name the row.
        super().__init__((), (len(sites),), validate_args=False)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log density of `value`, (..., n). It is -inf for impermissible parameters."""
        warn_if_float32()
        result = self._for_each_vector(_log_prob, self._residual(value, "value"))
        if not is_traced(result) and np.isneginf(result).any():
            warn(
                "The covariance matrix is singular to working precision, so the log density is "
                "-inf. Raise noise_sd, or use a rougher kernel."
            )
        return result

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draws of y. A matrix that is singular to rounding gets the least jitter that it needs."""
        shape = (*self._stacked_shape, *self.event_shape)
        draws = self._run(_colour, jax.random.normal(key, (*shape, math.prod(sample_shape))))
        return jnp.moveaxis(draws, -1, 0).reshape(*sample_shape, *shape) + self.loc

    @property
    def mean(self) -> jax.Array:
        return jnp.asarray(self.loc)

    @property
    def variance(self) -> jax.Array:
        return self.kernel.variance[..., None] + self.noise_sd**2

    def predict(
        self, y: ArrayLike, new_coords: ArrayLike, new_loc: ArrayLike | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """Mean and variance of loc + field at `new_coords`, given `y`, without the noise.

        `new_loc` is the mean there. It may be left out when `loc` is one number.
        """
        residual, targets, new_loc = self._conditioning(y, new_coords, new_loc)
        if len(targets) == 0:
            return jnp.zeros(0), jnp.zeros(0)
        if self._prepared is None or is_traced(self, residual, targets):
            mean, variance = self._solver.krige(
                self.kernel, self._noise_var, jnp.asarray(residual)[:, None], targets
            )
            return mean[:, 0] + new_loc, variance
        host_mean, host_variance = np.empty((2, len(targets)))
        noise_var, column = np.asarray(self.noise_sd) ** 2, np.asarray(residual)[:, None]
        for chunk in self._solver.krige_chunks(
            [self.kernel], noise_var, column, np.asarray(targets)
        ):
            host_mean[chunk.rows] = chunk.mean[0, :, 0]
            host_variance[chunk.rows] = chunk.variance[0]
        return jnp.asarray(new_loc + host_mean), jnp.asarray(host_variance)

    def condition(
        self, y: ArrayLike, new_coords: ArrayLike, new_loc: ArrayLike | None = None
    ) -> dist.Distribution:
        """The joint distribution of loc + field at `new_coords`, given `y`, without the noise."""
        residual, targets, new_loc = self._conditioning(y, new_coords, new_loc)
        mean, factor = self._solver.condition(
            self.kernel, self._noise_var, jnp.asarray(residual), targets
        )
        return dist.MultivariateNormal(new_loc + mean, scale_tril=factor)

    def loo_log_prob(self, y: ArrayLike) -> jax.Array:
        """log p(y_i | all the other y), of the same shape as `y`."""
        warn_if_float32()
        return self._for_each_vector(_loo_log_prob, self._residual(y, "y"))

    @property
    def _noise_var(self) -> jax.Array:
        return jnp.asarray(self.noise_sd**2)

    @property
    def _solver(self) -> PointSolver:
        if self._prepared is not None:
            return self._prepared.solver
        assert self._traced_sites is not None
        return DenseSolver(self._traced_sites)

    @property
    def _stacked_shape(self) -> tuple[int, ...]:
        """The axes that `scan` or `vmap` gave the parameters. `batch_shape` may lag behind them."""
        sites = () if self._traced_sites is None else self._traced_sites.shape[:-2]
        vectors = np.shape(self.loc)[:-1], np.shape(self.noise_sd)[:-1]
        return np.broadcast_shapes(batch_shape(self.kernel), sites, *vectors)

    def _run(self, function: _Algebra, matrices: jax.Array) -> jax.Array:
        if self._prepared is not None:
            compiled = self._prepared.compiled(function)
            return map_batch(compiled, self.kernel, [self.noise_sd, matrices], [1, 2])
        assert self._traced_sites is not None
        return map_batch(
            lambda kernel, sites, *arrays: function(DenseSolver(sites), kernel, *arrays),
            self.kernel,
            [self._traced_sites, self.noise_sd, matrices],
            [2, 1, 2],
        )

    def _for_each_vector(self, function: _Algebra, vectors: Array) -> jax.Array:
        """Vectors that share their parameters go in together, as the rows of one matrix."""
        stacked = self._stacked_shape
        shape = np.broadcast_shapes(vectors.shape[:-1], stacked)
        split = len(shape) - len(stacked)
        rows = jnp.broadcast_to(vectors, shape + self.event_shape)
        rows = rows.reshape(math.prod(shape[:split]), *rows.shape[split:])
        results = jnp.moveaxis(self._run(function, jnp.moveaxis(rows, 0, -2)), len(stacked), 0)
        return results.reshape(shape + results.shape[1 + len(stacked) :])

    def _residual(self, y: ArrayLike, argument: str) -> Array:
        y = jnp.asarray(y) if is_traced(y) else as_floats(y, argument)
        if y.shape[-1:] != self.event_shape:
            raise ValueError(
                f"{argument} needs one value for each of the {self.event_shape[0]} sites; "
                f"got shape {y.shape}."
            )
        if not is_traced(y) and not np.isfinite(y).all():
            rows = np.unique(np.nonzero(~np.isfinite(y))[-1])
            raise ValueError(
                f"{argument} is missing or infinite in row {listing(rows)}. "
                "Drop those rows from it and from coords."
            )
        return y - self.loc

    def _conditioning(
        self, y: ArrayLike, new_coords: ArrayLike, new_loc: ArrayLike | None
    ) -> tuple[Array, Array, Array]:
        if self._stacked_shape:
            raise ValueError(
                f"This GaussianProcess is a batch of shape {self._stacked_shape}, but prediction "
                "needs one process. Map over the batch, as in "
                "jax.vmap(lambda gp, y: gp.predict(y, new_coords))(gp, y)."
            )
        residual, targets = self._residual(y, "y"), as_traceable_sites(new_coords, "new_coords")
        dim = self._solver.sites.shape[1]
        if residual.ndim != 1:
            raise ValueError(f"y must be one vector; got shape {residual.shape}. Use jax.vmap.")
        if targets.shape[1] != dim:
            raise ValueError(
                f"new_coords must have shape (m, {dim}), like coords; got {np.shape(new_coords)}."
            )
        if new_loc is None:
            if self._loc_varies and (is_traced(self.loc) or np.ptp(self.loc) > 0):
                raise ValueError("loc differs by site, so give new_loc: the mean at new_coords.")
            new_loc = self.loc[0]
        return residual, targets, _for_each_site(new_loc, len(targets), "new_loc")


def _log_prob(
    solver: PointSolver, kernel: Kernel, noise_sd: jax.Array, rows: jax.Array
) -> jax.Array:
    count, n = rows.shape

    def of_block(block: jax.Array) -> jax.Array:
        log_det, gram = solver.gram(kernel, noise_sd**2, block.T)
        return -0.5 * (jnp.diag(gram) + log_det + n * math.log(2 * math.pi))

    if count <= _COLUMNS_AT_ONCE:
        result = of_block(rows)
    else:
        padded = jnp.pad(rows, ((0, -count % _COLUMNS_AT_ONCE), (0, 0)))
        result = jax.lax.map(of_block, padded.reshape(-1, _COLUMNS_AT_ONCE, n)).ravel()[:count]
    is_valid = kernel.is_permissible & jnp.all(noise_sd >= 0) & ~jnp.isnan(result)
    return jnp.where(is_valid, result, -jnp.inf)


def _loo_log_prob(
    solver: PointSolver, kernel: Kernel, noise_sd: jax.Array, rows: jax.Array
) -> jax.Array:
    solved, precision = solver.precision_terms(kernel, noise_sd**2, rows.T)
    result = 0.5 * (jnp.log(precision / (2 * math.pi)) - solved.T**2 / precision)
    return jnp.where(kernel.is_permissible & ~jnp.isnan(result), result, -jnp.inf)


def _colour(
    solver: PointSolver, kernel: Kernel, noise_sd: jax.Array, white: jax.Array
) -> jax.Array:
    return solver.colour(kernel, noise_sd**2, white)


def _for_each_site(values: ArrayLike, count: int, argument: str) -> Array:
    xp: ModuleType = jnp if is_traced(values) else np
    values = jnp.asarray(values, float) if xp is jnp else as_floats(values, argument)
    if values.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{argument} must be a number or one value for each of the {count} sites; "
            f"got shape {values.shape}."
        )
    if xp is np and not np.isfinite(values).all():
        rows = np.flatnonzero(~np.isfinite(values))
        raise ValueError(f"{argument} is missing or infinite in row {listing(rows)}.")
    return xp.broadcast_to(values, (count,))


def _check_noise(noise_sd: np.ndarray, sites: Array) -> None:
    if (noise_sd < 0).any():
        raise ValueError(f"noise_sd cannot be negative; got {noise_sd.min():g}.")
    pair = repeated_pair(sites, noise_sd == 0) if isinstance(sites, np.ndarray) else None
    if pair:
        raise ValueError(
            f"Rows {min(pair)} and {max(pair)} of coords are the same site and have no noise. "
            "Give noise_sd > 0, or average the repeated rows."
        )
