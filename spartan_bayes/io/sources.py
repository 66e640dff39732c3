"""Whatever a user hands over as data or as targets, as one table with its geography."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes.io import rasters, vectors
from spartan_bayes.io.columns import as_numbers
from spartan_bayes.io.crs import (
    as_wkt,
    east_then_north,
    is_geocentric,
    is_lonlat,
    reproject,
    same_crs,
)
from spartan_bayes.io.limits import check_input_file, check_rows
from spartan_bayes.io.raster_sources import from_raster
from spartan_bayes.io.source_table import Source as Source
from spartan_bayes.io.source_table import as_table, find_coords
from spartan_bayes.io.tables import TableOptions, read_quietly
from spartan_bayes.io.types import Data, FilePath, Raster
from spartan_bayes.io.vector_sources import from_geometry


def as_source(
    data: Data | Source, coords: Sequence[Hashable] | str | None = None, *, crs: str | None = None
) -> Source:
    """Read or convert `data`. With `crs`, a fit's, the coordinate columns are moved into it."""
    if isinstance(data, str | os.PathLike):
        data = read_file(data)
    coords = [coords] if isinstance(coords, str) else coords
    names = None if coords is None else list(coords)
    if isinstance(data, Source):
        source = replace(data, coords=find_coords(data.table, names) or data.coords)
    elif isinstance(data, xr.DataArray | xr.Dataset):
        source = from_raster(data, names, crs)
    elif vectors.is_geo_frame(data):
        source = from_geometry(data, names, geometry_wins=crs is not None)
    else:
        table = as_table(data)
        source = Source(table, find_coords(table, names), as_wkt(table.attrs.get("crs")))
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


def read_file(path: FilePath, **table_options: Unpack[TableOptions]) -> pd.DataFrame | Raster:
    """A table, GeoDataFrame or raster, by the file's suffix. "file|name" picks a layer or sheet."""
    file, layer = split_layer(path)
    check_input_file(file)
    if file.suffix.lower() in vectors.VECTOR_SUFFIXES:
        return vectors.read_vector(file, layer)
    if file.suffix.lower() in rasters.RASTER_SUFFIXES:
        return rasters.read_raster(file, layer)
    # Odd cells are reported by whatever uses their column; in other columns they do no harm.
    if layer:
        table_options.setdefault("sheet", layer)
    return read_quietly(file, **table_options)


def split_layer(path: FilePath) -> tuple[Path, str | None]:
    file = Path(path).expanduser()
    if "|" not in file.name or file.exists():
        return file, None
    name, layer = file.name.split("|", 1)
    return file.with_name(name), layer.removeprefix("layername=")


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
