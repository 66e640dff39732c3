"""What a fit hands to the plotting functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from spartan_bayes._checks import listing, warn
from spartan_bayes._types import Draws
from spartan_bayes.classical.variogram import empirical_variogram
from spartan_bayes.io.crs import east_then_north
from spartan_bayes.model.count_model import CountModel
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.model import Model
from spartan_bayes.model.point_model import PointModel
from spartan_bayes.model.terms.point_field import PointField, read_sites
from spartan_bayes.plots import checks, maps, variogram
from spartan_bayes.results.checks.folds import fitted_sites
from spartan_bayes.results.checks.replicates import prior_draws
from spartan_bayes.results.prediction.places import missing_covariates, whole_region
from spartan_bayes.solvers.table import evaluate

_MAX_VARIOGRAM_SITES = 10_000


def plot_map(
    model: Model, predict: Callable[..., xr.Dataset], new: Any, options: dict[str, Any]
) -> Any:
    source = model.inputs.source
    if isinstance(new, xr.Dataset) and {"mean", "sd"} <= set(new.data_vars):
        result = new
        if options:
            warn(
                f"plot_map ignores {listing(options)}, since it was given a finished result. "
                "Its options are those of predict, so give them there."
            )
    else:
        is_own = source.grid is not None or missing_covariates(model, options.get("covariates"))
        if new is None and not is_own:
            new = whole_region(model, 1000 if len(source.coords or ()) == 1 else 20_000)
        result = predict(new, **options)
    sites = None
    if isinstance(model.field, PointField) and result.attrs.get("crs") == source.crs:
        names = model.field.coords
        sites = read_sites(model.fitted_table, east_then_north(names) if len(names) == 2 else names)
    is_fitted_scale = result.attrs.get("response") == model.design.label
    is_shown = is_fitted_scale and not isinstance(model, CountModel)
    return maps.plot_map(result, sites=sites, values=model.design.response if is_shown else None)


def plot_variogram(model: Model, draws: Draws, bins: Any, prob: float, ax: Any) -> Any:
    if not isinstance(model, PointModel):
        raise ValueError("plot_variogram needs Gaussian data on points. Try plot_residuals.")
    field, typical = model.field, {name: np.median(each, axis=0) for name, each in draws.items()}
    residual = model.design.response - model.trend_at(model.design.matrix, typical)
    sites = np.asarray(field.kernel(typical).isotropic_coords(field.sites))
    empirical, draws = _empirical(sites, residual, bins), thin(draws, 200)
    distances = np.linspace(0, empirical["upper"].max(), 300)
    kernels = [field.kernel(draw, isotropic=True) for draw in each_draw(draws)]
    covariances = np.array([evaluate(kernel, distances) for kernel in kernels])
    curves = covariances[:, :1] - covariances + draws["noise_sd"][:, None] ** 2
    ax = variogram.plot_variogram(empirical, distances, curves, prob, ax)
    units = " (km)" if model.spec.lonlat else ""
    frame = ", with the anisotropy undone" if model.spec.anisotropy else ""
    ax.set(xlabel=f"distance{units}{frame}", title=f"{model.design.label}, less its trend")
    return ax


def plot_residuals(model: Model, residuals: np.ndarray, moran: Any, ax: Any) -> Any:
    if model.inputs.graph is None:
        return checks.plot_residual_variogram(_empirical(fitted_sites(model), residuals, 15), ax)
    nodes, adjacency = model.field.solver.nodes, model.inputs.graph.adjacency
    totals, counts = (
        np.bincount(nodes, each, len(model.inputs.graph)) for each in (residuals, None)
    )
    with np.errstate(invalid="ignore"):
        around = (adjacency @ totals) / (adjacency @ counts)
    return checks.plot_moran(residuals, around[nodes], moran["morans_i"], moran["p_value"], ax)


def plot_priors(model: Model, draws: Draws, seed: int) -> Any:
    prior = prior_draws(model, 2000, seed)
    names = [name for name, each in draws.items() if each.ndim == 1 and np.ptp(each) > 0]
    names = [name for name in names if name in model.priors.descriptions()]
    if not names:
        raise ValueError("Every parameter of the field is fixed, so there is no prior to draw.")
    return checks.plot_priors({name: (prior[name], draws[name]) for name in names})


def _empirical(sites: np.ndarray, values: np.ndarray, bins: Any) -> Any:
    rows = np.random.default_rng(0).permutation(len(values))[:_MAX_VARIOGRAM_SITES]
    return empirical_variogram(sites[rows], values[rows], bins)
