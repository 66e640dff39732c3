"""Each site's regression on its neighbours, as a differentiable JAX function.

There are two routes to the same result: compiled loops on the host that read a kernel table, and
plain JAX that evaluates the kernel at every pair. `sets` is as in `vecchia_loops`.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._threads import map_slices, run_slices
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.dense.kriging import drift_lift, is_radial
from spartan_bayes.solvers.native.host import host_call
from spartan_bayes.solvers.native.lanes import WIDTH
from spartan_bayes.solvers.native.triangular import cholesky, solve_factored
from spartan_bayes.solvers.table import Ruler, Table, accurate_tables
from spartan_bayes.solvers.vecchia import loops

_PAIRS_A_TASK = 2**21
_PAIRS_IN_JAX = 2**16
# The table serves while its error is below this fraction of every conditional variance.
_TABLE_TOLERANCE = 1e-5


class Rows(NamedTuple):
    """One entry for each set."""

    variances: Any  # zero where the site's covariance with its neighbours is singular
    residuals: Any  # the site's row of the columns, less its prediction from the neighbours
    weights: Any  # (sets, neighbours), or (sets, 0) if they were not asked for


@dataclass(frozen=True)
class TracedRows:
    """`Rows` for a kernel that may be traced.

    Attributes:
        sites: The data's sites, which set the scale of an intrinsic kernel's polynomial term.
        ruler: Of the table; None for plain JAX.
        fallback: Whether to turn to plain JAX when the table proves too coarse.
    """

    sites: np.ndarray
    ruler: Ruler | None
    fallback: bool

    def __call__(
        self,
        sets: np.ndarray,
        kernel: Kernel,
        points: np.ndarray,
        noise_var: Any,
        columns: Any,
        with_weights: bool = True,
    ) -> Rows:
        lift = drift_lift(jax.lax.stop_gradient(kernel), points, self.sites)
        kept = sets.shape[1] - 1 if with_weights else 0

        def direct(kernel: Kernel, noise_var: Any, lift: Any, columns: Any) -> Rows:
            rows = _direct_rows(sets, kernel, points, noise_var, lift, columns)
            return rows._replace(weights=rows.weights[:, :kept])

        arrays = [jnp.asarray(array, float) for array in (noise_var, lift, columns)]
        if self.ruler is None or not is_radial(kernel):
            return direct(kernel, *arrays)
        reach = reach_of(kernel, points)
        table = self.ruler.tabulate(kernel, reach)
        host = _HostRows(sets, self.ruler.marks, kept)
        rows = host(table.values, kernel.isotropic_coords(points) / reach, *arrays)
        if not self.fallback:
            return rows
        rounding = 100 * jnp.finfo(table.values.dtype).eps * jnp.abs(table.values).max()
        is_coarse = table.error > jnp.maximum(_TABLE_TOLERANCE * rows.variances.min(), rounding)
        return jax.lax.cond(is_coarse, jax.checkpoint(direct), lambda *_: rows, kernel, *arrays)


@dataclass(frozen=True)
class ConcreteRows:
    """`Rows` in NumPy for one known kernel, with enough jitter that none is singular."""

    kernel: Kernel
    sites: np.ndarray
    table: tuple[Ruler, Table, float] | None

    @classmethod
    def for_each(cls, kernels: list[Kernel], sites: np.ndarray, points: np.ndarray) -> list[Self]:
        """One for each kernel, good for any of `points`."""
        found = None
        with jax.enable_x64(True):
            if is_radial(kernels[0]):
                corners = np.stack([points.min(axis=0), points.max(axis=0)])
                reach = max(float(reach_of(kernel, corners)) for kernel in kernels)
                found = accurate_tables(kernels, reach)
        return [
            cls(kernel, sites, found and (found[0], found[1][index], reach))
            for index, kernel in enumerate(kernels)
        ]

    def __call__(
        self, sets: np.ndarray, points: np.ndarray, noise_var: np.ndarray, columns: np.ndarray
    ) -> Rows:
        kernel = self.kernel
        with jax.enable_x64(True):
            lift = np.zeros((len(points), 0))
            if kernel.drift_order >= 0:
                lift = np.array(drift_lift(kernel, points, self.sites))
            if self.table is None and len(sets):
                noise_var = np.maximum(noise_var, jitter(kernel))
                return Rows(
                    *map(np.array, _direct_rows(sets, kernel, points, noise_var, lift, columns))
                )
            if self.table is None:
                return Rows(np.empty(0), columns[:0].copy(), np.empty((0, sets.shape[1] - 1)))
            ruler, table, reach = self.table
            stretch = np.asarray(_stretch(kernel, points.shape[1])) / reach
        least = 1e-12 * abs(table.values[0]) + 4 * table.error * (kernel.drift_order < 0)
        arrays = table.values, points @ stretch, np.maximum(noise_var, least), lift, columns
        return _HostRows(sets, ruler.marks, sets.shape[1] - 1).now(*arrays)


def reach_of(kernel: Kernel, points: np.ndarray) -> Any:
    """A bound on the distances between points, in the frame in which the kernel is isotropic."""
    extent = np.ptp(points, axis=0)
    if kernel.anisotropy is None or not extent.any():
        return float(np.linalg.norm(extent)) or 1.0
    diagonals = extent * np.array(list(itertools.product((1, -1), repeat=len(extent))))
    stretched = diagonals @ jax.lax.stop_gradient(_stretch(kernel, len(extent)))
    return jnp.sqrt((stretched**2).sum(axis=1).max())


@jax.jit(static_argnums=1)
def _stretch(kernel: Kernel, dim: int) -> jax.Array:
    return kernel.isotropic_coords(jnp.eye(dim))


def jitter(kernel: Kernel) -> Any:
    """The least noise variance with which a smooth kernel can be drawn from or kriged."""
    if kernel.drift_order >= 0:
        return 0.0
    return max(1e-12, 100 * jnp.finfo(jnp.result_type(float)).eps) * kernel.variance


def _sets_a_task(size: int) -> int:
    """How many sets of this size make a few milliseconds of work."""
    return WIDTH * max(1, _PAIRS_A_TASK // size**2 // WIDTH)


class _HostRows:
    """`Rows` from (table values, points, noise_var, lift, columns); reverse mode only."""

    def __init__(self, sets: np.ndarray, marks: tuple[float, float, float], kept: int) -> None:
        self._sets, self._marks, self._kept = sets, marks, kept

    def __call__(self, *arrays: Any) -> Rows:
        call = jax.custom_vjp(self._value)
        call.defvjp(lambda *arrays: (self._value(*arrays), arrays), self._backward)
        return call(*arrays)

    def _value(self, *arrays: Any) -> Rows:
        count = len(self._sets)
        shapes = [(count,), (count, arrays[4].shape[1]), (count, self._kept)]
        return Rows(*host_call(self.now, shapes, *arrays))

    def _backward(self, arrays: Any, cotangents: Rows) -> tuple[Any, ...]:
        values, points, noise_var, lift, columns = arrays
        shapes = [array.shape for array in (values, points, noise_var, columns)]
        *first, to_columns = host_call(self._host_pull, shapes, *arrays, *cotangents)
        return *first, jnp.zeros_like(lift), to_columns

    def _unpack(self, arrays: tuple[np.ndarray, ...]) -> tuple[loops.Field, np.ndarray]:
        values, points, noise_var, lift, columns = map(_writable, arrays[:5])
        return loops.Field(values, self._marks, points, noise_var, lift), columns

    def now(self, *arrays: np.ndarray) -> Rows:
        field, columns = self._unpack(arrays)
        count, size = self._sets.shape
        rows = Rows(*(np.empty((count, *rest)) for rest in ((), columns.shape[1:], (self._kept,))))

        def fill(part: slice) -> None:
            sets = self._sets[part]
            weights, rows.variances[part] = loops.regress(field, sets)
            own = columns.take(sets[:, -1], axis=0)
            rows.residuals[part] = own - loops.weighted_sums(sets, weights, columns)
            rows.weights[part] = weights[:, : self._kept]

        run_slices(fill, count, _sets_a_task(size))
        return rows

    def _host_pull(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        field, columns = self._unpack(arrays)
        cotangents = Rows(*map(_writable, arrays[5:]))

        def pull(part: slice) -> tuple[Any, ...]:
            sets = self._sets[part]
            for_weights = -loops.neighbour_products(sets, columns, cotangents.residuals[part])
            if self._kept:
                for_weights += cotangents.weights[part]
            return part, *loops.pull_back(field, sets, for_weights, cotangents.variances[part])

        (count, size), dim = self._sets.shape, field.points.shape[1]
        to_values = np.zeros(len(field.values))
        to_sites = np.zeros((len(columns), dim + 1 + columns.shape[1]))
        for part, weights, to_table, to_members in map_slices(pull, count, _sets_a_task(size)):
            to_values += to_table
            sets, for_residuals = self._sets[part], cotangents.residuals[part]
            loops.add_to_sites(sets, weights, for_residuals, to_members, to_sites)
        return to_values, to_sites[:, :dim], to_sites[:, dim], to_sites[:, dim + 1 :]


def _writable(array: np.ndarray) -> np.ndarray:
    """numba would compile everything again for read-only arrays."""
    return np.require(array, np.float64, ["C", "W"])


@jax.jit
def _direct_rows(
    sets: Any, kernel: Kernel, sites: Any, noise_var: Any, lift: Any, columns: Any
) -> Rows:
    """`Rows` in plain JAX, a block of sets at a time, so that memory stays linear."""
    count, size = sets.shape
    one = functools.partial(_direct_row, kernel, sites, noise_var, lift)
    block = min(count, max(1, _PAIRS_IN_JAX // size**2))
    padded = jnp.pad(sets, ((0, -count % block), (0, 0)), mode="edge")
    results = jax.lax.map(jax.checkpoint(jax.vmap(one)), padded.reshape(-1, block, size))
    variances, weights = (r.reshape(len(padded), *r.shape[2:])[:count] for r in results)
    predicted = jnp.einsum("im,imp->ip", weights, columns[sets[:, :-1]])
    return Rows(variances, columns[sets[:, -1]] - predicted, weights)


def _direct_row(
    kernel: Kernel, sites: jax.Array, noise_var: jax.Array, lift: jax.Array, members: jax.Array
) -> tuple[jax.Array, jax.Array]:
    present = members >= 0
    matrix = kernel.matrix(sites[members]) + jnp.diag(noise_var[members])
    matrix += lift[members] @ lift[members].T
    matrix = jnp.where(present & present[:, None], matrix, jnp.eye(len(members)))
    factor = cholesky(matrix[:-1, :-1])
    weights = solve_factored(factor, matrix[:-1, -1])
    variance = matrix[-1, -1] - weights @ matrix[:-1, -1]
    is_valid = variance > jnp.finfo(variance.dtype).eps * len(members) * matrix[-1, -1]
    return jnp.where(is_valid, variance, 0.0), jnp.where(jnp.isnan(weights), 0.0, weights)
