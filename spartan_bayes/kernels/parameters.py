"""Validation of a kernel's arguments, in NumPy. Traced values pass, and `is_permissible` judges."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count, listing
from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array, Real, RealLike
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.space.sites import as_floats


def reals(owner: str, name: str, value: RealLike) -> Real:
    """A finite number, or a batch of them."""
    if is_traced(value):
        traced = jnp.asarray(value) if isinstance(value, list | tuple) else cast(jax.Array, value)
        return traced if jnp.issubdtype(traced.dtype, jnp.floating) else traced.astype(float)
    numbers = as_floats(value, f"{owner}'s {name}")
    if not np.isfinite(numbers).all():
        raise ValueError(f"{owner} needs a finite {name}; got {value!r}.")
    return numbers[()]


def positives(owner: str, name: str, value: RealLike) -> Real:
    """A positive, finite number, or a batch of them."""
    numbers = reals(owner, name, value)
    if not is_traced(numbers) and np.any(numbers <= 0):
        raise ValueError(f"{owner} needs a positive {name}; got {name} = {np.min(numbers):g}.")
    return numbers


def real(owner: str, name: str, value: RealLike) -> Real:
    return _single(owner, name, reals(owner, name, value))


def positive(owner: str, name: str, value: RealLike) -> Real:
    return _single(owner, name, positives(owner, name, value))


def _single(owner: str, name: str, numbers: Real) -> Real:
    if np.ndim(numbers) != 0:
        raise ValueError(f"{owner} needs one number for {name}; got shape {np.shape(numbers)}.")
    return numbers


def optional_cutoff(owner: str, kc: RealLike | None) -> Real | None:
    """A positive cutoff, or None for the infinite band, which may also be given as infinity."""
    if kc is None or (not is_traced(kc) and np.ndim(kc) == 0 and kc == np.inf):
        return None
    return positives(owner, "kc", kc)


def below_minus_two(eta1: Real, xi: Real, kc: Real | None) -> list[tuple[float, float]]:
    """eta1 and kc * xi, for each known member of a batch whose eta1 needs a narrow band."""
    if is_traced(eta1, kc) or (kc is not None and is_traced(xi)) or np.all(eta1 > -2):
        return []
    pairs = np.broadcast(eta1, np.inf if kc is None else kc * xi)
    return [(float(own), float(band)) for own, band in pairs if own <= -2]


def geometry(owner: str, dim: int, anisotropy: Anisotropy | None) -> tuple[int, Anisotropy | None]:
    dim = check_count(f"{owner}'s dim", dim)
    if anisotropy is not None and not isinstance(anisotropy, Anisotropy):
        raise ValueError(
            f"{owner}'s anisotropy must be None or sb.Anisotropy(scales, angle); "
            f"got {anisotropy!r}."
        )
    if anisotropy is not None and anisotropy.dim > dim:
        raise ValueError(
            f"{owner}(dim={dim}) cannot take an anisotropy with {anisotropy.dim} scales. "
            f"Build the kernel with dim={anisotropy.dim}."
        )
    return dim, anisotropy


def all_positive(*values: Real | None) -> jax.Array:
    """Whether each value that is not None is positive and finite."""
    stacked = jnp.stack([value for value in values if value is not None])
    return jnp.all((stacked > 0) & (stacked < jnp.inf), axis=0)


def finite_array(name: str, values: ArrayLike, low: float = -np.inf, high: float = np.inf) -> Array:
    """The argument of a radial method, refused if it is known to lie outside [low, high]."""
    if is_traced(values):
        return jnp.asarray(values)
    array = as_floats(values, name)
    good = np.isfinite(array) & (array >= low) & (array <= high)
    if not good.all():
        wanted = "finite" if low == -np.inf else f"finite and within [{low:g}, {high:g}]"
        where = f" at position {listing(np.flatnonzero(~good))}" if array.ndim else ""
        raise ValueError(f"{name} must be {wanted}; got {array[~good].flat[0]}{where}.")
    return array
