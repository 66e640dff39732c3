"""Vecchia's regressions for a ladder. Sets overlap, so each pair of sites is evaluated once."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes._types import Array
from spartan_bayes.kernels.ladder import Ladder
from spartan_bayes.solvers.ladder.pairs import Pairs
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.lanes import WIDTH, get, put, spread
from spartan_bayes.solvers.vecchia import loops, matrices
from spartan_bayes.solvers.vecchia.rows import Rows

_compiled = compiled(error_model="numpy")
_Arrays = tuple[jax.Array, ...]
_Outputs = Sequence[np.ndarray]


class VecchiaLadder:
    """`sets` is as in `vecchia.loops`."""

    def __init__(self, sites: np.ndarray, sets: np.ndarray) -> None:
        self._sets = np.ascontiguousarray(sets, np.int32)
        members = np.pad(np.maximum(sets, 0), ((0, -len(sets) % WIDTH), (0, 0)), mode="edge")
        first, second = (members[:, at].astype(np.int64) for at in np.tril_indices(sets.shape[1]))
        keys = (np.maximum(first, second) * len(sites) + np.minimum(first, second)).ravel()
        # Numbered as they first appear, so that a set's pairs are near each other in memory.
        _, seen, numbers = np.unique(keys * (first != second).ravel(), True, True)
        order = np.argsort(seen)
        by_lane = np.argsort(order)[numbers].reshape(-1, WIDTH, first.shape[1]).swapaxes(1, 2)
        self._places = np.ascontiguousarray(by_lane, np.uint32)
        self._pairs = Pairs(sites[first.flat[seen[order]]] - sites[second.flat[seen[order]]])

    def regressions(self, ladder: Ladder, noise_var: Array, columns: Array) -> Rows:
        """Without their weights."""
        count, on_host = len(self._sets), self._pairs.on_host
        shapes = [(count,), (count, columns.shape[1]), (self._pairs.size,)]

        def forward(*inputs: jax.Array) -> tuple[_Arrays, _Arrays]:
            found = on_host(self._forward, shapes, *inputs)
            return found[:2], (*inputs, found[2])

        def backward(saved: _Arrays, cotangents: _Arrays) -> _Arrays:
            return on_host(self._backward, [x.shape for x in saved[:3]], *saved, *cotangents)

        call = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
        call.defvjp(forward, backward)
        inputs = (jnp.asarray(each, float) for each in (noise_var, columns))
        variances, residuals = call(self._pairs.rungs_of(ladder), *inputs)
        return Rows(variances, residuals, np.empty((count, 0)))

    def _forward(self, outputs: _Outputs, rungs: np.ndarray, *data: np.ndarray) -> None:
        values = self._pairs.covariances(rungs, outputs[2])
        _regress(self._sets, self._places, values, *data, *outputs[:2])

    def _backward(
        self,
        outputs: _Outputs,
        rungs: np.ndarray,
        noise_var: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        *cotangents: np.ndarray,
    ) -> None:
        outputs[1][...] = outputs[2][...] = 0.0
        inputs, to_values = (values, noise_var, columns), np.zeros(len(values))
        _pull_back(self._sets, self._places, *inputs, *cotangents, to_values, *outputs[1:])
        outputs[0][...] = self._pairs.pull_back(rungs, to_values)


@_compiled
def _assemble(
    sets: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    noise_var: np.ndarray,
    members: np.ndarray,
    matrix: np.ndarray,
) -> None:
    has_empty = matrices.list_members(sets, members)
    for pair in range(len(matrix)):
        put(matrix, pair, lanes.take(values, 0, places, pair))
    for a in range(len(members)):
        place = a * (a + 3) // 2
        put(matrix, place, get(matrix, place) + lanes.take(noise_var, 0, members, a))
    if has_empty:
        matrices.void_empty_places(sets, matrix)


@_compiled
def _regress(
    sets: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    noise_var: np.ndarray,
    columns: np.ndarray,
    variances: np.ndarray,
    residuals: np.ndarray,
) -> None:
    size, factor = sets.shape[1], matrices.vectors(1, places.shape[1])[0]
    inverse, weights = matrices.vectors(1, size)[0], matrices.vectors(1, size)[0]
    members = np.empty((size, WIDTH), np.uint32)
    for start in range(0, len(sets), WIDTH):
        block = sets[start : start + WIDTH]
        _assemble(block, places[start // WIDTH], values, noise_var, members, factor)
        loops.solve_weights(factor, inverse, weights)
        loops.subtract_predictions(members, weights, columns, residuals[start : start + WIDTH])
        for lane in range(len(block)):
            variances[start + lane] = factor[len(factor) - 1, lane]


@_compiled
def _pull_back(
    sets: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    noise_var: np.ndarray,
    columns: np.ndarray,
    for_variances: np.ndarray,
    for_residuals: np.ndarray,
    to_values: np.ndarray,
    to_noise: np.ndarray,
    to_columns: np.ndarray,
) -> None:
    size, factor = sets.shape[1], matrices.vectors(1, places.shape[1])[0]
    inverse, w = matrices.vectors(1, size)[0], matrices.vectors(1, size)[0]
    v, members = matrices.vectors(1, size)[0], np.empty((size, WIDTH), np.uint32)
    for start in range(0, len(sets), WIDTH):
        block, own = sets[start : start + WIDTH], places[start // WIDTH]
        _assemble(block, own, values, noise_var, members, factor)
        loops.solve_weights(factor, inverse, w)
        for a in range(size):
            put(v, a, spread(0.0))
        for lane in range(len(block)):
            v[size - 1, lane] = for_variances[start + lane]
            for column in range(columns.shape[1]):
                amount = for_residuals[start + lane, column]
                for a in range(size - 1):
                    v[a, lane] -= columns[members[a, lane], column] * amount
                    to_columns[members[a, lane], column] -= w[a, lane] * amount
                to_columns[members[size - 1, lane], column] += amount
        loops.pull_back_weights(factor, inverse, w, v)
        for pair in range(len(factor)):
            for lane in range(WIDTH):
                to_values[own[pair, lane]] += factor[pair, lane]
        for a in range(size):
            for lane in range(WIDTH):
                to_noise[members[a, lane]] += factor[a * (a + 3) // 2, lane]
