"""Validation of a kernel's arguments, in NumPy. Traced values pass, and `is_permissible` judges."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._checks import check_count, listing
from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array, Real, RealLike
from spartan_bayes.space.anisotropy import Anisotropy
from spartan_bayes.space.sites import as_floats


def real(owner: str, name: str, value: RealLike) -> Real:
    """One finite number."""
    number = value if is_traced(value) else as_floats(value, f"{owner}'s {name}")
    if np.ndim(number) != 0:
        raise ValueError(
            f"{owner} needs one number for {name}; got shape {np.shape(number)}. "
            "Use jax.vmap for a batch of kernels."
        )
    if isinstance(number, jax.Array):
        return number if jnp.issubdtype(number.dtype, jnp.floating) else number.astype(float)
    if not np.isfinite(number):
        raise ValueError(f"{owner} needs a finite {name}; got {value!r}.")
    return np.float64(number)


def positive(owner: str, name: str, value: RealLike) -> Real:
    """One positive, finite number."""
    number = real(owner, name, value)
    if not is_traced(number) and number <= 0:
        raise ValueError(f"{owner} needs a positive {name}; got {name} = {number:g}.")
    return number


def optional_cutoff(owner: str, kc: RealLike | None) -> Real | None:
    """A positive cutoff, or None for the infinite band, which may also be given as infinity."""
    if kc is None or (not is_traced(kc) and np.ndim(kc) == 0 and kc == np.inf):
        return None
    return positive(owner, "kc", kc)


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
