"""Models in time and of several responses, written out as dense matrices.

No solver takes part, so the tests and the calibration study judge the solvers by these.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist

import spartan_bayes as sb

TIMES = np.array([0.0, 1.0, 2.0, 4.0, 5.0, 6.5])  # irregular, with a usual step of 1
Values = Mapping[str, float]


class Case(NamedTuple):
    """`layout` is "stations", "scattered" or "areas". A time has up to `side` squared places."""

    layout: str
    options: Mapping[str, Any] = {}
    side: int = 4

    @property
    def in_time(self) -> bool:
        return self.options.get("time", "t") is not None

    @property
    def lasts(self) -> bool:
        return self.in_time and self.options.get("lasting", True)

    @property
    def adjacency(self) -> np.ndarray:
        cells = sb.Grid((self.side, self.side)).points
        return 1.0 * (cdist(cells, cells, "cityblock") == 1)

    @property
    def arguments(self) -> dict[str, Any]:
        where = {"coords": ["x", "y"], "field": "exponential"}
        if self.layout == "areas":
            where = {"graph": sb.Graph.from_adjacency(self.adjacency), "id": "place"}
        return {"time": "t", **where, **self.options}

    def rows(self, rng: np.random.Generator) -> pd.DataFrame:
        """A sixth of the places' times are absent."""
        times = TIMES if self.in_time else TIMES[:1]
        rows = pd.DataFrame(itertools.product(times, range(self.side**2)), columns=["t", "place"])
        sites = rng.uniform(0, 10, (len(rows), 2))
        rows[["x", "y"]] = sites if self.layout == "scattered" else sites[rows["place"]]
        return rows.sample(frac=5 / 6, random_state=rng).reset_index(drop=True)

    def field_names(self) -> list[str]:
        own = ["tau", "rho"] if self.layout == "areas" else ["sd", "scale"]
        decays = self.in_time and self.options.get("dynamics", "ar1") in ("ar1", "relaxation")
        return [*own, *["time_range"] * decays, *(f"{name}_lasting" for name in own if self.lasts)]

    def covariance(self, rows: pd.DataFrame, values: Values) -> np.ndarray:
        """Of the fields of one response."""
        lasting = self._in_space(rows, values, "_lasting") if self.lasts else 0.0
        if self.options.get("dynamics") == "relaxation":
            return lasting + self._relaxing(rows, values)
        return lasting + self._in_space(rows, values) * self._in_time(rows["t"].to_numpy(), values)

    def joint_covariance(self, rows: pd.DataFrame, values: Values, names: str) -> np.ndarray:
        """Of all the rows of one response after another, noise included. It has no lasting field.

        `names` has a letter for each response, from the most measured to the least.
        """
        fields = []
        for name in names:
            own = {key: values[f"{key}_{name}"] for key in self.field_names()}
            fields.append(self.covariance(rows, own))
        variances = np.array([self._variance(values, f"_{name}") for name in names])
        mixing = variances[:, None] ** 0.5 * _factor(values, "field", names) / variances**0.5
        noise = _factor(values, "noise", names) * [[values[f"noise_sd_{name}"]] for name in names]
        return np.kron(noise @ noise.T, np.eye(len(rows))) + sum(
            np.kron(np.outer(column, column), field)
            for column, field in zip(mixing.T, fields, strict=True)
        )

    def _variance(self, values: Values, suffix: str) -> float:
        """On a graph it is the mean over the nodes, without the uniform mode."""
        if self.layout != "areas":
            return values["sd" + suffix] ** 2
        return np.sum(1 / linalg.eigvalsh(self._precision(values, suffix))[1:]) / self.side**2

    def _precision(self, values: Values, suffix: str = "") -> np.ndarray:
        laplacian, rho = (
            np.diag(self.adjacency.sum(axis=1)) - self.adjacency,
            values["rho" + suffix],
        )
        return values["tau" + suffix] * ((1 - rho) * np.eye(self.side**2) + rho * laplacian)

    def _in_space(self, rows: pd.DataFrame, values: Values, suffix: str = "") -> np.ndarray:
        if self.layout == "areas":
            return linalg.inv(self._precision(values, suffix))[np.ix_(rows["place"], rows["place"])]
        distances = cdist(rows[["x", "y"]], rows[["x", "y"]])
        return values["sd" + suffix] ** 2 * np.exp(-distances / values["scale" + suffix])

    def _in_time(self, times: np.ndarray, values: Values) -> np.ndarray:
        dynamics, lags = self.options.get("dynamics", "ar1"), np.abs(times[:, None] - times)
        steps = np.minimum.outer(times, times) + 1
        if dynamics == "iid" or not self.in_time:
            return 1.0 * (lags == 0)
        if dynamics == "rw":
            return steps
        carry = np.exp(-1 / values["time_range"])
        if self.options.get("time_start") == "innovation":
            return carry**lags * (1 - carry ** (2 * steps)) / (1 - carry**2)
        return carry**lags

    def _relaxing(self, rows: pd.DataFrame, values: Values) -> np.ndarray:
        precision, times = self._precision(values), rows["t"].to_numpy()
        variances = 1 / linalg.eigvalsh(precision)[1:]
        mobility = np.sum(variances**2) / np.sum(variances) / values["time_range"]
        lags, lag_of = np.unique(np.abs(times[:, None] - times), return_inverse=True)
        each = linalg.expm(-mobility * lags[:, None, None] * precision) @ linalg.inv(precision)
        places = rows["place"].to_numpy()
        return each[lag_of.reshape(len(rows), -1), places[:, None], places]


def _factor(values: Values, stem: str, names: str) -> np.ndarray:
    matrix = np.eye(len(names))
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        matrix[i, j] = matrix[j, i] = values[f"{stem}_correlation_{first}_{second}"]
    return np.linalg.cholesky(matrix)


def conditional(
    covariance: np.ndarray, values: np.ndarray, is_wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the wanted entries, given those of `values` that are known."""
    is_known = ~np.isnan(values)
    cross = covariance[np.ix_(is_wanted, is_known)]
    weights = np.linalg.solve(covariance[np.ix_(is_known, is_known)], cross.T).T
    return weights @ values[is_known], covariance[np.ix_(is_wanted, is_wanted)] - weights @ cross.T
