"""Scattered sites: validation, distances and extent."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import pdist

from spartan_bayes._checks import listing
from spartan_bayes._numerics import is_traced, safe_sqrt
from spartan_bayes._types import Array


def as_floats(values: ArrayLike, argument: str) -> np.ndarray:
    """Convert to float64, with masked and pandas NA entries as NaN."""
    try:
        if isinstance(
            values, pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
        ):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers only ({error}).") from None


def as_sites(coords: ArrayLike, argument: str = "coords") -> np.ndarray:
    """Return finite float64 coordinates of shape (n, d). A vector is n sites on a line."""
    sites = as_floats(coords, argument)
    if sites.ndim == 1:
        sites = sites[:, None]
    if sites.ndim != 2 or sites.shape[1] == 0:
        raise ValueError(f"{argument} must have shape (n, d), one row a site; got {sites.shape}.")
    bad_rows = np.flatnonzero(~np.isfinite(sites).all(axis=1))
    if bad_rows.size:
        raise ValueError(
            f"{argument} is missing or infinite in row {listing(bad_rows)}, counting from 0. "
            "Correct or drop those rows."
        )
    return sites


def as_traceable_sites(coords: ArrayLike, argument: str) -> Array:
    """As `as_sites`, but traced coordinates pass unchecked."""
    if not is_traced(coords):
        return as_sites(coords, argument)
    sites = jnp.asarray(coords, float)
    return sites[:, None] if sites.ndim == 1 else sites


def diameter(sites: np.ndarray) -> float:
    """The largest distance between two sites."""
    if len(sites) < 2:
        return 0.0
    outline = sites - sites.mean(axis=0)
    if len(sites) > 2000:
        # The hull needs full rank, so drop the axes along which the sites do not spread.
        spread, axes = np.linalg.eigh(outline.T @ outline)
        outline = outline @ axes[:, spread >= 1e-14 * spread[-1]]
        if outline.shape[1] == 1 or spread[-1] == 0:
            return float(np.ptp(outline))
        outline = outline[ConvexHull(outline, qhull_options="QJ").vertices]
    if len(outline) <= 2000:
        return float(pdist(outline).max())
    # Sites on a sphere are all on the hull; those extreme in many directions stand in for it.
    directions = np.random.default_rng(0).normal(size=(2000, outline.shape[1]))
    extreme = {int(np.argmax(outline @ direction)) for direction in directions}
    return float(pdist(outline[sorted(extreme)]).max(initial=0.0))


def nearest_distances(sites: np.ndarray) -> np.ndarray:
    """For each distinct place, the distance to the nearest other one."""
    places = np.unique(sites, axis=0)
    if len(places) < 2:
        return np.empty(0)
    return KDTree(places).query(places, k=2)[0][:, 1]


def lags_between(first: jax.Array, second: jax.Array) -> jax.Array:
    """Each of `first` less each of `second`, and exactly zero where the two are equal.

    XLA recomputes a difference wherever it is used, and only in some places by a fused
    multiply-add. So `a * s - a * s` could be zero in one half of a guard and not in the other.
    """
    first, second = first[:, None], second[None]
    return jnp.where(first == second, 0.0, first - second)


def lengths(lags: jax.Array) -> jax.Array:
    """Euclidean length along the last axis, with a zero gradient at lag zero instead of NaN."""
    squared = sum(lags[..., axis] ** 2 for axis in range(lags.shape[-1]))
    return safe_sqrt(jnp.asarray(squared))
