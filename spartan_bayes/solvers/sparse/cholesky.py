"""Cholesky factors of sparse matrices with one pattern, for NumPy and for JAX."""

from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spartan_bayes._parallel import one_blas_thread
from spartan_bayes._types import Array
from spartan_bayes.solvers.native.host import host_call, host_fill, read_only
from spartan_bayes.solvers.sparse import assembly, fronts
from spartan_bayes.solvers.sparse.elimination import analyse, locate, minimum_degree
from spartan_bayes.solvers.sparse.terms import Terms

_Pair: TypeAlias = tuple[jax.Array, jax.Array]


class SparseFamily:
    """The matrices A = terms(coefficients) + design' diag(weights) design, and A = G G'.

    The design is by default the identity. G is triangular once its rows and columns are put in
    `order`. A factor is a flat array; that of a matrix which is not positive definite is the
    identity's, with a log determinant of +inf. The methods take and return NumPy arrays.
    """

    def __init__(
        self, terms: Terms, order: np.ndarray | None = None, design: sparse.csr_array | None = None
    ) -> None:
        design = sparse.eye_array(terms.size, format="csr") if design is None else design
        self.size, self.coefficient_count = terms.size, terms.coefficients
        self.weight_count: int = design.shape[0]
        pattern = terms.pattern(design)
        self.order, self.fronts = analyse(
            pattern, minimum_degree(pattern) if order is None else order
        )
        self.rank = np.argsort(self.order)
        self.stored = int(self.fronts.panel_start[-1])
        self.operations = float(np.diff(self.fronts.panel_start) @ np.diff(self.fronts.row_start))
        ends = self.rank[terms.rows], self.rank[terms.columns]
        slots = locate(self.fronts, np.maximum(*ends), np.minimum(*ends))
        owners, is_diagonal = terms.owners.astype(np.int32), terms.rows == terms.columns
        self._entries = assembly.Entries(slots, terms.values, owners, is_diagonal)
        self._pivots = locate(self.fronts, self.rank, self.rank)
        self._design = self.arrange(design)

    @one_blas_thread()  # More gain little on fronts, and lose much beside a second chain.
    def factorise(
        self, coefficients: ArrayLike, weights: ArrayLike, out: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The factor and log det A."""
        factor = np.empty(self.stored) if out is None else out
        factor[:] = 0.0
        assembly.add_entries(self._entries, _vector(coefficients, self.coefficient_count), factor)
        assembly.add_outer(self.fronts, self._design, _vector(weights, self.weight_count), factor)
        if fronts.factorise(self.fronts, factor):
            log_det = 2 * np.log(factor[self._pivots]).sum()
            if np.isfinite(log_det):
                return factor, log_det
        factor[:] = 0.0
        factor[self._pivots] = 1.0
        return factor, np.inf

    def solve_half(self, factor: np.ndarray, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        """G^-1 v, or G'^-1 v, along the last axis."""
        work = self._ordered(vectors)
        fronts.solve(self.fronts, read_only(factor), work, transposed)
        return work.take(self.rank, axis=1).reshape(vectors.shape)

    def solve(self, factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        work = self._ordered(vectors)
        for transposed in False, True:
            fronts.solve(self.fronts, read_only(factor), work, transposed)
        return work.take(self.rank, axis=1).reshape(vectors.shape)

    def inverse_diagonal(self, factor: np.ndarray) -> np.ndarray:
        """The diagonal of A^-1, exactly, at about twice the cost of the factorisation."""
        return self._selected_inverse(factor)[self._pivots]

    def arrange(self, design: sparse.csr_array) -> assembly.Rows:
        return assembly.Rows.of(design, self.rank, self.fronts)

    def inverse_forms(self, factor: np.ndarray, rows: assembly.Rows) -> tuple[np.ndarray, ...]:
        """a' A^-1 a for each of some rows that the family `covers`, and the diagonal of A^-1."""
        inverse = self._selected_inverse(factor)
        return assembly.quadratic_forms(self.fronts, rows, inverse), inverse[self._pivots]

    def covers(self, design: sparse.csr_array) -> bool:
        """Whether the factor has an entry for every two columns that share a row of the design."""
        forms = assembly.quadratic_forms(self.fronts, self.arrange(design), np.zeros(self.stored))
        return not np.isnan(forms).any()

    def pull_back(
        self, factor: np.ndarray, bar: np.ndarray, log_det_bar: float | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn gradients in `factorise`'s results into those in its arguments. Spoils `bar`."""
        self._pull_to_matrix(factor, bar, log_det_bar)
        return self._pull_to_arguments(bar)

    def pull_back_gram(
        self, factor: np.ndarray, solved: np.ndarray, pulled: np.ndarray, log_det_bar: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `pull_back`, where the gradient in A is log_det_bar A^-1 - solved' pulled."""
        bar = np.zeros(self.stored)
        self._pull_to_matrix(factor, bar, log_det_bar)
        fronts.subtract_outer(self.fronts, self._ordered(solved), self._ordered(pulled), bar)
        return self._pull_to_arguments(bar)

    def negative_outer(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        """Write -left' right on the pattern of the factor."""
        out[:] = 0.0
        fronts.subtract_outer(self.fronts, self._ordered(left), self._ordered(right), out)

    def _selected_inverse(self, factor: np.ndarray) -> np.ndarray:
        inverse = np.zeros(self.stored)
        self._pull_to_matrix(factor, inverse, 1.0)
        return inverse

    @one_blas_thread()
    def _pull_to_matrix(
        self, factor: np.ndarray, bar: np.ndarray, log_det_bar: float | np.ndarray
    ) -> None:
        is_log_det = not bar.any()
        bar[self._pivots] += 2 * log_det_bar / factor[self._pivots]
        fronts.pull_back(self.fronts, read_only(factor), bar, is_log_det)

    def _pull_to_arguments(self, bar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        traces = np.zeros(self.coefficient_count)
        assembly.add_traces(self._entries, bar, traces)
        return traces, assembly.quadratic_forms(self.fronts, self._design, bar)

    def _ordered(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.reshape(-1, self.size).take(self.order, axis=1)


def _vector(values: ArrayLike, size: int) -> np.ndarray:
    """Of a checked size, since the compiled loops check no bounds."""
    array = np.asarray(values, np.float64)
    array = array if array.shape == (size,) else np.broadcast_to(array, size)
    return read_only(np.ascontiguousarray(array))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def factorise(family: SparseFamily, coefficients: Array, weights: Array) -> tuple[jax.Array, ...]:
    """`SparseFamily.factorise`, differentiable in reverse mode."""

    def fill(outputs: Sequence[np.ndarray], coefficients: np.ndarray, weights: np.ndarray) -> None:
        factor, log_det = outputs
        log_det[...] = family.factorise(coefficients, weights, factor)[1]

    return host_fill(fill, [(family.stored,), ()], coefficients, weights)


def _factorise_forward(
    family: SparseFamily, coefficients: Array, weights: Array
) -> tuple[_Pair, jax.Array]:
    factor, log_det = factorise(family, coefficients, weights)
    return (factor, log_det), factor


def _factorise_backward(
    family: SparseFamily, factor: jax.Array, bars: _Pair
) -> tuple[jax.Array, ...]:
    return host_call(
        lambda factor, bar, log_det_bar: family.pull_back(factor, bar.copy(), log_det_bar),
        [(family.coefficient_count,), (family.weight_count,)],
        factor,
        *bars,
    )


factorise.defvjp(_factorise_forward, _factorise_backward)


@partial(jax.custom_vjp, nondiff_argnums=(0, 3))
def solve_half(family: SparseFamily, factor: Array, vectors: Array, transposed: bool) -> jax.Array:
    """`SparseFamily.solve_half`, differentiable in reverse mode."""
    return host_call(
        lambda factor, vectors: [family.solve_half(factor, vectors, transposed)],
        [vectors.shape],
        factor,
        vectors,
    )[0]


def _half_forward(
    family: SparseFamily, factor: jax.Array, vectors: Array, transposed: bool
) -> tuple[jax.Array, _Pair]:
    solution = solve_half(family, factor, vectors, transposed)
    return solution, (factor, solution)


def _half_backward(family: SparseFamily, transposed: bool, saved: _Pair, bar: jax.Array) -> _Pair:
    factor, solution = saved
    vectors_bar = solve_half(family, factor, bar, not transposed)

    def fill(outputs: Sequence[np.ndarray], left: np.ndarray, right: np.ndarray) -> None:
        family.negative_outer(left, right, outputs[0])

    # A call of its own, which the compiler drops when the factor is held fixed.
    sides = (solution, vectors_bar) if transposed else (vectors_bar, solution)
    return host_fill(fill, [(family.stored,)], *sides)[0], vectors_bar


solve_half.defvjp(_half_forward, _half_backward)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def solve(family: SparseFamily, factor: Array, vectors: Array) -> jax.Array:
    """`SparseFamily.solve`, differentiable in reverse mode."""
    return host_call(
        lambda factor, vectors: [family.solve(factor, vectors)], [vectors.shape], factor, vectors
    )[0]


def _solve_forward(
    family: SparseFamily, factor: jax.Array, vectors: Array
) -> tuple[jax.Array, tuple[_Pair, _Pair]]:
    def both(factor: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = family.solve_half(factor, vectors, False)
        return half, family.solve_half(factor, half, True)

    half, solution = host_call(both, [vectors.shape] * 2, factor, vectors)
    return solution, ((factor, half), (factor, solution))


def _solve_backward(family: SparseFamily, saved: tuple[_Pair, _Pair], bar: jax.Array) -> _Pair:
    of_second, half_bar = _half_backward(family, True, saved[1], bar)
    of_first, vectors_bar = _half_backward(family, False, saved[0], half_bar)
    return of_first + of_second, vectors_bar


solve.defvjp(_solve_forward, _solve_backward)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def gram(family: SparseFamily, coefficients: Array, weights: Array, vectors: Array) -> _Pair:
    """log det A and vectors A^-1 vectors', differentiable in reverse mode.

    The gradient needs only a selected inverse, which is far cheaper than the factor's adjoint.
    """
    return _gram_forward(family, coefficients, weights, vectors)[0]


def _gram_forward(
    family: SparseFamily, coefficients: Array, weights: Array, vectors: Array
) -> tuple[_Pair, _Pair]:
    factor, log_det = factorise(family, coefficients, weights)
    white = solve_half(family, factor, vectors, False)
    return (log_det, white @ white.T), (factor, white)


def _gram_backward(family: SparseFamily, saved: _Pair, bars: _Pair) -> tuple[jax.Array, ...]:
    (factor, white), (log_det_bar, gram_bar) = saved, bars
    solved = solve_half(family, factor, white, True)
    pulled = (gram_bar + gram_bar.T) / 2 @ solved
    shapes = [(family.coefficient_count,), (family.weight_count,)]
    return *host_call(
        family.pull_back_gram, shapes, factor, solved, pulled, log_det_bar
    ), 2 * pulled


gram.defvjp(_gram_forward, _gram_backward)


def inverse_diagonal(family: SparseFamily, factor: jax.Array) -> jax.Array:
    """`SparseFamily.inverse_diagonal`. It has no derivative."""
    factor = jnp.asarray(factor)
    return host_call(lambda factor: [family.inverse_diagonal(factor)], [(family.size,)], factor)[0]
