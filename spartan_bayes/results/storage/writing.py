"""Writing a fit as one NetCDF file. docs/saved-fits.md describes the format."""

import dataclasses
import io
import json
import os
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._numerics import in_float64
from spartan_bayes._version import __version__
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.output import check_output, write_file
from spartan_bayes.io.packing import pack, plain
from spartan_bayes.io.seal import seal_for
from spartan_bayes.io.types import Json
from spartan_bayes.model.model import Model
from spartan_bayes.model.priors.defaults import Defaults
from spartan_bayes.options import Spec
from spartan_bayes.results.record import Record
from spartan_bayes.results.storage import stored_priors
from spartan_bayes.results.storage.description import FORMAT, OWN_GROUP, SUPPORTS, Description
from spartan_bayes.results.storage.migrations import FIRST_DEFAULTS

_MOST_LOG_TERMS = 2_000_000


@in_float64
def write_fit(
    path: str | os.PathLike[str], model: Model, groups: dict[str, xr.Dataset], record: Record
) -> None:
    check_output(path)
    # A nested fit's would take many times as long as the fit did.
    most = 0 if model.spec.nested else _MOST_LOG_TERMS
    if "log_likelihood" in groups and groups["log_likelihood"]["y"].size > most:
        del groups["log_likelihood"]
    groups[OWN_GROUP] = _own_group(model, list(map(str, groups["posterior"])), record)
    root = {"spartan_bayes_format": FORMAT, "spartan_bayes_version": __version__}
    memory = io.BytesIO()
    xr.Dataset(attrs=root).to_netcdf(memory, engine="h5netcdf")
    for name, group in groups.items():
        labels = {dim: group[dim].astype(str) for dim in group.indexes if group[dim].dtype == "O"}
        checked = {"zlib": True, "complevel": 1, "fletcher32": True}
        encoding = {key: checked for key, values in group.items() if values.size}
        group.assign_coords(labels).to_netcdf(
            memory, "a", group=name, engine="h5netcdf", encoding=encoding
        )
    content = memory.getbuffer()
    write_file(path, content, seal_for(content))


def _own_group(model: Model, variables: list[str], record: Record) -> xr.Dataset:
    arrays, forms = {}, {}
    inputs, source = model.inputs, model.inputs.source

    def keep(name: str, column: pd.Series | pd.Index | np.ndarray) -> None:
        arrays[name], forms[name] = pack(column)

    columns = _columns_used(model)
    for number, column in enumerate(columns):
        keep(f"column_{number}", source.table[column])
    keep("index", source.table.index.to_flat_index())
    for number, axis in enumerate((source.grid or {}).values()):
        keep(f"axis_{number}", axis)
    for longitudes in (source.own_coords or {}).values():
        keep("given_longitudes", longitudes)
    if inputs.graph is not None:
        keep("graph_ids", inputs.graph.ids)
        keep("graph_pairs", inputs.graph.pairs.ravel())
        keep("graph_weights", inputs.graph.weights)
    if inputs.outlines is not None:
        keep("outlines", inputs.outlines)
    if inputs.supports is not None:
        for name, values in zip(SUPPORTS, inputs.supports, strict=True):
            keep(name, np.asarray(values, float).ravel())
    # What "auto" chose is kept, so that a later version's rules do not change the predictions.
    solver = "vecchia" if model.engine.solver.neighbors else "exact"
    spec = dataclasses.replace(inputs.spec, solver=solver)
    given = {
        name: None if name in record.priors_not_stored else stored_priors.encode_given(prior)
        for name, prior in inputs.priors.given.items()
        if prior is not None
    }
    settled = model.declared.priors.settled
    description: Description = {
        "version": __version__,
        "spec": _differences(spec, Spec("", ())),
        "priors": given,
        "settled": {name: stored_priors.encode(choice) for name, choice in settled.items()},
        "defaults": _differences(inputs.priors.defaults, FIRST_DEFAULTS),
        "columns": plain(tuple(columns)),
        "coords": plain(source.coords),
        "crs": source.crs,
        "lonlat": source.lonlat,
        "grid": plain(source.grid and tuple(source.grid)),
        "units": plain(tuple((source.units or {}).items())),
        "forms": forms,
        "variables": variables,
        "record": record.info
        | {name: getattr(record, name) for name in ("header", "priors", "warnings")},
    }
    arrays["description"] = np.frombuffer(json.dumps(description, default=plain).encode(), np.uint8)
    return xr.Dataset({name: (f"{name}_length", values) for name, values in arrays.items()})


def _differences(values: Spec | Defaults, implied: Spec | Defaults) -> dict[str, Json]:
    """What a later version adds is then absent from the files that do not use it."""
    found = {name: plain(value) for name, value in vars(values).items()}
    return {name: each for name, each in found.items() if each != plain(getattr(implied, name))}


def _columns_used(model: Model) -> list[Hashable]:
    source, names = model.inputs.source, [*model.design.responses, *model.declared.columns]
    return list(dict.fromkeys(find_column(source.table, name, "The fit") for name in names))
