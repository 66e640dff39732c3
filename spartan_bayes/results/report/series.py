"""From a place to its series in time."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from spartan_bayes.io.columns import find_column, matching_names
from spartan_bayes.io.results import RESPONSE
from spartan_bayes.io.times import as_label
from spartan_bayes.model.likelihoods.base import Request
from spartan_bayes.model.model import Model
from spartan_bayes.model.parts import find_part
from spartan_bayes.plots import series
from spartan_bayes.results.prediction.layers import Times, places_alone
from spartan_bayes.results.prediction.places import missing_covariates

Place: TypeAlias = Mapping[str, object] | pd.Series | pd.DataFrame | ArrayLike | Hashable

_MOST_TIMES = 1000


def plot_series(
    model: Model,
    predict: Callable[..., xr.Dataset],
    place: Place,
    times: Times,
    position: int,
    ax: Axes | None,
    options: Mapping[str, Any],
) -> Axes:
    if (axis := model.time) is None:
        raise ValueError("plot_series needs a fit in time. Fit again with time=.")
    table, part = _as_table(model, place), find_part(model.predictor, options.get("part"))
    where = model.space.locate(table).reshape(len(table), -1)
    if (where != where[0]).any():
        raise ValueError("plot_series takes one place, and these rows lie at several.")
    whole = model.inputs.source.table
    is_here = (model.space.locate(whole).reshape(len(whole), -1) == where[0]).all(axis=1)
    if not matching_names(table.columns, axis.column):
        needed = [
            *missing_covariates(model, part, list(table)),
            model.likelihood.response.size_column,
        ]
        if (
            any(name is not None and name not in table for name in needed)
            and is_here.any()
            and times is None
        ):
            table = whole[is_here]  # Only the data know what changes there.
        elif times is None:
            times = axis.as_column(axis.times[:: 1 + len(axis.times) // _MOST_TIMES])
    lacks_groups = bool(missing_covariates(model, part, list(table), new_groups=False))
    result = predict(table, **{"times": times, "new_groups": lacks_groups, **options})
    if RESPONSE in result.dims:
        result = result.isel({RESPONSE: position})
        result = result.assign_attrs(response=str(result[RESPONSE].item()))
    rows = np.flatnonzero(is_here[model.design.rows] & (model.design.which == position))
    rows = rows[: 0 if "part" in result.attrs or model.likelihood.is_discrete else None]
    request = Request(original_scale=bool(options.get("original_scale")))
    values = model.likelihood.undone(model.design.response[rows], model.design.which[rows], request)
    shown = list(place) if isinstance(place, Mapping) else model.space.columns
    own = {name: table[find_column(table, name, "place")].iloc[0] for name in shown}
    named = [f"{name} = {as_label(value)}" for name, value in own.items()]
    return series.plot_series(result, axis.labels(axis.fitted[rows]), values, ", ".join(named), ax)


def _as_table(model: Model, place: Place) -> pd.DataFrame:
    """Labels that do not say where the place is, such as a station's name, are looked up."""
    columns = model.space.columns
    if isinstance(place, Mapping | pd.Series):
        table = pd.DataFrame([dict(place)])
    elif isinstance(place, pd.DataFrame):
        table = place
    elif np.size(place) == len(columns):  # type: ignore[arg-type]
        table = pd.DataFrame([np.ravel(place)], columns=columns)  # type: ignore[arg-type]
    else:
        raise ValueError(
            f"place must be a dict, a row of a table, or the values of {columns}; got {place!r}."
        )
    if (
        isinstance(place, pd.Series) and model.time is not None
    ):  # a row's own time is beside the point
        table = table.drop(columns=matching_names(table.columns, model.time.column))
    known = places_alone(model).table
    if all(matching_names(table.columns, name) for name in columns):
        own, wanted = (model.space.locate(each).reshape(len(each), -1) for each in (known, table))
        found = known[(own == wanted[:1]).all(axis=1)]
    else:
        each = [known[find_column(known, name, "place")] == table[name].iloc[0] for name in table]
        if len(found := known[np.all(each, axis=0)]) != 1:
            raise ValueError(
                f"place matches {len(found)} of the data's places. Give its {columns}."
            )
    steady = [name for name in found if len(found) and not matching_names(table.columns, name)]
    return pd.concat(
        [
            table.reset_index(drop=True),
            found[steady].iloc[[0] * len(table) * bool(steady)].reset_index(drop=True),
        ],
        axis=1,
    )
