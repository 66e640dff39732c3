"""What users may give as data. Naming these types imports neither their libraries nor JAX."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, Union

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr
    from geopandas import GeoDataFrame, GeoSeries
    from numpy.typing import ArrayLike
    from shapely import Geometry


class ForeignCrs(Protocol):
    """A CRS of pyproj, rasterio or cartopy."""

    def to_wkt(self) -> str: ...


class ForeignTable(Protocol):
    """A table of Polars or Arrow."""

    def to_pandas(self) -> "pd.DataFrame": ...


FilePath: TypeAlias = str | os.PathLike[str]
ColumnName: TypeAlias = Hashable  # pandas also allows numbers, dates and tuples
Json: TypeAlias = str | float | Sequence["Json"] | Mapping[str, "Json"] | None
# An EPSG code, text such as WKT, an authority with its code, PROJ's parameters, or an object.
CrsLike: TypeAlias = Union[
    int, "np.integer", str, tuple[str, str | int], Mapping[str, object], ForeignCrs
]
# A mapping holds columns by name, and an array has named fields.
TableLike: TypeAlias = Union[
    "pd.DataFrame", "pd.Series", Mapping[str, "ArrayLike"], "np.ndarray", ForeignTable
]
GeoFrame: TypeAlias = Union["GeoDataFrame", "GeoSeries"]
Raster: TypeAlias = Union["xr.DataArray", "xr.Dataset"]
RasterLike: TypeAlias = Raster | FilePath
Outline: TypeAlias = Union[GeoFrame, "Geometry", FilePath]
Data: TypeAlias = TableLike | GeoFrame | RasterLike
