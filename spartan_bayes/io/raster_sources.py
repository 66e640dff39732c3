"""A raster's cells as rows, located as its georeference says."""

import xarray as xr

from spartan_bayes._checks import listing
from spartan_bayes.io import rasters
from spartan_bayes.io.columns import matching_names
from spartan_bayes.io.crs import (
    east_then_north,
    is_lonlat,
)
from spartan_bayes.io.georeference import crs_of_degrees, degrees_pair, numbers_places
from spartan_bayes.io.source_table import Source, find_coords
from spartan_bayes.io.types import ColumnName


def from_raster(
    data: xr.DataArray | xr.Dataset, names: list[ColumnName] | None, frame: str | None
) -> Source:
    """`frame` is the CRS of the fit whose targets these are."""
    raster = rasters.as_raster(data)
    table, crs = rasters.raster_table(raster), raster.attrs["crs"]
    grid = {dim: raster[dim].to_numpy() for dim in rasters.grid_dims(raster)}
    plane, degrees = rasters.plane_of(raster), degrees_pair(raster)
    notices: tuple[str, ...] = ()
    if names is None:
        names = rasters.coordinate_names(raster)
        if any(numbers_places(raster, name) for name in names if name in raster.dims):
            return Source(table, None, crs, grid=grid)
        if degrees and plane is None:
            notices = (
                f"The data are placed by their axes, {listing(names)}. To place them on the map "
                f"instead, pass coords={list(degrees)!r}.",
            )
    units = {
        name: str(each.attrs["units"])
        for name, each in raster.coords.items()
        if "units" in each.attrs
    }
    if len(names) < 2:
        return Source(table, find_coords(table, names), grid=grid, units=units, notices=notices)
    pair = east_then_north(names)
    present = {column for name in pair for column in matching_names(table.columns, name)}
    if not (crs and plane) and degrees and frame and (is_lonlat(frame) or len(present) < 2):
        plane, crs = degrees, crs_of_degrees(crs)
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
    return Source(table, coords, crs, grid=grid, own_names=own_names, units=units, notices=notices)
