"""The dense covariance matrix on the host: its assembly, the adjoint of that, and its factor."""

from typing import Self

import numpy as np

from spartan_bayes._types import Array
from spartan_bayes.solvers.covariance_tables import Form, Tabulated
from spartan_bayes.solvers.dense import pairs
from spartan_bayes.solvers.native import lapack


class Assembly:
    """Covariances between `rows` and `columns`, or the lower triangle of those among `rows`.

    Args:
        isotropic: The pairs' positions in the table of an isotropic kernel in space, if known.
    """

    def __init__(
        self,
        form: Form,
        rows: Tabulated,
        columns: Tabulated | None = None,
        isotropic: np.ndarray | None = None,
    ) -> None:
        self._form, self._is_lower = form, columns is None
        self._rows, self._columns = rows, rows if columns is None else columns
        self._factors = []
        for place, table in enumerate(rows.tables):
            is_isotropic = place < len(form.time_factors) and not form.is_stretched[place]
            positions = isotropic if is_isotropic else None
            if positions is None:
                coords = rows.coords[place], self._columns.coords[place]
                positions = pairs.positions(*coords, self._is_lower, form.position_map)
            isotropic = positions if is_isotropic else isotropic
            self._factors.append((table, positions))

    def fill(self, matrix: np.ndarray) -> np.ndarray:
        """Write the covariances, without the drift."""
        for term, time in enumerate(self._form.time_factors):
            other = None if time < 0 else self._factors[time]
            table, positions = self._factors[term]
            pairs.add_term(
                matrix, self._is_lower, term == 0, table, positions, self._weights(term), other
            )
        return matrix

    def factorise(self, matrix: np.ndarray, noise_var: Array) -> "Cholesky | None":
        """Build K in `matrix`, and factorise it there."""
        return Cholesky.of(self.fill(matrix), noise_var, self._rows.drift)

    def pull_back(self, cotangent: np.ndarray) -> Tabulated:
        """The gradient of sum(cotangent * K), for a symmetric cotangent in a lower triangle."""
        tables, coords, weights, drift = (np.zeros(part.shape) for part in self._rows)
        for term, time in enumerate(self._form.time_factors):
            own = self._weights(term)
            for place, other in [(term, time)] if time < 0 else [(term, time), (time, term)]:
                to_weights = np.zeros(len(cotangent))  # either factor gives the whole of it
                pairs.pull_back(
                    cotangent,
                    *self._factors[place],
                    None if own is None else own[0],
                    None if other < 0 else self._factors[other],
                    self._rows.coords[place] if self._form.is_stretched[place] else None,
                    self._form.position_map,
                    tables[place],
                    to_weights,
                    coords[place],
                )
            if own is not None:
                weights[:, term] = to_weights
        return Tabulated(tables, coords, weights, drift)

    def _weights(self, term: int) -> tuple[np.ndarray, ...] | None:
        both = self._rows.weights, self._columns.weights
        if not (both[0].size or both[1].size):
            return None
        return tuple(np.array(w[:, term]) if w.shape[1] else np.ones(len(w)) for w in both)


class Cholesky:
    """The factor L of K, in the lower triangle of `matrix`. Vectors are rows, changed in place.

    Attributes:
        least_variance: The least of any site given those before it.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, pivots = matrix, matrix.diagonal().copy()
        self.log_det = 2 * np.log(pivots).sum()
        self.least_variance = pivots.min() ** 2

    @classmethod
    def of(cls, matrix: np.ndarray, noise_var: Array, drift: Array) -> Self | None:
        """Factorise K = matrix + diag(noise_var) + drift drift' in place; None if that fails."""
        matrix.reshape(-1)[:: len(matrix) + 1] += noise_var
        if drift.size:
            matrix += np.tril(drift @ drift.T)
        return cls(matrix) if lapack.factorise(matrix) else None

    def whiten(self, columns: Array) -> np.ndarray:
        """The rows (L^-1 columns)'."""
        rows = np.array(columns.T, np.float64, order="C")
        lapack.solve_rows(self.matrix, rows)
        return rows

    def solve_and_invert(self, white: np.ndarray) -> np.ndarray:
        """K^-1 columns from what `whiten` gave. It leaves K^-1 in place of the factor."""
        lapack.solve_rows(self.matrix, white, transpose=True)
        lapack.invert_from_factor(self.matrix)
        return white.T
