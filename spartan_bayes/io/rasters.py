"""Rasters in: GeoTIFF and NetCDF files, and xarray objects."""

import math
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._checks import check_choice, require
from spartan_bayes._silence import silenced
from spartan_bayes.io.crs import axis_of
from spartan_bayes.io.georeference import (
    axis_number,
    degrees_pair,
    georeference,
    position_variables,
    stated_coords,
)
from spartan_bayes.io.limits import check_cells
from spartan_bayes.io.nodata import unpacked

if TYPE_CHECKING:
    from affine import Affine

GDAL_SUFFIXES = {".tif": "GTiff", ".tiff": "GTiff", ".asc": "AAIGrid"}
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
RASTER_SUFFIXES = (*GDAL_SUFFIXES, *NETCDF_SUFFIXES)
UNNAMED = "value"


def read_raster(path: Path, band: str | None = None) -> xr.Dataset:
    """Read a file, one variable a band, and keep all of them or the one named."""
    raster = _read_netcdf(path) if path.suffix.lower() in NETCDF_SUFFIXES else _read_gdal(path)
    if band is None:
        return raster
    if band in raster.data_vars:
        kept = [band, *position_variables(raster)]
        return raster.drop_vars([n for n, each in raster.items() if each.ndim and n not in kept])
    raster = as_raster(raster)
    check_choice(f"The band of {path}", band, [str(name) for name in raster.data_vars])
    return raster[[band]]


def as_raster(raster: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Bands as variables, nodata as NaN, and the CRS, if any, as WKT in attrs["crs"]."""
    stated = {key: raster.attrs.get(key) for key in ("crs", "coords", "featureType")}
    if isinstance(raster, xr.DataArray):
        raster = _split_bands(raster, UNNAMED if raster.name is None else raster.name)
    elif "band" in raster.dims and len(raster.data_vars) == 1:
        (name,) = raster.data_vars
        raster = _split_bands(raster[name], name)
    raster = raster.assign_attrs(stated)
    raster = placed(raster.set_coords(position_variables(raster)))
    check_cells(max((each.size for each in raster.variables.values()), default=0), "The raster")
    coords = {name: unpacked(name, each.variable, True) for name, each in raster.coords.items()}
    crs = georeference(raster.assign_coords(coords)).crs
    layers = {name: unpacked(name, each.variable) for name, each in raster.items() if each.ndim}
    coords = {name: each for name, each in coords.items() if each.ndim}
    raster = xr.Dataset(layers, coords)
    if not raster.dims:
        raise ValueError("The raster has no dimensions. Give it coordinates such as x and y.")
    # One time step or one depth is a label on the map, not an axis of it.
    spare = [d for d, size in raster.sizes.items() if size == 1 and axis_number(raster, d) is None]
    if len(spare) < len(raster.dims):
        raster = raster.squeeze(spare)
    raster.attrs = stated | {"crs": crs}
    return raster


def placed(raster: xr.Dataset) -> xr.Dataset:
    """With coordinates that hold what their names say, and no others. No layer is loaded."""
    bounds = {(each.attrs | each.encoding).get("bounds") for each in raster.variables.values()}
    raster = raster.drop_vars([name for name in raster.variables if name in bounds])
    used = {dim for layer in raster.data_vars.values() for dim in layer.dims}
    corners = [name for name in raster.coords if str(name).endswith(("_b", "_bnds", "_bounds"))]
    unused = [name for name, each in raster.coords.items() if not set(each.dims) <= used]
    return _named_as_placed(_off_the_pixels(raster.drop_vars(unused if used else corners)))


def grid_dims(raster: xr.Dataset) -> list[Hashable]:
    """The dimensions, in the order of the variable that has most of them."""
    widest = max((layer.dims for layer in raster.data_vars.values()), key=len, default=())
    return [*widest, *(dim for dim in raster.dims if dim not in widest)]


def coordinate_names(raster: xr.Dataset) -> list[Hashable]:
    """What locates a cell: east and north if they are known, then the other dimensions."""
    dims = grid_dims(raster)
    if stated := stated_coords(raster):
        return stated
    if plane := plane_of(raster):
        spanned = {dim for name in plane for dim in raster[name].dims}
        return [*plane, *(dim for dim in dims if dim not in spanned)]
    return sorted(dims, key=lambda dim: {0: 0, 1: 1, None: 2}[axis_number(raster, dim)])


def plane_of(raster: xr.Dataset) -> tuple[Hashable, Hashable] | None:
    """The east and north coordinates, which the raster's CRS is about."""
    (plane, crs), dims = georeference(raster), grid_dims(raster)
    if plane or crs is None or len(dims) < 2 or degrees_pair(raster):
        return plane
    # Where nothing says otherwise, GDAL takes the last two dimensions for north and east.
    is_east_first = axis_number(raster, dims[-2]) == 0 or axis_number(raster, dims[-1]) == 1
    return (dims[-2], dims[-1]) if is_east_first else (dims[-1], dims[-2])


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


def _off_the_pixels(raster: xr.Dataset) -> xr.Dataset:
    """Give true positions to cells that rioxarray has left with a transform only."""
    transforms = [each.attrs.get("GeoTransform") for each in raster.variables.values()]
    transform = next((each for each in transforms if isinstance(each, str)), None)
    if transform is None or not {"x", "y"} <= set(raster.dims) or "xc" in raster.coords:
        return raster
    if "x" in raster.coords and "y" in raster.coords:
        return raster
    require("rioxarray", "geo", "A raster with a GeoTransform")
    shape = raster.sizes["y"], raster.sizes["x"]
    return raster.assign_coords(_centres(raster.rio.transform(), shape, ("y", "x"), ("xc", "yc")))


def _named_as_placed(raster: xr.Dataset) -> xr.Dataset:
    """An axis called x may hold latitudes. All that follows goes by names, so it is renamed."""
    plane = georeference(raster).plane
    if plane is None or (axis_of(plane[0]), axis_of(plane[1])) != (1, 0):
        return raster
    return raster.rename({plane[0]: "east", plane[1]: "north"})


def _centres(
    affine: "Affine", shape: tuple[int, int], dims: tuple[str, str], names: tuple[str, str]
) -> dict[str, np.ndarray | tuple[tuple[str, str], np.ndarray]]:
    """Axes y and x; or for a rotated raster, each cell's position over `dims`, under `names`."""
    down, across = np.arange(shape[0]) + 0.5, np.arange(shape[1]) + 0.5
    if affine.b == affine.d == 0:
        return {"y": affine.f + affine.e * down, "x": affine.c + affine.a * across}
    x = affine.c + affine.a * across + affine.b * down[:, None]
    y = affine.f + affine.d * across + affine.e * down[:, None]
    return {names[0]: (dims, x), names[1]: (dims, y)}


def _split_bands(raster: xr.DataArray, name: Hashable) -> xr.Dataset:
    if "band" not in raster.dims:
        return raster.to_dataset(name=name)
    described = raster.attrs.get("long_name", ())
    names = _band_names(
        [described] if isinstance(described, str) else list(described), raster.sizes["band"], name
    )
    return xr.Dataset({name: raster.isel(band=band, drop=True) for band, name in enumerate(names)})


def _band_names(described: list[Hashable], count: int, lone: Hashable) -> list[Hashable]:
    if len(set(described)) == count and all(described):
        return described
    return [lone] if count == 1 else [f"band_{band + 1}" for band in range(count)]


def _read_netcdf(path: Path) -> xr.Dataset:
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        opened = xr.open_dataset(path, engine=engine, decode_times=False)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{path} is not a NetCDF file, or is cut short ({error}).") from None
    with opened:
        if "spartan_bayes_format" in opened.attrs:
            raise ValueError(f"{path} is a saved fit, not data. Open it with spartan_bayes.load.")
        for layer in opened.variables.values():
            check_cells(layer.size, str(path))
        opened.load()
    return opened.assign({name: _as_dates(each) for name, each in opened.variables.items()})


def _as_dates(variable: xr.Variable) -> xr.Variable:
    """Times of a model's calendar, or in months, are no real dates, so they stay numbers."""
    if " since " not in str(variable.attrs.get("units")):
        return variable
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(variable).load()
    except (ValueError, OverflowError):
        return variable


def _read_gdal(path: Path) -> xr.Dataset:
    rasterio = require("rasterio", "geo", f"Reading {path.name}")
    try:
        with (
            silenced(rasterio.errors.NotGeoreferencedWarning),
            # Naming the driver keeps GDAL from following a file that only points to others.
            rasterio.open(path, driver=GDAL_SUFFIXES[path.suffix.lower()]) as file,
        ):
            check_cells(file.width * file.height, str(path))
            bands = file.read(masked=True).astype(np.float64).filled(np.nan)
            bands *= np.reshape(file.scales, (-1, 1, 1))
            bands += np.reshape(file.offsets, (-1, 1, 1))
            names = _band_names(list(file.descriptions), file.count, UNNAMED)
            affine, crs = file.transform, file.crs.to_wkt() if file.crs else None
            if affine.is_identity and (file.gcps[0] or file.rpcs):
                raise ValueError(
                    f"{path} is placed by control points, so its cells lie on no grid. "
                    "Resample it first, as with gdalwarp."
                )
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"{path} is not a raster, or is cut short ({error}).") from None
    coords = _centres(affine, bands.shape[1:], ("line", "pixel"), ("x", "y"))
    dims = ("line", "pixel") if affine.b or affine.d else ("y", "x")
    layers = {name: (dims, band) for name, band in zip(names, bands, strict=True)}
    return xr.Dataset(layers, coords, {"crs": crs})
