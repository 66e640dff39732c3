"""Points or polygons as rows, located by their geometry."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spartan_bayes.io import vectors
from spartan_bayes.io.columns import as_numbers, matching_names
from spartan_bayes.io.crs import (
    as_wkt,
    east_then_north,
    is_lonlat,
)
from spartan_bayes.io.source_table import Source, as_table, find_coords
from spartan_bayes.io.types import ColumnName, GeoFrame

if TYPE_CHECKING:
    from geopandas import GeoSeries


def from_geometry(data: GeoFrame, names: list[ColumnName] | None, geometry_wins: bool) -> Source:
    frame = data.to_frame("geometry") if isinstance(data, pd.Series) else data
    if frame.active_geometry_name is None:
        raise ValueError("The GeoDataFrame has no active geometry. Call its set_geometry first.")
    geometry, crs = frame.geometry, as_wkt(frame.crs)
    table = as_table(frame.drop(columns=geometry.name))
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
        found = find_coords(table, names) or ()
        agree = len(found) >= 2 and _lie_on(table[east_then_north(found)], geometry, located)
        return Source(table, found, crs if agree else None, polygons=polygons)
    elif not geometry_wins and any(matching_names(table.columns, name) for name in names[:2]):
        find_coords(table, names[:2])
    for axis, name in enumerate(east_then_north(names)):
        table[name] = located[:, axis]
    third = [name for name in names if name not in east_then_north(names)]
    if len(third) == 1 and not matching_names(table.columns, third[0]) and geometry.has_z.all():
        table[third[0]] = located[:, 2]
    return Source(
        table,
        find_coords(table, names),
        crs,
        polygons=polygons,
        at_centroids=polygons is not None,
        notices=_unused_heights(table, located[:, 2], names, bool(is_lonlat(crs))),
    )


def _unused_heights(
    table: pd.DataFrame, heights: np.ndarray, names: list[ColumnName], in_degrees: bool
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


def _names_for(table: pd.DataFrame, located: np.ndarray, in_degrees: bool) -> list[ColumnName]:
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


def _lie_on(columns: pd.DataFrame, geometry: "GeoSeries", located: np.ndarray) -> bool:
    """Whether columns are in the geometry's CRS, allowing for rounding and for polygons' size."""
    if any(dtype.kind not in "iuf" for dtype in columns.dtypes) or columns.empty:
        return False
    west, south, east, north = geometry.total_bounds
    gaps = np.abs(columns.to_numpy(dtype=float, na_value=np.nan) - located[:, :2])
    if is_lonlat(as_wkt(geometry.crs)):
        gaps[:, 0] = np.minimum(gaps[:, 0], np.abs(gaps[:, 0] - 360))
    return bool(np.nanmedian(gaps.max(axis=1)) <= 0.02 * max(east - west, north - south))
