"""A separable field at few places and many times, by the Kalman filter. It is exact.

The other components become columns beside the data, and are integrated out of their Gram matrix.
Maps and draws are those of the sparse solver, which is several times slower for one likelihood.
"""

import functools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from spartan_bayes._types import Array
from spartan_bayes.execution.program import Program
from spartan_bayes.solvers.base import Effort, Priors, Problem, unless_failed
from spartan_bayes.solvers.components import Component, Loading
from spartan_bayes.solvers.covariance_tables import writable
from spartan_bayes.solvers.native.host import host_call, host_fill, read_only
from spartan_bayes.solvers.native.triangular import cholesky, solve_lower
from spartan_bayes.solvers.sparse.blocks import Block
from spartan_bayes.solvers.sparse.solver import SparseSolver
from spartan_bayes.solvers.sparse.systems import side_by_side
from spartan_bayes.solvers.time import filter_loops
from spartan_bayes.solvers.time.components import Changing, Slices
from spartan_bayes.solvers.time.filter_loops import Schedule
from spartan_bayes.solvers.time.separable import SeparableSlices

_Pair = tuple[jax.Array, jax.Array]

_MOST_NODES = 100  # beyond, a graph's sparsity is worth more
_MOST_OTHER_EFFECTS_A_PLACE, _OTHER_EFFECTS_ALWAYS_TAKEN = 4, 200
_MOST_STEPS_A_TIME = 4
_JITTER = 1e-12  # of the largest variance, since an intrinsic field has a singular covariance
_NO_TAPE = np.empty((0, 0, 0))
_OPERATION_STEPS = 1e7, 1e8, 4e8  # of `Effort.at`


class FilterSolver(SparseSolver):
    @classmethod
    def if_it_suits(
        cls, components: Sequence[Component], loadings: Sequence[Loading]
    ) -> Self | None:
        if not any(isinstance(each, Slices) for each in components):
            return None
        solver = cls(components, loadings)
        slices = [block for block in solver._blocks if isinstance(block, SeparableSlices)]
        if len(slices) != 1 or not (slices[0].loading.weights == 1).all():
            return None
        (field,) = slices
        others = sum(block.size for block in solver._blocks) - field.size
        most = max(_MOST_OTHER_EFFECTS_A_PLACE * field.inner.count, _OTHER_EFFECTS_ALWAYS_TAKEN)
        is_small = field.inner.is_interpolated or field.inner.count <= _MOST_NODES
        if (
            not is_small
            or others > most
            or len(solver._gaps) > _MOST_STEPS_A_TIME * len(field.gaps)
        ):
            return None
        return solver

    @functools.cached_property
    def effort(self) -> Effort:  # type: ignore[override]
        places = self._field.inner.count
        operations = len(self._gaps) * (places + self._schedule.fixed_width + 30) ** 3 / 8
        return Effort.at(operations, _OPERATION_STEPS, 16)

    def gram(self, priors: Priors, noise_var: Array, columns: Array) -> _Pair:
        log_det, gram = self._filtered(priors, noise_var, columns)
        own = gram[self._schedule.fixed_width :, self._schedule.fixed_width :]
        if self._others:
            _, factor, white = self._given_data(priors, gram)
            log_det, own = log_det + 2 * jnp.log(jnp.diag(factor)).sum(), own - white.T @ white
        return unless_failed(log_det, own)

    def precision_terms(self, priors: Priors, noise_var: Array, columns: Array) -> _Pair:
        """They are the slopes of the Gram matrix and of the log determinant."""
        noise_var, columns = jnp.asarray(noise_var, float), jnp.asarray(columns, float)
        pull = jax.vjp(functools.partial(self.gram, priors), noise_var, columns)[1]
        half = jnp.eye(columns.shape[1]) / 2
        return pull((jnp.zeros(()), half))[1], pull((jnp.ones(()), 0 * half))[0]

    def draw_levels(
        self, problem: Problem, residuals: np.ndarray, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        if not self._levels:
            return {}
        gram = self._sweep(*self._state_space_now(problem.priors), problem.noise_var, residuals)[1]
        root, factor, white = map(np.asarray, self._given_data_now(problem.priors, gram))
        drawn = (root @ np.linalg.solve(factor.T, white + rng.standard_normal(white.shape))).T
        ends = np.cumsum([block.size for block in self._others.values()])
        parts = dict(zip(self._others, np.split(drawn, ends[:-1], axis=1), strict=True))
        return {at: np.asarray(self._others[at].effects(parts[at])) for at in self._levels}

    @functools.cached_property
    def _position(self) -> int:
        return next(at for at, b in enumerate(self._blocks) if isinstance(b, SeparableSlices))

    @property
    def _field(self) -> SeparableSlices:
        return self._blocks[self._position]  # type: ignore[return-value]

    @functools.cached_property
    def _others(self) -> dict[int, Block]:
        return {at: b for at, b in enumerate(self._blocks) if at != self._position and b.size}

    @functools.cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's step, and each step's slice. A repeated cell gets a further step."""
        cells = self._field.loading.where
        order = np.argsort(cells, kind="stable")
        repeat = np.empty(len(cells), int)
        repeat[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
        keys, step_of = np.unique(self._field.slice_of * len(cells) + repeat, return_inverse=True)
        return step_of, keys // len(cells)

    @functools.cached_property
    def _gaps(self) -> np.ndarray:
        slices = self._steps[1]
        return np.where(np.diff(slices, prepend=-1) > 0, self._field.gaps[slices], 0.0)

    @functools.cached_property
    def _fixed(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The distinct columns of the others' design, and which of them each effect has.

        A lasting field and the stations' own effects have the same.
        """
        designs = [block.design() for block in self._others.values()]
        whole = sparse.csc_array(side_by_side(designs, len(self._field.slice_of)))
        spans = list(map(slice, whole.indptr, whole.indptr[1:]))
        keys = [(whole.indices[span].tobytes(), whole.data[span].tobytes()) for span in spans]
        firsts: dict[tuple[bytes, bytes], int] = {}
        first_of = np.array([firsts.setdefault(key, at) for at, key in enumerate(keys)], int)
        kept, column_of = np.unique(first_of, return_inverse=True)
        return sparse.csr_array(whole[:, kept]), column_of

    @functools.cached_property
    def _schedule(self) -> Schedule:
        step_of, places, fixed = self._steps[0], self._field.inner.loading.where, self._fixed[0]
        rows = np.lexsort([places, step_of])
        starts = np.append(0, np.cumsum(np.bincount(step_of)))
        indptr, indices = fixed.indptr.astype(np.int64), fixed.indices.astype(np.int64)
        return Schedule(starts, rows, places[rows], indptr, indices, fixed.data, fixed.shape[1])

    def _state_space(self, priors: Priors) -> tuple[jax.Array, ...]:
        """The covariance of a slice, and each step's carry and variance."""
        prior, inner = priors[self._position], self._field.inner
        assert isinstance(prior, Changing)
        covariance = inner.covariance(prior.space)[:: inner.width, :: inner.width]
        return covariance, *map(jnp.asarray, prior.law.step(self._gaps))

    @functools.cached_property
    def _state_space_now(self) -> Program[tuple[jax.Array, ...]]:
        return Program(self._state_space)

    def _filtered(self, priors: Priors, noise_var: Array, columns: Array) -> _Pair:
        """As `gram` without the other components, whose columns come first."""
        width = self._schedule.fixed_width + columns.shape[1]

        def value(*inputs: jax.Array) -> tuple[jax.Array, ...]:
            return host_call(self._sweep, [(), (width, width)], *inputs)

        def forward(*inputs: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
            tape = len(self._gaps), *filter_loops.swept_shape(self._field.inner.count, width)
            log_det, gram, swept = host_fill(self._record, [(), (width, width), tape], *inputs)
            return (log_det, gram), (*inputs, swept)

        def backward(kept: tuple[jax.Array, ...], bars: _Pair) -> tuple[jax.Array, ...]:
            return host_call(self._pull_back, [each.shape for each in kept[:-1]], *kept, *bars)

        call = jax.custom_vjp(value)
        call.defvjp(forward, backward)
        data = jnp.asarray(noise_var, float), jnp.asarray(columns, float)
        log_det, gram = call(*self._state_space(priors), *data)
        return log_det, gram

    def _sweep(self, *inputs: Array, tape: np.ndarray = _NO_TAPE) -> tuple[float, np.ndarray]:
        log_det, gram = filter_loops.sweep(self._schedule, *map(writable, inputs), tape)
        return log_det, (gram + gram.T) / 2

    def _record(self, outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        log_det, gram, tape = outputs
        log_det[...], gram[...] = self._sweep(*inputs, tape=tape)

    def _pull_back(self, *given: np.ndarray) -> tuple[np.ndarray, ...]:
        *inputs, tape, for_log_det, for_gram = given
        kept = *map(writable, inputs), read_only(tape)
        bars = float(for_log_det), (for_gram + for_gram.T) / 2
        return filter_loops.pull_back(self._schedule, *kept, *bars)

    def _given_data(self, priors: Priors, gram: jax.Array) -> tuple[jax.Array, ...]:
        """For the other effects: their prior's root, and in its units their posterior.

        That is the factor of the precision, and the means times the factor's transpose.
        """
        squares = [block.covariance(priors[at]) for at, block in self._others.items()]
        squares = [each + _JITTER * jnp.max(each) * np.eye(len(each)) for each in squares]
        root, column_of = jax.scipy.linalg.block_diag(*map(cholesky, squares)), self._fixed[1]
        width = self._schedule.fixed_width
        merged = np.eye(width)[:, column_of] @ root
        factor = cholesky(np.eye(len(root)) + merged.T @ gram[:width, :width] @ merged)
        return root, factor, solve_lower(factor, merged.T @ gram[:width, width:])

    @functools.cached_property
    def _given_data_now(self) -> Program[tuple[jax.Array, ...]]:
        return Program(self._given_data)
