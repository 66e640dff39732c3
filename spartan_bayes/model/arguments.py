"""From the arguments of `sb.fit` to the inputs of a model."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from spartan_bayes._checks import check_choice, check_count
from spartan_bayes.distributions.areal import check_graph
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.crs import as_wkt
from spartan_bayes.io.frames import converted_to_degrees, frame_crs, with_unbroken_longitudes
from spartan_bayes.io.overlay import with_covariates
from spartan_bayes.io.sources import Source, as_source
from spartan_bayes.io.types import Data, RasterLike
from spartan_bayes.io.vectors import locations
from spartan_bayes.model.flexible import with_parts_chosen
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.likelihoods.table import family_for
from spartan_bayes.model.priors.declaration import GivenPrior, PriorSource, checked_mapping
from spartan_bayes.model.responses.building import check_options
from spartan_bayes.model.spaces.areas import Areas
from spartan_bayes.model.spaces.points import Points
from spartan_bayes.model.terms.dynamics import dynamics_for
from spartan_bayes.model.terms.fields import NO_FIELD, fields_on
from spartan_bayes.model.terms.multiscale_field import MULTISCALE
from spartan_bayes.model.time_axis import without_time
from spartan_bayes.options import OPTIONS, Spec
from spartan_bayes.space.graph import Graph

Coords: TypeAlias = Sequence[Hashable] | str | None
CENTROIDS = ("centroid_x", "centroid_y")
_MAP_DRAWS = 400  # Each is a point and not a Gaussian, so a map from fewer is visibly noisy.


def as_inputs(
    formula: str | Sequence[str],
    data: Data,
    *,
    coords: Coords = None,
    graph: Graph | None = None,
    field: str | Sequence[str] | None = None,
    priors: Mapping[str, GivenPrior] | None = None,
    covariates: Mapping[str, RasterLike] | None = None,
    **options: Hashable,
) -> Inputs:
    """`options` are the other attributes of a `Spec`."""
    first, *others = _formulas(formula)
    spec = Spec(first, (), more_formulas=tuple(others), **options)  # type: ignore[arg-type]
    check_choice("solver", spec.solver, ["auto", "exact", "vecchia"])
    for name, option in OPTIONS.items():
        is_switch = option.type in (bool, bool | None)
        if is_switch and getattr(spec, name) not in (True, False, option.default):
            raise ValueError(f"{name} must be True or False; got {getattr(spec, name)!r}.")
    dynamics_for(spec)
    check_options(spec)
    source = as_source(data, coords)
    if spec.time is not None:
        source = without_time(source, spec.time, coords is not None)
    has_areas = graph is not None or _has_own_areas(source, coords)
    if spec.flexible and field is None and not has_areas:
        field = MULTISCALE
    fields = _fields(field, has_areas)
    if graph is None:
        graph = graph_of_polygons(source, coords, fields, spec.id)
    if graph is None and not source.coords:
        if source.polygons is not None:
            source = _at_centroids(source)
        elif fields[0] not in (*fields_on(Areas), NO_FIELD):
            raise ValueError(
                "Say where the data lie: coords=['x', 'y'] names the coordinate columns of points, "
                "and graph=... gives the neighbours of areas."
            )
    if graph is None:
        source = converted_to_degrees(source)
    if spec.lonlat and source.lonlat is False:
        raise ValueError("lonlat=True, but the data's CRS is not in degrees. Drop lonlat.")
    lonlat = bool(spec.lonlat or source.lonlat)
    if lonlat and source.coords and len(source.coords) == 2:
        source = with_unbroken_longitudes(source)
    source, outlines = with_covariates(source, covariates, frame_crs(source, lonlat)), None
    notices = [*source.notices, *_ignored(spec, coords, graph, covariates)]
    if source.at_centroids and graph is None:
        notices.append(
            "Each polygon counts as one point, at its centroid. For a field on the areas "
            "themselves, leave out coords and use field='leroux'."
        )
    if graph is not None:
        check_graph(graph)
        source, outlines = _with_outlines(replace(source, coords=None), graph, spec.id)
    neighbors = check_count("neighbors", spec.neighbors)
    spec = replace(spec, fields=fields, lonlat=lonlat, neighbors=neighbors)
    if not family_for(spec).is_gaussian:
        spec = replace(spec, map_draws=_MAP_DRAWS)
    spec = with_parts_chosen(spec, source)
    # A copy, so that editing the table later does not change the fit.
    source = replace(source, table=source.table.copy(), polygons=None, notices=tuple(notices))
    given = PriorSource(checked_mapping(priors))
    return Inputs(spec, source, graph, given, outlines, tuple(covariates or ()))


def _formulas(formula: str | Sequence[str]) -> Sequence[str]:
    if not isinstance(formula, list | tuple):
        return [formula]  # type: ignore[list-item]
    if not formula:
        raise ValueError("formula is an empty list. Give one or more, such as 'log(zinc) ~ 1'.")
    return formula


def _ignored(
    spec: Spec, coords: Coords, graph: Graph | None, covariates: Mapping[str, RasterLike] | None
) -> Iterator[str]:
    # With covariates, the coordinates say where to read the rasters.
    if graph is not None and not covariates:
        for name, is_given in (("coords", coords is not None), ("lonlat=True", spec.lonlat)):
            if is_given:
                yield (
                    f"{name} is ignored, since a field on a graph knows only which areas are "
                    f"neighbours. Drop it, or drop the graph for a field on points."
                )


def _fields(field: str | Sequence[str] | None, has_areas: bool) -> tuple[str, ...]:
    if field is None:
        field = fields_on(Areas if has_areas else Points)[0]
    fields = tuple(field) if isinstance(field, list | tuple) else (field,)
    if not fields:
        raise ValueError("field is an empty list. Name at least one field, such as 'spartan'.")
    return fields


def _has_own_areas(source: Source, coords: Coords) -> bool:
    return source.polygons is not None and coords is None


def area_labels(table: pd.DataFrame, id: Hashable | None, argument: str = "id") -> pd.Index:
    if id is None:
        return table.index
    return pd.Index(table[find_column(table, id, argument)].to_numpy(), tupleize_cols=False)


def graph_of_polygons(
    source: Source,
    coords: Coords,
    field: Sequence[str] | None,
    id: Hashable | None,
    tolerance: float | None = None,
) -> Graph | None:
    """That of the data's own polygons, unless they have none or the field takes them as points."""
    has_areas = _has_own_areas(source, coords)
    name = _fields(field, has_areas)[0]
    if source.polygons is None or not (
        name in fields_on(Areas) or (name == NO_FIELD and has_areas)
    ):
        return None
    labels = area_labels(source.table, id)
    is_first = ~labels.duplicated()  # An area may have several rows, such as one a year.
    ids = np.asarray(labels)[is_first]
    return Graph.from_polygons(source.polygons[is_first], ids, tolerance=tolerance)


def _at_centroids(source: Source) -> Source:
    x, y = locations(source.polygons)[:, :2].T
    table = source.table.assign(centroid_x=x, centroid_y=y)
    return replace(source, table=table, coords=CENTROIDS, at_centroids=True)


def _with_outlines(
    source: Source, graph: Graph, id: Hashable | None
) -> tuple[Source, np.ndarray | None]:
    """Each node's polygon as WKT, from the graph or else from the data, and their CRS."""
    polygons, nodes = graph.polygons, np.arange(len(graph))
    if polygons is None and source.polygons is not None:
        argument = "The table's index" if id is None else f"Column {id!r}"
        polygons = source.polygons
        nodes = graph.positions(area_labels(source.table, id), argument=argument)
    if polygons is None:
        return source, None
    outlines = np.full(len(graph), "POLYGON EMPTY", dtype=object)
    outlines[nodes] = polygons.to_wkt(rounding_precision=-1).to_numpy()
    return replace(source, crs=as_wkt(polygons.crs)), outlines
