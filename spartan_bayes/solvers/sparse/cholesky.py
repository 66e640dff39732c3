"""Cholesky factors of sparse matrices with one pattern, for NumPy and for JAX."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes.solvers.native.host import host_call, host_fill
from spartan_bayes.solvers.sparse import fronts
from spartan_bayes.solvers.sparse.elimination import analyse, locate, minimum_degree


class SparseFamily:
    """The matrices A = sum of coefficients[k] * terms[k] + diag(diagonal), and A = G G'.

    The terms are symmetric. G is triangular once its rows and columns are put in `order`. A
    factor is a flat array; that of a matrix which is not positive definite is the identity's,
    with a log determinant of +inf. The methods take and return NumPy arrays.
    """

    def __init__(self, terms: Sequence[sparse.sparray], order: np.ndarray | None = None) -> None:
        self.size = terms[0].shape[0]
        pattern = sparse.csr_array(sum(map(abs, terms), sparse.eye_array(self.size)))
        self.order, self.fronts = analyse(
            pattern, minimum_degree(pattern) if order is None else order
        )
        self.rank = np.argsort(self.order)
        self.stored = int(self.fronts.panel_start[-1])
        entries = sparse.tril(pattern).tocoo()
        ends = self.rank[entries.row], self.rank[entries.col]
        self._slots = locate(self.fronts, np.maximum(*ends), np.minimum(*ends))
        self._pivots = locate(self.fronts, self.rank, self.rank)
        self._values = np.stack([sparse.csr_array(t)[entries.row, entries.col] for t in terms])
        self._traces = self._values * np.where(entries.row == entries.col, 1.0, 2.0)

    def factorise(
        self, coefficients: Any, diagonal: Any, out: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The factor and log det A."""
        factor = np.empty(self.stored) if out is None else out
        factor[:] = 0.0
        factor[self._slots] = np.dot(coefficients, self._values)
        factor[self._pivots] += diagonal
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
        fronts.solve(self.fronts, _read_only(factor), work, transposed)
        return work.take(self.rank, axis=1).reshape(vectors.shape)

    def solve(self, factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return self.solve_half(factor, self.solve_half(factor, vectors, False), True)

    def inverse_diagonal(self, factor: np.ndarray) -> np.ndarray:
        """The diagonal of A^-1, exactly, at about twice the cost of the factorisation."""
        return self.pull_back(factor, np.zeros(self.stored), 1.0)[1]

    def pull_back(
        self, factor: np.ndarray, bar: np.ndarray, log_det_bar: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn gradients in `factorise`'s results into those in its arguments. Spoils `bar`."""
        bar[self._pivots] += 2 * log_det_bar / factor[self._pivots]
        fronts.pull_back(self.fronts, _read_only(factor), bar)
        return self._traces @ bar[self._slots], bar[self._pivots]

    def _ordered(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.reshape(-1, self.size).take(self.order, axis=1)


def _read_only(array: np.ndarray) -> np.ndarray:
    """JAX's buffers are read-only, and numba would compile again for those that are not."""
    view = array.view()
    view.flags.writeable = False
    return view


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def factorise(family: SparseFamily, coefficients: Any, diagonal: Any) -> tuple[jax.Array, ...]:
    """`SparseFamily.factorise`, differentiable in reverse mode."""

    def fill(outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        outputs[1][...] = family.factorise(inputs[0], inputs[1], outputs[0])[1]

    return host_fill(fill, [(family.stored,), ()], coefficients, diagonal)


def _factorise_forward(family: SparseFamily, coefficients: Any, diagonal: Any) -> Any:
    factor, log_det = factorise(family, coefficients, diagonal)
    return (factor, log_det), factor


def _factorise_backward(family: SparseFamily, factor: jax.Array, bars: Any) -> Any:
    return host_call(
        lambda factor, bar, log_det_bar: family.pull_back(factor, bar.copy(), log_det_bar),
        [(len(family._values),), (family.size,)],
        factor,
        *bars,
    )


factorise.defvjp(_factorise_forward, _factorise_backward)


@partial(jax.custom_vjp, nondiff_argnums=(0, 3))
def solve_half(family: SparseFamily, factor: Any, vectors: Any, transposed: bool) -> jax.Array:
    """`SparseFamily.solve_half`, differentiable in reverse mode."""
    return host_call(
        lambda factor, vectors: [family.solve_half(factor, vectors, transposed)],
        [vectors.shape],
        factor,
        vectors,
    )[0]


def _solve_forward(family: SparseFamily, factor: Any, vectors: Any, transposed: bool) -> Any:
    solution = solve_half(family, factor, vectors, transposed)
    return solution, (factor, solution)


def _solve_backward(family: SparseFamily, transposed: bool, saved: Any, bar: jax.Array) -> Any:
    factor, solution = saved
    vectors_bar = solve_half(family, factor, bar, not transposed)

    def fill(outputs: Sequence[np.ndarray], *sides: np.ndarray) -> None:
        outputs[0][:] = 0.0
        left, right = map(family._ordered, sides)
        fronts.subtract_outer(family.fronts, left, right, outputs[0])

    # A call of its own, which the compiler drops when the factor is held fixed.
    sides = (solution, vectors_bar) if transposed else (vectors_bar, solution)
    return host_fill(fill, [(family.stored,)], *sides)[0], vectors_bar


solve_half.defvjp(_solve_forward, _solve_backward)


def solve(family: SparseFamily, factor: jax.Array, vectors: jax.Array) -> jax.Array:
    return solve_half(family, factor, solve_half(family, factor, vectors, False), True)


def inverse_diagonal(family: SparseFamily, factor: jax.Array) -> jax.Array:
    """`SparseFamily.inverse_diagonal`. It has no derivative."""
    factor = jnp.asarray(factor)
    return host_call(lambda factor: [family.inverse_diagonal(factor)], [(family.size,)], factor)[0]
