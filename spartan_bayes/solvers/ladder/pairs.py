"""A ladder's covariance at fixed pairs of sites, and its adjoint.

A rung's squared distance is linear in the products of a lag's components, which never change.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from spartan_bayes._compiled import compiled
from spartan_bayes.kernels.ladder import Ladder
from spartan_bayes.solvers.covariance_tables import writable
from spartan_bayes.solvers.native import lanes
from spartan_bayes.solvers.native.host import host_fill_each
from spartan_bayes.solvers.native.lanes import WIDTH, get, if_greater, put, spread

_compiled = compiled(error_model="numpy")
_MOST_FOR_ONE_THREAD = 6000
_BLOCK = 32  # vectors of pairs, which stay in the nearest cache while every rung passes over them


class Pairs:
    """Of sites, given by their lags, (pairs, d).

    Attributes:
        on_host: `host_fill_each`, for any work that grows with the pairs.
    """

    def __init__(self, lags: np.ndarray) -> None:
        self._dim = lags.shape[1]
        first, second = np.tril_indices(self._dim)
        products = np.pad(
            lags[:, first] * lags[:, second], ((0, -len(lags) % (_BLOCK * WIDTH)), (0, 0))
        )
        by_block = products.reshape(-1, _BLOCK * WIDTH, len(first)).swapaxes(1, 2)
        self._products = np.ascontiguousarray(by_block).reshape(len(by_block), -1, WIDTH)
        self.size = len(products)
        self.on_host = functools.partial(host_fill_each, is_slow=self.size > _MOST_FOR_ONE_THREAD)

    def covariances(self, rungs: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """One for each pair, and then some at lag zero up to `size`."""
        values = np.empty(self.size) if out is None else out
        _evaluate(self._products, writable(rungs), values.reshape(-1, WIDTH))
        return values

    def pull_back(self, rungs: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """To the rungs, from the covariances."""
        return _pull_back(self._products, writable(rungs), cotangent.reshape(-1, WIDTH))

    def rungs_of(self, ladder: Ladder) -> jax.Array:
        """For each, the coefficients of its squared distance, and last its variance."""
        first, second = np.tril_indices(self._dim)
        lengths, variances = jnp.array([[rung.scale, rung.variance] for rung in ladder.rungs]).T
        coefficients = ladder.metrics(self._dim)[:, first, second] * (2.0 - (first == second))
        return jnp.column_stack([coefficients / lengths[:, None] ** 2, variances])


@_compiled
def _distances(products: np.ndarray, rung: np.ndarray, found: np.ndarray) -> None:
    for row in range(_BLOCK):
        squared = spread(0.0)
        for term in range(len(rung) - 1):
            squared = squared + get(products, term * _BLOCK + row) * rung[term]
        put(found, row, lanes.sqrt(if_greater(0.0, squared, 0.0, squared)))


@_compiled
def _evaluate(products: np.ndarray, rungs: np.ndarray, values: np.ndarray) -> None:
    distances = np.empty((_BLOCK, WIDTH))
    for block in range(len(products)):
        for at in range(len(rungs)):
            _distances(products[block], rungs[at], distances)
            variance = rungs[at, -1]
            for row in range(_BLOCK):
                x, place = get(distances, row), block * _BLOCK + row
                value = lanes.decay(x) * (x * variance + variance)
                put(values, place, get(values, place) + value if at else value)


@_compiled
def _pull_back(products: np.ndarray, rungs: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    count, width = rungs.shape
    totals = np.zeros((count * width, WIDTH))
    distances, amounts = np.empty((_BLOCK, WIDTH)), np.empty((_BLOCK, WIDTH))
    for block in range(len(products)):
        own = products[block]
        for at in range(count):
            _distances(own, rungs[at], distances)
            for row in range(_BLOCK):
                amount = lanes.decay(get(distances, row)) * get(cotangent, block * _BLOCK + row)
                put(amounts, row, amount)
            for term in range(width):
                total = get(totals, at * width + term)
                for row in range(_BLOCK):
                    if term < width - 1:
                        total = total + get(amounts, row) * get(own, term * _BLOCK + row)
                    else:
                        total = total + get(amounts, row) * (get(distances, row) + 1.0)
                put(totals, at * width + term, total)
    gradient = np.zeros(rungs.shape)
    for at in range(count):
        for term in range(width):
            factor = -rungs[at, -1] / 2 if term < width - 1 else 1.0
            for lane in range(WIDTH):
                gradient[at, term] += factor * totals[at * width + term, lane]
    return gradient
