"""Which variables of a raster say where its cells lie, and in what CRS, as CF and GDAL have it."""

import math
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from importlib.util import find_spec
from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria
from numpy.typing import ArrayLike

from spartan_bayes._checks import listing, require, warn
from spartan_bayes.io import crs as systems
from spartan_bayes.io.crs import WGS84
from spartan_bayes.io.types import CrsLike
from spartan_bayes.space.lonlat import DEGREE_NAMES

Pair = tuple[Hashable, Hashable]  # east, then north

_METRES = {
    **dict.fromkeys(["m", "meter", "metre"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometre"], 1000.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us_survey_foot", "us_survey_feet", "us-ft"], 1200 / 3937),
    **dict.fromkeys(["mi", "mile"], 1609.344),
    "cm": 0.01,
}
_MOST_METRES = 1e8  # No projection reaches this far, even with its zone's number before it.
_WIDEST_METRES = 4.1e7
_LISTS_OF_PLACES = {"row", "station", "stations", "site", "sites", "obs", "id", "points"}


class Georeference(NamedTuple):
    """`plane` is None where no two variables say that they are east and north."""

    plane: Pair | None
    crs: str | None


def georeference(raster: xr.Dataset) -> Georeference:
    crs = _stated_crs(raster)
    if len(stated := stated_coords(raster)) > 1 and crs:
        east, north = systems.east_then_north(stated)
        return Georeference((east, north), crs)
    plane = _plane(raster, crs)
    if plane is None:
        return Georeference(None, crs)
    are_axes = plane[0] in raster.dims
    # Some programs give rotated axes the attributes of true longitude and latitude.
    if are_axes and systems.is_rotated(crs) and not _is_named_degrees(raster, plane[0]):
        return Georeference(plane, crs)
    if all(_is_degrees(raster, name, by_name=False) for name in plane):
        return Georeference(plane, crs_of_degrees(crs))
    if not are_axes and plane == degrees_pair(raster):
        return Georeference(plane, crs and crs_of_degrees(crs))
    return Georeference(plane, crs and in_unit_of_axes(crs, raster, plane))


def stated_coords(raster: xr.Dataset) -> list[Hashable]:
    """Our own results list what locates them."""
    stated = raster.attrs.get("coords")
    is_usable = isinstance(stated, list | tuple) and set(stated) <= set(raster.coords)
    return list(stated or ()) if is_usable else []


def numbers_places(raster: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension only lists stations or rows, and so is no position."""
    is_listed = str(dim).casefold() in _LISTS_OF_PLACES and (dim != "row" or len(raster.dims) == 1)
    return is_listed or "cf_role" in raster[dim].attrs


def crs_of_degrees(crs: str | None) -> str:
    """That of the true longitudes and latitudes of a raster, which may be projected or rotated."""
    if (systems.is_projected(crs) or systems.is_rotated(crs)) and find_spec("pyproj"):
        parsed = systems.parse_crs(crs)
        base = parsed.geodetic_crs if parsed.is_projected else parsed.source_crs
        crs = None if base is None else base.to_wkt()
    return crs if crs and systems.is_lonlat(crs) and not systems.is_rotated(crs) else WGS84


def in_unit_of_axes(crs: str, raster: xr.Dataset, plane: Iterable[Hashable]) -> str | None:
    """A projection in metres may have axes in km. As in GDAL, the axes' unit is the CRS's."""
    axes = [raster[name] for name in plane]
    metres = _metres(axes[0], crs)
    if metres is None or not systems.is_projected(crs):
        return crs
    if _metres(axes[1], crs) not in (None, metres):
        raise ValueError(
            f"The raster's axes {listing(axis.name for axis in axes)} have different units, "
            f"{listing(axis.attrs['units'] for axis in axes)}. Convert one of them."
        )
    if math.isclose(systems.metres_a_unit(crs), metres, rel_tol=1e-5):
        return crs
    ends = metres * np.array([[float(axis.min()), float(axis.max())] for axis in axes])
    if np.abs(ends).max() > _MOST_METRES or np.ptp(ends, axis=1).max() > _WIDEST_METRES:
        warn(
            f"The raster's axes claim the unit {axes[0].attrs['units']!r}, which would put them "
            "beyond the Earth, so they are read in the unit of its CRS. Correct the attribute."
        )
        return crs
    # Without pyproj nothing can be reprojected, and no CRS is better than a wrong one.
    return systems.in_unit(crs, metres) if find_spec("pyproj") else None


def metres_in(unit: str) -> float | None:
    """The length of a unit such as "km" or "100 m"; None if it is no length."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)? *([a-z_ -]+?)s?", unit.strip().casefold())
    metres = found and _METRES.get(found[2].replace(" ", "_"))
    return metres * float(found[1] or 1) if found and metres else None


def axis_number(raster: xr.Dataset, name: Hashable) -> int | None:
    """0 for east and 1 for north: by what the attributes say, or else by the name."""
    for axis, key in enumerate(("longitude", "latitude")):
        if _meets(raster[name], key):
            return axis
    for axis, key in enumerate("XY"):
        if _meets(raster[name], key):
            return axis
    by_standard = systems.axis_of(raster[name].attrs.get("standard_name", ""))
    return systems.axis_of(name) if by_standard is None else by_standard


def degrees_pair(raster: xr.Dataset) -> Pair | None:
    """The coordinates that hold true longitudes and latitudes."""
    for by_name in (False, True):
        names = [name for name in raster.coords if _is_degrees(raster, name, by_name)]
        if pair := _pair(raster, names):
            return pair
    return None


def position_variables(raster: xr.Dataset) -> list[Hashable]:
    """Data variables that are positions: many files do not list them as coordinates."""
    names = [
        name
        for name, variable in raster.data_vars.items()
        if _is_degrees(raster, name, by_name=True) or _meets(variable, "X") or _meets(variable, "Y")
    ]
    axes = {axis_number(raster, name) for name in names}
    return names if axes == {0, 1} else []


def _plane(raster: xr.Dataset, crs: str | None) -> Pair | None:
    own = _pair(raster, [dim for dim in raster.dims if dim in raster.coords])
    if own and all(_is_degrees(raster, name, by_name=True) for name in own):
        return own
    if own and all(_has_true_units(raster[name]) for name in own):
        return own
    others = [name for name in raster.coords if name not in raster.dims]
    flat = _pair(raster, [name for name in others if not _is_degrees(raster, name, by_name=True)])
    degrees = degrees_pair(raster)
    if degrees and not flat and own and systems.is_lonlat(crs) and not systems.is_rotated(crs):
        return degrees
    if own and not _count_pixels([raster[name] for name in own], has_crs=crs is not None):
        return own
    auxiliary = flat or degrees if crs else degrees or flat
    return own if auxiliary is None or _follows_an_axis(raster, auxiliary) else auxiliary


def _follows_an_axis(raster: xr.Dataset, pair: Pair) -> bool:
    """Whether positions only accompany a true axis, such as the distance along a section."""
    dim, *others = raster[pair[0]].dims
    if others or dim not in raster.coords or raster.attrs.get("featureType"):
        return False
    is_measure = raster[dim].dtype.kind in "fmM" or "units" in raster[dim].attrs
    return is_measure and not numbers_places(raster, dim)


def _pair(raster: xr.Dataset, names: list[Hashable]) -> Pair | None:
    numeric = [name for name in names if raster[name].ndim and raster[name].dtype.kind in "iuf"]
    east, north = ([name for name in numeric if axis_number(raster, name) == a] for a in (0, 1))
    if not (east and north):
        return None
    spans = [set(raster[name].dims) for name in east]
    if not all(first <= second or second <= first for first, second in combinations(spans, 2)):
        raise ValueError(
            f"The raster holds several grids, located by {listing(east + north, 8)}. Pick one "
            "variable, as in 'file.nc|name'."
        )
    return east[0], north[0]


def _meets(variable: xr.DataArray, key: str) -> bool:
    """CF's tests of a kind of coordinate. A long name is free text, so it is not one of them."""
    return any(
        str(variable.attrs.get(attribute)).strip().casefold() in map(str.casefold, values)
        for attribute, values in coordinate_criteria[key].items()
        if attribute != "long_name"
    )


def _is_degrees(raster: xr.Dataset, name: Hashable, by_name: bool) -> bool:
    variable = raster[name]
    if _meets(variable, "longitude") or _meets(variable, "latitude"):
        return True
    return by_name and _is_named_degrees(raster, name)


def _is_named_degrees(raster: xr.Dataset, name: Hashable) -> bool:
    variable = raster[name]
    words = {str(name).casefold().removeprefix("nav_")}
    words |= systems.words_of(name) if name in raster.coords else set()
    if not words & DEGREE_NAMES or variable.dtype.kind not in "iuf":
        return False
    # A result keeps the fit's names, whatever the CRS of its targets.
    is_projected = str(variable.attrs.get("standard_name")).startswith("projection_")
    return not (is_projected or _has_true_units(variable) or abs(variable).max() > 720)


def _has_true_units(axis: xr.DataArray) -> bool:
    is_rotated = str(axis.attrs.get("standard_name")).startswith("grid_l")
    return is_rotated or _metres(axis, "") is not None


def _count_pixels(axes: list[xr.DataArray], has_crs: bool) -> bool:
    """Under a CRS, a step of one is more often a metre than a part cut from numbered pixels."""
    steps = np.abs(np.concatenate([np.diff(axis.to_numpy().astype(float)) for axis in axes]))
    starts_at_first = any(float(axis.min()) in (0, 0.5, 1) for axis in axes)
    if has_crs:
        return starts_at_first and bool(np.all(steps == 1))
    return bool(np.all(steps == 1) or (starts_at_first and np.all(steps % 1 == 0)))


def _metres(axis: xr.DataArray, crs: str) -> float | None:
    unit = str(axis.attrs.get("units", ""))
    if unit in ("rad", "radian", "radians") and "geos" in crs.casefold() and find_spec("pyproj"):
        # A geostationary image is in scanning angles, which PROJ multiplies by the orbit's height.
        return float(systems.parse_crs(crs).to_cf()["perspective_point_height"])
    return metres_in(unit)


def _stated_crs(raster: xr.Dataset) -> str | None:
    # The mapping that a layer names comes before any other that the file happens to hold.
    named = {
        str(layer.attrs.get("grid_mapping", layer.encoding.get("grid_mapping"))).split(":")[0]
        for layer in raster.data_vars.values()
    }
    for name in sorted(raster.variables, key=lambda name: name not in named):
        attrs = raster[name].attrs
        for key in ("crs_wkt", "spatial_ref"):
            if attrs.get(key):
                return systems.defined(str(attrs[key]))
        if "grid_mapping_name" in attrs:
            return _from_cf_parameters(raster, dict(attrs))
    if crs := _from_attribute(raster.attrs.get("crs")):
        return crs
    for layer in raster.data_vars.values():
        # No convention gives a layer this attribute, so it may be any text.
        with suppress(ValueError, ImportError):
            if crs := _from_attribute(layer.attrs.get("crs")):
                return crs
    return None


def _from_attribute(stated: CrsLike | None) -> str | None:
    if stated is None or not str(stated):
        return None
    is_wkt = isinstance(stated, str) and "[" in stated
    return systems.defined(str(stated)) if is_wkt else systems.as_wkt(stated)


def _from_cf_parameters(raster: xr.Dataset, parameters: dict[str, ArrayLike]) -> str | None:
    pyproj = require("pyproj", "geo", "A CF grid mapping")
    # CF states the false origin in the unit of the axes. pyproj and GDAL take it in metres, and
    # files written for them give themselves away by an origin beyond the Earth.
    units = [_metres(raster[n], "") for n in raster.coords if axis_number(raster, n) is not None]
    metres, keys = next(filter(None, units), 1.0), ("false_easting", "false_northing")
    origin = {key: float(np.ravel(parameters.get(key, 0.0))[0]) * metres for key in keys}
    if metres != 1 and max(map(abs, origin.values())) < _MOST_METRES:
        parameters = parameters | origin
    try:
        return systems.as_wkt(pyproj.CRS.from_cf(parameters))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(
            f"The raster's grid mapping {parameters['grid_mapping_name']!r} cannot be read "
            f"({error}). Give it a crs_wkt attribute, or drop it."
        ) from None
