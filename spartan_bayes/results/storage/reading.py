"""Opening a saved fit. docs/saved-fits.md describes the format."""

import dataclasses
import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from spartan_bayes._numerics import in_float64
from spartan_bayes._types import Draws
from spartan_bayes._version import __version__
from spartan_bayes.io.checked_arrays import read_arrays, read_whole_number
from spartan_bayes.io.limits import check_input_file
from spartan_bayes.io.packing import restore, unpack
from spartan_bayes.io.seal import has_broken_seal
from spartan_bayes.io.sources import Source
from spartan_bayes.model.building import build_model
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.priors.declaration import PriorSource
from spartan_bayes.options import Spec
from spartan_bayes.results.fit import Fit
from spartan_bayes.results.record import Record
from spartan_bayes.results.storage import stored_priors
from spartan_bayes.results.storage.migrations import with_xor_spelt_out
from spartan_bayes.results.storage.writing import FORMAT, OWN_GROUP
from spartan_bayes.space.graph import Graph

_MAX_FIT_BYTES = 16e9
# h5py raises any of these for a damaged file, as does a description that has been edited.
_DAMAGE = (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError)
_REMEDY = "Restore it from a copy, or fit again."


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
            groups = [read_arrays(root[name]) for name in ("posterior", "sample_stats", OWN_GROUP)]
        return _rebuild(*groups)
    except _DAMAGE as error:
        raise ValueError(f"{path} is a damaged fit: {str(error).rstrip('.')}. {_REMEDY}") from None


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
    model = build_model(Inputs(spec, source, graph, PriorSource(priors), kept.get("outlines")))
    info, chains = dict(stated["record"]), len(posterior[stated["variables"][0]])
    info.pop("priors_not_stored", None)
    header, described, warnings = (info.pop(name) for name in ("header", "priors", "warnings"))
    not_stored = [name for name, each in stated["priors"].items() if each is None]
    record = Record(info, header, described, warnings, not_stored)
    sample_stats = model.as_dataset(_chains_joined(stats), chains)
    return Fit(model, model.as_dataset(draws, chains), sample_stats, record)


def _chains_joined(arrays: Draws) -> Draws:
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}
