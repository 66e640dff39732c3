"""`sb.estimate`: a kernel's parameters by least squares or by likelihood."""

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from spartan_bayes._checks import check_choice, warn
from spartan_bayes._numerics import in_float64
from spartan_bayes._parallel import one_blas_thread
from spartan_bayes.classical.objectives import Composite, LeastSquares, Likelihood, Objective
from spartan_bayes.classical.samples import as_sample, check_number
from spartan_bayes.classical.search_space import SearchSpace
from spartan_bayes.classical.variogram import DEFAULT_BINS, bin_edges, default_cutoff
from spartan_bayes.kernels.base import Kernel
from spartan_bayes.kernels.names import FIELDS
from spartan_bayes.space.grid import Places
from spartan_bayes.space.sites import nearest_distances

_TIE = 1e-9  # for each term of the objective


class Estimate:
    """What `estimate` returns.

    Attributes:
        kernel: The fitted kernel, for `sb.krige`.
        noise_sd: The square root of the nugget.
        parameters: The kernel's, its `sd`, and `noise_sd`.
        objective: The minimum reached.
        at_boundary: Parameters that ended on the edge of the search, and so are not estimates.
    """

    def __init__(self, _space: SearchSpace, _objective: Objective, _vector: np.ndarray) -> None:
        self._space, self._objective, self._vector = _space, _objective, _vector
        self.kernel, self.noise_sd, named = _space.model(_vector)
        self.parameters = pd.Series(named)
        self.objective = float(_objective(self._curves(_vector))[0])
        self._is_free = np.abs(_vector[:, None] - _space.bounds).min(axis=1) > 1e-9
        names = ["sd" if name == "size" else name for name in _space.names]
        self.at_boundary = tuple(np.array(names)[~self._is_free].tolist())

    @functools.cached_property
    @in_float64
    def standard_errors(self) -> pd.Series:
        """Sandwich ones for "composite", and from the observed information for "ml".

        They hold parameters on a boundary fixed there, and are NaN for those.
        """
        vector, free, model = self._vector, self._is_free, (self.kernel, self.noise_sd)
        covariance = self._objective.covariance(self._curves, vector, free, model)
        steps = 1e-6 * np.eye(len(vector))[free]
        beside = pd.DataFrame([self._space.model(vector + step)[2] for step in steps])
        slopes = (beside - self.parameters).to_numpy().T / 1e-6
        variances = np.einsum("ij,jk,ik->i", slopes, covariance, slopes)
        is_known = (variances >= 0) & ~self.parameters.index.isin(self.at_boundary)
        return pd.Series(np.sqrt(np.where(is_known, variances, np.nan)), self.parameters.index)

    @in_float64
    def objective_at(self, kernel: Kernel, noise_sd: float = 0.0) -> float:
        """The same objective, on the same data, for another isotropic kernel."""
        sill = kernel.variance if kernel.drift_order < 0 else 0.0
        curve = np.hstack([kernel.variogram(self._objective.distances), sill, noise_sd**2])
        return float(self._objective(curve[None])[0])

    def __repr__(self) -> str:
        edge = f"; on a boundary: {', '.join(self.at_boundary)}" if self.at_boundary else ""
        return f"Estimate({self.kernel!r}, noise_sd={self.noise_sd:.6g}{edge})"

    def _curves(self, vector: np.ndarray) -> np.ndarray:
        return self._space.curves(vector, self._objective.distances)


@in_float64
def estimate(
    coords: Places,
    values: ArrayLike,
    field: str = "spartan",
    method: str = "wls",
    cutoff: float | None = None,
    *,
    bins: ArrayLike = DEFAULT_BINS,
    fixed: Mapping[str, float] | None = None,
) -> Estimate:
    """Fit an isotropic kernel and a nugget to values with a constant mean.

    Args:
        coords: Sites of shape (n, d), or a `Grid`.
        values: One value a site. Missing ones are left out, with a warning.
        field: A name of a field on points, as in `sb.fit`.
        method: "wls" for weighted least squares on the empirical variogram, "composite" for the
            pairwise likelihood of Allard et al. (2021), or "ml" for maximum likelihood.
        cutoff: The longest distance that "wls" and "composite" use. By default a third of the
            sites' diameter.
        bins: For "wls": how many up to the cutoff, or their edges.
        fixed: Values to hold, such as {"noise_sd": 0} or {"nu": 1.5}. Any parameter but the
            kernel's amplitude can be; that of a Boltzmann-Gibbs field's length is "range".
    """
    check_choice("field", field, list(FIELDS))
    check_choice("method", method, ["wls", "composite", "ml"])
    sample, fixed = as_sample(coords, values, least=3), dict(fixed or {})
    sites, third = sample.sites, default_cutoff(sample.sites)
    if np.ptp(sample.values) == 0:
        raise ValueError("There is nothing to fit: values is constant.")
    if method == "ml" and cutoff is not None:
        raise ValueError("method='ml' uses every pair of sites. Drop cutoff.")
    reach = third if cutoff is None else check_number("cutoff", cutoff, positive=True)
    if method != "wls" and fixed.get("noise_sd") == 0:
        sample.refuse_repeats(np.zeros(len(sites)), "Leave noise_sd free")
    sample = sample.without_copies()
    sites = sample.sites
    objective: Objective
    if method == "wls":
        edges = bin_edges(bins, sites, reach)
        objective, reach = LeastSquares(sites, sample.values, edges), edges[-1]
    elif method == "composite":
        objective = Composite(sites, sample.values, reach)
    else:
        objective = Likelihood(sites, sample.values, 4 if "kc" in FIELDS[field].shapes else 1)
    spacing = float(np.median(nearest_distances(sites)))
    space = SearchSpace(
        field, sites.shape[1], fixed, sample.values.std(), spacing, min(reach, 3 * third)
    )
    if len(objective.distances) < len(space.names):
        raise ValueError(
            f"The pairs give {len(objective.distances)} distances for {len(space.names)} "
            "parameters. Raise cutoff or bins, or fix some parameters."
        )
    with one_blas_thread():
        result = Estimate(space, objective, _minimise(space, objective))
    if edges_reached := [name for name in result.at_boundary if name != "noise_sd"]:
        warn(
            f"The optimum lies on the boundary of the search in {' and '.join(edges_reached)}: the "
            "data do not bound it. The variogram may still fit well, but that value is no estimate."
        )
    return result


def _minimise(space: SearchSpace, objective: Objective) -> np.ndarray:
    def raw(vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            both = objective(space.curves(vector, objective.distances)) / objective.weight
        return both if np.isfinite(both).all() else np.append(np.inf, 0 * vector)

    def descend(start: np.ndarray, bounds: np.ndarray) -> tuple[float, np.ndarray]:
        level = raw(start)[0]
        if np.isinf(level):
            return level, start

        def shifted(vector: np.ndarray) -> tuple[float, np.ndarray]:
            both = raw(vector)
            return min(both[0] - level, 1e3), both[1:]

        options = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 500}
        found = minimize(
            shifted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.fun + level, found.x

    starts = sorted(space.starts, key=lambda start: raw(start)[0])[
        : 8 if "kc" in space.names else 2
    ]
    least, best = min((descend(start, space.bounds) for start in starts), key=lambda each: each[0])
    if np.isinf(least):
        raise ValueError("No parameters tried give a finite objective. Leave noise_sd free.")
    # Along a ridge the slope fades before the edge is reached, so the edge itself is tried.
    for index in range(1, len(best) - (space.names[-1] == "noise_sd")):
        edge = space.bounds[index, np.abs(space.bounds[index] - best[index]).argmin()]
        trial, bounds = best.copy(), space.bounds.copy()
        trial[index] = bounds[index] = edge
        if raw(trial)[0] < least + 1e-4 and (found := descend(trial, bounds))[0] <= least + _TIE:
            least, best = found
    return best
