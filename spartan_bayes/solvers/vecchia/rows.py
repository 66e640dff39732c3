"""Each site's regression on its neighbours, as a differentiable JAX function.

There are two routes to the same result: compiled loops on the host that read kernel tables, and
plain JAX that evaluates the kernels at every pair. `sets` is as in `loops`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._numerics import in_float64
from spartan_bayes._threads import map_slices, run_slices
from spartan_bayes._types import Array, Real
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers import host_kernels
from spartan_bayes.solvers.covariance import Covariance, Points
from spartan_bayes.solvers.covariance_tables import CovarianceTables, Form, Tabulated, writable
from spartan_bayes.solvers.native.lanes import WIDTH
from spartan_bayes.solvers.native.triangular import cholesky, solve_factored
from spartan_bayes.solvers.table import TableLayout
from spartan_bayes.solvers.vecchia import cubics, loops
from spartan_bayes.solvers.vecchia.matrices import Field, Terms

_PAIRS_A_TASK = 2**21
_SITES_IN_CACHE = 2**18
_PAIRS_IN_JAX = 2**16
# The table serves while its error is below this fraction of every conditional variance.
_TABLE_TOLERANCE = 1e-5
_CUBICS_TOLERANCE = 1e-6  # likewise, for what its cubics add
_PAIRS_FOR_CUBICS = 2**16  # fewer look-ups do not repay making them

_Inputs = tuple[Tabulated, jax.Array, jax.Array]  # with the noise variances and the columns
_OfKernel = Callable[[Kernel, Array, Array], Array]


class Rows(NamedTuple):
    """One entry for each set."""

    variances: Array  # zero where the site's covariance with its neighbours is singular
    residuals: Array  # the site's row of the columns, less its prediction from the neighbours
    weights: Array  # (sets, neighbours), or (sets, 0) if they were not asked for


@dataclass(frozen=True)
class TracedRows:
    """`Rows` for a covariance that may be traced.

    Attributes:
        sites: The data's sites, which set the scale of an intrinsic kernel's drift.
        layout: Of the tables; None for plain JAX.
        fallback: Whether to turn to plain JAX when the tables prove too coarse.
    """

    sites: np.ndarray
    layout: TableLayout | None
    fallback: bool

    def __call__(
        self,
        sets: np.ndarray,
        covariance: Covariance,
        points: Points,
        noise_var: Array,
        columns: Array,
        with_weights: bool = True,
    ) -> Rows:
        drift = covariance.drift(self.sites)(points)
        noise_var, columns = jnp.asarray(noise_var, float), jnp.asarray(columns, float)
        kept = sets.shape[1] - 1 if with_weights else 0

        def direct() -> Rows:
            of_kernel = Kernel.matrix if self.layout is None else host_kernels.matrix
            rows = _direct_rows(sets, covariance, points, drift, noise_var, columns, of_kernel)
            return rows._replace(weights=rows.weights[:, :kept])

        if self.layout is None:
            return direct()
        tables = CovarianceTables.of(covariance, points, self.layout)
        host = _HostRows(sets, tables.form, kept)
        rows = host(tables.at(points, drift).in_jax(), noise_var, columns)
        if not self.fallback:
            return rows
        is_coarse = tables.are_too_coarse(points, _TABLE_TOLERANCE * rows.variances.min())
        return jax.lax.cond(is_coarse, jax.checkpoint(direct), lambda: rows)


@dataclass(frozen=True)
class ConcreteRows:
    """`Rows` in NumPy for one known covariance, with enough jitter that none is singular."""

    covariance: Covariance
    drift: Callable[[Points], Array]
    tables: CovarianceTables | None

    @classmethod
    @in_float64
    def for_each(
        cls, covariances: Sequence[Covariance], sites: np.ndarray, points: Points
    ) -> list[Self]:
        """One for each covariance, good within the bounding box of `points`."""
        found = zip(covariances, CovarianceTables.accurate(covariances, points), strict=True)
        return [cls(covariance, covariance.drift(sites), tables) for covariance, tables in found]

    @in_float64
    def __call__(
        self, sets: np.ndarray, points: Points, noise_var: Array, columns: np.ndarray
    ) -> Rows:
        covariance, tables, drift = self.covariance, self.tables, self.drift(points)
        if not len(sets):
            return Rows(np.empty(0), columns[:0].copy(), np.empty((0, sets.shape[1] - 1)))
        if tables is None:
            noise_var = np.maximum(noise_var, jitter(covariance, points))
            rows = _direct_rows(sets, covariance, points, drift, noise_var, columns)
            return Rows(*map(np.array, rows))
        least = 1e-12 * covariance.bound([abs(table.values[0]) for table in tables.tables], points)
        least += 4 * tables.error(points) * (covariance.drift_order < 0)
        host = _HostRows(sets, tables.form, sets.shape[1] - 1)
        return host.now(tables.at(points, drift).in_numpy(), np.maximum(noise_var, least), columns)


def jitter(covariance: Covariance, points: Points) -> Real:
    """The least noise variance with which a smooth kernel can be drawn from or kriged."""
    if covariance.drift_order >= 0:
        return 0.0
    share = max(1e-12, 100 * float(jnp.finfo(jnp.result_type(float)).eps))
    return share * covariance.variance_bound(points)


def _sets_a_task(size: int) -> int:
    """How many sets of this size make a few milliseconds of work."""
    return WIDTH * max(1, _PAIRS_A_TASK // size**2 // WIDTH)


def _in_order(
    order: np.ndarray, field: Field, terms: Terms | None, columns: np.ndarray
) -> tuple[Field, Terms | None, np.ndarray]:
    field = field._replace(
        coords=field.coords.take(order, axis=1),
        drift=field.drift.take(order, axis=0),
        noise_var=field.noise_var.take(order),
    )
    terms = terms and terms._replace(weights=terms.weights.take(order, axis=0))
    return field, terms, columns.take(order, axis=0)


def _shortcut(field: Field, terms: Terms | None, pairs: int) -> loops.Shortcut:
    if pairs < _PAIRS_FOR_CUBICS:
        return loops.Shortcut(np.empty((0, 0, 4)), np.inf)
    pieces = np.empty((len(field.tables), cubics.COUNT, 4))
    errors = [
        cubics.fill(t, field.position_map, own) for t, own in zip(field.tables, pieces, strict=True)
    ]
    if terms is None:
        return loops.Shortcut(pieces, errors[0] / _CUBICS_TOLERANCE)
    largest, total = np.abs(field.tables).max(axis=1), 0.0
    for term, time in enumerate(terms.time_factors):
        error = errors[term]
        if time >= 0:
            error = error * largest[time] + errors[time] * largest[term]
        total += error * np.abs(terms.weights[:, term]).max() ** 2
    return loops.Shortcut(pieces, float(total) / _CUBICS_TOLERANCE)


@dataclass(frozen=True, eq=False)
class _HostRows:
    """`Rows` from the compiled loops, with the first `kept` weights; reverse mode only."""

    sets: np.ndarray
    form: Form
    kept: int

    def __call__(self, tabulated: Tabulated, noise_var: jax.Array, columns: jax.Array) -> Rows:
        call = jax.custom_vjp(self._value)
        call.defvjp(lambda *inputs: (self._value(*inputs), inputs), self._backward)
        return call(tabulated, noise_var, columns)

    def now(self, tabulated: Tabulated, noise_var: np.ndarray, columns: np.ndarray) -> Rows:
        (field, terms), columns = self._for_loops(tabulated, noise_var), writable(columns)
        count, size = self.sets.shape
        rows = Rows(
            np.empty(count), np.empty((count, columns.shape[1])), np.empty((count, self.kept))
        )
        shortcut = _shortcut(field, terms, count * size * (size - 1) // 2)
        sets = self.sets
        if count == len(columns) > _SITES_IN_CACHE:
            order, sets = self._renumbered
            field, terms, columns = _in_order(order, field, terms, columns)

        def fill(part: slice) -> None:
            own = [each[part] for each in rows]
            loops.regress(field, terms, shortcut, sets[part], columns, *own)

        run_slices(fill, count, _sets_a_task(size))
        return rows

    @functools.cached_property
    def _renumbered(self) -> tuple[np.ndarray, np.ndarray]:
        """The sites in the order of their sets, and the sets in terms of that order.

        Sites that are near in space are then near in memory. Every site must have a set.
        """
        order = self.sets[:, -1].astype(np.intp)
        numbers = np.full(len(order) + 1, -1, np.int32)  # so that an empty place stays -1
        numbers[order] = np.arange(len(order))
        return order, numbers[self.sets]

    def _value(self, tabulated: Tabulated, noise_var: jax.Array, columns: jax.Array) -> Rows:
        count = len(self.sets)
        shapes = [(count,), (count, columns.shape[1]), (count, self.kept)]
        return Rows(*tabulated.host_call(self.now, shapes, noise_var, columns))

    def _backward(self, inputs: _Inputs, cotangents: Rows) -> _Inputs:
        tabulated, noise_var, columns = inputs
        shapes = [array.shape for array in (*tabulated, noise_var, columns)]
        *to_tabulated, to_noise, to_columns = tabulated.host_call(
            self._pull_back, shapes, noise_var, columns, *cotangents
        )
        return Tabulated(*to_tabulated), to_noise, to_columns

    def _for_loops(self, tabulated: Tabulated, noise_var: np.ndarray) -> tuple[Field, Terms | None]:
        tables, coords, weights, drift = map(np.asarray, tabulated)
        position_map, time_factors, is_stretched = self.form
        field = Field(
            tables, coords, drift, writable(noise_var), position_map, np.array(is_stretched)
        )
        if len(tables) == 1 and not weights.size:
            return field, None
        weights = weights if weights.size else np.ones((len(weights), len(time_factors)))
        return field, Terms(weights, np.array(time_factors))

    def _pull_back(
        self,
        tabulated: Tabulated,
        noise_var: np.ndarray,
        columns: np.ndarray,
        *cotangents: np.ndarray,
    ) -> Sequence[Array]:
        (field, terms), columns = self._for_loops(tabulated, noise_var), writable(columns)
        for_variances, for_residuals, for_kept = map(writable, cotangents)

        def pull_back(part: slice) -> tuple[slice, tuple[np.ndarray, np.ndarray, np.ndarray]]:
            sets = self.sets[part]
            for_weights = -loops.neighbour_products(sets, columns, for_residuals[part])
            if self.kept:
                for_weights += for_kept[part]
            return part, loops.pull_back(field, terms, sets, for_weights, for_variances[part])

        (count, size), (factors, n, dim) = self.sets.shape, field.coords.shape
        ends = np.cumsum([factors * dim, 0 if terms is None else len(terms.time_factors), 1])
        to_tables = np.zeros(field.tables.shape)
        to_sites = np.zeros((n, ends[-1] + columns.shape[1]))
        parts = map_slices(pull_back, count, _sets_a_task(size))
        for part, (weights, of_part, to_members) in parts:
            to_tables += of_part
            loops.add_to_sites(self.sets[part], weights, for_residuals[part], to_members, to_sites)
        to_coords, to_weights, to_noise, to_columns = np.split(to_sites, ends, axis=1)
        to_tabulated = Tabulated(
            to_tables,
            to_coords.reshape(n, factors, dim).swapaxes(0, 1),
            to_weights[:, : tabulated.weights.shape[1]],
            np.zeros(field.drift.shape),
        )
        return *to_tabulated, to_noise[:, 0], to_columns


@jax.jit(static_argnums=6)
def _direct_rows(
    sets: jax.Array,
    covariance: Covariance,
    points: Points,
    drift: jax.Array,
    noise_var: jax.Array,
    columns: jax.Array,
    of_kernel: _OfKernel = Kernel.matrix,
) -> Rows:
    """`Rows` in plain JAX, a block of sets at a time, so that memory stays linear."""
    count, size = sets.shape
    one = functools.partial(_direct_row, of_kernel, covariance, points, drift, noise_var)
    block = min(count, max(1, _PAIRS_IN_JAX // size**2))
    padded = jnp.pad(sets, ((0, -count % block), (0, 0)), mode="edge")
    results = jax.lax.map(jax.checkpoint(jax.vmap(one)), padded.reshape(-1, block, size))
    variances, weights = (r.reshape(len(padded), *r.shape[2:])[:count] for r in results)
    predicted = jnp.einsum("im,imp->ip", weights, columns[sets[:, :-1]])
    return Rows(variances, columns[sets[:, -1]] - predicted, weights)


def _direct_row(
    of_kernel: _OfKernel,
    covariance: Covariance,
    points: Points,
    drift: jax.Array,
    noise_var: jax.Array,
    members: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    present, own = members >= 0, points.take(members)
    matrix = jnp.diag(noise_var[members]) + covariance.matrix(own, own, of_kernel)
    matrix += drift[members] @ drift[members].T
    matrix = jnp.where(present & present[:, None], matrix, jnp.eye(len(members)))
    factor = cholesky(matrix[:-1, :-1])
    weights = solve_factored(factor, matrix[:-1, -1])
    variance = matrix[-1, -1] - weights @ matrix[:-1, -1]
    is_valid = variance > jnp.finfo(variance.dtype).eps * len(members) * matrix[-1, -1]
    return jnp.where(is_valid, variance, 0.0), jnp.where(jnp.isnan(weights), 0.0, weights)
