"""The tuned dense likelihood: a kernel table, LAPACK on the host, and an analytic gradient."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._parallel import one_blas_thread
from spartan_bayes.solvers.dense import pairs
from spartan_bayes.solvers.native import lapack
from spartan_bayes.solvers.native.host import host_call
from spartan_bayes.solvers.table import Ruler

# Up to this size more threads gain nothing, and on a busy machine they lose tenfold.
_MOST_FOR_ONE_THREAD = 600


class HostGram:
    """log det K and columns' K^-1 columns for K = table + diag(noise_var) + lift lift'.

    Calling it also returns the least squared pivot, against which to judge the table's error.
    With `fixed_sites` their positions in the table are found once, and `sites` is ignored.
    `lift` is a constant, (n, 0) for stationary kernels.
    """

    def __init__(self, ruler: Ruler, fixed_sites: np.ndarray | None) -> None:
        self._ruler = ruler
        self._fixed = (
            None if fixed_sites is None else pairs.packed_positions(fixed_sites, ruler.marks)
        )
        self._spare: list[np.ndarray] = []
        self._call = jax.custom_vjp(self._value)
        self._call.defvjp(self._forward, self._backward)

    def __call__(
        self, values: Any, sites: Any, noise_var: Any, columns: Any, lift: Any
    ) -> tuple[jax.Array, ...]:
        return self._call(values, sites, noise_var, columns, lift)

    def precision_terms(self, *arrays: Any) -> tuple[jax.Array, ...]:
        """K^-1 columns, the diagonal of K^-1 and the least squared pivot. Not differentiable."""
        columns = arrays[3]
        return host_call(self._host_precision, [columns.shape, columns.shape[:1], ()], *arrays)

    def _value(self, *arrays: Any) -> tuple[jax.Array, ...]:
        width = arrays[3].shape[1]
        return host_call(self._host_value, [(), (width, width), ()], *arrays)

    def _forward(self, *arrays: Any) -> tuple[Any, Any]:
        values, sites, noise_var, columns, _ = arrays
        width = columns.shape[1]
        shapes = [(), (width, width), (), columns.shape, values.shape, sites.shape, noise_var.shape]
        results = host_call(self._host_forward, shapes, *arrays)
        return tuple(results[:3]), (values, sites, arrays[4], *results[3:])

    def _backward(self, saved: Any, cotangents: Any) -> tuple[Any, ...]:
        values, sites, lift, solved, *of_log_det = saved
        for_log_det, for_gram, _ = cotangents
        mixed = solved @ (for_gram + for_gram.T) / 2
        of_gram = (
            *host_call(self._host_pull, [values.shape, sites.shape], values, sites, mixed, solved),
            jnp.sum(mixed * solved, axis=1),
        )
        pulled = (for_log_det * a - b for a, b in zip(of_log_det, of_gram, strict=True))
        return *pulled, 2 * mixed, jnp.zeros_like(lift)

    @contextlib.contextmanager
    def _workspace(self, n: int) -> Iterator[np.ndarray]:
        # Fresh memory costs a page fault every 4 kB, as much as filling it.
        try:
            matrix = self._spare.pop()
        except IndexError:
            matrix = np.zeros((n, n))
        with one_blas_thread() if n <= _MOST_FOR_ONE_THREAD else contextlib.nullcontext():
            yield matrix
        self._spare.append(matrix)

    def _positions(self, sites: np.ndarray) -> np.ndarray:
        if self._fixed is not None:
            return self._fixed
        return pairs.packed_positions(np.array(sites), self._ruler.marks)

    @staticmethod
    def _factorise(
        matrix: np.ndarray, positions: np.ndarray, *arrays: np.ndarray
    ) -> tuple[tuple[Any, Any, Any], np.ndarray | None]:
        """The three results, and the rows (L^-1 columns)' unless the factorisation fails."""
        values, _, noise_var, columns, lift = arrays
        pairs.fill_lower(matrix, np.array(values), positions, np.array(noise_var))
        if lift.size:
            matrix += np.tril(lift @ lift.T)
        if not lapack.factorise(matrix):
            return (np.inf, 0.0, 0.0), None
        rows, pivots = np.array(columns.T, order="C"), matrix.diagonal()
        lapack.solve_rows(matrix, rows)
        return (2 * np.log(pivots).sum(), rows @ rows.T, pivots.min() ** 2), rows

    def _host_value(self, *arrays: np.ndarray) -> tuple[Any, ...]:
        with self._workspace(len(arrays[1])) as matrix:
            return self._factorise(matrix, self._positions(arrays[1]), *arrays)[0]

    def _host_precision(self, *arrays: np.ndarray) -> tuple[Any, ...]:
        with self._workspace(len(arrays[1])) as matrix:
            results, rows = self._factorise(matrix, self._positions(arrays[1]), *arrays)
            if rows is None:
                return np.nan, np.nan, 0.0
            lapack.solve_rows(matrix, rows, transpose=True)
            lapack.invert_from_factor(matrix)
            return rows.T, matrix.diagonal().copy(), results[2]

    def _host_forward(self, *arrays: np.ndarray) -> tuple[Any, ...]:
        values, sites = arrays[:2]
        positions = self._positions(sites)
        with self._workspace(len(sites)) as matrix:
            results, rows = self._factorise(matrix, positions, *arrays)
            if rows is None:
                return *results, 0.0, 0.0, 0.0, 0.0
            lapack.solve_rows(matrix, rows, transpose=True)
            lapack.invert_from_factor(matrix)
            pulled = self._pull(matrix, positions, values, sites)
            return *results, rows.T, *pulled, matrix.diagonal().copy()

    def _host_pull(
        self, values: np.ndarray, sites: np.ndarray, mixed: np.ndarray, solved: np.ndarray
    ) -> tuple[Any, Any]:
        with self._workspace(len(sites)) as matrix:
            lapack.lower_product(matrix, mixed, solved)
            return self._pull(matrix, self._positions(sites), values, sites)

    def _pull(
        self, weights: np.ndarray, positions: np.ndarray, values: np.ndarray, sites: np.ndarray
    ) -> tuple[Any, Any]:
        to_table = pairs.pull_to_table(weights, positions, len(values))
        if self._fixed is not None:
            return to_table, 0.0
        return to_table, pairs.pull_to_sites(
            weights, positions, np.array(values), np.array(sites), self._ruler.marks
        )
