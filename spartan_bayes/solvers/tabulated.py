"""A kernel's covariance as a fast NumPy function of distance."""

import functools
from collections.abc import Callable

import numpy as np

from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.dense import pairs
from spartan_bayes.solvers.table import accurate_tables, evaluate


def tabulated(kernel: Kernel, reach: float) -> Callable[[np.ndarray], np.ndarray]:
    """The covariance at distances up to `reach`, from a table where one is accurate."""
    found = accurate_tables([kernel], reach)
    if found is None:
        return functools.partial(evaluate, kernel)
    layout, (table,) = found

    def covariance(distances: np.ndarray) -> np.ndarray:
        fractions = np.reshape(distances / reach, (-1, 1))
        values = np.empty((1, len(fractions)))
        positions = pairs.positions(np.zeros((1, 1)), fractions, False, layout.position_map)
        pairs.add_term(values, False, True, table.values, positions, None, None)
        return values.reshape(distances.shape)

    return covariance
