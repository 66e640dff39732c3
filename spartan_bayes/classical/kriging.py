"""Simple, ordinary, universal and intrinsic kriging."""

import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_choice, check_count
from spartan_bayes._numerics import in_float64
from spartan_bayes.classical.drift import Drift, drift_degree
from spartan_bayes.classical.samples import as_sample, as_targets, check_number
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.solvers.choice import choose_solver
from spartan_bayes.solvers.trend import Trend
from spartan_bayes.space.grid import Places


@in_float64
def krige(
    kernel: Kernel,
    coords: Places,
    values: ArrayLike,
    new_coords: Places,
    noise_sd: ArrayLike = 0.0,
    mean: float | None = None,
    *,
    drift: int | None = None,
    covariates: ArrayLike | None = None,
    new_covariates: ArrayLike | None = None,
    solver: str = "exact",
    neighbors: int = 20,
) -> tuple[np.ndarray, np.ndarray]:
    """The best linear unbiased prediction of the field, and its error variance.

    Args:
        kernel: Any kernel. An intrinsic one gives intrinsic kriging.
        coords: Sites of shape (n, d), or a `Grid`.
        values: One value a site. Missing ones are left out, with a warning.
        new_coords: Targets of shape (m, d), or a `Grid`.
        noise_sd: The noise in the values: one number, or one a site.
        mean: A known mean, for simple kriging. None estimates it, which is ordinary kriging.
        drift: The degree of a polynomial mean, for universal kriging. By default 0, or the order
            of an intrinsic kernel.
        covariates: Further terms of the mean, of shape (n,) or (n, p).
        new_covariates: The same terms at the targets. Tables are matched by column name.
        solver: "exact", or "vecchia", which approximates and serves far more sites.
        neighbors: The number of neighbours under "vecchia".

    Returns:
        The mean and the variance at the targets, each of shape (m,) or of the grid's shape. The
        variance is that of the field; for a new observation add `noise_sd ** 2`.
    """
    if not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel must be a kernel, such as sb.Matern(1.0, 100.0, 1.0) or the `kernel` of an "
            f"estimate; got {type(kernel).__name__}."
        )
    check_choice("solver", solver, ["exact", "vecchia"])
    check_count("neighbors", neighbors)
    sample = as_sample(coords, values)
    dim = sample.sites.shape[1]
    kernel.check_sites(dim)
    kernel.check_pointwise("Kriging")
    targets, shape = as_targets(new_coords, coords, dim)
    noise_var = sample.noise_variances(noise_sd)
    sample.refuse_repeats(noise_var)

    if mean is None:
        basis = Drift(sample, drift_degree(drift, kernel), covariates)
        terms, new_terms = basis.columns, basis.at(targets, new_covariates)
        # Taking out a rough fit first keeps a large mean from costing digits.
        rough = basis.fit(sample.values)
        offset, new_offset = terms @ rough, new_terms @ rough
    else:
        kernel.check_stationary("Simple kriging, with a known mean,")
        if not (drift is None and covariates is None and new_covariates is None):
            raise ValueError("A known mean leaves no drift or covariates to fit. Give mean=None.")
        terms, new_terms = np.empty((len(sample.sites), 0)), np.empty((len(targets), 0))
        offset, new_offset = check_number("mean", mean), np.full(len(targets), float(mean))

    algebra = choose_solver(kernel, sample.sites, solver, neighbors=neighbors)
    columns = np.column_stack([sample.values - offset, terms])
    trend = Trend.flat(terms.shape[1])
    gram = algebra.gram_now(kernel, noise_var, columns) if terms.size else np.zeros((1, 1))
    prediction, variance = np.empty((2, len(targets)))
    for rows, kriged, spread in algebra.krige_chunks([kernel], noise_var, columns, targets):
        prediction[rows], variance[rows] = trend.krige(gram, kriged[0], spread[0], new_terms[rows])
    if not np.isfinite(prediction + variance).all():
        raise ValueError(
            f"The covariance of {kernel!r} on these sites is numerically singular. Give a noise_sd."
        )
    return (prediction + new_offset).reshape(shape), variance.reshape(shape)
