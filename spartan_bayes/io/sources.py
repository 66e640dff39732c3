"""Whatever a user hands over as data or as targets, as one table with its geography."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._checks import listing
from spartan_bayes.io import rasters, vectors
from spartan_bayes.io.columns import as_numbers, find_column, matching_names
from spartan_bayes.io.crs import (
    as_wkt,
    east_then_north,
    is_geocentric,
    is_lonlat,
    reproject,
    same_crs,
)
from spartan_bayes.io.georeference import crs_of_degrees, degrees_pair
from spartan_bayes.io.limits import check_input_file, check_rows
from spartan_bayes.io.tables import read_quietly

_LISTS_OF_PLACES = {"row", "station", "stations", "site", "sites", "obs", "id", "points"}


@dataclass(frozen=True)
class Source:
    """Data or targets.

    Attributes:
        table: One row a site, cell or area. Nodata is NaN.
        coords: The columns of `table` that locate a row.
        crs: The source's own CRS as WKT, whether or not `table` was reprojected.
        lonlat: Whether that CRS is in degrees; None without one.
        grid: For a raster, each dimension's coordinate values, in the C order of `table`.
        polygons: For areas, a GeoSeries in the order of `table`.
        own_coords: The values as given, in `crs`, of the columns that were reprojected, or whose
            longitudes were respelt.
        own_names: For a raster, its own name for each of `coords` that it calls otherwise.
        at_centroids: Whether `coords` were taken from polygons.
        notices: What a fit should say of how its data were read.
    """

    table: pd.DataFrame
    coords: tuple[Any, ...] | None = None
    crs: str | None = None
    lonlat: bool | None = None
    grid: dict[Any, np.ndarray] | None = None
    polygons: Any = None
    own_coords: dict[Any, np.ndarray] | None = None
    own_names: dict[Any, Any] | None = None
    at_centroids: bool = False
    notices: tuple[str, ...] = ()


def as_source(
    data: Any, coords: Sequence[Hashable] | str | None = None, *, crs: str | None = None
) -> Source:
    """Read or convert `data`. With `crs`, a fit's, the coordinate columns are moved into it."""
    if isinstance(data, str | os.PathLike):
        data = read_file(data)
    names = None if coords is None else [coords] if isinstance(coords, str) else list(coords)
    if isinstance(data, Source):
        source = replace(data, coords=_find_coords(data.table, names) or data.coords)
    elif isinstance(data, xr.DataArray | xr.Dataset):
        source = _from_raster(data, names, crs)
    elif vectors.is_geo_frame(data):
        source = _from_geometry(data, names, geometry_wins=crs is not None)
    else:
        table = _as_table(data, names)
        source = Source(table, _find_coords(table, names), as_wkt(table.attrs.get("crs")))
    if source.grid is None:
        check_rows(len(source.table), "The table")
    if source.coords and len(source.coords) > 1 and is_geocentric(source.crs):
        if crs is not None or len(source.coords) == 2:
            raise ValueError(
                "The CRS is geocentric, so x and y are no position on a map. Convert the points "
                "to longitude and latitude first, as with ogr2ogr -t_srs EPSG:4326."
            )
        source = replace(source, crs=None)
    return _reprojected(replace(source, lonlat=is_lonlat(source.crs)), crs)


def read_file(path: str | os.PathLike[str], **table_options: Any) -> Any:
    """A table, GeoDataFrame or raster, by the file's suffix. "file|name" picks a layer or sheet."""
    file, layer = split_layer(path)
    check_input_file(file)
    if file.suffix.lower() in vectors.VECTOR_SUFFIXES:
        return vectors.read_vector(file, layer)
    if file.suffix.lower() in rasters.RASTER_SUFFIXES:
        return rasters.read_raster(file, layer)
    # Odd cells are reported by whatever uses their column; in other columns they do no harm.
    sheet: dict[str, Any] = {"sheet": layer} if layer else {}
    return read_quietly(file, **sheet | table_options)


def split_layer(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    file = Path(path).expanduser()
    if "|" not in file.name or file.exists():
        return file, None
    name, layer = file.name.split("|", 1)
    return file.with_name(name), layer.removeprefix("layername=")


def _as_table(data: Any, names: list[Any] | None) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_frame()
    elif isinstance(data, Mapping):
        shapes = {name: np.shape(values) for name, values in data.items()}
        if len(set(shapes.values()) - {()}) > 1 or any(len(shape) > 1 for shape in shapes.values()):
            raise ValueError(
                "The columns of the data must be vectors of one length; got the shapes "
                f"{listing((f'{name} {shape}' for name, shape in shapes.items()), 20)}."
            )
        data = pd.DataFrame(dict(data), index=None if any(shapes.values()) else [0])
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise ValueError(
            "The data must be a DataFrame, a dict of columns, a GeoDataFrame, an xarray raster "
            f"or the path of a file; got {type(data).__name__}."
        )
    table = pd.DataFrame(data).infer_objects()
    table.attrs = data.attrs
    # A time series keeps its dates in the index, and a table of areas often its ids.
    for level in table.index.names:
        if level is not None and level not in table.columns:
            table[level] = table.index.get_level_values(level)
    return table


def _find_coords(table: pd.DataFrame, names: list[Any] | None) -> tuple[Any, ...] | None:
    return None if names is None else tuple(find_column(table, name, "coords") for name in names)


def _from_raster(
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
        return Source(table, _find_coords(table, names), grid=grid)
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
    coords = _find_coords(table, names) or ()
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


def _from_geometry(data: Any, names: list[Any] | None, geometry_wins: bool) -> Source:
    frame = data.to_frame("geometry") if isinstance(data, pd.Series) else data
    if frame.active_geometry_name is None:
        raise ValueError("The GeoDataFrame has no active geometry. Call its set_geometry first.")
    geometry, crs = frame.geometry, as_wkt(frame.crs)
    table = _as_table(frame.drop(columns=geometry.name), names)
    polygons = geometry if vectors.holds_polygons(geometry) else None
    if polygons is not None and names is None:
        return Source(table, None, crs, polygons=polygons)
    located = vectors.locations(geometry)
    if names is None:
        names = _names_for(table, located, bool(is_lonlat(crs)))
    elif len(names) < 2 or (
        all(matching_names(table.columns, name) for name in names) and not (geometry_wins and crs)
    ):
        # Columns that the user names may be in any CRS: to_crs leaves them as they were.
        found = _find_coords(table, names) or ()
        agree = len(found) >= 2 and _lie_on(table[east_then_north(found)], geometry, located)
        return Source(table, found, crs if agree else None, polygons=polygons)
    elif not geometry_wins and any(matching_names(table.columns, name) for name in names[:2]):
        _find_coords(table, names[:2])
    for axis, name in enumerate(east_then_north(names)):
        table[name] = located[:, axis]
    third = [name for name in names if name not in east_then_north(names)]
    if len(third) == 1 and not matching_names(table.columns, third[0]) and geometry.has_z.all():
        table[third[0]] = located[:, 2]
    return Source(
        table,
        _find_coords(table, names),
        crs,
        polygons=polygons,
        at_centroids=polygons is not None,
        notices=_unused_heights(table, located[:, 2], names, bool(is_lonlat(crs))),
    )


def _unused_heights(
    table: pd.DataFrame, heights: np.ndarray, names: list[Any], in_degrees: bool
) -> tuple[str, ...]:
    """Many programs write a Z of zero, and many files repeat it as a column: no loss either way."""
    known = heights[~np.isnan(heights)]
    if not known.size or np.ptp(known) == 0 or any(_equal(table[n], heights) for n in table):
        return ()
    free = "geometry_z" if matching_names(table.columns, "z") else "z"
    as_axis = f", or pass coords={[*names[:2], free]!r} for a field in three dimensions"
    return (
        f"The points have a Z coordinate, from {known.min():g} to {known.max():g}, which is not "
        f"used. Copy it to a column to use it as a covariate{'' if in_degrees else as_axis}.",
    )


def _names_for(table: pd.DataFrame, located: np.ndarray, in_degrees: bool) -> list[Any]:
    """The columns that repeat the geometry, or else names that overwrite no column."""
    periods = (360.0 if in_degrees else None, None)
    repeats = [
        [name for name in table.columns if _equal(table[name], located[:, axis], periods[axis])]
        for axis in (0, 1)
    ]
    if all(repeats) and repeats[0][0] != repeats[1][0]:
        return [repeats[0][0], repeats[1][0]]
    taken = {"x", "y"} & set(table.columns)
    return ["geometry_x", "geometry_y"] if taken else ["x", "y"]


def _equal(column: pd.Series, values: np.ndarray, period: float | None = None) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    gaps = as_numbers(column, "coords") - values
    return bool(
        np.all(np.abs((gaps + period / 2) % period - period / 2) < 1e-9 if period else gaps == 0)
    )


def _lie_on(columns: pd.DataFrame, geometry: Any, located: np.ndarray) -> bool:
    """Whether columns are in the geometry's CRS, allowing for rounding and for polygons' size."""
    if any(dtype.kind not in "iuf" for dtype in columns.dtypes) or columns.empty:
        return False
    west, south, east, north = geometry.total_bounds
    gaps = np.abs(columns.to_numpy(dtype=float, na_value=np.nan) - located[:, :2])
    if is_lonlat(as_wkt(geometry.crs)):
        gaps[:, 0] = np.minimum(gaps[:, 0], np.abs(gaps[:, 0] - 360))
    return bool(np.nanmedian(gaps.max(axis=1)) <= 0.02 * max(east - west, north - south))


def _reprojected(source: Source, crs: str | None) -> Source:
    if source.coords is None or len(source.coords) < 2 or same_crs(source.crs, crs):
        return source
    names = east_then_north(source.coords)
    own = {name: as_numbers(source.table[name], "coords") for name in names}
    moved = reproject(np.column_stack(list(own.values())), source.crs, crs)
    table = source.table.copy(deep=False)
    for name, values in zip(names, moved.T, strict=True):
        table[name] = values
    return replace(source, table=table, own_coords=own)
