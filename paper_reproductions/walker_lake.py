"""The Walker Lake data (Isaaks and Srivastava 1989), as the R package gstat ships them."""

import hashlib
import http.client
import tempfile
import urllib.request
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rdata

COMMIT = "2a578765502dd29520dcc3b40af42c953237faa3"
URL = f"https://raw.githubusercontent.com/r-spatial/gstat/{COMMIT}/data/walker.rda"
SHA256 = "3ef7b3bc1bdb911f341e740bcdd56fca57ce855c2001cd2e27d653a83e7fd255"


def fetch(path: Path, url: str, sha256: str) -> Path:
    """Return `path`, downloading it first if it is absent. Only a verified file is kept."""
    if path.exists():
        if hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
            raise ValueError(
                f"{path} does not have the SHA-256 {sha256}. Remove it, or name another --cache."
            )
        return path
    try:
        with urllib.request.urlopen(url, timeout=60) as response:
            content = response.read()
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"Could not download {url} ({error}). Save a copy as {path}.") from None
    if hashlib.sha256(content).hexdigest() != sha256:
        raise ValueError(f"{url} does not have the SHA-256 {sha256}; nothing was saved.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder) / path.name
        partial.write_bytes(content)
        partial.replace(path)
    return path


def read_walker_lake(cache: Path) -> pd.DataFrame:
    """The exhaustive 260 x 300 grid, in the columns x, y and v."""
    path = fetch(cache / "walker.rda", URL, SHA256)
    with warnings.catch_warnings():
        # rdata has no classes for the objects of R's sp package, and hands over their slots.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        exhaustive = rdata.read_rda(path)["walker.exh"]
    columns, rows = getattr(exhaustive.grid, "cells.dim").values
    y, x = np.mgrid[rows:0:-1, 1 : columns + 1]  # sp stores a grid row by row from the north
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "v": exhaustive.data["V"].to_numpy()})
