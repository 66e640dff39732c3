"""One table with its geography: the form that all data and targets take."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.limit_cells import with_marks_applied
from spartan_bayes.io.types import ColumnName, TableLike

if TYPE_CHECKING:
    from geopandas import GeoSeries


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
        units: For a raster, the unit of each coordinate that states one.
        at_centroids: Whether `coords` were taken from polygons.
        notices: What a fit should say of how its data were read.
        layers: For targets, the dimensions along which `table` repeats its places, with their
            labels. `grid` and `own_coords` are those of one repeat.
    """

    table: pd.DataFrame
    coords: tuple[ColumnName, ...] | None = None
    crs: str | None = None
    lonlat: bool | None = None
    grid: dict[ColumnName, np.ndarray] | None = None
    polygons: "GeoSeries | None" = None
    own_coords: dict[ColumnName, np.ndarray] | None = None
    own_names: dict[ColumnName, ColumnName] | None = None
    units: dict[ColumnName, str] | None = None
    at_centroids: bool = False
    notices: tuple[str, ...] = ()
    layers: dict[str, np.ndarray] | None = None

    @property
    def one_layer(self) -> pd.DataFrame:
        repeats = math.prod(len(labels) for labels in (self.layers or {}).values())
        return self.table.iloc[: len(self.table) // repeats]


def as_table(data: TableLike) -> pd.DataFrame:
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
    return with_marks_applied(table)


def find_coords(
    table: pd.DataFrame, names: list[ColumnName] | None
) -> tuple[ColumnName, ...] | None:
    return None if names is None else tuple(find_column(table, name, "coords") for name in names)
