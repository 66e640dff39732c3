"""A fit as one NetCDF file. docs/saved-fits.md describes the format."""

import dataclasses
import io
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._numerics import in_float64
from spartan_bayes._types import Draws
from spartan_bayes._version import __version__
from spartan_bayes.io.checked_arrays import read_arrays, read_whole_number
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.limits import check_input_file
from spartan_bayes.io.output import check_output, write_file
from spartan_bayes.io.packing import pack, plain, restore, unpack
from spartan_bayes.io.seal import has_broken_seal, seal_for
from spartan_bayes.io.sources import Source
from spartan_bayes.model.building import build_model
from spartan_bayes.model.inputs import Inputs, Spec
from spartan_bayes.model.model import Model, as_dataset
from spartan_bayes.results.fit import Fit
from spartan_bayes.results.prediction.places import place_columns
from spartan_bayes.results.storage import stored_priors
from spartan_bayes.results.storage.migrations import with_xor_spelt_out
from spartan_bayes.space.graph import Graph

FORMAT = 1
_OWN = "spartan_bayes"
_MOST_LOG_TERMS = 2_000_000
_MAX_FIT_BYTES = 16e9
# h5py raises any of these for a damaged file, as does a description that has been edited.
_DAMAGE = (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError)
_REMEDY = "Restore it from a copy, or fit again."


@in_float64
def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    check_output(path)
    groups = fit._groups()
    if "log_likelihood" in groups and groups["log_likelihood"]["y"].size > _MOST_LOG_TERMS:
        del groups["log_likelihood"]
    groups[_OWN] = _own_group(fit)
    root = {"spartan_bayes_format": FORMAT, "spartan_bayes_version": __version__}
    memory = io.BytesIO()
    xr.Dataset(attrs=root).to_netcdf(memory, engine="h5netcdf")
    for name, group in groups.items():
        labels = {dim: group[dim].astype(str) for dim in group.indexes if group[dim].dtype == "O"}
        checked = {"zlib": True, "complevel": 1, "fletcher32": True}
        encoding = {key: checked for key, values in group.items() if values.size}
        options: Any = {"group": name, "engine": "h5netcdf", "encoding": encoding}
        group.assign_coords(labels).to_netcdf(memory, "a", **options)
    content = memory.getbuffer()
    write_file(path, content, seal_for(content))


@in_float64
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is run.

    Raises:
        ValueError: If the file is absent, damaged, not a saved fit, or from a newer version.
    """
    file = Path(path).expanduser()
    check_input_file(file, _MAX_FIT_BYTES)
    if not file.is_file() or not os.access(file, os.R_OK):
        raise ValueError(f"Cannot read {path}. Give an ordinary file that you may read.")
    if has_broken_seal(file):
        raise ValueError(f"{path} is a damaged fit: it does not match its checksum. {_REMEDY}")
    try:
        with h5py.File(file) as root:
            version = read_whole_number(root, "spartan_bayes_format")
    except _DAMAGE:
        raise ValueError(f"{path} is not a saved fit, or is cut short or damaged.") from None
    if version is None:
        raise ValueError(f"{path} is a NetCDF file, but not a fit saved by spartan-bayes.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but spartan-bayes {__version__} reads up to format "
            f"{FORMAT}. Upgrade spartan-bayes."
        )
    try:
        with h5py.File(file) as root:
            groups = [read_arrays(root[name]) for name in ("posterior", "sample_stats", _OWN)]
        return _rebuild(*groups)
    except _DAMAGE as error:
        raise ValueError(f"{path} is a damaged fit: {str(error).rstrip('.')}. {_REMEDY}") from None


def _own_group(fit: Fit) -> xr.Dataset:
    model, arrays, forms = fit._model, {}, {}
    inputs, source = model.inputs, model.inputs.source

    def keep(name: str, column: Any) -> None:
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
    # What "auto" chose is kept, so that a later version's rules do not change the predictions.
    solver = "vecchia" if model.facts["solver"] == "vecchia" else "exact"
    spec = dataclasses.replace(inputs.spec, solver=solver)
    description: dict[str, Any] = {
        "spec": {name: plain(value) for name, value in dataclasses.asdict(spec).items()},
        "priors": {name: stored_priors.encode(prior) for name, prior in inputs.priors.items()},
        "columns": plain(tuple(columns)),
        "coords": plain(source.coords),
        "crs": source.crs,
        "lonlat": source.lonlat,
        "grid": plain(source.grid and tuple(source.grid)),
        "units": plain(tuple((source.units or {}).items())),
        "forms": forms,
        "caret_is_power": True,
        "variables": list(fit._posterior),
        "record": fit._record,
    }
    for name in fit._record.get("priors_not_stored", ()):
        description["priors"][name] = None
    arrays["description"] = np.frombuffer(json.dumps(description, default=plain).encode(), np.uint8)
    return xr.Dataset({name: (f"{name}_length", values) for name, values in arrays.items()})


def _columns_used(model: Model) -> list[Any]:
    spec, design, source = model.spec, model.design, model.inputs.source
    names = [*design.responses, *design.covariates, *place_columns(model), *(source.coords or ())]
    names += [name for name in (spec.exposure, spec.trials) if name is not None]
    return list(dict.fromkeys(find_column(source.table, name, "The fit") for name in names))


def _rebuild(posterior: Draws, stats: Draws, own: dict[str, np.ndarray]) -> Fit:
    stated = json.loads(own["description"].astype(np.uint8).tobytes())
    kept = {name: unpack(own[name], form) for name, form in stated["forms"].items()}
    draws = _chains_joined({name: posterior[name] for name in stated["variables"]})

    columns = {name: kept[f"column_{i}"] for i, name in enumerate(restore(stated["columns"]))}
    table = pd.DataFrame(columns).set_axis(pd.Index(kept["index"], tupleize_cols=False))
    dims = restore(stated["grid"])
    grid = dims and {dim: np.asarray(kept[f"axis_{i}"]) for i, dim in enumerate(dims)}
    coords, units = restore(stated["coords"]), dict(restore(stated.get("units", [])))
    source = Source(table, coords, stated["crs"], stated["lonlat"], grid, units=units)
    if "given_longitudes" in kept and source.coords:
        source = dataclasses.replace(
            source, own_coords={source.coords[0]: kept["given_longitudes"]}
        )
    graph = None
    if "graph_ids" in kept:
        graph = Graph(kept["graph_ids"], kept["graph_pairs"].reshape(-1, 2), kept["graph_weights"])
    priors = {
        name: stored_priors.stand_in(draws[name]) if prior is None else stored_priors.decode(prior)
        for name, prior in stated["priors"].items()
    }
    spec = Spec(**{name: restore(value) for name, value in stated["spec"].items()})
    if not stated.get("caret_is_power"):
        spec = dataclasses.replace(spec, formula=with_xor_spelt_out(spec.formula))
    model = build_model(Inputs(spec, source, graph, priors, kept.get("outlines")))
    record, chains = stated["record"], len(posterior[stated["variables"][0]])
    record["priors_not_stored"] = [name for name, each in stated["priors"].items() if each is None]
    sample_stats = as_dataset(_chains_joined(stats), chains, model)
    return Fit(model, as_dataset(draws, chains, model), sample_stats, record)


def _chains_joined(arrays: Draws) -> Draws:
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}
