"""Maps of several times on one scale of colours, or of several responses on one each."""

from collections.abc import Hashable

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from spartan_bayes._checks import warn
from spartan_bayes.io.results import GEOMETRY, RESPONSE, by_time, has_times, unbroken
from spartan_bayes.io.times import TIME, as_label
from spartan_bayes.plots import maps

_MOST_TIMES = 6
_MOST_WIDTH = 16.0  # in inches


def plot_maps(
    result: xr.Dataset, *, sites: np.ndarray | None = None, values: np.ndarray | None = None
) -> np.ndarray:
    """As `maps.plot_map`, for any result. With times or responses the axes are a table."""
    result = by_time(result)
    is_in_time = has_times(result) and TIME in result.dims
    if not (is_in_time or RESPONSE in result.dims):
        return maps.plot_map(result, sites=sites, values=values)
    each = [result]
    if RESPONSE in result.dims:
        labels = result[RESPONSE].to_numpy()
        each = [result.sel({RESPONSE: label}).assign_attrs(response=str(label)) for label in labels]
    each = [unbroken(one) for one in each]
    if is_in_time:
        chosen = _some_times(result.sizes[TIME])
        rows = [row for one in each for row in _through_time(one.isel({TIME: chosen}))]
    else:
        rows = [[(title, *panel) for title, panel in maps.panels_of(one).items()] for one in each]
    first = each[0].isel({TIME: 0}, missing_dims="ignore")
    names = maps.varying_coordinates(first)
    if GEOMETRY not in result.coords and len(names) == 1:
        return _as_lines(rows, names[0])
    return _as_maps(rows, maps.Canvas(first, rows[0][0][1]), is_shared=is_in_time)


Row = list[tuple[str, xr.DataArray, maps.Colours]]


def _some_times(count: int) -> np.ndarray:
    if count > _MOST_TIMES:
        warn(
            f"Of the {count:,} times, {_MOST_TIMES} evenly spread ones are drawn. For others, "
            "predict at fewer times."
        )
    return np.unique(np.linspace(0, count - 1, _MOST_TIMES).round().astype(int))


def _through_time(result: xr.Dataset) -> list[Row]:
    return [
        [
            (f"{title}\n{as_label(time)}", layer.isel({TIME: at}), maps.fixed_colours(layer, style))
            for at, time in enumerate(result[TIME].to_numpy())
        ]
        for title, (layer, style) in maps.panels_of(result).items()
    ]


def _as_maps(rows: list[Row], canvas: maps.Canvas, is_shared: bool) -> np.ndarray:
    count, shape = len(rows[0]), float(np.clip(canvas.shape, 0.3, 1.6))
    width = min(3.4 / max(shape, 1) ** 0.5, _MOST_WIDTH / count)
    size = count * (width + 1.2 * (not is_shared)) + 1.8, len(rows) * (width * shape + 0.7) + 0.3
    figure, axes = plt.subplots(
        len(rows), count, figsize=size, sharex=True, sharey=True, squeeze=False, layout="compressed"
    )
    for own, row in zip(axes, rows, strict=True):
        for ax, (title, layer, style) in zip(own, row, strict=True):
            image = canvas.draw(ax, layer, style, has_bar=not is_shared)
            ax.set_title(title, fontsize="medium")
            ax.locator_params(axis="x", nbins=3)
            ax.label_outer()
        if is_shared:
            is_cut = max(float(layer.max()) for _, layer, _ in row) > style.get("vmax", np.inf)
            figure.colorbar(image, ax=own, extend="max" if is_cut else "neither")
    return axes


def _as_lines(rows: list[Row], name: Hashable) -> np.ndarray:
    shape = len(rows), len(rows[0])
    size = min(4 * shape[1], _MOST_WIDTH), 2.6 * shape[0]
    axes = plt.subplots(*shape, figsize=size, sharex=True, squeeze=False, layout="constrained")[1]
    for own, row in zip(axes, rows, strict=True):
        for ax, (title, layer, style) in zip(own, row, strict=True):
            layer = layer.squeeze().sortby(name)
            ax.plot(layer[name], layer)
            ax.set(title=title, xlabel=name, ylim=(style.get("vmin"), style.get("vmax")))
    return axes
