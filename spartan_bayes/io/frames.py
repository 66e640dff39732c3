"""A fit's frame: one CRS and one spelling of longitude, for its data and all its targets."""

from dataclasses import replace

import numpy as np

from spartan_bayes.io.columns import as_numbers
from spartan_bayes.io.crs import (
    ANY_DEGREES,
    WGS84,
    east_then_north,
    is_angular,
    parse_crs,
    reproject,
)
from spartan_bayes.io.overlay import plane_points
from spartan_bayes.io.sources import Source
from spartan_bayes.space.lonlat import check_lonlat, near_longitude, unbroken_longitudes


def frame_crs(source: Source, lonlat: bool) -> str | None:
    """The CRS that targets, covariates and outlines are brought into."""
    return source.crs or (ANY_DEGREES if lonlat else None)


def converted_to_degrees(source: Source) -> Source:
    """Data whose CRS counts angles in another unit, such as grads, move to WGS 84."""
    if source.lonlat or not is_angular(source.crs) or len(source.coords or ()) < 2:
        return source
    crs = parse_crs(source.crs)
    unit = f"The CRS {crs.name} counts angles in {crs.axis_info[0].unit_name}s"
    if source.grid is not None:
        raise ValueError(f"{unit}. Resample the raster first, as with gdalwarp -t_srs EPSG:4326.")
    table = source.table.copy(deep=False)
    moved = reproject(plane_points(source, "coords"), source.crs, WGS84)
    for name, values in zip(east_then_north(source.coords or ()), moved.T, strict=True):
        table[name] = values
    notice = f"{unit}, so the sites were converted to degrees of WGS 84."
    return replace(source, table=table, crs=WGS84, lonlat=True, notices=(*source.notices, notice))


def with_unbroken_longitudes(data: Source) -> Source:
    """Longitude first, and without a jump inside the region."""
    data = replace(data, coords=tuple(east_then_north(data.coords or ())))
    sites = plane_points(data, "coords")
    if np.isfinite(sites).all():
        check_lonlat(sites)
    return _respelt(data, unbroken_longitudes(sites[:, 0]))


def with_longitudes_of(data: Source, targets: Source) -> Source:
    """Targets with longitudes spelt as the data's are, since a formula may read them."""
    fitted, sites = (plane_points(each, "coords") for each in (data, targets))
    if np.isfinite(sites).all():
        # A grid over the data may reach a little past 360.
        check_lonlat(sites, most_east=360 if targets.grid is None else 540)
    centre = (np.nanmin(fitted[:, 0]) + np.nanmax(fitted[:, 0])) / 2
    return _respelt(targets, near_longitude(sites[:, 0], centre))


def _respelt(source: Source, longitudes: np.ndarray) -> Source:
    name = east_then_north(source.coords or ())[0]
    given = as_numbers(source.table[name], "coords")
    if np.array_equal(given, longitudes, equal_nan=True):
        return source
    table = source.table.copy(deep=False)
    table[name] = longitudes
    return replace(source, table=table, own_coords=source.own_coords or {name: given})
