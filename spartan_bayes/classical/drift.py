"""The columns of a drift: polynomials in the coordinates, and covariates."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count, listing
from spartan_bayes.classical.samples import Sample, in_column_order
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.trend import polynomial_terms
from spartan_bayes.space.sites import as_floats


def drift_degree(drift: int | None, kernel: Kernel) -> int:
    if drift is None:
        return max(0, kernel.drift_order)
    if check_count("drift, the degree of a polynomial,", drift, least=0) < kernel.drift_order:
        raise ValueError(
            f"{kernel!r} is intrinsic of order {kernel.drift_order}, so drift={drift} is too low. "
            f"Give drift={kernel.drift_order} or more, or leave it out."
        )
    return int(drift)


class Drift:
    """A basis of the drift that is orthonormal on the sites, so units and origin do not matter."""

    def __init__(self, sample: Sample, degree: int, covariates: ArrayLike | None = None) -> None:
        self.sites, self.degree, self.covariates = sample.sites, degree, covariates
        given = _as_columns(covariates, "covariates", sample.observed)
        labels = covariates.columns if isinstance(covariates, pd.DataFrame) else None
        for index, column in enumerate(given.T):
            label = index if labels is None else labels[index]
            sample.warn_of_codes(f"Column {label} of covariates", column)
        self.centre = given.mean(axis=0)
        terms = self._terms(sample.sites, given)
        if len(terms) < terms.shape[1]:
            raise ValueError(
                f"The drift has {terms.shape[1]} terms, but there are only {len(terms)} values. "
                "Lower drift or drop covariates."
            )
        basis, self.triangle = np.linalg.qr(terms)
        self.columns = basis * np.sqrt(len(terms))
        polynomials = terms.shape[1] - given.shape[1]
        sizes = np.append(np.ones(polynomials), np.abs(given).max(axis=0)) * np.sqrt(len(terms))
        redundant = np.flatnonzero(np.abs(np.diag(self.triangle)) <= 1e-10 * sizes) - polynomials
        if redundant.size and redundant[0] < 0:
            raise ValueError(
                f"The sites lie on one line, curve or surface, so they do not determine a drift "
                f"of degree {degree}. Lower the degree, or drop a coordinate that does not vary."
            )
        if redundant.size:
            raise ValueError(
                f"Column {listing(redundant if labels is None else labels[redundant])} of "
                "covariates is constant, or collinear with the rest of the drift. Drop it."
            )

    def at(self, targets: np.ndarray, new_covariates: ArrayLike | None) -> np.ndarray:
        if (new_covariates is None) != (self.covariates is None):
            raise ValueError("Give both covariates, at the sites, and new_covariates, or neither.")
        if isinstance(new_covariates, pd.DataFrame) and isinstance(self.covariates, pd.DataFrame):
            absent = [name for name in self.covariates if name not in new_covariates]
            if absent:
                raise ValueError(f"new_covariates lacks the column {listing(absent)}. Add it.")
        new_covariates = in_column_order(new_covariates, self.covariates)
        given = _as_columns(new_covariates, "new_covariates", np.ones(len(targets), dtype=bool))
        if given.shape[1] != len(self.centre):
            raise ValueError(
                f"new_covariates has {given.shape[1]} columns but covariates has "
                f"{len(self.centre)}. Give the same ones."
            )
        terms = self._terms(targets, given)
        return terms @ np.linalg.inv(self.triangle) * np.sqrt(len(self.sites))

    def fit(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of `columns` by ordinary least squares."""
        return values @ self.columns / len(self.sites)

    def _terms(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        polynomials = polynomial_terms(points, self.sites, self.degree)
        return np.hstack([polynomials, covariates - self.centre])


def _as_columns(covariates: ArrayLike | None, argument: str, used: np.ndarray) -> np.ndarray:
    if covariates is None:
        return np.empty((used.sum(), 0))
    columns = as_floats(covariates, argument)
    if columns.ndim == 1:
        columns = columns[:, None]
    if columns.ndim != 2 or len(columns) != len(used):
        raise ValueError(
            f"{argument} must have shape ({len(used)},) or ({len(used)}, p), one row a site; "
            f"got {columns.shape}. On a Grid, the rows follow its points."
        )
    bad_rows = np.flatnonzero(used & ~np.isfinite(columns).all(axis=1))
    if bad_rows.size:
        raise ValueError(
            f"{argument} is missing or infinite in row {listing(bad_rows)}. "
            "Correct or drop those rows."
        )
    return columns[used]
