"""Geometric anisotropy."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spartan_bayes._numerics import is_traced
from spartan_bayes._types import Array, RealLike


class Anisotropy(eqx.Module):
    """Stretches a kernel: its lengths along principal axis i are multiplied by `scales[i]`.

    Args:
        scales: One positive factor for each axis. Leading axes make a batch.
        angle: Degrees anticlockwise from the x axis to the first principal axis. In three
            dimensions the rotation is about the third axis.
    """

    scales: Array
    angle: RealLike

    def __init__(self, scales: ArrayLike, angle: RealLike = 0.0) -> None:
        if is_traced(scales):
            self.scales = jnp.asarray(scales)
        else:
            self.scales = np.asarray(scales, dtype=np.float64)
            if not np.all(np.isfinite(self.scales) & (self.scales > 0)):
                raise ValueError(f"Anisotropy needs positive, finite scales; got {scales!r}.")
        if self.scales.ndim == 0 or self.scales.shape[-1] < 2:
            raise ValueError(
                f"Anisotropy needs one scale for each of two or more axes; got {scales!r}."
            )
        self.angle = angle if is_traced(angle) else np.asarray(angle, np.float64)[()]
        if not is_traced(angle) and not np.isfinite(self.angle).all():
            raise ValueError(f"Anisotropy needs a finite angle, in degrees; got {angle!r}.")

    @property
    def dim(self) -> int:
        return self.scales.shape[-1]

    @property
    def matrix(self) -> jax.Array:
        """M such that the kernel is isotropic in `coords @ M`."""
        return _matrix(self.scales[:], self.angle)  # a new view, as in `cached_arrays`

    @property
    def is_permissible(self) -> jax.Array:
        """Whether the scales are positive and all is finite. Only traced values can fail."""
        is_positive = jnp.all((self.scales > 0) & jnp.isfinite(self.scales), axis=-1)
        return is_positive & jnp.isfinite(self.angle)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.scales, "tolist"):
            return f"Anisotropy(scales={self.scales!r}, angle={self.angle!r})"
        return f"Anisotropy(scales={self.scales.tolist()}, angle={self.angle})"


@jax.jit
@functools.partial(jnp.vectorize, signature="(d),()->(d,d)")
def _matrix(scales: Array, angle: RealLike) -> jax.Array:
    cos, sin = jnp.cos(jnp.deg2rad(angle)), jnp.sin(jnp.deg2rad(angle))
    rotation = jnp.eye(scales.shape[-1]).at[:2, :2].set(jnp.array([[cos, -sin], [sin, cos]]))
    return rotation / scales


def same_anisotropy(first: Anisotropy | None, second: Anisotropy | None) -> bool:
    """Whether two are known to be equal. Traced values are so only if they are one object."""
    if first is None or second is None:
        return first is second
    return all(
        one is other or (not is_traced(one, other) and np.array_equal(one, other))
        for one, other in ((first.scales, second.scales), (first.angle, second.angle))
    )
