"""From the places that a user asks about to targets, and from results back to those places."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._checks import listing, require, warn
from spartan_bayes.io.columns import find_column, matching_names
from spartan_bayes.io.limits import check_rows
from spartan_bayes.io.overlay import inside, with_covariates
from spartan_bayes.io.results import GEOMETRY, ROW
from spartan_bayes.io.sources import Source, as_source
from spartan_bayes.space.grid import Grid, covering_grid
from spartan_bayes.space.sites import as_floats
from spartan_bayes.workflow.model import Model, Targets
from spartan_bayes.workflow.point_field import PointField, read_sites


def as_places(model: Model, new: Any, covariates: Mapping[str, Any] | None = None) -> Source:
    """Whatever `predict` accepts, as a source in the fit's CRS."""
    own = model.inputs.source
    names = list(own.coords or ())
    if new is None:
        places = own
    elif isinstance(new, Grid):
        if new.dim != len(names):
            raise ValueError(
                f"The grid has {new.dim} axes, but the fit has {len(names)} coordinates."
            )
        check_rows(new.size, "The grid")
        table, axes = pd.DataFrame(new.points, columns=names), zip(names, new.axes, strict=True)
        places = Source(table, own.coords, own.crs, own.lonlat, grid=dict(axes))
    elif names and (isinstance(new, list | tuple) or _is_plain_array(new)):
        places = as_source(_as_table(new, names), names)
    else:
        places = as_source(new, own.coords, crs=own.crs)
    if not covariates:
        return places
    return with_covariates(_with_polygons(model, places), covariates, own.crs or places.crs)


def _with_polygons(model: Model, places: Source) -> Source:
    """Areas that are named by label alone get the fit's polygons."""
    if model.inputs.outlines is None or places.polygons is not None:
        return places
    outlines, crs = model.inputs.outlines[model.field.locate(places.table)], model.inputs.source.crs
    polygons = require("geopandas", "geo", "An overlay").GeoSeries.from_wkt(outlines, crs=crs)
    return replace(places, polygons=polygons, crs=crs)


def whole_region(model: Model, cells: int = 20_000) -> Any:
    """Every area or lattice cell, or else a grid of about `cells` over the sites."""
    field, table = model.field, model.inputs.source.table
    if not isinstance(field, PointField):
        return field.everywhere()
    grid = covering_grid(read_sites(table, field.coords), cells)
    if grid.dim == 1 and table[field.coords[0]].dtype.kind == "M":
        return pd.DataFrame({field.coords[0]: pd.to_datetime(grid.axes[0], unit="D").round("s")})
    return grid


def missing_covariates(model: Model, given: Any = ()) -> list[str]:
    """The covariates that neither the places themselves nor the names `given` supply."""
    known = [*place_columns(model), *(given or ())]
    return [name for name in model.design.covariates if not matching_names(known, name)]


def place_columns(model: Model) -> list[Any]:
    """The columns that say where a target is. Results carry them."""
    if model.inputs.graph is None:
        return list(model.inputs.source.coords or ())
    return [] if model.spec.id is None else [model.spec.id]


def as_targets(model: Model, places: Source, clip: Any = None) -> Targets:
    rows, table = np.arange(len(places.table)), places.table
    if clip is not None:
        crs = model.inputs.source.crs or places.crs
        rows = np.flatnonzero(inside(_with_polygons(model, places), clip, crs))
        table = table.iloc[rows]
    terms = model.design.at(table)
    is_complete = ~np.isnan(terms).any(axis=1)
    if is_complete.all():
        return Targets(table, terms, rows)
    warn(
        f"{np.sum(~is_complete):,} of {len(terms):,} targets lack a covariate, so their results "
        f"are NaN: row {listing(rows[~is_complete])}."
    )
    return Targets(table.iloc[is_complete], terms[is_complete], rows[is_complete])


def labelled(
    model: Model, places: Source, results: dict[str, np.ndarray], extra_dim: str
) -> xr.Dataset:
    """Arrays with one row a place, in the places' own shape. A second axis becomes `extra_dim`."""
    names = [find_column(places.table, name, "The fit") for name in place_columns(model)]
    if places.grid is not None:
        dims, coords = tuple(places.grid), dict(places.grid)
        shape = tuple(len(axis) for axis in places.grid.values())
    else:
        dims, coords, shape = (ROW,), {}, (len(places.table),)
        if places.table.index.nlevels == 1:
            coords[ROW] = places.table.index.to_numpy()
    own, shown = places.own_coords or {}, []
    for name in names:
        # A column may be called "row", or "mean"; the result's own names come first.
        label = f"{name}_" if name in results or (name == ROW and not places.grid) else name
        if label not in coords:
            values = own[name] if name in own else places.table[name].to_numpy()
            coords[label] = _along_its_axis(values.reshape(shape), dims, places.grid is not None)
        shown.append(label)
    if model.inputs.outlines is not None:
        outlines = model.inputs.outlines[model.field.locate(places.table)]
        coords[GEOMETRY] = (dims, outlines.reshape(shape))
    variables = {
        name: (dims, values.reshape(shape))
        if values.ndim == 1
        else ((extra_dim, *dims), values.T.reshape(values.shape[1], *shape))
        for name, values in results.items()
    }
    is_areal = model.inputs.graph is not None
    crs = model.inputs.source.crs if is_areal else places.crs or model.inputs.source.crs
    attrs: dict[str, Any] = {"coords": [] if is_areal else _as_axes(shown, coords, places)}
    if model.spec.lonlat and not crs:
        attrs["lonlat"] = 1
    return xr.Dataset(variables, coords, attrs | ({"crs": crs} if crs else {}))


def _along_its_axis(values: np.ndarray, dims: tuple[Any, ...], is_grid: bool) -> tuple[Any, Any]:
    for axis, dim in enumerate(dims if is_grid else ()):
        line = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
        if (line == line[0]).all():
            return dim, line[0]
    return dims, values


def _as_axes(names: list[Any], coords: dict[Any, Any], places: Source) -> list[Any]:
    """On a raster whose axes the fit calls by other names, the raster's own names."""
    axes = []
    for name in names:
        dim = coords[name][0] if isinstance(coords[name], tuple) else None
        grid = places.grid or {}
        axes.append(dim if dim in grid and np.array_equal(grid[dim], coords[name][1]) else name)
    return axes


def _as_table(array: Any, names: list[Any]) -> pd.DataFrame:
    if len(names) == 1 and np.asarray(array).dtype.kind in "MOU":
        return pd.DataFrame({names[0]: np.ravel(array)})
    points = as_floats(array, "new")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != len(names):
        raise ValueError(
            f"An array of targets needs shape (m, {len(names)}), with the columns "
            f"{listing(names)}; got {np.shape(array)}."
        )
    return pd.DataFrame(points, columns=names)


def _is_plain_array(value: Any) -> bool:
    is_labelled = isinstance(value, xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series)
    has_dtype = hasattr(value, "__array__") and hasattr(value, "dtype")
    return has_dtype and not is_labelled and not getattr(value.dtype, "names", None)
