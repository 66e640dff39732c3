"""A map beside its uncertainty."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NotRequired, TypedDict

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from spartan_bayes._checks import require, warn
from spartan_bayes.io.crs import east_then_north
from spartan_bayes.io.results import GEOMETRY, in_degrees, unbroken
from spartan_bayes.io.vectors import unbroken_shapes
from spartan_bayes.space.grid import find_grid
from spartan_bayes.space.lonlat import near_longitude

if TYPE_CHECKING:
    from geopandas import GeoSeries

_MAX_MARKED_SITES = 2000
_MAX_PANELS = 3
_RATES = ("relative_risk", "prevalence", "probability")


class Colours(TypedDict):
    """Matplotlib's arguments that turn values into colours."""

    cmap: str
    vmin: NotRequired[float]
    vmax: NotRequired[float]


def plot_map(
    result: xr.Dataset, *, sites: np.ndarray | None = None, values: np.ndarray | None = None
) -> np.ndarray:
    """Draw the mean, the sd and any exceedance of a prediction, north up, and return the axes.

    Args:
        result: `attrs["coords"]` names its coordinates, unless it has polygons.
        sites: Where the data lie, east first, to mark.
        values: The data, to show on a one-dimensional plot.
    """
    result, names = unbroken(result), varying_coordinates(result)
    if "part" in result.dims and "part" not in names:
        raise ValueError("A map shows one part. Choose it first, as in result.sel(part='field').")
    panels = panels_of(result)
    if GEOMETRY not in result.coords and len(names) == 1:
        return _plot_line(result, names[0], sites, values)
    canvas = Canvas(result, next(iter(panels.values()))[0])
    axes, x = _figure(len(panels), canvas.shape), canvas.x
    for ax, (title, (each, style)) in zip(axes, panels.items(), strict=True):
        canvas.draw(ax, each, style)
        ax.set_title(title)
        ax.label_outer()
    if _part(result):
        axes[0].figure.suptitle(result.attrs.get("response", ""))  # it names the scale
    is_few = sites is not None and len(sites) <= min(_MAX_MARKED_SITES, len(x) - 1)
    if sites is not None and is_few and sites.shape[1] == 2:
        east = sites[:, 0]
        if in_degrees(result):
            east = near_longitude(east, (x.min() + x.max()) / 2)
        axes[1].scatter(east, sites[:, 1], s=5, c="white", linewidths=0)
    return axes


class Canvas:
    """The places of a result on a plane.

    Args:
        layer: One of those to be drawn.

    Attributes:
        x: The eastings of the places, or of the corners of their polygons' box. Likewise `y`.
        shape: The map's height over its width.
    """

    def __init__(self, result: xr.Dataset, layer: xr.DataArray) -> None:
        names, self._layer, self._shapes = varying_coordinates(result), layer, None
        if GEOMETRY in result.coords:
            geopandas = require("geopandas", "geo", "A map of polygons")
            outlines = result[GEOMETRY].to_numpy()
            shapes = geopandas.GeoSeries.from_wkt(outlines).to_numpy()
            shapes = self._shapes = geopandas.GeoSeries(unbroken_shapes(shapes, in_degrees(result)))
            is_drawn = ~shapes.is_empty.to_numpy()
            _warn_of_overlap(outlines[is_drawn], layer.to_numpy()[is_drawn], "an area")
            names, (x, y) = ["", ""], shapes.total_bounds.reshape(2, 2).T
        elif len(names) == 2:
            names = east_then_north(names)
            x, y = (_flat(result[name], layer) for name in names)
            if layer.ndim == 1 or set(layer.dims) != set(names):
                places = x.astype(float) + 1j * y.astype(float)
                _warn_of_overlap(places, _flat(layer, layer), "a place")
        else:
            raise ValueError(
                "A map needs polygons, or one or two coordinates that vary. For areas, build the "
                "graph with sb.Graph.from_polygons; in three dimensions, predict on a slice."
            )
        aspect = 1 / np.cos(np.radians(np.clip(y.mean(), -80, 80))) if in_degrees(result) else 1.0
        self.x, self.y, self._names, self._aspect = x, y, names, aspect
        self.shape = aspect * np.ptp(y) / np.ptp(x) if np.ptp(x) and np.ptp(y) else 1.0

    def draw(
        self, ax: Axes, layer: xr.DataArray, style: Colours, has_bar: bool = True
    ) -> ScalarMappable:
        top = None if "vmax" in style else _top_below_extremes(layer.to_numpy())
        style = style if top is None else {**style, "vmax": top}
        if self._shapes is None:
            image = _draw(ax, self.x, self.y, _flat(layer, self._layer), style)
        else:
            image = _draw_polygons(ax, self._shapes, layer.to_numpy(), style)
        if has_bar:
            ax.figure.colorbar(image, ax=ax, extend="neither" if top is None else "max")
        ax.set(xlabel=self._names[0], ylabel=self._names[1])
        ax.set_aspect(self._aspect if 0.1 < self.shape < 10 else "auto")
        ax.ticklabel_format(useOffset=False, style="plain")
        ax.locator_params(axis="x", nbins=4)
        return image


def varying_coordinates(result: xr.Dataset) -> list[Hashable]:
    """Of three or more coordinates, a slice holds some fixed."""
    stated = list(np.atleast_1d(result.attrs.get("coords", [])))
    return [name for name in stated if len(stated) < 3 or np.unique(result[name]).size > 1]


def about_zero(layer: xr.DataArray) -> Colours:
    """Diverging colours, unless zero is so far off that they would hide the variation."""
    values = layer.to_numpy()
    values = values[np.isfinite(values)]
    if not values.any() or np.abs(values).min() > np.ptp(values):
        return {"cmap": "viridis"}
    reach = float(np.abs(values).max())
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def fixed_colours(layer: xr.DataArray, style: Colours) -> Colours:
    """With limits from the whole layer, for drawing its slices alike."""
    if "vmax" in style or layer.isnull().all():
        return style
    top = _top_below_extremes(layer.to_numpy())
    return {**style, "vmin": float(layer.min()), "vmax": float(layer.max()) if top is None else top}


def _top_below_extremes(values: np.ndarray) -> float | None:
    """Far from the data a lognormal mean is vast, and would leave all else in one colour."""
    if not (values := values[np.isfinite(values)].astype(float)).size:
        return None
    low, usual, high = np.quantile(values, [0.0, 0.75, 1.0])
    is_extreme = high > 1 and usual > low and high - low > 50 * (usual - low)
    return float(low + 8 * (usual - low)) if is_extreme else None


def _part(result: xr.Dataset) -> str | None:
    """Its label, if the result is one part of a linear predictor."""
    is_chosen = "part" in result.coords and result["part"].ndim == 0
    return str(result["part"].item()) if is_chosen else result.attrs.get("part")


def _warn_of_overlap(places: np.ndarray, values: np.ndarray, what: str) -> None:
    rows = pd.DataFrame({"place": places, "value": values}).dropna().drop_duplicates()
    if hidden := int(rows.duplicated("place", keep="last").sum()):
        warn(
            f"Several rows share {what}, and a map shows only the last of them, so {hidden:,} "
            "other values are hidden. Plot one row for each, such as those of one year."
        )


def panels_of(result: xr.Dataset) -> dict[str, tuple[xr.DataArray, Colours]]:
    """Each title, with its layer and its colours."""
    label, centre, spread = result.attrs.get("response", "prediction"), "mean", "sd"
    for rate in (name for name in _RATES if name in result and f"{name}_sd" in result):
        label, centre, spread = rate.replace("_", " "), rate, f"{rate}_sd"
    if centre not in result:
        others = [
            (f"{name} {index}" if "draw" in layer.dims else str(name), one)
            for name, layer in result.data_vars.items()
            for index, one in enumerate(layer[:_MAX_PANELS] if "draw" in layer.dims else [layer])
        ]
        return {title: (layer, {"cmap": "viridis"}) for title, layer in others[:_MAX_PANELS]}
    colours: Colours = {"cmap": "viridis"}
    if part := _part(result):
        label, colours = part, about_zero(result[centre])
    panels: dict[str, tuple[xr.DataArray, Colours]] = {
        f"{label}: mean": (result[centre], colours),
        f"{label}: sd": (result[spread], {"cmap": "magma"}),
    }
    if {"median", "lower", "upper"} <= set(result.data_vars) and result[centre].isnull().all():
        panels = {  # tails too heavy for a mean
            f"{label}: median": (result["median"], colours),
            f"{label}: interval's width": (result["upper"] - result["lower"], {"cmap": "magma"}),
        }
    if "exceedance" in result:
        first = result["exceedance"].isel(threshold=0, missing_dims="ignore")
        style: Colours = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1}
        panels[f"P({label} > {float(first['threshold']):g})"] = first, style
    return panels


def _flat(values: xr.DataArray, layer: xr.DataArray) -> np.ndarray:
    return values.variable.set_dims(layer.sizes).to_numpy().ravel()


def _figure(panels: int, shape: float) -> np.ndarray:
    """Wide maps go one above the other."""
    if shape < 0.45:
        layout, size = (panels, 1), (9.0, panels * (7.0 * max(shape, 0.15) + 0.6))
    else:
        width = 3.8 / np.clip(shape, 1, 1.6) ** 0.5
        layout, size = (1, panels), (panels * (width + 1.3), width * min(shape, 1.6) + 0.9)
    _, axes = plt.subplots(
        *layout, figsize=size, sharex=True, sharey=True, squeeze=False, layout="compressed"
    )
    return axes.ravel()


def _draw(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: Colours
) -> ScalarMappable:
    """As an image where the places lie on a grid, and otherwise as dots."""
    try:
        grid, cells = find_grid(np.column_stack([x, y]), least_fill=0.1)
    except ValueError:
        return ax.scatter(x, y, np.clip(8000 / len(x), 1, 40), values, linewidths=0, **style)
    image = np.full(grid.size, np.nan)
    image[cells] = values
    west, east, south, north = (
        edge
        for axis, step in zip(grid.axes, grid.spacing, strict=True)
        for edge in (axis[0] - step / 2, axis[-1] + step / 2)
    )
    edges = west, east, south, north
    return ax.imshow(image.reshape(grid.shape).T, origin="lower", extent=edges, **style)


def _draw_polygons(
    ax: Axes, shapes: "GeoSeries", values: np.ndarray, style: Colours
) -> ScalarMappable:
    is_drawn = ~shapes.is_empty.to_numpy() & ~np.isnan(values)
    limits = style.get("vmin", np.nanmin(values)), style.get("vmax", np.nanmax(values))
    colours = plt.cm.ScalarMappable(plt.Normalize(*limits), style["cmap"])
    fill = colours.to_rgba(values[is_drawn])
    shapes[is_drawn].plot(ax=ax, color=fill, edgecolor="0.4", linewidth=0.2, aspect=None)
    return colours


def draw_band_along(ax: Axes, result: xr.Dataset, x: np.ndarray) -> None:
    centre = next(iter(panels_of(result).values()))[0]
    rate = "" if centre.name in ("mean", "median") else f"{centre.name}_"
    band = f"{result.attrs.get('prob', 0.95):.0%} interval"
    lower, upper = result[f"{rate}lower"], result[f"{rate}upper"]
    ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0, label=band)
    ax.plot(x, centre, label="mean" if rate else centre.name)
    ax.set_ylabel(str(centre.name) if rate else result.attrs.get("response", "prediction"))


def _plot_line(
    result: xr.Dataset, name: Hashable, sites: np.ndarray | None, values: np.ndarray | None
) -> np.ndarray:
    result = result.squeeze().sortby(name)
    x, layers = result[name].to_numpy(), [layer for layer, _ in panels_of(result).values()]
    if "mean" not in result:
        ax = plt.subplots(figsize=(9, 4), layout="constrained")[1]
        ax.plot(x, np.transpose(layers))
        return np.array([ax])
    _, axes = plt.subplots(
        2, 1, figsize=(9, 5), sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    draw_band_along(axes[0], result, x)
    if sites is not None and values is not None and sites.shape[1] == 1:
        # Dates are days since 1970 both here and in Matplotlib.
        axes[0].scatter(sites[:, 0], values, s=6, c="k", linewidths=0, zorder=3, label="data")
    axes[0].legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    axes[1].plot(x, layers[1])
    spread = "interval's width" if layers[0].name == "median" else "sd"
    axes[1].set(xlabel=name, ylabel=spread, ylim=(0, None))
    return axes
