"""What a fit hands to the plotting functions."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from spartan_bayes._checks import listing, warn
from spartan_bayes._types import Draws
from spartan_bayes.classical.variogram import empirical_variogram
from spartan_bayes.kernels.base import Kernel, Sum
from spartan_bayes.model.draws import each_draw, thin
from spartan_bayes.model.likelihoods.gaussian import Gaussian
from spartan_bayes.model.likelihoods.reshaped import ReshapedGaussian
from spartan_bayes.model.model import Model
from spartan_bayes.model.parts import find_part
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.plots import bands, checks, side_by_side, terms, variogram
from spartan_bayes.results.checks import variograms
from spartan_bayes.results.checks.replicates import prior_draws
from spartan_bayes.results.prediction.parts import TermView
from spartan_bayes.results.prediction.places import NewPlaces, default_region
from spartan_bayes.solvers.covariance_tables import stretch_of
from spartan_bayes.solvers.table import evaluate

_MAX_VARIOGRAM_SITES = 10_000
_DIRECTIONS = 10


def plot_map(
    model: Model, predict: Callable[..., xr.Dataset], new: NewPlaces, options: Mapping[str, Any]
) -> np.ndarray:
    source = model.inputs.source
    if isinstance(new, xr.Dataset) and {"mean", "sd"} <= set(new.data_vars):
        result = new
        if options:
            warn(
                f"plot_map ignores {listing(options)}, since it was given a finished result. "
                "Its options are those of predict, so give them there."
            )
    else:
        if new is None:
            part = find_part(model.predictor, options.get("part"))
            cells = 1000 if len(source.coords or ()) == 1 else 20_000
            region = default_region(model, part, options.get("covariates"), cells)
            defaults = {"new_groups": region.new_groups, "times": region.times}
            new, options = region.places, {**defaults, **options}
        result = predict(new, **options)
    is_own_crs = result.attrs.get("crs") == source.crs
    sites = model.space.markers(model.fitted_table) if is_own_crs else None
    is_fitted_scale = result.attrs.get("response") == model.design.label
    is_shown = is_fitted_scale and not model.likelihood.is_discrete
    return side_by_side.plot_maps(
        result, sites=sites, values=model.design.response if is_shown else None
    )


def plot_terms(views: Mapping[str, TermView], scale: str, prob: float) -> np.ndarray:
    panels: list[terms.Panel] = []
    for label, view in views.items():
        if view.surface is not None:
            panels.append(terms.of_surface(label, view.table, view.surface))
        elif view.rug is not None:
            panels.append(terms.Curves(label, view.table, view.rug))
        elif view.split_by is None:
            panels.append(terms.Intervals(label, view.table, view.is_ranked))
        else:
            for name, rows in view.table.groupby(view.split_by, sort=False):
                own = rows.drop(columns=view.split_by)
                panels.append(terms.Intervals(f"{label}: {name}", own, view.is_ranked))
    if not panels:
        raise ValueError("The model has only an intercept, so it has no term to draw.")
    return terms.plot_terms(panels, f"Terms of {scale}: means and {100 * prob:g}% intervals")


def plot_variogram(
    model: Model,
    draws: Draws,
    along: str,
    rows: np.ndarray,
    bins: ArrayLike,
    prob: float,
    ax: Axes | None,
) -> Axes:
    predictor, likelihood = model.predictor, model.likelihood
    if along == "time" and model.time is None:
        raise ValueError("along='time' needs a fit in time. Fit again with time=.")
    has_sites = predictor.is_kriged and isinstance(model.space, Points)
    if not (likelihood.is_gaussian and (has_sites or (along == "time" and model.field))):
        remedy = "plot_residuals" if model.space.columns or model.inputs.graph else "plot_check"
        raise ValueError(
            f"plot_variogram needs Gaussian data on points, and a field. Try {remedy}."
        )
    typical = {name: np.median(each, axis=0) for name, each in draws.items()}
    gaussian = cast(Gaussian, likelihood)
    reading = gaussian.reading(model.design.response, likelihood.response.sizes, typical)
    factor = 1.0 if reading.sd_factor is None else reading.sd_factor
    residual = (reading.value - model.design.offset) / factor
    for term in predictor.terms:
        if term.effect_name in typical:
            own = term.component.contribution(term.effects(typical[term.effect_name]), term.fitted)
            residual = residual - (own / factor if term.is_trend else own)
    if model.time is not None or model.spec.more_formulas:
        pairs = variograms.pairs_along(model, along, rows, bins)
        empirical = pairs.empirical(np.asarray(residual))
        curves = variograms.modelled(model, draws, pairs) + np.mean(reading.variance)
        ax = variogram.plot_variogram(empirical, empirical["distance"].to_numpy(), curves, prob, ax)
        label = likelihood.members[model.design.which[rows[0]]].eta_label
        ax.set(xlabel=_lag_label(model, along), title=f"{label}, less its trend")
        ax.set_xlim(right=1.03 * empirical["distance"].max())
        return ax
    fields = [term for term in predictor.terms if term.component.is_kriged]
    first, sites = cast(Kernel, fields[0].prior(typical)), model.space.sites()
    has_frame = not isinstance(first, Sum) or first.shares_anisotropy
    sites = np.asarray(first.isotropic_coords(sites)) if has_frame else sites
    empirical, draws = _empirical(sites, np.asarray(residual), bins), thin(draws, 200)
    distances = np.linspace(0, empirical["upper"].max(), 300)
    nugget = likelihood.extra_variance(likelihood.by_row(draws))
    curves = np.asarray(nugget + np.mean(reading.variance))
    for field in fields:
        kernels = [cast(Kernel, field.prior(draw)) for draw in each_draw(draws)]
        values = np.array([_radial(kernel, distances, sites.shape[1]) for kernel in kernels])
        # That of a varying coefficient is for a covariate with no pattern in space.
        weights = field.fitted.weights
        curves = curves + np.mean(weights**2) * values[:, :1] - weights.mean() ** 2 * values
    ax = variogram.plot_variogram(empirical, distances, curves, prob, ax)
    frame = ", with the anisotropy undone" if has_frame else ", in all directions"
    title = f"{likelihood.eta_label}, less its trend" + ", at a typical sd" * bool(
        predictor.varying_sd
    )
    ax.set(xlabel=_lag_label(model, along) + frame * model.spec.anisotropy, title=title)
    return ax


def _lag_label(model: Model, along: str) -> str:
    if along == "space":
        return "distance" + " (km)" * model.spec.lonlat
    return "lag in time" + " (days)" * bool(model.time and model.time.given.is_dated)


def _radial(kernel: Kernel, distances: np.ndarray, dim: int) -> np.ndarray:
    """The covariance with its anisotropy undone; or if it has several, averaged over directions."""
    if not isinstance(kernel, Sum) or kernel.shares_anisotropy:
        return evaluate(kernel.with_anisotropy(None), distances)
    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    if dim > 2:
        directions = np.random.default_rng(0).standard_normal((4 * _DIRECTIONS, dim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    total = np.zeros(len(distances))
    for term in kernel.terms:
        rates = np.linalg.norm(directions @ stretch_of(term, dim), axis=1)
        total += evaluate(term.with_anisotropy(None), np.outer(rates, distances)).mean(axis=0)
    return total


def plot_warp(model: Model, draws: Draws, prob: float, ax: Axes | None) -> Axes:
    likelihood, response = model.likelihood, model.design.response
    if not isinstance(likelihood, ReshapedGaussian) or (warp := likelihood.warp) is None:
        raise ValueError("This fit has no warp. Fit again with warp=True.")
    values = np.union1d(
        np.quantile(response, np.linspace(0, 1, 100)), np.linspace(response.min(), response.max())
    )
    curves = warp.curve(likelihood.by_row(thin(draws, 400))).forward(values + warp.shift)[0]
    return bands.plot_warp(values, np.asarray(curves), model.design.label, prob, ax)


def plot_residuals(
    model: Model, residuals: np.ndarray, rows: np.ndarray, moran: pd.Series | None, ax: Axes | None
) -> Axes:
    if (graph := model.inputs.graph) is None or moran is None:
        if model.time is None:
            empirical = _empirical(model.space.sites()[rows], residuals[rows], 15)
        else:
            empirical = variograms.pairs_along(model, "space", rows, 15).empirical(residuals)
        return checks.plot_residual_variogram(empirical, ax)
    nodes, residuals, adjacency = model.space.fitted[rows], residuals[rows], graph.adjacency
    totals, counts = (np.bincount(nodes, each, len(graph)) for each in (residuals, None))
    with np.errstate(invalid="ignore"):
        around = (adjacency @ totals) / (adjacency @ counts)
    return checks.plot_moran(residuals, around[nodes], moran["morans_i"], moran["p_value"], ax)


def plot_priors(model: Model, draws: Draws, seed: int) -> np.ndarray:
    prior = prior_draws(model, 2000, seed)
    names = [name for name, each in draws.items() if each.ndim == 1 and np.ptp(each) > 0]
    names = [name for name in names if name in model.declared.priors.descriptions()]
    if not names:
        raise ValueError(
            "Every parameter but the coefficients is fixed, so there is no prior to draw."
        )
    return checks.plot_priors({name: (prior[name], draws[name]) for name in names})


def _empirical(sites: np.ndarray, values: np.ndarray, bins: ArrayLike) -> pd.DataFrame:
    rows = np.random.default_rng(0).permutation(len(values))[:_MAX_VARIOGRAM_SITES]
    return empirical_variogram(sites[rows], values[rows], bins)
