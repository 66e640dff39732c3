"""Quantities that need whole maps, from the joint draws of `Fit.simulate`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from spartan_bayes._checks import warn
from spartan_bayes.classical.samples import check_number
from spartan_bayes.io.crs import east_then_north
from spartan_bayes.io.results import RESPONSE, has_times, in_degrees
from spartan_bayes.io.times import TIME
from spartan_bayes.results.prediction.predictive import NUGGET_FACTOR, check_prob
from spartan_bayes.space.grid import find_grid
from spartan_bayes.space.lonlat import EARTH_RADIUS_KM, unbroken_longitudes
from spartan_bayes.space.sites import as_floats


def block_average(
    maps: xr.DataArray, blocks: Mapping[str, int] | ArrayLike | None = None, *, prob: float = 0.95
) -> xr.Dataset:
    """The mean, sd, median and interval of the average over each block. Places count equally.

    Each time and each response has its own.

    Args:
        maps: What `Fit.simulate` returns.
        blocks: The cells a block spans along each dimension, such as {"x": 10, "y": 10}; or a
            label for each place, missing for none; or None for the whole map.
        prob: The probability between lower and upper.
    """
    _check(maps, prob)
    if abs((factor := maps.attrs.get(NUGGET_FACTOR, 1.0)) - 1) > 0.01:
        warn(
            "These maps leave out the noise, which does not average out once a transform is "
            f"undone: the mean of {maps.attrs.get('response')} is about {factor:.2f} times these "
            "averages. Draw the maps with noise=True, unless the noise is only measuring error."
        )
    return _averages(maps, blocks, prob)


def _averages(
    maps: xr.DataArray, blocks: Mapping[str, int] | ArrayLike | None, prob: float
) -> xr.Dataset:
    if (dim := _layer(maps)) and not isinstance(blocks, Mapping):
        each = [_averages(maps.isel({dim: at}), blocks, prob) for at in range(maps.sizes[dim])]
        return xr.concat([one.drop_vars(dim, errors="ignore") for one in each], maps[dim])
    if blocks is None:
        return _summary(maps.mean([dim for dim in maps.dims if dim != "draw"]), prob)
    if isinstance(blocks, Mapping):
        if unknown := [dim for dim in blocks if dim == "draw" or dim not in maps.dims]:
            raise ValueError(f"blocks names {unknown[0]!r}, but the map has {maps.dims[1:]}.")
        means = maps.coarsen(blocks, boundary="pad").mean()  # type: ignore[attr-defined]
        return _summary(means, prob).assign_attrs(maps.attrs)
    codes, labels = pd.factorize(_for_each_place(blocks, maps, "blocks"), sort=True)
    values = pd.DataFrame(_flat(maps).T[codes >= 0]).groupby(codes[codes >= 0]).mean()
    return _summary(xr.DataArray(values.to_numpy(), {"block": labels}, ("block", "draw")), prob)


def area_above(
    maps: xr.DataArray, threshold: float, *, areas: ArrayLike | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """How much of the map lies above a threshold: rows "area" and "fraction", with intervals.

    Args:
        maps: What `Fit.simulate` returns.
        threshold: On the scale of the maps.
        areas: What each place stands for: one number, or one a place. By default the size of a
            grid's cells, in the squared unit of its coordinates, or in square km for degrees.
        prob: The probability between lower and upper.
    """
    _check(maps, prob)
    if dim := _layer(maps):
        layers = maps[dim].to_numpy()
        each = [
            area_above(maps.sel({dim: x}, drop=True), threshold, areas=areas, prob=prob)
            for x in layers
        ]
        return pd.concat(each, keys=layers, names=[dim])
    values = _flat(maps)
    areas = _cell_areas(maps) if areas is None else _for_each_place(areas, maps, "areas")
    areas = np.where(np.isnan(values[0]), 0.0, as_floats(areas, "areas"))
    if not (np.isfinite(areas).all() and areas.min() >= 0 and areas.any()):
        raise ValueError("areas must be finite, not negative, and not all zero on the map.")
    above = (values > check_number("threshold", threshold)) @ areas
    labels = {"quantity": ["area", "fraction"]}
    both = xr.DataArray([above, above / areas.sum()], labels, ("quantity", "draw"))
    return _summary(both, prob).to_dataframe()


def _layer(maps: xr.DataArray) -> str | None:
    """Each response and each time is a map of its own."""
    dims = [RESPONSE, *[TIME] * has_times(maps)]
    return next((dim for dim in dims if dim in maps.dims), None)


def _check(maps: xr.DataArray, prob: float) -> None:
    check_prob(prob)
    if not isinstance(maps, xr.DataArray) or maps.dims[:1] != ("draw",):
        raise ValueError("maps must be joint draws, as fit.simulate(...) returns them.")


def _flat(maps: xr.DataArray) -> np.ndarray:
    return maps.to_numpy().reshape(len(maps), -1)


def _for_each_place(values: ArrayLike, maps: xr.DataArray, argument: str) -> np.ndarray:
    one = maps.isel(draw=0, drop=True)
    if isinstance(values, xr.DataArray):
        values = values.reindex_like(one).broadcast_like(one).transpose(*one.dims)
    if np.shape(values) not in ((), one.shape):
        raise ValueError(
            f"{argument} must have the map's shape {one.shape}; got {np.shape(values)}."
        )
    return np.broadcast_to(np.asarray(values), one.shape).ravel()


def _cell_areas(maps: xr.DataArray) -> np.ndarray:
    names = maps.attrs.get("coords", [])
    names = east_then_north(names) if in_degrees(maps) else names
    columns = [_for_each_place(maps[name], maps, str(name)) for name in names]
    try:
        sites = np.column_stack(columns).astype(float)
        if in_degrees(maps):
            sites[:, 0] = unbroken_longitudes(sites[:, 0])
        grid = find_grid(sites, least_fill=0.05)[0]
    except ValueError:
        raise ValueError("The places are not a grid, so give the area of each: areas=...") from None
    if not in_degrees(maps):
        return np.full(len(sites), np.prod(grid.spacing))
    return np.prod(EARTH_RADIUS_KM * np.radians(grid.spacing)) * np.cos(np.radians(sites[:, 1]))


def _summary(draws: xr.DataArray, prob: float) -> xr.Dataset:
    levels = {"median": 0.5, "lower": (1 - prob) / 2, "upper": (1 + prob) / 2}
    quantiles = {
        name: draws.quantile(level, "draw", skipna=False).drop_vars("quantile")
        for name, level in levels.items()
    }
    moments = {"mean": draws.mean("draw", skipna=False), "sd": draws.std("draw", skipna=False)}
    return xr.Dataset(moments | quantiles)
