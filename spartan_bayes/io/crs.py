"""Coordinate reference systems, held as WKT text so that pyproj is needed only to change them."""

import re
from typing import Any

import numpy as np

from spartan_bayes._checks import listing, require

_X_NAMES = {"x", "lon", "long", "lng", "longitude", "easting", "east", "rlon"}
_Y_NAMES = {"y", "lat", "latitude", "northing", "north", "rlat"}


def parse_crs(crs: Any) -> Any:
    """A pyproj.CRS from an EPSG code, WKT, or a CRS of any library."""
    pyproj = require("pyproj", "geo", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"crs={crs!r} is not a known coordinate reference system. Give one such as 'EPSG:4326'."
        ) from None


def as_wkt(crs: Any) -> str | None:
    return None if crs is None else str(parse_crs(crs).to_wkt())


def is_lonlat(wkt: str | None) -> bool | None:
    """Whether coordinates are degrees; None without a CRS."""
    if wkt is None:
        return None
    # A projected CRS names its geographic base too, so the first of these keywords decides.
    kind = re.search(r"\b(PROJC|GEOGC|GEODC|ENGC|LOCAL_C)R?S\[", wkt)
    return kind is not None and kind[1] in ("GEOGC", "GEODC")


def same_crs(first: str | None, second: str | None) -> bool:
    """Whether coordinates carry over as they are. Without a CRS they are taken to."""
    if first is None or second is None or first == second:
        return True
    return bool(parse_crs(first).equals(parse_crs(second), ignore_axis_order=True))


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Move points of shape (n, 2), x or longitude first, to another CRS."""
    if same_crs(source, target):
        return points
    pyproj = require("pyproj", "geo", "Reprojecting")
    origin, destination = parse_crs(source), parse_crs(target)
    failure = f"Cannot reproject from {origin.name} to {destination.name}"
    remedy = "Check that the data carry the right CRS."
    try:
        transformer = pyproj.Transformer.from_crs(origin, destination, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(f"{failure}. {remedy}") from None
    moved = np.column_stack(transformer.transform(points[:, 0], points[:, 1]))
    lost = np.flatnonzero(np.isfinite(points).all(axis=1) & ~np.isfinite(moved).all(axis=1))
    if lost.size:
        raise ValueError(f"{failure} in row {listing(lost)}. {remedy}")
    return moved


def axis_of(name: Any) -> int | None:
    """0 for a name of the east axis, 1 for one of the north axis, otherwise None."""
    words = set(re.findall("[a-z]+", str(name).casefold()))
    east, north = bool(words & _X_NAMES), bool(words & _Y_NAMES)
    return None if east == north else int(north)


def east_then_north(names: Any) -> list[Any]:
    """The first two names, exchanged if they say that they are north then east."""
    first, second = list(names)[:2]
    return [second, first] if (axis_of(first), axis_of(second)) == (1, 0) else [first, second]
