"""What a nested fit keeps in place of draws of its field: the stand-ins at a few of its draws."""

from typing import NamedTuple

import numpy as np


class Supports(NamedTuple):
    """Any other draw takes the stand-ins of the nearest, which change slowly with the parameters.

    Attributes:
        parameters: (supports, numbers).
        means: Of the stand-ins, (supports, rows).
        is_skewed: Whether the columns' coefficients are too far from Gaussian to integrate out.
    """

    parameters: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    is_skewed: bool = False

    def nearest(self, parameters: np.ndarray) -> np.ndarray:
        """For each row of `parameters`, by ranks, since some parameters span many magnitudes."""
        own = np.sort(self.parameters, axis=0)

        def ranks(each: np.ndarray) -> np.ndarray:
            columns = [
                np.interp(x, at, range(len(at))) for x, at in zip(each.T, own.T, strict=True)
            ]
            return np.reshape(columns, (each.shape[1], len(each))).T

        given, known = ranks(parameters), ranks(self.parameters)
        return np.argmin(np.sum(known**2, axis=1) - 2 * given @ known.T, axis=1)

    def leaders(self, parameters: np.ndarray) -> np.ndarray:
        """For each row, the position of one with the same support: if it can, that support."""
        nearest = self.nearest(parameters)
        is_other = (parameters != self.parameters[nearest]).any(axis=1)
        order = np.lexsort([is_other, nearest])
        return order[np.searchsorted(nearest[order], nearest)]
