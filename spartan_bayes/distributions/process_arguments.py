"""Checks of the arrays that a `GaussianProcess` takes, which name the argument and the row."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._checks import listing
from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array
from spartan_bayes.solvers.covariance import array_module
from spartan_bayes.solvers.pooling import repeated_pair
from spartan_bayes.space.sites import as_floats


def for_each_site(values: ArrayLike, count: int, argument: str) -> Array:
    """With the sites on the last axis, and any batch before it."""
    array = jnp.asarray(values, float) if is_traced(values) else as_floats(values, argument)
    if array.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"{argument} must be a number or one value for each of the {count} sites; got shape "
            f"{array.shape}. The sites come last, so a batch of numbers is {argument}[..., None]."
        )
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        raise ValueError(
            f"{argument} is missing or infinite in row {_rows(np.atleast_1d(~np.isfinite(array)))}."
        )
    return array_module(array).broadcast_to(array, (*array.shape[:-1], count))


def as_mask(mask: ArrayLike, count: int) -> Array:
    array = jnp.asarray(mask) if is_traced(mask) else np.asarray(mask)
    if array.dtype != bool or array.shape[-1:] != (count,):
        raise ValueError(
            f"mask must be True or False for each of the {count} sites, as in mask=~np.isnan(y); "
            f"got {array.dtype} values of shape {array.shape}."
        )
    if isinstance(array, np.ndarray) and not array.any():
        raise ValueError("mask is False at every site. It must be True where there is a value.")
    return array


def as_values(y: ArrayLike, count: int, argument: str) -> Array:
    array = jnp.asarray(y) if is_traced(y) else as_floats(y, argument)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"{argument} needs one value for each of the {count} sites; got shape {array.shape}."
        )
    return array


def check_finite(y: Array, mask: Array | None, argument: str) -> None:
    if is_traced(y, mask):
        return
    if (is_bad := ~np.isfinite(y) & np.asarray(True if mask is None else mask)).any():
        raise ValueError(
            f"{argument} is missing or infinite in row {_rows(is_bad)}. Build the GaussianProcess "
            f"with mask=np.isfinite({argument}), or drop those rows from it and from coords."
        )


def check_noise(noise_sd: np.ndarray, sites: Array, mask: Array | None) -> None:
    if (noise_sd < 0).any():
        raise ValueError(f"noise_sd cannot be negative; got {noise_sd.min():g}.")
    if is_traced(sites, mask) or noise_sd.all():
        return
    is_exact = (noise_sd == 0) & np.asarray(True if mask is None else mask)
    for among in is_exact.reshape(-1, len(sites)):
        if pair := repeated_pair(np.asarray(sites), among):
            raise ValueError(
                f"Rows {min(pair)} and {max(pair)} of coords are the same site and have no noise. "
                "Give noise_sd > 0, or average the repeated rows."
            )


def _rows(is_bad: np.ndarray) -> str:
    return listing(np.unique(np.nonzero(is_bad)[-1]))
