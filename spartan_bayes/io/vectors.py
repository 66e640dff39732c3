"""Points and polygons in: GeoPackage, shapefile and GeoJSON files, and GeoDataFrames."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spartan_bayes._checks import listing, require, suggestion
from spartan_bayes.io.crs import as_wkt, is_lonlat
from spartan_bayes.io.limits import check_rows
from spartan_bayes.space.lonlat import unbroken_longitudes

if TYPE_CHECKING:
    from geopandas import GeoSeries

VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb")


def is_geo_frame(data: object) -> bool:
    """Recognise a GeoDataFrame or GeoSeries without importing geopandas."""
    return any(kind.__name__ in ("GeoDataFrame", "GeoSeries") for kind in type(data).__mro__)


def read_vector(path: Path, layer: str | None = None) -> pd.DataFrame:
    """Read one layer as a GeoDataFrame, or as a DataFrame if it has no geometry."""
    geopandas = require("geopandas", "geo", f"Reading {path.name}")
    pyogrio = require("pyogrio", "geo", f"Reading {path.name}")
    try:
        layers = dict(pyogrio.list_layers(path))
        # QGIS keeps its styles in a layer without geometry.
        drawn = [name for name, geometry in layers.items() if geometry] or list(layers)
        if layer is None and len(drawn) != 1:
            raise ValueError(
                f"{path} has {len(drawn)} layers: {listing(drawn, 20)}. "
                f"Name one after the path, as in '{path}|{drawn[0] if drawn else 'name'}'."
            )
        if layer is not None and layer not in layers:
            raise ValueError(
                f"{path} has no layer {layer!r}.{suggestion(layer, layers)} "
                f"Its layers are {listing(layers, 20)}."
            )
        layer = layer or drawn[0]
        check_rows(pyogrio.read_info(path, layer=layer)["features"], str(path))
        return geopandas.read_file(path, layer=layer, engine="pyogrio")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        reason = str(error).split(";")[0].split(" It might help")[0]
        raise ValueError(f"Cannot read {path} as points or polygons: {reason}") from None


def holds_polygons(geometry: "GeoSeries") -> bool:
    """True for polygons and False for points. Anything else is refused."""
    absent = np.flatnonzero((geometry.isna() | geometry.is_empty).to_numpy())
    if absent.size:
        raise ValueError(f"The geometry is empty in row {listing(absent)}. Drop those rows.")
    kinds = geometry.geom_type.to_numpy()
    polygon = np.isin(kinds, ["Polygon", "MultiPolygon"])
    point = (kinds == "Point") | ((kinds == "MultiPoint") & (geometry.count_geometries() == 1))
    if polygon.all() or point.all():
        return bool(polygon.all() and len(polygon))
    rows = np.flatnonzero(~(polygon if polygon.sum() > point.sum() else point))
    raise ValueError(
        f"The geometry must be all single points or all polygons, but row {rows[0]} is a "
        f"{kinds[rows[0]]}. Drop such rows, or replace the geometry by its .centroid."
    )


def locations(geometry: "GeoSeries") -> np.ndarray:
    """x, y and z (NaN without one) of points, or of the centroids of polygons."""
    shapely = require("shapely", "geo", "Reading geometry")
    shapes = geometry.to_numpy()
    if holds_polygons(geometry):
        shapes = shapely.centroid(unbroken_shapes(shapes, is_lonlat(as_wkt(geometry.crs))))
    return np.asarray(shapely.get_coordinates(shapes, include_z=True))


def unbroken_shapes(shapes: np.ndarray, in_degrees: bool | None) -> np.ndarray:
    """Polygons side by side, where a file has parted them at the 180th meridian."""
    shapely = require("shapely", "geo", "Reading geometry")

    if not in_degrees or not len(shapes):
        return shapes
    parts, owners = shapely.get_parts(shapes, return_index=True)
    given = shapely.bounds(parts)[:, ::2].mean(axis=1)
    moved = given.copy()
    for owner in np.flatnonzero(np.ptp(shapely.bounds(shapes)[:, ::2], axis=1) > 180):
        moved[owners == owner] = unbroken_longitudes(given[owners == owner])
    centres = np.bincount(owners, moved) / np.maximum(np.bincount(owners), 1)
    moved += (unbroken_longitudes(centres) - centres)[owners]
    turns = np.repeat(np.rint((moved - given) / 360), shapely.get_num_coordinates(parts))
    return np.asarray(shapely.transform(shapes, lambda xy: xy + turns[:, None] * [360, 0]))
