"""A fit as one NetCDF file. docs/saved-fits.md describes the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spartan_bayes._numerics import in_float64
from spartan_bayes._version import __version__
from spartan_bayes.io.columns import find_column
from spartan_bayes.io.limits import check_input_file
from spartan_bayes.io.output import replacing
from spartan_bayes.io.packing import pack, plain, restore, unpack
from spartan_bayes.io.sources import Source
from spartan_bayes.space.graph import Graph
from spartan_bayes.workflow import stored_priors
from spartan_bayes.workflow.inputs import Inputs, Spec
from spartan_bayes.workflow.model import Model, as_dataset, flat_draws
from spartan_bayes.workflow.models import build_model
from spartan_bayes.workflow.places import place_columns
from spartan_bayes.workflow.result import Fit

FORMAT = 1
_OWN = "spartan_bayes"
_MOST_LOG_TERMS = 2_000_000
_MAX_FIT_BYTES = 16e9


@in_float64
def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    with replacing(path) as draft:
        groups = fit._groups()
        if "log_likelihood" in groups and groups["log_likelihood"]["y"].size > _MOST_LOG_TERMS:
            del groups["log_likelihood"]
        groups[_OWN] = _own_group(fit)
        root = {"spartan_bayes_format": FORMAT, "spartan_bayes_version": __version__}
        xr.Dataset(attrs=root).to_netcdf(draft, engine="h5netcdf")
        for name, group in groups.items():
            labels = {
                dim: group[dim].astype(str) for dim in group.indexes if group[dim].dtype == "O"
            }
            checked = {"zlib": True, "complevel": 1, "fletcher32": True}
            encoding = {key: checked for key, values in group.items() if values.size}
            options: Any = {"group": name, "engine": "h5netcdf", "encoding": encoding}
            group.assign_coords(labels).to_netcdf(draft, "a", **options)


@in_float64
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is run.

    Raises:
        ValueError: If the file is absent, damaged, not a saved fit, or from a newer version.
    """
    file = Path(path).expanduser()
    check_input_file(file, _MAX_FIT_BYTES)
    try:
        with xr.open_dataset(file, engine="h5netcdf", phony_dims="sort") as root:
            version = root.attrs.get("spartan_bayes_format")
    except (OSError, ValueError):
        raise ValueError(f"{path} is not a saved fit, or is cut short or damaged.") from None
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is a NetCDF file, but not a fit saved by spartan-bayes.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but spartan-bayes {__version__} reads up to format "
            f"{FORMAT}. Upgrade spartan-bayes."
        )
    try:
        return _read(file)
    except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged fit: {error}") from None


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
    if inputs.graph is not None:
        keep("graph_ids", inputs.graph.ids)
        keep("graph_pairs", inputs.graph.pairs.ravel())
        keep("graph_weights", inputs.graph.weights)
    if inputs.outlines is not None:
        keep("outlines", inputs.outlines)
    # What "auto" chose is kept, so that a later version's rules do not change the predictions.
    solver = "vecchia" if model.facts["solver"] == "vecchia" else "exact"
    spec = dataclasses.replace(inputs.spec, solver=solver)
    description = {
        "spec": {name: plain(value) for name, value in dataclasses.asdict(spec).items()},
        "priors": {name: stored_priors.encode(prior) for name, prior in inputs.priors.items()},
        "columns": plain(tuple(columns)),
        "coords": plain(source.coords),
        "crs": source.crs,
        "lonlat": source.lonlat,
        "grid": plain(source.grid and tuple(source.grid)),
        "forms": forms,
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


def _read(file: Path) -> Fit:
    posterior, stats, own = (
        xr.load_dataset(file, group=name, engine="h5netcdf", decode_times=False)
        for name in ("posterior", "sample_stats", _OWN)
    )
    stated = json.loads(own["description"].to_numpy().astype(np.uint8).tobytes())
    kept = {name: unpack(own[name].to_numpy(), form) for name, form in stated["forms"].items()}
    draws = flat_draws(posterior[stated["variables"]])

    columns = {name: kept[f"column_{i}"] for i, name in enumerate(restore(stated["columns"]))}
    table = pd.DataFrame(columns).set_axis(pd.Index(kept["index"], tupleize_cols=False))
    dims = restore(stated["grid"])
    grid = dims and {dim: np.asarray(kept[f"axis_{i}"]) for i, dim in enumerate(dims)}
    source = Source(table, restore(stated["coords"]), stated["crs"], stated["lonlat"], grid)
    graph = None
    if "graph_ids" in kept:
        graph = Graph(kept["graph_ids"], kept["graph_pairs"].reshape(-1, 2), kept["graph_weights"])
    priors = {
        name: stored_priors.stand_in(draws[name]) if prior is None else stored_priors.decode(prior)
        for name, prior in stated["priors"].items()
    }
    spec = Spec(**{name: restore(value) for name, value in stated["spec"].items()})
    model = build_model(Inputs(spec, source, graph, priors, kept.get("outlines")))
    record, chains = stated["record"], posterior.sizes["chain"]
    record["priors_not_stored"] = [name for name, each in stated["priors"].items() if each is None]
    posterior, stats = (as_dataset(each, chains, model) for each in (draws, flat_draws(stats)))
    return Fit(model, posterior, stats, record)
