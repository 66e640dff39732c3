"""A raster's cells as rows, located as its georeference says."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from spartan_bayes.io import rasters
from spartan_bayes.io.columns import matching_names
from spartan_bayes.io.crs import (
    east_then_north,
    is_lonlat,
)
from spartan_bayes.io.georeference import crs_of_degrees, degrees_pair
from spartan_bayes.io.source_table import Source, find_coords

_LISTS_OF_PLACES = {"row", "station", "stations", "site", "sites", "obs", "id", "points"}


def from_raster(
    data: xr.DataArray | xr.Dataset, names: list[Any] | None, frame: str | None
) -> Source:
    """`frame` is the CRS of the fit whose targets these are."""
    raster = rasters.as_raster(data)
    table, crs = rasters.raster_table(raster), raster.attrs["crs"]
    grid = {dim: raster[dim].to_numpy() for dim in rasters.grid_dims(raster)}
    plane, degrees = rasters.plane_of(raster), degrees_pair(raster)
    if names is None:
        names = rasters.coordinate_names(raster)
        if _is_list_of_places(raster, names):
            return Source(table, None, crs, grid=grid)
    if len(names) < 2:
        return Source(table, find_coords(table, names), grid=grid)
    pair = east_then_north(names)
    present = {column for name in pair for column in matching_names(table.columns, name)}
    if crs is None and degrees and frame and (is_lonlat(frame) or len(present) < 2):
        plane, crs = degrees, crs_of_degrees(None)
    own_names = None
    if plane and crs and (frame or not present):
        # A georeferenced raster says where its cells are, whatever the fit called the axes.
        own_names = dict(zip(pair, plane, strict=True))
        for name, values in zip(pair, [table[axis] for axis in plane], strict=True):
            table[name] = values
    elif present == set(degrees or ()) != set(plane or ()):
        plane, crs = degrees, crs_of_degrees(crs)
    elif present != set(plane or ()):
        crs = None
    coords = find_coords(table, names) or ()
    if crs and plane and not own_names and east_then_north(coords) == [plane[1], plane[0]]:
        coords = (*plane, *(name for name in coords if name not in plane))
    notices = tuple(
        time_as_length(name, str(raster[name].attrs["units"]).split()[0].removesuffix("s"))
        for name in coords
        if name in raster.variables and " since " in str(raster[name].attrs.get("units"))
    )
    return Source(table, coords, crs, grid=grid, own_names=own_names, notices=notices)


def _is_list_of_places(raster: xr.Dataset, names: list[Any]) -> bool:
    """Whether one of these axes only numbers stations or rows, and so is no position."""
    return any(
        "cf_role" in raster[name].attrs or str(name).casefold() in _LISTS_OF_PLACES
        for name in names
        if name in raster.dims and (name != "row" or len(raster.dims) == 1)
    )


def time_as_length(name: Hashable, unit: str) -> str:
    return (
        f"The coordinate {name!r} is a time, so one {unit} counts as one unit of length along the "
        "others. Fit each time by itself, or let anisotropy=True infer a scale for each axis."
    )
