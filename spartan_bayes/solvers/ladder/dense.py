"""The exact likelihood of a ladder."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._types import Array
from spartan_bayes.kernels.ladder import Ladder
from spartan_bayes.solvers.dense.matrix import Cholesky
from spartan_bayes.solvers.ladder.pairs import Pairs
from spartan_bayes.solvers.native import lapack

_Pair = tuple[jax.Array, jax.Array]
_Arrays = tuple[jax.Array, ...]
_Outputs = Sequence[np.ndarray]
_NO_DRIFT = np.empty((0, 0))


class DenseLadder:
    """Its pairs are the lower triangle, packed by rows."""

    def __init__(self, sites: np.ndarray) -> None:
        first, second = np.tril_indices(len(sites))
        self._pairs = Pairs(sites[first] - sites[second])
        self._spare: list[np.ndarray] = []  # as in `HostAlgebra`

    def gram(self, ladder: Ladder, noise_var: Array, columns: Array) -> _Pair:
        """As `PointSolver.gram`."""
        shapes: list[tuple[int, ...]] = [(), (columns.shape[1],) * 2]
        on_host = self._pairs.on_host

        def forward(*inputs: jax.Array) -> tuple[_Arrays, _Arrays]:
            saved = [(self._pairs.size,), columns.shape[::-1]]
            found = on_host(self._forward, [*shapes, *saved], *inputs)
            return found[:2], (inputs[0], *found[2:])

        def backward(saved: _Arrays, cotangents: _Arrays) -> _Arrays:
            of_inputs = [saved[0].shape, noise_var.shape, columns.shape]
            return on_host(self._backward, of_inputs, *saved, *cotangents)

        call = jax.custom_vjp(lambda *inputs: on_host(self._forward, shapes, *inputs))
        call.defvjp(forward, backward)
        inputs = (jnp.asarray(each, float) for each in (noise_var, columns))
        log_det, gram = call(self._pairs.rungs_of(ladder), *inputs)
        return log_det, gram

    def _forward(
        self, outputs: _Outputs, rungs: np.ndarray, noise_var: np.ndarray, columns: np.ndarray
    ) -> None:
        """log det K and the Gram matrix; and if asked, K^-1 packed and (K^-1 columns)'."""
        try:
            matrix = self._spare.pop()
        except IndexError:
            matrix = np.zeros((len(columns), len(columns)))
        _unpack(self._pairs.covariances(rungs), matrix)
        if (factor := Cholesky.of(matrix, noise_var, _NO_DRIFT)) is None:
            for output, failed in zip(outputs, (np.inf, 0.0, 0.0, 0.0), strict=False):
                output[...] = failed
        else:
            white = factor.whiten(columns)
            outputs[0][...], outputs[1][...] = factor.log_det, white @ white.T
            if len(outputs) > 2:
                lapack.solve_rows(matrix, white, transpose=True)
                lapack.invert_from_factor(matrix)
                _pack(matrix, outputs[2])
                outputs[3][...] = white
        self._spare.append(matrix)

    def _backward(
        self,
        outputs: _Outputs,
        rungs: np.ndarray,
        inverse: np.ndarray,
        solved: np.ndarray,
        for_log_det: np.ndarray,
        for_gram: np.ndarray,
    ) -> None:
        mixed, to_values = (for_gram + for_gram.T) @ solved, np.empty(len(inverse))
        _cotangent(inverse, solved, mixed, float(for_log_det), to_values, outputs[1])
        outputs[0][...], outputs[2][...] = self._pairs.pull_back(rungs, to_values), mixed.T


@compiled()
def _unpack(packed: np.ndarray, matrix: np.ndarray) -> None:
    for i in range(len(matrix)):
        row, own = packed[i * (i + 1) // 2 :], matrix[i]
        for j in range(i + 1):
            own[j] = row[j]


@compiled()
def _pack(matrix: np.ndarray, packed: np.ndarray) -> None:
    packed[len(matrix) * (len(matrix) + 1) // 2 :] = 0.0
    for i in range(len(matrix)):
        row, own = packed[i * (i + 1) // 2 :], matrix[i]
        for j in range(i + 1):
            row[j] = own[j]


@compiled(fastmath={"contract"})
def _cotangent(
    inverse: np.ndarray,
    solved: np.ndarray,
    mixed: np.ndarray,
    for_log_det: float,
    to_values: np.ndarray,
    to_noise: np.ndarray,
) -> None:
    """K's is for_log_det K^-1 - mixed' solved / 2. A pair off the diagonal counts twice."""
    for pair in range(len(inverse)):
        to_values[pair] = 2 * for_log_det * inverse[pair]
    for i in range(len(to_noise)):
        row = to_values[i * (i + 1) // 2 :]
        for column in range(len(solved)):
            amount, other = mixed[column, i], solved[column]
            for j in range(i + 1):
                row[j] -= amount * other[j]
        to_noise[i] = row[i] = row[i] / 2
