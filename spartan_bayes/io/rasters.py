"""Rasters in: GeoTIFF and NetCDF files, and xarray objects."""

import math
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._checks import check_choice, require
from spartan_bayes.io.crs import as_wkt, axis_of
from spartan_bayes.io.limits import check_cells

GDAL_SUFFIXES = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
RASTER_SUFFIXES = (*GDAL_SUFFIXES, *NETCDF_SUFFIXES)
UNNAMED = "value"

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


def read_raster(path: Path, band: str | None = None) -> xr.Dataset:
    """Read a file, one variable a band, and keep all of them or the one named."""
    raster = _read_netcdf(path) if path.suffix.lower() in NETCDF_SUFFIXES else _read_gdal(path)
    if band is None:
        return raster
    raster = as_raster(raster)
    check_choice(f"The band of {path}", band, [str(name) for name in raster.data_vars])
    return raster[[band]]


def as_raster(raster: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Bands as variables, nodata as NaN, and the CRS, if any, as WKT in attrs["crs"]."""
    crs = crs_of(raster)
    order = raster.attrs.get("coords")
    if isinstance(raster, xr.DataArray):
        raster = _split_bands(raster, UNNAMED if raster.name is None else raster.name)
    elif "band" in raster.dims and len(raster.data_vars) == 1:
        (name,) = raster.data_vars
        raster = _split_bands(raster[name], name)
    bounds = {coordinate.attrs.get("bounds") for coordinate in raster.coords.values()}
    layers = {name: raster[name] for name in raster.data_vars if name not in bounds}
    layers = {name: _nodata_as_nan(layer) for name, layer in layers.items() if layer.ndim}
    raster = xr.Dataset(layers) if layers else xr.Dataset(coords=raster.coords)
    if not raster.dims:
        raise ValueError("The raster has no dimensions. Give it coordinates such as x and y.")
    # One time step or one depth is a label on the map, not an axis of it.
    spare = [dim for dim, size in raster.sizes.items() if size == 1 and _axis(raster, dim) is None]
    if len(spare) < len(raster.dims):
        raster = raster.squeeze(spare)
    raster.attrs = {"crs": crs, "coords": order}
    return raster


def grid_dims(raster: xr.Dataset) -> list[Hashable]:
    """The dimensions, in the order of the variable that has most of them."""
    widest = max((layer.dims for layer in raster.data_vars.values()), key=len, default=())
    return [*widest, *(dim for dim in raster.dims if dim not in widest)]


def coordinate_names(raster: xr.Dataset) -> list[Hashable]:
    """What locates a cell, east first: the dimensions, or the coordinates of a curved grid."""
    dims = grid_dims(raster)
    stated = raster.attrs.get("coords")
    if isinstance(stated, list | tuple) and stated and set(stated) <= set(raster.coords):
        return list(stated)
    if not any(dim in raster.coords for dim in dims):
        located = {_axis(raster, name): name for name in raster.coords if raster[name].ndim}
        if 0 in located and 1 in located:
            return [located[0], located[1]]
    return sorted(dims, key=lambda dim: {0: 0, 1: 1, None: 2}[_axis(raster, dim)])


def raster_table(raster: xr.Dataset) -> pd.DataFrame:
    """One row a cell, in C order over `grid_dims`."""
    sizes = {dim: raster.sizes[dim] for dim in grid_dims(raster)}
    check_cells(math.prod(sizes.values()), "The raster")
    names = [*sizes, *(name for name in raster.variables if name not in sizes)]
    return pd.DataFrame(
        {
            name: raster[name].variable.set_dims(sizes).values.ravel()
            for name in names
            if raster[name].ndim
        },
        copy=False,
    )


def _axis(raster: Any, name: Hashable) -> int | None:
    attrs = raster[name].attrs
    by_cf = {"X": 0, "Y": 1}.get(str(attrs.get("axis")))
    for axis in (by_cf, axis_of(attrs.get("standard_name", "")), axis_of(name)):
        if axis is not None:
            return axis
    return None


def crs_of(raster: xr.DataArray | xr.Dataset) -> str | None:
    holders = raster.variables if isinstance(raster, xr.Dataset) else raster.coords
    for holder in holders.values():
        for key in ("crs_wkt", "spatial_ref"):
            if holder.attrs.get(key):
                return str(holder.attrs[key])
        if "grid_mapping_name" in holder.attrs:
            pyproj = require("pyproj", "geo", "A CF grid mapping")
            return as_wkt(pyproj.CRS.from_cf(holder.attrs))
    stated = raster.attrs.get("crs")
    if stated is not None and str(stated):
        return stated if isinstance(stated, str) and "[" in stated else as_wkt(stated)
    units = {
        str(raster[dim].attrs.get("units")).replace("degrees", "degree") for dim in raster.dims
    }
    return WGS84 if {"degree_east", "degree_north"} <= units else None


def _split_bands(raster: xr.DataArray, name: Hashable) -> xr.Dataset:
    if "band" not in raster.dims:
        return raster.to_dataset(name=name)
    described = raster.attrs.get("long_name", ())
    names = _band_names(
        [described] if isinstance(described, str) else list(described), raster.sizes["band"], name
    )
    return xr.Dataset({name: raster.isel(band=band, drop=True) for band, name in enumerate(names)})


def _band_names(described: list[Any], count: int, lone: Hashable) -> list[Any]:
    if len(set(described)) == count and all(described):
        return described
    return [lone] if count == 1 else [f"band_{band + 1}" for band in range(count)]


def _nodata_as_nan(layer: xr.DataArray) -> xr.DataArray:
    """Apply what is left in the attributes of a raster that was opened without masking."""
    if layer.dtype.kind not in "iuf":
        return layer
    attrs = layer.attrs
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        marks = [mark for mark in np.ravel(attrs.get(key, [])) if mark is not None]
        if marks:
            layer = layer.where(
                ~layer.isin(np.asarray(marks, layer.dtype if layer.dtype.kind == "f" else None))
            )
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    if (scale, offset) != (1, 0):
        layer = layer.astype(np.float64) * scale + offset
    return layer.drop_attrs(deep=False)


def _read_netcdf(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        opened = xr.open_dataset(path, engine=engine, decode_timedelta=False)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{path} is not a NetCDF file, or is cut short ({error}).") from None
    with opened:
        if "spartan_bayes_format" in opened.attrs:
            raise ValueError(f"{path} is a saved fit, not data. Open it with spartan_bayes.load.")
        for layer in opened.variables.values():
            check_cells(layer.size, str(path))
        return opened.load()


def _read_gdal(path: Path) -> xr.Dataset:
    rasterio = require("rasterio", "geo", f"Reading {path.name}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # Naming the driver keeps GDAL from following a file that only points to others.
            with rasterio.open(path, driver=GDAL_SUFFIXES[path.suffix.lower()]) as file:
                check_cells(file.width * file.height, str(path))
                bands = file.read(masked=True).astype(np.float64).filled(np.nan)
                bands *= np.reshape(file.scales, (-1, 1, 1))
                bands += np.reshape(file.offsets, (-1, 1, 1))
                names = _band_names(list(file.descriptions), file.count, UNNAMED)
                affine, crs = file.transform, file.crs.to_wkt() if file.crs else None
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"{path} is not a raster, or is cut short ({error}).") from None
    down, across = np.arange(bands.shape[1]) + 0.5, np.arange(bands.shape[2]) + 0.5
    coords: dict[str, Any]
    if affine.b == affine.d == 0:
        dims = ("y", "x")
        coords = {"y": affine.f + affine.e * down, "x": affine.c + affine.a * across}
    else:
        dims = ("line", "pixel")
        x = affine.c + affine.a * across + affine.b * down[:, None]
        y = affine.f + affine.d * across + affine.e * down[:, None]
        coords = {"x": (dims, x), "y": (dims, y)}
    layers = {name: (dims, band) for name, band in zip(names, bands, strict=True)}
    return xr.Dataset(layers, coords, {"crs": crs})
